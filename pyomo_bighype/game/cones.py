"""Second-order cones, as rows sum_i w_i u_i^2 / t + (a linear part) <= 0 with t >= 0.

That form is convex, and smooth but at the apex, where t = 0. With the barrier of t's bound, its
barrier is the cone's own (Vanderbei and Shanno, 1998). Each term has the template `CONE`.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.functions import Batch, Functions
from pyomo_bighype.game.templates import CONE
from pyomo_bighype.numerics.arrays import Array, Sparse, from_entries, largest_by, scale

if TYPE_CHECKING:
    from pyomo_bighype.game.game import Game

# The least radius of a set in a scaled game: around zero, and around a point that is rounded.
_AT_ZERO, _ROUNDED = 1e-13, 1e-9


class Cones(NamedTuple):
    """One entry for each term. `u` and `t` are places among the operands."""

    rows: Array
    weights: Array
    u: Array
    t: Array

    @classmethod
    def of(cls, curves: Functions | None) -> "Cones":
        found = [(np.zeros(0, int), np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for batch, block in curves.blocks() if curves is not None else ():
            if batch.template is CONE:
                found.append((batch.rows, batch.weights, block[:, 0], block[:, 1]))
        return cls(*map(np.concatenate, zip(*found)))

    def heights(self, curves: Functions, z: Array) -> Array:
        """The t of each term at z = (x, y)."""
        return curves.operands[self.t] @ z + curves.offset[self.t]

    def sizes(self, curves: Functions, z: Array) -> Array:
        """The sum of the magnitudes of the terms of each t."""
        return abs(curves.operands[self.t]) @ np.abs(z) + np.abs(curves.offset[self.t])

    def ratios(self, curves: Functions, z: Array) -> Array:
        """The u / t of each term."""
        return (curves.operands[self.u] @ z + curves.offset[self.u]) / self.heights(curves, z)


class Quadratics(NamedTuple):
    """The cones' `rows` times their t, as Q - t b <= 0, where b is the slack of the linear part."""

    rows: Array
    Q: Array
    t: Array
    b: Array
    slopes: Sparse  # of Q - t b, in (x, y)


def as_quadratics(game: "Game", x: Array, y: Array) -> Quadratics | None:
    """None for a game without cones. Nothing is divided, so it is defined at an apex too."""
    cones, curves, z = Cones.of(game.curves), game.curves, np.r_[x, y]
    if curves is None or not len(cones.rows):
        return None
    rows, first, place = np.unique(cones.rows, return_index=True, return_inverse=True)
    operands, count = curves.operands @ z + curves.offset, len(rows)
    u, t = operands[cones.u], operands[cones.t[first]]
    linear = sp.hstack([-game.G[rows], game.A[rows]], format="csr")
    b = game.b[rows] - linear @ z
    mix = from_entries(
        np.r_[2 * cones.weights * u, -b],
        np.r_[place, np.arange(count)],
        np.r_[cones.u, cones.t[first]],
        (count, len(operands)),
    )
    slopes = sp.csr_array(mix @ curves.operands + scale(linear, t, None))
    return Quadratics(rows, np.bincount(place, cones.weights * u * u), t, b, slopes)


def without_cones(curves: Functions, rows: Array | None = None) -> Functions:
    """The curves without the cones' terms, in these rows or in all."""

    def destination(batch: Batch) -> Array:
        is_dropped = batch.template is CONE and (rows is None or np.isin(batch.rows, rows))
        return np.where(is_dropped, -1, batch.rows)

    return curves.with_terms(destination)


def resolution(curves: Functions) -> Array:
    """For each scaled row, the radius below which its set counts as a point."""
    is_rounded = (np.diff(curves.operands.indptr) + (curves.offset != 0)) > 1
    return np.where(largest_by(curves.operand_rows, is_rounded, len(curves)), _ROUNDED, _AT_ZERO)


def blunted(curves: Functions) -> tuple[Functions, Array]:
    """Scaled curves whose apexes are tiny balls, and what that adds to the right-hand sides."""
    cones, added = Cones.of(curves), np.zeros(len(curves))
    if not len(cones.rows):
        return curves, added
    added[cones.rows] = resolution(curves)[cones.rows]
    offset = curves.offset.copy()
    offset[cones.t] += added[cones.rows] * abs(curves.operands[cones.t]).sum(axis=1)
    return replace(curves, offset=offset), added
