"""Pseudo-inverses of rows that may be dependent."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu

from pyomo_bighype.numerics.arrays import Array, Sparse

_DEPENDENT = 1e-10  # added to the Gram matrix of rows of length one, which may be dependent


def unit_rows(rows: Sparse) -> Array:
    """The factor that gives each row length one. It is one for an empty row."""
    lengths = np.sqrt(rows.multiply(rows).sum(axis=1))
    return 1 / np.where(lengths > 0, lengths, 1.0)


class SparseInverse:
    """The pseudo-inverse of sparse rows of length one, which may be dependent."""

    def __init__(self, rows: Sparse) -> None:
        self._rows, self._columns = rows, sp.csr_array(rows.T)
        gram = sp.csc_array(rows @ rows.T + _DEPENDENT * sp.eye_array(rows.shape[0]))
        self._factors = splu(gram, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def _weights(self, right: Array) -> Array:
        weights = self._factors.solve(right)
        for _ in range(2):  # removes the bias of the regularisation
            weights += self._factors.solve(right - self._rows @ (self._columns @ weights))
        return weights

    def minimum_norm(self, rhs: Array) -> Array:
        """The shortest z with rows @ z = rhs."""
        return self._columns @ self._weights(rhs)

    def project(self, z: Array) -> Array:
        """The projection of z onto the null space of the rows."""
        return z - self.minimum_norm(self._rows @ z)


class DenseInverse:
    """`SparseInverse` for a few dense rows, at the price of one product each time."""

    def __init__(self, rows: Array) -> None:
        self._rows, self._inverse = rows, rows
        if len(rows):
            gram = rows @ rows.T
            gram.flat[:: len(rows) + 1] += _DEPENDENT
            inverse = cho_solve(cho_factor(gram, check_finite=False), rows, check_finite=False)
            self._inverse = 2 * inverse - inverse @ (rows.T @ inverse)  # removes the bias

    @cached_property
    def _projector(self) -> Array:
        return np.eye(self._rows.shape[1]) - self._rows.T @ self._inverse

    def minimum_norm(self, rhs: Array) -> Array:
        return self._inverse.T @ rhs

    def project(self, z: Array) -> Array:
        return self._projector @ z
