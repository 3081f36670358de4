"""Branch and cut on HiGHS's linear programs, since its MIP solver takes no lazy rows.

It has none of a MIP solver's own cuts or presolve. So it serves where the master problem is hardly
more than the followers' cuts, which otherwise would take a whole MIP solve each.
"""

import heapq
import itertools
import math
from pathlib import Path

import numpy as np

from pyomo_bighype.methods.integer.lazy import LazyEngine
from pyomo_bighype.methods.integer.milp import Limit, sparse
from pyomo_bighype.methods.mip.engine import Request, Run, Status
from pyomo_bighype.methods.mip.program import linear_rows
from pyomo_bighype.numerics.arrays import Array, Box, from_entries
from pyomo_bighype.numerics.linear_program import LinearProgram, LpSolution
from pyomo_bighype.numerics.timer import OutOfTime

_WHOLE = 1e-8  # as the solvers' integrality tolerance
_LEAST_GAIN = 1e-6  # keeps a product of two estimated gains from vanishing


class Tree(LazyEngine):
    """It dives from the node with the least bound, and branches by pseudo-costs."""

    title, package = "HiGHS", "highspy"

    def load(self, request: Request, log: Path | None) -> None:
        program, self._gap = request.program, request.gap
        self._cost = np.array([program.objective.get((j,), 0.0) for j in range(len(program.lower))])
        self._offset = program.objective.get((), 0.0)
        bounds = np.array([program.lower, program.upper])
        rows, sides = linear_rows(program.rows, len(self._cost))
        self._lp = LinearProgram(self._cost, rows, sides, Box(*bounds), self.timer)
        self._integers = np.flatnonzero(program.is_integer)
        self._order = itertools.count()
        # A node is its bound, its turn, its integers' bounds, and the branching that made it.
        self._open = [(-math.inf, 0, bounds[:, self._integers], (0, 0, 0.0))]
        self._gains, self._trials = np.zeros((2, 2, len(self._integers)))
        self._best: list[Array] = []
        self._cutoff, self._nodes, self._status = math.inf, 0, Status.OPTIMAL
        self._added: set[object] = set()

    def optimise(self, seconds: float) -> None:
        while self._open and self._open[0][0] < self._cutoff and self._status is Status.OPTIMAL:
            self._dive()

    def _dive(self) -> None:
        node = heapq.heappop(self._open)
        try:
            while self._status is Status.OPTIMAL:
                parent, _, box, (side, k, distance) = node
                self._nodes += 1
                if (found := self._relaxed(box)) is None:
                    if self._status is Status.OPTIMAL:
                        return
                    break
                if distance:
                    self._gains[side, k] += (found.cost - parent) / distance
                    self._trials[side, k] += 1
                node, other = self._children(found, box)
                heapq.heappush(self._open, other)
        except OutOfTime:
            self._status = Status.TIME_LIMIT
        heapq.heappush(self._open, node)

    def _relaxed(self, box: Array) -> LpSolution | None:
        """The node's linear optimum, unless there is nothing to branch on."""
        self._lp.set_bounds(Box(*box), self._integers)
        while (found := self._lp.solve()).is_optimal and found.cost < self._cutoff:
            values = found.x[self._integers]
            if np.abs(values - values.round()).max(initial=0.0) > _WHOLE:
                return found
            if not self._add(self.separate(found.x)):
                self._best = [found.x]
                self._cutoff = min(self._cutoff, found.cost)
                return None
        if found.status in ("unbounded", "failed"):
            self._status = Status.UNBOUNDED if found.status == "unbounded" else Status.FAILED
        return None

    def _add(self, limits: list[Limit]) -> bool:
        """Returns whether any row is new. One that limits the objective serves as the cutoff."""
        count = len(self._added)
        for terms, _, upper in limits:
            if terms == sparse(self._cost):
                self._cutoff = min(self._cutoff, upper)
            elif (key := (*terms.items(), upper)) not in self._added:
                self._added.add(key)
                shape = (1, len(self._cost))
                row = from_entries(list(terms.values()), [0] * len(terms), list(terms), shape)
                self._lp.add_rows(row, Box(-math.inf, upper))
        return len(self._added) > count

    def _children(self, found: LpSolution, box: Array) -> list[tuple[float, int, Array, tuple]]:
        """The two, with the more promising first. Reduced costs tighten the bounds of both."""
        values, reduced = found.x[self._integers], found.reduced_costs[self._integers]
        room = self._cutoff - found.cost + _LEAST_GAIN
        reach = np.floor(room / np.maximum(np.abs(reduced), _LEAST_GAIN))
        lower = np.where(reduced < -_LEAST_GAIN, np.maximum(box[0], values.round() - reach), box[0])
        upper = np.where(reduced > _LEAST_GAIN, np.minimum(box[1], values.round() + reach), box[1])
        distances = np.array([values - np.floor(values), np.ceil(values) - values])
        mean = (self._gains.sum() + 1) / (self._trials.sum() + 1)
        gains = np.maximum(distances * (self._gains + mean) / (self._trials + 1), _LEAST_GAIN)
        k = int((gains.prod(axis=0) * (distances.min(axis=0) > _WHOLE)).argmax())
        children = []
        for side in np.argsort(gains[:, k]).tolist():
            part = np.array([lower, upper])
            part[1 - side, k] = math.floor(values[k]) + side
            children.append(
                (found.cost, next(self._order) + 1, part, (side, k, distances[side, k]))
            )
        return children

    def interrupt(self) -> None:
        self._status = Status.INTERRUPTED

    def result(self) -> Run:
        self.raise_error()
        bound = min([self._cutoff, *(node[0] for node in self._open[:1])]) + self._offset
        is_empty = self._status is Status.OPTIMAL and bound == math.inf
        status = Status.INFEASIBLE if is_empty else self._status
        return Run(status, self._best, None, bound, self._gap, self._nodes)

    def close(self) -> None:
        self._open = []
