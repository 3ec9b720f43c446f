"""A fit of your own, among the library's: a few common factors, by probabilistic PCA."""

import jax
import numpy as np

import wscjax as wsc
from wscjax import gaps


def by_factors(key, data, factors=2, rounds=10):
    """Fill the gaps, keep the covariance's largest directions, and repeat."""
    model = gaps.per_edge_mean(key, data)
    for _ in range(rounds):
        flows = np.asarray(gaps.fill(model, data))
        variances, directions = np.linalg.eigh(np.cov(flows.T))
        variances[:-factors] = variances[:-factors].mean()
        model = gaps.from_covariance(data, flows.mean(0), directions * variances @ directions.T)
    return model


def main():
    rng = np.random.default_rng(0)
    cx = wsc.random_complex(jax.random.key(0), 15, edges=40)
    flows = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 40)) + 0.5 * rng.normal(size=(30, 40))
    data = gaps.Data(cx, flows, observed=rng.random(flows.shape) > 0.1)
    fits = gaps.candidates(data) | {"two factors": by_factors}
    return gaps.choose(jax.random.key(0), data, fits).errors


if __name__ == "__main__":
    print(main())
