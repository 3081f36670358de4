"""One walk over each Pyomo expression, into affine forms and nonlinear terms.

Every variable and aggregate is an *atom* with a number. An *operand* of a nonlinear term is an
atom (a number from 0 up) or the k-th row of a table of affine forms (the number ~k). Sums over
several followers become atoms of their own before anything multiplies them, so that no product
is expanded and the result is as large as the model as written.
"""

import math
from array import array
from collections.abc import Callable, Sequence
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as ex
from pyomo.core import value

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.atoms import Atoms
from pyomo_bighype.game.templates import FUNCTIONS, Template
from pyomo_bighype.modeling.aggregate import Aggregate
from pyomo_bighype.modeling.remainder import Elsewhere, Remainder

Node = tuple[Template, tuple[int, ...]]  # a template with its operands

_SHARE_ABOVE = 16  # operands; beyond this, repeats are merged so that nested reuse stays linear
_COPIES_ALLOWED = 3_000_000  # entries copied out of named expressions, plus the next per variable
_COPIES_PER_VARIABLE = 100


class Form:
    """constant + sum of linear[atom] * atom + sum of weight * node."""

    __slots__ = ("constant", "linear", "node", "terms")

    def __init__(self) -> None:
        self.constant = 0.0
        self.linear: dict[int, float] = {}
        self.terms: list[tuple[float, Node]] = []
        self.node: Node | None = None  # the whole form as one node, once it has been an operand


class Walker:
    """Reads expressions. `table` holds the affine operands in compressed rows."""

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms
        self.table = Table()
        self.stale: list[Remainder] = []  # what an MPI solve has left in the Aggregates
        self.read_kink: Callable[[Any, Any], Form | None] = lambda node, source: None
        self._number = atoms.number
        self._templates: dict[tuple[Any, ...], Template] = {}
        self._variable = self._template("var")
        self._parameter = self._template("par")
        self._named: dict[int, Form] = {}
        self._handlers: dict[type, Callable[[Any, float, Form], None]] = {}
        self._copies_left = _COPIES_ALLOWED + _COPIES_PER_VARIABLE * len(atoms.number)
        self._source: Any = None

    def read(self, expression: Any, weight: float, source: Any, form: Form | None = None) -> Form:
        """weight * expression, added to `form` if one is given. Errors name `source`."""
        self._source = source
        form = form or Form()
        try:
            self._add(expression, weight, form)
        except (ArithmeticError, ValueError, TypeError) as error:
            raise BilevelError(
                f"'{source.name}' holds a number that is missing or undefined ({error}). "
                "Give every Param and fixed Var in it a finite value."
            ) from error
        return form

    def affine_operand(self, expression: Any, source: Any) -> int | None:
        """The operand that a named expression is. None unless it is affine, and no constant."""
        self._source = source
        try:
            form = self._operand(expression)
        except (ArithmeticError, ValueError, TypeError):  # `read` names the cause
            return None
        return None if isinstance(form, float) or form.terms else self._node(form)[1][0]

    def product(self, atom: int, other: "Form | int") -> Node:
        """An atom times a form or another atom."""
        return self._combine("mul", (self._node(atom), self._node(other)))

    def term(self, operation: str, parts: Sequence[Form | float], detail: Any = None) -> Node:
        """One of `Template`'s operations on forms and numbers."""
        return self._combine(operation, tuple(map(self._node, parts)), detail)

    def _add(self, node: Any, weight: float, out: Form) -> None:
        handler = self._handlers.get(node.__class__)
        if handler is None:
            handler = self._handlers[node.__class__] = self._choose_handler(node)
        handler(node, weight, out)

    def _choose_handler(self, node: Any) -> Callable[[Any, float, Form], None]:
        if isinstance(node, Elsewhere):
            return lambda node, weight, out: None
        if not hasattr(node, "is_potentially_variable") or not node.is_potentially_variable():
            return self._add_number
        if node.is_variable_type():
            return self._add_variable
        if node.is_named_expression_type():
            return self._add_named
        for kind, handler in (
            (ex.MonomialTermExpression, self._add_monomial),
            (ex.SumExpression, self._add_sum),
            (ex.NegationExpression, self._add_negation),
            (ex.ProductExpression, self._add_product),
            (ex.DivisionExpression, self._add_quotient),
            (ex.PowExpression, self._add_power),
            (ex.UnaryFunctionExpression, self._add_function),
        ):
            if isinstance(node, kind):
                return handler
        return self._add_other

    def _add_number(self, node: Any, weight: float, out: Form) -> None:
        out.constant += weight * number(node)

    def _add_variable(self, node: Any, weight: float, out: Form) -> None:
        atom = self._number.get(id(node))
        if atom is None:
            if node.fixed:
                out.constant += weight * number(node)
                return
            atom = self.atoms.adopt(node)
        linear = out.linear
        linear[atom] = linear.get(atom, 0.0) + weight

    def _add_monomial(self, node: Any, weight: float, out: Form) -> None:
        factor, variable = node.args
        self._add_variable(variable, weight * number(factor), out)

    def _add_sum(self, node: Any, weight: float, out: Form) -> None:
        known, linear = self._number.get, out.linear
        for argument in node.args:
            atom = known(id(argument))
            if atom is None:
                self._add(argument, weight, out)
            else:
                linear[atom] = linear.get(atom, 0.0) + weight

    def _add_negation(self, node: Any, weight: float, out: Form) -> None:
        self._add(node.args[0], -weight, out)

    def _add_named(self, node: Any, weight: float, out: Form) -> None:
        form = self._form(node)
        self._spend(len(form.linear) + len(form.terms))
        _merge(form, weight, out)

    def _add_product(self, node: Any, weight: float, out: Form) -> None:
        first, second = node.args
        left = self._operand(first)
        if isinstance(left, float):
            self._add(second, weight * left, out)
            return
        right = self._operand(second)
        if isinstance(right, float):
            self.add_operand(left, weight * right, out)
        elif weight:
            out.terms.append((weight, self._combine("mul", (self._node(left), self._node(right)))))

    def _add_quotient(self, node: Any, weight: float, out: Form) -> None:
        above, below = node.args[0], self._operand(node.args[1])
        if isinstance(below, float):
            self._add(above, weight / below, out)
        elif weight and ((above := self._operand(above)).__class__ is not float or above):
            out.terms.append((weight, self._combine("div", (self._node(above), self._node(below)))))

    def _add_power(self, node: Any, weight: float, out: Form) -> None:
        base, exponent = map(self._operand, node.args)
        if isinstance(exponent, float) and isinstance(base, float):
            out.constant += weight * math.pow(base, exponent)
        elif isinstance(exponent, float) and exponent == 0.0:
            out.constant += weight
        elif isinstance(exponent, float) and exponent == 1.0:
            self.add_operand(base, weight, out)
        elif not weight:
            return
        elif isinstance(exponent, float) and exponent > 0 and exponent.is_integer():
            out.terms.append((weight, self._combine("ipow", (self._node(base),), int(exponent))))
        else:
            parts = (self._node(base), self._node(exponent))
            out.terms.append((weight, self._combine("pow", parts)))

    def _add_function(self, node: Any, weight: float, out: Form) -> None:
        argument = self._operand(node.args[0])
        if isinstance(argument, float) or node.getname() not in FUNCTIONS:
            self._add_other(node, weight, out)
        elif weight:
            term = self._combine("fun", (self._node(argument),), node.getname())
            out.terms.append((weight, term))

    def _add_other(self, node: Any, weight: float, out: Form) -> None:
        if node.is_fixed():
            out.constant += weight * number(node)
        elif isinstance(node, ex.Expr_ifExpression) and _is_fixed(node.args[0]):
            self._add(node.args[1 if value(node.args[0]) else 2], weight, out)
        elif not weight:
            return
        elif (kink := self.read_kink(node, self._source)) is not None:
            self.add_operand(kink, weight, out)
        else:
            raise BilevelError(
                f"'{self._source.name}' uses {node.getname()}(), which has no exact derivatives "
                "everywhere. Write it with smooth functions, or with extra variables and linear "
                "constraints."
            )

    def add_operand(self, operand: Any, weight: float, out: Form) -> None:
        if isinstance(operand, Form):
            self._spend(len(operand.linear) + len(operand.terms))
            _merge(operand, weight, out)
        else:
            out.linear[operand] = out.linear.get(operand, 0.0) + weight

    def _operand(self, node: Any) -> Any:
        """A float for a constant, an int for a lone atom, and a `Form` otherwise."""
        atom = self._number.get(id(node))
        if atom is not None:
            return atom
        if node.__class__ in native_numeric_types:
            return number(node)
        form = self._named.get(id(node)) or self._form(node)
        return form if form.terms or any(form.linear.values()) else form.constant

    def _form(self, node: Any) -> Form:
        if (form := self._named.get(id(node))) is not None:
            return form
        form = Form()
        if not (hasattr(node, "is_named_expression_type") and node.is_named_expression_type()):
            self._add(node, 1.0, form)
            return form
        self._add(node.expr, 1.0, form)
        if isinstance(getattr(node, "parent_component", type(None))(), Aggregate):
            form = self._declared_aggregate(node, form)
        else:
            form.linear = self.atoms.lift(form.linear, own_too=False)
        self._named[id(node)] = form
        return form

    def _declared_aggregate(self, node: Any, form: Form) -> Form:
        if form.terms:
            raise BilevelError(
                f"Aggregate '{node.name}' is not linear. Declare the linear sum as the Aggregate, "
                "and use it inside an Expression."
            )
        if (remainder := Remainder(node)).value is not None:
            self.stale.append(remainder)
        form.linear = self.atoms.lift(form.linear, own_too=False)
        return form

    def _node(self, operand: Any) -> Node:
        if operand.__class__ is int:
            return self._variable, (operand,)
        if operand.__class__ is not Form:
            return self._parameter, (self.table.add({}, operand),)
        if operand.node is None:
            operand.node = self._whole(operand)
        else:
            self._spend(len(operand.node[1]))
        return operand.node

    def _whole(self, form: Form) -> Node:
        parts = []
        linear = self.atoms.lift(form.linear, own_too=True)
        if len(linear) == 1 and not form.constant and 1.0 in linear.values():
            parts.append((self._variable, tuple(linear)))
        elif linear:
            parts.append((self._variable, (self.table.add(linear, form.constant),)))
        elif form.constant:
            parts.append(self._node(form.constant))
        for weight, node in form.terms:
            parts.append(node if weight == 1 else self._combine("mul", (self._node(weight), node)))
        return parts[0] if len(parts) == 1 else self._combine("add", tuple(parts))

    def _combine(self, operation: str, parts: tuple[Node, ...], detail: Any = None) -> Node:
        if len(parts) == 2:
            (left, first), (right, second) = parts
            template, operands = self._template(operation, (left, right), detail), first + second
        else:
            template = self._template(operation, tuple([part[0] for part in parts]), detail)
            operands = tuple([operand for part in parts for operand in part[1]])
        if len(operands) > _SHARE_ABOVE:
            place: dict[int, int] = {}
            layout = tuple([place.setdefault(operand, len(place)) for operand in operands])
            return self._template("share", (template,), layout), tuple(place)
        return template, operands

    def _template(
        self, operation: str, children: tuple[Template, ...] = (), detail: Any = None
    ) -> Template:
        key = (operation, children, detail)
        template = self._templates.get(key)
        if template is None:
            template = self._templates[key] = Template(*key)
        return template

    def _spend(self, copies: int) -> None:
        self._copies_left -= copies
        if self._copies_left < 0:
            raise BilevelError(
                f"'{self._source.name}' is one of many components that reuse a long nonlinear or "
                "leader-only sum, which needs memory quadratic in the model. Give that sum a "
                "variable of its own with a defining constraint, or couple the followers "
                "through linear sums."
            )


class Table:
    """Affine forms in compressed rows."""

    def __init__(self) -> None:
        self.atoms, self.starts = array("q"), array("q", [0])  # a list takes five times the memory
        self.factors, self.constants = array("d"), array("d")

    def add(self, linear: dict[int, float], constant: float) -> int:
        """Append a form, and return it as an operand."""
        self.atoms.extend(linear)
        self.factors.extend(linear.values())
        self.starts.append(len(self.atoms))
        self.constants.append(constant)
        return -len(self.constants)


def number(node: Any) -> float:
    """The finite value of a constant expression."""
    found = node if node.__class__ in native_numeric_types else value(node, exception=False)
    if found is None:
        raise ValueError(f"'{missing(node)}' has no value")
    found = float(found)
    if found - found:
        raise ValueError(f"it is {found}")
    return found


def missing(node: Any) -> Any:
    """The Param or fixed Var for want of which a constant expression has no value."""
    for part in node.args if node.is_expression_type() else ():
        if part.__class__ not in native_numeric_types and value(part, exception=False) is None:
            return missing(part)
    return node


def _is_fixed(node: Any) -> bool:
    return not hasattr(node, "is_fixed") or node.is_fixed()


def _merge(form: Form, weight: float, out: Form) -> None:
    out.constant += weight * form.constant
    linear = out.linear
    for atom, factor in form.linear.items():
        linear[atom] = linear.get(atom, 0.0) + weight * factor
    if weight:
        out.terms += [(weight * factor, node) for factor, node in form.terms]
