"""A single-level mixed-integer program in arrays, and the test of a point against it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.methods.mip.program import Label, Program, Row, Terms
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows

Linear = dict[int, float]  # a factor for each column

# A row may be missed by these shares of its smallest coefficient, of its continuous terms and of
# all its terms. The last is rounding alone, so a big M on an integer variable buys no room.
ROW_TOLERANCE, _CONTINUOUS_TOLERANCE, ROUNDING = 1e-7, 1e-9, 1e-14
_FINEST_STEP = 1e-6  # of the largest coefficient; a solver cannot tell finer steps apart


class Limit(NamedTuple):
    """lower <= terms @ z <= upper."""

    terms: Linear
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Milp:
    """Minimise cost @ z + offset, with rows @ z within `sides` and z within `bounds`.

    Each row (w, a, b) of `products` says that z[w] = z[a] z[b].
    """

    cost: Array
    rows: Sparse
    sides: Box
    bounds: Box
    integer: Array
    products: Array = field(default_factory=lambda: np.zeros((0, 3), dtype=int))
    offset: float = 0.0

    @property
    def width(self) -> int:
        return len(self.cost)

    @cached_property
    def is_free(self) -> Array:
        return self.bounds.lower < self.bounds.upper

    def plus(self, limits: Sequence[Limit], columns: Sequence[tuple[float, ...]] = ()) -> "Milp":
        """With more rows, and more columns, each given as (lower, upper, is_integer)."""
        if not limits and not columns:
            return self
        lower, upper, integer = np.reshape(columns, (-1, 3)).T
        rows, terms = self.rows, [limit.terms for limit in limits]
        entries = (
            np.r_[rows.data, [a for row in terms for a in row.values()]],
            np.r_[rows.indices, np.array([j for row in terms for j in row], dtype=int)],
            np.r_[rows.indptr, rows.nnz + np.cumsum(list(map(len, terms)), dtype=int)],
        )
        rows = sp.csr_array(entries, shape=(len(entries[2]) - 1, self.width + len(lower)))
        rows.eliminate_zeros()
        return replace(
            self,
            cost=np.r_[self.cost, np.zeros(len(lower))],
            rows=rows,
            sides=Box(
                np.r_[self.sides.lower, [limit.lower for limit in limits]],
                np.r_[self.sides.upper, [limit.upper for limit in limits]],
            ),
            bounds=Box(np.r_[self.bounds.lower, lower], np.r_[self.bounds.upper, upper]),
            integer=np.r_[self.integer, integer > 0],
        )

    def within(self, columns: Array | int, lower: Array | float, upper: Array | float) -> "Milp":
        """With these further bounds on some columns."""
        low, high = self.bounds.lower.copy(), self.bounds.upper.copy()
        low[columns] = np.maximum(low[columns], lower)
        high[columns] = np.minimum(high[columns], upper)
        return replace(self, bounds=Box(low, high))

    def rounded(self, values: Array) -> Array:
        """A solver's point with whole integers, exact products and no bound overstepped."""
        z = values[: self.width]
        z = self.bounds.clip(np.where(self.integer, z.round(), z)) + 0.0
        w, a, b = self.products.T
        z[w] = z[a] * z[b]
        return z

    def tolerances(self, z: Array) -> Array:
        shares = ROUNDING + _CONTINUOUS_TOLERANCE * ~self.integer
        return ROW_TOLERANCE * self._smallest + self._sizes @ (shares * np.abs(z))

    def violated(self, z: Array) -> Array:
        """The rows that the point misses."""
        values = self.rows @ z
        excess = np.maximum(self.sides.lower - values, values - self.sides.upper)
        return np.flatnonzero(~(excess <= self.tolerances(z)))

    def heaviest_integer(self, rows: Array) -> int | None:
        """The free integer column with the largest coefficient in these rows, for its row."""
        sizes = self._sizes[rows]
        weights = sizes.data / self._smallest[rows][entry_rows(sizes)]
        weights *= (self.integer & self.is_free)[sizes.indices]
        return int(sizes.indices[weights.argmax()]) if weights.any() else None

    def split(self, column: int, value: float) -> list["Milp"]:
        """The parts below, at and above a whole value. A fixed column's terms are exact."""
        ends = ((-math.inf, value - 1), (value + 1, math.inf), (value, value))
        parts = [self.within(column, *end) for end in ends]
        return [part for part in parts if part.bounds.lower[column] <= part.bounds.upper[column]]

    def program(self) -> Program:
        """The form that the solvers take."""
        label, (lower, upper) = Label("integer", 0), self.bounds
        program = Program(lower.tolist(), upper.tolist(), self.integer.tolist())
        program.labels = [label] * self.width
        keys, factors = [(j,) for j in self.rows.indices.tolist()], self.rows.data.tolist()
        sides = zip(self.sides.lower.tolist(), self.sides.upper.tolist())
        for (i, k), side in zip(pairwise(self.rows.indptr.tolist()), sides):
            if side != (-math.inf, math.inf):
                program.rows.append(Row(dict(zip(keys[i:k], factors[i:k])), *side, label))
        for w, a, b in self.products.tolist():
            program.rows.append(Row({(a, b): 1.0, (w,): -1.0}, 0.0, 0.0, label))
        slopes: Terms = {(j,): a for j, a in sparse(self.cost).items()}
        program.objective = slopes | {(): self.offset}
        return program

    @cached_property
    def _sizes(self) -> Sparse:
        return abs(self.rows)

    @cached_property
    def _smallest(self) -> Array:
        return extremes(self.rows, np.abs(self.rows.data))[0]


def extremes(matrix: Sparse, sizes: Array) -> tuple[Array, Array]:
    """Each row's smallest and largest size that is not zero, from one size for each entry.

    Both are 1 for a row without any.
    """
    rows, count = entry_rows(matrix), matrix.shape[0]
    smallest, largest = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(smallest, rows, np.where(sizes > 0, sizes, np.inf))
    np.maximum.at(largest, rows, sizes)
    return np.where(largest > 0, smallest, 1.0), np.where(largest > 0, largest, 1.0)


def sparse(factors: Array) -> Linear:
    columns = np.flatnonzero(factors)
    return dict(zip(columns.tolist(), factors[columns].tolist()))


def row_of(matrix: Sparse, k: int) -> Linear:
    span = slice(matrix.indptr[k], matrix.indptr[k + 1])
    return dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist()))


def value_at(terms: Linear, z: Array) -> float:
    return float(sum(a * z[j] for j, a in terms.items()))


def highest(matrix: Sparse, box: Box) -> Array:
    """The largest value of each row over a box."""
    ends = np.where(matrix.data > 0, box.upper[matrix.indices], box.lower[matrix.indices])
    return np.bincount(entry_rows(matrix), matrix.data * ends, matrix.shape[0]).astype(float)


def power_of_two(sizes: Array | float) -> Array:
    """The nearest, by which numbers can be scaled without rounding."""
    return np.exp2(np.round(np.log2(sizes)))


@lru_cache(4096)
def common_step(factors: tuple[float, ...]) -> float | None:
    """The largest number of which all factors are whole multiples, or None if it is too fine."""
    if not factors:
        return None
    largest, parts = max(map(abs, factors)), 1
    for factor in factors:
        ratio = Fraction(factor / largest).limit_denominator(round(1 / _FINEST_STEP))
        parts = math.lcm(parts, ratio.denominator)
        if not math.isclose(ratio, factor / largest, rel_tol=ROUNDING) or parts * _FINEST_STEP > 1:
            return None
    return largest / parts
