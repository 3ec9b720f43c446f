"""Flows that their user has sharded give the unsharded answer. See `sharding_worker.py`."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import reference as ref
import sharding_worker
from test_entry import TAKERS

import wscjax as wsc


def run(*names):
    command = [sys.executable, Path(sharding_worker.__file__), *names]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr


def each(cases, ways):
    return [f"{case}/{way}" for case in cases for way in ways]


def test_no_function_of_flows_is_left_out():
    covered = {name.split()[0] for name in sharding_worker.CASES}
    assert TAKERS.keys() - covered == {"design_filter", "hodge_star_weights"}


def test_unsharded_calls_keep_their_program():
    cx, flows = ref.mixed(), np.ones((4, 14))

    def program(function):
        return str(jax.make_jaxpr(lambda cx, flows: function(cx, flows))(cx, flows))

    with jax.default_matmul_precision("highest"):
        assert program(wsc.decompose) == program(wsc.decompose.__wrapped__)


def test_a_mesh_of_one_device():
    mesh = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))
    cx, flows = ref.mixed(), ref.normal(4, 14)
    placed = jax.device_put(flows, jax.NamedSharding(mesh, jax.P("batch")))
    for function in (wsc.circulation, jax.jit(wsc.circulation)):
        ref.close(function(cx, placed), flows @ ref.incidence(cx, 2))


def test_operators_on_two_devices():
    run(
        "divergence/*",
        *each(["decompose sparse", "tikhonov"], ["device_put", "shard_map"]),
        "results_stay_split",
        "values_are_still_checked",
        "stages",
    )


@pytest.mark.slow
def test_estimators_on_two_devices():
    estimators = ["estimate_flow", "denoise", "learn_weights", "fit_flow_model", "interpolate"]
    run(
        *each(estimators, ["device_put", "shard_map"]),
        "learn_weights/grad_of_shard_map",
        "*/tracing_alone",
    )


@pytest.mark.slow
def test_transformations_and_closures_on_two_devices():
    run(
        *each(["spectral_filter"], ["set_mesh", "shard_map"]),
        *each(["decompose sparse"], ["vmap_of_grad", "grad_in_shard_map"]),
        "shared_results_stay_shared",
        "loops_and_closures",
        "responses_that_close_over_placed_arrays",
        "a_split_stack_of_complexes",
        "two_axes",
        "work_inside_set_mesh",
    )
