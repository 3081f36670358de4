"""Small mixed-integer linear programs in HiGHS."""

from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.numerics.arrays import Array, Box
from pyomo_bighype.numerics.linear_program import LinearProgram, deferring_interrupts
from pyomo_bighype.numerics.timer import Timer

_FEASIBLE = 2  # HiGHS's code for the status of a solution


class MilpSolution(NamedTuple):
    """`x` is the best point that was found, if any. `is_infeasible` means that there is none."""

    x: Array | None
    is_infeasible: bool


class IntegerProgram(LinearProgram):
    """A linear program in which the columns marked in `integer` are whole numbers.

    Its search ends after `nodes` nodes, so that its answer does not depend on the clock.
    """

    def __init__(
        self, cost: Array, rows: Any, sides: Box, bounds: Box, integer: Array, nodes: int,
        timer: Timer, tolerance: float, **options: Any,
    ) -> None:  # fmt: skip
        super().__init__(
            cost, rows, sides, bounds, timer, solver="choose", mip_max_nodes=nodes,
            mip_feasibility_tolerance=tolerance, primal_feasibility_tolerance=tolerance,
            dual_feasibility_tolerance=tolerance, mip_heuristic_run_feasibility_jump=False,
            **options,
        )  # fmt: skip
        highs, signals = self._highs, self._signals
        highs.changeColsIntegrality(len(cost), np.arange(len(cost)), integer.astype(np.uint8))
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(bool(signals)))

    def search(self) -> MilpSolution:
        highs, timer = self._highs, self._timer
        timer.counts["integer programs"] += 1
        timer.poll()
        highs.setOptionValue("time_limit", max(timer.remaining, 0.01))
        with deferring_interrupts(self._signals):
            highs.run()
        timer.poll()
        if highs.getInfo().primal_solution_status == _FEASIBLE:
            return MilpSolution(np.array(highs.getSolution().col_value), False)
        return MilpSolution(None, highs.getModelStatus().name == "kInfeasible")
