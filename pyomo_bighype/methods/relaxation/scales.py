"""The natural sizes of a leader's problem over blocks, which no choice of units changes."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.followers.blocks.costs import Plain
from pyomo_bighype.followers.blocks.solver import BlockSolver, Mix
from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.methods.relaxation.objective import LeaderCost
from pyomo_bighype.numerics.arrays import Array, Box, Sparse

_NOTICED = 0.1  # a decision's step changes the cost of the columns that it bears on by this share
_FIRST_PENALTY = 10.0
_UNUSED = 1e-6  # the weight with which a column that is not in use counts


class Scales(NamedTuple):
    steps: Array  # for each decision, a change that the followers notice
    objective: float  # the size of the objective's terms
    constraints: Array  # likewise, of those that `leader` penalises
    weight: float  # the w at which the leader's cost pulls on the followers as hard as their own
    heaviest: float  # the largest multiple of that which leaves the decisions their effect
    leader: LeaderCost


def measure(solver: BlockSolver, feasible_set: FeasibleSet, mix: Mix) -> Scales:
    """The sizes near an equilibrium."""
    game, blocks, m = solver.game, solver.blocks, solver.game.m
    pushes = Sparse(mix.cost.second(mix.u).in_leader(m)[:, m:])
    effects, weights = abs(mix.pool.images @ pushes.T), mix.weights + _UNUSED
    sizes = mix.pool.magnitudes @ np.abs(mix.gradient[m:])
    steps = _NOTICED * (effects.T @ (weights * sizes)) / (effects.multiply(effects).T @ weights)
    span = feasible_set.box.upper - feasible_set.box.lower
    steps = np.where(steps > 0, steps, feasible_set.ranges)
    # A decision with next to no effect, such as the width of an empty road, says nothing so.
    steps = np.where(span > 0, np.minimum(steps, span / 2), steps)
    steps = np.where(np.isfinite(span), steps, np.minimum(steps, feasible_set.ranges))

    # One step away, since a revenue has no slope in the flows while all tolls are zero.
    x = mix.u[:m]
    beside = np.r_[np.where(x + steps <= feasible_set.box.upper, x + steps, x), mix.u[m:]]
    extent = np.r_[steps, np.abs(mix.u[m:])]
    slopes = np.nan_to_num(np.abs(blocks.objective.gradient(beside, np.ones(1))), posinf=0.0)
    size = float(slopes[m:] @ extent[m:]) or float(slopes @ extent) or 1.0
    constraints = blocks.constraints.take(outside := feasible_set.outside)
    terms = abs(constraints.jacobian(beside)) @ extent
    terms = np.where((terms > 0) & (terms < np.inf), terms, 1.0)
    same = np.ones(len(extent))
    leader = LeaderCost(
        blocks.objective.scaled(np.array([1 / size]), same),
        constraints.scaled(1 / terms, same),
        Box(game.lower[outside] / terms, game.upper[outside] / terms),
        np.zeros(len(outside)),
        _FIRST_PENALTY,
    )
    weight = float(np.abs(mix.gradient[m:]) @ extent[m:]) or 1.0

    # A leader who earns what the followers pay would, with a large w, turn tolls into subsidies.
    against = Sparse(Plain(leader.objective).second(beside).in_leader(m)[:, m:])
    own, opposed = (steps**2 @ (pushes.multiply(f) @ extent[m:] ** 2) for f in (pushes, -against))
    reversing = own / opposed if opposed > 0 else np.inf
    weight = min(weight, reversing)
    return Scales(steps, size, terms, weight, 0.5 * reversing / weight, leader)
