"""`learn_conductances` under `jit`, `vmap`, `grad` and `sweep`, and on a table."""

import jax
import networks_reference as ref
import numpy as np
import pytest

import wscjax as wsc

SMALL, LARGE = ref.lattice(2), ref.lattice(3)
TRUTH, FLOWS = ref.simulate(LARGE, 0, snapshots=20)


@pytest.mark.parametrize("x64", [True, False])
def test_a_padded_stack_gives_what_plain_calls_do(x64):
    truth, few = ref.simulate(SMALL, 1, snapshots=20)
    flows = np.stack([np.pad(few, [(0, 0), (0, 8)], constant_values=np.inf), FLOWS])
    flows[1, 2, 3] = np.nan
    noise = np.array([[1e-3] * 4 + [-1] * 8, np.linspace(0, 1e-3, 12)])
    with jax.enable_x64(x64):
        members = [ref.lattice(2), ref.lattice(3)]
        learn = jax.jit(jax.vmap(lambda cx, x, s: wsc.learn_conductances(cx, x, noise=s)))
        found = jax.device_get(learn(wsc.stack(members), flows, noise))
        np.testing.assert_array_equal(found.complex.weights[1], found.weights)
        for lane, (cx, true) in enumerate(zip(members, (truth, TRUTH), strict=True)):
            edges = len(true)
            plain = wsc.learn_conductances(cx, flows[lane, :, :edges], noise=noise[lane, :edges])
            assert plain.weights.dtype == (np.float64 if x64 else np.float32)
            assert plain.converged and abs(ref.log_errors(plain, true)).max() < 0.05
            for name in set(plain._fields) - {"complex", "edge"}:
                mapped, expected = getattr(found, name)[lane], getattr(plain, name)
                assert mapped.dtype == expected.dtype
                mapped = mapped[:edges] if mapped.ndim else mapped
                np.testing.assert_allclose(mapped, expected, rtol=1e-4, atol=1e-6)
    assert found.undetermined[0, 4:].all()


def test_a_lane_that_a_plain_call_refuses_is_flagged_and_spoils_no_other():
    def learn(flows, noise, exponent, limit):
        options = {"noise": noise, "exponent": exponent, "max_iterations": limit}
        return wsc.learn_conductances(LARGE, flows, **options)

    flows = np.stack([FLOWS, FLOWS * np.inf, FLOWS * np.nan, FLOWS, FLOWS, FLOWS])
    options = np.array([[0, 0, 0, -1, 0, 0], [1, 1, 1, 1, 9, 1], [99, 99, 99, 99, 99, 0]])
    found = jax.jit(jax.vmap(learn))(flows, *options)
    assert found.converged.tolist() == found.fits.tolist() == [True] + [False] * 5
    assert np.asarray(found.undetermined)[1:].all() and np.isfinite(found.weights).all()
    with pytest.raises(ValueError, match="`noise` is -1"):
        jax.eval_shape(lambda x: learn(x, -1, 1, 99), FLOWS)


def test_a_sweep_sees_the_error_fall_with_the_noise():
    exact = ref.simulate(LARGE, 0, snapshots=20, noise=0)[1]

    def trial(key, cx, noise):
        found = wsc.learn_conductances(cx, exact + noise * jax.random.normal(key, exact.shape))
        return jax.numpy.log(found.weights / TRUTH).std()

    low, high = np.ravel(wsc.sweep(jax.random.key(0), trial, np.array([1e-4, 1e-2]), LARGE))
    assert low < 1e-3 < high < 0.1


def test_a_derivative_is_refused_with_a_remedy_that_works():
    def total(flows, through):
        return (jax.jit(wsc.learn_conductances)(LARGE, through(flows)).weights * flows).sum()

    with pytest.raises(TypeError, match=r"no derivative.*stop_gradient"):
        jax.grad(total)(FLOWS, lambda x: x)
    slope = jax.grad(total)(FLOWS, jax.lax.stop_gradient)
    np.testing.assert_allclose(slope[0], wsc.learn_conductances(LARGE, FLOWS).weights)


def test_a_table_gives_an_entry_for_each_line(tmp_path):
    # Line 1 is the stronger twin of line 0, and runs the other way.
    ends = [("a", "b"), ("b", "a"), ("a", "c"), ("c", "b")]
    truth = np.array([1, 3, 2, 4])
    drops = np.random.default_rng(0).normal(size=(8, 2)) @ [[1, -1, 0, 1], [0, 0, 1, -1]]
    rows = [
        f"{t},L{i},{tail},{head},{truth[i] * drops[t, i]}"
        for t in range(8)
        for i, (tail, head) in enumerate(ends)
    ]
    (tmp_path / "f.csv").write_text("\n".join(["step,line,from,to,flow", *rows]))
    table = wsc.read_flows(tmp_path / "f.csv", edge_weights={f"L{i}": truth[i] for i in range(4)})
    by_line = wsc.learn_conductances(table)
    np.testing.assert_allclose(by_line.weights / by_line.weights[0], truth, rtol=1e-4)
    assert by_line.complex.weights[1][0] == pytest.approx(by_line.weights[:2].sum())

    # With line 0 open, its twin takes 3 / (3 + 4/3) of its flow.
    for network in (by_line, table.complex):
        outages = wsc.screen_outages(network, table)
        assert outages.affected[0] == 1
        assert outages.change[0] == pytest.approx(-9 / 13 * outages.flow[0], rel=1e-4)
    with pytest.raises(ValueError, match="a table with lines both"):
        wsc.screen_outages(by_line, table.flows)
    with pytest.raises(TypeError, match="FlowTable alone"):
        wsc.learn_conductances(table, table.flows)
