"""`SolverFactory("bighype.persistent")`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.hidden import Hidden
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.extraction.snapshot import Snapshot
from pyomo_bighype.methods.incumbents import Progress
from pyomo_bighype.methods.solve import Outcome, solve_game
from pyomo_bighype.methods.warm_start import WarmStart
from pyomo_bighype.modeling.shared import SharedValue
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.checkpoints import checkpoints
from pyomo_bighype.numerics.ranks import Ranks
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.process import reading
from pyomo_bighype.solvers.hypergradient import HypergradientSolver, first_values, settings_of


class _Kept(NamedTuple):
    """The last solve that found a point: the x that it was given, and the x that it found."""

    problem: Problem
    warm_start: WarmStart
    given: Array
    found: Array


class PersistentSolver(HypergradientSolver):
    """`"bighype"` that keeps its work between solves, and notices each change of the model."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._snapshot: Snapshot | None = None
        self._kept: _Kept | None = None

    def read(self, model: Any, ranks: Ranks, timer: Timer) -> Problem:
        if ranks.size > 1:
            return super().read(model, ranks, timer)
        with reading, checkpoints(timer.poll):
            if self._snapshot is not None and (problem := self._snapshot.updated(model)):
                return problem
            self._snapshot = None
            timer.counts["extractions"] += 1
            problem = read_model(model, poll=timer.poll)
            self._snapshot = Snapshot(problem)
        return problem

    def search(
        self, problem: Problem, config: Any, timer: Timer, observe: Callable[[Progress], None]
    ) -> Outcome:
        kept, self._kept = self._kept, None  # a solve that fails leaves nothing half done
        if problem.game.ranks.size > 1 or config.method != "newton":
            return super().search(problem, config, timer, observe)
        start = given = first_values(problem, config)
        warm = WarmStart()
        if kept is not None and _have_same_layout(kept.problem, problem):
            warm = kept.warm_start
            stated = [not isinstance(x, Hidden) for x in problem.x]
            is_ours = any(
                np.array_equal(given[stated], x[stated], True) for x in (kept.given, kept.found)
            )
            if config.warmstart and is_ours:
                start = kept.found
            else:  # the user has asked for another start
                warm.forget_the_search()
        settings = settings_of(config)._replace(implied_bounds=warm.implied_bounds)
        outcome = solve_game(
            problem.game, start, settings, timer, observe, warm.search, warm.prepare
        )
        if outcome.optima:
            found = outcome.optima[0][1].x
            self._kept = _Kept(problem, warm, found if config.load_solutions else given, found)
        return outcome


def _have_same_layout(a: Problem, b: Problem) -> bool:
    """Whether their variables and the followers' rows are the same, in the same order."""
    return a.game.p == b.game.p and all(
        ours is theirs or list(map(_identity, ours)) == list(map(_identity, theirs))
        for ours, theirs in ((a.x, b.x), (a.y, b.y), (a.rows, b.rows))
    )


def _identity(thing: Any) -> Any:
    """Each reading makes its own allocations, prices and hidden parts."""
    if isinstance(thing, Hidden):
        return thing.identity
    return (id(thing.constraint), id(thing.key)) if type(thing) is SharedValue else id(thing)
