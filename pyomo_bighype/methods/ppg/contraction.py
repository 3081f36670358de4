"""The step gamma of the projected pseudo-gradient map, and the units in which it is taken."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.game.monotonicity import balancing_weights
from pyomo_bighype.game.spectrum import NullSpace, Spectrum
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.presolve.scaling import Scaled

_LANCZOS_STEPS = 120
_MARGIN = 0.9  # of the step beyond which the map stops contracting
_FAST = 0.7  # a rate that no change of units need improve
_GAIN = 3.0  # how many times faster other units must be, to replace the user's


class Constants(NamedTuple):
    """Of the pseudo-gradient at one point. See `Spectrum`."""

    modulus: float
    L: float
    skew: float

    def rate(self, gamma: Array | float) -> Array:
        """eta, a bound on the norm of I - gamma J.

        It is the least of the paper's bound and two that are sharper where J is nearly symmetric.
        """
        modulus, L, skew = self
        if not L > 0:
            return np.zeros(np.shape(gamma))
        general = 1 - gamma * (2 * modulus - gamma * L**2)
        symmetric = np.maximum(np.abs(1 - gamma * modulus), np.abs(1 - gamma * L)) + gamma * skew
        mixed = [1 - 2 * gamma * s + 2 * gamma**2 * (L * s + skew**2) for s in (modulus, L)]
        return np.minimum(
            np.sqrt(np.maximum(np.minimum(general, np.max(mixed, axis=0)), 0)), symmetric
        )

    def best_step(self) -> float:
        """Of the steps that suit the three bounds, the one with the least rate."""
        modulus, L, skew = self
        if not L > 0:
            return 1.0
        symmetric = min(2 / (modulus + L), 2 * _MARGIN / L)
        steps = np.array([modulus / L**2, symmetric, modulus / (L * modulus + skew**2) / 2])
        return float(steps[self.rate(steps).argmin()])


class Coordinates(NamedTuple):
    """A game in some units. Its x, y and objective are these units times the scaled game's."""

    null_space: NullSpace
    x_scale: Array
    y_scale: Array
    objective_scale: float

    @property
    def game(self) -> Game:
        return self.null_space.game

    def constants(self, x: Array, y: Array) -> Constants:
        """At a point in these coordinates. They are NaN where F has no derivative."""
        game = self.game
        jacobian = game.pseudo_gradient.jacobian(game.stack(x, y))
        if game.ranks.max(int(not np.isfinite(jacobian.data).all())):
            return Constants(np.nan, np.nan, np.nan)
        spectrum = Spectrum(self.null_space, jacobian, _LANCZOS_STEPS)
        return Constants(spectrum.modulus, spectrum.L, spectrum.skew)


def choose_coordinates(scaled: Scaled, x: Array, y: Array, keep_units: bool) -> Coordinates:
    """The user's units, unless the map contracts much faster in others. (x, y) is scaled."""
    game, ours = scaled.game, (np.ones(len(x)), np.ones(len(y)), 1.0)
    best = Coordinates(
        NullSpace(scaled.original), scaled.x_scale, scaled.y_scale, scaled.objective_scale
    )

    def speed(coordinates: Coordinates) -> float:
        found = coordinates.constants(x * coordinates.x_scale, y * coordinates.y_scale)
        return 1 - float(found.rate(found.best_step())) if found.modulus > 0 else 0.0

    if keep_units or (wanted := _GAIN * speed(best)) > _GAIN * (1 - _FAST):
        return best
    weights = balancing_weights(game, game.pseudo_gradient.jacobian(game.stack(x, y)))
    balanced = replace(game, costs=game.costs.scaled(weights, np.ones(game.width)))
    for other in (Coordinates(NullSpace(game), *ours), Coordinates(NullSpace(balanced), *ours)):
        if (found := speed(other)) > wanted:
            best, wanted = other, found
    return best
