"""The clock of one solve: its deadline, its counts and where its time goes."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from time import perf_counter

from pyomo_bighype.game.ranks import SERIAL


class OutOfTime(Exception):
    """The deadline has passed."""


class Watch:
    """`with watch("phase"):` adds to `seconds["phase"]`, less the time of phases inside it."""

    def __init__(
        self,
        time_limit: float | None = None,
        say: Callable[[str], None] = lambda line: None,
        threads: int | None = None,
    ) -> None:
        self.started = self._last = perf_counter()
        self.deadline = self.started + (math.inf if time_limit is None else time_limit)
        self.reserve = 0.0  # `poll` raises this much earlier, to leave time for verification
        self.say = say  # writes one line of the log
        self.threads = threads  # None for all cores
        self.ranks = SERIAL  # the processes that stop together
        self.counts: Counter[str] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._phases = ["other"]

    @property
    def elapsed(self) -> float:
        return perf_counter() - self.started

    @property
    def remaining(self) -> float:
        return self.deadline - perf_counter()

    def poll(self) -> None:
        """Raise `OutOfTime` past the deadline. Every long loop calls this.

        With several ranks it is their next exchange that raises, unless that is long in coming.
        """
        if perf_counter() > self.deadline - self.reserve:
            self.ranks.stop(OutOfTime())
        self.ranks.poll()

    def extend(self, seconds: float) -> None:
        """Set the deadline this far from now."""
        self.deadline, self.reserve = perf_counter() + seconds, 0.0

    def __call__(self, phase: str) -> "Watch":
        self._book()
        self._phases.append(phase)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        self._book()
        self._phases.pop()

    def _book(self) -> None:
        now = perf_counter()
        self.seconds[self._phases[-1]] += now - self._last
        self._last = now
