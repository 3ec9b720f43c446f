"""Recovery of planted triangles against noise, by `select_triangles`.

Half of a graph's 3-cliques are filled, and flows have no curl on them. A clique that those
triangles enclose has no circulation either, so no method could tell it apart; it counts as filled.
"""

import jax
import numpy as np

import wscjax as wsc


def plant(key):
    """The clique complex, the projector that removes the planted curl, and the filled cliques."""
    cliques = wsc.random_complex(key, 30, edges=70)
    chosen = np.asarray(jax.random.bernoulli(jax.random.fold_in(key, 1), 0.5, cliques.sizes[2:]))
    planted = wsc.from_simplices([wsc.simplices(cliques, 1), wsc.simplices(cliques, 2)[chosen]])
    keep = np.eye(70) - wsc.decompose(planted, np.eye(70)).curl
    return cliques, keep, abs(wsc.circulation(cliques, keep)).max(0) < 1e-4


def trial(key, member, noise):
    (cliques, keep, filled), (first, second) = member, jax.random.split(key)
    flows = jax.random.normal(first, (50, 70)) @ keep + noise * jax.random.normal(second, (50, 70))
    right = wsc.select_triangles(cliques, flows).keep == filled
    real = np.arange(len(filled)) < cliques.counts[2]
    return (right & real).sum() / real.sum()


def main(levels=(0.0, 0.1, 0.3, 0.5, 1.0, 2.0), complexes=20):
    cliques, keep, filled = zip(
        *map(plant, jax.random.split(jax.random.key(0), complexes)), strict=True
    )
    stack = wsc.stack(cliques)
    filled = np.array([np.pad(f, (0, stack.sizes[2] - len(f))) for f in filled])
    members = stack, np.array(keep), filled
    right = wsc.sweep(jax.random.key(1), trial, np.array(levels), members, draws=10).mean((0, 2))
    print("| noise |", " | ".join(map(str, levels)), "|\n" + "|---" * (len(levels) + 1) + "|")
    print("| cliques classed right |", " | ".join(f"{share:.3f}" for share in right), "|")
    return right


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
