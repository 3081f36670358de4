"""One rank's part of a game, with x and sigma numbered alike on all ranks."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.assembly import (
    Assembly,
    no_follower,
    require_continuous_followers,
)
from pyomo_bighype.extraction.atoms import AGGREGATE, DUAL, KINK, LEADER
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.extraction.hidden import Hidden
from pyomo_bighype.extraction.ownership import Players
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.numerics.arrays import Array, Sparse, from_entries
from pyomo_bighype.numerics.checkpoints import checkpoints
from pyomo_bighype.numerics.ranks import Ranks
from pyomo_bighype.parallel.agreement import digest, require_same_leader, require_same_names
from pyomo_bighype.parallel.duals import is_of_a_follower
from pyomo_bighype.parallel.reader import RankReader
from pyomo_bighype.parallel.totals import Totals
from pyomo_bighype.process import reading

_DECLARE = "Declare each sum over followers as an Aggregate, which is summed over all ranks"


def read_own_followers(
    model: Any, ranks: Ranks, need_objective: bool, poll: Callable[[], None], purpose: Purpose
) -> Problem:
    """This rank's part of the game, where there are several ranks."""
    with reading, checkpoints(poll):
        players = Players(model)
        if not ranks.sum(len(players.followers)):
            raise no_follower(model)
        problem = _RankAssembly(RankReader(players, need_objective, purpose, ranks)).problem()
        require_continuous_followers(problem.game)
        require_same_leader(problem)
    return problem


class _RankAssembly(Assembly):
    reader: RankReader

    def _reach_rivals_through_aggregates(self) -> None:
        """Only declared ones will do: any other use of a rival would miss the other ranks."""
        reader, owner = self.reader, np.array(self.atoms.owner, dtype=int)
        for source in [s for s, _ in reader.hidden.players if isinstance(s, Hidden)][:1]:
            raise BilevelError(
                f"The {source.name} needs a player of its own, which an MPI run cannot add. "
                "Solve this model without comm."
            )
        is_local = (owner >= 0) | (owner == AGGREGATE)
        is_local[list(reader.atoms.declared)] = False
        for atom in set(np.flatnonzero(owner == DUAL).tolist()) - reader.atoms.dual_sums.keys():
            is_local[atom] = is_of_a_follower(self.atoms.objects[atom])
        for functions, sums in (
            (self.costs, reader.costs),
            (self.objective, reader.objective),
            (self.constraints, reader.constraints),
        ):
            rows, atoms = functions.pattern.nonzero()
            unseen = is_local[atoms]
            if sums is reader.costs:
                unseen &= (owner[atoms] != rows) & (owner[atoms] != DUAL)
            for k in np.flatnonzero(unseen)[:1]:
                raise self._refusal(sums.sources[rows[k]], int(atoms[k]))
        for found in reader.defined.sources:
            for atom in reader.algebra.foreign(found.form, found.owner):
                if is_local[atom]:
                    raise self._refusal(found.constraint, atom)
        super()._reach_rivals_through_aggregates()
        self._refuse_ambiguous_names()

    def _refusal(self, source: Any, atom: int) -> BilevelError:
        owner, thing, reader = self.atoms.owner[atom], self.atoms.objects[atom], self.reader
        if owner == DUAL:
            return BilevelError(
                f"'{source.name}' uses the multiplier '{thing.name}', which only one rank knows. "
                "Use it through an Aggregate, to which the other ranks add theirs or nothing."
            )
        outside, atoms_in = reader.walker.outside, reader.algebra.atoms_in
        holders = (node for node, form, _ in outside if atom in atoms_in(form))
        variable = self.atoms.objects[next(iter(thing))] if owner == AGGREGATE else thing
        through = next((f" through '{node.name}'" for node in holders), "")
        return BilevelError(
            f"'{source.name}' uses '{variable.name}'{through}, and would see only this rank's "
            f"followers. {_DECLARE}."
        )

    def _refuse_ambiguous_names(self) -> None:
        """An Expression outside the followers must mean the same on all ranks that use it.

        Only this shows a plain sum over one follower to a rank, or over the followers' data.
        """
        reader = self.reader
        named = {node.name: (form, source) for node, form, source in reader.walker.outside}
        meanings = {name: self._meaning(form) for name, (form, _) in named.items()}
        everyone = reader.ranks.gather(meanings)
        for name, ours in meanings.items():
            if any(theirs.get(name, ours) != ours for theirs in everyone):
                raise BilevelError(
                    f"'{named[name][1].name}' uses '{name}', which differs between the ranks, as a "
                    f"sum over one rank's followers does. {_DECLARE}; move a follower's own "
                    "Expression into its block; and build the rest from the same data."
                )

    def _meaning(self, form: Form) -> int:
        """A digest of the form, which is the rank's own if the form uses its followers."""
        reader, owner = self.reader, self.atoms.owner
        atoms = reader.algebra.atoms_in(form)
        if not all(owner[k] in (LEADER, DUAL, KINK) or k in reader.atoms.declared for k in atoms):
            return -1 - reader.ranks.rank
        numbers = [form.constant, *form.linear.values(), *(weight for weight, _ in form.terms)]
        return digest(
            repr([[float(a) + 0.0 for a in numbers], [*map(reader.name, atoms)]]).encode()
        )

    def _used(self) -> Array:
        """What any rank uses of the leader's variables and of the aggregates, all have."""
        used, ranks, of_leader = super()._used(), self.reader.ranks, self.owner == LEADER
        variables = [self.atoms.objects[atom] for atom in np.flatnonzero(of_leader).tolist()]
        require_same_names(ranks, "variable", variables)
        common = np.r_[np.flatnonzero(of_leader), list(self.reader.atoms.declared)].astype(int)
        for _, price, _ in self.reader.sharing.prices:
            used[price] = True
        used[common] = ranks.max(used[common])
        sums = np.array(list(self.reader.atoms.dual_sums), dtype=int)
        self._dual_sums, used[sums] = sums[used[sums]], False  # `_choose_columns` adds them
        return used

    def _choose_columns(self) -> None:
        """The game's duals are sums over all ranks. `duals` are this rank's terms of any sum."""
        super()._choose_columns()
        if self.duals:  # each is of a shared constraint that is not priced
            super()._dual_map([], np.zeros(0))  # which refuses it
        sums, count = self._dual_sums, len(self._dual_sums)
        self.column[sums] = self.to_v.shape[1] + np.arange(count)
        added = from_entries(np.ones(count), sums, np.arange(count), (len(self.owner), count))
        self.to_v = sp.hstack([self.to_v, added], format="csr")
        self.duals = np.unique(self._terms_of(self.reader.atoms.dual_sums).indices).tolist()

    def _terms_of(self, dual_sums: Iterable[int]) -> Sparse:
        """Their factors on the atoms."""
        rows = [self.atoms.objects[atom].parts for atom in dual_sums]
        return from_entries(
            np.array([factor for row in rows for factor in row.values()], dtype=float),
            np.repeat(np.arange(len(rows)), [len(row) for row in rows]),
            np.array([atom for row in rows for atom in row], dtype=int),
            (len(rows), len(self.owner)),
        )

    def _dual_map(self, rows: list[Any], signs: Array) -> Sparse:
        self._own_map = super()._dual_map(rows, signs)
        return self._terms_of(self._dual_sums)[:, self.duals] @ self._own_map

    def problem(self) -> Problem:
        problem, reader = super().problem(), self.reader
        declared = list(reader.atoms.declared)
        rows, constants = self._rows_of(declared), np.zeros(len(declared))
        constants[: len(reader.walker.constants)] = reader.walker.constants
        constants += rows[:, self.idle] @ np.array([value for _, value in problem.idle])
        place = {atom: k for k, atom in enumerate(declared)}
        within = {k: place[atom] for k, atom in reader.atoms.dual_sums.items() if atom is not None}
        count, terms = len(within), self._terms_of(self._dual_sums)[:, self.duals]
        targets = from_entries(
            np.ones(count), [*within.values()], np.arange(count), (len(declared), count)
        )
        used = np.unique(terms.indices)
        totals = Totals(
            reader.ranks,
            list(reader.atoms.declared.values()),
            rows[:, self.y],
            targets @ self._terms_of(within)[:, self.duals] @ self._own_map,
            constants,
            [(constraint, place[atom], sign) for constraint, atom, sign in reader.sharing.prices],
            self._own_map[used],
            terms[:, used],
        )
        game = replace(
            problem.game,
            objective=replace(problem.game.objective, is_common=True),
            constraints=replace(problem.game.constraints, is_common=True),
            ranks=reader.ranks,
        )
        return replace(
            problem, game=game, prices=[], stale=[], totals=totals, notes=reader.notes,
            dual_columns=[problem.dual_columns[k] for k in used.tolist()],
        )  # fmt: skip
