"""Pictures, checked through the artists that they leave on the axes."""

import io
from itertools import combinations

import jax
import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.collections import LineCollection, PolyCollection
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import wscjax as wsc
from wscjax.plots import scene
from wscjax.plots.layout import layout

SQUARE = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]])
CX = wsc.from_simplices([(0, 1, 2), (1, 2, 3)], {(1, 2, 3): 3.0}, positions=SQUARE)
FLOW = np.array([1.0, -2.0, 3.0, 4.0, -5.0])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def render(ax, form="png"):
    ax.figure.savefig(io.BytesIO(), format=form, dpi=ax.figure.dpi)
    return ax


def bars(ax):
    return {other.get_ylabel(): other.get_ylim() for other in ax.figure.axes if other.get_ylabel()}


def segments(ax):
    return [s for c in ax.collections if isinstance(c, LineCollection) for s in c.get_segments()]


def arrows(ax):
    """The middle and direction of each arrowhead."""
    heads = [c for c in ax.collections if isinstance(c, PolyCollection) and c.get_linewidth()[0]]
    corners = np.reshape([p.vertices[:3] for c in heads for p in c.get_paths()], (-1, 3, 2))
    along = corners[:, 0] - corners[:, 1:].mean(1)
    return corners[:, 0] - 0.6 * along, along / np.linalg.norm(along, axis=1, keepdims=True)


def test_arrows_follow_the_flow_and_heavy_triangles_are_darker():
    given = plt.subplots()[1]
    assert wsc.plot_complex(CX, FLOW, ax=given) is given
    ends = SQUARE[wsc.simplices(CX, 1)][::-1]
    along = (ends[:, 1] - ends[:, 0]) * np.sign(FLOW[::-1, None])
    middles, directions = arrows(given)
    assert_allclose(middles, ends.mean(1), atol=1e-12)
    assert_allclose(directions, along / np.linalg.norm(along, axis=1)[:, None], atol=1e-12)
    faces = given.collections[0]
    assert [1, 1] in faces.get_paths()[faces.get_facecolor().sum(1).argmin()].vertices.tolist()
    assert bars(given) == {"flow": (0, 5), "triangle weight": (1, 3)}


def test_snapshots_and_gaps():
    flows = np.array([FLOW, 3 * FLOW])
    flows[0, 4] = flows[:, 0] = np.nan
    ax = render(wsc.plot_complex(CX, flows))
    assert bars(ax)["mean flow of 2 snapshots"] == (0, 15)
    assert (len(segments(ax)), len(arrows(ax)[0])) == (5, 4)
    assert bars(wsc.plot_complex(CX, flows, snapshot=0))["flow in snapshot 0"] == (0, 4)


def titles(ax):
    return [other.get_title() for other in ax.figure.axes if other.get_title()]


def test_the_flow_and_its_parts_share_one_scale():
    parts = wsc.decompose(CX, FLOW)
    axes = wsc.plot_decomposition(CX, parts)
    assert bars(axes[0])["flow"] == pytest.approx((0, max(5, np.abs(parts[:3]).max())))
    assert axes[1].get_title().startswith(f"curl: {parts.curl @ parts.curl / 55:.1%}")
    assert [len(arrows(ax)[0]) for ax in axes] == [5, 4, 0]
    assert titles(axes[0])[0] == "flow, with no harmonic part" and len(titles(axes[0])) == 3
    assert [ax.get_visible() for ax in axes] == [True, True, False]
    own = plt.subplots(1, 3)[1]
    assert wsc.plot_decomposition(CX, parts, own) == list(own)
    assert own[2].get_title().startswith("harmonic: 0.0%")


def test_titles_give_the_shares_of_all_snapshots_and_nodes_show_the_potential():
    uphill = wsc.coboundary(CX, [0.0, 1, 2, 3], 0)
    around = np.array([1.0, -1, 1, 0, 0])
    parts = wsc.decompose(CX, np.array([uphill + around, uphill - around]))
    gradient, curl, _ = wsc.plot_decomposition(CX, parts)
    assert curl.get_title().startswith(f"curl: {3 / 14:.1%}")
    assert bars(gradient)["potential"] == pytest.approx((-1.5, 1.5))
    red, _, blue, _ = gradient.collections[-1].get_facecolor().T
    assert (np.diff(red - blue) > 0).all()


def test_a_dense_network_shows_its_strongest_edges():
    cx = wsc.from_simplices([range(30)], order=2)
    flow = np.random.default_rng(0).permutation(435) + 1.0
    ax = render(wsc.plot_complex(cx, flow, positions=np.random.default_rng(0).random((30, 2))))
    assert len(segments(ax)) == 80 and ax.texts[-1].get_text() == "the 80 strongest of 435 edges"
    ax = wsc.plot_complex(cx, flow, strongest=1)
    assert [t.get_text() for t in ax.texts[:2]] == list(
        map(str, wsc.simplices(cx, 1)[flow.argmax()])
    )
    ax = wsc.plot_complex(wsc.with_weights(cx, 2, np.arange(4060) + 1.0))
    assert "the 40 heaviest of 4,060 triangles" in ax.texts[-1].get_text()
    assert bars(ax)["triangle weight"] == (4021, 4060)


def test_overlapping_triangles_each_show_their_weight():
    cx = wsc.with_weights(wsc.from_simplices([range(5)], order=2), 2, np.arange(1.0, 11))
    ax = render(wsc.plot_complex(cx))
    tiles = ax.collections[-1]
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    for path, colour in zip(tiles.get_paths(), tiles.get_facecolor(), strict=True):
        x, y = ax.transData.transform(path.vertices[:3].mean(0)).astype(int)
        assert_allclose(pixels[y, x] / 255, colour, atol=0.01)
    assert len(np.unique(tiles.get_facecolor(), axis=0)) == 10


@pytest.mark.parametrize(
    "cx",
    [
        wsc.from_simplices([(0,)]),
        wsc.from_simplices([(0,), (5,)]),
        wsc.from_simplices([(0, 1), (1, 2), (2, 3)]),
        wsc.from_simplices(np.arange(900).reshape(-1, 3)),
        wsc.from_simplices([range(4)], positions=np.eye(4)),
        wsc.from_simplices([range(4)], positions=np.eye(4)[:, :3]),
        wsc.from_simplices([range(3)], positions=np.zeros((3, 2))),
        wsc.from_simplices([range(3)], positions=[[0], [1], [3]]),
        jax.tree.map(lambda a: a[0], wsc.stack([CX, wsc.from_simplices([range(5)])])),
    ],
    ids=repr,
)
def test_odd_complexes_with_a_zero_flow(cx):
    ax = render(wsc.plot_complex(cx, np.zeros(cx.sizes[1]) if cx.order else None))
    assert len(segments(ax)) == len(wsc.simplices(cx, 1))
    assert not len(arrows(ax)[0])


@pytest.mark.parametrize("form", ["png", "svg", "pdf"])
def test_labels_stay_plain_text(form):
    names = ["$a$", "=1+1", r"$\nonsense{$", "東京", "서울", "_x"]
    ax = render(wsc.plot_complex(wsc.from_simplices([range(6)], order=1, labels=names)), form)
    assert [text.get_text() for text in ax.texts] == names


def test_crowded_labels_do_not_overlap():
    cx = wsc.from_simplices(
        [(0, v) for v in range(1, 70)], labels=[f"place {v}" for v in range(70)]
    )
    boxes = render(wsc.plot_complex(cx, ax=plt.subplots(figsize=(3, 3))[1])).texts[0].taken
    assert 10 < len(boxes) < 70
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_positions_by_label():
    cx = wsc.from_simplices([(0, 1)], labels="ab")
    ax = wsc.plot_complex(cx, positions={"b": (3, 4), "a": (1, 2)}, labels=False)
    assert_array_equal(segments(ax), [[(1, 2), (3, 4)]])
    assert not ax.texts


def test_the_layout_is_repeatable_and_keeps_nodes_apart():
    edges = np.array([(0, v) for v in range(1, 9)] + [(v, v + 1) for v in range(9, 20)])
    points = layout(25, edges)
    assert_array_equal(points, layout(25, edges))
    assert pdist(points).min() > 0.2


def test_a_large_complex_is_simplified_and_keeps_its_direction(monkeypatch):
    monkeypatch.setattr(scene, "MAX_DRAWN", 300)
    cx = wsc.delaunay_complex(np.random.default_rng(0).random((1500, 2)))
    eastward = wsc.to_scipy(cx).T @ np.asarray(cx.positions[:, 0])
    ax = render(wsc.plot_complex(cx, eastward))
    assert 100 < len(segments(ax)) <= 300
    assert arrows(ax)[1][:, 0].mean() > 0.5
    assert "simplified from 1,500 nodes" in ax.texts[0].get_text()


def test_spectrum_by_part():
    found = wsc.spectrum(CX)
    for line, part in zip(wsc.plot_spectrum(found).lines, found[2:5], strict=True):
        assert_array_equal(line.get_ydata(), found.values[part])


def test_convergence_stops_where_the_estimator_did():
    estimate = wsc.FlowEstimate(*[None] * 5, np.array([5.0, 3, 2, 2]), np.False_, np.int32(3))
    ax = render(wsc.plot_convergence(estimate))
    assert ax.lines[0].get_xydata().tolist() == [[1, 5], [2, 3], [3, 2]]
    assert ax.get_legend().texts[0].get_text() == "did not converge"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wsc.plot_complex(CX, FLOW[:3]), "5 edges"),
        (lambda: wsc.plot_complex(CX, FLOW * np.inf), "infinite"),
        (lambda: wsc.plot_complex(CX, FLOW, snapshot=1), "from 0 to 0"),
        (lambda: wsc.plot_complex(CX, snapshot=0), "no flow"),
        (lambda: wsc.plot_complex(CX, labels=list("abcd")), "True or False"),
        (lambda: wsc.plot_complex(CX, positions=SQUARE[:2]), "each of the 4 nodes"),
        (lambda: wsc.plot_complex(CX, positions={0: (0, 0)}), "no node 1"),
        (lambda: wsc.plot_complex(CX, ax=plt.subplot(projection="3d")), "plain axes"),
        (lambda: wsc.plot_complex(wsc.stack([CX, CX])), "several complexes"),
        (lambda: wsc.plot_decomposition(CX, FLOW), "result of decompose"),
        (lambda: wsc.plot_decomposition(CX, wsc.decompose(CX, FLOW), plt.gca()), "needs 3 axes"),
        (lambda: wsc.plot_spectrum(FLOW), "result of spectrum"),
        (lambda: wsc.plot_convergence(FLOW), "result of estimate_flow"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
