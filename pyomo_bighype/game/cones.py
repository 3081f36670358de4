"""Second-order cones, as rows sum_i w_i u_i^2 / t + (a linear part) <= 0 with t >= 0.

That form is convex, and smooth but at the apex, where t = 0. With the barrier of t's bound, its
barrier is the cone's own (Vanderbei and Shanno, 1998). Each term has the template `CONE`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.templates import CONE
from pyomo_bighype.numerics.arrays import Array, largest_by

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


def without_cones(curves: Functions) -> Functions:
    return curves.with_terms(
        lambda batch: -1 - batch.rows if batch.template is CONE else batch.rows
    )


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
