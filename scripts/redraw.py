"""Redraw the pictures in docs/images, each by the command that its page names."""

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("WSCJAX_SHARED", ROOT.parent / "shared"), "data").resolve()


def python(script: str, *arguments: str | Path) -> list[str | Path]:
    return [sys.executable, ROOT / script, *arguments]


def code_of(page: str) -> list[str | Path]:
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)
    return [sys.executable, "-c", "\n".join(blocks)]


COMMANDS = {
    ("front",): python("experiments/front_page.py", DATA),
    ("decomposition", "overview"): code_of("docs/own-data.md"),
    ("sweep",): code_of("docs/sweeps.md"),
    ("convergence", "wind"): python("experiments/vector_fields.py", DATA / "wind"),
    ("sparsity", "atoms"): python("experiments/sparse_codes.py", DATA),
    ("flow", "metric"): [ROOT / "scripts/run"],
    ("scaling",): [ROOT / "scripts/benchmark", "scaling"],
}
NAMES = [name for names in COMMANDS for name in names]


def redraw(names: tuple[str, ...], command: list[str | Path]) -> None:
    with TemporaryDirectory() as folder:
        subprocess.run(command, cwd=folder, env=os.environ | {"MPLBACKEND": "agg"}, check=True)
        for name in names:
            (drawn,) = Path(folder).rglob(f"{name}.png")
            shutil.copyfile(drawn, ROOT / "docs/images" / drawn.name)
            print(f"wrote docs/images/{drawn.name}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(NAMES)}")
    chosen = set(parser.parse_args().names or NAMES)
    if unknown := chosen - set(NAMES):
        parser.error(f"no picture is called {unknown.pop()}; choose from {', '.join(NAMES)}")

    left_out = []
    for names, command in COMMANDS.items():
        if chosen.isdisjoint(names):
            continue
        if {DATA, DATA / "wind"} & set(command) and not DATA.is_dir():
            left_out += names
        else:
            redraw(names, command)
    if left_out:
        sys.exit(f"left out {', '.join(left_out)}: {DATA} is missing; set WSCJAX_SHARED")


if __name__ == "__main__":
    main()
