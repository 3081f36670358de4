"""Scales for the MIP, which an unpaid penalty has no say in, though it stays in the game."""

from dataclasses import replace

import numpy as np

from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.game.cones import Cones
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.mip.program import LARGE
from pyomo_bighype.numerics.arrays import largest
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.reductions import Presolved, presolve
from pyomo_bighype.presolve.scaling import Scaled, rescale_near

_FAR = 1e3  # in a scaled game, as for `rescale_near`


def scaled_near(presolved: Presolved, point: Point | None, timer: Timer) -> Scaled:
    """`presolved.game` in scales that suit a point of the original game, if one is known.

    A proof needs the penalties in full, so only the scales are those of the softened game.
    """
    game = presolved.original
    soft = presolve(game)
    while point is not None and (harder := soft.hardened(soft.reduce(point))):
        soft = harder
    if point is not None and game.has_curves and _is_pinched(soft, point):
        point = None
    x = np.full(game.m, np.nan) if point is None else point.x
    scaled = equilibrate(soft.game, x, timer, soft.scaled)
    if point is not None:
        scaled = rescale_near(scaled, point.x / scaled.x_scale, point.y / scaled.y_scale) or scaled
    return _with_costs_of(presolved.game, scaled) if soft.is_softened else scaled


def _is_pinched(presolved: Presolved, point: Point) -> bool:
    """Whether the point lies at an apex, at the zero of a root, or in a set without room.

    Its tiny values then stand for zeros, and suggest no size.
    """
    scaled = presolved.scaled
    curves = scaled.game.curves
    assert curves is not None
    x, y, multipliers = scaled.down(presolved.reduce(point))
    if largest(np.r_[x, y]) > _FAR:  # the scales are too small, which alone inflates multipliers
        return False
    heights = Cones.of(curves).heights(curves, np.r_[x, y])
    steep = np.r_[multipliers[scaled.game.is_curved], scaled.game.tangent(x, y).R.data]
    return not largest(steep) <= LARGE or bool((heights < 1 / LARGE).any())


def are_close(first: Scaled, second: Scaled, factor: float) -> bool:
    """Whether no variable's scale and no cost's differs by more than the factor."""
    ours, theirs = (
        np.r_[s.x_scale, s.y_scale, s.cost_scale, s.objective_scale] for s in (first, second)
    )
    return bool((np.maximum(ours / theirs, theirs / ours) <= factor).all())


def _with_costs_of(game: Game, scaled: Scaled) -> Scaled:
    sums = abs(game.K) @ scaled.y_scale
    factors = np.r_[scaled.x_scale, scaled.y_scale, np.where(sums > 0, sums, 1), scaled.dual_scale]
    full = replace(
        scaled.game,
        costs=game.costs.scaled(1 / scaled.cost_scale, factors),
        objective=game.objective.scaled(np.array([1 / scaled.objective_scale]), factors),
    )
    return replace(scaled, original=game, game=full)
