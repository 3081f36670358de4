"""The projection onto one follower's polyhedron, and its Jacobian (the paper's Appendix A).

With the active rows R z = r as equalities, the projection of w is z = w - R^+ (R w - r), so
dz = (I - R^+ R) dw + R^+ dr. The pseudo-inverse R^+ lets active rows be dependent. It is kept by
active set. DAQP finds the projection from its last active set, or PIQP for a large follower.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

import daqp
import numpy as np
import scipy.sparse as sp

from pyomo_bighype.numerics.arrays import Array, Box, Sparse, largest
from pyomo_bighype.numerics.projections import ProjectionFailed, SparsePolyhedron
from pyomo_bighype.numerics.pseudo_inverse import DenseInverse, SparseInverse
from pyomo_bighype.numerics.timer import Timer

DENSE_ENTRIES = 100_000  # of a follower's rows; a larger follower stays sparse
FEASIBLE = 1e-11  # relative to the size of the point
_EQUALITY, _NO_LIMIT = 5, -1e30  # in DAQP's terms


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
    """rows @ z <= rhs, with equality from row `p` on. Each row has length one.

    `slopes` is d rhs / dx. `size` is the usual size of z, and `kept` the most pieces to keep.
    """

    def __init__(
        self, rows: Sparse, slopes: Sparse, p: int, size: float, kept: int, timer: Timer
    ) -> None:
        self.columns, (count, width) = np.unique(slopes.indices), rows.shape
        self._rows, self._slopes, self._size, self._kept = rows, slopes[:, self.columns], size, kept
        self._is_equality, self._point = np.arange(count) >= p, np.zeros(width)
        self._pieces: dict[bytes, Piece] = {}
        self._daqp: Any = None
        if count * max(width, len(self.columns)) <= DENSE_ENTRIES:
            self._rows, self._slopes = rows.toarray(), self._slopes.toarray()
            self._solve = self._by_daqp
        else:
            sides = Box(np.where(self._is_equality, 0.0, -np.inf), np.zeros(count))
            bounds = Box(np.full(width, -np.inf), np.full(width, np.inf))
            self._solve, self._piqp = self._by_piqp, SparsePolyhedron(rows, sides, bounds, timer)
        self.piece = self._piece(self._is_equality)  # that of the last projection

    def project(self, w: Array, rhs: Array) -> tuple[Array, bool]:
        """The nearest point, and whether it was found. If not, the set may be empty."""
        size = max(largest(w), 1e-2 * self._size)  # the solvers' tolerances are absolute
        if (found := self._solve(w / size, rhs / size)) is not None:
            self._point, self.piece = size * found[0], self._piece(found[1] | self._is_equality)
        return self._point, found is not None

    def _by_daqp(self, w: Array, rhs: Array) -> tuple[Array, Array] | None:
        lower = np.where(self._is_equality, rhs, _NO_LIMIT)
        if self._daqp is None:
            self._daqp, kinds = daqp.Model(), _EQUALITY * self._is_equality.astype(np.intc)
            flag = self._daqp.setup(np.eye(len(w)), -w, self._rows, rhs, lower, kinds)[0]
        else:
            flag = self._daqp.update(f=-w, bupper=rhs, blower=lower)
        if flag >= 0:
            self._daqp.settings = {"primal_tol": FEASIBLE}
            z, _, flag, info = self._daqp.solve()
            # DAQP sets dependent equalities aside, so a later right-hand side can break them.
            if flag > 0 and largest((self._rows @ z - rhs)[self._is_equality]) <= 100 * FEASIBLE:
                return z, info["lam"] > FEASIBLE
        self._daqp = None
        return None

    def _by_piqp(self, w: Array, rhs: Array) -> tuple[Array, Array] | None:
        sides = Box(np.where(self._is_equality, rhs, -np.inf), rhs)
        with suppress(ProjectionFailed):
            if (z := self._piqp(w, np.ones(len(w)), sides)) is not None:
                active = self._is_equality | (self._piqp.multipliers > rhs - self._rows @ z)
                piece = self._piece(active)
                exact = w - piece.inverse.minimum_norm((self._rows @ w - rhs)[active])
                is_feasible = (self._rows @ exact - rhs).max() <= FEASIBLE
                return exact if is_feasible else z, active
        return None

    def differentiate(self, piece: Piece, change: Array) -> Array:
        """dz/dx from dw/dx."""
        result = piece.inverse.project(change) if len(piece.index) else change.copy()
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
