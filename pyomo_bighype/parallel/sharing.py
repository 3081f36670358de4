"""Shared constraints over the followers of all ranks, which hold them through Aggregates."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.algebra import affine
from pyomo_bighype.extraction.atoms import AGGREGATE, DUAL, KINK, LEADER, Atoms
from pyomo_bighype.extraction.definitions import Row
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.extraction.sharing import Parts, Share, Sharing
from pyomo_bighype.modeling.shared import SharedValue

if TYPE_CHECKING:
    from pyomo_bighype.parallel.reader import RankAtoms, RankReader


class RankSharing(Sharing):
    _reader: "RankReader"
    _atoms: "RankAtoms"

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
        if sharing == "allocated":
            return _RankAllocation(reader).read(row)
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


class _RankAllocation(Sharing):
    """Every rank's leader decides the parts of all followers, and each rank restricts its own."""

    _reader: "RankReader"
    _atoms: "RankAtoms"

    def _written_out(self, linear: dict[int, float]) -> dict[int, float]:
        return Atoms.expand(self._atoms, linear)

    def _followers(self, form: Form) -> list[int]:
        """A whole Aggregate holds several, however few of them this rank has."""
        if self._atoms.declared.keys() & self._algebra.atoms_in(form):
            return [-1, -2]
        return super()._followers(form)

    def _has_users(self, parts: Parts) -> bool:
        return bool(self._reader.ranks.max(int(super()._has_users(parts))))

    def _shares(self, row: Row, parts: Parts) -> list[Share]:
        """In the order of the followers' names, so that it does not depend on their split."""
        own, ranks = super()._shares(row, parts), self._reader.ranks
        told = [(part.key.name, part.value, least, most) for part, least, most, _ in own]
        shares = []
        for rank, theirs in enumerate(ranks.gather(told)):
            if rank == ranks.rank:
                shares += own
                continue
            for name, value, least, most in theirs:
                record = _Record(row.source.name, {_Block(name): value})
                shares.append(Share(SharedValue(record, _Block(name)), least, most, None))
        return sorted(shares, key=lambda share: in_natural_order(share.part.key.name))


class _Block(NamedTuple):
    """Stands for a follower of another rank."""

    name: str


class _Record(NamedTuple):
    """Stands for a shared constraint, so that the model's own lists only its own followers."""

    name: str
    allocation: dict[_Block, float | None]


def in_natural_order(name: str) -> list[Any]:
    """A key by which 'firm[2]' comes before 'firm[10]'."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]
