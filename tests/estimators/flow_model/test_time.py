"""Fitting each edge's memory."""

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
from scipy import signal

import wscjax as wsc
from wscjax.estimators.flow_model import autoregression, baselines, iterative, steps

CX = wsc.from_simplices(ref.MIXED)
NOISE = ref.normal(700, 14) + ref.normal(700, 1, seed=1)
SERIES = 5 + signal.lfilter([1], [1, -1.2, 0.4], NOISE, axis=0)[100:]
SEEN = np.random.default_rng(0).random(SERIES.shape) > 0.3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gaps_do_not_bias_the_memory_or_the_error_bars(dtype):
    seen = SEEN & (np.arange(14) != 4)
    model = wsc.fit_flow_model(CX, SERIES.astype(dtype), (), observed=seen, lags=[2, 1])
    assert model.lags == (1, 2) and model.memory.dtype == dtype
    ref.close(model.memory.mean(1), [1.2, -0.4], 0.05)
    found, gaps = wsc.interpolate(model, SERIES.astype(dtype), seen), ~SEEN & seen.any(0)
    linear = pd.DataFrame(np.where(seen, SERIES, np.nan)).interpolate(limit_direction="both")
    assert found.converged and found.flow.dtype == dtype
    assert np.std((found.flow - SERIES)[gaps]) < np.std((linear.values - SERIES)[gaps])
    assert 0.9 < np.mean((abs(found.flow - SERIES) < 1.96 * found.std)[gaps]) < 0.98


def test_the_straight_lines_are_those_of_pandas():
    expected = pd.DataFrame(np.where(SEEN, SERIES, np.nan)).interpolate(limit_direction="both")
    ref.close(autoregression.linear_fill(SERIES * SEEN, SEEN), expected.values)
    walk = baselines.linear_in_time(CX, 1, SERIES * SEEN, SEEN)
    ref.close(iterative.fill(walk, SERIES * SEEN, SEEN)[0], expected.values, 1e-3)


@pytest.mark.parametrize("period", [7, 24, None])
def test_the_period_is_found_if_there_is_one(period):
    cycle = 4 * np.resize(ref.normal(period, 14, seed=2), SERIES.shape) if period else 0
    around = (period - 1, period, period + 1) if period else ()
    assert steps.usual_lags(SERIES + cycle, SEEN) == (1, 2, 3, *around)


def test_still_flows_give_no_nan():
    y = np.where(SEEN, np.arange(14.0), np.nan)
    found = wsc.interpolate(wsc.fit_flow_model(CX, y, (), lags=[2, 1]), y)
    ref.close(found.flow, np.broadcast_to(np.arange(14.0), y.shape), 1e-6)
    assert np.isfinite(found.std).all()


def test_lags_cannot_be_guessed_under_jit():
    with pytest.raises(TypeError, match="pass `lags`"):
        jax.jit(lambda y: wsc.fit_flow_model(CX, y, times=np.arange(600)))(SERIES)
