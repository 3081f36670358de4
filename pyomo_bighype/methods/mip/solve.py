"""One whole solve by the MIP: a first incumbent, bounds, the solvers, and an honest account."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.mip.best import UNREAL, Best, Ray
from pyomo_bighype.methods.mip.conflicts import why_infeasible
from pyomo_bighype.methods.mip.constants import given_constants
from pyomo_bighype.methods.mip.descent import NOTHING, certified, descend
from pyomo_bighype.methods.mip.engine import Engine
from pyomo_bighype.methods.mip.explanations import ray_sentence, require_linear
from pyomo_bighype.methods.mip.formulation import formulate
from pyomo_bighype.methods.mip.identities import linearised
from pyomo_bighype.methods.mip.limits import proven_limits
from pyomo_bighype.methods.mip.portfolio import Portfolio
from pyomo_bighype.methods.mip.proof import SECOND_OPINION, Prover, Verdict
from pyomo_bighype.methods.mip.qualification import necessary_conditions
from pyomo_bighype.methods.mip.scales import are_close, scaled_near
from pyomo_bighype.methods.mip.switches import with_tight_switches
from pyomo_bighype.methods.solve import Outcome
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import Array, inside
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.presolve.reductions import Presolved, presolve
from pyomo_bighype.presolve.scaling import Scaled
from pyomo_bighype.process import reading

_ROUNDS = 3  # the most; each after the first has scales from the point that the last one found
_SCALE_CHANGE, _UNIT_CHANGE = 1e3, 30.0  # beyond these, the tolerances suited another game
_NEARLY_ZERO = 1e-3  # of the objective's unit; a gap is relative to no less
_SAME = 1e-7  # of that unit; two points that differ by less are equally good
_ENDED = (Termination.GLOBAL_OPTIMUM, Termination.FEASIBLE)
_NO_OPTIMUM = (Termination.INFEASIBLE, Termination.UNBOUNDED)


class MipOutcome(NamedTuple):
    """`point` is verified. All numbers belong to the original, minimised game."""

    termination: Termination
    message: str
    point: Point | None
    value: float
    bound: float
    info: dict[str, Any]
    duals: tuple[Array, Array] | None  # of the leader's constraints and bounds


class _Round(NamedTuple):
    """The incumbent in one choice of scales."""

    presolved: Presolved
    scaled: Scaled
    best: Best

    @property
    def unit(self) -> float:
        """The objective's unit, in the model's own numbers."""
        return self.scaled.objective_scale * self.best.objective_unit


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
        self._game = with_tight_switches(problem.game)
        self._given = given_constants(problem, config.bigM)
        self._portfolio = Portfolio(engines, config, timer)
        self._descent = NOTHING
        self._round: _Round | None = None
        self._notes = [*problem.notes, *self._given.notes]
        self._info: dict[str, Any] = {}

    def run(self) -> MipOutcome:
        try:
            verdict = self._rounds()
        except (OutOfTime, KeyboardInterrupt) as stop:
            verdict = stopped_early(stop)
        except Ray as ray:
            assert self._round is not None
            reason = ray_sentence(self._round.best.kkt, *ray.args)
            return self._outcome(Verdict(Termination.UNBOUNDED, reason), NOTHING)
        value, point = self._found()
        if point is None:
            return self._outcome(verdict, NOTHING)
        if verdict.termination in (Termination.INFEASIBLE, Termination.NOT_FOUND):
            verdict = Verdict(Termination.FEASIBLE, "The MIP did not confirm descent's point.")
        found = NOTHING._replace(optima=[(value, point)])
        if verdict.termination in _ENDED:
            return self._outcome(*self._certified(verdict, found))
        return self._outcome(verdict, found)

    def _rounds(self) -> Verdict:
        game, timer = self._game, self._timer
        if self._config.descent:
            self._descent = descend(game, current(self._problem.x), timer)
            if self._descent.termination is Termination.INTERRUPTED:
                raise KeyboardInterrupt
            for value, _ in self._descent.optima[:1]:
                timer.say(f"bighype.mip: descent found {self._problem.sense * value:.10g}")
        with timer("set-up"):
            presolved = presolve(game, soften=False)
            scaled = scaled_near(presolved, self._found()[1], timer)
        for number in range(_ROUNDS):
            before, round_ = self._found()[0], self._begin(presolved, scaled, is_first=not number)
            unit, verdict = round_.unit, self._prove(round_)
            if verdict.termination is Termination.INFEASIBLE:
                return verdict._replace(reason=self._why_infeasible())
            value, point = self._found()
            if point is None or value > before - _SAME * unit:
                return verdict
            has_shrunk = unit > _UNIT_CHANGE * round_.unit
            if verdict.termination not in _ENDED:
                return verdict._replace(bound=-math.inf) if has_shrunk else verdict
            with timer("set-up"), timer.allowing(math.inf):  # a verdict is not lost to the clock
                scaled = scaled_near(presolved, point, timer)
            has_grown = round_.unit > _UNIT_CHANGE * unit
            may_gain = has_grown and verdict.termination is Termination.FEASIBLE
            if are_close(scaled, round_.scaled, _SCALE_CHANGE) and not (has_shrunk or may_gain):
                return verdict
            timer.say("The answer is of another size than expected: solving again around it.")
        return Verdict(
            Termination.FEASIBLE,
            f"The terms of '{game.names.objective()}' are too small beside the model's bounds for "
            "a proof within the solver's tolerances. Give tighter bounds.",
        )

    def _begin(self, presolved: Presolved, scaled: Scaled, is_first: bool) -> _Round:
        """An incumbent in these scales, from the points that are known."""
        timer = self._timer
        with timer("reformulation"), reading:
            best = Best(necessary_conditions(scaled.game, scaled.x_scale, timer.poll), timer)
        with timer("set-up"):
            if (known := self._found()[1]) is not None:
                best.adopt(scaled.down(presolved.reduce(known)))
            if is_first and self._config.warmstart:
                self._warm_start(scaled, best)
        self._round = _Round(presolved, scaled, best)
        return self._round

    def _prove(self, round_: _Round) -> Verdict:
        presolved, scaled, best = round_
        kkt, timer, unit = best.kkt, self._timer, best.objective_unit
        given = self._given._replace(M=self._given.M[presolved.rows[: kkt.game.p]])
        with timer("reformulation"), reading:
            program = linearised(kkt, timer)
            cutoff = best.value + UNREAL * max(unit, abs(best.value))
            with timer("bounds"):
                limits = proven_limits(kkt, program, timer, cutoff)
            formulation = formulate(kkt, program, scaled, limits, unit, given, self._config.form)
        program = formulation.program
        if not self._portfolio.able(program):
            require_linear(kkt, program)
        self._info |= {"form": formulation.form, "proven": formulation.caveat is None}
        timer.say(
            f"bighype.mip: {len(program.labels)} variables, {len(program.rows)} constraints, "
            f"{len(program.binaries)} big-M pairs and {len(program.exclusive)} SOS1 pairs"
        )
        scale = self._problem.sense * scaled.objective_scale
        verdict = Prover(formulation, best, self._portfolio, scale, limits.objective, timer).run()
        if best.point is not None and kkt.game.kind == "general":
            require_convex(kkt.game, best.point.x, Timer(), best.point.y)
        return verdict._replace(bound=scaled.objective_scale * verdict.bound)

    def _warm_start(self, scaled: Scaled, best: Best) -> None:
        problem, game = self._problem, scaled.original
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
        if self._round is not None and (point := self._round.best.point) is not None:
            presolved, scaled, best = self._round
            return scaled.objective_scale * best.value, presolved.restore(scaled.up(point))
        return self._descent.optima[0] if self._descent.optima else (math.inf, None)

    def _why_infeasible(self) -> str:
        if self._descent.termination in _NO_OPTIMUM:
            return self._descent.message
        timer = self._timer
        with suppress(OutOfTime), timer.allowing(min(SECOND_OPINION, max(timer.remaining, 0.5))):
            return why_infeasible(self._game, self._portfolio.is_infeasible, timer)
        return "The time ran out before the constraints that conflict were found."

    def _certified(self, verdict: Verdict, found: Outcome) -> tuple[Verdict, Outcome]:
        """Test the leader's stationarity. Descent that the test finds may refute a proof."""
        assert self._round is not None
        (value, point), unit, tested = found.optima[0], self._round.unit, self._descent
        is_known = tested.termination is Termination.LOCAL_OPTIMUM
        if not (is_known and abs(tested.optima[0][0] - value) <= _SAME * unit):
            tested = certified(self._game, point, self._timer)
        is_proven = verdict.termination is Termination.GLOBAL_OPTIMUM
        if not tested.optima or tested.optima[0][0] > value + _SAME * unit:
            return verdict, found
        if tested.optima[0][0] < verdict.bound - UNREAL * unit:
            verdict = Verdict(Termination.FEASIBLE, "A verified point beat the solver's bound.")
        elif is_proven:  # a gain within the tolerances of the proof is not worth another point
            return verdict, tested if tested.optima[0][0] >= value - _SAME * unit else found
        return verdict._replace(termination=tested.termination), tested

    def _outcome(self, verdict: Verdict, found: Outcome) -> MipOutcome:
        value, point = found.optima[0] if found.optima else (math.inf, None)
        gap, bound = None, min(verdict.bound, value)
        if point is not None and math.isfinite(bound) and self._round is not None:
            gap = (value - bound) / max(abs(value), _NEARLY_ZERO * self._round.unit)
        notes = self._notes + self._portfolio.notes + found.notes
        info = self._info | {"solver": self._portfolio.title, "gap": gap, "notes": notes}
        info["stationarity"] = found.info.get("stationarity")
        message = " ".join([self._message(verdict, point is not None, gap), *notes])
        return MipOutcome(verdict.termination, message, point, value, bound, info, found.duals)

    def _message(self, verdict: Verdict, has_point: bool, gap: float | None) -> str:
        (termination, reason, _), solver = verdict, self._portfolio.title
        if termination is Termination.GLOBAL_OPTIMUM:
            return (
                f"{solver} proved this point optimal within a gap of {gap:.1e}, and the "
                "followers' reply is verified."
            )
        if termination is Termination.UNBOUNDED:
            return reason
        if termination is Termination.INFEASIBLE:
            return f"{solver} proved the model infeasible. {reason}"
        if self._descent.termination in _NO_OPTIMUM:
            reason += f" Descent reported: {self._descent.message}"
        if termination is Termination.NOT_FOUND:
            rejection = self._round and self._round.best.cleaner.rejection
            last = f": at the last try {rejection}" if rejection else ""
            return f"No feasible point was found, though one may exist{last}. {reason}"
        within = "" if gap is None else f" The gap to the proven bound is {100 * gap:.3g}%."
        if termination is Termination.LOCAL_OPTIMUM:
            return f"Found a local optimum, and verified the followers' reply.{within} {reason}"
        if termination is Termination.FEASIBLE:
            return f"The point is verified, but not known to be a local optimum.{within} {reason}"
        kept = "The best point is verified" if has_point else "No point was verified yet"
        return f"{reason} {kept}.{within}"
