"""Node labels that stay plain text and keep out of each other's way."""

import re
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

MAX_LENGTH = 24
EAST_ASIAN = re.compile(
    "Noto Sans (CJK|JP|KR|SC|TC)|Source Han Sans|WenQuanYi|PingFang|Hiragino Sans|Apple SD Gothic"
    "|Microsoft YaHei|Yu Gothic|Malgun Gothic|Arial Unicode"
)
BOX = {"boxstyle": "round,pad=0.18,rounding_size=0.5", "fc": "white", "ec": "0.6", "lw": 0.4}
SPOTS = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)]


class Label(Annotation):
    """Text on its node or beside it. It is left out while earlier labels take all those spots.

    The spot is chosen at each drawing, as only then are the sizes known.
    """

    taken: list[Bbox]  # shared by the labels of one picture
    first: bool
    frame: Bbox  # spots inside it are preferred

    def draw(self, renderer: Any) -> None:
        if self.first:
            self.taken.clear()
        point = renderer.points_to_pixels(1.0)
        self.xyann = (0, 0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            home = self.get_window_extent(renderer).padded(1.8 * point)
            spots = np.array(SPOTS[len(self.get_text()) > 4 :])  # a long one would hide edges
            shifts, frame = spots * (np.divide(home.size, 2) + 2 * point), self.frame
            outside = (home.min + shifts < frame.min) | (home.max + shifts > frame.max)
            for shift in shifts[np.argsort(outside.any(1), kind="stable")]:
                if not (box := home.translated(*shift)).count_overlaps(self.taken):
                    self.taken.append(box)
                    self.xyann = tuple(shift / point)
                    return super().draw(renderer)


def write_labels(
    ax: Axes, names: Sequence[Hashable], points: np.ndarray, colours: np.ndarray | None = None
) -> None:
    """Label the points, the most important first, on white or on their colours."""
    installed = sorted(filter(EAST_ASIAN.match, font_manager.get_font_names()))
    style: dict[str, Any] = {"family": [*rcParams["font.family"], *installed], "size": 7.5}
    style |= {"ha": "center", "va": "center", "color": "black", "zorder": 100}
    style |= {"parse_math": False, "usetex": False, "in_layout": False}
    taken: list[Bbox] = []
    for i, (name, point) in enumerate(zip(names, points, strict=True)):
        text = " ".join(str(name).split())
        text = text if len(text) <= MAX_LENGTH else text[: MAX_LENGTH - 1] + "…"
        style["bbox"] = BOX if colours is None else BOX | {"fc": tuple(colours[i])}
        label = Label(text, tuple(point), (0, 0), textcoords="offset points", **style)
        label.taken, label.first, label.frame = taken, i == 0, ax.bbox
        ax.add_artist(label).set_clip_on(False)
