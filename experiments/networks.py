"""Physical networks, with all baselines: `networks.py FOLDER [CASE ...]`.

The cases are `grids`, `water`, `exact`, `coverage`, `ac`, `borders`, `supply` and `size`. The
folder holds `grids/ieee30_*.csv`, `grids/ieee118_*.csv`, `water/net3_*.csv`, `hourly/europe.csv`
and `hourly/europe_supply.csv`. Only the hourly tables are real. `ac` needs PYPOWER.

No method sees a test value. To predict flows from inflows, all are given the training flows' mean.
Ridge regression chooses its penalty and scaling on hidden training snapshots.
"""

import csv
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import Delaunay

import wscjax as wsc

RIDGES = 10.0 ** np.arange(-6, 2.5, 0.5)
SPLIT = 1792
"""The hourly flows are tested on the hours after their first two thirds."""


def inflows(cx, flows):
    """What arrives at each node less what leaves it."""
    tail, head = np.searchsorted(wsc.simplices(cx, 0)[:, 0], wsc.simplices(cx, 1)).T
    inflow = np.zeros((len(flows), cx.sizes[0]))
    np.add.at(inflow.T, head, flows.T)
    np.subtract.at(inflow.T, tail, flows.T)
    return inflow


def by_routing(cx, weights, train, test):
    mean = train.mean(0)
    return mean + wsc.route(wsc.with_weights(cx, 1, weights), inflows(cx, test - mean)).flow


def ridge(cx, train, test, penalty, standardise):
    mean = train.mean(0)
    x = inflows(cx, train - mean)
    scale = np.maximum(x.std(0), 1e-3 * x.std()) if standardise else x.std()
    x = x / scale
    gain = np.linalg.solve(x.T @ x + penalty * len(x) * np.eye(len(x.T)), x.T @ (train - mean))
    return mean + inflows(cx, test - mean) / scale @ gain


def by_regression(cx, train, test):
    """With the setting that four blocks of training snapshots choose."""
    fold = np.arange(len(train)) * 4 // len(train)

    def error(setting):
        parts = [(train[fold != k], train[fold == k]) for k in range(4)]
        return sum(np.sum((ridge(cx, rest, held, *setting) - held) ** 2) for rest, held in parts)

    settings = [(penalty, standardise) for penalty in RIDGES for standardise in (False, True)]
    return ridge(cx, train, test, *min(settings, key=error))


def flow_error(predicted, test):
    """RMS error over the flows' RMS deviation from their mean."""
    return np.sqrt(np.mean((predicted - test) ** 2) / test.var(0).mean())


def log_errors(weights, truth, block):
    """Of the edges on a loop, less each block's median."""
    errors = np.log(np.asarray(weights) / truth)
    for one in np.unique(block):
        errors[block == one] -= np.median(errors[block == one])
    return errors[block >= 0]


def weight_scores(found, truth):
    block = np.asarray(found.block)
    determined = ~np.asarray(found.undetermined)
    # The error bars are on the scale of each block's determined weights.
    errors = np.log(np.asarray(found.weights) / truth)
    for one in np.unique(block[determined]):
        errors[block == one] -= errors[determined & (block == one)].mean()
    covered = (abs(errors) < 1.96 * np.asarray(found.std))[determined]
    return {
        "weights": np.median(abs(log_errors(found.weights, truth, block))),
        "determined": determined[block >= 0].mean(),
        "coverage": covered.mean() if covered.size else None,
    }


def mean_scores(rows):
    """Each score's mean over the rows that have it."""
    columns = {score: [row[score] for row in rows if row[score] is not None] for score in rows[0]}
    return {score: np.mean(values) if values else None for score, values in columns.items()}


def read_edges(path, table, *values):
    """The rows of a file, and for each its edge, and its sign along that edge."""
    with path.open() as file:
        rows = list(csv.DictReader(file))
    place = {}
    for edge, (tail, head) in enumerate(wsc.simplices(table.complex, 1)):
        place[table.labels[tail], table.labels[head]] = (edge, 1)
        place[table.labels[head], table.labels[tail]] = (edge, -1)
    edges, signs = np.array([place[row["source"], row["target"]] for row in rows]).T
    columns = np.array([[float(row[name]) for name in values] for row in rows]).T
    return rows, place, edges, signs, columns


def read_outages(path, table):
    """For each opened edge, the flows before and after."""
    rows, place, edges, signs, columns = read_edges(path, table, "before", "after")
    outages = {}
    for row, edge, flows in zip(rows, edges, (signs * columns).T, strict=True):
        opened = place[row["out_source"], row["out_target"]][0]
        outages.setdefault(opened, np.zeros((2, table.complex.sizes[1])))[:, edge] = flows
    return outages


def outage_error(cx, weights, outages):
    """RMS error over RMS change, on the other lines."""
    errors = []
    changes = []
    for opened, (before, after) in outages.items():
        predicted = wsc.outage(wsc.with_weights(cx, 1, weights), before, opened).flow
        errors.append(np.delete(predicted - after, opened))
        changes.append(np.delete(after - before, opened))
    return np.linalg.norm(errors) / np.linalg.norm(changes)


def grids(folder):
    for name in ("ieee30", "ieee118"):
        table = wsc.read_flows(folder / f"grids/{name}_flows.csv")
        cx = table.complex
        test = wsc.read_flows(folder / f"grids/{name}_test.csv").flows
        outages = read_outages(folder / f"grids/{name}_outages.csv", table)
        _, _, edges, _, (listed,) = read_edges(folder / f"grids/{name}_truth.csv", table, "weight")
        truth = listed[np.argsort(edges)]
        found = wsc.learn_conductances(cx, table.flows)

        blank = dict.fromkeys(("weights", "flows", "outages", "determined", "coverage"))
        regressed = by_regression(cx, table.flows, test)
        yield f"{name}, ridge regression", blank | {"flows": flow_error(regressed, test)}
        methods = {"equal": np.ones_like(truth), "learned": found.weights, "true": truth}
        for method, weights in methods.items():
            row = blank | {
                "weights": np.median(abs(log_errors(weights, truth, np.asarray(found.block)))),
                "flows": flow_error(by_routing(cx, weights, table.flows, test), test),
                "outages": outage_error(cx, weights, outages),
            }
            if method == "learned":
                row |= weight_scores(found, truth)
            yield f"{name}, {method} weights", row


def water(folder):
    """The largest block of Net3, with no options."""
    table = wsc.read_flows(folder / "water/net3_flows.csv")
    _, _, edges, _, (listed,) = read_edges(folder / "water/net3_truth.csv", table, "weight")
    truth = np.ones(table.complex.sizes[1])
    truth[edges] = listed
    found = wsc.learn_conductances(table.complex, table.flows)
    block = np.asarray(found.block)
    others = block != np.bincount(block[block >= 0]).argmax()
    largest = found._replace(
        block=np.where(others, -1, block), undetermined=found.undetermined | others
    )
    overall = {"exponent": float(found.exponent), "converged": float(found.converged)}
    yield "Net3", weight_scores(largest, truth) | overall


def planar_network(rng, edges, snapshots=100, profiles=None, decades=None):
    """A random network with 1.5 edges to a node, its weights, and exact currents.

    A fifth of the nodes have no supply. That of the others varies by 30% about its own mean:
    each node on its own, or with one of so many shared `profiles`.
    """
    nodes = edges * 2 // 3
    triangles = np.sort(Delaunay(rng.random((nodes, 2))).simplices)
    sides = np.unique(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0)
    lengths = 1 + rng.random(len(sides))
    tree = csgraph.minimum_spanning_tree(coo_array((lengths, sides.T), (nodes, nodes)))
    order = np.argsort(np.where(np.isin(lengths, tree.data), 0, 1 + rng.random(len(sides))))
    cx = wsc.from_simplices(sides[order[:edges]])
    truth = rng.lognormal(0, 0.8, edges)
    if decades:
        truth = 10 ** rng.uniform(0, decades, edges)
    supplied = rng.random(nodes) > 0.2
    inflow = supplied * rng.normal(size=nodes) * load_factors(rng, snapshots, nodes, profiles, 0.3)
    inflow -= supplied * inflow.sum(1, keepdims=True) / supplied.sum()
    return cx, truth, np.asarray(wsc.route(wsc.with_weights(cx, 1, truth), inflow).flow)


def load_factors(rng, snapshots, nodes, profiles, spread):
    factors = rng.normal(1, spread, (snapshots, profiles or nodes))
    return factors[:, rng.integers(profiles, size=nodes)] if profiles else factors


def with_gross_errors(rng, flows):
    """One value in a thousand is ten times too large."""
    return with_noise(rng, flows) * np.where(rng.random(flows.shape) < 1e-3, 10, 1)


def with_noise(rng, flows, level=0.01, equal=False):
    """The level is over each edge's RMS, or if `equal` over that of all edges."""
    size = np.sqrt(np.mean(flows**2, axis=None if equal else 0))
    return flows + level * size * rng.normal(size=flows.shape)


def exact(_):
    """Where the law is exact: the mean of ten networks of 300 edges."""
    settings = {
        "1% noise": with_noise,
        "5% noise": lambda rng, flows: with_noise(rng, flows, 0.05),
        "1% noise, equal on all edges": lambda rng, flows: with_noise(rng, flows, equal=True),
        "10 snapshots": lambda rng, flows: with_noise(rng, flows[:10]),
        "20% gaps": lambda rng, flows: np.where(
            rng.random(flows.shape) < 0.2, np.nan, with_noise(rng, flows)
        ),
        "gross errors": with_gross_errors,
    }
    cases = {name: (measure, {}) for name, measure in settings.items()} | {
        "weights over five decades": (with_noise, {"decades": 5}),
        "one shared profile": (with_noise, {"profiles": 1}),
        "three shared profiles": (with_noise, {"profiles": 3}),
        "three shared profiles, no noise": (lambda rng, flows: flows, {"profiles": 3}),
    }
    for name, (measure, options) in cases.items():
        rows = []
        for seed in range(10):
            rng = np.random.default_rng(seed)
            cx, truth, flows = planar_network(rng, 300, **options)
            found = wsc.learn_conductances(cx, measure(rng, flows))
            rows.append(weight_scores(found, truth) | {"converged": float(found.converged)})
        least = min((row["coverage"] for row in rows if row["coverage"] is not None), default=None)
        yield name, mean_scores(rows) | {"least coverage": least}


def feeder(rng, nodes=30, profiles=0, own=0.3, decades=1, noise=0.005, errors=0):
    """A long meshed network that is fed from one end, its weights, and 96 hours of flows.

    Loads follow one of so many daily `profiles`, and vary on their `own`. So many `errors` are
    values that are half as large again as they should be.
    """
    edges = {(node, node + 1) for node in range(nodes - 1)}
    while len(edges) < nodes * 3 // 2:
        tail = rng.integers(nodes - 2)
        edges.add((tail, min(nodes - 1, tail + rng.integers(2, 7))))
    cx = wsc.from_simplices(sorted(edges))
    truth = 10 ** rng.uniform(0, decades, len(edges))
    loads = rng.uniform(1, 3, nodes)
    daily = 1 + 0.3 * np.sin(np.outer(np.arange(96), [1, 2, 3]) * np.pi / 12 + [0, 1, 2])
    factors = daily[:, rng.integers(profiles, size=nodes)] if profiles else 1
    inflow = -loads * (factors + own * rng.normal(size=(96, nodes)))
    inflow[:, 0] -= inflow.sum(1)
    b = wsc.to_scipy(cx, 1).toarray()
    flows = with_noise(rng, inflow @ np.linalg.pinv(b * truth @ b.T) @ b * truth, noise)
    flows.flat[rng.choice(flows.size, errors, replace=False)] *= 1.5
    return cx, truth, flows


def coverage(_):
    """How coverage varies among 60 small networks of each kind, with 10 to 40 nodes."""
    cases = {
        "independent loads": {},
        "weights over five decades": {"decades": 5, "noise": 0.001},
        "three profiles": {"profiles": 3, "own": 0},
        "three profiles, no noise": {"profiles": 3, "own": 0, "noise": 0, "decades": 2},
        "two profiles, six mild errors": {"profiles": 2, "own": 0.01, "errors": 6},
    }
    for name, options in cases.items():
        rows = []
        for seed in range(1000, 1060):
            cx, truth, flows = feeder(np.random.default_rng(seed), 10 * (1 + seed % 4), **options)
            rows.append(weight_scores(wsc.learn_conductances(cx, flows), truth))
        covered = np.array([row["coverage"] for row in rows if row["coverage"] is not None])
        counts = {"networks with any": len(covered), "all inside": np.sum(covered == 1)}
        counts |= {"under 90%": np.sum(covered < 0.9), "least coverage": covered.min()}
        yield name, mean_scores(rows) | counts


def ac_flows(rng, name, profiles, snapshots=60):
    """A case of PYPOWER with parallel lines merged, 1 / reactance, and sending-end flows."""
    from pypower import api

    case = getattr(api, name)()
    lines = case["branch"]
    ends = lines[:, :2].astype(int) - 1
    pairs, edge = np.unique(np.sort(ends), axis=0, return_inverse=True)
    ratio = np.where(lines[:, 8] == 0, 1, lines[:, 8])
    flows = []
    for factors in load_factors(rng, snapshots, len(case["bus"]), profiles, 0.15):
        bus = case["bus"].astype(float)
        bus[:, 2:4] *= 0.9 * factors[:, None]
        gen = case["gen"].astype(float)
        gen[:, 1] *= 1 if profiles else rng.normal(1, 0.15, len(gen))
        gen[:, 1] *= bus[:, 2].sum() / gen[:, 1].sum()
        solved, ok = api.runpf(case | {"bus": bus, "gen": gen}, api.ppoption(VERBOSE=0, OUT_ALL=0))
        if ok:
            along = np.sign(ends[:, 1] - ends[:, 0]) * solved["branch"][:, 13]
            flows.append(np.bincount(edge.ravel(), along))
    truth = np.bincount(edge.ravel(), 1 / (lines[:, 3] * ratio))
    return wsc.from_simplices(pairs), truth, np.array(flows)


def ac(_):
    """More AC grids with 1% noise, whose loads vary on their own or share three profiles."""
    for name in ("case9", "case14", "case24_ieee_rts", "case39", "case57"):
        row = {}
        for suffix, profiles in (("", None), (", shared", 3)):
            rng = np.random.default_rng(0)
            cx, truth, flows = ac_flows(rng, name, profiles)
            scores = weight_scores(wsc.learn_conductances(cx, with_noise(rng, flows)), truth)
            row |= {score + suffix: value for score, value in scores.items()}
        yield name, row


def borders(folder):
    """Each shorter series is the mean of those that end at four evenly spaced hours."""
    table = wsc.read_flows(folder / "hourly/europe.csv")
    cx = table.complex
    test = table.flows[SPLIT:]
    for name, hours in {"a day": 24, "a week": 168, "1,792 hours": SPLIT}.items():
        rows = []
        for end in np.linspace(SPLIT, hours, 4 if hours < SPLIT else 1, dtype=int):
            train = table.flows[end - hours : end]
            found = wsc.learn_conductances(cx, train)
            spread = np.maximum(train.std(0), 1e-3 * train.std())
            predictions = {
                "equal weights": by_routing(cx, np.ones(cx.sizes[1]), train, test),
                "each edge's deviation": by_routing(cx, spread, train, test),
                "learned weights": by_routing(cx, found.weights, train, test),
                "ridge regression": by_regression(cx, train, test),
            }
            row = {method: flow_error(flows, test) for method, flows in predictions.items()}
            rows.append(row | {"misfit": found.misfit, "converged": float(found.converged)})
        yield name, mean_scores(rows)


def size(_):
    """The memory is the whole process's peak so far, so run this case alone."""
    for edges in (2_000, 6_000):
        rng = np.random.default_rng(0)
        cx, truth, flows = planar_network(rng, edges)
        start = time.process_time()
        found = wsc.learn_conductances(cx, with_noise(rng, flows))
        seconds = time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        cost = {"CPU seconds": seconds, "GB": peak / (1e9 if sys.platform == "darwin" else 1e6)}
        converged = {"converged": float(found.converged)}
        yield f"{edges:,} edges", cost | weight_scores(found, truth) | converged


def supply(folder):
    """Filling gaps in Europe's flows, with the splits and hidden values of real_data.py."""
    table = wsc.read_flows(folder / "hourly/europe.csv", supply=folder / "hourly/europe_supply.csv")
    test = np.arange(SPLIT, len(table.flows))
    hidden = np.random.default_rng(0).random(table.flows[test].shape) < 0.2
    for count, draws in ((12, 10), (48, 10), (SPLIT, 1)):
        rows = []
        for seed in range(draws):
            train = np.sort(np.random.default_rng(seed).choice(SPLIT, count, replace=False))
            rows.append(with_and_without_supply(table, train, test, hidden))
        yield f"{count:,} hours", {name: np.mean([r[name] for r in rows]) for name in rows[0]}

    hours = np.arange(SPLIT + 480)
    for pattern, length in (("Scattered", 1), ("Day-long", 24)):
        chance = np.random.default_rng(0).random((480 // length, table.flows.shape[1]))
        hidden = np.pad(np.repeat(chance < 0.2, length, 0), ((SPLIT, 0), (0, 0)))
        yield f"{pattern}, with time", with_and_without_supply(table, hours, hours, hidden)


def with_and_without_supply(table, train, test, hidden):
    """Each method is the choice among all models that its inputs allow."""
    truth = table.flows[test]
    y = np.where(hidden, np.nan, truth)
    is_one_series = train is test
    known = y if is_one_series else table.flows[train]
    times = train if is_one_series else None
    edges = truth.shape[1]

    def score(found):
        misses = np.asarray(found.flow[:, :edges] - truth)[hidden]
        covered = abs(misses) <= 1.96 * np.asarray(found.std)[:, :edges][hidden]
        return np.sum(misses**2) / np.sum(truth[hidden] ** 2), covered.mean()

    def choice(cx, flows, **options):
        return wsc.choose_flow_model(cx, flows, times=times, **options).model

    apart = wsc.from_simplices(np.arange(2 * (edges + table.supply.shape[1])).reshape(-1, 2))
    as_columns = choice(apart, np.c_[known, table.supply[train]])
    balanced = choice(table.complex, known, supply=table.supply[train])
    in_order = score(wsc.interpolate(balanced, y, supply=table.supply[test], times=test))
    alone = (
        (None, None)
        if is_one_series
        else score(wsc.interpolate(balanced, y, supply=table.supply[test]))
    )
    return {
        "without supply": score(wsc.interpolate(choice(table.complex, known), y))[0],
        "plain extra columns": score(wsc.interpolate(as_columns, np.c_[y, table.supply[test]]))[0],
        "supply": in_order[0],
        "coverage": in_order[1],
        "each hour alone": alone[0],
        "its coverage": alone[1],
    }


def main(folder, cases):
    for case in cases:
        for number, (name, row) in enumerate(case(folder)):
            if not number:
                print("\n| |", " | ".join(row), "|\n" + "|---" * (len(row) + 1) + "|")
            cells = ("" if x is None else f"{x:.3g}" for x in row.values())
            print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    cases = grids, water, exact, coverage, ac, borders, supply, size
    known = {case.__name__: case for case in cases}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= known.keys():
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]), [known[name] for name in sys.argv[2:] or known])
