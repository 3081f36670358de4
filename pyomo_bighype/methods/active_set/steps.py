"""Minimises over a branch by sequential quadratic programs, or linear ones if it is large.

Ipopt takes four times as long on the small ones, and ends near a vertex rather than on it.
"""

import numpy as np

from pyomo_bighype.game.mpcc import PENALTY, Branch, Mpcc, Trial
from pyomo_bighype.game.residuals import scales
from pyomo_bighype.methods.active_set.programs import ACCEPTED, LinearSteps, QuadraticSteps
from pyomo_bighype.methods.strategy import is_dense
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, largest

_RUNAWAY = 1e11
_ROUNDING = 1e-11  # a smaller step or violation counts as none
_REACHED = 1e-6  # a larger violation at the end means that the branch was not reached
_ON_RAY = 1e-9  # of the distance along a ray; a smaller deviation is a rounding error
_REAL_GAIN = 1e-6  # a step that gains less is not followed to infinity
# In a flat, curved valley long steps fail and short ones gain next to nothing. A search ends there
# once the steps between two failures have gained less than this share of the objective.
CREEP = 1e-6
_LINEAR_STEPS, _CORRECTIONS = 12, 4


def minimise(mpcc: Mpcc, trial: Trial, branch: Branch, limit: int = 60) -> Trial | None:
    """A local minimum of `merit` on the branch, or None if the branch seems empty."""
    by_qp = mpcc.is_dense or is_dense(mpcc.game)
    steps = (QuadraticSteps if by_qp else LinearSteps)(mpcc, branch)
    weight, violation = 10.0, mpcc.violation(trial, branch)
    failed = np.inf  # the merit at the last feasible trial from which a step has failed
    for _ in range(limit if by_qp else min(limit, _LINEAR_STEPS)):
        mpcc.timer.poll()
        if mpcc.is_at_apex(trial.z):
            return None
        model = mpcc.model(trial)
        step = steps.propose(trial, model)
        if step is None:
            break
        expected = (trial.constraints + model.constraints @ step).max(initial=0.0)
        expected *= expected > _ROUNDING
        gain = PENALTY * (trial.infeasibility - expected) - float(model.gradient @ step)
        is_inside = violation <= _ROUNDING * (1 + mpcc.size(trial))
        is_still = largest(step) <= _ROUNDING * (1 + mpcc.size(trial))
        if is_inside and (is_still or gain <= steps.negligible(trial)):
            break
        weight = max(weight, 2 * steps.dual_norm, 0.0 if is_inside else -3 * gain / violation)
        before, gain = trial.merit + weight * violation, gain + weight * violation
        reached = mpcc.evaluate(trial.z + step)
        achieved = before - reached.merit - weight * mpcc.violation(reached, branch)
        # The functions' curvature may hide a good step. Second-order corrections remove it.
        taken, missed = step, np.inf
        for _ in range(0 if mpcc.is_linear else _CORRECTIONS if by_qp else 1):
            earlier, missed = missed, mpcc.violation(reached, branch) + reached.infeasibility
            if not (-np.inf < achieved < 0.5 * gain and missed < 0.3 * earlier):
                break
            shifted = trial._replace(
                equations=reached.equations - model.equations @ taken,
                slacks=reached.slacks + model.rows @ taken,
                constraints=reached.constraints - model.constraints @ taken,
            )
            if (corrected := steps.propose(shifted, model)) is None:
                break
            taken, reached = corrected, mpcc.evaluate(trial.z + corrected)
            achieved = before - reached.merit - weight * mpcc.violation(reached, branch)
        enters = mpcc.is_linear and not is_inside and np.isfinite(achieved)
        if achieved > ACCEPTED * gain or enters:
            trial, violation = reached, mpcc.violation(reached, branch)
            if achieved > _REAL_GAIN and (far := _far_along(mpcc, trial, branch, step)) is not None:
                raise Unbounded(mpcc.point(far))
        elif violation <= _REACHED and trial.merit != failed:
            if abs(failed - trial.merit) < CREEP * abs(trial.merit):
                break
            failed = trial.merit
        if not steps.adapt(achieved / gain if np.isfinite(achieved) and gain > 0 else -1.0, step):
            break
    return trial if violation <= _REACHED * (1 + 1e-3 * mpcc.size(trial)) else None


def _far_along(mpcc: Mpcc, trial: Trial, branch: Branch, step: Array) -> Trial | None:
    """A point that shows the objective to fall without end, by following a long step further."""
    length, size = largest(step), mpcc.size(trial)
    is_feasible = max(mpcc.violation(trial, branch), trial.infeasibility) <= _ON_RAY * (1 + size)
    if len(mpcc.collapsed(trial.z)):
        return None
    if length < 1 or not is_feasible or not (branch.active | branch.inactive).all():
        return None
    own, (x, y, _) = scales(mpcc.game), mpcc.point(trial)
    is_far = largest(np.r_[x * own.x, y * own.y, trial.v[mpcc.game.parts[3]]]) > np.sqrt(_RUNAWAY)
    if largest(trial.v) > _RUNAWAY and is_far:  # in the model's own numbers too
        return trial
    ray, last = np.where(np.abs(step) > _ON_RAY * length, step / length, 0.0), trial
    for distance in np.geomspace(10 * (1 + size), 1e3 * _RUNAWAY, 5):
        z = trial.z + distance * ray
        far = mpcc.evaluate(z.copy())
        miss = max(largest(far.z - z), mpcc.violation(far, branch), far.infeasibility)
        if not (miss <= _ON_RAY * distance and far.objective < last.objective - _REAL_GAIN):
            return None
        last = far
    return last
