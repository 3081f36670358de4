"""Cuts from followers whose rows are not linear in their own variables."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.convex_rows import is_jointly_convex
from pyomo_bighype.followers.cut import EXACT_MU, NAMED, ON_BOUNDARY, VIOLATED, Cut, cut_of, listing
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import elastic
from pyomo_bighype.numerics.arrays import Array, from_entries, largest, largest_by
from pyomo_bighype.numerics.timer import Timer

_BINDING = 1e-6  # a smaller multiplier at that smoothing belongs to a row with slack
_TO_BOUNDARY = 8  # Newton steps; they converge quadratically

_elastic: WeakKeyDictionary[Game, Any] = WeakKeyDictionary()  # programs, and their linear algebra


def curved_conflicts(game: Game, x: Array, timer: Timer) -> list[Cut]:
    """Each follower's least excess in its rows that bend is a function of x. Cuts are tangents.

    Where a follower alone needs some decisions, Newton's method first moves them to that
    function's root, so that the cut touches the boundary.
    """
    if not game.lagrangian.bends[: game.p].any():
        return []
    if game not in _elastic:
        programs, old, new = elastic(game, np.flatnonzero(game.lagrangian.bends[: game.p]))
        _elastic[game] = programs, old, new, Newton(programs, timer).system, is_jointly_convex(game)
    programs, old, new, system, is_convex = _elastic[game]
    newton, count = Newton(programs, timer, system), game.p + game.r
    cuts: dict[int, Cut] = {}
    for _ in range(_TO_BOUNDARY):
        if (reply := newton.solve(x, EXACT_MU, tolerance=0.5)) is None:
            break
        _, found, multipliers = newton.point(reply)
        combine = from_entries(multipliers, game.row_owner, np.arange(count), (game.N, count))
        normals = sp.csr_array(-combine @ game.tangent(x, found[old]).R_x)
        excess = found[new] * (1 + found[new])  # the multipliers of those rows add up to 1 + t
        is_binding = np.abs(multipliers) > _BINDING
        if not cuts:
            violated = np.flatnonzero(found[new] > VIOLATED)
            reasons = _reasons(game, violated, is_binding)
        is_local = largest_by(game.row_owner, is_binding & ~is_convex, game.N)
        limits = normals @ x - excess
        for i in violated[found[new][violated] > -0.5].tolist():  # t = -1 says only "far inside"
            cut = cut_of(normals, i, limits[i], False, reasons[i])
            cuts[i] = cut._replace(origin=x[cut.columns]) if is_local[i] else cut
        x, before = _towards_boundary(game, x, list(cuts.values())), x
        if largest(x - before) <= ON_BOUNDARY:
            break
    return list(cuts.values())


def _towards_boundary(game: Game, x: Array, cuts: list[Cut]) -> Array:
    """x projected on each cut that shares no decision with another."""
    uses = np.bincount(
        np.concatenate([[], *(cut.columns for cut in cuts)]).astype(int), None, game.m
    )
    moved = x.copy()
    for columns, normal, limit, *_ in cuts:
        if len(columns) and (uses[columns] == 1).all():
            moved[columns] -= normal * (normal @ x[columns] - limit) / (normal @ normal)
    return np.clip(moved, np.minimum(game.x_lower, x), np.maximum(game.x_upper, x))


def _reasons(game: Game, followers: Array, is_binding: Array) -> dict[int, str]:
    """For each follower, the sentence that names its binding rows."""
    rows: dict[int, list[int]] = {i: [] for i in followers.tolist()}
    for k in np.flatnonzero(is_binding & np.isin(game.row_owner, followers)).tolist():
        rows[game.row_owner[k]].append(k)
    return {
        i: f"follower '{game.names.follower(i)}' cannot meet "
        + listing([game.names.row(k) for k in own[:NAMED]], len(own) - NAMED)
        + " at once" * (len(own) > 1)
        for i, own in rows.items()
    }
