"""Operations on forms that have been read: sums, substitution, and who decides their atoms."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from pyomo_bighype.extraction.atoms import AGGREGATE, DUAL, KINK, SHIFT
from pyomo_bighype.extraction.expressions import Form, Node, Walker

Linear = dict[int, float]
Build = Callable[[str, list[Form], Any], Form]  # makes a term, as `Algebra.term` does

NORM = "norm"

CANCELLED = 1e-13  # what rounding leaves of two equal and opposite factors, as a share of them


class Kink(NamedTuple):
    """The largest of some forms, or their norm. It is an atom until its position is known."""

    pieces: tuple[Form, ...]
    role: str  # what the user wrote, such as "abs"

    @property
    def is_norm(self) -> bool:
        return self.role == NORM


def affine(linear: Linear, constant: float = 0.0) -> Form:
    form = Form()
    form.linear, form.constant = linear, constant
    return form


def of_terms(terms: list[tuple[float, Node]]) -> Form:
    form = Form()
    form.terms = terms
    return form


def is_constant(form: Form) -> bool:
    return not form.terms and not any(form.linear.values())


class Algebra:
    """No method changes a form that it is given, since a named expression's has many users."""

    def __init__(self, walker: Walker) -> None:
        self.walker, self.atoms, self._table = walker, walker.atoms, walker.table
        self._parts: dict[int, dict[int, Linear]] = {}
        self._sums: dict[int, float] = {}

    def operand(self, k: int) -> Form:
        """An operand of a term."""
        if k >= 0:
            return affine({k: 1.0})
        table = self._table
        row = slice(table.starts[~k], table.starts[~k + 1])
        return affine(dict(zip(table.atoms[row], table.factors[row])), table.constants[~k])

    def atoms_of(self, node: Node) -> list[int]:
        """Those in a term's operands, with repeats."""
        atoms, starts = self._table.atoms, self._table.starts
        found: list[int] = []
        for k in node[1]:
            found += [k] if k >= 0 else atoms[starts[~k] : starts[~k + 1]]
        return found

    def outer_atoms(self, form: Form) -> dict[int, Any]:
        """Those outside its kinks, as keys. Some may have a zero factor."""
        found: dict[int, Any] = dict(form.linear)
        for _, node in form.terms:
            found |= dict.fromkeys(self.atoms_of(node))
        return found

    def sum(self, parts: Iterable[tuple[float, Form]], constant: float = 0.0) -> Form:
        """The weighted sum."""
        total = affine({}, constant)
        for weight, form in parts:
            self.walker.add_operand(form, weight, total)
        return total

    def tidy(self, *parts: tuple[float, Form]) -> Form:
        """The weighted sum, with equal terms gathered and without what cancels."""
        total, nodes = Form(), {}
        factors: dict[Any, float] = {}
        for weight, form in parts:
            entries: list[tuple[Any, float]] = [(None, form.constant), *form.linear.items()]
            for factor, node in form.terms:
                nodes[key := self.key(node)] = node
                entries.append((key, factor))
            for key, factor in entries:
                new = factors.get(key, 0.0) + weight * factor
                factors[key] = new if abs(new) > CANCELLED * abs(weight * factor) else 0.0
        total.constant = factors.pop(None, 0.0)
        total.linear = {k: a for k, a in factors.items() if a and k not in nodes}
        total.terms = [(factors[key], node) for key, node in nodes.items() if factors[key]]
        return total

    def key(self, node: Node) -> tuple[Any, ...]:
        """The same for two terms that were written alike."""
        forms = map(self.operand, node[1])
        return node[0], *[(frozenset(form.linear.items()), form.constant) for form in forms]

    def entries(self, form: Form) -> dict[Any, float]:
        """Its factors by atom and by the key of each term, and its constant under None."""
        terms = {self.key(node): weight for weight, node in form.terms}
        return {**form.linear, **terms, None: form.constant}

    def product(self, left: Form, right: Form) -> Form:
        return (_Value(self, left, self.term) * _Value(self, right, self.term)).form

    def term(self, operation: str, operands: Iterable[Form], detail: Any = None) -> Form:
        form = Form()
        parts = [part.constant if is_constant(part) else part for part in operands]
        form.terms.append((1.0, self.walker.term(operation, parts, detail)))
        return form

    def affine_parts(self, form: Form) -> Iterator[Linear]:
        """Its linear part, each operand of its terms, and those of its kinks' pieces."""
        pending, seen, owner = [form], set(), self.atoms.owner
        for part in pending:
            operands = [self.operand(k).linear for _, node in part.terms for k in node[1]]
            for linear in (part.linear, *operands):
                yield linear
                for atom in linear:
                    if owner[atom] == KINK and atom not in seen:
                        seen.add(atom)
                        pending += self.atoms.objects[atom].pieces

    def atoms_in(self, form: Form) -> list[int]:
        """Those that it depends on, also within its kinks."""
        parts = self.affine_parts(form)
        return list({atom: None for linear in parts for atom, a in linear.items() if a})

    def kinks_in(self, form: Form) -> list[int]:
        """The outermost ones."""
        owner = self.atoms.owner
        atoms = self.outer_atoms(form) if form.terms else form.linear
        return [atom for atom in atoms if owner[atom] == KINK]

    def parts(self, aggregate: int) -> dict[int, Linear]:
        """An aggregate's row, by follower."""
        if (parts := self._parts.get(aggregate)) is None:
            parts = self._parts[aggregate] = {}
            for atom, factor in self.atoms.objects[aggregate].items():
                parts.setdefault(self.atoms.owner[atom], {})[atom] = factor
        return parts

    def own_part(self, linear: Linear, i: int) -> Linear:
        """The factors of what follower i decides, be it through an aggregate."""
        own: Linear = {}
        for atom, factor in linear.items():
            owner = self.atoms.owner[atom]
            if owner == AGGREGATE:
                for part, weight in self.parts(atom).get(i, {}).items():
                    own[part] = own.get(part, 0.0) + factor * weight
            elif i == (self.atoms.objects[atom].owner if owner == SHIFT else owner):
                own[atom] = own.get(atom, 0.0) + factor
        return {atom: factor for atom, factor in own.items() if factor}

    def moves_with(self, form: Form, i: int) -> bool:
        """Whether follower i's variables stand in the form."""
        return any(self.own_part(linear, i) for linear in self.affine_parts(form))

    def foreign(self, form: Form, i: int) -> list[int]:
        """Its multipliers, and the atoms that hold variables of other followers than i."""
        owner, is_whole = self.atoms.owner, self.atoms.spans_ranks
        return [
            atom
            for atom in self.atoms_in(form)
            if 0 <= owner[atom] != i
            or owner[atom] == DUAL
            or (owner[atom] == AGGREGATE and (is_whole(atom) or self.parts(atom).keys() != {i}))
        ]

    def is_bent(self, form: Form, i: int) -> bool:
        """Whether the form is not linear in the variables of follower i."""
        if any(self.moves_with(affine({kink: 1.0}), i) for kink in self.kinks_in(form)):
            return True
        for _, (template, operands) in form.terms:
            moves = [bool(self.own_part(self.operand(k).linear, i)) for k in operands]
            if any(moves):
                pairs = zip(template.derivatives.rows, template.derivatives.columns)
                if any(moves[j] and moves[k] for j, k in pairs):
                    return True
        return False

    def substituted(self, form: Form, forms: Mapping[int, Form]) -> Form:
        """With forms in place of some atoms. The pieces of kinks are not entered."""
        result = self._replaced(affine(form.linear, form.constant), forms)
        for weight, node in form.terms:
            if forms.keys().isdisjoint(self.atoms_of(node)):
                result.terms.append((weight, node))
            else:
                self.walker.add_operand(self.rebuilt(node, forms, self.term), weight, result)
        return result

    def rebuilt(self, node: Node, forms: Mapping[int, Form], build: Build) -> Form:
        """A term with forms in place of some atoms, put together anew from its leaves."""
        values = [_Value(self, self._replaced(self.operand(k), forms), build) for k in node[1]]
        return node[0].apply(values, _Functions()).form

    def _replaced(self, form: Form, forms: Mapping[int, Form]) -> Form:
        result = affine({k: a for k, a in form.linear.items() if k not in forms}, form.constant)
        for atom, factor in form.linear.items():
            if atom in forms:
                self.walker.add_operand(forms[atom], factor, result)
        return result

    def value(self, form: Form) -> float:
        """At the values that the model holds. NaN where one is missing, or it is undefined."""
        total = form.constant + sum([a * self.held(k) for k, a in form.linear.items() if a])
        try:
            for weight, (template, operands) in form.terms:
                values = [self.value(self.operand(k)) for k in operands]
                total += weight * template.apply(values, math)
            return float(total)
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    def held(self, atom: int) -> float:
        """Likewise for an atom."""
        owner, thing = self.atoms.owner[atom], self.atoms.objects[atom]
        if owner == KINK:
            values = [self.value(piece) for piece in thing.pieces]
            if any(map(math.isnan, values)):
                return math.nan
            return math.hypot(*values) if thing.is_norm else max(values)
        if owner == AGGREGATE:
            return math.nan if self.atoms.spans_ranks(atom) else self.value(affine(thing))
        found = 0.0 if owner == SHIFT else thing.value
        return math.nan if found is None else float(found)

    def frozen(self, atom: int, i: int) -> Form:
        """A foreign atom as follower i sees it while its rivals keep their current values."""
        if atom not in self._sums:
            self._sums[atom] = self.held(atom)
        own = affine(self.own_part({atom: 1.0}, i))
        rest = self._sums[atom] - self.value(own)
        return affine(own.linear, rest if math.isfinite(rest) else 0.0)


class _Value:
    """A form in the arithmetic of `Template.apply`, in which constants fold."""

    def __init__(self, algebra: Algebra, form: Form, build: Build) -> None:
        self.algebra, self.form, self._build = algebra, form, build
        self.number = form.constant if is_constant(form) else None

    def _of(self, form: Form) -> "_Value":
        return _Value(self.algebra, form, self._build)

    def _times(self, factor: float) -> "_Value":
        return self._of(self.algebra.sum([(factor, self.form)]))

    def term(self, operation: str, *others: "_Value", detail: Any = None) -> "_Value":
        forms = [value.form for value in (self, *others)]
        return self._of(self._build(operation, forms, detail))

    def constant(self, number: float) -> "_Value":
        return self._of(affine({}, number))

    def __add__(self, other: "_Value") -> "_Value":
        return self._of(self.algebra.sum([(1.0, self.form), (1.0, other.form)]))

    def __mul__(self, other: "_Value") -> "_Value":
        if self.number is not None:
            return other._times(self.number)
        return self.term("mul", other) if other.number is None else self._times(other.number)

    def __truediv__(self, other: "_Value") -> "_Value":
        return self.term("div", other) if other.number is None else self._times(1 / other.number)

    def __pow__(self, other: "_Value | int") -> "_Value":
        exponent = other if isinstance(other, int) else other.number
        if self.number is not None and exponent is not None:
            return self.constant(math.pow(self.number, exponent))
        if isinstance(other, int):
            return self.term("ipow", detail=other)
        return self.term("pow", other)


class _Functions:
    """The library of `Template.apply` for a `_Value`."""

    def __getattr__(self, name: str) -> Callable[[_Value], _Value]:
        def call(value: _Value) -> _Value:
            if value.number is None:
                return value.term("fun", detail=name)
            return value.constant(getattr(math, name)(value.number))

        return call
