"""Turns a solver's approximate point into an exact one that passes verification."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.certify.gate import first_violation
from pyomo_bighype.followers.newton.exact import exact_equilibrium, on_active_set, on_bounds
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.mpcc import Branch, Mpcc
from pyomo_bighype.game.residuals import follower_errors
from pyomo_bighype.methods.active_set.search import ActiveSetSearch
from pyomo_bighype.methods.active_set.steps import minimise
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, Box, largest
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_TOUCHING = 1e-6  # a smaller slack of a point that is given may be an active row's
_ON_A_BOUND = 1e-11  # a smaller distance is a rounding error
_EXACT = 1e-10  # a residual that Newton's method would not improve
_WEIGHT_OF_A_DUAL = 1e-3  # a given dual_of is matched only as far as stationarity allows


class Cleaner:
    """Works on a scaled game. Each method gives a verified point or None."""

    def __init__(self, game: Game, timer: Timer) -> None:
        self.game, self._timer = game, timer
        self.rejection: str | None = None  # why the last point failed

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.game, self._timer)

    def objective(self, point: Point) -> float:
        return float(self.game.objective(self.game.stack(*point))[0])

    def active(self, point: Point) -> Array:
        """The rows of A whose multiplier is no smaller than their slack."""
        return point.multipliers[: self.game.p] >= self.game.slacks(point.x, point.y)

    def at_decision(self, point: Point, active: Array) -> Point | None:
        """The exact reply on the active set, with x as it is."""
        game = self.game
        x = np.clip(point.x, game.x_lower, game.x_upper)
        for bound in (game.x_lower, game.x_upper):
            x = np.where(np.abs(x - bound) < _ON_A_BOUND, bound, x)
        pulls, rest = np.split(point.multipliers, [game.p])
        point = Point(
            x, on_bounds(game, point.y, active), np.r_[np.maximum(pulls, 0) * active, rest]
        )
        if not largest(follower_errors(game, point)) <= _EXACT:
            point = on_active_set(self._newton, point, active)
        return self.verified(point)

    def on_piece(self, point: Point, active: Array) -> Point | None:
        """The best point nearby on the active set, with x free to move."""
        mpcc = Mpcc(with_integers_fixed(self.game, point.x), self._timer)
        try:
            trial = minimise(mpcc, mpcc.trial(point), Branch.of(active))
        except Unbounded:
            return None
        if trial is None:
            return None
        point = mpcc.point(trial)
        return self.at_decision(point, active | (trial.slacks < _ON_A_BOUND))

    def walked(self, point: Point) -> Point | None:
        """The local optimum that a walk over neighbouring active sets ends at."""
        newton = Newton(with_integers_fixed(self.game, point.x), self._timer)
        try:
            return self.verified(ActiveSetSearch(newton)(point, self.active(point)))
        except Unbounded:  # only a ray proves that
            return None

    def equilibrium(self, x: Array, y: Array, duals: Array) -> Point | None:
        """The equilibrium at x that y is close to, or else any, with its multipliers.

        `y` and `duals` may hold NaN. Among several equilibria, the one given is so kept.
        """
        if np.isfinite(y).all() and (near := self._with_multipliers(x, y, duals)) is not None:
            found = self.at_decision(near, self.game.slacks(x, y) <= _TOUCHING)
            if found is not None:
                return found
        point = exact_equilibrium(self._newton, x)
        # Newton's multipliers need not be basic ones, which the proven bounds rest on.
        basic = point and self._with_multipliers(x, point.y, duals)
        return (basic and self.at_decision(basic, self.active(basic))) or self.verified(point)

    def _with_multipliers(self, x: Array, y: Array, duals: Array) -> Point | None:
        game = self.game
        known = np.flatnonzero(np.isfinite(duals))
        wanted = np.r_[-game.pseudo_gradient(game.stack(x, y)), duals[known]]
        R = game.tangent(x, y).R
        if not np.isfinite(np.r_[wanted, R.data]).all():
            return None
        if not len(wanted):
            return Point(x, y, np.zeros(game.p + game.r))
        count, misses = game.p + game.r, sp.eye_array(len(wanted))
        lower, upper = np.zeros(count + 2 * len(wanted)), np.full(count + 2 * len(wanted), np.inf)
        lower[game.p : count], upper[: game.p][self.game.slacks(x, y) > _TOUCHING] = -np.inf, 0.0
        weights = np.r_[np.ones(game.n), np.full(len(known), _WEIGHT_OF_A_DUAL)]
        solution = LinearProgram(
            np.r_[np.zeros(count), weights, weights],
            sp.hstack([sp.vstack([R.T, game.D[known]]), misses, -misses]),
            Box(wanted, wanted),
            Box(lower, upper),
            self._timer,
        ).solve()
        return Point(x, y, solution.x[:count]) if solution.is_optimal else None

    def verified(self, point: Point | None) -> Point | None:
        if point is None:
            return None
        with self._timer("verification"):
            found = first_violation(self.game, point)
        self.rejection = found or self.rejection
        return None if found else point


def with_integers_fixed(game: Game, x: Array) -> Game:
    """The continuous game that remains."""
    if not (whole := game.x_integer).any():
        return game
    lower, upper = np.where(whole, x, game.x_lower), np.where(whole, x, game.x_upper)
    return replace(game, x_lower=lower, x_upper=upper, x_integer=np.zeros(game.m, bool))
