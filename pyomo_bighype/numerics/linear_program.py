"""Linear programs in HiGHS, which keep their model and their basis between solves."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_bighype.numerics.arrays import Array, Box
from pyomo_bighype.numerics.graphs import column_components
from pyomo_bighype.numerics.timer import Timer

# `threads` is one setting for the whole process, so it is left as the user's own solves have it.
_OPTIONS = {
    "output_flag": False,
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-10,  # the least that HiGHS allows
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,  # likewise; smaller entries are dropped
}
_STATUSES = {"kOptimal": "optimal", "kInfeasible": "infeasible", "kUnbounded": "unbounded"}
_PART = 2000  # variables
_ROW_WISE, _MINIMISE, _IRREDUCIBLE, _FREE = 2, 1, 6, 1  # HiGHS's codes


class LpSolution(NamedTuple):
    """`status` is "optimal", "infeasible", "unbounded" or "failed". The rest needs "optimal".

    A dual is the derivative of the least cost in the side or the bound that binds.
    """

    status: str
    x: Array
    cost: float
    row_duals: Array
    reduced_costs: Array

    @property
    def is_optimal(self) -> bool:
        return self.status == "optimal"


class LinearProgram:
    """Minimise cost @ x, with rows @ x within `sides` and x within `bounds`.

    Each end of a `Box` may be one number for all. `options` are HiGHS's own.
    """

    def __init__(
        self, cost: Array, rows: Any, sides: Box, bounds: Box, timer: Timer, **options: Any
    ) -> None:
        self._highs: Any = highspy.Highs()
        self._timer, rows = timer, sp.csr_array(rows)
        self._count, self._width = count, width = rows.shape
        for name, value in (_OPTIONS | options).items():
            self._highs.setOptionValue(name, value)
        self._highs.passModel(
            width, count, rows.nnz, _ROW_WISE, _MINIMISE, 0.0, cost, *_ends(bounds, width),
            *_ends(sides, count), rows.indptr, rows.indices, rows.data, np.zeros(width, np.int32),
        )  # fmt: skip
        self._signals = signals = list[Any]()
        self._highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(bool(signals)))

    def set_cost(self, cost: Array, columns: Array | None = None) -> None:
        columns = np.arange(self._width) if columns is None else columns
        self._highs.changeColsCost(len(columns), columns, cost)

    def set_bounds(self, bounds: Box, columns: Array | None = None) -> None:
        columns = np.arange(self._width) if columns is None else columns
        self._highs.changeColsBounds(len(columns), columns, *_ends(bounds, len(columns)))

    def set_sides(self, sides: Box, rows: Array | None = None) -> None:
        rows = np.arange(self._count) if rows is None else rows
        self._highs.changeRowsBounds(len(rows), rows, *_ends(sides, len(rows)))

    def add_rows(self, rows: Any, sides: Box) -> None:
        rows = sp.csr_array(rows)
        count = rows.shape[0]
        self._highs.addRows(
            count, *_ends(sides, count), rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )
        self._count += count

    def solve(self) -> LpSolution:
        """Run the simplex method from the last basis, and once more from none if that fails."""
        highs, timer = self._highs, self._timer
        timer.counts["linear programs"] += 1
        for _ in range(2):
            timer.poll()
            highs.setOptionValue("time_limit", highs.getRunTime() + max(timer.remaining, 0.01))
            with deferring_interrupts(self._signals):
                highs.run()
            timer.counts["simplex iterations"] += max(highs.getInfo().simplex_iteration_count, 0)
            if status := _STATUSES.get(highs.getModelStatus().name):
                break
            highs.clearSolver()
        if status != "optimal":
            timer.poll()
            return LpSolution(status or "failed", np.zeros(0), np.nan, np.zeros(0), np.zeros(0))
        found = highs.getSolution()
        x, duals, reduced = map(np.array, (found.col_value, found.row_dual, found.col_dual))
        return LpSolution(status, x, highs.getObjectiveValue(), duals, reduced)

    def irreducible_set(self) -> tuple[list[int], list[int]]:
        """After "infeasible": rows and columns' bounds that conflict, with none to spare.

        Both are empty if HiGHS finds no such set in a few seconds.
        """
        self._highs.setOptionValue("iis_strategy", _IRREDUCIBLE)
        self._highs.setOptionValue("iis_time_limit", min(max(self._timer.remaining, 0.01), 5.0))
        found = self._highs.getIis()[1]
        columns = zip(found.col_index_, found.col_bound_)
        return list(found.row_index_), [j for j, bound in columns if bound > _FREE]


def solve_in_parts(cost: Array, rows: Any, sides: Box, bounds: Box, timer: Timer) -> LpSolution:
    """One solve of a program that may fall into independent parts, as that of many followers does.

    The simplex method's time grows much faster than a program's size, so it takes a few at a time.
    """
    rows = sp.csr_array(rows)
    sides, bounds = Box(*_ends(sides, rows.shape[0])), Box(*_ends(bounds, rows.shape[1]))
    labels = column_components(rows)
    part = ((np.cumsum(np.bincount(labels)) - 1) // _PART)[labels]
    of_row = np.r_[part, 0][
        np.where(np.diff(rows.indptr), np.r_[rows.indices, 0][rows.indptr[:-1]], 0)
    ]
    (x, reduced), duals = np.zeros((2, len(cost))), np.zeros(rows.shape[0])
    for number in np.unique(part):
        j, k = np.flatnonzero(part == number), np.flatnonzero(of_row == number)
        found = LinearProgram(cost[j], rows[k][:, j], sides.take(k), bounds.take(j), timer).solve()
        if not found.is_optimal:
            return found
        x[j], duals[k], reduced[j] = found.x, found.row_duals, found.reduced_costs
    return LpSolution("optimal", x, float(cost @ x), duals, reduced)


@contextmanager
def deferring_interrupts(signals: list[Any]) -> Iterator[None]:
    """Note Ctrl-C in `signals`, and pass it on afterwards.

    Python handles a signal only while its own code runs, as it does in HiGHS's callback. But HiGHS
    swallows any exception that is raised there.
    """
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    signal.signal(signal.SIGINT, lambda *received: signals.append(received))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        while signals:
            previous(*signals.pop())


def _ends(box: Box, count: int) -> list[Array]:
    return [np.full(count, end, dtype=float) for end in box]
