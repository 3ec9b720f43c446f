"""The factor on a model's error bars with which they cover 95% of values that it did not see."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import stdtrit

from wscjax.gaps.combined.patched import Patched
from wscjax.gaps.hiding import INTERVAL, ONE_IN, covering_factor
from wscjax.gaps.model import FlowModel, Model

FEWEST_GAPS = 3
"""An edge needs this many hidden gaps for a factor of its own."""


class Hidden(NamedTuple):
    """Where each of `H` hidden values lies."""

    edge: np.ndarray  # (H,)
    gap: np.ndarray  # (H,) values in one run of an edge share a number, and err together

    def gaps_of_each(self, edges: int) -> np.ndarray:
        """How many gaps were hidden on each edge."""
        first_of_gap = np.unique(self.gap, return_index=True)[1]
        return np.bincount(self.edge[first_of_gap], minlength=edges)


def spread_of(misses: np.ndarray, hidden: Hidden, small: np.ndarray) -> np.ndarray:
    """One factor for all edges; or one for each, if `small` edges clearly need their own.

    `misses` are absolute errors in standard deviations. A model shares its variances among the
    edges, so its bars on a small one can be far too wide.
    """
    common = _common_factor(misses, hidden.gap)
    values = np.bincount(hidden.edge, minlength=len(small))
    gaps = np.maximum(hidden.gaps_of_each(len(small)), 1)

    typical = np.sqrt(np.bincount(hidden.edge, misses**2, len(small)) / np.maximum(values, 1))
    own = typical * _students_margin(gaps)
    by_chance = np.exp(0.2 + 2 / np.sqrt(2 * gaps))  # a fifth, and two standard errors
    differs = (typical * by_chance < common) | (typical > common * by_chance)
    has_own = small & differs & (gaps >= FEWEST_GAPS) & (typical > 0)
    if not has_own.any():
        return np.array(common)

    rest = ~has_own[hidden.edge]
    if rest.any():
        common = _common_factor(misses[rest], hidden.gap[rest])
    return np.where(has_own, own, common)


def scaled(model: Model, name: str, factor: np.ndarray) -> Model:
    """With the `spread` or `forecast_spread` of all that gives its error bars times `factor`."""
    if isinstance(model, Patched):
        overrides = tuple(
            (edges, scaled(patch, name, factor[np.asarray(edges)] if factor.ndim else factor))
            for edges, patch in model.overrides
        )
        model = model._replace(overrides=overrides)
    if not isinstance(model, FlowModel):
        return model._replace(base=scaled(model.base, name, factor))
    spreads = getattr(model, name), model.spread, 1
    so_far = np.asarray(next(spread for spread in spreads if spread is not None))
    spread = np.asarray(so_far * factor, np.result_type(np.asarray(model.mean), np.float32))
    return model._replace(**{name: jnp.asarray(spread)})  # type: ignore[arg-type]


def _common_factor(misses: np.ndarray, gap: np.ndarray) -> float:
    """With a margin if the gaps are few."""
    factor = float(covering_factor(misses, np.ones(len(misses), bool)))
    # Where nearly all values are predicted exactly, as zeros may be, that says nothing of the rest.
    return factor * float(_students_margin(len(np.unique(gap)))) if factor > 1e-6 else 1.0


def _students_margin(gaps: np.ndarray | int) -> np.ndarray:
    """How much wider an interval is if its scale rests on so many independent errors."""
    return stdtrit(gaps, 1 - 0.5 / ONE_IN) / INTERVAL
