"""The best prices at which the followers keep their vertices: a small linear program."""

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.simplex.pool import affine
from pyomo_bighype.methods.linear.climbing import FAR
from pyomo_bighype.methods.linear.pricing import Pricing
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, Box, largest
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_RADIUS = 0.03  # margins; a price that nobody pays would otherwise move far, to no purpose
_WIDENING = 8.0
_GAIN = 1e-10  # relative
_MOST_ROUNDS = 60


def best_prices(pricing: Pricing, x: Array, timer: Timer) -> Array:
    """From a feasible x, raise the prices and then let ties go to the leader, while that gains.

    The pool holds the replies to the result.
    """
    pricing.pool.ask(x[:, None])
    radius, value = _RADIUS * pricing.margins[0], pricing.losses(x).sum()
    for _ in range(_MOST_ROUNDS):
        found, is_cut_off = _within(pricing, x, radius, timer)
        if found is None:
            break
        pricing.ask_for_ties(x := found)
        before, value = value, pricing.losses(x).sum()
        if value >= before - _GAIN * abs(before):
            break
        is_open = np.isinf(np.where(x > 0, pricing.bounds.upper, pricing.bounds.lower))
        if is_cut_off and largest(x[is_open]) > FAR:
            raise Unbounded(pricing.point(x))
        radius = radius * _WIDENING**is_cut_off
    return x


def _within(pricing: Pricing, x: Array, radius: Array, timer: Timer) -> tuple[Array | None, bool]:
    """The best prices near x for the vertices chosen there, and whether the radius limits them.

    A vertex gives the row "the chosen one costs no more", if it is near or has proved cheaper.
    """
    pool, m = pricing.pool, len(x)
    chosen = pricing.chosen(x)
    ours, objective = pool.costs[chosen], pricing.gradient + pool.losses[chosen].sum(axis=0)[:m]
    box = Box(pricing.bounds.clip(x - radius), pricing.bounds.clip(x + radius))
    objective /= largest(objective) or 1.0
    program = LinearProgram(objective, pricing.rows, pricing.sides, box, timer, presolve="off")
    rivals = np.flatnonzero(pool.regrets(x) < _RADIUS * pricing.margins[1][pool.block])
    for _ in range(10 * _MOST_ROUNDS):
        rows = sp.csr_array(ours[pool.block[rivals]] - pool.costs[rivals])
        program.add_rows(rows[:, :m], Box(-np.inf, -(rows @ affine(np.zeros(m)))))
        if not (solution := program.solve()).is_optimal:
            break
        found = box.clip(solution.x)
        if not len(rivals := pricing.undercutting(ours, found)) and pool.ask(found[:, None]):
            rivals = pricing.undercutting(ours, found)
        if not len(rivals):
            is_inner = (found > pricing.bounds.lower) & (found < pricing.bounds.upper)
            return found, largest(solution.reduced_costs[is_inner]) > 1e-9
    return None, False
