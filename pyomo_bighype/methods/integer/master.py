"""The master problem: a part of the relaxation, with every cut that a moderate M can state."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pyomo_bighype.methods.integer.conditioning import conditioned
from pyomo_bighype.methods.integer.cuts import Cut, Escape, Form
from pyomo_bighype.methods.integer.milp import Limit, Linear, Milp
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_LARGEST_M = 1e6  # times a row's smallest coefficient; a cut that needs more is branched on
_SAFETY = 1e-6  # relative, on a range that a linear program gave


class Master:
    """A cut becomes claim @ z <= limit + M (its escapes' binaries).

    The escapes of all cuts that limit one form share a ladder of binaries, one for each level:
    form @ x >= least + the rungs climbed. A binary x that is its own escape needs no other.
    `region` is the part of the relaxation, and `cutoff` the row that only better points meet.
    """

    def __init__(
        self, region: Milp, cutoff: list[Limit], cuts: Iterable[Cut], timer: Timer
    ) -> None:
        self._region, self._cutoff, self._timer = region, cutoff, timer
        lp = conditioned(region.plus(cutoff))
        self._bounds, self._width = lp.bounds, lp.width
        self._lp = LinearProgram(np.zeros(lp.width), lp.rows, lp.sides, lp.bounds, timer)
        self._highest: dict[Form, float] = {}
        self._binaries: dict[tuple[Form, float], int] = {}
        self.limits = [limit for cut in cuts if (limit := self.row(cut, True)) is not None]

    def milp(self) -> Milp:
        """Without the cutoff."""
        ladders = defaultdict(list)
        for (form, level), column in sorted(self._binaries.items()):
            ladders[form].append((level, column))
        limits = list(self.limits)
        for form, rungs in ladders.items():
            terms, least = dict(form), self._least(form)
            for (below, lower), (level, column) in zip([(least, None), *rungs], rungs):
                terms[column] = below - level
                if lower is not None:
                    limits.append(Limit({lower: 1.0, column: -1.0}, 0.0, math.inf))
            limits.append(Limit(terms, least, math.inf))
        return self._region.plus(limits, [(0.0, 1.0, True)] * len(self._binaries))

    def states(self, cut: Cut) -> bool:
        """Whether the cut can be written with moderate coefficients."""
        escapes = self._possible(cut)
        return not escapes or (
            _is_moderate(self._excess(cut), cut.claim)
            and all(_is_moderate(e.outside - self._least(e.form), e.form) for e in escapes)
        )

    def row(self, cut: Cut, may_add_binaries: bool = False) -> Limit | None:
        """The cut's row, or None if it has none or needs none in this region."""
        escapes = self._possible(cut)
        terms: Linear = dict(cut.claim)
        if not escapes:
            return cut.stated
        if not self.states(cut) or any(self._least(e.form) >= e.outside for e in escapes):
            return None
        big, limit = max(self._excess(cut), 0.0), cut.limit
        for escape in escapes:
            (column, sign), least = escape.form[0], self._least(escape.form)
            if (
                self._is_bound(escape)
                and escape.outside - least == 1 == self._most(escape.form) - least
            ):
                terms[column] = terms.get(column, 0.0) - big * sign
                limit -= big * least
            elif may_add_binaries:
                key = (escape.form, escape.outside)
                terms[
                    self._binaries.setdefault(key, self._region.width + len(self._binaries))
                ] = -big
            else:
                return None
        return Limit(terms, -math.inf, limit)

    def _is_bound(self, escape: Escape) -> bool:
        return len(escape.form) == 1 and bool(self._region.integer[escape.form[0][0]])

    def _possible(self, cut: Cut) -> list[Escape]:
        return [escape for escape in cut.escapes if self._most(escape.form) >= escape.outside]

    def _excess(self, cut: Cut) -> float:
        """The most by which a point can miss the claim."""
        return (
            sum(abs(a) * self._most(((j, math.copysign(1, a)),)) for j, a in cut.claim) - cut.limit
        )

    def _least(self, form: Form) -> float:
        return -self._most(tuple((j, -a) for j, a in form))

    def _most(self, form: Form) -> float:
        """An upper bound on the form over the region, by a linear program unless it is a binary."""
        if form not in self._highest:
            (lower, upper), cost = self._bounds, np.zeros(self._width)
            most = float(sum(a * (upper[j] if a > 0 else lower[j]) for j, a in form))
            is_whole = all(self._region.integer[j] and a == round(a) for j, a in form)
            if not (is_whole and len(form) == 1 and upper[form[0][0]] - lower[form[0][0]] <= 1):
                cost[[j for j, _ in form]] = [-a for _, a in form]
                self._lp.set_cost(cost)
                if (found := self._lp.solve()).is_optimal:
                    most = min(most, _SAFETY * (1 + abs(found.cost)) - found.cost)
            self._highest[form] = float(np.floor(most)) if is_whole else most
        return self._highest[form]


def branches(region: Milp, cut: Cut) -> list[Milp]:
    """The cut without any M: the parts in which each escape is the first to hold, or none does."""
    parts = []
    for escape in cut.escapes:
        parts.append(_limited(region, escape, escape.outside, math.inf))
        region = _limited(region, escape, -math.inf, escape.inside)
    return [*parts, region.plus([cut.stated])]


def _limited(region: Milp, escape: Escape, lower: float, upper: float) -> Milp:
    if len(escape.form) > 1 or escape.row is not None:
        return region.plus([Limit(dict(escape.form), lower, upper)])
    column, sign = escape.form[0]
    return region.within(column, *sorted((sign * lower, sign * upper)))


def _is_moderate(big: float, form: Form) -> bool:
    return big <= _LARGEST_M * min((abs(a) for _, a in form), default=1.0)
