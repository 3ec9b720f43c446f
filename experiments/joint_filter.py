"""When filtering all orders jointly beats filtering each alone, and when it does not.

The signals lie near one frequency of the Dirac operator, on a weighted grid of squares. Each filter
takes its strength and mass from the same grid of values, by the error on training draws. It prints
the squared error on new draws, over that of the noisy input.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import wscjax as wsc

jax.config.update("jax_enable_x64", True)
STRENGTHS = 10.0 ** np.arange(-1, 2.1, 0.5)
MASSES = np.arange(0, 2.6, 0.25)
DRAWS = 40

rng = np.random.default_rng(0)
corner = np.arange(64).reshape(8, 8)[:-1, :-1].ravel()
cx = wsc.from_cells(corner[:, None] + [0, 1, 9, 8])
for k, n in enumerate(cx.sizes):
    cx = wsc.with_weights(cx, k, rng.uniform(0.7, 1.4, n))
w = np.concatenate(cx.weights)
spectrum = wsc.dirac_spectrum(cx)
frequency = np.asarray(spectrum.values)
by_order = partial(jnp.split, indices_or_sections=np.cumsum(cx.sizes)[:-1], axis=-1)

SIGNALS = {  # the deviation of each eigenvector's coefficient
    "coupled: near +1.5": np.exp(-(((frequency - 1.5) / 0.2) ** 2)),
    "uncoupled: near +1.5 and -1.5": np.exp(-(((abs(frequency) - 1.5) / 0.2) ** 2)),
    "smooth: near 0": np.exp(-((frequency / 0.6) ** 2)),
}


def jointly(y, strength, mass):
    return wsc.dirac_filter(cx, y, strength, mass).signal


def with_learned_mass(y, strength, _):
    return wsc.dirac_filter(cx, y, strength).signal


def each_alone(y, strength, mass):
    """The same band, in the one frequency that a single order has: the root of its Laplacian's."""

    def gain(squared):
        return 1 / (1 + strength * (jnp.sqrt(jnp.maximum(squared, 0)) - mass) ** 2)

    responses = {"gradient": gain, "curl": gain, "harmonic": 1.0}
    alone = [wsc.spectral_filter(cx, x, k=k, **responses) for k, x in enumerate(by_order(y))]
    return jnp.concatenate(alone, -1)


def draw(deviations):
    """Signals, and those with white noise of the same energy."""
    scale = np.sqrt(len(w) / np.sum(deviations**2))
    clean = scale * deviations * rng.normal(size=(DRAWS, len(w))) @ spectrum.vectors.T
    return clean, clean + rng.normal(size=clean.shape) / np.sqrt(w)


@partial(jax.jit, static_argnums=0)
def error(method, clean, noisy, strength, mass):
    return jnp.sum(w * (method(noisy, strength, mass) - clean) ** 2) / jnp.sum(
        w * (noisy - clean) ** 2
    )


for name, deviations in SIGNALS.items():
    training, test = draw(deviations), draw(deviations)
    print(name)
    for method in (each_alone, jointly, with_learned_mass):
        masses = [0.0] if method is with_learned_mass else MASSES
        settings = [(strength, mass) for strength in STRENGTHS for mass in masses]
        best = min(settings, key=lambda setting: error(method, *training, *setting))
        print(f"  {method.__name__.replace('_', ' '):18} {error(method, *test, *best):.3f}")
