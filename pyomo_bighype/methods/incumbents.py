"""What a search has found so far: its iterates, and the points that passed verification."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from pyomo_bighype.certify.gate import first_violation
from pyomo_bighype.certify.stationarity import Stationarity
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.numerics.arrays import Array, largest
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import Scaled

_ROUNDING = 1e-12  # a point that gains less than this does not replace its twin
_STEPS_TO_VERIFY = 100  # what an exact equilibrium and its check cost, in Newton steps
_SAME_VALUE, _SAME_DECISION, _SAME_REPLY = 1e-6, 1e-3, 1e-5  # about the accuracy of a descent


class Progress(NamedTuple):
    """One outer iteration, in the original game's units."""

    start: int
    x: Array
    objective: float
    mu: float
    inner_iterations: int
    time: float


class Candidate(NamedTuple):
    """A verified point of the scaled game."""

    objective: float
    point: Point
    converged: bool  # False where a limit cut its search short
    stationarity: Stationarity | None = None  # once it has been tested


class Milestone(NamedTuple):
    """The best verified point after some iterations and seconds, in the model's own numbers."""

    objective: float
    point: Point
    iterations: int
    time: float


class Incumbents:
    """`observe` sees each outer iteration. It is None in a search that only serves another."""

    def __init__(
        self, scaled: Scaled, timer: Timer, observe: Callable[[Progress], None] | None
    ) -> None:
        self.scaled, self.timer, self._observe = scaled, timer, observe
        self.candidates: list[Candidate] = []  # distinct, the best first
        self.rejection: str | None = None  # why the last point failed
        self._settle: Callable[[], Point | None] | None = None
        self._inner = self.start = 0  # `start` is that of the last iteration

    def log(
        self, x: Array, objective: float, start: int, mu: float = 0.0,
        settle: Callable[[], Point | None] | None = None,
    ) -> None:  # fmt: skip
        """Note an outer iteration. If a limit ends the search, `settle` gives its exact point."""
        self._settle, self.start, counts, scaled = settle, start, self.timer.counts, self.scaled
        if self._observe is None:
            return
        counts["outer steps"] += 1
        if not self.candidates:
            pace = self.timer.seconds["linear algebra"] / max(counts["newton steps"], 1)
            self.timer.reserve(_STEPS_TO_VERIFY * pace)
        before, self._inner = self._inner, counts["newton steps"] + counts["ppg steps"]
        x, objective = x * scaled.x_scale, objective * scaled.objective_scale
        self._observe(Progress(start, x, objective, mu, self._inner - before, self.timer.elapsed))

    def offer_latest(self) -> None:
        """Offer the exact point of the last iteration."""
        self.offer(self._settle and self._settle(), False)

    def reject(self, reason: str) -> None:
        """Note why a decision had no value."""
        self.rejection = reason

    def offer(
        self, point: Point | None, converged: bool = True, stationarity: Stationarity | None = None
    ) -> Candidate | None:
        """Verify a point, and keep it if it holds and is new."""
        candidate = self.check(point, converged)
        return candidate and self.keep(candidate._replace(stationarity=stationarity))

    def check(self, point: Point | None, converged: bool = True) -> Candidate | None:
        """The point with its objective, if it passes verification."""
        if point is None:
            return None
        game = self.scaled.game
        with self.timer("verification"):
            if (found := first_violation(game, point)) is not None:
                self.rejection = found
                return None
            return Candidate(float(game.objective(game.stack(*point))[0]), point, converged)

    def keep(self, candidate: Candidate) -> Candidate:
        if self._observe is not None:
            self.timer.reserve(0.0)
            self.timer.report(candidate.objective * self.scaled.objective_scale)
        twins = [c for c in self.candidates if _same(self.scaled.game, c, candidate)]
        others = [c for c in self.candidates if not _same(self.scaled.game, c, candidate)]
        tests = (c.stationarity for c in (candidate, *twins))
        passed = (test for test in tests if test and test.holds)
        kept = min([*twins, candidate], key=lambda c: c.objective + _ROUNDING * (c is candidate))
        kept = kept._replace(stationarity=next(passed, kept.stationarity))
        kept = kept._replace(converged=any(c.converged for c in (*twins, candidate)))
        self.candidates = sorted([*others, kept], key=lambda c: c.objective)
        return candidate

    def supersede(self, old: Candidate, new: Candidate) -> None:
        """Replace a point that has turned out to be no local optimum."""
        self.candidates = [c for c in self.candidates if c.point is not old.point]
        self.keep(new)

    def certify(self, stationarity: Stationarity) -> None:
        """Note the test of the best point."""
        self.candidates[0] = self.candidates[0]._replace(stationarity=stationarity)

    def distinct_values(self) -> int:
        """How many objective values the candidates have. A flat valley holds many points of one."""
        return 1 + sum(not _same_value(a, b) for a, b in pairwise(self.candidates))

    def optima(self) -> list[tuple[float, Point]]:
        """The best point and the other local optima, with their objectives, in the user's units."""
        kept = self.candidates[:1] + [c for c in self.candidates[1:] if c.converged]
        return [(c.objective * self.scaled.objective_scale, self.scaled.up(c.point)) for c in kept]


def _same_value(a: Candidate, b: Candidate) -> bool:
    return abs(a.objective - b.objective) <= _SAME_VALUE * (1e-3 + abs(a.objective))


def _same(game: Game, a: Candidate, b: Candidate) -> bool:
    """Whether two points are one optimum: of equal value, and alike in decision or in reply."""
    if not _same_value(a, b):
        return False
    same_x = largest(a.point.x - b.point.x) <= _SAME_DECISION * (1 + largest(a.point.x))
    return same_x or game.ranks.max(largest(a.point.y - b.point.y)) <= _SAME_REPLY
