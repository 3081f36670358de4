"""Factorisations of a matrix whose pattern is fixed and whose values change."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, from_entries, largest

DENSE_ORDER = 130  # up to here LAPACK is faster than SuperLU
_REFINEMENTS = 4
_REFINED, _USABLE = 1e-8, 1e-3  # the last correction's share of the solution: done, and tolerable
_PIVOTING = 0.01  # SuperLU's threshold, once diagonal pivots have failed
_ASYMMETRY = 1e-10  # relative; refinement removes so small an error at once
_SEMIDEFINITE = 1e-7  # a negative eigenvalue that is smaller is a rounding error
_LEAST_WEIGHT = 1e-30  # stands in for a curvature of zero

Solve: TypeAlias = Callable[[Array, bool], Array]  # of a right-hand side, and whether to transpose


class Factors(Protocol):
    static_regularisation: float  # the regularisation that keeps its pivots safe

    def factor(self, values: Array) -> None:
        """Values at repeated positions add up."""

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """NaN where the matrix is singular."""


def factors_for(rows: Array, columns: Array, order: int) -> Factors:
    return (DenseFactors if order <= DENSE_ORDER else SparseFactors)(rows, columns, order)


def negative_pivots(matrix: Sparse) -> Array:
    """Where a Cholesky factorisation breaks down, of a symmetric matrix with entries near one."""
    shifted = sp.csc_array(matrix + _SEMIDEFINITE * sp.eye_array(matrix.shape[0]))
    factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True, "Equil": False})
    return np.flatnonzero(factors.U.diagonal()[factors.perm_c] < 0)


class DenseFactors:
    """LAPACK's LU, of the rows over their largest entries where those exceed one.

    Otherwise a row that is far from binding can become a pivot, and its slack swamps the others.
    """

    static_regularisation = 1e-13

    def __init__(self, rows: Array, columns: Array, order: int) -> None:
        self._places, self._order = columns * order + rows, order

    def factor(self, values: Array) -> None:
        if order := self._order:
            matrix = np.bincount(self._places, values, order * order).reshape(order, order).T
            self._scales = 1 / np.maximum(np.abs(matrix).max(axis=1), 1.0)
            matrix *= self._scales[:, None]
            self._lu, self._pivots, _ = dgetrf(matrix, overwrite_a=True)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if not self._order:
            return right
        if transposed:
            return (dgetrs(self._lu, self._pivots, right, 1)[0].T * self._scales).T
        return dgetrs(self._lu, self._pivots, (right.T * self._scales).T)[0]


class SparseFactors:
    """LDL' by qdldl while scaling the rows makes the matrix symmetric, and else LU by SuperLU.

    qdldl keeps its symbolic analysis, so it factors 3 times (road networks) to 12 times (many
    small QPs) as fast as SuperLU. It cannot serve a game without a potential, and cannot pivot.

    The regularised matrix is quasi-definite, so its diagonal serves as pivots in any order.
    Refinement restores the digits that this loses; where it cannot, SuperLU exchanges rows.
    """

    static_regularisation = 1e-10

    def __init__(self, rows: Array, columns: Array, order: int) -> None:
        keys, self._places = np.unique(columns * np.int64(order) + rows, return_inverse=True)
        self._matrix = _pattern(keys, order)
        self._symmetric: _Ldl | None = _Ldl.of(keys, order)
        self._solve: Solve | None = None
        self._pivoted = False

    @cached_property
    def _general(self) -> "_Lu":
        return _Lu(self._matrix)

    def factor(self, values: Array) -> None:
        data = self._matrix.data
        data[:] = np.bincount(self._places, values, len(data))
        self._solve, self._pivoted = None, not np.isfinite(data).all()
        if self._pivoted:  # no exchange of rows would help
            return
        if self._symmetric and (solve := self._symmetric.factor(data)):
            self._solve = solve
        else:
            self._symmetric, self._solve = None, self._general.factor(data, 0.0)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        solution, accurate = self._refined(right, transposed)
        if not accurate and not self._pivoted:
            self._solve, self._pivoted = self._general.factor(self._matrix.data, _PIVOTING), True
            solution, _ = self._refined(right, transposed)
        return solution

    def _refined(self, right: Array, transposed: bool) -> tuple[Array, bool]:
        if self._solve is None:
            return np.full(right.shape, np.nan), False
        matrix = self._matrix.T if transposed else self._matrix
        solution, size = self._solve(right, transposed), np.inf
        for _ in range(_REFINEMENTS):
            correction = self._solve(right - matrix @ solution, transposed)
            solution += correction
            previous, size = size, largest(correction)
            if size <= _REFINED * largest(solution) or not size < 0.5 * previous:
                break
        return solution, size <= _USABLE * largest(solution) < np.inf


class _Ldl:
    """Factors W M, with W the diagonal that makes it symmetric.

    W undoes the scale of each follower's cost, which is found once. In the rows that define
    aggregates it is the cost's curvature in them, which changes.
    """

    def __init__(self, keys: Array, mirror: Array, order: int) -> None:
        columns, rows = np.divmod(keys, order)
        upper, above = np.flatnonzero(rows <= columns), np.flatnonzero(rows < columns)
        self._lower, self._columns = mirror[upper], columns[upper]
        self._beside, self._halves = (rows[above], columns[above]), np.array([above, mirror[above]])
        self._triangle = _pattern(keys[upper], order)
        self._weighed = np.zeros(0)  # the entries beside the diagonal that `_weights` are for
        self._weights: Array | None = None
        self._solver: Any = None
        self._scales: Array | None = None

    @classmethod
    def of(cls, keys: Array, order: int) -> "_Ldl | None":
        """None unless the pattern is symmetric."""
        mirrored = keys % order * order + keys // order
        mirror = np.argsort(mirrored)
        return cls(keys, mirror, order) if np.array_equal(mirrored[mirror], keys) else None

    def _find_weights(self, upper: Array, lower: Array) -> Array | None:
        """W, from the entries above the diagonal and their mirrors."""
        order = self._triangle.shape[0]
        (rows, columns), weights = self._beside, np.ones(order)
        if np.array_equal(upper, lower):
            return weights
        scales = weights.copy() if self._scales is None else self._scales
        upper, lower = scales[rows] * upper, scales[columns] * lower
        above, below = (np.bincount(columns, np.abs(half), order) for half in (upper, lower))
        np.divide(above, below, out=weights, where=below > 0)
        weights = np.maximum(weights, _LEAST_WEIGHT)
        upper, lower = weights[rows] * upper, weights[columns] * lower
        is_near = np.abs(upper - lower) <= _ASYMMETRY * np.abs(upper) + 1e6 * _LEAST_WEIGHT
        return weights * scales if is_near.all() else None

    def factor(self, data: Array) -> Solve | None:
        """None unless some W makes these values symmetric."""
        halves = data[self._halves]
        if not np.array_equal(halves, self._weighed):  # most steps change the diagonal alone
            self._weighed, self._weights = halves, self._find_weights(*halves)
            if self._weights is None and self._scales is None:
                self._scales = _balancing(*self._beside, halves, self._triangle.shape[0])
                self._weights = self._find_weights(*halves)
        if (weights := self._weights) is None:
            return None
        lower = weights[self._columns] * data[self._lower]
        self._triangle.data[:] = lower
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._triangle, upper=True)
            else:
                self._solver.update(self._triangle, upper=True)
        except (RuntimeError, ValueError):  # a pivot is exactly zero
            return None

        def solve(right: Array, transposed: bool) -> Array:
            if right.ndim > 1:
                return np.array([solve(one, transposed) for one in right.T]).T.reshape(right.shape)
            if transposed:
                return weights * self._solver.solve(right)
            return self._solver.solve(weights * right)

        return solve


class _Lu:
    """SuperLU in one fill-reducing order, found once."""

    def __init__(self, matrix: sp.csc_array) -> None:
        order = matrix.shape[0]
        rows, columns = matrix.indices, entry_rows(matrix.T)
        self._position = _fill_reducing_positions(rows, columns, order)
        self._inverse = np.argsort(self._position)
        keys = self._position[columns] * np.int64(order) + self._position[rows]
        self._sorted = np.argsort(keys)
        self._matrix = _pattern(keys[self._sorted], order)

    def factor(self, data: Array, threshold: float) -> Solve | None:
        """None if the matrix is exactly singular."""
        self._matrix.data[:] = data[self._sorted]
        options = {"SymmetricMode": True, "Equil": threshold > 0}
        try:
            lu = splu(self._matrix, "NATURAL", threshold, 1, 1, options)
        except RuntimeError:
            return None
        return lambda right, transposed: lu.solve(right[self._inverse], "NT"[transposed])[
            self._position
        ]


def _balancing(rows: Array, columns: Array, halves: Array, order: int) -> Array:
    """Weights with w[row] |upper| = w[column] |lower| along a spanning forest of the entries."""
    (upper, lower), edges = halves, np.flatnonzero(halves.all(axis=0))
    rows, columns, ratios = rows[edges], columns[edges], np.abs(upper[edges] / lower[edges])
    ends, shape = (np.r_[rows, columns], np.r_[columns, rows]), (order + 1, order + 1)
    graph = from_entries(np.r_[ratios, 1 / ratios], *ends, shape)
    # The last node is the parent of one node of each component.
    roots = np.unique(connected_components(graph, directed=False)[1][:-1], return_index=True)[1]
    graph += from_entries(np.ones(len(roots)), np.full(len(roots), order), roots, shape)
    parents = breadth_first_order(graph, order)[1]
    weights, parents[order] = np.r_[graph[parents[:-1], np.arange(order)], 1.0], order
    while (parents != order).any():
        weights, parents = weights * weights[parents], parents[parents]
    return weights[:-1]


def _pattern(keys: Array, order: int) -> sp.csc_array:
    """A matrix of zeros, with an entry for each sorted key column * order + row."""
    starts = np.searchsorted(keys // order, np.arange(order + 1))
    index = (keys % order).astype(np.int32), starts.astype(np.int32)
    return sp.csc_array((np.zeros(len(keys)), *index), shape=(order, order))


def _fill_reducing_positions(rows: Array, columns: Array, order: int) -> Array:
    """Minimum degree on the symmetric pattern, with the few very full rows put last."""
    both = np.r_[rows, columns], np.r_[columns, rows]
    pattern = from_entries(np.ones(2 * len(rows)), *both, (order, order))
    full = np.diff(pattern.indptr) > 16 + 5 * np.sqrt(order)
    rest = np.flatnonzero(~full)
    positions = np.empty(order, dtype=np.int64)
    positions[full] = len(rest) + np.arange(full.sum())
    if len(rest):
        part = pattern[rest][:, rest]
        dominant = sp.csc_array(part + sp.diags_array(part.sum(axis=1) + 1))
        positions[rest] = splu(
            dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        ).perm_c
    return positions
