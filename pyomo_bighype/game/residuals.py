"""The residuals of the followers' KKT conditions, and of the leader's constraints.

Each residual is divided by the terms that make it up at the point, so nothing that is slack or
zero there has a say. Two limits apply. Terms count as at most `_MOST`, so that a huge price buys no
huge tolerance. Terms that vanish count as a floor, since rounding errors do not vanish with them.
However wrong the scaling is, that floor is at most one in the model's own numbers, or a thousandth
of the largest terms beside it at the point.
"""

import numpy as np

from pyomo_bighype.game.game import Game, Point, Scales
from pyomo_bighype.game.pseudo_gradient import PseudoGradient
from pyomo_bighype.numerics.arrays import Array, largest, largest_by

_LEAST, _MOST = 1e-2, 1e3  # in a scaled game
_OF_LARGEST = 1e-3
_ROUNDING = 1e-12  # of a row's terms; a smaller slack is none


def _relative(residual: Array, terms: Array, one: Array | float, beside: Array | float) -> Array:
    """`one` is the model's own one in the game's numbers, and `beside` the largest terms."""
    floor = np.minimum(_LEAST, np.maximum(one, _OF_LARGEST * beside))
    return np.fmin(residual / np.minimum(np.maximum(terms, floor), _MOST), np.inf)  # NaN too


def scales(game: Game) -> Scales:
    if game.scales is not None:
        return game.scales
    counts = game.m, game.n, game.p + game.r, game.N, len(game.lower)
    x, y, row, cost, constraint = map(np.ones, counts)
    return Scales(x, y, row, cost, constraint, 1.0)


def _excess(game: Game, x: Array, y: Array) -> tuple[Array, Array]:
    """Each row's left side less its right side, and the size of its terms."""
    excess = game.R @ y - game.rhs(x)
    terms = game.R_sizes[0] @ np.abs(y) + game.R_sizes[1] @ np.abs(x)
    if game.curves is not None:
        values, rows, columns = game.curves.slopes(z := np.concatenate((x, y)))
        sizes = np.nan_to_num(np.abs(values * z[columns]), posinf=0.0)
        excess, terms = excess + game.curves(z), terms + np.bincount(rows, sizes, len(terms))
    return excess, terms


def _violations(game: Game, excess: Array, terms: Array) -> Array:
    """By how much each row of A and of C is violated, relative to its terms."""
    excess = np.concatenate((np.maximum(excess[: game.p], 0), np.abs(excess[game.p :])))
    beside = largest_by(game.row_owner, terms, game.N)[game.row_owner]
    return _relative(excess, terms, 1 / scales(game).row, beside)


def _effects(F: PseudoGradient, entries: Array, v: Array, n: int) -> Array:
    """|J| |v|. An infinite curvature, as of y ** 1.5 at zero, says nothing about the size of F."""
    products = v[F.columns]
    np.abs(np.multiply(products, entries, out=products), out=products)
    products[~np.isfinite(products)] = 0.0
    return np.bincount(F.rows, products, n)


def _stationarity(game: Game, point: Point) -> tuple[Array, Array]:
    """Each follower's largest relative residual of stationarity, and the size of its cost."""
    (_, y, multipliers), F, own = point, game.pseudo_gradient, scales(game)
    values, entries = F.linearize(v := game.stack(*point))
    terms, owner = np.abs(values) + _effects(F, entries, v, game.n), game.y_owner
    bending: Array | float = 0.0
    if game.curves is not None:
        priced, at = game.lagrangian.F, game.lagrangian.stack(v, multipliers)
        values, entries = priced.linearize(at)
        bending = _effects(priced, entries, at, game.n)
    beside = game.R_sizes[0].T @ np.abs(multipliers)
    beside = beside + _OF_LARGEST * largest_by(owner, terms * (y != 0), game.N)[owner]
    residual = np.abs(values + game.R.T @ multipliers)
    stationarity = _relative(residual, np.maximum(terms, bending), own.y / own.cost[owner], beside)
    return largest_by(owner, stationarity, game.N), np.bincount(owner, terms * np.abs(y), game.N)


def follower_errors(game: Game, point: Point) -> Array:
    """Each follower's largest relative violation of its KKT conditions."""
    (x, y, multipliers), own = point, scales(game)
    stationarity, costs = _stationarity(game, point)
    # The sum of slack * multiplier bounds a follower's gain, so it is judged against the cost.
    costs = np.minimum(costs, _LEAST)[game.A_owner]
    excess, row_terms = _excess(game, x, y)
    duals, rows = multipliers[: game.p], _violations(game, excess, row_terms)
    slacks = -excess[: game.p] - _ROUNDING * row_terms[: game.p]
    gaps = np.maximum(duals * slacks, -duals)
    rows[: game.p] = np.maximum(
        rows[: game.p], _relative(gaps, costs, (1 / own.cost)[game.A_owner], 0)
    )
    return np.maximum(largest_by(game.row_owner, rows, game.N), stationarity)


def leader_violations(game: Game, v: Array) -> tuple[Array, Array]:
    """By how much each constraint of the leader, then each bound, is violated; and relatively."""
    x, own = v[: game.m], scales(game)
    values = np.r_[game.constraints(v), x]
    lower, upper = np.r_[game.lower, game.x_lower], np.r_[game.upper, game.x_upper]
    excess = np.maximum(np.maximum(lower - values, values - upper), 0)
    terms = np.r_[np.nan_to_num(abs(game.constraints.jacobian(v)) @ np.abs(v)), np.abs(x)]
    return excess, _relative(excess, terms, 1 / np.r_[own.constraint, own.x], largest(terms))
