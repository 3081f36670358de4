"""Reads abs, max, min and Expr_if as maxima in one normal form."""

import math
from collections.abc import Sequence
from typing import Any

from pyomo.core import expr as ex
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.algebra import CANCELLED, NORM, Algebra, Kink, affine, is_constant
from pyomo_bighype.extraction.atoms import KINK
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.extraction.profiles import common_sign
from pyomo_bighype.extraction.trends import Trends

_FEW_PIECES = 8  # each pair of this many is compared; of more, only their ranges
_PROPORTIONAL = 1e-12  # what rounding leaves between two forms that are multiples of each other


class Maxima:
    """Equal kinks are one atom. `found` says whether the model has any, be it resolved at once."""

    def __init__(self, algebra: Algebra, trends: Trends) -> None:
        self._algebra, self._trends, self._atoms = algebra, trends, algebra.atoms
        self._known: dict[Any, int] = {}
        self.found = False

    def read(self, node: Any, source: Any) -> Form | None:
        """The form of a Pyomo expression that is a kink, and None for any other."""
        read, algebra = self._algebra.walker.read, self._algebra
        if isinstance(node, ex.Expr_ifExpression):
            return self._read_choice(node, source)
        if isinstance(node, MaxExpression | MinExpression):
            sign = 1.0 if isinstance(node, MaxExpression) else -1.0
            pieces = [read(argument, sign, source) for argument in node.args]
            return algebra.sum([(sign, self.maximum(pieces, node.getname()))])
        if isinstance(node, ex.UnaryFunctionExpression) and node.getname() == "abs":
            return self._absolute(read(node.args[0], 1.0, source))
        return None

    def _absolute(self, form: Form) -> Form:
        """`maximum` of a form and its opposite, with a shorter way for the usual affine form."""
        self.found, algebra, owner = True, self._algebra, self._atoms.owner
        if form.terms or any(owner[atom] == KINK for atom in form.linear):
            return self.maximum([form, algebra.sum([(-1.0, form)])], "abs")
        lower, upper = self._trends.range(form)
        if lower >= 0 or upper <= 0:
            return algebra.sum([(1.0 if lower >= 0 else -1.0, form)])
        size = max(map(abs, form.linear.values()))
        linear = self._atoms.lift({k: a / size for k, a in form.linear.items() if a}, False)
        piece = affine(linear, form.constant / size)
        opposite = affine({k: -a for k, a in linear.items()}, -piece.constant)
        kink = self._atom(Kink((piece, opposite), "abs"))
        self._trends.note(kink, (0.0, max(-lower, upper) / size))
        return affine({kink: size})

    def _read_choice(self, node: Any, source: Any) -> Form:
        """A choice by a <= b is a maximum if then - else has the sign of b - a."""
        read, algebra, test = self._algebra.walker.read, self._algebra, node.args[0]
        while getattr(test, "is_named_expression_type", bool)():
            test = test.expr
        if isinstance(test, ex.InequalityExpression):
            a, b, then, otherwise = (read(e, 1.0, source) for e in (*test.args, *node.args[1:]))
            gap = algebra.tidy((1.0, b), (-1.0, a))
            self.found = True
            lower, upper = self._trends.range(gap)
            if lower > 0 or (lower == 0 and not test.strict):
                return then
            if upper < 0 or (upper == 0 and test.strict):
                return otherwise
            lead = algebra.tidy((1.0, then), (-1.0, otherwise))
            if (ratio := self._ratio(lead, gap)) is None:
                ratio = common_sign(algebra, lead, gap)
            if ratio is not None:
                sign = math.copysign(1.0, ratio)
                pieces = [algebra.sum([(sign, piece)]) for piece in (then, otherwise)]
                return algebra.sum([(sign, self.maximum(pieces, "Expr_if"))])
        raise BilevelError(
            f"'{source.name}' uses an Expr_if that is neither a maximum nor a minimum of its two "
            "branches. Compare the branches themselves, as in Expr_if(a >= b, a, b), or write the "
            "choice with a binary variable."
        )

    def _ratio(self, form: Form, other: Form) -> float | None:
        """The number that turns the other form into this one, if there is one."""
        ours, theirs = self._expanded(form), self._expanded(other)
        pivot = max(theirs, key=lambda key: (key is not None, abs(theirs[key])))
        ratio = ours.get(pivot, 0.0) / theirs[pivot]
        size = _PROPORTIONAL * max(map(abs, ours.values()))
        keys = ours.keys() | theirs.keys()
        fits = all(abs(ours.get(k, 0.0) - ratio * theirs.get(k, 0.0)) <= size for k in keys)
        return ratio if fits else None

    def _expanded(self, form: Form) -> dict[Any, float]:
        whole = affine(self._atoms.expand(form.linear), form.constant)
        whole.terms = form.terms
        return self._algebra.entries(whole)

    def like(self, kink: Kink, pieces: Sequence[Form]) -> Form:
        """The same kind of kink, of other pieces."""
        return self.norm(pieces) if kink.is_norm else self.maximum(pieces, kink.role)

    def norm(self, pieces: Sequence[Form]) -> Form:
        """The Euclidean norm of some affine forms."""
        self.found = True
        if len(pieces) == 1:
            return self._absolute(pieces[0])
        return affine({self._atom(Kink(tuple(pieces), NORM)): 1.0})

    def _atom(self, kink: Kink) -> int:
        pieces = [_rounded(self._algebra.entries(piece)) for piece in kink.pieces]
        if (key := tuple(pieces) if kink.is_norm else frozenset(pieces)) not in self._known:
            self._known[key] = self._atoms.add(kink, KINK)
        return self._known[key]

    def maximum(self, pieces: Sequence[Form], role: str) -> Form:
        """The largest of some forms, as a multiple of one kink less some inner ones.

        No piece of that kink falls with an inner kink, so that what is convex as a whole, such as
        a + abs(a) with a = abs(y) - 1, has each kink in a convex position.
        """
        self.found, algebra = True, self._algebra
        pieces = self._undominated([algebra.tidy((1.0, piece)) for piece in pieces])
        if len(pieces) == 1:
            return pieces[0]
        inner: dict[int, float] = {}
        for piece in pieces:
            for atom, factor in piece.linear.items():
                if factor < 0 and self._atoms.owner[atom] == KINK:
                    inner[atom] = min(inner.get(atom, 0.0), factor)
        factors = [a for piece in pieces for a in (*piece.linear.values(), *_weights(piece))]
        size = max(map(abs, factors))
        pieces = [algebra.tidy((1 / size, piece), (-1 / size, affine(inner))) for piece in pieces]
        for piece in pieces:
            piece.linear = self._atoms.lift(piece.linear, own_too=False)
        return affine({self._atom(Kink(tuple(pieces), role)): size} | inner)

    def _undominated(self, pieces: list[Form]) -> list[Form]:
        """Without those that the bounds keep below another, as -y is in abs(y) with y >= 0."""
        ranges = [self._trends.range(piece) for piece in pieces]
        best = max(range(len(pieces)), key=lambda k: (ranges[k][0], not is_constant(pieces[k])))
        kept = [p for k, p in enumerate(pieces) if k == best or ranges[k][1] > ranges[best][0]]
        for piece in kept.copy() if len(kept) <= _FEW_PIECES else ():
            gaps = (self._algebra.tidy((1.0, p), (-1.0, piece)) for p in kept if p is not piece)
            if any(self._trends.range(gap)[0] >= 0 for gap in gaps):
                kept.remove(piece)
        return kept


def _rounded(entries: dict[Any, float]) -> frozenset[Any]:
    """Without the last bits, by which abs(3 * a) differs from three times abs(a)."""
    parts = zip(entries, map(math.frexp, entries.values()))
    return frozenset((key, round(digits / CANCELLED), power) for key, (digits, power) in parts)


def _weights(form: Form) -> list[float]:
    return [weight for weight, _ in form.terms]
