"""`Training`: the settings of the sparse fit, which is in `fits/features.py`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array

if TYPE_CHECKING:
    import optax


class Training(NamedTuple):
    """How `fit_flow_model` learns weights from features. The default map has 16 tanh units.

    `weight_map(parameters, features)` gives a positive weight for each edge, near 1 to begin with.
    It may instead give a dict of `"weight"` and any of `"mean"` and `"sensor"`, a variance. Those
    are in units of the flows' root mean square. The model keeps the trained `parameters`.
    """

    weight_map: Callable[[Any, Array], Any] | None = None
    parameters: Any = None  # the map's first parameters: any pytree of floats
    optimizer: "optax.GradientTransformation | None" = None  # AdamW by default
    steps: int = 250
