"""Every public array function takes its numbers in any form, and in JAX's strict modes."""

import os
import pickle
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
from test_transformations import CASES, CX, LARGER, point, score

import wscjax as wsc
from wscjax.core import runtime

BIG = 3_000_000_000
TWO = wsc.from_simplices([(0, 1, 2), (1, 2, 3)], positions=[[0, 0], [1, 0], [0, 1], [1, 1]])
FLOW = np.array([3, 1, 2, 5, 4])


def model(mean):
    return wsc.FlowModel(TWO, mean, np.array([1.0, 2.0, 3.0]), np.inf, True)


# Each takes five positive numbers, and one more of their size.
TAKERS = {
    "align": lambda x, s: wsc.align(TWO, wsc.simplices(TWO, 1), x),
    "with_weights": lambda x, s: wsc.with_weights(TWO, 1, x).weights,
    "boundary": lambda x, s: wsc.boundary(TWO, x, 1),
    "coboundary": lambda x, s: wsc.coboundary(TWO, x=x, k=1),
    "coboundary_adjoint": lambda x, s: wsc.coboundary_adjoint(TWO, x, 1),
    "divergence": lambda x, s: wsc.divergence(TWO, x),
    "circulation": lambda x, s: wsc.circulation(TWO, flow=x),
    "inner": lambda x, s: wsc.inner(TWO, x, x),
    "total_variation": lambda x, s: wsc.total_variation(TWO, x),
    "apply_laplacian": lambda x, s: wsc.apply_laplacian(TWO, x),
    "decompose": lambda x, s: wsc.decompose(TWO, x),
    "route": lambda x, s: wsc.route(TWO, [-s, 0, 0, s]),
    "outage": lambda x, s: wsc.outage(TWO, x, 1),
    "potentials": lambda x, s: wsc.potentials(TWO, x),
    "fourier": lambda x, s: wsc.fourier(TWO, x).coefficients,
    "inverse_fourier": lambda x, s: wsc.inverse_fourier(x, wsc.spectrum(TWO)),
    "spectral_filter": lambda x, s: wsc.spectral_filter(TWO, x, curl=s),
    "chebyshev_filter": lambda x, s: wsc.chebyshev_filter(TWO, x, s),
    "polynomial_filter": lambda x, s: wsc.polynomial_filter(TWO, x, wsc.Polynomial(s, x)),
    "design_filter": lambda x, s: wsc.design_filter(TWO, 1, s),
    "heat": lambda x, s: [wsc.heat(TWO, x, 0.1), wsc.heat(TWO, x, s)],
    "wavelet_transform": lambda x, s: wsc.wavelet_transform(TWO, x, scales=1),
    "inverse_wavelet_transform": lambda x, s: wsc.inverse_wavelet_transform(TWO, [[s] * 5] * 3),
    "sparse_code": lambda x, s: wsc.sparse_code([[s] * 5], x, 1).flow,
    "tikhonov": lambda x, s: wsc.tikhonov(TWO, x, s, s),
    "trend_filter": lambda x, s: wsc.trend_filter(TWO, x, s, s),
    "reconstruct": lambda x, s: wsc.reconstruct(TWO, x, pd.Series([True] * 5), 1),
    "fit_filter": lambda x, s: wsc.fit_filter(TWO, x, x, 1, learn=()).polynomial,
    "estimate_flow": lambda x, s: wsc.estimate_flow(TWO, x, s, False).flow,
    "solve_signals": lambda x, s: wsc.solve_signals(TWO, x, s).flow,
    "solve_weights": lambda x, s: wsc.solve_weights(TWO, x, wsc.solve_signals(TWO, x, s)),
    "denoise": lambda x, s: wsc.denoise(TWO, x, s).flow,
    "learn_weights": lambda x, s: wsc.learn_weights(TWO, x, "variation").weights,
    "select_triangles": lambda x, s: wsc.select_triangles(TWO, x).circulation,
    "fit_flow_model": lambda x, s: wsc.fit_flow_model(TWO, x).coefficients,
    "interpolate": lambda x, s: wsc.interpolate(model(x), x, [True, False] * 2 + [True]).flow,
    "forecast": lambda x, s: (
        wsc.forecast(
            model(x)._replace(lags=(1,), memory=np.ones((1, 5)), level=np.ones(5)),
            [FLOW],
            1,
            noise=s,
        ).flow
    ),
    "log_likelihood": lambda x, s: wsc.log_likelihood(model(0.0 * FLOW), x),
    "sample_flows": lambda x, s: wsc.sample_flows(jax.random.key(0), model(x), 2),
    "apply_dirac": lambda x, s: wsc.apply_dirac(TWO, [s, 0] * 5 + [s]),
    "dirac_decompose": lambda x, s: wsc.dirac_decompose(TWO, [s, 0] * 5 + [s]),
    "dirac_filter": lambda x, s: wsc.dirac_filter(TWO, [s, 0] * 5 + [s], 1, 2).signal,
    "field_to_flow": lambda x, s: wsc.field_to_flow(TWO, [[s, 0]] * 4),
    "flow_to_field": lambda x, s: wsc.flow_to_field(TWO, x),
    "decompose_field": lambda x, s: wsc.decompose_field(TWO, [[s, 0], [0, s]] * 2)[:2],
    "hodge_star_weights": lambda x, s: (
        wsc.hodge_star_weights(
            TWO, pd.DataFrame([[0, 0], [s, 0], [0, s], [s, s]]), method="barycentric"
        ).weights
    ),
}
TAKE_NO_NUMBERS = {"incidence", "laplacian", "harmonic_basis", "spectrum", "betti"}
TAKE_NO_NUMBERS |= {"bandlimited", "sampling_set", "degree_weights", "smooth_flows"}
TAKE_NO_NUMBERS |= {"dirac", "dirac_spectrum", "wavelets", "slepians"}


def test_no_function_is_left_out():
    assert TAKERS.keys() | TAKE_NO_NUMBERS == {name.split()[0] for name in CASES}


@pytest.mark.parametrize("name", TAKERS)
def test_large_integers_in_any_container_act_as_floats(name, monkeypatch):
    x = BIG * FLOW
    forms = x, x.tolist(), tuple(x), pd.Series(x, list("abcde")), pd.Series(x, dtype="Int64")
    with jax.enable_x64(False):
        monkeypatch.setitem(globals(), "TWO", jax.device_put(jax.device_get(TWO)))
        expected = TAKERS[name](x.astype(np.float32), float(BIG))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(expected))
        for form, s in zip(forms, [BIG, np.int64(BIG)] * 3, strict=False):
            jax.tree.map(partial(ref.close, tolerance=1e-5), TAKERS[name](form, s), expected)


def test_missing_entries_stay_missing():
    masked = np.ma.masked_array(FLOW, [0, 1, 0, 0, 0])
    for form in (masked, pd.Series([3, pd.NA, 2, 5, 4]), [3, None, 2, 5, 4]):
        assert np.flatnonzero(wsc.interpolate(model(0.0 * FLOW), form).std).tolist() == [1]
        with pytest.raises(ValueError, match=r"flow on \(0, 2\) is nan"):
            wsc.denoise(TWO, form)


@pytest.mark.parametrize("size", [1e-50, 1e50])
def test_numbers_out_of_range_are_refused(size):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"do not fit in float32.*x64"):
        wsc.divergence(TWO, size * FLOW)


@pytest.mark.parametrize("x", [list("abcde"), [[1.0] * 5, [1.0]], {"a": 1}])
def test_what_is_no_array_is_refused(x):
    with pytest.raises(TypeError, match="array of numbers"):
        wsc.divergence(TWO, x)


def test_jitted_functions_keep_their_stages():
    ref.close(wsc.divergence.lower(TWO, FLOW).compile()(TWO, FLOW), ref.incidence(TWO, 1) @ FLOW)
    assert wsc.circulation.eval_shape(TWO, jax.ShapeDtypeStruct((7, 5), float)).shape == (7, 2)


@pytest.mark.parametrize("name", [name for name in CASES if "with a sum" not in name])
@pytest.mark.slow
def test_strict_promotion(name):
    """Both modes act while tracing. The cases' own arithmetic is not ours, so it stays relaxed."""
    parameters = jax.tree.map(np.float32, point(ref.padded(CX, LARGER)))
    traced = jax.make_jaxpr(lambda p: score(CASES[name], ref.padded(CX, LARGER), p)[0])
    with pytest.MonkeyPatch.context() as patch:
        for public in wsc.__all__:
            if public in TAKERS.keys() | TAKE_NO_NUMBERS:
                patch.setattr(wsc, public, strictly(getattr(wsc, public)))
        program = traced(parameters)

    def run(*leaves):
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *leaves)[0]

    leaves = jax.tree.leaves(parameters)
    gradient = jax.grad(run, range(len(leaves)))
    if name in ("estimate_flow", "denoise"):  # their own batching rules are traced late too
        gradient, leaves = jax.vmap(gradient), [np.stack([a, a]) for a in leaves]
    slopes = strictly(jax.eval_shape)(gradient, *leaves)
    assert [(a.shape, a.dtype) for a in slopes] == [(a.shape, a.dtype) for a in leaves]


def strictly(function):
    def call(*args, **kwargs):
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            return function(*args, **kwargs)

    return call


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, timeout=300, **options
    )


def test_labels_from_another_process_equal_ours():
    made = python(
        "import pickle, sys, wscjax as wsc; cx = wsc.from_simplices([(0, 1)], labels='pq'); "
        "hash(cx.labels); sys.stdout.buffer.write(pickle.dumps(cx))",
        env=os.environ | {"PYTHONHASHSEED": "random"},
    )
    theirs = pickle.loads(made.stdout)
    assert wsc.stack([theirs, wsc.from_simplices([(0, 1)], labels="pq")]).labels == ("p", "q")


@pytest.mark.parametrize("kind", "fi")
def test_a_part_of_a_complex_has_a_repr(kind):
    part = jax.tree.map(lambda a: a if a.dtype.kind == kind else None, TWO)
    assert repr(part) == "Complex(order=2)"


@pytest.mark.parametrize("version", ["0.7.2", "0.8.1", "0.10.0", "0.10.2.dev20260601", "0.11.0"])
def test_a_faulty_jaxlib_is_named_with_its_remedy(version):
    with pytest.warns(RuntimeWarning, match=r"(hang|wrong numbers).*pip install"):
        runtime.check_jaxlib(version)
    for good in ("0.8.2", "0.9.2", "0.11.1", "0.12.1"):
        runtime.check_jaxlib(good)  # a warning is an error here


def test_jit_may_close_over_everything():
    x = ref.normal(3, 14)
    ref.close(jax.jit(lambda: wsc.circulation(CX, x))(), x @ ref.incidence(CX, 2))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs a pool of one thread")
def test_batched_spectra_finish_on_one_core():
    done = python(
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
        "import jax, wscjax as wsc; "
        "both = wsc.stack([wsc.from_simplices([range(9)], order=2)] * 4); "
        "print(jax.vmap(wsc.spectrum)(both).values.mean().round(3))"
    )
    assert float(done.stdout) == 9  # the one eigenvalue of a complete complex on nine nodes


@pytest.mark.skipif(not runtime.MAPPING_LIMIT.exists(), reason="only Linux limits the mappings")
def test_programs_are_released_before_the_mappings_run_out():
    done = python(
        """
import pathlib, tempfile, numpy as np, wscjax as wsc
from wscjax.core import runtime
def used():
    return runtime.MAPPINGS.read_text().count("\\n")
def run(n):
    assert wsc.decompose(wsc.from_simplices([(i, i + 1) for i in range(n)]), np.ones(n)).converged
    return used()
first, second = run(1), run(2)
limit = second + max(5 * (second - first), second // 9 + 1)
with tempfile.TemporaryDirectory() as folder:
    runtime.MAPPING_LIMIT = pathlib.Path(folder, "limit")
    runtime.MAPPING_LIMIT.write_text(str(limit))
    assert max(run(n) for n in range(3, 11)) < limit
"""
    )
    assert b"jax.clear_caches()" in done.stderr and b"wscjax.stack" in done.stderr
