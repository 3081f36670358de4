"""Proven bounds on the columns and slacks of a scaled game's KKT program.

For every decision and equilibrium that the leader may choose, some multipliers keep to them all.
With a cutoff, that holds for those whose objective is no worse than it.
"""

import math
from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.methods.mip.bases import basic_bounds
from pyomo_bighype.methods.mip.identities import duality_identities, products
from pyomo_bighype.methods.mip.intervals import Empty, Intervals
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import LARGE, Label, Program, Row, value_of
from pyomo_bighype.methods.mip.relaxation import Part, Relaxation
from pyomo_bighype.numerics.arrays import Array, Sparse, from_entries, inside
from pyomo_bighype.numerics.timer import Timer

# The most linear programs times their entries. That is about half a minute.
_WORK = 5e7
_OVERHEAD, _SET_UP = 500, 10  # what a call costs in entries, and a new relaxation in solves
_SHARE = 0.5  # of the time that is left, the most that the linear programs take
_ROUNDS = 6
_PROGRESS = 0.85  # a round is repeated if it leaves less than this share of the open pairs
_FEW_PAIRS = 80  # a linear MIP with no more is solved in less time than another round takes
_CASES = 8  # of one row, as with three binaries; more would make its bases too many to list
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
    x = inside(kkt.decisions(lower)[0], kkt.decisions(upper)[0], np.zeros(game.m), 0.5)
    require_convex(game, x, timer)
    multipliers = upper[program.multipliers[: game.p]]
    return Limits(lower[:count], upper[:count], upper[box.slacks], multipliers, tightening.bound)


class _Tightening:
    """Narrows `box` by each argument in turn, while that closes pairs or bounds them."""

    def __init__(self, kkt: Kkt, program: Program, work: float, timer: Timer) -> None:
        self._kkt, self._program, self._work, self._timer = kkt, program, work, timer
        self._deadline = timer.elapsed + _SHARE * timer.remaining
        self.box, self.bound = Intervals(program, timer.poll), -math.inf
        self._multipliers = dict(zip(self.box.slacks, program.multipliers))

    def run(self) -> None:
        box = self.box
        box.propagate()
        parts = self._parts() if self._work > 0 else []
        for _ in range(_ROUNDS):
            before = len(self._open(box.slacks)), self._unbounded()
            for part in parts:
                self._by_linear_programs(part, is_whole=part is parts[-1])
            _by_bases(self._kkt, box, self._timer.poll)
            box.probe(k for k, slack in enumerate(box.slacks) if self._is_wide(slack))
            left = self._open(box.slacks)
            if len(left) >= _PROGRESS * before[0] and self._unbounded() == before[1]:
                break
            is_small = len(left) <= _FEW_PAIRS and not any(map(self._is_wide, left))
            if is_small and self._program.is_linear:
                break

    def _parts(self) -> list[Part]:
        """Each follower alone, whose linear programs are far quicker, and last the whole."""
        kkt, game, program = self._kkt, self._kkt.game, self._program
        identities = duality_identities(kkt, products(kkt.program.objective))
        cuts = [Row(terms, 0.0, 0.0, Label("duality", k)) for k, terms in enumerate(identities)]
        whole = Part(
            program.rows + cuts, dict(zip(self.box.slacks, program.slacks)), program.objective
        )
        if game.N < 2 or game.K.nnz:
            return [whole]
        owners = dict(enumerate(np.r_[game.y_owner, game.row_owner].tolist(), game.m))
        parts = [Part([], {}, {}) for _ in range(game.N)]
        for row in whole.rows:
            found = {owners[j] for key in row.terms for j in key if j in owners}
            if len(found) == 1:
                parts[found.pop()].rows.append(row)
        for owner, (column, slack) in zip(game.A_owner.tolist(), whole.slacks.items()):
            parts[owner].slacks[column] = slack
        return [*parts, whole]

    def _open(self, slacks: Iterable[int]) -> list[int]:
        """Those that may be positive, and whose multiplier may be."""
        upper = self.box.upper
        return [s for s in slacks if upper[s] > 0 and upper[self._multipliers[s]] > 0]

    def _is_wide(self, slack: int) -> bool:
        return max(self.box.upper[slack], self.box.upper[self._multipliers[slack]]) > LARGE

    def _unbounded(self) -> int:
        return int((np.abs([self.box.lower, self.box.upper]) > LARGE).sum())

    def _by_linear_programs(self, part: Part, is_whole: bool) -> None:
        """The factors of products come first, since their bounds shape the relaxation."""
        box = self.box
        if not (is_whole or self._open(part.slacks)) or not (
            relaxation := self._relaxation(part, is_whole)
        ):
            return
        primal = (j for j in relaxation.columns if j < self._program.multipliers.start)
        wide = [j for j in primal if box.upper[j] - box.lower[j] > LARGE]
        if columns := sorted({*relaxation.factors, *wide}):
            self._pass(relaxation, ((j, sign) for j in columns for sign in (1.0, -1.0)))
            box.propagate()
            relaxation = self._relaxation(part, is_whole) or relaxation
        # A slack that is always positive closes its pair, and so does such a multiplier.
        self._pass(relaxation, ((s, 1.0) for s in self._open(part.slacks)))
        for sign in (1.0, -1.0):
            self._pass(relaxation, ((self._multipliers[s], sign) for s in self._open(part.slacks)))
        self._pass(relaxation, ((s, -1.0) for s in self._open(part.slacks) if box.upper[s] > LARGE))
        box.propagate()

    def _relaxation(self, part: Part, is_whole: bool) -> Relaxation | None:
        if self._is_spent() or not part.rows:
            return None
        relaxation = Relaxation(part, self.box, self._timer)
        self._work -= _SET_UP * (relaxation.entries + _OVERHEAD)
        if (bound := relaxation.objective_bound()) is None:
            return None
        if is_whole:
            self.bound = max(self.bound, bound)
        return relaxation

    def _pass(self, relaxation: Relaxation, wanted: Iterable[tuple[int, float]]) -> None:
        """For each column and sign, raise the lower bound on their product."""
        fruitless = 0
        for column, sign in wanted:
            if fruitless > _FRUITLESS or self._is_spent():
                return
            if relaxation.may_gain(column, sign):
                self._work -= relaxation.entries + _OVERHEAD
                fruitless = 0 if relaxation.tighten(column, sign) else fruitless + 1

    def _is_spent(self) -> bool:
        return self._work <= 0 or self._timer.elapsed > self._deadline


def _by_bases(kkt: Kkt, box: Intervals, poll: Callable[[], None]) -> None:
    """First for whole groups of rows, then for the unbounded multipliers with the rest as data.

    A row whose slopes vary is data, unless they take few values. Then each is a row of its own.
    """
    game, columns = kkt.game, kkt.program.multipliers
    cases, origin = _cases(kkt)
    is_barred = ~np.isin(np.arange(len(columns)), origin)
    is_barred[game.D.indices] = True
    for least in (0.0, LARGE):
        lower, upper = np.array(box.lower)[columns], np.array(box.upper)[columns]
        reach = np.maximum(upper, -lower)
        if not (reach > LARGE).any():
            return
        is_free = ~is_barred & (reach > least)
        F = np.array([box.range_of(terms) for terms in kkt.gradient]).reshape(-1, 2)
        for k, curve in kkt.curves.items():
            for j, pull in curve.pulls.items() if not is_free[k] else ():
                F[j] += box.range_of(pull)
        data = np.flatnonzero(~is_free & (reach > 0))
        pulls = kkt.R[data].tocoo()
        pulls.eliminate_zeros()
        ends = pulls.data[:, None] * np.c_[lower, upper][data][pulls.row]
        np.add.at(F, pulls.col, np.sort(ends, axis=1))
        chosen = np.flatnonzero(is_free[origin])
        R, rows = cases[chosen], origin[chosen]
        R.eliminate_zeros()
        found = np.tile([-np.inf, np.inf], (len(rows), 1))
        for k, low, high in basic_bounds(R, reach[rows] > LARGE, F, poll):
            found[k] = low, high
        lows, highs = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)
        np.minimum.at(lows, rows, found[:, 0])
        np.maximum.at(highs, rows, found[:, 1])
        for k in np.unique(rows).tolist():
            box.narrow(columns[k], float(lows[k]), float(highs[k]))
        box.propagate()


def _cases(kkt: Kkt) -> tuple[Sparse, Array]:
    """The slopes that the rows can have, and the row of each. A row with too many has none."""
    origin = [k for k in range(kkt.R.shape[0]) if k not in kkt.curves]
    blocks = [kkt.R[np.array(origin, dtype=int)]]
    for k, curve in kkt.curves.items():
        if (slopes := curve.slopes) is None:
            continue
        used = sorted({j for slope in slopes.values() for key in slope for j in key})
        if not all(kkt.program.is_integer[j] for j in used):
            continue
        ends = [(kkt.program.lower[j], kkt.program.upper[j]) for j in used]
        if math.prod(high - low + 1 for low, high in ends) <= _CASES:
            for values in product(*(range(int(low), int(high) + 1) for low, high in ends)):
                row = [value_of(slope, dict(zip(used, values))) for slope in slopes.values()]
                blocks.append(from_entries(row, [0] * len(row), list(slopes), (1, kkt.game.n)))
                origin.append(k)
    return sp.vstack(blocks, format="csr"), np.array(origin, dtype=int)


def widened(bounds: Array) -> Array:
    """Upper bounds, rounded up to four digits, so that they read well and are not barely met."""
    sizes = np.where(np.isfinite(bounds) & (bounds != 0), np.abs(bounds), 1.0)
    steps = 10.0 ** (np.floor(np.log10(sizes)) - 3)
    rounded = np.ceil(bounds / steps - 1e-7) * steps
    return np.array([float(f"{value:.5g}") for value in rounded])
