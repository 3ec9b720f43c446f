"""Which devices a command runs on. Commands need float64, which a TPU only emulates, in part."""

from typing import Any

import jax

ON_CPU = "this host has a TPU, but the command needs float64, so it ran on the CPU."


def leave_tpu() -> bool:
    """Have JAX use the CPU where it would use a TPU, and say whether that was so."""
    # On a TPU host, importing JAX lists the TPU first. Taking it off the list before JAX starts
    # leaves the chip free for other programs.
    is_listed = (jax.config.values["jax_platforms"] or "").split(",")[0] == "tpu"
    if is_listed:
        jax.config.update("jax_platforms", "cpu")
    has_started = jax.default_backend() == "tpu"
    if has_started:
        jax.config.update("jax_default_device", jax.devices("cpu")[0])
    return is_listed or has_started


def float64_devices() -> list[Any]:
    """The devices for a sweep, which takes no notice of JAX's default device."""
    return jax.devices("cpu" if jax.default_backend() == "tpu" else None)
