"""What `"bighype.mip"` answers where a follower has integer variables."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_bighype.certify.conflicts import conflict
from pyomo_bighype.errors import OptionError
from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.integer.bilevel import Bilevel, read_bilevel
from pyomo_bighype.methods.integer.cuts import MARGIN
from pyomo_bighype.methods.integer.referee import Referee
from pyomo_bighype.methods.integer.runner import Runner
from pyomo_bighype.methods.integer.search import GRACE, CutSearch
from pyomo_bighype.methods.mip.engine import Engine
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import Box
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.solvers.answer import Answer

_NEARLY_ZERO = 1e-3  # of the objective's unit, below which a gap is not relative to it
_STOPS = {
    Termination.TIME_LIMIT: "reached the time limit",
    Termination.ITERATION_LIMIT: "reached a limit of its solver_options",
    Termination.INTERRUPTED: "was interrupted",
}


def integer_answer(
    problem: Problem, engines: Sequence[type[Engine]], config: Any, timer: Timer,
    info: dict[str, Any],
) -> Answer:  # fmt: skip
    """`info` holds the empty fields of `results.extra_info`. Only the set-up raises at a limit."""
    for name, default in (("form", "auto"), ("bigM", None)):
        if config[name] != default:
            raise OptionError(
                f"Option '{name}' is about KKT conditions, which a follower with integer "
                "variables does not have. Leave it out."
            )
    with timer("set-up"):
        bilevel, runner = read_bilevel(problem.game), Runner(engines, config, timer)
        referee = Referee(bilevel, runner, config.mip_gap)
        if config.warmstart:
            _start(problem, bilevel, referee)
    search = CutSearch(bilevel, referee, runner, config.mip_gap, problem.sense)
    termination, doubter = search.run(), None
    if referee.best is not None and termination is not Termination.UNBOUNDED:
        timer.extend(max(timer.remaining, GRACE) if termination not in _STOPS else GRACE)
        with timer("finish"), suppress(OutOfTime, KeyboardInterrupt):
            doubter = referee.doubter()
    notes = [*problem.notes, *runner.notes, *_margin_notes(bilevel, referee)]
    info = info | {"solver": runner.title, "form": "cuts", "proven": True, "notes": notes}
    answer = Answer(termination, "", problem, info=info)
    if doubter is not None:
        answer.termination, info["proven"] = Termination.FAILED, False
        answer.message = (
            f"Two solves of '{problem.game.names.follower(doubter)}' disagree on its best reply, "
            "so nothing is loaded. Rescale its constraints and its objective."
        )
        return answer
    unit = problem.sense * bilevel.objective_unit
    if termination is not Termination.UNBOUNDED:
        if referee.best is not None:
            answer.point = _with_multipliers(problem.game, bilevel.point(referee.best))
            answer.objective = unit * referee.value
        if math.isfinite(search.bound):
            answer.bound = unit * search.bound
        if math.isfinite(gap := referee.value - search.bound):
            info["gap"] = gap / max(abs(referee.value), _NEARLY_ZERO)
    if termination is Termination.FAILED:
        answer.termination = Termination.NOT_FOUND if answer.point is None else Termination.FEASIBLE
    answer.message = " ".join([_message(answer, termination, search, referee), *notes])
    return answer


def _start(problem: Problem, bilevel: Bilevel, referee: Referee) -> None:
    """The equilibrium at the model's values, with zero or the nearest bound for those it lacks."""
    values = np.zeros(bilevel.relaxation.width)
    values[: len(bilevel.units)] = np.nan_to_num(current(problem.x + problem.y)) / bilevel.units
    referee.examine(values)


def _with_multipliers(game: Game, point: Point) -> Point:
    """A follower without integer variables is a linear program. The others' rows get no `dual`."""
    is_linear = np.bincount(game.y_owner, game.y_integer, game.N) == 0
    has_dual, columns = is_linear[game.row_owner], np.flatnonzero(is_linear[game.y_owner])
    if has_dual.any():
        rows, (lower, upper) = np.flatnonzero(has_dual), game.sides(point.x)
        cost = game.pseudo_gradient(game.stack(point.x, point.y))[columns]
        sides, free = Box(lower[rows], upper[rows]), Box(-np.inf, np.inf)
        found = LinearProgram(cost, game.R[rows][:, columns], sides, free, Timer()).solve()
        point.multipliers[rows] = -found.row_duals if found.is_optimal else np.nan
    return point


def _margin_notes(bilevel: Bilevel, referee: Referee) -> list[str]:
    game = bilevel.game
    for cut, follower in referee.cuts.items():
        for escape in cut.escapes:
            if escape.row is not None:
                column = next(j for j, _ in escape.form if not game.x_integer[j])
                return [
                    f"The continuous '{game.names.x(column)}' stands in a constraint of "
                    f"'{game.names.follower(follower)}', so the optimum may not be attained. A "
                    f"better reply counts as barred only by a margin of {MARGIN:g} of that "
                    "constraint's terms, and the result holds for that margin."
                ]
    return []


def _message(answer: Answer, termination: Termination, search: CutSearch, referee: Referee) -> str:
    assert answer.problem is not None
    names, solver = answer.problem.game.names, answer.info["solver"]
    kept = "No equilibrium was found" if answer.point is None else "Its best point is verified"
    if termination is Termination.GLOBAL_OPTIMUM:
        return (
            f"{solver} proved this point optimal within a gap of {answer.info['gap']:.1e}, and the "
            "followers' reply is verified."
        )
    if termination is Termination.UNBOUNDED:
        return (
            f"The leader's objective '{names.objective()}' improves without end. Bound the "
            "variables in it."
        )
    if termination is Termination.INFEASIBLE:
        remedy = f"{conflict(answer.problem.game, Timer()) or ''} Relax a constraint.".strip()
        if referee.unbounded is not None:
            remedy = (
                f"'{names.cost(referee.unbounded)}' can improve without end: bound its variables."
            )
        return (
            f"{solver} proved that no decision of the leader has an equilibrium that meets every "
            f"constraint. {remedy}"
        )
    if termination in _STOPS:
        return f"{solver} {_STOPS[termination]}. {kept}."
    if search.has_run_away:
        return (
            f"The leader's objective '{names.objective()}' seems to improve without end, though "
            f"that is not proven. {kept}. Bound the variables in it."
        )
    return (
        f"{solver} could not close the gap within its tolerances. {kept}. Rescale the model, and "
        "give tight bounds to its variables."
    )
