"""No kind of link or of time spoils the filling of a table."""

import jax
import numpy as np
import pytest
import reference as ref
from scipy import signal

import wscjax as wsc
from experiments.real_data import linear
from wscjax.gaps.choosing import subsets
from wscjax.gaps.choosing.calibration import spread_of
from wscjax.gaps.choosing.folds import starts
from wscjax.gaps.choosing.trials import Hidden

CX = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
KEY = jax.random.key(0)
STEPS = np.arange(120)
WAVES = 3 + np.sin(STEPS[:, None] * np.pi / 6 + np.arange(5))
FLOWS = WAVES + signal.lfilter([0.05], [1, -0.6], ref.normal(120, 5), axis=0)
GAPS = np.random.default_rng(0).random(FLOWS.shape) < 0.1


def filled(cx, y, times=STEPS):
    chosen = wsc.choose_flow_model(cx, y, times=times)
    found = wsc.interpolate(chosen.model, y, times=times)
    assert found.converged
    return chosen, np.asarray(found.flow), np.asarray(found.std)


def size(x):
    return np.sqrt(np.mean(x**2))


@pytest.fixture(scope="module")
def without_the_link():
    others = [0, 1, 3, 4]
    without = wsc.from_simplices(wsc.simplices(CX, 1)[others])
    return others, *filled(without, np.where(GAPS, np.nan, FLOWS)[:, others])


@pytest.mark.slow
@pytest.mark.parametrize("readings", [0, 3])
def test_a_link_that_is_hardly_measured_spares_the_others(readings, without_the_link, tmp_path):
    y = np.where(GAPS, np.nan, FLOWS)
    y[readings:, 2] = np.nan
    others, alone, *expected = without_the_link
    chosen, flow, std = filled(CX, y)

    assert chosen.name == alone.name == "time"
    ref.close(flow[:, others], expected[0], 1e-6)
    ref.close(std[:, others], expected[1], 1e-6)
    assert size(flow[:, 2] - FLOWS[:, 2]) < 3 * size(std[:, 2])
    assert size(std[:, 2]) > 5 * size(std[:, 0][GAPS[:, 0]])

    wsc.save(tmp_path / "model.wsc", chosen.model)
    saved = wsc.load(tmp_path / "model.wsc")
    ref.close(wsc.interpolate(saved, y).flow, flow)
    ref.close(
        wsc.forecast(saved, y, 2).flow[:, others],
        wsc.forecast(alone.model, y[:, others], 2).flow,
        1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("times", [STEPS, None], ids=["in time", "without time"])
@pytest.mark.parametrize("smallest", [1e-2, 1e-6])
def test_each_link_has_errors_and_bars_of_its_own_size(smallest, times):
    units = np.array([10, 1, smallest, 1, 0.1])
    y = np.where(GAPS, np.nan, FLOWS)
    _, flow, std = filled(CX, units * y, times)
    plain = np.nanmean(y, 0) if times is None else linear(y)
    for edge, gaps in enumerate(GAPS.T):
        error = size((flow / units - FLOWS)[gaps, edge])
        assert error < 1.1 * size((plain - FLOWS)[gaps, edge])
        assert 0.4 < size(std[gaps, edge]) / units[edge] / error < 2.5


def uneven_lines(times, y):
    known = ~np.isnan(y)
    return np.stack(
        [np.interp(times, times[k], x[k]) for x, k in zip(y.T, known.T, strict=True)], 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["random walk", "waves", "waves with jitter"])
def test_uneven_times_do_no_worse_than_straight_lines(kind):
    rng = np.random.default_rng(1)
    if kind == "waves with jitter":
        times = STEPS + rng.uniform(-0.03, 0.03, len(STEPS))
    else:
        times = np.cumsum(rng.exponential(size=len(STEPS)) + 0.01)
    if kind == "random walk":
        truth = np.cumsum(ref.normal(120, 5) * np.diff(times, prepend=0)[:, None] ** 0.5, 0)
    else:
        truth = np.sin(times[:, None] * np.pi / 6 + np.arange(5)) + 0.01 * ref.normal(120, 5)
    y = np.where(GAPS, np.nan, truth)
    _, flow, std = filled(CX, y, times)
    assert size(flow - truth) < 1.1 * size(uneven_lines(times, y) - truth)
    assert np.mean((abs(flow - truth) < 1.96 * std)[GAPS]) > 0.85


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_random_walk_follows_uneven_times(dtype):
    times = np.array([0, 0.07, 1, 1.11, 2, 9.3, 9.5])
    y = np.array([[0, np.nan, 100, np.nan, np.nan, 40, 41]], dtype).T
    edge = wsc.from_simplices([(0, 1)])
    model = wsc.gaps.linear_in_time(KEY, wsc.gaps.Data(edge, y))
    found = wsc.interpolate(model._replace(interval=np.median(np.diff(times))), y, times=times)
    np.testing.assert_allclose(found.flow, uneven_lines(times, y), atol=1e-3)
    bridge = model.variance * 0.07 * 0.93 / np.median(np.diff(times))
    np.testing.assert_allclose(found.std[1] ** 2, bridge, rtol=0.1)  # it is from draws


def test_an_override_predicts_its_own_edges():
    y = np.where(GAPS, np.nan, FLOWS)[:4]
    y[0] = np.nan
    model = wsc.gaps.per_edge_mean(KEY, wsc.gaps.Data(CX, FLOWS))
    kept = np.array([False, True, False, False, True])
    other = subsets.model_on_edges(
        model._replace(mean=10 * model.mean, spread=np.ones(5) / 2), kept
    )
    assert wsc.simplices(other.complex, 1).tolist() == [[0, 2], [2, 3]]
    found = wsc.interpolate(wsc.gaps.Patched(model, ((np.flatnonzero(kept), other),)), y)
    ref.close(found.flow[0], FLOWS.mean(0) * np.where(kept, 10, 1))
    ref.close(found.std[0], FLOWS.std(0, ddof=1) * np.where(kept, 0.5, 1), 1e-5)


def test_a_subcomplex_keeps_its_weights_and_loses_the_triangles_of_lost_edges():
    cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)], {(1, 2, 3): 5.0, (2, 3): 2.0, (3,): 4.0})
    part = subsets.subcomplex(cx, 1, np.array([False, False, True, True, True]))
    assert wsc.simplices(part, 2).tolist() == [[1, 2, 3]]
    assert [w.tolist() for w in part.weights] == [[1, 1, 4], [1, 1, 2], [5]]


def test_other_links_are_hidden_like_a_rarely_measured_one():
    observed = ~GAPS
    observed[:, 2] = STEPS % 8 == 0
    assert subsets.needs_two_choices(observed)
    assert not subsets.needs_two_choices(observed | (np.arange(5) != 2))
    data = wsc.gaps.Data(CX, FLOWS, observed=observed, times=STEPS)
    folds = [fold.hidden for fold in wsc.gaps.like_gaps(KEY, data)]
    assert np.sum([hidden.any(0) for hidden in folds], 0).tolist() == [1, 1, 0, 1, 1]
    for hidden in folds:
        assert (hidden == observed & hidden.any(0) & ~observed[:, [2]]).all()


def test_no_candidate_sees_the_values_that_it_is_scored_on():
    def remember(key, data):
        """Its mean is the first snapshot, as far as that was shown."""
        return wsc.gaps.from_covariance(data, data.flows[0], np.eye(5))

    fold = np.zeros_like(GAPS)
    fold[0, :2] = True
    tested = wsc.gaps.validate(KEY, remember, wsc.gaps.Data(CX, FLOWS), lambda *_: [fold])
    assert (tested.error, tested.hidden) == pytest.approx((1, 2))


def test_a_small_link_with_one_gap_is_hidden_often_enough():
    observed = np.random.default_rng(0).random((2000, 20)) > 0.1
    observed[:, 0] = np.arange(2000) != 5
    y = ref.normal(2000, 20) * np.where(np.arange(20), 1, 1e-3)
    path = wsc.from_simplices([(i, i + 1) for i in range(20)])
    data = wsc.gaps.Data(path, y, observed=observed, times=range(2000))
    assert sum(starts(fold.hidden[:, 0]).sum() for fold in wsc.gaps.like_gaps(KEY, data)) >= 12


def test_small_edges_alone_get_factors_of_their_own():
    edge = np.arange(4000) % 4
    misses = abs(ref.normal(4000)) * np.array([2, 2, 2, 0.01])[edge]
    hidden = Hidden(edge, np.arange(4000))
    np.testing.assert_allclose(
        spread_of(misses, hidden, np.arange(4) > 1), [2, 2, 2, 0.01], rtol=0.07
    )
    assert spread_of(misses, hidden, np.zeros(4, bool)).shape == ()
