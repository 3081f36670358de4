"""The residuals of the followers' KKT conditions, and of the leader's constraints."""

import numpy as np

from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.numerics.arrays import Array, largest_by

_LEAST, _MOST = 1e-2, 1e3


def _relative(residual: Array, terms: Array) -> Array:
    return np.nan_to_num(residual / np.clip(terms, _LEAST, _MOST), nan=np.inf, posinf=np.inf)


def row_violations(game: Game, x: Array, y: Array) -> tuple[Array, Array]:
    """By how much each row of A and of C is violated, and that relative to its terms."""
    excess = game.R @ y - game.rhs(x)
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
    rows = row_violations(game, x, y)[1]
    slacks, duals = game.rhs(x)[:p] - game.A @ y, multipliers[:p]
    unused = duals * slacks / _LEAST  # the sum of these products bounds a follower's gain
    rows[:p] = np.maximum.reduce([rows[:p], unused, -duals / _LEAST])
    by_row = largest_by(game.row_owner, np.nan_to_num(rows, nan=np.inf, posinf=np.inf), game.N)
    return np.maximum(by_row, largest_by(game.y_owner, stationarity, game.N))


def leader_violations(game: Game, v: Array) -> tuple[Array, Array]:
    """By how much each constraint of the leader, then each bound, is violated; and relatively."""
    x = v[: game.m]
    values = np.r_[game.constraints(v), x]
    lower, upper = np.r_[game.lower, game.x_lower], np.r_[game.upper, game.x_upper]
    excess = np.maximum(np.maximum(lower - values, values - upper), 0)
    terms = np.r_[np.nan_to_num(abs(game.constraints.jacobian(v)) @ np.abs(v)), np.abs(x)]
    return excess, _relative(excess, terms)
