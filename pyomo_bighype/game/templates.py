"""The shapes of nonlinear terms, and their exact derivatives from CasADi.

A term such as `(c0 + c1 * total) * buy` occurs thousands of times with different operands. Its
`Template` is differentiated once and evaluated over all occurrences in one call.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pyomo_bighype.game.tapes import vectorised
from pyomo_bighype.numerics.arrays import Array

_MANY = 150  # occurrences, from which NumPy is faster than CasADi's map

FUNCTIONS = frozenset(
    ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh",
     "tanh", "asinh", "acosh", "atanh")
)  # fmt: skip


class Template:
    """A scalar function of `arity` operands, as a tree.

    The leaves are "var", an affine form, and "par", a number. The other operations are "add",
    "mul", "div", "cone", "pow", "ipow" (the exponent is `detail`), "fun" (the name is `detail`),
    "share", whose child's k-th operand is this template's `detail[k]`-th, and "max", which is only
    evaluated, and stands in no game that is searched.
    """

    def __init__(self, operation: str, children: tuple["Template", ...], detail: Any) -> None:
        self.operation, self.children, self.detail = operation, children, detail
        self.is_variable: tuple[bool, ...] = sum((c.is_variable for c in children), ())
        if not children:
            self.is_variable = (operation == "var",)
        elif operation == "share":
            self.is_variable = tuple(dict(zip(detail, self.is_variable)).values())
        self.arity = len(self.is_variable)
        self.degree: float = self._polynomial_degree()

    def _polynomial_degree(self) -> float:
        degrees = [child.degree for child in self.children]
        if self.operation in ("var", "par"):
            return float(self.operation == "var")
        if self.operation in ("add", "share"):
            return max(degrees)
        if self.operation == "mul":
            return sum(degrees)
        if self.operation == "ipow":
            return degrees[0] * self.detail
        return np.inf

    def apply(self, operands: Sequence[Any], library: Any, memo: Any = None) -> Any:
        """The value in any arithmetic. `library` has the functions, such as `exp`."""
        if not self.children:
            return operands[0]
        memo = {} if memo is None else memo
        if self.operation == "share":
            key = (id(self), *map(id, operands))
            if key not in memo:
                memo[key] = self.children[0].apply(
                    [operands[k] for k in self.detail], library, memo
                )
            return memo[key]
        values, start = [], 0
        for child in self.children:
            values.append(child.apply(operands[start : start + child.arity], library, memo))
            start += child.arity
        match self.operation:
            case "add":
                return sum(values[1:], values[0])
            case "mul":
                return values[0] * values[1]
            case "max":  # at a tie it has the first one's derivative
                return reduce(lambda a, b: library.if_else(a < b, b, a), values)
            case "div":
                return values[0] / values[1]
            case "cone":
                return values[0] * values[0] / values[1]
            case "pow":
                return values[0] ** values[1]
            case "ipow":
                return values[0] ** self.detail
        return getattr(library, self.detail)(values[0])

    @cached_property
    def times_variable(self) -> "Template":
        """This function times one more operand, which comes first."""
        return Template("mul", (Template("var", (), None), self), None)

    @cached_property
    def derivatives(self) -> "Derivatives":
        return Derivatives(self)


CONE = Template("cone", (Template("var", (), None),) * 2, None)  # u * u / t, in `game.cones`


class Derivatives:
    """A template's derivatives in its variable operands.

    The Hessian's k-th nonzero is at operands (`rows[k]`, `columns[k]`).
    """

    def __init__(self, template: Template) -> None:
        import casadi

        self._casadi, self._is_polynomial = casadi, template.degree < np.inf
        self._u = u = casadi.SX.sym("u", template.arity)
        self.variables = np.flatnonzero(template.is_variable)
        self._free = u[self.variables.tolist()]
        self._value = template.apply(casadi.vertsplit(u), casadi)
        self._slope = casadi.densify(casadi.gradient(self._value, self._free))
        self._hessian = casadi.jacobian(self._slope, self._free)
        self.rows, self.columns = self._pattern(self._hessian)
        self._functions: dict[str, Any] = {}

    def _pattern(self, matrix: Any) -> tuple[Array, Array]:
        rows, columns = (np.array(k, dtype=int) for k in matrix.sparsity().get_triplet())
        return self.variables[rows], self.variables[columns]

    def _nonzeros(self, matrix: Any) -> Any:
        return self._casadi.vertcat(self._casadi.SX(0, 1), *matrix.nonzeros())

    @cached_property
    def hessian_dependence(self) -> tuple[Array, Array]:
        """Pairs (k, operand) such that the Hessian's k-th nonzero varies with that operand."""
        pattern = self._casadi.jacobian_sparsity(self._nonzeros(self._hessian), self._free)
        entries, operands = (np.array(k, dtype=int) for k in pattern.get_triplet())
        return entries, self.variables[operands]

    def _function(self, kind: str) -> Any:
        casadi, inputs, slope = self._casadi, [self._u], self._slope
        if not self._is_polynomial:  # log(y) has no value at a negative y, though 1 / y has one
            slope = slope + casadi.if_else(casadi.fabs(self._value) <= 1e308, 0, np.nan)
        if kind == "first":
            outputs = [casadi.densify(self._value), slope]
        elif kind == "second":
            outputs = [slope, self._nonzeros(self._hessian)]
        else:  # the Hessian of direction' * slope, whose nonzeros are among the Hessian's
            inputs.append(casadi.SX.sym("direction", len(self.variables)))
            third = casadi.hessian(casadi.dot(inputs[1], self._slope), self._free)[0]
            outputs = [self._nonzeros(casadi.project(third, self._hessian.sparsity()))]
        return casadi.Function(kind, inputs, outputs)

    def bind(
        self, kind: str, count: int, inputs: list[Array], outputs: list[Array]
    ) -> Callable[[], None]:
        """A call that reads `inputs` and fills `outputs`, for `count` occurrences in a row.

        "first" gives values and slopes, "second" slopes and Hessians, and "third" the Hessians'
        derivatives along a second input.
        """
        if kind not in self._functions:
            self._functions[kind] = self._function(kind)
        if count > _MANY and (run := vectorised(self._functions[kind], count, inputs, outputs)):
            return run
        mapped = self._functions[kind] if count == 1 else self._functions[kind].map(count)
        buffer, evaluate = mapped.buffer()
        for k, array in enumerate(inputs):
            buffer.set_arg(k, array.data)
        for k, array in enumerate(outputs):
            if len(array):
                buffer.set_res(k, array.data)
        evaluate.keep_alive = (buffer, mapped, inputs, outputs)
        return evaluate
