"""Hiding values like a table's gaps, the baselines, and the choice among models."""

import jax
import numpy as np
import pytest
import reference as ref
from scipy import signal

import wscjax as wsc
from experiments import real_data
from wscjax import gaps

CX = wsc.from_simplices(ref.MIXED)
KEY = jax.random.key(0)


def folds(observed, link=None):
    """Of a series on a path with this mask."""
    path = wsc.from_simplices([(i, i + 1) for i in range(observed.shape[1])])
    y = ref.normal(*observed.shape)
    data = gaps.Data(path, y, observed=observed, link=link, times=np.arange(len(y)))
    return [fold.hidden for fold in gaps.like_gaps(KEY, data)]


def chance(*shape):
    return np.random.default_rng(0).random(shape)


def runs(hidden):
    edges = np.diff(hidden.T.astype(int), prepend=0, append=0).ravel()
    return np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)


@pytest.mark.parametrize(("length", "share"), [(1, 0.1), (24, 0.1), (24, 0.002), (1, 0.6)])
def test_hidden_values_resemble_the_gaps(length, share):
    known = np.repeat(chance(960 // length, 50) >= share, length, 0)
    for hidden in folds(known):
        assert not (hidden & ~known).any() and 0 < hidden.sum() < 0.15 * known.sum()
        assert length <= np.median(runs(hidden)) <= 2 * length


def test_outages_and_unmeasured_links_are_hidden_whole():
    outages = np.broadcast_to((np.arange(400) % 7 < 2)[:, None], (400, 30))
    for hidden in folds(~outages):
        assert hidden.any() and (hidden == hidden[:, :1]).all()
    link = np.arange(60) // 2
    found = folds(np.broadcast_to(link % 3 > 0, (9, 60)), link)
    assert len(found) == 5 and np.sum(found, 0).max() == 1
    assert all((h == h[:1]).all() and (h[:, ::2] == h[:, 1::2]).all() for h in found)


def test_the_baselines_are_the_plain_methods():
    y = ref.normal(2000, 14) @ ref.normal(14, 14, seed=1)
    model = gaps.ledoit_wolf(3)(KEY, gaps.Data(CX, y[:500]))
    ref.close(model.sample, real_data.ledoit_wolf(y[:500]), 3e-3)  # it divides by M - 1
    seen = chance(*y.shape) > 0.3
    data = gaps.Data(CX, y, observed=seen)
    ref.close(gaps.ledoit_wolf()(KEY, data).sample, np.cov(y.T), 0.05)
    model = gaps.least_divergence(0.3)(KEY, data)
    expected = real_data.least_divergence(CX, np.where(seen, y, np.nan)[0], 0.3)
    ref.close(gaps.fill(model, data)[0], expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_time_is_chosen_only_if_it_helps_and_never_by_the_gaps_values(memory):
    noise = ref.normal(300, 2) @ ref.normal(2, 14, seed=1) + 0.5 * ref.normal(300, 14, seed=2)
    y, seen = signal.lfilter([1], [1, -memory], noise, axis=0), chance(300, 14) > 0.15
    lines = []
    chosen = wsc.choose_flow_model(CX, y, observed=seen, times=range(300), progress=lines.append)
    ref.close(gaps.Data(CX, np.where(seen, y, 99), observed=seen).flows, seen * y, 0)
    assert any("fold 1 of" in line for line in lines)
    assert (chosen.name == "time") == (memory > 0) and chosen.name == next(iter(chosen.errors))
    assert {"Ledoit-Wolf", "linear in time", "per-edge mean"} < set(chosen.baselines)
    found = wsc.interpolate(chosen.model, y, seen)
    assert 0.9 < np.mean((abs(found.flow - y) < 1.96 * found.std)[~seen]) < 0.98
    error = np.sum((found.flow - y) ** 2) / np.sum(y[~seen] ** 2)
    assert 0.6 < error / chosen.errors[chosen.name] < 1.3


def test_the_choice_is_refused_under_jit():
    with pytest.raises(TypeError, match="use fit_flow_model"):
        jax.jit(lambda y: wsc.choose_flow_model(CX, y))(np.ones(14))
