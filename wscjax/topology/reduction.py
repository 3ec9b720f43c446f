"""Exact ranks of the boundary matrices, and an invertible block of each.

Read `B_k' z = 0` as one equation for each k-cell, in one unknown for each face. Most equations
can be ordered so that each brings in a single new unknown, which costs no arithmetic:

1. collapse across faces of at most two simplices, which settles a mesh in one graph search;
2. peel equations with one unknown left, and guess a few unknowns whenever there are none;
3. eliminate what the unused equations say of the guesses (the core), modulo a prime.

Weights play no part, so no tolerance does. The ranks are those over the reals unless the homology
has torsion of order `PRIME`.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

PRIME = 262139  # 2^17 products of residues add up exactly in float64
MAX_CORE = 2**23
"""Default limit on the entries of the dense core, which bounds the time to a few seconds."""
BATCH = 64

Pairs = tuple[np.ndarray, np.ndarray]
"""Unknowns, and the equation that settles each."""


def coboundary_matrix(faces: np.ndarray, n_faces: int, dtype: type = float) -> sparse.csr_array:
    """`B_k'` from a table of faces."""
    n, width = faces.shape
    signs: np.ndarray = np.tile(((-1) ** np.arange(width)).astype(dtype), n)
    starts = np.arange(n + 1, dtype=faces.dtype) * width
    return sparse.csr_array((signs, faces.flatten(), starts), shape=(n, n_faces))


def find_pivots(
    edges: np.ndarray, nodes: int, coboundaries: Iterable[sparse.csr_array], max_core: int
) -> list[Pairs]:
    """Pivot rows and columns of `B_1`, `B_2`, ..., until a core exceeds `max_core` entries.

    `coboundaries` are `B_2'`, `B_3'` and so on, in integers.
    """
    found = [_spanning_forest(edges, nodes)]
    for upper in coboundaries:
        # Pivot columns of one matrix are redundant rows of the next, since B B = 0.
        unknown = np.ones(upper.shape[1], bool)
        unknown[found[-1][1]] = False
        pairs = _reduce(upper, unknown, max_core)
        if pairs is None:
            break
        found.append(pairs)
    return found


def _graph(a: np.ndarray, b: np.ndarray, n: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(a)), (a, b)), shape=(n, n))


def _search(a: np.ndarray, b: np.ndarray, root: int) -> Pairs:
    """Vertices in breadth-first order from the last one, `root`, and the link to each."""
    order, parent = csgraph.breadth_first_order(_graph(a, b, root + 1), root, directed=False)
    link = np.empty(root + 1, np.int32)
    for near, far in ((a, b), (b, a)):
        used = np.flatnonzero(parent[far] == near)
        link[far[used]] = used
    return order[1:], link[order[1:]]


def _spanning_forest(edges: np.ndarray, n: int) -> Pairs:
    """Trees grown from the busiest node of each component, which leaves the least to guess."""
    a, b = edges.T
    count, component = csgraph.connected_components(_graph(b, a, n), directed=False)
    busiest = np.zeros(count, np.int64)
    np.maximum.at(busiest, component, np.bincount(edges.ravel(), minlength=n) * n + np.arange(n))
    roots = (busiest % n).astype(np.int32)
    nodes, links = _search(np.r_[b, np.full_like(roots, n)], np.r_[a, roots], n)
    return nodes[count:], links[count:]


def _reduce(matrix: sparse.csr_array, unknown: np.ndarray, max_core: int) -> Pairs | None:
    free, collapsed = _collapse(matrix, unknown)
    rest = np.delete(np.arange(matrix.shape[0]), collapsed)
    matrix = matrix[rest]
    levels, guesses = _peel(matrix, unknown)
    core = _eliminate(matrix, levels, guesses, max_core)
    if core is None:
        return None
    rows = [*(u for u, _ in levels), free, core[0]]
    columns = [*(rest[e] for _, e in levels), collapsed, rest[core[1]]]
    return np.concatenate(rows), np.concatenate(columns)


def _collapse(matrix: sparse.csr_array, unknown: np.ndarray) -> Pairs:
    cofaces = matrix.tocsc()
    outside = matrix.shape[0]
    degree = np.diff(cofaces.indptr)
    thin = np.flatnonzero(unknown & (degree >= 1) & (degree <= 2))
    first, last = cofaces.indices[cofaces.indptr[[thin, thin + 1]] - [[0], [1]]]
    equations, links = _search(np.where(first == last, outside, first), last, outside)
    return thin[links[::-1]], equations[::-1]


def _peel(matrix: sparse.csr_array, unknown: np.ndarray) -> tuple[list[Pairs], np.ndarray]:
    """Levels whose equations need only earlier levels and the guesses; and the guesses."""
    unknown = unknown.copy()
    cofaces = matrix.tocsc()
    holds = sparse.csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    left = holds @ unknown.astype(int)
    total = holds @ (unknown * np.arange(len(unknown)))  # names the last unknown, when one is left
    levels: list[Pairs] = []
    guesses = np.zeros(0, int)
    ready, pending = np.flatnonzero(left == 1), np.arange(len(left))
    while True:
        if ready.size:
            settled, first = np.unique(total[ready], return_index=True)
            levels.append((settled, ready[first]))
        else:
            pending = pending[left[pending] > 0]
            if not pending.size:
                return levels, guesses
            settled = _guess(matrix[pending], left[pending], unknown, 1 + len(guesses) // 8)
            guesses = np.r_[guesses, settled]
        unknown[settled] = False
        stop = cofaces.indptr[settled + 1]
        lengths = stop - cofaces.indptr[settled]
        ends = lengths.cumsum()
        touched = cofaces.indices[np.arange(ends[-1]) + (stop - ends).repeat(lengths)]
        np.subtract.at(left, touched, 1)
        np.subtract.at(total, touched, settled.repeat(lengths))
        ready = touched[left[touched] == 1]


def _guess(
    matrix: sparse.csr_array, left: np.ndarray, unknown: np.ndarray, count: int
) -> np.ndarray:
    """One unknown from each of the largest groups that two-unknown equations tie together."""
    live = matrix.indices[unknown[matrix.indices]]  # `left` of them for each equation
    first = left.cumsum() - left
    ties = first[left == 2]
    if not ties.size:
        return np.unique(live[first[:: max(1, len(left) // count)]])
    a, b = live[ties], live[ties + 1]
    group = csgraph.connected_components(_graph(a, b, len(unknown)), directed=False)[1]
    _, member, sizes = np.unique(group[a], return_index=True, return_counts=True)
    return a[member[np.argsort(-sizes, kind="stable")[:count]]].astype(int)


def _eliminate(
    equations: sparse.csr_array, levels: list[Pairs], guesses: np.ndarray, max_core: int
) -> Pairs | None:
    """Pivots among the guesses and the equations that peeling did not use."""
    width = len(guesses)
    rows = columns = np.zeros(0, int)
    if not (width and levels):
        return rows, columns
    settled, used = map(np.concatenate, zip(*levels, strict=True))
    unused = np.delete(np.arange(equations.shape[0]), used)
    matrix = equations.astype(np.int64)[:, np.r_[guesses, settled]]
    relations, steps = matrix[unused], matrix[used]
    # With the guesses first, settling is z = step @ z for a strictly lower triangular matrix.
    steps = -steps.multiply(steps.diagonal(width)[:, None])
    step = sparse.tril(sparse.vstack([0 * matrix[np.zeros(width, int)], steps]), -1, "csr")
    bounds = np.cumsum([0, width, *(len(u) for u, _ in levels)])
    spans = [slice(*pair) for pair in pairwise(bounds)]
    forward = [(span, step[span]) for span in spans]
    backward: list[tuple[slice, sparse.csr_array]] = []

    rng = np.random.default_rng(0)
    echelon = np.zeros((0, width))
    while True:
        # Random guesses that satisfy the pivots so far break just the relations that say more.
        probe = np.zeros((step.shape[0], 3), np.int64)
        probe[:width] = rng.integers(PRIME, size=(width, 3))
        probe[rows] = _modulo(probe[rows] - echelon @ probe[:width])
        broken = np.flatnonzero((relations @ _substitute(forward, probe) % PRIME).any(1))
        if not broken.size:
            return guesses[rows], unused[columns]
        if min(width, broken.size) * width > max_core:
            return None
        if not backward:
            transpose = step.T.tocsr()
            backward = [(span, transpose[span]) for span in reversed(spans)]
        chosen = rng.choice(broken, min(BATCH, broken.size), replace=False)
        block = _substitute(backward, relations[chosen].T.toarray(order="C"))[:width].T
        block, kept, new = _row_reduce(_modulo(block - block[:, rows] @ echelon))
        echelon = np.vstack([_modulo(echelon - echelon[:, new] @ block), block]).astype(float)
        rows, columns = np.r_[rows, new], np.r_[columns, chosen[kept]]


def _modulo(x: np.ndarray) -> np.ndarray:
    x = x.astype(np.int64, order="C", copy=False)
    return x - x // PRIME * PRIME  # NumPy vectorises this division, but not `%`


def _substitute(blocks: list[tuple[slice, sparse.csr_array]], z: np.ndarray) -> np.ndarray:
    for span, block in blocks:
        z[span] = _modulo(z[span] + block @ z)
    return z


def _row_reduce(block: np.ndarray) -> tuple[np.ndarray, list[int], list[int]]:
    """Reduced echelon form modulo `PRIME`, the rows that were independent, and their pivots."""
    kept, leading = [], []
    for i in range(len(block)):
        j = int(block[i].argmax())
        if block[i, j]:
            row = _modulo(block[i] * pow(int(block[i, j]), -1, PRIME))
            others = np.flatnonzero(block[:, j])
            block[others] = _modulo(block[others] - block[others, j, None] * row)
            block[i] = row
            kept.append(i)
            leading.append(j)
    return block[kept], kept, leading
