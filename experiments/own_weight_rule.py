"""Algorithm 1 with a rule of your own for the weights in place of Q2, on 40 flows under `vmap`."""

import jax
import jax.numpy as jnp

import wscjax as wsc


def own_rule(cx, y, signals):
    """Reweighted l1: a triangle that carries much curl gets heavy, and so is penalised less."""
    return 0.5 + abs(cx.weights[2] * signals.x2)


def paper_rule(cx, y, signals):
    return wsc.solve_weights(cx, y, signals).weights  # Q2


def estimate(cx, y, rule, l1=4.0, iterations=3):
    signals = wsc.solve_signals(cx, y, l1)  # Q1
    for _ in range(iterations):
        cx = wsc.with_weights(cx, 2, rule(cx, y, signals))
        signals = wsc.solve_signals(cx, y, l1, start=signals)  # Q1, from the last solution
    return signals.flow


def main():
    (cx,) = wsc.study_complexes(jax.random.key(0), wsc.FlowStudy(complexes=1))
    clean, noisy = wsc.sparse_flows(jax.random.key(1), cx, noise=0.3, shape=40)
    flat, errors = wsc.with_weights(cx, 2, jnp.ones(cx.sizes[2])), {}
    for rule in (paper_rule, own_rule):
        flows = jax.vmap(estimate, (None, 0, None))(flat, noisy, rule)
        errors[rule.__name__] = float(jnp.sum((flows - clean) ** 2) / jnp.sum(clean**2))
    return errors


if __name__ == "__main__":
    print(main())
