"""Minimises over a branch by sequential quadratic programs, or linear ones if it is large.

Ipopt takes four times as long on the small ones, and ends near a vertex rather than on it.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.mpcc import PENALTY, Branch, Model, Mpcc, Trial
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics import qp
from pyomo_bighype.numerics.arrays import Array, Box, largest
from pyomo_bighype.numerics.linear_program import LinearProgram

_RUNAWAY = 1e11
_ACCEPTED = 0.01  # of the gain that a step promised


def minimise(mpcc: Mpcc, trial: Trial, branch: Branch, limit: int = 60) -> Trial | None:
    """A local minimum of `merit` on the branch, or None if the branch seems empty."""
    steps = (QuadraticSteps if mpcc.is_dense else LinearSteps)(mpcc, branch)
    weight, violation = 10.0, mpcc.violation(trial, branch)
    for _ in range(limit if mpcc.is_dense else min(limit, 12)):
        mpcc.timer.poll()
        model = mpcc.model(trial)
        step = steps.propose(trial, model)
        if step is None:
            break
        expected = (trial.constraints + model.constraints @ step).max(initial=0.0)
        expected *= expected > 1e-11
        gain = PENALTY * (trial.infeasibility - expected) - float(model.gradient @ step)
        is_inside = violation <= 1e-11 * (1 + largest(trial.z))
        is_still = largest(step) <= 1e-11 * (1 + largest(trial.z))
        if is_inside and (is_still or gain <= steps.negligible(trial)):
            break
        weight = max(weight, 2 * steps.dual_norm, 0.0 if is_inside else -3 * gain / violation)
        before, gain = trial.merit + weight * violation, gain + weight * violation
        reached = mpcc.evaluate(trial.z + step)
        achieved = before - reached.merit - weight * mpcc.violation(reached, branch)
        if not mpcc.is_linear and achieved < 0.5 * gain and np.isfinite(achieved):
            # The functions' curvature may hide a good step: correct for it once.
            corrected_at = trial._replace(
                equations=reached.equations - model.equations @ step,
                constraints=reached.constraints - model.constraints @ step,
            )
            if (corrected := steps.propose(corrected_at, model)) is not None:
                reached = mpcc.evaluate(trial.z + corrected)
                achieved = before - reached.merit - weight * mpcc.violation(reached, branch)
        enters = mpcc.is_linear and not is_inside and np.isfinite(achieved)
        if achieved > _ACCEPTED * gain or enters:
            trial, violation = reached, mpcc.violation(reached, branch)
            if achieved > 1e-6 and (far := _far_along(mpcc, trial, branch, step)) is not None:
                raise Unbounded(mpcc.point(far))
        if not steps.adapt(achieved / gain if np.isfinite(achieved) and gain > 0 else -1.0, step):
            break
    return trial if violation <= 1e-6 * (1 + 1e-3 * largest(trial.z)) else None


def _far_along(mpcc: Mpcc, trial: Trial, branch: Branch, step: Array) -> Trial | None:
    """A point that shows the objective to fall without end, by following a long step further."""
    length, size = largest(step), largest(trial.z)
    is_feasible = max(mpcc.violation(trial, branch), trial.infeasibility) <= 1e-9 * (1 + size)
    if length < 1 or not is_feasible or not (branch.active | branch.inactive).all():
        return None
    if largest(trial.v) > _RUNAWAY:
        return trial
    ray, last = np.where(np.abs(step) > 1e-9 * length, step / length, 0.0), trial
    for distance in np.geomspace(10 * size, 1e3 * _RUNAWAY, 5):
        z = trial.z + distance * ray
        far = mpcc.evaluate(z.copy())
        miss = max(largest(far.z - z), mpcc.violation(far, branch), far.infeasibility)
        if not (miss <= 1e-9 * distance and far.objective < last.objective - 1e-6):
            return None
        last = far
    return last


class QuadraticSteps:
    """Newton steps with exact Hessians, damped in Levenberg's way."""

    def __init__(self, mpcc: Mpcc, branch: Branch) -> None:
        self._mpcc, self._branch = mpcc, branch
        self._damping, self.dual_norm = 1e-4, 0.0
        self._subspace: tuple[Any, qp.Subspace] | None = None
        game = mpcc.game
        self._on_equations, self._on_constraints = np.zeros(game.n), np.zeros(len(game.lower))
        self._proposed = self._on_equations, self._on_constraints

    def negligible(self, trial: Trial) -> float:
        return 1e-17 + 1e-13 * abs(trial.objective)

    def propose(self, trial: Trial, model: Model) -> Array | None:
        mpcc, (active, _) = self._mpcc, self._branch
        lower, upper = mpcc.bounds(trial, self._branch)
        size, fixed = len(lower), lower == upper
        below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        hessian = self._hessian(trial)
        if not np.isfinite(model.equations.sum() + model.constraints.sum() + model.gradient.sum()):
            return None
        # The last unknown is the elastic slack of the leader's constraints.
        eye, A = np.eye(size + 1), np.c_[mpcc.A, np.zeros(len(active))]
        if self._subspace is None or self._subspace[0] is not model.equations:
            rows = np.vstack(
                (np.c_[model.equations, np.zeros(len(trial.equations))], A[active], eye[:-1][fixed])
            )
            self._subspace = model.equations, qp.Subspace(rows)
        subspace = self._subspace[1]
        equal_to = np.concatenate((-trial.equations, trial.slacks[active], upper[fixed]))
        elastic = np.c_[model.constraints, -np.ones(len(trial.constraints))]
        rows = np.vstack((elastic, A[~active], eye[:-1][above], -eye[:-1][below], -eye[-1]))
        rhs = np.concatenate(
            (-trial.constraints, trial.slacks[~active], upper[above], -lower[below], [0.0])
        )
        least = self._damping * max(largest(model.gradient), 1e-6) / (1 + largest(trial.z))
        if trial.infeasibility > 1e-9:
            least = max(least, self._damping)
        full, gradient = np.zeros((size + 1, size + 1)), np.r_[model.gradient, PENALTY]
        full[:-1, :-1], full[-1, -1] = hessian, PENALTY / max(1.0, 100 * trial.infeasibility)
        found = qp.minimise(full, gradient, subspace, equal_to, rows, rhs, least)
        if found is None:
            return None
        if not mpcc.is_linear:
            duals = -(gradient + full @ found.point + found.multipliers @ rows) @ subspace.inverse
            on_constraints = found.multipliers[: len(elastic)] @ mpcc.sides
            self._proposed = duals[: mpcc.game.n], on_constraints
            self.dual_norm = float(np.abs(self._proposed[0]).sum())
        return found.point[:-1]

    def _hessian(self, trial: Trial) -> Array:
        mpcc, game = self._mpcc, self._mpcc.game
        parts = [game.objective.hessian(trial.v, np.ones(1))]
        if not mpcc.is_linear:
            parts.append(game.constraints.hessian(trial.v, self._on_constraints))
            parts.append(game.pseudo_gradient.hessian(trial.v, self._on_equations))
        values, rows, columns = map(np.concatenate, zip(*parts))
        in_v = mpcc.matrix(
            np.where(np.isfinite(values), values, 0.0), rows, columns, (game.width,) * 2
        )
        return mpcc.to_v.T @ in_v @ mpcc.to_v

    def adapt(self, ratio: float, step: Array) -> bool:
        if ratio > _ACCEPTED:  # a rejected step's multipliers say nothing
            self._on_equations, self._on_constraints = self._proposed
        if ratio > 0.4:
            self._damping = max(self._damping / 30, 1e-7)
        elif ratio < 0.1:
            self._damping = max(30 * self._damping, 1e-2)
        return self._damping < 1e12


class LinearSteps:
    """Steps of HiGHS within a trust region. They reach a vertex at once."""

    def __init__(self, mpcc: Mpcc, branch: Branch) -> None:
        self._mpcc, self._branch = mpcc, branch
        self._radius, self.dual_norm = 10.0, 0.0

    def negligible(self, trial: Trial) -> float:
        return 1e-11 + 1e-8 * abs(trial.objective)

    def propose(self, trial: Trial, model: Model) -> Array | None:
        mpcc, (active, _), timer = self._mpcc, self._branch, self._mpcc.timer
        lower, upper = mpcc.bounds(trial, self._branch)
        primal = slice(0, mpcc.game.parts[1].stop)
        lower[primal] = np.maximum(lower[primal], -self._radius)
        upper[primal] = np.minimum(upper[primal], self._radius)
        equal = sp.vstack([model.equations, mpcc.A[active]], format="csr")
        equal.resize((equal.shape[0], len(lower) + 1))
        elastic = sp.csr_array(-np.ones((len(trial.constraints), 1)))
        if not np.isfinite(equal.data.sum() + model.constraints.sum() + model.gradient.sum()):
            return None
        size = max(largest(model.gradient), 1e-12)  # HiGHS's tolerances are absolute
        rhs = np.r_[
            -trial.equations, trial.slacks[active], -trial.constraints, trial.slacks[~active]
        ]
        result = LinearProgram(
            np.r_[model.gradient, PENALTY] / size,
            sp.vstack(
                [equal, sp.block_array([[model.constraints, elastic], [mpcc.A[~active], None]])]
            ),
            Box(np.where(np.arange(len(rhs)) < equal.shape[0], rhs, -np.inf), rhs),
            Box(np.r_[np.maximum(lower, -1e6), 0.0], np.r_[np.minimum(upper, 1e6), np.inf]),
            timer,
        ).solve()
        if not result.is_optimal:
            return None
        self.dual_norm = size * float(np.abs(result.row_duals[: mpcc.game.n]).sum())
        return result.x[:-1]

    def adapt(self, ratio: float, step: Array) -> bool:
        reach = largest(step[: self._mpcc.game.parts[1].stop])
        if ratio < 0.1:
            self._radius = 0.1 * reach
        elif ratio > 0.7:
            self._radius = max(self._radius, 30 * reach)
        return self._radius > 1e-9
