"""One solve of the MIP in one choice of units, and the check that those units suited it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_bighype.certify.gate import first_violation
from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.mip.constants import Constants, choose_constants, unproven_warning
from pyomo_bighype.methods.mip.duality import simplest_objective
from pyomo_bighype.methods.mip.engine import Engine
from pyomo_bighype.methods.mip.forms import add_big_m, add_sos1
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.limits import Limits, proven_limits, widened
from pyomo_bighype.methods.mip.program import LARGE, Program
from pyomo_bighype.methods.mip.search import SECOND_OPINION, Search
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import inside
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import Scaled, rescale
from pyomo_bighype.process import reading

_MODERATE = 1e3  # in a scaled game, the largest proven M that form="auto" prefers to SOS1
_CLAIMS = (
    Termination.GLOBAL_OPTIMUM,
    Termination.LOCAL_OPTIMUM,
    Termination.INFEASIBLE,
    Termination.NOT_FOUND,
)


class Attempt:
    """Making one builds the program, and `run` solves it."""

    def __init__(
        self,
        problem: Problem,
        scaled: Scaled,
        engines: list[type[Engine]],
        config: Any,
        timer: Timer,
    ) -> None:
        self.scaled, self.termination, self.message = scaled, Termination.FAILED, ""
        self._problem, self._engines, self._config, self._timer = problem, engines, config, timer
        with timer("reformulation"), reading:
            kkt = Kkt(scaled.game, scaled.x_scale, timer.poll)
            limits = proven_limits(kkt, timer)
            program = _within(kkt.program, limits)
            program.objective = simplest_objective(kkt)
            constants = choose_constants(problem, scaled, limits, config.bigM)
            self.caveat = _add_complementarity(program, problem, constants, config.form)
        binaries, sets = len(program.binaries), len(program.exclusive)
        is_big_m = binaries or config.form == "bigm"
        self.form = "mixed" if binaries and sets else "bigm" if is_big_m else "sos1"
        timer.say(
            f"bighype.mip: {len(program.labels)} variables, {len(program.rows)} constraints, "
            f"{binaries} big-M pairs and {sets} SOS1 pairs"
        )
        self.search = Search(kkt, program, self.caveat, engines, config, timer)
        if config.warmstart:
            _warm_start(self.search, problem, scaled)

    @property
    def point(self) -> Point | None:
        """The best verified point, in the user's units."""
        return self.search.best and self.scaled.up(self.search.best)

    def run(self) -> "Attempt":
        self.termination, self.message = self.search.run()
        return self

    def audited(self) -> "Attempt":
        """This attempt, or one in smaller units that corrects it.

        Tolerances are fractions of the units. Where a bound such as 1e9 set those, the tolerances
        can hide a better point or a violated constraint.
        """
        point, search = self.point, self.search
        closer = self.termination in _CLAIMS and capped_scales(self.scaled, point)
        if not closer:
            return self
        is_valid = point is None or first_violation(closer.game, closer.down(point)) is None
        ratio = self.scaled.objective_scale / closer.objective_scale
        if is_valid and point is not None and (ratio < 30 or abs(search.value) > 1e-2):
            return self
        value = search.value * ratio if is_valid else np.inf
        timer = self._timer
        timer.say("The answer is small beside the model's bounds: solving again in smaller units.")
        try:
            with timer.allowing(min(timer.remaining, max(SECOND_OPINION, 3 * timer.elapsed))):
                second = self._again(closer, point if is_valid else None)
        except KeyboardInterrupt:
            if not is_valid:
                raise
            search.bound, self.termination = -np.inf, Termination.INTERRUPTED
            self.message = "The solve was interrupted before its verdict was checked."
            return self
        gain = value - second.search.value
        if not is_valid or gain > 1e-7 + self._config.mip_gap * abs(second.search.value):
            if second.termination is Termination.TIME_LIMIT and timer.remaining > 1:
                return self._again(closer, second.point)
            return second
        if second.termination in (
            Termination.GLOBAL_OPTIMUM,
            Termination.UNBOUNDED,
            Termination.INTERRUPTED,
        ):
            return second
        if (
            self.termination is Termination.GLOBAL_OPTIMUM
            and ratio > 1e3
            and abs(search.value) < 1e-4
        ):
            search.bound, self.termination = -np.inf, Termination.LOCAL_OPTIMUM
            self.message = (
                f"{search.solver} led to a verified local optimum, but the model's bounds are too "
                "wide for a proof within the solver's tolerances. Give tighter ones."
            )
        return self

    def _again(self, scaled: Scaled, start: Point | None) -> "Attempt":
        # Building is quick beside the solve that came before, so no deadline cuts it short.
        with self._timer.allowing(np.inf):
            attempt = Attempt(self._problem, scaled, self._engines, self._config, self._timer)
        if start is not None and first_violation(scaled.game, scaled.down(start)) is None:
            attempt.search.offer(scaled.down(start))
        return attempt.run()


def capped_scales(scaled: Scaled, point: Point | None) -> Scaled | None:
    """Units about as large as the point, or None if they are already. A zero counts as one."""
    game, m = scaled.original, scaled.original.m
    lower, upper = np.r_[game.x_lower, game.y_lower], np.r_[game.x_upper, game.y_upper]
    at = np.clip(0.0, lower, upper) if point is None else np.r_[point.x, point.y]
    unit = np.r_[scaled.x_scale, scaled.y_scale]
    reach = np.where(np.abs(at) > 1e-8 * unit, 3 * np.abs(at), np.maximum(np.abs(at), 1.0))
    if not (is_wide := unit > (30 if point else 1e3) * reach).any():
        return None
    # No unit exceeds its variable's bounds, so bounds close to the point stand in for a while.
    low = np.where(is_wide, np.maximum(lower, at - reach), lower)
    high = np.where(is_wide, np.minimum(upper, at + reach), upper)
    near = replace(game, x_lower=low[:m], x_upper=high[:m], y_lower=low[m:], y_upper=high[m:])
    closer = rescale(near, point and (point.x, point.y))
    bounds = {
        name: getattr(game, name) / (closer.x_scale if name[0] == "x" else closer.y_scale)
        for name in ("x_lower", "x_upper", "y_lower", "y_upper")
    }
    return replace(closer, original=game, game=replace(closer.game, **bounds))


def _within(program: Program, limits: Limits) -> Program:
    """A copy with the proven bounds, but for those so large or so small that they would harm."""
    program = program.copy()
    ends = []
    for stated, proven in (
        (-np.array(program.lower), -limits.lower),
        (program.upper, limits.upper),
    ):
        loose = np.where(proven == 0, 0.0, widened(np.ceil(proven * 1e3 + 1e-2) / 1e3))
        ends.append(np.minimum(stated, np.where(np.abs(proven) < LARGE, loose, np.inf)))
    program.lower, program.upper = (-ends[0]).tolist(), ends[1].tolist()
    return program


def _add_complementarity(
    program: Program, problem: Problem, constants: Constants, form: str
) -> str | None:
    """Returns why the program proves nothing about the game, if so."""
    M, is_proven = (
        constants.M / constants.unit,
        constants.is_proven[:, 0] & constants.is_proven[:, 1],
    )
    is_moderate = is_proven & (M <= _MODERATE).all(axis=1)
    for k in program.open_pairs:
        if form == "bigm" or (form == "auto" and (is_moderate[k] or constants.is_given[k].any())):
            add_big_m(program, k, *M[k].tolist())
        else:
            add_sos1(program, k)
    rows = np.array(list(program.binaries), dtype=int)
    if len(unproven := rows[~is_proven[rows]]):
        return f"{unproven_warning(problem, unproven)} Use form='sos1', which needs no M."
    for k in rows[(M[rows] > LARGE).any(axis=1)][:1].tolist():
        return (
            f"The M of '{problem.game.names.row(k)}' is too large for the solver's tolerances, so "
            "the optimum may be cut off. Use a smaller one, or form='sos1'."
        )
    return None


def _warm_start(search: Search, problem: Problem, scaled: Scaled) -> None:
    game, held = problem.game, current(problem.x)
    middle = inside(game.x_lower, game.x_upper, np.zeros(game.m), 0.5 * scaled.x_scale)
    x = np.clip(np.where(np.isfinite(held), held, middle), game.x_lower, game.x_upper)
    whole = np.clip(x.round(), np.ceil(game.x_lower), np.floor(game.x_upper))
    x = np.where(game.x_integer, whole, x)
    x, y, _ = scaled.down(Point(x, current(problem.y), np.zeros(game.p + game.r)))
    duals = current(problem.dual_columns) / scaled.dual_scale
    if not search.offer(search.cleaner.equilibrium(x, y, duals)):
        reason = search.cleaner.rejection or "the followers have no equilibrium there"
        search.notes.append(f"The warm start was not used: {reason}.")
