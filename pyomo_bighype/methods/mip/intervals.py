"""Bounds that a program's rows and its complementarity imply, by interval arithmetic."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence

from pyomo_bighype.methods.mip.program import Function, Label, Program, Terms

POSITIVE = 1e-6  # a lower bound above this is no rounding error
_ROUNDING = 1e-13  # relative to a row's terms; every derived bound is widened by it
_FAR = 1e12  # larger bounds are not passed on, so that none overflows
_VISITS_OF_A_PROBE, _VISITS_OF_ALL_PROBES = 150, 20_000

Interval = tuple[float, float]


class Empty(Exception):
    """No point is left."""


class Intervals:
    """`lower` and `upper` hold the program's columns, and then its slacks at `slacks`."""

    def __init__(self, program: Program, poll: Callable[[], None]) -> None:
        self._poll, whole = poll, program.copy()
        self.slacks = [whole.define(Label("slack", k), s) for k, s in enumerate(program.slacks)]
        self.lower, self.upper = whole.lower, whole.upper
        self._partner = dict(zip(self.slacks, program.multipliers))
        self._partner |= {multiplier: slack for slack, multiplier in self._partner.items()}
        for column in self.slacks:
            self.lower[column] = 0.0
        self._rows = [
            row
            for row in whole.rows  # a slack's definition repeats the follower's own row
            if row.label.kind != "follower" or row.label.number >= len(self.slacks)
        ]
        self._functions = [(w, f) for w, f in whole.definitions.items() if isinstance(f, Function)]
        # A rule is a row, by its number, or a function, by the complement of its number.
        self._rules: list[set[int]] = [set() for _ in self.lower]
        for k, row in enumerate(self._rows):
            for key in row.terms:
                for column in key:
                    self._rules[column].add(k)
        for k, (_, function) in enumerate(self._functions):
            self._rules[function.argument].add(~k)
        self._queue = deque(range(-len(self._functions), len(self._rows)))
        self._waiting = set(self._queue)
        self._before: dict[int, Interval] = {}
        self._probe_visits = 0

    def range_of(self, terms: Terms) -> Interval:
        parts = [term_range(key, factor, self.lower, self.upper) for key, factor in terms.items()]
        return sum(low for low, _ in parts), sum(high for _, high in parts)

    def narrow(self, column: int, low: float, high: float) -> None:
        """Keep a bound that gains enough to be worth passing on."""
        lower, upper = self.lower[column], self.upper[column]
        if low > upper + POSITIVE * (1 + abs(upper)) or high < lower - POSITIVE * (1 + abs(lower)):
            raise Empty
        low, high = min(low, _FAR / 2), max(high, -_FAR / 2)
        raises = abs(low) < _FAR and low > lower + 1e-3 * abs(low) + 1e-9
        cuts = (abs(high) < _FAR and high < upper - 1e-3 * abs(high) - 1e-9) or high == 0 < upper
        if not (raises or cuts):
            return
        self._before.setdefault(column, (lower, upper))
        # Bounds that cross within the tolerance prove nothing, so the new one stays out.
        if raises and low <= upper:
            self.lower[column] = low
        if cuts and high >= self.lower[column]:
            self.upper[column] = high
        if (lower, upper) == (self.lower[column], self.upper[column]):
            return
        self._queue += self._rules[column] - self._waiting
        self._waiting |= self._rules[column]
        if self.lower[column] > POSITIVE and column in self._partner:
            self.narrow(self._partner[column], 0.0, 0.0)

    def propagate(self, visits: int | None = None) -> int:
        """Apply the rules that wait. Returns how many it applied."""
        limit, count = visits or 20 * (len(self._rows) + 10), 0
        while self._queue and count < limit:
            self._poll()
            count += 1
            self._waiting.discard(rule := self._queue.popleft())
            if rule >= 0:
                self._apply_row(*self._rows[rule][:3])
            else:
                self._apply_function(*self._functions[~rule])
        self._queue.clear()
        self._waiting.clear()
        return count

    def probe(self, pairs: Iterable[int]) -> None:
        """A row's slack is zero or its multiplier is. Keep the bounds that hold either way."""
        for k in pairs:
            if self._probe_visits > _VISITS_OF_ALL_PROBES:
                return
            sides = (self.slacks[k], self._partner[self.slacks[k]])
            cases = [case for side in sides if (case := self._suppose_zero(side)) is not None]
            if not cases:
                raise Empty
            for column in cases[0].keys() & cases[-1].keys():
                lows, highs = zip(*(case[column] for case in cases))
                self.narrow(column, min(lows), max(highs))
            self._probe_visits += self.propagate(_VISITS_OF_A_PROBE)

    def may_be_below(self, column: int, level: float, pairs: Sequence[int]) -> bool:
        """False if that leaves no point, once these rows are probed. The bounds do not change."""
        kept = self.lower.copy(), self.upper.copy(), self._probe_visits
        try:
            self.narrow(column, -math.inf, level)
            self.propagate(_VISITS_OF_A_PROBE * len(pairs))
            self.probe([*pairs, *pairs])
        except Empty:
            return False
        finally:
            self._queue.clear()
            self._waiting.clear()
            self.lower, self.upper, self._probe_visits = kept
        return True

    def _suppose_zero(self, column: int) -> dict[int, Interval] | None:
        self._before = {}
        try:
            self.narrow(column, 0.0, 0.0)
            self._probe_visits += self.propagate(_VISITS_OF_A_PROBE)
            return {j: (self.lower[j], self.upper[j]) for j in self._before}
        except Empty:
            self._probe_visits += _VISITS_OF_A_PROBE
            self._queue.clear()
            self._waiting.clear()
            return None
        finally:
            for j, ends in self._before.items():
                self.lower[j], self.upper[j] = ends

    def _apply_row(self, terms: Terms, lower: float, upper: float) -> None:
        parts = [term_range(key, factor, self.lower, self.upper) for key, factor in terms.items()]
        tops = _room([low for low, _ in parts], upper)
        bottoms = _room([-high for _, high in parts], -lower)
        for (key, factor), bottom, top, (low, high) in zip(terms.items(), bottoms, tops, parts):
            if not key or (-bottom <= low and top >= high):
                continue
            ends = (-bottom / factor, top / factor)[:: 1 if factor > 0 else -1]
            if len(key) == 1:
                self.narrow(key[0], *ends)
            elif key[0] == key[1]:
                reach = math.sqrt(max(ends[1], 0.0))
                self.narrow(key[0], -reach, reach)
            else:
                for column, other in (key, key[::-1]):
                    self._divide(column, ends, other)

    def _divide(self, column: int, product: Sequence[float], other: int) -> None:
        """Narrow a column from its product with another, if that one keeps away from zero."""
        divisors = self.lower[other], self.upper[other]
        if divisors[0] > POSITIVE or divisors[1] < -POSITIVE:
            corners = [a / b if math.isfinite(b) else 0.0 for a in product for b in divisors]
            self.narrow(column, min(corners), max(corners))

    def _apply_function(self, column: int, function: Function) -> None:
        low, high = self.lower[function.argument], self.upper[function.argument]
        if function.name in ("sin", "cos"):
            self.narrow(column, -1.0, 1.0)
            return
        if function.name == "log" or function.exponent % 1:
            self.narrow(function.argument, 0.0, math.inf)
            low = max(low, 0.0)
        if function.exponent < 0 and low < 0 <= high:
            return
        at_zero = {"log": -math.inf, "pow": math.inf if function.exponent < 0 else 0.0}
        first = at_zero[function.name] if low == 0 and function.name in at_zero else function(low)
        last = function(high)
        if not math.isnan(first) and not math.isnan(last):  # the rest are monotone
            least, most = sorted((first, last))
            self.narrow(column, least - _ROUNDING * abs(least), most + _ROUNDING * abs(most))


def term_range(
    key: tuple[int, ...], factor: float, lower: Sequence[float], upper: Sequence[float]
) -> Interval:
    """The range of the factor times the key's columns, within their bounds."""
    if not key:
        return factor, factor
    low, high = lower[key[0]], upper[key[0]]
    if len(key) == 2:
        others = (lower[key[1]], upper[key[1]])
        corners = [a * b if a and b else 0.0 for a in (low, high) for b in others]
        nearest = max(low, -high, 0.0)
        low, high = nearest * nearest if key[0] == key[1] else min(corners), max(corners)
    return (factor * low, factor * high) if factor > 0 else (factor * high, factor * low)


def _room(least: list[float], level: float) -> list[float]:
    """How large each term of a sum can be, if the sum is at most the level."""
    finite = [value for value in least if value > -math.inf]
    missing = len(least) - len(finite)
    if missing > 1 or level == math.inf:
        return [math.inf] * len(least)
    spare = level - sum(finite) + _ROUNDING * (abs(level) + sum(map(abs, finite)))
    if missing:
        return [math.inf if value > -math.inf else spare for value in least]
    return [spare + value for value in least]
