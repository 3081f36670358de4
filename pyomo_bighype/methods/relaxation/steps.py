"""Newton's method on the relaxed objective, within the leader's feasible set."""

import numpy as np

from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.methods.loop import Iterate, Stop
from pyomo_bighype.methods.relaxation.objective import Relaxation, Replies
from pyomo_bighype.numerics import qp
from pyomo_bighype.numerics.arrays import Array, Box, from_entries, largest
from pyomo_bighype.numerics.box_qp import DenseHessian, minimise_in_box

_SUFFICIENT, _GOOD = 0.01, 0.4  # shares of the gain that the slope promises
_DAMPING = 0.1  # a flat direction's step is the radius over this, before the radius cuts it
_TRIALS = 12
# No step is taken that promises less than this share of what the relaxation itself is off by.
_SHARE_OF_GAP = 0.003
_ROUNDING = 1e-15  # of the two minima, whose difference over the weight is the value
_ACTIVE = 1e-7  # a constraint this close to its side lends the model its curvature


class NewtonSteps:
    """A step rule. Negative curvature counts as positive, and a radius bounds each step.

    `radius` is in multiples of `steps`, and outlives the rule as the next one's first radius.
    No step is taken that promises less than `tolerance`.
    """

    def __init__(
        self, function: Relaxation, feasible_set: FeasibleSet, steps: Array, radius: float,
        tolerance: float,
    ) -> None:  # fmt: skip
        self._function, self._feasible_set, self._steps = function, feasible_set, steps
        self.radius, self._tolerance = radius, tolerance
        game = function.solver.game
        self._own = np.setdiff1d(np.arange(len(game.lower)), feasible_set.outside)

    def step(self, current: Iterate[Replies]) -> Iterate[Replies] | Stop:
        function, feasible_set = self._function, self._feasible_set
        if not current.gradient.any() or feasible_set.diverged(current.x).any():
            return Stop.CONVERGED
        hessian = function.hessian(current)
        with function.solver.timer("leader step"):
            direction = self._direction(current, hessian)
        slope, length = float(current.gradient @ direction), 1.0
        noise = _ROUNDING * abs(current.reply.exact.value) / (function.weight * function.unit)
        gap = min(current.objective - current.value, function.weight)
        least = max(self._tolerance, noise, _SHARE_OF_GAP * gap)
        reach = largest(direction / self._steps)
        for _ in range(_TRIALS):
            # A step that the radius has cut short says little about what is left to gain.
            is_cut = length == 1 and reach > 0.5 * self.radius
            if not -length * slope > (max(noise, 0.1 * least) if is_cut else least):
                return Stop.CONVERGED
            x = feasible_set.box.clip(current.x + length * direction)
            trial = function.at(feasible_set.project(x, self._steps**-2), current.reply)
            gain = -np.inf if trial is None else current.value - trial.value
            if trial is not None and gain >= -_SUFFICIENT * length * slope:
                if length < 1:
                    self.radius = max(1.5 * length * reach, self.radius / 8)
                elif gain > -_GOOD * slope:
                    self.radius = max(self.radius, 3 * reach)
                return trial
            length *= float(np.clip(0.5 * length * slope / (gain + length * slope), 0.1, 0.5))
        return Stop.FAILED

    def _direction(self, current: Iterate[Replies], hessian: Array) -> Array:
        steps, radius, x = self._steps, self.radius, current.x
        lower, upper = ((end - x) / steps for end in self._feasible_set.box)
        slopes = current.gradient * steps
        if len(self._own):
            hessian = hessian + self._curvature_of_constraints(current)
            free = np.arange(len(x))
        else:
            free = np.flatnonzero(((lower < 0) & (slopes > 0)) | ((upper > 0) & (slopes < 0))
                                  | ((lower < 0) & (upper > 0)))  # fmt: skip
        model = _convexified((hessian * np.outer(steps, steps))[np.ix_(free, free)])
        damping = _DAMPING * np.linalg.norm(slopes[free]) / radius + 1e-12 * largest(model)
        direction = np.zeros(len(x))
        if len(self._own):
            step = self._within_constraints(x, model + damping * np.eye(len(x)), slopes, damping)
        else:
            box = Box(np.maximum(lower[free], -radius), np.minimum(upper[free], radius))
            step = minimise_in_box(
                DenseHessian(model), np.full(len(free), damping), slopes[free], box
            )
        if step is not None:
            direction[free] = step / max(1.0, largest(step) / radius)
        return direction * steps

    def _within_constraints(
        self, x: Array, model: Array, slopes: Array, damping: float
    ) -> Array | None:
        subspace, equal_to, rows, rhs = self._feasible_set.tangent(x)
        found = qp.minimise(
            model, slopes, qp.Subspace(subspace.rows * self._steps), equal_to - subspace.rows @ x,
            rows * self._steps, rhs - rows @ x, damping,
        )  # fmt: skip
        return found and found.point

    def _curvature_of_constraints(self, current: Iterate[Replies]) -> Array | float:
        """The Hessian of the leader's own active constraints, with least-squares multipliers."""
        if self._feasible_set.is_polyhedron:
            return 0.0
        solver, u, (lower, upper) = (
            self._function.solver,
            current.reply.exact.u,
            self._feasible_set.box,
        )
        game, constraints, m = solver.game, solver.blocks.constraints, len(current.x)
        values = constraints(u)
        slack = np.minimum(values - game.lower, game.upper - values)[self._own]
        active, inner = self._own[slack < _ACTIVE], (current.x > lower) & (current.x < upper)
        normals = np.nan_to_num(constraints.jacobian(u)[active][:, :m].toarray()[:, inner])
        multipliers = np.zeros(len(values))
        if normals.size:
            multipliers[active] = np.linalg.lstsq(normals.T, -current.gradient[inner], None)[0]
        hessian = from_entries(*constraints.hessian(u, multipliers), (len(u), len(u)))
        return np.nan_to_num(hessian[:m, :m].toarray(), posinf=0.0, neginf=0.0)


def _convexified(hessian: Array) -> Array:
    """The matrix with the same axes and the magnitudes of its curvatures."""
    model, curved = np.zeros(hessian.shape), np.flatnonzero(np.nan_to_num(hessian).any(axis=0))
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian[np.ix_(curved, curved)]))
    model[np.ix_(curved, curved)] = (axes * np.abs(curvatures)) @ axes.T
    return model
