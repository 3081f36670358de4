"""LU factorisations of a matrix whose pattern is fixed and whose values change."""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from pyomo_bighype.numerics.arrays import Array, from_entries, largest

DENSE_ORDER = 130  # up to here LAPACK is faster than SuperLU


class Factors(Protocol):
    static_regularisation: float  # the regularisation that keeps its pivots safe

    def factor(self, values: Array) -> None:
        """Values at repeated positions add up."""

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """NaN where the matrix is singular."""


def factors_for(rows: Array, columns: Array, order: int) -> Factors:
    return (DenseFactors if order <= DENSE_ORDER else SparseFactors)(rows, columns, order)


class DenseFactors:
    static_regularisation = 1e-13

    def __init__(self, rows: Array, columns: Array, order: int) -> None:
        self._places, self._order = columns * order + rows, order

    def factor(self, values: Array) -> None:
        if order := self._order:
            matrix = np.bincount(self._places, values, order * order).reshape(order, order).T
            self._lu, self._pivots, _ = dgetrf(matrix, overwrite_a=True)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        return dgetrs(self._lu, self._pivots, right, int(transposed))[0] if self._order else right


class SparseFactors:
    """SuperLU in one fill-reducing order, found once.

    The regularised matrix is quasi-definite, so its diagonal serves as pivots in any order.
    Refinement restores the digits that this loses; where it cannot, rows are exchanged.
    """

    static_regularisation = 1e-10

    def __init__(self, rows: Array, columns: Array, order: int) -> None:
        self._position = _fill_reducing_positions(rows, columns, order)
        self._inverse = np.argsort(self._position)
        keys = self._position[columns] * np.int64(order) + self._position[rows]
        keys, self._places = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys // order, np.arange(order + 1))
        index = (keys % order).astype(np.int32), starts.astype(np.int32)
        self._matrix = sp.csc_array((np.zeros(len(keys)), *index), shape=(order, order))
        self._lu: Any = None

    def factor(self, values: Array) -> None:
        self._matrix.data[:] = np.bincount(self._places, values, len(self._matrix.data))
        self._decompose(0.0)

    def _decompose(self, threshold: float) -> None:
        self._pivoted = threshold > 0
        self._lu = None
        if np.isfinite(self._matrix.data).all():
            options = {"SymmetricMode": True, "Equil": self._pivoted}
            try:
                self._lu = splu(self._matrix, "NATURAL", threshold, 1, 1, options)
            except RuntimeError:  # exactly singular
                self._lu = None

    def solve(self, right: Array, transposed: bool = False) -> Array:
        solution, accurate = self._refined(right[self._inverse], transposed)
        if not accurate and not self._pivoted:
            self._decompose(0.01)
            solution, _ = self._refined(right[self._inverse], transposed)
        return solution[self._position]

    def _refined(self, right: Array, transposed: bool) -> tuple[Array, bool]:
        if self._lu is None:
            return np.full(right.shape, np.nan), False
        matrix, mode = (self._matrix.T, "T") if transposed else (self._matrix, "N")
        solution, size = self._lu.solve(right, mode), np.inf
        for _ in range(4):
            correction = self._lu.solve(right - matrix @ solution, mode)
            solution += correction
            previous, size = size, largest(correction)
            if size <= 1e-8 * largest(solution) or not size < 0.5 * previous:
                break
        return solution, size <= 1e-3 * largest(solution)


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
