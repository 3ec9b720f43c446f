"""Enumeration of simplices on the host: closures and cliques, within a limit."""

import math

import numpy as np

MAX_SIMPLICES = 20_000_000
"""Default limit on the simplices of a complex, ten times those of a mesh of a million edges."""
CHUNK = 2**21


def check_count(count: int, limit: int, what: str) -> None:
    """Refuse to make `count` simplices if that is past the limit."""
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else f"10^{len(hex(count)) * 6 // 5 - 4}"
        raise ValueError(
            f"{what} needs {shown} simplices or more, past the limit of {limit:,}; "
            "pass a lower `order`, or raise `max_simplices`"
        )


def row_keys(rows: np.ndarray, base: int) -> np.ndarray:
    """Integers that sort as the rows do. The entries are from 0 to `base - 1`."""
    keys, bound = rows[:, 0].astype(np.int64), base
    for column in rows.T[1:]:
        if bound * base >= 2**63:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, bound = keys * base + column, bound * base
    return keys


def _argsort(keys: np.ndarray) -> np.ndarray:
    """NumPy sorts several times as fast as it argsorts, so let the keys carry their places."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(keys)
    return np.sort(keys << bits | np.arange(len(keys))) & (2**bits - 1)


def unique_rows(rows: np.ndarray, base: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in lexicographic order, and where each given row went."""
    keys = row_keys(rows, base)
    order = _argsort(keys)
    first = np.diff(keys[order], prepend=-1) != 0
    inverse = np.empty(len(rows), np.int32)
    inverse[order] = first.cumsum(dtype=np.int32) - 1
    return rows.take(order[first], axis=0), inverse


def close(groups: dict[int, np.ndarray], n: int, order: int | None, limit: int) -> list[np.ndarray]:
    """Face tables of the closure of `groups[k]`: sorted rows of vertices from 0 to `n - 1`."""
    top = max(groups) if order is None else min(max(groups), order)
    largest = max(groups) + 1
    count = 0
    for k in range(top + 1):
        count += math.comb(largest, k + 1)
        check_count(count, limit, f"the closure of a simplex of {largest:,} vertices")
    high = [rows for k, rows in groups.items() if k > top > 0]
    high = [unique_rows(rows, n)[0] for rows in high]
    count = sum(len(rows) * math.comb(rows.shape[1], top + 1) for rows in high)
    check_count(count // 4, limit, "the closure")  # repeats are dropped only once they are made
    made = [_subsets(rows, top + 1) for rows in high]

    faces, count = [], n
    above = np.zeros((0, top + 2), np.int32)
    for k in range(top, 0, -1):
        below = [np.delete(above, j, axis=1) for j in range(k + 2)]
        given = [groups[k]] if k in groups else []
        rows, inverse = unique_rows(np.concatenate(below + given + made), n)
        faces.append(inverse[: above.size].reshape(k + 2, -1).T)
        count += len(rows)
        check_count(count, limit, "the closure")
        above, made = rows, []
    check_count(count, limit, "the closure")
    faces += [above[:, ::-1], np.zeros((n, 1), np.int32)]
    return [np.ascontiguousarray(table) for table in faces[:0:-1]]


def _subsets(rows: np.ndarray, length: int) -> np.ndarray:
    """Every choice of `length` columns of every row."""
    picks = np.arange(rows.shape[1] - length + 1)[:, None]
    for j in range(1, length):
        parent, last = ranges(picks[:, -1] + 1, rows.shape[1] - length + j - picks[:, -1])
        picks = np.c_[picks[parent], last]
    return rows[:, picks].reshape(-1, length)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The given ranges in a row, and which range each entry came from."""
    parent = np.arange(len(starts)).repeat(lengths)
    return parent, np.arange(len(parent)) + (starts + lengths - lengths.cumsum())[parent]


def cliques(edges: np.ndarray, n: int, order: int, limit: int) -> list[np.ndarray]:
    """Cliques of 3 to `order + 1` vertices, by size, of distinct edges on 0 to `n - 1`."""
    # Cliques grow towards vertices of higher degree, so a hub has few ways to extend one.
    vertex = np.argsort(np.bincount(edges.ravel(), minlength=n), kind="stable").astype(np.int32)
    rank = np.argsort(vertex).astype(np.int32)
    edges = unique_rows(np.sort(rank[edges], axis=1), n)[0]
    keys = row_keys(edges, n)
    starts = np.searchsorted(edges[:, 0], np.arange(n + 1))
    found, current, count = [], edges, n + len(edges)
    for _ in range(order - 1):
        lengths = np.diff(starts)[current[:, -1]]
        cuts = np.searchsorted(lengths.cumsum(), np.arange(CHUNK, lengths.sum(), CHUNK))
        grown = []
        for part, choices in zip(np.split(current, cuts), np.split(lengths, cuts), strict=True):
            parent, place = ranges(starts[part[:, -1]], choices)
            new = edges[place, 1]
            for column in part.T[:-1]:
                wanted = column[parent].astype(np.int64) * n + new
                linked = keys.take(np.searchsorted(keys, wanted), mode="clip") == wanted
                parent, new = parent[linked], new[linked]
            grown.append(np.c_[part[parent], new])
            count += len(new)
            check_count(count, limit, "the clique complex")
        current = np.concatenate(grown)
        if not len(current):
            break
        found.append(vertex[current])
    return found
