"""`used` picks snapshots as slicing would, in one program for any count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import wscjax as wsc

(CX,) = wsc.study_complexes(jax.random.key(0), wsc.MetricStudy(nodes=9, edges=22, complexes=1))
FLOWS = np.asarray(wsc.smooth_flows(jax.random.key(1), CX, 40))
COUNTS = np.array([7, 40])


@pytest.mark.parametrize(
    "method", ["variation", "likelihood", pytest.param("spectral", marks=pytest.mark.slow)]
)
def test_a_traced_mask_gives_the_weights_of_the_slice(method):
    options = {"tolerance": 1e-6} if method == "spectral" else {}

    def learn(count):
        used = jnp.arange(40) < count
        spoilt = jnp.where(used[:, None], FLOWS, jnp.nan)
        return wsc.learn_weights(CX, spoilt, method, used=used, **options)

    found = jax.jit(jax.vmap(learn))(COUNTS)
    assert found.converged.all()
    for weights, count in zip(found.weights, COUNTS, strict=True):
        ref.close(weights, wsc.learn_weights(CX, FLOWS[:count], method, **options).weights, 1e-5)


def test_select_triangles_takes_the_mask_too():
    used = np.arange(40).reshape(4, 10) % 3 == 0
    found = wsc.select_triangles(CX, FLOWS.reshape(4, 10, -1), used=used)
    jax.tree.map(ref.close, found, wsc.select_triangles(CX, FLOWS[used.ravel()]))


def test_snapshots_of_zeros_are_no_evidence():
    padded = FLOWS * (np.arange(40) < 7)[:, None]
    found = [wsc.learn_weights(CX, flows, "likelihood").weights for flows in (padded, FLOWS[:7])]
    ref.close(*found)


def test_a_mask_that_is_none_or_marks_nothing_is_refused():
    for wrong in (7, np.ones(40), np.ones(39, bool)):
        with pytest.raises(ValueError, match=r"boolean mask of shape \(40,\)"):
            wsc.learn_weights(CX, FLOWS, used=wrong)
    with pytest.raises(ValueError, match="marks no snapshot"):
        wsc.learn_weights(CX, FLOWS, used=np.zeros(40, bool))
    traced = jax.jit(lambda used: wsc.learn_weights(CX, FLOWS, "variation", used=used))
    assert not traced(np.zeros(40, bool)).converged
