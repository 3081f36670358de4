"""Games with linear rows that stand for a game with curved rows, at one point of it.

For any multipliers >= 0, a follower gains at most what it gains with multiplier * row added to its
cost and the row dropped, plus multiplier * slack. That is weak duality, so the bound holds wherever
the multipliers came from. With those of the best reply it is the gain itself.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.certify.regret import Reply
from pyomo_bighype.certify.violations import NOISE
from pyomo_bighype.game.cones import Cones, without_cones
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import without_rows
from pyomo_bighype.numerics.arrays import Array, from_entries, widened

_OFF_APEX = 1e-6  # of t's own terms and of one; nearer the apex, a cone's curvature is not used


class BestReplies(NamedTuple):
    """Each follower's best reply to the others, as far as it was found."""

    y: Array
    multipliers: Array
    ratios: Array  # u / t for each term of a cone, which has a meaning at the apex too
    is_exact: Array  # by follower. Elsewhere the bound on the gain may be far above the gain


def priced_reply(reply: Reply, best: BestReplies) -> Reply:
    """The reply in the game of the bound above."""
    game, z = _with_halfspaces(reply.game, best.ratios), np.r_[reply.x, reply.y]
    prices, flat = _prices(reply.game, best), game.tangent(reply.x, reply.y)
    slacks, at_best = (np.r_[game.slacks(reply.x, y), np.zeros(game.r)] for y in (reply.y, best.y))
    unused = np.maximum(slacks - reply.rows.noise[: len(prices)], 0)
    # A set that is one point has no multipliers, and large ones miss the bound by a little.
    missed = 2 * prices * np.maximum(np.minimum(slacks, 0) - at_best, 0)
    sizes = np.nan_to_num(np.abs(reply.slope), posinf=0.0) * (1 + np.abs(reply.y))
    missed = np.minimum(missed, NOISE * (reply.game.lagrangian.pattern @ sizes))
    offset, bends = np.where(prices > 0, prices * unused - missed, 0.0), reply.game.lagrangian.bends
    costs = _with_priced(game, prices, _linear_rows(game, prices), len(z))
    relaxed = replace(without_rows(flat, bends), costs=costs)
    return replace(
        _reply_in(relaxed, reply),
        priced=np.nan_to_num(abs(flat.R).T @ prices, posinf=0.0),
        offset=np.bincount(game.row_owner, offset, game.N),
        is_tight=best.is_exact,
    )


def tangent_reply(reply: Reply, best: BestReplies) -> Reply:
    """The reply in a game with the rows' tangents, whose costs have the rows' curvature.

    It has the same multipliers. Its equilibria that meet the curved rows are the game's own.
    """
    game, z, curves = reply.game, np.r_[reply.x, reply.y], reply.game.curves
    if curves is not None:
        cones = Cones.of(curves)
        is_apex = ~(cones.heights(curves, z) > _OFF_APEX * np.maximum(cones.sizes(curves, z), 1))
        game = _with_halfspaces(game, best.ratios, np.isin(cones.rows, cones.rows[is_apex]))
    prices, flat = _prices(reply.game, best), game.tangent(reply.x, reply.y)
    correction = _linear_rows(game, prices) - _linear_rows(flat, prices)
    return _reply_in(replace(flat, costs=_with_priced(game, prices, correction, len(z))), reply)


def _prices(game: Game, best: BestReplies) -> Array:
    return np.maximum(np.nan_to_num(best.multipliers), 0) * game.lagrangian.bends


def _reply_in(game: Game, reply: Reply) -> Reply:
    vars(game).update(has_curves=False)
    return replace(Reply.at(game, reply.v), rows=reply.rows, sizes=reply.sizes)


def _with_halfspaces(game: Game, ratios: Array, wanted: Array | bool = True) -> Game:
    """Each wanted u^2 / t becomes 2 r u - r^2 t, which is below it for every ratio r."""
    cones = Cones.of(curves := game.curves)
    if curves is None or not len(cones.rows):
        return game
    weights, ratios = cones.weights * wanted, np.nan_to_num(ratios)
    factors = np.r_[2 * ratios * weights, -(ratios**2) * weights]
    shape = len(curves), len(curves.offset)
    mix = from_entries(factors, np.tile(cones.rows, 2), np.r_[cones.u, cones.t], shape)
    slopes, m, p = sp.csr_array(mix @ curves.operands)[: game.p], game.m, game.p
    return replace(
        game,
        A=game.A + slopes[:, m:],
        G=game.G - slopes[:, :m],
        b=game.b - (mix @ curves.offset)[:p],
        curves=without_cones(curves, cones.rows[weights != 0]),
    )


def _linear_rows(game: Game, prices: Array) -> sp.csr_array:
    """For each follower, the sum of its rows' slopes in y times their prices."""
    count = len(prices)
    return from_entries(prices, game.row_owner, np.arange(count), (game.N, count)) @ game.R


def _with_priced(game: Game, prices: Array, slopes: sp.csr_array, width: int) -> Functions:
    """The costs, plus these slopes in y, plus each curve times its price."""
    costs, in_v = game.costs, sp.hstack([sp.csr_array((game.N, game.m)), slopes], format="csr")
    costs = replace(costs, linear=costs.linear + widened(in_v, game.width))
    if game.curves is None:
        return costs
    curves = game.curves.scaled(prices, np.ones(width)).with_terms(
        lambda batch: np.where(prices[batch.rows] > 0, game.row_owner[batch.rows], -1)
    )
    return replace(
        costs,
        operands=sp.vstack([costs.operands, widened(curves.operands, game.width)], format="csr"),
        offset=np.r_[costs.offset, curves.offset],
        batches=costs.batches + curves.batches,
    )
