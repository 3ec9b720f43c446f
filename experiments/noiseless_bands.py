"""How exact the spectral method is on noiseless bands, and whether its error bars hold.

It fits the first 20 complexes of the metric study. `noiseless_bands.py SEED` draws others.
"""

import sys

import jax
import numpy as np

import wscjax as wsc

BAND = 0.5


def free_directions(cx):
    """Columns for the changes of the weights whose Laplacian keeps the band, by a dense SVD."""
    b = wsc.to_scipy(cx, 2).toarray()
    rank = np.linalg.matrix_rank(b)
    vectors = np.linalg.eigh(b * np.asarray(cx.weights[2]) @ b.T)[1][:, -rank:]
    inside, outside = (part.T @ b for part in np.split(vectors, [int(np.ceil(BAND * rank))], 1))
    equations = np.einsum("it,jt->ijt", inside, outside).reshape(-1, b.shape[1])
    _, singular, rows = np.linalg.svd(equations, full_matrices=False)
    return rows[singular < 1e-9].T


def main(seed=0, count=20, snapshots=(5, 10, 100, 1000, 10_000)):
    def trial(key, cx, snapshots_used):
        flows = wsc.smooth_flows(key, cx, max(snapshots), band=BAND)
        used = np.arange(max(snapshots)) < snapshots_used
        return wsc.learn_weights(cx, flows, "spectral", used=used)

    key = jax.random.key(seed)
    complexes = wsc.study_complexes(key, wsc.MetricStudy())[:count]
    found = wsc.sweep(key, trial, snapshots, wsc.stack(complexes), chunk=1)

    errors, covered = [], []
    for cx, weights, std in zip(complexes, found.weights, found.std, strict=True):
        true = np.asarray(cx.weights[2])
        misses = abs(weights[:, 0, : len(true)] - true)
        errors.append(np.linalg.norm(misses, axis=1) / np.linalg.norm(true))
        covered.append(np.mean(misses < 1.96 * std[:, 0, : len(true)], 1))
    is_fixed = np.array([free_directions(cx).shape[1] == 1 for cx in complexes])
    of_fixed = np.array(errors)[is_fixed]

    rows = {
        f"Largest error of the {len(of_fixed)} with only the scale free": of_fixed.max(
            0, initial=0
        ),
        "Mean error": np.mean(errors, 0),
        "Mean coverage": np.mean(covered, 0),
        "Least coverage": np.min(covered, 0),
        "Converged": found.converged.mean((0, 2)),
    }
    print("| Snapshots |", " | ".join(f"{m:,}" for m in snapshots), "|")
    print("|---" * (len(snapshots) + 1) + "|")
    for name, row in rows.items():
        print(f"| {name} |", " | ".join(f"{value:.2g}" for value in row), "|")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
