"""An iterated local search of the leader, where the followers are blocks joined by a few sums."""

from itertools import cycle

import numpy as np

from pyomo_bighype.followers.blocks.costs import Plain
from pyomo_bighype.followers.blocks.solver import BlockSolver, Mix
from pyomo_bighype.followers.blocks.structure import find_blocks
from pyomo_bighype.methods.relaxation.continuation import FINE, ROUGH, Continuation, Run
from pyomo_bighype.methods.relaxation.finish import Finish
from pyomo_bighype.methods.relaxation.objective import Replies
from pyomo_bighype.methods.relaxation.scales import Scales, measure
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.starts import first_decision
from pyomo_bighype.numerics.arrays import Array

_HEAVY = 10.0  # a weight at which the relaxed reply is nearly the leader's favourite
_LIGHT = (0.05, 0.05, 0.25)  # the weights after kicks, in turn; a larger one would undo the kick
_FIRST_RADIUS, _KICK_RADIUS = 1.0, 0.3
# The search ends when kicks have made no progress for this many Newton steps of the followers,
# or for `_FAILURES` kicks in a row: at least the first number, and at most the second.
_PATIENCE, _FAILURES, _MOST_STARTS = 500, (6, 20), 60
# Where a reply lies on a face of many dimensions, as a battery's does, it takes more rounds of
# vertices than this, and the barrier is several times as fast. Roads take about ten.
_MOST_ROUNDS = 30
_PICKED = 0.25  # the share of the decisions that some kicks move
_PROGRESS = 2e-3  # of all that the search has gained


def search_by_relaxation(search: Search, x: Array) -> None:
    """Descend from a heavy relaxation, kick the best decision while that pays, and finish exactly.

    The heavy descent begins at the decision nearest to zero: a toll that is too high has no payers
    and no gradient. The user's own x gets a light descent first, which stays near it.
    """
    game, feasible_set = search.game, search.feasible_set
    blocks = find_blocks(game)
    assert blocks is not None
    solver, rest = BlockSolver(game, blocks, search.timer), feasible_set.project(np.zeros(game.m))
    usual = feasible_set.project(first_decision(game, np.full(game.m, np.nan)))
    is_given = not (np.array_equal(x, usual) or np.array_equal(x, rest))
    given = solver.solve(x) if is_given else None
    known = search.timer.counts["vertex searches"]
    if (first := solver.solve(rest, given) or given or solver.solve(x)) is None:
        search.incumbents.reject("the followers' equilibrium was not found")
        return
    if (
        not blocks.is_network.all()
        and search.timer.counts["vertex searches"] > known + _MOST_ROUNDS
    ):
        return
    origins = [(first, _HEAVY)] if given is None else [(given, _LIGHT[0]), (first, _HEAVY)]
    LocalSearch(search, solver, measure(solver, feasible_set, first)).run(origins)


class LocalSearch:
    """Compares descents at the weight `ROUGH`, and follows only the best to the end."""

    def __init__(self, search: Search, solver: BlockSolver, scales: Scales) -> None:
        self._search, self._solver, self._scales = search, solver, scales
        self._descents = Continuation(search, solver, scales)
        self._finish = Finish(search, self._descents, scales)

    def run(self, origins: list[tuple[Mix, float]]) -> None:
        """`origins` are equilibria to descend from, each with its first weight."""
        descents, runs, highest = self._descents, [], -np.inf
        for start, (mix, weight) in enumerate(origins[: self._search.settings.starts]):
            self._finish.offer_early(mix)
            x, near = mix.u[: self._search.game.m], Replies(mix, mix)
            if run := descents.begin(x, near, self._scales.leader, weight, _FIRST_RADIUS, start):
                highest = max(highest, run.last.objective)
                runs.append(descents.follow(run, ROUGH, start))
        if runs:
            best = min(runs, key=lambda run: run.last.objective)
            self._finish.conclude(*self._kicked(best, start, highest))

    def _kicked(self, best: Run, start: int, highest: float) -> tuple[Run, int]:
        """The best run after the kicks, and the number of the last start."""
        descents, starts = self._descents, self._search.settings.starts
        kicks, bound = Kicks(self._search, self._scales.steps), self._lower_bound(best)
        self._finish.offer_early(best.last.reply.exact)
        counts = self._search.timer.counts
        progress = start, counts["newton steps"]
        while start + 1 < (starts or _MOST_STARTS) and self._search.game.m:
            x, objective, near = best.last.x, best.last.objective, best.last.reply
            noticed = _PROGRESS * max(highest - objective, 0) + FINE
            is_spent = counts["newton steps"] - progress[1] >= _PATIENCE
            is_stalled = start - progress[0] >= _FAILURES[not is_spent]
            if not starts and (is_stalled or objective - bound <= 0.5 * noticed):
                break
            start += 1
            weight, leader = _LIGHT[start % len(_LIGHT)], best.function.leader
            if run := descents.begin(kicks(x), near, leader, weight, _KICK_RADIUS, start):
                run = descents.follow(run, ROUGH, start, objective - noticed)
            if run and run.last.objective < objective - FINE:
                best = run
                self._finish.offer_early(best.last.reply.exact)
            if best.last.objective < objective - noticed:
                progress = start, counts["newton steps"]
        return best, start

    def _lower_bound(self, run: Run) -> float:
        """The objective's least over all replies, where it does not depend on the decision."""
        objective, m = self._scales.leader.objective, self._search.game.m
        if (objective.pattern.indices < m).any():
            return -np.inf
        best = self._solver.solve(run.last.x, run.last.reply.relaxed, Plain(objective), FINE)
        return -np.inf if best is None else best.value


class Kicks:
    """Perturbations of a decision, of four kinds in turn.

    Most of them pull it towards zero. A heavy relaxation tends to overshoot, and descent never
    lowers a toll that nobody pays.
    """

    def __init__(self, search: Search, steps: Array) -> None:
        self._feasible_set, self._steps = search.feasible_set, steps
        self._random, self._kinds = np.random.default_rng(search.settings.seed), cycle(range(4))
        self._rest = search.feasible_set.box.clip(np.zeros(len(steps)))

    def __call__(self, x: Array) -> Array:
        random, away = self._random, x - self._rest
        picked, noise = random.random(len(x)) < _PICKED, random.standard_normal(len(x))
        picked[np.argmax(random.random(len(x)) * np.abs(away) / self._steps)] = True
        match next(self._kinds):
            case 0:
                away = away * random.uniform(0.2, 0.8)
            case 1:
                away = np.where(picked, 0.0, away)
            case 2:
                away = away * 0.7 * np.exp(0.5 * noise)
            case 3:
                away = away + picked * self._steps * noise
        return self._feasible_set.project(self._rest + away, self._steps**-2)
