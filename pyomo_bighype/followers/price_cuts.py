"""The condition on x for followers on several ranks to meet their priced constraints together.

No rank has all the rows of that linear program, so it is solved by Dantzig and Wolfe's
decomposition. For weights w on the priced constraints, each rank finds the reply that leaves the
most weighted slack. If even their sum leaves none, the ranks' multipliers give a cut. Otherwise
that reply's slacks join those known, and the next weights are the ones that their best mix misses
most.
"""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, largest, scale
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_ROUNDS = 100
_ZERO = 1e-12  # a smaller multiplier is a rounding error
_FAR = 1e6  # a box that keeps each rank's program bounded; a cut must not rest on it


class Conflict(NamedTuple):
    """The priced constraints in `names` can clear only where normal @ x <= limit."""

    normal: Array
    limit: float
    names: list[str]


def price_conflict(game: Game, x: Array, timer: Timer, tolerance: float) -> Conflict | None:
    """A conflict that x violates, if there is one. All ranks call this together."""
    ranks, (prices, constant, slack) = game.ranks, priced_slacks(game)
    names = [game.names.cost(i) for i in game.y_owner[prices].tolist()]
    parts = constant, slack[:, game.parts[0]], slack[:, game.parts[2]], names
    constant, of_x, of_sigma, names = ranks.first(parts)
    if not names:
        return None
    weights, known = np.full(len(names), 1 / len(names)), []
    replies = LinearProgram(np.zeros(game.n), game.R, game.sides(x), Box(-_FAR, _FAR), timer)
    for _ in range(_ROUNDS):
        cost = -(weights @ of_sigma) @ game.K
        y, multipliers, trouble = _best_reply(replies, cost, game.p + game.r)
        if (trouble := ranks.max(trouble)) == 2:
            return None
        known.append(constant + of_x @ x + of_sigma @ game.aggregate(y))
        if ranks.first(not trouble and weights @ known[-1] < -tolerance):
            sums = ranks.sum(np.r_[multipliers @ game.R_x, multipliers @ np.r_[game.b, game.d]])
            limit = ranks.first(float(weights @ constant - sums[-1]))
            used = [name for name, weight in zip(names, weights) if weight > _ZERO]
            return Conflict(sums[:-1] - weights @ of_x, limit, used)
        count = len(known)
        mix = LinearProgram(
            np.r_[np.zeros(count), 1.0],
            np.vstack([np.c_[np.transpose(known), np.ones(len(names))], np.r_[np.ones(count), 0]]),
            Box(np.r_[np.zeros(len(names)), 1.0], np.r_[np.full(len(names), np.inf), 1.0]),
            Box(0.0, np.inf),
            timer,
        ).solve()
        misses = mix.is_optimal and mix.cost > tolerance
        if (weights := ranks.first(mix.row_duals[:-1] if misses else None)) is None:
            break
    return None


def priced_slacks(game: Game, v: Array | None = None) -> tuple[Array, Array, Sparse]:
    """Each slack that must not be negative: its price's place in y, and constant + matrix @ v.

    One that is not linear is left out, unless there is a `v` at which it has a tangent.
    """
    at = np.zeros(game.width) if v is None else v
    values, entries = game.pseudo_gradient.linearize(at)
    slopes = game.pseudo_gradient.matrix(entries)
    values = values - slopes @ at
    is_known = game.is_price_player & ((game.costs.degree <= 2) | (v is not None))
    prices = np.flatnonzero(is_known[game.y_owner] & np.isfinite(values))
    free = prices[np.isinf(game.y_lower[prices])]
    prices, sign = np.r_[prices, free], np.r_[np.ones(len(prices)), -np.ones(len(free))]
    return prices, sign * values[prices], scale(slopes[prices], sign, None)


def _best_reply(replies: LinearProgram, cost: Array, rows: int) -> tuple[Array, Array, int]:
    """The feasible y of least cost, that cost's slopes in the right-hand sides, and any trouble.

    The trouble is 1 if the box binds, and 2 if there is no answer.
    """
    size = max(largest(cost), 1e-300)  # the solver's tolerances are absolute
    replies.set_cost(cost / size)
    if not (len(cost) and (result := replies.solve()).is_optimal):
        return np.zeros(len(cost)), np.zeros(rows), 2 * bool(len(cost))
    return result.x, size * result.row_duals, int(largest(result.reduced_costs) > _ZERO)
