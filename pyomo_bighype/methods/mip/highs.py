"""A linear `Program` in HiGHS.

HiGHS has no special ordered sets. A set whose members have moderate bounds gets a binary, and the
other sets are branched on here, with one run of HiGHS for each node.
"""

import heapq
import math
from pathlib import Path
from time import perf_counter
from typing import Any

import highspy
import numpy as np

from pyomo_bighype.errors import OptionError
from pyomo_bighype.methods.mip.engine import (
    KEPT_SOLUTIONS,
    OBJECTIVE_WEIGHT,
    Engine,
    Request,
    Run,
    Status,
    Unavailable,
)
from pyomo_bighype.methods.mip.program import LARGE, Label, Program, Row, linear_rows
from pyomo_bighype.numerics.arrays import Array

_ABSOLUTE_GAP = 1e-9
_ZERO = 1e-8  # a member of a set that is no larger counts as zero
_USUAL = {
    "mip_feasibility_tolerance": 1e-8,
    "primal_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,
}
_CAREFUL = {"mip_feasibility_tolerance": 1e-9, "presolve": "off"}
_STATUSES = {
    "kOptimal": Status.OPTIMAL,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kUnboundedOrInfeasible": Status.UNBOUNDED,
    "kTimeLimit": Status.TIME_LIMIT,
    "kInterrupt": Status.INTERRUPTED,
    **dict.fromkeys(
        (
            "kObjectiveBound",
            "kObjectiveTarget",
            "kIterationLimit",
            "kSolutionLimit",
            "kMemoryLimit",
        ),
        Status.OTHER_LIMIT,
    ),
}
_ROW_WISE, _MINIMISE, _FEASIBLE = 2, 1, 2


class Highs(Engine):
    title, package = "HiGHS", "highspy"
    objective_values = ("objectivebound", "objectivetarget")
    objective_differences = ("mipabsgap",)
    _highs: Any = None

    @classmethod
    def takes(cls, program: Program) -> bool:
        return program.is_linear

    @staticmethod
    def knows(option: str) -> bool:
        """Whether the name is one of HiGHS's options. Names of one word may be Gurobi's too."""
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        return "_" in option and highs.getOptionValue(option)[0].name != "kError"

    def load(self, request: Request, log: Path | None) -> None:
        if not self.takes(request.program):
            raise Unavailable(
                "HiGHS takes only linear programs", "use solver='gurobi' or solver='scip'"
            )
        self._highs = highs = highspy.Highs()
        self._set_options(request, log)
        self._width, self._start = len(request.program.labels), request.start
        self._program = program = _with_binaries(request.program)
        matrix, sides = linear_rows(program.rows, len(program.labels))
        objective, constant = linear_rows(
            [Row(program.objective, 0, 0, Label("", 0))], matrix.shape[1]
        )
        self._cost = OBJECTIVE_WEIGHT * objective.toarray()[0]
        accepted = highs.passModel(
            *matrix.shape[::-1], matrix.nnz, _ROW_WISE, _MINIMISE,
            -OBJECTIVE_WEIGHT * constant.lower[0], self._cost,
            np.array(program.lower, float), np.array(program.upper, float), *sides,
            matrix.indptr, matrix.indices, matrix.data, np.array(program.is_integer, np.int32),
        )  # fmt: skip
        if accepted.name == "kError":
            raise Unavailable("HiGHS refused the size of a coefficient")
        self._pairs = np.array(list(program.exclusive.values()), dtype=int).reshape(-1, 2)
        self._must_stop, self._cutoff = False, self._option("objective_bound")
        callback = highs.cbMipInterrupt if any(program.is_integer) else highs.cbSimplexInterrupt
        callback.subscribe(lambda event: event.interrupt(self._must_stop))

    def _set_options(self, request: Request, log: Path | None) -> None:
        """`threads` is one setting for the whole process, so only `parallel` follows the user's."""
        options: dict[str, Any] = {"output_flag": False, "log_to_console": False}
        options |= _USUAL | (_CAREFUL if request.is_careful else {})
        options |= {"mip_rel_gap": request.gap, "mip_abs_gap": OBJECTIVE_WEIGHT * _ABSOLUTE_GAP}
        if request.threads == 1:
            options["parallel"] = "off"
        if request.nodes is not None:
            options["mip_max_nodes"] = request.nodes
        if log is not None:
            options["log_file"] = str(log)
        for name, value in (*options.items(), *request.options.items()):
            status, default = self._highs.getOptionValue(name)
            if status.name == "kError":
                raise OptionError(f"HiGHS has no option '{name}'. Correct it in solver_options.")
            if isinstance(default, float) and isinstance(value, int):
                value = float(value)
            try:
                is_refused = self._highs.setOptionValue(name, value).name == "kError"
            except TypeError:
                is_refused = True
            if is_refused:
                raise OptionError(f"HiGHS's '{name}' cannot be {value!r}.")
        if log is not None:
            self._highs.setOptionValue("output_flag", True)

    def optimise(self, seconds: float) -> None:
        """Best-first branching on the sets. A node lists the columns that it holds at zero."""
        deadline = perf_counter() + min(seconds, self._option("time_limit"))
        self._found: list[tuple[float, Array]] = []
        self._nodes, self._bound, self._status = 0, math.inf, Status.OPTIMAL
        waiting: list[tuple[float, int, tuple[int, ...]]] = [(-math.inf, 0, ())]
        while waiting and not self._is_closed(waiting[0][0]):
            inherited, _, zeros = heapq.heappop(waiting)
            status, bound, values = self._solve_node(zeros, deadline)
            bound, pair = max(bound, inherited), self._pair_to_branch_on(status, values, zeros)
            if values is not None and pair is None:
                self._found.append((self._highs.getObjectiveValue(), values[: self._width]))
                self._found.sort(key=lambda found: found[0])
            if status is Status.UNBOUNDED and pair is None and self._is_empty(deadline):
                continue
            if pair is not None and status in (Status.OPTIMAL, Status.UNBOUNDED):
                for column in pair:
                    heapq.heappush(waiting, (bound, -len(zeros), (*zeros, column)))
            elif status is not Status.INFEASIBLE:
                self._bound = min(self._bound, bound)
                if status is not Status.OPTIMAL:
                    self._status = status
                    break
        self._bound = min([self._bound, *(node[0] for node in waiting)])

    def _is_closed(self, bound: float) -> bool:
        if not self._found:
            return False
        best = self._found[0][0]
        return best - bound <= max(
            self._option("mip_rel_gap") * abs(best), self._option("mip_abs_gap")
        )

    def _solve_node(
        self, zeros: tuple[int, ...], deadline: float
    ) -> tuple[Status, float, Array | None]:
        """The node's status, its bound, and its best point if it has one."""
        highs, program = self._highs, self._program
        if self._must_stop:
            return Status.INTERRUPTED, -math.inf, None
        if self._nodes > self._option("mip_max_nodes"):
            return Status.OTHER_LIMIT, -math.inf, None
        if zeros:
            highs.setOptionValue("output_flag", False)
            lower, upper = np.array(program.lower), np.array(program.upper)
            held = list(zeros)
            lower[held], upper[held] = np.maximum(lower[held], 0), np.minimum(upper[held], 0)
            if (lower > upper).any():
                return Status.INFEASIBLE, math.inf, None
            highs.changeColsBounds(len(lower), np.arange(len(lower)), lower, upper)
        elif self._start is not None and any(program.is_integer):
            known = np.flatnonzero(np.isfinite(self._start))
            highs.setSolution(len(known), known, self._start[known])
        status = self._run(deadline)
        info = highs.getInfo()
        self._nodes += max(info.mip_node_count, bool(zeros))
        if status is Status.UNBOUNDED:
            return status, -math.inf, None
        has_point = info.primal_solution_status == _FEASIBLE
        values = np.array(highs.getSolution().col_value) if has_point else None
        if any(program.is_integer):
            return status, info.mip_dual_bound, values
        return status, highs.getObjectiveValue() if status is Status.OPTIMAL else -math.inf, values

    def _run(self, deadline: float) -> Status:
        highs = self._highs
        if (seconds := deadline - perf_counter()) <= 0:
            highs.clearSolver()
            return Status.TIME_LIMIT
        # The clock of a linear program runs on from one solve to the next, and a MIP's does not.
        spent = 0.0 if any(self._program.is_integer) else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + seconds)
        highs.setOptionValue("objective_bound", self._cutoff)  # a MIP's run resets it
        highs.run()
        return _STATUSES.get(highs.getModelStatus().name, Status.FAILED)

    def _is_empty(self, deadline: float) -> bool:
        """HiGHS may not know whether a node is unbounded or infeasible. With no costs it does."""
        count = len(self._cost)
        self._highs.changeColsCost(count, np.arange(count), np.zeros(count))
        status = self._run(deadline)
        if status is Status.OPTIMAL:
            values = np.array(self._highs.getSolution().col_value)
            value = self._cost @ values + self._highs.getObjectiveOffset()[1]
            self._found.insert(0, (value, values[: self._width]))
        self._highs.changeColsCost(count, np.arange(count), self._cost)
        return status is Status.INFEASIBLE

    def _pair_to_branch_on(
        self, status: Status, values: Array | None, zeros: tuple[int, ...]
    ) -> list[int] | None:
        """The set that the point violates most. In an unbounded node, any that is still open."""
        pairs = self._pairs[~np.isin(self._pairs, zeros).any(axis=1)]
        if values is None or not len(pairs):
            return pairs[0].tolist() if status is Status.UNBOUNDED and len(pairs) else None
        violations = np.abs(values[pairs]).min(axis=1)
        return pairs[violations.argmax()].tolist() if violations.max() > _ZERO else None

    def interrupt(self) -> None:
        self._must_stop = True

    def result(self) -> Run:
        status, bound, cutoff = self._status, self._bound, self._cutoff
        found = self._found[:KEPT_SOLUTIONS]
        if status is Status.OPTIMAL and not (found and found[0][0] <= cutoff):
            status = Status.INFEASIBLE if cutoff == math.inf else Status.OTHER_LIMIT
        return Run(
            status,
            [values for _, values in found],
            found[0][0] / OBJECTIVE_WEIGHT if found else None,
            -math.inf if status is Status.FAILED else min(bound, cutoff) / OBJECTIVE_WEIGHT,
            self._option("mip_rel_gap"),
            self._nodes,
            self._option("mip_abs_gap") / OBJECTIVE_WEIGHT,
        )

    def _option(self, name: str) -> Any:
        return self._highs.getOptionValue(name)[1]

    def close(self) -> None:
        if self._highs is not None:
            self._highs.setOptionValue("log_file", "")
            self._highs = None


def has_wide_sets(program: Program) -> bool:
    """Whether HiGHS would need a run for each node, which a solver with sets does not."""
    return any(_is_wide(program, pair) for pair in program.exclusive.values())


def _is_wide(program: Program, pair: tuple[int, int]) -> bool:
    return any(program.upper[j] - min(program.lower[j], 0) > LARGE for j in pair)


def _with_binaries(program: Program) -> Program:
    """A copy in which a binary replaces each set whose members have moderate bounds."""
    copy = program.copy()
    for k, pair in program.exclusive.items():
        if _is_wide(program, pair):
            continue
        del copy.exclusive[k]
        binary = copy.add_column(label := Label("binary", k), 0.0, 1.0, True)
        # The first member is within its bounds times 1 - binary, the second within times binary.
        for j, (constant, slope) in zip(pair, ((1.0, -1.0), (0.0, 1.0))):
            for end, sides in (
                (program.upper[j], (-math.inf, 0.0)),
                (program.lower[j], (0.0, math.inf)),
            ):
                if end:
                    terms = {(j,): 1.0, (binary,): -slope * end, (): -constant * end}
                    copy.rows.append(Row(terms, *sides, label))
    return copy
