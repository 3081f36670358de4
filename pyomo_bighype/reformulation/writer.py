"""Writes a `Program` into a Pyomo block, with the user's variables and names."""

import math
from itertools import count
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_bighype.extraction.hidden import Hidden
from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.methods.mip.program import Label, Program, Terms
from pyomo_bighype.modeling.shared import SharedValue

# The component that holds each kind of column, and each kind of row, where the kind is no name.
_VARIABLES = {"x": "allocation", "y": "price"}
_CONSTRAINTS = {
    "aggregate": "aggregate_definition",
    "lifted": "lifted_definition",
    "slack": "slack_definition",
    "envelope": "product_definition",
}
_COUNTED = (
    "cone",
    "alignment",
    "product",
    "envelope",
)  # several share a label, so they are numbered anew


class Writer:
    """`columns` holds the Var of each column, and `row_names` the index of each follower's row."""

    def __init__(self, problem: Problem, program: Program, block: Any) -> None:
        self._problem, self._program, self.block = problem, program, block
        self._counts = {kind: count(1) for kind in _COUNTED}
        self.row_names = [_row_name(problem, k) for k in range(len(problem.rows))]
        held = np.r_[current(problem.x), current(problem.y), np.zeros(len(problem.rows))]
        self.columns = [
            self._column(*start) for start in enumerate(program.completed(held).tolist())
        ]

    def write(self) -> None:
        """The rows, the functions, the sets, the `dual_of` variables and the objective."""
        problem, program, columns = self._problem, self._program, self.columns
        for terms, lower, upper, label in program.rows:
            name = _CONSTRAINTS.get(label.kind, label.kind)
            self.constrain(name, self._index(label), terms, lower, upper)
        for j, (name, argument, exponent) in program.functions.items():
            u, rules = columns[argument], self._component("lifted_definition", pyo.Constraint)
            value = u**exponent if name == "pow" else getattr(pyo, name)(u)
            rules[program.labels[j].number] = columns[j] == value
        if program.exclusive:
            sets = {self.row_names[k]: pair for k, pair in program.exclusive.items()}
            self.block.complementarity = pyo.SOSConstraint(list(sets), sos=1, rule=_Members(
                {name: [columns[j] for j in pair] for name, pair in sets.items()}
            ))  # fmt: skip
        self._link_duals()
        objective = {key: problem.sense * a for key, a in program.objective.items()}
        self.block.objective = pyo.Objective(
            expr=self.expression(objective), sense=problem.objective.sense
        )

    def expression(self, terms: Terms) -> Any:
        return sum(math.prod((self.columns[j] for j in key), start=a) for key, a in terms.items())

    def constrain(self, name: str, index: Any, terms: Terms, lower: float, upper: float) -> None:
        constant = terms.get((), 0.0)
        if not any(terms) and lower - 1e-9 <= constant <= upper + 1e-9:
            return
        # A constant row that fails keeps a variable, so that it reaches the solver.
        body = self.expression({key: a for key, a in terms.items() if key})
        body = body if any(terms) else self._zero()
        sides = [side - constant if math.isfinite(side) else None for side in (lower, upper)]
        rule = body == sides[0] if lower == upper else (sides[0], body, sides[1])
        self._component(name, pyo.Constraint)[index] = rule

    def _zero(self) -> Any:
        if self.block.component("zero") is None:
            self.block.zero = pyo.Var(bounds=(0, 0))
        return self.block.zero

    def _link_duals(self) -> None:
        problem, first = self._problem, self._program.multipliers.start
        parts: dict[int, Terms] = {}
        for k in np.flatnonzero(problem.row_signs).tolist():
            parts.setdefault(id(problem.rows[k]), {})[(first + k,)] = float(problem.row_signs[k])
        for constraint, j, sign in problem.prices:
            parts.setdefault(id(constraint), {})[(problem.game.m + int(j),)] = sign
        for variable, constraint in problem.duals:
            value = self.expression(parts.get(id(constraint), {}))
            self._component("dual_definition", pyo.Constraint)[variable.name] = variable == value

    def _column(self, j: int, value: float) -> Any:
        program, label = self._program, self._program.labels[j]
        name = _VARIABLES.get(label.kind, label.kind)
        if label.kind in _VARIABLES:
            if isinstance(original := self._original(label), Hidden):
                name = "auxiliary"
            elif not isinstance(original, SharedValue):
                return original
        variable = self._component(name, pyo.Var, dense=False)[self._index(label)]
        if program.is_integer[j]:
            variable.domain = pyo.Binary
        lower, upper = program.lower[j], program.upper[j]
        variable.bounds = [end if math.isfinite(end) else None for end in (lower, upper)]
        if math.isfinite(value):
            variable.set_value(min(max(value, lower), upper))
        return variable

    def _original(self, label: Label) -> Any:
        return (self._problem.x if label.kind == "x" else self._problem.y)[label.number]

    def _index(self, label: Label) -> Any:
        if label.kind in ("aggregate", "lifted"):
            return label.number
        if label.kind in _COUNTED:
            return next(self._counts[label.kind])
        if label.kind == "leader":
            return self._problem.constraints[label.number].name
        if label.kind in ("x", "y", "stationarity"):
            return _name(self._original(label))
        return self.row_names[label.number]

    def _component(self, name: str, kind: type, **options: Any) -> Any:
        if self.block.component(name) is None:
            self.block.add_component(name, kind(pyo.Any, **options))
        return self.block.component(name)


class _Members:
    """The rule of an SOSConstraint. Unlike a closure, it can be cloned and pickled."""

    def __init__(self, members: dict[str, list[Any]]) -> None:
        self._members = members

    def __call__(self, block: Any, name: str) -> list[Any]:
        return self._members[name]


def side_of(problem: Problem, k: int) -> str:
    """Which side of its source a row is: "lower", "upper" or "equal"."""
    game, source = problem.game, problem.rows[k]
    if k >= game.p:
        return "equal"
    if game.is_bound[k]:
        return "upper" if game.A.data[game.A.indptr[k]] > 0 else "lower"
    if k + 1 < game.p and problem.rows[k + 1] is source and not game.is_bound[k + 1]:
        return "lower"  # the first of a range's two rows
    if isinstance(source, Hidden):
        return "upper"
    constraint = source.constraint if isinstance(source, SharedValue) else source
    return "upper" if constraint.has_ub() else "lower"


def _row_name(problem: Problem, k: int) -> str:
    side = side_of(problem, k)
    return _name(problem.rows[k]) + ("" if side == "equal" else f".{side}")


def _name(thing: Any) -> str:
    is_price = isinstance(thing, SharedValue) and isinstance(thing.key, str)
    return f"{thing.name}_{thing.key}" if is_price else thing.name
