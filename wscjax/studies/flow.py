"""The flow study, Figure 1 of the paper: how well Algorithm 1 recovers a noisy flow."""

import dataclasses
from functools import partial
from itertools import product
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.denoising.denoise import denoise
from wscjax.paper.interface import BOUNDS, estimate_flow
from wscjax.sharding.calls import on_any_mesh
from wscjax.solvers.numerics import divide
from wscjax.studies import portable
from wscjax.studies.flows import sparse_flows
from wscjax.studies.results import StudyResult, check_config, collect, for_stage, statistics
from wscjax.sweeps.sweeping import Running, sweep
from wscjax.topology.geometric import random_complex
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import Complex
from wscjax.topology.stacking import stack

METHODS = {"flat metric": (1.0, 1.0), "learned metric": BOUNDS}
"""Each one's box for the weights. The flat metric's is a point, so both share one program."""
DENOISERS = ("denoise, flat weights", "denoise", "denoise, true weights")


@dataclasses.dataclass(frozen=True, kw_only=True)
class FlowStudy:
    """The settings of the flow study. The paper gives the sizes; the rest are ours."""

    nodes: int = 40
    edges: int = 137
    triangles: int = 96
    complexes: int = 4
    draws: int = 100  # for each complex and noise level
    noise: tuple[float, ...] = (0.05, 0.1, 0.3, 0.6, 1.0)
    density: float = 0.1  # the chance that an entry of x0, x2 or e is not zero
    l1: float = 4.0  # the shared penalty
    penalties: tuple[float, ...] = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.7, 3.0, 5.0, 8.0)  # to tune
    tuning_draws: int = 10  # for each complex, noise level and penalty
    iterations: int = 10
    mixed_precision: bool = True  # that of `estimate_flow`

    def __post_init__(self) -> None:
        check_config(self)
        if self.density > 1:
            raise ValueError(f"`density` is {self.density}; a probability is at most 1")


def draw_complexes(key: Array, config: FlowStudy) -> list[Complex]:
    """The complexes of the study with this key."""
    shapes = jax.random.split(key, 3)[0]
    return [study_complex(subkey, config) for subkey in jax.random.split(shapes, config.complexes)]


def study_complex(key: Array, config: FlowStudy) -> Complex:
    """A random complex with metrics `g1` and `g2` uniform on [0.05, 1]."""
    shape, *keys = jax.random.split(key, 3)
    cx = random_complex(shape, config.nodes, edges=config.edges, triangles=config.triangles)
    for k, subkey in enumerate(keys, 1):
        cx = with_weights(cx, k, 1 / portable.uniform(subkey, cx.sizes[k], 0.05, 1))
    return cx


def _with_few_holes(cx: Complex) -> Complex:
    """A builder leaves room for 32 harmonic flows or more, and each step pays for all of them."""
    holes = np.asarray(cx.counts)[:, 1] - sum(np.asarray(pivots.rank) for pivots in cx.pivots)
    room = min(int(holes.max()) // 8 * 8 + 8, cx.holes[1])  # products are fastest in eights
    return dataclasses.replace(cx, holes=(cx.holes[0], room, *cx.holes[2:]))


def correlation(estimate: Array, x: Array) -> Array:
    """The paper's score, `|estimate' x| / (|estimate| |x|)`; 0 if either is zero."""
    norms = jnp.linalg.norm(estimate, axis=-1) * jnp.linalg.norm(x, axis=-1)
    return divide(abs(jnp.sum(estimate * x, -1)), norms)


def _flows(config: FlowStudy, key: Array, cx: Complex, noise: Array) -> tuple[Array, Array]:
    """Clean and noisy flows, enough for any stage. More of them leave the first ones unchanged."""
    return sparse_flows(key, cx, noise, config.density, max(config.draws, config.tuning_draws))


@partial(jax.jit, static_argnums=0)
def _estimating(config: FlowStudy, key: Array, cx: Complex, point: dict) -> tuple[Array, Array]:
    """Algorithm 1's score and convergence in each case: a flow, a penalty and a method's box."""
    x, y = _flows(config, key, cx, point["noise"])
    flat = with_weights(cx, 2, jnp.ones_like(cx.weights[2]))
    algorithm = partial(estimate_flow, flat, iterations=config.iterations)

    def run(flow: Array, l1: Array, box: Array) -> tuple[Array, Array]:
        found = algorithm(y[flow], l1, bounds=tuple(box), mixed_precision=config.mixed_precision)
        return correlation(found.flow, x[flow]), found.converged

    return jax.vmap(run)(point["flow"], point["l1"], point["box"])


def _estimated(
    config: FlowStudy, key: Array, complexes: Complex, l1: np.ndarray, flows: int, running: Running
) -> list[np.ndarray]:
    """Scores and convergence `(complexes, noise, methods, penalties, flows)` at the penalties `l1`.

    The cases are one flat batch. By default every stage has as many, and so they share a program.
    """
    method, penalty, flow = np.indices((*l1.shape[1:], flows)).reshape(3, -1)
    grid = {
        "noise": np.array(config.noise, float),
        "flow": np.tile(flow, (len(l1), 1)),
        "l1": l1[:, method, penalty],
        "box": np.tile(np.array(list(METHODS.values()))[method], (len(l1), 1, 1)),
    }
    found = sweep(key, partial(_estimating, config), grid, complexes, **running)
    return [a.reshape(len(complexes), *l1.shape, flows) for a in found]


def _denoising(config: FlowStudy, key: Array, cx: Complex, noise: Array) -> dict[str, tuple]:
    """The scores of the input, and of `DENOISERS` from one compiled copy of `denoise`."""
    x, y = (flows[: config.draws] for flows in _flows(config, key, cx, noise))

    def score(start: tuple[Array, Array]) -> tuple[Array, Array]:
        found = denoise(with_weights(cx, 2, start[0]), y, learn=start[1])
        return correlation(found.flow, x), found.converged

    flat = jnp.ones_like(cx.weights[2])
    starts = jnp.stack([flat, flat, cx.weights[2]]), jnp.array([False, True, False])
    scores = dict(zip(DENOISERS, zip(*jax.lax.map(score, starts), strict=True), strict=True))
    return scores | {"noisy input": (correlation(y, x), jnp.array(True))}


@on_any_mesh
def flow_study(
    key: Array,
    config: FlowStudy | None = None,
    *,
    mixed_precision: bool | None = None,
    **running: Unpack[Running],
) -> StudyResult:
    """Correlation with the clean flow against noise, with a learned and with a flat metric.

    The "shared" panel gives both methods `config.l1`. The "tuned" panel gives each its best
    penalty at each noise level, found on separate draws; the table's `l1` column has them. That
    panel adds `denoise`, which sees a complex's draws together and is not told the noise level.
    Given the true weights, it shows the most that learning them could gain.
    Bands are over the flows, for these complexes.

    `mixed_precision` overrides the config's. Further arguments are those of `sweep`.
    """
    config = config or FlowStudy()
    if mixed_precision is not None:
        config = dataclasses.replace(config, mixed_precision=mixed_precision)
    _, tuning, scoring = jax.random.split(key, 3)
    complexes = _with_few_holes(stack(draw_complexes(key, config)))
    noise, penalties = np.array(config.noise, float), np.array(config.penalties, float)
    options = partial(for_stage, running, batch=len(noise))

    tried = np.tile(penalties, (len(noise), len(METHODS), 1))
    scores, _ = _estimated(config, tuning, complexes, tried, config.tuning_draws, options("tuning"))
    best = penalties[scores.mean((0, 4)).argmax(2, keepdims=True)]
    others = sweep(scoring, partial(_denoising, config), noise, complexes, **options("denoising"))

    rows = []
    panels = {"shared": (np.full_like(best, config.l1), ()), "tuned": (best, DENOISERS)}
    for panel, (l1, extra) in panels.items():
        found = _estimated(config, scoring, complexes, l1, config.draws, options(panel))
        by_name = others | {name: [a[:, :, m] for a in found] for m, name in enumerate(METHODS)}
        for name, i in product(("noisy input", *METHODS, *extra), range(len(noise))):
            score, converged = (a[:, i] for a in by_name[name])
            row = {"panel": panel, "method": name, "noise": noise[i]}
            row |= statistics(score.reshape(1, -1), converged)
            penalty = dict(zip(METHODS, l1[i, :, 0], strict=True))
            rows.append(row | {"l1": penalty.get(name, np.nan)})
    return collect(config, key, rows)
