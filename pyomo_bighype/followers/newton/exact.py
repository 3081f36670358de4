"""From a smoothed equilibrium to the exact one, on its active set."""

from dataclasses import replace
from functools import cache

import numpy as np

from pyomo_bighype.followers.newton.solver import Equilibrium, Newton
from pyomo_bighype.followers.newton.tangents import Factors
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.residuals import follower_errors
from pyomo_bighype.numerics.arrays import Array, largest, largest_by

_LAST_MU, _LAST_CURVED_MU = 1e-13, 1e-11  # a tangent that moves rounds the slacks by about 1e-13
_DUAL_REGULARISATION = 1e-6  # slack / multiplier on an active row; dependent rows then factor
_ADJOINT_REGULARISATION = 1e-9  # for derivatives, whose error is in proportion to it
_VANISHING = 1e-30  # a multiplier that is zero in effect, but can still divide
_ROUNDING = 1e-13
_LARGE = 10.0  # for the multiplier of a curved row
_FAR, _MOST_GROWTH = 0.1, 100.0  # a multiplier that Newton's method raises by this share is far off
_MOST_DIVISOR = 1e3  # of a cost, whose own curvature must stay above the regularisation too
_MANY_ROWS = 50_000
_EXACT, _ON_KINKS = 1e-10, 1e-4  # an error that needs no further step; one of a wrong active set


def exact_equilibrium(newton: Newton, x: Array, start: Equilibrium | None = None) -> Point | None:
    """The equilibrium at mu = 0, or None if Newton's method fails. The caller checks it."""
    if start and newton.game.has_curves and (found := _with_smaller_costs(newton, x, start)):
        return found
    mu = _LAST_CURVED_MU if newton.game.has_curves else _LAST_MU
    reply = start and newton.solve(x, mu, start, tolerance=0.5)
    reply = reply or newton.solve(x, mu, tolerance=0.5) or newton.solve(x, 1e-8, tolerance=0.5)
    if reply is None:
        return None
    point, active = newton.point(reply), active_rows(newton, reply)
    del reply  # a large game's memory peaks in what follows
    return on_active_set(newton, point, active)


def _with_smaller_costs(newton: Newton, x: Array, start: Equilibrium) -> Point | None:
    """Follows the central path with each cost divided by its follower's large multipliers.

    Where a curved set has almost no interior, factors without pivoting lose all digits otherwise.
    It returns None if no multiplier is large.
    """
    game, system, (_, y, multipliers) = newton.game, newton.system, newton.point(start)
    divisors = _factors(game, multipliers).costs
    if game.ranks.max(largest(divisors)) < _LARGE:
        return None
    of_rows = divisors[game.row_owner]
    costs = game.costs.scaled(1 / divisors, np.ones(game.width))
    other = Newton(replace(game, costs=costs), newton.timer)
    state = other.system.pack(y, multipliers / of_rows, start.state[system.slack_places])
    if not (reply := other.solve(x, _LAST_CURVED_MU, start._replace(state=state), tolerance=0.5)):
        return None
    point = other.point(reply)
    point = point._replace(multipliers=point.multipliers * of_rows)
    return on_active_set(newton, point, active_rows(other, reply))


def active_rows(newton: Newton, reply: Equilibrium) -> Array:
    """The rows of A whose multiplier exceeds their slack."""
    system = newton.system
    return reply.state[system.multiplier_places[: newton.game.p]] > reply.state[system.slack_places]


def on_active_set(newton: Newton, point: Point, active: Array) -> Point:
    """Newton's method with the active rows as equalities. Returns the best point that it meets.

    A row changes sides when its slack or its multiplier turns negative. Each step is proximal, so
    dependent rows and flat directions stay close to where they started.
    """
    game = newton.game
    x, y, multipliers = point
    rhs, p = game.rhs(x), game.p
    best, least, stalls = point, np.inf, 0
    enough = _ROUNDING * (1e3 if game.has_curves else 10)  # a tangent's constant is rounded too
    # Among very many rows a few always sit on their kink, and more steps would not settle them.
    has_many = game.ranks.sum(p) >= _MANY_ROWS
    first_error = cache(lambda: game.ranks.max(largest(follower_errors(game, point))))
    for _ in range(40 if not has_many else 4 if game.is_affine_in_y else 12):
        if (found := _newton_step(newton, Point(x, y, multipliers), active, rhs)) is None:
            break
        y, multipliers, size = found
        multipliers[:p] *= active
        candidate = Point(
            x, on_bounds(game, y, active), np.r_[np.maximum(multipliers[:p], 0), multipliers[p:]]
        )
        error = game.ranks.max(np.nan_to_num(largest(follower_errors(game, candidate)), nan=np.inf))
        stalls = 0 if error < 0.7 * least or (size == np.inf and error <= enough) else stalls + 1
        if error < least or (game.has_curves and error <= enough):
            best, least = candidate, error
        if (error <= enough and size <= 1e-7) or stalls > 6 or error == np.inf:
            break
        if has_many and least > _ON_KINKS and first_error() <= _EXACT:
            break
        slacks = game.slacks(x, y)
        active = np.where(active, multipliers[:p] > -_ROUNDING, slacks < -_ROUNDING)
    if least > _EXACT and first_error() < least:
        best = point
    return best._replace(y=_within_short_rows(game, best.y, rhs))


def _within_short_rows(game: Game, y: Array, rhs: Array) -> Array:
    """Remove what rounding leaves of y beyond a limit that the leader sets, as in y <= x.

    Where that limit is all but zero, the excess would be large beside it.
    """
    A, y = game.A, y.copy()
    rows = np.flatnonzero((np.diff(A.indptr) == 1) & ~game.is_bound & ~game.is_curved[: game.p])
    columns, factors = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
    excess = factors * y[columns] - rhs[rows]
    is_over = (excess > 0) & (excess <= _EXACT * np.abs(factors))
    y[columns[is_over]] = (rhs[rows] / factors)[is_over]
    return np.clip(y, game.y_lower, game.y_upper) if is_over.any() else y


def is_collapsing(game: Game, point: Point) -> bool:
    """Whether a multiplier suggests that the set of a curved row is small or a single point."""
    return game.has_curves and bool((point.multipliers[game.lagrangian.bends] > _LARGE).any())


def _newton_step(
    newton: Newton, point: Point, active: Array, rhs: Array
) -> tuple[Array, Array, float] | None:
    """The next y and multipliers, and the length of the step in y, or inf if more must follow.

    As a curved row's set shrinks to a point, its multiplier grows like 1 / radius, and Newton's
    method would only creep after it. The multiplier is then put where the secular equation of a
    ball has its root, as in trust-region methods, and y is found with that multiplier held.
    """
    game, nothing = newton.game, np.zeros(len(active), dtype=bool)
    found = _step_with(newton, point, active, rhs, nothing)
    if found is None or not game.has_curves:
        return found
    old, new = point.multipliers[: game.p], found[1][: game.p]
    held = game.lagrangian.bends[: game.p] & active & (old > _LARGE) & (new > (1 + _FAR) * old)
    if not game.ranks.max(int(held.any())):
        return found
    root = old / np.sqrt(np.maximum(3 - 2 * new / old, _MOST_GROWTH**-2))
    multipliers = point.multipliers.copy()
    multipliers[: game.p][held] = np.minimum(root, 1 / game.lagrangian.resolution[: game.p])[held]
    found = _step_with(newton, point._replace(multipliers=multipliers), active, rhs, held)
    is_growing = game.ranks.max(
        int((multipliers > (1 + _FAR) * point.multipliers)[: game.p][held].any())
    )
    return (*found[:2], np.inf) if found and is_growing else found


def _step_with(
    newton: Newton, point: Point, active: Array, rhs: Array, held: Array
) -> tuple[Array, Array, float] | None:
    """One Newton step in which the `held` rows keep their multipliers."""
    game, system = newton.game, newton.system
    factors = _factors(game, point.multipliers) if game.has_curves else None
    worth = 1.0 if factors is None else factors.of_multipliers(game)
    regularisation = np.where(held, 1 / _VANISHING, _DUAL_REGULARISATION)
    if factors is not None:
        regularisation[~held] /= factors.costs[game.A_owner[~held]] ** 2
    state = _state(
        newton, point._replace(multipliers=point.multipliers / worth), active, regularisation
    )
    if newton.linearise(point.x, state, rhs, factors) is None:
        return None
    step = newton.step(state, 0.0, 0.0)
    state = state + step.direction
    return state[system.y_places], worth * state[system.multiplier_places], step.size


def _factors(game: Game, multipliers: Array) -> Factors:
    """Where a curved set is about to lose its interior, a pivot falls like multiplier ** -3.

    This scaling keeps it above the regularisation.
    """
    sizes = np.where(game.lagrangian.bends, np.maximum(multipliers / _LARGE, 1.0), 1.0)
    costs = np.clip(largest_by(game.row_owner, sizes, game.N), 1.0, _MOST_DIVISOR)
    return Factors(np.maximum(sizes**3 / costs[game.row_owner] ** 3, 1.0) ** 0.5, costs)


def linearised(newton: Newton, point: Point) -> Equilibrium:
    """An exact equilibrium in the form that `Newton.adjoint` takes, on its own active set."""
    game = newton.game
    active = point.multipliers[: game.p] > np.maximum(game.slacks(point.x, point.y), 0)
    state = _state(newton, point, active, _ADJOINT_REGULARISATION)
    return Equilibrium(point.x, 0.0, state, game.stack(*point), 0.0)


def _state(newton: Newton, point: Point, active: Array, regularisation: Array | float) -> Array:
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
