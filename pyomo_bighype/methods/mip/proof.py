"""Runs the solvers on a scaled game's program, and believes only what stands up to checks."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_bighype.methods.mip.best import Best
from pyomo_bighype.methods.mip.engine import Run, Status
from pyomo_bighype.methods.mip.explanations import abnormal_sentence
from pyomo_bighype.methods.mip.formulation import Formulation
from pyomo_bighype.methods.mip.portfolio import Portfolio
from pyomo_bighype.methods.mip.program import LARGE, Program, value_of
from pyomo_bighype.methods.mip.qualification import LEAST_PRIORITY, abnormality
from pyomo_bighype.methods.mip.rays import boxed, has_unbounded_products, has_unbounded_slope
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import largest
from pyomo_bighype.numerics.timer import OutOfTime, Timer

SECOND_OPINION = 5.0  # seconds at least; otherwise three times what the solve has taken
_ABSOLUTE_TOLERANCE = 1e-6  # of the objective's terms: ten times the solvers' own on each row
_GRACE, _LONGEST_GRACE = 1.0, 3.0  # seconds in which a stopped solver's point is still verified
_NODES_OF_A_SCOUT = 2000
_NODES_WITHOUT_A_BOUND = 5000  # after which a solver that has no finite bound is given up
_STOPS = {
    Status.TIME_LIMIT: (Termination.TIME_LIMIT, "reached the time limit"),
    Status.OTHER_LIMIT: (Termination.ITERATION_LIMIT, "reached a limit of its solver_options"),
    Status.INTERRUPTED: (Termination.INTERRUPTED, "was interrupted"),
}


class Verdict(NamedTuple):
    """How the solvers ended. It is FEASIBLE for a verified point about which nothing is proven.

    `reason` then says why not. No verified point contradicts `bound`.
    """

    termination: Termination
    reason: str
    bound: float = -math.inf


class Prover:
    """Improves `best`. It raises `Ray` where the leader is unbounded."""

    def __init__(
        self, formulation: Formulation, best: Best, portfolio: Portfolio, scale: float,
        bound: float, timer: Timer,
    ) -> None:  # fmt: skip
        """The user's objective is `scale` times the program's. `bound` is proven already."""
        self._scales = scale, formulation.objective_unit
        self._formulation, self._program = formulation, formulation.program
        self._best, self._portfolio, self._timer = best, portfolio, timer
        self._bounds = [bound]

    def run(self) -> Verdict:
        try:
            return self._conclude()
        except OutOfTime:
            return self._stopped(Status.TIME_LIMIT)
        except KeyboardInterrupt:
            return self._stopped(Status.INTERRUPTED)

    def _conclude(self) -> Verdict:
        formulation, best = self._formulation, self._best
        is_open = has_unbounded_products(self._program)
        if is_open or has_unbounded_slope(self._program):
            # With large values barred a solver is reliable. Its point tests what it claims without.
            self._look_for_points(boxed(self._program))
        statuses: list[Status] = []
        for run in self._runs(_NODES_WITHOUT_A_BOUND if is_open else None):
            statuses.append(run.status)
            if run.status in _STOPS and (len(statuses) == 1 or self._must_stop(run)):
                return self._salvage(run)
            with self._timer("finish"):
                if self._is_proof(run):
                    return self._verdict(Termination.GLOBAL_OPTIMUM, "")
            if formulation.unrelaxed is not None and len(statuses) == 1:
                self._look_for_points(formulation.unrelaxed)
                if self._is_proof(run._replace(solutions=[])):
                    return self._verdict(Termination.GLOBAL_OPTIMUM, "")
            if run.status is Status.OPTIMAL and (doubt := self._without_multipliers(run)):
                if self._is_proof(run._replace(solutions=[])):
                    return self._verdict(Termination.GLOBAL_OPTIMUM, "")
                return self._unproven(doubt)
            if formulation.caveat and best.point is not None:
                break
            if best.point is None and statuses.count(Status.INFEASIBLE) == 2:
                if formulation.caveat is None:
                    return Verdict(Termination.INFEASIBLE, "")
                break
        claims = ", ".join(dict.fromkeys(status.value for status in statuses))
        doubt = formulation.caveat or formulation.obstacle or (
            f"The solver's verdict ({claims}) did not stand up to checks, so nothing global is "
            "proven. Give tight bounds to the variables, above all to those in products."
        )  # fmt: skip
        return self._unproven(doubt)

    def _unproven(self, doubt: str) -> Verdict:
        has_point = self._best.point is not None
        return self._verdict(Termination.FEASIBLE if has_point else Termination.NOT_FOUND, doubt)

    def _without_multipliers(self, run: Run) -> str | None:
        """Why a gap stays open, if the solver's point has no multipliers.

        That point need not be a reply, so the best one that has them is then sought.
        """
        kkt = self._best.kkt
        if not run.solutions or (cause := abnormality(kkt, run.solutions[0])) is None:
            return None
        normal = self._program.copy()
        for column in kkt.priorities.values():
            normal.lower[column] = max(normal.lower[column], LEAST_PRIORITY)
        self._look_for_points(normal)
        return abnormal_sentence(cause)

    def _look_for_points(self, program: Program) -> None:
        """A short run whose claims are ignored."""
        seconds = min(SECOND_OPINION, 0.3 * self._timer.remaining)
        run = self._solve(program, seconds, _NODES_OF_A_SCOUT)
        if run.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        with self._timer("finish"):
            self._best.clean(run.solutions)
            self._best.walk()

    def _runs(self, nodes: int | None) -> Iterator[Run]:
        """The first solver, again with careful settings and no start, and then the others."""
        program, portfolio = self._program, self._portfolio
        run = self._solve(program, math.inf, nodes)
        if run.status is Status.STALLED and math.isfinite(run.bound):
            self._best.clean(run.solutions)
            run = self._solve(program, math.inf, None)
        yield run
        seconds = max(SECOND_OPINION, 3 * self._timer.elapsed)
        if run.status is not Status.STALLED:
            yield portfolio.solve(program, seconds, *self._scales, nodes=nodes, is_careful=True)
        for choice in range(1, len(portfolio.able(program))):
            yield portfolio.solve(program, seconds, *self._scales, nodes=nodes, choice=choice)

    def _solve(self, program: Program, seconds: float, nodes: int | None) -> Run:
        point = self._best.point
        start = None if point is None else program.completed(self._best.kkt.columns(point))
        return self._portfolio.solve(program, seconds, *self._scales, start=start, nodes=nodes)

    def _must_stop(self, run: Run) -> bool:
        """Whether the user ended the run, as opposed to the limit on a second opinion."""
        is_late = run.status is Status.TIME_LIMIT and self._timer.remaining < SECOND_OPINION / 2
        return is_late or run.status is Status.INTERRUPTED

    def _is_proof(self, run: Run) -> bool:
        best = self._best
        best.clean(run.solutions)
        if best.point is None:
            return False
        cleaned = best.point, best.value
        best.walk()
        if run.status is not Status.OPTIMAL or self._formulation.caveat or self._refutes(run.bound):
            return False
        self._bounds.append(run.bound)
        if largest(best.kkt.columns(best.point)[: self._program.multipliers.start]) > 10 * LARGE:
            return False
        if self._closes(cleaned[1], run):  # the walk was only a check on the solver's own answer
            best.point, best.value = cleaned
        return self._closes(best.value, run)

    def _closes(self, value: float, run: Run) -> bool:
        allowed = max(run.gap * abs(value), run.absolute_gap)
        return value - run.bound <= allowed + self._tolerance()

    def _refutes(self, bound: float) -> bool:
        return self._best.point is not None and self._best.value < bound - self._tolerance()

    def _tolerance(self) -> float:
        """What the solver's feasibility tolerance can move the objective by, at the best point."""
        best, unit = self._best, self._best.objective_unit
        assert best.point is not None
        values = np.abs(self._program.completed(best.kkt.columns(best.point))).tolist()
        terms = {key: abs(factor) for key, factor in self._program.objective.items() if key}
        return _ABSOLUTE_TOLERANCE * min(max(0.1 * unit, value_of(terms, values)), 100 * unit)

    def _salvage(self, run: Run) -> Verdict:
        timer = self._timer
        timer.extend(min(max(timer.remaining, _GRACE), _LONGEST_GRACE))
        with timer("finish"), suppress(OutOfTime, KeyboardInterrupt):
            self._best.clean(run.solutions)
        if self._formulation.caveat is None:
            self._bounds.append(run.bound)
        return self._stopped(run.status)

    def _stopped(self, status: Status) -> Verdict:
        termination, cause = _STOPS[status]
        reason = f"{self._portfolio.title or 'The solver'} {cause}."
        return self._verdict(termination, f"{reason} {self._formulation.caveat or ''}".strip())

    def _verdict(self, termination: Termination, reason: str) -> Verdict:
        standing = (bound for bound in self._bounds if not self._refutes(bound))
        return Verdict(termination, reason, max(standing, default=-math.inf))
