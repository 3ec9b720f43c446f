"""The example with NumPyro, against a posterior that NumPy finds without the library."""

import jax
import numpy as np
import pytest
import reference as ref
from scipy import optimize


@pytest.mark.slow
def test_nuts_agrees_with_the_laplace_approximation():
    from experiments import posterior_weights as example

    inflows, readings = map(np.asarray, example.measurements(jax.random.key(0)))
    draws = np.asarray(example.posterior(jax.random.key(1), inflows, readings))
    b = ref.incidence(example.NETWORK, 1)

    def residuals(log_w):
        w = np.exp(np.r_[0, log_w])
        flows = inflows @ np.linalg.pinv(b * w @ b.T) @ b * w
        return np.r_[(flows - readings).ravel() / example.NOISE, log_w]

    mode = optimize.least_squares(residuals, np.zeros(4))
    std = np.sqrt(np.linalg.inv(mode.jac.T @ mode.jac).diagonal())
    assert (abs(draws.mean(0) - mode.x) < 0.3 * std).all() and (std < 0.2).all()
    np.testing.assert_allclose(draws.std(0), std, 0.15)
