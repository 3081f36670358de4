"""Turns a `Milp` into a relaxation on which a solver's answer can be trusted.

A solver counts 1e-9 as a whole number, so beside a coefficient of 1e9 it loses terms of size one,
and may cut off the optimum. Such a coefficient is lowered to what the bounds need. If it is still
too large, the row's small terms are replaced by their bounds. The caller tests each point against
the true rows, and branches on that variable: once it is fixed, the row is exact.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.methods.integer.milp import (
    ROUNDING,
    ROW_TOLERANCE,
    Milp,
    extremes,
    highest,
    power_of_two,
)
from pyomo_bighype.methods.integer.products import linearised, product_bounds
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, scale
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

WIDE = 1e7  # a ratio in one row from which the solvers' integrality tolerance of 1e-8 shows
_SMALLEST = 1e-4  # the least that a scaled row's coefficients should be
_PASSES = 8  # of bound propagation
_PADDING = 1e-6  # on an implied bound of a continuous column, so that it never binds
_TRUST = 1e-6  # how far polishing may move a factor of a product; the error is its square


def conditioned(milp: Milp) -> Milp:
    """The first columns are those of `milp`. Any that follow serve to make products linear."""
    milp = _without_fixed(milp)
    if len(milp.products) or len(wide_rows(milp)):
        milp = linearised(replace(milp, bounds=implied_bounds(milp)))
        milp = _narrowed(_without_fixed(milp))
    smallest, largest = extremes(milp.rows, np.abs(milp.rows.data))
    ceiling = np.maximum(smallest / _SMALLEST, np.sqrt(smallest * largest))
    factors = 1 / power_of_two(np.minimum(np.clip(1.0, smallest, largest), ceiling))
    sides = Box(milp.sides.lower * factors, milp.sides.upper * factors)
    return replace(milp, rows=scale(milp.rows, factors, None), sides=sides)


def is_empty(milp: Milp) -> bool:
    """Whether the bounds cross."""
    return bool((milp.bounds.lower > milp.bounds.upper).any())


def wide_rows(milp: Milp) -> Array:
    """The rows in which a free integer column dwarfs another free column."""
    return np.unique(entry_rows(milp.rows)[_is_dwarfed(milp)])


def polished(milp: Milp, values: Array, timer: Timer) -> Array:
    """A solver's point, rounded, with its continuous part solved again at those whole values.

    Products are replaced by their tangents, which is exact where one factor is an integer.
    """
    z, whole = milp.rounded(values), np.flatnonzero(milp.integer)
    w, a, b = milp.products.T
    curved = np.r_[a, b][np.tile(~milp.integer[a] & ~milp.integer[b], 2)]
    reach = _TRUST * (1 + np.abs(z[curved]))
    fixed = milp.within(whole, z[whole], z[whole]).within(curved, *(z[curved] + [-reach, reach]))
    places = np.tile(np.arange(len(w)), 3), np.r_[w, a, b]
    tangents = sp.csr_array((np.r_[-np.ones(len(w)), z[b], z[a]], places), (len(w), milp.width))
    rows = sp.vstack([milp.rows, tangents], format="csr")
    rows.eliminate_zeros()
    sides = Box(np.r_[milp.sides.lower, z[w]], np.r_[milp.sides.upper, z[w]])
    lp = conditioned(replace(fixed, rows=rows, sides=sides, products=milp.products[:0]))
    found = LinearProgram(lp.cost, lp.rows, lp.sides, lp.bounds, timer).solve()
    return milp.rounded(found.x) if found.is_optimal else z


def implied_bounds(milp: Milp) -> Box:
    """The bounds, tightened by each row in turn. A new bound that is loose anyway is left out."""
    rows, limits = _one_sided(milp)
    k, j, a = entry_rows(rows), rows.indices, rows.data
    lower, upper = (ends.copy() for ends in milp.bounds)
    slack = ROW_TOLERANCE * extremes(rows, np.abs(a))[0] + ROUNDING * np.abs(limits)
    for _ in range(_PASSES):
        lower, upper = product_bounds(milp.products, Box(lower, upper))
        before = np.r_[lower, upper]
        least = a * np.where(a > 0, lower[j], upper[j])
        is_open = np.isinf(least)
        least[is_open] = 0.0
        room = limits + slack + np.bincount(k, ROUNDING * np.abs(least) - least, len(limits))
        ends = (room[k] + least) / np.abs(a)  # on z_j or on -z_j
        ends = np.where(milp.integer[j], np.floor(ends), ends + _PADDING * (1 + np.abs(ends)))
        holds = (np.bincount(k, is_open, len(limits))[k] == is_open) & (np.abs(ends) < WIDE)
        np.minimum.at(upper, j[holds & (a > 0)], ends[holds & (a > 0)])
        np.maximum.at(lower, j[holds & (a < 0)], -ends[holds & (a < 0)])
        if (lower > upper).any() or np.array_equal(before, np.r_[lower, upper]):
            break
    return Box(lower, upper)


def _one_sided(milp: Milp) -> tuple[Sparse, Array]:
    """The rows as matrix @ z <= limits."""
    limits = np.r_[milp.sides.upper, -milp.sides.lower]
    kept = np.flatnonzero(np.isfinite(limits))
    return sp.vstack([milp.rows, -milp.rows], format="csr")[kept], limits[kept]


def _without_fixed(milp: Milp) -> Milp:
    """Fixed columns move into the sides. A row that has no others, and holds, loses its sides."""
    if milp.is_free.all():
        return milp
    z = np.where(milp.is_free, 0.0, milp.bounds.lower)
    rows, shift = scale(milp.rows, None, milp.is_free).copy(), milp.rows @ z
    rows.eliminate_zeros()
    is_met = np.diff(rows.indptr) == 0
    is_met[milp.violated(z)] = False
    lower, upper = milp.sides.lower - shift, milp.sides.upper - shift
    sides = Box(np.where(is_met, -np.inf, lower), np.where(is_met, np.inf, upper))
    return replace(milp, rows=rows, sides=sides)


def _is_dwarfed(milp: Milp) -> Array:
    """For each entry, whether it is tiny beside that of an integer column in its row."""
    rows = milp.rows
    sizes = np.abs(rows.data) * milp.is_free[rows.indices]
    largest = np.zeros(rows.shape[0])
    np.maximum.at(largest, entry_rows(rows), sizes * milp.integer[rows.indices])
    return (sizes > 0) & (sizes * WIDE < largest[entry_rows(rows)])


def _narrowed(milp: Milp) -> Milp:
    if is_empty(milp) or not len(wide_rows(milp)):
        return milp
    rows, limits = _one_sided(milp)
    milp = replace(milp, rows=rows, sides=Box(np.full(len(limits), -np.inf), limits))
    lower, upper = milp.bounds
    for k in wide_rows(milp).tolist():
        span = slice(rows.indptr[k], rows.indptr[k + 1])
        j, a = rows.indices[span], rows.data[span]
        tops = np.where(a > 0, upper[j], lower[j])
        for at in np.argsort(-np.abs(a)):
            # One step below its top, this column leaves the row slack, whatever the others are.
            rest = float(np.delete(a * tops, at).sum())
            room = limits[k] - a[at] * tops[at]  # for the others, at that top
            if milp.integer[j[at]] and np.isfinite(rest + room) and 0 < rest - room < abs(a[at]):
                a[at] = np.sign(a[at]) * (rest - room)
                limits[k] = room + a[at] * tops[at]
    is_dwarfed = _is_dwarfed(milp)
    small = sp.csr_array((-rows.data * is_dwarfed, rows.indices, rows.indptr), rows.shape).copy()
    small.eliminate_zeros()
    rows.data[is_dwarfed] = 0.0
    rows.eliminate_zeros()
    return replace(milp, sides=Box(milp.sides.lower, limits + highest(small, milp.bounds)))
