"""A single-level problem in plain numbers, which Pyomo, Gurobi and SCIP each get a copy of."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pyomo_bighype.numerics.arrays import Array, Box, Sparse, from_entries

LARGE = 1e5  # in a scaled game, a bound or an M beyond this upsets a solver's tolerances

# A polynomial of degree two at most: () holds its constant, (i,) a slope and (i, j) a product.
Terms = dict[tuple[int, ...], float]


class Label(NamedTuple):
    """What a column or a row is, and which one of its kind."""

    kind: str
    number: int


class Row(NamedTuple):
    terms: Terms
    lower: float
    upper: float
    label: Label


class Function(NamedTuple):
    """A function of one column. `name` is one of Pyomo's, or "pow"."""

    name: str
    argument: int
    exponent: float = 1.0

    @property
    def is_quadratic(self) -> bool:
        """Whether a quadratic row states it: w u = 1, or w w = u."""
        return self.name == "pow" and self.exponent in (-1.0, 0.5)

    def __call__(self, value: float) -> float:
        """NaN outside its domain."""
        try:
            if self.name == "pow":
                return math.pow(value, self.exponent)
            return getattr(math, self.name)(value)
        except (ValueError, OverflowError):
            return math.nan


class Quotient(NamedTuple):
    """A column w with w * below = above. It is free where both are zero."""

    above: Terms
    below: Terms


@dataclass(eq=False)
class Program:
    """Minimise `objective` subject to the rows, the bounds, `functions` and `exclusive`.

    `definitions` gives each helper column from earlier ones, and `exclusive` holds pairs of columns
    of which one is zero. Complementarity is not stated yet: a form does that for each k, between
    `slacks[k]` and column `multipliers[k]`.
    """

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    is_integer: list[bool] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    objective: Terms = field(default_factory=dict)
    definitions: dict[int, Terms | Function | Quotient] = field(default_factory=dict)
    exclusive: dict[int, tuple[int, int]] = field(default_factory=dict)  # by row of A, if >= 0
    binaries: dict[int, int] = field(default_factory=dict)  # by row of A; one where it is active
    slacks: list[Terms] = field(default_factory=list)
    multipliers: range = range(0)

    def add_column(self, label: Label, lower: float, upper: float, is_integer: bool = False) -> int:
        self.lower.append(lower)
        self.upper.append(upper)
        self.is_integer.append(is_integer)
        self.labels.append(label)
        return len(self.labels) - 1

    def define(self, label: Label, terms: Terms) -> int:
        """A new column that equals the terms."""
        column = self.add_column(label, -math.inf, math.inf)
        self.definitions[column] = terms
        self.rows.append(Row({**terms, (column,): -1.0}, 0.0, 0.0, label))
        return column

    def drop(self, kind: str) -> None:
        """Remove the rows with this kind of label."""
        self.rows = [row for row in self.rows if row.label.kind != kind]

    def linear_slack(self, k: int) -> Terms:
        """The slack of a row, which gets a column of its own if it holds a product."""
        if any(len(key) == 2 for key in self.slacks[k]):
            column = self.define(Label("slack", k), self.slacks[k])
            self.slacks[k], self.lower[column] = {(column,): 1.0}, 0.0
        return self.slacks[k]

    @property
    def functions(self) -> dict[int, Function]:
        """The definitions that no row states."""
        found = self.definitions.items()
        return {j: f for j, f in found if isinstance(f, Function) and not f.is_quadratic}

    @property
    def is_linear(self) -> bool:
        parts = (self.objective, *(row.terms for row in self.rows))
        return not self.functions and all(len(key) < 2 for terms in parts for key in terms)

    @property
    def open_pairs(self) -> list[int]:
        """The rows of A whose multiplier may be positive."""
        return [k for k in range(len(self.slacks)) if self.upper[self.multipliers[k]] > 0]

    def copy(self) -> "Program":
        parts = {name: part for name, part in vars(self).items() if isinstance(part, list | dict)}
        return replace(self, **{name: part.copy() for name, part in parts.items()})  # type: ignore[arg-type]

    def linear_part(self) -> "Program":
        """A copy with only the linear rows, and no objective."""
        rows = [row for row in self.rows if all(len(key) < 2 for key in row.terms)]
        return replace(self.copy(), rows=rows, objective={}, definitions={})

    def completed(self, known: Array) -> Array:
        """Values of all columns, from those that have no definition. NaN stands for none."""
        values = known.tolist() + [math.nan] * (len(self.labels) - len(known))
        for column, rule in self.definitions.items():
            if isinstance(rule, Function):
                values[column] = rule(values[rule.argument])
            elif isinstance(rule, Quotient):
                values[column] = value_of(rule.above, values) / (
                    value_of(rule.below, values) or math.nan
                )
            else:
                values[column] = value_of(rule, values)
        for k, column in self.binaries.items():
            lead = values[self.multipliers[k]] - value_of(self.slacks[k], values)
            values[column] = lead if math.isnan(lead) else float(lead > 0)
        return np.array(values)


def linear_rows(rows: Sequence[Row], width: int) -> tuple[Sparse, Box]:
    """The rows' slopes as a matrix, and their sides less their constants. Products are left out."""
    entries = [
        (a, k, key[0])
        for k, row in enumerate(rows)
        for key, a in row.terms.items()
        if len(key) == 1
    ]
    values, places, columns = np.reshape(entries, (-1, 3)).T
    ends = np.reshape([(row.lower, row.upper, row.terms.get((), 0.0)) for row in rows], (-1, 3)).T
    sides = Box(ends[0] - ends[2], ends[1] - ends[2])
    return from_entries(values, places, columns, (len(rows), width)), sides


def value_of(terms: Terms, values: Sequence[float] | Mapping[int, float]) -> float:
    return sum(math.prod(map(values.__getitem__, key), start=a) for key, a in terms.items())


def times(terms: Terms, column: int) -> Terms:
    """The terms times a column, which may pass degree two."""
    return {tuple(sorted((*key, column))): factor for key, factor in terms.items()}


def add_to(total: Terms, terms: Terms, weight: float = 1.0) -> Terms:
    """Add in place. What cancels is dropped, with its rounding error."""
    for key, factor in terms.items():
        part = weight * factor
        total[key] = total.get(key, 0.0) + part
        if abs(total[key]) <= 1e-14 * abs(part):
            del total[key]
    return total
