"""Averaging the candidates that nearly tie, in the shares that best predict the hidden values.

On a short table a few long gaps decide the winner, and another draw of them would pick another.
This is stacking (Breiman, 1996), among the candidates that the evidence cannot rule out.
"""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import nnls

from wscjax.gaps.choosing.trials import Test, Trial, is_clearly_better
from wscjax.gaps.combined.averaged import Averaged
from wscjax.gaps.data import Data
from wscjax.gaps.fits.fit import Fit, fitted
from wscjax.gaps.model import Model

LEAST_SHARE = 0.05
"""A smaller share is not worth another fit."""


def averaged(test: Test, best: Trial, tried: Sequence[Trial]) -> tuple[Trial, dict[str, float]]:
    """The best trial with its rivals mixed in, and the share of each name.

    It keeps the models of the best alone, as an average has their error bars.
    """
    rivals = [t for t in tried if t is not best and not is_clearly_better(test, best, t)]
    if not rivals or not 0 < best.squares.sum() < np.inf:
        return best, {best.name: 1.0}
    own, *of_rivals = _stacked(np.array([trial.errors for trial in (best, *rivals)]))
    mixed = [(float(share), t) for share, t in zip(of_rivals, rivals, strict=True) if share]

    by_name = {best.name: float(own)}
    for share, rival in mixed:
        by_name[rival.name] = by_name.get(rival.name, 0) + share
    fit = partial(_fit, best.fit, [(share, rival.fit) for share, rival in mixed])
    errors = own * best.errors + sum(share * rival.errors for share, rival in mixed)
    return best._replace(fit=fit, errors=errors), by_name


def _stacked(errors: np.ndarray) -> np.ndarray:
    """The shares `w >= 0`, of sum 1, that minimise `|w' errors|`.

    They are in proportion to the `v >= 0` that minimises `|v' errors|^2 + (sum(v) - 1)^2`.
    """
    rows = np.vstack([errors.T / np.linalg.norm(errors[0]), np.ones(len(errors))])
    shares = nnls(rows, np.arange(len(rows)) == len(rows) - 1)[0]
    shares[shares < min(LEAST_SHARE * shares.sum(), shares.max())] = 0
    return shares / shares.sum()


def _fit(best: Fit, rivals: list[tuple[float, Fit]], key: Array, data: Data) -> Model:
    others = tuple((jnp.asarray(np.asarray(s)), fitted(fit, key, data)) for s, fit in rivals)
    model = fitted(best, key, data)
    return Averaged(model, others) if others else model
