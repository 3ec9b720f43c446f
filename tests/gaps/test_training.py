"""The sparse fit: weights from features, a user's own map, large complexes and node values."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from scipy import linalg

import wscjax as wsc
from experiments import real_data

CX = ref.mesh(250)
EDGES = CX.sizes[1]
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(EDGES, 2))
SEEN = RNG.random(EDGES) > 0.3
TRUE = wsc.FlowModel(
    CX, np.zeros(EDGES), np.array([30.0, 0, 1]), np.inf, True, variance=np.exp(2 * FEATURES[:, 0])
)
FLOW = np.asarray(wsc.sample_flows(jax.random.key(0), TRUE, 1)[0])


def error(flow, truth=FLOW, seen=SEEN):
    return np.sum(np.asarray(flow - truth)[~seen] ** 2) / np.sum(truth[~seen] ** 2)


@pytest.mark.slow
def test_weights_follow_the_feature_that_matters():
    y, features = (1e6 * FLOW).astype(np.float32), FEATURES * [1e-4, 1e4] + [1e-2, 0]
    features[::50] = np.nan
    model = wsc.fit_flow_model(CX, y, observed=SEEN, features=features)
    found = wsc.interpolate(model, y, SEEN)
    assert found.converged and found.flow.dtype == np.float32
    assert np.corrcoef(np.log(model.variance), FEATURES[:, 0])[0, 1] > 0.8
    gaps = np.where(SEEN, FLOW, np.nan)
    plain = min(error(real_data.least_divergence(CX, gaps, r)) for r in real_data.RIDGES)
    best = error(wsc.interpolate(TRUE, FLOW, SEEN).flow)
    assert error(found.flow / 1e6) < (best + plain) / 2 < plain
    fresh = np.asarray(1e6 * wsc.sample_flows(jax.random.key(1), TRUE, 30), np.float32)
    found = wsc.interpolate(model, fresh, SEEN)
    assert 0.9 < np.mean((abs(found.flow - fresh) < 1.96 * found.std)[:, ~SEEN]) < 0.98


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_a_users_own_map_is_trained_by_their_optimizer():
    training = wsc.Training(lambda p, f: jnp.exp(f @ p), np.zeros(2), optax.adam(0.02), 200)
    model = wsc.fit_flow_model(CX, FLOW, observed=SEEN, features=FEATURES, training=training)
    ref.close(model.variance, np.exp(-FEATURES @ model.parameters))
    assert model.parameters[0] < -1 and abs(model.parameters[1]) < 0.4


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_a_gradient_is_filled_almost_exactly_also_after_a_line_search():
    cx = wsc.clique_complex([(a, b) for a in range(14) for b in range(a)])
    flow, seen = np.float32(ref.normal(14) @ ref.incidence(cx, 1)), SEEN[:91] & SEEN[-91:]
    training = wsc.Training(optimizer=optax.lbfgs(), steps=50)
    model = wsc.fit_flow_model(cx, flow, observed=seen, training=training)
    found = wsc.interpolate(model, flow, seen)
    assert found.converged and error(found.flow, flow, seen) < 0.01**2


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_many_snapshots_of_a_large_complex():
    cx = ref.mesh(800)
    mean = 10 * ref.normal(cx.sizes[1])
    true = wsc.FlowModel(cx, mean, np.array([0.1, 9, 1]), np.inf, True)
    y = np.asarray(wsc.sample_flows(jax.random.key(0), true, 30))
    seen = np.random.default_rng(1).random(y.shape) > 0.2
    found = wsc.interpolate(wsc.fit_flow_model(cx, y, observed=seen), y, seen)
    best = wsc.interpolate(true, y, seen).flow
    assert found.converged and error(found.flow, y, seen) < 1.2 * error(best, y, seen)
    assert 0.9 < np.mean((abs(found.flow - y) < 1.96 * found.std)[~seen]) < 0.98


@pytest.mark.parametrize("options", [{}, {"training": wsc.Training()}])
def test_node_values_with_an_offset(options):
    cx = ref.mesh(80)
    x = 100 + linalg.expm(-wsc.to_scipy(cx, 0, "laplacian").toarray()) @ ref.normal(80)
    seen = SEEN[:80]
    found = wsc.interpolate(wsc.fit_flow_model(cx, x, observed=seen, k=0, **options), x, seen)
    assert found.converged and np.mean((found.flow - x)[~seen] ** 2) < 0.2 * x.var()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"training": wsc.Training(lambda p, f: f)}, "go together"),
        ({"training": wsc.Training(lambda p, f: f, 0.0)}, "return an array of shape"),
        ({"training": wsc.Training(steps=0)}, "whole number, 1 or"),
        ({"prior": 3.0}, "belong to the dense fit"),
        ({"direction": 2 * np.ones(EDGES)}, "only 1, -1 and 0"),
        ({"link": np.ones(EDGES)}, "whole numbers"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        wsc.fit_flow_model(CX, FLOW, features=FEATURES, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_los_angeles(shared):
    table = wsc.read_flows(shared / "data/traffic/los_angeles.csv", directed=True, features="f*")
    link, truth = table.links.of_edge, table.flows[0]
    seen = np.isfinite(truth) & (link % 5 > 0)
    options = {"features": table.features, "direction": table.direction, "link": link}
    model = wsc.fit_flow_model(table.complex, truth, observed=seen, nonnegative=True, **options)
    misses = (wsc.interpolate(model, truth, seen).flow - truth)[~seen] / np.nanmax(abs(truth))
    assert np.nanmean(misses**2) ** 0.5 < 0.057  # the best published figure that we know
