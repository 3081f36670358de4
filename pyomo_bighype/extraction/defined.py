"""The values of the variables that were substituted, and the duals of their equations."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.extraction.atoms import LEADER
from pyomo_bighype.extraction.hidden import Hidden, shown
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.numerics.arrays import Array


class DefinedBounds(Hidden):
    """The bounds of a variable that the constraint `source` defines, as a row on its definition."""

    def __init__(self, source: Any, variable: Any) -> None:
        super().__init__(source, "bounds")
        self.variable = variable

    @property
    def name(self) -> str:
        return f"bounds of {self.variable.name} in {self.source.name}"


class Shifted(NamedTuple):
    """The game's functions, of v and then of a shift in each definition's right-hand side."""

    costs: Functions
    rows: list[tuple[Functions, Array]]  # followers' rows, with the places of their multipliers
    objective: Functions
    constraints: Functions


@dataclass(frozen=True, eq=False)
class Defined:
    """The k-th constraint defines the k-th variable, whose value is `values(v)[k]`."""

    variables: list[Any]
    constraints: list[Any]
    owners: Array
    senses: Array  # of each one's player; zero for a follower without multipliers
    values: Functions
    shifted: Shifted
    bound_rows: list[tuple[Any, int, float]]  # a follower's variable, its row, the sign of its `rc`

    def of_followers(self, v: Array, multipliers: Array) -> list[tuple[Any, float]]:
        """The followers' equations with their duals."""
        known = np.flatnonzero((self.owners != LEADER) & (self.senses != 0))
        if not len(known):
            return []
        w = np.r_[v, np.zeros(len(self.owners))]
        slopes = self.shifted.costs.jacobian(w)[self.owners[known], len(v) + known]
        for rows, places in self.shifted.rows:
            slopes = slopes + rows.gradient(w, multipliers[places])[len(v) + known]
        return self._duals(known, slopes)

    def of_leader(self, v: Array, duals: Array) -> list[tuple[Any, float]]:
        """Likewise for the leader, whose objective has these derivatives in its other sides."""
        known, w = np.flatnonzero(self.owners == LEADER), np.r_[v, np.zeros(len(self.owners))]
        slopes = self.shifted.objective.gradient(w, np.ones(1))
        slopes = slopes - self.shifted.constraints.gradient(w, duals)
        return self._duals(known, slopes[len(v) + known])

    def _duals(self, known: Array, slopes: Array) -> list[tuple[Any, float]]:
        duals = (self.senses[known] * slopes + 0.0).tolist()
        return list(shown(zip([self.constraints[k] for k in known.tolist()], duals)))

    def reduced_costs(self, multipliers: Array) -> list[tuple[Any, float]]:
        """Those of the followers' defined variables."""
        known = np.flatnonzero((self.owners != LEADER) & (self.senses != 0)).tolist()
        costs = {id(self.variables[k]): 0.0 for k in known}
        for variable, row, sign in self.bound_rows:
            if id(variable) in costs:
                costs[id(variable)] += sign * float(multipliers[row])
        return [(self.variables[k], costs[id(self.variables[k])]) for k in known]
