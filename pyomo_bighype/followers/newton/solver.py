"""Newton's method on the followers' smoothed KKT conditions, and its adjoint."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_bighype.followers.newton.choice import system_for
from pyomo_bighype.followers.newton.system import CENTRALITY, Step, System, layout, recentred
from pyomo_bighype.followers.newton.tangents import (
    EPSILON,
    ROUNDING,
    CurvedTangents,
    Factors,
    Tangent,
    Tangents,
)
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.numerics.arrays import Array, compact, inside, largest
from pyomo_bighype.numerics.timer import Timer

REGULARISATION = 1e-4  # times mu. It gives flat directions and sets with no interior one answer
_TO_BOUNDARY = 0.99  # the fraction-to-boundary rule
_WARM_STEPS, _COLD_STEPS, _FULL_STEPS = 30, 200, 25
_TINY_STEP, _MOST_STALLED = 1e-3, 20  # this many steps of that length in a row end a solve
_TANGENT = 0.01  # the share of the accuracy by which F may leave its tangent in the last step
_STILL = 1e-11  # a relative step this small is rounding, whatever F does
_MARGIN = 1e-2  # the slacks and multipliers of a start that is meant to stay near its guess
_RETRIED_VARIABLES = 2000
_MANY_ROWS = 500  # among this many, some row always cuts a cold start's interior-point steps short
_ROUGHLY_CENTRED = 100.0  # times the smoothing: an error of a full step at which it may fall
_MOST_SUCCESSES = 20  # full steps are given up on a game where they fail more than one time in five


class Equilibrium(NamedTuple):
    """The followers' equilibrium at x, with slack * multiplier = mu in each inequality.

    `norm` is the largest variable or regularised multiplier. It is large where a follower is
    infeasible or unbounded, and only the regularisation holds it.
    """

    x: Array
    mu: float
    state: Array  # y, the multipliers and the slacks, in the order of the `System`
    v: Array  # the argument of the game's functions
    norm: float


class Newton:
    """A primal-dual interior-point method for a scaled game.

    No library serves here: the Jacobian of a pseudo-gradient is not symmetric, descent needs the
    point of the central path at a given mu, and the adjoint reuses the factors.
    """

    def __init__(self, game: Game, timer: Timer, system: System | None = None) -> None:
        self.game, self.timer = game, timer
        with timer("set-up"):
            self._is_curved = game.has_curves
            priced = game.lagrangian.game if game.has_curves else game
            if system is None and game.is_affine_in_y and not game.has_curves:
                game.pseudo_gradient.at_rest(np.zeros(game.m))  # it frees memory for the system
            self.system = system or system_for(priced, timer)
            self._tangents = (CurvedTangents if game.has_curves else Tangents)(game, self.system)
            self._F = F = priced.pseudo_gradient
            self._is_affine = game.is_affine_in_y
            self._has_affine_costs = not game.ranks.max(
                int(not game.pseudo_gradient.is_affine_in_y)
            )
            self._tries_full_path = game.ranks.sum(game.p) >= _MANY_ROWS and self._has_affine_costs
            self._is_hard = layout(game).is_regularised[: game.p] == 0
            self._in_x = F.in_x
            self._in_x_rows, self._in_x_columns = F.rows[self._in_x], F.columns[self._in_x]
            self._R_x_transposed = compact(game.R_x.T)
        self._successes = _MOST_SUCCESSES
        self._perturbation: Array | float = 0.0
        self._factored: Equilibrium | None = None  # the one whose factors the system holds

    def solve(
        self, x: Array, mu: float, start: Equilibrium | None = None, tolerance: float = 0.01,
        perturbation: Array | float = 0.0,
    ) -> Equilibrium | None:  # fmt: skip
        """The equilibrium with slack * multiplier = mu (1 +- tolerance), or None on failure.

        From a start with a larger mu, or from none, it follows the central path down to mu.
        `perturbation` is added to the pseudo-gradient, to break ties.
        """
        self._perturbation = perturbation
        try:
            self._factored = self._solve(x, mu, start, tolerance)
        finally:
            self._perturbation = 0.0
        return self._factored

    def _solve(
        self, x: Array, mu: float, start: Equilibrium | None, tolerance: float
    ) -> Equilibrium | None:
        if start is None:
            if self._tries_full_path and (
                reply := self._full_path(x, mu, *next(self._cold_starts(x, mu)), tolerance)
            ):
                return reply
            for state, target in self._cold_starts(x, mu):
                if reply := self._follow(x, mu, state, target, tolerance, _COLD_STEPS):
                    return reply
            return None
        if (target := 0.09 * start.mu) > mu:
            is_promising = self._tries_full_path and self._is_affine and mu > 0
            if is_promising and (reply := self._full_path(x, mu, start.state, target, tolerance)):
                return reply
            return self._follow(x, mu, start.state, target, tolerance, _COLD_STEPS)
        if self._has_affine_costs and self._successes > 0:
            reply = self._full_steps(x, mu, start.state, mu, tolerance)
            self._successes = min(self._successes + (1 if reply else -4), _MOST_SUCCESSES)
            if reply is not None:
                return reply
        return self._follow(x, mu, start.state, mu, tolerance, _WARM_STEPS)

    def _full_path(
        self, x: Array, mu: float, state: Array, target: float, tolerance: float
    ) -> Equilibrium | None:
        """Follow the central path by full steps. A game on which they fail does without them."""
        reply = self._full_steps(x, mu, state, target, tolerance)
        self._tries_full_path = reply is not None
        return reply

    def _follow(
        self, x: Array, mu: float, state: Array, target: float, tolerance: float, steps: int
    ) -> Equilibrium | None:
        """Interior-point steps, with the smoothing falling from `target` to mu."""
        rhs = self.game.rhs(x)
        model, stalled = self.linearise(x, state, rhs), 0
        for _ in range(steps):
            if model is None:
                return None
            step = self.step(state, target, REGULARISATION * target)
            if not step.size + step.blocking < np.inf:
                return None
            length = min(1.0, _TO_BOUNDARY / max(step.blocking, 1e-300))
            if (stalled := stalled + 1 if length < _TINY_STEP else 0) > _MOST_STALLED:
                return None
            accuracy = tolerance * target
            if self._is_affine:
                state, settled = state + length * step.direction, True
            else:
                state, model, length, miss = self._damped(
                    x, state, rhs, model, step, length, target
                )
                if not self._is_curved:
                    is_still = step.size <= _STILL * (1 + step.norm)
                    settled = miss <= _TANGENT * accuracy + EPSILON or is_still
                else:
                    settled = miss <= accuracy + _STILL
            if target > mu:
                target = max(mu, target * (0.1 if length > 0.9 else 0.4 if length > 0.5 else 1.0))
            elif length == 1 and settled and step.error <= accuracy:
                return Equilibrium(x, mu, state, self.stack(x, state), step.norm)
        return None

    def _full_steps(
        self, x: Array, mu: float, state: Array, target: float, tolerance: float
    ) -> Equilibrium | None:
        """Full steps, with the smoothing falling from `target` to mu.

        They leave y's bounds on the way, so F must be affine.
        """
        model = self.linearise(x, state, rhs := self.game.rhs(x))
        for _ in range(_FULL_STEPS + (round(np.log10(target / mu)) if target > mu > 0 else 0)):
            if model is None:
                break
            step = self.step(state, target, REGULARISATION * target)
            if not step.size + step.blocking < np.inf:
                break
            state = recentred(self.system, state, step, target)
            is_done = step.error <= min(tolerance, 1 - CENTRALITY) * mu and step.blocking < 1
            if target > mu and step.error <= _ROUGHLY_CENTRED * target:
                target, is_done = max(mu, 0.1 * target), False
            elif not is_done:
                with self.timer("linear algebra"):
                    self.system.iterate_locally(state, target, REGULARISATION * target)
            if not self._is_affine:
                before, model = model, self.linearise(x, state, rhs)
                miss = self._tangents.misses(before, model).worst if is_done and model else np.inf
                is_done = miss <= tolerance * mu + _STILL
            if is_done:
                return Equilibrium(x, mu, state.copy(), self.stack(x, state), step.norm)
        self.timer.counts["restarts"] += 1
        return None

    def step(self, state: Array, mu: float, reg: float) -> Step:
        self.timer.poll()
        self.timer.counts["newton steps"] += 1
        self._factored = None
        with self.timer("linear algebra"):
            return self.system.step(state, mu, reg)

    def stack(self, x: Array, state: Array) -> Array:
        game, system = self.game, self.system
        y = np.minimum(np.maximum(state[system.y_places], game.y_lower), game.y_upper)
        return game.stack(x, y, state[system.multiplier_places] if game.D.shape[0] else None)

    def point(self, at: Equilibrium) -> Point:
        return Point(at.x, at.v[self.game.parts[1]], at.state[self.system.multiplier_places])

    def factor(self, at: Equilibrium) -> None:
        """Have the system hold the factors of the KKT matrix at this equilibrium."""
        if at is not self._factored:
            self.linearise(at.x, at.state, self.game.rhs(at.x))
            self.step(at.state, at.mu, REGULARISATION * at.mu)
            self._factored = at

    def adjoint(self, at: Equilibrium, gradient: Array) -> Array:
        """The derivative in x, along the equilibria, of a function with this gradient in v.

        With M the KKT matrix and a = M^-T (its gradient in y and the multipliers), that is its
        gradient in x plus a' (-dF/dx, G, H), less a' times the curves' slopes in x.
        """
        self.factor(at)
        game, v = self.game, at.v
        in_x, in_y, in_multipliers = game.unstack(gradient)
        if in_multipliers is None:
            in_multipliers = np.zeros(game.p + game.r)
        with self.timer("linear algebra"):
            adjoint = self.system.solve_transposed(right := np.concatenate((in_y, in_multipliers)))
            if at.mu == 0 and not self._is_curved:  # its tiny pivots cost ten digits
                adjoint += self.system.solve_transposed(right - self._transposed(at, adjoint))
        with self.timer("derivatives"):
            entries = self._F.entries_in_x(self._tangents.argument(v, at.state))
            weights = entries * adjoint[self._in_x_rows]
            through_costs = np.bincount(self._in_x_columns, weights, game.m)
            through_rows = self._R_x_transposed @ adjoint[game.n :]
            if game.curves is not None:
                in_z = game.curves.gradient(v[: game.m + game.n], adjoint[game.n :])
                through_rows -= in_z[: game.m]
        return in_x + game.ranks.sum(through_rows - through_costs)

    def _transposed(self, at: Equilibrium, vector: Array) -> Array:
        """The transpose of the KKT matrix at an exact equilibrium, times (y, multipliers)."""
        game, system, (y, w) = self.game, self.system, np.split(vector, [self.game.n])
        in_v, reg = self._F.jacobian(at.v).T @ y, system.static_regularisation
        through_sums = game.K.T @ game.ranks.sum(in_v[game.parts[2]])
        theta = reg * layout(game).is_regularised
        duals = at.state[system.multiplier_places[: game.p]]
        theta[: game.p] += at.state[system.slack_places] / duals
        top = in_v[game.parts[1]] + through_sums + reg * y + game.R.T @ w
        return np.concatenate((top, game.R @ y - theta * w))

    def _cold_starts(self, x: Array, mu: float) -> Iterator[tuple[Array, float]]:
        """States with their smoothing. The first suits every monotone game."""
        game = self.game
        # Off zero, where logarithms and quotients tend to be undefined.
        for guess in (0.0, 0.6, -0.6, 6.0, -6.0, 600.0):
            y = inside(game.y_lower, game.y_upper, np.full(game.n, guess), 0.5)
            size = largest(game.pseudo_gradient(game.stack(x, y)))
            if game.curves is not None:
                size += 0 * largest(game.curves.gradient(np.r_[x, y], game.is_curved)[game.m :])
            if (size := game.ranks.max(np.nan_to_num(size, nan=np.inf, posinf=np.inf))) < np.inf:
                break
        yield self._centred(x, y, mu, max(size, 1.0))
        # In other games the central path can turn back. Gradient play, and little smoothing,
        # lead to a stable equilibrium instead.
        if len(game.coupling) and game.ranks.sum(game.n) <= _RETRIED_VARIABLES:
            for direction in (0.0, 3.0, -3.0):
                guess_y = y + direction
                for length in 0.3 / np.sqrt(np.arange(1, 200)):
                    guess_y = inside(game.y_lower, game.y_upper, guess_y, _MARGIN)
                    slopes = game.pseudo_gradient(game.stack(x, guess_y))
                    slopes = np.clip(np.nan_to_num(slopes), -1, 1)
                    guess_y -= length * (1 + np.abs(guess_y)) * slopes
                yield self._centred(
                    x, inside(game.y_lower, game.y_upper, guess_y, _MARGIN), mu, _MARGIN
                )

    def _centred(self, x: Array, y: Array, mu: float, multiplier: float) -> tuple[Array, float]:
        """The state at y whose multipliers are about `multiplier`, and its smoothing."""
        game = self.game
        slacks = game.slacks(x, y)
        excess = game.ranks.max(float(np.max(-slacks, initial=0.5)))
        slacks = np.where(self._is_hard, slacks, np.maximum(slacks, excess))
        target = max(mu, min(multiplier * excess, 1e6))
        return self.system.pack(y, np.r_[target / slacks, np.zeros(game.r)], slacks), target

    def linearise(
        self, x: Array, state: Array, rhs: Array, factors: Factors | None = None
    ) -> Tangent | None:
        """Load the tangent at the state, or return None where a function is undefined.

        With `factors`, the system gets the conditions in that scaling, and so must the state be.
        """
        self._factored = None
        with self.timer("derivatives"):
            v = x if self._is_affine and not self._is_curved else self.stack(x, state)
            return self._tangents.load(v, state, rhs, self._perturbation, factors)

    def _damped(
        self, x: Array, state: Array, rhs: Array, model: Tangent, step: Step, length: float,
        mu: float,
    ) -> tuple[Array, Tangent | None, float, float]:  # fmt: skip
        """Shorten a step until all is defined at its end, and close enough to its tangent."""
        for _ in range(60):
            trial = state + length * step.direction
            if (reached := self.linearise(x, trial, rhs)) is not None:
                worst, miss, change, of_rows = self._tangents.misses(model, reached)
                allowed = 0.5 * max(change, length * (step.residual + mu)) + ROUNDING
                if miss <= allowed and of_rows <= 1:
                    return trial, reached, length, worst
            length *= 0.4
        return state, None, 0.0, np.inf
