"""Replaces each kink by smooth functions and rows that are exactly equivalent.

A kink is in a *convex position* where its player would never want it larger. A variable above its
pieces then takes its place. Anywhere else its value must be pinned, which only the leader can
have: by a hidden follower that computes it, or by binaries.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.algebra import Algebra, Kink, affine
from pyomo_bighype.extraction.atoms import DUAL, KINK, LEADER, NOBODY
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.extraction.maxima import Maxima
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.extraction.stand_ins import StandIns
from pyomo_bighype.extraction.trends import FALLS, RISES, Trends

if TYPE_CHECKING:
    from pyomo_bighype.extraction.reader import Reader


class Kinks:
    """`has_frozen` says whether a follower's cost has been given its rivals' current values."""

    def __init__(self, reader: "Reader", algebra: Algebra, trends: Trends, maxima: Maxima) -> None:
        self._reader, self._algebra, self._trends, self._maxima = reader, algebra, trends, maxima
        self._atoms, self._purpose = reader.atoms, reader.purpose
        self._make = StandIns(reader)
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

    def in_piece(self, form: Form, owner: int, source: Any) -> Form:
        """A piece of a maximum that a follower pays for, without kinks."""
        return self._resolved(form, owner, source, RISES, is_row=False)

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
            self._make.keep_in_domains(form, owner)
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
        return found if is_many and self._reader.has_bent_costs else []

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

    def _replacement(
        self, kink: int, is_convex: bool, owner: int, source: Any, is_row: bool
    ) -> Form:
        make, purpose, form = self._make, self._purpose, affine({kink: 1.0})
        once = partial(make.once, kink, source)
        if owner == LEADER:
            if not purpose.moves_leader:
                return once(make.as_written)
            return once(make.above, owner) if is_convex else once(make.pinned)
        is_own, has_rivals = self._reach(kink, owner)
        if has_rivals and purpose is Purpose.POINT:
            self.has_frozen, convex = True, RISES * is_convex
            return self._resolved(self._frozen(form, owner), owner, source, convex, is_row)
        if is_own:
            if self._atoms.objects[kink].is_norm and not is_convex:
                return once(make.as_written)  # for the test of convexity to judge
            if not is_convex:
                raise _not_convex(self._atoms.objects[kink], source)
            return once(make.weighted if has_rivals else make.above, owner)
        if has_rivals:
            return once(make.pinned)
        if purpose.holds_leader:
            return once(make.current_piece)
        if is_row and is_convex and not any(p.terms for p in self._atoms.objects[kink].pieces):
            return once(make.above, owner)
        if not purpose.moves_leader:
            return once(make.as_written)
        return once(make.decided if is_row else make.pinned)

    def as_written(self, form: Form) -> Form:
        """With each kink as a term that can be evaluated, and differentiated on one side."""
        return self._make.throughout(form, None, self._make.as_written)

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
