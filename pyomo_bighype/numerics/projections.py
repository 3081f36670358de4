"""Projections onto convex sets, in a diagonal metric.

Each minimises sum(weights * (z - point) ** 2), and returns None if its set is empty.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import piqp
import scipy.sparse as sp
from scipy.linalg import qr

from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, largest
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.qp import DenseRows
from pyomo_bighype.numerics.timer import Timer

_FEASIBLE = 1e-9  # the most by which a projection may miss its set; the gate allows more
_EXACT = 1e-12  # a miss this small is a rounding error
_HUGE = 1e30  # stands for an infinite or undefined value, which SLSQP cannot take


class ProjectionFailed(Exception):
    """The solver did not converge, though the set is not known to be empty."""


class Projection(Protocol):
    def __call__(self, point: Array, weights: Array) -> Array | None: ...


class Knapsacks:
    """Rows lower <= a' z + sum(q z^2) / 2 <= upper on separate variables: simplices and balls.

    For a row's multiplier t the answer is z(t) = clip((w p - t a) / (w + t q)), and the row's
    value falls as t grows. One safeguarded Newton iteration finds t for all rows at once.
    On a simplex of 1000 variables that is ten times as fast as PIQP or OSQP. The point, the weights
    and the bounds have an entry for each stored entry of `rows`.
    """

    def __init__(self, rows: Sparse, curvature: Array, sides: Box, bounds: Box) -> None:
        self._row, self._a, self._q = entry_rows(rows), rows.data, curvature
        self._sides, self._box = sides, bounds
        self._is_curved = bool(self._q.any())
        self._multipliers = np.zeros(count := rows.shape[0])
        lowest = self._box.clip(np.where(self._a != 0, -self._a / self._q, 0.0))
        highest = self._box.clip(self._a * np.inf)
        curve = np.where(self._q > 0, 0.5 * self._q * lowest**2, 0.0)
        least = np.bincount(self._row, self._a * lowest + curve, count)
        most = np.bincount(self._row, np.where(self._q > 0, np.inf, self._a * highest), count)
        self._is_empty = bool(
            (np.maximum(least - sides.upper, sides.lower - most) > _FEASIBLE / 10).any()
        )

    def __call__(self, point: Array, weights: Array) -> Array | None:
        if self._is_empty:
            return None
        row, a, q, count = self._row, self._a, self._q, len(self._multipliers)
        z = self._box.clip(point)
        values = np.bincount(row, z * (a + 0.5 * q * z), count)
        target = self._sides.clip(values)
        low, high = np.where(values < target, -np.inf, 0.0), np.where(values > target, np.inf, 0.0)
        t, weighted = np.minimum(np.maximum(self._multipliers, low), high), weights * point
        for _ in range(300):
            metric = weights + t[row] * q if self._is_curved else weights
            unbounded = (weighted - t[row] * a) / metric
            z = self._box.clip(unbounded)
            normal = a + q * z if self._is_curved else a
            terms = 0.5 * z * (a + normal)
            excess = np.bincount(row, terms, count) - target
            size = 1e-3 + np.bincount(row, np.abs(terms), count)
            open_ = (np.abs(excess) > _FEASIBLE * size) & (high - low > 1e-14 * np.abs(t))
            slopes = normal * normal / metric
            rates = np.bincount(row, slopes * (z == unbounded), count)
            if not open_.any():
                break
            low, high = np.where(excess > 0, t, low), np.where(excess < 0, t, high)
            newton = t + excess / rates
            if not (usable := (newton > low) & (newton < high))[open_].all():
                further = 3 * t + excess / np.bincount(row, slopes, count)
                halfway = np.where(high - low < np.inf, 0.5 * (low + high), further)
                newton = np.where(usable, newton, halfway)
            t = np.where(open_, newton, t)
        self._multipliers = t
        # The last Newton step moves z itself, since t may have no digits left for it.
        last = (excess / np.maximum(rates, 1e-300))[row] * (z == unbounded)
        z = self._box.clip(z - last * normal / metric)
        missed = np.bincount(row, z * (a + 0.5 * q * z), count) - target
        if weights.min() < weights.max() and (np.abs(missed) > _EXACT * size).any():
            again = self(z, np.ones(len(z)))  # weights far apart cost digits; equal ones do not
            self._multipliers = t
            return again
        return z


class DensePolyhedron:
    """Rows on a few variables, by DAQP."""

    def __init__(self, rows: Sparse, sides: Box, bounds: Box) -> None:
        self._rows, self._box = DenseRows.of(rows.toarray(), sides, bounds), bounds

    def __call__(self, point: Array, weights: Array) -> Array | None:
        start = self._box.clip(point)
        step = self._rows.step(start, np.diag(weights), weights * (start - point), weights.min())
        return None if step is None else self._box.clip(start + step)


class SparsePolyhedron:
    """Rows on many variables, by PIQP. `multipliers` are those of the rows at the last answer."""

    def __init__(self, rows: Sparse, sides: Box, bounds: Box, timer: Timer) -> None:
        self._rows, self._sides, self._box, self._timer = rows, sides, bounds, timer
        self._is_equality = equal = sides.lower == sides.upper
        self._solver, self.multipliers = piqp.SparseSolver(), np.zeros(len(equal))
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(self._solver.settings, name, 10 * _EXACT)
        width = rows.shape[1]
        self._solver.setup(
            sp.identity(width, format="csc"), np.zeros(width), sp.csc_matrix(rows[equal]),
            sides.upper[equal], sp.csc_matrix(rows[~equal]), *sides.take(~equal), *bounds,
        )  # fmt: skip

    def __call__(self, point: Array, weights: Array, sides: Box | None = None) -> Array | None:
        self._timer.poll()
        equal, sides = self._is_equality, sides or self._sides
        weights = weights / np.exp(np.log(weights).mean())
        self._solver.update(
            P=sp.diags(weights, format="csc"), c=-weights * point, b=sides.upper[equal],
            h_l=sides.lower[~equal], h_u=sides.upper[~equal],
        )  # fmt: skip
        is_solved, found = self._solver.solve() == piqp.PIQP_SOLVED, self._solver.result
        self.multipliers[equal], self.multipliers[~equal] = found.y, found.z_u - found.z_l
        # An interior-point method only nears the bounds that bind.
        z = np.where(found.z_bl > 1e9 * (found.x - self._box.lower), -np.inf, found.x)
        z = self._box.clip(np.where(found.z_bu > 1e9 * (self._box.upper - found.x), np.inf, z))
        values = self._rows @ z
        is_feasible = largest(values - sides.clip(values)) <= _FEASIBLE * (1 + largest(z))
        if is_feasible and (is_solved or found.info.duality_gap_rel <= 1e3 * _FEASIBLE):
            return z
        # PIQP's own verdict on an empty set is no proof.
        check = LinearProgram(np.zeros(len(z)), self._rows, sides, self._box, self._timer).solve()
        if check.status != "infeasible":
            raise ProjectionFailed
        return None


class ConvexSet:
    """Linear rows and smooth convex constraints on a few variables, by SciPy's SLSQP.

    `curved` gives the values of those constraints and their Jacobian, and `limits` their sides.
    """

    def __init__(
        self, rows: Sparse, sides: Box, bounds: Box,
        curved: Callable[[Array], tuple[Array, Array]], limits: Box,
    ) -> None:  # fmt: skip
        dense, equal = rows.toarray(), np.flatnonzero(sides.lower == sides.upper)
        self._sides, self._box = Box(*np.hstack([sides, limits])), bounds
        self._last: Array | None = None
        from scipy.optimize import NonlinearConstraint  # slow to import, and seldom needed

        undefined: Any = np.where(np.isfinite(self._sides.upper), _HUGE, -_HUGE)

        def values(z: Array) -> Array:
            return np.nan_to_num(np.r_[dense @ z, curved(z)[0]], False, undefined, _HUGE, -_HUGE)

        def slopes(z: Array) -> Array:
            return np.nan_to_num(np.vstack((dense, curved(z)[1])), posinf=1e8, neginf=-1e8)

        if len(equal):  # SLSQP stops at dependent equalities
            _, triangle, order = qr(dense[equal].T, mode="economic", pivoting=True)
            equal = equal[order[: np.count_nonzero(np.abs(np.diag(triangle)) > _FEASIBLE)]]
        self._values, (lower, upper) = values, self._sides
        self._constraints = [
            NonlinearConstraint(
                lambda z, k=k: values(z)[k], lower[k], upper[k], lambda z, k=k: slopes(z)[k]
            )
            for k in (equal, np.flatnonzero(lower < upper))
            if len(k)
        ]

    def _violation(self, z: Array) -> float:
        values = self._values(z)
        return largest(values - self._sides.clip(values))

    def __call__(self, point: Array, weights: Array) -> Array | None:
        from scipy.optimize import Bounds, minimize

        clipped = self._box.clip(point)
        if self._violation(clipped) <= _EXACT:
            return clipped
        weights = weights / weights.max() / max(1.0, largest(point))
        for start in (self._last, clipped, self._box.clip(np.ones(len(point)))):
            if start is None:
                continue
            z = minimize(
                lambda z: (0.5 * weights @ (z - point) ** 2, weights * (z - point)), start,
                jac=True, method="SLSQP", bounds=Bounds(*self._box), constraints=self._constraints,
                options={"ftol": 1e-15, "maxiter": 200},
            ).x  # fmt: skip
            if self._violation(z) <= _FEASIBLE:
                self._last = z = self._box.clip(z)
                return z
        raise ProjectionFailed
