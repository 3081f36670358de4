"""One whole solve of a game: scaling, starts, and an honest account of how it ended."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.followers.cuts import implied_bounds
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.followers.newton.exact import exact_equilibrium
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.monotonicity import is_monotone
from pyomo_bighype.methods.descent.multistart import Multistart
from pyomo_bighype.methods.feasible_set import EmptySet, FeasibleSet
from pyomo_bighype.methods.incumbents import Incumbents, Progress
from pyomo_bighype.methods.starts import first_decision
from pyomo_bighype.methods.termination import Termination, Unbounded
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.checkpoints import checkpoints
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.presolve.scaling import rescale_near

_ITERATIONS = 2000
_GRACE = 0.6  # seconds past a limit in which the last iterate may still be verified


class Settings(NamedTuple):
    starts: int | None = None
    seed: int = 0
    max_iterations: int | None = None  # None leaves it to the method
    # Another method's whole search, in place of the default's. It offers points to the record.
    method: Callable[["Search", Array], None] | None = None


class Outcome(NamedTuple):
    """`optima` holds verified points of the original game with their objectives, the best first."""

    termination: Termination
    message: str
    optima: list[tuple[float, Point]]
    notes: list[str]


def solve_game(
    game: Game, given: Array, settings: Settings, timer: Timer, observe: Callable[[Progress], None]
) -> Outcome:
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
        outcome = search.run(given / scaled.x_scale)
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
                return Outcome(outcome.termination, message, incumbents.optima(), [])
            outcome = Search(incumbents, settings).run(best.x / scaled.x_scale)
        return outcome


class Search:
    """The state that the starts of one solve share."""

    def __init__(self, incumbents: Incumbents, settings: Settings) -> None:
        self.incumbents, self.settings, self.timer = incumbents, settings, incumbents.timer
        self.game = incumbents.scaled.game
        self.feasible_set = FeasibleSet(self.game)
        self.newton = Newton(self.game, self.timer)
        self.notes: list[str] = []
        self.failure: str | None = None

    def run(self, given: Array) -> Outcome:
        try:
            try:
                with self.timer("cuts"), checkpoints(self.timer.poll):
                    self._add_implied_bounds()
                with self.timer("set-up"), checkpoints(self.timer.poll):
                    x = self.feasible_set.project(first_decision(self.game, given))
                    require_convex(self.game, x, self.timer)
                (self.settings.method or Search._descend)(self, x)
            except EmptySet:
                if not self.incumbents.candidates:
                    return self.outcome(*self._why_empty())
            except Unbounded as runaway:
                return Outcome(Termination.UNBOUNDED, self._why_unbounded(runaway.args[0]), [], [])
            return self._conclude()
        except (OutOfTime, KeyboardInterrupt) as stop:
            return self._stop(
                Termination.TIME_LIMIT if isinstance(stop, OutOfTime) else Termination.INTERRUPTED
            )

    def _descend(self, x: Array) -> None:
        starts, seed, limit, _ = self.settings
        runs = Multistart(self.newton, self.feasible_set, self.incumbents, limit or _ITERATIONS)
        self.failure = runs.search(x, starts, seed)
        if runs.ties_mattered():
            self.notes.append(
                "A follower has other replies that are as good for it and worse for the leader; "
                "the tie went to the leader."
            )

    def _add_implied_bounds(self) -> None:
        """They only save cuts. Where they leave nothing, cuts find that too, and say why."""
        self.feasible_set.restrict(*implied_bounds(self.game, self.timer))
        try:
            self.feasible_set.project(np.zeros(self.game.m))
        except EmptySet:
            self.feasible_set = FeasibleSet(self.game)

    def _conclude(self) -> Outcome:
        if not self.incumbents.candidates:
            reason = (
                self.incumbents.rejection
                or self.failure
                or "the followers' equilibrium was not found"
            )
            return self.outcome(
                Termination.NOT_FOUND,
                f"No feasible point was found, though one may exist: at the last try {reason}. "
                "Give other initial values or more starts, or use SolverFactory('bighype.mip').",
            )
        best = self.incumbents.candidates[0]
        if self.game.kind == "general":
            with self.timer("verification"):
                require_convex(self.game, best.point.x, self.timer, best.point.y)
        with self.timer("verification"):
            if is_monotone(self.game, self.game.stack(*best.point)) is False:
                self.notes.append("The game is not monotone, so its equilibrium may not be unique.")
        if not best.converged:
            message = stopped_message(Termination.ITERATION_LIMIT, True)
            return self.outcome(Termination.ITERATION_LIMIT, message)
        return self.outcome(
            Termination.LOCAL_OPTIMUM, "Found a local optimum, and verified the followers' reply."
        )

    def _stop(self, termination: Termination) -> Outcome:
        """Verify the last iterate if that is quick, and return the best point so far."""
        timer = self.timer
        reserved = min(timer.reserved, max(timer.remaining, 0)) * (
            termination is Termination.TIME_LIMIT
        )
        timer.extend(reserved + _GRACE)
        try:
            if (latest := self.incumbents.latest) is not None:
                near = latest.reply[-1] if self.settings.method is None else None
                self.incumbents.offer(exact_equilibrium(self.newton, latest.x, near), False)
        except (OutOfTime, KeyboardInterrupt):
            pass
        return self.outcome(
            termination, stopped_message(termination, bool(self.incumbents.candidates))
        )

    def _why_empty(self) -> tuple[Termination, str]:
        cuts = self.feasible_set.cuts
        if not cuts:
            termination = (
                Termination.INFEASIBLE if self.feasible_set.is_polyhedron else Termination.NOT_FOUND
            )
            return (
                termination,
                "No decision meets the leader's own bounds and constraints. Relax them.",
            )
        certain = [cut for cut in cuts if not len(cut.columns)] or cuts
        reasons = "; or ".join(list(dict.fromkeys(cut.reason for cut in certain[::-1]))[:3])
        if all(cut.is_ray for cut in certain):
            return (
                Termination.UNBOUNDED,
                f"Whatever the leader decides, {reasons}. Bound that variable.",
            )
        termination = (
            Termination.INFEASIBLE if self.feasible_set.is_polyhedron else Termination.NOT_FOUND
        )
        return termination, f"Whatever the leader decides, {reasons}. Relax one of these."

    def _why_unbounded(self, point: Point) -> str:
        game, k = self.game, int(np.abs(np.r_[point.x, point.y]).argmax())
        name = game.names.x(k) if k < game.m else game.names.y(k - game.m)
        along = f"'{name}'" if np.abs(np.r_[point.x, point.y]).max() > 1e5 else "a dual_of"
        objective = game.names.objective()
        return f"The leader's objective '{objective}' improves without end along {along}. Bound it."

    def outcome(self, termination: Termination, message: str) -> Outcome:
        return Outcome(termination, message, self.incumbents.optima(), self.notes)


def stopped_message(termination: Termination, has_point: bool) -> str:
    cause = {
        Termination.TIME_LIMIT: "The time limit ended",
        Termination.ITERATION_LIMIT: "max_iterations ended",
        Termination.INTERRUPTED: "An interrupt ended",
    }[termination]
    kept = "Its best point is verified" if has_point else "No point was verified yet"
    return f"{cause} the leader's search. {kept}."
