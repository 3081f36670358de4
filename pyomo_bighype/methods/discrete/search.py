"""The plan of the search: its starts, when it stops, and what it then claims.

How much it tries depends on its work and never on the clock.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from pyomo_bighype.game.structure import unknowns
from pyomo_bighype.methods.discrete.barrier import Barrier
from pyomo_bighype.methods.discrete.blocks import Routes
from pyomo_bighype.methods.discrete.finish import Continuous, Finish
from pyomo_bighype.methods.discrete.lattice import WHOLE, Lattice, require_no_integers
from pyomo_bighype.methods.discrete.neighbours import Neighbours
from pyomo_bighype.methods.discrete.rounding import Rounding
from pyomo_bighype.methods.discrete.simplex import Simplex
from pyomo_bighype.methods.discrete.subgames import Solver, Subgames, Trial
from pyomo_bighype.methods.discrete.trials import Trials
from pyomo_bighype.methods.incumbents import Candidate
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.strategy import Plan
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, Box

_DIVES, _FRACTION = 8, 1e-2  # rounds of a dive, and the least distance from a whole number in it
_ROUNDS_OF_CUTS = 30
_LISTED, _MIXED_LISTED = 128, 16  # up to so many choices are all tried; fewer where each descends
_WORK, _CHEAP_UNKNOWNS = 15_000, 2000  # for kicks; above that size the budget shrinks
_PATIENCE = 30  # kicks without a gain, but fewer for a leader with few integers
_RUNNERS_UP = 4  # the most choices whose continuous decisions get the full search
_SPREAD = 3.0  # in a scaled game, to either side, for a variable with no useful bounds
_FEW = 12  # up to so many integers, each start tries all neighbours of its end
_NONE = np.zeros(0, dtype=int)
_MOVES, _TESTS = 2000, 20


def search_integers(search: Search, x: Array, method: Continuous) -> None:
    """Offer a point that no neighbour beats, with its test. `method` takes continuous games."""
    if search.game.ranks.size > 1:
        require_no_integers(search.game, "a solve on several ranks", "Solve in one process")
    subgames = Subgames(search, Lattice(search.game, search.feasible_set.box))
    solver, how = _solver(subgames, x)
    search.info["strategy"] = f"local search over the integers, with subgames by {how}"
    search.timer.say(f"Strategy: {search.info['strategy']}")
    _IntegerSearch(search, Trials(subgames, solver, x), method).run(x)


def _solver(subgames: Subgames, x: Array) -> tuple[Solver, str]:
    root = subgames.root
    if root.strategy.plan is Plan.SIMPLEX:
        return Simplex(subgames), "the simplex method"
    if root.strategy.plan is Plan.RELAXATION and (routes := Routes.of(subgames, x)):
        return routes, "shifts among routes"
    return Barrier(subgames), "the barrier"


class _IntegerSearch:
    def __init__(self, search: Search, trials: Trials, method: Continuous) -> None:
        self._search, self._trials, self._lattice = search, trials, trials.lattice
        self._rounding = Rounding(trials.lattice, search.timer)
        self._neighbours, self._finish = Neighbours(trials, self._rounding), Finish(trials, method)
        self._random = np.random.default_rng(search.settings.seed)
        self._start, self._moves = -1, 0
        self._cut_short: Trial | None = None  # the best, if `max_iterations` ended its start
        self._ends: list[Trial] = []  # of the starts that went on until no neighbour was better

    def run(self, x: Array) -> None:
        trials, starts, given = self._trials, self._search.settings.starts, self._lattice.values(x)
        origins = [self._rounded(Trial(x))]
        is_given = np.abs(given - given.round()).max() <= WHOLE
        if not (starts == 1 and is_given and origins[0] and origins[0].is_feasible):
            origins += self._dive(x, origins[0])
        has_tried_all = starts != 1 and self._try_all(x)
        first = trials.best
        if first is None:
            self._search.incumbents.reject("no whole numbers were found that meet the constraints")
            return
        self._descend(first)
        if self._lattice.is_mixed or not has_tried_all:
            self._kick(_RUNNERS_UP if has_tried_all else min(_PATIENCE, 4 * self._lattice.count))
        self._conclude()

    def _rounded(self, near: Trial, bounds: Box | None = None) -> Trial | None:
        """The trial of the nearest integers, rounded again for as long as followers add cuts."""
        lattice, trial = self._lattice, None
        for _ in range(_ROUNDS_OF_CUTS):
            known = len(lattice.cuts)
            if (whole := self._rounding.nearest(lattice.values(near.x), bounds)) is None:
                break
            trial = self._trials.value(whole, Trial(near.x, warm=near.warm), afresh=True)
            if trial.violation < np.inf or len(lattice.cuts) == known:
                break
        return trial

    def _dive(self, x: Array, near: Trial | None) -> Iterator[Trial | None]:
        """Solve the relaxation, and hold the half of its fractions that are nearest to whole."""
        lattice, bounds, relaxed = self._lattice, self._lattice.bounds, None
        for count in range(_DIVES if (bounds.lower <= bounds.upper).all() else 0):
            try:
                near = self._trials.solver.descend(lattice.within(bounds), x, near, np.inf)
            except Unbounded as ray:  # the integers may yet be bounded
                x = np.clip(ray.args[0].x, -1 / WHOLE, 1 / WHOLE)
                relaxed = Trial(x)
                break
            if near.violation == np.inf:
                break
            relaxed, x, values = near, near.x, lattice.values(near.x)
            if not count:
                yield self._rounded(relaxed)
            fractions = np.flatnonzero(np.abs(values - values.round()) > _FRACTION)
            if not len(fractions) or (whole := self._rounding.nearest(values, bounds)) is None:
                break
            nearest = np.argsort(np.abs(values - whole)[fractions], kind="stable")
            is_held = np.isin(np.arange(len(whole)), fractions[nearest[: (len(nearest) + 1) // 2]])
            bounds = Box(*np.where(is_held, whole, bounds))
            if (bounds.lower == bounds.upper).all():
                break
        if relaxed is not None:
            yield self._rounded(relaxed, bounds)

    def _try_all(self, x: Array) -> bool:
        """Where there are few choices, none is left to chance."""
        trials, lattice, (lower, upper) = self._trials, self._lattice, self._lattice.bounds
        most = _MIXED_LISTED if lattice.is_mixed else _LISTED
        if not 0 < np.prod(np.maximum(upper - lower + 1, 0)) <= most:
            return False
        for whole in map(np.array, product(*map(np.arange, lower, upper + 1))):
            if lattice.allows(whole):
                trials.value(whole + 0.0, trials.best or Trial(x))
        return True

    def _descend(self, trial: Trial, before: Trial | None = None, held: Array = _NONE) -> None:
        """One start, after a kick from `before`. Only one that ends at the best is thorough."""
        self._start, self._moves, neighbours = self._start + 1, 0, self._neighbours
        trials, kept = self._trials, neighbours.estimates.copy()
        if before is not None:
            neighbours.estimates.take(trials.whole(trial) - trials.whole(before))
        if self._moved(trial) and len(held):
            trial = neighbours.improve(trial, self._moved, held, False)
        if self._may_move():
            trial = neighbours.improve(trial, self._moved, _NONE, False)
        if self._may_move() and (trial is trials.best or self._lattice.count <= _FEW):
            trial = neighbours.improve(trial, self._moved, _NONE, True)
        if self._may_move() and trial.point is not None:
            self._ends.append(trial._replace(warm=None))
        if before is trials.best:
            neighbours.estimates = kept

    def _may_move(self) -> bool:
        return self._moves < (self._search.settings.max_iterations or _MOVES)

    def _moved(self, trial: Trial) -> bool:
        self._moves += 1
        if np.isfinite(trial.objective):
            self._search.incumbents.log(trial.x, trial.objective, self._start)
        if not self._may_move() and trial is self._trials.best:
            self._cut_short = trial
        return self._may_move()

    def _kick(self, patience: int) -> None:
        """Further starts: as many as the user wants, or while they gain and work is left."""
        trials, starts, idle = self._trials, self._search.settings.starts, 0
        share = min(1.0, (_CHEAP_UNKNOWNS / unknowns(self._search.game)) ** 0.5)
        budget = trials.work + max(_WORK * share, trials.work / 2)
        while self._start + 1 < starts if starts else idle < patience and trials.work < budget:
            best = trials.best
            assert best is not None
            target, bounds, held = self._kicked(best)
            if (trial := self._rounded(target, bounds)) is None or trial.violation == np.inf:
                self._start += 1
            else:
                self._descend(trial, best, held)
            idle = idle + 1 if trials.best is best else 0

    def _kicked(self, best: Trial) -> tuple[Trial, Box, Array]:
        """A target with some integers redrawn, bounds that force one to move, and those redrawn."""
        lattice, random, whole = self._lattice, self._random, self._trials.whole(best)
        lower, upper = (end.copy() for end in lattice.bounds)
        is_anew = not best.is_feasible or random.random() < 0.2
        count = (
            lattice.count if is_anew else round(2 * max(lattice.count / 8, 2) ** random.random())
        )
        # Few sites are open among many, and a kick should close some as often as it opens others.
        is_least = whole == lower
        weights = (lower < upper) / np.where(is_least, is_least.sum(), (~is_least).sum())
        picked = np.argsort(-(random.random(len(whole)) ** (1 / weights)))[:count]
        reach = np.maximum(_SPREAD / lattice.units * random.random(), 1.0)
        low, high = np.maximum(lower, whole - reach), np.minimum(upper, whole + reach)
        drawn = np.clip(random.uniform(low - 0.5, high + 0.5), lower, upper)
        if not is_anew:
            drawn = np.where(lattice.is_binary, lower + upper - whole, drawn)
        target = np.where(np.isin(np.arange(len(whole)), picked), drawn, whole)
        for j in picked[target[picked].round() != whole[picked]][:1]:
            (lower if target[j] > whole[j] else upper)[j] = whole[j] + np.sign(target[j] - whole[j])
        x = best.x
        if is_anew:
            near = (lattice.box.clip(x + side * _SPREAD) for side in (-1, 1))
            x = random.uniform(*near)
        x = lattice.decision(target, x)
        return Trial(x, warm=best.warm), Box(lower, upper), picked[: 0 if is_anew else count]

    def _finish_runners_up(self) -> None:
        """Their full search may pay if it is cheap, or gains the best more than it leads by."""
        trials, search = self._trials, self._search
        first, *others = trials.runners_up(_RUNNERS_UP)
        gain = first.objective - self._finish(first)[0].objective
        for trial in others:
            is_close = trial.objective - first.objective < gain
            is_cheap = search.strategy.plan is Plan.ACTIVE_SET
            if (is_close or is_cheap) and trials.lattice.allows(trials.whole(trial)):
                self._finish(trial)

    def _conclude(self) -> None:
        trials, neighbours, search = self._trials, self._neighbours, self._search
        if trials.lattice.is_mixed and search.settings.starts != 1 and self._cut_short is None:
            self._finish_runners_up()
        assert trials.best is not None
        trial = trials.best
        for left in reversed(range(_TESTS)):
            if trial is self._cut_short:
                return
            trial, found = self._finish(trial)
            if found is None:  # no limit has ended the search, so its best point is just feasible
                known = search.incumbents.candidates
                return self._report(known[0]._replace(converged=True)) if known else None
            if not found.converged:
                return self._report(found)
            if (better := neighbours.test(trial)) is None or not left:
                test = found.stationarity if better is None and not neighbours.is_open else None
                if test is not None:
                    name = "2-opt" if neighbours.tried_all_pairs else "1-opt"
                    is_mixed = trials.lattice.is_mixed
                    test = replace(test, test=f"{test.test} and {name}" if is_mixed else name)
                return self._report(found._replace(stationarity=test))
            self._moves = 0
            if self._moved(trial := neighbours.followed(trial, better)):
                trial = neighbours.improve(trial, self._moved, _NONE, False)

    def _report(self, best: Candidate) -> None:
        """The answer comes first, and then the other choices at which starts have ended."""
        whole, others = self._trials.whole, dict[bytes, Candidate]()
        for end in sorted(self._ends, key=lambda end: end.objective):
            if end.objective > best.objective:
                others.setdefault(whole(end).tobytes(), end.candidate(True))
        others.pop(whole(Trial(best.point.x)).tobytes(), None)
        self._search.incumbents.candidates = [best, *others.values()]
