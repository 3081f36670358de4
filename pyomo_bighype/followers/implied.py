"""Bounds on x from the followers whose rows depend on one leader variable only.

They are the answers to one convex program per follower and side, all solved as one game. The
kernel takes like followers together, where HiGHS would take them one by one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_bighype.followers.cut import EXACT_MU
from pyomo_bighype.followers.newton.solver import Equilibrium, Newton
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import extremes, without_rows
from pyomo_bighype.numerics.arrays import Array, entry_rows, from_entries
from pyomo_bighype.numerics.timer import Timer

_WAYPOINT_MU = 1e-3  # a point of the central path that is still a good start after sides have moved
_LEAST_FOLLOWERS = 4  # cuts find the bounds of fewer sooner
# All at once, the programs would need as much memory as the search. Each part reads the whole game.
_VARIABLES_AT_ONCE, _MOST_PARTS = 50_000, 4
_NO_DECISION = np.zeros(0)


class _Programs(NamedTuple):
    """Those of some followers and one side, as they were stated for `game`."""

    game: Game
    newton: Newton
    copies: Array
    waypoint: Equilibrium | None = None


class ImpliedBounds:
    """If it `keeps` its programs, they serve the next game that differs only in the rows' sides."""

    def __init__(self, keeps: bool = False) -> None:
        self._keeps = keeps
        self._kept: dict[tuple[float, int], _Programs] = {}

    def __call__(self, game: Game, timer: Timer) -> tuple[Array, Array]:
        lower, upper = np.full(game.m, -np.inf), np.full(game.m, np.inf)
        if game.curves is not None:  # `extremes` copies no x into a curve
            game = without_rows(game, np.diff(game.curves.pattern[:, : game.m].indptr) > 0)
        R_x = game.R_x
        row, owner = entry_rows(R_x), game.row_owner[entry_rows(R_x)]
        uses = from_entries(np.ones(R_x.nnz), owner, R_x.indices, (game.N, game.m))
        for sign, found in ((1.0, lower), (-1.0, upper)):
            tightens = (sign * R_x.data > 0) | (row >= game.p)
            limited = np.bincount(owner[tightens], minlength=game.N) > 0
            followers = np.flatnonzero(limited & (np.diff(uses.indptr) == 1))
            if len(followers) < _LEAST_FOLLOWERS:
                continue
            parts = min(1 + game.n // _VARIABLES_AT_ONCE, _MOST_PARTS, len(followers))
            for k, part in enumerate(np.array_split(followers, parts)):
                columns = uses.indices[uses.indptr[part]]
                ends = self._ends(game, part, columns, (sign, k), timer)
                real = np.abs(ends) < 1e3
                (np.maximum if sign > 0 else np.minimum).at(found, columns[real], ends[real])
        return game.ranks.max(lower), -game.ranks.max(-upper)

    def _ends(
        self, game: Game, followers: Array, columns: Array, key: tuple[float, int], timer: Timer
    ) -> Array:
        """How far each follower lets its column go, or NaN. `key` is the sign and the part."""
        if (programs := _restated(self._kept.pop(key, None), game, followers, timer)) is None:
            stated, copies = extremes(game, followers, columns, key[0])
            programs = _Programs(game, Newton(stated, timer), copies)
        newton, start = programs.newton, None
        if self._keeps and not game.has_curves:
            start = newton.solve(_NO_DECISION, _WAYPOINT_MU, programs.waypoint, tolerance=0.5)
            self._kept[key] = programs._replace(waypoint=start)
        reply = start and newton.solve(_NO_DECISION, EXACT_MU, start, tolerance=0.5)
        reply = reply or newton.solve(_NO_DECISION, EXACT_MU, tolerance=0.5)
        if reply is None or not reply.norm < 1e7:
            return np.full(len(columns), np.nan)
        return reply.v[programs.copies]


def _restated(
    kept: _Programs | None, game: Game, followers: Array, timer: Timer
) -> _Programs | None:
    """The kept programs with the sides of this game, or None if more than those has changed."""
    if kept is None or kept.newton.timer.threads != timer.threads:
        return None
    for name in ("A", "C", "G", "H"):
        if getattr(game, name) is not getattr(kept.game, name):
            return None
    for name in ("x_lower", "x_upper", "y_lower", "y_upper"):
        if not np.array_equal(getattr(game, name), getattr(kept.game, name)):
            return None
    old, b = kept.newton.game, kept.newton.game.b.copy()
    is_stated = np.r_[old.A_owner[1:] == old.A_owner[:-1], False]  # a last row stops the copy
    b[is_stated] = game.b[np.isin(game.A_owner, followers)]
    new = replace(old, b=b, d=game.d[np.isin(game.C_owner, followers)])
    new.share_derived(old)
    return kept._replace(game=game, newton=Newton(new, timer, kept.newton.system))
