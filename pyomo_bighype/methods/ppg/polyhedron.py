"""The projection onto one follower's polyhedron, and its Jacobian (the paper's Appendix A).

With the active rows R z = r as equalities, the projection of w is z = w - R^+ (R w - r), so
dz = (I - R^+ R) dw + R^+ dr. The pseudo-inverse R^+ lets active rows be dependent. It is kept by
active set, and gives the projection itself for as long as that set stays optimal. OSQP finds the
next one.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from pyomo_bighype.game.spectrum import DEPENDENT, SparseInverse
from pyomo_bighype.numerics.arrays import Array, Sparse, compact, largest

DENSE_ENTRIES = 100_000  # of a follower's rows; a larger follower stays sparse
FEASIBLE = 1e-11  # relative to the size of the point


class DenseInverse:
    """`SparseInverse` for a few dense rows, at the price of one product each time."""

    def __init__(self, rows: Array) -> None:
        self._rows, self._inverse = rows, rows
        if len(rows):
            gram = rows @ rows.T
            gram.flat[:: len(rows) + 1] += DEPENDENT
            inverse = cho_solve(cho_factor(gram, check_finite=False), rows, check_finite=False)
            self._inverse = 2 * inverse - inverse @ (rows.T @ inverse)  # removes the bias

    @cached_property
    def _projector(self) -> Array:
        return np.eye(self._rows.shape[1]) - self._rows.T @ self._inverse

    def minimum_norm(self, rhs: Array) -> Array:
        return self._inverse.T @ rhs

    def least_squares(self, z: Array) -> Array:
        return self._inverse @ z

    def along(self, z: Array) -> Array:
        return self._projector @ z


class Piece:
    """The affine map that the projection is on one active set."""

    def __init__(self, rows: Any, slopes: Any, active: Array) -> None:
        self.active, self.index = active, np.flatnonzero(active)
        rows, self._slopes = rows[self.index], slopes
        is_sparse = sp.issparse(rows) and len(self.index)
        self.inverse: DenseInverse | SparseInverse = (
            SparseInverse(rows) if is_sparse else DenseInverse(_dense(rows))
        )

    @cached_property
    def in_x(self) -> Array:
        """dz/dx, in the columns of x that the follower's rows use."""
        return self.inverse.minimum_norm(_dense(self._slopes[self.index]))


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix


class Polyhedron:
    """rows @ z <= levels, with equality from row `p` on. Each row has length one.

    `slopes` is d levels / dx. `unit` is the usual size of z, and `kept` the most pieces to keep.
    """

    def __init__(self, rows: Sparse, slopes: Sparse, p: int, unit: float, kept: int) -> None:
        self.columns = np.unique(slopes.indices)
        self._sparse, self._p, self._unit, self._kept = rows, p, unit, kept
        self._rows, self._slopes = rows, slopes[:, self.columns]
        if rows.shape[0] * max(rows.shape[1], len(self.columns)) <= DENSE_ENTRIES:
            self._rows, self._slopes = rows.toarray(), self._slopes.toarray()
        self._times, self._transposed = compact(rows), compact(rows.T)
        self._pieces: dict[bytes, Piece] = {}
        self._is_equality = np.arange(rows.shape[0]) >= p
        self._multipliers, self._point = np.zeros(rows.shape[0]), np.zeros(rows.shape[1])
        self.piece = self._piece(self._is_equality)  # that of the last projection
        self._osqp: Any = None

    def project(self, w: Array, rhs: Array) -> tuple[Array, bool]:
        """The nearest point, and whether it is proven to be. If not, the set may be empty."""
        size = max(largest(w), 1e-2 * self._unit)
        if self._settle(w, rhs, self.piece, size, 2):
            return self._point, True
        for accuracy in (1e-6, 1e-11):
            if not self._solve(w, rhs, size, accuracy):
                break
            slacks = rhs - self._times @ self._point
            guess = self._piece((self._multipliers > np.maximum(slacks, 0)) | self._is_equality)
            self.piece = guess
            if self._settle(w, rhs, guess, size, 6):
                return self._point, True
        return self._point, False

    def differentiate(self, piece: Piece, change: Array) -> Array:
        """dz/dx from dw/dx."""
        result = piece.inverse.along(change) if len(piece.index) else change.copy()
        if len(self.columns):
            result[:, self.columns] += piece.in_x
        return result

    def _piece(self, active: Array) -> Piece:
        key = active.tobytes()
        piece = self._pieces.pop(key, None) or Piece(self._rows, self._slopes, active)
        self._pieces[key] = piece
        if len(self._pieces) > self._kept:
            del self._pieces[next(iter(self._pieces))]
        return piece

    def _settle(self, w: Array, rhs: Array, piece: Piece, size: float, rounds: int) -> bool:
        """Accept the piece's point if it meets the KKT conditions, or else exchange rows."""
        tolerance, p = FEASIBLE * size, self._p
        beyond = self._times @ w - rhs
        for left in reversed(range(rounds)):
            index = piece.index
            z = w - piece.inverse.minimum_norm(beyond[index])
            excess = self._times @ z - rhs
            # Dependent rows have many multipliers. The nearest to the last tend to keep their sign.
            multipliers = self._multipliers * piece.active
            multipliers[index] += piece.inverse.least_squares(
                w - z - self._transposed @ multipliers
            )
            wrong = np.where(piece.active, np.minimum(multipliers, -np.abs(excess)), -excess)
            wrong[p:] = -np.abs(excess[p:])
            if wrong.min() >= -tolerance:
                self.piece, self._point, self._multipliers = piece, z, multipliers
                return True
            if left:
                if largest(excess[index]) > tolerance:  # they conflict, and some are slack
                    active = piece.active & (excess >= -tolerance)
                else:
                    active = np.where(piece.active, multipliers >= -tolerance, excess > tolerance)
                piece = self._piece(active | self._is_equality)
        return False

    def _solve(self, w: Array, rhs: Array, size: float, accuracy: float) -> bool:
        """Move the point and the multipliers to OSQP's. False if it finds the set empty."""
        import osqp

        upper = np.clip(rhs / size, -1e20, 1e20)
        data = {"q": -w / size, "l": np.where(self._is_equality, upper, -np.inf), "u": upper}
        if self._osqp is None:
            rows = sp.csc_matrix(self._sparse)
            rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
            self._osqp = osqp.OSQP()
            self._osqp.setup(
                P=sp.identity(len(w), format="csc"), A=rows, **data,
                verbose=False, polishing=False, scaling=0, rho=1.0, max_iter=4000,
                adaptive_rho_interval=50, check_termination=10, eps_rel=0.0,
            )  # fmt: skip
        else:
            self._osqp.update(**data)
        self._osqp.update_settings(eps_abs=accuracy)
        self._osqp.warm_start(x=self._point / size, y=self._multipliers / size)
        result = self._osqp.solve(raise_error=False)
        status = result.info.status
        if status == "interrupted":  # OSQP takes the signal for itself
            raise KeyboardInterrupt
        if "infeasible" in status or not np.isfinite(result.x).all():
            return False
        self._point, self._multipliers = size * result.x, size * result.y
        return True
