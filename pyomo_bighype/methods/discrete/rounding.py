"""Whole numbers that meet the linear rows, from small mixed-integer programs."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.methods.discrete.lattice import Lattice
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, from_entries, largest
from pyomo_bighype.numerics.integer_program import IntegerProgram
from pyomo_bighype.numerics.timer import Timer

_NODES, _GAP, _TOLERANCE = 200, 0.02, 1e-7  # the costs are guesses, so a good point will do
_FEW_REPLIES = 300  # up to this many variables, the followers' rows join the leader's


class Guide(NamedTuple):
    """Rows on how often each step is taken."""

    rows: Array
    sides: Box


class Rounding:
    """The programs see neither the objective nor the followers' optimality."""

    def __init__(self, lattice: Lattice, timer: Timer) -> None:
        self._lattice, self._timer = lattice, timer

    def nearest(self, target: Array, bounds: Box | None = None) -> Array | None:
        """The integers that are nearest to the target, within these bounds."""
        lattice = self._lattice
        bounds = bounds or lattice.bounds
        if (bounds.lower > bounds.upper).any():
            return None
        whole = bounds.clip(target.round()) + 0.0
        if lattice.allows(whole) and not (lattice.is_mixed or self._joint[0].shape[0]):
            return whole
        miss = np.clip(target - whole, -0.5, 0.5)
        return self.cheapest(whole, np.r_[1 - 2 * miss, 1 + 2 * miss], bounds)

    def cheapest(
        self, whole: Array, costs: Array, bounds: Box, guide: Guide | None = None
    ) -> Array | None:
        """The integers that the cheapest steps from `whole` lead to, within these bounds.

        `costs` has one for each step. To take it again costs as much as the dearest.
        """
        lattice, (joint, joint_sides) = self._lattice, self._joint
        n, m, width = lattice.count, lattice.game.m, joint.shape[1]
        up, down = np.reshape(costs / (largest(costs) or 1.0), (2, n))
        both = np.minimum(up + down, 0.0) * (bounds.lower < whole) * (whole < bounds.upper) / 2
        # The unknowns are x and y, with the integers in their own units; the steps; and repeats.
        factors = np.ones(width)
        factors[lattice.columns] = lattice.units
        own = sp.hstack([lattice.rows, sp.csr_array((lattice.rows.shape[0], width - m))])
        picks = from_entries(np.ones(n), np.arange(n), lattice.columns, (n, width))
        moves = sp.hstack([-sp.eye_array(n), sp.eye_array(n)])
        guide = guide or Guide(np.zeros((0, 2 * n)), Box(np.zeros(0), np.zeros(0)))
        rows = sp.block_array([
            [sp.vstack([own, joint]) @ sp.diags_array(factors), None, None],
            [picks, moves, moves],
            [None, sp.csr_array(guide.rows), sp.csr_array(guide.rows)],
        ])  # fmt: skip
        sides = np.hstack([lattice.sides, joint_sides, (whole, whole), guide.sides])
        reach = np.maximum(np.r_[bounds.upper - whole, whole - bounds.lower], 0)
        box = np.c_[np.array(lattice.box), np.tile([[-np.inf], [np.inf]], width - m)]
        box[:, lattice.columns] = bounds
        limits = np.r_[np.minimum(reach, 1), np.maximum(reach - 1, 0)]
        found = IntegerProgram(
            np.r_[np.zeros(width), up - both, down - both, np.ones(2 * n)],
            rows,
            Box(*sides),
            Box(np.r_[box[0], np.zeros(4 * n)], np.r_[box[1], limits]),
            np.isin(np.arange(width + 4 * n), lattice.columns),
            _NODES,
            self._timer,
            _TOLERANCE,
            mip_rel_gap=_GAP,
        ).search()
        return None if found.x is None else found.x[lattice.columns].round() + 0.0

    @cached_property
    def _joint(self) -> tuple[Sparse, Box]:
        """The leader's linear constraints on a small reply, with the followers' rows, in (x, y)."""
        game = self._lattice.game
        x, y, sigma, duals = (game.constraints.linear[:, part] for part in game.parts)
        is_usable = game.is_coupled & (game.constraints.degree == 1) & (np.diff(duals.indptr) == 0)
        if not is_usable.any() or game.n > _FEW_REPLIES:
            return sp.csr_array((0, game.m)), Box(np.zeros(0), np.zeros(0))
        rows = sp.block_array([[x, y + sigma @ game.K], [-game.R_x, game.R]], format="csr")
        of_leader = np.array([game.lower, game.upper]) - game.constraints.constant
        sides = np.hstack([of_leader, game.sides(np.zeros(game.m))])
        kept = np.flatnonzero(np.r_[is_usable, ~game.is_curved])
        return rows[kept], Box(*sides[:, kept])
