"""Denoising real flows to which known noise was added: `real_noise.py FOLDER`.

The folder holds `hourly/europe.csv`. Each score is the root mean squared error over the input's.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import wscjax as wsc

LEVELS = (10, 50, 200, 500, 1000)
"""Standard deviations of the noise, in MW."""
WEEK = slice(500, 668)


def shrink_covariance(y, noise=None):
    """Shrink each principal component by the rule of Gavish and Donoho (2017).

    Without `noise`, the median singular value is taken for that of pure noise.
    """
    mean = y.mean(0)
    left, values, right = np.linalg.svd(y - mean, full_matrices=False)
    if noise is None:
        pure = np.random.default_rng(0).normal(size=y.shape)
        noise = np.median(values) / np.median(np.linalg.svd(pure, compute_uv=False))
    unit = noise * np.sqrt(max(y.shape))
    aspect = min(y.shape) / max(y.shape)
    size = values / unit
    excess = np.maximum((size**2 - aspect - 1) ** 2 - 4 * aspect, 0)
    shrunk = np.where(size > 1 + np.sqrt(aspect), np.sqrt(excess) / size, 0)
    return mean + left * (unit * shrunk) @ right


def compare(cx, clean, noise):
    noisy = clean + noise * np.random.default_rng(1).normal(size=clean.shape)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        blind = wsc.denoise(cx, noisy)
    estimates = {
        "`denoise`": blind.flow,
        "Covariance shrinkage": shrink_covariance(noisy),
        "`denoise`, told the noise": wsc.denoise(cx, noisy, noise).flow,
        "Covariance shrinkage, told the noise": shrink_covariance(noisy, noise),
    }
    scores = {
        name: np.linalg.norm(estimate - clean) / np.linalg.norm(noisy - clean)
        for name, estimate in estimates.items()
    }
    return scores | {"`denoise`'s ceiling on the noise, over the truth": blind.noise / noise}


def main(folder):
    table = wsc.read_flows(folder / "hourly/europe.csv")
    columns = [compare(table.complex, table.flows[WEEK], noise) for noise in LEVELS]
    print("| Noise, MW |", " | ".join(map(str, LEVELS)), "|")
    print("|---" * (len(LEVELS) + 1) + "|")
    for name in columns[0]:
        print(f"| {name} |", " | ".join(f"{column[name]:.2f}" for column in columns), "|")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
