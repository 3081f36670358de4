"""The leader's objective and hypergradient, from the paper's inner loop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.followers.cuts import find_cuts
from pyomo_bighype.methods.loop import Iterate
from pyomo_bighype.methods.ppg.contraction import choose_coordinates
from pyomo_bighype.methods.ppg.inner_loop import (
    Accuracy,
    Diverges,
    Estimate,
    InnerLoop,
)
from pyomo_bighype.methods.ppg.regimes import StoppingTest
from pyomo_bighype.methods.search import Search
from pyomo_bighype.numerics.arrays import Array, inside

Schedule = Callable[[int], float]  # a sequence, as a function of k

REMEDY = 'Use method="newton", which does not need it.'
MOST_CUTS = 200  # rounds of cuts for one step
_MOST_STEPS = 20  # of one inner loop, under the default tolerances
_SHARE = 0.05  # of the followers' likely response to a move, which the default tolerances allow
_RETRIES = 40


class Parameters(NamedTuple):
    """The paper's parameters, in the user's units. None asks for the default.

    The inner loop's two tolerances are the paper's sigma; in this code sigma is the aggregates.
    """

    gamma: float | None = None
    alpha: Schedule | None = None
    beta: Schedule | None = None
    tolerance_y: Schedule | None = None
    tolerance_s: Schedule | None = None
    regime: str | None = None
    tolerance: float | None = None


class Cutoff(Exception):
    """A follower has no feasible reply at this x, and the feasible set now excludes it."""


class Oracle:
    """Evaluates the scaled game at x, and keeps gamma fit for the point that it has reached."""

    def __init__(self, search: Search, parameters: Parameters, x: Array) -> None:
        self._search, self._parameters, self.game = search, parameters, search.game
        game, self._timer = search.game, search.timer
        y = inside(game.y_lower, game.y_upper, np.zeros(game.n), 0.5)
        self._is_affine_in_y = not game.ranks.max(int(not game.pseudo_gradient.is_affine_in_y))
        if not self._is_affine_in_y:  # the modulus and L mean little far from the equilibrium
            reply = search.newton.solve(x, 1e-4, tolerance=0.5)
            y = y if reply is None else reply.v[game.parts[1]]
        keep_units = any((parameters.gamma, parameters.tolerance_y, parameters.tolerance_s))
        self._coordinates = coordinates = choose_coordinates(
            search.incumbents.scaled, x, y, keep_units
        )
        self._loop = InnerLoop(coordinates, self._timer, self._look_for_cuts)
        self._size = float(np.sqrt(game.ranks.sum(coordinates.y_scale @ coordinates.y_scale)))
        self._first = Estimate(y * coordinates.y_scale, np.zeros((game.n, game.m)))
        self._step_factor, self._x = 1.0, x
        if not self._is_smooth(x, self._first.y):
            raise BilevelError(
                'method="ppg" needs a continuously differentiable pseudo-gradient (the paper\'s '
                "Standing Assumption 3), but a follower's cost has no second derivative at the "
                'start. Give the leader other initial values, or use method="newton".'
            )
        self._measure(x, self._first.y)

    @property
    def in_own_units(self) -> bool:
        return self._coordinates.game is self._search.incumbents.scaled.original

    def _is_smooth(self, x: Array, y: Array) -> bool:
        game = self._coordinates.game
        values, entries = game.pseudo_gradient.linearize(
            game.stack(x * self._coordinates.x_scale, y)
        )
        return not game.ranks.max(int(not np.isfinite(values.sum() + entries.sum())))

    def _measure(self, x: Array, y: Array) -> None:
        """Take the modulus of monotonicity and L at this point."""
        with self._timer("set-up"):
            constants = self._coordinates.constants(x * self._coordinates.x_scale, y)
        if not constants.modulus > 0:
            raise BilevelError(
                'method="ppg" needs a strongly monotone game (the paper\'s Standing Assumption 2), '
                f"but mu = {constants.modulus:.3g} on the null space of the followers' equalities, "
                f"as with linear costs or strong coupling. {REMEDY}"
            )
        self.constants, self._measured = constants, x

    @property
    def gamma(self) -> float:
        return self._parameters.gamma or self._step_factor * self.constants.best_step()

    @property
    def eta(self) -> float:
        return float(self.constants.rate(self.gamma))

    def default_accuracy(self, move: float, effort: int) -> Accuracy:
        """In proportion to the leader's move, in ranges. `effort` multiplies the most steps."""
        share = _SHARE * move * np.sqrt(max(1 - self.eta, 1e-6))
        tolerance = share * self._size
        columns = self._search.feasible_set.ranges * self._coordinates.x_scale
        return Accuracy(tolerance, tolerance, share, columns, effort * _MOST_STEPS)

    def accuracy(self, k: int, move: float, effort: int) -> Accuracy:
        """The user's inner tolerance, which is met however many steps it takes, or the default."""
        given, accuracy = self._parameters, self.default_accuracy(move, effort)
        if given.tolerance_y:
            accuracy = accuracy._replace(y=given.tolerance_y(k), most_steps=np.inf)
        if given.tolerance_s:
            tolerance = given.tolerance_s(k)
            accuracy = Accuracy(accuracy.y, tolerance, tolerance)
        return accuracy

    def start_from(self, estimate: Estimate) -> None:
        """Have `enter` begin its inner loop here."""
        self._first = estimate

    def enter(self, x: Array, test: StoppingTest, accuracy: Accuracy) -> Iterate[Estimate] | None:
        """The iterate at the nearest point to x at which every follower has a reply."""
        for _ in range(MOST_CUTS):
            try:
                return self(x, self._first, test, accuracy)
            except Cutoff:
                x = self._search.feasible_set.project(x)
        return None

    def __call__(
        self, x: Array, start: Estimate, test: StoppingTest, accuracy: Accuracy
    ) -> Iterate[Estimate] | None:
        """None where a cost is undefined. It may raise `Cutoff`."""
        coordinates, game, self._x = self._coordinates, self._coordinates.game, x
        if game.kind == "general":
            if not self._is_smooth(x, start.y):
                return None
            moved = np.abs((x - self._measured) / self._search.feasible_set.ranges).max(initial=0.0)
            if moved > (0.0 if coordinates.null_space.is_dense else 0.2):
                self._measure(x, start.y)
        y, s = reply = self._solve(x * coordinates.x_scale, start, test, accuracy)
        v = game.stack(x * coordinates.x_scale, y)
        in_x, in_y, _ = game.unstack(game.objective.gradient(v, np.ones(1)))
        gradient = (
            (in_x + game.ranks.sum(in_y @ s)) * coordinates.x_scale / coordinates.objective_scale
        )
        value = float(game.objective(v)[0]) / coordinates.objective_scale
        is_defined = np.isfinite(value + gradient.sum())
        return Iterate(x, value, value, gradient, reply) if is_defined else None

    def _solve(self, x: Array, start: Estimate, test: StoppingTest, accuracy: Accuracy) -> Estimate:
        if test is StoppingTest.A_PRIORI and self.eta >= 1:  # the user's gamma has no bound here
            test = StoppingTest.A_POSTERIORI
        if self._parameters.gamma:
            try:
                return self._loop.solve(x, start, self.gamma, self.eta, test, accuracy)
            except Diverges:
                raise BilevelError(
                    f"The inner loop does not converge with gamma = {self.gamma:g}: the paper "
                    f"assumes a contraction, which gamma = {self.constants.best_step():.3g} gives "
                    'here. Use that, leave gamma out, or use method="newton".'
                ) from None
        self._step_factor = min(1.0, 1.2 * self._step_factor)
        for _ in range(_RETRIES):
            try:
                return self._loop.solve(x, start, self.gamma, self.eta, test, accuracy, patience=8)
            except Diverges:
                self._step_factor /= 2
        raise BilevelError(
            'method="ppg" needs a strongly monotone, Lipschitz pseudo-gradient (the paper\'s '
            f"Standing Assumption 2), but its inner loop converges with no gamma. {REMEDY}"
        )

    def _look_for_cuts(self) -> None:
        game = self.game
        with self._timer("cuts"):
            cuts = find_cuts(game, game.stack(self._x, np.zeros(game.n)), self._timer)
        if cuts:
            self._search.feasible_set.add(cuts)
            raise Cutoff

    def scaled_sensitivity(self, estimate: Estimate) -> Array:
        return estimate.s * self._coordinates.x_scale / self._coordinates.y_scale[:, None]

    def scaled_reply(self, estimate: Estimate) -> Array:
        return estimate.y / self._coordinates.y_scale
