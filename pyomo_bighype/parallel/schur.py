"""The KKT matrix of followers on several ranks, by a Schur complement in the aggregates."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs

from pyomo_bighype.numerics.arrays import Array, from_entries
from pyomo_bighype.numerics.factors import SparseFactors, factors_for
from pyomo_bighype.numerics.ranks import Ranks

_DENSE_ENTRIES = 2_000_000  # right-hand sides are solved for this many entries at a time


class SchurFactors:
    """`Factors` of [[M, J], [K, -I]], where M is this rank's and the last rows sum over all ranks.

    With S = I + (the sum of K M^-1 J), the aggregates change by S^-1 (the sum of K M^-1 r). The
    sums cross ranks in the calls and the layout of `KernelSystem`, so each rank may use either:
    the first solve after `factor` sums the right-hand side and then S, by rows, in one array.
    """

    static_regularisation = (
        SparseFactors.static_regularisation
    )  # M alone may be singular where the whole matrix is not

    def __init__(self, rows: Array, columns: Array, order: int, width: int, ranks: Ranks) -> None:
        self._ranks, self._width, self._inner = ranks, width, order - width
        inner = self._inner
        self._in_M = np.flatnonzero((rows < inner) & (columns < inner))
        self._factors = factors_for(rows[self._in_M], columns[self._in_M], inner)
        in_J = np.flatnonzero((rows < inner) & (columns >= inner))
        in_K = np.flatnonzero((rows >= inner) & (columns < inner))
        self._borders = (
            (in_J, columns[in_J] - inner, rows[in_J]),
            (in_K, rows[in_K] - inner, columns[in_K]),
        )
        self._felt = np.unique(columns[in_J] - inner)
        self._part: Array | None = None

    def factor(self, values: Array) -> None:
        self._factors.factor(values[self._in_M])
        self._J_transposed, self._K = (
            from_entries(values[at], rows, columns, (self._width, self._inner))
            for at, rows, columns in self._borders
        )
        self._part = np.zeros((self._width, self._width))
        count = max(1, _DENSE_ENTRIES // max(self._inner, 1))
        for start in range(0, len(self._felt), count):
            chosen = self._felt[start : start + count]
            columns = sp.csr_array(self._J_transposed[chosen]).toarray().T
            self._part[:, chosen] = self._K @ self._factors.solve(columns)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The aggregates' part of `right` must be zero."""
        width, own = self._width, right[: self._inner]
        outward, inward = self._K, self._J_transposed
        if transposed:
            outward, inward = inward, outward
        solution = self._factors.solve(own, transposed)
        if self._part is None:
            sums = self._ranks.sum(outward @ solution)
        else:
            sums = self._ranks.sum(np.r_[outward @ solution, self._part.ravel()])
            self._part = None
            if width:
                self._schur = dgetrf(sums[width:].reshape(width, width) + np.eye(width))[:2]
        if not width:
            return solution
        change = dgetrs(*self._schur, sums[:width], int(transposed))[0]
        return np.r_[self._factors.solve(own - inward.T @ change, transposed), change]
