"""`choose_flow_model`: `gaps.choose`, from the arguments of `fit_flow_model`."""

from collections.abc import Callable
from functools import partial

from jax import Array

from wscjax.core.entry import entry
from wscjax.files.tables.flow_table import FlowTable
from wscjax.gaps.choosing.candidates import candidates
from wscjax.gaps.choosing.choose import ChosenModel, choose
from wscjax.gaps.data import Data
from wscjax.gaps.training import Training
from wscjax.solvers.randomness import key_or_default
from wscjax.topology.record import ArrayLike, Complex


@entry("flows", "observed", "features", "direction", "link", "supply")
def choose_flow_model(
    cx: Complex | FlowTable,
    flows: ArrayLike | None = None,
    *,
    observed: ArrayLike | None = None,
    times: ArrayLike | None = None,
    features: ArrayLike | None = None,
    direction: ArrayLike | None = None,
    link: ArrayLike | None = None,
    nonnegative: bool | None = None,
    training: Training | None = None,
    k: int = 1,
    progress: Callable[[str], object] | None = None,
    supply: ArrayLike | None = None,
    key: Array | None = None,
) -> ChosenModel:
    """Find out whether time, the sample covariance or learned weights help to fill a table's gaps.

    Known values are hidden in the pattern of the gaps, and predicted by the plain baselines and by
    each fit that the table could support. The best is fitted again to all values and averaged with
    those that nearly tie, and its error bars are scaled to cover 95% of the hidden values. This
    runs on the host, outside `jit`.

    If some edges are hardly measured and the others have gaps too, the others get a choice of their
    own, which the result describes. Their model is the last of `model.overrides`.

    The arguments are those of `fit_flow_model`. Time is tried only with `times` or a table, and a
    `supply` adds the fits that use it; pass both to `interpolate` too. `progress` is called with a
    line of text before each fit. `gaps.choose` takes candidates and folds of your own.
    """
    data = Data(
        cx,
        flows,
        observed=observed,
        times=times,
        features=features,
        direction=direction,
        link=link,
        nonnegative=nonnegative,
        supply=supply,
        k=k,
    )
    fits = partial(candidates, training=training)
    return choose(key_or_default(key), data, fits, progress=progress)
