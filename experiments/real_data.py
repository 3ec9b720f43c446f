"""Interpolation of real flows, with all baselines: `real_data.py FOLDER`.

The folder holds `electricity/flows_2024.csv`, `drifters/flows.csv` and `drifters/triangles.csv`.
Models are fitted on the first snapshots, and predict a hidden fifth of the edges of the others.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import wscjax as wsc


def ledoit_wolf(train):
    """The sample covariance, shrunk to a multiple of the identity as Ledoit and Wolf (2004) do."""
    x = train - train.mean(0)
    sample = x.T @ x / len(x)
    target = np.trace(sample) / len(sample) * np.eye(len(sample))
    noise = (np.mean(np.sum(x**2, 1) ** 2) - np.sum(sample**2)) / len(x)
    return sample + min(1, noise / np.sum((sample - target) ** 2)) * (target - sample)


def condition(mean, covariance, y, seen):
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], (y - mean)[seen])
    return mean + covariance[:, seen] @ gain


def compare(table, training, repeats):
    """Each method's squared error on the hidden edges, over their energy."""
    train, test = table.flows[:training], np.tile(table.flows[training:], (repeats, 1))
    seen = np.random.default_rng(0).random(test.shape) >= 0.2
    mean, covariance = train.mean(0), ledoit_wolf(train)
    estimates = {
        "per-edge mean": mean,
        "Ledoit-Wolf": [condition(mean, covariance, *row) for row in zip(test, seen, strict=True)],
    }
    for name, learn in {"flat metric": (), "learned": (0, 1, 2)}.items():
        found = wsc.interpolate(wsc.fit_flow_model(table.complex, train, learn), test, seen)
        if not found.converged:
            raise ArithmeticError(f"the {name} model did not converge")
        estimates[name] = np.asarray(found.flow)
    energy = np.sum(test[~seen] ** 2)
    return {name: np.sum((test - x)[~seen] ** 2) / energy for name, x in estimates.items()}


def main(folder):
    electricity = wsc.read_flows(folder / "electricity/flows_2024.csv")
    drifters = wsc.read_flows(
        folder / "drifters/flows.csv", triangles=folder / "drifters/triangles.csv"
    )
    rows = {
        "electricity, 8 months to 4": compare(electricity, 8, repeats=100),
        "drifters, 240 paths to 64": compare(drifters, 240, repeats=10),
    }
    print("| |", " | ".join(next(iter(rows.values()))), "|\n" + "|---" * 5 + "|")
    for name, errors in rows.items():
        print(f"| {name} |", " | ".join(f"{error:.3f}" for error in errors.values()), "|")
    return rows


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
