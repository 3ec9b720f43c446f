"""`denoise` does not take flow for noise."""

import warnings

import jax
import numpy as np
import pytest
import reference as ref
from scipy import stats

import wscjax as wsc
from wscjax.denoising.gaussian_step import Local, Sites
from wscjax.denoising.identification import log_evidence_of_independent_edges
from wscjax.denoising.noise_bound import largest_variance
from wscjax.studies.flow import study_complex

KEY = jax.random.key(0)
CX = study_complex(KEY, wsc.FlowStudy(nodes=20, edges=50, triangles=25))
NOISE = ref.normal(40, 50, seed=9)
bound = jax.jit(largest_variance)


def quiet_flows(kind):
    """Flows of size 30 or so, which are quiet in one way alone."""
    dense = 30 * ref.normal(40, 50, seed=1)
    unweighted = wsc.with_weights(CX, 1, np.ones(50))
    match kind:
        case "slow":
            return 30 * np.sin(np.arange(40)[:, None] / 100 + dense[0])
        case "small edges":
            return dense * (np.arange(50) % 5 > 0)
        case "low rank":
            return ref.normal(40, 4, seed=2) @ dense[:4]
        case "conserved":
            return dense - wsc.decompose(unweighted, dense).gradient
        case "potential":
            return wsc.decompose(unweighted, dense).gradient
        case "mostly idle":
            return dense * (ref.normal(40, 50, seed=3) > 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "kind", ["slow", "small edges", "low rank", "conserved", "potential", "mostly idle"]
)
def test_each_kind_of_quiet_bounds_the_noise(kind, dtype):
    assert 1 < bound(CX, np.asarray(quiet_flows(kind) + NOISE, dtype)) < 2.2


@pytest.mark.parametrize("snapshots", [1, 2, 40])
def test_the_bound_seldom_falls_below_pure_noise(snapshots):
    bounds = jax.vmap(bound, (None, 0))(CX, ref.normal(500, snapshots, 50))
    assert np.mean(bounds < 1) < 0.02


@pytest.mark.parametrize("step", [0.01, 0.3, 1.0])
@pytest.mark.parametrize("snapshots", [1, 2, 40])
def test_rounding_does_not_pass_for_quiet(snapshots, step):
    y = step * np.round(ref.normal(500, snapshots, 50) / step)
    assert np.mean(jax.vmap(bound, (None, 0))(CX, y) < 1) < 0.02


def test_padding_leaves_the_bound_alone():
    larger = study_complex(KEY, wsc.FlowStudy(nodes=22, edges=56, triangles=28))
    padded = jax.tree.map(lambda a: a[0], wsc.stack([CX, larger]))
    y = quiet_flows("small edges") + NOISE
    ref.close(bound(padded, np.pad(y, ((0, 0), (0, 6)))), bound(CX, y))


def test_the_evidence_of_independent_edges_is_students():
    y = ref.normal(3, 50) * np.exp(ref.normal(50, seed=1)) / 3
    best = max(
        stats.multivariate_t(np.zeros(3), scale * np.eye(3), tails).logpdf(y.T).sum()
        for tails in (0.5, 1, 1.5, 2, 3, 5, 10, 100)
        for scale in np.geomspace(1e-4, 2, 30)
    )
    found = log_evidence_of_independent_edges(y, np.ones(50, bool))
    ref.close(found - y.size * np.log(2 * np.pi) / 2, best)


def test_belief_propagation_gives_the_likelihood_on_a_tree():
    tree = wsc.from_simplices([(0, 1), (1, 2), (1, 3), (3, 4)])
    y = ref.normal(4)
    mean = ref.normal(5, seed=1)
    variance = np.exp(ref.normal(5, seed=2))
    white = np.exp(ref.normal(4, seed=3))
    atoms = np.asarray(wsc.incidence(tree, 1)).T
    normal = stats.multivariate_normal(atoms @ mean, atoms * variance @ atoms.T + np.diag(white))
    sites = Sites(mean[None], variance[None], np.zeros((1, 5)))
    found = jax.jit(Local.observe)(Local.of(tree, float), y[None], sites, white)
    ref.close(found.alpha[0], np.linalg.solve(normal.cov, y - normal.mean), 1e-6)
    ref.close(found.score, found.alpha @ atoms, 1e-6)
    ref.close(found.log_likelihood[0] - 2 * np.log(2 * np.pi), normal.logpdf(y), 1e-6)


def test_a_slow_dense_flow_beside_a_sparse_one_is_left_alone():
    sparse = 300 * wsc.sparse_flows(KEY, CX, 0.0)[0]
    y = np.asarray(sparse + quiet_flows("slow") + NOISE)
    with pytest.warns(RuntimeWarning, match="does not fit these flows.*at most 1"):
        found = wsc.denoise(CX, y)
    assert not found.identified and (found.flow == y).all()
    assert 1 < found.noise < 1.5


def test_a_given_level_that_the_flows_rule_out_is_reported():
    y = quiet_flows("small edges") + NOISE
    with pytest.warns(RuntimeWarning, match="`noise` is 5, but .* at most 1"):
        assert wsc.denoise(CX, y, 5.0).noise == 5
    assert wsc.denoise(CX, y, 1.0).identified


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "snapshots"),
    [
        ("hourly/europe.csv", 1),
        ("hourly/europe.csv", 24),
        ("electricity/flows_2024.csv", 1),
        ("electricity/flows_2024.csv", 12),
        ("grids/ieee30_test.csv", 1),
    ],
)
def test_real_flows_come_out_no_worse(shared, name, snapshots):
    table = wsc.read_flows(shared / "data" / name)
    rng = np.random.default_rng(0)
    starts = np.linspace(0, len(table.flows) - snapshots, 12 // snapshots + 1).astype(int)
    for start in np.unique(starts):
        x = table.flows[start : start + snapshots]
        for level in (0.01, 0.1, 0.3, 1):
            y = x + level * x.std() * rng.normal(size=x.shape)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                found = wsc.denoise(table.complex, y.astype(np.float32))
            assert np.linalg.norm(found.flow - x) < 1.1 * np.linalg.norm(y - x)
