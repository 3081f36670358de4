"""The bilevel problem as one program with complementarity constraints (an MPCC).

On each branch, which is one active set, it is smooth in (x, y, multipliers) together. That fails
where a curved row has collapsed: its set is a point, its multiplier grows without end, and y moves
like the root of x. Such a row's multiplier and the x in it are held, which holds its y too.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.functions import Entries
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.structure import implicit_variables
from pyomo_bighype.numerics.arrays import Array, from_entries, largest
from pyomo_bighype.numerics.timer import Timer

_DENSE_UNKNOWNS = 320  # up to here dense matrices are faster than sparse ones
_ROUNDING = 1e-11  # a constraint that is violated by less counts as met
_COLLAPSED = 1e4  # the multiplier of a ball whose radius is about 1e-4 in a scaled game
_APEX = 1e-6  # a cone with a smaller t is at its apex
PENALTY = 1e3  # on the leader's constraints, which a branch may be unable to meet


class Branch(NamedTuple):
    """Which rows of A have no slack, and which no multiplier. A row in neither is relaxed."""

    active: Array
    inactive: Array

    @classmethod
    def of(cls, active: Array) -> "Branch":
        return cls(active, ~active)


class Trial(NamedTuple):
    """A point z = (x, y, sigma, multipliers), with the values of the problem's functions."""

    z: Array
    v: Array
    objective: float
    equations: Array  # stationarity, the aggregates' definitions, the rows of C
    slacks: Array
    constraints: Array  # the leader's sides, each at most zero
    infeasibility: float  # the largest of those

    @property
    def merit(self) -> float:
        return self.objective + PENALTY * self.infeasibility


class Model(NamedTuple):
    """First derivatives in z at a trial."""

    gradient: Array
    equations: Any
    constraints: Any
    rows: Any  # of A, whose slacks fall by rows @ step


class Weights(NamedTuple):
    """The multipliers of the problem's own conditions."""

    stationarity: Array
    rows: Array  # of A, then of C
    constraints: Array  # the leader's


class Mpcc:
    """The functions of the problem in z, with dense derivatives if it is small."""

    def __init__(self, game: Game, timer: Timer) -> None:
        self.game, self.timer = game, timer
        m, n, k, rows = game.m, game.n, game.K.shape[0], game.p + game.r
        self._w = w = m + n + k
        self._size = size = w + rows
        self.is_dense = size <= _DENSE_UNKNOWNS
        # Among dense matrices, eliminating them would cost more than it saves.
        self.implicit = np.zeros(0, int) if self.is_dense else implicit_variables(game)
        R, R_x, K, D = (matrix.tocoo() for matrix in (game.R, game.R_x, game.K, game.D))

        def build(height: int, *blocks: tuple[Any, Any, Any]) -> Any:
            values, rows, columns = map(np.concatenate, zip(*blocks))
            return self.matrix(values, rows, columns, (height, size))

        eye = np.arange(w)
        self.to_v = build(game.width, (np.ones(w), eye, eye), (D.data, w + D.row, w + D.col))
        residuals = build(rows, (R.data, R.row, m + R.col), (-R_x.data, R_x.row, R_x.col))
        self._A = residuals[: game.p]
        equal, equal_x = R.row >= game.p, R_x.row >= game.p
        self._linear = build(
            n + k + game.r,
            (R.data, R.col, w + R.row),
            (K.data, n + K.row, m + K.col),
            (-np.ones(k), n + eye[:k], m + n + eye[:k]),
            (R.data[equal], n + k - game.p + R.row[equal], m + R.col[equal]),
            (-R_x.data[equal_x], n + k - game.p + R_x.row[equal_x], R_x.col[equal_x]),
        )
        self._constant = np.r_[np.zeros(n + k), -game.d]
        above = np.flatnonzero(np.isfinite(game.upper))
        below = np.flatnonzero(np.isfinite(game.lower))
        signs = np.r_[np.ones(len(above)), -np.ones(len(below))]
        self.sides = self.matrix(
            signs, np.arange(len(signs)), np.r_[above, below], (len(signs), len(game.lower))
        )
        self._rhs = np.r_[game.upper[above], -game.lower[below]]
        self._F = game.lagrangian.F if game.has_curves else game.pseudo_gradient
        # Where each entry of F's argument lies in z. No cost uses the duals.
        self._columns = np.r_[: game.width, w + np.flatnonzero(game.is_curved)]
        self.is_linear = game.kind != "general" and bool((game.constraints.degree == 1).all())
        self._fixed: Model | None = None
        self._bends = np.flatnonzero(game.lagrangian.bends[: game.p] if game.has_curves else [])

    def collapsed(self, z: Array) -> Array:
        """The rows of A that have collapsed."""
        if not len(self._bends):
            return self._bends
        rows = self._bends[z[self._w + self._bends] > _COLLAPSED]
        return np.union1d(rows, self.apexes(z)[0])

    def apexes(self, z: Array) -> tuple[Array, Array]:
        return self.game.lagrangian.apexes(z[self.game.parts[0]], z[self.game.parts[1]], _APEX)

    def held(self, z: Array) -> Array:
        """The entries of z that collapsed rows hold: the x in them, and their multipliers."""
        game, rows = self.game, self.collapsed(z)
        if game.curves is None or not len(rows):
            return rows
        columns = np.union1d(game.G[rows].indices, game.curves.pattern[rows].indices)
        return np.r_[columns[columns < game.m], self._w + rows]

    def is_at_apex(self, z: Array) -> bool:
        """Whether a follower has chosen the apex of a cone, where no branch is smooth."""
        return len(self._bends) > 0 and len(self.apexes(z)[1]) > 0

    def size(self, trial: Trial) -> float:
        """The largest entry of z, to which rounding errors are in proportion."""
        z = trial.z
        return largest(np.delete(z, self._w + self._bends) if len(self._bends) else z)

    def matrix(self, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
        if not self.is_dense:
            return from_entries(values, rows, columns, shape)
        places = (rows * shape[1] + columns).astype(int)
        return np.bincount(places, values, shape[0] * shape[1]).astype(float).reshape(shape)

    def trial(self, point: Point) -> Trial:
        return self.evaluate(
            np.concatenate((point.x, point.y, self.game.aggregate(point.y), point.multipliers))
        )

    def point(self, trial: Trial) -> Point:
        return Point(trial.z[self.game.parts[0]], trial.z[self.game.parts[1]], trial.z[self._w :])

    def evaluate(self, z: Array) -> Trial:
        game, (x, y, _, _) = self.game, self.game.parts
        z[x], z[y] = (
            np.clip(z[x], game.x_lower, game.x_upper),
            np.clip(z[y], game.y_lower, game.y_upper),
        )
        v, equations = self.to_v @ z, self._linear @ z + self._constant
        equations[: game.n] += self._F(self._argument(v, z))
        slacks = game.b - self._A @ z
        if game.curves is not None:
            curves = game.curves(z[: y.stop])
            slacks -= curves[: game.p]
            slacks[self.collapsed(z)] = 0.0
            equations[len(equations) - game.r :] += curves[game.p :]
        constraints = self.sides @ game.constraints(v) - self._rhs
        infeasibility = max(float(constraints.max(initial=0.0)) - _ROUNDING, 0.0)
        return Trial(
            z,
            v,
            float(game.objective(v)[0]),
            equations,
            slacks,
            constraints,
            infeasibility,
        )

    def _argument(self, v: Array, z: Array) -> Array:
        return np.concatenate((v, z[self._columns[len(v) :]]))

    def model(self, trial: Trial) -> Model:
        game, F = self.game, self._F
        gradient = game.objective.gradient(trial.v, np.ones(1)) @ self.to_v
        if self._fixed is not None:
            return self._fixed._replace(gradient=gradient)
        entries, shape = F.linearize(self._argument(trial.v, trial.z))[1], self._linear.shape
        equations = self._linear + self.matrix(entries, F.rows, self._columns[F.columns], shape)
        rows = self._A
        if game.curves is not None:
            values, at, columns = game.curves.slopes(trial.z[: game.parts[1].stop])
            own, first = at < game.p, shape[0] - game.r - game.p
            rows = rows + self.matrix(values[own], at[own], columns[own], rows.shape)
            equations += self.matrix(values[~own], first + at[~own], columns[~own], shape)
            if len(collapsed := self.collapsed(trial.z)):
                rows = sp.diags_array(1.0 * ~np.isin(np.arange(game.p), collapsed)) @ rows
        slopes = game.constraints.jacobian(trial.v)
        model = Model(gradient, equations, self.sides @ (slopes @ self.to_v), rows)
        if self.is_linear:
            self._fixed = model
        return model

    def hessian(self, trial: Trial, weights: Weights) -> Any:
        """The Hessian in z of the objective plus the weighted conditions. Infinities are zeros."""
        game, v = self.game, trial.v

        def assembled(parts: list[Entries], size: int) -> Any:
            values, rows, columns = map(np.concatenate, zip(*parts))
            return self.matrix(np.where(np.isfinite(values), values, 0), rows, columns, (size,) * 2)

        in_v = [game.objective.hessian(v, np.ones(1))]
        if self.is_linear:
            return self.to_v.T @ assembled(in_v, game.width) @ self.to_v
        in_v.append(game.constraints.hessian(v, weights.constraints))
        values, rows, columns = self._F.hessian(self._argument(v, trial.z), weights.stationarity)
        in_z = [(values, self._columns[rows], self._columns[columns])]
        if game.curves is not None:
            in_z.append(game.curves.hessian(trial.z[: game.parts[1].stop], weights.rows))
        return self.to_v.T @ assembled(in_v, game.width) @ self.to_v + assembled(in_z, self._size)

    def violation(self, trial: Trial, branch: Branch) -> float:
        """How far the trial is from the branch, apart from the leader's constraints."""
        duals = trial.z[self._w : self._w + self.game.p]
        slacks = np.where(branch.active, trial.slacks, np.minimum(trial.slacks, 0))
        return largest(
            np.concatenate(
                (trial.equations, slacks, np.where(branch.inactive, duals, np.minimum(duals, 0)))
            )
        )

    def bounds(self, trial: Trial, branch: Branch) -> tuple[Array, Array]:
        """Bounds on a step, from those of x and of the multipliers."""
        game, w = self.game, self._w
        lower, upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        lower[: game.m], upper[: game.m] = game.x_lower, game.x_upper
        lower[w : w + game.p], upper[w : w + game.p] = 0.0, np.where(branch.inactive, 0.0, np.inf)
        lower, upper, held = lower - trial.z, upper - trial.z, self.held(trial.z)
        held = held[(lower[held] <= 0) & (upper[held] >= 0)]
        lower[held] = upper[held] = 0.0
        return lower, upper
