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

_PROGRAMS = 1500  # the budget; ten of these warm solves take as long as one cold solve
_LARGE = 20_000  # unknowns, above which the budget shrinks
_SMALL = 600  # unknowns, below which a solve is mostly overhead, and twice as many take a second
_PATIENCE = 60  # perturbations without a gain, but fewer for a leader with few decisions
_REPEATS = 2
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
        self._best: Array | None = None  # verified
        self._spent = 0.0
        felt, part = np.r_[game.R_x.indices, game.pseudo_gradient.columns], self._crossover.parts()
        self._decisions = np.unique(felt[felt < game.m])  # those that a follower feels
        self._decision_part = part[self._decisions]
        # Equalities join the variables of one hour's market, and ramp limits do not join the hours.
        pairs, regions = np.flatnonzero(np.diff(game.A.indptr)), column_components(game.C)
        self._region = np.zeros(game.p, dtype=int)
        self._region[pairs] = regions[game.A.indices[game.A.indptr[pairs]]]
        self._region_part = part[game.m + np.unique(regions, return_index=True)[1]]
        budget = _PROGRAMS * min(1.0, (_LARGE / kkt.size) ** 0.5) * (1 + (kkt.size < _SMALL))
        patience = min(_PATIENCE, 8 * len(self._decisions))
        self._schedule = Schedule(search, budget, patience, _REPEATS)

    def run(self, anywhere: Array, x: Array) -> None:
        schedule = self._schedule
        for start in schedule.starts():
            z = self._afresh(anywhere) if start else self._from_decision(anywhere, x)
            self._record(z)
            while schedule.goes_on():
                self._record(z := self._crossover(z, self._perturbed(z)))
            if self._kkt.is_complementary(z):
                self._keep(z := climb(self._kkt, self._programs, z))
                self._incumbents.offer(self._kkt.point(z), not schedule.is_cut_short)
        if self._best is not None:
            self._keep(climb(self._kkt, self._programs, self._best))
            self._incumbents.offer(self._kkt.point(self._best), not schedule.is_cut_short)

    def _record(self, z: Array) -> None:
        self._schedule.spend(self._programs.work - self._spent)
        self._spent, kkt = self._programs.work, self._kkt
        if is_feasible := kkt.is_complementary(z):
            self._keep(z)
        self._schedule.record(z[: kkt.game.m], kkt.objective(z) if is_feasible else np.inf)

    def _keep(self, z: Array) -> None:
        """Mix z into the best point, and have the mixture verified if it gains."""
        kkt = self._kkt
        if self._best is not None:
            z, value = self._crossover(self._best, z), kkt.objective(self._best)
            if kkt.objective(z) >= value - _GAIN * abs(value):
                return
        if self._incumbents.offer(kkt.point(z), False) is not None:
            self._best = z

    def _from_decision(self, z: Array, x: Array) -> Array:
        """The optimum that the followers' reply to x climbs to."""
        kkt, alternation = self._kkt, self._alternation
        firm = np.full(kkt.game.p, FIRM)
        z = alternation.pulled(z, firm, Pull(self._decisions, x[self._decisions]))[0]
        held = Box(kkt.bounds.lower.copy(), kkt.bounds.upper.copy())
        held.lower[self._decisions] = held.upper[self._decisions] = z[self._decisions]
        if not kkt.is_complementary(z := alternation.restored(z, held)):
            z = alternation.descend(z, firm, 0)
        return climb(kkt, self._programs, z) if kkt.is_complementary(z) else z

    def _afresh(self, z: Array) -> Array:
        penalty = np.full(self._kkt.game.p, 10 ** self._random.uniform(-0.5, 1.5))
        return self._alternation.descend(z, penalty, 0, self._redrawn(z, self._decisions))

    def _perturbed(self, z: Array) -> Array:
        """Redraw some decisions, or let some regions' replies stray at a low penalty."""
        random, p = self._random, self._kkt.game.p
        if random.random() < 0.5:
            picked = self._decisions[self._some(self._decision_part, 0.5)]
            penalty = np.full(p, FIRM ** random.uniform(-0.1, 1))
            return self._alternation.descend(z, penalty, 0, self._redrawn(z, picked))
        penalty, picked = np.full(len(self._region_part), FIRM), self._some(self._region_part, 1.0)
        penalty[picked] = 10 ** random.normal(random.uniform(-0.7, 1.0), 0.3, len(picked))
        return self._alternation.descend(z, penalty[self._region], int(random.integers(2)))

    def _some(self, part: Array, share: float) -> Array:
        """The places of a random choice from each part: from one up to about the given share.

        Each order of magnitude is as likely as another.
        """
        sizes, order = np.bincount(part), np.lexsort((self._random.random(len(part)), part))
        counts = np.maximum(share * sizes + 1, 5) ** self._random.random(len(sizes))
        rank = np.arange(len(part)) - (np.cumsum(sizes) - sizes)[part[order]]
        return order[rank + 1 <= counts[part[order]]]

    def _redrawn(self, z: Array, picked: Array) -> Pull:
        """Random targets, often on a bound. A missing bound counts as a few sizes away."""
        lower, upper = (end[picked] for end in self._kkt.bounds)
        reach = (1 + abs(z[picked])) * 10 ** self._random.uniform(-0.5, 1)
        is_near = self._random.random() < 0.25  # a bound may be as good as missing
        low = np.where(np.isinf(lower) | is_near, np.maximum(lower, z[picked] - reach), lower)
        high = np.where(np.isinf(upper) | is_near, np.minimum(upper, z[picked] + reach), upper)
        shares = self._random.uniform(-0.2, 1.2, len(picked))
        return Pull(picked, np.clip(low + shares * (high - low), low, high))
