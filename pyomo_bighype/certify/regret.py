"""What each follower would gain by deviating alone, from its own best response."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pyomo_bighype.followers.newton.exact import exact_equilibrium
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.residuals import follower_errors
from pyomo_bighype.game.variants import best_responses
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import Timer

_UNBOUNDED = 1e9


def gains(game: Game, x: Array, y: Array, timer: Timer) -> Array:
    """Each follower's cost at y less its least cost, in a scaled game.

    The gain is inf for a follower that is unbounded, and NaN where no best response was found. A
    market's is the value of the resource that it prices but that nobody uses.
    """
    alone = best_responses(game, y)
    best = exact_equilibrium(Newton(alone, timer), x)
    costs = game.costs(game.stack(x, y))  # all ranks take part, whatever they found
    if best is None:
        return np.full(game.N, np.nan)
    gain = alone.costs(alone.stack(x, y)) - alone.costs(alone.stack(x, best.y))
    diverges = np.bincount(game.y_owner, np.abs(best.y) > _UNBOUNDED, game.N) > 0
    failed = np.where(diverges & (gain > 0), np.inf, np.nan)
    gain = np.where(follower_errors(alone, best) <= 1e-5, np.maximum(gain, 0), failed)
    return np.where(game.is_price_player, np.abs(costs), gain)


def multiplier_error(game: Game, x: Array, y: Array, duals: Array) -> float:
    """How far `duals` are from any multipliers with which y meets its optimality conditions."""
    slacks = np.maximum(game.rhs(x)[: game.p] - game.A @ y, 0)
    rows, wanted = (
        sp.vstack([game.R.T, game.D]),
        np.r_[-game.pseudo_gradient(game.stack(x, y)), duals],
    )
    if not np.isfinite(wanted).all():
        return np.inf
    count, misses = game.p + game.r, sp.eye_array(len(wanted))
    result = linprog(
        np.r_[slacks, np.zeros(game.r), np.ones(2 * len(wanted))],
        A_eq=sp.hstack([rows, misses, -misses]),
        b_eq=wanted,
        bounds=[(None if game.p <= k < count else 0, None) for k in range(count + 2 * len(wanted))],
    )
    return result.fun / max(1.0, np.sqrt(game.n)) if result.status == 0 else np.inf
