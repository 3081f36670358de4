"""One whole solve by the MIP: a first incumbent, bounds, the solvers, and an honest account."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.mip.best import UNREAL, Best, Ray
from pyomo_bighype.methods.mip.conflicts import why_infeasible
from pyomo_bighype.methods.mip.constants import given_constants
from pyomo_bighype.methods.mip.engine import Engine
from pyomo_bighype.methods.mip.explanations import ray_sentence, require_linear
from pyomo_bighype.methods.mip.formulation import formulate
from pyomo_bighype.methods.mip.identities import linearised
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.limits import proven_limits
from pyomo_bighype.methods.mip.portfolio import Portfolio
from pyomo_bighype.methods.mip.search import SECOND_OPINION, Search, Verdict
from pyomo_bighype.methods.mip.start import descend
from pyomo_bighype.methods.solve import Outcome
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import inside
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.presolve.scaling import Scaled, rescale_near
from pyomo_bighype.process import reading

_ROUNDS = 3  # the most; each after the first has scales from the point that the last one found
_CHANGE = 30.0  # by this factor the objective's unit may change before a solve is repeated
_NEARLY_ZERO = 1e-3  # of the objective's unit; a gap is relative to no less
_FINAL = (Termination.GLOBAL_OPTIMUM, Termination.FEASIBLE)


class MipOutcome(NamedTuple):
    """`point` is verified. It, `value` and `bound` belong to the original, minimised game."""

    termination: Termination
    message: str
    point: Point | None
    value: float
    bound: float
    info: dict[str, Any]


def solve_by_mip(
    problem: Problem, engines: Sequence[type[Engine]], config: Any, timer: Timer
) -> MipOutcome:
    return _Solve(problem, engines, config, timer).run()


def stopped_early(stop: BaseException) -> Verdict:
    if isinstance(stop, OutOfTime):
        return Verdict(Termination.TIME_LIMIT, "The time limit came before the MIP was solved.")
    return Verdict(Termination.INTERRUPTED, "An interrupt came before the MIP was solved.")


class _Solve:
    """The state that outlasts one choice of scales."""

    def __init__(
        self, problem: Problem, engines: Sequence[type[Engine]], config: Any, timer: Timer
    ) -> None:
        self._problem, self._config, self._timer = problem, config, timer
        self._given = given_constants(problem, config.bigM)
        self._portfolio = Portfolio(engines, config, timer)
        self._descent = Outcome(Termination.NOT_FOUND, "", [], [], {})
        self._round: tuple[Scaled, Best] | None = None
        self._notes = [*problem.notes, *self._given.notes]
        self._info: dict[str, Any] = {}

    def run(self) -> MipOutcome:
        try:
            verdict = self._rounds()
        except (OutOfTime, KeyboardInterrupt) as stop:
            verdict = stopped_early(stop)
        except Ray as ray:
            assert self._round is not None
            verdict = Verdict(Termination.UNBOUNDED, ray_sentence(self._round[1].kkt, *ray.args))
        return self._outcome(verdict)

    def _rounds(self) -> Verdict:
        game, timer = self._problem.game, self._timer
        if self._config.descent:
            self._descent = descend(game, current(self._problem.x), timer)
            if self._descent.termination is Termination.INTERRUPTED:
                raise KeyboardInterrupt
        point = self._found()[1]
        if point is not None:
            timer.say(f"bighype.mip: descent found {self._problem.sense * self._found()[0]:.10g}")
        with timer("set-up"):
            scaled = equilibrate(game, np.full(game.m, np.nan) if point is None else point.x, timer)
            scaled = (point and rescale_near(scaled, *scaled.down(point)[:2])) or scaled
        for number in range(_ROUNDS):
            best = self._begin_round(scaled, is_first=not number)
            unit = best.objective_unit
            verdict = self._search(scaled, best)
            if verdict.termination is Termination.INFEASIBLE:
                return verdict._replace(reason=self._why_infeasible(scaled))
            if best.point is None:
                return verdict
            closer = rescale_near(scaled, best.point.x, best.point.y)
            change = best.objective_unit / unit
            has_grown = change > _CHANGE and verdict.termination is Termination.FEASIBLE
            if closer is None and change > 1 / _CHANGE and not has_grown:
                return verdict
            if verdict.termination not in _FINAL:
                return verdict._replace(bound=-math.inf)
            timer.say("The answer is of another size than expected: solving again around it.")
            scaled = closer or scaled
        return Verdict(
            Termination.FEASIBLE,
            f"The terms of '{game.names.objective()}' are too small beside the model's bounds for "
            "a proof within the solver's tolerances. Give tighter bounds.",
        )

    def _begin_round(self, scaled: Scaled, is_first: bool) -> Best:
        """An incumbent in these scales, from the points that are known."""
        timer, game = self._timer, scaled.game
        with timer("reformulation"), reading:
            best = Best(Kkt(game, scaled.x_scale, timer.poll), timer)
        with timer("set-up"):
            if (known := self._found()[1]) is not None:
                best.adopt(scaled.down(known))
            if is_first and self._config.warmstart:
                self._warm_start(scaled, best)
        self._round = scaled, best
        return best

    def _search(self, scaled: Scaled, best: Best) -> Verdict:
        kkt, timer, unit = best.kkt, self._timer, best.objective_unit
        with timer("reformulation"), reading:
            program = linearised(kkt, timer)
            cutoff = best.value + UNREAL * max(unit, abs(best.value))
            with timer("bounds"):
                limits = proven_limits(kkt, program, timer, cutoff)
            formulation = formulate(
                kkt, program, scaled, limits, unit, self._given, self._config.form
            )
        program = formulation.program
        if not self._portfolio.able(program):
            require_linear(kkt, program)
        self._info |= {"form": formulation.form, "proven": formulation.caveat is None}
        timer.say(
            f"bighype.mip: {len(program.labels)} variables, {len(program.rows)} constraints, "
            f"{len(program.binaries)} big-M pairs and {len(program.exclusive)} SOS1 pairs"
        )
        scale = self._problem.sense * scaled.objective_scale
        verdict = Search(formulation, best, self._portfolio, scale, limits.objective, timer).run()
        if best.point is not None and kkt.game.kind == "general":
            require_convex(kkt.game, best.point.x, Timer(), best.point.y)
        return verdict._replace(bound=scaled.objective_scale * verdict.bound)

    def _warm_start(self, scaled: Scaled, best: Best) -> None:
        problem, game = self._problem, self._problem.game
        held = current(problem.x)
        middle = inside(game.x_lower, game.x_upper, np.zeros(game.m), 0.5 * scaled.x_scale)
        x = np.clip(np.where(np.isfinite(held), held, middle), game.x_lower, game.x_upper)
        whole = np.clip(x.round(), np.ceil(game.x_lower), np.floor(game.x_upper))
        x = np.where(game.x_integer, whole, x) / scaled.x_scale
        duals = current(problem.dual_columns) / scaled.dual_scale
        point = best.cleaner.equilibrium(x, current(problem.y) / scaled.y_scale, duals)
        if point is None:
            reason = best.cleaner.rejection or "the followers have no equilibrium there"
            self._notes.append(f"The warm start was not used: {reason}.")
        best.offer(point)

    def _found(self) -> tuple[float, Point | None]:
        """The best verified point so far with its objective, in the original game."""
        if self._round is not None and (point := self._round[1].point) is not None:
            scaled, best = self._round
            return scaled.objective_scale * best.value, scaled.up(point)
        return self._descent.optima[0] if self._descent.optima else (math.inf, None)

    def _why_infeasible(self, scaled: Scaled) -> str:
        if self._descent.termination in (Termination.INFEASIBLE, Termination.UNBOUNDED):
            return self._descent.message
        timer = self._timer
        with suppress(OutOfTime), timer.allowing(min(SECOND_OPINION, max(timer.remaining, 0.5))):
            return why_infeasible(scaled, self._portfolio.is_infeasible, timer)
        return "The time ran out before the constraints that conflict were found."

    def _outcome(self, verdict: Verdict) -> MipOutcome:
        termination, reason, bound = verdict
        value, point = self._found()
        if termination is Termination.UNBOUNDED:
            value, point = math.inf, None
        elif point is not None and termination in (Termination.INFEASIBLE, Termination.NOT_FOUND):
            termination, reason = Termination.FEASIBLE, "The MIP did not confirm descent's point."
        if termination is Termination.FEASIBLE:
            is_local = self._round is not None and self._round[1].is_walked
            termination = Termination.LOCAL_OPTIMUM if is_local else Termination.FAILED
        gap, bound = None, min(bound, value)
        if point is not None and math.isfinite(bound) and self._round is not None:
            unit = self._round[0].objective_scale * self._round[1].objective_unit
            gap = (value - bound) / max(abs(value), _NEARLY_ZERO * unit)
        notes = self._notes + self._portfolio.notes
        info = self._info | {"solver": self._portfolio.title, "gap": gap, "notes": notes}
        message = " ".join([self._message(termination, reason, point is not None, gap), *notes])
        return MipOutcome(termination, message, point, value, bound, info)

    def _message(
        self, termination: Termination, reason: str, has_point: bool, gap: float | None
    ) -> str:
        solver = self._portfolio.title
        if termination is Termination.GLOBAL_OPTIMUM:
            return (
                f"{solver} proved this point optimal within a gap of {gap:.1e}, and the "
                "followers' reply is verified."
            )
        if termination is Termination.UNBOUNDED:
            return reason
        if termination is Termination.INFEASIBLE:
            return f"{solver} proved the model infeasible. {reason}"
        if self._descent.termination in (Termination.INFEASIBLE, Termination.UNBOUNDED):
            reason += f" Descent ended thus: {self._descent.message}"
        if termination is Termination.NOT_FOUND:
            rejection = self._round and self._round[1].cleaner.rejection
            last = f": at the last try {rejection}" if rejection else ""
            return f"No feasible point was found, though one may exist{last}. {reason}"
        within = "" if gap is None else f" The gap to the proven bound is {gap:.2%}."
        if termination is Termination.LOCAL_OPTIMUM:
            return f"Found a local optimum, and verified the followers' reply.{within} {reason}"
        if termination is Termination.FAILED:
            return f"The point is verified, but not known to be a local optimum.{within} {reason}"
        kept = "The best point is verified" if has_point else "No point was verified yet"
        return f"{reason} {kept}.{within}"
