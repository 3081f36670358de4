"""One follower's own problem, at any decision of the leader."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.methods.integer.bilevel import Bilevel
from pyomo_bighype.methods.integer.milp import Linear, Milp, common_step, highest, sparse
from pyomo_bighype.methods.integer.runner import Minimum, Runner, cost_tolerance
from pyomo_bighype.methods.mip.engine import Status
from pyomo_bighype.numerics.arrays import Array, Box, from_entries
from pyomo_bighype.numerics.linear_program import LinearProgram


class FollowerProblem:
    """It minimises (cost + prices @ x) @ y, with A y <= b + G x and y within its bounds.

    Here y is its variables and then their products with each other. They stand at `columns` in the
    relaxation, and its cost at `cost_column`. An equation is two rows of A.
    """

    def __init__(self, bilevel: Bilevel, i: int, runner: Runner) -> None:
        game, whole = bilevel.game, bilevel.relaxation
        self.number, self.cost_column, self._runner = i, int(bilevel.cost_columns[i]), runner
        start, stop = game.m + np.searchsorted(game.y_owner, [i, i + 1])
        terms = bilevel.costs[[i]].toarray()[0]
        w, a, b = whole.products[terms[whole.products[:, 0]] != 0].T
        is_priced = a < game.m
        self.columns = np.r_[np.arange(start, stop), w[~is_priced]]
        self.cost = terms[self.columns]
        shape = (len(self.columns), game.m)
        self.prices = from_entries(terms[w[is_priced]], b[is_priced] - start, a[is_priced], shape)

        rows = np.flatnonzero(bilevel.row_owner == i)
        matrix, sides = whole.rows[rows], Box(whole.sides.lower[rows], whole.sides.upper[rows])
        self._shifts = matrix[:, : game.m]
        self.own = Milp(
            self.cost,
            matrix[:, self.columns],
            sides,
            Box(whole.bounds.lower[self.columns], whole.bounds.upper[self.columns]),
            whole.integer[self.columns],
            np.c_[np.arange(stop, start + shape[0]), a[~is_priced], b[~is_priced]] - start,
        )
        equations = np.flatnonzero(np.isfinite(sides.lower))
        both = sp.vstack([matrix, -matrix[equations]], format="csr")
        self.A, self.G = both[:, self.columns], -both[:, : game.m]
        self.b = np.r_[sides.upper, -sides.lower[equations]]
        self.linking = np.unique(self.G.indices)  # the leader's variables in its rows
        self._seen = np.union1d(self.linking, self.prices.indices)
        self._replies: dict[bytes, Minimum] = {}

    @cached_property
    def is_plain(self) -> Array:
        """For each y, whether it adds a constant times itself to the cost, and nothing else."""
        is_plain = np.diff(self.prices.indptr) == 0
        is_plain[self.own.products.ravel()] = False
        return is_plain

    @cached_property
    def can_fall(self) -> Array:
        """For each y, whether lowering it keeps every row."""
        return np.bincount(self.A.indices, self.A.data < 0, len(self.cost)) == 0

    @cached_property
    def step(self) -> float | None:
        """A number of which its cost is always a whole multiple."""
        used = self.cost != 0
        is_whole = self.is_plain.all() and self.own.integer[used].all()
        return common_step(tuple(self.cost[used].tolist())) if is_whole else None

    def problem(self, x: Array) -> Milp:
        shift, (lower, upper) = self._shifts @ x, self.own.sides
        sides = Box(lower - shift, upper - shift)
        return replace(self.own, cost=self.cost + self.prices @ x, sides=sides)

    def reply(self, x: Array) -> Minimum:
        if (key := x[self._seen].tobytes()) not in self._replies:
            self._runner.timer.counts["follower solves"] += 1
            self._replies[key] = self._runner.minimum(self.problem(x))
        return self._replies[key]

    def gains(self, x: Array, cost: float, y: Array) -> bool:
        """Whether y is better at x than a reply of the given cost."""
        slopes = self.cost + self.prices @ x
        tolerance = cost_tolerance(slopes, y) if self.step is None else self.step / 2
        return bool(slopes @ y < cost - tolerance)

    def cost_of(self, y: Array) -> tuple[Linear, float]:
        """The cost of y as an affine function of x: its slopes and its constant."""
        return sparse(y @ self.prices) if self.prices.nnz else {}, float(self.cost @ y)

    def safe_reply(self, box: Box) -> Array | None:
        """A good reply among those that are feasible at every x in the box."""
        limits = self.b - highest(-self.G, box)
        if not np.isfinite(limits).all():
            return None
        sides = Box(np.full(len(limits), -np.inf), limits)
        problem = self.problem(box.clip(np.zeros(self.G.shape[1])))
        found = self._runner.minimum(replace(problem, rows=self.A, sides=sides))
        return found.z if found.status is Status.OPTIMAL else None

    def ray(self, x: Array) -> Array | None:
        """A direction in which its cost at x falls without end. It is feasible at every x."""
        problem = self.problem(x)
        reach = np.isinf(problem.bounds) * 1.0
        reach[:, problem.products.ravel()] = 0.0
        sides = Box(*np.where(np.isinf(problem.sides), problem.sides, 0.0))
        found = LinearProgram(
            problem.cost, problem.rows, sides, Box(-reach[0], reach[1]), self._runner.timer
        ).solve()
        falls = found.is_optimal and found.cost < -cost_tolerance(problem.cost, found.x)
        return found.x if falls else None

    def optimal_bounds(self) -> Box:
        """A variable whose cost and rows all pull it one way is at that bound in every reply."""
        lower, upper = self.own.bounds
        can_rise = np.bincount(self.A.indices, self.A.data > 0, len(self.cost)) == 0
        at_lower = self.is_plain & self.can_fall & (self.cost > 0) & np.isfinite(lower)
        at_upper = self.is_plain & can_rise & (self.cost < 0) & np.isfinite(upper)
        return Box(np.where(at_upper, upper, lower), np.where(at_lower, lower, upper))
