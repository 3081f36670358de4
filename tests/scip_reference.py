"""The optimum of a random game, by SCIP on KKT conditions that are written here.

Nothing in this file uses the package. A point that it returns has passed `flaw`.
"""

import math
from typing import NamedTuple

import numpy as np
import pyscipopt as scip

from tests.random_games import flaw

_NEAR, _FAR = 300.0, 1e4  # boxes that hold every vertex of games with such small whole numbers
_RADII = (1e-1, 1e-2, 1e-3)
_LEAST_BEND = 0.05  # a gain of this times the radius squared is above SCIP's tolerance of 1e-9
_SECONDS = 10


class Unchecked(Exception):
    """SCIP did not finish, or its point failed the direct check."""


class Optimum(NamedTuple):
    cost: float  # inf if no point is feasible, and -inf if the cost falls without end
    point: np.ndarray | None


def optimum(game):
    try:
        far = best_within(game, -_FAR, _FAR)
    except Unchecked:  # squares of 1e8 may be too much for SCIP's linear programs
        far = best_within(game, -_FAR / 10, _FAR / 10)
    if far.point is None or abs(far.point).max() < _NEAR:
        return far
    near = best_within(game, -_NEAR, _NEAR)
    return near if near.cost <= far.cost + 1e-4 * (1 + abs(far.cost)) else Optimum(-math.inf, None)


def nearby_gains(game, z):
    """What the leader gains at the best equilibria in ever smaller boxes around z.

    None if some box holds no gain: z is then a local optimum. A slope gains in proportion to the
    radius, and a saddle to its square.
    """
    gains = []
    for radius in _RADII[::-1]:
        best = best_within(game, z - radius, z + radius, 1e-9, _LEAST_BEND * radius**2 / 4)
        gains.append(game.leader.cost(z) - best.cost)
        if gains[-1] == -math.inf:
            raise Unchecked(f"SCIP finds no equilibrium within {radius} of the answer")
        if gains[-1] < _LEAST_BEND * radius**2:
            return None
    return dict(zip(_RADII, gains[::-1]))


def best_within(game, lowest, highest, tolerance=1e-7, gap=1e-5):
    """The best equilibrium in a box, to within an absolute `gap`."""
    model = scip.Model()
    model.hideOutput()
    model.setParams({"numerics/feastol": tolerance, "limits/absgap": gap, "limits/time": _SECONDS})
    model.setParam("constraints/nonlinear/tightenlpfeastol", False)
    model.setHeuristics(scip.SCIP_PARAMSETTING.OFF)
    box = np.maximum(game.lower, lowest), np.minimum(game.upper, highest)
    kinds = ["I" if j in game.integer else "C" for j in range(len(game.lower))]
    z = [model.addVar(lb=low, ub=high, vtype=kind) for low, high, kind in zip(*box, kinds)]

    def dot(factors):
        return scip.quicksum(float(factors[j]) * z[j] for j in np.flatnonzero(factors))

    def variable_for(expression):
        model.addCons((variable := model.addVar(lb=None)) == expression)
        return variable

    def multiplier(room):
        """That of room >= 0. At most one of the two is positive."""
        slack, price = model.addVar(), model.addVar()
        model.addCons(slack == room)
        model.addConsSOS1([slack, price])
        return price

    for row, level, equal in zip(*vars(game.leader.rows).values()):
        model.addCons(dot(row) == level if equal else dot(row) <= level)
    for follower in game.followers:
        slope = {j: dot(follower.hessian[j]) + follower.linear[j] for j in follower.own}
        pulls = [
            (a, variable_for(float(w * p) * variable_for(dot(a)) ** (p - 1)))
            for w, a, p in follower.powers
        ]
        for k, (row, level, equal) in enumerate(zip(*vars(follower.rows).values())):
            if equal:
                model.addCons(dot(row) == level)
                price = z[follower.prices[k]] if k in follower.prices else model.addVar(lb=None)
                pulls.append((-row, price))
            elif row.any():
                pulls.append((row, multiplier(level - dot(row))))
        for j in follower.own:
            slope[j] += scip.quicksum(float(row[j]) * pull for row, pull in pulls)
            if np.isfinite(game.lower[j]):
                slope[j] -= multiplier(z[j] - game.lower[j])
            if np.isfinite(game.upper[j]):
                slope[j] += multiplier(game.upper[j] - z[j])
            model.addCons(slope[j] == 0)

    leader, cost = game.leader, model.addVar(lb=None)
    terms = [dot(row) * z[j] / 2 for j, row in enumerate(leader.hessian)]
    terms += [float(w) * variable_for(dot(a)) ** p for w, a, p in leader.powers]
    model.addCons(cost >= dot(leader.linear) + scip.quicksum(terms))
    model.setObjective(cost)
    try:
        model.optimize()
    except Exception as error:  # PySCIPOpt has no class of its own
        raise Unchecked(f"SCIP failed: {error}") from error
    if (status := model.getStatus()) == "infeasible":
        return Optimum(math.inf, None)
    if status not in ("optimal", "gaplimit"):
        raise Unchecked(f"SCIP ended with {status}")
    point = np.array([model.getVal(variable) for variable in z])
    if (found := flaw(game, point, tolerance=100 * tolerance)) is not None:
        raise Unchecked(f"at SCIP's point {found}")
    return Optimum(leader.cost(point), point)
