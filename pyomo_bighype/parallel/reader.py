"""Reads one rank's model, in which only an `Aggregate` reaches the followers of other ranks."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Expression

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.algebra import Kink, affine
from pyomo_bighype.extraction.atoms import AGGREGATE, DUAL, Atoms
from pyomo_bighype.extraction.expressions import Form, Node, Walker
from pyomo_bighype.extraction.ownership import Players
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.extraction.reader import Reader
from pyomo_bighype.extraction.sharing import Sharing
from pyomo_bighype.modeling.aggregate import Aggregate
from pyomo_bighype.modeling.duals import DualDomain
from pyomo_bighype.modeling.players import FollowerData
from pyomo_bighype.modeling.remainder import Remainder
from pyomo_bighype.numerics.ranks import Ranks
from pyomo_bighype.parallel.agreement import require_same_names
from pyomo_bighype.parallel.duals import DualSum, is_of_a_follower
from pyomo_bighype.parallel.sharing import RankSharing, in_natural_order


class RankAtoms(Atoms):
    """`declared` maps each sum over all ranks to what a solve loads for it, in a common order.

    The atoms of `dual_sums` are in a common order too.
    """

    def __init__(self, players: Players) -> None:
        super().__init__(players)
        self.declared: dict[int, Any] = {}
        self.dual_sums: dict[int, int | None] = {}  # with the declared sum that each belongs to

    def declare(self, row: dict[int, float], target: Any) -> int:
        atom = self.add(row, AGGREGATE)
        self.declared[atom] = target
        return atom

    def declare_duals(self, duals: DualSum, declared: int | None = None) -> int:
        self.dual_sums[atom := self.add(duals, DUAL)] = declared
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
        self.sizes: list[tuple[int, int]] = []  # its variables and its multipliers, likewise
        self._aggregates = {id(node) for node in aggregates}
        self._parts: list[tuple[Any, int, dict[int, float]]] = []
        for node in aggregates:
            part = self._part(node)
            duals = {k: a for k, a in part.linear.items() if atoms.owner[k] == DUAL}
            primal = {k: a for k, a in part.linear.items() if k not in duals}
            self.constants.append(part.constant)
            self.sizes.append((len(primal), len(duals)))
            self._parts.append((node, atoms.declare(primal, Remainder(node)), duals))
        self._named.clear()  # an Expression that only Aggregates use may be a partial sum
        self.outside.clear()

    def begin(self, ranks: Ranks) -> None:
        """From here on each Aggregate is its sum over all ranks. They call this together."""
        totals = ranks.sum(np.c_[self.constants, np.reshape(self.sizes, (-1, 2))]).tolist()
        for (node, atom, duals), (constant, variables, multipliers) in zip(self._parts, totals):
            form = affine({atom: 1.0} if variables or not multipliers else {}, constant)
            if multipliers:
                form.linear[self.atoms.declare_duals(DualSum(node.name, duals), atom)] = 1.0
            self._named[id(node)] = form

    def _part(self, node: Any) -> Form:
        form = self._declared_aggregate(node, self.read(node.expr, 1.0, node))
        form.linear = self.atoms.expand(form.linear)
        for atom in form.linear:
            owner = self.atoms.owner[atom]
            if owner < 0 and not (owner == DUAL and is_of_a_follower(self.atoms.objects[atom])):
                raise BilevelError(
                    f"Aggregate '{node.name}' uses '{self.atoms.objects[atom].name}', which is no "
                    "variable of a follower, nor its multiplier, and would count once for each "
                    "rank. Add that term outside the Aggregate, in an Expression."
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
        walker.begin(ranks)
        self._dual_domains: list[tuple[Form, float, float, DualDomain]] = []
        super().__init__(players, need_objective, purpose, walker)
        self._share_dual_domains()
        for atom in self.atoms.declared if self.definitions.by_atom else ():
            self.definitions.form_of(atom)  # which refuses a sum of defined variables

    def _check_constants(self, aggregates: list[Any], walker: RankWalker, followers: int) -> None:
        """Each rank's constant is summed. One that is the same on all may be meant just once."""
        terms = [sum(sizes) for sizes in walker.sizes]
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

    def _restrict_leader(self, form: Form, lower: float, upper: float, source: Any) -> None:
        if isinstance(source, DualDomain) and is_of_a_follower(source.variable):
            return self._dual_domains.append((form, lower, upper, source))
        super()._restrict_leader(form, lower, upper, source)

    def _share_dual_domains(self) -> None:
        """The bounds of a `dual_of` variable on one rank constrain the leader on all."""
        own = self._dual_domains
        told = [(s.variable.name, s.variable.fixed, lower, upper) for _, lower, upper, s in own]
        rows = []
        for rank, theirs in enumerate(self.ranks.gather(told)):
            for k, (name, fixed, lower, upper) in enumerate(theirs):
                parts = own[k][0].linear if rank == self.ranks.rank else {}
                rows.append((DualSum(name, parts, fixed=fixed), lower, upper))
        for duals, lower, upper in sorted(rows, key=lambda row: in_natural_order(row[0].name)):
            form = affine({self.atoms.declare_duals(duals): 1.0})
            super()._restrict_leader(form, lower, upper, DualDomain(duals))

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
        return RankSharing(self)

    def name(self, atom: int) -> str:
        thing = self.atoms.declared.get(atom, self.atoms.objects[atom])
        return thing.role if isinstance(thing, Kink) else thing.name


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
