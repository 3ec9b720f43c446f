"""`denoise` beside the Bayes limit: Gibbs sampling under the flow study's true prior."""

import jax
import numpy as np
from scipy.special import expit

import wscjax as wsc


def gibbs(cx, flows, noise, density, sweeps=1500):
    """The posterior mean of each flow. `noise` may hold one level for each."""
    edges, rng = np.eye(cx.sizes[1]), np.random.default_rng(0)
    curls = wsc.coboundary_adjoint(cx, np.eye(cx.sizes[2]), 2)
    atoms = np.vstack([wsc.incidence(cx, 1), curls, wsc.decompose(cx, edges).harmonic])
    gram, target = atoms @ atoms.T, atoms @ np.asarray(flows).T
    a, total, burn = np.zeros_like(target), np.zeros_like(target), sweeps // 3
    for sweep in range(sweeps):
        # At low noise the chain mixes slowly, so it starts hot and cools during the burn-in.
        variance = noise**2 * (2 / noise**2) ** max(0, 1 - 1.25 * sweep / burn)
        chances, normals = rng.random(a.shape), rng.normal(size=a.shape)
        for i in range(len(a)):
            pull = (target[i] - gram[i] @ a + gram[i, i] * a[i]) / variance
            spread = 1 / (1 + gram[i, i] / variance)
            on = expit(np.log(density / (1 - density) * np.sqrt(spread)) + pull**2 * spread / 2)
            a[i] = (chances[i] < on) * (pull * spread + np.sqrt(spread) * normals[i])
        total += a * (sweep >= burn)
    return total.T @ atoms / (sweeps - burn)


def decibels(estimate, x):
    return 10 * np.log10(np.sum((estimate - x) ** 2) / np.sum(x**2))


def compare(seed, levels, snapshots=100, sweeps=1500):
    """A row of scores for each noise level, on one complex."""
    config, (shape, draws) = wsc.FlowStudy(complexes=1), jax.random.split(jax.random.key(seed))
    cx, noise = wsc.study_complexes(shape, config)[0], np.repeat(levels, snapshots)
    x, y = wsc.sparse_flows(draws, cx, noise[:, None], config.density, noise.shape)
    best = gibbs(cx, y, noise, config.density, sweeps)
    flat = wsc.with_weights(cx, 2, np.ones(config.triangles))
    rows = []
    for level in levels:
        clean, noisy = x[noise == level], y[noise == level]
        found = wsc.denoise(flat, noisy)
        rows.append(
            {
                "input, dB": decibels(noisy, clean),
                "`denoise`, dB": decibels(found.flow, clean),
                "Bayes limit, dB": decibels(best[noise == level], clean),
                "95% intervals cover": np.mean(abs(found.flow - clean) <= 1.96 * found.std),
                "learned noise over true": found.noise / level,
                "converged": found.converged,
            }
        )
    return rows


def main(levels=(0.05, 0.1, 0.3, 0.6, 1.0), complexes=3):
    runs = [compare(seed, levels) for seed in range(complexes)]
    print("| noise |", " | ".join(map(str, levels)), "|\n" + "|---" * (len(levels) + 1) + "|")
    for name in runs[0][0]:
        means = np.mean([[row[name] for row in rows] for rows in runs], 0)
        print(f"| {name} |", " | ".join(f"{mean:.2f}" for mean in means), "|")
    gaps = [row["`denoise`, dB"] - row["Bayes limit, dB"] for rows in runs for row in rows]
    print(f"The largest gap on one complex is {max(gaps):.2f} dB.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
