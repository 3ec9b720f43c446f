"""`learn_dictionary`: its checks, its start, and the loop that shows progress."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from numbers import Real
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from wscjax.core.entry import entry, precise
from wscjax.core.runtime import warn_caller
from wscjax.core.static import whole_number
from wscjax.dictionaries import training
from wscjax.dictionaries.coding import check_count
from wscjax.dictionaries.kernels import RATIO, SCALES, Bank, bank_of
from wscjax.dictionaries.training import Method, Snapshots, State
from wscjax.dictionaries.wavelets import wavelets_in
from wscjax.operators.spectra import spectrum_in
from wscjax.solvers.numerics import divide, dot, limit_derivatives, magnitude
from wscjax.solvers.randomness import key_or_default
from wscjax.topology.checks import learned_orders, partial_flows
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import ArrayLike, Complex, is_concrete, metric, size

ADAM = optax.adam(0.2)
POWERS = (0.0, 0.25, 0.5, 1.0)
"""The start divides each weight by the best of these powers of its simplex's mean square."""
RUNS = 4
"""The held-out snapshots lie in so many runs, since neighbours in a series are much alike."""
LEVELS = 1000.618
"""Fitted flows are rounded to so many levels of their largest, as the pursuit's choices amplify the
last digits, which a change of unit alters. It is no whole number, so that those do not tie."""


class LearnedDictionary(NamedTuple):
    """Weights at which a few atoms code the flows well."""

    complex: Complex  # with the learned weights
    atoms: Array  # (A, n_k) rows for `sparse_code`
    errors: Array  # relative squared error on held-out snapshots, at the start and every ten steps
    steps: Array  # () how many ran; later `errors` repeat the last, and the least gave the weights
    converged: Array  # () the held-out error stopped falling before `max_steps`


@entry("flows", "observed")
def learn_dictionary(
    cx: Complex,
    flows: ArrayLike,
    count: int,
    k: int = 1,
    *,
    basis: Literal["wavelets", "fourier"] = "wavelets",
    scales: int = SCALES,
    ratio: float = RATIO,
    learn: Sequence[int] | None = None,
    observed: ArrayLike | None = None,
    held_out: float = 0.2,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 3000,
    key: Array | None = None,
    progress: bool = True,
) -> LearnedDictionary:
    """Learn the weights at which `count` wavelets, or Fourier modes, best code these flows.

    The loss is each snapshot's squared error after `sparse_code`, over its energy. A prior keeps
    weights of which the snapshots say little at their start. Training stops when the error no
    longer falls on held-out snapshots, and gives the weights at which it was least. It runs under
    `jit` and `vmap`, but has no derivatives. See [Sparse codes](sparse.md).

    Args:
        cx: The complex. Learning starts from its weights.
        flows: At least two snapshots `(..., n_k)`, with NaN at gaps.
        count: The atoms for each flow.
        k: The order of the signals.
        basis: "wavelets", or "fourier" for the eigenvectors of the Laplacian.
        scales: As in `wavelets`, like `ratio`.
        learn: The orders whose weights are learned; by default `k - 1`, `k` and `k + 1`. No other
            order shapes the atoms.
        observed: A boolean mask that broadcasts to `flows`. By default, where they are not NaN.
        held_out: The share of the snapshots that only judge the training, in four evenly spaced
            runs.
        optimizer: Any from optax, for the logarithms of the weights. The default is Adam.
        max_steps: The most steps, each on up to 128 snapshots; rounded up to a multiple of ten.
        key: For the choice of those snapshots. The default is `jax.random.key(0)`.
        progress: Shows a progress bar, outside transformations.
    """
    flows, observed = partial_flows(cx, flows, observed, k, required=True)
    atoms = _atoms_function(basis, k, bank_of(scales, ratio), flows.dtype)
    method = Method(atoms, check_count(count, 1), _orders(cx, k, learn), optimizer or ADAM)
    rounds = math.ceil(whole_number("max_steps", max_steps) / training.ROUND)

    cx, flows, observed = jax.tree.map(_without_derivatives, (cx, flows, observed))
    rows = _split(flows.size // size(cx, k), held_out)
    fitted, judged = _take_rows(flows, observed, *rows)
    _check_not_zero(fitted, judged)

    start, error = _start(method, cx, k, fitted, judged)
    state = training.init(method, start, error, rounds)
    step = partial(training.train_round, key_or_default(key), method, start, fitted, judged)
    found = _result(method, start, _run(step, state, progress))
    if is_concrete(found) and not found.converged:
        warn_caller(_why_not(found))
    return found


@cache  # so that the same options find their compiled programs again
def _atoms_function(basis: str, k: int, bank: Bank, dtype: jnp.dtype) -> Callable[[Complex], Array]:
    if basis == "wavelets":
        return lambda cx: wavelets_in(cx, k, bank, dtype)
    if basis != "fourier":
        raise ValueError(f"basis is {basis!r}; choose 'wavelets' or 'fourier'")
    if bank != (SCALES, RATIO):
        raise ValueError("`scales` and `ratio` belong to wavelets; drop them, or the basis")
    return lambda cx: spectrum_in(cx, k, dtype).vectors.T


def _orders(cx: Complex, k: int, learn: Sequence[int] | None) -> tuple[int, ...]:
    near = range(max(k - 1, 0), k + 2)
    orders = near if learn is None else learned_orders(learn, near)
    if not (present := tuple(order for order in orders if size(cx, order))):
        raise ValueError(f"learn is {learn}, which leaves no weight of {cx}; list order {k}")
    return present


def _without_derivatives(x: Array) -> Array:
    if is_concrete(x) or not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    message = "learn_dictionary has no derivatives; differentiate sparse_code and wavelets instead"
    return limit_derivatives(x, 0, message)


def _split(snapshots: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit, and those held out: a run at the end of each of `RUNS` equal stretches."""
    if not (isinstance(share, Real) and 0 < share < 1):
        raise ValueError(f"held_out is {share}; pass a Python number between 0 and 1")
    if snapshots < 2:
        raise ValueError("one snapshot leaves none to hold out; pass at least two")
    total = int(np.clip(round(share * snapshots), 1, snapshots - 1))
    stretches = np.array_split(np.arange(snapshots), min(RUNS, total))
    lengths = map(len, np.array_split(np.arange(total), len(stretches)))
    rows = [stretch[-length:] for stretch, length in zip(stretches, lengths, strict=True)]
    return np.delete(np.arange(snapshots), np.concatenate(rows)), np.concatenate(rows)


@jax.jit
def _take_rows(
    flows: Array, observed: Array, fitted: Array, judged: Array
) -> tuple[Snapshots, Snapshots]:
    """Each snapshot at unit length, as its error is relative."""
    observed = jnp.broadcast_to(observed, flows.shape).reshape(-1, flows.shape[-1])
    flows = flows.reshape(observed.shape)
    flows = flows / magnitude(flows, 1)

    def snapshots(flows: Array, rows: Array) -> Snapshots:
        return Snapshots(divide(flows, jnp.sqrt(dot(flows, flows))[:, None])[rows], observed[rows])

    return snapshots(jnp.round(LEVELS * flows), fitted), snapshots(flows, judged)


def _check_not_zero(fitted: Snapshots, judged: Snapshots) -> None:
    for name, snapshots in (("to fit", fitted), ("that are held out", judged)):
        if is_concrete(snapshots) and not np.asarray(snapshots.flows).any():
            raise ValueError(
                f"all the snapshots {name} are zero, so any weights code them; drop the zero flows"
            )


def _start(
    method: Method, cx: Complex, k: int, fitted: Snapshots, judged: Snapshots
) -> tuple[Complex, Array]:
    """The complex with the power of the mean squares that is best on `judged`, and its error."""
    powers = POWERS if k in method.learn else (0.0,)
    candidates = [_by_mean_squares(cx, k, fitted, power) for power in powers]
    errors = [training.held_out_error(method, candidate, judged) for candidate in candidates]
    return _least(candidates, errors, k)


@partial(jax.jit, static_argnames="k")
def _by_mean_squares(cx: Complex, k: int, snapshots: Snapshots, power: float) -> Complex:
    squares = jnp.sum(snapshots.flows**2, 0)
    counts = snapshots.observed.sum(0, dtype=squares.dtype)
    # One more snapshot of the usual size, so that a simplex with no flow yet gets a finite weight.
    mean_squares = (divide(squares * counts.sum(), squares.sum()) + 1) / (counts + 1)
    return with_weights(cx, k, (metric(cx, k) * mean_squares**-power).astype(cx.weights[k].dtype))


@partial(jax.jit, static_argnames="k")
def _least(candidates: list[Complex], errors: list[Array], k: int) -> tuple[Complex, Array]:
    best = jnp.argmin(jnp.stack(errors))
    weights = jnp.stack([candidate.weights[k] for candidate in candidates])
    return with_weights(candidates[0], k, weights[best]), jnp.stack(errors)[best]


def _run(step: Callable[[State], State], state: State, progress: bool) -> State:
    if not is_concrete(state):
        return jax.lax.while_loop(training.unfinished, step, state)
    with tqdm(desc="learning weights", unit="step", disable=not progress) as bar:
        while training.unfinished(jax.device_get(state)):
            state = step(state)
            bar.set_postfix(held_out_error=np.asarray(state.errors).min(), refresh=False)
            bar.update(training.ROUND)
    return state


@partial(jax.jit, static_argnames="method")
@precise
def _result(method: Method, start: Complex, state: State) -> LearnedDictionary:
    cx = training.weighted(method, start, state.best)
    atoms = method.atoms(cx)
    is_finite = jnp.isfinite(state.errors.sum() + atoms.sum())
    converged = (state.stalled >= training.PATIENCE) & is_finite
    return LearnedDictionary(cx, atoms, state.errors, training.ROUND * state.rounds, converged)


def _why_not(found: LearnedDictionary) -> str:
    if np.isfinite(found.errors).all():
        return f"the held-out error may still fall after {found.steps} steps; raise `max_steps`"
    return "the held-out error stopped being finite; lower the optimiser's rate, or use float64"
