"""Whether a point of a scaled game is an equilibrium that the leader may choose.

A convex follower's KKT conditions prove its reply optimal. Each residual is measured against the
terms that make it up, but only within `_LEAST` and `_MOST` of their units: a huge price must not
buy a huge tolerance.
"""

import numpy as np

from pyomo_bighype.game.arrays import Array, largest_by
from pyomo_bighype.game.game import Game, Point

TOLERANCE = 1e-7
_LEAST, _MOST = 1e-2, 1e3


def _relative(residual: Array, terms: Array) -> Array:
    return np.nan_to_num(residual / np.clip(terms, _LEAST, _MOST), nan=np.inf, posinf=np.inf)


def row_excess(game: Game, x: Array, y: Array) -> tuple[Array, Array]:
    """By how much each row of A and of C is violated, and that relative to its terms."""
    excess = game.R @ y - game.levels(x)
    excess[: game.p] = np.maximum(excess[: game.p], 0)
    excess = np.abs(excess)
    return excess, _relative(excess, abs(game.R) @ np.abs(y) + abs(game.R_x) @ np.abs(x))


def follower_errors(game: Game, point: Point) -> Array:
    """Each follower's largest relative violation of its KKT conditions."""
    x, y, multipliers = point
    p, v = game.p, game.stack(*point)
    values, entries = game.pseudo_gradient.linearize(v)
    # An infinite curvature, as of y ** 1.5 at zero, says nothing about the size of F.
    products = np.nan_to_num(np.abs(entries * v[game.pseudo_gradient.columns]), posinf=0.0)
    terms = np.abs(values) + np.bincount(game.pseudo_gradient.rows, products, game.n)
    stationarity = _relative(np.abs(values + game.R.T @ multipliers), terms)
    rows = row_excess(game, x, y)[1]
    slacks, pulls = game.levels(x)[:p] - game.A @ y, multipliers[:p]
    unused = pulls * slacks / _LEAST  # the sum of these products bounds a follower's gain
    rows[:p] = np.maximum.reduce([rows[:p], unused, -pulls / _LEAST])
    by_row = largest_by(game.row_owner, np.nan_to_num(rows, nan=np.inf, posinf=np.inf), game.N)
    return np.maximum(by_row, largest_by(game.y_owner, stationarity, game.N))


def leader_excess(game: Game, v: Array) -> tuple[Array, Array]:
    """By how much each constraint of the leader, then each bound, is violated; and relatively."""
    x = v[: game.m]
    values = np.r_[game.constraints(v), x]
    lower, upper = np.r_[game.lower, game.x_lower], np.r_[game.upper, game.x_upper]
    excess = np.maximum(np.maximum(lower - values, values - upper), 0)
    terms = np.r_[np.nan_to_num(abs(game.constraints.jacobian(v)) @ np.abs(v)), np.abs(x)]
    return excess, _relative(excess, terms)


def fault(game: Game, point: Point) -> str | None:
    """What keeps the point from being a feasible decision with an equilibrium, if anything."""
    errors, v, found = follower_errors(game, point), game.stack(*point), None
    if len(errors) and errors.max() > TOLERANCE:
        name = game.names.follower(int(errors.argmax()))
        found = f"'{name}' misses its optimality conditions by {errors.max():.1e}"
    found = found or leader_fault(game, v)
    if found is None and not np.isfinite(game.objective(v)[0]):
        found = f"'{game.names.objective()}' is undefined"
    if found is None and not (defined := np.isfinite(game.costs(v))).all():
        found = f"'{game.names.cost(int(defined.argmin()))}' is undefined"
    return next(filter(None, game.ranks.gather(found)), None)


def leader_fault(game: Game, v: Array) -> str | None:
    excess = leader_excess(game, v)[1]
    if excess.max(initial=0) <= TOLERANCE:
        return None
    k, count = int(excess.argmax()), len(game.lower)
    name = game.names.constraint(k) if k < count else game.names.x(k - count)
    return f"the leader violates {'' if k < count else 'the bounds of '}'{name}'"
