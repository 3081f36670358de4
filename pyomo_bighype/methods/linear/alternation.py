"""Descent by two linear programs in turn: the best quantities, then the best prices.

Complementarity is a penalty, slack times multiplier, that is linear in each program and grows until
it vanishes (Kleinert and Schmidt, 2021). Where curvature joins the two programs into one, each step
is one of Frank and Wolfe's on that one.
"""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.methods.linear.climbing import climb
from pyomo_bighype.methods.linear.kkt import Kkt
from pyomo_bighype.methods.linear.programs import Programs
from pyomo_bighype.numerics.arrays import Array, Box, largest

# Penalties are in multiples of `Kkt.unit_penalty`.
FIRM = 300.0  # few steps trade optimality for profit at this penalty
_HIGHEST = 1e6  # the objective is lost in rounding beyond this
_GROWTH = 3.0
_MOST_STEPS = 60
_PULL = 1e3  # times the largest cost
_STALL = 1e-6  # a smaller relative gain ends a descent


class Pull(NamedTuple):
    """The first steps take these decisions as near to their targets as the rows allow."""

    decisions: Array
    targets: Array


class Alternation:
    def __init__(self, kkt: Kkt, programs: Programs) -> None:
        self._kkt, self._programs = kkt, programs
        self._slack_gradients = -kkt.pair_rows.T.tocsr()
        self._cost_scale = float(kkt.unit_penalty.mean()) if kkt.game.p else 1.0

    def descend(self, z: Array, penalty: Array, turn: int, pull: Pull | None = None) -> Array:
        """A point that is complementary as far as that can be had. Program `turn` goes first."""
        kkt, last, cap = self._kkt, np.inf, FIRM
        if pull is not None:
            z, turn = self.pulled(z, penalty, pull)
        for step in range(_MOST_STEPS):
            z, is_cut_off = self._step(z, turn + step, penalty)
            if kkt.is_complementary(z):
                if is_cut_off:
                    return climb(kkt, self._programs, z)
                if (value := kkt.objective(z)) > last - _STALL * abs(value):
                    return z
                last = value
            elif is_cut_off or (step + 1) % len(self._programs) == 0:
                if (cap := cap * _GROWTH ** (penalty.min(initial=cap) >= cap)) > _HIGHEST:
                    break
                penalty, last = np.minimum(penalty * _GROWTH, cap), np.inf
        return self.restored(z)

    def pulled(self, z: Array, penalty: Array, pull: Pull) -> tuple[Array, int]:
        """z after a step of each program that holds a pulled decision, and whose turn is next."""
        kkt, at, turn = self._kkt, pull.decisions, 0
        bounds = Box(kkt.bounds.lower.copy(), kkt.bounds.upper.copy())
        bounds.lower[at] = np.minimum(z[at], pull.targets)
        bounds.upper[at] = np.maximum(z[at], pull.targets)
        for k in self._programs.holding(at):
            for share in (1.0, 0.0):  # the objective may be unbounded, but the penalty is not
                cost = self._gradient(z, penalty, share)
                cost[at] += _PULL * max(largest(cost), 1.0) * np.sign(z[at] - pull.targets)
                if (moved := self._programs.minimise(k, z, cost, bounds)) is not None:
                    z, turn = moved, k + 1
                    break
        return z, turn

    def entered(self, z: Array, share: float = 0.0) -> Array | None:
        """A point of the polyhedron, from one that new limits have cut off; None if it is empty.

        `share` is the weight of the objective beside a unit penalty.
        """
        z, penalty = self._kkt.bounds.clip(z), np.ones(self._kkt.game.p)
        for turn in range(len(self._programs)):
            for cost in (self._gradient(z, penalty, share), 0 * z):
                if (moved := self._programs.minimise(turn, z, cost)) is not None:
                    break
            else:
                return None
            z = moved
        return z

    def restored(self, z: Array, bounds: Box | None = None) -> Array:
        """z after steps that lower the penalty as far as they can, whatever the leader loses."""
        kkt, penalty = self._kkt, np.ones(self._kkt.game.p)
        gaps = [np.inf] * (2 * len(self._programs))
        for turn in range(_MOST_STEPS):
            gaps.append(float(kkt.unit_penalty @ kkt.violations(z)))
            if not 0 < gaps[-1] < gaps.pop(0) * (1 - _STALL):
                break
            z = self._step(z, turn, penalty, 0.0, bounds)[0]
        return z

    def _gradient(self, z: Array, penalty: Array, share: float) -> Array:
        """That of the penalty, plus the given share of the objective."""
        kkt, weights = self._kkt, penalty * self._kkt.unit_penalty
        gradient = share * kkt.slope(z) + self._slack_gradients @ (weights * z[kkt.prices])
        gradient[kkt.prices] += weights * kkt.slacks(z)
        return gradient / self._cost_scale

    def _step(
        self, z: Array, turn: int, penalty: Array, share: float = 1.0, bounds: Box | None = None
    ) -> tuple[Array, bool]:
        """The next point, and whether a box around z had to stand in for missing bounds."""
        kkt, gradient = self._kkt, self._gradient(z, penalty, share)
        moved = self._programs.minimise(turn, z, gradient, bounds)
        if is_cut_off := moved is None and bounds is None:
            moved = self._programs.minimise(turn, z, gradient, kkt.around(z, 1 + largest(z)))
        if moved is None or kkt.is_bilinear:
            return z if moved is None else moved, is_cut_off
        return self._between(z, moved, gradient, penalty, share), is_cut_off

    def _between(
        self, z: Array, moved: Array, gradient: Array, penalty: Array, share: float
    ) -> Array:
        """An exact line search, for a penalised objective that has curvature along the step."""
        kkt = self._kkt
        step, weights = moved - z, penalty * kkt.unit_penalty
        curvature = share * step @ (kkt.hessian @ step)
        curvature -= 2 * (weights * step[kkt.prices]) @ (kkt.pair_rows @ step)
        slope = self._cost_scale * gradient @ step
        if curvature <= max(-slope, 0.0):
            return moved
        between = z + max(-slope, 0.0) / curvature * step
        if kkt.is_complementary(between):
            return between
        # Only whole steps reach complementarity, so one is taken wherever it does or gains.
        return moved if slope + curvature / 2 <= 0 or kkt.is_complementary(moved) else between
