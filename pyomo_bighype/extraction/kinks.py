"""Replaces each kink by smooth functions and rows that are exactly equivalent.

A kink is in a *convex position* where its player would never want it larger. A variable above its
pieces then takes its place. Anywhere else its value must be pinned, which only the leader can
have: by a hidden follower that computes it, or by binaries.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.algebra import NORM, Algebra, Kink, affine, is_constant
from pyomo_bighype.extraction.atoms import DUAL, KINK, LEADER, NOBODY
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.extraction.maxima import Maxima
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.extraction.trends import FALLS, RISES, Range, Trends

if TYPE_CHECKING:
    from pyomo_bighype.extraction.reader import Reader


class Kinks:
    """`has_frozen` says whether a follower's cost has been given its rivals' current values."""

    def __init__(self, reader: "Reader", algebra: Algebra, trends: Trends, maxima: Maxima) -> None:
        self._reader, self._algebra, self._trends, self._maxima = reader, algebra, trends, maxima
        self._atoms, self._hidden, self._purpose = reader.atoms, reader.hidden, reader.purpose
        self._made: dict[tuple[Any, ...], Form] = {}
        self._reaches: dict[tuple[int, int], tuple[bool, bool]] = {}
        self._in_reply: set[int] = set()  # the leader's convex kinks in followers' variables
        self.has_frozen = False

    def in_cost(self, form: Form, owner: int, source: Any) -> Form:
        """A player's cost without kinks."""
        if not self._algebra.kinks_in(form):
            return form
        if owner != LEADER:  # a kink that only adds to the cost, beyond its reach, sways nobody
            form = self._algebra.sum([(1.0, form)])
            for kink in self._algebra.kinks_in(affine(form.linear)):
                if not self._reach(kink, owner)[0]:
                    del form.linear[kink]
        return self._resolved(form, owner, source, RISES, is_row=False)

    def in_row(
        self, form: Form, owner: int, lower: float, upper: float, source: Any
    ) -> tuple[float, Form, float]:
        """A player's row without kinks."""
        if not self._algebra.kinks_in(form):
            return lower, form, upper
        if owner != LEADER:
            for atom in self._algebra.foreign(form, owner):
                self._reader.check_own(self._atoms.expand({atom: 1.0}), owner, source)
        lower, upper = self._trends.needed_sides(form, lower, upper)
        if lower == -math.inf and upper == math.inf:
            return lower, Form(), upper
        convex = RISES * (lower == -math.inf) | FALLS * (upper == math.inf)
        return lower, self._resolved(form, owner, source, convex, is_row=True), upper

    def _reach(self, kink: int, i: int) -> tuple[bool, bool]:
        """Whether follower i moves a kink, and whether its rivals do."""
        if (kink, i) not in self._reaches:
            form = affine({kink: 1.0})
            owners = {self._atoms.owner[k] for k in self._algebra.atoms_in(form)} - {KINK, LEADER}
            self._reaches[kink, i] = (
                (bool(owners), False)
                if owners <= {i}
                else (self._algebra.moves_with(form, i), bool(self._algebra.foreign(form, i)))
            )
        return self._reaches[kink, i]

    def _resolved(self, form: Form, owner: int, source: Any, convex: int, is_row: bool) -> Form:
        """`convex` is the trend of the form in a kink that is in a convex position."""
        form = self._folded(form, convex)
        is_convex = {k: not trend & ~convex for k, trend in self._trends.of_kinks(form).items()}
        if owner == LEADER and self._purpose is Purpose.DESCEND:
            is_convex |= dict.fromkeys(
                self._too_many([k for k in is_convex if is_convex[k]]), False
            )
        forms = {k: self._replacement(k, is_convex[k], owner, source, is_row) for k in is_convex}
        if form.terms:
            self._keep_in_domains(form, owner)
        return self._algebra.substituted(form, forms)

    def _too_many(self, kinks: list[int]) -> list[int]:
        """Those of the leader's kinks in the reply that are better pinned, convex or not.

        Descent holds their epigraphs' rows by a penalty, on which it creeps once they outnumber
        the leader's decisions. Linear followers are searched by linear programs, which do not.
        """
        owner, spans_ranks, found = self._atoms.owner, self._atoms.spans_ranks, []
        for kink in kinks:
            foreign = self._algebra.foreign(affine({kink: 1.0}), NOBODY)
            if foreign and not any(owner[atom] == DUAL or spans_ranks(atom) for atom in foreign):
                found.append(kink)
        self._in_reply.update(found)
        is_many = len(self._in_reply) > len(self._reader.players.leader.variables)
        return found if is_many and self._has_bent_costs else []

    @cached_property
    def _has_bent_costs(self) -> bool:
        for template, (rows, _, operands) in self._reader.costs.terms.items():
            for k, i in enumerate(rows):
                term = Form()
                term.terms.append(
                    (
                        1.0,
                        (template, tuple(operands[k * template.arity : (k + 1) * template.arity])),
                    )
                )
                if self._algebra.is_bent(term, i):
                    return True
        return False

    def _folded(self, form: Form, convex: int) -> Form:
        """Terms that also stand in a kink's pieces move there, as in a + abs(a) with a convex."""
        algebra = self._algebra
        for kink in algebra.kinks_in(affine(form.linear)) if form.terms else ():
            pieces, role = self._atoms.objects[kink]
            keys = {algebra.key(node) for piece in pieces for _, node in piece.terms}
            factor, shared = form.linear.get(kink), Form()
            shared.terms = [t for t in form.terms if algebra.key(t[1]) in keys] if keys else []
            if shared.terms and factor and convex == (RISES if factor > 0 else FALLS):
                pieces = [algebra.tidy((1.0, piece), (1 / factor, shared)) for piece in pieces]
                new, old = self._maxima.maximum(pieces, role), affine({kink: 1.0})
                form = algebra.tidy((1.0, form), (-1.0, shared), (-factor, old), (factor, new))
        return form

    def _keep_in_domains(self, form: Form, owner: int) -> None:
        """An epigraph within a function such as a root gets its kink's lower bound as its own."""
        inner = Form()
        inner.terms = [term for term in form.terms if term[1][0].degree > 2]
        for kink in self._algebra.kinks_in(inner):
            for atom in self._made.get(("_above", kink, owner), Form()).linear:
                self._atoms.objects[atom].bounds = self._trends.of_atom(kink)

    def _replacement(
        self, kink: int, is_convex: bool, owner: int, source: Any, is_row: bool
    ) -> Form:
        once, purpose, form = partial(self._once, kink, source), self._purpose, affine({kink: 1.0})
        if owner == LEADER:
            if not purpose.moves_leader:
                return once(self._as_written)
            return once(self._above, owner) if is_convex else once(self._pinned)
        is_own, has_rivals = self._reach(kink, owner)
        if has_rivals and purpose is Purpose.POINT:
            self.has_frozen, convex = True, RISES * is_convex
            return self._resolved(self._frozen(form, owner), owner, source, convex, is_row)
        if is_own:
            if self._atoms.objects[kink].is_norm and not is_convex:
                return once(self._as_written)  # for the test of convexity to judge
            if not is_convex:
                raise _not_convex(self._atoms.objects[kink], source)
            return once(self._weighted if has_rivals else self._above, owner)
        if has_rivals:
            return once(self._pinned)
        if purpose.holds_leader:
            return once(self._current_piece)
        if is_row and is_convex and not any(p.terms for p in self._atoms.objects[kink].pieces):
            return once(self._above, owner)
        if not purpose.moves_leader:
            return once(self._as_written)
        return once(self._decided if is_row else self._pinned)

    def _once(self, kink: int, source: Any, make: Callable[..., Form], *owner: int) -> Form:
        """One replacement of each kind serves all uses of a kink."""
        key = (make.__name__, kink, *owner)
        if key not in self._made:
            self._made[key] = make(kink, source, *owner)
        return self._made[key]

    def _throughout(self, form: Form, source: Any, make: Callable[..., Form]) -> Form:
        kinks = self._algebra.kinks_in(form)
        return self._algebra.substituted(form, {k: self._once(k, source, make) for k in kinks})

    def _variable(self, kink: int, source: Any, owner: int, bounds: Range) -> Form:
        role, value = self._atoms.objects[kink].role, partial(self._algebra.held, kink)
        return affine({self._hidden.variable(owner, source, role, value, bounds): 1.0})

    def _require(self, owner: int, source: Any, kink: int, *parts: tuple[float, Form]) -> None:
        """Add the row in which a weighted sum is at most zero."""
        row = self._hidden.row(source, f"{self._atoms.objects[kink].role} piece")
        self._reader.restrict(owner, self._algebra.sum(parts), -math.inf, 0.0, row)

    def _above(self, kink: int, source: Any, owner: int) -> Form:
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

    def _weighted(self, kink: int, source: Any, owner: int) -> Form:
        """The pieces' mean under weights that a hidden follower chooses to make it largest.

        A follower's rows cannot hold its rivals' variables. The weights are the multipliers that
        the epigraph's rows would have, so each follower needs its own.
        """
        algebra, (pieces, role) = self._algebra, self._atoms.objects[kink]
        if self._atoms.objects[kink].is_norm:
            return self._projected(kink, source)
        first, *others = (self._resolved(p, owner, source, RISES, False) for p in pieces)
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

    def _pinned(self, kink: int, source: Any) -> Form:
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

        return reduce(larger, [self._throughout(piece, source, self._pinned) for piece in pieces])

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

    def _decided(self, kink: int, source: Any) -> Form:
        """The pinned value as a variable of the leader, as a follower's row needs it."""
        form = self._once(kink, source, self._pinned)
        role = f"{self._atoms.objects[kink].role} value"
        return form if self._is_decided(form) else self._as_decision(form, source, role)

    def _as_decision(self, form: Form, source: Any, role: str) -> Form:
        value, bounds = partial(self._algebra.value, form), self._trends.range(form)
        variable = affine({self._hidden.variable(LEADER, source, role, value, bounds): 1.0})
        row = self._algebra.sum([(1.0, variable), (-1.0, form)])
        self._reader.restrict(LEADER, row, 0.0, 0.0, self._hidden.row(source, f"{role} row"))
        return variable

    def as_written(self, form: Form) -> Form:
        """With each kink as a term that can be evaluated, and differentiated on one side."""
        return self._throughout(form, None, self._as_written)

    def _as_written(self, kink: int, source: Any) -> Form:
        pieces = [self.as_written(piece) for piece in self._atoms.objects[kink].pieces]
        if not self._atoms.objects[kink].is_norm:
            return self._algebra.term("max", pieces)
        squares = [(1.0, self._algebra.product(piece, piece)) for piece in pieces]
        return self._algebra.term("fun", [self._algebra.sum(squares)], "sqrt")

    def _current_piece(self, kink: int, source: Any) -> Form:
        piece = max(self._atoms.objects[kink].pieces, key=self._algebra.value)
        self._reader.needed += self._algebra.atoms_in(affine({kink: 1.0}))
        return self._throughout(piece, source, self._current_piece)

    def _frozen(self, form: Form, i: int) -> Form:
        """With the rivals of follower i at their current values, which is all that a test needs."""
        algebra = self._algebra
        forms = {atom: algebra.frozen(atom, i) for atom in algebra.foreign(form, i)}
        self._reader.needed += forms
        for kink in algebra.kinks_in(form):
            found = self._atoms.objects[kink]
            forms[kink] = self._maxima.like(found, [self._frozen(p, i) for p in found.pieces])
        return algebra.substituted(form, forms)


def _not_convex(kink: Kink, source: Any) -> BilevelError:
    return BilevelError(
        f"'{source.name}' uses {kink.role}() of a follower's own variables in a position that is "
        "not convex, as far as the bounds show. A follower may pay for an abs or a maximum, or be "
        "limited by one, and the opposite for a minimum. Bound the factor that multiplies it to "
        "one sign, or write it with a binary variable and use SolverFactory('bighype.mip')."
    )
