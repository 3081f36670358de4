"""The leader's stationarity, tested on the tightest relaxation and on exact equilibria.

At a small weight, the relaxation's gradient is the hypergradient, or on a kink a mean of those on
its sides. Where it promises a gain, the step is tried on exact equilibria. If that gains nothing,
the gradient at its end joins the first, and the next step must descend for both. Where
indifferent followers switch and the objective jumps, the wall's normal joins it instead: the
change in the potential's gradient in x.
"""

from dataclasses import replace

import numpy as np

from pyomo_bighype.certify.stationarity import Stationarity, allowed_gain
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.descent.limit import SHARE, first_order_gain
from pyomo_bighype.methods.loop import Iterate
from pyomo_bighype.methods.relaxation.objective import LeaderCost, Relaxation, Replies
from pyomo_bighype.methods.relaxation.scales import Scales
from pyomo_bighype.methods.search import Search
from pyomo_bighype.numerics.arrays import Array, largest

TEST = "relaxed hypergradient"
_SAMPLES = 30
_LENGTHS = (1e-4, 1e-2, 0.1, 1.0)  # where the objective jumps, the shortest step back is the best
_BINDING = 1e-9  # a smaller slack of a bound or a row is none
_DEPENDENT = 1e-3  # normals that differ by less, a hundred times their error, count as parallel
_JUMP = 10.0  # a loss of this many times the promised gain is one
_STEEPEST = 1e3  # times the first gradient; a steeper one would cost the LP its accuracy


def limit_test(
    search: Search, scales: Scales, function: Relaxation, at: Iterate[Replies], point: Point
) -> tuple[Stationarity, Iterate[Replies] | None]:
    """The test at an iterate and its exact point, and a better iterate if it has found one.

    It looks for descent down to the exact test's tolerance, which is less than its own.
    """
    feasible_set, leader = search.feasible_set, function.leader
    v = search.game.stack(*point)
    allowed, wanted = allowed_gain(search.game, v, SHARE), allowed_gain(search.game, v)
    gradients, enough = [scales.objective * at.gradient], at.objective - wanted / scales.objective
    for _ in range(_SAMPLES):
        gain, step, duals = first_order_gain(feasible_set, at.x, gradients, search.timer)
        if duals is not None:
            multipliers = leader.penalty * leader.excess(at.reply.relaxed.u)
            if multipliers.any() and gain <= allowed:
                fitted, slope = _fitted(search, function, at, multipliers)
                slope = scales.objective * slope
                left, _, found = first_order_gain(feasible_set, at.x, [slope], search.timer)
                if left <= allowed and found is not None:  # on a kink, no multipliers may do
                    multipliers, duals = fitted, found
            duals[0][feasible_set.outside] = -multipliers * scales.objective / scales.constraints
        test = Stationarity(TEST, gain, allowed, duals=duals if gain <= allowed else None)
        if gain <= wanted or duals is None:
            break
        ends = (feasible_set.project(at.x + length * step) for length in _LENGTHS)
        if not (trials := [trial for x in ends if (trial := function.at(x, at.reply))]):
            break
        if (best := min(trials, key=lambda trial: trial.objective)).objective < enough:
            return test, best
        worse = next((trial for trial in trials if trial.objective > at.objective), trials[-1])
        if (worse.objective - at.objective) * scales.objective > _JUMP * gain:
            wall = (at.reply.exact.gradient - worse.reply.exact.gradient)[: len(step)]
            gradients.append(wall * (_STEEPEST * largest(gradients[0]) / (largest(wall) or 1.0)))
        else:
            slope = scales.objective * worse.gradient
            gradients.append(slope / max(1.0, largest(slope) / (_STEEPEST * largest(gradients[0]))))
    return test, None


def _fitted(
    search: Search, function: Relaxation, at: Iterate[Replies], multipliers: Array
) -> tuple[Array, Array]:
    """The multipliers that leave the least gradient, and that gradient.

    The penalty's own are only as exact as the last descent, which can stop with them far off.
    """
    leader, binding = function.leader, np.flatnonzero(multipliers)
    none, normals = binding[:0], []
    for k in binding[:, None]:
        alone = LeaderCost(
            leader.constraints.take(k), leader.constraints.take(none), leader.sides.take(none),
            leader.shift[none], 1.0,
        )  # fmt: skip
        if (found := replace(function, leader=alone).at(at.x, at.reply)) is None:
            return multipliers, at.gradient
        normals.append(found.gradient)
    rows, sides, bounds, _ = search.feasible_set.linearised(at.x)
    is_free = np.minimum(-bounds.lower, bounds.upper) > _BINDING
    others = rows[np.minimum(-sides.lower, sides.upper) <= _BINDING].toarray()
    directions = np.vstack([normals, others])[:, is_free].T
    change = np.linalg.lstsq(directions, -at.gradient[is_free], rcond=_DEPENDENT)[0][: len(binding)]
    fitted = multipliers + np.bincount(binding, change, len(multipliers))
    if (fitted * multipliers < 0).any():
        return multipliers, at.gradient
    return fitted, at.gradient + change @ np.array(normals)
