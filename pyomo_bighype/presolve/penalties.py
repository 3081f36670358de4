"""Softens penalties that dwarf the rest of a player's cost.

A penalty is a term in one variable that is least where that variable rests: on a bound if the term
is linear, and at zero if it is a square. A point at which a softened penalty is not paid is an
equilibrium under the full one too, with a larger multiplier on that bound. So is one at which a
follower pays no more of a linear penalty than its active rows force it to. At any other point the
game must be solved again with more of the penalty.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.numerics.arrays import Array, Box, entry_rows, largest_by, quantile_by
from pyomo_bighype.numerics.linear_program import solve_in_parts
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import Scaled

_GAP = 1e3  # a penalty is this many times the player's largest other term, or more
_SOFT = 1e2  # and is softened to this many times that
_AT_REST = 1e-9  # in a scaled game
_FIRM = 1e-5  # a smaller multiplier in a scaled game is about to vanish


class Softening(NamedTuple):
    """The factor on each entry of v, in the followers' costs and in the leader's objective."""

    followers: Array
    leader: Array

    def is_needed(self, game: Game) -> bool:
        return bool(game.ranks.max(int((np.r_[self.followers, self.leader] < 1).any())))


def find_penalties(scaled: Scaled) -> Softening:
    game, F = scaled.game, scaled.game.pseudo_gradient
    _, y, sigma, _ = game.parts
    v = np.clip(0.5, *_bounds(game))
    values, entries = F.linearize(v)
    sizes, is_own = np.zeros(game.width), np.zeros(game.width, dtype=bool)
    sizes[y] = np.abs(values) + np.bincount(F.rows, np.abs(entries), game.n)
    # Another follower's cost may hold this variable only through an aggregate.
    is_own[y] = np.bincount(F.rows, F.columns != game.m + F.rows, game.n) == 0
    is_own[y] &= ~game.is_price_player[game.y_owner] & ~_through_aggregates(game)
    owner = np.r_[np.zeros(game.m, int), game.y_owner, np.zeros(game.width - sigma.start, int)]
    is_elastic = _is_elastic(game)
    followers = _factors(
        sizes, is_own & _is_penalty(game, game.costs), is_elastic, owner, max(game.N, 1)
    )
    sizes = np.abs(game.objective.gradient(v, np.ones(1)))
    leader = _factors(sizes, _is_penalty(game, game.objective), is_elastic, 0 * owner, 1)
    return Softening(followers, leader)


def _through_aggregates(game: Game) -> Array:
    read = np.bincount(game.costs.pattern.indices, minlength=game.width)[game.parts[2]]
    return abs(game.K).T @ read > 0


def _bounds(game: Game) -> tuple[Array, Array]:
    """Those of each entry of v."""
    K, free = game.K, np.full(game.D.shape[0], np.inf)
    ends = np.sort(K.data * [game.y_lower[K.indices], game.y_upper[K.indices]], axis=0)
    lower, upper = (
        game.ranks.sum(1.0 * np.bincount(entry_rows(K), end, K.shape[0])) for end in ends
    )
    return np.r_[game.x_lower, game.y_lower, lower, -free], np.r_[
        game.x_upper, game.y_upper, upper, free
    ]


def _squares(functions: Functions) -> list[Array]:
    """By batch, the variable of each term that is a positive multiple of its square, or -1."""
    operands, found = functions.operands, []
    column = np.r_[operands.indices, -1][operands.indptr[:-1]]
    column = np.where((np.diff(operands.indptr) == 1) & (functions.offset == 0), column, -1)
    for batch, block in functions.blocks():
        template, first = batch.template, column[block[:, 0]]
        is_square = template.degree == 2 and all(not c.children for c in template.children)
        factors = np.r_[operands.data, 0][operands.indptr[block[:, [0, -1]]]].prod(axis=1)
        is_same = (column[block] == first[:, None]).all(axis=1) & (batch.weights * factors > 0)
        found.append(np.where(is_square & is_same, first, -1))
    return found


def _is_penalty(game: Game, functions: Functions) -> Array:
    """Which entries of v stand in terms of their own alone, that are least at a bound or zero."""
    (lower, upper), squares = _bounds(game), _squares(functions)
    is_mixed, is_squared = np.zeros((2, game.width), dtype=bool)
    for (_, block), columns in zip(functions.blocks(), squares):
        is_mixed[functions.operands[block[columns < 0].ravel()].indices] = True
        is_squared[columns[columns >= 0]] = True
    slope = _slopes(functions)
    rest = np.where(slope > 0, lower, np.where(slope < 0, upper, np.clip(0.0, lower, upper)))
    return ~is_mixed & np.where(is_squared, rest == 0, np.isfinite(rest) & (slope != 0))


def _is_elastic(game: Game) -> Array:
    """Which entries of v have an open end and stand in one constraint at most, as a slack does."""
    (lower, upper), stated = _bounds(game), np.r_[~game.is_bound, np.ones(game.r, dtype=bool)]
    R = game.lagrangian.game.R if game.has_curves else game.R
    columns = np.r_[game.m + R[stated].indices, game.constraints.pattern.indices]
    return np.isinf(upper - lower) & (np.bincount(columns, minlength=game.width) <= 1)


def _factors(sizes: Array, is_penalty: Array, is_elastic: Array, owner: Array, count: int) -> Array:
    """A player's ordinary terms are those that are no penalty, and all within `_GAP` of them.

    So is the cheapest quarter of its terms, with or without the elastic ones, whichever is less.
    Otherwise a few nearly free options would make every real cost look like a penalty.
    """
    sizes, before = np.nan_to_num(sizes, posinf=0.0), None
    ordinary = largest_by(owner, sizes * ~is_penalty, count)
    if not (sizes > _GAP * ordinary[owner]).any():
        return np.ones(len(sizes))
    of_all, of_firm = (
        quantile_by(owner, part, count, 0.25)
        for part in (sizes, sizes * ~(is_elastic & is_penalty))
    )
    least = quantile_by(owner, sizes, count, 0.0)
    ordinary = np.fmax(ordinary, np.where(of_firm > 0, np.minimum(of_all, of_firm), least))
    while (is_large := sizes > _GAP * ordinary[owner]).sum() != before:
        ordinary = np.maximum(ordinary, largest_by(owner, sizes * ~is_large, count))
        before = is_large.sum()
    return np.where(is_large, _SOFT * ordinary[owner] / sizes, 1.0)


def soften(game: Game, softening: Softening) -> Game:
    """A linear penalty keeps its value where it is not paid."""

    def softened(functions: Functions, factors: Array) -> Functions:
        linear, (lower, upper) = functions.linear.copy(), _bounds(game)
        cut = linear.data * (1 - factors[linear.indices])
        rest = np.where(cut > 0, lower[linear.indices], np.where(cut < 0, upper[linear.indices], 0))
        linear.data *= factors[linear.indices]
        batches = tuple(
            replace(batch, weights=batch.weights * np.r_[factors, 1.0][columns])
            for batch, columns in zip(functions.batches, _squares(functions))
        )
        constant = functions.constant + np.bincount(entry_rows(linear), cut * rest, len(functions))
        return replace(functions, linear=linear, constant=constant, batches=batches)

    costs, objective = map(softened, (game.costs, game.objective), softening)
    marks = softening.followers < 1, softening.leader < 1
    return replace(game, costs=costs, objective=objective, softened=marks)


def _slopes(functions: Functions) -> Array:
    return np.bincount(functions.linear.indices, functions.linear.data, functions.linear.shape[1])


def _is_paid(game: Game, functions: Functions, factors: Array, v: Array) -> Array:
    slopes, (lower, upper) = _slopes(functions), _bounds(game)
    rest = np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0.0))
    return (np.abs(v - rest) > _AT_REST) & (factors < 1)


def leader_pays(scaled: Scaled, softening: Softening, point: Point) -> bool:
    """Whether the leader pays a softened penalty at a point of the unscaled game."""
    game = scaled.game
    return bool(
        _is_paid(game, game.objective, softening.leader, game.stack(*scaled.down(point))).any()
    )


def added_multipliers(scaled: Scaled, softening: Softening, point: Point) -> Array | None:
    """What the followers' full penalties add to the multipliers, or None if they move the point.

    The addition w has R' w = -(the added cost). It lies on rows that are firmly active, which stay
    active nearby, and changes no multiplier that the leader uses. Such a w exists only for linear
    penalties, but a square that is not paid needs none.
    """
    game, (x, y, multipliers) = scaled.game, scaled.down(point)
    factors, part = softening.followers, game.parts[1]
    is_paid = _is_paid(game, game.costs, factors, game.stack(x, y, multipliers))
    if any(is_paid[columns[columns >= 0]].any() for columns in _squares(game.costs)):
        return None
    cost, added = (_slopes(game.costs) * (1 / factors - 1))[part], np.zeros(game.p + game.r)
    is_firm = multipliers[: game.p] > _FIRM
    rows = np.setdiff1d(np.flatnonzero(game.is_bound & is_firm), game.D.indices)
    columns, entries = (array[game.A.indptr[rows]] for array in (game.A.indices, game.A.data))
    added[rows] = np.maximum(-cost[columns] / entries, 0)
    cost[columns[added[rows] > 0]] = 0.0
    if cost.any():
        sizes = np.maximum(largest_by(game.y_owner, np.abs(cost), game.N), 1e-300)
        wanted, free = (
            np.r_[-cost / sizes[game.y_owner], np.zeros(game.D.shape[0])],
            np.full(game.r, np.inf),
        )
        bounds = Box(np.r_[np.zeros(game.p), -free], np.r_[np.where(is_firm, np.inf, 0.0), free])
        bounds = Box(*np.where(game.is_curved, 0.0, bounds))  # more on those would bend the reply
        matrix, least = sp.vstack([game.R.T, game.D]), np.r_[np.ones(game.p), np.zeros(game.r)]
        if not (
            found := solve_in_parts(least, matrix, Box(wanted, wanted), bounds, Timer())
        ).is_optimal:
            return None
        added += found.x * sizes[game.row_owner]
    return added * scaled.multiplier_scale
