"""The set-up of a study, computed so that every kind of CPU gets the same trials.

Compiled sums and products round by the CPU's vector width and fused instructions, and LAPACK picks
the signs of eigenvectors by its kernels. A folder's digest would tell all of these apart.
"""

import math
from fractions import Fraction

import jax
import numpy as np
from jax import Array

from wscjax.topology.record import ArrayLike


def uniform(key: Array, count: int, low: float, high: float) -> np.ndarray:
    """`jax.random.uniform`, with `low + u (high - low)` worked out exactly before it is rounded."""
    unit = np.asarray(jax.random.uniform(key, (count,)))
    start, end = np.array([low, high], unit.dtype)
    offset, span = Fraction(float(start)), Fraction(float(end - start))
    return np.array([float(offset + Fraction(u) * span) for u in unit.tolist()], unit.dtype)


def normalized(weights: np.ndarray) -> np.ndarray:
    """The weights over their sum, which is exact and so has no order."""
    return weights / np.array(math.fsum(weights.tolist()), weights.dtype)


def eigenpairs(matrices: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """`eigh` of symmetric matrices. Vectors of simple eigenvalues agree to rounding on any CPU.

    Each vector points along one fixed, irregular direction. The sign of its largest entry would not
    do, as entries often tie. The work is in float64, as float32 mixes vectors of close eigenvalues.
    """
    matrices = np.asarray(matrices)
    values, vectors = np.linalg.eigh(matrices.astype(np.float64))
    direction = np.random.default_rng(0).random(matrices.shape[-1]) - 0.5
    vectors *= np.where(direction @ vectors < 0, -1, 1)[..., None, :]
    return values.astype(matrices.dtype), vectors.astype(matrices.dtype)
