"""The linear programs over the KKT polyhedron, which keep their bases."""

import numpy as np

from pyomo_bighype.methods.linear.kkt import Kkt
from pyomo_bighype.numerics.arrays import Array, Box
from pyomo_bighype.numerics.linear_program import LinearProgram, LpSolution
from pyomo_bighype.numerics.timer import Timer

_CHOOSE_SIMPLEX = 0  # HiGHS then takes the primal method where only the cost has changed
_ROUNDING = 1e-12
_PIVOTS = 100  # this many count as one more solve


class Programs:
    """One program for the quantities and one for the prices, or one for both where rows join them.

    They take turns: any whole number names one. `work` counts solves, with their pivots, and
    counts a joint one twice.
    """

    def __init__(self, kkt: Kkt, timer: Timer) -> None:
        self._kkt, is_dual = kkt, kkt.is_dual
        groups = [np.ones(kkt.size, dtype=bool)] if is_dual is None else [~is_dual, is_dual]
        self._programs = [_Program(kkt, np.flatnonzero(group), timer) for group in groups]
        self._timer, self.work = timer, 0.0

    def __len__(self) -> int:
        return len(self._programs)

    def holding(self, columns: Array) -> list[int]:
        """The programs that hold any of these columns."""
        return [k for k, each in enumerate(self._programs) if np.isin(columns, each.columns).any()]

    def restrict(self, box: Box) -> None:
        """Replace the bounds on x, here and in the KKT conditions."""
        for ours, theirs in zip(self._kkt.bounds, box):
            ours[: len(theirs)] = theirs
        for program in self._programs:
            program.bounds = self._kkt.bounds.take(program.columns)

    def feasible_point(self) -> Array | None:
        z = zeros = np.zeros(self._kkt.size)
        for turn in range(len(self)):
            if (moved := self.minimise(turn, z, zeros)) is None:
                return None
            z = moved
        return z

    def minimise(
        self, turn: int, z: Array, cost: Array, bounds: Box | None = None,
        lower_sides: Array | None = None,
    ) -> Array | None:  # fmt: skip
        """z with this turn's part at its least cost, or None if there is no least.

        `cost` and `bounds` have an entry for all of z, and `lower_sides` one for all rows.
        """
        program = self._programs[turn % len(self)]
        pivots = -self._timer.counts["simplex iterations"]
        solution = program.minimise(cost, bounds, lower_sides)
        pivots += self._timer.counts["simplex iterations"]
        self.work += (1 + pivots / _PIVOTS) * 2 / len(self)
        if not solution.is_optimal:
            return None
        z = z.copy()
        z[program.columns] = solution.x
        return z


class _Program:
    """Minimises a linear function over the given columns of z, within the rows that hold them."""

    def __init__(self, kkt: Kkt, columns: Array, timer: Timer) -> None:
        self.columns, rows = columns, kkt.rows[:, columns]
        self._rows = np.flatnonzero(np.diff(rows.indptr))
        self.bounds = self._current = Box(*(end[columns] for end in kkt.bounds))
        self._sides = Box(*(end[self._rows] for end in kkt.sides))
        self._lower_sides = self._sides.lower
        self._program = LinearProgram(
            np.zeros(len(columns)), rows[self._rows], self._sides, self.bounds, timer,
            simplex_strategy=_CHOOSE_SIMPLEX,
        )  # fmt: skip

    def minimise(self, cost: Array, bounds: Box | None, lower_sides: Array | None) -> LpSolution:
        box = self.bounds if bounds is None else Box(*(end[self.columns] for end in bounds))
        if box is not self._current:
            moved = (box.lower != self._current.lower) | (box.upper != self._current.upper)
            at, self._current = np.flatnonzero(moved), box
            self._program.set_bounds(Box(box.lower[at], box.upper[at]), at)
        lower = self._sides.lower if lower_sides is None else lower_sides[self._rows]
        if lower is not self._lower_sides:
            at, self._lower_sides = np.flatnonzero(lower != self._lower_sides), lower
            self._program.set_sides(Box(lower[at], self._sides.upper[at]), at)
        self._program.set_cost(cost[self.columns])
        solution = self._program.solve()
        if not solution.is_optimal:
            return solution
        # A rounding error in a quantity, times a large price, would look like revenue.
        x = np.where(solution.x < box.lower + _ROUNDING, box.lower, solution.x)
        return solution._replace(x=np.where(x > box.upper - _ROUNDING, box.upper, x))
