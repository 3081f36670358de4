"""Whether the values of the `dual_of` variables are multipliers of the followers' reply.

They are if the reply stays optimal once their rows are priced into the costs and then dropped,
and if each has its row's sign and is zero where its row has slack.
"""

import numpy as np

from pyomo_bighype.certify.deviations import best_linear_step, feasible_steps
from pyomo_bighype.certify.regret import Reply
from pyomo_bighype.certify.violations import NOISE, TOLERANCE
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, largest_by
from pyomo_bighype.numerics.timer import Timer

_LENIENCE = 10.0  # a multiplier adds up the errors of several slopes


def wrong_multipliers(reply: Reply, D: Sparse, duals: Array, timer: Timer) -> Array:
    """Marks the duals that are wrong. Where they are so only together, it marks the follower's.

    Each row of D gives one of them from the multipliers of one constraint.
    """
    game, sizes = reply.game, abs(reply.game.R)
    dual, row, wanted = entry_rows(D), D.indices, D.data * duals[entry_rows(D)]
    # A range has two rows, and the dual's sign says which of them it prices.
    is_range = (np.diff(D.indptr) > 1)[dual]
    multipliers = np.zeros(game.p + game.r)
    multipliers[row] = np.where(is_range, np.maximum(wanted, 0.0), wanted)
    priced = np.abs(multipliers)

    room = reply.room.copy()
    room[row] = np.inf
    steps, terms = feasible_steps(game, room), reply.terms + sizes.T @ priced
    doubt = reply.doubt + sizes.T @ np.where(priced > NOISE, TOLERANCE * priced, priced)
    size = steps.typical(reply.y, np.zeros(game.n))
    found = best_linear_step(
        steps,
        np.nan_to_num(reply.slope) + game.R.T @ multipliers,
        _LENIENCE * doubt,
        size,
        steps.cost_size(terms * size, reply.y),
        np.isin(game.y_owner, game.row_owner[row]),
        timer,
    )
    is_optimal = reply.by_follower(found.gains) <= _LENIENCE * reply.allowance(steps, terms)

    entry = entry_rows(sizes)
    is_large = sizes.data * priced[entry] > _LENIENCE * doubt[sizes.indices]
    matters = largest_by(entry, is_large, len(priced)) > 0
    may_be_priced = reply.rows.binds[: len(priced)] & (multipliers >= 0)
    is_misplaced = matters & ~may_be_priced & (np.arange(len(priced)) < game.p)
    faults = is_misplaced if is_misplaced.any() else ~is_optimal[game.row_owner]
    return np.bincount(dual, faults[row], len(duals)) > 0
