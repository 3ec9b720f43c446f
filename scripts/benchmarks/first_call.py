"""`first_call.py NAME TABLE` times one function in a new process, and prints the result as JSON.

It runs under the first release too, so it may use nothing newer.
"""

import json
import statistics
import sys
import time

import jax
import numpy as np

import wscjax as wsc

jax.config.update("jax_enable_x64", True)
name, path = sys.argv[1:]
function, table = getattr(wsc, name), wsc.read_flows(path)
flows = np.asarray(table.flows) / np.std(np.asarray(table.flows))
options = {"l1": 0.5} if name == "estimate_flow" else {}

seconds = []
for _ in range(6):
    start = time.perf_counter()
    found = jax.block_until_ready(function(table.complex, flows, **options))
    seconds.append(time.perf_counter() - start)

assert found.converged
value = found.objective[-1] if name == "estimate_flow" else wsc.log_likelihood(found, flows).sum()
later = statistics.median(seconds[1:])
print(json.dumps({"first": seconds[0], "later": later, "answer": float(value)}))
