"""Records as earlier releases stored them, made into today's."""

from dataclasses import replace
from typing import Any

NESTED = ("joint", "meters", "averaged", "overrides")
"""Up to release 0.2.0, a `FlowModel` held its other models in these fields."""
FORMER_FIELDS = {"FlowModel": NESTED}
"""Those that a record no longer has, and that `rebuilt` finds a place for."""


def rebuilt(cls: Any, fields: dict[str, Any]) -> Any:
    """The record with these stored fields. Those that it has gained since take their defaults."""
    name = getattr(cls, "__name__", None)
    if name == "FlowModel":
        return _flow_model(cls, fields)
    config: Any = fields.get("config")
    if name == "StudyResult" and "generator" not in fields and hasattr(config, "band"):
        fields = fields | {"config": replace(config, band=float(config.band))}  # never a count
    return cls(**fields)


def _flow_model(cls: Any, fields: dict[str, Any]) -> Any:
    from wscjax.gaps import Averaged, Patched, WithSupply

    model = cls(**{name: part for name, part in fields.items() if name not in NESTED})
    if fields.get("joint") is not None:
        model = WithSupply(model, fields["joint"], fields["meters"])
    if fields.get("averaged"):
        model = Averaged(model, fields["averaged"])
    return Patched(model, fields["overrides"]) if fields.get("overrides") else model
