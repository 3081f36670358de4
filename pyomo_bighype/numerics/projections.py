"""Projections onto the pieces of the leader's set, in a diagonal metric.

Each minimises sum(weights * (z - point) ** 2) over its own `columns` of x, within their bounds,
and returns None if its set is empty.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from pyomo_bighype.numerics import qp
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows


class Projection(Protocol):
    columns: Array

    def __call__(self, point: Array, weights: Array) -> Array | None: ...


class Knapsacks:
    """Rows lower <= a' z + sum(q z^2) / 2 <= upper on separate variables: simplices and balls.

    For a row's multiplier t the answer is z(t) = clip((w p - t a) / (w + t q)), and the row's
    value falls as t grows. One safeguarded Newton iteration finds t for all rows at once.
    """

    def __init__(self, rows: Sparse, curvature: Array, sides: Box, bounds: Box) -> None:
        self.columns, self._row, self._a = rows.indices, entry_rows(rows), rows.data
        self._q, self._sides = curvature[self.columns], sides
        self._box = Box(bounds.lower[self.columns], bounds.upper[self.columns])
        self._is_curved = bool(self._q.any())
        self._multipliers = np.zeros(count := rows.shape[0])
        lowest = self._box.clip(np.where(self._a != 0, -self._a / self._q, 0.0))
        highest = self._box.clip(self._a * np.inf)
        curve = np.where(self._q > 0, 0.5 * self._q * lowest**2, 0.0)
        least = np.bincount(self._row, self._a * lowest + curve, count)
        most = np.bincount(self._row, np.where(self._q > 0, np.inf, self._a * highest), count)
        self._is_empty = bool((np.maximum(least - sides.upper, sides.lower - most) > 1e-10).any())

    def __call__(self, point: Array, weights: Array) -> Array | None:
        if self._is_empty:
            return None
        row, a, q, count = self._row, self._a, self._q, len(self._multipliers)
        z = self._box.clip(point)
        values = np.bincount(row, z * (a + 0.5 * q * z), count)
        target = self._sides.clip(values)
        low, high = np.where(values < target, -np.inf, 0.0), np.where(values > target, np.inf, 0.0)
        t, pulled = np.minimum(np.maximum(self._multipliers, low), high), weights * point
        for _ in range(300):
            stiffness = weights + t[row] * q if self._is_curved else weights
            unbounded = (pulled - t[row] * a) / stiffness
            z = self._box.clip(unbounded)
            normal = a + q * z if self._is_curved else a
            terms = 0.5 * z * (a + normal)
            excess = np.bincount(row, terms, count) - target
            size = 1e-3 + np.bincount(row, np.abs(terms), count)
            open_ = (np.abs(excess) > 1e-9 * size) & (high - low > 1e-14 * np.abs(t))
            yields = normal * normal / stiffness
            rates = np.bincount(row, yields * (z == unbounded), count)
            if not open_.any():
                break
            low, high = np.where(excess > 0, t, low), np.where(excess < 0, t, high)
            newton = t + excess / rates
            if not (usable := (newton > low) & (newton < high))[open_].all():
                further = 3 * t + excess / np.bincount(row, yields, count)
                halfway = np.where(high - low < np.inf, 0.5 * (low + high), further)
                newton = np.where(usable, newton, halfway)
            t = np.where(open_, newton, t)
        self._multipliers = t
        # The last Newton step moves z itself, since t may have no digits left for it.
        last = (excess / np.maximum(rates, 1e-300))[row] * (z == unbounded)
        z = self._box.clip(z - last * normal / stiffness)
        missed = np.bincount(row, z * (a + 0.5 * q * z), count) - target
        if weights.min() < weights.max() and (np.abs(missed) > 1e-12 * size).any():
            again = self(z, np.ones(len(z)))  # weights far apart cost digits; equal ones do not
            self._multipliers = t
            return again
        return z


class DenseRows(NamedTuple):
    """A polyhedron as subspace.rows @ z = equal_to and rows @ z <= levels."""

    subspace: qp.Subspace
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
        return cls(qp.Subspace(rows[equal]), upper[equal], both, np.r_[upper[above], -lower[below]])

    def step(self, point: Array, hessian: Array, gradient: Array, least: float) -> Array | None:
        """The step from the point that minimises a quadratic model."""
        equal_to, rhs = (
            self.equal_to - self.subspace.rows @ point,
            self.rhs - self.rows @ point,
        )
        found = qp.minimise(hessian, gradient, self.subspace, equal_to, self.rows, rhs, least)
        return found and found.point


class SmallPolyhedron:
    def __init__(self, columns: Array, rows: Sparse, sides: Box, bounds: Box) -> None:
        self.columns, self._box = columns, bounds
        self._rows = DenseRows.of(rows.toarray(), sides, bounds)

    def __call__(self, point: Array, weights: Array) -> Array | None:
        start = self._box.clip(point)
        step = self._rows.step(start, np.diag(weights), weights * (start - point), weights.min())
        return None if step is None else self._box.clip(start + step)


class ConvexSet:
    """Smooth convex constraints on a few variables, by SciPy's SLSQP."""

    def __init__(
        self, columns: Array, rows: Sparse, sides: Box, bounds: Box, curved: Any, ranges: Box
    ) -> None:
        self.columns, self._box = columns, bounds
        self._last: Array | None = None
        dense, v = rows.toarray(), np.zeros(curved.linear.shape[1])

        def values(z: Array) -> Array:
            v[columns] = z
            return np.nan_to_num(
                np.r_[dense @ z, curved(v)], nan=undefined, posinf=1e30, neginf=-1e30
            )

        def slopes(z: Array) -> Array:
            v[columns] = z
            return np.nan_to_num(
                np.vstack((dense, curved.jacobian(v).toarray()[:, columns])),
                posinf=1e8,
                neginf=-1e8,
            )

        self._sides = Box(np.r_[sides.lower, ranges.lower], np.r_[sides.upper, ranges.upper])
        undefined: Any = np.where(np.isfinite(self._sides.upper), 1e30, -1e30)
        equal = self._sides.lower == self._sides.upper
        self._values = values
        self._constraints = [
            NonlinearConstraint(
                lambda z, part=part: values(z)[part],
                self._sides.lower[part],
                self._sides.upper[part],
                lambda z, part=part: slopes(z)[part],
            )
            for part in (equal, ~equal)
            if part.any()
        ]

    def _excess(self, z: Array) -> float:
        values = self._values(z)
        return float(np.abs(values - self._sides.clip(values)).max())

    def __call__(self, point: Array, weights: Array) -> Array | None:
        clipped = self._box.clip(point)
        if self._excess(clipped) <= 1e-12:
            return clipped
        weights = weights / weights.max() / max(1.0, float(np.abs(point).max()))
        for start in (self._last, clipped, self._box.clip(np.ones(len(point)))):
            if start is None:
                continue
            z = minimize(
                lambda z: (0.5 * weights @ (z - point) ** 2, weights * (z - point)),
                start,
                jac=True,
                method="SLSQP",
                bounds=Bounds(*self._box),
                constraints=self._constraints,
                options={"ftol": 1e-15, "maxiter": 200},
            ).x
            if self._excess(z) <= 1e-9:
                self._last = z = self._box.clip(z)
                return z
        return self._last
