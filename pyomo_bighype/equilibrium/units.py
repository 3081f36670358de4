"""Scales a game, with costs that are not quadratic measured where the followers really are."""

import numpy as np

from pyomo_bighype.equilibrium.newton import Newton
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
        ours = scaled.game
        middle = inside(ours.x_lower, ours.x_upper, np.zeros(game.m), 0.5)
        at = np.clip(
            np.where(np.isfinite(x), x / scaled.x_unit, middle), ours.x_lower, ours.x_upper
        )
        reply = Newton(ours, watch).solve(at, 1e-4, tolerance=0.5)
        if reply is None:
            break
        before = scaled.cost_unit
        scaled = rescale(game, (at * scaled.x_unit, reply.v[game.parts[1]] * scaled.y_unit))
        if game.ranks.max(largest(np.log10(scaled.cost_unit / before))) < 1.5:
            break
    return scaled
