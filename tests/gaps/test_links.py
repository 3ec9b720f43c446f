"""The sparse fit on one-way links that are each split into two edges.

The halves of a link carry one measurement, so either gives the other away.
"""

import jax
import numpy as np
import optax
import pytest
import reference as ref

import wscjax as wsc

PAIRS = wsc.simplices(ref.mesh(60), 1)
LINKS = len(PAIRS)
CX = wsc.from_simplices([(end, 100 + i) for i, pair in enumerate(PAIRS) for end in pair])
END, LINK = (wsc.simplices(CX, 1) - [0, 100]).T
DIRECTION = np.where(PAIRS[LINK, 0] == END, 1, -1)
LANES = np.random.default_rng(0).integers(4, size=LINKS)
FLOWS = DIRECTION * np.maximum(10 * LANES + 2 * ref.normal(3, LINKS), 0)[:, LINK]
FLOWS = FLOWS.astype(np.float32)
MEASURED = LINK % 3 > 0
EDGES = {"features": LANES[LINK, None], "direction": DIRECTION, "link": LINK, "nonnegative": True}


def check_unmeasured_links(model):
    """Lanes tell a link's flow to within 2. Gives the squared error over the energy."""
    found = wsc.interpolate(model, FLOWS, MEASURED)
    errors = np.asarray(found.flow - FLOWS)[:, ~MEASURED]
    assert found.flow.dtype == np.float32
    assert found.converged and (DIRECTION * found.flow >= 0).all()
    assert errors.std() < 1.3 * 2 and (model.sign == DIRECTION).all()
    ref.check_error_bars(errors, found.std[:, ~MEASURED])
    return np.sum(errors**2) / np.sum(FLOWS[:, ~MEASURED] ** 2)


def test_links_that_are_never_measured_are_filled_from_their_features():
    assert check_unmeasured_links(wsc.fit_flow_model(CX, FLOWS, observed=MEASURED, **EDGES)) < 0.05


@pytest.mark.slow
def test_the_choice_hides_whole_links_and_so_reports_their_true_error():
    chosen = wsc.choose_flow_model(CX, FLOWS, observed=MEASURED, **EDGES)
    assert chosen.name == "weights from features"
    np.testing.assert_allclose(
        chosen.errors[chosen.name], check_unmeasured_links(chosen.model), 0.4
    )


def test_the_sparse_fit_gives_each_measured_link_its_own_mean():
    own = DIRECTION * np.random.default_rng(1).uniform(0, 100, LINKS)[LINK]
    own = own.astype(np.float32)
    seen = (np.arange(LINKS) % 6 != np.arange(3)[:, None])[:, LINK]
    model = wsc.fit_flow_model(CX, FLOWS + own, observed=seen, **EDGES)
    ref.close(model.mean, np.mean(FLOWS + own, 0, where=seen), 1e-6)
    found = wsc.interpolate(model, FLOWS + own, seen)
    ref.check_error_bars((found.flow - FLOWS - own)[~seen], found.std[~seen])


def test_the_optimizer_takes_its_steps_and_negative_weights_do_not_pass_as_converged():
    drift = optax.stateless(lambda _, parameters: jax.tree.map(lambda p: 0 * p + 0.1, parameters))
    training = wsc.Training(lambda p, f: f @ p, np.ones(2), drift, steps=3)
    model = wsc.fit_flow_model(CX, FLOWS[0], features=ref.normal(len(LINK), 2), training=training)
    ref.close(model.parameters, [1.3, 1.3])
    assert not model.converged
