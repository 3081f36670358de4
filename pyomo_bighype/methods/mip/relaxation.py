"""A linear relaxation of the KKT program, over which linear programs bound columns and slacks.

Each product is a column within its McCormick envelope. Complementarity enters only through the
duality identities, which hold the followers close to optimal and so bound their multipliers.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_bighype.methods.mip.conditioning import weakened
from pyomo_bighype.methods.mip.forms import envelope
from pyomo_bighype.methods.mip.intervals import POSITIVE, Intervals
from pyomo_bighype.methods.mip.program import LARGE, Label, Program, Row, Terms, linear_rows
from pyomo_bighype.numerics.arrays import Array, Box, largest, scale
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_MARGIN = 1e-6  # on every bound, far above the rounding of the sum that proves it
_ROUNDING = 1e-12  # of the largest dual; a smaller reduced cost of an unbounded column is zero
_PRIMAL_SIMPLEX = 4  # HiGHS's strategy; only the costs change, so the last basis stays feasible
_UNNAMED = Label("relaxation", 0)


class Relaxation:
    """The program's rows and the `cuts`, within the present bounds of `box`, which it narrows.

    `factors` are the columns that stand in products, and `entries` is the size of the matrix.
    """

    def __init__(self, program: Program, cuts: Sequence[Row], box: Intervals, timer: Timer) -> None:
        self._box, count = box, len(program.labels)
        self._lower, self._upper = box.lower[:count], box.upper[:count]
        self._products: dict[tuple[int, ...], int] = {}
        # The box's columns, which are the program's and then its slacks, and last the objective.
        forms: list[Terms] = [{(j,): 1.0} for j in range(count)]
        forms += [*program.slacks, self._lifted(program.objective)]
        rows = [
            weakened(row, self._lower, self._upper, LARGE)[0] for row in self._rows(program, cuts)
        ]
        rows = [
            row
            for row in rows
            if any(row.terms) and (row.lower, row.upper) != (-math.inf, math.inf)
        ]
        width = len(self._lower)
        matrix, sides = linear_rows(rows, width)
        sizes = np.array([max(abs(a) for key, a in row.terms.items() if key) for row in rows])
        matrix, self._sides = (
            scale(matrix, 1 / sizes, None),
            Box(sides.lower / sizes, sides.upper / sizes),
        )
        lower, upper = np.array(self._lower), np.array(self._upper)
        self._bounds = Box(
            np.where(lower < -LARGE, -np.inf, np.minimum(lower, LARGE)),
            np.where(upper > LARGE, np.inf, np.maximum(upper, -LARGE)),
        )
        self._lp = LinearProgram(
            np.zeros(width), matrix, self._sides, self._bounds, timer,
            simplex_strategy=_PRIMAL_SIMPLEX,
        )  # fmt: skip
        self._transposed, self.entries = matrix.T.tocsr(), matrix.nnz
        self.factors = sorted({j for key in self._products for j in key})
        self._forms, ends = linear_rows([Row(form, 0, 0, _UNNAMED) for form in forms], width)
        self._constants = -ends.lower
        self._least, self._most = np.full(len(forms), np.inf), np.full(len(forms), -np.inf)
        self._costed = np.zeros(0, dtype=int)

    def objective_bound(self) -> float | None:
        """None if the relaxation has no point, and so can prove no bound."""
        bound = self._minimum(len(self._constants) - 1, 1.0)
        if np.isinf(self._least[-1]):  # it may be unbounded
            self._minimum(0, 0.0)
        return None if np.isinf(self._least[-1]) else bound

    def may_gain(self, column: int, sign: float) -> bool:
        """Whether every solution so far has kept away from the bound that `tighten` would move."""
        if sign > 0:
            return self._least[column] > self._box.lower[column] + POSITIVE
        return self._most[column] < self._box.upper[column] - POSITIVE

    def tighten(self, column: int, sign: float) -> bool:
        """Move a column's lower bound, or for a negative sign its upper. Returns whether it did."""
        box, least = self._box, self._minimum(column, sign)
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

    def _rows(self, program: Program, cuts: Sequence[Row]) -> Iterator[Row]:
        for row in (*program.rows, *cuts):
            yield row._replace(terms=self._lifted(row.terms))
        for key, column in self._products.items():
            yield from envelope(key, column, self._lower, self._upper)
        for slack, column in zip(program.slacks, self._box.slacks):
            if self._box.upper[column] == 0:
                yield Row(slack, 0.0, 0.0, _UNNAMED)

    def _lifted(self, terms: Terms) -> Terms:
        """The terms with a column in place of each product."""
        for key in terms:
            if len(key) == 2 and key not in self._products:
                self._products[key] = len(self._lower)
                low, high = self._box.range_of({key: 1.0})
                self._lower.append(low)
                self._upper.append(high)
        return {(self._products[key],) if len(key) == 2 else key: a for key, a in terms.items()}
