"""The programs that `compile_for_tpu.py` compiles. This file loads no compiler itself.

The functions are the cases of `tests/test_transformations.py`, which leave no public one out.
"""

import fnmatch
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import reference as ref
from jax.sharding import SingleDeviceSharding
from test_transformations import CASES, CX, LARGE, model, score, seen, timed

import wscjax as wsc
from wscjax.studies import metric, wishart
from wscjax.sweeps import running
from wscjax.sweeps.running import Finished, Runner

Devices = Sequence[Any]


def longer(flows: jax.Array) -> jax.Array:
    """Twice the snapshots: enough to choose a prior, or to fit a lag."""
    return jax.numpy.concatenate([flows, flows**2])


# A case maps a complex, three flows and a positive number to some arrays.
WITH_DEFAULTS = {
    "denoise with defaults": lambda cx, x, s: wsc.denoise(cx, x),
    "estimate_flow with defaults": lambda cx, x, s: wsc.estimate_flow(cx, x, s),
    "fit_flow_model with defaults": lambda cx, x, s: wsc.fit_flow_model(cx, longer(x)),
    "fit_flow_model with gaps": lambda cx, x, s: wsc.fit_flow_model(cx, x, observed=seen(x)),
    "fit_flow_model with time": lambda cx, x, s: wsc.fit_flow_model(cx, longer(x), lags=[1]),
    "interpolate with time and bars": lambda cx, x, s: wsc.interpolate(timed(cx, x, s), x, seen(x)),
}
# Past 512 simplices, and for the flow model past 2,000 edges, other solvers take over.
PAST_THE_DENSE_LIMITS = LARGE | {
    "tikhonov": CASES["tikhonov"],
    "harmonic_basis": CASES["harmonic_basis"],
    "fit_flow_model": lambda cx, x, s: wsc.fit_flow_model(cx, x),
    "interpolate": lambda cx, x, s: wsc.interpolate(model(cx, x, s), x, seen(x)),
}


def compile_function(function: Callable, arguments: tuple, devices: Devices) -> None:
    """Compile for the first device, and for arrays like these."""

    def on_device(array: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(array)
        sharding = SingleDeviceSharding(devices[0])
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding)

    jax.jit(function).lower(*jax.tree.map(on_device, arguments)).compile()


def compile_case(case: Callable, cx: wsc.Complex, gradients: bool, devices: Devices) -> None:
    def run(cx: wsc.Complex, x: jax.Array, s: jax.Array) -> Any:
        # With the flows among the results, even a case that ignores them is put on the device.
        results = [x, case(cx, x, s)]
        if gradients:
            slope = jax.grad(partial(score, case, cx), has_aux=True)
            results.append(slope((cx.weights, x, s)))
        return results

    compile_function(run, (cx, np.ones((3, cx.sizes[1])), np.float64(1)), devices)


class CompilingRunner(Runner):
    """Compiles a sweep's program as it would be run, and gives ones for its results."""

    def run(self, trials: int, memory: int, done: np.ndarray) -> Iterator[Finished]:
        started = time.perf_counter()
        compiled, _, _ = self.compile(trials, memory)
        print(
            f"  a stage of {len(done):,} trials, {time.perf_counter() - started:.0f} s", flush=True
        )
        leaves = jax.tree.leaves(compiled.out_info)
        yield np.arange(len(done)), [np.ones((len(done), *a.shape[2:]), a.dtype) for a in leaves]


def compile_study(study: Callable, devices: Devices) -> None:
    """Each stage at the study's default size, sharded over all the devices."""
    with mock.patch.object(running, "Runner", CompilingRunner):
        study(jax.random.key(0), devices=devices, progress=False)


def metric_members() -> tuple[wsc.Complex, jax.Array]:
    complexes = metric.draw_complexes(jax.random.key(0), wsc.MetricStudy(complexes=2))
    return wishart.with_factors(wsc.stack(complexes))


def compile_metric_setup(devices: Devices) -> None:
    """What the metric study computes outside its sweeps."""
    complexes, factors = metric_members()

    def set_up(complexes: wsc.Complex) -> tuple:
        laplacians = wishart._curl_laplacians(complexes)
        found = wishart._factors(complexes, laplacians[:, 0], laplacians, factors.shape[1])
        return found, metric._equal_weights_error(complexes)

    compile_function(set_up, (complexes,), devices)


def compile_bound_in_float64(devices: Devices) -> None:
    """A TPU has no LU in float64, so this step must do without."""
    with jax.enable_x64():
        cx = ref.mixed()
        bound = partial(metric._cramer_rao, width=cx.sizes[2])
        compile_function(bound, (cx, np.array([5, 10])), devices)


def programs(gradients: bool) -> dict[str, Callable[[Devices], None]]:
    """By name, what compiles each program for the given devices."""
    large = ref.mesh(700)
    found = {}
    for name, case in (CASES | WITH_DEFAULTS).items():
        found[name] = partial(compile_case, case, CX, gradients)
    for name, case in PAST_THE_DENSE_LIMITS.items():
        found[f"{name}, large"] = partial(compile_case, case, large, gradients)
    return found | {
        "flow_study": partial(compile_study, wsc.flow_study),
        "metric_study": partial(compile_study, wsc.metric_study),
        "metric_study set-up": compile_metric_setup,
        "metric_study bound in float64": compile_bound_in_float64,
    }


def compile_all(devices: Devices, patterns: Sequence[str], gradients: bool) -> bool:
    """Compile the programs whose names match, report on each, and say whether all compiled."""
    warnings.filterwarnings("ignore", "compiled programs were about to use up")
    known = programs(gradients)
    for pattern in patterns:
        if not fnmatch.filter(known, pattern):
            raise SystemExit(f"no program is called {pattern!r}; choose from {'; '.join(known)}")
    chosen = [name for name in known if any(fnmatch.fnmatch(name, p) for p in patterns)]
    failures = 0
    for name in chosen:
        started = time.perf_counter()
        try:
            known[name](devices)
        except Exception as error:  # one failure should not hide the next
            failures += 1
            print(f"FAILED {name}: {type(error).__name__}: {str(error)[:500]}", flush=True)
        else:
            print(f"compiled {name}, {time.perf_counter() - started:.0f} s", flush=True)
    kind = devices[0].device_kind
    print(
        f"{len(chosen) - failures} of {len(chosen)} compiled for {kind}, with JAX {jax.__version__}"
    )
    return not failures
