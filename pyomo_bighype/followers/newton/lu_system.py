"""The KKT system in NumPy and SciPy, for games that are small, single or widely coupled."""

import numpy as np

from pyomo_bighype.followers.newton.system import Step, layout
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, compact, entry_rows, from_entries


class LuSystem:
    """A `System` on one matrix, whose unknowns are y, the multipliers of long rows, and sigma."""

    def __init__(self, game: Game) -> None:
        self._game = game
        n, p, count = game.n, game.p, game.p + game.r
        self._kinds = kinds = layout(game)
        self.y_places, self.multiplier_places = np.arange(n), n + np.arange(count)
        self.slack_places = n + count + np.arange(p)

        R, J_rows = game.R, game.pseudo_gradient.rows
        is_single = (np.diff(R.indptr) == 1) & (np.arange(count) < p)
        self._singles, self._long = np.flatnonzero(is_single), np.flatnonzero(~is_single)
        self._single_columns = R.indices[R.indptr[self._singles]]
        self._single_values = R.data[R.indptr[self._singles]]
        long = R[self._long]
        long_rows, border = n + entry_rows(long), n + len(self._long)
        self._order = order = border + len(game.coupling)
        diagonal = np.arange(order)
        blocks = [
            (J_rows[kinds.own], kinds.own_columns),
            (J_rows[kinds.shared], border + kinds.shared_columns),
            (long_rows, long.indices),
            (long.indices, long_rows),
            (border + kinds.K_rows, kinds.K_columns),
            (diagonal, diagonal),
        ]
        rows, columns = (np.concatenate(part).astype(np.int64) for part in zip(*blocks))
        self._factors = game.ranks.factors(rows, columns, order, len(game.coupling))
        self.static_regularisation = self._factors.static_regularisation
        self._from_J = np.r_[kinds.own, kinds.shared]
        fixed = np.r_[long.data, long.data, kinds.K_values]
        self._values = np.r_[np.zeros(len(self._from_J)), fixed, -np.ones(order)]
        self._diagonal = self._values[len(self._values) - order :]
        self._J_rows = J_rows[self._from_J]
        self._J_columns = np.r_[kinds.own_columns, n + kinds.shared_columns]
        self._R, self._R_transposed = compact(R), compact(R.T)
        self._varying = np.flatnonzero(game.is_curved[entry_rows(R)])
        if len(self._varying):  # the transpose shares its values
            self._R = R.copy()
            self._R_transposed = self._R.T
        self._long_entries = np.flatnonzero(~is_single[entry_rows(R)])
        shape = (len(game.coupling), n)
        self._K = compact(from_entries(kinds.K_values, kinds.K_rows, kinds.K_columns, shape))

    def pack(self, y: Array, multipliers: Array, slacks: Array) -> Array:
        return np.concatenate((y, multipliers, slacks))

    def load(self, entries: Array, constant: Array, rhs: Array) -> None:
        self._values[: len(self._from_J)] = entries[self._from_J]
        self._constant, self._rhs = constant, rhs

    def load_rows(self, values: Array, multiplier: float) -> None:
        if len(values):
            entries, start = self._R.data, len(self._from_J)
            entries[self._varying] = values
            self._single_values = entries[self._R.indptr[self._singles]]
            long = np.tile(entries[self._long_entries], 2)
            self._values[start : start + len(long)] = long

    def step(self, state: Array, mu: float, reg: float) -> Step:
        game, soft = self._game, self._kinds.is_regularised
        n, p = game.n, game.p
        y, multipliers, slacks = state[:n], state[n : n + len(soft)], state[n + len(soft) :]
        inputs = np.concatenate((y, game.ranks.sum(self._K @ y)))
        products = self._values[: len(self._from_J)] * inputs[self._J_columns]
        residual = self._constant + np.bincount(self._J_rows, products, n) + reg * y
        residual += self._R_transposed @ multipliers

        ratio, centre = slacks / multipliers[:p], mu / multipliers[:p]
        row_residual = self._rhs - self._R @ y + reg * soft * multipliers
        row_residual[:p] -= centre
        theta = (reg + self.static_regularisation) * soft
        theta[:p] += ratio
        self._inverse_theta = 1 / theta[self._singles]
        self._weights = self._single_values * self._inverse_theta
        from_singles = np.bincount(self._single_columns, self._weights * self._single_values, n)
        self._diagonal[:n] = from_singles + (reg + self.static_regularisation)
        self._diagonal[n : n + len(self._long)] = -theta[self._long]
        self._factors.factor(self._values)

        dy, dw = self.solve(-residual, row_residual, False)
        ds = centre - slacks - ratio * dw[:p]
        direction = np.concatenate((dy, dw, ds))
        shrinking = np.minimum(ds / slacks, dw[:p] / multipliers[:p])
        measures = (
            -shrinking.min(initial=0.0),
            np.abs(ds * dw[:p]).max(initial=0.0),
            np.abs(dy).max(initial=0.0),
            np.abs(residual).max(initial=0.0),
            np.abs(np.concatenate((y + dy, soft * (multipliers + dw)))).max(initial=0.0),
        )
        return Step(direction, *game.ranks.max(measures))

    def iterate_locally(self, state: Array, mu: float, reg: float) -> None:
        """One matrix holds all followers, so none can step alone."""

    def solve_transposed(self, right: Array) -> Array:
        n = self._game.n
        return np.concatenate(self.solve(right[:n], right[n:], True))

    def solve(self, top: Array, bottom: Array, transposed: bool = False) -> tuple[Array, Array]:
        """The changes of y and of the multipliers, with the last matrix."""
        n, long = self._game.n, self._long
        of_singles = bottom[self._singles]
        right = np.zeros(self._order)
        right[:n] = top + np.bincount(self._single_columns, self._weights * of_singles, n)
        right[n : n + len(long)] = bottom[long]
        solution = self._factors.solve(right, transposed)
        dy, dw = solution[:n], np.empty(len(bottom))
        dw[long] = solution[n : n + len(long)]
        moved = self._single_values * dy[self._single_columns]
        dw[self._singles] = (moved - of_singles) * self._inverse_theta
        return dy, dw
