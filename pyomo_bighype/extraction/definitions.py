"""Finds the equations that define a variable, and puts its definition in the variable's place.

A follower's rows must be linear in its own variables where they are equations, and cannot hold
its rivals' variables. So it needs the substitution. The leader only gains by it.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

from pyomo.core.expr import EqualityExpression

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.algebra import Algebra, affine
from pyomo_bighype.extraction.atoms import AGGREGATE, KINK, LEADER, SHIFT
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.extraction.maxima import Maxima
from pyomo_bighype.extraction.trends import ANYWHERE, Range, Trends

# A variable of the leader stays where the copies of its definition would have more entries than
# this, and in a longer chain, such as a store's level, whose substitution fills a triangle.
_FILL, _CHAIN = 500, 8


class Row(NamedTuple):
    """lower <= form <= upper, where the form has no constant."""

    lower: float
    form: Form
    upper: float
    source: Any


@dataclass(eq=False)
class Definition:
    """The variable at `atom` equals `form`, which holds the atom `shift`.

    That atom is zero. It stands for a change of the equation's right-hand side, so that the
    derivative of its player's Lagrangian in it is the equation's dual.
    """

    owner: int
    atom: int
    constraint: Any
    uses_rivals: bool
    form: Form
    shift: int = -1


class Definitions:
    """`by_atom` holds them by the atom of the variable."""

    def __init__(self, algebra: Algebra, trends: Trends, maxima: Maxima) -> None:
        self._algebra, self._trends, self._maxima = algebra, trends, maxima
        self._atoms = algebra.atoms
        self.by_atom: dict[int, Definition] = {}
        self._forms: dict[int, Form | None] = {}  # what takes an atom's place, or None for itself
        self._is_open: set[int] = set()
        self._any_uses_rivals = False

    def of_follower(self, i: int, rows: list[Row], priced: set[int]) -> list[Row]:
        """The rows that define nothing. `priced` holds the ids of those that have a `dual_of`."""
        algebra, left = self._algebra, dict(enumerate(rows))
        equations = [k for k, row in left.items() if row.lower == row.upper]
        plain, owner = {i, LEADER}, self._atoms.owner.__getitem__
        forms = (rows[k].form for k in equations)
        if all(not form.terms and plain.issuperset(map(owner, form.linear)) for form in forms):
            return rows
        users = self._users(rows, i)
        pending = deque((k, True) for k in equations if algebra.is_bent(rows[k].form, i))
        pending += ((k, False) for k in equations if algebra.foreign(rows[k].form, i))
        while pending:
            k, is_bent = pending.popleft()
            if k not in left:
                continue
            row = rows[k]
            choices = self._choices(row, i)
            if not is_bent:  # its bounds would be rows with its rivals' variables
                choices = [z for z in choices if self._is_free(z, row) and self._is_meant(z, row)]
            if choices:
                self._define(choices[0], left.pop(k), i)
                pending += (
                    (j, is_bent) for j in users[choices[0]] if rows[j].lower == rows[j].upper
                )
            elif is_bent:
                raise BilevelError(
                    f"Constraint '{row.source.name}' is an equation that is not linear in its "
                    "follower's own variables, and that defines none of them. Write it as "
                    "variable == expression, or as an inequality that is convex."
                )
        # What is left is linear in the follower's variables. A chain that ends in costs goes too.
        for k in equations:
            if k in left and (rows[k].form.terms or algebra.kinks_in(rows[k].form)):
                self._define_chain(k, left, users, i, priced)
        return list(left.values())

    def _define_chain(
        self, first: int, left: dict[int, Row], users: dict[int, list[int]], i: int,
        priced: set[int],
    ) -> None:  # fmt: skip
        """Take this equation and all that use its variable as definitions, or none of them."""
        chain, taken = [first], list[int]()
        for k in chain:
            row = left[k]
            choices = self._choices(row, i) if row.lower == row.upper else []
            choices = [z for z in choices if self._is_alone(z, row) and self._is_free(z, row)]
            if not choices or id(row.source) in priced:
                for atom in taken:
                    del self.by_atom[atom]
                return
            self._define(choices[0], row, i)
            taken.append(choices[0])
            chain += [j for j in users[choices[0]] if j in left and j not in chain]
        for k in chain:
            del left[k]

    def of_leader(
        self, rows: list[Row], goal: Form, seen: Callable[[], Container[int]],
        penalises: Callable[[], bool],
    ) -> list[Row]:  # fmt: skip
        """Likewise for the leader. `seen` gives the atoms that followers use.

        Those stay, since a follower takes a variable of the leader as given, whatever defines it.
        A linear equation in the reply goes only if the search `penalises` it, and if it is no link
        in a system of them, such as a store's balance.
        """
        algebra, owner = self._algebra, self._atoms.owner
        left = dict(enumerate(rows))
        equations = {k: row.form for k, row in left.items() if row.lower == row.upper}
        linear = {k: form.linear for k, form in equations.items() if self._stays_linear(form)}
        counts = Counter(j for atoms in linear.values() for j in atoms if owner[j] == LEADER)
        pending = deque(
            k
            for k in equations
            if k not in linear or ({min(counts[j], 2) for j in linear[k]} == {0, 1} and penalises())
        )
        if not any(self._is_meant(z, rows[k]) for k in pending for z in self._choices(rows[k])):
            return rows
        users, kept, places = self._users(rows, LEADER), seen(), {}
        while pending:
            if (k := pending.popleft()) not in left or rows[k].lower != rows[k].upper:
                continue
            for z in self._choices(row := rows[k]):
                if z not in kept and self._is_meant(z, row):
                    self._define(z, left.pop(k), LEADER)
                    places[z] = k
                    pending += users[z]
                    break
        uses = Counter(z for form in (goal, *[r.form for r in rows]) for z in self._in(form))
        sizes: dict[int, int] = {}
        depths: dict[int, int] = {}
        for z in self._in_order(places):
            form = self.by_atom[z].form
            inner = [j for j in self._in(form) if j in sizes]
            size = sum(map(len, algebra.affine_parts(form))) + sum(sizes[j] for j in inner)
            depth = 1 + max((depths[j] for j in inner), default=0)
            if depth <= _CHAIN and (uses[z] - 2) * size <= _FILL:
                sizes[z], depths[z] = size, depth
            else:
                left[places[z]] = rows[places[z]]
                del self.by_atom[z]
        self._forms = {k: form for k, form in self._forms.items() if form and owner[k] != KINK}
        return [left[k] for k in sorted(left)]

    def _stays_linear(self, form: Form) -> bool:
        if form.terms or self._algebra.kinks_in(form):
            return False
        return not (self.by_atom and any(map(self.form_of, form.linear)))

    def _own_atoms(self, form: Form, owner: int) -> set[int]:
        if owner == LEADER:
            return {k for k in self._algebra.atoms_in(form) if self._atoms.owner[k] == LEADER}
        parts = self._algebra.affine_parts(form)
        return {k for linear in parts for k in self._algebra.own_part(linear, owner)}

    def _users(self, rows: list[Row], owner: int) -> dict[int, list[int]]:
        users: dict[int, list[int]] = {}
        for k, row in enumerate(rows):
            for atom in self._own_atoms(row.form, owner):
                users.setdefault(atom, []).append(k)
        return users

    def _choices(self, row: Row, owner: int = LEADER) -> list[int]:
        """The variables for which an equation can be solved, the most natural first."""
        owners, form, rest = self._atoms.owner, row.form, Form()
        rest.terms, rest.linear = (
            form.terms,
            {k: a for k, a in form.linear.items() if owners[k] != owner},
        )
        barred = self._own_atoms(rest, owner)
        reached = [z for z in self._own_atoms(form, owner) if z in self.by_atom]
        barred.update(reached)
        for z in reached:  # a variable may not stand in its own definition through others
            inner = self._own_atoms(self.by_atom[z].form, owner) - barred
            barred |= inner
            reached += [j for j in inner if j in self.by_atom]
        choices = [
            k
            for k, factor in form.linear.items()
            if factor and owners[k] == owner and k not in barred and self._can_vary(k)
        ]
        return sorted(
            choices, key=lambda k: (self._side(k, row), self._trends.of_atom(k) != ANYWHERE)
        )

    def _can_vary(self, atom: int) -> bool:
        lower, upper = self._trends.of_atom(atom)
        return lower < upper and self._atoms.objects[atom].is_continuous()

    def _side(self, atom: int, row: Row) -> int:
        """0 for a variable that is the left side, 1 for the right side, and else 2."""
        relation, variable = row.source.expr, self._atoms.objects[atom]
        sides = relation.args if relation.__class__ is EqualityExpression else (None, None)
        return 0 if sides[0] is variable else 1 if sides[1] is variable else 2

    def _is_alone(self, atom: int, row: Row) -> bool:
        return self._side(atom, row) < 2

    def _is_meant(self, atom: int, row: Row) -> bool:
        """Whether the equation reads as its definition, and not as a balance of equals."""
        is_unbounded = self._trends.of_atom(atom) == ANYWHERE
        return self._is_alone(atom, row) or (is_unbounded and bool(row.form.terms))

    def _is_free(self, atom: int, row: Row) -> bool:
        return self.limits(atom, self._solved(atom, row)) == ANYWHERE

    def limits(self, atom: int, form: Form) -> Range:
        """Those bounds of a variable that its definition does not imply."""
        lower, upper = ends = self._trends.of_atom(atom)
        least, most = ANYWHERE if ends == ANYWHERE else self._trends.range(form)
        return -math.inf if least >= lower else lower, math.inf if most <= upper else upper

    def _solved(self, atom: int, row: Row) -> Form:
        factor = row.form.linear[atom]
        form = self._algebra.sum([(-1 / factor, row.form)], row.upper / factor)
        del form.linear[atom]
        return form

    def _define(self, atom: int, row: Row, owner: int) -> None:
        uses_rivals = owner != LEADER and bool(self._algebra.foreign(row.form, owner))
        definition = Definition(owner, atom, row.source, uses_rivals, self._solved(atom, row))
        self._any_uses_rivals |= uses_rivals
        definition.shift = self._atoms.add(definition, SHIFT)
        definition.form.linear[definition.shift] = 1 / row.form.linear[atom]
        self.by_atom[atom] = definition

    def _in(self, form: Form) -> list[int]:
        """The defined variables that stand in a form, other than through aggregates."""
        return [atom for atom in self._algebra.atoms_in(form) if atom in self.by_atom]

    def _in_order(self, atoms: Iterable[int]) -> list[int]:
        """Each after those of them that its definition uses."""
        among = dict.fromkeys(atoms)
        uses = {z: [j for j in self._in(self.by_atom[z].form) if j in among] for z in among}
        return list(TopologicalSorter(uses).static_order())

    def substituted(self, form: Form, user: int, source: Any) -> Form:
        """The form without defined variables, for a function or a row of the player `user`."""
        try:
            result = self._substituted(form)
        except (ArithmeticError, ValueError) as error:
            raise BilevelError(
                f"'{source.name}' is undefined at the values that equations give its variables "
                f"({error}). Change it, or those equations."
            ) from error
        is_open = self._any_uses_rivals and result is not form and user != LEADER
        for atom in self._algebra.atoms_in(result) if is_open else ():
            found = self._atoms.objects[atom]
            if self._atoms.owner[atom] == SHIFT and found.uses_rivals and found.owner != user:
                raise self._through_rivals(source, found)
        return result

    def _through_rivals(self, source: Any, definition: Definition) -> BilevelError:
        return BilevelError(
            f"'{source.name}' uses '{self._atoms.objects[definition.atom].name}', which "
            f"'{definition.constraint.name}' defines by the variables of other followers. Only "
            "its own follower and the leader can use that. Declare it as an Expression."
        )

    def _substituted(self, form: Form) -> Form:
        atoms = self._algebra.outer_atoms(form)
        forms = {k: found for k in atoms if (found := self.form_of(k))}
        return self._algebra.substituted(form, forms) if forms else form

    def form_of(self, atom: int) -> Form | None:
        """What takes an atom's place, or None if no definition bears on it."""
        owner, definition = self._atoms.owner[atom], self.by_atom.get(atom)
        if definition is None and owner != AGGREGATE and owner != KINK:
            return None
        if atom in self._forms:
            return self._forms[atom]
        thing, found = self._atoms.objects[atom], None
        if definition is not None:
            if atom in self._is_open:  # a cycle, which runs through several followers
                raise self._through_rivals(definition.constraint, definition)
            self._is_open.add(atom)
            found = self.substituted(definition.form, definition.owner, definition.constraint)
        elif owner == KINK:
            pieces = [self._substituted(piece) for piece in thing.pieces]
            if pieces != list(thing.pieces):
                found = self._maxima.like(thing, pieces)
        elif defined := [k for k in thing if k in self.by_atom]:
            if self._atoms.spans_ranks(atom):
                raise BilevelError(
                    f"An Aggregate uses '{self._atoms.objects[min(defined)].name}', which "
                    f"'{self.by_atom[min(defined)].constraint.name}' makes nonlinear or shared. "
                    "An MPI run cannot sum that. Solve this model without comm."
                )
            found = self._substituted(affine(thing))
            found.linear = self._atoms.lift(found.linear, own_too=False)
        self._forms[atom] = found
        return found

    def resolve(self) -> list[tuple[Definition, Form]]:
        """The definitions that are new since the last call, each in the variables that remain."""
        new = self._in_order(z for z in self.by_atom if z not in self._forms)
        return [(self.by_atom[z], self.form_of(z) or Form()) for z in new]
