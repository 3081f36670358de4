"""Reads each player's objective and constraints into forms, and refuses what has no place."""

import math
from array import array
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as ex
from pyomo.core import maximize, value
from pyomo.core.expr.visitor import identify_variables

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction import plain
from pyomo_bighype.extraction.algebra import Algebra, of_terms
from pyomo_bighype.extraction.atoms import DUAL, LEADER, SHIFT, Atoms
from pyomo_bighype.extraction.cones import Cones, has_root
from pyomo_bighype.extraction.defined import DefinedBounds
from pyomo_bighype.extraction.definitions import Definitions, Row
from pyomo_bighype.extraction.domains import bounds
from pyomo_bighype.extraction.expressions import Form, Node, Table, Walker, missing
from pyomo_bighype.extraction.hidden import Additions
from pyomo_bighype.extraction.kinks import Kinks
from pyomo_bighype.extraction.maxima import Maxima
from pyomo_bighype.extraction.ordered_sets import OrderedSets
from pyomo_bighype.extraction.ownership import Player, Players
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.extraction.sharing import Sharing
from pyomo_bighype.extraction.trends import Trends
from pyomo_bighype.game.templates import Template
from pyomo_bighype.modeling.duals import DualDomain
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.checkpoints import checkpoint


class _WithTerms(Table):
    """Nonlinear functions: their affine parts, and by template the rows, weights and operands."""

    def __init__(self) -> None:
        super().__init__()
        self.sources: list[Any] = []
        self.terms: defaultdict[Template, tuple[Any, Any, Any]] = defaultdict(
            lambda: (array("q"), array("d"), array("q"))
        )

    def add_terms(self, row: int, terms: Iterable[tuple[float, Node]]) -> None:
        for weight, (template, operands) in terms:
            lists = self.terms[template]
            lists[0].append(row)
            lists[1].append(weight)
            lists[2].extend(operands)


class Rows(_WithTerms):
    """Followers' rows, form <= 0 or form = 0. A row's multiplier times its sign is its `dual`."""

    def __init__(self) -> None:
        super().__init__()
        self.owners, self.signs = array("q"), array("d")

    def append(
        self, linear: dict[int, float], constant: float, owner: int, source: Any, sign: float
    ) -> None:
        self.add(linear, constant)
        self.owners.append(owner)
        self.sources.append(source)
        self.signs.append(sign)

    def extend(self, rows: plain.PlainRows, senses: Array) -> None:
        _extend(self.starts, np.int64(len(self.atoms)) + rows.matrix.indptr[1:])
        _extend(self.atoms, rows.matrix.indices)
        _extend(self.factors, rows.matrix.data)
        _extend(self.constants, rows.constants)
        _extend(self.owners, rows.owners)
        self.sources += rows.sources.tolist()
        _extend(self.signs, np.where(rows.is_lower, 1.0, -1.0) * senses[rows.owners])


class Sums(_WithTerms):
    """Objectives, and the leader's constraints."""

    def append(self, form: Form, source: Any) -> None:
        self.add_terms(len(self.sources), form.terms)
        self.add(form.linear, form.constant)
        self.sources.append(source)


class Reader:
    """A model's functions and rows over atoms, with every objective minimised."""

    def __init__(
        self, players: Players, need_objective: bool, purpose: Purpose = Purpose.DESCEND,
        walker: Walker | None = None,
    ) -> None:  # fmt: skip
        self.players, self.purpose = players, purpose
        self.walker = walker or Walker(Atoms(players))
        self.atoms = self.walker.atoms
        self.inequalities, self.equalities = Rows(), Rows()
        self.costs, self.objective, self.constraints = Sums(), Sums(), Sums()
        self.defined = Sums()  # the value of each `Definition` among its sources
        self.written = Sums()  # the leader's objective with its kinks, if a search needs that
        self.ranges: list[tuple[float, float]] = []  # of the leader's constraints
        self.bounds: dict[int, tuple[float, float]] = {}  # of allocations and prices
        self.needed: list[int] = []  # atoms whose current values have been read into a form
        self.senses = [_sense(player.objective()) for player in players.followers]
        self.sense = 1.0
        self.hidden = Additions(self.atoms, len(players.followers))
        self.algebra = Algebra(self.walker)
        self.trends = Trends(self.algebra, self._range_of)
        self.maxima = Maxima(self.algebra, self.trends)
        self.walker.read_kink = self.maxima.read
        self.definitions = Definitions(self.algebra, self.trends, self.maxima)
        self.cones = Cones(self.algebra, self.trends, self.maxima, self._divides_ball)
        self.kinks = Kinks(self, self.algebra, self.trends, self.maxima)
        self.sharing = self._sharing()

        self._read_followers()
        self._read_leader(need_objective)
        OrderedSets(self).read(players.ordered_sets)
        for constraint in players.shared:
            self.sharing.read(self._bounded(constraint))
        for variable in players.multipliers:
            self._read_dual_domain(variable)
        for source, cost in self.hidden.players:
            self.costs.append(cost, source)
        for player in players.followers:
            _require_a_decision(player)

    @cached_property
    def _priced(self) -> set[int]:
        """The constraints that have a `dual_of`."""
        return {id(v.parent_component().constraint(v.index())) for v in self.players.multipliers}

    def _divides_ball(self, constraint: Any) -> bool:
        is_as_written = self.purpose.keeps_columns or self.purpose is Purpose.POINT
        return not is_as_written and id(constraint) not in self._priced

    def _sharing(self) -> Sharing:
        return Sharing(self)

    def restrict(self, owner: int, form: Form, lower: float, upper: float, source: Any) -> None:
        """Add the row lower <= form <= upper to a follower, or to `LEADER`."""
        form = self.substituted(form, owner, source)
        if form.terms and owner != LEADER:
            lower, form, upper, _ = self.cones.in_row(Row(lower, form, upper, source), owner)
        if self.maxima.found:
            lower, form, upper = self.kinks.in_row(form, owner, lower, upper, source)
        if owner == LEADER:
            return self._restrict_leader(form, lower, upper, source)
        linear, shift = form.linear, form.constant
        if not {owner, LEADER}.issuperset(map(self.atoms.owner.__getitem__, linear)):
            self.check_own(linear := self.atoms.expand(linear), owner, source)
        self._restrict_follower(owner, linear, lower - shift, upper - shift, source, form.terms)

    def substituted(self, form: Form, owner: int, source: Any) -> Form:
        """A player's form without the variables that equations define."""
        is_any = self.definitions.by_atom
        return self.definitions.substituted(form, owner, source) if is_any else form

    def smooth_cost(self, form: Form, owner: int, source: Any) -> Form:
        """A player's cost without defined variables and kinks."""
        form = self.substituted(form, owner, source)
        if form.terms and owner != LEADER:
            form = self.cones.marked(form, owner)
        return self.kinks.in_cost(form, owner, source) if self.maxima.found else form

    @cached_property
    def has_integer_followers(self) -> bool:
        return not all(v.is_continuous() for p in self.players.followers for v in p.variables)

    @cached_property
    def has_bent_costs(self) -> bool:
        """Whether a follower's cost is not linear in its own variables, once all are read."""
        for template, (rows, _, operands) in self.costs.terms.items():
            for i, atoms in zip(rows, np.reshape(operands, (len(rows), -1)).tolist()):
                if self.algebra.is_bent(of_terms([(1.0, (template, tuple(atoms)))]), i):
                    return True
        return False

    def _range_of(self, atom: int) -> tuple[float, float]:
        """A variable's bounds. An analysis may be asked about a decision beyond them."""
        variable = self.atoms.objects[atom]
        lower, upper = self.bounds.get(atom) or bounds(variable)
        if self.purpose.moves_leader or self.atoms.owner[atom] != LEADER:
            return lower, upper
        held = variable.value
        return (lower, upper) if held is None else (min(lower, held), max(upper, held))

    def _read_dual_domain(self, variable: Any) -> None:
        if not variable.fixed and not variable.is_continuous():
            raise BilevelError(
                f"The multiplier '{variable.name}' has a discrete domain. Give it a range of "
                "reals, and set it equal to an integer variable in a constraint of the leader."
            )
        lower, upper = bounds(variable)
        if variable.fixed:  # every expression has been read by now, with the value in its place
            value = self.walker.read(variable, 1.0, variable).constant
            lower, upper = max(lower, value), min(upper, value)
        if lower > -math.inf or upper < math.inf:
            form, atom = Form(), self.atoms.number.get(id(variable))
            form.linear[self.atoms.adopt(variable) if atom is None else atom] = 1.0
            self._restrict_leader(form, lower, upper, DualDomain(variable))

    def _read_followers(self) -> None:
        """All rows come first, since any cost may use a variable that one of them defines."""
        followers, owner = self.players.followers, self.atoms.owner.__getitem__
        waiting = []
        for i, constraints in self._read_plain_rows():
            checkpoint()
            rows, allowed = list(map(self._bounded, constraints)), {i, LEADER}
            if any(
                row[1].terms or not allowed.issuperset(map(owner, row[1].linear)) for row in rows
            ):
                waiting.append((i, self.definitions.of_follower(i, rows, self._priced)))
                continue
            for lower, form, upper, constraint in rows:
                self._restrict_follower(i, form.linear, lower, upper, constraint)
        self._state_definitions()
        for i, rows in waiting:
            checkpoint()
            self.cones.beside = rows
            for lower, form, upper, constraint in rows:
                self.restrict(i, form, lower, upper, constraint)
        for group in plain.groups(followers):
            self._read_costs(group)

    def _read_plain_rows(self) -> list[tuple[int, list[Any]]]:
        """Returns the followers that have other constraints, each with those that are unread."""
        followers, others = self.players.followers, []
        owner, senses = np.array(self.atoms.owner, dtype=int), np.array(self.senses)
        for group in plain.groups(followers):
            rows, left = plain.plain_rows(self.walker, followers, group, owner)
            self.equalities.extend(rows.where(rows.is_equality), senses)
            self.inequalities.extend(rows.where(~rows.is_equality), senses)
            others += left
        return others

    def _read_costs(self, group: range) -> None:
        objectives = [self.players.followers[i].objective() for i in group]
        forms, terms = plain.costs(self.walker, objectives, self.senses[group.start : group.stop])
        if self.definitions.by_atom or self.maxima.found or any(has_root(t[0]) for t in terms):
            plain.spill(terms, forms)
        for template, rows, weights, operands in terms:
            lists = self.costs.terms[template]
            for whole, part in zip(lists, (group.start + rows, weights, operands.ravel())):
                _extend(whole, part)
        for i, form, objective in zip(group, forms, objectives):
            cost = self.smooth_cost(form, i, objective)
            cost.linear = self.atoms.lift(cost.linear, own_too=False)
            self.costs.append(cost, objective)

    def _read_leader(self, need_objective: bool) -> None:
        leader, operands = self.players.leader, len(self.walker.table.atoms)
        objective, goal = self.players.model, Form()
        if leader.objectives or need_objective:
            objective = leader.objective()
            self.sense = _sense(objective)
            goal = self.walker.read(objective.expr, self.sense, objective)
        rows = list(map(self._bounded, leader.constraints))
        if self._may_define_for_leader():
            seen = partial(self._kept_atoms, operands)
            rows = self.definitions.of_leader(rows, goal, seen, lambda: self.has_bent_costs)
            self._state_definitions()
        goal = self.substituted(goal, LEADER, objective)
        if self.purpose is Purpose.DESCEND and self.maxima.found and self.algebra.kinks_in(goal):
            self.written.append(self.kinks.as_written(goal), objective)
        self.objective.append(self.smooth_cost(goal, LEADER, objective), objective)
        for lower, form, upper, constraint in rows:
            self.restrict(LEADER, form, lower, upper, constraint)

    def _may_define_for_leader(self) -> bool:
        return self.purpose.is_solve

    def _kept_atoms(self, operands: int) -> Container[int]:
        """Those that followers use, which so many entries of the table of operands belong to."""
        if self.has_integer_followers:  # whose search takes fewer products than a definition makes
            return range(len(self.atoms.owner))
        kept = {*self.walker.table.atoms[:operands], *self.needed}
        for found in (
            self.costs,
            self.inequalities,
            self.equalities,
            self.constraints,
            self.defined,
        ):
            kept.update(found.atoms, *[lists[2] for lists in found.terms.values()])
        forms = [cost for _, cost in self.hidden.players]
        forms += [self._bounded(constraint).form for constraint in self.players.shared]
        return kept.union(*map(self.algebra.atoms_in, forms))

    def _state_definitions(self) -> None:
        """Note the value of each new one, and keep its variable's bounds as a row."""
        for definition, form in self.definitions.resolve():
            self.defined.append(self.kinks.as_written(form), definition)
            lower, upper = self.definitions.limits(definition.atom, form)
            source = DefinedBounds(definition.constraint, self.atoms.objects[definition.atom])
            if lower > -math.inf or upper < math.inf:
                self.restrict(definition.owner, form, lower, upper, source)

    def check_own(self, atoms: Iterable[int], i: int, constraint: Any) -> None:
        """Refuse a constraint of follower i on what neither it nor the leader decides."""
        for atom in atoms:
            owner, variable = self.atoms.owner[atom], self.atoms.objects[atom]
            if owner == DUAL:
                raise BilevelError(
                    f"Constraint '{constraint.name}' uses the multiplier '{variable.name}'. "
                    "Use dual_of in the leader's objective and constraints only."
                )
            if owner not in (i, LEADER, SHIFT):
                raise BilevelError(
                    f"Constraint '{constraint.name}' uses '{variable.name}', which belongs to "
                    "another follower. Declare it outside the followers as a SharedConstraint. If "
                    "one player decides both, as a market does over hours, make them one Follower."
                )

    def _bounded(self, constraint: Any) -> Row:
        try:
            relation = constraint.expr
            is_ranged = relation.__class__ is ex.RangedExpression
            if not is_ranged and _is_variable(relation.args[1]) and _is_variable(relation.args[0]):
                # Pyomo would build this difference as a new expression, which is slow.
                form = self.walker.read(relation.args[0], 1.0, constraint)
                self.walker.read(relation.args[1], -1.0, constraint, form)
                lower = 0.0 if relation.__class__ is ex.EqualityExpression else None
                upper: Any = 0.0
            else:
                lower, body, upper = constraint.to_bounded_expression()
                form = self.walker.read(body, 1.0, constraint)
            lower, upper = limit(lower, -math.inf), limit(upper, math.inf)
        except (ArithmeticError, ValueError, TypeError) as error:
            raise BilevelError(
                f"Constraint '{constraint.name}' has a bound that is missing, undefined or "
                f"variable ({error}). Give it a number, or write it as two constraints."
            ) from error
        constant, form.constant = form.constant, 0.0
        return Row(lower - constant, form, upper - constant, constraint)

    def _restrict_follower(
        self, i: int, linear: dict[int, float], lower: float, upper: float, source: Any,
        terms: Sequence[tuple[float, Node]] = (),
    ) -> None:  # fmt: skip
        sense = self.senses[i] if i < len(self.senses) else 1.0
        rows = self.equalities if lower == upper else self.inequalities
        if -math.inf < lower != upper:
            if terms:
                rows.add_terms(len(rows.owners), [(-weight, node) for weight, node in terms])
            rows.append({k: -a for k, a in linear.items()}, lower, i, source, sense)
        if upper < math.inf:
            if terms:
                rows.add_terms(len(rows.owners), terms)
            rows.append(linear, -upper, i, source, -sense)

    def _restrict_leader(self, form: Form, lower: float, upper: float, source: Any) -> None:
        if lower > -math.inf or upper < math.inf:
            self.constraints.append(form, source)
            self.ranges.append((lower, upper))


def _extend(whole: "array[Any]", part: Array) -> None:
    whole.frombytes(part.astype(whole.typecode, copy=False).tobytes())


def _require_a_decision(follower: Player) -> None:
    """A follower without variables would leave those that it seems to choose to the leader."""
    if follower.holds_variables():
        return
    for component in (*follower.objectives, *follower.constraints):
        for variable in identify_variables(component.expr, include_fixed=False):
            raise BilevelError(
                f"{follower.title} owns no variable, so it decides nothing in "
                f"'{component.name}'. Declare its variables inside it, or give it a Reference to "
                f"those that it chooses, such as '{variable.name}' if that is one."
            )


def limit(side: Any, absent: float) -> float:
    """The value of a constraint's side."""
    if side is None:
        return absent
    found = side if side.__class__ in native_numeric_types else value(side, exception=False)
    if found is None:
        raise ValueError(f"'{missing(side)}' has no value")
    if found - found and found != absent:
        raise ValueError(f"it is {found}")
    return float(found)


def _is_variable(node: Any) -> bool:
    return node.__class__ not in native_numeric_types and node.is_potentially_variable()


def _sense(objective: Any) -> float:
    return -1.0 if objective.sense == maximize else 1.0
