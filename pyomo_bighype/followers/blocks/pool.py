"""The vertices and routes found so far. A reply is a mix of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.numerics.arrays import Array, Sparse, from_entries

FAR = 1e3  # in a scaled game, how far along a ray lies the column that stands for it


class Columns(NamedTuple):
    """The commodity of each new column, and the columns' entries."""

    commodity: Array
    which: Array
    variable: Array
    value: Array


@dataclass(frozen=True, eq=False)
class Pool:
    """Each row of `columns` is a z, and the same row of `images` holds its sums.

    With weights that add up to one in each commodity, columns' @ weights is in the polyhedron.
    `marks` are two random combinations of the curved sums, which tell differences apart.
    """

    commodity: Array
    columns: Sparse
    images: Sparse
    marks: Array

    @classmethod
    def of(cls, new: Columns, to_sums: Sparse, probes: Array) -> "Pool":
        shape = (len(new.commodity), to_sums.shape[0])
        columns = from_entries(new.value, new.which, new.variable, shape)
        images = columns @ to_sums
        return cls(new.commodity, columns, images, images @ probes)

    def __len__(self) -> int:
        return len(self.commodity)

    @cached_property
    def to_sums(self) -> sp.csc_array:
        return self.images.T

    @cached_property
    def magnitudes(self) -> Sparse:
        return abs(self.images) if (self.images.data < 0).any() else self.images

    def joined(self, other: "Pool") -> "Pool":
        return Pool(
            np.concatenate((self.commodity, other.commodity)),
            _stacked(self.columns, other.columns),
            _stacked(self.images, other.images),
            np.concatenate((self.marks, other.marks)),
        )

    def take(self, kept: Array) -> "Pool":
        return Pool(self.commodity[kept], self.columns[kept], self.images[kept], self.marks[kept])


def _stacked(top: Sparse, bottom: Sparse) -> Sparse:
    """SciPy's `vstack` takes several times as long for matrices of this size."""
    parts = (top.data, bottom.data), (top.indices, bottom.indices)
    starts = np.concatenate((top.indptr, top.indptr[-1] + bottom.indptr[1:]))
    shape = (len(starts) - 1, top.shape[1])
    return sp.csr_array((*map(np.concatenate, parts), starts), shape=shape)
