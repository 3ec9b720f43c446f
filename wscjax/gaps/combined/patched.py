"""A model in which some edges `S` have one of their own: `p(x) = p_patch(x_S) p_base(x | x_S)`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.arrays import set_at, stage, xp
from wscjax.gaps.inference.distribution import draw, log_density
from wscjax.gaps.inference.posterior import Interpolated, Question, answer
from wscjax.gaps.inference.solvers import MeansAlone, Solver
from wscjax.gaps.model import Model, with_sign
from wscjax.solvers.randomness import key_or_default
from wscjax.topology.record import ArrayLike, size


class Patched(NamedTuple):
    """A model in which some edges follow a model of those alone, and the others follow `base`.

    Where overrides share an edge, the later one counts. Other attributes are those of `base`.
    """

    base: Model
    overrides: tuple  # pairs of edge numbers and a model of those edges

    @property
    def mean(self) -> Array:
        under, edges, patch = _last_patch(self)
        return _given(under, edges, jnp.asarray(under.mean).at[edges].set(patch.mean))

    @property
    def converged(self) -> Array:
        under, _, patch = _last_patch(self)
        return under.converged & patch.converged

    @property
    def longest_lag(self) -> int:
        return max(self.base.longest_lag, *(patch.longest_lag for _, patch in self.overrides))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.base, name)


def patched(model: Model, overrides: Any) -> Model:
    """The model with these further overrides, if there are any."""
    if isinstance(model, Patched):
        return Patched(model.base, (*model.overrides, *overrides))
    return Patched(model, tuple(overrides)) if overrides else model


@answer.register
def _(model: Patched, key: Array, question: Question, solver: Solver | None) -> Interpolated:
    under, edges, patch = _last_patch(model)
    found = answer(under, key, question, solver)
    if question.ahead and patch.longest_lag <= model.base.longest_lag:
        return found  # the patch knows no more of the future
    y, observed, noise = _on_edges(edges, question.flows, question.observed, question.noise)
    on_patch = question._replace(flows=y, observed=observed, noise=noise)
    return _overridden(found, edges, answer(patch, key, on_patch, solver))


@log_density.register
def _(model: Patched, y: Array, observed: Array, noise: Array) -> tuple[Array, Array]:
    under, edges, patch = _last_patch(model)
    whole, resolved = log_density(under, y, observed, noise)
    replaced = log_density(under, y, observed & _mask_of(edges, y), noise)[0]
    own, patch_resolved = log_density(patch, *_on_edges(edges, y, observed, noise))
    return own + whole - replaced, resolved & patch_resolved


@draw.register
def _(model: Patched, key: Array, count: int) -> tuple[Array, Array]:
    """A draw of the base, moved as far as its mean given `x_S` moves with the patch's draw."""
    under, edges, patch = _last_patch(model)
    for_base, for_patch = jax.random.split(key)
    flows, resolved = draw(under, for_base, count)
    own, patch_resolved = draw(patch, for_patch, count)
    old, new = _given(under, edges, jnp.stack([flows, flows.at[:, edges].set(own)]))
    return with_sign(under, flows + new - old), resolved & patch_resolved


def _given(model: Model, edges: Array, flows: Array) -> Array:
    """The model's means, given the flows on these edges alone."""
    is_known = _mask_of(edges, flows)
    unmetered = jnp.full((*flows.shape[:-1], size(model.complex, 0)), jnp.nan, flows.dtype)
    question = Question(is_known * flows, is_known, supply=unmetered)
    return answer(model, key_or_default(None), question, MeansAlone()).flow


def _last_patch(model: Patched) -> tuple[Model, Array, Model]:
    """The model without its last override, and that one's edges and model."""
    if not model.overrides:
        raise ValueError("this Patched has no overrides; use its `base`")
    *earlier, (edges, patch) = model.overrides
    return patched(model.base, earlier), jnp.asarray(edges), patch


def _mask_of(edges: Array, y: Array) -> Array:
    return jnp.zeros(y.shape[-1], bool).at[edges].set(True)


@stage()
def _on_edges(edges: Array, y: Array, observed: Array, noise: ArrayLike) -> tuple[Array, ...]:
    """A mask or a noise that all snapshots share stays so, as it needs one factor."""

    def part(a: Array) -> Array:
        return xp.broadcast_to(a, (*a.shape[:-1], y.shape[-1]))[..., edges]

    return part(y), part(observed), part(noise) if xp.ndim(noise) else noise


@stage()
def _overridden(found: Interpolated, edges: Array, part: Interpolated) -> Interpolated:
    return Interpolated(
        flow=set_at(found.flow, (..., edges), part.flow),
        std=set_at(found.std, (..., edges), part.std),
        converged=found.converged & part.converged,
    )
