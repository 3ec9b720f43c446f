from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import stats

import wscjax as wsc
from experiments import flow_study, metric_study
from wscjax.studies import metric


def means(result, panel, method, column="mean"):
    table = result.table
    return table[column][(table["panel"] == panel) & (table["method"] == method)]


def test_the_gain_of_learning_depends_on_the_penalty(tmp_path):
    config = wsc.FlowStudy(
        complexes=2, draws=20, noise=(0.1, 0.6), penalties=(0.2, 1.5, 4.0), l1=8.0
    )
    result = flow_study.main(config, tmp_path / "flow.png")
    get = partial(means, result)
    assert (get("shared", "learned metric") > get("shared", "flat metric") + 0.005).all()
    assert get("shared", "learned metric")[0] < get("shared", "noisy input")[0]
    assert (get("tuned", "learned metric") < get("tuned", "flat metric") + 0.005).all()
    assert get("tuned", "flat metric", "l1").tolist() == [0.2, 1.5]
    assert (get("tuned", "denoise") > get("tuned", "flat metric")).all()
    assert result.table["converged"].min() == 1
    assert (tmp_path / "flow.png").stat().st_size > 10_000


def test_the_metric_study_reproduces_known_errors(tmp_path):
    config = wsc.MetricStudy(complexes=4, draws=20, snapshots=(5, 100, 10000), likelihood_draws=8)
    get = partial(means, metric_study.main(config, tmp_path / "metric.png"))
    np.testing.assert_allclose(get("smooth", "Theorem 1"), [1.07, 0.36, 0.33], rtol=0.15)
    np.testing.assert_allclose(get("smooth", "likelihood"), [0.46, 0.25, 0.028], rtol=0.15)
    np.testing.assert_allclose(
        get("smooth", "Cramér-Rao bound")[-1], get("smooth", "likelihood")[-1], rtol=0.1
    )
    assert (get("band", "Theorem 1") > 1).all()
    assert (get("smooth", "Theorem 1", "low") < get("smooth", "Theorem 1", "high")).all()


@pytest.mark.parametrize("edges", [18, 19])
def test_drawn_energies_are_distributed_as_those_of_drawn_snapshots(edges):
    cx = ref.weighted(wsc.random_complex(jax.random.key(0), 8, edges=18))
    cx = wsc.with_weights(cx, 1, np.ones(18))
    b, config = ref.incidence(cx, 2), wsc.MetricStudy(snapshots=(1, 3, 40))
    rank = int(np.linalg.matrix_rank(b))
    both = wsc.stack([cx, wsc.random_complex(jax.random.key(0), 8, edges=edges)])
    member, padded = jax.tree.map(lambda a: a[0], metric.with_factors(both))
    draw = jax.vmap(partial(metric.draw_energies, config, cx=member, factor=padded))
    drawn = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 20_000)))[
        ..., : cx.sizes[2]
    ]
    values, vectors = np.linalg.eigh(b * ref.weights(cx, 2) @ b.T)
    factor = (b.T @ vectors[:, -rank:]) / np.sqrt(values[-rank:])
    for panel, kept in enumerate((rank, -(-rank // 2))):
        covariance = factor[:, :kept] @ factor[:, :kept].T
        for i, m in enumerate(config.snapshots):
            ref.close(drawn[:, panel, i].mean(0) / m, np.diag(covariance), 0.04)
            ref.close(np.cov(drawn[:, panel, i].T) / (2 * m), covariance**2, 0.1)


@pytest.mark.parametrize("dof", [1.0, 2.0, 500.0])
def test_chi_square(dof):
    sample = metric.chi_square(jax.random.key(0), jnp.full(20_000, dof))
    assert stats.kstest(np.asarray(sample), stats.chi2(dof).cdf).pvalue > 0.01
