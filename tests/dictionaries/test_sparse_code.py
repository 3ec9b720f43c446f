"""Matching pursuit against scikit-learn, and its pictures."""

import jax
import numpy as np
import pytest
import reference as ref
from matplotlib import pyplot as plt
from sklearn.linear_model import orthogonal_mp

import wscjax as wsc

ATOMS = ref.normal(40, 14, seed=1) * np.geomspace(1e-3, 1e3, 40)[:, None]
FLOWS = ref.normal(6, 14, seed=2)


def by_scikit_learn(atoms, flow, **stop):
    """A coefficient for each atom."""
    lengths = np.linalg.norm(atoms, axis=1)
    return orthogonal_mp(atoms.T / lengths, flow, **stop) / lengths


def dense(code, atoms=ATOMS):
    is_chosen = np.asarray(code.chosen)[..., None] == np.arange(len(atoms))
    return np.sum(is_chosen * np.asarray(code.coefficients)[..., None], -2)


def test_by_count_with_every_smaller_count():
    code = wsc.sparse_code(ATOMS, FLOWS, 5)
    assert code.converged
    ref.close(dense(code), [by_scikit_learn(ATOMS, y, n_nonzero_coefs=5) for y in FLOWS])
    ref.close(code.flow, dense(code) @ ATOMS)
    for count in range(1, 6):
        rest = FLOWS[0] - by_scikit_learn(ATOMS, FLOWS[0], n_nonzero_coefs=count) @ ATOMS
        ref.close(code.residuals[0, count], np.linalg.norm(rest) / np.linalg.norm(FLOWS[0]))


def test_by_tolerance_and_a_count_that_is_too_small_for_it():
    code = wsc.sparse_code(ATOMS, FLOWS, tolerance=0.2)
    ref.close(dense(code), [by_scikit_learn(ATOMS, y, tol=0.04 * y @ y) for y in FLOWS])
    assert code.converged and len(set(np.sum(code.chosen >= 0, 1).tolist())) > 1
    assert not wsc.sparse_code(ATOMS, FLOWS, 2, tolerance=0.2).converged


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_float32_in_several_blocks_and_any_unit(unit):
    flows = ref.normal(2, 1401, 14)
    code = wsc.sparse_code(ATOMS, (unit * flows).astype(np.float32), 3)
    assert code.converged and code.flow.dtype == np.float32 and code.chosen.shape == (2, 1401, 3)
    expected = [by_scikit_learn(ATOMS, y, n_nonzero_coefs=3) @ ATOMS for y in flows[1, ::100]]
    ref.close(np.asarray(code.flow, float)[1, ::100] / unit, expected, 1e-5)


def test_gaps_are_left_out_and_filled():
    seen = np.arange(14) % 7 != np.arange(6)[:, None]
    code = wsc.sparse_code(ATOMS, np.where(seen, FLOWS, np.nan), 5)
    for flow, y, own in zip(code.flow, FLOWS, seen, strict=True):
        ref.close(flow, by_scikit_learn(ATOMS[:, own], y[own], n_nonzero_coefs=5) @ ATOMS)
    sparse = np.repeat([ATOMS[20] - 0.3 * ATOMS[21]], 6, 0)
    ref.close(wsc.sparse_code(ATOMS, np.where(seen, sparse, np.nan), 5).flow, sparse)


def test_an_atom_that_is_almost_hidden_puts_nothing_huge_in_a_gap():
    code = wsc.sparse_code([[1e-3, 0, 1], [1, 0.1, 0]], [1.0, 0.0, np.nan], 1)
    assert code.chosen.tolist() == [1] and code.flow[2] == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zero_atoms_zero_flows_and_more_atoms_than_the_rank(dtype):
    span = ref.normal(3, 14)
    atoms = np.r_[np.zeros((1, 14)), ref.normal(9, 3, seed=3) @ span]
    flows = np.r_[FLOWS[:2], np.zeros((1, 14))].astype(dtype)
    code = wsc.sparse_code(atoms, flows, 20)
    assert code.converged and np.sum(code.chosen >= 0, 1).tolist() == [3, 3, 0]
    assert code.chosen.shape == (3, 20) and np.all(code.chosen != 0)
    ref.close(code.flow, flows @ np.linalg.pinv(span) @ span, 1e3 * np.finfo(dtype).eps)
    assert not code.residuals[2].any()


@pytest.mark.parametrize(("atoms", "count"), [(ATOMS, 0), (0 * ATOMS, 5), (ATOMS[:0], 5)])
def test_with_nothing_to_choose_the_flow_is_zero(atoms, count):
    code = wsc.sparse_code(atoms, FLOWS, count)
    assert code.converged and not np.any(code.flow) and np.all(np.asarray(code.chosen) == -1)
    ref.close(code.residuals, np.ones((6, count + 1)))


def test_failures_are_flagged_where_they_cannot_raise():
    assert not wsc.sparse_code(ATOMS, np.r_[FLOWS[1:], [[np.nan] * 14]], 5).converged
    traced = jax.jit(lambda atoms: wsc.sparse_code(atoms, FLOWS, 5).converged)
    assert not traced(np.r_[ATOMS[1:], [[np.nan] * 14]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wsc.sparse_code(ATOMS, FLOWS), "when to stop"),
        (lambda: wsc.sparse_code(ATOMS, FLOWS, -1), "0 or more"),
        (lambda: wsc.sparse_code(ATOMS, FLOWS, 2.5), "whole number"),
        (lambda: wsc.sparse_code(ATOMS.T, FLOWS, 2), "one atom to a row"),
        (lambda: wsc.sparse_code(ATOMS, FLOWS[:0], 2), "at least one"),
        (lambda: wsc.sparse_code(ATOMS, FLOWS, tolerance=-1), "tolerance is -1"),
        (lambda: wsc.sparse_code(ATOMS, FLOWS, 2, observed=[1] * 14), "boolean mask"),
        (lambda: wsc.sparse_code(ATOMS, np.inf * FLOWS, 5), r"flows\[0, 0\] is inf"),
        (lambda: wsc.sparse_code(np.nan * ATOMS, FLOWS, 5), r"atoms\[0, 0\] is nan"),
        (lambda: jax.jit(wsc.sparse_code)(ATOMS, FLOWS, 2), "cannot be traced.*residuals"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_pictures_show_the_code():
    code = wsc.sparse_code(ATOMS, FLOWS, 5)
    axes = wsc.plot_atoms(ref.polygons(), ATOMS, code, snapshot=-1)
    assert [p.get_title().split(":")[0] for p in axes] == [f"atom {a}" for a in code.chosen[-1]]
    errors = wsc.plot_sparsity(code).lines[0].get_ydata()
    ref.close(errors[-1], np.mean(np.sum((code.flow - FLOWS) ** 2, 1) / np.sum(FLOWS**2, 1)))
    with pytest.raises(ValueError, match="snapshot from 0 to 5"):
        wsc.plot_atoms(ref.polygons(), ATOMS, code)
    with pytest.raises(ValueError, match="40 atoms to draw"):
        wsc.plot_atoms(ref.polygons(), ATOMS)
    plt.close("all")
