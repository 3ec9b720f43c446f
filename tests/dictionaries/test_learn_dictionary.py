"""Learned weights code new flows better, and training says how it ended."""

import jax
import numpy as np
import optax
import pytest
import reference as ref

import wscjax as wsc
from experiments import sparse_codes

CX = wsc.from_simplices(ref.MIXED)  # with repeated eigenvalues


def planted(atoms, snapshots, seed):
    """Flows that are each one of the atoms."""
    rng = np.random.default_rng(seed)
    atoms = np.asarray(atoms)[np.any(atoms, 1)]
    return rng.normal(size=(snapshots, 1)) * atoms[rng.integers(len(atoms), size=snapshots)]


def error(atoms, flows, count=1):
    return np.mean(wsc.sparse_code(atoms, flows, count).residuals[:, -1] ** 2)


def test_it_finds_weights_that_make_new_flows_sparse(capsys, tmp_path):
    atoms = wsc.wavelets(ref.mixed())
    flows, new = planted(atoms, 200, 0).astype(np.float32), planted(atoms, 200, 1)
    flows[::9, 3] = np.nan
    found = wsc.learn_dictionary(CX, flows, 1)
    assert found.converged and found.atoms.dtype == np.float32
    assert error(found.atoms, new) < error(wsc.wavelets(CX), new) / 4
    assert all(np.ptp(w) > 0 for w in found.complex.weights)
    ref.close(found.atoms, wsc.wavelets(found.complex), 1e-3)
    assert f"{found.steps}step" in capsys.readouterr().err

    # The weights are those of the least error on the ends of the four quarters.
    ref.close(error(found.atoms, flows[np.arange(200) % 50 >= 40]), found.errors.min(), 1e-5)
    wsc.save(tmp_path / "found.wsc", found)
    ref.close(wsc.load(tmp_path / "found.wsc").atoms, found.atoms, 0)

    with pytest.warns(RuntimeWarning, match="after 20 steps; raise `max_steps`"):
        assert not wsc.learn_dictionary(CX, flows, 1, max_steps=15, progress=False).converged


@pytest.mark.slow
@pytest.mark.parametrize(("build", "k"), [(ref.mixed, 1), (ref.mixed, 0), (ref.polygons, 2)])
def test_the_fourier_basis_from_equal_weights(build, k):
    true = build()
    cx, modes = ref.weighted(true, decades=0), wsc.spectrum(true, k).vectors.T
    found = wsc.learn_dictionary(cx, planted(modes, 100, 0), 1, k, basis="fourier", progress=False)
    new = planted(modes, 100, 1)
    assert found.converged
    assert error(found.atoms, new) < error(wsc.spectrum(cx, k).vectors.T, new) / 2


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["wavelets", "fourier"])
def test_a_complex_whose_eigenvalues_are_all_equal(basis):
    cx, flows = wsc.from_simplices(ref.K4), ref.normal(30, 6)
    found = wsc.learn_dictionary(cx, flows, 2, basis=basis, learn=(0, 2), progress=False)
    assert found.converged and np.isfinite(found.errors).all() and np.ptp(found.errors) > 0
    assert found.complex.weights[1].tolist() == [1] * 6


@pytest.mark.slow
def test_a_padded_stack_under_vmap_learns_what_each_does_alone():
    options = {"max_steps": 20, "optimizer": optax.sgd(0.3), "progress": False}
    members = [ref.mixed(), ref.weighted(ref.mesh(9))]
    both = wsc.stack(members)
    flows = ref.normal(2, 20, both.sizes[1])
    found = jax.jit(jax.vmap(lambda cx, x: wsc.learn_dictionary(cx, x, 2, **options)))(both, flows)
    with pytest.warns(RuntimeWarning, match="max_steps"):
        alone = wsc.learn_dictionary(members[0], flows[0, :, :14], 2, **options)
    ref.close(found.errors[0], alone.errors, 1e-7)
    ref.close(found.complex.weights[1][0, :14], alone.complex.weights[1], 1e-7)


def test_few_snapshots_give_the_same_weights_in_any_unit():
    def weights(flows):
        return np.concatenate(wsc.learn_dictionary(CX, flows, 1, progress=False).complex.weights)

    flows = ref.normal(12, 14)
    np.testing.assert_allclose(weights(1000 * flows), weights(flows), 1e-9)
    disturbed = np.float32(flows * (1 + 1e-3 * ref.normal(12, 14, seed=1)))
    np.testing.assert_allclose(weights(disturbed), weights(np.float32(flows)), 0.15)


@pytest.mark.slow
def test_an_optimizer_with_a_line_search():
    flows = planted(wsc.wavelets(ref.mixed()), 100, 0)
    found = wsc.learn_dictionary(CX, flows, 1, optimizer=optax.lbfgs(), progress=False)
    assert found.converged and found.errors.min() < found.errors[0] / 2


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
@pytest.mark.filterwarnings("ignore")
def test_europe(shared):
    cx, train, test = sparse_codes.europe(shared / "data")
    found = wsc.learn_dictionary(cx, np.float32(train), 9, progress=False)
    assert error(np.eye(85), test, 9) == pytest.approx(0.317, abs=5e-4)
    assert found.converged and error(found.atoms, test, 9) < 0.14


@pytest.mark.parametrize(
    ("flows", "options", "message"),
    [
        (np.zeros((5, 14)), {}, "are zero, so any weights"),
        (np.ones(14), {}, "at least two"),
        (np.ones((5, 14)), {"count": 0}, "1 or more"),
        (np.ones((5, 14)), {"basis": "dct"}, "choose 'wavelets' or 'fourier'"),
        (np.ones((5, 14)), {"basis": "fourier", "scales": 2}, "belong to wavelets"),
        (np.ones((5, 14)), {"learn": ()}, "leaves no weight"),
        (np.ones((5, 14)), {"learn": (3,)}, "out of"),
        (np.ones((5, 14)), {"held_out": 1}, "between 0 and 1"),
        (np.ones((5, 14)), {"max_steps": 0}, "1 or more"),
    ],
)
def test_bad_input(flows, options, message):
    with pytest.raises(ValueError, match=message):
        wsc.learn_dictionary(CX, flows, **{"count": 1} | options)


def test_a_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="differentiate sparse_code"):
        jax.grad(lambda x: wsc.learn_dictionary(CX, x, 1).errors[0])(np.ones((5, 14)))
