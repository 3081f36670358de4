"""One descent: Newton's method on relaxations of ever smaller weight."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_bighype.followers.blocks.solver import EXACT, BlockSolver, Mix
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.loop import Iterate, descend
from pyomo_bighype.methods.relaxation.objective import LeaderCost, Relaxation, Replies
from pyomo_bighype.methods.relaxation.scales import Scales
from pyomo_bighype.methods.relaxation.steps import NewtonSteps
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, Box

ROUGH = 0.01  # the weight at which descents are compared
FINE = 1e-6  # the last weight; the value's rounding error is 1e-16 over it
_ROUGH_FACTOR, _FINE_FACTOR = 5.0, 20.0  # by which the weight falls, above and below `ROUGH`
_STAGE_STEPS, _LAST_STEPS = 25, 100
# A stage's least gain and largest violation are these times its weight, or times `_ROUGHEST`.
_TOLERANCE, _VIOLATION, _ROUGHEST = 1e-5, 0.01, 0.1
_SHARES = (0.003, 0.02)  # of a relaxation's error, left by a stage; the second, if it has a cutoff
_MULTIPLIER_UPDATES, _LAST_UPDATES = 4, 20
_FEASIBLE = 1e-9  # in units of a constraint's terms; well within what the gate allows
_LARGEST_PENALTY = 1e9
_ITERATIONS = 2000


class Run(NamedTuple):
    """Where a descent stands. `last.objective` is the leader's cost at the equilibrium there."""

    last: Iterate[Replies]
    function: Relaxation
    radius: float
    budget: int  # the steps that `max_iterations` has left to it


class Continuation:
    """Descents in one game, which share the limit on their steps and log them."""

    def __init__(self, search: Search, solver: BlockSolver, scales: Scales) -> None:
        self._search, self.solver, self._scales = search, solver, scales
        self._limit = search.settings.max_iterations or _ITERATIONS
        self._values: defaultdict[float, list[float]] = defaultdict(list)

    def begin(
        self, x: Array, near: Replies, leader: LeaderCost, weight: float, radius: float, start: int
    ) -> Run | None:
        """A run at x, with the weight lowered if the relaxed followers have no reply at it."""
        weight = min(weight, self._scales.heaviest)
        while weight >= FINE:
            function = Relaxation(self.solver, leader, weight, self._scales.weight)
            if (first := function.at(x, near)) is not None:
                self.log(run := Run(first, function, radius, self._limit), start)
                return run
            if self.solver.solve(x, near.exact) is None:
                break
            weight /= _FINE_FACTOR
        self._search.incumbents.reject("the followers' equilibrium was not found")
        return None

    def follow(self, run: Run, final: float, start: int, cutoff: float = np.inf) -> Run:
        """Descend, and lower the weight to `final`.

        A relaxation's least value is a lower bound on what the run can reach nearby, so the run
        ends where that passes the `cutoff`. With a cutoff it also ends on an earlier run's path.
        """
        budget = run.budget

        def log(iterate: Iterate[Replies]) -> None:
            nonlocal budget
            budget -= 1
            self.log(run._replace(last=iterate), start)

        while True:
            weight, before = run.function.weight, np.inf
            is_last, accuracy = weight <= FINE, min(weight, _ROUGHEST)
            for _ in range(_LAST_UPDATES if is_last else _MULTIPLIER_UPDATES):
                rule = NewtonSteps(
                    run.function, self._search.feasible_set, self._scales.steps, run.radius,
                    _TOLERANCE * accuracy, _SHARES[bool(cutoff < np.inf)],
                )  # fmt: skip
                limit = min(budget, _LAST_STEPS if is_last else _STAGE_STEPS)
                last = descend(run.last, rule, log, limit)[0]
                run = Run(last, run.function, rule.radius, budget)
                self._require_bounded(run)
                leader, relaxed = run.function.leader, last.reply.relaxed.u
                leader = self._aimed(leader, last.reply) if is_last else leader
                violation = leader.violation(relaxed)
                if not budget or violation <= (_FEASIBLE if is_last else _VIOLATION * accuracy):
                    break
                is_slow = violation > 0.25 * before and leader.penalty < _LARGEST_PENALTY
                leader, before = leader.updated(relaxed, 10.0 if is_slow else 1.0), violation
                run = self._changed(run, replace(run.function, leader=leader)) or run
            if not budget or weight <= final or run.last.value > cutoff:
                return run
            if self._is_known(run) and cutoff < np.inf:
                return run
            weight /= _ROUGH_FACTOR if weight > ROUGH else _FINE_FACTOR
            weight = final if weight < 2 * final else weight
            if (lower := self._changed(run, replace(run.function, weight=weight))) is None:
                return run
            run = lower

    def log(self, run: Run, start: int) -> None:
        exact = run.last.reply.exact
        objective = float(self.solver.blocks.objective(exact.u)[0])
        self._search.incumbents.log(
            run.last.x, objective, start, run.function.weight, lambda: self.settle(exact)
        )

    def with_ties_broken(self, run: Run) -> Run:
        """The run with the equilibrium nearest to its relaxed reply, if the leader prefers that."""
        last = run.last
        if (exact := self.solver.solve(last.x, last.reply.relaxed)) is not None:
            objective = run.function.leader.first(exact.u)[0]
            if objective < last.objective - FINE**2:
                last = last._replace(objective=objective, reply=last.reply._replace(exact=exact))
        return run._replace(last=last)

    def settle(self, mix: Mix) -> Point | None:
        """The exact point of a mix that is an equilibrium to some tolerance."""
        x = mix.u[: self.solver.game.m]
        exact = mix if mix.error <= EXACT else self.solver.solve(x, mix)
        return exact and self.solver.point(exact)

    def _is_known(self, run: Run) -> bool:
        """Whether an earlier run ended a stage of this weight at this value. Notes the value."""
        last, values = run.last, self._values[run.function.weight]
        accuracy = _SHARES[1] * (last.objective - last.value)
        is_known = any(abs(last.value - value) <= accuracy for value in values)
        values.append(last.value)
        return is_known

    def _changed(self, run: Run, function: Relaxation) -> Run | None:
        last = function.at(run.last.x, run.last.reply)
        return last and run._replace(last=last, function=function)

    def _aimed(self, leader: LeaderCost, replies: Replies) -> LeaderCost:
        """The cost that holds the equilibrium, and not the relaxed reply, within the sides."""
        miss = leader.constraints(replies.exact.u) - leader.constraints(replies.relaxed.u)
        return replace(leader, sides=Box(*(side - miss for side in self._scales.leader.sides)))

    def _require_bounded(self, run: Run) -> None:
        """Steps grow only while they gain, so a decision this far out has gained all the way."""
        last = run.last
        if self._search.feasible_set.diverged(last.x).any() and last.objective < -1e5:
            raise Unbounded(self.solver.point(last.reply.exact))
