"""A primitive that holds a program of plain types, and shows placed types to its caller.

The program is the one that an unsharded call traces. Its derivatives and its batched form are found
among plain types too, and sealed in turn, so none of its solvers or rules ever meets a mesh. Under
explicit axes the compiler partitions it. Under `shard_map` each device runs it on its own block.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from wscjax.sharding.placement import Type, place, plain_context, plain_type, release, type_beside

Program = Any
"""A closed jaxpr of plain types, which closes over no traced array."""


def trace(function: Callable[..., list], operands: Sequence[Any]) -> tuple[Program, list]:
    """The program of `function(*operands)`, and its inputs: what it closes over, then those."""
    with plain_context():
        traced = jax.make_jaxpr(function)(*_stand_ins(operands))
        evaluate = partial(jax.core.eval_jaxpr, traced.jaxpr)
        opened = jax.make_jaxpr(lambda constants, rest: evaluate(constants, *rest))
        return opened(_stand_ins(traced.consts), _stand_ins(operands)), [*traced.consts, *operands]


def call(program: Program, inputs: Sequence[Any], types: Sequence[Type]) -> list[Array]:
    """The results of a program, with the given types."""
    return _sealed.bind(*inputs, program=program, types=tuple(types))


def _stand_ins(arrays: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [_stand_in(jax.typeof(x)) for x in arrays]


def _stand_in(kind: Type) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def replaced(items: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list:
    """`items`, with the `new` ones at these places."""
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, item) for i, item in enumerate(items)]


def _restricted(
    program: Program, inputs: Sequence[Any], free: Sequence[int], kept: Sequence[int]
) -> Callable[..., list]:
    """The `kept` results of a program, as a function of its `free` inputs alone."""

    def function(*values: Array) -> list:
        results = jaxpr_as_fun(program)(*replaced(inputs, free, values))
        return [results[i] for i in kept]

    return function


def _run(*inputs: Any, program: Program, types: tuple) -> list[Array]:
    # Step by step, as the jitted parts are then compiled once for all calls.
    with plain_context():
        results = jaxpr_as_fun(program)(*map(release, inputs))
    return [place(jnp.asarray(x), kind, inputs) for x, kind in zip(results, types, strict=True)]


def _types(*inputs: Type, program: Program, types: tuple) -> tuple[tuple, Any]:
    return types, program.effects


def _lower(context: Any, *inputs: Any, program: Program, types: tuple) -> Any:
    plain = context.replace(
        avals_in=[plain_type(kind) for kind in context.avals_in],
        avals_out=[plain_type(kind) for kind in context.avals_out],
    )
    with plain_context():
        results = mlir.lower_fun(jaxpr_as_fun(program), multiple_results=True)(plain, *inputs)
    if plain.tokens_out is not None:
        context.set_tokens_out(plain.tokens_out)
    return results


def _differentiate(
    inputs: tuple, tangents: tuple, *, program: Program, types: tuple
) -> tuple[list, list]:
    """Two sealed calls: one for the results and residuals, and one that is linear in the tangents.

    Reverse mode needs them apart, as it runs the first and transposes the second.
    """
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    smooth = [i for i, kind in enumerate(types) if jnp.issubdtype(kind.dtype, jnp.inexact)]
    zeros = [ad.Zero(kind.to_tangent_aval()) for kind in types]
    if not (moving and smooth):
        return call(program, inputs, types), zeros
    linear_programs = []

    def linearize(*inputs: Array) -> list:
        function = _restricted(program, inputs, moving, range(len(types)))

        def with_all_results(*values: Array) -> tuple[list, list]:
            results = function(*values)
            return [results[i] for i in smooth], results

        point = [inputs[i] for i in moving]
        _, derivative, results = jax.linearize(with_all_results, *point, has_aux=True)
        linear, operands = trace(derivative, point)
        linear_programs.append(linear)
        residuals = operands[: -len(point)]
        return [*results, *residuals]

    forward, operands = trace(linearize, inputs)
    residual_types = [type_beside(inputs, kind) for kind in forward.out_avals[len(types) :]]
    found = call(forward, operands, [*types, *residual_types])
    operands = found[len(types) :] + [tangents[i] for i in moving]
    changes = call(linear_programs[0], operands, [types[i] for i in smooth])
    return found[: len(types)], replaced(zeros, smooth, changes)


def _transpose(cotangents: list, *inputs: Any, program: Program, types: tuple) -> list:
    linear = [i for i, x in enumerate(inputs) if ad.is_undefined_primal(x)]
    known = [i for i in range(len(inputs)) if i not in linear]
    used = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    linear_types = [inputs[i].aval for i in linear]
    nothing = [None] * len(inputs)
    if not used:
        return nothing

    def pull_back(*values: Array) -> list:
        function = _restricted(program, replaced(inputs, known, values[len(used) :]), linear, used)
        transposed = jax.linear_transpose(function, *map(_stand_in, linear_types))
        return list(transposed(list(values[: len(used)])))

    given = [cotangents[i] for i in used] + [inputs[i] for i in known]
    return replaced(nothing, linear, call(*trace(pull_back, given), linear_types))


def _batch(inputs: tuple, axes: tuple, *, program: Program, types: tuple) -> tuple[list, list]:
    """A result that `vmap` maps gets its lanes first, split over devices as the inputs' are."""
    mapped = [False] * len(types)

    @jax.custom_batching.custom_vmap
    def note_mapped(results: list) -> list:
        return results

    @note_mapped.def_vmap
    def _(size: int, batched: list, results: list) -> tuple[list, list]:
        mapped[:] = batched[0]
        return results, batched[0]

    def over_lanes(*inputs: Array) -> list:
        stacked = jax.vmap(lambda *lane: note_mapped(jaxpr_as_fun(program)(*lane)), tuple(axes))
        results = stacked(*inputs)
        return [x if has else x[0] for x, has in zip(results, mapped, strict=True)]

    batched, operands = trace(over_lanes, inputs)
    pairs = zip(inputs, axes, strict=True)
    splits = [jax.typeof(x).sharding.spec[axis] for x, axis in pairs if axis is not None]
    split = next(filter(None, splits), None)
    new_types = [
        _with_lanes(kind, result.shape[0], split) if has else kind
        for kind, result, has in zip(types, batched.out_avals, mapped, strict=True)
    ]
    return call(batched, operands, new_types), [0 if has else None for has in mapped]


def _with_lanes(kind: Type, lanes: int, split: Any) -> Type:
    split = None if kind.sharding.mesh.empty else split
    spec = jax.sharding.PartitionSpec(split, *kind.sharding.spec)
    return kind.update(shape=(lanes, *kind.shape), sharding=kind.sharding.update(spec=spec))


_sealed = Primitive("sealed")
_sealed.multiple_results = True
_sealed.def_impl(_run)
_sealed.def_effectful_abstract_eval(_types)
mlir.register_lowering(_sealed, _lower)
ad.primitive_jvps[_sealed] = _differentiate
ad.primitive_transposes[_sealed] = _transpose
batching.primitive_batchers[_sealed] = _batch
