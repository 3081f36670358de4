"""The leader's stationarity, tested on the tightest relaxation and on exact equilibria.

At a small weight, the relaxation's gradient is the hypergradient, or on a kink a mean of those on
its sides. Where it promises a gain, the step is tried on exact equilibria. If that gains nothing,
the gradient at its end joins the first, and the next step must descend for both.
"""

from pyomo_bighype.certify.stationarity import Stationarity, allowed_gain
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.descent.limit import SHARE, first_order_gain
from pyomo_bighype.methods.loop import Iterate
from pyomo_bighype.methods.relaxation.objective import Relaxation, Replies
from pyomo_bighype.methods.relaxation.scales import Scales
from pyomo_bighype.methods.search import Search
from pyomo_bighype.numerics.arrays import Array, largest

TEST = "relaxed hypergradient"
_SAMPLES = 30
# Where the followers are indifferent the objective jumps, and the shortest step back is the best.
_LENGTHS = (1e-4, 1e-2, 0.1)


def limit_test(
    search: Search, scales: Scales, function: Relaxation, at: Iterate[Replies], point: Point
) -> tuple[Stationarity, Iterate[Replies] | None]:
    """The test at an iterate and its exact point, and a better iterate if it has found one."""
    feasible_set, leader = search.feasible_set, function.leader
    allowed = allowed_gain(search.game, search.game.stack(*point), SHARE)
    gradients, enough = [scales.objective * at.gradient], at.objective - allowed / scales.objective
    for _ in range(_SAMPLES):
        gain, step, duals = first_order_gain(feasible_set, at.x, gradients, search.timer)
        if gain <= allowed and duals is not None:
            multipliers = leader.penalty * leader.excess(at.reply.relaxed.u)
            duals[0][feasible_set.outside] = -multipliers * scales.objective / scales.constraints
            return Stationarity(TEST, gain, allowed, duals=duals), None
        if (trial := function.at(feasible_set.project(at.x + step), at.reply)) is None:
            break
        if trial.objective < enough:
            shorter = (
                function.at(feasible_set.project(at.x + t * step), at.reply) for t in _LENGTHS
            )
            best = min([trial, *filter(None, shorter)], key=lambda found: found.objective)
            return Stationarity(TEST, gain, allowed), best
        gradients.append(_tamed(scales.objective * trial.gradient, gradients[0]))
    return Stationarity(TEST, gain, allowed), None


def _tamed(gradient: Array, first: Array) -> Array:
    """Beyond a jump the gradient is as large as one over the weight, which would swamp the LP."""
    return gradient / max(1.0, 1e-3 * largest(gradient) / largest(first))
