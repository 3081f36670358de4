"""What each step of an integer is expected to change, from trials made and from hypergradients."""

import numpy as np

from pyomo_bighype.methods.discrete.lattice import Lattice
from pyomo_bighype.methods.discrete.rounding import Guide
from pyomo_bighype.methods.discrete.subgames import Solver, Trial
from pyomo_bighype.numerics.arrays import Array, Box

_PENALTY = 1e3  # on a violation, in a scaled game
# A closed site leaves its followers no interior, and its hypergradient then says nothing about
# them. So slopes are taken this share of a step inside the bounds.
_INSIDE = 0.25


class Estimates:
    """A quadratic model of the objective in the steps, and a linear one of the constraints.

    A step's `gains` entry is what it changed when last tried, even if that was from another
    decision. The change of the hypergradient across a step says how it bears on all the others.
    The model only orders the trials.
    """

    def __init__(self, lattice: Lattice, solver: Solver) -> None:
        self._lattice, self._solver, game = lattice, solver, lattice.game
        self.gains, self.tried = np.zeros(2 * lattice.count), np.zeros(2 * lattice.count, dtype=int)
        is_other = np.r_[~game.x_integer, np.ones(game.width - game.m)]
        adapts = (game.constraints.pattern @ is_other > 0) & lattice.is_mixed
        self._rows = np.flatnonzero(~lattice.is_linear & ~adapts)
        self._sides = Box(game.lower[self._rows], game.upper[self._rows])
        self._effects = np.zeros((2 * lattice.count, len(self._rows)))
        self._interplay: dict[int, Array] = {}
        self._slope: tuple[Trial, Array | None] | None = None

    def guess(self, at: Trial) -> None:
        """Take the hypergradient for the steps that have not been tried."""
        if (slope := self._slope_at(at)) is not None:
            self.gains = np.where(self.tried > 0, self.gains, slope)

    def note(self, step: int, before: Trial, after: Trial) -> None:
        self.tried[step] = self.tried.max() + 1
        if before.constraints is None or after.constraints is None:
            self.gains[step] = max(self.gains[step], 0.0) if before.is_feasible else 0.0
            return
        back = (step + self._lattice.count) % len(self.gains)
        self.gains[step] = after.objective - before.objective
        self._effects[step] = (after.constraints - before.constraints)[self._rows]
        if self._lattice.is_binary[step % self._lattice.count]:
            self.gains[back], self._effects[back] = -self.gains[step], -self._effects[step]
            self.tried[back] = self.tried[step]

    def note_pair(self, first: int, second: int, before: Trial, after: Trial) -> None:
        excess = after.objective - before.objective - self.gains[[first, second]].sum()
        for one, other in ((first, second), (second, first)):
            row = self._interplay.setdefault(one, np.zeros(len(self.gains)))
            row[other] = excess if np.isfinite(excess) else 0.0

    def note_slopes(self, step: int, before: Trial, after: Trial) -> None:
        if after.constraints is not None and (here := self._slope_at(before)) is not None:
            there = self._slope_of(after if after.warm is not None else before._replace(x=after.x))
            if there is not None:
                self._interplay[step] = there - here

    def take(self, steps: Array) -> None:
        """The decision has changed by these steps."""
        for step in steps.tolist():
            if (row := self._interplay.get(step)) is not None:
                is_other = np.arange(len(row)) % self._lattice.count != step % self._lattice.count
                self.gains += row * is_other

    def changes(self, at: Trial, first: int | None = None) -> Array:
        """For each step, after the `first` if there is one: the change of a penalised objective."""
        changes, effects = self.gains.copy(), self._effects
        if first is not None:
            changes += self.gains[first] + self._interplay.get(first, 0.0)
            effects = effects + effects[first]
        if at.constraints is not None and len(self._rows):
            now = at.constraints[self._rows]
            changes += _PENALTY * (self._violation(now + effects) - self._violation(now))
        return changes

    def guide(self, at: Trial, most_steps: float) -> Guide:
        """The constraints' model as rows, and a limit on the number of steps."""
        rows, sides = np.ones((1, len(self.gains))), np.array([[0.0], [most_steps]])
        if at.constraints is not None:
            rows = np.vstack((rows, self._effects.T))
            sides = np.c_[sides, np.array(self._sides) - at.constraints[self._rows]]
        return Guide(rows, Box(*sides))

    def _violation(self, values: Array) -> Array:
        return np.abs(values - self._sides.clip(values)).sum(axis=-1)

    def _slope_at(self, at: Trial) -> Array | None:
        if self._slope is None or self._slope[0] is not at:
            self._slope = at, self._slope_of(at)
        return self._slope[1]

    def _slope_of(self, at: Trial) -> Array | None:
        """The first-order change of the objective by each step."""
        lattice, (lower, upper) = self._lattice, self._lattice.bounds
        margin = _INSIDE * (lower < upper)
        inside = np.clip(lattice.values(at.x), lower + margin, upper - margin)
        for x in (lattice.decision(inside, at.x), at.x):
            if (slope := self._solver.slope(x, at)) is not None and np.isfinite(slope).all():
                return np.outer([1, -1], slope[lattice.columns] * lattice.units).ravel()
        return None
