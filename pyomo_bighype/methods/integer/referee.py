"""Puts each candidate to the followers, and keeps the best true equilibrium and all cuts."""

import math
from dataclasses import replace

import numpy as np

from pyomo_bighype.methods.integer.bilevel import Bilevel
from pyomo_bighype.methods.integer.conditioning import implied_bounds, is_empty
from pyomo_bighype.methods.integer.cuts import Cut, Cutter
from pyomo_bighype.methods.integer.follower import FollowerProblem
from pyomo_bighype.methods.integer.interdiction import without_opponent
from pyomo_bighype.methods.integer.milp import ROUNDING, Milp, common_step
from pyomo_bighype.methods.integer.runner import Runner
from pyomo_bighype.methods.integer.steps import step_cuts
from pyomo_bighype.methods.mip.engine import Status
from pyomo_bighype.numerics.arrays import Array, Box

_ABSOLUTE_GAP = 1e-6  # on the scaled objective; ten times the loosest of the solvers' tolerances


class Referee:
    """`best` is a point of the relaxation at which each follower's own solve found nothing better.

    `value` is its objective. `cuts` hold at every equilibrium, up to their margins.
    """

    def __init__(self, bilevel: Bilevel, runner: Runner, gap: float) -> None:
        self._bilevel, self._runner, self._gap = bilevel, runner, gap
        self.best: Array | None = None
        self.previous: Array | None = None  # the best point before it
        self.value = math.inf
        self.cuts: dict[Cut, int] = {}  # with the follower of each
        self.unbounded: int | None = None  # a follower that had no best reply at some x
        whole, m = bilevel.relaxation, bilevel.game.m
        self._box = Box(*(ends[:m] for ends in implied_bounds(whole)))
        self.followers, self._cutters = [], []
        for i in range(bilevel.game.N):
            runner.timer.poll()
            self.followers.append(FollowerProblem(bilevel, i, runner))
            self._cutters.append(Cutter(self.followers[-1], self._box, whole.integer[:m]))
        self._opponents: set[int] = set()
        is_whole, (w, a, b) = whole.integer.copy(), whole.products.T
        is_whole[w] = is_whole[a] & is_whole[b]
        used = whole.cost != 0
        self._step = common_step(tuple(whole.cost[used].tolist())) if is_whole[used].all() else None

    @property
    def has_plain_cuts(self) -> bool:
        """Whether each cut can be one linear row, since only binaries stand in followers' rows."""
        return all(cutter.is_binary for cutter in self._cutters)

    @property
    def has_only_opponents(self) -> bool:
        """Whether the root holds nothing of the followers but their costs."""
        return len(self._opponents) == len(self.followers)

    @property
    def cutoff(self) -> float:
        """Points with a higher objective are not worth finding."""
        if self.best is None:
            return math.inf
        rounding = 100 * ROUNDING * float(np.abs(self._bilevel.relaxation.cost) @ np.abs(self.best))
        gap = max(self._gap * abs(self.value), _ABSOLUTE_GAP + rounding)
        return self.value - max(gap, (self._step or 0.0) * 0.99)

    def bound(self, lowest: float) -> float:
        """A lower bound, raised to the next value that the objective can take."""
        if self._step is not None and math.isfinite(lowest):
            offset = self._bilevel.relaxation.offset
            steps = math.ceil((lowest - offset) / self._step - 1e-3)
            lowest = offset + steps * self._step
        return min(lowest, self.value)

    def root(self) -> Milp:
        """The relaxation, less what the followers' problems rule out at every x."""
        bilevel = self._bilevel
        root = bilevel.relaxation.within(np.arange(bilevel.game.m), *self._box)
        if is_empty(root):
            return root
        for follower, cutter in zip(self.followers, self._cutters):
            root = root.within(follower.columns, *follower.optimal_bounds())
            if (safe := follower.safe_reply(self._box)) is not None:
                # Beside a general x, the cuts of its steps make its variables worth keeping.
                if cutter.is_binary and (smaller := without_opponent(root, bilevel, follower)):
                    root = smaller.plus(cutter.bans.order(smaller) if bilevel.game.N == 1 else [])
                    self._opponents.add(follower.number)
                root = root.plus([cutter.unconditional(safe).stated])
        return root

    def examine(self, values: Array, by_variables: bool = False) -> list[Cut]:
        """The equilibrium at a candidate's x may become `best`.

        Returns the cuts that are sure to rule the candidate out, the most general first.
        """
        bilevel = self._bilevel
        z = bilevel.completed(values)
        x, cuts, has_replies = z[: bilevel.game.m], [], True
        for follower, cutter in zip(self.followers, self._cutters):
            status, y = follower.reply(x)
            found: list[Cut] = []
            is_opponent = follower.number in self._opponents
            if y is not None:
                cost = (values if is_opponent else z)[follower.cost_column]
                if follower.gains(x, cost, y):
                    found.append(cutter.at(x, y, by_variables))
                    if not (by_variables or is_opponent):
                        found[:0] = step_cuts(follower, z, y, bilevel.relaxation.integer)
                own = follower.problem(x) if not found and not is_opponent else None
                if own is None or len(own.violated(z[follower.columns])):
                    z[follower.columns] = y
            else:
                has_replies = False
                if status is Status.UNBOUNDED and (ray := follower.ray(x)) is not None:
                    found, self.unbounded = [cutter.against(ray)], follower.number
            self.cuts |= dict.fromkeys(found, follower.number)
            cuts += [cut for cut in found if all(e.inside < e.outside for e in cut.escapes)]
        z = bilevel.completed(z)
        is_better = has_replies and bilevel.value(z) < self.value
        if is_better and not len(bilevel.relaxation.violated(z)):
            self.previous, self.best, self.value = self.best, z, bilevel.value(z)
            self._runner.timer.report(self.value * bilevel.objective_unit)
        return cuts

    def doubter(self) -> int | None:
        """A follower that beats the best point in a fresh solve with careful settings, if any."""
        assert self.best is not None
        x = self.best[: self._bilevel.game.m]
        for follower in self.followers:
            y = self._runner.minimum(follower.problem(x), is_careful=True).z
            if y is not None and follower.gains(x, self.best[follower.cost_column], y):
                return follower.number
        return None

    def has_ray(self) -> bool:
        """Whether the step from the previous point to the best can be repeated for ever.

        It can if it tightens no row or bound, and each follower's reply stays optimal without
        those that it loosens: the follower's problem is then only shifted by each step.
        """
        if self.best is None or self.previous is None:
            return False
        bilevel, whole, z = self._bilevel, self._bilevel.relaxation, self.best
        ray = z - self.previous
        ray[np.isfinite(np.where(ray > 0, whole.bounds.upper, whole.bounds.lower))] = 0.0
        ray[whole.products.ravel()] = 0.0
        ray[bilevel.cost_columns] = bilevel.costs @ ray
        cone = replace(whole, sides=Box(*np.where(np.isinf(whole.sides), whole.sides, 0.0)))
        if len(cone.violated(ray)) or whole.cost @ ray > -_ABSOLUTE_GAP:
            return False
        is_loosened, x = np.abs(whole.rows @ ray) > cone.tolerances(ray), z[: bilevel.game.m]
        for follower in self.followers:
            problem, everything = follower.problem(x), [[-np.inf], [np.inf]]
            rows, columns = is_loosened[bilevel.row_owner == follower.number], ray[follower.columns]
            problem = replace(
                problem,
                sides=Box(*np.where(rows, everything, problem.sides)),
                bounds=Box(*np.where(columns != 0, everything, problem.bounds)),
            )
            y = self._runner.minimum(problem).z
            if y is None or follower.gains(x, z[follower.cost_column], y):
                return False
        return True
