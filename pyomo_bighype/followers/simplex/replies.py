"""The cheapest vertices of linear followers whose rows the leader does not enter."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.simplex.network import Network
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box
from pyomo_bighype.numerics.graphs import column_components
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer


class NoReply(Exception):
    """A follower is infeasible, or unbounded at the given costs."""


class Replies:
    """Minimises cost @ y over the followers' rows, for one cost after another.

    `block` labels the variables of each independent program, of which a follower may hold several.
    Flows from one source go by Dijkstra's algorithm, and all else by the simplex method.
    """

    def __init__(self, game: Game, timer: Timer) -> None:
        self._game, self._timer = game, timer
        self.block = column_components(game.R)
        self.count = int(self.block.max(initial=-1)) + 1
        self._rows = np.flatnonzero(np.r_[~game.is_bound, np.ones(game.r, dtype=bool)])
        self.network = Network.of(game, self.block)

    def vertex(self, cost: Array) -> Array:
        """A cheapest y."""
        return self._solve(cost)[0]

    def multipliers(self, cost: Array) -> Array:
        """Multipliers of the rows of A and C that go with every cheapest y."""
        game, multipliers = self._game, np.zeros(self._game.p + self._game.r)
        multipliers[self._rows] = self._solve(cost)[1]
        bounds, reduced = np.flatnonzero(game.is_bound), cost + game.R.T @ multipliers
        entries = game.A.indptr[bounds]
        multipliers[bounds] = -reduced[game.A.indices[entries]] / game.A.data[entries]
        multipliers[: game.p] = np.maximum(multipliers[: game.p], 0)
        return multipliers

    def _solve(self, cost: Array) -> tuple[Array, Array]:
        """y, and the multipliers of the rows that are not bounds."""
        self._timer.poll()
        if self.network is not None and (found := self.network.cheapest(cost)) is not None:
            self._timer.counts["shortest paths"] += 1
            return found
        self._program.set_cost(cost)
        if not (solution := self._program.solve()).is_optimal:
            raise NoReply
        return solution.x, -solution.row_duals

    @cached_property
    def _program(self) -> LinearProgram:
        game, rows = self._game, self._rows
        sides = Box(*(side[rows] for side in game.sides(np.zeros(game.m))))
        bounds, matrix = Box(game.y_lower, game.y_upper), sp.csr_array(game.R[rows])
        return LinearProgram(np.zeros(game.n), matrix, sides, bounds, self._timer)
