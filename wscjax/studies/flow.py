"""The flow study, Figure 1 of the paper: how well Algorithm 1 recovers a noisy flow."""

import dataclasses
from collections.abc import Callable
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
from wscjax.solvers.iteration import in_turn_on_cpu
from wscjax.solvers.numerics import divide
from wscjax.studies import portable
from wscjax.studies.flows import sparse_flows
from wscjax.studies.results import StudyResult, check_config, collect, stage, statistics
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


def correlation(estimate: Array, x: Array) -> Array:
    """The paper's score, `|estimate' x| / (|estimate| |x|)`; 0 if either is zero."""
    norms = jnp.linalg.norm(estimate, axis=-1) * jnp.linalg.norm(x, axis=-1)
    return divide(abs(jnp.sum(estimate * x, -1)), norms)


def _trial(
    config: FlowStudy,
    algorithm: Callable,
    tuning: bool,
    key: Array,
    cx: Complex,
    point: dict[str, Array],
) -> dict[str, tuple[Array, Array]]:
    """Scores and convergence on one set of flows; Algorithm 1 runs at a list of penalties."""
    count = config.tuning_draws if tuning else config.draws
    x, y = sparse_flows(key, cx, point["noise"], config.density, (count,))
    scores = {"noisy input": (correlation(y, x), jnp.array(True))}
    scores |= _estimated(algorithm, cx, x, y, jnp.stack([point[name] for name in METHODS]))
    if not tuning:
        scores |= dict(zip(DENOISERS, _denoised(cx, x, y), strict=True))
    return scores


def _estimated(
    algorithm: Callable, cx: Complex, x: Array, y: Array, penalties: Array
) -> dict[str, tuple[Array, Array]]:
    """The scores of `METHODS`, by penalty and flow. `penalties` has a row for each method."""
    flat = with_weights(cx, 2, jnp.ones_like(cx.weights[2]))
    boxes = jnp.array(list(METHODS.values()), y.dtype)

    def run(method: Array, penalty: Array, flow: Array) -> tuple[Array, Array]:
        l1 = penalties[method, penalty]
        box = tuple(boxes[method])
        found = algorithm(flat, y[flow], l1, bounds=box)
        return correlation(found.flow, x[flow]), found.converged

    # One flat batch of all triples traces faster than a batch of batches.
    shape = (*penalties.shape, len(y))
    triples = np.indices(shape).reshape(3, -1)
    scores, converged = (a.reshape(shape) for a in jax.vmap(run)(*triples))
    return {name: (scores[i], converged[i]) for i, name in enumerate(METHODS)}


@in_turn_on_cpu
def _denoised(cx: Complex, x: Array, y: Array) -> list[tuple[Array, Array]]:
    """The scores of `DENOISERS`, from one compiled copy of `denoise`."""

    def score(start: tuple[Array, Array]) -> tuple[Array, Array]:
        found = denoise(with_weights(cx, 2, start[0]), y, learn=start[1])
        return correlation(found.flow, x), found.converged

    flat = jnp.ones_like(cx.weights[2])
    starts = jnp.stack([flat, flat, cx.weights[2]]), jnp.array([False, True, False])
    return list(zip(*jax.lax.map(score, starts), strict=True))


@on_any_mesh
def flow_study(
    key: Array,
    config: FlowStudy | None = None,
    *,
    mixed_precision: bool = True,
    **running: Unpack[Running],
) -> StudyResult:
    """Correlation with the clean flow against noise, with a learned and with a flat metric.

    The "shared" panel gives both methods `config.l1`. The "tuned" panel gives each its best
    penalty at each noise level, found on separate draws; the table's `l1` column has them. That
    panel adds `denoise`, which sees a complex's draws together and is not told the noise level.
    Given the true weights, it shows the most that learning them could gain.
    Bands are over the flows, for these complexes.

    `mixed_precision` is that of `estimate_flow`. Further arguments are those of `sweep`.
    """
    config = config or FlowStudy()
    _, tuning, scoring = jax.random.split(key, 3)
    complexes = stack(draw_complexes(key, config))
    noise, penalties = np.array(config.noise, float), np.array(config.penalties, float)
    running = {"chunk": len(noise), **running}
    algorithm = partial(
        estimate_flow, iterations=config.iterations, mixed_precision=mixed_precision
    )

    grid = {"noise": noise} | dict.fromkeys(METHODS, np.tile(penalties, (len(noise), 1)))
    trial = partial(_trial, config, algorithm, True)
    tried = sweep(tuning, trial, grid, complexes, **stage(running, "tuning"))
    for name in METHODS:
        best = penalties[tried[name][0].mean((0, 2, 4)).argmax(1)]
        grid[name] = np.c_[np.full_like(best, config.l1), best]
    trial = partial(_trial, config, algorithm, False)
    scores = sweep(scoring, trial, grid, complexes, **stage(running, "scoring"))

    rows = []
    for j, (panel, extra) in enumerate({"shared": (), "tuned": DENOISERS}.items()):
        for name, i in product(("noisy input", *METHODS, *extra), range(len(noise))):
            score, converged = (a[:, i, 0, j] if name in METHODS else a[:, i] for a in scores[name])
            summary = statistics(score.reshape(1, -1), converged)
            l1 = grid[name][i, j] if name in METHODS else np.nan
            rows.append({"panel": panel, "method": name, "noise": noise[i], **summary, "l1": l1})
    return collect(config, key, rows)
