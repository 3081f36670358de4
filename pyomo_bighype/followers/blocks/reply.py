"""One equilibrium of a game that has blocks, for callers that need no search."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_bighype.followers.blocks.structure import find_blocks
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import Timer

if TYPE_CHECKING:
    from pyomo_bighype.followers.blocks.solver import BlockSolver, Mix


class BlockReply(NamedTuple):
    solver: "BlockSolver"
    mix: "Mix"
    point: Point

    def hypergradient(self) -> Array:
        """The derivative of the leader's objective in x, while the columns in use stay so."""
        gradient = self.solver.blocks.objective.gradient(self.mix.u, np.ones(1))
        return self.solver.adjoint(self.mix, gradient)

    def sensitivity(self) -> Array:
        """dy/dx, likewise."""
        return self.solver.sensitivity(self.mix)


def equilibrium_of_blocks(game: Game, x: Array, timer: Timer) -> BlockReply | None:
    """The equilibrium of a scaled game at x, for the caller to check.

    None means that the game has no blocks or that their solver fails, and is no verdict on it.
    """
    if (blocks := find_blocks(game)) is None:
        return None
    from pyomo_bighype.followers.blocks.solver import BlockSolver

    solver = BlockSolver(game, blocks, timer)
    if (mix := solver.solve(x)) is None:
        return None
    point, limited = solver.point(mix), blocks.elimination.limited
    is_within = (point.y[limited] <= game.y_upper[limited]).all()
    return BlockReply(solver, mix, point) if is_within else None
