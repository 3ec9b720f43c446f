"""Where an array lies on a mesh of devices, as its type tells, and how to move it on and off.

An array is *placed* if its type names a mesh with explicit axes, or if it is inside a `shard_map`
that checks varying axes. JAX then wants each gather, scatter and loop to say where its result lies.
A *plain* type says nothing of that, and leaves it to the compiler.

Only this file uses private parts of JAX, and a call on plain arrays reaches none but
`is_mapping_over_devices`, if it is given a function.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array
from jax._src import config, core, sharding_impls
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

Type = Any
"""What `jax.typeof` returns: a shape, a dtype, a sharding and the varying axes."""

NO_MESH = AbstractMesh((), ())
NO_DEVICES = Mesh(np.empty((), object), ())


def is_in_typed_context() -> bool:
    """Whether JAX would place even an array that is made here, such as `jnp.zeros(3)`."""
    mesh = jax.sharding.get_abstract_mesh()
    return not mesh.empty and (bool(mesh.explicit_axes) or config._check_vma.value)


is_at_top_level = core.trace_state_clean
"""The opposite of `is_transforming`, in one call less, for code that asks at every operation."""


def is_transforming() -> bool:
    """Whether this runs under `jit`, `vmap`, `grad` or the like, whatever arrays it was given."""
    return not is_at_top_level()


def is_mapping_over_devices() -> bool:
    """Whether this runs under a `vmap` whose lanes are split along an explicit axis."""
    return bool(core.get_axis_env().explicit_mesh_axis_names)


def is_explicit(x: Any) -> bool:
    """Whether `x` is an array, or stands for one, on a mesh with explicit axes."""
    sharding = getattr(getattr(x, "aval", x), "sharding", None)
    return type(sharding) is NamedSharding and bool(sharding.mesh.explicit_axes)


def varying_axes(x: Any) -> frozenset:
    """The axes of a `shard_map` along which `x` may differ from device to device."""
    kind = jax.typeof(x)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


@contextmanager
def plain_context() -> Iterator[None]:
    """Run or trace as if outside `jax.set_mesh` and `jax.shard_map`.

    JAX has no public way to leave either while it traces.
    """
    with (
        jax.sharding.use_abstract_mesh(NO_MESH),
        sharding_impls._internal_use_concrete_mesh(NO_DEVICES),
        config._check_vma(False),
    ):
        yield


def plain_type(kind: Type) -> Type:
    """The type of an unsharded array of this shape and dtype."""
    with plain_context():
        return jax.core.ShapedArray(kind.shape, kind.dtype, kind.weak_type)


def type_beside(neighbours: Sequence[Any], kind: Type, spec: Sequence = ()) -> Type:
    """`kind` on the mesh of its `neighbours`, split by `spec`, and varying as they do."""
    types = [jax.typeof(x) for x in sorted(neighbours, key=lambda x: -len(varying_axes(x)))]
    on_mesh = [other for other in types if not other.sharding.mesh.empty]
    template = on_mesh[0] if on_mesh else jax.core.ShapedArray((), kind.dtype)
    sharding = NamedSharding(template.sharding.mesh, PartitionSpec(*spec))
    return template.update(
        shape=kind.shape, dtype=kind.dtype, weak_type=kind.weak_type, sharding=sharding
    )


def release(x: Any) -> Any:
    """A concrete array without its explicit axes. What is split over devices stays on them."""
    if not is_explicit(x):
        return x
    if x.is_fully_replicated:
        return _off_mesh(x)
    mesh = x.sharding.mesh
    automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    with plain_context():
        return jax.device_put(x, NamedSharding(automatic, x.sharding.spec))


def place(x: Array, kind: Type, neighbours: Sequence[Any]) -> Array:
    """A concrete array with the given type, on the devices of its `neighbours`."""
    meshes = [other.sharding.mesh for other in neighbours if is_explicit(other)]
    if not meshes:
        return x
    with plain_context():
        x = jax.device_put(x, NamedSharding(meshes[0], kind.sharding.spec))
    return _off_mesh(x) if kind.sharding.mesh.empty else x


def _off_mesh(x: Array) -> Array:
    """A replicated array as one that is bound to no device, and so goes with any other."""
    with plain_context(), jax.ensure_compile_time_eval():
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            words = _off_mesh(jax.random.key_data(x))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
        values = np.asarray(x)
        return jax.device_put(values.item() if x.weak_type and not x.ndim else values)
