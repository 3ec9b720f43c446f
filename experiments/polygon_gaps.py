"""What polygons add to the filling of real gaps: `polygon_gaps.py FOLDER`.

The folder is that of `real_data.py`. Each fit runs twice, on the table's 3-cliques and on a basis
of its cycles. It prints the squared error on the hidden values over their energy, for three draws.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import wscjax as wsc
from wscjax import gaps

TABLES = {  # a file, how to read it, and the snapshots to use
    "Electricity": ("electricity/flows_2024.csv", {}, slice(None)),
    "Drifters": ("drifters/flows.csv", {}, slice(48)),
    "Hourly, 12 hours": ("hourly/europe.csv", {}, slice(None, None, 224)),
    "Los Angeles": ("traffic/los_angeles.csv", {"directed": True, "features": "f*"}, slice(None)),
}


def errors(table, flows, share, seed):
    is_hidden = ~np.isnan(flows) & (np.random.default_rng(seed).random(flows.shape) < share)
    known = np.where(is_hidden, np.nan, flows)
    if table.features is None:
        data, fit = gaps.Data(table.complex, known), gaps.by_likelihood(learn=())
    else:
        data = gaps.Data(table.complex, known, features=table.features, direction=table.direction)
        fit = gaps.by_features()
    filled = (gaps.fill(f(jax.random.key(seed), data), data) for f in (fit, gaps.on_cycles(fit)))
    return [np.sum((x - flows)[is_hidden] ** 2) / np.sum(flows[is_hidden] ** 2) for x in filled]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Table | Hidden | Triangles | Polygons |\n|---|---|---|---|")
    for name, (file, options, snapshots) in TABLES.items():
        with warnings.catch_warnings(action="ignore"):
            table = wsc.read_flows(Path(sys.argv[1], file), **options)
        for share in (0.2, 0.6):
            found = np.mean([errors(table, table.flows[snapshots], share, s) for s in range(3)], 0)
            print(f"| {name} | {share:.0%} | {found[0]:.3f} | {found[1]:.3f} |", flush=True)
