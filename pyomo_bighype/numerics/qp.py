"""Small dense quadratic programs, which may be degenerate and need not be convex.

DAQP solves them. It needs a positive definite Hessian, so equalities are eliminated first, and the
curvature that remains is raised where it is too low.
"""

from typing import NamedTuple

import daqp
import numpy as np

from pyomo_bighype.numerics.arrays import Array, Box, largest

_SLACK = 1e-12  # lets rows that only together make an equality be met in floating point
_RANK = 1e-11  # a smaller singular value, or entry, of normalised rows is a rounding error
_LEAST_NORM = 1e-6  # a smaller row is not scaled up, since it may be a rounding error
_FEASIBLE = 1e-9  # by how much a row that no step can change may be violated


class Solution(NamedTuple):
    point: Array
    multipliers: Array


def least_distance(rows: Array, rhs: Array) -> Solution | None:
    """The shortest z with rows @ z <= rhs, or None if there is none."""
    norms, width = np.sqrt(np.einsum("ij,ij->i", rows, rows)), rows.shape[1]
    norms[norms == 0] = 1.0
    size = (-rhs / norms).max(initial=0.0)  # DAQP's tolerances are absolute
    if not size > 0 or not width:
        return Solution(np.zeros(width), np.zeros(len(rhs))) if size == 0 else None
    z, _, flag, info = daqp.solve(
        np.eye(width), np.zeros(width), rows / norms[:, None], rhs / norms / size,
        primal_tol=_SLACK,
    )  # fmt: skip
    return Solution(size * z, size * info["lam"] / norms) if flag > 0 else None


class Subspace:
    """The solutions of rows @ z = rhs: `minimum_norm(rhs)` plus the span of `basis`."""

    def __init__(self, rows: Array) -> None:
        self.rows, (height, width) = rows, rows.shape
        norms = np.maximum(np.abs(rows).max(axis=1, initial=0.0), _LEAST_NORM)
        # A row with one entry fixes its unknown. Most rows of an active set are such, and need no
        # part in the SVD.
        singles = np.flatnonzero(((rows != 0).sum(axis=1) == 1) & (norms > _LEAST_NORM))
        fixed, first = np.unique(rows[singles].nonzero()[1], return_index=True)
        singles, is_free, is_long = singles[first], np.ones(width, bool), np.ones(height, bool)
        is_free[fixed] = is_long[singles] = False
        long = rows[is_long] / norms[is_long, None]
        left, sizes, right = np.linalg.svd(long[:, is_free])
        rank = int((sizes > _RANK).sum())
        inverse, pivots = (right[:rank].T / sizes[:rank]) @ left[:, :rank].T, rows[singles, fixed]
        of_free = np.empty((len(right), height))
        of_free[:, is_long] = inverse / norms[is_long]
        of_free[:, singles] = -inverse @ (long[:, fixed] / pivots)
        self.inverse, self.basis = np.zeros((width, height)), np.zeros((width, len(right) - rank))
        self.inverse[is_free], self.inverse[fixed, singles] = of_free, 1 / pivots
        self.basis[is_free] = right[rank:].T

    def minimum_norm(self, rhs: Array) -> Array | None:
        point = self.inverse @ rhs
        point += self.inverse @ (rhs - self.rows @ point)
        consistent = largest(self.rows @ point - rhs) <= _FEASIBLE * (1 + 1e-3 * largest(point))
        return point if consistent else None


def minimise(
    hessian: Array, gradient: Array, subspace: Subspace, equal_to: Array, rows: Array,
    rhs: Array, least_curvature: float,
) -> Solution | None:  # fmt: skip
    """Minimise gradient' z + z' hessian z / 2 within a subspace, with rows @ z <= rhs.

    Curvature within the subspace is raised to `least_curvature`, which makes the problem convex.
    """
    origin, basis = subspace.minimum_norm(equal_to), subspace.basis
    if origin is None:
        return None
    reduced, slacks = rows @ basis, rhs - rows @ origin
    movable = np.abs(reduced).max(axis=1, initial=0.0) > _RANK
    if (slacks[~movable] < -_FEASIBLE).any():
        return None
    reduced, slacks = reduced[movable], slacks[movable]
    curvatures, axes = np.linalg.eigh(basis.T @ hessian @ basis)
    stretch = axes / np.sqrt(np.maximum(curvatures, least_curvature))
    free = -stretch @ (stretch.T @ (basis.T @ (gradient + hessian @ origin)))
    margin = _SLACK + 1e-15 * largest(free)
    found = least_distance(reduced @ stretch, slacks - reduced @ free + margin)
    if found is None:
        return None
    z, binding = free + stretch @ found.point, found.multipliers > 0
    if binding.any() and margin > 1.01 * _SLACK:  # a far minimiser costs digits; get them back
        z += np.linalg.lstsq(reduced[binding], (slacks - reduced @ z)[binding], rcond=1e-10)[0]
        if (closer := least_distance(reduced, slacks - reduced @ z + _SLACK)) is not None:
            z += closer.point
    multipliers = np.zeros(len(rhs))
    multipliers[movable] = found.multipliers
    return Solution(origin + basis @ z, multipliers)


class DenseRows(NamedTuple):
    """A polyhedron as subspace.rows @ z = equal_to and rows @ z <= rhs."""

    subspace: Subspace
    equal_to: Array
    rows: Array
    rhs: Array

    @classmethod
    def of(cls, rows: Array, sides: Box, bounds: Box) -> "DenseRows":
        rows = np.vstack((rows, np.eye(rows.shape[1])))
        lower, upper = np.r_[sides.lower, bounds.lower], np.r_[sides.upper, bounds.upper]
        equal = lower == upper
        below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        both = np.vstack((rows[above], -rows[below]))
        return cls(Subspace(rows[equal]), upper[equal], both, np.r_[upper[above], -lower[below]])

    def step(self, point: Array, hessian: Array, gradient: Array, least: float) -> Array | None:
        """The step from the point that minimises a quadratic model."""
        equal_to = self.equal_to - self.subspace.rows @ point
        rhs = self.rhs - self.rows @ point
        found = minimise(hessian, gradient, self.subspace, equal_to, self.rows, rhs, least)
        return found and found.point
