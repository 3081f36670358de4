"""Proven bounds on the columns and slacks of a scaled game's KKT program.

For every decision and equilibrium that the leader may choose, some multipliers keep to them all.
With a cutoff, that holds for those whose objective is no worse than it.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.methods.mip.bases import basic_bounds
from pyomo_bighype.methods.mip.identities import duality_identities, products
from pyomo_bighype.methods.mip.intervals import Empty, Intervals
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import LARGE, Label, Program, Row
from pyomo_bighype.methods.mip.relaxation import Relaxation
from pyomo_bighype.numerics.arrays import Array, inside
from pyomo_bighype.numerics.timer import Timer

# The most linear programs times their entries. A market of 800 variables needs a fifth of it.
_WORK = 5e7
_SHARE = 0.5  # of the time that is left, the most that the linear programs take
_ROUNDS = 6
_PROGRESS = 0.85  # a round is repeated if it leaves less than this share of the open pairs
_FEW_PAIRS = 80
_FRUITLESS = 60  # after this many linear programs in a row that gain nothing, a pass ends


class Limits(NamedTuple):
    lower: Array  # by column
    upper: Array
    slack: Array  # by row of A: the largest slack
    multiplier: Array  # and the largest multiplier
    objective: float  # a lower bound

    @property
    def has_wide_pairs(self) -> bool:
        """Whether a row that may be active has no usable M."""
        return bool(
            ((np.maximum(self.slack, self.multiplier) > LARGE) & (self.multiplier > 0)).any()
        )


def proven_limits(
    kkt: Kkt, program: Program, timer: Timer, cutoff: float = math.inf, work: float = _WORK
) -> Limits:
    """`program` is `kkt.program` or its linearisation.

    Raises for a follower that is not convex, whose KKT conditions would prove nothing.
    """
    game, cut = kkt.game, program.copy()
    if cutoff < math.inf:
        cut.rows.append(Row(program.objective, -math.inf, cutoff, Label("cutoff", 0)))
    tightening = _Tightening(kkt, cut, work, timer)
    try:
        tightening.run()
    except Empty:  # that verdict is left to the solver
        if cutoff < math.inf:
            return proven_limits(kkt, program, timer, work=work)
        tightening = _Tightening(kkt, cut, work, timer)
    box = tightening.box
    count, lower, upper = len(program.labels), np.array(box.lower), np.array(box.upper)
    x = inside(kkt.point(lower).x, kkt.point(upper).x, np.zeros(game.m), 0.5)
    require_convex(game, x, timer)
    multipliers = upper[program.multipliers[: game.p]]
    return Limits(lower[:count], upper[:count], upper[box.slacks], multipliers, tightening.bound)


class _Tightening:
    """Narrows `box` by each argument in turn, while that closes pairs or bounds them."""

    def __init__(self, kkt: Kkt, program: Program, work: float, timer: Timer) -> None:
        self._kkt, self._program, self._work, self._timer = kkt, program, work, timer
        self._deadline = timer.elapsed + _SHARE * timer.remaining
        self.box, self.bound = Intervals(program, timer.poll), -math.inf
        self._pairs = list(zip(self.box.slacks, program.multipliers))

    def run(self) -> None:
        box, kkt = self.box, self._kkt
        box.propagate()
        identities = duality_identities(kkt, products(kkt.program.objective))
        cuts = [Row(terms, 0.0, 0.0, Label("duality", k)) for k, terms in enumerate(identities)]
        for _ in range(_ROUNDS):
            before = len(self._open()), self._unbounded()
            self._by_linear_programs(cuts)
            _by_bases(kkt, box, self._timer.poll)
            box.probe(k for k, pair in enumerate(self._pairs) if self._is_wide(pair))
            if self._is_easy():
                break
            if len(self._open()) >= _PROGRESS * before[0] and self._unbounded() == before[1]:
                break

    def _is_easy(self) -> bool:
        """Whether any solver now needs less time than another round would take."""
        pairs = self._open()
        is_small = len(pairs) <= _FEW_PAIRS and not any(map(self._is_wide, pairs))
        return is_small and self._program.is_linear

    def _open(self) -> list[tuple[int, int]]:
        return [pair for pair in self._pairs if min(self.box.upper[j] for j in pair) > 0]

    def _is_wide(self, pair: tuple[int, int]) -> bool:
        return max(self.box.upper[j] for j in pair) > LARGE

    def _unbounded(self) -> int:
        return sum(end > LARGE for end in self.box.upper) + sum(
            end < -LARGE for end in self.box.lower
        )

    def _by_linear_programs(self, cuts: list[Row]) -> None:
        """The factors of products come first, since their bounds shape the relaxation."""
        box = self.box
        if (relaxation := self._relaxation(cuts)) is None:
            return
        count = self._program.multipliers.start
        wide = [j for j in range(count) if box.upper[j] - box.lower[j] > LARGE]
        if columns := sorted({*relaxation.factors, *wide}):
            self._pass(relaxation, ((j, sign) for j in columns for sign in (1.0, -1.0)))
            box.propagate()
            relaxation = self._relaxation(cuts) or relaxation
        # A slack that is always positive closes its pair, and so does such a multiplier.
        for side, sign in ((0, 1.0), (1, 1.0), (1, -1.0)):
            self._pass(relaxation, ((pair[side], sign) for pair in self._open()))
        self._pass(relaxation, ((s, -1.0) for s, _ in self._open() if box.upper[s] > LARGE))
        box.propagate()

    def _relaxation(self, cuts: list[Row]) -> Relaxation | None:
        if self._is_spent():
            return None
        relaxation = Relaxation(self._program, cuts, self.box, self._timer)
        self._work -= relaxation.entries
        if (bound := relaxation.objective_bound()) is None:
            return None
        self.bound = max(self.bound, bound)
        return relaxation

    def _pass(self, relaxation: Relaxation, wanted: Iterable[tuple[int, float]]) -> None:
        """For each column and sign, raise the lower bound on their product."""
        fruitless = 0
        for column, sign in wanted:
            if fruitless > _FRUITLESS or self._is_spent():
                return
            if relaxation.may_gain(column, sign):
                self._work -= relaxation.entries
                fruitless = 0 if relaxation.tighten(column, sign) else fruitless + 1

    def _is_spent(self) -> bool:
        return self._work <= 0 or self._timer.elapsed > self._deadline


def _by_bases(kkt: Kkt, box: Intervals, poll: Callable[[], None]) -> None:
    """First for whole groups of rows, then for the unbounded multipliers with the rest as data."""
    game, columns = kkt.game, kkt.program.multipliers
    is_barred = np.isin(np.arange(len(columns)), game.D.indices)
    for least in (0.0, LARGE):
        lower, upper = np.array(box.lower)[columns], np.array(box.upper)[columns]
        reach = np.maximum(upper, -lower)
        if not (reach > LARGE).any():
            return
        is_free = ~is_barred & (reach > least)
        F = np.array([box.range_of(terms) for terms in kkt.gradient]).reshape(-1, 2)
        data = np.flatnonzero(~is_free & (reach > 0))
        pulls = game.R[data].tocoo()
        pulls.eliminate_zeros()
        ends = pulls.data[:, None] * np.c_[lower, upper][data][pulls.row]
        np.add.at(F, pulls.col, np.sort(ends, axis=1))
        rows = np.flatnonzero(is_free)
        R = game.R[rows]
        R.eliminate_zeros()
        for k, low, high in basic_bounds(R, reach[rows] > LARGE, F, poll):
            box.narrow(columns[rows[k]], low, high)
        box.propagate()


def widened(bounds: Array) -> Array:
    """Upper bounds, rounded up to four digits, so that they read well and are not barely met."""
    sizes = np.where(np.isfinite(bounds) & (bounds != 0), np.abs(bounds), 1.0)
    steps = 10.0 ** (np.floor(np.log10(sizes)) - 3)
    rounded = np.ceil(bounds / steps - 1e-7) * steps
    return np.array([float(f"{value:.5g}") for value in rounded])
