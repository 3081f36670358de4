"""Estimates of how large each variable is, from the balances in which it stands.

In a row such as `a y + g x = b`, the terms tend to be of one size. The logarithms of the scales
are the robust least-squares fit of that rule over all rows (Curtis and Reid's scaling, anchored
by the constants). The constant of an inequality is weaker evidence, since it may never bind. So
the fit is first made without those, and a limit far above its terms then has no say at all.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import linear_part
from pyomo_bighype.numerics.arrays import (
    Array,
    Sparse,
    entry_rows,
    from_entries,
    largest_by,
    quantile_by,
)
from pyomo_bighype.presolve.fit import BALANCE, FLOOR, LIMIT, ONE, Fit, Rows

# How much each kind of row counts.
_CONSTRAINT, _GRADIENT, _OBJECTIVE, _SOLVED, _BOUND = 1.0, 0.3, 0.1, 0.05, 0.01
_CANCELLED = 1e-10  # of a tangent's terms; a smaller constant is a rounding error


def variable_scales(game: Game, v: Array | None, sizes: Array | None = None) -> tuple[Array, Array]:
    """Scales for x and y. Nonlinear functions count as linearised at v, or not at all for None.

    `sizes` are the magnitudes of a solved (x, y). They take the place of the bounds as a guide.
    """
    x, y, sigma, _ = game.parts
    game = linear_part(game) if v is None else game.tangent(v[x], v[y])
    lower, upper = np.r_[game.x_lower, game.y_lower], np.r_[game.x_upper, game.y_upper]
    least = np.abs(np.clip(0.0, lower, upper))
    found = np.exp(Fit(game, _balances(game, v, sizes)).solve(v is not None))[: sigma.start]

    # A variable is no larger than its bounds allow, and no smaller than they or a solution force.
    reach = np.maximum(-lower, upper)
    found = np.maximum(np.where(reach > 0, np.minimum(found, reach), found), least)
    found = found if sizes is None else np.maximum(found, sizes / 10)
    return found[x], found[y]


def _balances(game: Game, v: Array | None, sizes: Array | None) -> list[Rows]:
    x, y = game.parts[:2]
    share = 1 / game.ranks.size  # every rank holds the leader's rows
    stated = np.flatnonzero(np.r_[~game.is_bound, np.ones(game.r, dtype=bool)])
    both, rhs = sp.hstack([game.R_x, game.R], format="csr")[stated], np.r_[game.b, game.d][stated]
    kinds = np.where(stated < game.p, np.where(rhs > 0, LIMIT, FLOOR), BALANCE)
    rows = [Rows(both, rhs, _CONSTRAINT, kinds), _sums(game)]
    lower, upper = np.r_[game.x_lower, game.y_lower], np.r_[game.x_upper, game.y_upper]
    least, identity = np.abs(np.clip(0.0, lower, upper)), sp.eye_array(y.stop, format="csr")
    guides = [(upper * (upper > 0), LIMIT), (lower * (lower < 0), LIMIT), (least, FLOOR)]
    for guide, kind in guides if sizes is None else [(sizes, BALANCE)]:
        for part, weight in ((x, share), (y, 1.0)):
            known = part.start + np.flatnonzero(np.isfinite(guide[part]) & (guide[part] != 0))
            weight *= _BOUND if sizes is None else _SOLVED
            rows.append(Rows(identity[known], guide[known], weight, kind))
    rows += _leader_rows(game, v, _CONSTRAINT * share)
    if v is not None:
        values, entries = game.pseudo_gradient.linearize(v)
        rows.append(
            gradients := _tangent(game.pseudo_gradient.matrix(entries), values, v, _GRADIENT)
        )
        rows.append(_competing_costs(game, gradients))
        hessian = from_entries(*game.objective.hessian(v, np.ones(1)), (game.width, game.width))
        gradient = game.objective.gradient(v, np.ones(1))
        rows.append(_tangent(hessian, gradient, v, _OBJECTIVE * share))
    return rows


def _leader_rows(game: Game, v: Array | None, weight: float) -> list[Rows]:
    """A row for each side of the leader's constraints."""
    is_used, at = np.ones(len(game.lower), dtype=bool), np.zeros(game.width) if v is None else v
    if v is None:
        is_used = game.constraints.degree == 1
    slopes, values, found = game.constraints.jacobian(at), game.constraints(at), []
    is_equality = game.lower == game.upper
    for sign, side, wanted in ((1, game.upper, is_used), (-1, game.lower, is_used & ~is_equality)):
        k = np.flatnonzero(wanted & np.isfinite(side))
        rows = _tangent(slopes[k], (values - side)[k], at, weight)
        kinds = np.where(is_equality[k], BALANCE, np.where(sign * rows.constant < 0, LIMIT, FLOOR))
        found.append(rows._replace(kind=kinds))
    return found


def _competing_costs(game: Game, gradients: Rows) -> Rows:
    """A marginal cost with no constant, such as a bare toll, competes with those in its equalities.

    An equality's multiplier is taken as the median of cost / coefficient over its variables.
    """
    is_bare = (gradients.constant == 0) & (np.diff(gradients.matrix.indptr) > 0)
    rows, columns, sizes = entry_rows(game.C), game.C.indices, np.abs(game.C.data)
    if not is_bare.any():
        return Rows(gradients.matrix[:0], np.zeros(0), ONE, FLOOR)
    ratios = np.abs(gradients.constant[columns]) / sizes
    multipliers = np.nan_to_num(quantile_by(rows, ratios, game.r, 0.5))
    costs = largest_by(columns, sizes * multipliers[rows], game.n)
    bare = np.flatnonzero(is_bare & (costs > 0))
    return Rows(gradients.matrix[bare], costs[bare], ONE, FLOOR)


def _sums(game: Game) -> Rows:
    """Each term of an aggregate is its part of the whole."""
    K, (_, y, sigma, _) = game.K, game.parts
    aggregate, count = entry_rows(K), game.ranks.sum(np.diff(K.indptr))
    values = np.r_[K.data * count[aggregate], np.ones(K.nnz)]
    columns = np.r_[y.start + K.indices, sigma.start + aggregate]
    matrix = from_entries(values, np.tile(np.arange(K.nnz), 2), columns, (K.nnz, game.width))
    return Rows(matrix, np.zeros(K.nnz), _CONSTRAINT)


def _tangent(slopes: Sparse, values: Array, v: Array, weight: float) -> Rows:
    constant = values - slopes @ v
    rounding = _CANCELLED * (abs(slopes) @ np.abs(v))
    return Rows(slopes, np.where(np.abs(constant) > rounding, constant, 0.0), weight)
