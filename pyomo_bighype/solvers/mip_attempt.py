"""One solve of the MIP in one choice of units, and the check that those units suited it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_bighype.descent.record import Ending
from pyomo_bighype.equilibrium.optimality import fault
from pyomo_bighype.equilibrium.watch import Watch
from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.game.game import Point
from pyomo_bighype.game.scaling import Scaled, inside, rescale
from pyomo_bighype.process import reading
from pyomo_bighype.reformulation.constants import Constants, choose_constants, unproven_warning
from pyomo_bighype.reformulation.duality import simplest_objective
from pyomo_bighype.reformulation.forms import add_big_m, add_sos1
from pyomo_bighype.reformulation.kkt import Kkt
from pyomo_bighype.reformulation.limits import LARGE, Limits, proven_limits, widened
from pyomo_bighype.reformulation.program import Program
from pyomo_bighype.solvers.mip_engine import Engine
from pyomo_bighype.solvers.mip_search import SECOND_OPINION, Search

_MODERATE = 1e3  # in a scaled game, the largest proven M that form="auto" prefers to SOS1
_CLAIMS = (Ending.GLOBAL_OPTIMUM, Ending.LOCAL_OPTIMUM, Ending.INFEASIBLE, Ending.NOT_FOUND)


class Attempt:
    """Making one builds the program, and `run` solves it."""

    def __init__(
        self,
        problem: Problem,
        scaled: Scaled,
        engines: list[type[Engine]],
        config: Any,
        watch: Watch,
    ) -> None:
        self.scaled, self.ending, self.message = scaled, Ending.FAILED, ""
        self._problem, self._engines, self._config, self._watch = problem, engines, config, watch
        with watch("reformulation"), reading:
            kkt = Kkt(scaled.game, scaled.x_unit, watch.poll)
            limits = proven_limits(kkt, watch)
            program = _within(kkt.program, limits)
            program.objective = simplest_objective(kkt)
            constants = choose_constants(problem, scaled, limits, config.bigM)
            self.caveat = _add_complementarity(program, problem, constants, config.form)
        binaries, sets = len(program.binaries), len(program.exclusive)
        is_big_m = binaries or config.form == "bigm"
        self.form = "mixed" if binaries and sets else "bigm" if is_big_m else "sos1"
        watch.say(
            f"bighype.mip: {len(program.labels)} variables, {len(program.rows)} constraints, "
            f"{binaries} big-M pairs and {sets} SOS1 pairs"
        )
        self.search = Search(kkt, program, self.caveat, engines, config, watch)
        if config.warmstart:
            _warm_start(self.search, problem, scaled)

    @property
    def point(self) -> Point | None:
        """The best verified point, in the user's units."""
        return self.search.best and self.scaled.up(self.search.best)

    def run(self) -> "Attempt":
        self.ending, self.message = self.search.run()
        return self

    def audited(self) -> "Attempt":
        """This attempt, or one in smaller units that corrects it.

        Tolerances are fractions of the units. Where a bound such as 1e9 set those, the tolerances
        can hide a better point or a violated constraint.
        """
        point, search = self.point, self.search
        closer = self.ending in _CLAIMS and capped_units(self.scaled, point)
        if not closer:
            return self
        is_valid = point is None or fault(closer.game, closer.down(point)) is None
        ratio = self.scaled.objective_unit / closer.objective_unit
        if is_valid and point is not None and (ratio < 30 or abs(search.value) > 1e-2):
            return self
        value = search.value * ratio if is_valid else np.inf
        watch, deadline = self._watch, self._watch.deadline
        watch.say("The answer is small beside the model's bounds: solving again in smaller units.")
        try:
            watch.extend(min(watch.remaining, max(SECOND_OPINION, 3 * watch.elapsed)))
            second = self._again(closer, point if is_valid else None)
        except KeyboardInterrupt:
            if not is_valid:
                raise
            search.bound, self.ending = -np.inf, Ending.INTERRUPTED
            self.message = "The solve was interrupted before its verdict was checked."
            return self
        finally:
            watch.deadline = deadline
        gain = value - second.search.value
        if not is_valid or gain > 1e-7 + self._config.mip_gap * abs(second.search.value):
            if second.ending is Ending.TIME_LIMIT and watch.remaining > 1:
                return self._again(closer, second.point)
            return second
        if second.ending in (Ending.GLOBAL_OPTIMUM, Ending.UNBOUNDED, Ending.INTERRUPTED):
            return second
        if self.ending is Ending.GLOBAL_OPTIMUM and ratio > 1e3 and abs(search.value) < 1e-4:
            search.bound, self.ending = -np.inf, Ending.LOCAL_OPTIMUM
            self.message = (
                f"{search.solver} led to a verified local optimum, but the model's bounds are too "
                "wide for a proof within the solver's tolerances. Give tighter ones."
            )
        return self

    def _again(self, scaled: Scaled, start: Point | None) -> "Attempt":
        # Building is quick beside the solve that came before, so no deadline cuts it short.
        watch, deadline = self._watch, self._watch.deadline
        try:
            watch.deadline = np.inf
            attempt = Attempt(self._problem, scaled, self._engines, self._config, watch)
        finally:
            watch.deadline = deadline
        if start is not None and fault(scaled.game, scaled.down(start)) is None:
            attempt.search.offer(scaled.down(start))
        return attempt.run()


def capped_units(scaled: Scaled, point: Point | None) -> Scaled | None:
    """Units about as large as the point, or None if they are already. A zero counts as one."""
    game, m = scaled.original, scaled.original.m
    lower, upper = np.r_[game.x_lower, game.y_lower], np.r_[game.x_upper, game.y_upper]
    at = np.clip(0.0, lower, upper) if point is None else np.r_[point.x, point.y]
    unit = np.r_[scaled.x_unit, scaled.y_unit]
    reach = np.where(np.abs(at) > 1e-8 * unit, 3 * np.abs(at), np.maximum(np.abs(at), 1.0))
    if not (is_wide := unit > (30 if point else 1e3) * reach).any():
        return None
    # No unit exceeds its variable's bounds, so bounds close to the point stand in for a while.
    low = np.where(is_wide, np.maximum(lower, at - reach), lower)
    high = np.where(is_wide, np.minimum(upper, at + reach), upper)
    near = replace(game, x_lower=low[:m], x_upper=high[:m], y_lower=low[m:], y_upper=high[m:])
    closer = rescale(near, point and (point.x, point.y))
    bounds = {
        name: getattr(game, name) / (closer.x_unit if name[0] == "x" else closer.y_unit)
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
    middle = inside(game.x_lower, game.x_upper, np.zeros(game.m), 0.5 * scaled.x_unit)
    x = np.clip(np.where(np.isfinite(held), held, middle), game.x_lower, game.x_upper)
    whole = np.clip(x.round(), np.ceil(game.x_lower), np.floor(game.x_upper))
    x = np.where(game.x_integer, whole, x)
    x, y, _ = scaled.down(Point(x, current(problem.y), np.zeros(game.p + game.r)))
    duals = current(problem.dual_columns) / scaled.dual_unit
    if not search.offer(search.cleaner.equilibrium(x, y, duals)):
        reason = search.cleaner.rejection or "the followers have no equilibrium there"
        search.notes.append(f"The warm start was not used: {reason}.")
