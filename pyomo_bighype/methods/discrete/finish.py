"""Turns the best trial into a tested local optimum."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_bighype.certify.stationarity import Stationarity
from pyomo_bighype.methods.certification import certify_best
from pyomo_bighype.methods.discrete.subgames import Trial
from pyomo_bighype.methods.discrete.trials import Trials
from pyomo_bighype.methods.feasible_set import EmptySet
from pyomo_bighype.methods.incumbents import Candidate
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.strategy import Plan, choose_strategy
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, Box
from pyomo_bighype.numerics.projections import ProjectionFailed

Continuous = Callable[[Search, Array], None]  # the search of a game without integers


class Finish:
    """Gives the continuous decisions the whole search and the test of a game without integers."""

    def __init__(self, trials: Trials, method: Continuous) -> None:
        self._trials, self._method, self._subgames = trials, method, trials.subgames
        self._settings = settings = trials.subgames.root.settings
        self._starts = 1 if settings.starts == 1 else None
        self._strategy = choose_strategy(trials.subgames.held, self._starts)
        self._done: dict[bytes, tuple[Trial, Candidate | None]] = {}

    def __call__(self, trial: Trial) -> tuple[Trial, Candidate | None]:
        """The best trial with the same integers, and the same as a candidate if it is feasible."""
        trials = self._trials
        known = self._done.get(key := trials.whole(trial).tobytes())
        if known is None or trial.beats(known[0]):
            if trial.is_feasible and trial.point is None:
                trial = trials.solver.hold(trial.x, trials.best)
            self._done[key] = known = self._solved(trial)
        return known

    def _solved(self, trial: Trial) -> tuple[Trial, Candidate | None]:
        trials, subgames, strategy = self._trials, self._subgames, self._strategy
        is_mixed, whole = trials.lattice.is_mixed, trials.whole(trial)
        may_tie = strategy.has_ties or subgames.held.D.nnz or strategy.plan is Plan.ACTIVE_SET
        if not (is_mixed or (may_tie and strategy.polishes and trial.is_feasible)):
            return trial, trial.point and trial.candidate(True, Stationarity("", 0.0, 0.0))
        search = subgames.search(trials.lattice.within(Box(whole, whole)), strategy)
        search.settings = self._settings._replace(starts=self._starts)
        try:
            with suppress(EmptySet, ProjectionFailed):
                if is_mixed:
                    self._method(search, search.feasible_set.project(trial.x))
                found = [c.objective for c in search.incumbents.candidates[:1]]
                if trial.point and not (
                    found and not trial.beats(trial._replace(objective=found[0]))
                ):
                    search.incumbents.keep(trial.candidate(True))
                if search.incumbents.candidates:
                    certify_best(search)
        except Unbounded as ray:
            trials.confirm(ray)
        finally:  # a limit may have ended the search
            subgames.learn(search)
            if best := next(iter(search.incumbents.candidates), None):
                trial = trials.keep(subgames.trial(best.point, trial.warm))
        if best is None or not trial.is_feasible:
            return trial, None
        return trial, best._replace(stationarity=self._in_whole_game(best.stationarity))

    def _in_whole_game(self, test: Stationarity | None) -> Stationarity | None:
        """A constraint on the integers alone has no dual, and counts as slack."""
        if test is None or test.duals is None:
            return test
        duals = np.zeros(len(self._subgames.root.game.lower))
        duals[self._subgames.kept] = test.duals[0]
        return replace(test, duals=(duals, test.duals[1]))
