"""Scales a game, with costs that are not quadratic measured where the followers really are."""

import numpy as np

from pyomo_bighype.equilibrium.newton import Newton, Reply
from pyomo_bighype.equilibrium.watch import Watch
from pyomo_bighype.game.arrays import Array, largest
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.scaling import Scaled, inside, rescale


def in_units(game: Game, x: Array, watch: Watch) -> Scaled:
    """`x` is a decision of the leader, with NaN where none is known."""
    scaled = rescale(game)
    if not game.ranks.max(int(not game.pseudo_gradient.is_affine_in_y)):
        return scaled
    for _ in range(6):
        if (reply := _typical_reply(scaled.game, x / scaled.x_unit, watch)) is None:
            break
        at = reply.x
        before = scaled.cost_unit
        scaled = rescale(game, (at * scaled.x_unit, reply.v[game.parts[1]] * scaled.y_unit))
        if game.ranks.max(largest(np.log10(scaled.cost_unit / before))) < 1.5:
            break
    return scaled


def _typical_reply(game: Game, x: Array, watch: Watch) -> Reply | None:
    """The equilibrium at x, or nearby where that leaves a follower infeasible or unbounded."""
    newton, known = Newton(game, watch), np.isfinite(x)
    for shift in (0.37, -0.41):
        guess = inside(game.x_lower, game.x_upper, np.full(game.m, shift), 0.5)
        at = np.clip(np.where(known & (shift > 0), x, guess), game.x_lower, game.x_upper)
        reply = newton.solve(at, 1e-4, tolerance=0.5)
        if reply is not None and reply.strain < 1e5 * (1 + largest(at)):
            return reply
    return None
