"""Networks with known conductances, and their flows by dense NumPy."""

import numpy as np
from scipy import linalg, optimize

import wscjax as wsc


def incidence(cx):
    tail, head = wsc.simplices(cx, 1).T
    nodes = np.eye(cx.sizes[0])
    return nodes[:, head] - nodes[:, tail]


def lattice(side):
    node = np.arange(side * side).reshape(side, side)
    across = np.column_stack([node[:, :-1].ravel(), node[:, 1:].ravel()])
    down = np.column_stack([node[:-1].ravel(), node[1:].ravel()])
    return wsc.from_simplices(np.vstack([across, down]))


def currents(cx, weights, inflow):
    b = incidence(cx)
    return inflow @ np.linalg.pinv((b * weights) @ b.T) @ b * weights


def pipe_flows(b, weights, inflow, exponent):
    """The flow with one row of inflows whose drops add up to zero around every loop."""
    loops = linalg.null_space(b)
    through = np.linalg.lstsq(b, inflow)[0]

    def around_loops(circulation):
        flow = through + loops @ circulation
        return loops.T @ (np.sign(flow) * abs(flow) ** exponent / weights)

    solved = optimize.root(around_loops, np.zeros(loops.shape[1]), method="lm", tol=1e-13)
    return through + loops @ solved.x


def simulate(cx, seed, snapshots=60, noise=0.01, idle=(), exponent=1, profiles=0, decades=0):
    """Weights, and noisy flows of a connected network. The `idle` nodes have no supply.

    Supplies vary on their own, or share so many `profiles`.
    """
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, 0.7, cx.sizes[1])
    supplied = ~np.isin(np.arange(cx.sizes[0]), idle)
    inflow = supplied * (rng.normal(size=cx.sizes[0]) + rng.normal(size=(snapshots, cx.sizes[0])))
    if decades:
        weights = 10 ** rng.uniform(0, decades, cx.sizes[1])
    if profiles:
        which = rng.integers(profiles, size=cx.sizes[0])
        inflow = inflow[0] * rng.normal(1, 0.3, (snapshots, profiles))[:, which]
    inflow -= supplied * inflow.sum(1, keepdims=True) / supplied.sum()
    flows = currents(cx, weights, inflow)
    if exponent != 1:
        flows = np.array([pipe_flows(incidence(cx), weights, row, exponent) for row in inflow])
    return weights, flows + noise * np.sqrt(np.mean(flows**2, 0)) * rng.normal(size=flows.shape)


def log_errors(found, truth):
    """On the scale that the record promises: that of the determined weights of each block."""
    errors = np.log(np.asarray(found.weights, float) / truth)
    block = np.asarray(found.block)
    for one in np.unique(block[~np.asarray(found.undetermined)]):
        errors[block == one] -= errors[(block == one) & ~np.asarray(found.undetermined)].mean()
    return errors
