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
_LEAST_DAMPING = 1e-12  # of the largest curvature; it covers the model's rounding errors
_REDAMPINGS = 3
_TRIALS = 20
_SHORTER = (0.3, 0.5)  # the limits on the factor by which a failed step shrinks the radius
_ANGLE = 1e-3  # the least cosine between a step and the change that the model missed
_MEMORY = 0.85  # the share of a correction that each trial leaves
_ROUNDING = 1e-15  # of the two minima, whose difference over the weight is the value
_ON_BOUND = 1e-11  # in multiples of `steps`; rounding leaves a variable this far from one
_ACTIVE = 1e-7  # a constraint this close to its side lends the model its curvature


class NewtonSteps:
    """A step rule. Negative curvature counts as positive, and a radius bounds each step.

    The Hessian holds only until a column comes into use or goes out of it. Rank-one corrections
    from all trials add the curvature that lies beyond, which keeps steps from zigzagging there.

    `radius` is in multiples of `steps`, and outlives the rule as the next one's first radius.
    No step is taken that promises less than `tolerance`, or than this `share` of what the
    relaxation itself is off by.
    """

    def __init__(
        self, function: Relaxation, feasible_set: FeasibleSet, steps: Array, radius: float,
        tolerance: float, share: float,
    ) -> None:  # fmt: skip
        self._function, self._feasible_set, self._steps = function, feasible_set, steps
        self.radius, self._tolerance, self._share = radius, tolerance, share
        game, self._unseen = function.solver.game, np.zeros((len(steps), len(steps)))
        self._own = np.setdiff1d(np.arange(len(game.lower)), feasible_set.outside)

    def step(self, current: Iterate[Replies]) -> Iterate[Replies] | Stop:
        function, feasible_set = self._function, self._feasible_set
        if not current.gradient.any() or feasible_set.diverged(current.x).any():
            return Stop.CONVERGED
        hessian, steps = function.hessian(current), self._steps
        with function.solver.timer("leader step"):
            free, model = self._model(current, hessian)
        noise = _ROUNDING * abs(current.reply.exact.value) / (function.weight * function.unit)
        gap = min(current.objective - current.value, function.weight)
        # A heavy relaxation changes by only one part in its weight of what the objective does.
        least = max(noise, max(self._tolerance, self._share * gap) / max(function.weight, 1.0))
        for _ in range(_TRIALS):
            with function.solver.timer("leader step"):
                step = self._step(current, free, model + self._unseen)
            promised, reach = -float((current.gradient * steps) @ step), largest(step)
            # A step that the radius has cut short says little about what is left to gain.
            if not promised > (max(noise, 0.1 * least) if reach > 0.5 * self.radius else least):
                return Stop.CONVERGED
            trial = function.at(self._moved(current.x, step), current.reply)
            if trial is None:
                self.radius = 0.1 * reach
                continue
            self._learn(
                model, (trial.x - current.x) / steps, (trial.gradient - current.gradient) * steps
            )
            gain = current.value - trial.value
            if gain >= _SUFFICIENT * promised:
                if gain > _GOOD * promised:
                    self.radius = max(self.radius, 3 * reach)
                return trial
            self.radius = reach * float(np.clip(0.5 * promised / (promised - gain), *_SHORTER))
        return Stop.FAILED

    def _moved(self, x: Array, step: Array) -> Array:
        """The feasible end of a step, exactly on the bounds that it reaches."""
        x = x + step * self._steps
        for bound in self._feasible_set.box:
            x = np.where(np.abs(x - bound) <= _ON_BOUND * self._steps, bound, x)
        return self._feasible_set.project(x, self._steps**-2)

    def _model(self, current: Iterate[Replies], hessian: Array) -> tuple[Array, Array]:
        """The variables that no bound holds, and a convex model in multiples of `steps`."""
        x, slopes, (lower, upper) = current.x, current.gradient, self._feasible_set.box
        is_free = ((x > lower) | (slopes < 0)) & ((x < upper) | (slopes > 0))
        if len(self._own):
            hessian, is_free[:] = hessian + self._curvature_of_constraints(current), True
        scaled = np.nan_to_num(hessian) * np.outer(*[self._steps * is_free] * 2)
        return np.flatnonzero(is_free), _convexified(scaled)

    def _learn(self, model: Array, step: Array, change: Array) -> None:
        """Correct the model by the gradient's change along a step."""
        known = self._unseen @ step
        miss = change - model @ step - known
        if (along := float(miss @ step)) > _ANGLE * np.linalg.norm(miss) * np.linalg.norm(step):
            self._unseen += np.outer(miss, miss / along)
        elif along < 0 < (held := float(known @ step)):
            self._unseen -= min(-along / held, 0.9) * np.outer(known, known / held)
        self._unseen *= _MEMORY

    def _step(self, current: Iterate[Replies], free: Array, model: Array) -> Array:
        steps, radius, x = self._steps, self.radius, current.x
        slopes, model = (current.gradient * steps)[free], model[np.ix_(free, free)]
        floor = _LEAST_DAMPING * largest(model)
        damping = _DAMPING * float(np.linalg.norm(slopes)) / radius + floor
        if len(self._own):
            # Only the slope along the constraints should damp, and a first step measures it.
            for _ in range(_REDAMPINGS):
                found = self._within_constraints(x, model, slopes, damping)
                if found is None or not (length := float(np.linalg.norm(found))) > 0:
                    break
                wanted = _DAMPING * -float(slopes @ found) / (length * radius) + floor
                if not floor < wanted < 0.3 * damping:
                    break
                damping = wanted
        else:
            room = np.clip((np.array(self._feasible_set.box) - x) / steps, -radius, radius)
            dampings = np.full(len(free), damping)
            found = minimise_in_box(DenseHessian(model), dampings, slopes, Box(*room[:, free]))
        step = np.zeros(len(x))
        if found is not None:
            step[free] = found / max(1.0, largest(found) / radius)
        return step

    def _within_constraints(
        self, x: Array, model: Array, slopes: Array, damping: float
    ) -> Array | None:
        subspace, equal_to, rows, rhs = self._feasible_set.tangent(x)
        found = qp.minimise(
            model + damping * np.eye(len(x)), slopes, qp.Subspace(subspace.rows * self._steps),
            equal_to - subspace.rows @ x, rows * self._steps, rhs - rows @ x, damping,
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
    model, curved = np.zeros(hessian.shape), np.flatnonzero(hessian.any(axis=0))
    curvatures, axes = np.linalg.eigh(hessian[np.ix_(curved, curved)])
    model[np.ix_(curved, curved)] = (axes * np.abs(curvatures)) @ axes.T
    return model
