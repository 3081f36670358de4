"""Small dense quadratic programs, through SciPy's non-negative least squares.

These are solved thousands of times and are often degenerate. Lawson and Hanson's reduction to a
least-distance problem takes microseconds, and finds the active set exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from pyomo_bighype.numerics.arrays import Array, largest

_SLACK = 1e-12  # lets rows that only together make an equality be met in floating point


class Solution(NamedTuple):
    point: Array
    multipliers: Array


def least_distance(rows: Array, rhs: Array) -> Solution | None:
    """The shortest z with rows @ z <= levels, or None if there is none."""
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    norms[norms == 0] = 1.0
    needs = -rhs / norms
    worst = needs.max(initial=0.0)
    if not worst > 0:
        return Solution(np.zeros(rows.shape[1]), np.zeros(len(rhs))) if worst == 0 else None
    target = np.zeros(rows.shape[1] + 1)
    target[-1] = 1.0
    system = np.vstack((rows.T / -norms, needs))
    for _ in range(3):  # the reduction is accurate where |z| is about `worst`
        system[-1] = np.maximum(needs / worst, -1e9)
        try:
            weights, distance = nnls(system, target, maxiter=30 * len(rhs) + 30)
        except (RuntimeError, ValueError):
            return None
        if distance > 1e-2:
            break
        if distance < 1e-9:
            return None
        worst /= distance
    else:
        return None
    weights *= worst / distance**2
    return Solution(system[:-1] @ weights, weights / norms)


class Subspace:
    """The solutions of rows @ z = levels: `nearest(rhs)` plus the span of `basis`."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        if rows.size:
            norms = np.maximum(np.abs(rows).max(axis=1), 1e-6)
            left, sizes, right = np.linalg.svd(rows / norms[:, None])
            rank = int((sizes > 1e-11).sum())
            self.inverse = (right[:rank].T / sizes[:rank]) @ (left[:, :rank].T / norms)
            self.basis = right[rank:].T
        else:
            self.inverse, self.basis = rows.T, np.eye(rows.shape[1])

    def nearest(self, rhs: Array) -> Array | None:
        point = self.inverse @ rhs
        point += self.inverse @ (rhs - self.rows @ point)
        consistent = largest(self.rows @ point - rhs) <= 1e-9 * (1 + 1e-3 * largest(point))
        return point if consistent else None


def minimise(
    hessian: Array, gradient: Array, subspace: Subspace, equal_to: Array, rows: Array,
    rhs: Array, least_curvature: float,
) -> Solution | None:  # fmt: skip
    """Minimise gradient' z + z' hessian z / 2 within a subspace, with rows @ z <= levels.

    Curvature within the subspace is raised to `least_curvature`, which makes the problem convex.
    """
    origin, basis = subspace.nearest(equal_to), subspace.basis
    if origin is None:
        return None
    reduced, room = rows @ basis, rhs - rows @ origin
    movable = np.abs(reduced).max(axis=1, initial=0.0) > 1e-11
    if (room[~movable] < -1e-9).any():
        return None
    reduced, room = reduced[movable], room[movable]
    curvatures, axes = np.linalg.eigh(basis.T @ hessian @ basis)
    stretch = axes / np.sqrt(np.maximum(curvatures, least_curvature))
    free = -stretch @ (stretch.T @ (basis.T @ (gradient + hessian @ origin)))
    slack = _SLACK + 1e-15 * largest(free)
    found = least_distance(reduced @ stretch, room - reduced @ free + slack)
    if found is None:
        return None
    z, binding = free + stretch @ found.point, found.multipliers > 0
    if binding.any() and slack > 1.01 * _SLACK:  # a far minimiser costs digits; get them back
        z += np.linalg.lstsq(reduced[binding], (room - reduced @ z)[binding], rcond=1e-10)[0]
        if (closer := least_distance(reduced, room - reduced @ z + _SLACK)) is not None:
            z += closer.point
    multipliers = np.zeros(len(rhs))
    multipliers[movable] = found.multipliers
    return Solution(origin + basis @ z, multipliers)
