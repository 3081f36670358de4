"""The projection onto a large polyhedron, in a diagonal metric."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_bighype.numerics.arrays import Array, Box, Sparse, largest, scale


class LargePolyhedron:
    """Newton's method on the rows' multipliers t, with z(t) = clip(point - rows' t / weights).

    It takes a few steps from the last answer, however far apart the weights are. Where it does not
    settle, OSQP finds the multipliers' neighbourhood, or proves the set empty.
    """

    def __init__(self, columns: Array, rows: Sparse, sides: Box, bounds: Box) -> None:
        self.columns, self._rows, self._sides, self._box = columns, rows, sides, bounds
        self._transposed, self._squares = sp.csr_array(rows.T), rows.power(2)
        self._multipliers = np.zeros(rows.shape[0])

    def __call__(self, point: Array, weights: Array) -> Array | None:
        size = np.exp(np.log(weights).mean())
        if (z := self._newton(point, weights)) is not None:
            return z
        self._osqp.update(Px=weights / size, q=-weights / size * point)
        result = self._osqp.solve(raise_error=False)
        if "infeasible" in result.info.status:
            return None
        self._multipliers = size * result.y[: len(self._multipliers)]
        z = self._newton(point, weights)
        return self._box.clip(result.x) if z is None else z

    def _newton(self, point: Array, weights: Array) -> Array | None:
        lower, upper = self._sides
        t = self._multipliers * np.isfinite(np.where(self._multipliers > 0, upper, lower))
        yields, damping = self._squares @ (1 / weights) + 1e-300, 1e-9

        def dual(t: Array) -> tuple[float, Array, Array, Array]:
            free = point - self._transposed @ t / weights
            z = self._box.clip(free)
            values = self._rows @ z
            excess = values - np.where(
                t > 0, upper, np.where(t < 0, lower, self._sides.clip(values))
            )
            return float(weights @ (z - point) ** 2 / 2 + t @ excess), z, z == free, excess

        value, z, moves, excess = dual(t)
        for _ in range(100):
            if largest(excess) <= 1e-11 * (1 + largest(z)):
                self._multipliers = t
                return z
            active = np.flatnonzero((t != 0) | (excess != 0) | (lower == upper))
            part = self._rows[active]
            curvature = scale(part, None, moves / weights) @ part.T
            side = np.where(t != 0, np.sign(t), np.sign(excess)) * (lower != upper)
            while damping < 1e4:
                trial, damped = t.copy(), curvature + sp.diags_array(damping * yields[active])
                trial[active] += splu(sp.csc_array(damped)).solve(excess[active])
                trial[side * trial < 0] = 0.0
                reached = dual(trial)
                is_level = reached[0] >= value - 1e-14 * abs(value)
                if reached[0] > value or (is_level and largest(reached[3]) < largest(excess)):
                    break
                damping = max(30 * damping, 1e-5)
            else:
                break
            t, (value, z, moves, excess), damping = trial, reached, max(damping / 30, 1e-10)
        self._multipliers = 0 * t
        return None

    @cached_property
    def _osqp(self) -> Any:
        import osqp

        identity, solver = sp.eye(len(self.columns), format="csc"), osqp.OSQP()
        matrix = sp.csc_matrix(sp.vstack([self._rows, identity]))
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
        solver.setup(
            identity, np.zeros(len(self.columns)), matrix, *np.hstack([self._sides, self._box]),
            verbose=False, eps_abs=1e-9, eps_rel=1e-9, eps_prim_inf=1e-9, max_iter=10_000,
        )  # fmt: skip
        return solver
