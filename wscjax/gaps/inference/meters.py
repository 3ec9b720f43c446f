"""How noisy each reading of a supply is, as the other readings make it seem.

With the readings `y` of precision `P`, their noise included, a reading misses that prediction by
`(P y)_i / P_ii`, with the variance `1 / P_ii`. One that misses by over `TRUSTED` deviations gets
the noise with which it would miss by just so many, much as under Student's t. In a series, a meter
also has at least the noise that its misses call for both before and after, which finds spells.
"""

from jax import Array

from wscjax.core.arrays import xp
from wscjax.core.loops import scan
from wscjax.gaps.inference.blocks import Block, over_blocks
from wscjax.gaps.inference.direct import product, system_of
from wscjax.gaps.model import FlowModel, in_dtype
from wscjax.gaps.precision import snapshot_precision
from wscjax.gaps.steps import nearby_sums
from wscjax.solvers.dense import invert, solve
from wscjax.solvers.numerics import divide, magnitude, root

TRUSTED = 3.0
GROSS = 10.0
"""Deviations from which a reading is dropped."""
NEARBY = 36
"""Snapshots to each side. A meter's faults hide in the gaps of its edges, which may last a day."""
OVERLAP = 3
"""Each side reaches so far into the other, as a spell may begin or end beside a gap."""
ROUNDS = 8
"""Each goes half of the way, as a bad reading casts doubt on its neighbours until it is found."""


def weighed(
    meters: FlowModel, rows: Array, observed: Array, nodes: int, is_series: bool
) -> tuple[Array, Array]:
    """The mask of the rows without gross errors, and the noise of their last `N` entries."""
    meters = in_dtype(meters, rows.dtype)
    q = snapshot_precision(meters)
    observed = without_gross_errors(q, rows - meters.mean, observed, nodes)
    return observed, noise_of_meters(q, rows - meters.mean, observed, nodes, is_series)


def without_gross_errors(q: Array, y: Array, observed: Array, nodes: int) -> Array:
    """The mask of centred rows `y` of precision `q`, less gross errors in the last `N` entries.

    Such a reading is far both from its meter's mean and from what the others predict. It would
    make all of those miss too, by more than reweighting can undo.
    """
    y = xp.where(observed, y, 0)
    force, precision = _force_and_precision(q, y, observed, xp.zeros_like(y[..., -nodes:]))
    is_unusual = abs(y[..., -nodes:]) > GROSS * root(invert(q).diagonal()[-nodes:])
    is_gross = is_unusual & (abs(force) > GROSS * root(precision))
    return xp.concatenate([observed[..., :-nodes], observed[..., -nodes:] & ~is_gross], -1)


def noise_of_meters(q: Array, y: Array, observed: Array, nodes: int, is_series: bool) -> Array:
    """The deviations `(..., N)` of the noise on those entries."""

    def reweight(noise: Array, _: Array) -> tuple[Array, None]:
        force, precision = _force_and_precision(q, y, observed, noise)
        squared_miss = divide(force, precision) ** 2
        expected = xp.maximum(divide(1, precision) - noise, 0)  # were the reading without noise
        wanted = xp.maximum(squared_miss / TRUSTED**2 - expected, 0)
        if is_series:
            wanted = xp.maximum(wanted, _noise_of_spells(squared_miss, expected))
        return (noise + wanted) / 2, None

    y = xp.where(observed, y, 0)
    return root(scan(reweight, 0 * y[..., -nodes:], xp.arange(ROUNDS))[0])


def _noise_of_spells(squared_miss: Array, expected: Array) -> Array:
    """The geometric mean of the squared misses' excess before each reading, and after it."""

    def to_each_side(x: Array) -> Array:
        return nearby_sums(nearby_sums(x, OVERLAP).sum(0), NEARBY)

    weight = divide(magnitude(expected, -2), expected)  # beside a gap, a miss says little
    before, after = divide(to_each_side(weight * (squared_miss - expected)), to_each_side(weight))
    return root(before) * root(after)


def _force_and_precision(q: Array, y: Array, observed: Array, noise: Array) -> tuple[Array, Array]:
    """`P y` and the diagonal of `P` at the meters, if they have these noise variances.

    `P` is `Q` with the gaps and the meters' noise integrated out: `Q - Q s inv(system) s Q`, for
    the `scale` and the system of `direct.py`.
    """
    nodes = noise.shape[-1]
    deviation = xp.concatenate([0 * y[..., :-nodes], root(noise)], -1)
    scale = xp.where(observed, deviation, 1)
    nothing = xp.zeros((), q.dtype)

    def on_uncertain(block: Block, force: Array, scale: Array, seen: Array) -> tuple[tuple, Array]:
        coupling = block.take(scale * q[-nodes:])  # (R, N, h)
        solved = solve(system_of(q, block, scale, seen), coupling.mT).mT
        lost_force = xp.sum(solved * block.take(scale * force), -1)
        lost_precision = xp.sum(solved * coupling, -1)
        return (force[:, 0, -nodes:] - lost_force, q.diagonal()[-nodes:] - lost_precision), nothing

    rows = tuple(a.reshape(-1, 1, len(q)) for a in (product(y, q), scale, observed))
    force, precision = over_blocks(on_uncertain, rows[1][:, 0] != 0, rows, nothing)[0]
    metered = observed[..., -nodes:]
    return metered * force.reshape(noise.shape), metered * precision.reshape(noise.shape)
