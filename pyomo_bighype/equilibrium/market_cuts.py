"""The condition on x for followers on several ranks to meet their priced constraints together.

No rank has all the rows of that linear program, so it is solved by Dantzig and Wolfe's
decomposition. For weights w on the markets, each rank finds the reply that leaves the most
weighted slack. If even their sum leaves none, the ranks' multipliers give a cut. Otherwise that
reply's slacks join those known, and the next weights are the ones that their best mix misses most.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.arrays import Array, largest
from pyomo_bighype.game.game import Game

_ROUNDS = 100
_FAR = 1e6  # a box that keeps each rank's program bounded; a cut must not rest on it


class Conflict(NamedTuple):
    """The markets in `names` can clear only where normal @ x <= level."""

    normal: Array
    level: float
    names: list[str]


def market_conflict(
    game: Game, x: Array, solve: Callable[..., Any], tolerance: float
) -> Conflict | None:
    """A conflict that x violates, if any. `solve` is `linprog`. All ranks call this together."""
    ranks = game.ranks
    constant, of_x, of_sigma, names = ranks.first(_slacks(game))
    if not names:
        return None
    weights, known = np.full(len(names), 1 / len(names)), []
    for _ in range(_ROUNDS):
        y, multipliers, trouble = _best_reply(game, x, -(weights @ of_sigma) @ game.K, solve)
        if (trouble := ranks.max(trouble)) == 2:
            return None
        known.append(constant + of_x @ x + of_sigma @ game.aggregate(y))
        if ranks.first(not trouble and weights @ known[-1] < -tolerance):
            sums = ranks.sum(np.r_[multipliers @ game.R_x, multipliers @ np.r_[game.b, game.d]])
            level = ranks.first(float(weights @ constant - sums[-1]))
            used = [name for name, weight in zip(names, weights) if weight > 1e-12]
            return Conflict(sums[:-1] - weights @ of_x, level, used)
        count = len(known)
        mix = solve(
            np.r_[np.zeros(count), 1.0],
            A_ub=-np.c_[np.transpose(known), np.ones(len(names))],
            b_ub=np.zeros(len(names)),
            A_eq=np.r_[np.ones(count), 0.0][None],
            b_eq=[1.0],
        )
        misses = mix.status == 0 and mix.fun > tolerance
        if (weights := ranks.first(-mix.ineqlin.marginals if misses else None)) is None:
            break
    return None


def _slacks(game: Game) -> tuple[Array, Any, Any, list[str]]:
    """Each slack that must not be negative, as constant + of_x @ x + of_sigma @ sigma."""
    prices = np.flatnonzero(game.is_market[game.y_owner])
    free = prices[np.isinf(game.y_lower[prices])]
    prices, sign = np.r_[prices, free], np.r_[np.ones(len(prices)), -np.ones(len(free))]
    values, entries = game.pseudo_gradient.linearize(np.zeros(game.width))
    slack = sp.csr_array(game.pseudo_gradient.matrix(entries)[prices] * sign[:, None])
    names = [game.names.cost(i) for i in game.y_owner[prices].tolist()]
    return sign * values[prices], slack[:, game.parts[0]], slack[:, game.parts[2]], names


def _best_reply(
    game: Game, x: Array, cost: Array, solve: Callable[..., Any]
) -> tuple[Array, Array, int]:
    """The feasible y of least cost, that cost's slopes in the rows' levels, and any trouble.

    The trouble is 1 if the box binds, and 2 if there is no answer.
    """
    nothing, levels = (np.zeros(game.n), np.zeros(game.p + game.r)), game.levels(x)
    if not game.n:
        return *nothing, 0
    size = max(largest(cost), 1e-300)  # the solver's tolerances are absolute
    result = solve(
        cost / size, A_ub=game.A, b_ub=levels[: game.p], A_eq=game.C, b_eq=levels[game.p :],
        bounds=(-_FAR, _FAR),
    )  # fmt: skip
    if result.status != 0:
        return *nothing, 2
    is_boxed = largest(np.r_[result.lower.marginals, result.upper.marginals]) > 1e-12
    return result.x, size * np.r_[result.ineqlin.marginals, result.eqlin.marginals], int(is_boxed)
