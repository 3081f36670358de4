"""What every plan of search works with."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_bighype.followers.implied import ImpliedBounds
from pyomo_bighype.followers.newton.exact import exact_equilibrium
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.feasible_set import EmptySet, FeasibleSet
from pyomo_bighype.methods.incumbents import Incumbents
from pyomo_bighype.methods.strategy import choose_strategy
from pyomo_bighype.numerics.checkpoints import checkpoints

if TYPE_CHECKING:
    from pyomo_bighype.methods.active_set.search import ActiveSetSearch


class Settings(NamedTuple):
    starts: int | None = None
    seed: int = 0
    max_iterations: int | None = None  # None leaves it to the method
    implied_bounds: ImpliedBounds = ImpliedBounds()  # a persistent solver's keeps its programs


class Search:
    """The state that the starts of one solve share. `game` is scaled."""

    def __init__(self, incumbents: Incumbents, settings: Settings) -> None:
        self.incumbents, self.settings, self.timer = incumbents, settings, incumbents.timer
        self.game = game = incumbents.scaled.game
        self.strategy = choose_strategy(game, settings.starts)
        self.feasible_set = FeasibleSet(game, self.timer)
        self.notes: list[str] = []
        self.rival: Point | None = None  # of the integers tried, where penalties are paid most
        self.info: dict[str, Any] = {}  # what a method adds to `results.extra_info`

    @cached_property
    def newton(self) -> Newton:
        with checkpoints(self.timer.poll):
            return Newton(self.game, self.timer)

    @cached_property
    def active_sets(self) -> "ActiveSetSearch":
        from pyomo_bighype.methods.active_set.search import ActiveSetSearch

        return ActiveSetSearch(self.newton, self.strategy.flips)

    def fall_back(self) -> None:
        """Change to a strategy on smoothed equilibria, which takes any game."""
        self.strategy = choose_strategy(self.game, self.settings.starts, by_barrier=True)
        self.timer.say(f"Strategy: {self.strategy}")

    def falls_without_end(self, point: Point) -> bool:
        """Whether variables of the leader have diverged, and ten times their values gain more."""
        if not (far := self.feasible_set.diverged(point.x)).any():
            return False
        values = []
        for factor in (0.1, 1.0, 10.0):
            x = self.feasible_set.project(np.where(far, factor * point.x, point.x))
            if (found := exact_equilibrium(self.newton, x)) is None:
                return False
            values.append(self.game.objective(self.game.stack(*found))[0])
        first, second = -np.diff(values)
        return bool(first > 1 and second > 0.9 * first)

    def add_implied_bounds(self) -> None:
        """They only save cuts. Where they leave nothing, cuts find that too, and say why."""
        self.feasible_set.restrict(*self.settings.implied_bounds(self.game, self.timer))
        try:
            self.feasible_set.project(np.zeros(self.game.m))
        except EmptySet:
            self.feasible_set = FeasibleSet(self.game, self.timer)
