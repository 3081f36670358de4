"""Bounds on multipliers that lose no reply.

Where R' multipliers = -F has a solution of the right signs, it has one on linearly independent
rows (Caratheodory's theorem). Bounds that hold for every such basis keep all pairs (x, y), though
not all their multipliers. So the multipliers that the leader uses through `dual_of` count as a part
of F. One choice of multipliers meets the bounds for all subsets of the other rows at once, because
a subset of independent rows is independent.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, from_entries

_BASES, _BASIS_SIZE = 3000, 30
_SINGULAR = 1e-14


def groups(R: Sparse) -> list[Array]:
    """The group of each row and of each variable. A row and its variables are in one group."""
    count, n = R.shape
    graph = from_entries(np.ones(R.nnz), entry_rows(R), count + R.indices, (count + n,) * 2)
    return np.split(connected_components(graph, directed=False)[1], [count])


def basic_bounds(
    R: Sparse, wanted: Array, F: Array, poll: Callable[[], None]
) -> Iterator[tuple[int, float, float]]:
    """Rows with bounds on their multipliers, given lower and upper bounds on F, shaped (n, 2).

    A group counts if it has a `wanted` row.
    """
    of_rows, of_variables = groups(R)
    for number in np.unique(of_rows[wanted]):
        poll()
        rows, columns = np.flatnonzero(of_rows == number), np.flatnonzero(of_variables == number)
        if not len(columns):  # a row on x alone needs no multiplier
            yield int(rows[0]), 0.0, 0.0
            continue
        block = R[rows][:, columns]
        found = _by_enumeration(block, F[columns])
        found = _by_network(block, F[columns]) if found is None else found
        if found is not None:
            yield from zip(rows.tolist(), *(found * (1 + 1e-9)).tolist())


def _by_enumeration(block: Sparse, F: Array) -> Array | None:
    count = block.shape[0]
    if max(block.shape) > 10 * _BASIS_SIZE or min(block.shape) > _BASIS_SIZE:
        return None
    rows = block.toarray()
    sizes = np.abs(rows).max(axis=1)
    rows = rows / sizes[:, None]
    _, values, directions = np.linalg.svd(rows, full_matrices=False)
    span = directions[values > _SINGULAR * values[0]]
    if math.comb(count, len(span)) > _BASES:
        return None
    bases = np.array(list(combinations(range(count), len(span))))
    squares = (rows @ span.T)[bases].transpose(0, 2, 1)
    values = np.linalg.svd(squares, compute_uv=False)
    regular = values[:, -1] > _SINGULAR * values[:, 0]
    if not regular.any() or (values[regular, -1] < 1e-7 * values[regular, 0]).any():
        return None
    maps = -np.linalg.inv(squares[regular]) @ span  # multipliers = maps @ F
    is_used = np.abs(maps) > _SINGULAR * np.abs(maps).max(axis=2, keepdims=True)
    ends = np.where(is_used[..., None], maps[..., None] * F, 0.0)
    found = np.zeros((2, count))
    np.minimum.at(found[0], bases[regular], ends.min(axis=3).sum(axis=2))
    np.maximum.at(found[1], bases[regular], ends.max(axis=3).sum(axis=2))
    return found / sizes


def _by_network(block: Sparse, F: Array) -> Array | None:
    """Flows and storage: in suitable units every basis has an inverse of entries 0, 1 and -1."""
    core = _distinct(block[np.diff(block.indptr) > 1])
    if (weights := _balance(core)) is not None:
        sizes = abs(sp.diags_array(weights) @ core).max(axis=0).toarray().ravel()
        units = 1 / np.where(sizes > 0, sizes, 1.0)
    elif (weights := _balance(core.T.tocsr())) is not None:
        units = np.abs(weights)
    else:
        return None
    first = block.indptr[:-1]
    most = units @ np.abs(F).max(axis=1) / np.abs(block.data[first] * units[block.indices[first]])
    return np.array([-most, most])


def _distinct(matrix: Sparse) -> Sparse:
    """Without rows that are multiples of earlier ones, such as the second side of a range."""
    matrix.sort_indices()
    first: dict[bytes, int] = {}
    for k, (i, j) in enumerate(zip(matrix.indptr, matrix.indptr[1:])):
        shape = matrix.data[i:j] / matrix.data[i]
        first.setdefault(matrix.indices[i:j].tobytes() + shape.tobytes(), k)
    return matrix[list(first.values())]


def _balance(matrix: Sparse) -> Array | None:
    """Weights on the rows with which each column has one entry, or two that cancel."""
    columns = matrix.tocsc()
    counts = np.diff(columns.indptr)
    if not matrix.nnz or counts.max() > 2:
        return None
    links: list[list[tuple[int, float]]] = [[] for _ in range(matrix.shape[0])]
    for at in columns.indptr[:-1][counts == 2].tolist():
        (i, k), (a, b) = columns.indices[at : at + 2].tolist(), columns.data[at : at + 2].tolist()
        links[i].append((k, -a / b))
        links[k].append((i, -b / a))
    weights = [0.0] * len(links)
    for root in range(len(links)):
        reached = [] if weights[root] else [root]
        weights[root] = weights[root] or 1.0
        for i in reached:
            for k, ratio in links[i]:
                if not weights[k]:
                    weights[k] = weights[i] * ratio
                    reached.append(k)
                elif not math.isclose(weights[k], weights[i] * ratio, rel_tol=1e-12):
                    return None
    return np.array(weights)
