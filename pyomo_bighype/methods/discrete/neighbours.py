"""Local search over steps of one integer, of two, and of many at once."""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_bighype.methods.discrete.estimates import Estimates
from pyomo_bighype.methods.discrete.rounding import Rounding
from pyomo_bighype.methods.discrete.subgames import Trial
from pyomo_bighype.methods.discrete.trials import Trials
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, Box, largest

_PAIRS, _MIXED_PAIRS = 120, 30  # up to so many are all tried; with continuous decisions, fewer
_HOPES = 6  # trials that the model alone suggests may fail this often in a row
_FEWEST_AT_ONCE = 3
_FAR = 1e7  # in a scaled game, as for a continuous decision


class Neighbours:
    """Finds a better trial near a given one.

    After a search to the end, `tried_all_pairs` says whether that left out no step of two
    integers, and `is_open` whether some neighbour may have a reply that was not found.
    """

    def __init__(self, trials: Trials, rounding: Rounding) -> None:
        self._trials, self._rounding, self._lattice = trials, rounding, trials.lattice
        self._estimates = Estimates(trials.lattice, trials.solver)
        self._most_pairs = _MIXED_PAIRS if trials.lattice.is_mixed else _PAIRS
        self._at_once = trials.lattice.count // 4
        self.tried_all_pairs = self.is_open = self._is_final = False

    def improve(
        self, current: Trial, moved: Callable[[Trial], bool], held: Array | None = None
    ) -> Trial:
        """Move while that gains and `moved` agrees. With `held` integers, follow the model only."""
        while True:
            steps = self._lattice.steps(self._trials.whole(current))
            if held is None:
                trials = self._all(current, steps)
            else:
                trials = self._hopeful(current, steps[~np.isin(steps % self._lattice.count, held)])
            if (better := next((t for t in trials if t.beats(current)), None)) is None:
                return current
            if not moved(current := self._followed(current, better)):
                return current

    def test(self, answer: Trial) -> Trial | None:
        """A better neighbour, if there is one with the continuous decisions held or descending."""
        self._is_final, self.is_open = True, False
        try:
            trials = self._all(answer, self._lattice.steps(self._trials.whole(answer)))
            return next((trial for trial in trials if trial.beats(answer)), None)
        finally:
            self._is_final = False

    def _all(self, at: Trial, steps: Array) -> Iterator[Trial]:
        yield from self._hopeful(at, steps)
        yield from self._singles(at, steps)
        yield from self._pairs(at, steps)

    def _hopeful(self, at: Trial, steps: Array) -> Iterator[Trial]:
        """The moves that the model expects to gain."""
        lattice, estimates, whole = self._lattice, self._estimates, self._trials.whole(at)
        if not estimates.tried[steps].all() and at.constraints is not None:
            estimates.guess(at)
        while self._at_once >= _FEWEST_AT_ONCE and (many := self._many(at, steps)) is not None:
            trial, count = self._value(many, at), int(np.abs(many - whole).sum())
            self._at_once = 2 * count if trial.beats(at) else count // 2
            yield trial
        changes = estimates.changes(at)
        gaining = steps[np.argsort(changes[steps], kind="stable")][: (changes[steps] < 0).sum()]
        for step in gaining[lattice.allowed_steps(whole)[gaining]][:_HOPES].tolist():
            yield self._single(at, step)
        pairs = self._likeliest(at, steps[np.argsort(changes[steps])[: 4 * _HOPES]], steps, _HOPES)
        for change, first, second in sorted(pairs)[:_HOPES]:
            if change < 0:
                yield self._pair(at, first, second)

    def _many(self, at: Trial, steps: Array) -> Array | None:
        """The best few steps together by the linear part of the model, unless they are too few."""
        whole, gains = self._trials.whole(at), self._estimates.gains
        if (gains[steps] < 0).sum() < 2:
            return None
        reach = np.isin(np.arange(len(gains)), steps).reshape(2, -1)
        guide = self._estimates.guide(at, self._at_once)
        many = self._rounding.cheapest(whole, gains, Box(whole - reach[1], whole + reach[0]), guide)
        if many is None or not _FEWEST_AT_ONCE <= np.abs(many - whole).sum() <= self._at_once:
            self._at_once = 0
            return None
        return many

    def _singles(self, at: Trial, steps: Array) -> Iterator[Trial]:
        """Every step, the longest untried first, and with each its partner if that should gain.

        A step that breaks a constraint on the integers is tried too, for what it tells of pairs.
        """
        estimates, whole = self._estimates, self._trials.whole(at)
        pairs = sum(len(self._partners(whole, step, steps)) for step in steps.tolist()) // 2
        for step in steps[np.lexsort((estimates.gains[steps], estimates.tried[steps]))].tolist():
            is_new = self._trials.known(self._lattice.moved(whole, step)) is None
            yield (trial := self._single(at, step))
            if is_new and pairs > self._most_pairs:
                estimates.note_slopes(step, at, trial)
            for change, first, second in self._likeliest(at, np.array([step]), steps, 1):
                if change < 0 and estimates.tried[second]:
                    yield self._pair(at, first, second)
        self._at_once = max(self._at_once, self._lattice.count // 8)

    def _pairs(self, at: Trial, steps: Array) -> Iterator[Trial]:
        """The likeliest pairs. A step that is not feasible alone gets what it needs to be so."""
        lattice, whole, most = self._lattice, self._trials.whole(at), self._most_pairs
        pairs = sorted(self._likeliest(at, steps, steps, most + 1))
        distinct = list(dict.fromkeys((min(pair), max(pair)) for _, *pair in pairs))
        self.tried_all_pairs = len(distinct) <= most
        for first, second in distinct[: most if self.tried_all_pairs else most // 2]:
            yield self._pair(at, first, second)
        for step in steps.tolist():
            if (known := self._trials.known(lattice.moved(whole, step))) and known.is_feasible:
                continue
            trial = None
            for _, _, second in self._likeliest(at, np.array([step]), steps, 1):
                yield (trial := self._pair(at, step, second))
            if trial is None or not trial.is_feasible:
                yield from self._completed(at, step)

    def _completed(self, at: Trial, step: int) -> Iterator[Trial]:
        """The step with the fewest others that the linear rows demand, of those the likeliest."""
        lattice, whole, gains = self._lattice, self._trials.whole(at), self._estimates.gains
        bounds, j = Box(*(end.copy() for end in lattice.bounds)), step % lattice.count
        bounds[step >= lattice.count][j] = lattice.moved(whole, step)[j]
        costs = 1 + 0.5 * gains / (largest(gains) or 1.0)
        guide = self._estimates.guide(at, np.inf)
        if (found := self._rounding.cheapest(whole, costs, bounds, guide)) is not None:
            yield self._value(found, at)

    def _partners(self, whole: Array, step: int, steps: Array) -> Array:
        """Those of the steps that may follow this one, and move another integer."""
        lattice = self._lattice
        is_allowed = lattice.allowed_steps(lattice.moved(whole, step))[steps]
        return steps[is_allowed & (steps % lattice.count != step % lattice.count)]

    def _likeliest(
        self, at: Trial, firsts: Array, steps: Array, count: int
    ) -> list[tuple[float, int, int]]:
        """For each first step its best few partners, as (expected change, first, second)."""
        whole, pairs = self._trials.whole(at), []
        for first in firsts.tolist():
            partners = self._partners(whole, first, steps)
            changes = self._estimates.changes(at, first)[partners]
            best = np.argsort(changes, kind="stable")[:count]
            pairs += [
                (c, first, s) for c, s in zip(changes[best].tolist(), partners[best].tolist())
            ]
        return pairs

    def _single(self, at: Trial, step: int) -> Trial:
        trial = self._value(self._lattice.moved(self._trials.whole(at), step), at)
        self._estimates.note(step, at, trial)
        return trial

    def _pair(self, at: Trial, first: int, second: int) -> Trial:
        trial = self._value(self._lattice.moved(self._trials.whole(at), first, second), at)
        self._estimates.note_pair(first, second, at, trial)
        return trial

    def _value(self, whole: Array, at: Trial) -> Trial:
        trials, lattice = self._trials, self._lattice
        is_tested = self._is_final and lattice.allows(whole)
        trial = trials.value(whole, at, is_tested)
        x = lattice.decision(whole, at.x)
        if is_tested and lattice.is_mixed and not trial.beats(at) and lattice.contains(x):
            held = trials.solver.hold(x, at)
            self.is_open |= held.is_open
            trial = trials.keep(held) if held.beats(at) else trial
        self.is_open |= is_tested and trial.is_open
        return trial

    def _followed(self, before: Trial, after: Trial) -> Trial:
        """The end of a move that is repeated, twice as far each time, for as long as it gains."""
        trials, lattice = self._trials, self._lattice
        move = trials.whole(after) - trials.whole(before)
        self._estimates.take(np.flatnonzero(np.r_[move > 0, move < 0]))
        gains = [before.objective - after.objective]
        while True:
            whole = trials.whole(after) + move
            if (whole != lattice.bounds.clip(whole)).any() or not lattice.allows(whole):
                return after
            if not (trial := trials.value(whole, after)).beats(after):
                return after
            gains.append(after.objective - trial.objective)
            after, move = trial, 2 * move
            is_endless = np.isinf(np.where(move > 0, *lattice.bounds[::-1]))[move != 0].all()
            is_far = largest(move * lattice.units) > _FAR and largest(move) > _FAR
            if is_far and is_endless and after.point is not None:
                if gains[-1] > max(0.9 * gains[-2], 0.3):
                    raise Unbounded(after.point)
                return after
