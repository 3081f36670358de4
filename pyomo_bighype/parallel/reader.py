"""Reads one rank's model, in which only an `Aggregate` reaches the followers of other ranks."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Expression

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.algebra import Kink, affine
from pyomo_bighype.extraction.atoms import AGGREGATE, DUAL, KINK, LEADER, Atoms
from pyomo_bighype.extraction.definitions import Row
from pyomo_bighype.extraction.expressions import Form, Node, Walker
from pyomo_bighype.extraction.ownership import Players
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.extraction.reader import Reader
from pyomo_bighype.extraction.sharing import Sharing
from pyomo_bighype.modeling.aggregate import Aggregate
from pyomo_bighype.modeling.players import FollowerData
from pyomo_bighype.modeling.remainder import Remainder
from pyomo_bighype.modeling.shared import SharedValue
from pyomo_bighype.numerics.ranks import Ranks
from pyomo_bighype.parallel.agreement import require_same_names


class RankAtoms(Atoms):
    """`declared` maps each sum over all ranks to what a solve loads for it, in a common order."""

    def __init__(self, players: Players) -> None:
        super().__init__(players)
        self.declared: dict[int, Any] = {}

    def declare(self, row: dict[int, float], target: Any) -> int:
        atom = self.add(row, AGGREGATE)
        self.declared[atom] = target
        return atom

    def spans_ranks(self, aggregate: int) -> bool:
        return aggregate in self.declared

    def lift(self, linear: dict[int, float], own_too: bool) -> dict[int, float]:
        """Declared sums stay whole. So do a follower's own, which as rows of K would cross ranks.

        An undeclared sum over several followers is lifted only to be cheap until it is refused.
        """
        owner = self.owner
        followers = {atom: factor for atom, factor in linear.items() if owner[atom] >= 0}
        if len(followers) < 2 or (lifted := super().lift(followers, False)) is followers:
            return linear
        rest = {atom: factor for atom, factor in linear.items() if owner[atom] < 0}
        return rest | {atom: rest.get(atom, 0.0) + factor for atom, factor in lifted.items()}

    def expand(self, linear: dict[int, float]) -> dict[int, float]:
        whole = {k: a for k, a in linear.items() if k in self.declared and a}
        return super().expand({k: a for k, a in linear.items() if k not in whole}) | whole


class RankWalker(Walker):
    """`outside` lists each plain Expression outside the followers, with its first user."""

    atoms: RankAtoms

    def __init__(self, atoms: RankAtoms, aggregates: list[Any]) -> None:
        super().__init__(atoms)
        self.outside: list[tuple[Any, Form, Any]] = []
        self.constants: list[float] = []  # this rank's, in each aggregate
        self._aggregates = {id(node) for node in aggregates}
        self._forms = []
        for node in aggregates:
            part, form = self._part(node), Form()
            form.linear[atoms.declare(part.linear, Remainder(node))] = 1.0
            self.constants.append(part.constant)
            self._forms.append((node, form))
        self._named.clear()  # an Expression that only Aggregates use may be a partial sum
        self.outside.clear()

    def begin(self, constants: list[float]) -> None:
        """From here on each Aggregate is its sum over all ranks, with these constants."""
        for (node, form), constant in zip(self._forms, constants):
            form.constant = constant
            self._named[id(node)] = form

    def _part(self, node: Any) -> Form:
        form = self._declared_aggregate(node, self.read(node.expr, 1.0, node))
        form.linear = self.atoms.expand(form.linear)
        for atom in form.linear:
            if self.atoms.owner[atom] < 0:
                raise BilevelError(
                    f"Aggregate '{node.name}' uses '{self.atoms.objects[atom].name}', which is no "
                    "variable of a follower, and would count once for each rank. Add that term "
                    "outside the Aggregate, in an Expression."
                )
        return form

    def _form(self, node: Any) -> Form:
        if (form := self._named.get(id(node))) is not None:
            return form
        if id(node) in self._aggregates:
            raise BilevelError(
                f"Aggregate '{self._source.name}' uses '{node.name}', which is a sum over all "
                "ranks already. Declare the outer one as an Expression."
            )
        form = super()._form(node)
        if id(node) in self._named and _is_outside(node):
            self.outside.append((node, form, self._source))
        return form


class RankReader(Reader):
    """All ranks construct it together. `notes` are for the user, and the same on all of them."""

    atoms: RankAtoms
    walker: RankWalker

    def __init__(
        self, players: Players, need_objective: bool, purpose: Purpose, ranks: Ranks
    ) -> None:
        self.ranks = ranks
        self.notes: list[str] = []
        aggregates = sorted(_aggregates(players.model), key=lambda node: node.name)
        require_same_names(ranks, "Aggregate", aggregates)
        require_same_names(ranks, "SharedConstraint", players.shared)
        walker = RankWalker(RankAtoms(players), aggregates)
        self._check_constants(aggregates, walker, len(players.followers))
        walker.begin(ranks.sum(np.array(walker.constants, dtype=float)).tolist())
        super().__init__(players, need_objective, purpose, walker)
        for atom in self.atoms.declared if self.definitions.by_atom else ():
            self.definitions.form_of(atom)  # which refuses a sum of defined variables

    def _check_constants(self, aggregates: list[Any], walker: RankWalker, followers: int) -> None:
        """Each rank's constant is summed. One that is the same on all may be meant just once."""
        terms = [len(walker.atoms.objects[atom]) for atom in walker.atoms.declared]
        own = np.array([walker.constants, terms], dtype=float)
        most, least = self.ranks.max(np.array([own, -own]))
        same = most == -least
        for k in np.flatnonzero(own[0]).tolist():
            fault = f"Aggregate '{aggregates[k].name}' holds the constant {own[0, k]:g}"
            remedy = "A constant that belongs to no follower goes outside it, in an Expression."
            if same[0, k] and not same[1, k]:
                raise BilevelError(f"{fault} on every rank, and would sum it. {remedy}")
            if not followers:
                raise BilevelError(f"{fault} on a rank that has no follower. {remedy}")
            if same[0, k] and not self.notes:
                self.notes.append(f"{fault} on every rank, and sums it over them. {remedy}")

    def _restrict_follower(
        self, i: int, linear: dict[int, float], lower: float, upper: float, source: Any,
        terms: Sequence[tuple[float, Node]] = (),
    ) -> None:  # fmt: skip
        curved = Form()
        curved.terms += terms
        self.check_own(self.atoms.declared.keys() & self.algebra.atoms_in(curved), i, source)
        super()._restrict_follower(i, linear, lower, upper, source, terms)

    def check_own(self, atoms: Iterable[int], i: int, constraint: Any) -> None:
        for atom in self.atoms.declared.keys() & atoms:
            raise BilevelError(
                f"Constraint '{constraint.name}' uses the Aggregate "
                f"'{self.atoms.declared[atom].aggregate.name}', which holds other followers' "
                "variables. Declare it outside the followers as a SharedConstraint."
            )
        super().check_own(atoms, i, constraint)

    def _may_define_for_leader(self) -> bool:
        """No rank knows which of the leader's variables the followers of all ranks use."""
        return False

    def _sharing(self) -> Sharing:
        return _RankSharing(self)

    def name(self, atom: int) -> str:
        thing = self.atoms.declared.get(atom, self.atoms.objects[atom])
        return thing.role if isinstance(thing, Kink) else thing.name


class _RankSharing(Sharing):
    _reader: RankReader
    _atoms: RankAtoms

    def read(self, row: Row) -> None:
        (lower, form, upper, constraint), reader = row, self._reader
        form.linear = self._atoms.expand(form.linear)
        owner, declared, atoms = (
            self._atoms.owner,
            self._atoms.declared,
            self._algebra.atoms_in(form),
        )
        sharing, has_sums = constraint.parent_component().sharing, declared.keys() & atoms
        if any(owner[atom] == DUAL for atom in atoms):
            return super().read(row)  # which refuses it
        is_partial = any(owner[k] >= 0 or owner[k] == AGGREGATE for k in atoms - declared.keys())
        if sharing == "allocated" and (has_sums or is_partial):
            raise BilevelError(
                f"SharedConstraint '{constraint.name}' is allocated, which an MPI run cannot do: "
                "no rank knows all the followers. Give the leader a variable for each follower's "
                "part, with a Constraint on their sum, or use sharing='priced'."
            )
        if is_partial:
            raise BilevelError(
                f"SharedConstraint '{constraint.name}' would see only this rank's followers. "
                "Declare its sum over followers as an Aggregate."
            )
        parts = self._algebra.affine_parts(form)
        factors = [sorted((reader.name(k), a) for k, a in linear.items()) for linear in parts]
        numbers = [self._algebra.operand(k).constant for _, node in form.terms for k in node[1]]
        stated = factors, numbers, [weight for weight, _ in form.terms], sharing, lower, upper
        if reader.ranks.first(stated) != stated:
            raise BilevelError(
                f"SharedConstraint '{constraint.name}' is not as on rank 0. Build it from the "
                "same data on every rank."
            )
        if not has_sums:
            return reader.restrict(LEADER, form, lower, upper, constraint)
        uses: dict[int, dict[int, float]] = {}
        sums = {k: a for k, a in form.linear.items() if k in declared}
        for atom, factor in Atoms.expand(self._atoms, sums).items():
            uses.setdefault(owner[atom], {})[atom] = factor
        joint = affine({k: a for k, a in form.linear.items() if owner[k] == KINK})
        joint.terms = form.terms
        self._add_markets(row, uses, joint)

    def _sense_among(self, followers: Iterable[int]) -> float:
        return self._reader.ranks.max(super()._sense_among(followers))

    def _add_market(self, target: SharedValue, sign: float, excess: Form, is_free: bool) -> int:
        """Rank 0 holds each price player, and its price reaches all followers as an aggregate."""
        is_held = not self._reader.ranks.rank
        row = {super()._add_market(target, sign, excess, is_free): 1.0} if is_held else {}
        return self._atoms.declare(row, target)


def _aggregates(block: Any) -> Iterator[Any]:
    """The members of the Aggregates outside the followers. One inside is that follower's own."""
    for component in block.component_objects(Expression, descend_into=False):
        if isinstance(component, Aggregate):
            yield from component.values()
    for child in block.component_data_objects(Block, active=True, descend_into=False):
        if not isinstance(child, FollowerData):
            yield from _aggregates(child)


def _is_outside(node: Any) -> bool:
    """Whether a named expression is a component that no follower holds."""
    block = node.parent_block() if node.is_component_type() else None
    while block is not None and not isinstance(block, FollowerData):
        if block.parent_block() is None:
            return True
        block = block.parent_block()
    return False
