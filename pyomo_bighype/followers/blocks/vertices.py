"""The cheapest vertices of all blocks at a linear cost: by routes, or by the simplex method."""

import numpy as np

from pyomo_bighype.followers.blocks.elimination import Polyhedron
from pyomo_bighype.followers.blocks.pool import FAR, Columns
from pyomo_bighype.followers.blocks.routes import Routes, incidence
from pyomo_bighype.followers.blocks.structure import Blocks
from pyomo_bighype.numerics.arrays import Array, Box, largest
from pyomo_bighype.numerics.linear_program import LinearProgram, LpSolution
from pyomo_bighype.numerics.timer import Timer

# HiGHS's tolerance on reduced costs is absolute. With costs of this size it is one of 1e-13.
_COST_SIZE = 1e3


class Simplex:
    """One warm linear program for all blocks that are no networks. Each block is a commodity."""

    def __init__(self, polyhedron: Polyhedron, label: Array, timer: Timer) -> None:
        self._polyhedron, self._label, self.commodities = polyhedron, label, int(label.max()) + 1
        self._program = LinearProgram(np.zeros(len(label)), *polyhedron, timer)

    def cheaper(self, cost: Array, known: Array) -> Columns | None:
        """The vertices that cost less than `known`; None if a block is infeasible."""
        solution = self._solve(cost)
        if not solution.is_optimal:
            return None
        z = self._polyhedron.bounds.clip(solution.x)
        is_better = np.bincount(self._label, cost * z) < known
        at = np.flatnonzero(is_better[self._label] & (z != 0))
        return Columns(
            np.flatnonzero(is_better), (np.cumsum(is_better) - 1)[self._label[at]], at, z[at]
        )

    def multipliers(self, cost: Array) -> Array:
        solution = self._solve(cost)
        if not solution.is_optimal:
            return np.full(self._polyhedron.rows.shape[0], np.nan)
        return -solution.row_duals * (largest(cost) or 1.0) / _COST_SIZE

    def _solve(self, cost: Array) -> LpSolution:
        """Where a block has a ray, far bounds make a vertex of it, which a mix uses a little of."""
        self._program.set_cost(cost * (_COST_SIZE / (largest(cost) or 1.0)))
        solution = self._program.solve()
        if solution.status in ("unbounded", "failed"):
            _, sides, (lower, upper) = self._polyhedron
            far = FAR * max(1.0, largest(sides.upper))
            self._program.set_bounds(
                Box(
                    np.maximum(lower, np.minimum(upper, 0) - far),
                    np.minimum(upper, np.maximum(lower, 0) + far),
                )
            )
            solution = self._program.solve()
        return solution


class Vertices:
    """Puts each question to the networks and to the other blocks, and joins their answers."""

    def __init__(self, blocks: Blocks, timer: Timer) -> None:
        polyhedron, label = blocks.elimination.polyhedron, blocks.label
        is_network = blocks.is_network
        self._row_count = len(blocks.row_label)
        self._parts: list[tuple[Routes | Simplex, Array, Array]] = []
        for chosen in (is_network, ~is_network):
            rows, columns = np.flatnonzero(chosen[blocks.row_label]), np.flatnonzero(chosen[label])
            if not len(columns):
                continue
            part, number = polyhedron.part(rows, columns), np.cumsum(chosen) - 1
            own, own_rows = number[label[columns]], number[blocks.row_label[rows]]
            if chosen is is_network:
                self._parts.append(
                    (Routes(incidence(part, own, own_rows), len(own)), rows, columns)
                )
            else:
                self._parts.append((Simplex(part, own, timer), rows, columns))
        self.commodities = sum(finder.commodities for finder, _, _ in self._parts)

    def cheaper(self, cost: Array, known: Array) -> Columns | None:
        """For each commodity its cheapest column, if that costs less than `known`."""
        found, commodity, column = [], 0, 0
        for finder, _, variables in self._parts:
            part = finder.cheaper(
                cost[variables], known[commodity : commodity + finder.commodities]
            )
            if part is None:
                return None
            owners, which, places, values = part
            found.append((commodity + owners, column + which, variables[places], values))
            commodity, column = commodity + finder.commodities, column + len(owners)
        return Columns(*map(np.concatenate, zip(*found)))

    def multipliers(self, cost: Array) -> Array:
        """Those of the polyhedron's rows, when this cost is minimised over it."""
        multipliers = np.zeros(self._row_count)
        for finder, rows, variables in self._parts:
            multipliers[rows] = finder.multipliers(cost[variables])
        return multipliers
