"""The weaker test of stationarity, for games that are too large for an LPEC.

It takes the hypergradient at a hundredth of the last smoothing. Where that promises a gain, it
tries the step. If the step crosses a kink and gains nothing, the hypergradient beyond the kink
joins the first, and the next step must descend for both. This is gradient sampling, whose limit is
Clarke's stationarity. Unlike the LPEC, it can miss descent that only one side of a kink offers.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.certify.stationarity import RADIUS, Stationarity, allowed_gain
from pyomo_bighype.methods.descent.objective import Smoothed, SmoothedObjective
from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.numerics.arrays import Array, Box, largest
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

TEST = "smoothed hypergradient"
SHARE = 1e-5  # of the objective's terms, within `RADIUS`; descent on large games ends near 1e-6
_SHARPER, _SHARPEST = 0.01, 1e-10
_SAMPLES = 12


def first_order_gain(
    feasible_set: FeasibleSet, x: Array, gradients: list[Array], timer: Timer
) -> tuple[float, Array, tuple[Array, Array] | None]:
    """The most that a feasible step within `RADIUS` gains by all the gradients; the step; duals."""
    rows, sides, bounds, to_constraints = feasible_set.linearised(x)
    reach, slopes = np.maximum(np.abs(x), feasible_set.ranges), np.array(gradients)
    lower, upper = Box(-reach, reach).clip(np.array(bounds) / RADIUS)
    size, count = max(largest(slopes.ravel()), 1e-300), len(gradients)
    found = LinearProgram(
        np.r_[0 * x, 1.0],
        sp.block_array([[rows, None], [sp.csr_array(slopes / size), -np.ones((count, 1))]]),
        Box(*np.c_[np.array(sides) / RADIUS, np.tile([[-np.inf], [0.0]], count)]),
        Box(np.r_[lower, -np.inf], np.r_[upper, np.inf]),
        timer,
    ).solve()
    if not found.is_optimal:
        return np.inf, 0 * x, None
    reduced = size * found.reduced_costs[:-1]
    is_on_bound = np.where(reduced > 0, *feasible_set.own_bounds) == x
    duals = size * found.row_duals[:-count] @ to_constraints, reduced * is_on_bound
    return max(-found.cost * size * RADIUS, 0.0), RADIUS * found.x[:-1], duals


def limit_test(function: SmoothedObjective, last: Smoothed) -> tuple[Stationarity, Smoothed]:
    """The test at the end of a descent, and the iterate from which to go on or to settle."""
    feasible_set, allowed = function.feasible_set, allowed_gain(function.game, last.reply.v, SHARE)
    function.smooth(max(_SHARPER * function.mu, _SHARPEST))
    if (at := function(last.x, last)) is None:
        return Stationarity(TEST, np.inf, allowed), last
    feasible_set.forget_far_cuts(at.x)
    gradients = [at.gradient]
    for _ in range(_SAMPLES):
        gain, step, duals = first_order_gain(feasible_set, at.x, gradients, function.timer)
        if gain <= allowed and duals is not None:
            duals[0][feasible_set.outside] = -function.penalty.multipliers
            return Stationarity(TEST, gain, allowed, duals=duals), at
        known = len(feasible_set.cuts)
        trials = (function(feasible_set.project(at.x + t * step), at) for t in (1.0, 0.1))
        if (trial := next(filter(None, trials), None)) is None:
            if len(feasible_set.cuts) > known:
                continue
            break
        if trial.value < at.value - allowed / 2:
            return Stationarity(TEST, gain, allowed), trial
        gradients += [trial.gradient] + [last.gradient] * (len(gradients) == 1)
    return Stationarity(TEST, gain, allowed), at
