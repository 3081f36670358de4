"""Projected step rules with a line search, which need no step size from the user.

SciPy's L-BFGS-B takes boxes only, and no library lets cuts shrink the set during a search.
"""

from collections import deque

import numpy as np

from pyomo_bighype.methods.descent.objective import Smoothed, SmoothedObjective
from pyomo_bighype.methods.loop import Stop
from pyomo_bighype.numerics.arrays import Array, largest, largest_by
from pyomo_bighype.numerics.projections import ProjectionFailed

_SUFFICIENT = 1e-4  # Armijo's share of the promised gain
_FIRST_STEP = 0.3  # in ranges; it keeps the inner loop's start close
_BACKTRACKS, _ROUNDS_OF_CUTS = 12, 30
_CUT_OFF = 1e-9  # an iterate this far outside the feasible set is projected again
_TINY = 1e-12  # a slope or a step that is zero in effect, but can still divide
_LONGER, _SHORTER = 3.5, 6.0  # the most that one secant changes a step length by
_SPREAD = 300.0  # of step lengths, to either side, that an iterative projection copes with
_PAIRS, _MODEL_STEPS = 12, 40
_NEAR, _MOST_OF_DISTANCE = 0.5, 0.8  # how a step approaches a bound that a follower imposes
# A variable within this many margins of such a bound leaves it by at most a factor on its distance.
_PINNED, _RELEASE = 3.0, 10.0
_EMPTY = 0.02  # of a step's first slope: a change of value, and a last slope, that are next to none
_CONDITION = 1e-9  # the least curvature of a BFGS matrix, as a share of its largest
_MODEL_GAIN = 1e-5  # of what the steps on a model have gained; a smaller gain ends them
_LEAST_PAIR = 1e-3  # of the current curvature; a flatter pair would spoil the model
_LEAST_WEIGHT = 1e-7  # of the first, which bounds how long a step can grow
_RESTORED = 1e-20  # a squared violation that the gate passes with room to spare


class ArmijoSearch:
    """Backtracks until f(x + t d) <= f(x) + 1e-4 t gradient' d. Subclasses choose d."""

    memory = 1  # a step must improve on the worst of this many values
    patience = 3  # the gain is measured over this many steps
    resolution = 1e-12  # the least gain worth a step, relative to the objective's terms
    trust = 0.1  # a step that promises less than this share of the tolerance is not taken
    reach = _FIRST_STEP  # the longest step at first

    def __init__(self, function: SmoothedObjective) -> None:
        self._function, self._set, self._radius = function, function.feasible_set, self.reach
        self.begin(0.0)

    def begin(self, tolerance: float) -> None:
        """Start a stage that ends when steps gain less than `tolerance`."""
        self._tolerance = tolerance
        self._recent: deque[float] = deque(maxlen=self.memory)
        self._promised = deque([np.inf], maxlen=2)
        self._best: deque[float] = deque(maxlen=self.patience + 1)
        self._lowest: Smoothed | None = None

    def best_of(self, last: Smoothed) -> Smoothed:
        """The stage's last iterate, unless steps that may go uphill have left a better one."""
        lowest, self._lowest = self._lowest or last, None
        return lowest if lowest.value + self._tolerance < last.value else last

    def step(self, current: Smoothed) -> Smoothed | Stop:
        if self.memory > 1 and (self._lowest is None or current.value < self._lowest.value):
            self._lowest = current
        self._recent.append(current.value)
        self._best.append(min(current.value, self._best[-1]) if self._best else current.value)
        stalled = (
            len(self._best) > self.patience and self._best[0] - self._best[-1] < self._tolerance
        )
        stalled &= not self._promised[-1] > 1.5 * self._promised[0]  # steps are gathering speed
        if stalled or not len(current.x) or self._set.diverged(current.x).any():
            return Stop.CONVERGED
        for _ in range(_ROUNDS_OF_CUTS):
            known = len(self._set.cuts)
            try:
                following = self._search(current)
            except ProjectionFailed:
                break
            if not isinstance(following, Stop):
                with self._function.timer("leader step"):
                    self._learn(following.x - current.x, following.gradient - current.gradient)
            if not isinstance(following, Stop) or len(self._set.cuts) == known:
                return following
            if largest(self._set.project(current.x) - current.x) > _CUT_OFF:
                self.begin(self._tolerance)
                return self._function.enter(current.x, current) or Stop.FAILED
        return Stop.FAILED

    def _search(self, current: Smoothed) -> Smoothed | Stop:
        feasible_set, known = self._set, len(self._set.cuts)
        with self._function.timer("leader step"):
            direction = self._direction(current)
        reach, slope = largest(direction / feasible_set.ranges), float(current.gradient @ direction)
        self._promised.append(-slope)
        if not slope < -self.trust * self._tolerance:
            return Stop.CONVERGED
        length = first = min(1.0, self._radius / reach)
        for _ in range(_BACKTRACKS):
            x = feasible_set.box.clip(current.x + length * direction)
            if not feasible_set.is_polyhedron:
                x = feasible_set.project(x)
            trial = self._function(x, current)
            if len(feasible_set.cuts) > known:
                break
            if trial is not None:
                self._observe(current, trial)
            if (
                trial is not None
                and trial.value <= max(self._recent) + _SUFFICIENT * length * slope
            ):
                grown = max(self._radius, 3 * length * reach)
                self._radius = (
                    grown if length == first else max(2 * length * reach, self._radius / 4)
                )
                return trial
            length *= 0.25 if trial is None else _shortening(current, trial, length * slope)
            if -length * slope < 0.1 * self._tolerance:
                return Stop.FAILED if trial is None else Stop.CONVERGED
        return Stop.FAILED

    def _direction(self, current: Smoothed) -> Array:
        raise NotImplementedError

    def _observe(self, current: Smoothed, trial: Smoothed) -> None:
        """Note a trial, whether or not it is taken."""

    def _learn(self, step: Array, change: Array) -> None:
        """Update the curvature from a step and the gradient's change along it."""
        raise NotImplementedError


def _shortening(current: Smoothed, trial: Smoothed, slope: float) -> float:
    """Where a parabola through both values has its minimum, kept away from both ends."""
    return float(np.clip(-slope / (2 * (trial.value - current.value - slope)), 0.1, 0.5))


class Bfgs(ArmijoSearch):
    """d minimises gradient' d + d' B d / 2 in the feasible set, with a dense BFGS matrix B."""

    def __init__(self, function: SmoothedObjective) -> None:
        super().__init__(function)
        self._hessian: Array | None = None

    def _direction(self, current: Smoothed) -> Array:
        ranges = self._set.ranges
        if self._hessian is None:
            slope = max(largest(current.gradient * ranges), 1e-8)
            self._hessian = np.diag(slope / ranges**2)
        least = _CONDITION * largest(self._hessian)
        step = self._set.tangent(current.x).step(current.x, self._hessian, current.gradient, least)
        if step is None:
            raise ProjectionFailed
        return step

    def _learn(self, step: Array, change: Array) -> None:
        assert self._hessian is not None
        Bs, sy = self._hessian @ step, float(step @ change)
        sBs = float(step @ Bs)
        if not sBs > 0:
            return
        # Flatter than expected here suggests flatter in the directions not yet tried, too.
        sizing = min(max(sy / sBs, 0.8), 1.0)
        self._hessian *= sizing
        Bs, sBs = sizing * Bs, sizing * sBs
        if sy < 0.2 * sBs:  # Powell's damping keeps the matrix positive definite
            blend = 0.8 * sBs / (sBs - sy)
            change, sy = blend * change + (1 - blend) * Bs, 0.2 * sBs
        self._hessian += np.outer(change, change / sy) - np.outer(Bs, Bs / sBs)


class LimitedMemoryBfgs(ArmijoSearch):
    """Projects in the metric of the last few BFGS pairs, in time linear in the leader.

    The projection is itself found by spectral projected gradient steps on the quadratic model
    (Schmidt, van den Berg, Friedlander and Murphy, 2009), which cost no equilibrium.
    """

    resolution, patience = 1e-9, 5

    def __init__(self, function: SmoothedObjective) -> None:
        super().__init__(function)
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_PAIRS)
        self._curvature = 0.0

    def _direction(self, current: Smoothed) -> Array:
        feasible_set, x, weights = self._set, current.x, self._set.ranges**-2
        self._curvature = self._curvature or max(
            largest(current.gradient * feasible_set.ranges), _TINY
        )
        diagonal, (up, down) = self._curvature * weights, np.zeros((2, len(self._pairs), len(x)))

        def times(z: Array) -> Array:
            return diagonal * z + (up @ z) @ up - (down @ z) @ down

        for k, (step, change) in enumerate(self._pairs):
            Bs = times(step)
            if (sBs := float(step @ Bs)) > 0:
                up[k], down[k] = change / np.sqrt(step @ change), Bs / np.sqrt(sBs)
        z, slope, curvature, total = 0 * x, current.gradient, self._curvature, 0.0
        for _ in range(_MODEL_STEPS):
            move = feasible_set.project(x + z - slope / (curvature * weights), weights) - x - z
            Bs, gain = times(move), -float(slope @ move)
            if not (gain > _MODEL_GAIN * total and (dBd := float(move @ Bs)) > 0):
                break
            length = min(1.0, 1.9 * gain / dBd)
            z, slope, total = z + length * move, slope + length * Bs, total + length * gain
            curvature = dBd / float(move @ (weights * move))
        return z

    def _learn(self, step: Array, change: Array) -> None:
        sy = float(step @ change) / float(np.sum((step / self._set.ranges) ** 2))
        if sy > _LEAST_PAIR * self._curvature:
            self._pairs.append((step, change))
        self._curvature = max(sy, 0.2 * self._curvature)


class DiagonalSecant(ArmijoSearch):
    """Projects in a diagonal metric of secant curvatures, in time linear in the leader.

    Each variable has its own step length, as in Barzilai and Borwein's rule for one variable. So
    one that the leader barely feels crosses its plateau at a growing pace, while another settles
    on its kink.
    """

    memory, patience, resolution, trust, reach = 3, 3, 2e-6, 1e-5, np.inf

    def __init__(self, function: SmoothedObjective) -> None:
        super().__init__(function)
        self.weights: Array | None = None
        self.has_met_a_wall = False

    def _direction(self, current: Smoothed) -> Array:
        if self.weights is None:  # the steepest variable of each block moves by _FIRST_STEP
            ranges, blocks = self._set.ranges, self._set.blocks
            slopes = largest_by(blocks, np.abs(current.gradient * ranges), blocks.max() + 1)
            self.weights = np.maximum(slopes[blocks], _TINY) / (_FIRST_STEP * ranges**2)
            self._least = _LEAST_WEIGHT * self.weights
        x, feasible_set = current.x, self._set
        for _ in range(4):
            step = feasible_set.project(x - current.gradient / self.weights, self.weights) - x
            excess = np.abs(step) / self._longest(x, step)
            if not (excess > 1).any():
                break
            self.weights = np.where(excess > 1, 2 * excess * self.weights, self.weights)
        return step

    def _longest(self, x: Array, step: Array) -> Array:
        """How far each variable may move in the step's direction, beside bounds of the followers.

        A step onto such a bound costs many Newton steps. The slope next to it may be the barrier's,
        which is steep but ends within a few margins, and a variable at rest there learns nothing.
        """
        longest = np.maximum(_NEAR, _MOST_OF_DISTANCE * self._set.distance(x, step))
        if not self.has_met_a_wall:
            return longest
        behind, margin = self._set.distance(x, -step), self._set.margin
        released = np.minimum(longest, _RELEASE * np.maximum(behind, margin))
        return np.where(behind < _PINNED * margin, released, longest)

    def _observe(self, current: Smoothed, trial: Smoothed) -> None:
        """A steep slope that gains nothing and ends on a plateau was that of a barrier's wall."""
        step = trial.x - current.x
        left = max(abs(trial.value - current.value), abs(float(trial.gradient @ step)))
        self.has_met_a_wall |= left < -_EMPTY * float(current.gradient @ step)

    def _learn(self, step: Array, change: Array) -> None:
        assert self.weights is not None
        secants = np.clip(change / step, self.weights / _LONGER, self.weights * _SHORTER)
        moved = np.abs(step) > _TINY
        least = self._least / (1 + np.abs(step))  # a leader who runs away may gather speed
        self._least = np.minimum(self._least, least)
        self.weights = np.where(moved, np.maximum(secants, least), self.weights)
        if not self._set.has_closed_form:
            typical = np.exp(np.log(self.weights).mean())
            self.weights = np.clip(self.weights, typical / _SPREAD, typical * _SPREAD)


class Restoration:
    """Shortest steps to the leader's constraints: Polyak's, for a squared distance with a zero."""

    def __init__(self, function: SmoothedObjective) -> None:
        self._function, self._set = function, function.feasible_set

    def step(self, current: Smoothed) -> Smoothed | Stop:
        if current.value <= _RESTORED * self._function.penalty.rho:
            return Stop.CONVERGED
        x, descent = current.x, -current.gradient * self._set.ranges**2
        length, step = _TINY / max(largest(descent), 1e-300), 0 * x
        gain = -length * float(current.gradient @ descent)
        for _ in range(5):  # the projection may take away most of the step
            if not gain > 0:
                return Stop.FAILED
            length *= min(2 * current.value / gain, 1 / (length * largest(descent)))
            step = self._set.project(x + length * descent) - x
            gain = -float(current.gradient @ step)
        for share in (1.0, 0.3, 0.03):
            trial = self._function(x + share * step, current)
            if trial is not None and trial.value < current.value:
                return trial
        return Stop.FAILED
