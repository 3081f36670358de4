"""The smooth forms that can take a kink's place, each with the hidden rows that make it exact."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

from pyomo_bighype.extraction.algebra import NORM, affine, is_constant
from pyomo_bighype.extraction.atoms import DUAL, LEADER, NOBODY
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.extraction.trends import Range

if TYPE_CHECKING:
    from pyomo_bighype.extraction.reader import Reader


class StandIns:
    """A maker takes a kink's atom and the component that uses it. Call it through `once`."""

    def __init__(self, reader: "Reader") -> None:
        self._reader, self._algebra, self._trends = reader, reader.algebra, reader.trends
        self._atoms, self._hidden, self._purpose = reader.atoms, reader.hidden, reader.purpose
        self._made: dict[tuple[Any, ...], Form] = {}

    def once(self, kink: int, source: Any, make: Callable[..., Form], *owner: int) -> Form:
        """One replacement of each kind serves all uses of a kink."""
        key = (make.__name__, kink, *owner)
        if key not in self._made:
            self._made[key] = make(kink, source, *owner)
        return self._made[key]

    def throughout(self, form: Form, source: Any, make: Callable[..., Form]) -> Form:
        kinks = self._algebra.kinks_in(form)
        return self._algebra.substituted(form, {k: self.once(k, source, make) for k in kinks})

    def _variable(self, kink: int, source: Any, owner: int, bounds: Range) -> Form:
        role, value = self._atoms.objects[kink].role, partial(self._algebra.held, kink)
        return affine({self._hidden.variable(owner, source, role, value, bounds): 1.0})

    def _require(self, owner: int, source: Any, kink: int, *parts: tuple[float, Form]) -> None:
        """Add the row in which a weighted sum is at most zero."""
        row = self._hidden.row(source, f"{self._atoms.objects[kink].role} piece")
        self._reader.restrict(owner, self._algebra.sum(parts), -math.inf, 0.0, row)

    def above(self, kink: int, source: Any, owner: int) -> Form:
        """The epigraph. A follower gets no lower bound that its rows imply, which would tie."""
        pieces, (lower, upper) = self._atoms.objects[kink].pieces, self._trends.of_atom(kink)
        if self._atoms.objects[kink].is_norm:
            height = self._variable(kink, source, owner, (lower, upper))
            cone, row = self._reader.cones.below(pieces, height), self._hidden.row(source, "cone")
            self._reader.restrict(owner, cone, -math.inf, 0.0, row)
            return height
        if owner != LEADER:
            lower = max((p.constant for p in pieces if is_constant(p)), default=-math.inf)
        variable = self._variable(kink, source, owner, (lower, upper))
        for piece in pieces:
            if not is_constant(piece):
                self._require(owner, source, kink, (1.0, piece), (-1.0, variable))
        return variable

    def weighted(self, kink: int, source: Any, owner: int) -> Form:
        """The pieces' mean under weights that a hidden follower chooses to make it largest.

        A follower's rows cannot hold its rivals' variables. The weights are the multipliers that
        the epigraph's rows would have, so each follower needs its own.
        """
        algebra, (pieces, role) = self._algebra, self._atoms.objects[kink]
        if self._atoms.objects[kink].is_norm:
            return self._projected(kink, source)
        first, *others = (self._reader.kinks.in_piece(p, owner, source) for p in pieces)
        chooser, cost = self._hidden.follower(source, role)
        shares = Form()
        for k, piece in enumerate(others, 1):
            value = partial(self._is_largest, kink, k)
            bounds = (0.0, 1.0 if len(others) == 1 else math.inf)
            share = self._hidden.variable(chooser, source, f"{role} weight", value, bounds)
            shares.linear[share] = 1.0
            gain = algebra.product(affine({share: 1.0}), algebra.tidy((1.0, piece), (-1.0, first)))
            algebra.walker.add_operand(gain, -1.0, cost)
        if len(others) > 1:
            self._require(chooser, source, kink, (1.0, shares), (-1.0, affine({}, 1.0)))
        return algebra.sum([(1.0, first), (-1.0, cost)])

    def _projected(self, kink: int, source: Any) -> Form:
        """Likewise for a norm, whose weights lie in the unit ball."""
        algebra, ball = self._algebra, affine({}, -1.0)
        chooser, cost = self._hidden.follower(source, NORM)
        for piece in self._atoms.objects[kink].pieces:
            atom = self._hidden.variable(chooser, source, "norm weight", lambda: None)
            weight = affine({atom: 1.0})
            algebra.walker.add_operand(algebra.product(weight, piece), -1.0, cost)
            algebra.walker.add_operand(algebra.term("ipow", [weight], 2), 1.0, ball)
        self._require(chooser, source, kink, (1.0, ball))
        return algebra.sum([(-1.0, cost)])

    def _is_largest(self, kink: int, k: int) -> float:
        values = [self._algebra.value(piece) for piece in self._atoms.objects[kink].pieces]
        return math.nan if any(map(math.isnan, values)) else float(values.index(max(values)) == k)

    def pinned(self, kink: int, source: Any) -> Form:
        """The kink's value, which no player can choose."""
        form, owner = affine({kink: 1.0}), self._atoms.owner
        needs_rows = self._purpose is Purpose.WRITE or self._reader.has_integer_followers
        if needs_rows and self._purpose.moves_leader and (made := self._by_binaries(kink, source)):
            return made
        needs_rows |= any(owner[atom] == DUAL for atom in self._algebra.atoms_in(form))
        is_linear = not any(piece.terms for piece in self._atoms.objects[kink].pieces)
        if self._purpose.moves_leader and (needs_rows or (is_linear and self._is_decided(form))):
            return self._by_least_bound(kink, source)
        return self._by_projections(kink, source)

    def _is_decided(self, form: Form) -> bool:
        """Whether the leader's decision alone determines it."""
        return not self._algebra.foreign(form, NOBODY)

    def _by_projections(self, kink: int, source: Any) -> Form:
        """max(a, b) = a + p, where a hidden follower takes the p >= 0 that is nearest to b - a."""
        algebra, (pieces, role) = self._algebra, self._atoms.objects[kink]

        def larger(a: Form, b: Form) -> Form:
            gap, (follower, cost) = (
                algebra.tidy((1.0, b), (-1.0, a)),
                self._hidden.follower(source, role),
            )
            bounds = (0.0, 2 * max(self._trends.range(gap)[1], 0.0) or math.inf)
            excess = self._hidden.variable(
                follower, source, role, lambda: max(algebra.value(gap), 0.0), bounds
            )
            miss = algebra.sum([(1.0, affine({excess: 1.0})), (-1.0, gap)])
            algebra.walker.add_operand(algebra.term("ipow", [miss], 2), 0.5, cost)
            return algebra.sum([(1.0, a), (1.0, affine({excess: 1.0}))])

        return reduce(larger, [self.throughout(piece, source, self.pinned) for piece in pieces])

    def _by_least_bound(self, kink: int, source: Any) -> Form:
        """A hidden linear follower takes the least value that is above all pieces."""
        pieces, role = self._atoms.objects[kink]
        follower, cost = self._hidden.follower(source, role)
        variable = self._variable(
            kink, source, follower, (-math.inf, self._trends.of_atom(kink)[1])
        )
        cost.linear = dict(variable.linear)
        for piece in pieces:
            if piece.terms or not self._is_decided(piece):
                piece = self._as_decision(piece, source, f"{role} argument")
            self._require(follower, source, kink, (1.0, piece), (-1.0, variable))
        return variable

    def _by_binaries(self, kink: int, source: Any) -> Form | None:
        """A binary marks the piece that the value does not exceed. None without finite ranges."""
        algebra, (pieces, role) = self._algebra, self._atoms.objects[kink]
        gaps = [
            max(
                self._trends.range(algebra.tidy((1.0, other), (-1.0, piece)))[1] for other in pieces
            )
            for piece in pieces
        ]
        if math.inf in gaps:
            return None
        variable, marks = self._variable(kink, source, LEADER, self._trends.of_atom(kink)), Form()
        for k, (piece, gap) in enumerate(zip(pieces, gaps)):
            value = partial(self._is_largest, kink, k)
            mark = self._hidden.variable(LEADER, source, f"{role} switch", value, is_binary=True)
            marks.linear[mark] = 1.0
            self._require(LEADER, source, kink, (1.0, piece), (-1.0, variable))
            slack = affine({mark: -gap}, gap)
            self._require(LEADER, source, kink, (1.0, variable), (-1.0, piece), (-1.0, slack))
        self._reader.restrict(LEADER, marks, 1.0, 1.0, self._hidden.row(source, f"{role} choice"))
        return variable

    def decided(self, kink: int, source: Any) -> Form:
        """The pinned value as a variable of the leader, as a follower's row needs it."""
        form = self.once(kink, source, self.pinned)
        role = f"{self._atoms.objects[kink].role} value"
        return form if self._is_decided(form) else self._as_decision(form, source, role)

    def _as_decision(self, form: Form, source: Any, role: str) -> Form:
        value, bounds = partial(self._algebra.value, form), self._trends.range(form)
        variable = affine({self._hidden.variable(LEADER, source, role, value, bounds): 1.0})
        row = self._algebra.sum([(1.0, variable), (-1.0, form)])
        self._reader.restrict(LEADER, row, 0.0, 0.0, self._hidden.row(source, f"{role} row"))
        return variable

    def as_written(self, kink: int, source: Any) -> Form:
        """One term, for a game that is evaluated but not searched."""
        pieces = [
            self.throughout(p, source, self.as_written) for p in self._atoms.objects[kink].pieces
        ]
        if not self._atoms.objects[kink].is_norm:
            return self._algebra.term("max", pieces)
        squares = [(1.0, self._algebra.product(piece, piece)) for piece in pieces]
        return self._algebra.term("fun", [self._algebra.sum(squares)], "sqrt")

    def current_piece(self, kink: int, source: Any) -> Form:
        """The piece that is largest at the model's values."""
        piece = max(self._atoms.objects[kink].pieces, key=self._algebra.value)
        self._reader.needed += self._algebra.atoms_in(affine({kink: 1.0}))
        return self.throughout(piece, source, self.current_piece)

    def keep_in_domains(self, form: Form, owner: int) -> None:
        """An epigraph within a function such as a root gets its kink's lower bound as its own."""
        inner = Form()
        inner.terms = [term for term in form.terms if term[1][0].degree > 2]
        for kink in self._algebra.kinks_in(inner):
            for atom in self._made.get(("above", kink, owner), Form()).linear:
                self._atoms.objects[atom].bounds = self._trends.of_atom(kink)
