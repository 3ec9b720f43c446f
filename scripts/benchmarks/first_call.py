"""`first_call.py NAME TABLE` prints the CPU seconds of a first call and of later ones."""

import json
import statistics
import sys
import time

import jax
import numpy as np

import wscjax as wsc

OPTIONS = {"estimate_flow": {"l1": 0.5}, "learn_weights": {"method": "spectral"}}

jax.config.update("jax_enable_x64", True)
name, path = sys.argv[1:]
function = getattr(wsc, name)
table = wsc.read_flows(path)
flows = np.asarray(table.flows) / np.std(np.asarray(table.flows))

seconds = []
for _ in range(6):
    start = time.process_time()
    found = jax.block_until_ready(function(table.complex, flows, **OPTIONS.get(name, {})))
    seconds.append(time.process_time() - start)

assert found.converged
print(json.dumps([seconds[0], statistics.median(seconds[1:])]))
