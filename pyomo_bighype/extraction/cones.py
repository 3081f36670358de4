"""Recognises followers' second-order cones, and states them as `game.cones` asks.

A norm has no derivative at zero, and its square under the square of a variable is not convex as
written. So the root of a sum of squares becomes a `Kink`, and such a row is divided by its height.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyomo_bighype.extraction.algebra import Algebra, affine, is_constant
from pyomo_bighype.extraction.atoms import KINK
from pyomo_bighype.extraction.definitions import Row
from pyomo_bighype.extraction.expressions import Form, Node
from pyomo_bighype.extraction.maxima import Maxima
from pyomo_bighype.extraction.trends import Range, Trends
from pyomo_bighype.game.templates import CONE, Template

_ZERO = 1e-12  # in a quadratic with a unit diagonal, what rounding leaves of a zero pivot
_DENSE_VARIABLES = 2000  # the most in a quadratic that is not written as a sum of squares


class Cones:
    """`heights` holds each constraint that has been divided, with its divisor.

    A ball whose radius the leader sets is convex as written, but r ** 2 hides the slope in r at
    zero. It becomes a cone too if `divides_ball` says so of its constraint.
    """

    def __init__(
        self, algebra: Algebra, trends: Trends, maxima: Maxima, divides_ball: Callable[[Any], bool]
    ) -> None:
        self._divides_ball = divides_ball
        self._algebra, self._trends, self._maxima = algebra, trends, maxima
        self._atoms = algebra.atoms
        self.heights: list[tuple[Any, dict[int, float], float]] = []
        self.beside: Sequence[Row] = ()  # the rows of the follower that is being read

    def marked(self, form: Form, i: int) -> Form:
        """With a kink for each norm that follower i's variables move."""
        roots = [t for t in form.terms if has_root(t[1][0])]
        if not roots:
            return form
        result, found = affine(dict(form.linear), form.constant), set(map(id, roots))
        result.terms = [term for term in form.terms if id(term) not in found]
        for weight, node in roots:
            rebuilt = self._algebra.rebuilt(node, {}, partial(self._term, i))
            self._algebra.walker.add_operand(rebuilt, weight, result)
        return result

    def _term(self, i: int, operation: str, operands: list[Form], detail: Any) -> Form:
        inner, last = operands[0], operands[-1]
        is_root = operation == "pow" and is_constant(last) and last.constant == 0.5
        if (is_root or detail == "sqrt") and self._algebra.moves_with(inner, i):
            squares = self._squares(inner)
            if squares and not any(map(is_constant, squares)):  # a constant keeps it smooth
                return self._maxima.norm(squares)
        return self._algebra.term(operation, operands, detail)

    def in_row(self, row: Row, i: int) -> Row:
        """A follower's row, as a cone if it is one, and else with its norms marked."""
        form = self.marked(row.form, i)
        if row.lower == row.upper:
            return row._replace(form=form)
        lower, upper = row.lower, row.upper
        if form is not row.form:
            lower, upper = self._trends.needed_sides(form, lower, upper)
        if math.isinf(lower) != math.isinf(upper):
            sign, side = (1.0, upper) if upper < math.inf else (-1.0, lower)
            cone = None
            if not form.terms and form is not row.form:
                cone = self._of_norm(self._algebra.sum([(sign, form)], -sign * side))
            elif any(_may_be_height(sign * weight, node) for weight, node in form.terms):
                excess = self._algebra.tidy((sign, form), (-sign, affine({}, side)))
                cone = self._of_squares(excess, i, row.source)
            if cone is not None:
                form = self._algebra.sum([(sign, cone)], side)
        return Row(lower, form, upper, row.source)

    def _of_norm(self, excess: Form) -> Form | None:
        """For w |u| - w t <= 0 with an affine t, a row with the same multiplier."""
        kinks = self._algebra.kinks_in(excess)
        if len(kinks) != 1 or not (kink := self._atoms.objects[kinks[0]]).is_norm:
            return None
        if (weight := excess.linear.pop(kinks[0])) <= 0:
            return None
        height = self._algebra.sum([(-1 / weight, excess)])
        if self._trends.range(height)[0] < 0:
            return None
        if not is_constant(height):
            return self._algebra.sum([(weight, self.below(kink.pieces, height))])
        if not (radius := height.constant):
            return None
        squares = [(0.5 * weight / radius, self._algebra.term("ipow", [u], 2)) for u in kink.pieces]
        return self._algebra.sum(squares, -0.5 * weight * radius)

    def below(self, parts: Sequence[Form], height: Form) -> Form:
        """A form that is at most zero where the norm of the parts is at most the height."""
        return self._algebra.sum([(0.5, self._quotient(parts, height)), (-0.5, height)])

    def _quotient(self, parts: Sequence[Form], height: Form) -> Form:
        add, form = self._algebra.walker.table.add, Form()
        t = add(height.linear, height.constant)
        form.terms = [(1.0, (CONE, (add(u.linear, u.constant), t))) for u in parts]
        return form

    def _of_squares(self, excess: Form, i: int, source: Any) -> Form | None:
        """The row |u|^2 - w a b <= 0 over a, where follower i moves a and b, or a is b."""
        algebra = self._algebra
        if any(node[0].degree != 2 for _, node in excess.terms) or algebra.kinks_in(excess):
            return None
        for k, (weight, node) in enumerate(excess.terms):
            if not _may_be_height(weight, node):
                continue
            factors = [algebra.operand(node[1][end]) for end in (0, -1)]
            if not all(algebra.own_part(factor.linear, i) for factor in factors):
                is_square = len({(*f.linear.items(), f.constant) for f in factors}) == 1
                if not (is_square and self._divides_ball(source)):
                    continue
            first, second = map(self._sign, factors)
            if weight * first * second >= 0:
                continue
            rest = affine(excess.linear, excess.constant)
            rest.terms = excess.terms[:k] + excess.terms[k + 1 :]
            if squares := self._squares(rest):
                height = algebra.sum([(first, factors[0])])
                self.heights.append((source, self._atoms.expand(height.linear), height.constant))
                self._maxima.found = True
                quotient = self._quotient(squares, height)
                return algebra.sum([(1.0, quotient), (weight * first, factors[1])])
        return None

    def _sign(self, form: Form) -> float:
        """1 or -1 if an affine form has one sign, and else 0."""
        lower, upper = self._trends.range(form)
        if lower < 0 < upper:
            lower = upper = form.constant
            for atom, factor in form.linear.items():
                low, high = sorted(factor * end for end in self._stated_range(atom) if factor) or (
                    0,
                    0,
                )
                lower, upper = lower + low, upper + high
        return 1.0 if lower >= 0 else -1.0 if upper <= 0 else 0.0

    def _stated_range(self, atom: int) -> Range:
        """A variable's bounds, with those that its follower has written as constraints."""
        lower, upper = self._trends.of_atom(atom)
        for row in self.beside:
            if (
                len(row.form.linear) == 1
                and not row.form.terms
                and (a := row.form.linear.get(atom))
            ):
                low, high = sorted((row.lower / a, row.upper / a))
                lower, upper = max(lower, low), min(upper, high)
        return lower, upper

    def _squares(self, form: Form) -> list[Form] | None:
        """Affine forms whose squares add up to the form, if there are any."""
        algebra, products = self._algebra, []
        for weight, (template, operands) in form.terms:
            if not _is_product(template):
                return None
            products.append((weight, algebra.operand(operands[0]), algebra.operand(operands[-1])))
        atoms = algebra.atoms_in(form)
        if any(self._atoms.owner[atom] == KINK for atom in atoms):
            return None
        are_squares = all(
            weight > 0 and (a.linear, a.constant) == (b.linear, b.constant)
            for weight, a, b in products
        )
        if are_squares and form.constant >= 0 and not any(form.linear.values()):
            squares = [algebra.sum([(math.sqrt(weight), a)]) for weight, a, _ in products]
            return squares + [affine({}, math.sqrt(form.constant))] * (form.constant > 0)
        if len(atoms) > _DENSE_VARIABLES:
            return None
        products.append((1.0, affine(form.linear, form.constant), affine({}, 1.0)))
        return _factored(products, atoms)


def _factored(products: list[tuple[float, Form, Form]], atoms: list[int]) -> list[Form] | None:
    """The rows of a Cholesky factor of the sum of weight * a * b, whose last pivot is that of 1."""
    place, n = {atom: k for k, atom in enumerate(atoms)}, len(atoms)
    matrix, sizes = np.zeros((2, n + 1, n + 1))
    for weight, *pair in products:
        rows, columns = ([place[k] for k, a in f.linear.items() if a] + [n] for f in pair)
        left, right = ([a for a in f.linear.values() if a] + [f.constant] for f in pair)
        entries = 0.5 * weight * np.outer(left, right)
        matrix[np.ix_(rows, columns)] += entries
        sizes[np.ix_(rows, columns)] += np.abs(entries)
    unit = np.sqrt(2 * sizes.diagonal())
    unit[unit == 0] = 1.0
    matrix, squares = (matrix + matrix.T) / np.outer(unit, unit), []
    while (diagonal := matrix.diagonal()).max() > _ZERO:
        pivot = int(diagonal[:n].argmax()) if diagonal[:n].max(initial=0) > _ZERO else n
        row = matrix[pivot] / math.sqrt(diagonal[pivot])
        row[np.abs(row) <= _ZERO] = 0.0
        used = np.flatnonzero(row)
        matrix[np.ix_(used, used)] -= np.outer(row[used], row[used])
        *factors, constant = (row * unit).tolist()
        squares.append(affine({k: a for k, a in zip(atoms, factors) if a}, constant))
    return squares if np.abs(matrix).max() <= 10 * _ZERO else None


def _is_product(template: Template) -> bool:
    """Whether it is the square of an affine form, or the product of two."""
    is_flat = all(child.operation == "var" for child in template.children)
    return template.degree == 2 and template.operation in ("mul", "ipow") and is_flat


def _may_be_height(weight: float, node: Node) -> bool:
    template, operands = node
    return _is_product(template) and (weight < 0 or operands[0] != operands[-1])


def has_root(template: Template) -> bool:
    """Whether a term may hold a norm."""
    if template.degree < math.inf:
        return False
    pending, seen = [template], {template}
    for part in pending:
        if part.operation == "pow" or part.detail == "sqrt":
            return True
        pending += set(part.children) - seen
        seen.update(part.children)
    return False
