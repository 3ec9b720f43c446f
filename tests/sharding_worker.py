"""Sharded calls on two CPU devices, in a process of its own: `sharding_worker.py NAME ...`.

A name is that of a check in `CHECKS`, or `CASE/WAY`, in which `*` stands for all. Each failure is
printed, and the exit status says whether there was one.
"""

import fnmatch
import sys
import traceback
import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import wscjax as wsc

if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)

CX = ref.mixed()
EDGES = CX.sizes[1]
BLOCKS = 2 * ref.normal(2, 4, EDGES)  # four flows for each device, or for each lane
FLOWS = BLOCKS[0]
SCALE = np.float64(0.7)
SEEN = np.arange(EDGES) % 4 > 0
KITE = wsc.from_cells([(0, 1, 2, 3)], edges=[(3, 4)])
MESH = wsc.delaunay_complex(ref.normal(7, 2, seed=1))
KEY = jax.random.key(0)


def model(cx, s, **others):
    return wsc.FlowModel(cx, np.ones(EDGES), s * np.array([1.0, 2.0, 3.0]), np.inf, True, **others)


def timed(cx, s):
    return model(cx, s, lags=(1,), memory=np.full((1, EDGES), 0.5), level=np.ones(EDGES))


def signals(cx, x, s):
    return wsc.SolvedSignals(x, wsc.divergence(cx, x) / 9, s * wsc.circulation(cx, x), x, True, ())


def trained(cx, x, s):
    training = wsc.Training(steps=2, optimizer=DESCENT)
    return wsc.fit_flow_model(cx, x, features=s * ref.normal(EDGES, 2), training=training)


DESCENT = optax.sgd(0.01)

# Each takes a complex, four flows and a positive number.
CASES = {
    "align": lambda cx, x, s: wsc.align(CX, wsc.simplices(CX, 1)[::-1], x),
    "with_weights": lambda cx, x, s: wsc.with_weights(cx, 1, s + jnp.sum(x**2, 0)),
    "boundary": lambda cx, x, s: wsc.boundary(cx, x, 1),
    "coboundary": lambda cx, x, s: wsc.coboundary(cx, x=x, k=1),
    "coboundary_adjoint": lambda cx, x, s: wsc.coboundary_adjoint(cx, x, 1),
    "divergence": lambda cx, x, s: wsc.divergence(cx, x),
    "circulation": lambda cx, x, s: wsc.circulation(cx, x),
    "inner": lambda cx, x, s: wsc.inner(cx, x, FLOWS),
    "total_variation": lambda cx, x, s: wsc.total_variation(cx, x),
    "apply_laplacian": lambda cx, x, s: wsc.apply_laplacian(cx, x),
    "decompose": lambda cx, x, s: wsc.decompose(cx, x),
    "decompose sparse": lambda cx, x, s: wsc.decompose(cx, x, solver="sparse"),
    "decompose iterative": lambda cx, x, s: wsc.decompose(cx, x, solver="iterative"),
    "route": lambda cx, x, s: wsc.route(cx, wsc.boundary(cx, x, 1)),
    "apply_dirac": lambda cx, x, s: wsc.apply_dirac(KITE, x[:, :11]),
    "dirac_decompose": lambda cx, x, s: wsc.dirac_decompose(KITE, x[:, :11]),
    "dirac_filter": lambda cx, x, s: wsc.dirac_filter(KITE, x[:, :11], s, 1.0),
    "field_to_flow": lambda cx, x, s: wsc.field_to_flow(MESH, x.reshape(-1, 7, 2)),
    "flow_to_field": lambda cx, x, s: wsc.flow_to_field(MESH, x[:, : MESH.sizes[1]]),
    "decompose_field": lambda cx, x, s: wsc.decompose_field(MESH, x.reshape(-1, 7, 2))[:5],
    "outage": lambda cx, x, s: wsc.outage(cx, x, 1),
    "potentials": lambda cx, x, s: wsc.potentials(cx, x),
    "fourier": lambda cx, x, s: wsc.fourier(cx, x),
    "inverse_fourier": lambda cx, x, s: wsc.inverse_fourier(x, wsc.spectrum(cx)),
    "spectral_filter": lambda cx, x, s: wsc.spectral_filter(cx, x, lambda v: s / (1 + s * v)),
    "chebyshev_filter": lambda cx, x, s: wsc.chebyshev_filter(cx, x, lambda v: 1 + s * v),
    "polynomial_filter": lambda cx, x, s: wsc.polynomial_filter(cx, x, wsc.Polynomial(s, [s, 1])),
    "heat": lambda cx, x, s: wsc.heat(cx, x, s),
    "wavelet_transform": lambda cx, x, s: wsc.wavelet_transform(cx, x, scales=1),
    "inverse_wavelet_transform": lambda cx, x, s: wsc.inverse_wavelet_transform(
        cx, x[:, None] * np.arange(3.0)[:, None]
    ),
    "sparse_code": lambda cx, x, s: wsc.sparse_code(s + ref.normal(20, EDGES, seed=5), x, 3),
    "tikhonov": lambda cx, x, s: wsc.tikhonov(cx, x, s, 1.0),
    "trend_filter": lambda cx, x, s: wsc.trend_filter(cx, x, s, 0.3),
    "reconstruct": lambda cx, x, s: wsc.reconstruct(cx, x, SEEN, 3),
    "fit_filter": lambda cx, x, s: wsc.fit_filter(cx, x, jnp.tanh(x), 1, prior=s),
    "estimate_flow": lambda cx, x, s: wsc.estimate_flow(cx, x, s, iterations=2),
    "solve_signals": lambda cx, x, s: wsc.solve_signals(cx, x, s)._replace(warm=()),
    "solve_weights": lambda cx, x, s: wsc.solve_weights(cx, x, signals(cx, x, s)),
    "learn_weights": lambda cx, x, s: wsc.learn_weights(cx, x, "likelihood", prior=s),
    "learn_weights variation": lambda cx, x, s: wsc.learn_weights(cx, x, "variation"),
    "learn_weights spectral": lambda cx, x, s: wsc.learn_weights(cx, x, "spectral", prior=9 * s),
    "select_triangles": lambda cx, x, s: wsc.select_triangles(cx, x),
    "denoise": lambda cx, x, s: wsc.denoise(cx, x, s, max_iterations=4),
    "denoise blind": lambda cx, x, s: wsc.denoise(cx, x, max_iterations=4),
    "fit_flow_model": lambda cx, x, s: wsc.fit_flow_model(cx, x, prior=9 * s),
    "fit_flow_model with time": lambda cx, x, s: wsc.fit_flow_model(cx, x, (), lags=[1]),
    "fit_flow_model with features": trained,
    "interpolate": lambda cx, x, s: wsc.interpolate(model(cx, s), x, SEEN),
    "interpolate with time": lambda cx, x, s: wsc.interpolate(timed(cx, s), x, SEEN),
    "forecast": lambda cx, x, s: wsc.forecast(timed(cx, s), x, 2, times=[0, 1, 2, 4]),
    "log_likelihood": lambda cx, x, s: wsc.log_likelihood(model(cx, s), x, SEEN),
    "sample_flows": lambda cx, x, s: wsc.sample_flows(KEY, model(cx, s)._replace(mean=x.sum(0)), 2),
}


@cache
def mesh(axis_type=AxisType.Explicit):
    return jax.make_mesh((2,), ("batch",), axis_types=(axis_type,))


def put(x, *spec, axis_type=AxisType.Explicit):
    return jax.device_put(x, NamedSharding(mesh(axis_type), P(*spec)))


def agree(found, expected, tolerance=1e-6):
    """Rounding differs with the order of sums, and iterations carry that a little further."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(b)
        assert np.asarray(a).dtype == np.asarray(b).dtype
        a, b = np.asarray(a, float), np.asarray(b, float)
        assert (a[np.isinf(b)] == b[np.isinf(b)]).all()
        ref.close(a[~np.isinf(b)], b[~np.isinf(b)], tolerance)


def of_each_block(function):
    return jax.tree.map(lambda *a: np.stack(a), *(function(CX, x, SCALE) for x in BLOCKS))


def on_each_device(function, axis_type=AxisType.Explicit):
    """Each device takes its own four flows. Results get a first axis for the devices."""

    def local(cx, x, s):
        return jax.tree.map(lambda a: jnp.asarray(a)[None], function(cx, x, s))

    specs = {"in_specs": (P(), P("batch"), P()), "out_specs": P("batch")}
    return jax.shard_map(local, mesh=mesh(axis_type), **specs)


def score(function, w, x, s):
    leaves = jax.tree.leaves(function(wsc.with_weights(CX, 1, w), x, s))
    return sum(jnp.sum(jnp.tanh(a)) for a in leaves if jnp.result_type(a) == np.float64)


def gradient(function):
    """In the edge weights, the flows and the number."""
    return lambda cx, x, s: jax.grad(partial(score, function), (0, 1, 2))(cx.weights[1], x, s)


@cache
def unsharded_gradient(function):
    return jax.jit(gradient(function))


def by_device_put(f):
    agree(f(CX, put(FLOWS, "batch"), SCALE), f(CX, FLOWS, SCALE))


def by_edges(f):
    agree(f(CX, put(FLOWS, None, "batch"), SCALE), f(CX, FLOWS, SCALE))


def by_automatic_axes(f):
    found = jax.jit(f)(CX, put(FLOWS, "batch", axis_type=AxisType.Auto), SCALE)
    agree(found, f(CX, FLOWS, SCALE))


def by_set_mesh(f):
    with jax.set_mesh(mesh()):
        found = f(put(CX), put(FLOWS, "batch"), put(SCALE))
    agree(found, f(CX, FLOWS, SCALE))


def by_jit(f):
    agree(jax.jit(f)(CX, put(FLOWS, "batch"), SCALE), f(CX, FLOWS, SCALE))


def by_jit_in_set_mesh(f):
    with jax.set_mesh(mesh()):
        found = jax.jit(partial(f, put(CX)))(put(FLOWS, "batch"), SCALE)
    agree(found, f(CX, FLOWS, SCALE))


def by_vmap(f):
    agree(jax.vmap(f, (None, 0, None))(CX, put(BLOCKS, "batch"), SCALE), of_each_block(f))


def by_vmap_in_set_mesh(f):
    with jax.set_mesh(mesh()):
        found = jax.jit(jax.vmap(f, (None, 0, None)))(CX, put(BLOCKS, "batch"), SCALE)
    agree(found, of_each_block(f))


def by_grad(f):
    """JAX itself cannot start a gradient on a mesh outside both `jit` and `set_mesh`."""
    with jax.set_mesh(mesh()):
        found = gradient(f)(CX, put(FLOWS, "batch"), SCALE)
    agree(found, unsharded_gradient(f)(CX, FLOWS, SCALE))


def by_jit_of_grad(f):
    found = jax.jit(gradient(f))(CX, put(FLOWS, "batch"), SCALE)
    agree(found, unsharded_gradient(f)(CX, FLOWS, SCALE))


def by_jit_of_grad_in_set_mesh(f):
    with jax.set_mesh(mesh()):
        found = jax.jit(gradient(f))(CX, put(FLOWS, "batch"), SCALE)
    agree(found, unsharded_gradient(f)(CX, FLOWS, SCALE))


def by_vmap_of_grad(f):
    found = jax.jit(jax.vmap(gradient(f), (None, 0, None)))(CX, put(BLOCKS, "batch"), SCALE)
    agree(found, of_each_block(unsharded_gradient(f)))


def by_second_derivative(f):
    def curvature(x):
        return jax.jvp(lambda x: gradient(f)(CX, x, SCALE), (x,), (jnp.cos(x),))[1]

    agree(jax.jit(curvature)(put(FLOWS, "batch")), jax.jit(curvature)(FLOWS))


def by_shard_map(f):
    found = jax.jit(on_each_device(f))(CX, put(np.concatenate(BLOCKS), "batch"), SCALE)
    agree(found, of_each_block(f))


def by_shard_map_without_jit(f):
    agree(on_each_device(f, AxisType.Auto)(CX, np.concatenate(BLOCKS), SCALE), of_each_block(f))


def by_grad_of_shard_map(f):
    """What the devices share gets the sum of their gradients."""
    found = jax.jit(gradient(on_each_device(f)))(CX, put(np.concatenate(BLOCKS), "batch"), SCALE)
    in_w, in_x, in_s = of_each_block(unsharded_gradient(f))
    agree(found, (in_w.sum(0), np.concatenate(in_x), in_s.sum()))


def by_grad_in_shard_map(f):
    def local(cx, x, s):
        def total(w, x, s):
            return jax.lax.psum(score(f, w, x, s), "batch")

        return jax.grad(total, (0, 1, 2))(cx.weights[1], x, s)

    specs = (P(), P("batch"), P())
    mapped = jax.shard_map(local, mesh=mesh(AxisType.Auto), in_specs=specs, out_specs=specs)
    in_w, in_x, in_s = of_each_block(unsharded_gradient(f))
    found = jax.jit(mapped)(CX, np.concatenate(BLOCKS), SCALE)
    agree(found, (in_w.sum(0), np.concatenate(in_x), in_s.sum()))


def by_tracing_alone(f):
    """Most faults of sharding are errors of types, and finding those needs no compiling."""
    expected = jax.eval_shape(f, CX, FLOWS, SCALE)
    explicit = jax.eval_shape(f, CX, put(FLOWS, "batch"), SCALE)
    manual = jax.eval_shape(on_each_device(f), CX, put(np.concatenate(BLOCKS), "batch"), SCALE)
    for whole, split, blocks in zip(
        *map(jax.tree.leaves, (expected, explicit, manual)), strict=True
    ):
        assert whole.shape == split.shape == blocks.shape[1:]


WAYS = {name[3:]: way for name, way in globals().items() if name.startswith("by_")}


def check_results_stay_split():
    """And are right by dense algebra, which needs no other call of the library."""
    x, matrix = put(FLOWS, "batch"), ref.incidence(CX, 2)
    for wrap in (lambda f: f, jax.jit):
        found = wrap(wsc.circulation)(CX, x)
        ref.close(found, FLOWS @ matrix)
        assert found.sharding.is_equivalent_to(x.sharding, 2)
        assert jax.typeof(wrap(wsc.total_variation)(CX, x)).sharding.spec == P("batch")
    lanes = jax.vmap(wsc.circulation, (None, 0))(CX, x)
    assert lanes.sharding.is_equivalent_to(x.sharding, 2)
    text = jax.jit(wsc.apply_laplacian).lower(CX, x).compile().as_text()
    assert "all-gather" not in text


def check_values_are_still_checked():
    gap = put(np.where(SEEN, FLOWS, np.nan), "batch")
    with jax.set_mesh(mesh()), pytest.raises(ValueError, match="is nan; pass finite values"):
        wsc.denoise(CX, gap)
    with pytest.raises(ValueError, match="put simplices on the last axis"):
        jax.jit(wsc.divergence)(CX, put(FLOWS[:, 1:], "batch"))


def check_shared_results_stay_shared():
    """A result that does not depend on the flows may leave a `shard_map` or `vmap` as one."""
    x = put(FLOWS, "batch")
    expected = wsc.fourier(CX, FLOWS)
    specs = wsc.Fourier(P("batch"), P())
    agree(
        jax.jit(jax.shard_map(partial(wsc.fourier, CX), mesh=mesh(), out_specs=specs))(x), expected
    )
    agree(jax.vmap(partial(wsc.fourier, CX), out_axes=wsc.Fourier(0, None))(x), expected)


def check_stages():
    x = put(FLOWS, "batch")
    expected = FLOWS @ ref.incidence(CX, 1).T
    ref.close(wsc.boundary.lower(CX, x, 1).compile()(CX, x), expected)
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding)
    assert wsc.boundary.eval_shape(CX, shape, k=1).shape == expected.shape


def check_loops_and_closures():
    x = put(FLOWS, "batch")
    step = np.eye(EDGES) - 0.01 * np.asarray(wsc.laplacian(CX)).T

    @jax.checkpoint
    def diffuse(x, _):
        return x - 0.01 * wsc.apply_laplacian(CX, x), None

    with jax.set_mesh(mesh()):
        slope = jax.grad(lambda x: jax.lax.scan(diffuse, x, length=3)[0].sum())(x)
        closed_over = jax.jit(lambda: wsc.circulation(CX, x))()
    ref.close(slope, np.ones((4, 1)) * np.linalg.matrix_power(step, 3).sum(1))
    ref.close(closed_over, FLOWS @ ref.incidence(CX, 2))


def check_responses_that_close_over_placed_arrays():
    def filtered(x, s):
        return wsc.spectral_filter(CX, x, lambda v: jnp.exp(-s * v))

    def energy(x, s):
        return jnp.sum(filtered(x, s) ** 2)

    scales = np.array([0.1, 0.2])
    each = np.stack([filtered(FLOWS, s) for s in scales])
    ref.close(jax.vmap(filtered, (None, 0))(FLOWS, put(scales, "batch")), each)
    ref.close(jax.jit(filtered)(FLOWS, put(scales[0])), each[0])
    with jax.set_mesh(mesh()):
        slope = jax.grad(energy, 1)(put(FLOWS, "batch"), put(SCALE))
    ref.close(slope, (energy(FLOWS, SCALE + 1e-6) - energy(FLOWS, SCALE - 1e-6)) / 2e-6, 1e-6)


def check_a_split_stack_of_complexes():
    both = wsc.stack([CX, ref.mixed(1)])
    parts = jax.vmap(wsc.decompose)
    agree(parts(put(both, "batch"), put(BLOCKS, "batch")), parts(both, BLOCKS))


def check_two_axes():
    """One is manual inside `shard_map`, while the other stays explicit."""
    grid = jax.make_mesh((2, 1), ("batch", "edges"), axis_types=(AxisType.Explicit,) * 2)
    x = jax.device_put(FLOWS, NamedSharding(grid, P("batch", "edges")))
    f = partial(wsc.tikhonov, CX, lower=1.0, upper=1.0)
    with jax.set_mesh(grid):
        mapped = jax.shard_map(lambda x: f(x).flow, out_specs=P("batch"), axis_names={"batch"})
        found = jax.jit(mapped)(x)
    ref.close(found, f(FLOWS).flow)


def check_work_inside_set_mesh():
    """Builders, random keys and results for the host, where each new array is on the mesh."""

    def work(flows):
        cx = wsc.factorize(ref.mixed())
        drawn = wsc.bandlimited(jax.random.key(0), cx, 3, (2,))
        curl = wsc.decompose(cx, flows, solver="sparse").curl
        swept = wsc.sweep(KEY, lambda _, cx, s: s * wsc.betti(cx), [1, 2], cx, progress=False)
        return drawn, curl, swept, wsc.spectral_filter(cx, flows, np.cos)

    with jax.set_mesh(mesh()):
        found = work(put(FLOWS, "batch"))
    agree(found, work(FLOWS))


def check_choose_flow_model():
    cx, flows = wsc.from_simplices([(0, 1, 2)]), ref.normal(2, 3)
    found = wsc.choose_flow_model(cx, put(flows, "batch"))
    expected = wsc.choose_flow_model(cx, flows)
    assert found.name == expected.name
    assert list(found.errors) == list(expected.errors)
    agree(found.model, expected.model)


CHECKS = {name[6:]: check for name, check in globals().items() if name.startswith("check_")}


def main(patterns):
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "these flows do not have the spectrum")
    warnings.filterwarnings("ignore", "compiled programs were about to use up")
    pairs = {f"{c}/{w}": partial(way, f) for c, f in CASES.items() for w, way in WAYS.items()}
    runs = CHECKS | pairs
    assert all(fnmatch.filter(runs, pattern) for pattern in patterns), "a name matches nothing"
    failed = False
    for name, run in runs.items():
        if any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
            try:
                run()
            except Exception:
                failed = True
                print(f"FAILED {name}\n{traceback.format_exc(-3)}", flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
