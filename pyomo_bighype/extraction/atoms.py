"""The numbering of variables, aggregates and multipliers while a model is read."""

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_bighype.extraction.domains import identities
from pyomo_bighype.extraction.ownership import Players
from pyomo_bighype.modeling.duals import Multipliers
from pyomo_bighype.numerics.arrays import Array

# An atom's owner is a follower's index, or one of these.
LEADER, AGGREGATE, DUAL = -1, -2, -3
KINK, SHIFT, NOBODY = -4, -5, -6  # of a `Kink`, a `Definition`, and a variable that is substituted

# A long sum of one follower's variables makes a dense block in its Hessian, unless it is lifted.
# Among many followers each such aggregate widens the coupling, so only far longer ones are.
_FEW_FOLLOWERS, _LONG_AMONG_FEW, _LONG_AMONG_MANY = 8, 12, 100
_NESTED_AGGREGATES = 8  # a sum of more aggregates than this becomes one


class Atoms:
    """`objects[k]` is the k-th atom's Var, or for an aggregate its row as {atom: factor}."""

    def __init__(self, players: Players) -> None:
        self._players = players
        self._index = {id(player): i for i, player in enumerate(players.followers)}
        self._index[id(players.leader)] = LEADER
        self.objects: list[Any] = []
        self.owner: list[int] = []
        for player in (players.leader, *players.followers):
            self.objects += player.variables
            self.owner += [self._index[id(player)]] * len(player.variables)
        self.listed = len(self.objects)  # so many come first, and are variables of active blocks
        self.number = dict(zip(map(id, self.objects), range(self.listed)))
        self._aggregates: dict[Any, int] = {}
        few = len(players.followers) <= _FEW_FOLLOWERS
        self._long = _LONG_AMONG_FEW if few else _LONG_AMONG_MANY

    @cached_property
    def by_id(self) -> tuple[Array, Array]:
        """The sorted ids of the listed variables and their atoms, and at the end a miss."""
        order = np.argsort(ids := identities(self.objects[: self.listed]))
        return np.r_[ids[order], np.uint64(0)], np.r_[order, 0]

    def add(self, thing: Any, owner: int) -> int:
        self.objects.append(thing)
        self.owner.append(owner)
        return len(self.owner) - 1

    def spans_ranks(self, aggregate: int) -> bool:
        """Whether an aggregate has parts that this process does not know."""
        return False

    def adopt(self, variable: Any) -> int:
        """Number a variable that the scan of the active blocks did not list."""
        if type(variable.parent_component()) is Multipliers:
            owner = DUAL
        else:
            owner = self._index[id(self._players.adopt(variable))]
        self.number[id(variable)] = atom = self.add(variable, owner)
        return atom

    def lift(self, linear: dict[int, float], own_too: bool) -> dict[int, float]:
        """The form with its sum over several followers replaced by one aggregate.

        With `own_too`, a long sum over one follower's variables is replaced as well.
        """
        if len(linear) < 2:
            return linear
        owner = self.owner
        owners = [owner[atom] for atom in linear]
        if owners.count(AGGREGATE) > _NESTED_AGGREGATES:
            return self.lift(self.expand(linear), own_too)
        followers = [i for i in owners if i >= 0]
        several = bool(followers) and followers.count(followers[0]) < len(followers)
        if not (several or (own_too and len(followers) > self._long)):
            return linear
        row = sorted([item for item in linear.items() if owner[item[0]] >= 0 and item[1]])
        rest = {atom: factor for atom, factor in linear.items() if owner[atom] < 0}
        if row:
            unit = row[0][1]
            atom = self.aggregate(tuple(row if unit == 1 else [(k, a / unit) for k, a in row]))
            rest[atom] = rest.get(atom, 0.0) + unit
        return rest

    def aggregate(self, row: tuple[tuple[int, float], ...]) -> int:
        """The atom of a sum of follower variables. Equal sums are one aggregate."""
        atom = self._aggregates.get(row)
        if atom is None:
            atom = self._aggregates[row] = self.add(dict(row), AGGREGATE)
        return atom

    def expand(self, linear: dict[int, float]) -> dict[int, float]:
        """The form with each aggregate written out, and without zeros."""
        result: dict[int, float] = {}
        for atom, factor in linear.items():
            row = self.objects[atom] if self.owner[atom] == AGGREGATE else {atom: 1.0}
            for part, weight in row.items():
                result[part] = result.get(part, 0.0) + factor * weight
        return {atom: factor for atom, factor in result.items() if factor}
