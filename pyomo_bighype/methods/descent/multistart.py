"""The default method's global search: several starts, then moves away from the best optimum.

How much it tries depends on the game's size alone, so the same model gives the same answer.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_bighype.certify.gate import leader_violation
from pyomo_bighype.followers.newton.exact import exact_equilibrium
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.mpcc import DENSE_UNKNOWNS
from pyomo_bighype.methods.descent.continuation import Continuation, Run
from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.methods.incumbents import Candidate, Incumbents
from pyomo_bighype.methods.starts import Start, kicked, spread_starts
from pyomo_bighype.numerics.arrays import Array, largest

_CHEAP_SIZE = 4000
_KICK_WORK = 2_000_000  # kicks times the game's size
_MOST_KICKS = 150
_PATIENCE = 3  # kicks in a row without a gain, for each variable of the leader
_KICK_MU = 0.01  # of the first mu: enough to smooth kinks, too little to forget the optimum
_HOPELESS = 0.05  # a kick that is this much worse after a stage is given up


class Multistart:
    def __init__(
        self, newton: Newton, feasible_set: FeasibleSet, incumbents: Incumbents, limit: int
    ) -> None:
        self._newton, self._feasible_set, self._incumbents = newton, feasible_set, incumbents
        self._runs = Continuation(newton, feasible_set, incumbents, limit)
        self._traits = self._runs.traits

    def search(self, x: Array, starts: int | None, seed: int) -> str | None:
        """Offer every optimum to the record. Returns why a start had no value, if one had none."""
        runs, traits, incumbents = self._runs, self._traits, self._incumbents
        count, mu, best = starts or self._default_starts(), runs.first_mu(x), None
        # Where nothing feasible turns up, more starts are the only remedy.
        most = count if starts or not traits.is_small else 4 * count
        for incumbents.start, start in enumerate(self._starts(x, seed)):
            run = runs.explore(start._replace(mu=start.mu * mu))
            if runs.conclude(run) is not None and (best is None or _value(run) < _value(best)):
                best = run
            if incumbents.start + 1 >= (count if incumbents.candidates else most):
                break
        if starts != 1 and best is not None and best.steps_left > 0 and len(x):
            if traits.extrapolates:
                self._kick(best, mu * _KICK_MU, np.random.default_rng(seed))
            if traits.is_small:
                for candidate in incumbents.candidates[: 1 + count // 10]:
                    self._flip(candidate)
        return runs.failure

    def _starts(self, x: Array, seed: int) -> Iterator[Start]:
        """Each start's `mu` is a factor on the first."""
        traits = self._traits
        yield Start(x, 1.0, False)
        if traits.is_flat and not (traits.is_small or traits.extrapolates):
            # The barrier spreads flat followers over options they would not use, and can mislead.
            yield Start(x, 0.01, False)
        for start in spread_starts(self._newton.game, self._feasible_set, seed):
            # Without a finish that walks far, too little smoothing is lost work.
            yield start if traits.is_tiny else start._replace(mu=np.sqrt(start.mu))

    def _default_starts(self) -> int:
        traits = self._traits
        if not self._newton.game.m:
            return 1
        if traits.size <= DENSE_UNKNOWNS:
            return 6 if traits.is_tiny else 3
        return 2 if traits.is_flat or traits.size <= _CHEAP_SIZE else 1

    def _kick(self, best: Run, mu: float, random: np.random.Generator) -> None:
        """Iterated local search, on the smoothed objective. Only a clear gain is finished."""
        runs, incumbents, game = self._runs, self._incumbents, self._newton.game
        count, failures = min(_MOST_KICKS, _KICK_WORK // self._traits.size), 0
        assert best.current is not None
        best = concluded = runs.explore(Start(best.current.x, mu, False))

        def is_hopeless(run: Run) -> bool:
            mark = best.values.get(run.function.mu, np.inf)
            return _value(run) > mark + _HOPELESS * _term_size(best)

        for _ in range(count if best.current else 0):
            assert best.current is not None
            incumbents.start += 1
            if (failures := failures + 1) > _PATIENCE * game.m:
                break
            start = Start(kicked(best.current.x, self._feasible_set, random), mu, False)
            run = runs.explore(start, is_hopeless)
            is_complete = len(run.values) == len(best.values)
            if is_complete and _value(run) < _value(best) - 1e-5 * _term_size(best):
                best = run
                if _value(best) < _value(concluded) - 1e-3 * _term_size(best):
                    failures = 0
                    runs.conclude(concluded := best)
        runs.conclude(best)

    def _flip(self, optimum: Candidate) -> None:
        """Leave an optimum through each of its rows in turn, while that gains."""
        with self._incumbents.timer("finish"):
            for _ in range(10):
                found = map(self._incumbents.offer, self._runs.finish.beyond(optimum.point))
                better = next(filter(None, found), optimum)
                if better.objective >= optimum.objective:
                    break
                optimum = better

    def ties_mattered(self) -> bool:
        """Whether followers who are blind to the leader would reply worse for it at the optimum."""
        may_tie = self._traits.is_flat or self._newton.game.D.shape[0]
        if not (may_tie and self._incumbents.candidates):
            return False
        game, best = self._newton.game, self._incumbents.candidates[0]
        with self._incumbents.timer("verification"):
            neutral = exact_equilibrium(self._newton, best.point.x)
        if neutral is None:
            return False
        v, ours = game.stack(*neutral), game.stack(*best.point)
        is_worse = game.objective(v)[0] > best.objective + 1e-7 * (1 + abs(best.objective))
        differs = game.ranks.max(largest(v - ours)) > 1e-4
        return bool(differs and (is_worse or leader_violation(game, v) is not None))


def _value(run: Run) -> float:
    return np.inf if run.current is None else run.current.value


def _term_size(run: Run) -> float:
    assert run.current is not None
    return run.function.term_size(run.current)
