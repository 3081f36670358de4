"""Whether the leader can still gain, to first order, at a verified point of a scaled game.

The exact test linearises all conditions at the point and looks for descent in a small box, with the
complementarity of the biactive pairs kept: a linear program with equilibrium constraints (LPEC), as
in Nurkanovic and Leyffer's MPECopt. It branches on those pairs, so it needs no big M.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.mpcc import Mpcc
from pyomo_bighype.game.residuals import scales
from pyomo_bighype.numerics.arrays import (
    Array,
    Box,
    Sparse,
    from_entries,
    inside,
    largest,
    largest_by,
)
from pyomo_bighype.numerics.linear_program import LinearProgram, LpSolution
from pyomo_bighype.numerics.timer import Timer

RADIUS = 1e-3  # gains are stated for a box of this share of each variable's size
TOLERANCE = 1e-6  # the most that may be gained in that box, as a share of the objective's terms
_NEAR = 1e-6  # a slack and a multiplier that are both smaller make a biactive pair
_ZERO = 1e-7  # in the LPEC's variables, which are steps over `_NEAR`
_FAR = 1e5  # in those variables: a multiplier of 0.1
_STEEPEST = 1e8  # stands for an infinite derivative, as that of a root at zero
_OFFSET, _FLAT = 0.03, 1e-3  # a curvature that is this share of the one so far off has vanished
_WORK, _NODES = 300_000, (20, 2000)  # nodes times unknowns in a search; its least and most nodes
_TIE = 1e-5  # of the objective's terms: a smaller loss from another reply is not worth a note


class Descent(NamedTuple):
    """A point a little way down, and the active set on which the objective falls."""

    point: Point
    active: Array


@dataclass(frozen=True, eq=False)
class Stationarity:
    """`gain` bounds the first-order gain within `RADIUS`, and may be up to `allowed`.

    `duals` are the derivatives of the objective in the binding sides of the leader's constraints,
    and in its bounds. `has_ties` says that other replies, as good for the followers, are worse for
    the leader.
    """

    test: str
    gain: float
    allowed: float
    descent: Descent | None = None
    duals: tuple[Array, Array] | None = None
    has_ties: bool = False

    @property
    def holds(self) -> bool:
        return self.gain <= self.allowed


def allowed_gain(game: Game, v: Array, share: float = TOLERANCE) -> float:
    """A share of the objective's terms at v. Where those vanish, it is what rounding explains."""
    one, sizes = np.ones(1), np.maximum(np.abs(v), 1.0)
    slopes = np.abs(_finite(game.objective.gradient(v, one)))
    values, rows, columns = game.objective.hessian(v, one)
    curvature = np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0)) @ (
        sizes[rows] * sizes[columns]
    )
    rounding = 1e-6 * curvature + 1e-9 * (slopes @ sizes) + min(1e-8, 1e-6 / scales(game).objective)
    return game.ranks.first(float(share * (slopes @ np.abs(v)) + RADIUS * rounding))


def stationarity(game: Game, point: Point, timer: Timer, share: float = TOLERANCE) -> Stationarity:
    """The exact test, in a serial game. It reports any descent beyond this share of the terms."""
    lpec, v = _Lpec(game, point, timer), game.stack(*point)
    allowed, wanted = allowed_gain(game, v), allowed_gain(game, v, share)
    if lpec.is_singular or not (root := lpec.relax(lpec.biactive)).is_optimal:
        return Stationarity("none", np.inf, allowed)
    test = "LPEC" if lpec.biactive.any() else "hypergradient"
    gain, found, is_complete = lpec.search(root, lpec.biactive, wanted)
    # With other multipliers, rows whose right-hand side moves could come loose.
    if found is None and (pairs := lpec.biactive | lpec.vanishing()).sum() > lpec.biactive.sum():
        wider, found, is_also_complete = lpec.search(lpec.relax(pairs), pairs, wanted)
        test, gain, is_complete = "LPEC", max(gain, wider), is_complete and is_also_complete
    duals = lpec.duals(root) if lpec.gain(root) <= allowed else None
    has_ties = gain <= allowed and lpec.loss_from_ties() > allowed_gain(game, v, _TIE * RADIUS)
    return Stationarity(
        test if is_complete else "partial LPEC", gain, allowed, found, duals, has_ties
    )


class _Lpec:
    """The unknown is d = (z' - z) / `_NEAR`. The rows are the equations, A, and the leader's."""

    def __init__(self, game: Game, point: Point, timer: Timer) -> None:
        self._game, self._mpcc = game, (mpcc := Mpcc(game, timer))
        self._trial = trial = mpcc.trial(point)
        model, m, p, primal = mpcc.model(trial), game.m, game.p, game.parts[1].stop
        # No tangent describes a reply that moves like the root of a decision.
        held = (held := mpcc.held(trial.z))[held < m]
        self.is_singular = bool((game.x_lower < game.x_upper)[held].any())
        self.is_singular |= mpcc.is_at_apex(trial.z)
        self._A, self._first = sp.csr_array(model.rows), game.parts[2].stop
        slacks, duals = np.maximum(trial.slacks, 0), np.maximum(point.multipliers[:p], 0)
        self._is_active = duals > slacks
        self._slacks, self._duals = (
            slacks * ~self._is_active / _NEAR,
            duals * self._is_active / _NEAR,
        )
        self.biactive = (self._slacks < 1) & (self._duals < 1)
        self._pair_rows, self._pair_columns = (
            len(trial.equations) + np.arange(p),
            self._first + np.arange(p),
        )

        # The multipliers are free to move far, but for those that the leader uses.
        sizes, prices = np.maximum(np.abs(trial.v), 1.0), sp.csr_array(mpcc.to_v)[game.parts[3]]
        reach = np.r_[sizes[:primal], np.full(len(trial.z) - primal, np.inf)]
        self._room = Box((game.x_lower - point.x) / _NEAR, (game.x_upper - point.x) / _NEAR)
        self._box = Box(-reach, reach.copy())
        self._box.lower[:m], self._box.upper[:m] = self._room.clip(
            np.array([-reach[:m], reach[:m]])
        )
        self._leader = sp.csr_array(model.constraints)
        equations = sp.csr_array(model.equations) + _flat_slopes(
            game, trial.v, model.equations.shape
        )
        rows = sp.vstack([equations, self._A, self._leader, prices], format="csr")
        rows.data, self._gradient = _finite(rows.data), _finite(model.gradient)
        self._leader_rows = len(trial.equations) + p + np.arange(len(trial.constraints))
        free, zeros = np.full(p + len(trial.constraints), -np.inf), np.zeros(len(trial.equations))
        self._leader_slacks, limits = (
            np.maximum(-trial.constraints, 0) / _NEAR,
            sizes[game.parts[3]],
        )
        sides = Box(
            np.r_[zeros, free, -limits], np.r_[zeros, self._slacks, self._leader_slacks, limits]
        )
        self._size = max(largest(self._gradient), 1e-300)  # HiGHS's tolerances are absolute
        self._program = LinearProgram(
            self._gradient / self._size, rows, sides, self._box, timer,
            primal_feasibility_tolerance=_ZERO / 100,
        )  # fmt: skip

    def gain(self, found: LpSolution) -> float:
        return max(-found.cost * self._size * RADIUS, 0.0)

    def relax(self, pairs: Array) -> LpSolution:
        """Drop the complementarity of these pairs. Every other row keeps its side."""
        return self._solve(self._is_active & ~pairs, ~self._is_active & ~pairs)

    def _solve(self, active: Array, inactive: Array) -> LpSolution:
        self._program.set_sides(
            Box(np.where(active, self._slacks, -np.inf), self._slacks), self._pair_rows
        )
        # A bound that far away is out of any step's reach, and would cost HiGHS its accuracy.
        lower = np.where((self._duals > _FAR) & ~inactive, -np.inf, -self._duals)
        bounds = Box(lower, np.where(inactive, -self._duals, np.inf))
        self._program.set_bounds(bounds, self._pair_columns)
        return self._program.solve()

    def search(
        self, root: LpSolution, pairs: Array, wanted: float
    ) -> tuple[float, Descent | None, bool]:
        """Depth first: the largest gain, a descent beyond `wanted`, and whether it finished."""
        stack = [(self._is_active & ~pairs, ~self._is_active & ~pairs)]
        most, is_complete = 0.0, True
        for node in range(np.clip(_WORK // len(self._gradient), *_NODES)):
            if not stack:
                break
            active, inactive = stack.pop()
            found = self._solve(active, inactive) if node else root
            is_complete &= found.status in ("optimal", "infeasible")
            if not found.is_optimal:
                continue
            if (gain := self.gain(found)) <= wanted:
                most = max(most, gain)
                continue
            slacks, duals = (
                self._slacks - self._A @ found.x,
                self._duals + found.x[self._pair_columns],
            )
            rounded = active | (~inactive & (duals > slacks))
            violations = np.minimum(slacks, duals) * ~(active | inactive)
            if largest(violations) <= _ZERO:
                step = self._mpcc.evaluate(self._trial.z + _NEAR * found.x)
                return gain, Descent(self._mpcc.point(step), rounded), True
            row = np.arange(len(active)) == violations.argmax()
            children = [(active | row, inactive), (active, inactive | row)]
            stack += children[::-1] if rounded[row][0] else children
            if not node:  # among many pairs, a branch near the relaxation is the quickest guess
                stack.append((rounded, ~rounded))
        return most, None, is_complete and not stack

    def _with_fixed(self, fixed: Array | slice, cost: Array, pairs: Array) -> Array:
        """The step of least cost with some unknowns held, and no constraint of the leader."""
        program, box = self._program, Box(self._box.lower.copy(), self._box.upper.copy())
        box.lower[self._first :], box.upper[self._first :] = -1.0, 1.0
        box.lower[self._pair_columns] = -np.minimum(self._duals, 1.0)
        box.upper[self._pair_columns] = self._is_active | pairs
        box.lower[fixed] = box.upper[fixed] = 0.0
        program.set_bounds(box)
        program.set_sides(
            Box(np.where(self._duals > _ZERO / _NEAR, 0.0, -np.inf), self._slacks), self._pair_rows
        )
        program.set_sides(Box(-np.inf, np.inf), self._leader_rows)
        program.set_cost(cost / max(largest(cost), 1e-300))
        found = program.solve()
        program.set_bounds(self._box)
        program.set_sides(Box(-np.inf, self._leader_slacks), self._leader_rows)
        program.set_cost(self._gradient / self._size)
        return found.x if found.is_optimal else 0 * cost

    def vanishing(self) -> Array:
        """Active rows whose multipliers can vary, in followers whose rows the leader moves."""
        game, is_tight = self._game, self._slacks < 1
        is_moved = np.r_[is_tight, np.ones(game.r, bool)] & (
            (np.diff(game.R_x.indptr) > 0) | game.is_curved
        )
        rows = self._is_active & np.isin(game.A_owner, game.row_owner[is_moved])
        varies, cost = np.zeros(game.p, dtype=bool), np.zeros(len(self._gradient))
        cost[self._pair_columns] = rows * (1 + np.random.default_rng(0).random(game.p))
        for sign in (1, -1) if rows.any() else ():
            step = self._with_fixed(slice(self._first), sign * cost, is_tight)
            varies |= np.abs(step[self._pair_columns]) > _ZERO
        return rows & varies

    def loss_from_ties(self) -> float:
        """What the leader loses, or violates, within `RADIUS` by other replies or multipliers."""
        game, width = self._game, len(self._gradient)
        worse = self._gradient + _finite((self._leader_slacks < 1) @ self._leader)
        held = [np.r_[: game.m, self._first : width]] + [np.arange(self._first)] * bool(game.D.nnz)
        steps = [self._with_fixed(fixed, -worse, self._slacks < _ZERO) for fixed in held]
        return RADIUS * max(float(worse @ step) for step in steps)

    def duals(self, root: LpSolution) -> tuple[Array, Array]:
        game, reduced = self._game, self._size * root.reduced_costs[: self._game.m]
        is_on_bound = np.where(reduced > 0, -self._room.lower, self._room.upper) < 1
        of_sides = self._size * root.row_duals[self._leader_rows]
        return np.reshape(of_sides @ self._mpcc.sides, len(game.lower)), reduced * is_on_bound


def _flat_slopes(game: Game, v: Array, shape: tuple[int, int]) -> Sparse:
    """Stand-ins for the rows of J that vanish only at the point, as that of (y - x) ** 4 does.

    Such a row would leave y free, though the reply is unique. A little way off, J shows how the
    reply moves.
    """
    F, y = game.pseudo_gradient, game.parts[1]
    if F.is_affine_in_y:
        return sp.csr_array(shape)
    off = game.stack(v[: game.m], inside(game.y_lower, game.y_upper, v[y] + _OFFSET, _OFFSET))
    here, there = (_finite(F.linearize(at)[1]) for at in (v, off))
    own = np.bincount(F.rows, there * (F.columns == game.m + F.rows), game.n)
    is_flat = largest_by(F.rows, np.abs(here), game.n) < _FLAT * own
    is_flat &= _FLAT * largest_by(F.rows, np.abs(there), game.n) < own
    k = np.flatnonzero(is_flat[F.rows])
    return from_entries(there[k] / own[F.rows[k]] - here[k], F.rows[k], F.columns[k], shape)


def _finite(values: Array) -> Array:
    return np.clip(np.nan_to_num(values), -_STEEPEST, _STEEPEST)
