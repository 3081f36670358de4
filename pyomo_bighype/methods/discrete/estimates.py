"""What each step of an integer is expected to change, from trials made and from hypergradients."""

from copy import deepcopy

import numpy as np

from pyomo_bighype.methods.discrete.lattice import Lattice
from pyomo_bighype.methods.discrete.rounding import Guide
from pyomo_bighype.methods.discrete.subgames import Trial
from pyomo_bighype.numerics.arrays import Array, Box

_PENALTY = 1e3  # on a violation, in a scaled game
_OVERLAP = 0.15  # the least cosine between the footprints of integers that bear on each other


class Estimates:
    """A model of the objective and the constraints in the steps. It only orders the trials.

    A step's `gains` entry is what it changed when last tried, and `excess` what a pair changed
    beyond its steps. A footprint says which followers an integer has moved. Integers whose
    footprints do not overlap are taken to be independent, so a move leaves their steps `is_fresh`.
    """

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, game, count = lattice, lattice.game, 2 * lattice.count
        self.gains, self.tried = np.zeros(count), np.zeros(count, dtype=int)
        self.is_fresh, self.has_value = np.zeros((2, count), dtype=bool)
        self.excess: dict[int, dict[int, float]] = {}  # by one step and then the other
        adapts = lattice.uses_others & lattice.is_mixed
        self._rows = np.flatnonzero(~lattice.is_linear & ~adapts)
        self._sides = Box(game.lower[self._rows], game.upper[self._rows])
        self._effects = np.zeros((count, len(self._rows)))
        self._footprints = np.zeros((lattice.count, 0), dtype=np.float32)

    def copy(self) -> "Estimates":
        return deepcopy(self, {id(self._lattice): self._lattice})

    def guess(self, slope: Array) -> None:
        """Take this hypergradient for the steps that have not been tried."""
        gains = np.outer([1, -1], slope[self._lattice.columns] * self._lattice.units).ravel()
        self.gains = np.where(self.tried > 0, self.gains, gains)

    def note(self, step: int, before: Trial, after: Trial) -> None:
        j, self.tried[step], self.is_fresh[step] = (
            step % self._lattice.count,
            self.tried.max() + 1,
            True,
        )
        self.has_value[step] = before.constraints is not None and after.constraints is not None
        if before.constraints is None or after.constraints is None:
            self.gains[step] = max(self.gains[step], 0.0)
            return
        self.gains[step] = after.objective - before.objective
        self._effects[step] = (after.constraints - before.constraints)[self._rows]
        footprint = np.abs(after.signature - before.signature)
        if self._footprints.shape[1] != len(footprint):
            self._footprints = np.zeros((self._lattice.count, len(footprint)), dtype=np.float32)
        self._footprints[j] = footprint / (np.linalg.norm(footprint) or 1.0)

    def note_swap(self, step: int, partner: int, before: Trial, after: Trial) -> None:
        """The step can be taken with this partner only, so it gets the gain of both."""
        self.note(step, before, after)
        if self.has_value[step]:
            self.note(partner, before, after)
            self.gains[partner], self._effects[partner] = 0.0, 0.0
        self.note_pair(step, partner, before, after)

    def note_pair(self, first: int, second: int, before: Trial, after: Trial) -> None:
        excess = after.objective - before.objective - self.gains[[first, second]].sum()
        for one, other in ((first, second), (second, first)):
            self.excess.setdefault(one, {})[other] = excess if np.isfinite(excess) else np.inf

    def overlaps(self, integers: Array) -> Array:
        """For each of these integers its cosine with each other, or zero where that is small."""
        cosines = self._footprints[integers] @ self._footprints.T
        cosines[np.arange(len(integers)), integers] = 0.0
        return cosines * (cosines >= _OVERLAP)

    def take(self, move: Array) -> None:
        """The integers have changed by this much."""
        moved, count = np.flatnonzero(move), self._lattice.count
        steps = moved + count * (move[moved] < 0)
        back = (steps + count) % (2 * count)
        self.gains[back], self._effects[back] = -self.gains[steps], -self._effects[steps]
        self.tried[back] = self.tried[steps]
        is_near = self.overlaps(moved).any(axis=0) | (move != 0)
        is_near |= not self._footprints[moved].any(axis=1).all()
        self.is_fresh &= self.has_value & ~np.tile(is_near, 2)
        for step in [step for step in self.excess if is_near[step % count]]:
            for other in self.excess.pop(step):
                self.excess.get(other, {}).pop(step, None)
                self.is_fresh[other] &= not move[step % count]

    def changes(self, at: Trial, first: int | None = None) -> Array:
        """For each step, after the `first` if there is one: the change of a penalised objective."""
        changes, effects = self.gains.copy(), self._effects
        if first is not None:
            known = self.excess.get(first, {})
            changes[list(known)] += list(known.values())
            changes, effects = changes + self.gains[first], effects + effects[first]
        if at.constraints is not None and len(self._rows):
            now = at.constraints[self._rows]
            changes += _PENALTY * (self._violation(now + effects) - self._violation(now))
        return changes

    def guide(self, at: Trial) -> Guide:
        """The model of the constraints that are no rows of the lattice."""
        if at.constraints is None:
            return Guide.empty(len(self.gains))
        return Guide(self._effects.T, Box(*(np.array(self._sides) - at.constraints[self._rows])))

    def _violation(self, values: Array) -> Array:
        return np.abs(values - self._sides.clip(values)).sum(axis=-1)
