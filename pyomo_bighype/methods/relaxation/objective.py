"""The leader's objective, if the followers would give up a little of their optimality for it.

With P the followers' potential, L the leader's cost and a weight w > 0,

    G(x) = (min over y of [P(x, y) + w L(x, y)] - min over y of P(x, y)) / w.

This is Meng, Yang and Bell's penalty on the value function, with y minimised out. G never exceeds
L at the equilibrium, and tends to it as w falls, with ties broken for the leader. It has no kink
where a route comes into use. Its gradient needs no adjoint: it is the difference of the two
minima's gradients in x. For a large w it leads towards the reply that the leader likes best.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_bighype.followers.blocks.costs import Curvature, curvature_of
from pyomo_bighype.followers.blocks.solver import EXACT, BlockSolver, Mix
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.methods.loop import Iterate
from pyomo_bighype.numerics.arrays import Array, Box

# The gradient's error is the equilibria's over the weight.
_ACCURACY, _ROUGHEST = 1e-5, 1e-6


@dataclass(frozen=True, eq=False)
class LeaderCost:
    """The objective, plus an augmented Lagrangian for the constraints that no projection meets.

    With c the constraints, that is sum(e^2) * penalty / 2 for the excess e of c + shift over
    `sides`. The multipliers are penalty * shift. Each function is in units of its own terms.
    """

    objective: Functions
    constraints: Functions
    sides: Box
    shift: Array
    penalty: float

    def excess(self, u: Array) -> Array:
        values = self.constraints(u) + self.shift
        return values - self.sides.clip(values)

    def violation(self, u: Array) -> float:
        """How far the constraints, and the complementarity of their multipliers, are from met."""
        return float(np.abs(self.excess(u) - self.shift).max(initial=0.0))

    def updated(self, u: Array, factor: float) -> "LeaderCost":
        """With the multipliers that u suggests, and the penalty raised by a factor."""
        return replace(self, shift=self.excess(u) / factor, penalty=factor * self.penalty)

    def first(self, u: Array) -> tuple[float, Array]:
        value, gradient = float(self.objective(u)[0]), self.objective.gradient(u, np.ones(1))
        if not len(self.shift):
            return value, gradient
        excess = self.excess(u)
        value += 0.5 * self.penalty * float(excess @ excess - self.shift @ self.shift)
        return value, gradient + self.constraints.gradient(u, self.penalty * excess)

    def second(self, u: Array) -> Curvature:
        curvature = curvature_of(self.objective, u, np.ones(1))
        if not len(self.shift) or not (excess := self.excess(u)).any():
            return curvature
        outer = self.constraints.jacobian(u)[np.flatnonzero(excess)].toarray()
        own = curvature_of(self.constraints, u, self.penalty * excess)
        return curvature.plus(own._replace(outer=np.sqrt(self.penalty) * outer), 1.0)


class Replies(NamedTuple):
    """The two minimisers at one x."""

    exact: Mix
    relaxed: Mix


@dataclass(frozen=True, eq=False)
class Relaxation:
    """G for w = weight * unit. It is also the cost P + w L that relaxed followers minimise."""

    solver: BlockSolver
    leader: LeaderCost
    weight: float
    unit: float

    def first(self, u: Array) -> tuple[float, Array]:
        (own, slope), (value, gradient) = self.solver.potential.first(u), self.leader.first(u)
        w = self.weight * self.unit
        return own + w * value, slope + w * gradient

    def second(self, u: Array) -> Curvature:
        return self.solver.potential.second(u).plus(self.leader.second(u), self.weight * self.unit)

    def at(self, x: Array, near: Replies) -> Iterate[Replies] | None:
        """G and its gradient, and as `objective` the leader's cost at the equilibrium."""
        tolerance = min(max(_ACCURACY * self.weight, EXACT), _ROUGHEST)
        exact: Mix | None = near.exact
        if not np.array_equal(near.exact.u[: len(x)], x) or near.exact.error > tolerance:
            exact = self.solver.solve(x, exact, None, tolerance)
        if exact is None or not (relaxed := self.solver.solve(x, near.relaxed, self, tolerance)):
            return None
        w, objective = self.weight * self.unit, self.leader.first(exact.u)[0]
        value, gradient = relaxed.value - exact.value, relaxed.gradient - exact.gradient
        if not np.isfinite(objective):
            return None
        return Iterate(x, objective, value / w, gradient[: len(x)] / w, Replies(exact, relaxed))

    def hessian(self, at: Iterate[Replies]) -> Array:
        """That of G, while both minimisers keep the columns that they use."""
        exact, relaxed = map(self.solver.value_hessian, at.reply)
        return (relaxed - exact) / (self.weight * self.unit)
