"""Array types, and small helpers for sparse matrices."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pyomo_bighype.numerics.checkpoints import checkpoint

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.csr_array

_DENSE_ENTRIES = 12_000  # below this, a dense product beats the call overhead of a sparse one


class Box(NamedTuple):
    """Lower and upper limits on each entry of a vector."""

    lower: Any
    upper: Any

    def clip(self, point: Array) -> Array:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def take(self, index: Array) -> "Box":
        return Box(self.lower[index], self.upper[index])


def inside(lower: Array, upper: Array, target: Array, margin: Array | float) -> Array:
    """The point nearest to the target that keeps a margin from the bounds, or else the middle."""
    margin = np.minimum(margin, np.maximum(upper - lower, 0) / 2)
    return np.clip(target, lower + margin, upper - margin)


def compact(matrix: Sparse, form: Any = sp.csr_array) -> Any:
    """The matrix in whichever form multiplies a vector faster."""
    small = matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES
    return matrix.toarray() if small else form(matrix)


def index_type(*sizes: int) -> Any:
    """The narrowest that SciPy takes for a matrix of these sizes. Its operations keep the type."""
    return np.int32 if max(sizes) < 2**31 else np.int64


def from_entries(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Sparse:
    """A sparse matrix from its entries. Repeated positions add up."""
    checkpoint()  # every phase of a set-up builds matrices
    kind = index_type(*shape, len(values))
    index = (np.asarray(rows, dtype=kind), np.asarray(columns, dtype=kind))
    return sp.csr_array((np.asarray(values, dtype=float), index), shape=shape)


def entry_rows(matrix: Sparse) -> Array:
    """The row of each stored entry."""
    checkpoint()
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def expand(matrix: Sparse, rows: Array) -> tuple[Array, Array]:
    """The stored entries of the given rows: for each, its place in `rows` and in the data."""
    first = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - first
    which = np.repeat(np.arange(len(rows)), counts)
    return which, np.arange(len(which)) + (first - np.cumsum(counts) + counts)[which]


def scale(matrix: Sparse, rows: Array | None, columns: Array | None) -> Sparse:
    """diag(rows) @ matrix @ diag(columns), with the same pattern."""
    data = matrix.data
    if rows is not None:
        data = data * np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        data = data * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def widened(matrix: Sparse, width: int) -> Sparse:
    """The matrix with empty columns added."""
    matrix = sp.csr_array(matrix)
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def magnitudes(matrix: Sparse) -> Sparse:
    """`abs` of a matrix that shares its pattern, and repeats no position."""
    return sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)


def largest(values: Array) -> float:
    """The largest magnitude, or zero for no values."""
    return float(np.abs(values).max()) if len(values) else 0.0


def largest_by(labels: Array, values: Array, count: int) -> Array:
    """For each label below `count`, the largest of its values, and at least zero."""
    result = np.zeros(count)
    np.maximum.at(result, labels, values)
    return result


def quantile_by(labels: Array, values: Array, count: int, share: float) -> Array:
    """For each label, this lower quantile of its positive, finite values, or NaN if it has none."""
    known = (values > 0) & np.isfinite(values)
    labels, values = labels[known], values[known]
    counts = np.bincount(labels, minlength=count)
    places = np.cumsum(counts) - counts + (share * (counts - 1)).astype(int)
    return np.r_[values[np.lexsort((values, labels))], np.nan][np.where(counts > 0, places, -1)]
