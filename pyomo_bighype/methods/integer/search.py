"""Solves the master problem in rounds, and branches where a cut or a row needs too large an M."""

import heapq
import itertools
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_bighype.methods.integer.bilevel import Bilevel
from pyomo_bighype.methods.integer.conditioning import is_empty, polished
from pyomo_bighype.methods.integer.cuts import Cut
from pyomo_bighype.methods.integer.master import Master, branches
from pyomo_bighype.methods.integer.milp import Limit, Milp, sparse, value_at
from pyomo_bighype.methods.integer.referee import Referee
from pyomo_bighype.methods.integer.runner import Runner
from pyomo_bighype.methods.mip.engine import Run, Status
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import OutOfTime

_STOPS = {
    Status.TIME_LIMIT: Termination.TIME_LIMIT,
    Status.OTHER_LIMIT: Termination.ITERATION_LIMIT,
    Status.INTERRUPTED: Termination.INTERRUPTED,
}
GRACE = 1.0  # seconds after a stop in which points may still be put to the followers
_FIRST_DEPTH = 100.0  # how far below the best objective an unbounded master is first searched
_DEEPEST = 1e10  # beyond this objective, a solver's tolerances are less than its rounding errors
_SLIP = 1e-9  # by which rounding may leave a solver's bound short of the cutoff that it met
_VIOLATION = 1e-6  # relative; a solver may not act on a lazy row that its point misses by less


class Node(NamedTuple):
    """A part of the relaxation with a bound on it. `settled` are the cuts that it branched on."""

    bound: float
    order: int
    region: Milp
    settled: frozenset[Cut]


class CutSearch:
    """Best-first search over parts of the relaxation. Most problems never need a second part.

    `sense` is -1 if the user maximises.
    """

    def __init__(
        self, bilevel: Bilevel, referee: Referee, runner: Runner, gap: float, sense: float
    ) -> None:
        self._bilevel, self._referee, self._runner = bilevel, referee, runner
        self._gap, self._scale, self._timer = gap, sense * bilevel.objective_unit, runner.timer
        self._order = itertools.count(0, -1)  # among equal bounds the newest comes first
        self._open: list[Node] = []
        self._present = -math.inf  # the bound of the node in hand
        self._closed = math.inf  # the least bound of the parts that are done with
        self.has_run_away = False

    @property
    def bound(self) -> float:
        lowest = min(self._present, self._closed, *(node.bound for node in self._open[:1]))
        return self._referee.bound(lowest)

    def run(self) -> Termination:
        try:
            self._push(self._referee.root(), frozenset())
            while self._open:
                node = heapq.heappop(self._open)
                self._present = node.bound
                if (termination := self._visit(node)) is not None:
                    return termination
                self._present = math.inf
                self._log()
        except OutOfTime:
            return Termination.TIME_LIMIT
        except KeyboardInterrupt:
            return Termination.INTERRUPTED
        self._present = math.inf
        if self._closed < self._referee.cutoff:
            return Termination.FAILED
        return Termination.INFEASIBLE if self._referee.best is None else Termination.GLOBAL_OPTIMUM

    def _push(self, region: Milp, settled: frozenset[Cut]) -> None:
        if not is_empty(region):
            heapq.heappush(self._open, Node(self._present, next(self._order), region, settled))

    def _visit(self, node: Node) -> Termination | None:
        """Solve the node's master once. Then close it, put it back with new cuts, or branch."""
        referee, region = self._referee, node.region
        if self._closes():
            return None
        master = Master(region, self._cutoff(region), referee.cuts, self._timer)
        known, value = len(referee.cuts), referee.value
        run = self._solve(master, region)
        if run.status is Status.INFEASIBLE:
            self._present = referee.cutoff
        else:
            self._present = max(self._present, min(run.bound + _SLIP, referee.cutoff))
        if run.status in _STOPS:
            self._timer.extend(GRACE)
        points = [self._cleaned(master, values) for values in run.solutions]
        broken = [referee.examine(z, self._is_lazy) for z in points]
        if run.status in _STOPS:
            return _STOPS[run.status]
        if self._closes():
            return None
        if self._present == -math.inf and referee.value < value:
            if referee.has_ray():
                return Termination.UNBOUNDED
            if referee.value < -_DEEPEST:
                self.has_run_away = True
                return Termination.FAILED
        new = set(itertools.islice(referee.cuts, known, None))
        cuts = [cut for cut in broken[0] if cut not in node.settled] if points else []
        if any(cut in new and master.states(cut) for cut in cuts) or (
            referee.value < value and not cuts
        ):
            self._push(region, node.settled)
        elif points:
            self._branch(node, cuts, run.solutions[0][: region.width])
        else:
            self._closed = min(self._closed, self._present)
        return None

    def _branch(self, node: Node, cuts: list[Cut], values: Array) -> None:
        """The master's best point is no equilibrium, and another round would give it again."""
        region = node.region
        z = region.rounded(values)
        if (column := region.heaviest_integer(region.violated(z))) is None and cuts:
            parts, settled = branches(region, cuts[0]), node.settled | {cuts[0]}
        else:
            errors = np.abs(values - z) * (region.integer & region.is_free)
            column = int(errors.argmax()) if column is None and errors.any() else column
            parts, settled = [] if column is None else region.split(column, z[column]), node.settled
        self._timer.counts["branchings"] += 1
        for part in parts:
            self._push(part, settled)
        if not parts:
            self._closed = min(self._closed, self._present)

    def _closes(self) -> bool:
        """Whether the node in hand can hold no point worth finding. If so its bound is kept."""
        if closes := self._present >= self._referee.cutoff:
            self._closed = min(self._closed, self._present)
        return closes

    @property
    def _is_lazy(self) -> bool:
        return self._referee.has_plain_cuts and self._runner.is_lazy(
            self._referee.has_only_opponents
        )

    def _cutoff(self, region: Milp) -> list[Limit]:
        upper = self._referee.cutoff - region.offset
        return [Limit(sparse(region.cost), -math.inf, upper)] if math.isfinite(upper) else []

    def _solve(self, master: Master, region: Milp) -> Run:
        """An unbounded master is solved again with a floor under its objective, for a candidate."""
        milp = master.milp().plus(self._cutoff(region))
        separator = partial(self._separate, master, region) if self._is_lazy else None
        solve = partial(self._runner.master, gap=self._gap / 2, scale=self._scale)
        run = solve(milp, separator=separator, is_careful=False)
        if run.status is Status.FAILED:
            run = solve(milp, separator=None, is_careful=True)
        if run.status is not Status.UNBOUNDED:
            return run
        best = 0.0 if self._referee.best is None else self._referee.value
        floor = best - _FIRST_DEPTH * max(1.0, abs(best))
        above = Limit(sparse(milp.cost) | {milp.width: -1.0}, -math.inf, -milp.offset)
        floored = milp.plus([above], [(floor, math.inf, False)])
        floored = replace(floored, cost=np.r_[np.zeros(milp.width), 1.0], offset=0.0)
        run = solve(floored, separator=None, is_careful=False)
        if run.status is Status.UNBOUNDED:  # which stands for "infeasible or unbounded"
            return run._replace(status=Status.INFEASIBLE)
        return run._replace(bound=-math.inf) if run.bound < floor + 1 else run

    def _separate(self, master: Master, region: Milp, values: Array) -> list[Limit]:
        """The lazy rows for a solver's point. Without any, the rounds deal with what is wrong."""
        try:
            cuts = self._referee.examine(values, by_variables=True)
            limits = [limit for cut in cuts if (limit := master.row(cut)) is not None]
        except OutOfTime:  # the solver is about to stop too, and its bound is still wanted
            return []
        master.limits += limits
        limits = [limit for limit in limits if _is_broken(limit, values)]
        return limits and limits + self._cutoff(region)

    def _cleaned(self, master: Master, values: Array) -> Array:
        if self._bilevel.is_pure:
            return values
        return polished(master.milp(), values, self._timer)

    def _log(self) -> None:
        value, bound = (self._scale * end for end in (self._referee.value, self.bound))
        self._timer.say(
            f"Round {self._timer.counts['rounds']}: objective {value:.10g}, bound {bound:.10g}, "
            f"{len(self._referee.cuts)} cuts, {len(self._open)} open, {self._timer.elapsed:.2f} s"
        )


def _is_broken(limit: Limit, z: Array) -> bool:
    return value_at(limit.terms, z) > limit.upper + _VIOLATION * (1 + abs(limit.upper))
