"""Folds of your own: all meters at a node fail together, beside meters that fail singly."""

import jax
import numpy as np

import wscjax as wsc
from wscjax import gaps


def dark_nodes(key, data, folds=3):
    """In each snapshot, hide the edges of one random node."""
    touches = np.asarray(wsc.incidence(data.complex, 1)) != 0
    nodes = jax.random.randint(key, (folds, len(data.flows)), 0, len(touches))
    return list(touches[nodes])


def main():
    key = jax.random.key(0)
    cx = wsc.random_complex(key, 15, edges=40)
    nearly_conserved = wsc.FlowModel(cx, np.zeros(40), np.array([30.0, 0, 1]), np.inf, True)
    data = gaps.Data(cx, wsc.sample_flows(key, nearly_conserved, 100))
    fit = gaps.by_likelihood(learn=())
    return {
        "single meters": gaps.validate(key, fit, data, gaps.like_gaps).error,
        "dark nodes": gaps.validate(key, fit, data, dark_nodes).error,
    }


if __name__ == "__main__":
    print(main())
