"""The search of a market: descend by two programs in turn, perturb, and keep what gains."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_bighype.methods.linear.alternation import FIRM, Alternation, Pull
from pyomo_bighype.methods.linear.climbing import climb
from pyomo_bighype.methods.linear.crossover import Crossover
from pyomo_bighype.methods.linear.kkt import Kkt
from pyomo_bighype.methods.linear.programs import Programs
from pyomo_bighype.methods.linear.schedule import Schedule
from pyomo_bighype.numerics.arrays import Array, Box
from pyomo_bighype.numerics.graphs import column_components

if TYPE_CHECKING:
    from pyomo_bighype.methods.search import Search

_PROGRAMS = 2000  # the budget; ten of these warm solves take as long as one cold solve
_LARGE = 20_000  # unknowns, above which the budget shrinks
_PATIENCE, _REPEATS = 40, 3
_GAIN = 1e-9  # relative


def search_in_turns(search: "Search", x: Array) -> None:
    """Offer the best point of each start, and the best mixture of them all."""
    with search.timer("simplex"):
        kkt = Kkt(search.game)
        programs = Programs(kkt, search.timer)
        if (z := programs.feasible_point()) is not None:
            _Perturbation(search, kkt, programs).run(z, x)


class _Perturbation:
    def __init__(self, search: "Search", kkt: Kkt, programs: Programs) -> None:
        game = search.game
        self._kkt, self._programs, self._incumbents = kkt, programs, search.incumbents
        self._alternation, self._crossover = Alternation(kkt, programs), Crossover(kkt)
        self._random = np.random.default_rng(search.settings.seed)
        budget = _PROGRAMS * min(1.0, (_LARGE / kkt.size) ** 0.5)
        self._schedule = Schedule(search, budget, _PATIENCE, _REPEATS)
        self._best: Array | None = None  # verified
        self._spent = 0.0
        # Equalities join the variables of one hour's market, and ramp limits do not join the hours.
        pairs = np.flatnonzero(np.diff(game.A.indptr))
        self._region = np.zeros(game.p, dtype=int)
        self._region[pairs] = column_components(game.C)[game.A.indices[game.A.indptr[pairs]]]
        felt = np.r_[game.R_x.indices, game.pseudo_gradient.columns]
        self._decisions = np.unique(felt[felt < game.m])  # those that a follower feels

    def run(self, anywhere: Array, x: Array) -> None:
        schedule = self._schedule
        for start in schedule.starts():
            z = self._afresh(anywhere) if start else self._from_decision(anywhere, x)
            self._record(z)
            while schedule.goes_on() and len(self._decisions):
                if z is None:
                    z = self._afresh(anywhere)
                elif (other := self._perturbed(z)) is not None:
                    z = self._crossover(z, other)
                self._record(z)
            if z is not None:
                self._keep(z := climb(self._kkt, self._programs, z))
                self._incumbents.offer(self._kkt.point(z), not schedule.is_cut_short)
        if self._best is not None:
            self._keep(climb(self._kkt, self._programs, self._best))
            self._incumbents.offer(self._kkt.point(self._best), not schedule.is_cut_short)

    def _record(self, z: Array | None) -> None:
        self._schedule.spend(self._programs.work - self._spent)
        self._spent = self._programs.work
        if z is None:
            self._schedule.record(np.zeros(0), np.inf)
        else:
            self._keep(z)
            self._schedule.record(z[: self._kkt.game.m], self._kkt.objective(z))

    def _keep(self, z: Array) -> None:
        """Mix z into the best point, and have the mixture verified if it gains."""
        kkt = self._kkt
        if self._best is not None:
            z, value = self._crossover(self._best, z), kkt.objective(self._best)
            if kkt.objective(z) >= value - _GAIN * abs(value):
                return
        if self._incumbents.offer(kkt.point(z), False) is not None:
            self._best = z

    def _from_decision(self, z: Array, x: Array) -> Array | None:
        """The optimum that the followers' reply to x climbs to."""
        kkt, alternation = self._kkt, self._alternation
        firm = np.full(kkt.game.p, FIRM)
        z = alternation.pulled(z, firm, Pull(self._decisions, x[self._decisions]))[0]
        held = Box(kkt.bounds.lower.copy(), kkt.bounds.upper.copy())
        held.lower[self._decisions] = held.upper[self._decisions] = z[self._decisions]
        reply = alternation.restored(z, held)
        found = alternation.descend(z, firm, 0) if reply is None else reply
        return None if found is None else climb(kkt, self._programs, found)

    def _afresh(self, z: Array) -> Array | None:
        penalty = np.full(self._kkt.game.p, 10 ** self._random.uniform(-0.5, 1.5))
        return self._alternation.descend(z, penalty, 0, self._redrawn(z, self._decisions))

    def _perturbed(self, z: Array) -> Array | None:
        """Redraw some decisions, or let some regions' replies stray at a low penalty."""
        random, p = self._random, self._kkt.game.p
        if random.random() < 0.5:
            picked = self._some(self._decisions, max(5.0, len(self._decisions) / 2))
            penalty = np.full(p, FIRM ** random.uniform(-0.1, 1))
            return self._alternation.descend(z, penalty, 0, self._redrawn(z, picked))
        penalty = np.full(self._region.max(initial=0) + 1, FIRM)
        picked = self._some(np.arange(len(penalty)), len(penalty) + 1)
        penalty[picked] = 10 ** random.normal(random.uniform(-0.7, 1.0), 0.3, len(picked))
        return self._alternation.descend(z, penalty[self._region], int(random.integers(2)))

    def _some(self, items: Array, most: float) -> Array:
        """A random choice, whose size is as likely to be of one order of magnitude as another."""
        count = min(int(most ** self._random.random()), len(items))
        return self._random.choice(items, count, replace=False)

    def _redrawn(self, z: Array, picked: Array) -> Pull:
        """Random targets, often on a bound. A missing bound counts as a few sizes away."""
        lower, upper = (end[picked] for end in self._kkt.bounds)
        reach = (1 + abs(z[picked])) * 10 ** self._random.uniform(-0.5, 1)
        is_near = self._random.random() < 0.25  # a bound may be as good as missing
        low = np.where(np.isinf(lower) | is_near, np.maximum(lower, z[picked] - reach), lower)
        high = np.where(np.isinf(upper) | is_near, np.minimum(upper, z[picked] + reach), upper)
        shares = self._random.uniform(-0.2, 1.2, len(picked))
        return Pull(picked, np.clip(low + shares * (high - low), low, high))
