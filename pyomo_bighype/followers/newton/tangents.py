"""The tangents of the followers' conditions, as a `System` takes them, and how far they hold."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.followers.newton.system import System
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.pseudo_gradient import PseudoGradient
from pyomo_bighype.numerics.arrays import Array, largest

EPSILON, ROUNDING = 1e-15, 1e-13  # of one entry of a scaled F, and of a sum of its terms
_NO_CURVES = np.zeros(0)


class Tangent(NamedTuple):
    """The part of the conditions that is not affine in y, at a state."""

    v: Array  # with the multipliers of the curved rows at its end
    values: Array
    entries: Array  # of the Jacobian of those values
    curves: Array  # the nonlinear parts of the curved rows


class Misses(NamedTuple):
    """How far the conditions at the end of a step are from the tangent at its start."""

    worst: float  # in stationarity or complementarity
    stationarity: float
    change: float  # of stationarity, as the tangent predicts it
    rows: float  # the largest miss of a row, over what is tolerable for it


class Factors(NamedTuple):
    """A scaling of the conditions: a factor on each curved row, and a divisor of each cost."""

    rows: Array
    costs: Array

    def of_multipliers(self, game: Game) -> Array:
        """What a multiplier of the scaled conditions is worth."""
        return self.rows * self.costs[game.row_owner]


class Tangents:
    """For a game whose rows are linear."""

    def __init__(self, game: Game, system: System) -> None:
        self._game, self._system, self._moving = game, system, game.pseudo_gradient

    def argument(self, v: Array, state: Array) -> Array:
        """That of the pseudo-gradient which the system has, from that of the game's functions."""
        return v

    def load(
        self, v: Array, state: Array, rhs: Array, added: Array | float, factors: Factors | None
    ) -> Tangent | None:
        """Give the system the tangent, with `added` in F. None where a function is undefined.

        If F is affine in y, v may be x alone.
        """
        if self._game.is_affine_in_y:
            values, entries = self._moving.at_rest(v[: self._game.m])
            constant = values
        else:
            values, entries = self._moving.linearize(v)
            constant = values - _along_followers(self._moving, entries, v)
        if not self._is_defined(constant.sum()):
            return None
        self._system.load(entries, constant + added, rhs)
        return Tangent(v, values, entries, _NO_CURVES)

    def _is_defined(self, total: float) -> bool:
        return not self._game.ranks.max(int(not np.isfinite(total)))

    def misses(self, start: Tangent, end: Tangent) -> Misses:
        return Misses(*self._game.ranks.max(tuple(self._misses(start, end, end.v - start.v))))

    def _misses(self, start: Tangent, end: Tangent, step: Array) -> Misses:
        predicted = _along_followers(self._moving, start.entries, step)
        miss = largest(end.values - start.values - predicted)
        return Misses(miss, miss, largest(predicted), 0.0)


class CurvedTangents(Tangents):
    """For the Lagrangians. Costs that are affine in y are linearised once for each x."""

    def __init__(self, game: Game, system: System) -> None:
        super().__init__(game, system)
        self._curved = curved = game.lagrangian
        self._moving, self._bends = curved.F, curved.bends[curved.rows]
        self._multipliers = system.multiplier_places[curved.rows]
        self._at_rest: tuple[Array, Array, Array, Array] | None = None  # x, and `_costs_at(x)`
        self._is_split = game.pseudo_gradient.is_affine_in_y
        if self._is_split:
            self._moving = curved.of_curves()
            self._moving.at_rest(np.zeros(game.m))  # quadratic curves then need no templates
            self._of_curves, self._of_costs = map(
                curved.places, (self._moving, game.pseudo_gradient)
            )
        self._slopes = np.flatnonzero(self._moving.columns >= game.width)

    def argument(self, v: Array, state: Array) -> Array:
        return np.concatenate((v, state[self._multipliers]))

    def load(
        self, v: Array, state: Array, rhs: Array, added: Array | float, factors: Factors | None
    ) -> Tangent | None:
        game, curved, system, v = self._game, self._curved, self._system, self.argument(v, state)
        bending = state[self._multipliers] * self._bends
        if factors is not None:
            v[game.width :] *= factors.of_multipliers(game)[curved.rows]
        values, entries = self._moving.linearize(v)
        tangent = Tangent(v, values, entries, curved.curves(v))
        constant, slopes = (
            values - _along_followers(self._moving, entries, v),
            entries[self._slopes],
        )
        if self._is_split:
            of_costs, entries, beneath = self._costs_at(v[: game.m])
            constant += of_costs
            entries[self._of_curves] = beneath + tangent.entries
        if not self._is_defined(constant.sum() + tangent.curves.sum()):
            return None
        rows, rhs = curved.row_entries(slopes), rhs.copy()
        rhs[curved.rows] += curved.along(slopes, v) - tangent.curves
        if factors is None:
            # Where a set has no interior, Newton's method would not converge unless the
            # conditions had the same regularisation as the matrix.
            rhs[curved.rows] += system.static_regularisation * bending
        else:
            rhs *= factors.rows
            rows *= factors.rows[curved.rows][curved.varying_rows]
            of_y = factors.costs[game.y_owner]
            constant, entries = constant / of_y, entries / of_y[curved.F.rows]
        system.load_rows(rows, largest(bending))
        system.load(entries, constant + added, rhs)
        return tangent

    def _costs_at(self, x: Array) -> tuple[Array, Array, Array]:
        """The costs' F at y = 0, and their Jacobian in the Lagrangians' pattern.

        Each load overwrites that where the curves add to it, so those entries come apart too.
        """
        if self._at_rest is None or not np.array_equal(self._at_rest[0], x):
            values, own = self._game.pseudo_gradient.at_rest(x)
            entries = np.zeros(len(self._curved.F.rows))
            entries[self._of_costs] = own
            self._at_rest = x.copy(), values, entries, entries[self._of_curves]
        return self._at_rest[1:]

    def _misses(self, start: Tangent, end: Tangent, step: Array) -> Misses:
        game, (miss, _, change, _) = self._game, super()._misses(start, end, step)
        rise = self._curved.along(start.entries[self._slopes], step)
        misses = np.abs(end.curves - start.curves - rise)
        misses = np.maximum(misses - EPSILON * np.abs(end.curves), 0)
        sizes = _along_followers(self._moving, np.abs(start.entries), np.abs(step))
        return Misses(
            max(miss, largest(misses * end.v[game.width :])),
            miss,
            max(change, largest(sizes)),
            largest(misses / (np.abs(rise) + largest(step[game.parts[1]]) + ROUNDING)),
        )


def _along_followers(F: PseudoGradient, entries: Array, v: Array) -> Array:
    """J times v, without the columns of x."""
    products = entries * v[F.columns]
    products[F.in_x] = 0.0
    return np.bincount(F.rows, products, F.n)
