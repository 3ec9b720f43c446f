"""The set-up of both studies in a process of its own: `study_worker.py OUTPUT FOLDER BITS`.

Each sweep claims its folder and then runs no trial, as compiling them would take minutes.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import wscjax as wsc
from wscjax.studies import wishart
from wscjax.sweeps import checkpoints

METRIC = wsc.MetricStudy(nodes=14, edges=40, complexes=6, draws=2, snapshots=(5,))
FLOW = wsc.FlowStudy(nodes=10, edges=20, triangles=8, complexes=2, draws=2, noise=(0.1,))


def every_trial_is_finished(folder, layout):
    count = np.prod(list(layout.axes.values()))
    yield np.arange(count), [np.ones((count, *leaf.shape), leaf.dtype) for leaf in layout.leaves]


if __name__ == "__main__":
    output, folder, bits = sys.argv[1:]
    jax.config.update("jax_enable_x64", bits == "64")
    checkpoints.read_chunks = every_trial_is_finished
    key = jax.random.key(0)
    wsc.metric_study(key, METRIC, folder=Path(folder), progress=False)
    wsc.flow_study(key, FLOW, folder=Path(folder), progress=False)
    np.save(output, wishart.with_factors(wsc.stack(wsc.study_complexes(key, METRIC)))[1])
