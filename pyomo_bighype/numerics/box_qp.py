"""Convex quadratic programs in a box that holds zero, by an active-set method with block pivots.

Newton's method solves thousands of these, each nearly singular and with most bounds already
known. One or two factorisations then serve, where an interior-point method needs ten.
"""

from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dposv

from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows
from pyomo_bighype.numerics.factors import SparseFactors

_ROUNDS = 8  # of releasing bounds; every round lowers the value, and the caller iterates anyway
_PINNED = 1e30  # on the diagonal, it holds a variable at zero


class Hessian(Protocol):
    diagonal: Array

    def times(self, step: Array) -> Array:
        """H @ step."""

    def solve(self, free: Array, damping: Array, right: Array) -> Array:
        """With the rows and columns `free` of H + diag(damping). NaN if that is not definite."""


class DenseHessian:
    def __init__(self, matrix: Array) -> None:
        self._matrix, self.diagonal = matrix, matrix.diagonal()

    def times(self, step: Array) -> Array:
        return self._matrix @ step

    def solve(self, free: Array, damping: Array, right: Array) -> Array:
        block = self._matrix.take(free, 0).take(free, 1)
        block.ravel()[:: len(free) + 1] += damping[free]
        _, solution, failed = dposv(block.T, right, lower=True, overwrite_a=True)
        return np.full(right.shape, np.nan) if failed else solution


class FactoredHessian:
    """H = left @ right', solved with through the sparse [[damping, left], [right', -I]]."""

    def __init__(self, left: Sparse, right: Sparse) -> None:
        used = np.unique(left.indices[left.data != 0])
        self._left, self._right = left, right = left[:, used], right[:, used]
        self.diagonal = np.asarray(left.multiply(right).sum(axis=1)).ravel()
        count, self._order = left.shape[0], sum(left.shape)
        rows = np.r_[entry_rows(left), count + right.indices, : self._order]
        columns = np.r_[count + left.indices, entry_rows(right), : self._order]
        self._factors = SparseFactors(rows, columns, self._order)

    def times(self, step: Array) -> Array:
        return self._left @ (self._right.T @ step)

    def solve(self, free: Array, damping: Array, right: Array) -> Array:
        diagonal, padded = -np.ones(self._order), np.zeros((self._order, *right.shape[1:]))
        diagonal[: len(damping)] = _PINNED
        diagonal[free], padded[free] = damping[free], right
        self._factors.factor(np.concatenate((self._left.data, self._right.data, diagonal)))
        return self._factors.solve(padded)[free]


def minimise_in_box(hessian: Hessian, damping: Array, slopes: Array, box: Box) -> Array | None:
    """A step that minimises slopes' s + s' (H + diag(damping)) s / 2, or at least lowers it.

    Each round frees the variables whose slope points into the box. It solves for them, puts all
    that leave the box on their bounds, and solves again (Kunisch and Rendl). Where that does not
    lower the value, it searches along the projection of the first solution. None means that the
    matrix is not positive definite.
    """
    lower, upper = box
    step, gradient, value = np.zeros(len(slopes)), slopes, 0.0
    is_solved = np.zeros(len(slopes), dtype=bool)

    def judged(trial: Array) -> tuple[Array, Array, float]:
        slope = slopes + hessian.times(trial) + damping * trial
        return trial, slope, 0.5 * float(trial @ (slopes + slope))

    for _ in range(_ROUNDS):
        is_free = ((step > lower) | (gradient < 0)) & ((step < upper) | (gradient > 0))
        if not (is_free & ~is_solved).any():
            break
        trial, slope, first = step, gradient, None
        while len(free := np.flatnonzero(is_free)):
            target = trial.copy()
            target[free] -= hessian.solve(free, damping, slope[free])
            if not np.isfinite(target).all():
                return None
            first = target - step if first is None else first
            trial, slope, reached = judged(box.clip(target))
            if not (leaves := trial != target).any():
                break
            is_free = is_free & ~leaves
        assert first is not None
        is_solved, length = is_free, 1.0
        while not reached < value and length > 1e-9:
            trial, slope, reached = judged(box.clip(step + length * first))
            is_solved, length = np.zeros(len(step), dtype=bool), 0.3 * length
        if not reached < value:
            break
        step, gradient, value = trial, slope, reached
    return step
