"""The leader's step of the paper's Algorithm 1, with its default step sizes.

x <- x + beta (P[x - alpha * hypergradient] - x)
"""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.methods.loop import Iterate, Stop
from pyomo_bighype.methods.ppg.oracle import MOST_CUTS, Cutoff, Oracle, Parameters
from pyomo_bighype.methods.ppg.regimes import StoppingTest
from pyomo_bighype.methods.search import Search
from pyomo_bighype.numerics.arrays import Array, largest

_TOLERANCE = 1e-5  # the paper's
_DECAY = -0.51  # the paper's exponent: not summable, but square-summable
_STALLS = 5  # iterations in a row that must meet the stopping rule
_WINDOW = 4
_HEADROOM = 1e8  # how far alpha may grow, at first
_SLOWEST = 0.02  # a slower pace of the followers is found by halving, if it matters
_RADIUS = 0.3  # in ranges; the longest default step
_FIRST_EFFORT = 25  # the first inner loop has no warm start, and may take this many times longer
_LEAST_MOVE = 1e-7  # in ranges; the inner tolerance follows the leader's move down to this
_LEAST_VALUE = 1e-6  # a smaller scaled objective has no relative change to speak of


class Regime(NamedTuple):
    """A row of the paper's Table I. `curvature` is the Lipschitz constant of the hypergradient."""

    name: str
    test: StoppingTest
    curvature: float = 0.0


class VanishingSteps:
    """alpha in the double loops: below c (k + 1)^-0.51, and fitted to the objective's course.

    It doubles after a window of steady gains to a new best, and halves after one that oscillates.
    Each time that growth is undone, the next waits one window longer, so the two cannot cycle.
    """

    def __init__(self, first: float) -> None:
        self._alpha, self._bound = first, _HEADROOM * first
        self._values: list[float] = []
        self._best, self._steady, self._reversals, self._has_grown = np.inf, 0, 0, False

    def __call__(self, k: int, value: float) -> tuple[float, float]:
        values = self._values
        values.append(value)
        if len(values) > _WINDOW:
            path, gain = np.abs(np.diff(values)).sum(), values[0] - values[-1]
            record = min(self._best, values[0]) - min(values)
            if gain > 0.99 * path:
                self._steady += record > 0
                if self._steady > self._reversals:
                    self._alpha, self._has_grown = 2 * self._alpha, True
            elif min(gain, record) < 0.1 * path:
                self._reversals += self._has_grown
                self._alpha, self._steady, self._has_grown = self._alpha / 2, 0, False
            self._best, self._values = min(self._best, *values), [value]
        self._alpha = min(self._alpha, self._bound * (k + 1) ** _DECAY)
        return self._alpha, 1.0


class RelaxedSteps:
    """alpha = 1 / L, and beta, in the single loops.

    The theory proves that a small enough beta converges, but gives no value. It starts at the pace
    of the followers, 1 - eta, and is judged over their response time. It doubles while the
    objective only falls, until its swings first fail to shrink. From then on it can only halve.
    """

    def __init__(self, alpha: float, eta: float, vanishes: bool) -> None:
        self._alpha, self._pace, self._vanishes = alpha, max(1 - eta, _SLOWEST), vanishes
        self._beta, self._most = self._pace, 1.0
        self._changes: list[float] = []
        self._before, self._value = np.inf, np.nan

    def __call__(self, k: int, value: float) -> tuple[float, float]:
        changes, change, self._value = self._changes, value - self._value, value
        if k:
            changes.append(change)
        if len(changes) >= 4 / self._pace or change > 2 * self._before:
            swing = largest(np.array(changes))
            if max(changes) <= 0:
                self._beta = min(2 * self._beta, self._most)
            elif swing > (0.9 if min(changes) < 0 else 1.0) * self._before:
                self._most = self._beta = self._beta / 2
            self._before, self._changes = swing, []
        decay = (1 + k * self._pace / 100) ** _DECAY if self._vanishes else 1.0
        return self._alpha, self._beta * decay


class RelaxedStep:
    """A `StepRule`. It ends on the paper's test, the relative change of the objective."""

    def __init__(
        self, search: Search, function: Oracle, given: Parameters, regime: Regime, reach: float
    ) -> None:
        self._search, self._function, self._given = search, function, given
        self._regime, self._reach = regime, reach  # the first default step, in ranges
        self._k = self._stalls = 0

    def begin(self, x: Array) -> Iterate | None:
        """The first iterate. It sets the scale of the default steps."""
        function, feasible_set, regime = self._function, self._search.feasible_set, self._regime
        first = function.enter(x, regime.test, function.accuracy(0, self._reach, _FIRST_EFFORT))
        if first is not None:
            self.best = first
            alpha = self._reach / (largest(first.gradient * feasible_set.ranges) or 1.0)
            self._defaults: VanishingSteps | RelaxedSteps = VanishingSteps(alpha)
            if regime.test is StoppingTest.ONE_STEP:
                alpha = 1 / regime.curvature if regime.curvature else alpha / self._reach
                self._defaults = RelaxedSteps(alpha, function.eta, regime.name == "lqsg_convex")
        return first

    def step(self, current: Iterate) -> Iterate | Stop:
        if (
            self._stalls >= _STALLS
            or not len(current.x)
            or self._search.feasible_set.diverged(current.x).any()
        ):
            return Stop.CONVERGED
        feasible_set, function, k = self._search.feasible_set, self._function, self._k
        steps, beta = self._sizes(current)
        shortening = 1.0
        for tries in range(MOST_CUTS):
            with self._search.timer("leader step"):
                x = self._move(current, steps, beta * shortening)
            move = largest((x - current.x) / feasible_set.ranges)
            accuracy = function.accuracy(k, np.clip(move, _LEAST_MOVE, 1.0), 1 + self._stalls)
            try:
                following = function(x, current.reply, self._regime.test, accuracy)
            except Cutoff:
                shortening /= 1 + (tries > MOST_CUTS // 2)
                continue
            if following is not None:
                break
            shortening /= 2
        else:
            return Stop.FAILED  # no step, however short, could be evaluated
        # An objective of zero has no relative change, and a large constant would hide any.
        size = np.clip(abs(current.value), _LEAST_VALUE, 1.0)
        allowed = (self._given.tolerance or _TOLERANCE) * size * beta
        self._stalls = self._stalls + 1 if abs(following.value - current.value) <= allowed else 0
        self._k += 1
        self.best = min(self.best, following, key=lambda iterate: iterate.value)
        return following

    def _sizes(self, current: Iterate) -> tuple[Array, float]:
        """alpha for each scaled variable, and beta."""
        given, scaled = self._given, self._search.incumbents.scaled
        alpha, beta = self._defaults(self._k, current.value)
        if self._regime.test is StoppingTest.ONE_STEP and not self._regime.curvature:
            alpha *= max(1.0, largest(current.x))  # a linear objective allows any alpha
        steps = alpha * self._search.feasible_set.ranges**2
        if given.alpha:
            steps = given.alpha(self._k) * scaled.objective_scale / scaled.x_scale**2
        return steps, given.beta(self._k) if given.beta else beta

    def _move(self, current: Iterate, steps: Array, beta: float) -> Array:
        feasible_set, x = self._search.feasible_set, current.x
        target = feasible_set.project(x - steps * current.gradient, steps.min() / steps)
        if not (self._given.alpha or self._given.beta):
            longest = _RADIUS * np.maximum(feasible_set.ranges, np.abs(x))
            beta = min(beta, 1 / max(largest((target - x) / longest), 1.0))
        return target if beta == 1 else feasible_set.box.clip(x + beta * (target - x))
