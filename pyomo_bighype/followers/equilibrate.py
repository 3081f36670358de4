"""Scales a game, with functions beyond quadratics measured where the followers really are."""

import numpy as np

from pyomo_bighype.followers.blocks.reply import equilibrium_of_blocks
from pyomo_bighype.followers.blocks.structure import find_blocks
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.cones import without_cones
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, inside, largest
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import Scaled, rescale

_ROUNDS = 6
_SETTLED = 1.5  # powers of ten by which a cost's scale may still move in the last round
_GUESSES = (0.37, -0.41)  # scaled decisions at which nothing vanishes by coincidence
_ROUGH_MU = 1e-4  # only the reply's orders of magnitude matter
_DIVERGED = 1e5  # a reply this large is held by the regularisation alone


def equilibrate(game: Game, x: Array, timer: Timer, first: Scaled | None = None) -> Scaled:
    """`x` is a decision of the leader, with NaN where none is known. `first` is `rescale(game)`."""
    scaled = first or rescale(game)
    is_quadratic = scaled.game.pseudo_gradient.is_affine_in_y
    if not scaled.game.is_affine_in_y and game.curves is not None:
        is_quadratic &= without_cones(game.curves).degree.max() <= 2
    if not game.ranks.max(int(not is_quadratic)):
        return scaled
    for _ in range(_ROUNDS):
        if (reply := _typical_reply(scaled.game, x / scaled.x_scale, timer)) is None:
            break
        before, is_exact = scaled.cost_scale, find_blocks(scaled.game) is not None
        scaled = rescale(game, (reply[0] * scaled.x_scale, reply[1] * scaled.y_scale))
        # A smoothed reply depends on the scale in which it was found, and an exact one does not.
        if is_exact or game.ranks.max(largest(np.log10(scaled.cost_scale / before))) < _SETTLED:
            break
    return scaled


def _typical_reply(game: Game, x: Array, timer: Timer) -> tuple[Array, Array] | None:
    """x and its equilibrium; or a decision nearby, if x leaves a follower without a reply."""
    guesses = [inside(game.x_lower, game.x_upper, np.full(game.m, at), 0.5) for at in _GUESSES]
    guesses[0] = np.clip(np.where(np.isfinite(x), x, guesses[0]), game.x_lower, game.x_upper)
    if found := equilibrium_of_blocks(game, guesses[0], timer):
        return found.point[:2]
    newton = Newton(game, timer)
    for at in guesses:
        reply = newton.solve(at, _ROUGH_MU, tolerance=0.5)
        if reply is not None and reply.norm < _DIVERGED * (1 + largest(at)):
            return at, reply.v[game.parts[1]]
    return None
