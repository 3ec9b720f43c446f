"""A first attempt at the lasso without its harmonic atoms, which take two fifths of each step.

Their coefficients are zero under a strong penalty, and on a complex without holes. The attempt
stands if its dual point has a subgradient within their penalty too: the same duality gap then
certifies it for the whole lasso. A flow that has none goes on from there with all the atoms.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wscjax.core.entry import precise
from wscjax.paper.solvers import admm
from wscjax.paper.solvers.admm import Lasso
from wscjax.paper.solvers.dictionary import SHORTCUTS_FROM, Factored, Forms, diagonalize
from wscjax.solvers.iteration import iterate
from wscjax.solvers.numerics import clamp


class Screen(NamedTuple):
    forms: Forms  # of `[B1', G1 B2]`
    harmonics: Array  # (E, h) from a dual point to the harmonic subgradient, in the basis
    basis: Array  # (E, h)
    rows: Array  # (h, E) its transpose


class State(NamedTuple):
    others: admm.State  # of the gradients and curls
    subgradient: Array  # (E,) of the harmonic coefficients

    @property
    def active(self) -> Array:
        return self.others.active


def attempt(screen: Screen, lasso: Lasso, whole: admm.State) -> admm.State:
    """For a batch of flows, the state of the whole lasso after the attempt."""
    atoms = whole.point.shape[1] - len(screen.basis)
    point, harmonic = jnp.split(whole.point, [atoms], 1)
    penalty, limit = jnp.split(lasso.penalty, [atoms], 1)
    subgradient = whole.rho[:, None] * harmonic
    starts_at_zero = jnp.all(abs(subgradient) < limit, 1)

    smaller = lasso._replace(y=screen.forms.exact.rotate(lasso.y), penalty=penalty)
    others = whole._replace(point=point, may_go_on=whole.may_go_on & starts_at_zero)
    found, subgradient = iterate(_advance, screen, (smaller, limit), State(others, subgradient))

    return whole._replace(
        point=jnp.concatenate([found.point, subgradient / found.rho[:, None]], 1),
        rho=found.rho,
        steps=found.steps,
        solved=found.solved,
        may_go_on=whole.may_go_on & (found.steps < lasso.max_steps),
    )


def set_up(forms: Forms) -> Screen | None:
    """The screen for a dictionary of these forms, if it would save time."""
    whole, rough = forms
    if not isinstance(whole, Factored) or len(whole.basis) < SHORTCUTS_FROM:
        return None
    holes, dtype = whole.basis.shape[1], rough.basis.dtype
    atoms = whole.vectors @ whole.matrix  # D, back on the edges
    others, harmonics = jnp.split(atoms, [atoms.shape[1] - holes], 1)
    no_basis = whole.basis[:0, :0]
    forms = diagonalize(others, no_basis, dtype)
    harmonics = 2 * forms.exact.rotate(harmonics.T).T
    return Screen(forms, harmonics.astype(dtype), rough.basis, rough.rows)


@precise
def _advance(screen: Screen, data: tuple[Lasso, Array], state: State) -> State:
    """A round of ADMM, and the subgradient of its dual point that is nearest to the last one.

    Only the harmonic part of a subgradient is fixed, at that of `2 D' nu`. The rest is free.
    """
    lasso, limit = data
    others = admm.advance(screen.forms, lasso, state.others)

    dtype = screen.basis.dtype
    last = clamp(state.subgradient, -limit, limit)
    lacking = others.nu.astype(dtype) @ screen.harmonics - last.astype(dtype) @ screen.basis
    subgradient = last + lacking @ screen.rows

    fits = jnp.all(abs(subgradient) <= limit)
    others = others._replace(solved=others.solved & fits, may_go_on=others.may_go_on & fits)
    return State(others, subgradient)
