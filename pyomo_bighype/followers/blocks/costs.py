"""Functions of u = (x, sums), in the form in which the blocks' solver minimises them."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_bighype.game.functions import Functions
from pyomo_bighype.numerics.arrays import Array, Sparse, from_entries

DENSE_ENTRIES = 40_000  # of a matrix; beyond this, sparse products are faster
_ONE = np.ones(1)


class Curvature(NamedTuple):
    """A Hessian in u: entries, whose repeated positions add up, plus outer' @ outer."""

    values: Array
    rows: Array
    columns: Array
    outer: Array

    def plus(self, other: "Curvature", weight: float) -> "Curvature":
        weighted = other._replace(values=weight * other.values, outer=weight**0.5 * other.outer)
        return Curvature(*map(np.concatenate, zip(self, weighted)))

    def in_sums(self, m: int) -> Array | Sparse:
        """The entries' block in the sums, as its diagonal if it has nothing else."""
        count, at = self.outer.shape[1] - m, (self.rows >= m) & (self.columns >= m)
        rows, columns = self.rows[at] - m, self.columns[at] - m
        if np.array_equal(rows, columns):
            return np.bincount(rows, self.values[at], count)
        return from_entries(self.values[at], rows, columns, (count, count))

    def in_leader(self, m: int) -> Any:
        """The rows of x, dense if they are small."""
        at, (count, width) = self.rows < m, self.outer.shape
        if m * width <= DENSE_ENTRIES:
            rows = np.bincount(self.rows[at] * width + self.columns[at], self.values[at], m * width)
            return rows.reshape(m, width) + self.outer[:, :m].T @ self.outer
        rows = from_entries(self.values[at], self.rows[at], self.columns[at], (m, width))
        return rows + Sparse(self.outer[:, :m].T) @ Sparse(self.outer) if count else rows


class Cost(Protocol):
    def first(self, u: Array) -> tuple[float, Array]:
        """The value and the gradient."""

    def second(self, u: Array) -> Curvature:
        """The Hessian."""


class Plain(NamedTuple):
    """The `Cost` that is one function."""

    function: Functions

    def first(self, u: Array) -> tuple[float, Array]:
        return float(self.function(u)[0]), self.function.gradient(u, _ONE)

    def second(self, u: Array) -> Curvature:
        return curvature_of(self.function, u, _ONE)


def curvature_of(functions: Functions, u: Array, weights: Array) -> Curvature:
    """An infinite curvature, as of v ** 1.5 at zero, counts as none; the line search copes."""
    values, rows, columns = functions.hessian(u, weights)
    return Curvature(
        np.where(np.isfinite(values), values, 0.0), rows, columns, np.zeros((0, len(u)))
    )


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
