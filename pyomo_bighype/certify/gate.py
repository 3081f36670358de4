"""The one gate: whether a point is an equilibrium that the leader may choose.

A convex follower's KKT conditions prove its reply optimal. `game.residuals` says what each residual
is measured against.
"""

import numpy as np

from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.residuals import follower_errors, leader_violations
from pyomo_bighype.numerics.arrays import Array

TOLERANCE = 1e-7


def first_violation(game: Game, point: Point) -> str | None:
    """What keeps the point from being a feasible decision with an equilibrium, if anything."""
    errors, v, found = follower_errors(game, point), game.stack(*point), None
    if len(errors) and errors.max() > TOLERANCE:
        name = game.names.follower(int(errors.argmax()))
        found = f"'{name}' misses its optimality conditions by {errors.max():.1e}"
    found = found or leader_violation(game, v)
    if found is None and not np.isfinite(game.objective(v)[0]):
        found = f"'{game.names.objective()}' is undefined"
    if found is None and not (defined := np.isfinite(game.costs(v))).all():
        found = f"'{game.names.cost(int(defined.argmin()))}' is undefined"
    return next(filter(None, game.ranks.gather(found)), None)


def leader_violation(game: Game, v: Array) -> str | None:
    excess = leader_violations(game, v)[1]
    if excess.max(initial=0) <= TOLERANCE:
        return None
    k, count = int(excess.argmax()), len(game.lower)
    name = game.names.constraint(k) if k < count else game.names.x(k - count)
    return f"the leader violates {'' if k < count else 'the bounds of '}'{name}'"
