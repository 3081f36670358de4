"""Scales a game, with costs that are not quadratic measured where the followers really are."""

import numpy as np

from pyomo_bighype.followers.newton.solver import Equilibrium, Newton
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, inside, largest
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import Scaled, rescale


def equilibrate(game: Game, x: Array, timer: Timer) -> Scaled:
    """`x` is a decision of the leader, with NaN where none is known."""
    scaled = rescale(game)
    if not game.ranks.max(int(not game.pseudo_gradient.is_affine_in_y)):
        return scaled
    for _ in range(6):
        if (reply := _typical_reply(scaled.game, x / scaled.x_scale, timer)) is None:
            break
        at = reply.x
        before = scaled.cost_scale
        scaled = rescale(game, (at * scaled.x_scale, reply.v[game.parts[1]] * scaled.y_scale))
        if game.ranks.max(largest(np.log10(scaled.cost_scale / before))) < 1.5:
            break
    return scaled


def _typical_reply(game: Game, x: Array, timer: Timer) -> Equilibrium | None:
    """The equilibrium at x, or nearby where that leaves a follower infeasible or unbounded."""
    newton, known = Newton(game, timer), np.isfinite(x)
    for shift in (0.37, -0.41):
        guess = inside(game.x_lower, game.x_upper, np.full(game.m, shift), 0.5)
        at = np.clip(np.where(known & (shift > 0), x, guess), game.x_lower, game.x_upper)
        reply = newton.solve(at, 1e-4, tolerance=0.5)
        if reply is not None and reply.norm < 1e5 * (1 + largest(at)):
            return reply
    return None
