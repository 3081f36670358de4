"""The timer of one solve: its deadline, its counts and where its time goes."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

from pyomo_bighype.numerics.ranks import SERIAL, Ranks


class OutOfTime(Exception):
    """The deadline has passed."""


class Timer:
    """`with timer("phase"):` adds to `seconds["phase"]`, less the time of phases inside it.

    `say` writes one line of the log. `threads` is the most threads to use, or None for all cores.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        say: Callable[[str], None] = lambda line: None,
        threads: int | None = None,
    ) -> None:
        self._started = self._last = perf_counter()
        self._deadline = self._started + (math.inf if time_limit is None else time_limit)
        self._ranks, self._phases = SERIAL, ["other"]
        self.say, self.threads, self.reserved = say, threads, 0.0
        self.counts: Counter[str] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._sense, self._best, self._latest = 1.0, math.inf, math.nan

    @property
    def phase(self) -> str:
        """The innermost one. Another thread may ask."""
        return self._phases[-1]

    @property
    def objective(self) -> tuple[float, bool] | None:
        """The best verified objective and True, or else the latest and False, as the user's."""
        value = self._best if (is_verified := self._best < math.inf) else self._latest
        return (self._sense * value + 0.0, is_verified) if math.isfinite(value) else None

    def orient(self, sense: float) -> None:
        """The user's objective is `sense` times the one that is reported."""
        self._sense = sense

    def report(self, objective: float, is_verified: bool = True) -> None:
        """Note a value of the minimised objective, in the model's own numbers."""
        self._latest = objective
        if is_verified:
            self._best = min(self._best, objective)

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._started

    @property
    def remaining(self) -> float:
        return self._deadline - perf_counter()

    def join(self, ranks: Ranks, threads: int | None = None) -> None:
        """Stop together with these ranks, and use this many threads unless the user has chosen."""
        self._ranks, self.threads = ranks, self.threads or threads

    def poll(self) -> None:
        """Raise `OutOfTime` past the deadline. Every long loop calls this.

        With several ranks it is their next exchange that raises, unless that is long in coming.
        """
        if self.remaining < self.reserved:
            self._ranks.stop(OutOfTime())
        self._ranks.poll()

    def reserve(self, seconds: float) -> None:
        """Have `poll` raise this much earlier, to leave time for verification."""
        self.reserved = seconds

    def extend(self, seconds: float) -> None:
        """Set the deadline this far from now."""
        self._deadline, self.reserved = perf_counter() + seconds, 0.0

    @contextmanager
    def allowing(self, seconds: float) -> Iterator[None]:
        """Set the deadline this far from now, and restore the old one afterwards."""
        deadline = self._deadline
        try:
            self.extend(seconds)
            yield
        finally:
            self._deadline = deadline

    def __call__(self, phase: str) -> "Timer":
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
