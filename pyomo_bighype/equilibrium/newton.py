"""Newton's method on the followers' smoothed KKT conditions, and its adjoint."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_bighype.equilibrium.choice import system_for
from pyomo_bighype.equilibrium.system import KEPT, Step, System, layout, mended
from pyomo_bighype.equilibrium.watch import Watch
from pyomo_bighype.game.arrays import Array, compact, largest
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.scaling import inside

REGULARISATION = 1e-4  # times mu. It gives flat directions and sets with no interior one answer
_TO_BOUNDARY = 0.99
_WARM_STEPS, _COLD_STEPS, _LEAPS = 30, 200, 25
_JAMMED = 20  # tiny steps in a row
_RETRIED_VARIABLES = 2000
_CREDIT = 20  # full steps are given up on a game where they fail more than one time in five


class Reply(NamedTuple):
    """The followers' smoothed equilibrium at x."""

    x: Array
    mu: float
    state: Array
    v: Array  # the argument of the game's functions
    strain: float  # large where a follower is infeasible or unbounded, and only `reg` holds it


class Newton:
    """Solves a scaled game. `tilt` is added to the pseudo-gradient, to break ties."""

    def __init__(self, game: Game, watch: Watch, system: System | None = None) -> None:
        self.game, self.watch = game, watch
        with watch("set-up"):
            self.system = system or system_for(game, watch)
            self._F = F = game.pseudo_gradient
            self._is_affine = not game.ranks.max(int(not F.is_affine_in_y))
            self._is_hard = layout(game).is_soft[: game.p] == 0
            self._in_x = np.flatnonzero(F.columns < game.m)
            self._in_x_rows, self._in_x_columns = F.rows[self._in_x], F.columns[self._in_x]
            self._R_x_transposed = compact(game.R_x.T)
        self._credit = _CREDIT
        self.tilt: Array | float = 0.0

    def solve(
        self, x: Array, mu: float, start: Reply | None = None, tolerance: float = 0.01
    ) -> Reply | None:
        """The equilibrium with slack * multiplier = mu (1 +- tolerance), or None on failure.

        From a start with a larger mu, or from none, it follows the central path down to mu.
        """
        levels = self.game.levels(x)
        if start is None:
            for state, target in self._cold_starts(x, levels, mu):
                if reply := self._follow(x, mu, state, target, tolerance, _COLD_STEPS):
                    return reply
            return None
        if (target := 0.09 * start.mu) > mu:
            return self._follow(x, mu, start.state, target, tolerance, _COLD_STEPS)
        if self._is_affine and self._credit > 0 and self.linearise(x, start.state, levels):
            reply = self._leap(x, mu, start.state, tolerance)
            self._credit = min(self._credit + (1 if reply else -4), _CREDIT)
            if reply is not None:
                return reply
        return self._follow(x, mu, start.state, mu, tolerance, _WARM_STEPS)

    def _follow(
        self, x: Array, mu: float, state: Array, target: float, tolerance: float, steps: int
    ) -> Reply | None:
        """Interior-point steps, with the smoothing falling from `target` to mu."""
        levels = self.game.levels(x)
        model, jammed = self.linearise(x, state, levels), 0
        for _ in range(steps):
            if model is None:
                return None
            step = self.step(state, target, REGULARISATION * target)
            if not step.size + step.blocking < np.inf:
                return None
            length = min(1.0, _TO_BOUNDARY / max(step.blocking, 1e-300))
            if (jammed := jammed + 1 if length < 1e-3 else 0) > _JAMMED:
                return None
            accuracy = tolerance * target
            if self._is_affine:
                state, settled = state + length * step.direction, True
            else:
                state, model, length, miss = self._damped(
                    x, state, levels, model, step, length, target
                )
                settled = miss <= 0.01 * accuracy + 1e-15 or step.size <= 1e-11 * (1 + step.strain)
            if target > mu:
                target = max(mu, target * (0.1 if length > 0.9 else 0.4 if length > 0.5 else 1.0))
            elif length == 1 and settled and step.error <= accuracy:
                return Reply(x, mu, state, self.stack(x, state), step.strain)
        return None

    def _leap(self, x: Array, mu: float, state: Array, tolerance: float) -> Reply | None:
        """Full steps from a warm start. They leave y's bounds on the way, so F must be affine."""
        for _ in range(_LEAPS):
            step = self.step(state, mu, REGULARISATION * mu)
            if not step.size + step.blocking < np.inf:
                break
            state = mended(self.system, state, step, mu)
            if step.error <= min(tolerance, 1 - KEPT) * mu and step.blocking < 1:
                return Reply(x, mu, state.copy(), self.stack(x, state), step.strain)
            with self.watch("linear algebra"):
                self.system.catch_up(state, mu, REGULARISATION * mu)
        self.watch.counts["restarts"] += 1
        return None

    def step(self, state: Array, mu: float, reg: float) -> Step:
        self.watch.poll()
        self.watch.counts["newton steps"] += 1
        with self.watch("linear algebra"):
            return self.system.step(state, mu, reg)

    def stack(self, x: Array, state: Array) -> Array:
        game, system = self.game, self.system
        y = np.minimum(np.maximum(state[system.y_places], game.y_lower), game.y_upper)
        return game.stack(x, y, state[system.multiplier_places] if game.D.shape[0] else None)

    def pull_back(self, v: Array, gradient: Array) -> Array:
        """The derivative in x of a function of v, along the equilibrium last solved for."""
        game = self.game
        in_x, in_y, in_multipliers = game.unstack(gradient)
        if in_multipliers is None:
            in_multipliers = np.zeros(game.p + game.r)
        with self.watch("linear algebra"):
            adjoint = self.system.solve_transposed(np.concatenate((in_y, in_multipliers)))
        with self.watch("derivatives"):
            weights = self._F.linearize(v)[1][self._in_x] * adjoint[self._in_x_rows]
            through_costs = np.bincount(self._in_x_columns, weights, game.m)
            through_rows = self._R_x_transposed @ adjoint[game.n :]
        return in_x + game.ranks.sum(through_rows - through_costs)

    def _cold_starts(self, x: Array, levels: Array, mu: float) -> Iterator[tuple[Array, float]]:
        """States with their smoothing. The first suits every monotone game."""
        game = self.game
        # Off zero, where logarithms and quotients tend to be undefined.
        for guess in (0.0, 0.6, -0.6, 6.0, -6.0, 600.0):
            y = inside(game.y_lower, game.y_upper, np.full(game.n, guess), 0.5)
            size = largest(self._F(game.stack(x, y)))
            if (size := game.ranks.max(np.nan_to_num(size, nan=np.inf, posinf=np.inf))) < np.inf:
                break
        yield self._centred(y, levels, mu, max(size, 1.0))
        # In other games the central path can turn back. Gradient play, and little smoothing,
        # lead to a stable equilibrium instead.
        if len(game.coupling) and game.ranks.sum(game.n) <= _RETRIED_VARIABLES:
            for direction in (0.0, 3.0, -3.0):
                guess_y = y + direction
                for length in 0.3 / np.sqrt(np.arange(1, 200)):
                    guess_y = inside(game.y_lower, game.y_upper, guess_y, 1e-2)
                    slopes = np.clip(np.nan_to_num(self._F(game.stack(x, guess_y))), -1, 1)
                    guess_y -= length * (1 + np.abs(guess_y)) * slopes
                yield self._centred(
                    inside(game.y_lower, game.y_upper, guess_y, 1e-2), levels, mu, 1e-2
                )

    def _centred(self, y: Array, levels: Array, mu: float, pull: float) -> tuple[Array, float]:
        """The state at y whose multipliers are about `pull`, and its smoothing."""
        game = self.game
        slacks = levels[: game.p] - game.A @ y
        excess = game.ranks.max(float(np.max(-slacks, initial=0.5)))
        slacks = np.where(self._is_hard, slacks, np.maximum(slacks, excess))
        target = max(mu, min(pull * excess, 1e6))
        return self.system.pack(y, np.r_[target / slacks, np.zeros(game.r)], slacks), target

    def linearise(self, x: Array, state: Array, levels: Array) -> tuple[Array, Array, Array] | None:
        """Load F's tangent at the state. Returns (v, F, J), or None where F is undefined."""
        with self.watch("derivatives"):
            v = self.stack(x, state)
            values, entries = self._F.linearize(v)
            constant = values - self._along_followers(entries, v) + self.tilt
            if self.game.ranks.max(int(not np.isfinite(constant).all())):
                return None
            self.system.load(entries, constant, levels)
        return v, values, entries

    def _along_followers(self, entries: Array, v: Array) -> Array:
        """J times v, without the columns of x."""
        products = entries * v[self._F.columns]
        products[self._in_x] = 0.0
        return np.bincount(self._F.rows, products, self.game.n)

    def _damped(
        self, x: Array, state: Array, levels: Array, model: tuple[Array, Array, Array],
        step: Step, length: float, mu: float,
    ) -> tuple[Array, tuple[Array, Array, Array] | None, float, float]:  # fmt: skip
        """Shorten a step until F is defined at its end, and close enough to its tangent."""
        v, values, entries = model
        for _ in range(60):
            trial = state + length * step.direction
            if (reached := self.linearise(x, trial, levels)) is not None:
                predicted = self._along_followers(entries, reached[0] - v)
                sizes = largest(reached[1] - values - predicted), largest(predicted)
                miss, change = self.game.ranks.max(sizes)
                if miss <= 0.5 * max(change, length * (step.residual + mu)) + 1e-13:
                    return trial, reached, length, miss
            length *= 0.4
        return state, None, 0.0, np.inf
