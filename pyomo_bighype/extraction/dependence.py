"""Which Params, fixed variables and named Expressions the components of a model depend on."""

from typing import Any

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as ex

Terms = list[tuple[float, Any]]  # the sum of weight * value(node)


class Dependence:
    """An *input* is a mutable Param or a fixed variable. All three tables are by id.

    `is_complete` turns False at a node whose value can change unseen, such as a user's function.
    """

    def __init__(self, variables: set[int]) -> None:
        self._variables, self._visited = variables, set[int]()
        self.inputs: dict[int, Any] = {}
        self.embedded: dict[int, Any] = {}  # the inputs that do more than shift a row's side
        self.named: dict[int, Any] = {}
        self.is_complete = True

    def embed(self, expression: Any) -> None:
        """Note that no change of an input in this expression can be patched."""
        self._collect(expression, self.embedded, self._visited)

    def sides(self, constraint: Any) -> tuple[Any, Any, Terms] | None:
        """(lower, upper, constant) of lower <= linear + constant <= upper, if they hold inputs."""
        lower, body, upper = constraint.to_bounded_expression()
        constant: Terms = []
        if not self._split(body, 1.0, constant):
            self.embed(constraint.expr)
            return None
        inputs: dict[int, Any] = {}
        for node in (lower, upper, *(node for _, node in constant)):
            if node.__class__ not in native_types:
                self._collect(node, inputs, set())
        self.inputs |= inputs
        return (lower, upper, constant) if inputs else None

    def _split(self, node: Any, weight: float, constant: Terms) -> bool:
        """Gather the constant terms. False unless all others are multiples of one variable."""
        variables = self._variables
        if id(node) in variables:
            return True
        if node.__class__ in native_types or not node.is_potentially_variable():
            constant.append((weight, node))
        elif isinstance(node, ex.SumExpression):
            rest = [term for term in node.args if id(term) not in variables]
            return all(self._split(term, weight, constant) for term in rest)
        elif isinstance(node, ex.MonomialTermExpression) and id(node.args[1]) in variables:
            self.embed(node.args[0])
        elif node.is_variable_type() or isinstance(node, ex.MonomialTermExpression):
            constant.append((weight, node))
        elif isinstance(node, ex.NegationExpression):
            return self._split(node.args[0], -weight, constant)
        elif isinstance(node, ex.ProductExpression) and type(node.args[0]) in native_numeric_types:
            return self._split(node.args[1], weight * node.args[0], constant)
        else:
            return False
        return True

    def _collect(self, expression: Any, inputs: dict[int, Any], visited: set[int]) -> None:
        pending, variables = [expression], self._variables
        while pending:
            node = pending.pop()
            if node.__class__ in native_types or id(node) in variables:
                continue
            if not hasattr(node, "is_expression_type") or _is_opaque(node):
                self.is_complete = False
            elif not node.is_expression_type():
                if node.is_variable_type() or node.is_parameter_type():
                    inputs[id(node)] = node
            elif not node.is_named_expression_type():
                pending += node.args
            elif id(node) not in visited:
                visited.add(id(node))
                self.named[id(node)] = node
                pending.append(node.expr)


def _is_opaque(node: Any) -> bool:
    return isinstance(node, ex.ExternalFunctionExpression | ex.GetItemExpression)
