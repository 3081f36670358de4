"""Linear conditions on x that every follower needs in order to have a reply.

A follower's rows conflict exactly when some combination u of them has u' R = 0 and a negative
right-hand side. That is affine in x, so it gives a cut. A ray along which a cost falls for ever
gives one in the same way. Curved rows give the tangent of the least violation.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.convex_rows import is_jointly_convex
from pyomo_bighype.followers.curved_cuts import curved_conflicts
from pyomo_bighype.followers.cut import NAMED, VIOLATED, ZERO, Cut, cut_of, listing
from pyomo_bighype.followers.price_cuts import price_conflict, priced_slacks
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import linear_part, without_rows
from pyomo_bighype.numerics.arrays import (
    Array,
    Box,
    from_entries,
    inside,
)
from pyomo_bighype.numerics.linear_program import solve_in_parts
from pyomo_bighype.numerics.timer import Timer

_INSIDE = 1e-3  # how far from y's bounds a tangent is taken, so that it is defined


def find_cuts(game: Game, v: Array, timer: Timer) -> list[Cut]:
    """Cuts that the x in v violates. None are found where every follower has a reply."""
    timer.counts["feasibility checks"] += 1
    x, y = v[: game.m], v[game.parts[1]]
    cuts = _conflicts(_straight_part(game, x, y), x, timer, None, game)
    if not cuts and game.curves is not None:
        cuts = curved_conflicts(game, x, timer)
    if not cuts and game.is_price_player.any() and game.ranks.size == 1:
        flat = game.tangent(x, y)
        flat = flat if np.isfinite(flat.R.sum() + flat.b.sum()) else _straight_part(game, x, y)
        cuts = _conflicts(flat, x, timer, v, game)
    if not cuts and game.pseudo_gradient.is_affine_in_y:
        cuts = _rays(game, v, timer)
    cuts = [cut for part in game.ranks.gather(cuts) for cut in part]
    if cuts or game.ranks.size == 1:
        return cuts
    if (found := price_conflict(linear_part(game), x, timer, VIOLATED)) is None:
        return []
    listed = listing(list(dict.fromkeys(found.names))[:NAMED], 0)
    reason = f"the followers cannot meet {listed} and their own constraints at once"
    return [cut_of(sp.csr_array(found.normal[None]), 0, found.limit, False, reason)]


def _straight_part(game: Game, x: Array, y: Array) -> Game:
    """The rows that are linear in y at this x, with their tangents in x."""
    if game.curves is None:
        return game
    flat = game.tangent(x, inside(game.y_lower, game.y_upper, y, _INSIDE))
    return without_rows(flat, game.lagrangian.bends | ~np.isfinite(np.r_[flat.b, flat.d]))


def _conflicts(game: Game, x: Array, timer: Timer, v: Array | None, curved: Game) -> list[Cut]:
    """Minimise each follower's largest violation. With priced constraints, all share one.

    The rows of `game` are linear, and stand for those of `curved`. Priced constraints count if
    there is a `v` for their tangents.
    """
    with_prices = v is not None
    index = np.r_[np.arange(game.p + game.r), game.p + np.arange(game.r)]
    sign = np.r_[np.ones(game.p + game.r), -np.ones(game.r)]
    flip = sp.diags_array(sign)
    rows, slopes = flip @ game.R[index], flip @ game.R_x[index]
    constant, owner = sign * np.r_[game.b, game.d][index], game.row_owner[index]
    if with_prices:  # a price player's pseudo-gradient is the slack of its constraint
        prices, values, slack = priced_slacks(game, v)
        of_x, of_y, of_sigma, _ = (slack[:, part] for part in game.parts)
        rows, slopes = sp.vstack([rows, -of_y - of_sigma @ game.K]), sp.vstack([slopes, of_x])
        constant = np.r_[constant, values]
        index, owner = np.r_[index, -1 - game.y_owner[prices]], np.r_[owner, game.y_owner[prices]]
    if not len(index):
        return []
    group = np.zeros(len(owner), dtype=int) if with_prices else owner
    count = int(group.max()) + 1
    excess = from_entries(-np.ones(len(group)), np.arange(len(group)), group, (len(group), count))
    result = solve_in_parts(
        np.r_[np.zeros(game.n), np.ones(count)],
        sp.hstack([rows, excess]),
        Box(-np.inf, constant + slopes @ x),
        Box(np.r_[np.full(game.n, -np.inf), np.zeros(count)], np.inf),
        timer,
    )
    if not result.is_optimal:
        return []
    weights, is_convex = -result.row_duals, is_jointly_convex(curved)
    used = np.flatnonzero(weights > ZERO)
    combine = from_entries(weights[used], group[used], used, (count, len(group)))
    normals, rhs, cuts = sp.csr_array(-combine @ slopes), combine @ constant, []
    for i in np.flatnonzero(result.x[game.n :] > VIOLATED).tolist():
        members = combine.indices[combine.indptr[i] : combine.indptr[i + 1]]
        names = [
            game.names.row(k) if k >= 0 else game.names.cost(-1 - k) for k in index[members[:NAMED]]
        ]
        who = "the followers" if with_prices else f"follower '{game.names.follower(i)}'"
        reason = f"{who} cannot meet {listing(names, len(members) - NAMED)} at once"
        stated = index[members][index[members] >= 0]
        cut = cut_of(normals, i, rhs[i], False, reason)
        markets = -1 - index[members][index[members] < 0]
        is_local = (game.costs.degree[markets] > 2).any() or not is_convex[stated].all()
        cuts.append(cut._replace(origin=x[cut.columns]) if is_local else cut)
    return cuts


def _rays(game: Game, v: Array, timer: Timer) -> list[Cut]:
    """Directions that stay feasible, along which F is negative whatever the followers do."""
    open_below, open_above = np.isinf(game.y_lower), np.isinf(game.y_upper)
    if game.curves is not None:  # a ray leaves the variables of bending terms where they are
        at = v[game.parts[1]]
        bent = game.curves.pattern[game.lagrangian.bends].indices - game.m
        open_below[bent[bent >= 0]] = open_above[bent[bent >= 0]] = False
        game = _straight_part(game, v[: game.m], at)
    if not (open_below | open_above).any():
        return []
    values, entries = game.pseudo_gradient.linearize(v)
    J = game.pseudo_gradient.matrix(entries)
    replies = J[:, game.m :].tocoo()
    keys, rows = np.unique(
        replies.col * np.int64(game.N) + game.y_owner[replies.row], return_inverse=True
    )
    flat = sp.vstack([game.C, from_entries(replies.data, rows, replies.row, (len(keys), game.n))])
    sides = Box(np.r_[np.full(game.p, -np.inf), np.zeros(flat.shape[0])], 0.0)
    bounds = Box(-1.0 * open_below, 1.0 * open_above)
    result = solve_in_parts(values, sp.vstack([game.A, flat]), sides, bounds, timer)
    if not result.is_optimal:
        return []
    rays = from_entries(result.x, game.y_owner, np.arange(game.n), (game.N, game.n))
    normals, rates = sp.csr_array(-rays @ J[:, : game.m]), rays @ values
    rhs, cuts = rates + normals @ v[: game.m], []
    for i in np.flatnonzero(rates < -VIOLATED).tolist():
        name = game.names.y(int(np.argmax(np.abs(result.x) * (game.y_owner == i))))
        reason = f"follower '{game.names.follower(i)}' improves without end along '{name}'"
        cuts.append(cut_of(normals, i, rhs[i], True, reason))
    return cuts
