"""One whole solve of a game: scaling, the search, and an honest account of how it ended."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.monotonicity import is_monotone
from pyomo_bighype.methods.descent.multistart import search_by_descent
from pyomo_bighype.methods.feasible_set import EmptySet
from pyomo_bighype.methods.incumbents import Incumbents, Progress
from pyomo_bighype.methods.search import Search, Settings
from pyomo_bighype.methods.starts import first_decision
from pyomo_bighype.methods.termination import Termination, Unbounded
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.checkpoints import checkpoints
from pyomo_bighype.numerics.projections import ProjectionFailed
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.presolve.scaling import rescale_near

Method = Callable[[Search, Array], None]  # it searches from a decision, and offers what it finds

_GRACE = 0.6  # seconds past a limit in which the last iterate may still be verified


class Outcome(NamedTuple):
    """`optima` holds verified points of the original game with their objectives, the best first."""

    termination: Termination
    message: str
    optima: list[tuple[float, Point]]
    notes: list[str]
    info: dict[str, Any]  # for `results.extra_info`


def solve_game(
    game: Game, given: Array, settings: Settings, timer: Timer, observe: Callable[[Progress], None],
    method: Method = search_by_descent,
) -> Outcome:  # fmt: skip
    """`given` holds the user's start for x, with NaN for none."""
    for j in np.flatnonzero(game.x_integer)[:1]:
        raise BilevelError(
            f"'{game.names.x(j)}' is a discrete variable of the leader, which descent cannot "
            "move. Use SolverFactory('bighype.mip'), or fix it."
        )
    with np.errstate(all="ignore"):
        with timer("set-up"), checkpoints(timer.poll):
            scaled = equilibrate(game, given, timer)
            search = Search(Incumbents(scaled, timer, observe), settings)
        timer.say(f"Strategy: {search.strategy}")
        outcome = _run(search, method, given / scaled.x_scale)
        for _ in range(3):  # an answer far below its units is checked, and sought, in closer ones
            best = outcome.optima[0][1] if outcome.optima else None
            if best is None or (closer := rescale_near(scaled, *scaled.down(best)[:2])) is None:
                break
            scaled, incumbents = closer, Incumbents(closer, timer, observe)
            for _, point in outcome.optima:
                incumbents.offer(
                    scaled.down(point), outcome.termination is Termination.LOCAL_OPTIMUM
                )
            if (
                outcome.termination is not Termination.LOCAL_OPTIMUM
            ):  # a limit leaves room for the check only
                message = stopped_message(outcome.termination, bool(incumbents.candidates))
                return Outcome(outcome.termination, message, incumbents.optima(), [], outcome.info)
            outcome = _run(Search(incumbents, settings), method, best.x / scaled.x_scale)
        return outcome


def _run(search: Search, method: Method, given: Array) -> Outcome:
    timer, incumbents = search.timer, search.incumbents
    try:
        try:
            with timer("cuts"), checkpoints(timer.poll):
                search.add_implied_bounds()
            with timer("set-up"), checkpoints(timer.poll):
                x = search.feasible_set.project(first_decision(search.game, given))
                require_convex(search.game, x, timer)
            method(search, x)
        except EmptySet:
            if not incumbents.candidates:
                return _outcome(search, *_why_empty(search))
        except ProjectionFailed:
            incumbents.reject("no decision was found that meets the leader's own constraints")
        except Unbounded as ray:
            return Outcome(
                Termination.UNBOUNDED, _why_unbounded(search.game, *ray.args), [], [], {}
            )
        return _conclude(search)
    except (OutOfTime, KeyboardInterrupt) as stop:
        is_late = isinstance(stop, OutOfTime)
        timer.extend(_GRACE + is_late * min(timer.reserved, max(timer.remaining, 0)))
        with suppress(OutOfTime, KeyboardInterrupt):
            incumbents.offer_latest()
        return _stopped(search, Termination.TIME_LIMIT if is_late else Termination.INTERRUPTED)


def _conclude(search: Search) -> Outcome:
    game, incumbents = search.game, search.incumbents
    if not incumbents.candidates:
        reason = incumbents.rejection or "the followers' equilibrium was not found"
        return _outcome(
            search,
            Termination.NOT_FOUND,
            f"No feasible point was found, though one may exist: at the last try {reason}. "
            "Give other initial values or more starts, or use SolverFactory('bighype.mip').",
        )
    best = incumbents.candidates[0]
    with search.timer("verification"):
        if game.kind == "general":
            require_convex(game, best.point.x, search.timer, best.point.y)
        if is_monotone(game, game.stack(*best.point)) is False:
            search.notes.append("The game is not monotone, so its equilibrium may not be unique.")
    if not best.converged:
        return _stopped(search, Termination.ITERATION_LIMIT)
    message = "Found a local optimum, and verified the followers' reply."
    return _outcome(search, Termination.LOCAL_OPTIMUM, message)


def _why_empty(search: Search) -> tuple[Termination, str]:
    cuts, is_proof = search.feasible_set.cuts, search.feasible_set.is_polyhedron
    termination = Termination.INFEASIBLE if is_proof else Termination.NOT_FOUND
    if not cuts:
        return termination, "No decision meets the leader's own bounds and constraints. Relax them."
    certain = [cut for cut in cuts if not len(cut.columns)] or cuts
    reasons = "; or ".join(list(dict.fromkeys(cut.reason for cut in certain[::-1]))[:3])
    if all(cut.is_ray for cut in certain):
        return (
            Termination.UNBOUNDED,
            f"Whatever the leader decides, {reasons}. Bound that variable.",
        )
    return termination, f"Whatever the leader decides, {reasons}. Relax one of these."


def _why_unbounded(game: Game, point: Point) -> str:
    k = int((sizes := np.abs(np.r_[point.x, point.y])).argmax())
    name = game.names.x(k) if k < game.m else game.names.y(k - game.m)
    along, objective = f"'{name}'" if sizes[k] > 1e5 else "a dual_of", game.names.objective()
    return f"The leader's objective '{objective}' improves without end along {along}. Bound it."


def _outcome(search: Search, termination: Termination, message: str) -> Outcome:
    return Outcome(termination, message, search.incumbents.optima(), search.notes, search.info)


def _stopped(search: Search, termination: Termination) -> Outcome:
    message = stopped_message(termination, bool(search.incumbents.candidates))
    return _outcome(search, termination, message)


def stopped_message(termination: Termination, has_point: bool) -> str:
    cause = {
        Termination.TIME_LIMIT: "The time limit ended",
        Termination.ITERATION_LIMIT: "max_iterations ended",
        Termination.INTERRUPTED: "An interrupt ended",
    }[termination]
    kept = "Its best point is verified" if has_point else "No point was verified yet"
    return f"{cause} the leader's search. {kept}."
