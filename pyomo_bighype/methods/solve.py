"""One whole solve of a game: scaling, the search, and an honest account of how it ended."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.certify.conflicts import conflict
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.monotonicity import is_monotone
from pyomo_bighype.game.variants import linear_part
from pyomo_bighype.methods.certification import certify_best
from pyomo_bighype.methods.descent.multistart import search_by_descent
from pyomo_bighype.methods.feasible_set import EmptySet
from pyomo_bighype.methods.incumbents import Incumbents, Progress
from pyomo_bighype.methods.linear.choice import linear_plan
from pyomo_bighype.methods.search import Search, Settings
from pyomo_bighype.methods.starts import first_decision
from pyomo_bighype.methods.strategy import BARRIER_PLANS, Plan, affords_one_program
from pyomo_bighype.methods.termination import Termination, Unbounded
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.checkpoints import checkpoints
from pyomo_bighype.numerics.projections import ProjectionFailed
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.presolve.reductions import Presolved, presolve
from pyomo_bighype.presolve.scaling import rescale_near

Method = Callable[[Search, Array], None]  # it searches from a decision, and offers what it finds

_LIMITS = (Termination.TIME_LIMIT, Termination.INTERRUPTED)
_ALWAYS = "Whatever the leader decides"
_RESCALINGS = 3
_TO_EXPLAIN = 5.0  # seconds for naming a conflict, or as long as the solve has taken
_GRACE = 0.6  # seconds past a limit in which the last iterate may still be verified


class Certificate(NamedTuple):
    """Which test of the leader's local optimality a point has passed.

    `gain` is the most that the leader could still gain, to first order and in its objective's own
    numbers, with each variable moving by a thousandth of its size.
    """

    test: str
    gain: float


class Outcome(NamedTuple):
    """`optima` holds verified points of the original game with their objectives, the best first.

    `duals` are those of the leader's constraints and bounds at the best, where they are known.
    `rival` is another choice of the integers, whose value must not rest on a softened penalty.
    """

    termination: Termination
    message: str
    optima: list[tuple[float, Point]]
    notes: list[str]
    info: dict[str, Any]  # for `results.extra_info`
    duals: tuple[Array, Array] | None = None
    rival: Point | None = None


def search_by_strategy(search: Search, x: Array) -> None:
    """The default method. Where a special plan finds nothing, the barrier finds it or says why."""
    if search.game.x_integer.any():
        from pyomo_bighype.methods.discrete.search import search_integers

        return search_integers(search, x, search_by_strategy)
    if search.strategy.plan not in BARRIER_PLANS:
        if search.strategy.plan is not Plan.SIMPLEX:
            from pyomo_bighype.methods.relaxation.search import search_by_relaxation

            search_by_relaxation(search, x)
        elif plan := linear_plan(search.game):
            plan(search, x)
        if search.incumbents.candidates:
            return
        search.fall_back()
    search_by_descent(search, x)


def solve_game(
    game: Game, given: Array, settings: Settings, timer: Timer, observe: Callable[[Progress], None],
    method: Method = search_by_strategy, prepare: Callable[[Game], Presolved] = presolve,
) -> Outcome:  # fmt: skip
    """`given` holds the user's start for x, with NaN for none."""
    with np.errstate(all="ignore"):
        with timer("set-up"), checkpoints(timer.poll):
            presolved = prepare(game)
        while True:
            outcome = _solve(presolved, given, settings, timer, observe, method)
            if outcome.termination in _LIMITS:  # no time is left to solve again
                break
            harder = presolved.hardened(outcome.optima[0][1] if outcome.optima else None)
            if not (harder := harder or (outcome.rival and presolved.hardened(outcome.rival))):
                break
            timer.say("A large penalty may be paid, so the game is solved again with more of it.")
            presolved = harder
        outcome = _restored(presolved, outcome)
        if outcome.termination in (Termination.INFEASIBLE, Termination.NOT_FOUND):
            seconds = min(timer.remaining, max(_TO_EXPLAIN, timer.elapsed))
            with suppress(OutOfTime), timer.allowing(seconds), timer("verification"):
                return _explained(game, outcome, timer)
        return outcome


def _solve(
    presolved: Presolved, given: Array, settings: Settings, timer: Timer,
    observe: Callable[[Progress], None], method: Method,
) -> Outcome:  # fmt: skip
    """Search, and again in a new scaling for as long as the answer shows the last to be far off."""
    with timer("set-up"), checkpoints(timer.poll):
        scaled = equilibrate(presolved.game, given, timer, presolved.scaled)
        search = Search(Incumbents(scaled, timer, observe), settings)
    if not scaled.game.x_integer.any():
        timer.say(f"Strategy: {search.strategy}")
    if _is_contradictory(search, presolved.original):
        return _outcome(search, Termination.INFEASIBLE, "No decision of the leader is feasible.")
    outcome = _run(search, method, given / scaled.x_scale)
    for _ in range(_RESCALINGS):
        best = outcome.optima[0][1] if outcome.optima else None
        if best is None or outcome.termination in _LIMITS:
            break
        if (near := rescale_near(scaled, *scaled.down(best)[:2])) is None:
            break
        scaled, incumbents = near, Incumbents(near, timer, observe)
        for _, point in outcome.optima:
            incumbents.offer(scaled.down(point))
        outcome = _run(Search(incumbents, settings), method, best.x / scaled.x_scale)
    return outcome


def _is_contradictory(search: Search, original: Game) -> bool:
    """Whether the linear constraints of all players conflict, both as scaled and as written.

    No cut sees a constraint on the reply, so every start would otherwise run to its end in vain.
    """
    game, timer = search.game, search.timer
    if not (game.is_coupled & (game.constraints.degree == 1)).any():
        return False
    if not affords_one_program(game, search.strategy):
        return False
    with suppress(OutOfTime), timer("cuts"):
        return all(conflict(linear_part(form), timer) for form in (game, original))
    return False


def _restored(presolved: Presolved, outcome: Outcome) -> Outcome:
    """In the original game. Points that pay a softened penalty are none of its equilibria."""
    kept = [(value, point) for value, point in outcome.optima if not presolved.hardened(point)]
    if outcome.optima and not kept:
        outcome = outcome._replace(message=stopped_message(outcome.termination, False))
    if paper := outcome.info.get("ppg"):
        outcome.info["ppg"] = paper._replace(point=presolved.restore(paper.point))
    return outcome._replace(
        optima=[(value, presolved.restore(point)) for value, point in kept],
        duals=outcome.duals and presolved.restore_duals(*outcome.duals),
    )


def _explained(game: Game, outcome: Outcome, timer: Timer) -> Outcome:
    """One linear program on the model's own numbers confirms infeasibility, and names its cause."""
    if game.ranks.size > 1:
        return outcome
    # An iterate has met the followers' rows, so tangents would only take time.
    rows = linear_part(game) if timer.counts["outer steps"] else game
    if found := conflict(rows, timer, with_integers=True):
        if outcome.message.startswith(_ALWAYS):  # it names a follower's own conflict already
            return outcome._replace(termination=Termination.INFEASIBLE)
        message = f"No decision of the leader is feasible. {found} Relax one of them."
        return outcome._replace(termination=Termination.INFEASIBLE, message=message)
    if outcome.termination is Termination.INFEASIBLE:
        doubt = "That may be a rounding error, since the linear constraints can all hold."
        return outcome._replace(
            termination=Termination.NOT_FOUND, message=f"{outcome.message} {doubt}"
        )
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
            # The search over integers has a test of its own.
            if incumbents.candidates and not search.game.x_integer.any():
                certify_best(search)
        except EmptySet:
            if not incumbents.candidates:
                return _outcome(search, *_why_empty(search))
        except ProjectionFailed:
            incumbents.reject("no decision was found that meets the leader's own constraints")
        except Unbounded as ray:
            message = _why_unbounded(search.game, *ray.args)
            return _outcome(search, Termination.UNBOUNDED, message)._replace(optima=[])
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
        flat = game.tangent(*best.point[:2])
        if is_monotone(flat, game.stack(*best.point), in_turn=True) is False:
            search.notes.append("The game is not monotone, so its equilibrium may not be unique.")
    if not best.converged:
        return _stopped(search, Termination.ITERATION_LIMIT)
    if not ((test := best.stationarity) and test.holds):
        return _outcome(
            search,
            Termination.FEASIBLE,
            "The followers' reply is verified, but the point was not shown to be a local optimum, "
            "and no step from it gained. Solve again from these values, or with more starts.",
        )
    if test.has_ties:
        search.notes.append(
            "A follower has other replies that are as good for it and worse for the leader; "
            "the tie went to the leader."
        )
    message = "Found a local optimum, and verified the followers' reply."
    outcome, scaled = _outcome(search, Termination.LOCAL_OPTIMUM, message), incumbents.scaled
    outcome.info["stationarity"] = Certificate(test.test, test.gain * scaled.objective_scale)
    if test.duals is None:
        return outcome
    of_constraints, of_x = (scaled.objective_scale * part for part in test.duals)
    return outcome._replace(duals=(of_constraints / scaled.constraint_scale, of_x / scaled.x_scale))


def _why_empty(search: Search) -> tuple[Termination, str]:
    cuts, is_proof = search.feasible_set.cuts, search.feasible_set.is_polyhedron
    is_proof &= not any(cut.is_ray for cut in cuts)
    termination = Termination.INFEASIBLE if is_proof else Termination.NOT_FOUND
    if not cuts:
        return termination, "No decision meets the leader's own bounds and constraints. Relax them."
    certain = [cut for cut in cuts if not len(cut.columns)] or cuts
    reasons = "; or ".join(list(dict.fromkeys(cut.reason for cut in certain[::-1]))[:3])
    if all(cut.is_ray for cut in certain):
        return (
            Termination.UNBOUNDED,
            f"{_ALWAYS}, {reasons}. Bound that variable.",
        )
    opening = "Within the leader's own constraints" if len(certain[0].columns) else _ALWAYS
    return termination, f"{opening}, {reasons}. Relax one of these."


def _why_unbounded(game: Game, point: Point) -> str:
    k = int((sizes := np.abs(np.r_[point.x, point.y])).argmax())
    name = game.names.x(k) if k < game.m else game.names.y(k - game.m)
    along, objective = f"'{name}'" if sizes[k] > 1e5 else "a dual_of", game.names.objective()
    return f"The leader's objective '{objective}' improves without end along {along}. Bound it."


def _outcome(search: Search, termination: Termination, message: str) -> Outcome:
    info = {"strategy": str(search.strategy)} | search.info
    rival = search.rival and search.incumbents.scaled.up(search.rival)
    return Outcome(
        termination, message, search.incumbents.optima(), search.notes, info, None, rival
    )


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
