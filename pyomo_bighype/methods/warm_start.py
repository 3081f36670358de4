"""What one solve of a game leaves for the next: its presolve, its linear algebra, its end."""

import numpy as np

from pyomo_bighype.followers.implied import ImpliedBounds
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.followers.newton.system import System
from pyomo_bighype.game.game import Game
from pyomo_bighype.methods.descent.resumption import Rest, ResumableRun
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.solve import search_by_strategy
from pyomo_bighype.methods.strategy import BARRIER_PLANS
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.presolve.reductions import Presolved, presolve
from pyomo_bighype.presolve.reuse import presolve_like


class WarmStart:
    """`prepare` and `search` serve `solve_game`, on games with the same variables and rows."""

    def __init__(self) -> None:
        self.implied_bounds = ImpliedBounds(keeps=True)
        self._presolved: Presolved | None = None
        self._system: tuple[Game, int | None, System] | None = None  # with its game and threads
        self._rest: Rest | None = None
        self._game: Game | None = None
        self._is_same_leader = False

    def forget_the_search(self) -> None:
        self._rest = None

    def prepare(self, game: Game) -> Presolved:
        earlier, last, self._game = self._presolved, self._game, game
        self._is_same_leader = last is not None and _differ_in_followers_sides(last, game)
        if earlier is not None and (like := presolve_like(earlier, game)) is not None:
            return like
        presolved = presolve(game)
        if earlier is None or not np.array_equal(earlier.rows, presolved.rows):
            self._rest = None
        self._presolved, self._system = presolved, None
        return presolved

    def search(self, search: Search, x: Array) -> None:
        """A game that gets several starts keeps them all, since another optimum may now be best."""
        strategy, rest, self._rest = search.strategy, self._rest, None
        has_one_start = strategy.most_starts == 1 and not search.game.x_integer.any()
        if strategy.plan not in BARRIER_PLANS or not has_one_start:
            return search_by_strategy(search, x)
        self._share_the_system(search)
        # A search in a second scaling has candidates already, and starts from the best of them.
        rest, run = None if search.incumbents.candidates else rest, ResumableRun(search, 0)
        if rest is not None and run.resume(rest, self._is_same_leader) and run.conclude():
            search.timer.counts["resumed"] += 1
        else:
            run = ResumableRun(search, 0)
            run.begin(x)
            run.conclude()
        self._rest = run.rest() if search.incumbents.candidates else None

    def _share_the_system(self, search: Search) -> None:
        """The system depends on the scaled matrices, and takes the sides anew at each step."""
        game, threads = search.game, search.timer.threads
        if self._system is not None:
            theirs, their_threads, system = self._system
            if theirs.A is game.A and theirs.costs is game.costs and their_threads == threads:
                search.newton = Newton(game, search.timer, system)
        self._system = game, threads, search.newton.system


def _differ_in_followers_sides(a: Game, b: Game) -> bool:
    """Whether they differ in nothing else. Games that were read apart may differ anywhere."""
    limits = [np.r_[game.x_lower, game.x_upper, game.lower, game.upper] for game in (a, b)]
    return a.objective is b.objective and np.array_equal(*limits)
