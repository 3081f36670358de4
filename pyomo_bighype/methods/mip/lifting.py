"""Arithmetic that never passes degree two, because it names what would.

A name is a negative index. It becomes a column only when a row uses it, so the value of a
follower's cost, of which only the slopes matter, adds nothing to the program.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo_bighype.methods.mip.intervals import Interval, term_range
from pyomo_bighype.methods.mip.program import (
    Function,
    Label,
    Program,
    Quotient,
    Row,
    Terms,
    add_to,
    times,
)

_EXPANDED_TERMS = 100  # a product of two longer sums is not multiplied out

Slopes = dict[tuple[int, ...], Terms]  # by operand; in a `CurvedJet`, divisors follow the operand
Fractions = dict[tuple[int, ...], dict[int, Terms]]  # numerators by their divisors, and then by y


class Lifter:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._names: dict[Any, int] = {}
        self._meanings: list[tuple[Terms | Function, Label | None]] = []
        self._columns: dict[int, int] = {}
        self._count = 0

    def name(self, meaning: Terms | Function, label: Label | None = None) -> int:
        """One index for the meaning. Equal meanings get the same."""
        key = meaning if isinstance(meaning, Function) else frozenset(meaning.items())
        if key not in self._names:
            self._meanings.append((meaning, label))
            self._names[key] = -len(self._meanings)
        return self._names[key]

    def placed(self, terms: Terms) -> Terms:
        """The terms with a column in place of each name."""
        return {tuple(sorted(map(self._column, key))): factor for key, factor in terms.items()}

    def product(self, left: Terms, right: Terms) -> Terms:
        for number, other in ((left, right), (right, left)):
            if not any(number):
                return add_to({}, other, number.get((), 0.0))
        is_long = len(left) * len(right) > _EXPANDED_TERMS
        left, right = (self._factor(side, is_long) for side in (left, right))
        total: Terms = {}
        for key, factor in left.items():
            add_to(total, {tuple(sorted(key + other)): b for other, b in right.items()}, factor)
        return total

    def power(self, base: Terms, exponent: float) -> Terms:
        if exponent in (0, 1):
            return base if exponent else {(): 1.0}
        if not any(base):
            return {(): Function("pow", 0, exponent)(base.get((), 0.0))}
        if exponent == int(exponent) and exponent > 0:
            half = self.power(base, exponent // 2)
            square = self.product(half, half)
            return self.product(square, base) if exponent % 2 else square
        if exponent == -0.5 or (exponent == int(exponent) and exponent < -1):
            return self.power(self.power(base, -exponent), -1)
        size, index = self._single(base)
        return {(self.name(Function("pow", index, float(exponent))),): size**exponent}

    def function(self, name: str, argument: Terms) -> Terms:
        if not any(argument):
            return {(): Function(name, 0)(argument.get((), 0.0))}
        if name == "log":
            size, index = self._single(argument)
            return add_to({(self.name(Function(name, index)),): 1.0}, {(): math.log(size)})
        return {(self.name(Function(name, self._index(argument))),): 1.0}

    def quotient(self, above: Terms, below: Terms, lower: float) -> Terms:
        """A new column, which unlike a product with 1 / below lets `below` be zero."""
        program, label = self._program, self._label()
        rule = Quotient(self.placed(above), self.placed(below and self._factor(below, False)))
        column = program.add_column(label, lower, math.inf)
        program.definitions[column] = rule
        program.rows.append(Row(add_to(times(rule.below, column), rule.above, -1.0), 0, 0, label))
        return {(column,): 1.0}

    def divided(self, terms: Terms, divisors: tuple[int, ...], lower: float) -> Terms:
        """The terms over each of some indices in turn, as a `quotient`."""
        for index in divisors:
            terms = self.quotient(terms, {(index,): 1.0}, lower)
        return terms

    def range_of(self, index: int) -> Interval:
        """What the columns' own bounds say about an index."""
        if index >= 0:
            return self._program.lower[index], self._program.upper[index]
        meaning = self._meanings[~index][0]
        if isinstance(meaning, Function):
            if meaning.name != "pow" or meaning.exponent < 0:
                return 0.0 if meaning.name == "exp" else -math.inf, math.inf
            low, high = (meaning(max(end, 0.0)) for end in self.range_of(meaning.argument))
            return low, high
        low = high = 0.0
        for key, factor in meaning.items():
            ends = [self.range_of(j) for j in key]
            places = tuple(map(key.index, key))
            least, most = term_range(places, factor, [a for a, _ in ends], [b for _, b in ends])
            low, high = low + least, high + most
        return low, high

    def single(self, terms: Terms) -> Terms:
        """The terms as a multiple of one index."""
        if not any(terms):
            return terms
        size, index = self._single(terms)
        return {(index,): size}

    def sources(self, terms: Terms) -> set[int]:
        """The columns in the terms, and those behind their names."""
        pending = list(seen := {index for key in terms for index in key})
        for index in pending:
            if index < 0:
                meaning = self._meanings[~index][0]
                keys = [(meaning.argument,)] if isinstance(meaning, Function) else meaning
                pending += (new := {j for key in keys for j in key} - seen)
                seen |= new
        return {index for index in seen if index >= 0}

    def _factor(self, terms: Terms, is_long: bool) -> Terms:
        is_plain = max(map(len, terms)) < 2 and not (is_long and len(terms) > 2)
        return terms if is_plain else self.single(terms)

    def _single(self, terms: Terms) -> tuple[float, int]:
        """The terms as a positive size times one index, which is about as large as a column."""
        size = max(map(abs, terms.values()))
        return size, self._index({key: factor / size for key, factor in terms.items()})

    def _index(self, terms: Terms) -> int:
        key = next(iter(terms))
        return key[0] if len(key) == 1 and terms == {key: 1.0} else self.name(terms)

    def _column(self, index: int) -> int:
        if index >= 0:
            return index
        if index not in self._columns:
            meaning, label = self._meanings[~index]
            if isinstance(meaning, Function):
                meaning = meaning._replace(argument=self._column(meaning.argument))
                self._columns[index] = self._place_function(meaning)
            else:
                meaning = self.placed(meaning)
                self._columns[index] = self._program.define(label or self._label(), meaning)
        return self._columns[index]

    def _label(self) -> Label:
        self._count += 1
        return Label("lifted", self._count)

    def _place_function(self, function: Function) -> int:
        program, label, u = self._program, self._label(), function.argument
        is_positive = function.name == "exp" or function.exponent % 1 != 0
        w = program.add_column(label, 0.0 if is_positive else -math.inf, math.inf)
        program.definitions[w] = function
        if function.is_quadratic:
            terms: Terms = {(w, w): 1.0, (u,): -1.0} if is_positive else {(u, w): 1.0, (): -1.0}
            program.rows.append(Row(terms, 0.0, 0.0, label))
        return w


class Jet:
    """A value with its derivatives in some operands of a term, for `Template.apply`."""

    def __init__(self, lifter: Lifter, value: Terms, slopes: Slopes) -> None:
        self.lifter, self.value, self.slopes = lifter, value, slopes

    def _lift(self, other: "Jet | float") -> "Jet":
        return other if isinstance(other, Jet) else type(self)(self.lifter, {(): float(other)}, {})

    def _chained(self, slope: Terms) -> Slopes:
        return {k: self.lifter.product(slope, inner) for k, inner in self.slopes.items()}

    def __add__(self, other: "Jet | float") -> "Jet":
        other = self._lift(other)
        value = add_to(dict(self.value), other.value)
        return type(self)(self.lifter, value, _joined(self.slopes, other.slopes))

    def __mul__(self, other: "Jet | float") -> "Jet":
        other = self._lift(other)
        slopes = _joined(self._chained(other.value), other._chained(self.value))
        return type(self)(self.lifter, self.lifter.product(self.value, other.value), slopes)

    def __truediv__(self, other: "Jet") -> "Jet":
        return self * other**-1

    def __pow__(self, other: "Jet | float") -> "Jet":
        exponent, power = self._lift(other).value, self.lifter.power
        if any(exponent):
            return (self.apply("log") * other).apply("exp")
        number = exponent.get((), 0.0)
        slope = add_to({}, power(self.value, number - 1), number)
        return type(self)(self.lifter, power(self.value, number), self._chained(slope))

    def apply(self, name: str) -> "Jet":
        if name in _REWRITTEN:
            return _REWRITTEN[name](self)
        slopes = self.slopes and self._chained(
            _SLOPES[name](Jet(self.lifter, self.value, {})).value
        )
        return type(self)(self.lifter, self.lifter.function(name, self.value), slopes)


class CurvedJet(Jet):
    """For programs that are not convex anyway, and whose solver lives on bounds.

    A sum that is raised to a power gets a name, since (y - x) ** 2 <= 1 bounds y and its expansion
    does not. The divisor in the slope of a root is kept apart, since it is zero where the root is.
    """

    def __pow__(self, other: "Jet | float") -> Jet:
        exponent, power = self._lift(other).value, self.lifter.power
        number = exponent.get((), 0.0)
        if any(exponent) or not (0 < number < 1 and any(self.value)):
            base = type(self)(self.lifter, self.lifter.single(self.value), self.slopes)
            return Jet.__pow__(base, other)
        (((divisor,), size),) = power(self.value, 1 - number).items()
        slopes = {(*key, divisor): s for key, s in self._chained({(): number / size}).items()}
        return CurvedJet(self.lifter, power(self.value, number), slopes)


def _joined(first: Slopes, second: Slopes) -> Slopes:
    return first | {k: add_to(dict(first.get(k, {})), slope) for k, slope in second.items()}


# Functions in terms of those that Gurobi and SCIP both have.
_REWRITTEN: dict[str, Callable[[Jet], Jet]] = {
    "sqrt": lambda u: u**0.5,
    "log10": lambda u: u.apply("log") * (1 / math.log(10)),
    "tan": lambda u: u.apply("sin") / u.apply("cos"),
    "sinh": lambda u: u.apply("exp") * 0.5 + (u * -1).apply("exp") * -0.5,
    "cosh": lambda u: u.apply("exp") * 0.5 + (u * -1).apply("exp") * 0.5,
    "tanh": lambda u: ((u * 2).apply("exp") + 1) ** -1 * -2 + 1,
    "asinh": lambda u: (u + (u * u + 1) ** 0.5).apply("log"),
    "acosh": lambda u: (u + (u * u + -1) ** 0.5).apply("log"),
    "atanh": lambda u: (u + 1).apply("log") * 0.5 + (u * -1 + 1).apply("log") * -0.5,
}
_SLOPES: dict[str, Callable[[Jet], Jet]] = {
    "exp": lambda u: u.apply("exp"),
    "log": lambda u: u**-1,
    "sin": lambda u: u.apply("cos"),
    "cos": lambda u: u.apply("sin") * -1,
    "asin": lambda u: (u * u * -1 + 1) ** -0.5,
    "acos": lambda u: (u * u * -1 + 1) ** -0.5 * -1,
    "atan": lambda u: (u * u + 1) ** -1,
}


class Library:
    """`exp`, `log` and the rest, on jets."""

    def __getattr__(self, name: str) -> Callable[[Jet], Jet]:
        return partial(Jet.apply, name=name)
