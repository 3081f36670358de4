"""Where and how each run of the descent begins."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.game.structure import implicit_variables
from pyomo_bighype.game.variants import linear_part
from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.methods.strategy import is_dense
from pyomo_bighype.numerics.arrays import Array, Box, inside
from pyomo_bighype.numerics.qp import DenseRows
from pyomo_bighype.numerics.sampling import latin_hypercube

_SPREAD = 3.0  # in a scaled game, to either side, for a variable with no useful bounds
_OF_REPLY = 1e-2  # the weight of y beside x where a start is made feasible, so that x moves little


class Start(NamedTuple):
    x: Array
    mu: float  # the first smoothing
    leans: bool  # whether ties lean towards the leader during the descent


def first_decision(game: Game, given: Array) -> Array:
    """The user's values, and for NaN the point nearest to zero that is well within the bounds."""
    middle = inside(game.x_lower, game.x_upper, np.zeros(game.m), 0.5)
    return np.where(np.isfinite(given), np.clip(given, -1e4, 1e4), middle)


def spread_starts(game: Game, feasible_set: FeasibleSet, seed: int) -> Iterator[Start]:
    """Evenly spread decisions, drawn towards those that leave the followers feasible.

    Their `mu` is a factor on that of the first start.
    """
    random = np.random.default_rng(seed)
    free = np.setdiff1d(np.arange(game.n), implicit_variables(game))
    joint = _joint_set(linear_part(game), free) if is_dense(game) else None
    for count, sample in enumerate(latin_hypercube(game.m + 1, random), 1):
        lower, upper = feasible_set.box
        reach = _SPREAD * (10.0 if count % 4 == 3 else 1.0)
        centre = np.clip(0.0, lower, upper)
        low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
        x = low + (high - low) * np.clip(1.2 * sample[1:] - 0.1, 0, 1)
        if joint is not None:
            z = np.r_[
                x, np.clip(reach * random.standard_normal(game.n), game.y_lower, game.y_upper)
            ]
            z, weights = (
                z[np.r_[: game.m, game.m + free]],
                np.r_[np.ones(game.m), np.full(len(free), _OF_REPLY)],
            )
            step = joint.step(z, np.diag(weights), np.zeros(len(z)), _OF_REPLY)
            x = x if step is None else x + step[: game.m]
        yield Start(x, 10 ** (0.5 - 3 * sample[0]), count % 2 == 1)


def _joint_set(game: Game, free: Array) -> DenseRows:
    """The linear constraints of all players, on x and these entries of y."""
    x, y, sigma, duals = game.parts
    linear = game.constraints.linear.toarray()
    of_y = linear[:, y] + linear[:, sigma] @ game.K
    others = np.c_[linear[:, duals], np.delete(of_y, free, axis=1)]
    usable = (game.constraints.degree == 1) & ~others.any(axis=1)
    of_leader = np.c_[linear[:, x], of_y[:, free]][usable]
    rows = np.vstack((np.c_[-game.R_x.toarray(), game.R[:, free].toarray()], of_leader))
    sides = np.hstack([game.sides(np.zeros(game.m)), (game.lower[usable], game.upper[usable])])
    far = np.full(len(free), np.inf)
    return DenseRows.of(rows, Box(*sides), Box(np.r_[game.x_lower, -far], np.r_[game.x_upper, far]))
