"""The leader's objective if the followers broke their ties against it.

That is the objective's maximum over the polyhedron of ties: a convex problem where the objective
is linear or concave on it. Price times quantity is neither, but on a market's ties it is linear as
a rule, because a quantity can move only while its price stands still. So curvature is measured
along the polyhedron's affine hull.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import orth
from scipy.sparse.linalg import splu

from pyomo_bighype.certify.deviations import (
    UNBOUNDED,
    Steps,
    best_linear_step,
    best_quadratic_step,
    normalised,
)
from pyomo_bighype.certify.regret import Reply
from pyomo_bighype.certify.ties import Ties, find_ties
from pyomo_bighype.certify.violations import NOISE, TOLERANCE
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, from_entries, scale
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_ROUNDS = 30  # each goes at least a hundred times further than the last
_DENSE_VARIABLES = 400
_REGULARISATION = 1e-10  # lets dependent equalities be factored; refinement takes it out again
_REFINEMENTS = 3


def worst_case(reply: Reply, timer: Timer) -> Array | None:
    """The v with the largest minimised objective, of the equilibria at a verified one's x.

    It is infinite where the loss has no end, and None where finding it is not a linear or a convex
    quadratic program.
    """
    objective = reply.game.objective
    if not objective.pattern[:, reply.game.m :].nnz:
        return reply.v
    if (ties := find_ties(reply, timer)) is None:
        return None
    steps, at, v, to_v = ties
    size = steps.typical(at, np.zeros(len(at)))
    if (curvature := _curvature(objective, ties, size, timer)) is None:
        return None
    gradient = objective.gradient(v, np.ones(1))
    hessian = from_entries(*objective.hessian(v, np.ones(1)), (len(v), len(v)))
    terms = abs(to_v).T @ (np.abs(gradient) + np.nan_to_num(abs(hessian) @ np.abs(v), posinf=0.0))
    slope = -to_v.T @ gradient * (steps.bounds.lower < steps.bounds.upper)
    if curvature.nnz:
        step = _least_quadratic(steps, slope, curvature, np.maximum(size, np.abs(at)))
    else:
        step = _least_linear(steps, slope, terms, at, timer)
    if np.abs(step).max(initial=0.0) > UNBOUNDED:
        return np.full(len(v), np.inf)
    return v + to_v @ step


def _least_linear(steps: Steps, slope: Array, terms: Array, at: Array, timer: Timer) -> Array:
    step, everyone = np.zeros(len(at)), np.ones(len(at), dtype=bool)
    for _ in range(_ROUNDS):
        here = steps.after(step)
        size = here.typical(at + step, step)
        cost_size = here.cost_size(terms * size, at + step)
        found = best_linear_step(here, slope, NOISE * terms, size, cost_size, everyone, timer)
        step = step + found.step
        if np.isfinite(found.gains).all() or np.abs(step).max() > UNBOUNDED:
            return step
        if np.isnan(found.gains).any():
            break
    return step * np.nan


def _least_quadratic(steps: Steps, slope: Array, curvature: Sparse, radius: Array) -> Array:
    """Within a box, which grows until it holds the answer."""
    for _ in range(_ROUNDS):
        radius = 100 * radius
        box = Box(*Box(-radius, radius).clip(np.array(steps.bounds)))
        step = best_quadratic_step(steps.rows, steps.sides, box, slope, curvature, radius > 0)
        if not (np.abs(step) > 0.99 * radius).any() or np.abs(step).max() > UNBOUNDED:
            break
    return step


def _curvature(objective: Functions, ties: Ties, size: Array, timer: Timer) -> Sparse | None:
    """Minus the objective's Hessian on the ties, if that is constant and semidefinite."""
    steps, _, v, to_v = ties
    width, none = len(size), sp.csr_array((len(size), len(size)))

    def hessian(at: Array, moves: Array) -> Sparse:
        whole = from_entries(*objective.hessian(at, np.ones(1)), (len(v), len(v)))
        spread = scale(to_v, None, size * moves).copy()
        spread.eliminate_zeros()
        return sp.csr_array(-spread.T @ whole @ spread)

    moves = steps.bounds.lower < steps.bounds.upper
    if not (abs(objective.operands) @ (abs(to_v) @ moves)).any():
        return none
    if (hull := _Hull.of(steps, size, timer)) is None:
        return None
    directions = hull.directions(2)
    moves = np.abs(directions).max(axis=1) > 0
    here = hessian(v, moves)
    there = hessian(v + to_v @ (size * directions[:, 0]) * np.sqrt(TOLERANCE), moves)
    if all(_is_zero(directions, H) for H in (here, there)):
        return none
    if not abs(here - there).sum() <= NOISE * abs(here).sum():
        return None
    used = np.flatnonzero(abs(here).sum(axis=1))
    if (2 * here.diagonal() < abs(here).sum(axis=1)).any():  # not plainly semidefinite
        if len(used) > _DENSE_VARIABLES:
            return None
        basis = orth(hull.directions(len(used) + 2)[used], TOLERANCE)
        values, axes = np.linalg.eigh(basis.T @ (here[used][:, used] @ basis))
        if values[0] < -TOLERANCE * np.abs(values).max():
            return None
        root = basis @ axes * np.sqrt(np.maximum(values, 0.0))
        rows, columns = np.repeat(used, len(used)), np.tile(used, len(used))
        here = from_entries((root @ root.T).ravel(), rows, columns, (width, width))
    return scale(here, 1 / size, 1 / size)


def _is_zero(directions: Array, hessian: Sparse) -> bool:
    """A form that vanishes on random directions of a subspace vanishes on all of it."""
    terms = np.abs(directions).T @ (abs(hessian) @ np.abs(directions))
    return bool((np.abs(directions.T @ (hessian @ directions)) <= TOLERANCE * terms).all())


class _Hull:
    """The null space of `equalities`, in which random directions are drawn by projection."""

    def __init__(self, equalities: Sparse, moves: Array) -> None:
        self._moves, rows = moves, equalities[:, moves]
        count, width = rows.shape
        self._exact = sp.block_array([[sp.eye_array(width), rows.T], [rows, None]], format="csc")
        shift = sp.diags_array(np.r_[np.zeros(width), np.full(count, _REGULARISATION)])
        self._factors = splu(sp.csc_array(self._exact - shift))

    @classmethod
    def of(cls, steps: Steps, size: Array, timer: Timer) -> "_Hull | None":
        """The affine hull of the steps, in d / size.

        One LP finds the inequalities that no step can leave: it lets as many as possible have a
        slack of one, in the cone of the directions that are feasible at zero.
        """
        rows, sides = normalised(steps.rows, steps.sides, size)
        count, width = rows.shape
        rows = sp.vstack([rows, sp.eye_array(width)], format="csr")
        at_lower, at_upper = (np.r_[side, bound] == 0 for side, bound in zip(sides, steps.bounds))
        is_equality, touches = at_lower & at_upper, np.flatnonzero(at_lower ^ at_upper)
        outward = scale(rows[touches], np.where(at_upper[touches], 1.0, -1.0), None)
        cone = sp.block_array([[outward, sp.eye_array(len(touches))], [rows[is_equality], None]])
        free, slacks = np.full(width, np.inf), np.ones(len(touches))
        found = LinearProgram(
            np.r_[np.zeros(width), -slacks],
            cone,
            Box(np.r_[-np.inf * slacks, np.zeros(is_equality.sum())], 0.0),
            Box(np.r_[-free, 0 * slacks], np.r_[free, slacks]),
            timer,
        ).solve()
        if not found.is_optimal:
            return None
        is_equality[touches] = found.x[width:] < 0.5
        return cls(rows[:count][is_equality[:count]], ~is_equality[count:])

    def directions(self, count: int) -> Array:
        """Columns with entries of about one, and exact zeros for variables that cannot move."""
        width = int(self._moves.sum())
        wanted, solution = np.zeros((2, self._exact.shape[0], count))
        wanted[:width] = np.random.default_rng(0).normal(size=(width, count))
        for _ in range(_REFINEMENTS):
            solution += self._factors.solve(wanted - self._exact @ solution)
        found = np.zeros((len(self._moves), count))
        found[self._moves] = solution[:width]
        return found * (np.abs(found).max(axis=1, keepdims=True) > NOISE)
