"""`infer_cells` beside cell-flower and the plain alternatives, and the size of `cycle_complex`.

Run it alone as `python scripts/benchmarks/cells.py [basis] [real] [planted]`.
"""

import contextlib
import io
import itertools
import os
import sys
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

import wscjax as wsc

DATA = Path(os.environ.get("WSCJAX_SHARED", Path(__file__).parents[3] / "shared")) / "data"
CELLS = 20
PLANTED = 8
TRIALS = 25
TUNING_TRIALS = 4
LEFT_OUT = {
    ("Europe", "cell-flower: MAX, 80 candidates, NONE"),  # A tree there has only 42 cycles.
    # Each of these would take minutes.
    ("Los Angeles", "cell-flower: SIMILARITY, 5 candidates, 11 clusters, LEN"),
    ("Los Angeles", "cell-flower: SIMILARITY, 80 candidates, 31 clusters, NONE"),
}

Loops = list[Any]
Method = Callable[[wsc.Complex, np.ndarray, int], Loops]


class Case(NamedTuple):
    title: str
    graph: wsc.Complex
    flows: np.ndarray
    held_out: np.ndarray | None


def graph_of(cx: wsc.Complex) -> wsc.Complex:
    return wsc.from_simplices(wsc.simplices(cx, 1))


def real_cases() -> Iterator[Case]:
    """24 evenly spread snapshots, with all others held out. Los Angeles has only one."""
    for title, name in (("Europe", "hourly/europe.csv"), ("Drifters", "drifters/flows.csv")):
        table = wsc.read_flows(DATA / name)
        flows = np.asarray(table.flows)
        chosen = np.linspace(0, len(flows) - 1, 24).astype(int)
        yield Case(title, graph_of(table.complex), flows[chosen], np.delete(flows, chosen, axis=0))
    table = wsc.read_flows(DATA / "traffic/los_angeles.csv")
    model = wsc.fit_flow_model(table.complex, table.flows, observed=table.observed)
    filled = wsc.interpolate(model, table.flows, observed=table.observed).flow
    yield Case("Los Angeles", graph_of(table.complex), np.asarray(filled), None)


def boundary_matrix(graph: wsc.Complex, loops: Loops) -> sparse.csc_array:
    """`B2`, with a column for each loop."""
    index = {(a, b): e for e, (a, b) in enumerate(wsc.simplices(graph, 1).tolist())}
    matrix = sparse.lil_array((len(index), len(loops)))
    for column, loop in enumerate(loops):
        for a, b in itertools.pairwise([*loop, loop[0]]):
            matrix[index[min(a, b), max(a, b)], column] = 1 if a < b else -1
    return matrix.tocsc()


def node_pairs(graph: wsc.Complex) -> np.ndarray:
    return np.searchsorted(wsc.simplices(graph, 0)[:, 0], wsc.simplices(graph, 1))


def less_gradient(graph: wsc.Complex, flows: np.ndarray) -> np.ndarray:
    """Snapshots in columns, by SciPy alone."""
    pairs = node_pairs(graph)
    rows = np.arange(len(pairs)).repeat(2)
    gradient = sparse.csc_array((np.tile([-1.0, 1.0], len(pairs)), (rows, pairs.ravel())))
    component = csgraph.connected_components(gradient.T @ gradient)[1]
    grounded = np.unique(component, return_index=True)[1]
    gradient = gradient[:, np.delete(np.arange(len(component)), grounded)]
    potentials = linalg.splu((gradient.T @ gradient).tocsc()).solve(gradient.T @ flows.T)
    return flows.T - gradient @ potentials


def residual(graph: wsc.Complex, flows: np.ndarray, loops: Loops) -> float:
    """The norm that the cells leave, over that of the flows less their gradient."""
    rest = less_gradient(graph, flows)
    cells = boundary_matrix(graph, loops).toarray()
    left = rest - cells @ np.linalg.lstsq(cells, rest)[0]
    return float(np.linalg.norm(left) / np.linalg.norm(rest))


def ours(graph: wsc.Complex, flows: np.ndarray, count: int) -> Loops:
    return wsc.infer_cells(graph, flows, count).loops


def best_among(graph: wsc.Complex, flows: np.ndarray, count: int, loops: Loops) -> Loops:
    """Greedy least squares on fixed candidates."""
    rest = less_gradient(graph, flows)
    cells = boundary_matrix(graph, loops)
    outside = abs(cells).sum(0)  # the squared norm of each, outside the span of those chosen
    basis = np.zeros((len(rest), 0))
    chosen = []
    for _ in range(count):
        gains = np.sum((cells.T @ rest) ** 2, axis=1) / np.where(outside > 1e-8, outside, np.inf)
        chosen.append(gains.argmax())
        direction = cells[:, chosen[-1:]].toarray()
        direction -= basis @ (basis.T @ direction)
        direction /= np.linalg.norm(direction)
        basis = np.hstack([basis, direction])
        rest = rest - direction @ (direction.T @ rest)
        outside = outside - (cells.T @ direction)[:, 0] ** 2
    return [loops[i] for i in chosen]


def triangles(graph: wsc.Complex, flows: np.ndarray, count: int) -> Loops:
    return best_among(graph, flows, count, wsc.cells(wsc.clique_complex(wsc.simplices(graph, 1))))


def basis_cells(graph: wsc.Complex, flows: np.ndarray, count: int) -> Loops:
    return best_among(graph, flows, count, wsc.cells(wsc.cycle_complex(graph)))


def cell_flower(heuristic: str, candidates: int, clusters: int, norm: str) -> Method:
    import cell_flower as cf

    def run(graph: wsc.Complex, flows: np.ndarray, count: int) -> Loops:
        ids = wsc.simplices(graph, 0)[:, 0]
        edges = [tuple(pair) for pair in node_pairs(graph).tolist()]
        start = cf.CellComplex(len(ids), edges)
        assert start.get_cells(1) == edges
        with contextlib.redirect_stdout(io.StringIO()):
            found = cf.cell_inference_approximation(
                start,
                flows,
                candidates,
                count,
                heuristic=cf.CellCandidateHeuristic[heuristic],
                n_clusters=clusters,
                flow_norm=cf.CellSearchFlowNormalization[norm],
                seed=0,
            )
        return [ids[list(cell)] for cell in found.get_cells(2)]

    return run


def peer_settings() -> dict[str, Method]:
    """Both of its paper's heuristics. SIMILARITY with 11 clusters and LEN is its default."""
    if not find_spec("cell_flower"):
        print("cell-flower is not installed, so it is left out.", file=sys.stderr)
        return {}
    settings = [("SIMILARITY", 5, 11, "LEN"), ("MAX", 5, 0, "LEN")]
    for candidates in (5, 20):
        settings.append(("MAX", candidates, 0, "NONE"))
        settings += [("SIMILARITY", candidates, clusters, "NONE") for clusters in (4, 11)]
    settings += [("MAX", 80, 0, "NONE"), ("SIMILARITY", 80, 31, "NONE")]
    return {
        f"{name}, {candidates} candidates, {f'{clusters} clusters, ' * bool(clusters)}{norm}": (
            cell_flower(name, candidates, clusters, norm)
        )
        for name, candidates, clusters, norm in settings
    }


def timed(function: Callable, *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start


def real_table() -> None:
    methods: dict[str, Method] = {
        "`infer_cells`": ours,
        "Best triangles": triangles,
        "Best of the basis": basis_cells,
    }
    methods |= {f"cell-flower: {name}": method for name, method in peer_settings().items()}
    print(f"\n| Flows | {CELLS} cells by | Residual | Held out | Mean length | CPU seconds |")
    print("|---|---|---|---|---|---|")
    for title, graph, flows, held_out in real_cases():
        for name, method in methods.items():
            if (title, name) in LEFT_OUT:
                continue
            loops, seconds = timed(method, graph, flows, CELLS)
            unseen = "" if held_out is None else f"{residual(graph, held_out, loops):.3f}"
            errors = f"{residual(graph, flows, loops):.3f} | {unseen}"
            length = np.mean([len(loop) for loop in loops])
            print(f"| {title} | {name} | {errors} | {length:.0f} | {seconds:.2f} |", flush=True)


def random_cycle(rng: np.random.Generator, graph: wsc.Complex) -> list[int]:
    """A random edge, closed through a random spanning tree."""
    pairs = node_pairs(graph)
    costs = sparse.csr_array((1 + rng.random(len(pairs)), pairs.T), shape=(graph.sizes[0],) * 2)
    start, end = pairs[rng.integers(len(pairs))].tolist()
    tree = csgraph.minimum_spanning_tree(costs)
    parent = csgraph.breadth_first_order(tree, start, directed=False)[1]
    loop = [end]
    while loop[-1] != start:
        loop.append(int(parent[loop[-1]]))
    return loop


def planted(seed: int, noise: float) -> tuple[wsc.Complex, np.ndarray, Loops]:
    """16 flows on 60 triangulated points: cells of 6 to 12 sides, amplitudes of variance 1."""
    rng = np.random.default_rng(seed)
    graph = graph_of(wsc.delaunay_complex(rng.random((60, 2))))
    loops: Loops = []
    while len(loops) < PLANTED:
        loop = random_cycle(rng, graph)
        if 6 <= len(loop) <= 12:
            cells = boundary_matrix(graph, [*loops, loop]).toarray()
            if np.linalg.matrix_rank(cells) > len(loops):
                loops.append(loop)
    flows = rng.normal(size=(16, PLANTED)) @ cells.T
    return graph, flows + noise * rng.normal(size=flows.shape), loops


def recovery(method: Method, noise: float, seeds: range) -> tuple[float, float]:
    """The share of planted cells that are found exactly, and the CPU seconds for each trial."""

    def sides(loop: Any) -> frozenset:
        return frozenset(map(frozenset, itertools.pairwise([*loop, loop[0]])))

    hits = 0
    total = 0.0
    for seed in seeds:
        graph, flows, truth = planted(seed, noise)
        loops, seconds = timed(method, graph, flows, PLANTED)
        hits += len({*map(sides, loops)} & {*map(sides, truth)})
        total += seconds
    return hits / (PLANTED * len(seeds)), total / len(seeds)


def planted_table() -> None:
    """cell-flower's setting is chosen at each noise, on trials of its own."""
    settings = peer_settings()
    tuning = range(TRIALS, TRIALS + TUNING_TRIALS)
    print(
        f"\n| Noise | {PLANTED} planted cells by | Found exactly | CPU seconds |\n|---|---|---|---|"
    )
    for noise in (0.1, 1.0):
        methods: dict[str, Method] = {"`infer_cells`": ours}
        if settings:
            shares = {name: recovery(method, noise, tuning)[0] for name, method in settings.items()}
            best = max(shares, key=shares.__getitem__)
            methods[f"cell-flower: {best}"] = settings[best]
        for name, method in methods.items():
            share, seconds = recovery(method, noise, range(TRIALS))
            print(f"| {noise} | {name} | {share:.1%} | {seconds:.2f} |", flush=True)


def basis_table() -> None:
    rng = np.random.default_rng(0)
    mesh = wsc.simplices(wsc.delaunay_complex(rng.random((75_000, 2))), 1)
    pairs = rng.integers(50_000, size=(100_000, 2))
    roads = wsc.read_flows(DATA / "traffic/los_angeles.csv").complex
    graphs = {
        "Los Angeles": wsc.simplices(roads, 1),
        "45% of a triangulation's edges": mesh[rng.random(len(mesh)) < 0.45],
        "Complete graph": np.transpose(np.triu_indices(450, 1)),
        "Random pairs": pairs[pairs[:, 0] != pairs[:, 1]],
    }
    print("\n| Graph | Edges | Cycles | Total length | CPU seconds |\n|---|---|---|---|---|")
    for title, edges in graphs.items():
        cx, seconds = timed(wsc.cycle_complex, edges)
        length = sum(len(loop) for loop in wsc.cells(cx))
        print(f"| {title} | {cx.sizes[1]:,} | {cx.sizes[2]:,} | {length:,} | {seconds:.2f} |")


TABLES = {"basis": basis_table, "real": real_table, "planted": planted_table}


def main(names: list[str] | None = None) -> None:
    jax.config.update("jax_enable_x64", True)
    for name in names or TABLES:
        TABLES[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
