"""Running a public function on placed arrays, and placing its results as the caller expects."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from wscjax.sharding import sealing
from wscjax.sharding.placement import (
    Type,
    is_explicit,
    is_in_typed_context,
    is_mapping_over_devices,
    is_transforming,
    place,
    plain_context,
    release,
    type_beside,
    varying_axes,
)

P = ParamSpec("P")
T = TypeVar("T")


def on_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function that knows nothing of meshes take placed arrays. Others pass straight in."""

    @functools.wraps(function, updated=())
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if not meets_a_mesh((*args, *kwargs.values())):
            return function(*args, **kwargs)
        leaves, structure = _flatten((args, kwargs))

        def of_leaves(leaves: Sequence[Any]) -> T:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return function(*args, **kwargs)

        return (_call_traced if is_transforming() else _call_now)(of_leaves, leaves)

    return wrapped


def meets_a_mesh(arguments: Iterable[Any]) -> bool:
    """Whether a call with these arguments would meet a placed array. Every call asks this."""
    if is_in_typed_context():
        return True
    for argument in arguments:
        if hasattr(argument, "_fields") or hasattr(argument, "observed"):  # a record, or flow data
            found = any(map(is_explicit, jax.tree.leaves(argument)))
        elif hasattr(argument, "pivots"):  # a Complex is placed whole, or gets placed weights
            found = any(map(is_explicit, argument.weights))
        elif callable(argument):  # it may close over the lanes
            found = is_mapping_over_devices()
        else:
            found = is_explicit(argument)
        if found:
            return True
    return False


def unplaced(x: Any) -> Any:
    """What a caller's own function returned, with a plain type. It may close over placed arrays."""
    if not (is_explicit(x) and _is_traced(x)):
        return release(x)
    identity, inputs = sealing.trace(lambda x: [x], [x])
    return sealing.call(identity, inputs, identity.out_avals)[0]


def _call_now(function: Callable, leaves: list) -> Any:
    """A plain call, which can read its values and check them as usual."""
    released = [release(x) for x in leaves]
    with plain_context():
        result = function(released)
    given = {id(new): old for new, old in zip(released, leaves, strict=True)}
    arrays = [x for x in leaves if is_explicit(x)]
    results, structure = _flatten(result)

    def placed(x: Any) -> Any:
        if id(x) in given or not isinstance(x, Array):
            return given.get(id(x), x)
        return place(x, _result_type(jax.typeof(x), arrays, x is result), arrays)

    return jax.tree.unflatten(structure, map(placed, results))


def _call_traced(function: Callable, leaves: list) -> Any:
    """A sealed call. What is concrete in an unsharded call stays so, unless it is split."""
    hidden = [i for i, x in enumerate(leaves) if _is_traced(x) or _is_split(x)]
    known = [x if i in hidden else release(x) for i, x in enumerate(leaves)]
    results: list = []
    computed: list[int] = []
    structures = []

    def flat(*values: Array) -> list:
        arguments = sealing.replaced(known, hidden, values)
        given = {id(new): old for new, old in zip(arguments, leaves, strict=True)}
        found, structure = _flatten(function(arguments))
        structures.append(structure)
        results.extend(given.get(id(x), x) for x in found)
        computed.extend(i for i, x in enumerate(found) if _is_traced(x) and id(x) not in given)
        return [found[i] for i in computed]

    program, inputs = sealing.trace(flat, [leaves[i] for i in hidden])
    is_bare = jax.tree_util.treedef_is_leaf(structures[0])
    for axes, group in _by_varying_axes(program, inputs).items():
        part, operands = _part(program, inputs, group)
        operands = [_varying(x, axes) for x in operands]
        neighbours = operands + [x for x in inputs if is_explicit(x) and varying_axes(x) <= axes]
        types = [_result_type(kind, neighbours, is_bare) for kind in part.out_avals]
        values = sealing.call(part, operands, types)
        results = sealing.replaced(results, [computed[i] for i in group], values)
    return jax.tree.unflatten(structures[0], results)


def _by_varying_axes(program: sealing.Program, inputs: list) -> dict[frozenset, list[int]]:
    """The results, grouped by the axes of a `shard_map` along which what they depend on varies.

    So a spectrum that is returned beside each device's own coefficients still counts as shared.
    """
    count = len(program.out_avals)
    if not any(map(varying_axes, inputs)):
        return {frozenset(): list(range(count))}
    groups = defaultdict(list)
    for result in range(count):
        _, used = dce_jaxpr(program.jaxpr, [i == result for i in range(count)])
        axes = [varying_axes(x) for x, is_used in zip(inputs, used, strict=True) if is_used]
        groups[frozenset().union(*axes)].append(result)
    return groups


def _part(program: sealing.Program, inputs: list, group: list[int]) -> tuple[sealing.Program, list]:
    """The program that computes these results alone, and the inputs that it needs."""
    if len(group) == len(program.out_avals) and not any(map(varying_axes, inputs)):
        return program, inputs
    pruned, used = dce_jaxpr(program.jaxpr, [i in group for i in range(len(program.out_avals))])
    needed = [x for x, is_used in zip(inputs, used, strict=True) if is_used]
    return sealing.trace(functools.partial(jax.core.eval_jaxpr, pruned, program.consts), needed)


def _varying(x: Any, axes: frozenset) -> Any:
    """`x` as varying along these axes. JAX then sums its gradient over their devices."""
    missing = tuple(axes - varying_axes(x))
    return jax.lax.pcast(x, missing, to="varying") if missing and _is_traced(x) else x


def _result_type(kind: Type, inputs: list, is_bare: bool) -> Type:
    """A result is split like a batch of signals whose leading axes it has, or else replicated.

    One number for each signal counts only as a whole result. In a record, a row of weights could
    have that shape by chance.
    """
    batches = [jax.typeof(x) for x in inputs if _is_split(x)]
    for batch in sorted(batches, key=lambda batch: -batch.ndim):
        if kind.shape == batch.shape:
            return type_beside(inputs, kind, batch.sharding.spec)
        one_for_each = is_bare and kind.shape == batch.shape[:-1]
        if one_for_each or (kind.ndim == batch.ndim and kind.shape[:-1] == batch.shape[:-1]):
            return type_beside(inputs, kind, batch.sharding.spec[:-1])
    return type_beside(inputs, kind)


def _is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def _is_split(x: Any) -> bool:
    return is_explicit(x) and any(jax.typeof(x).sharding.spec)


def _flatten(tree: Any) -> tuple[list, Any]:
    """A list or dict without arrays stays whole, as JAX would sort the keys of a dict."""

    def has_no_array(node: Any) -> bool:
        if not isinstance(node, list | dict):
            return False
        return not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(node))

    return jax.tree.flatten(tree, has_no_array)
