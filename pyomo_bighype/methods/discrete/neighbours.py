"""Local search over steps of one integer, of two, and of many at once."""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_bighype.methods.discrete.estimates import Estimates
from pyomo_bighype.methods.discrete.rounding import Rounding
from pyomo_bighype.methods.discrete.subgames import Trial
from pyomo_bighype.methods.discrete.trials import Trials
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, Box, from_entries, largest

_PAIRS, _MIXED_PAIRS = 120, 30  # up to so many are all tried; with continuous decisions, fewer
_HOPES = 4  # of each kind of move that the model alone suggests
_RIVALS = 2  # each step is exchanged for this many of those that overlap it most
_MANY = 10  # with fewer integers, trials are cheaper than a program that combines their steps
_FAR = 1e7  # in a scaled game, as for a continuous decision
# A closed site leaves its followers no interior, and its hypergradient then says nothing about
# them. So slopes are taken this share of a step inside the bounds.
_INSIDE = 0.05


class Neighbours:
    """Finds a better trial near a given one. `estimates` must be those of that trial.

    After a `test`, `tried_all_pairs` says whether it left out no step of two integers, and
    `is_open` whether some neighbour may have a reply that was not found.
    """

    def __init__(self, trials: Trials, rounding: Rounding) -> None:
        self._trials, self._rounding, self._lattice = trials, rounding, trials.lattice
        self.estimates = Estimates(trials.lattice)
        self.tried_all_pairs = self.is_open = self._is_test = False

    def improve(
        self, current: Trial, moved: Callable[[Trial], bool], held: Array, is_thorough: bool
    ) -> Trial:
        """Move the integers that are not `held`, while that gains and `moved` agrees."""
        while True:
            steps = self._lattice.steps(self._trials.whole(current))
            steps = steps[~np.isin(steps % self._lattice.count, held)]
            trials = self._moves(current, steps, is_thorough)
            if (better := next((t for t in trials if t.beats(current)), None)) is None:
                return current
            if not moved(current := self.followed(current, better)):
                return current

    def test(self, answer: Trial) -> Trial | None:
        """A better neighbour, if there is one with the continuous decisions held or descending."""
        self._is_test, self.is_open = True, False
        try:
            trials = self._every(answer, self._lattice.steps(self._trials.whole(answer)))
            return next((trial for trial in trials if trial.beats(answer)), None)
        finally:
            self._is_test = False

    def _moves(self, at: Trial, steps: Array, is_thorough: bool) -> Iterator[Trial]:
        """The cheapest guesses first. Each kind learns what the next needs."""
        yield from self._hopeful(at, steps)
        yield from self._stale(at, steps)
        yield from self._hopeful(at, steps)
        yield from self._exchanges(at, steps)
        yield from self._combined(at, steps)
        if is_thorough:
            yield from self._every(at, steps)

    def _hopeful(self, at: Trial, steps: Array) -> Iterator[Trial]:
        """The steps and the pairs that the model expects to gain most."""
        lattice, estimates, whole = self._lattice, self.estimates, self._trials.whole(at)
        if not estimates.tried[steps].all() and at.constraints is not None:
            margin = _INSIDE * (lattice.bounds.lower < lattice.bounds.upper)
            inside = np.clip(whole, lattice.bounds.lower + margin, lattice.bounds.upper - margin)
            if (slope := self._trials.slope(lattice.decision(inside, at.x), at)) is not None:
                estimates.guess(slope)
        changes = estimates.changes(at)
        order = steps[np.argsort(changes[steps], kind="stable")]
        for step in order[(changes[order] < 0) & lattice.allowed_steps(whole)[order]][:_HOPES]:
            yield self._single(at, step)
        fresh = order[(estimates.is_fresh & estimates.has_value)[order]]
        for change, first, second in sorted(self._likeliest(at, fresh[:_HOPES], fresh, 1)):
            if change < 0:
                yield self._pair(at, first, second)

    def _stale(self, at: Trial, steps: Array) -> Iterator[Trial]:
        """The steps on which a move has borne, the longest untried first.

        One that breaks a constraint on the integers is tried too, for what it tells of pairs. But
        where one of several options must be chosen, a step is tried with the only one that fits.
        """
        estimates, whole = self.estimates, self._trials.whole(at)
        is_blocked = ~self._lattice.allowed_steps(whole)
        partners = {step: self._partners(whole, step, steps) for step in steps[is_blocked[steps]]}
        only = {step: found[0] for step, found in partners.items() if len(found) == 1}
        only = {step: partner for step, partner in only.items() if is_blocked[partner]}
        order = steps[np.lexsort((estimates.gains[steps], estimates.tried[steps]))]
        for step in order[~estimates.is_fresh[order]].tolist():
            if step in only:
                trial = self._value(self._lattice.moved(whole, step, only[step]), at)
                estimates.note_swap(step, only[step], at, trial)
                yield trial
            elif step not in only.values():
                yield self._single(at, step)

    def _exchanges(self, at: Trial, steps: Array) -> Iterator[Trial]:
        """One integer up and another down, where they move the same followers."""
        estimates, count = self.estimates, self._lattice.count
        cosines = estimates.overlaps(steps % count)[:, steps % count]
        cosines *= (steps[:, None] < count) != (steps < count)
        rivals = np.argsort(-cosines, axis=1, kind="stable")[:, :_RIVALS].ravel()
        firsts = np.repeat(np.arange(len(steps)), len(rivals) // max(len(steps), 1))
        pairs = steps[np.c_[firsts, rivals][cosines[firsts, rivals] > 0]]
        for first, second in pairs[np.argsort(estimates.gains[pairs].sum(axis=1))].tolist():
            if second not in estimates.excess.get(first, ()):
                yield self._pair(at, first, second)

    def _combined(self, at: Trial, steps: Array) -> Iterator[Trial]:
        """The best set of steps and tried pairs that do not bear on each other, and then fewer."""
        estimates, count, whole = self.estimates, self._lattice.count, self._trials.whole(at)
        steps = steps[estimates.has_value[steps]]
        usable = set(steps.tolist())
        moves: list[tuple[tuple[int, ...], float]] = [
            ((step,), estimates.gains[step]) for step in steps.tolist()
        ]
        moves += [
            ((one, other), estimates.gains[[one, other]].sum() + excess)
            for one in steps.tolist()
            for other, excess in estimates.excess.get(one, {}).items()
            if one < other and other in usable and excess <= 0
        ]
        gains = np.array([gain for _, gain in moves])
        if count < _MANY or not (len(moves) and (gains.min() < 0 or not at.is_feasible)):
            return
        rows, columns = zip(*[(step, k) for k, (move, _) in enumerate(moves) for step in move])
        takes = from_entries(np.ones(len(rows)), rows, columns, (2 * count, len(moves)))
        rivals = np.argwhere(np.triu(estimates.overlaps(np.arange(count)) + np.eye(count)))
        most = len(moves)
        for _ in range(_HOPES):
            found = self._rounding.packed(whole, takes, gains, rivals, most, estimates.guide(at))
            if found is None or (at.is_feasible and gains @ found >= 0):
                return
            yield self._value(whole + np.subtract(*(takes @ found).reshape(2, count)), at)
            if (most := found.sum() // 2) < 1:
                return

    def _every(self, at: Trial, steps: Array) -> Iterator[Trial]:
        """Each step, and the likeliest pairs. A step that is not feasible gets what it needs."""
        lattice, whole = self._lattice, self._trials.whole(at)
        for step in steps[lattice.allowed_steps(whole)[steps]].tolist():
            yield self._single(at, step)
        most = _MIXED_PAIRS if lattice.is_mixed else _PAIRS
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
        lattice, whole, gains = self._lattice, self._trials.whole(at), self.estimates.gains
        bounds, j = Box(*(end.copy() for end in lattice.bounds)), step % lattice.count
        bounds[int(step >= lattice.count)][j] = lattice.moved(whole, step)[j]
        costs = 1 + 0.5 * gains / (largest(gains) or 1.0)
        found = self._rounding.cheapest(whole, costs, bounds, self.estimates.guide(at))
        if found is not None:
            yield self._value(found, at)

    def _likeliest(
        self, at: Trial, firsts: Array, steps: Array, count: int
    ) -> list[tuple[float, int, int]]:
        """For each first step the best few that may follow, as (expected change, first, second)."""
        whole, pairs = self._trials.whole(at), []
        for first in firsts.tolist():
            others = self._partners(whole, first, steps)
            changes = self.estimates.changes(at, first)[others]
            best = np.argsort(changes, kind="stable")[:count]
            pairs += [(c, first, s) for c, s in zip(changes[best].tolist(), others[best].tolist())]
        return pairs

    def _partners(self, whole: Array, first: int, steps: Array) -> Array:
        """Those of the steps that move another integer, and that the rows allow after the first."""
        lattice = self._lattice
        is_allowed = lattice.allowed_steps(lattice.moved(whole, first))[steps]
        return steps[is_allowed & (steps % lattice.count != first % lattice.count)]

    def _single(self, at: Trial, step: int) -> Trial:
        trial = self._value(self._lattice.moved(self._trials.whole(at), step), at)
        self.estimates.note(step, at, trial)
        return trial

    def _pair(self, at: Trial, first: int, second: int) -> Trial:
        trial = self._value(self._lattice.moved(self._trials.whole(at), first, second), at)
        self.estimates.note_pair(first, second, at, trial)
        return trial

    def _value(self, whole: Array, at: Trial) -> Trial:
        trials, lattice = self._trials, self._lattice
        is_tested = self._is_test and lattice.allows(whole)
        trial, x = trials.value(whole, at, is_tested), lattice.decision(whole, at.x)
        if is_tested and lattice.is_mixed and not trial.beats(at) and lattice.contains(x):
            held = trials.solver.hold(x, at, at.cutoff)
            self.is_open |= held.is_open
            trial = trials.keep(held) if held.beats(at) else trial
        self.is_open |= is_tested and trial.is_open
        return trial

    def followed(self, before: Trial, after: Trial) -> Trial:
        """The end of a move that is repeated, twice as far each time, for as long as it gains."""
        trials, lattice = self._trials, self._lattice
        move = trials.whole(after) - trials.whole(before)
        self.estimates.take(move)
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
