"""A sweep over `denoise` on four devices, in a process of its own: `denoise_worker.py OUTPUT`."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np

import wscjax as wsc
from wscjax.studies.flow import sparse_flows


def trial(key, cx, noise):
    x, y = sparse_flows(key, cx, noise, 0.1)
    found = wsc.denoise(cx, y)
    return {"error": jnp.sum((found.flow - x) ** 2), "noise": jnp.sum((y - x) ** 2)}


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # a deadlock needs the devices to fill the thread pool
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    keys = jax.random.split(jax.random.key(0), 4)
    complexes = wsc.stack(wsc.random_complex(key, 20, edges=50, triangles=25) for key in keys)
    found = wsc.sweep(jax.random.key(1), trial, [0.3], complexes, draws=100, chunk=50)
    np.savez(sys.argv[1], devices=jax.device_count(), **found)
