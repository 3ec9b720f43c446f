"""The cut of `select_triangles`, against the rule of docs/equations.md written out in NumPy."""

import jax
import numpy as np
import reference as ref

import wscjax as wsc

CX = wsc.random_complex(jax.random.key(0), 15, edges=40)
B1, B2 = ref.incidence(CX, 1), ref.incidence(CX, 2)
SNAPSHOTS, TRIANGLES = 4, CX.sizes[2]


def best_count(flows):
    a = np.sort(np.sum((flows @ B2) ** 2, 0))

    def cost(*groups):
        return sum(
            len(g) * (SNAPSHOTS / 2 * np.log(g.mean()) - np.log(len(g) / TRIANGLES)) for g in groups
        )

    cuts = [cost(a[:t], a[t:]) for t in range(1, TRIANGLES)]
    if min(cuts) < cost(a) - np.log(TRIANGLES):
        return 1 + np.argmin(cuts)
    return TRIANGLES if a.sum() < np.sum(flows**2 @ abs(B2)) / 2 else 0


def test_the_cut_is_the_likeliest_one_in_close_cases_too():
    rng, counts = np.random.default_rng(0), []
    for _ in range(200):
        sizes = np.where(rng.random(40) < 0.15, 10 ** rng.uniform(0, 1.2), 1)
        gradient = rng.uniform(0, 2) * rng.normal(size=(SNAPSHOTS, 15)) @ B1
        flows = gradient + sizes * rng.normal(size=(SNAPSHOTS, 40))
        counts.append(best_count(flows))
        quietest = np.argsort(np.sum((flows @ B2) ** 2, 0))[: counts[-1]]
        assert set(np.flatnonzero(wsc.select_triangles(CX, flows).keep)) == set(quietest)
    assert {0, TRIANGLES} < set(counts), "the cases must include none, all and a cut"


def test_traced_flows_that_are_not_finite_are_flagged():
    converged = jax.jit(lambda flows: wsc.select_triangles(CX, flows).converged)
    flows = ref.normal(SNAPSHOTS, 40)
    assert converged(flows) and not converged(flows * np.nan)
