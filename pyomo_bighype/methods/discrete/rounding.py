"""Whole numbers that meet the linear rows, from small mixed-integer programs."""

from functools import cached_property
from typing import Any, NamedTuple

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

    rows: Any
    sides: Box

    @classmethod
    def empty(cls, steps: int) -> "Guide":
        return cls(np.zeros((0, steps)), Box(np.zeros(0), np.zeros(0)))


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

        `costs` has one for each step, and none is negative. A repeat costs as much as the dearest.
        """
        n = self._lattice.count
        up, down = np.reshape(costs / (largest(costs) or 1.0), (2, n))
        reach = np.maximum(np.r_[bounds.upper - whole, whole - bounds.lower], 0)
        limits = np.r_[np.minimum(reach, 1), np.maximum(reach - 1, 0)]
        takes = sp.hstack([sp.eye_array(2 * n)] * 2, format="csr")
        guide = guide or Guide.empty(2 * n)
        found = self._solve(
            whole, bounds, takes, np.r_[up, down, np.ones(2 * n)], limits,
            guide._replace(rows=guide.rows @ takes), False,
        )  # fmt: skip
        return (
            None if found is None else whole + np.subtract(*(takes @ found).reshape(2, n)).round()
        )

    def packed(
        self, whole: Array, takes: Sparse, gains: Array, rivals: Array, most: int, guide: Guide
    ) -> Array | None:
        """Marks up to `most` moves with the least sum of `gains`. Each column of `takes` is one.

        Of the moves that change either of two `rivals` among the integers, at most one is chosen.
        """
        n = self._lattice.count
        changes = takes[:n] + takes[n:]
        excludes = (changes[rivals[:, 0]] + changes[rivals[:, 1]]).sign()
        rows = [sp.csr_array(guide.rows @ takes), excludes, sp.csr_array(np.ones((1, len(gains))))]
        sides = np.c_[np.array(guide.sides), np.tile([[0.0], [1.0]], len(rivals)), [0, most]]
        found = self._solve(
            whole, self._lattice.bounds, takes, gains / (largest(gains) or 1.0),
            np.ones(len(gains)), Guide(sp.vstack(rows), Box(*sides)), True,
        )  # fmt: skip
        return None if found is None else found.round()

    def _solve(
        self, whole: Array, bounds: Box, takes: Sparse, costs: Array, limits: Array, guide: Guide,
        are_whole: bool,
    ) -> Array | None:  # fmt: skip
        """How often to make each move. The other unknowns are x, with whole integers, and y."""
        lattice, (joint, joint_sides) = self._lattice, self._joint
        n, m, width = lattice.count, lattice.game.m, joint.shape[1]
        factors = np.ones(width)
        factors[lattice.columns] = lattice.units
        own = sp.hstack([lattice.rows, sp.csr_array((lattice.rows.shape[0], width - m))])
        integers = from_entries(np.ones(n), np.arange(n), lattice.columns, (n, width))
        rows = sp.block_array([
            [sp.vstack([own, joint]) @ sp.diags_array(factors), None],
            [integers, takes[n:] - takes[:n]],
            [None, sp.csr_array(guide.rows)],
        ])  # fmt: skip
        box = np.c_[np.array(lattice.box), np.tile([[-np.inf], [np.inf]], width - m)]
        box[:, lattice.columns] = bounds
        found = IntegerProgram(
            np.r_[np.zeros(width), costs],
            rows,
            Box(*np.hstack([lattice.sides, joint_sides, (whole, whole), guide.sides])),
            Box(np.r_[box[0], np.zeros(len(costs))], np.r_[box[1], limits]),
            np.r_[np.isin(np.arange(width), lattice.columns), np.full(len(costs), are_whole)],
            _NODES,
            self._timer,
            _TOLERANCE,
            mip_rel_gap=_GAP,
        ).search()
        return None if found.x is None else found.x[width:]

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
