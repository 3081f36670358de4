"""The bilevel problem on one active set, where it is smooth in (x, y, multipliers) together."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.descent import qp
from pyomo_bighype.equilibrium.linear_programs import linear_program
from pyomo_bighype.equilibrium.watch import Watch
from pyomo_bighype.game.arrays import Array, from_entries, largest
from pyomo_bighype.game.game import Game, Point

DENSE_UNKNOWNS = 320
_PENALTY = 1e3  # on the leader's constraints, which a piece may be unable to meet
_RUNAWAY = 1e11


class Unbounded(Exception):
    """The leader's objective keeps improving as the point in `args[0]` runs away."""


class Piece(NamedTuple):
    """Which rows of A have no slack, and which no multiplier. A row in neither is relaxed."""

    tight: Array
    unused: Array

    @classmethod
    def of(cls, active: Array) -> "Piece":
        return cls(active, ~active)


class Trial(NamedTuple):
    """A point z = (x, y, sigma, multipliers), with the values of the problem's functions."""

    z: Array
    v: Array
    objective: float
    equations: Array  # stationarity, the aggregates' definitions, the rows of C
    slacks: Array
    constraints: Array  # the leader's sides, each at most zero
    excess: float  # the largest of those

    @property
    def score(self) -> float:
        return self.objective + _PENALTY * self.excess


class Model(NamedTuple):
    """First derivatives in z at a trial."""

    gradient: Array
    equations: Any
    constraints: Any


class Pieces:
    """Minimises over a piece by sequential quadratic programs, or linear ones if it is large."""

    def __init__(self, game: Game, watch: Watch) -> None:
        self.game, self._watch = game, watch
        m, n, k, rows = game.m, game.n, game.K.shape[0], game.p + game.r
        self._w = w = m + n + k
        self._size = size = w + rows
        self.is_dense = size <= DENSE_UNKNOWNS
        R, R_x, K, D = (matrix.tocoo() for matrix in (game.R, game.R_x, game.K, game.D))

        def build(height: int, *blocks: tuple[Any, Any, Any]) -> Any:
            return self._matrix(*map(np.concatenate, zip(*blocks)), (height, size))

        eye = np.arange(w)
        self._to_v = build(game.width, (np.ones(w), eye, eye), (D.data, w + D.row, w + D.col))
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
        above, below = (
            np.flatnonzero(np.isfinite(game.upper)),
            np.flatnonzero(np.isfinite(game.lower)),
        )
        signs = np.r_[np.ones(len(above)), -np.ones(len(below))]
        self._sides = self._matrix(
            signs, np.arange(len(signs)), np.r_[above, below], (len(signs), len(game.lower))
        )
        self._levels = np.r_[game.upper[above], -game.lower[below]]
        self._is_linear = game.pseudo_gradient.is_affine and bool(
            (game.constraints.degree == 1).all()
        )
        self._fixed: Model | None = None

    def _matrix(self, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
        if not self.is_dense:
            return from_entries(values, rows, columns, shape)
        places = (rows * shape[1] + columns).astype(int)
        return np.bincount(places, values, shape[0] * shape[1]).astype(float).reshape(shape)

    def trial(self, point: Point) -> Trial:
        return self._evaluate(
            np.concatenate((point.x, point.y, self.game.aggregate(point.y), point.multipliers))
        )

    def point(self, trial: Trial) -> Point:
        return Point(trial.z[self.game.parts[0]], trial.z[self.game.parts[1]], trial.z[self._w :])

    def _evaluate(self, z: Array) -> Trial:
        game, (x, y, _, _) = self.game, self.game.parts
        z[x], z[y] = (
            np.clip(z[x], game.x_lower, game.x_upper),
            np.clip(z[y], game.y_lower, game.y_upper),
        )
        v, equations = self._to_v @ z, self._linear @ z + self._constant
        equations[: game.n] += game.pseudo_gradient(v)
        constraints = self._sides @ game.constraints(v) - self._levels
        excess = float(constraints.max(initial=0.0))
        return Trial(
            z, v, float(game.objective(v)[0]), equations, game.b - self._A @ z, constraints, excess
        )

    def _model(self, trial: Trial) -> Model:
        game, F = self.game, self.game.pseudo_gradient
        gradient = game.objective.gradient(trial.v, np.ones(1)) @ self._to_v
        if self._fixed is not None:
            return self._fixed._replace(gradient=gradient)
        J = self._matrix(F.linearize(trial.v)[1], F.rows, F.columns, self._linear.shape)
        slopes = game.constraints.jacobian(trial.v)
        model = Model(gradient, self._linear + J, self._sides @ (slopes @ self._to_v))
        if self._is_linear:
            self._fixed = model
        return model

    def _violation(self, trial: Trial, piece: Piece) -> float:
        """How far the trial is from the piece, apart from the leader's constraints."""
        pulls = trial.z[self._w : self._w + self.game.p]
        slacks = np.where(piece.tight, trial.slacks, np.minimum(trial.slacks, 0))
        return largest(
            np.concatenate(
                (trial.equations, slacks, np.where(piece.unused, pulls, np.minimum(pulls, 0)))
            )
        )

    def solve(self, trial: Trial, piece: Piece, limit: int = 60) -> Trial | None:
        """A local minimum of `score` on the piece, or None if the piece seems empty."""
        steps = (_QuadraticSteps if self.is_dense else _LinearSteps)(self, piece)
        weight, violation = 10.0, self._violation(trial, piece)
        for _ in range(limit if self.is_dense else min(limit, 12)):
            self._watch.poll()
            model = self._model(trial)
            step = steps.propose(trial, model)
            if step is None:
                break
            expected_excess = (trial.constraints + model.constraints @ step).max(initial=0.0)
            gain = _PENALTY * (trial.excess - expected_excess) - float(model.gradient @ step)
            is_inside = violation <= 1e-11 * (1 + largest(trial.z))
            if is_inside and gain <= steps.negligible(trial):
                break
            weight = max(weight, 2 * steps.price, 0.0 if is_inside else -3 * gain / violation)
            merit, gain = trial.score + weight * violation, gain + weight * violation
            reached = self._evaluate(trial.z + step)
            achieved = merit - reached.score - weight * self._violation(reached, piece)
            if not self._is_linear and achieved < 0.5 * gain and np.isfinite(achieved):
                # The functions' curvature may hide a good step: correct for it once.
                bent = trial._replace(
                    equations=reached.equations - model.equations @ step,
                    constraints=reached.constraints - model.constraints @ step,
                )
                if (corrected := steps.propose(bent, model)) is not None:
                    reached = self._evaluate(trial.z + corrected)
                    achieved = merit - reached.score - weight * self._violation(reached, piece)
            enters = self._is_linear and not is_inside and np.isfinite(achieved)
            if achieved > 0.01 * gain or enters:
                trial, violation = reached, self._violation(reached, piece)
                if (
                    largest(trial.v) > _RUNAWAY
                    and achieved > 1e-6
                    and self._runs_away(trial, piece, violation)
                ):
                    raise Unbounded(self.point(trial))
            if not steps.adapt(
                achieved / gain if np.isfinite(achieved) and gain > 0 else -1.0, step
            ):
                break
        return trial if violation <= 1e-6 * (1 + 1e-3 * largest(trial.z)) else None

    def _runs_away(self, trial: Trial, piece: Piece, violation: float) -> bool:
        is_real = bool((piece.tight | piece.unused).all())
        return is_real and max(violation, trial.excess) <= 1e-12 * largest(trial.z)

    def bounds(self, trial: Trial, piece: Piece) -> tuple[Array, Array]:
        """Bounds on a step, from those of x and of the multipliers."""
        game, w = self.game, self._w
        lower, upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        lower[: game.m], upper[: game.m] = game.x_lower, game.x_upper
        lower[w : w + game.p], upper[w : w + game.p] = 0.0, np.where(piece.unused, 0.0, np.inf)
        return lower - trial.z, upper - trial.z


class _QuadraticSteps:
    """Newton steps with exact Hessians, damped in Levenberg's way."""

    def __init__(self, pieces: Pieces, piece: Piece) -> None:
        self._pieces, self._piece = pieces, piece
        self._damping, self.price = 1e-4, 0.0
        self._subspace: tuple[Any, qp.Subspace] | None = None
        game = pieces.game
        self._on_equations, self._on_constraints = np.zeros(game.n), np.zeros(len(game.lower))

    def negligible(self, trial: Trial) -> float:
        return 1e-17 + 1e-13 * abs(trial.objective)

    def propose(self, trial: Trial, model: Model) -> Array | None:
        pieces, (tight, _) = self._pieces, self._piece
        lower, upper = pieces.bounds(trial, self._piece)
        size, fixed = len(lower), lower == upper
        below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        hessian = self._hessian(trial)
        if not np.isfinite(model.equations.sum() + model.constraints.sum() + model.gradient.sum()):
            return None
        # The last unknown is the elastic slack of the leader's constraints.
        eye, A = np.eye(size + 1), np.c_[pieces._A, np.zeros(len(tight))]
        if self._subspace is None or self._subspace[0] is not model.equations:
            rows = np.vstack(
                (np.c_[model.equations, np.zeros(len(trial.equations))], A[tight], eye[:-1][fixed])
            )
            self._subspace = model.equations, qp.Subspace(rows)
        subspace = self._subspace[1]
        equal_to = np.concatenate((-trial.equations, trial.slacks[tight], upper[fixed]))
        elastic = np.c_[model.constraints, -np.ones(len(trial.constraints))]
        rows = np.vstack((elastic, A[~tight], eye[:-1][above], -eye[:-1][below], -eye[-1]))
        levels = np.concatenate(
            (-trial.constraints, trial.slacks[~tight], upper[above], -lower[below], [0.0])
        )
        least = self._damping * max(largest(model.gradient), 1e-6) / (1 + largest(trial.z))
        if trial.excess > 1e-9:
            least = max(least, self._damping)
        full, gradient = np.zeros((size + 1, size + 1)), np.r_[model.gradient, _PENALTY]
        full[:-1, :-1], full[-1, -1] = hessian, _PENALTY / max(1.0, 100 * trial.excess)
        found = qp.minimise(full, gradient, subspace, equal_to, rows, levels, least)
        if found is None:
            return None
        if not pieces._is_linear:
            pulls = -(gradient + full @ found.point + found.multipliers @ rows) @ subspace.inverse
            self._on_equations = pulls[: pieces.game.n]
            self._on_constraints = found.multipliers[: len(elastic)] @ pieces._sides
            self.price = float(np.abs(self._on_equations).sum())
        return found.point[:-1]

    def _hessian(self, trial: Trial) -> Array:
        pieces, game = self._pieces, self._pieces.game
        parts = [game.objective.hessian(trial.v, np.ones(1))]
        if not pieces._is_linear:
            parts.append(game.constraints.hessian(trial.v, self._on_constraints))
            parts.append(game.pseudo_gradient.hessian(trial.v, self._on_equations))
        values, rows, columns = map(np.concatenate, zip(*parts))
        in_v = pieces._matrix(
            np.where(np.isfinite(values), values, 0.0), rows, columns, (game.width,) * 2
        )
        return pieces._to_v.T @ in_v @ pieces._to_v

    def adapt(self, ratio: float, step: Array) -> bool:
        if ratio > 0.4:
            self._damping = max(self._damping / 30, 1e-7)
        elif ratio < 0.1:
            self._damping = max(30 * self._damping, 1e-2)
        return self._damping < 1e12


class _LinearSteps:
    """Steps of HiGHS within a trust region. They reach a vertex at once."""

    def __init__(self, pieces: Pieces, piece: Piece) -> None:
        self._pieces, self._piece = pieces, piece
        self._radius, self.price = 10.0, 0.0

    def negligible(self, trial: Trial) -> float:
        return 1e-11 + 1e-8 * abs(trial.objective)

    def propose(self, trial: Trial, model: Model) -> Array | None:
        pieces, (tight, _), watch = self._pieces, self._piece, self._pieces._watch
        lower, upper = pieces.bounds(trial, self._piece)
        primal = slice(0, pieces.game.parts[1].stop)
        lower[primal], upper[primal] = (
            np.maximum(lower[primal], -self._radius),
            np.minimum(upper[primal], self._radius),
        )
        equal = sp.vstack([model.equations, pieces._A[tight]], format="csr")
        equal.resize((equal.shape[0], len(lower) + 1))
        give = sp.csr_array(-np.ones((len(trial.constraints), 1)))
        if not np.isfinite(equal.data.sum() + model.constraints.sum() + model.gradient.sum()):
            return None
        size = max(largest(model.gradient), 1e-12)  # HiGHS's tolerances are absolute
        result = linear_program(
            watch,
            np.r_[model.gradient, _PENALTY] / size,
            A_ub=sp.block_array([[model.constraints, give], [pieces._A[~tight], None]]),
            b_ub=np.r_[-trial.constraints, trial.slacks[~tight]],
            A_eq=equal,
            b_eq=np.r_[-trial.equations, trial.slacks[tight]],
            bounds=np.c_[
                np.r_[np.maximum(lower, -1e6), 0.0], np.r_[np.minimum(upper, 1e6), np.inf]
            ],
        )
        if result.status != 0:
            return None
        self.price = size * float(np.abs(result.eqlin.marginals[: pieces.game.n]).sum())
        return result.x[:-1]

    def adapt(self, ratio: float, step: Array) -> bool:
        reach = largest(step[: self._pieces.game.parts[1].stop])
        if ratio < 0.1:
            self._radius = 0.1 * reach
        elif ratio > 0.7:
            self._radius = max(self._radius, 30 * reach)
        return self._radius > 1e-9
