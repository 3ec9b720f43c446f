"""A sweep in a process of its own: `sweep_worker.py OUTPUT FOLDER [PORT PROCESS]`."""

import sys

import jax
import numpy as np

import wscjax as wsc


def trial(key, cx, noise):
    y = noise * jax.random.normal(key, (cx.sizes[1],))
    found = wsc.estimate_flow(cx, y, 0.5, iterations=2)
    return {"y": y, "weights": found.weights, "converged": found.converged}


def run(**options):
    complexes = [wsc.random_complex(jax.random.key(n), n, edges=2 * n) for n in (6, 7, 8)]
    return wsc.sweep(jax.random.key(0), trial, [1.0, 2.0], wsc.stack(complexes), draws=5, **options)


if __name__ == "__main__":
    output, folder, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(cluster[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    np.savez(output, devices=jax.device_count(), **run(chunk=3, folder=folder))
