"""Learn edge weights end to end, from flows and their known gradient parts."""

import jax
import jax.numpy as jnp
import optax

import wscjax as wsc


def main(nodes=40, edges=137, steps=500):
    shape, weights, draws = jax.random.split(jax.random.key(0), 3)
    cx, true = wsc.random_complex(shape, nodes, edges=edges), jax.random.normal(weights, (edges,))
    flows = jax.random.normal(draws, (20, edges))

    def gradient_part(log_w):
        return wsc.decompose(wsc.with_weights(cx, 1, jnp.exp(log_w)), flows).gradient

    target, optimizer = gradient_part(true), optax.adam(0.1)

    def step(carry, _):
        log_w, state = carry
        loss, grad = jax.value_and_grad(lambda u: jnp.mean((gradient_part(u) - target) ** 2))(log_w)
        change, state = optimizer.update(grad, state)
        return (log_w + change, state), loss

    start = jnp.zeros(edges)
    (log_w, _), losses = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    print(f"loss {losses[0]:.2g} -> {losses[-1]:.2g}")
    print(f"correlation with the true log-weights {jnp.corrcoef(log_w, true)[0, 1]:.3f}")
    return losses[0], losses[-1]


if __name__ == "__main__":
    main()
