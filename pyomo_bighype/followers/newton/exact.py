"""From a smoothed equilibrium to the exact one, on its active set."""

import numpy as np

from pyomo_bighype.followers.newton.solver import Equilibrium, Newton
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.residuals import follower_errors
from pyomo_bighype.numerics.arrays import Array, largest

_LAST_MU = 1e-13
_DUAL_REGULARISATION = 1e-6  # slack / multiplier on an active row; dependent rows then factor
_ADJOINT_REGULARISATION = 1e-9  # for derivatives, whose error is in proportion to it
_VANISHING = 1e-30  # a multiplier that is zero in effect, but can still divide
_ROUNDING = 1e-13
_MANY_ROWS = 50_000


def exact_equilibrium(newton: Newton, x: Array, start: Equilibrium | None = None) -> Point | None:
    """The equilibrium at mu = 0, or None if Newton's method fails. The caller checks it."""
    reply = start and newton.solve(x, _LAST_MU, start, tolerance=0.5)
    reply = (
        reply or newton.solve(x, _LAST_MU, tolerance=0.5) or newton.solve(x, 1e-8, tolerance=0.5)
    )
    if reply is None:
        return None
    return on_active_set(newton, newton.point(reply), active_rows(newton, reply))


def active_rows(newton: Newton, reply: Equilibrium) -> Array:
    """The rows of A whose multiplier exceeds their slack."""
    system = newton.system
    return reply.state[system.multiplier_places[: newton.game.p]] > reply.state[system.slack_places]


def on_active_set(newton: Newton, point: Point, active: Array) -> Point:
    """Newton's method with the active rows as equalities. Returns the best point that it meets.

    A row changes sides when its slack or its multiplier turns negative. Each step is proximal, so
    dependent rows and flat directions stay close to where they started.
    """
    game, system = newton.game, newton.system
    x, y, multipliers = point
    rhs, p = game.rhs(x), game.p
    best, least, stalls = point, np.inf, 0
    # Among very many rows a few always sit on their kink, and more steps would not settle them.
    for _ in range(40 if game.ranks.sum(p) < _MANY_ROWS else 4):
        state = _state(newton, Point(x, y, multipliers), active, _DUAL_REGULARISATION)
        if newton.linearise(x, state, rhs) is None:
            break
        step = newton.step(state, 0.0, 0.0)
        state = state + step.direction
        y, multipliers = state[system.y_places], state[system.multiplier_places]
        multipliers[:p] *= active
        candidate = Point(
            x, on_bounds(game, y, active), np.r_[np.maximum(multipliers[:p], 0), multipliers[p:]]
        )
        error = game.ranks.max(np.nan_to_num(largest(follower_errors(game, candidate)), nan=np.inf))
        stalls = 0 if error < 0.7 * least else stalls + 1
        if error < least:
            best, least = candidate, error
        if (error <= 10 * _ROUNDING and step.size <= 1e-7) or stalls > 6 or error == np.inf:
            break
        slacks = rhs[:p] - game.A @ y
        active = np.where(active, multipliers[:p] > -_ROUNDING, slacks < -_ROUNDING)
    if least > 1e-10 and game.ranks.max(largest(follower_errors(game, point))) < least:
        return point
    return best


def linearised(newton: Newton, point: Point) -> Equilibrium:
    """An exact equilibrium in the form that `Newton.adjoint` takes, on its own active set."""
    game = newton.game
    active = point.multipliers[: game.p] > np.maximum(game.slacks(point.x, point.y), 0)
    state = _state(newton, point, active, _ADJOINT_REGULARISATION)
    return Equilibrium(point.x, 0.0, state, game.stack(*point), 0.0)


def _state(newton: Newton, point: Point, active: Array, regularisation: float) -> Array:
    """The state in which active rows are equalities, and the other rows have no effect."""
    duals, rest = np.split(point.multipliers, [len(active)])
    duals = np.where(active, np.maximum(duals, _VANISHING), _VANISHING)
    slacks = np.where(active, regularisation * duals, 1.0)
    return newton.system.pack(point.y, np.r_[duals, rest], slacks)


def on_bounds(game: Game, y: Array, active: Array) -> Array:
    """y within its bounds, and exactly on those that are active."""
    y = np.clip(y, game.y_lower, game.y_upper)
    first = game.A.indptr[:-1][active & game.is_bound]
    columns = game.A.indices[first]
    y[columns] = np.where(game.A.data[first] > 0, game.y_upper[columns], game.y_lower[columns])
    return y
