"""Turns rows with one variable into bounds, and drops rows that are far from ever binding."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows

# A row goes if its constant is this many times what its terms can reach. Nearer ones do no harm,
# and dropping them would give like followers unlike patterns, which the kernel cannot group.
_FAR = 100.0


class FewerRows(NamedTuple):
    """`rows` and `constraints` give the original number of each row that `game` has kept.

    `sources` holds, for each side of each x, the leader's constraint that became that bound or -1.
    """

    game: Game
    rows: Array
    constraints: Array
    sources: Array


def reduce_rows(game: Game) -> FewerRows:
    game, sources, constraints = _leader_rows(game)
    game = _with_bounds(game)
    box = Box(np.r_[game.x_lower, game.y_lower], np.r_[game.x_upper, game.y_upper])
    is_far = _is_far(sp.hstack([-game.G, game.A], format="csr"), game.b, box)
    is_far &= ~game.is_curved[: game.p]
    is_far[game.D.indices[game.D.indices < game.p]] = False  # the leader asks for its multiplier
    kept = np.flatnonzero(~is_far | game.is_bound)
    rows, names = np.r_[kept, game.p + np.arange(game.r)], game.names
    if len(kept) < game.p:
        game = replace(
            game, A=game.A[kept], b=game.b[kept], G=game.G[kept], A_owner=game.A_owner[kept],
            is_bound=game.is_bound[kept], D=game.D[:, rows],
            curves=game.curves and game.curves.take(rows),
            names=names._replace(row=lambda k: names.row(rows[k])),
        )  # fmt: skip
    return FewerRows(game, rows, constraints, sources)


def _is_far(rows: Sparse, rhs: Array, box: Box) -> Array:
    """Whether rows @ z <= rhs holds with a wide margin everywhere in the box."""
    ends = np.where(rows.data > 0, box.upper[rows.indices], box.lower[rows.indices])
    reach = np.bincount(entry_rows(rows), np.maximum(rows.data * ends, 0), len(rhs))
    return (rhs > 0) & (rhs > _FAR * reach)


def _tightest(columns: Array, ends: Array, bounds: Array) -> Array:
    """For each variable, the place of its least end if that is below its bound, and else -1."""
    order = np.flatnonzero(ends < bounds[columns])
    order, places = order[np.argsort(-ends[order], kind="stable")], np.full(len(bounds), -1)
    places[columns[order]] = order  # the least is written last
    return places


def _tightened(box: Box, columns: Array, lower: Array, upper: Array) -> tuple[Box, Array]:
    """The box within these limits, and for each side the limit that it now has, or -1.

    A variable whose limits would meet or cross keeps its box: it has no interior.
    """
    places = np.array(
        [_tightest(columns, -lower, -box.lower), _tightest(columns, upper, box.upper)]
    )
    ends = np.where(places >= 0, [np.r_[lower, 0][places[0]], np.r_[upper, 0][places[1]]], box)
    places[:, ends[0] >= ends[1]] = -1
    return Box(*np.where(places >= 0, ends, box)), places


def _with_bounds(game: Game) -> Game:
    """The tightest row on one variable of a follower is marked as that variable's bound."""
    A = game.A
    single = np.flatnonzero((np.diff(A.indptr) == 1) & (np.diff(game.G.indptr) == 0))
    if not len(stated := single[~game.is_bound[single] & ~game.is_curved[single]]):
        return game
    columns, factors = A.indices[A.indptr[stated]], A.data[A.indptr[stated]]
    ends = game.b[stated] / factors
    limits = np.where(factors < 0, ends, -np.inf), np.where(factors > 0, ends, np.inf)
    box, places = _tightened(Box(game.y_lower, game.y_upper), columns, *limits)
    is_bound, old = game.is_bound.copy(), np.flatnonzero(game.is_bound)
    is_bound[old] = places[(A.data[A.indptr[old]] > 0).astype(int), A.indices[A.indptr[old]]] < 0
    is_bound[stated[places[places >= 0]]] = True
    return replace(game, y_lower=box.lower, y_upper=box.upper, is_bound=is_bound)


def _leader_rows(game: Game) -> tuple[Game, Array, Array]:
    functions, names = game.constraints, game.names
    own = np.flatnonzero((functions.degree == 1) & ~game.is_coupled)
    rows = functions.linear[own]
    sides = Box(
        game.lower[own] - functions.constant[own], game.upper[own] - functions.constant[own]
    )
    single = np.flatnonzero(np.diff(rows.indptr) == 1)
    columns, factors = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
    lower, upper = np.where(factors > 0, sides.take(single), sides.take(single)[::-1]) / factors
    box, places = _tightened(Box(game.x_lower, game.x_upper), columns, lower, upper)
    is_met = _is_far(rows, sides.upper, box) | np.isinf(sides.upper)
    is_met &= _is_far(-rows, -sides.lower, box) | np.isinf(sides.lower)
    is_met[single] = (lower <= box.lower[columns]) & (upper >= box.upper[columns])
    kept, sources = (
        np.setdiff1d(np.arange(len(functions)), own[is_met]),
        np.r_[own[single], -1][places],
    )
    if is_met.any() or (places >= 0).any():
        game = replace(
            game, x_lower=box.lower, x_upper=box.upper, constraints=functions.take(kept),
            lower=game.lower[kept], upper=game.upper[kept],
            names=names._replace(constraint=lambda k: names.constraint(kept[k])),
        )  # fmt: skip
    return game, sources, kept
