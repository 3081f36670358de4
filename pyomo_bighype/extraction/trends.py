"""What the variables' bounds prove about a form: its range, and how it moves with each kink."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.fbbt import interval

from pyomo_bighype.extraction.algebra import CANCELLED, Algebra, affine
from pyomo_bighype.extraction.atoms import AGGREGATE, DUAL, KINK, SHIFT
from pyomo_bighype.extraction.expressions import Form

Range = tuple[float, float]
ANYWHERE: Range = (-math.inf, math.inf)

RISES, FALLS = 1, 2  # the bits of a trend, which has both where the bounds do not tell

# The variable that stands for a kink may exceed the kink's range by this share of it. So its upper
# bound gives the MIP a big M, but never binds together with a piece.
_HEADROOM = 0.1
_PAIRED = 8  # pieces of a maximum, of which each pair gives a bound
_INCREASING = {
    "exp": (0.0, math.inf), "sqrt": (0.0, math.inf), "acosh": (0.0, math.inf),
    **dict.fromkeys(("log", "log10", "asin", "atan", "sinh", "tanh", "asinh", "atanh"), ANYWHERE),
}  # fmt: skip


class Trends:
    """`bounds` gives the range of a variable's atom."""

    def __init__(self, algebra: Algebra, bounds: Callable[[int], Range]) -> None:
        self._algebra, self._atoms, self._bounds = algebra, algebra.atoms, bounds
        self._known: dict[int, Range] = {}

    def range(self, form: Form) -> Range:
        if not form.terms:
            return self._affine_range(form)
        return self._enclosure(form).range

    def needed_sides(self, form: Form, lower: float, upper: float) -> Range:
        """A range without a side that cannot bind, such as the 0 of 0 <= abs(y) <= 1."""
        if -math.inf < lower < upper < math.inf:
            least, most = self.range(form)
            if least >= lower:
                return -math.inf, upper
            if most <= upper:
                return lower, math.inf
        return lower, upper

    def of_kinks(self, form: Form) -> dict[int, int]:
        """The form's trend in each of its outermost kinks, as that grows beyond its pieces."""
        owner, atoms_of, inner = self._atoms.owner, self._algebra.atoms_of, Form()
        inner.terms = [t for t in form.terms if any(owner[k] == KINK for k in atoms_of(t[1]))]
        trends = self._affine_trends(form)
        return _joined(trends, self._enclosure(inner).trends) if inner.terms else trends

    def note(self, kink: int, ends: Range) -> None:
        """Keep the range of a kink, which its maker has found on the way."""
        self._known[kink] = ends[0], with_headroom(ends)[1]

    def of_atom(self, atom: int) -> Range:
        if (found := self._known.get(atom)) is None:
            found = self._known[atom] = self._of_atom(atom)
        return found

    def _of_atom(self, atom: int) -> Range:
        owner, thing = self._atoms.owner[atom], self._atoms.objects[atom]
        if owner == KINK:
            ranges = list(map(self.range, thing.pieces))
            if thing.is_norm:
                lower, upper = 0.0, math.hypot(*[max(-low, high) for low, high in ranges])
            else:
                lower, upper = map(max, zip(*ranges))
                lower = max(lower, self._valley(thing.pieces))
            return lower, with_headroom((lower, upper))[1]
        if owner == AGGREGATE:
            return ANYWHERE if self._atoms.spans_ranks(atom) else self.range(affine(thing))
        return (0.0, 0.0) if owner == SHIFT else ANYWHERE if owner == DUAL else self._bounds(atom)

    def _valley(self, pieces: Sequence[Form]) -> float:
        """A maximum is above each mean of two pieces, such as the 0 of a and -a."""
        best, algebra = -math.inf, self._algebra
        for first, second in combinations(pieces[:_PAIRED], 2):
            ours, theirs = algebra.entries(first), algebra.entries(second)
            slopes = [(a, theirs.get(key, 0.0)) for key, a in ours.items() if key is not None]
            for a, b in [(abs(a), abs(b)) for a, b in slopes if a * b < 0][:1]:
                mean = algebra.tidy((b / (a + b), first), (a / (a + b), second))
                best = max(best, self.range(mean)[0])
        return best

    def _affine_trends(self, form: Form) -> dict[int, int]:
        owner = self._atoms.owner
        factors = {k: a for k, a in form.linear.items() if owner[k] == KINK}
        trends = {k: _signs((a, a)) for k, a in factors.items()}
        for kink, factor in factors.items() if len(factors) > 1 else ():
            for piece in self._atoms.objects[kink].pieces:  # an inner kink may have cancelled
                for inner in piece.linear.keys() & factors.keys():
                    if abs(factors[inner]) <= CANCELLED * abs(factor * piece.linear[inner]):
                        trends[inner] = 0
        return trends

    def _affine_range(self, form: Form) -> Range:
        lower = upper = form.constant
        for atom, factor in form.linear.items():
            if factor:
                low, high = self.of_atom(atom)
                lower += factor * (low if factor > 0 else high)
                upper += factor * (high if factor > 0 else low)
        return _valid(lower, upper)

    def _operand(self, form: Form) -> "_Enclosure":
        """Each piece of a lone kink gives a bound too, which shows that a + abs(a) >= 0."""
        (lower, upper), trends = self._affine_range(form), self._affine_trends(form)
        for kink in trends if len(trends) == 1 else ():
            factor = form.linear[kink]
            rest = affine(form.linear | {kink: 0.0}, form.constant)
            for piece in self._atoms.objects[kink].pieces:
                low, high = self.range(self._algebra.tidy((1.0, rest), (factor, piece)))
                lower, upper = (max(lower, low), upper) if factor > 0 else (lower, min(upper, high))
        return _Enclosure((lower, upper), trends)

    def _enclosure(self, form: Form) -> "_Enclosure":
        (lower, upper), trends = self._affine_range(form), self._affine_trends(form)
        for weight, (template, operands) in form.terms:
            values = [self._operand(self._algebra.operand(k)) for k in operands]
            term = template.apply(values, _Functions()) * _Enclosure((weight, weight), {})
            lower, upper = lower + term.range[0], upper + term.range[1]
            for kink, trend in term.trends.items():
                trends[kink] = trends.get(kink, 0) | trend
        return _Enclosure(_valid(lower, upper), trends)


def with_headroom(ends: Range) -> Range:
    lower, upper = ends
    sizes = [abs(size) for size in (upper - lower, lower, upper) if 0 < abs(size) < math.inf]
    room = _HEADROOM * (sizes[0] if sizes else 1.0)
    return lower - room, upper + room


class _Enclosure(NamedTuple):
    """A value in the arithmetic of `Template.apply`."""

    range: Range
    trends: dict[int, int]

    def chained(self, slope: Range) -> dict[int, int]:
        """The trends of a function of this value whose derivative has these signs."""
        signs = _signs(slope)
        return {
            kink: (trend if signs & RISES else 0) | (_OPPOSITE[trend] if signs & FALLS else 0)
            for kink, trend in self.trends.items()
        }

    def __add__(self, other: "_Enclosure") -> "_Enclosure":  # type: ignore[override]
        ends = _valid(self.range[0] + other.range[0], self.range[1] + other.range[1])
        return _Enclosure(ends, _joined(self.trends, other.trends))

    def __mul__(self, other: "_Enclosure") -> "_Enclosure":  # type: ignore[override]
        corners = [a * b if a and b else 0.0 for a in self.range for b in other.range]
        trends = _joined(self.chained(other.range), other.chained(self.range))
        return _Enclosure((min(corners), max(corners)), trends)

    def __truediv__(self, other: "_Enclosure") -> "_Enclosure":
        return self * other**-1

    def __pow__(self, other: "_Enclosure | float") -> "_Enclosure":
        power = other if isinstance(other, _Enclosure) else _Enclosure((other, other), {})
        (lower, upper), (least, most) = self.range, power.range
        try:
            ends = _valid(*interval.power(lower, upper, least, most, 0.0))
        except (ArithmeticError, ValueError, TypeError, InfeasibleConstraintException):
            ends = ANYWHERE
        if lower >= 0 or (least == most and least % 1):  # a root needs a base that is not negative
            slope = power.range
        elif least != most or (least < 0 < upper):
            slope = ANYWHERE
        else:
            slope = power.range if least % 2 else (least * lower, least * upper)
        of_power = power.chained((lower - 1, upper - 1))
        return _Enclosure(ends, _joined(self.chained(slope), of_power))


class _Functions:
    """The library of `Template.apply` for an `_Enclosure`."""

    def __getattr__(self, name: str) -> Callable[[_Enclosure], _Enclosure]:
        def call(value: _Enclosure) -> _Enclosure:
            if name == "cosh":
                return _Enclosure((1.0, math.inf), value.chained(value.range))
            if name not in _INCREASING:
                ends = (-1.0, 1.0) if name in ("sin", "cos") else ANYWHERE
                return _Enclosure(ends, value.chained(ANYWHERE))
            image = list(_INCREASING[name])
            for side, end in enumerate(value.range):
                try:
                    image[side] = getattr(math, name)(end)
                except (ArithmeticError, ValueError):
                    continue
            return _Enclosure((image[0], image[1]), value.trends)

        return call


_OPPOSITE = (0, FALLS, RISES, RISES | FALLS)


def _signs(ends: Range) -> int:
    return RISES * (max(ends) > 0) | FALLS * (min(ends) < 0)


def _joined(first: dict[int, int], second: dict[int, int]) -> dict[int, int]:
    return first | {kink: trend | first.get(kink, 0) for kink, trend in second.items()}


def _valid(lower: float, upper: float) -> Range:
    """Nothing is known where infinities have met, or bounds cross."""
    return (float(lower), float(upper)) if lower <= upper else ANYWHERE
