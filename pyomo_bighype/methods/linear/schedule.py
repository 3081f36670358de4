"""When a start ends and whether another follows: a rule on work and progress, not on the clock."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pyomo_bighype.numerics.arrays import Array

if TYPE_CHECKING:
    from pyomo_bighype.methods.search import Search

_GAIN = 2e-4  # relative; a smaller gain is kept, but does not prolong the search


class Schedule:
    """Counts the iterations and the work of a search.

    A start ends after `patience` iterations without a gain, or when it has spent the `budget`.
    Unless the user says how many there are to be, starts follow each other until they have spent
    the budget together, or `repeats` of them in a row have brought no gain. So the default search
    is the beginning of every longer one.
    """

    def __init__(self, search: "Search", budget: float, patience: int, repeats: int) -> None:
        self._settings, self._incumbents = search.settings, search.incumbents
        self._budget, self._patience, self._repeats = budget, patience, repeats
        self._work = self._allowed = 0.0
        self._start = self._iterations = self._last_gain = 0
        self._mark = self._best = np.inf
        self.is_cut_short = False  # whether `max_iterations` has ended a start

    def starts(self) -> Iterator[int]:
        count, idle = self._settings.starts, 0
        while self._start < count if count else self._work < self._budget and idle < self._repeats:
            self._allowed = self._budget + self._work * bool(count)
            self._iterations, self._last_gain, self._mark, before = 0, 0, np.inf, self._best
            yield self._start
            self._start, idle = self._start + 1, 0 if _gains(self._best, before) else idle + 1

    def goes_on(self) -> bool:
        """Whether the start makes another iteration. A lone start makes its first and no other."""
        is_stuck = self._iterations - self._last_gain >= self._patience
        if is_stuck or self._work >= self._allowed or self._settings.starts == 1:
            return False
        is_at_limit = self._iterations >= (self._settings.max_iterations or np.inf)
        self.is_cut_short |= is_at_limit
        return not is_at_limit

    def spend(self, work: float) -> None:
        self._work += work

    def record(self, x: Array, objective: float) -> None:
        """Close an iteration, with the best point of the start so far."""
        self._iterations += 1
        if _gains(objective, self._mark):
            self._mark, self._last_gain = objective, self._iterations
        self._best = min(self._best, objective)
        if np.isfinite(objective):
            self._incumbents.log(x, objective, self._start, 0.0)


def _gains(value: float, mark: float) -> bool:
    return value + _GAIN * abs(value) + 1e-12 < mark
