"""One whole solve of a game: scaling, starts, and an honest account of how it ended."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_bighype.descent.multistart import Multistart
from pyomo_bighype.descent.record import Ending, Progress, Record, Unbounded
from pyomo_bighype.descent.region import EmptyRegion, Region
from pyomo_bighype.descent.starts import first_decision
from pyomo_bighype.equilibrium.certificates import implied_bounds
from pyomo_bighype.equilibrium.convexity import require_convex
from pyomo_bighype.equilibrium.exact import exact_equilibrium
from pyomo_bighype.equilibrium.newton import Newton
from pyomo_bighype.equilibrium.units import in_units
from pyomo_bighype.equilibrium.watch import OutOfTime, Watch
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.game.arrays import Array
from pyomo_bighype.game.checkpoints import checkpoints
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.monotonicity import is_monotone
from pyomo_bighype.game.scaling import closer_units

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

    ending: Ending
    message: str
    optima: list[tuple[float, Point]]
    notes: list[str]


def solve_game(
    game: Game, given: Array, settings: Settings, watch: Watch, observe: Callable[[Progress], None]
) -> Outcome:
    """`given` holds the user's start for x, with NaN for none."""
    for j in np.flatnonzero(game.x_integer)[:1]:
        raise BilevelError(
            f"'{game.names.x(j)}' is a discrete variable of the leader, which descent cannot "
            "move. Use SolverFactory('bighype.mip'), or fix it."
        )
    with np.errstate(all="ignore"):
        with watch("set-up"), checkpoints(watch.poll):
            scaled = in_units(game, given, watch)
            search = Search(Record(scaled, watch, observe), settings)
        outcome = search.run(given / scaled.x_unit)
        for _ in range(3):  # an answer far below its units is checked, and sought, in closer ones
            best = outcome.optima[0][1] if outcome.optima else None
            if best is None or (closer := closer_units(scaled, *scaled.down(best)[:2])) is None:
                break
            scaled, record = closer, Record(closer, watch, observe)
            for _, point in outcome.optima:
                record.offer(scaled.down(point), outcome.ending is Ending.LOCAL_OPTIMUM)
            if outcome.ending is not Ending.LOCAL_OPTIMUM:  # a limit leaves room for the check only
                message = stopped_message(outcome.ending, bool(record.candidates))
                return Outcome(outcome.ending, message, record.optima(), [])
            outcome = Search(record, settings).run(best.x / scaled.x_unit)
        return outcome


class Search:
    """The state that the starts of one solve share."""

    def __init__(self, record: Record, settings: Settings) -> None:
        self.record, self.settings, self.watch = record, settings, record.watch
        self.game = record.scaled.game
        self.region = Region(self.game)
        self.newton = Newton(self.game, self.watch)
        self.notes: list[str] = []
        self.obstacle: str | None = None

    def run(self, given: Array) -> Outcome:
        try:
            try:
                with self.watch("cuts"), checkpoints(self.watch.poll):
                    self._add_implied_bounds()
                with self.watch("set-up"), checkpoints(self.watch.poll):
                    x = self.region.project(first_decision(self.game, given))
                    require_convex(self.game, x, self.watch)
                (self.settings.method or Search._descend)(self, x)
            except EmptyRegion:
                if not self.record.candidates:
                    return self.outcome(*self._why_empty())
            except Unbounded as runaway:
                return Outcome(Ending.UNBOUNDED, self._why_unbounded(runaway.args[0]), [], [])
            return self._conclude()
        except (OutOfTime, KeyboardInterrupt) as stop:
            return self._stop(
                Ending.TIME_LIMIT if isinstance(stop, OutOfTime) else Ending.INTERRUPTED
            )

    def _descend(self, x: Array) -> None:
        starts, seed, limit, _ = self.settings
        runs = Multistart(self.newton, self.region, self.record, limit or _ITERATIONS)
        self.obstacle = runs.search(x, starts, seed)
        if runs.ties_mattered():
            self.notes.append(
                "A follower has other replies that are as good for it and worse for the leader; "
                "the tie went to the leader."
            )

    def _add_implied_bounds(self) -> None:
        """They only save cuts. Where they leave nothing, cuts find that too, and say why."""
        self.region.restrict(*implied_bounds(self.game, self.watch))
        try:
            self.region.project(np.zeros(self.game.m))
        except EmptyRegion:
            self.region = Region(self.game)

    def _conclude(self) -> Outcome:
        if not self.record.candidates:
            reason = (
                self.record.rejection or self.obstacle or "the followers' equilibrium was not found"
            )
            return self.outcome(
                Ending.NOT_FOUND,
                f"No feasible point was found, though one may exist: at the last try {reason}. "
                "Give other initial values or more starts, or use SolverFactory('bighype.mip').",
            )
        best = self.record.candidates[0]
        if self.game.kind == "general":
            with self.watch("verification"):
                require_convex(self.game, best.point.x, self.watch, best.point.y)
        with self.watch("verification"):
            if is_monotone(self.game, self.game.stack(*best.point)) is False:
                self.notes.append("The game is not monotone, so its equilibrium may not be unique.")
        if not best.converged:
            message = stopped_message(Ending.ITERATION_LIMIT, True)
            return self.outcome(Ending.ITERATION_LIMIT, message)
        return self.outcome(
            Ending.LOCAL_OPTIMUM, "Found a local optimum, and verified the followers' reply."
        )

    def _stop(self, ending: Ending) -> Outcome:
        """Verify the last iterate if that is quick, and return the best point so far."""
        watch = self.watch
        reserved = min(watch.reserve, max(watch.remaining, 0)) * (ending is Ending.TIME_LIMIT)
        watch.extend(reserved + _GRACE)
        try:
            if (latest := self.record.latest) is not None:
                near = latest.reply[-1] if self.settings.method is None else None
                self.record.offer(exact_equilibrium(self.newton, latest.x, near), False)
        except (OutOfTime, KeyboardInterrupt):
            pass
        return self.outcome(ending, stopped_message(ending, bool(self.record.candidates)))

    def _why_empty(self) -> tuple[Ending, str]:
        cuts = self.region.cuts
        if not cuts:
            ending = Ending.INFEASIBLE if self.region.is_polyhedron else Ending.NOT_FOUND
            return ending, "No decision meets the leader's own bounds and constraints. Relax them."
        certain = [cut for cut in cuts if not len(cut.columns)] or cuts
        reasons = "; or ".join(list(dict.fromkeys(cut.reason for cut in certain[::-1]))[:3])
        if all(cut.is_ray for cut in certain):
            return Ending.UNBOUNDED, f"Whatever the leader decides, {reasons}. Bound that variable."
        ending = Ending.INFEASIBLE if self.region.is_polyhedron else Ending.NOT_FOUND
        return ending, f"Whatever the leader decides, {reasons}. Relax one of these."

    def _why_unbounded(self, point: Point) -> str:
        game, k = self.game, int(np.abs(np.r_[point.x, point.y]).argmax())
        name = game.names.x(k) if k < game.m else game.names.y(k - game.m)
        along = f"'{name}'" if np.abs(np.r_[point.x, point.y]).max() > 1e5 else "a dual_of"
        objective = game.names.objective()
        return f"The leader's objective '{objective}' improves without end along {along}. Bound it."

    def outcome(self, ending: Ending, message: str) -> Outcome:
        return Outcome(ending, message, self.record.optima(), self.notes)


def stopped_message(ending: Ending, has_point: bool) -> str:
    cause = {
        Ending.TIME_LIMIT: "The time limit ended",
        Ending.ITERATION_LIMIT: "max_iterations ended",
        Ending.INTERRUPTED: "An interrupt ended",
    }[ending]
    kept = "Its best point is verified" if has_point else "No point was verified yet"
    return f"{cause} the leader's search. {kept}."
