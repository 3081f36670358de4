"""Shrinks the large constants with which a binary switches a row off, as in y <= 1e9 z.

Where the other terms of a row cannot come near its switched-off limit, a smaller limit leaves the
same feasible set and the same multipliers at every whole decision.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, largest_by, scale

_LOOSE = 100.0  # a constant is shrunk if it is this many times what the row needs
_ROOM = 2.0  # and becomes this many times that, so that the row is slack when it is off
_PASSES = 4
_ROUNDING = 1e-12  # of the terms of a row, by which each bound from it is widened


def with_tight_switches(game: Game) -> Game:
    """The same game for whole values of the leader's binaries."""
    is_binary = game.x_integer & (game.x_lower == 0) & (game.x_upper == 1)
    if not is_binary.any():
        return game
    is_binary = np.r_[is_binary, np.zeros(game.width - game.m, dtype=bool)]
    rows, rhs = sp.hstack([-game.R_x, game.R], format="csr"), np.r_[game.b, game.d]
    # A row with nonlinear terms says nothing about its linear part alone.
    is_curved = np.r_[game.is_curved, game.is_curved[game.p :]]
    rhs = np.where(is_curved, np.inf, np.r_[rhs, -game.d])
    box = _implied(game, sp.vstack([rows, -rows[game.p :]], format="csr"), rhs)
    rows, b = _shrunk(rows[: game.p], rhs[: game.p], box, is_binary)

    functions = game.constraints
    signs = np.where(np.isinf(game.lower), 1.0, -1.0)
    is_plain = (functions.degree == 1) & (np.isinf(game.lower) != np.isinf(game.upper))
    sides = np.where(is_plain, np.where(signs > 0, game.upper, game.lower), np.inf * signs)
    before = signs * (sides - functions.constant)
    linear, after = _shrunk(scale(functions.linear, signs, None), before, box, is_binary)
    is_new = after != before
    return replace(
        game,
        G=-rows[:, : game.m],
        b=np.where(is_curved[: game.p], game.b, b),
        constraints=replace(
            functions,
            linear=scale(linear, signs, None),
            constant=np.where(is_new, 0.0, functions.constant),
        ),
        lower=np.where(is_new & (signs < 0), -after, game.lower),
        upper=np.where(is_new & (signs > 0), after, game.upper),
    )


def _implied(game: Game, rows: Sparse, rhs: Array) -> Box:
    """Bounds on v that the followers' own rows @ (x, y) <= rhs imply at every decision."""
    free = np.full(game.width - game.m - game.n, np.inf)
    lower, upper = np.r_[game.x_lower, game.y_lower, -free], np.r_[game.x_upper, game.y_upper, free]
    rows.eliminate_zeros()
    owners, columns, factors = entry_rows(rows), rows.indices, rows.data
    for _ in range(_PASSES):
        least = factors * np.where(factors > 0, lower[columns], upper[columns])
        finite = np.where(np.isinf(least), 0.0, least)
        total, size, missing = (
            np.bincount(owners, part, len(rhs))
            for part in (finite, np.abs(finite), np.isinf(least))
        )
        ends = ((rhs - total + _ROUNDING * (size + np.abs(rhs)))[owners] + finite) / factors
        is_known = (missing[owners] == np.isinf(least)) & (columns >= game.m)
        above, below = is_known & (factors > 0), is_known & (factors < 0)
        np.minimum.at(upper, columns[above], ends[above])
        np.maximum.at(lower, columns[below], ends[below])
    return Box(lower, upper)


def _shrunk(rows: Sparse, rhs: Array, box: Box, is_binary: Array) -> tuple[Sparse, Array]:
    """Rows @ v <= rhs, of which each pass shrinks the largest switch."""
    rows, rhs = rows.copy(), rhs.copy()
    owners, columns, factors = entry_rows(rows), rows.indices, rows.data
    for _ in range(_PASSES):
        sizes = np.abs(factors) * is_binary[columns]
        largest = np.flatnonzero(
            (sizes > 0) & (sizes == largest_by(owners, sizes, len(rhs))[owners])
        )
        places, first = np.unique(owners[largest], return_index=True)
        switches = largest[first]
        ends = np.where(factors > 0, box.upper[columns], box.lower[columns])
        most = factors * np.where(factors != 0, ends, 0.0)
        most[switches] = 0.0
        limit = rhs[places] - np.maximum(factors[switches], 0)  # while the row is on
        needed = np.bincount(owners, most, len(rhs))[places] - limit
        is_loose = (needed > 0) & (sizes[switches] > _LOOSE * needed)
        places, switches = places[is_loose], switches[is_loose]
        factors[switches] = np.sign(factors[switches]) * _ROOM * needed[is_loose]
        rhs[places] = limit[is_loose] + np.maximum(factors[switches], 0)
    return rows, rhs
