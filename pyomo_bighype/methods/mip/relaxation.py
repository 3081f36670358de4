"""A linear relaxation of the KKT program, over which linear programs bound columns and slacks.

Each product is a column within its McCormick envelope. Complementarity enters only through the
duality identities, which hold the followers close to optimal and so bound their multipliers.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_bighype.methods.mip.conditioning import weakened
from pyomo_bighype.methods.mip.forms import envelope
from pyomo_bighype.methods.mip.intervals import POSITIVE, Intervals
from pyomo_bighype.methods.mip.program import LARGE, Label, Row, Terms, linear_rows
from pyomo_bighype.numerics.arrays import Array, Box, largest, scale
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_MARGIN = 1e-6  # on every bound, far above the rounding of the sum that proves it
_ROUNDING = 1e-12  # of the largest dual; a smaller reduced cost of an unbounded column is zero
_PRIMAL_SIMPLEX = 4  # HiGHS's strategy; only the costs change, so the last basis stays feasible
_UNNAMED = Label("relaxation", 0)


class Part(NamedTuple):
    """Some rows of a program, and the slacks among them by their columns in `Intervals`."""

    rows: list[Row]
    slacks: dict[int, Terms]
    objective: Terms


class Relaxation:
    """A part within the present bounds of `box`, which it narrows.

    `columns` are those of the box that it holds, and `factors` those that stand in products.
    `entries` is the size of its matrix.
    """

    def __init__(self, part: Part, box: Intervals, timer: Timer) -> None:
        self._box = box
        self._places: dict[tuple[int, ...], int] = {}  # our column for each of theirs, or product
        self._lower: list[float] = []
        self._upper: list[float] = []
        objective = self._lifted(part.objective)
        forms = {column: self._lifted(slack) for column, slack in part.slacks.items()}
        rows = [row._replace(terms=self._lifted(row.terms)) for row in part.rows]
        rows += [Row(slack, 0, 0, _UNNAMED) for j, slack in forms.items() if box.upper[j] == 0]
        products = [key for key in self._places if len(key) == 2]
        for key in products:
            factors = tuple(self._place((j,)) for j in key)
            rows += envelope(factors, self._places[key], self._lower, self._upper)
        self.factors = sorted({j for key in products for j in key})
        forms |= {key[0]: {(j,): 1.0} for key, j in self._places.items() if len(key) == 1}
        self.columns = {column: number for number, column in enumerate(forms)}
        self._forms, ends = linear_rows(
            [Row(form, 0, 0, _UNNAMED) for form in (*forms.values(), objective)], len(self._lower)
        )
        self._constants = -ends.lower
        self._least = np.full(len(self._constants), np.inf)  # over the solutions so far
        self._most, self._costed = -self._least, np.zeros(0, dtype=int)
        self._load(rows, timer)

    def _load(self, rows: list[Row], timer: Timer) -> None:
        """Whatever is out of HiGHS's range is relaxed."""
        rows = [weakened(row, self._lower, self._upper, LARGE)[0] for row in rows]
        rows = [row for row in rows if any(row.terms) and min(-row.lower, row.upper) < math.inf]
        matrix, sides = linear_rows(rows, len(self._lower))
        sizes = np.array([max(abs(a) for key, a in row.terms.items() if key) for row in rows])
        matrix = scale(matrix, 1 / sizes, None)
        lower, upper = np.array(self._lower), np.array(self._upper)
        self._sides = Box(sides.lower / sizes, sides.upper / sizes)
        self._bounds = Box(
            np.where(lower < -LARGE, -np.inf, np.minimum(lower, LARGE)),
            np.where(upper > LARGE, np.inf, np.maximum(upper, -LARGE)),
        )
        self._lp = LinearProgram(
            np.zeros(len(lower)), matrix, self._sides, self._bounds, timer,
            simplex_strategy=_PRIMAL_SIMPLEX,
        )  # fmt: skip
        self._transposed, self.entries = matrix.T.tocsr(), matrix.nnz

    def objective_bound(self) -> float | None:
        """None if the relaxation has no point, and so can prove no bound."""
        bound = self._minimum(len(self.columns), 1.0)
        if np.isinf(self._least[-1]):  # it may be unbounded
            self._minimum(0, 0.0)
        return None if np.isinf(self._least[-1]) else bound

    def may_gain(self, column: int, sign: float) -> bool:
        """Whether every solution so far has kept away from the bound that `tighten` would move."""
        if (form := self.columns.get(column)) is None:
            return False
        if sign > 0:
            return self._least[form] > self._box.lower[column] + POSITIVE
        return self._most[form] < self._box.upper[column] - POSITIVE

    def tighten(self, column: int, sign: float) -> bool:
        """Move a column's lower bound, or for a negative sign its upper. Returns whether it did."""
        box, least = self._box, self._minimum(self.columns[column], sign)
        before = box.lower[column], box.upper[column]
        box.narrow(column, *((least, math.inf) if sign > 0 else (-math.inf, -least)))
        return before != (box.lower[column], box.upper[column])

    def _minimum(self, form: int, sign: float) -> float:
        """A lower bound on sign times the form."""
        part = slice(*self._forms.indptr[form : form + 2])
        columns, slopes = self._forms.indices[part], sign * self._forms.data[part]
        size = largest(slopes) or 1.0
        self._lp.set_cost(np.zeros(len(self._costed)), self._costed)
        self._lp.set_cost(slopes / size, columns)
        self._costed = columns
        if not (solution := self._lp.solve()).is_optimal:
            return -math.inf
        values = self._forms @ solution.x + self._constants
        self._least, self._most = np.minimum(self._least, values), np.maximum(self._most, values)
        least = self._dual_bound(columns, slopes / size, solution.row_duals)
        least = size * (least - _MARGIN * (1 + abs(least))) + sign * self._constants[form]
        return float(least - _ROUNDING * abs(least))

    def _dual_bound(self, columns: Array, slopes: Array, duals: Array) -> float:
        """Weak duality holds for any duals, so the bound does not rest on HiGHS's tolerances.

        c'z = u'(A z) + (c - A'u)'z, and each term is least at an end (Neumaier and Shcherbina).
        """
        sides = np.where(duals > 0, *self._sides)
        duals = np.where(np.isfinite(sides), duals, 0.0)
        reduced = -(self._transposed @ duals)
        reduced[columns] += slopes
        ends = np.where(reduced > 0, *self._bounds)
        counts = np.isfinite(ends) | (np.abs(reduced) > _ROUNDING * max(1.0, largest(duals)))
        return float(duals[duals != 0] @ sides[duals != 0] + reduced[counts] @ ends[counts])

    def _lifted(self, terms: Terms) -> Terms:
        """The terms in our columns, where a product is one."""
        return {key and (self._place(key),): factor for key, factor in terms.items()}

    def _place(self, key: tuple[int, ...]) -> int:
        if key not in self._places:
            self._places[key] = len(self._lower)
            low, high = self._box.range_of({key: 1.0})
            self._lower.append(low)
            self._upper.append(high)
        return self._places[key]
