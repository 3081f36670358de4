"""The steps that followers may take from a reply, and the best of them by HiGHS or Clarabel.

Everything is stated in the step, so staying put is feasible to the last bit. The libraries'
tolerances are absolute. Each program is therefore handed over in the size of what is in use at
the reply, where a limit that is far away and a cost that nobody pays have no say.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.certify.violations import NOISE
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import (
    Array,
    Box,
    Sparse,
    entry_rows,
    largest_by,
    quantile_by,
    scale,
)
from pyomo_bighype.numerics.graphs import column_components
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

UNBOUNDED = 1e20  # a longer step than this has no end, as for HiGHS
_REACH = 1e5  # typical sizes; at this distance a double still resolves HiGHS's tolerance
# Too small a size costs another round, but too large a one lets a step through the rows. That can
# happen where only far limits, or their slack variables, speak of a size.
_LARGEST_SIZE = 1e3
_FLAT = 1e-9  # of a typical cost; HiGHS takes a smaller reduced cost for none
_CHUNK = 2000  # variables; the simplex method's time grows faster than the size of a program
_BALANCING_PASSES = 8
_PROXIMAL = 1e-6  # keeps an interior-point solver from drifting where the cost is flat
_ACCURACY = 1e-11  # that Clarabel is asked for


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps d with `rows @ d` within `sides` and d within `bounds`.

    Variables that share no row, directly or through others, have different `blocks`. `balance`
    is a factor for each column that brings the entries of a row to about one size.
    """

    rows: Sparse
    sides: Box
    bounds: Box
    blocks: Array
    balance: Array

    @classmethod
    def within(cls, rows: Sparse, sides: Box) -> "Steps":
        """Rows with one entry become bounds. Zero must lie within the sides."""
        counts, width = np.diff(rows.indptr), rows.shape[1]
        single = np.flatnonzero(counts == 1)
        columns, factors = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
        ends = np.sort([side[single] / factors for side in sides], axis=0)
        lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
        np.maximum.at(lower, columns, ends[0])
        np.minimum.at(upper, columns, ends[1])
        kept = (counts > 1) & (np.isfinite(sides.lower) | np.isfinite(sides.upper))
        rows, sides = rows[kept], Box(sides.lower[kept], sides.upper[kept])
        return cls(rows, sides, Box(lower, upper), column_components(rows), balance_of(rows))

    def after(self, step: Array) -> "Steps":
        """The steps that are left after this one."""

        def shifted(box: Box, by: Array) -> Box:
            lower, upper = np.minimum(box.lower - by, 0.0), np.maximum(box.upper - by, 0.0)
            is_equality = box.lower == box.upper
            return Box(np.where(is_equality, 0.0, lower), np.where(is_equality, 0.0, upper))

        sides = shifted(self.sides, self.rows @ step)
        return replace(self, sides=sides, bounds=shifted(self.bounds, step))

    def typical(self, y: Array, travelled: Array) -> Array:
        """A size for each variable's step: that of the values in use, or of the room if less."""
        blocks, balance, rows = self.blocks, self.balance, self.rows
        count = blocks.max(initial=-1) + 1
        first = rows.indices[rows.indptr[:-1]]
        norms = largest_by(entry_rows(rows), np.abs(rows.data) * balance[rows.indices], len(first))
        rooms = np.abs(np.r_[*(s / norms for s in self.sides), *(b / balance for b in self.bounds)])
        in_use = quantile_by(blocks, np.abs(y) / balance * (np.abs(y) > NOISE), count, 0.5)
        size = np.fmin(
            np.minimum(np.nan_to_num(in_use, nan=1.0), _LARGEST_SIZE),
            quantile_by(np.r_[blocks[first], blocks[first], blocks, blocks], rooms, count, 0.5),
        )
        # Each step that goes as far as it may lets the next one go much further.
        far = largest_by(blocks, np.abs(travelled) / balance, count) / np.sqrt(_REACH)
        return balance * np.maximum(size, far)[blocks]

    def cost_size(self, terms: Array, y: Array) -> Array:
        """For each variable, the cost that is typical of what its block has in use."""
        count = self.blocks.max(initial=-1) + 1
        least = np.full(count, np.inf)
        np.minimum.at(least, self.blocks[terms > 0], terms[terms > 0])
        size = quantile_by(self.blocks, terms * (np.abs(y) > NOISE), count, 0.5)
        return np.where(size > 0, size, np.where(np.isfinite(least), least, 1.0))[self.blocks]


def feasible_steps(game: Game, room: Array) -> Steps:
    """`room` is how far each row of A and of C may rise. A row with infinite room is left out."""
    lower = np.where((np.arange(len(room)) < game.p) | np.isinf(room), -np.inf, 0.0)
    return Steps.within(game.R, Box(lower, room))


class LinearStep(NamedTuple):
    """One entry for each variable. A follower's `gains` add up to the most that it can gain.

    A gain is inf where the step could have gone further, and NaN where HiGHS failed.
    """

    step: Array
    gains: Array


def best_linear_step(
    steps: Steps, slope: Array, doubt: Array, size: Array, cost_size: Array, wanted: Array,
    timer: Timer,
) -> LinearStep:  # fmt: skip
    """Minimise slope @ d + doubt @ |d| over the `wanted` variables, which are whole blocks.

    `size` comes from `Steps.typical`, and `cost_size` is the typical slope * size.
    """
    step, gains = np.zeros((2, len(slope)))
    rows, sides = normalised(steps.rows, steps.sides, size)
    for columns, part in chunks(rows, steps.blocks, wanted):
        # One column for each direction in which a variable can move.
        room = np.r_[steps.bounds.upper[columns], -steps.bounds.lower[columns]]
        if not len(moves := np.flatnonzero(room > 0)):
            continue
        j, sign = np.tile(columns, 2)[moves], np.where(moves < len(columns), 1.0, -1.0)
        room, loss = room[moves] / size[j], (sign * slope[j] + doubt[j]) * size[j]
        if not (loss < 0).any():
            continue
        matrix = scale(rows[part][:, j], None, sign)
        limits, bounds = Box(sides.lower[part], sides.upper[part]), Box(0, np.minimum(room, _REACH))
        found = LinearProgram(loss / cost_size[j], matrix, limits, bounds, timer).solve()
        if not found.is_optimal:
            gains[columns] = np.nan
            continue
        length = bounds.clip(found.x)
        is_cut_short = (room > _REACH) & (found.reduced_costs < -_FLAT) & (length > _REACH / 2)
        np.add.at(step, j, sign * length * size[j])
        np.add.at(gains, j, np.where(is_cut_short, np.inf, -loss * length))
    return LinearStep(step, gains)


def best_quadratic_step(
    rows: Sparse, sides: Box, bounds: Box, slope: Array, curvature: Sparse, wanted: Array
) -> Array:
    """Minimise slope @ d + d @ curvature @ d / 2 within finite bounds that hold zero.

    The step is NaN where Clarabel fails. `wanted` must not split variables that interact.
    """
    blocks = column_components(
        sp.vstack([rows, abs(curvature) + sp.eye_array(len(slope))], format="csr")
    )
    downhill = np.maximum(-slope * bounds.lower, -slope * bounds.upper)
    most = np.bincount(blocks, downhill)[blocks]
    # No variable goes further uphill than all the others could pay for.
    uphill = np.where(slope != 0, most / np.abs(slope), np.inf)
    lower = np.where(slope < 0, np.maximum(bounds.lower, -uphill), bounds.lower)
    upper = np.where(slope > 0, np.minimum(bounds.upper, uphill), bounds.upper)
    size, step = np.maximum(-lower, upper), np.zeros(len(slope))
    weight = np.where(most > 0, size / most, 0.0)
    rows, sides = normalised(rows, sides, size)
    curvature = scale(curvature, weight, size) + _PROXIMAL * sp.eye_array(len(size), format="csr")
    for columns, part in chunks(rows, blocks, wanted & (weight > 0)):
        step[columns] = size[columns] * _clarabel(
            curvature[columns][:, columns],
            (slope * weight)[columns],
            rows[part][:, columns],
            Box(sides.lower[part], sides.upper[part]),
            Box(lower[columns] / size[columns], upper[columns] / size[columns]),
        )
    return step


def _clarabel(curvature: Sparse, slope: Array, rows: Sparse, sides: Box, bounds: Box) -> Array:
    """The bounds lie within -1 and 1."""
    import clarabel

    reach, equal = abs(rows).sum(axis=1), sides.lower == sides.upper
    above, below = ~equal & (sides.upper < reach), ~equal & (-sides.lower < reach)
    eye = sp.eye_array(len(slope))
    matrix = sp.vstack([rows[equal], rows[above], -rows[below], eye, -eye], format="csc")
    rhs = np.r_[
        sides.upper[equal], sides.upper[above], -sides.lower[below], bounds.upper, -bounds.lower
    ]
    count = int(equal.sum())
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(rhs) - count)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _ACCURACY
    upper_half = sp.triu(curvature, format="csc")
    found = clarabel.DefaultSolver(upper_half, slope, matrix, rhs, cones, settings).solve()
    step = bounds.clip(np.array(found.x))
    values = rows @ step
    is_feasible = (np.abs(values - sides.clip(values)) <= NOISE).all()
    is_solved = str(found.status) in ("Solved", "AlmostSolved", "InsufficientProgress")
    return step if is_feasible and is_solved else np.full(len(step), np.nan)


def normalised(rows: Sparse, sides: Box, size: Array) -> tuple[Sparse, Box]:
    """The rows in d / size, each with a largest entry of one."""
    rows = scale(rows, None, size)
    norms = largest_by(entry_rows(rows), np.abs(rows.data), rows.shape[0])
    norms[norms == 0] = 1.0
    return scale(rows, 1 / norms, None), Box(sides.lower / norms, sides.upper / norms)


def chunks(rows: Sparse, blocks: Array, wanted: Array) -> Iterator[tuple[Array, Array]]:
    """The wanted columns and their rows, as programs of a good size that share no block."""
    counts = np.bincount(blocks[wanted], minlength=blocks.max(initial=-1) + 1)
    chunk = np.where(counts > 0, (np.cumsum(counts) - 1) // _CHUNK, -1)[blocks]
    of_row = chunk[rows.indices[rows.indptr[:-1]]]
    for k in np.unique(chunk[wanted]):
        yield np.flatnonzero(wanted & (chunk == k)), np.flatnonzero(of_row == k)


def balance_of(rows: Sparse) -> Array:
    """Geometric scaling: rows and columns in turn get entries whose geometric mean is one."""
    (count, width), row, column = rows.shape, entry_rows(rows), rows.indices
    logs, factors = np.log(np.abs(rows.data)), np.zeros(width)
    in_row = np.maximum(np.diff(rows.indptr), 1)
    in_column = np.maximum(np.bincount(column, minlength=width), 1)
    for _ in range(_BALANCING_PASSES):
        means = np.bincount(row, logs + factors[column], count) / in_row
        factors = np.bincount(column, means[row] - logs, width) / in_column
    return np.exp(factors)
