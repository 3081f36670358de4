"""The subproblems of a step on a branch: a dense quadratic program, or a sparse linear one."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_bighype.game.mpcc import PENALTY, Branch, Model, Mpcc, Trial, Weights
from pyomo_bighype.numerics import qp
from pyomo_bighype.numerics.arrays import Array, Box, largest
from pyomo_bighype.numerics.linear_program import LinearProgram

ACCEPTED = 0.01  # of the gain that a step promised
_FARTHEST = 1e6  # that one linear step may move a multiplier
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-7, 1e-4, 1e12  # of the gradient's size
_ZERO = 1e-9  # a smaller violation or trust region is a rounding error


class _Condensed(NamedTuple):
    """Equations E step = r, with the implicit variables eliminated: step = basis @ w + offset(r).

    `rows` are the equations that remain, and `columns` the unknowns w. With no `factors`, that is
    all of them, and there is no `basis`.
    """

    equations: Any
    rows: Array
    columns: Array
    basis: Any = None
    factors: Any = None

    @classmethod
    def of(cls, mpcc: Mpcc, equations: Any) -> "_Condensed":
        count, size = equations.shape
        if len(own := mpcc.implicit):
            pivots, columns = equations[own], np.delete(np.arange(size), mpcc.game.m + own)
            try:
                factors = splu(sp.csc_array(pivots[:, mpcc.game.m + own]))
            except RuntimeError:  # singular: those followers have several replies after all
                return cls(equations, np.arange(count), np.arange(size))
            basis = np.zeros((size, len(columns)))
            basis[columns, np.arange(len(columns))] = 1.0
            basis[mpcc.game.m + own] = -factors.solve(pivots[:, columns].toarray())
            return cls(equations, np.delete(np.arange(count), own), columns, basis, factors)
        return cls(equations, np.arange(count), np.arange(size))

    def in_w(self, rows: Any, last: float) -> Array:
        """Rows in the unknowns w, and in one more unknown, whose entries are all `last`."""
        found = np.full((rows.shape[0], len(self.columns) + 1), last)
        if self.basis is not None:
            found[:, :-1] = rows @ self.basis
        else:
            found[:, :-1] = rows.toarray() if sp.issparse(rows) else rows
        return found


class _Matrices(NamedTuple):
    """What a step shares with its corrections, whose programs differ in their constants alone.

    The last unknown is the elastic slack of the leader's constraints.
    """

    model: Model
    condensed: _Condensed
    subspace: qp.Subspace
    rows: Array
    hessian: Any  # in z
    full: Array  # in the program's unknowns


class QuadraticSteps:
    """Newton steps with exact Hessians, damped in Levenberg's way."""

    def __init__(self, mpcc: Mpcc, branch: Branch) -> None:
        self._mpcc, self._branch = mpcc, branch
        self._damping, self.dual_norm = _FIRST_DAMPING, 0.0
        self._failed = 0.0  # the damping of the last step that failed. Each success lowers it
        self._known: _Matrices | None = None
        game = mpcc.game
        self._weights = Weights(*map(np.zeros, (game.n, game.p + game.r, len(game.lower))))
        self._proposed = self._weights

    def negligible(self, trial: Trial) -> float:
        return 1e-17 + 1e-13 * abs(trial.objective)

    def _matrices(
        self, trial: Trial, model: Model, condensed: _Condensed, sides: tuple[Array, Array, Array]
    ) -> _Matrices:
        active, (fixed, above, below) = self._branch.active, sides
        eye, A = np.eye(len(fixed) + 1), condensed.in_w(model.rows, 0.0)
        if self._known is not None and self._known.condensed is condensed:
            subspace = self._known.subspace
        else:
            equations = condensed.in_w(model.equations, 0.0)[condensed.rows]
            subspace = qp.Subspace(np.vstack((equations, A[active], eye[:-1][fixed])))
        elastic = condensed.in_w(model.constraints, -1.0)
        rows = np.vstack((elastic, A[~active], eye[:-1][above], -eye[:-1][below], -eye[-1]))
        hessian = self._mpcc.hessian(trial, self._weights)
        full = condensed.in_w(condensed.in_w(hessian, 0.0).T, 0.0)
        full[-1, -1] = PENALTY / max(1.0, 100 * trial.infeasibility)
        return _Matrices(model, condensed, subspace, rows, hessian, full)

    def propose(self, trial: Trial, model: Model) -> Array | None:
        mpcc, (active, _), known = self._mpcc, self._branch, self._known
        if not np.isfinite(sum(part.sum() for part in model)):
            return None
        is_same = known is not None and known.condensed.equations is model.equations
        condensed = known.condensed if known and is_same else _Condensed.of(mpcc, model.equations)
        _, kept, columns, basis, factors = condensed
        lower, upper = (side[columns] for side in mpcc.bounds(trial, self._branch))
        fixed = lower == upper
        below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        if known is None or known.model is not model:
            known = self._known = self._matrices(trial, model, condensed, (fixed, above, below))
        _, _, subspace, rows, hessian, full = known
        offset, own = np.zeros(len(trial.z)), mpcc.implicit
        if factors is not None:
            offset[mpcc.game.m + own] = -factors.solve(trial.equations[own])
        residuals = (trial.equations + model.equations @ offset)[kept]
        equal_to = np.concatenate((-residuals, trial.slacks[active], upper[fixed]))
        slacks = -trial.constraints - model.constraints @ offset
        rhs = np.concatenate((slacks, trial.slacks[~active], upper[above], -lower[below], [0.0]))
        least = self._damping * max(largest(model.gradient), 1e-6) / (1 + mpcc.size(trial))
        if trial.infeasibility > _ZERO:
            least = max(least, self._damping)
        gradient = condensed.in_w((model.gradient + hessian @ offset)[None], PENALTY)[0]
        if (found := qp.minimise(full, gradient, subspace, equal_to, rows, rhs, least)) is None:
            return None
        step = found.point[:-1] if basis is None else basis @ found.point[:-1] + offset
        if not mpcc.is_linear:
            duals, on_sides = np.zeros(len(trial.equations)), found.multipliers[: len(slacks)]
            slope = gradient + full @ found.point + found.multipliers @ rows
            on_subspace, on_rows = -(slope @ subspace.inverse), np.zeros(len(active))
            duals[kept], on_rows[active] = np.split(
                on_subspace, [len(kept), len(equal_to) - fixed.sum()]
            )[:2]
            on_rows[~active] = found.multipliers[len(slacks) :][: (~active).sum()]
            if factors is not None:
                slope = model.gradient + hessian @ step + on_sides @ model.constraints
                slope += duals @ model.equations
                duals[own] = -factors.solve(slope[mpcc.game.m + own], "T")
            game = mpcc.game
            on_rows = np.r_[on_rows, duals[len(duals) - game.r :]] * game.is_curved
            self._proposed = Weights(duals[: game.n], on_rows, on_sides @ mpcc.sides)
            self.dual_norm = float(np.abs(np.r_[duals[: game.n], on_rows]).sum())
        return step

    def adapt(self, ratio: float, step: Array) -> bool:
        if ratio > ACCEPTED:  # a rejected step's multipliers say nothing
            self._weights = self._proposed
        if ratio > 0.4:
            # Only halfway back to what has just failed, or long and short steps would alternate.
            halfway = min(np.sqrt(self._damping * self._failed), self._damping / 2)
            self._damping = max(self._damping / 30, halfway, _LEAST_DAMPING)
            self._failed /= 3
        elif ratio < 0.1:
            self._failed = self._damping
            self._damping = max(30 * self._damping, 1e-2)
        return self._damping < _MOST_DAMPING


class LinearSteps:
    """Steps of HiGHS within a trust region. They reach a vertex at once."""

    def __init__(self, mpcc: Mpcc, branch: Branch) -> None:
        self._mpcc, self._branch = mpcc, branch
        self._radius, self.dual_norm = 10.0, 0.0

    def negligible(self, trial: Trial) -> float:
        return 1e-11 + 1e-8 * abs(trial.objective)

    def propose(self, trial: Trial, model: Model) -> Array | None:
        mpcc, (active, _), timer = self._mpcc, self._branch, self._mpcc.timer
        lower, upper = mpcc.bounds(trial, self._branch)
        primal = slice(0, mpcc.game.parts[1].stop)
        lower[primal] = np.maximum(lower[primal], -self._radius)
        upper[primal] = np.minimum(upper[primal], self._radius)
        equal = sp.vstack([model.equations, model.rows[active]], format="csr")
        equal.resize((equal.shape[0], len(lower) + 1))
        elastic = sp.csr_array(-np.ones((len(trial.constraints), 1)))
        if not np.isfinite(sum(part.sum() for part in model)):
            return None
        size = max(largest(model.gradient), 1e-12)  # HiGHS's tolerances are absolute
        rhs = np.r_[
            -trial.equations, trial.slacks[active], -trial.constraints, trial.slacks[~active]
        ]
        result = LinearProgram(
            np.r_[model.gradient, PENALTY] / size,
            sp.vstack(
                [equal, sp.block_array([[model.constraints, elastic], [model.rows[~active], None]])]
            ),
            Box(np.where(np.arange(len(rhs)) < equal.shape[0], rhs, -np.inf), rhs),
            Box(
                np.r_[np.maximum(lower, -_FARTHEST), 0.0],
                np.r_[np.minimum(upper, _FARTHEST), np.inf],
            ),
            timer,
        ).solve()
        if not result.is_optimal:
            return None
        self.dual_norm = size * float(np.abs(result.row_duals[: mpcc.game.n]).sum())
        return result.x[:-1]

    def adapt(self, ratio: float, step: Array) -> bool:
        reach = largest(step[: self._mpcc.game.parts[1].stop])
        if ratio < 0.1:
            self._radius = 0.1 * reach
        elif ratio > 0.7:
            self._radius = max(self._radius, 30 * reach)
        return self._radius > _ZERO
