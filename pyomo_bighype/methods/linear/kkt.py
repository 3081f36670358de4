"""The KKT conditions of linear followers, as a polyhedron with complementary pairs."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.linear.quadratic import Matrices
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows
from pyomo_bighype.numerics.graphs import column_components

ZERO = 1e-10  # the simplex method's own tolerance


class Kkt:
    """Minimise a quadratic in z = (x, y, sigma, multipliers), with `rows @ z` within `sides`, z
    within `bounds`, and `slacks(z) * z[self.prices]` zero.

    The rows are the followers' inequalities but for bounds, their equalities, the aggregates'
    definitions, the followers' stationarity and the leader's constraints.
    """

    def __init__(self, game: Game) -> None:
        self.game, matrices = game, Matrices.of(game)
        m, n, k, p, r = game.m, game.n, game.K.shape[0], game.p, game.r
        self.size, self.first_multiplier = m + n + k + p + r, m + n + k
        self.prices = slice(m + n + k, m + n + k + p)
        to_v = sp.block_diag([sp.eye_array(m + n + k), game.D], format="csr")
        self.constant, self.gradient = matrices.constant, to_v.T @ matrices.gradient
        self.hessian = sp.csr_array(to_v.T @ matrices.hessian @ to_v)

        primal = self._widen(sp.hstack([-game.R_x, game.R]), 0)
        self.pair_rows, self.inequalities = primal[:p], np.flatnonzero(~game.is_bound)
        self.stationarity = matrices.jacobian @ to_v + self._widen(game.R.T, m + n + k)
        shift = game.constraints.constant
        blocks = [
            (primal[self.inequalities], -np.inf, game.b[self.inequalities]),
            (primal[p:], game.d, game.d),
            (self._widen(sp.hstack([game.K, -sp.eye_array(k)]), m), 0.0, 0.0),
            (self.stationarity, -matrices.cost, -matrices.cost),
            (game.constraints.linear @ to_v, game.lower - shift, game.upper - shift),
        ]
        self.rows = sp.vstack([block[0] for block in blocks], format="csr")
        self.rows.eliminate_zeros()
        self.sides = Box(
            *(np.concatenate([np.full(b[0].shape[0], b[end]) for b in blocks]) for end in (1, 2))
        )
        self.bounds = Box(
            np.r_[game.x_lower, game.y_lower, np.repeat([-np.inf, 0, -np.inf], [k, p, r])],
            np.r_[game.x_upper, game.y_upper, np.full(k + p + r, np.inf)],
        )

    def _widen(self, matrix: Sparse, first: int) -> Sparse:
        """The matrix with a column for each entry of z, its own from `first` on."""
        matrix = sp.csr_array(matrix)
        entries = matrix.data, matrix.indices + first, matrix.indptr
        return sp.csr_array(entries, shape=(matrix.shape[0], self.size))

    def objective(self, z: Array) -> float:
        return self.constant + float((self.gradient + 0.5 * (self.hessian @ z)) @ z)

    def slacks(self, z: Array) -> Array:
        return np.maximum(self.game.b - self.pair_rows @ z, 0)

    def slope(self, z: Array) -> Array:
        return self.gradient + self.hessian @ z

    def violations(self, z: Array) -> Array:
        """Slack times multiplier for each pair, or exactly zero if either is as good as zero."""
        slacks, prices = self.slacks(z), z[self.prices]
        return slacks * prices * (np.minimum(slacks, prices) > ZERO)

    def is_complementary(self, z: Array) -> bool:
        return not self.violations(z).any()

    def around(self, z: Array, radius: float) -> Box:
        """The bounds, narrowed to a box around z."""
        return Box(self.bounds.clip(z - radius), self.bounds.clip(z + radius))

    def face(self, is_tight: Array) -> tuple[Box, Array]:
        """Bounds and lower sides under which the marked pairs have no slack, the rest no price."""
        game, (lower, upper) = self.game, (end.copy() for end in self.bounds)
        upper[self.prices][~is_tight] = 0.0
        entries = game.A.indptr[np.flatnonzero(is_tight & game.is_bound)]
        columns, is_upper = game.m + game.A.indices[entries], game.A.data[entries] > 0
        lower[columns[is_upper]] = upper[columns[is_upper]]
        upper[columns[~is_upper]] = lower[columns[~is_upper]]
        sides, rows = self.sides.lower.copy(), np.flatnonzero(is_tight[self.inequalities])
        sides[rows] = self.sides.upper[rows]
        return Box(lower, upper), sides

    def point(self, z: Array) -> Point:
        x, y = self.game.parts[:2]
        return Point(z[x].copy(), z[y].copy(), z[self.first_multiplier :].copy())

    @cached_property
    def is_dual(self) -> Array | None:
        """Marks the multipliers and the decisions that rows join to them.

        None if rows join these to y too, as a follower's curvature does, or a decision that enters
        both a cost and a row.
        """
        label = column_components(self.rows)
        is_dual = np.isin(label, label[self.first_multiplier :])
        is_primal = np.isin(label, label[self.game.m : self.first_multiplier])
        if (is_dual & is_primal).any():
            return None
        # A decision that no row ties to either side goes opposite those that it multiplies.
        opposes = (abs(self.hessian) @ is_primal.astype(float) > 0) & ~is_primal
        return is_dual | np.isin(label, label[opposes])

    @cached_property
    def is_bilinear(self) -> bool:
        """Whether the polyhedron is a product of two, and the objective linear in each."""
        if (is_dual := self.is_dual) is None:
            return False
        return bool((is_dual[entry_rows(self.hessian)] != is_dual[self.hessian.indices]).all())

    @cached_property
    def unit_penalty(self) -> Array:
        """For each pair, the penalty that values its follower's cost as the leader does.

        The duality gap holds products of prices and quantities. Where the objective holds some of
        them too, the ratio of their factors is that value. Else it is the ratio of the gradients.
        """
        game = self.game
        sums = sp.vstack([sp.csr_array((game.m, game.n)), sp.eye_array(game.n), game.K])
        to_y = self._widen(sums.T, 0)
        duals = self._widen(game.R_x.T, self.first_multiplier)  # products with x in a row
        owner = np.r_[np.zeros(self.first_multiplier, dtype=int), game.row_owner]
        ours, theirs = np.zeros((2, game.N))
        for gap, objective, owners in (
            (self.stationarity, to_y @ self.hessian, game.y_owner),
            (sp.csr_array(duals.T), self.hessian[:, : game.m], owner),
        ):
            ours += np.bincount(owners, (abs(objective) * (gap != 0)).sum(axis=1), game.N)
            theirs += np.bincount(owners, (abs(gap) * (objective != 0)).sum(axis=1), game.N)
        slope = abs(self.gradient) + abs(self.hessian).sum(axis=1)
        felt = np.r_[abs(to_y) @ slope, slope[self.first_multiplier :]]
        owners = np.r_[game.y_owner, game.row_owner]
        slopes, counts = np.bincount(owners, felt, game.N), np.bincount(owners, felt > 0, game.N)
        rough = np.where(counts > 0, slopes / np.maximum(counts, 1), slope.sum() / game.n or 1.0)
        return np.where(ours > 0, ours / np.where(ours > 0, theirs, 1), rough)[game.A_owner]
