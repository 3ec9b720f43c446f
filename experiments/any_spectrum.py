"""How well weights are learned from flows of many spectra, on the metric study's complexes."""

import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np

import wscjax as wsc

METHODS = ("spectral", "likelihood")


class Kind(NamedTuple):
    """Flows with the variance `1 / frequency` at the lowest `band` of the curl's frequencies."""

    band: float = 1.0
    decay: float | None = None  # instead, exp(-decay * frequency / mean frequency)
    noise: float = 0.0  # the energy of white noise, as a share of the flows'
    uneven: bool = False  # edge weights spread over a decade
    high: bool = False  # instead, all but that band


KINDS = {
    "Lower half of the band": Kind(band=0.5),
    "The same, with noise of 1% of the energy": Kind(band=0.5, noise=0.01),
    "Lowest 30%, uneven edge weights": Kind(band=0.3, uneven=True),
    "Upper half of the band": Kind(band=0.5, high=True),
    "Heat kernel": Kind(decay=2.0),
    "Smooth": Kind(),
    "White": Kind(decay=0.0),
}


def draw(rng, cx, kind, snapshots):
    """The complex with the kind's edge weights, and flows on it. This needs NumPy alone."""
    if kind.uneven:
        cx = wsc.with_weights(cx, 1, 10 ** rng.uniform(-0.5, 0.5, cx.sizes[1]))
    half = np.sqrt(np.asarray(cx.weights[1], float))
    b = wsc.to_scipy(cx, 2).toarray() * np.sqrt(np.asarray(cx.weights[2], float)) / half[:, None]
    vectors, singular, _ = np.linalg.svd(b, full_matrices=False)
    rank = np.linalg.matrix_rank(b)
    vectors, values = vectors[:, rank - 1 :: -1], singular[rank - 1 :: -1] ** 2
    power = 1 / values if kind.decay is None else np.exp(-kind.decay * values / values.mean())
    power *= (np.arange(rank) < np.ceil(kind.band * rank)) != kind.high
    flows = rng.normal(size=(snapshots, rank)) * np.sqrt(power) @ vectors.T / half
    return cx, flows + np.sqrt(kind.noise * np.mean(flows**2)) * rng.normal(size=flows.shape)


def scores(complexes, kind, snapshots):
    """Means over the complexes, which are padded to one size so that they share a program."""
    rng, stack, rows = np.random.default_rng(0), wsc.stack(complexes), []
    for i, cx in enumerate(complexes):
        cx, flows = draw(rng, cx, kind, snapshots)
        member = wsc.with_weights(jax.tree.map(lambda a, i=i: a[i], stack), 1, cx.weights[1])
        found = wsc.learn_weights(member, flows)
        with warnings.catch_warnings(action="ignore"):  # the likelihood is tried on all flows
            named = {method: wsc.learn_weights(member, flows, method) for method in METHODS}
        true, n = np.asarray(cx.weights[2]), cx.sizes[2]
        row = {"equal": np.linalg.norm(1 / n - true) / np.linalg.norm(true)}
        for name, result in {"default": found, **named}.items():
            miss = abs(np.asarray(result.weights)[:n] - true)
            row[name] = np.linalg.norm(miss) / np.linalg.norm(true)
            if name != "likelihood":
                row[f"{name} covers"] = np.mean(miss < 1.96 * np.asarray(result.std)[:n])
        row["undetermined"] = np.asarray(found.undetermined)[:n].mean()
        row["chose the likelihood"] = found.method == "likelihood"
        rows.append(row | {"converged": bool(found.converged), "fits": bool(found.fits)})
    return {name: np.mean([row[name] for row in rows]) for name in rows[0]}


def main(count=10, snapshots=(5, 10, 100, 1000)):
    complexes = wsc.study_complexes(jax.random.key(0), wsc.MetricStudy())[:count]
    table = {name: [scores(complexes, kind, m) for m in snapshots] for name, kind in KINDS.items()}
    for score in next(iter(table.values()))[0]:
        print(f"\n| {score} |", " | ".join(map(str, snapshots)), "|")
        print("|---" * (len(snapshots) + 1) + "|")
        for name, cells in table.items():
            print(f"| {name} |", " | ".join(f"{cell[score]:.3f}" for cell in cells), "|")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", "float32" not in sys.argv)
    main()
