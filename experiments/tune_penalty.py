"""Tune the three penalties of Algorithm 1 by gradient descent, on flows with known answers."""

import jax
import jax.numpy as jnp
import optax

import wscjax as wsc

CONFIG = wsc.FlowStudy()


def main(config=CONFIG, steps=30):
    shape, draws = jax.random.split(jax.random.key(0))
    cx = wsc.study_complexes(shape, config)[0]
    clean, noisy = wsc.sparse_flows(draws, cx, 0.3, config.density, (20,))

    @jax.jit
    @jax.value_and_grad
    def error(log_l1):
        found = wsc.estimate_flow(cx, noisy, jnp.exp(log_l1), iterations=2)
        return jnp.sum((found.flow - clean) ** 2) / jnp.sum(clean**2)

    log_l1, optimizer, errors = jnp.log(jnp.full(3, 6.0)), optax.adam(0.2), []
    state = optimizer.init(log_l1)
    for _ in range(steps):
        value, grad = error(log_l1)
        change, state = optimizer.update(grad, state)
        log_l1 += change
        errors.append(value)
    print(f"error {errors[0]:.3f} -> {errors[-1]:.3f} at l1 = {jnp.exp(log_l1)}")
    return errors[0], errors[-1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
