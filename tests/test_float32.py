"""Every numerical function in float32 against float64, on hard input: right, or flagged.

Both precisions get the same numbers. An error is large if it is above 2% of the result, and also
far above what a change of the input in its last float32 digit does to the float64 result.
"""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from test_transformations import CASES, CX, SHEET, project, responses, seen, signals, slow_if

import wscjax as wsc

KINDS = ("plain", "unit", "heavy", "spread", "outlier", "offset", "tied")


def draw(cx, kind, rng):
    """Weights, three flows and a strength, which are hard in one way."""
    weights = [10 ** rng.uniform(-0.5, 0.5, n) for n in cx.sizes]
    x, s = rng.normal(size=(3, cx.sizes[1])), 10 ** rng.uniform(-1, 0.5)
    k = rng.integers(3)
    if kind == "unit":
        x *= 10 ** rng.uniform(-12, 12)
    if kind == "heavy":
        weights[k] *= 10 ** rng.uniform(-8, 8)
    if kind == "spread":
        weights = [w ** rng.uniform(2, 8) for w in weights]
    if kind == "outlier":
        weights[k][rng.integers(cx.sizes[k])] = 10 ** (rng.choice([-1, 1]) * rng.uniform(4, 10))
    if kind == "offset":
        shift = [np.ones(cx.sizes[1]), rng.normal(size=cx.sizes[0]) @ ref.incidence(cx, 1)]
        x += 10 ** rng.uniform(2, 5) * shift[rng.integers(2)]
    if kind == "tied":
        weights = [w ** (10 ** rng.uniform(-8, -3)) for w in weights]
    return jax.tree.map(np.float32, (weights, x, s))


def flagged(found, *values):
    return {"values": values, "converged": found.converged}


def spectrum(cx, x, s, count=None):
    found = wsc.spectrum(cx, count=count)
    gains = 1 / jnp.sqrt(s + found.values)
    logs = jnp.log(jnp.where(found.harmonic, 1, found.values))
    return flagged(found, logs, project(found.vectors * gains[None], x))


def fourier(cx, x, s):
    coefficients, basis = wsc.fourier(cx, x)
    return flagged(basis, jnp.sum(coefficients**2 / (s + basis.values[None]), 1))


def inverse_fourier(cx, x, s):
    found = wsc.fourier(cx, x)
    return flagged(found.spectrum, wsc.inverse_fourier(*found))


def denoise(cx, x, s):
    found = wsc.denoise(cx, x, s * x.std() / 4)
    return flagged(found, found.flow)


def fit_flow_model(cx, x, s):
    found = wsc.interpolate(wsc.fit_flow_model(cx, x, prior=9 * s), x[::-1], seen(x))
    return flagged(found, found.flow, found.std)


def fit_filter(cx, x, s):
    found = wsc.fit_filter(cx, x, x + s * wsc.apply_laplacian(cx, x) + x[::-1] / 3, 1, prior=s)
    return flagged(found, wsc.polynomial_filter(found.complex, x, found.polynomial))


def estimate_flow(cx, x, s, iterations=1, **options):
    found = wsc.estimate_flow(cx, x, s * x.std(), iterations=iterations, **options)
    return flagged(found, found.flow)


def sampling_set(cx, x, s):
    """Ties between simplices may go either way, so compare how much the samples see."""
    rows = wsc.spectrum(cx, count=3).vectors * jnp.sqrt(cx.weights[1])[:, None]
    found = rows.T @ (rows * wsc.sampling_set(cx, 3, 5)[:, None])
    return flagged(wsc.spectrum(cx, count=3), jnp.linalg.det(found) ** (1 / 6))


def trend_filter(cx, x, s):
    found = wsc.trend_filter(cx, x, s, s / 2)
    return flagged(found, found.flow - x.mean())


SMALL = {name: case for name, case in CASES.items() if "with a sum" not in name} | {
    case.__name__: case
    for case in (spectrum, fourier, inverse_fourier, denoise, fit_flow_model, fit_filter)
}
SMALL |= {
    "estimate_flow": estimate_flow,
    "estimate_flow accelerated": partial(estimate_flow, iterations=4, accelerate=True),
    "solve_signals": lambda cx, x, s: flagged(f := wsc.solve_signals(cx, x, s * x.std()), f.flow),
    "solve_weights": lambda cx, x, s: wsc.solve_weights(cx, x, signals(cx, x, s)),
    "trend_filter": trend_filter,
    "sampling_set": sampling_set,
    "learn_weights auto": lambda cx, x, s: flagged(f := wsc.learn_weights(cx, x), f.weights),
    "learn_weights": lambda cx, x, s: flagged(
        f := wsc.learn_weights(cx, x, "likelihood", prior=s), f.weights
    ),
    "design_filter": lambda cx, x, s: wsc.polynomial_filter(
        cx, x, wsc.design_filter(cx, 2, **responses(s))
    ),
    "hodge_star_weights cotangent": lambda cx, x, s: [  # a floor, as these meshes are not Delaunay
        jnp.log(w)
        for w in wsc.hodge_star_weights(SHEET, x[:, :7].T, method="cotangent", floor=0.1).weights
    ],
    "hodge_star_weights": lambda cx, x, s: [
        jnp.log(w) for w in wsc.hodge_star_weights(SHEET, x[:, :7].T, method="barycentric").weights
    ],
}
HEAVY = {"fit_flow_model", "trend_filter", "fit_filter", "solve_signals"}
HEAVY |= {"fit_flow_model with features", "dirac_filter with a learned mass", "dirac_spectrum"}
HEAVY |= {"decompose_field", "decompose_field in space", "estimate_flow accelerated"}
# Each with enough nodes to take its path for large complexes, and how often to draw each kind.
LARGE = {
    "decompose": (SMALL["decompose"], 360, 3),
    "potentials": (SMALL["potentials"], 360, 3),
    "spectrum": (partial(spectrum, count=12), 360, 2),
    "tikhonov": (SMALL["tikhonov"], 180, 2),
    "heat": (lambda cx, x, s: wsc.heat(cx, x[0], s), 180, 1),
}

# Refusing is no way to pass: half of each kind must be answered, or as many as are listed here.
OFTEN_REFUSED = {
    "chebyshev_filter": {"spread": 1, "outlier": 2},  # the case's fixed degree is too low for them
    "design_filter": {"outlier": 2},
    "large potentials": {"spread": 0},  # weights over many decades, on a thousand edges
}


def runner(case, cx, dtype):
    """A function that gives the float results, and whether they are vouched for."""

    @jax.jit
    def compiled(cx, weights, x, s):
        for k, w in enumerate(weights):
            cx = wsc.with_weights(cx, k, w)
        return case(cx, x, s)

    def run(parameters):
        with jax.enable_x64(dtype == np.float64), warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found = compiled(jax.device_get(cx), *jax.tree.map(dtype, parameters))
            leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(found)]
        values = [leaf.astype(float) for leaf in leaves if leaf.dtype.kind == "f"]
        if isinstance(found, dict):
            return values, bool(found["converged"])
        # A function without a flag gives NaN throughout.
        refused = any(np.isnan(leaf).all() for leaf in values)
        return values, bool(getattr(found, "converged", not (refused or said)))

    return run


def large_errors(case, cx, repeats):
    """Those errors, the draws of each kind that float32 answered, and how many were compared."""
    single, double = runner(case, cx, np.float32), runner(case, cx, np.float64)
    rng, errors, vouched = np.random.default_rng(0), [], dict.fromkeys(KINDS, 0)
    compared = 0

    def nudge(a):
        return a * (1 + 1.2e-7 * rng.choice([-1, 1], np.shape(a)))

    for kind in KINDS * repeats:
        parameters = draw(cx, kind, rng)
        nudged = [jax.tree.map(nudge, parameters) for _ in range(2)]
        found, trusted = single(parameters)
        if not trusted:
            continue
        vouched[kind] += 1
        expected, reliable = double(parameters)
        if not reliable:  # float64 says that it is no reference here
            continue
        compared += 1
        nearby = [double(p)[0] for p in nudged]
        for i, (a, b) in enumerate(zip(found, expected, strict=True)):
            size, error = abs(b).max(), abs(a - b).max()
            sensitivity = max(abs(other[i] - b).max() for other in nearby)
            if not error <= 0.02 * size + 30 * sensitivity:
                errors.append(f"{kind}, result {i}: off by {error:.1e} of {size:.1e}")
    return errors, vouched, compared


@pytest.fixture(autouse=True)
def _same_draws(monkeypatch):
    normal = jax.random.normal
    monkeypatch.setattr(
        jax.random, "normal", lambda key, shape, dtype: normal(key, shape, "float32").astype(dtype)
    )


@pytest.mark.parametrize(
    ("name", "case", "cx", "repeats"),
    [
        pytest.param(name, case, CX, 8, id=name, marks=slow_if(name in HEAVY))
        for name, case in SMALL.items()
    ]
    + [
        pytest.param(
            f"large {name}",
            case,
            ref.mesh(nodes),
            repeats,
            id=f"large {name}",
            marks=pytest.mark.slow,
        )
        for name, (case, nodes, repeats) in LARGE.items()
    ],
)
def test_a_result_is_right_or_says_that_it_is_not(name, case, cx, repeats):
    errors, vouched, compared = large_errors(case, cx, repeats)
    assert not errors, "\n".join(errors)
    assert vouched["plain"] == vouched["unit"] == repeats, "easy input must not be flagged"
    least = dict.fromkeys(KINDS, repeats // 2) | OFTEN_REFUSED.get(name, {})
    assert all(vouched[kind] >= least[kind] for kind in KINDS), f"too few answers: {vouched}"
    assert compared >= 2 / 3 * len(KINDS) * repeats, "too few results could be checked"
