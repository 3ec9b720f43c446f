"""Currents: against dense NumPy, and against PYPOWER's DC power flow."""

import jax
import numpy as np
import pytest
import reference as ref
from scipy.sparse import csgraph
from test_cli import _no_cache, column, command  # noqa: F401

import wscjax as wsc
from wscjax.solvers import sparse
from wscjax.topology.components import components

CX = ref.mixed()
B = ref.incidence(CX, 1)
W = ref.weights(CX, 1)
INFLOW = ref.normal(3, 14) @ B.T
BRIDGE = 13  # (7, 8); node 9 stands alone
SOLVERS = ["dense", "sparse", "iterative"]


def currents(w, inflow):
    return w * (inflow @ np.linalg.pinv(B * w @ B.T) @ B)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_routing_and_every_outage_match_a_new_solve(solver, dtype, tolerance):
    flow, converged = wsc.route(CX, INFLOW.astype(dtype), solver=solver)
    assert converged and flow.dtype == dtype
    ref.close(flow, currents(W, INFLOW), tolerance)

    after, converged = wsc.outage(CX, flow, np.arange(BRIDGE), solver=solver)
    assert converged and after.shape == (BRIDGE, 3, 14) and after.dtype == dtype
    for edge in range(BRIDGE):
        ref.close(after[edge], currents(W * (np.arange(14) != edge), INFLOW), tolerance)
        assert not after[edge, :, edge].any()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_a_share_of_any_edge_opens_even_of_a_bridge(dtype, tolerance):
    share = np.linspace(1, 0.1, 14)
    flow = currents(W, INFLOW).astype(dtype)
    after, converged = wsc.outage(CX, flow, np.arange(14), share=share)
    assert converged and after.dtype == dtype
    for edge in range(14):
        ref.close(
            after[edge], currents(W * (1 - share * (np.arange(14) == edge)), INFLOW), tolerance
        )
    with pytest.raises(ValueError, match="between 0 and 1"):
        wsc.outage(CX, flow, 1, share=2)


def test_the_share_can_be_traced():
    def after(share):
        return wsc.outage(CX, currents(W, INFLOW[0]), 2, share=share)

    def exact(share):
        return currents(W * (1 - share * (np.arange(14) == 2)), INFLOW[0])

    slope = jax.grad(lambda share: after(share).flow[1])(0.5)
    ref.close(slope, (exact(0.5001) - exact(0.4999))[1] / 0.0002, 1e-6)
    assert jax.jit(jax.vmap(after))(np.array([0, 1, 1.5])).converged.tolist() == [True, True, False]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore::RuntimeWarning")
def test_the_ieee_118_bus_case_as_pypower_solves_it():
    from pypower import api

    case = api.case118()
    ends = np.sort(case["branch"][:, :2], 1)
    case["branch"] = case["branch"][np.unique(ends, axis=0, return_index=True)[1]]  # no parallels
    solved = api.rundcpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))[0]
    branch = solved["branch"]
    pairs = branch[:, :2].astype(int)
    cx = wsc.from_simplices(pairs)
    taps = np.where(branch[:, 8] == 0, 1, branch[:, 8])
    cx = wsc.with_weights(cx, 1, abs(wsc.align(cx, pairs, 1 / (branch[:, 3] * taps))))
    expected = wsc.align(cx, pairs, branch[:, 13])

    inflow = solved["bus"][:, 2].copy()
    np.subtract.at(inflow, solved["gen"][:, 0].astype(int) - 1, solved["gen"][:, 1])
    ref.close(wsc.route(cx, inflow).flow, expected, 1e-9)

    inner = api.ext2int(solved)
    transfers = api.makePTDF(inner["baseMVA"], inner["bus"], inner["branch"])
    factors = api.makeLODF(inner["branch"], transfers)
    after = wsc.align(cx, pairs, branch[:, 13] + np.nan_to_num(factors.T) * branch[:, 13:14])
    found = jax.vmap(wsc.outage, (None, None, 0))(cx, expected, np.arange(len(pairs)))
    on_cycle = np.asarray(found.converged)
    assert np.sum(~on_cycle) == 9
    ref.close(found.flow[on_cycle], after[on_cycle], 1e-9)


def test_an_exact_current_is_all_gradient_and_any_other_splits_by_its_power():
    flow = currents(W, INFLOW)
    ref.close(wsc.decompose(CX, flow, currents=True).gradient, flow)
    assert abs(wsc.decompose(CX, flow).gradient - flow).max() > 0.1

    flow = ref.normal(14, seed=3)
    parts = np.array(wsc.decompose(CX, flow, currents=True)[:3])
    ref.close(parts.sum(0), flow)
    ref.close(parts[0], currents(W, B @ flow))
    power = parts / W @ parts.T
    ref.close(power, np.diag(np.diag(power)))
    ref.close(wsc.explain(CX, flow, currents=True).shares.iloc[0, 1:], power.sum(0) / power.sum())


def test_the_command_takes_flows_for_currents(tmp_path, capsys):
    (tmp_path / "flows.csv").write_text("from,to,flow\na,b,1\na,c,4\nb,c,1\n")
    (tmp_path / "w.csv").write_text("source,target,weight\na,b,1\na,c,2\nb,c,1\n")
    arguments = ["decompose", tmp_path / "flows.csv", "--currents", "--out", tmp_path / "out"]
    assert command(*arguments, "--edge-weights", tmp_path / "w.csv") == 0
    assert "1.000 / 0.000 / 0.000" in capsys.readouterr().out
    ref.close(column(tmp_path / "out/components.csv", "gradient"), [1, 4, 1])
    ref.close(column(tmp_path / "out/nodes.csv", "inflow"), [-5, 0, 5])
    ref.close(column(tmp_path / "out/nodes.csv", "potential"), [-1, 0, 1])
    ref.close(column(tmp_path / "out/circulation.csv", "circulation"), [0])
    assert command(*arguments, "--picture", "none") == 0
    assert "currents and drops are the same" in capsys.readouterr().err


@pytest.mark.parametrize("solver", SOLVERS)
def test_imbalance_names_the_nodes_or_is_flagged(solver):
    inflow = INFLOW.copy()
    inflow[2, [0, 9]] += [-0.5, 0.5]  # all nodes together still balance
    with pytest.raises(ValueError, match=r"nodes 0, 1, 2, 3, 4 and 4 more add up to -0.5 in snap"):
        wsc.route(CX, inflow, solver=solver)
    found = jax.jit(jax.vmap(lambda p: wsc.route(CX, p, solver=solver)))(inflow)
    assert found.converged.tolist() == [True, True, False] and np.isfinite(found.flow).all()
    assert wsc.route(CX, INFLOW.astype(np.float32).astype(float), solver=solver).converged


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cut_names_the_edge_or_is_flagged(solver, dtype):
    flow = ref.normal(14).astype(dtype)
    with pytest.raises(ValueError, match=r"edge 13, \(7, 8\), cuts the network"):
        wsc.outage(CX, flow, [2, BRIDGE], solver=solver)
    found = jax.vmap(lambda edge: wsc.outage(CX, flow, edge, solver=solver))(np.arange(-1, 15))
    assert np.flatnonzero(found.converged).tolist() == list(range(1, 14))
    assert np.isfinite(found.flow).all()


def test_a_way_round_that_is_too_weak_for_the_dtype_is_no_cut():
    cx = wsc.from_simplices([(0, 1), (0, 2), (1, 2)], {(0, 2): 1e9})
    assert not wsc.outage(cx, np.float32([0, 1, 0]), 1).converged
    ref.close(wsc.outage(cx, [0.0, 1, 0], 1).flow, [1, 0, 1], 1e-6)


@pytest.mark.cpu
def test_a_screening_factors_once_and_a_kept_factor_serves_later_calls(monkeypatch):
    cx = ref.mesh(400)
    flow = ref.normal(cx.sizes[1])
    factored = []
    factor = sparse.factor
    monkeypatch.setattr(sparse, "factor", lambda *a: factored.append(1) or factor(*a))
    together = wsc.outage(cx, flow, np.arange(50))
    mapped = jax.vmap(lambda edge: wsc.outage(cx, flow, edge))(np.arange(50))
    ref.close(together.flow, mapped.flow)
    assert len(factored) == 2

    kept = wsc.factorize(cx)
    factored.clear()
    ref.close(wsc.outage(kept, flow, np.arange(50)).flow, together.flow)
    assert not factored


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_network_of_100_000_edges(dtype):
    cx = ref.mesh(33_400)
    w = ref.weights(cx, 1)
    drops = np.asarray(wsc.coboundary(cx, ref.normal(33_400), 0))
    inflow = np.asarray(wsc.boundary(cx, w * drops, 1))
    found = wsc.route(cx, inflow.astype(dtype))
    assert found.converged and len(w) > 10**5
    ref.close(found.flow, w * drops, 1e-4)

    after = wsc.outage(cx, found.flow, 777)
    without = wsc.with_weights(cx, 1, np.where(np.arange(len(w)) == 777, 1e-12, w))
    assert after.converged
    ref.close(after.flow, wsc.route(without, inflow).flow, 1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_connected_parts_are_those_of_scipy(seed):
    rng = np.random.default_rng(seed)
    cx = wsc.from_simplices(rng.permutation(300)[np.arange(299)[:, None] + [0, 1]])
    kept = rng.random(299) > 0.02 * seed
    b = wsc.to_scipy(cx, 1)[:, kept]
    expected = csgraph.connected_components(b @ b.T)[1]
    assert np.array_equal(np.unique_inverse(components(cx, kept))[1], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wsc.route(CX, np.ones(14)), "has 10 nodes"),
        (lambda: wsc.route(CX, np.r_[np.nan, np.zeros(9)]), "inflow at .* is nan"),
        (lambda: wsc.route(wsc.from_simplices([(0,)]), [0.0]), "no edges"),
        (lambda: wsc.outage(CX, np.ones(14), 14), "from 0 to 13"),
        (lambda: wsc.outage(CX, np.ones(14), np.arange(14) == 2), "flatnonzero"),
        (lambda: wsc.outage(CX, np.full(14, np.nan), 0), "is nan"),
        (lambda: wsc.outage(CX, np.ones(14), 0, solver="lu"), "choose 'auto'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
