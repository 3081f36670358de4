"""The directions in which a mix of columns can move, and a cost's Hessian along them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.blocks.costs import DENSE_ENTRIES, Curvature, dense
from pyomo_bighype.followers.blocks.pool import Pool
from pyomo_bighype.followers.blocks.sums import equal_pairs
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, expand, from_entries
from pyomo_bighype.numerics.box_qp import DenseHessian, FactoredHessian, Hessian

_ROUNDING = 1e-14  # relative, of the difference of two columns' costs or marks
_DUST = 1e-15  # a weight that only rounding has left
_DENSE_SHIFTS = 700  # beyond this the Hessian is never formed


class Prices(NamedTuple):
    """What each column of a pool costs at a gradient.

    A column's base is the one of its commodity with the most weight. `error` is the largest
    saving, relative to the size of the two costs, that a shift between a column and its base has.
    """

    base: Array
    excess: Array  # over the cost of the base
    size: Array  # of the terms of both costs
    least: Array  # the cost of each commodity's cheapest column, less what rounding could explain
    movable: Array  # the columns beside the bases that have weight, or are cheapest and would gain
    error: float

    @classmethod
    def of(cls, pool: Pool, weights: Array, gradient: Array, commodities: int) -> "Prices":
        owner, cost = pool.commodity, pool.images @ gradient
        used = np.flatnonzero(weights > 0)
        most, bases = np.zeros(commodities), np.zeros(commodities, dtype=int)
        np.maximum.at(most, owner[used], weights[used])
        heaviest = used[weights[used] == most[owner[used]]]
        bases[owner[heaviest]] = heaviest
        base, size = bases[owner], pool.magnitudes @ np.abs(gradient)
        excess, size = cost - cost[base], size + size[base] + 1e-300
        least = cost[bases]
        np.minimum.at(least, owner, cost)
        is_movable = (weights > 0) | ((cost == least[owner]) & (excess < -_ROUNDING * size))
        is_movable[bases] = False
        movable = np.flatnonzero(is_movable)
        error = float((np.abs(excess[movable]) / size[movable]).max(initial=0.0))
        return cls(base, excess, size, least - 10 * _ROUNDING * size[bases], movable, error)


class Shifts:
    """Moves of weight from bases to columns, with those that change the sums alike as one.

    Many origins and destinations choose between the same two stretches of road. One variable
    moves them all in proportion to what they can give, so they reach their bounds together.
    Each row of `directions` is one variable's change of the sums, and `slopes` is that of the cost.
    """

    def __init__(self, pool: Pool, weights: Array, prices: Prices, columns: Array) -> None:
        self._weights, self._columns = weights, columns
        self._bases = bases = prices.base[columns]
        marks, excess = pool.marks[columns], prices.excess[columns]
        (unit, mark), sizes = (marks - pool.marks[bases]).T, np.abs(marks[:, 0])
        is_flat = np.abs(unit) <= 1e3 * _ROUNDING * sizes
        unit = np.where(is_flat, 1.0, unit)
        allowed = _ROUNDING * prices.size[columns] / np.abs(unit)
        keys = np.where(is_flat, np.nan, mark / unit)
        self._label, leaders = equal_pairs(keys, excess / unit, allowed)
        ratio, count = unit / unit[leaders][self._label], len(leaders)
        # A base's weight is shared out in advance, which turns each simplex into a box.
        given, taken = weights[bases] / np.bincount(bases)[bases], -weights[columns]
        self._up, self._down = np.where(ratio > 0, given, taken), np.where(ratio > 0, taken, given)
        self.box = Box(
            np.bincount(self._label, ratio * self._down, count),
            np.bincount(self._label, ratio * self._up, count),
        )
        self.slopes, self.sizes = excess[leaders], prices.size[columns[leaders]]
        self.directions = _differences(pool.images, columns[leaders], bases[leaders])

    def change(self, step: Array) -> Array:
        """Of the weights, for a step within the box."""
        ends = np.where(step > 0, self.box.upper, self.box.lower)
        share = np.divide(step, ends, out=np.zeros(len(step)), where=step != 0)[self._label]
        moved = share * np.where(step[self._label] > 0, self._up, self._down)
        change = -np.bincount(self._bases, moved, len(self._weights))
        change[self._columns] = moved
        return change

    def rates(self) -> Sparse:
        """The derivative of `change` in a positive step."""
        rates, shape = (
            self._up / self.box.upper[self._label],
            (len(self._weights), len(self.slopes)),
        )
        places = np.r_[self._columns, self._bases], np.tile(self._label, 2)
        return from_entries(np.r_[rates, -rates], *places, shape)

    def hessian(self, curvature: Curvature, m: int) -> Hessian:
        """Z D Z', for the directions Z and the Hessian D in the sums."""
        right, inner = self.directions, curvature.in_sums(m)
        if not isinstance(inner, np.ndarray):
            left = right @ inner
        elif not isinstance(right, np.ndarray):
            left = Sparse(
                (right.data * inner[right.indices], right.indices, right.indptr), right.shape
            )
        else:
            left = right * inner
        outer = right @ curvature.outer[:, m:].T
        if right.shape[0] > _DENSE_SHIFTS:
            return FactoredHessian(
                *(sp.hstack([Sparse(f), Sparse(outer)], "csr") for f in (left, right))
            )
        matrix = dense(left @ right.T)
        return DenseHessian(matrix + outer @ outer.T if outer.size else matrix)


def without_dust(weights: Array) -> Array:
    return np.where(weights > _DUST, weights, 0.0)


def _differences(images: Sparse, columns: Array, bases: Array) -> Array | Sparse:
    """images[columns] - images[bases], without what rounding leaves of their common part."""
    count, width = len(columns), images.shape[1]
    if count * width > DENSE_ENTRIES:
        differences = images[columns] - images[bases]
        differences.eliminate_zeros()
        return differences
    which, at = expand(images, np.concatenate((columns, bases)))
    both = np.zeros((2 * count, width))
    both[which, images.indices[at]] = images.data[at]
    return both[:count] - both[count:]
