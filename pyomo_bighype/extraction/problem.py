"""A model's `Game`, with the way back from its arrays to the Pyomo components."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, Protocol

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.atoms import LEADER
from pyomo_bighype.extraction.defined import Defined
from pyomo_bighype.extraction.hidden import shown
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.modeling.duals import LoadedDuals
from pyomo_bighype.numerics.arrays import Array, Sparse


class Totals(Protocol):
    """The values that one MPI rank must load, but cannot compute alone."""

    @property
    def dual_map(self) -> Sparse:
        """What D is in one process. Here the game's duals are sums of the `dual_columns`."""

    def summed(self, duals: Array) -> Array:
        """The game's duals, from each rank's values of its `dual_columns`."""

    def record(self, point: Point, v: Array) -> None: ...

    def stacked(self, point: Point) -> Array: ...

    def values(self, point: Point) -> Iterator[tuple[Any, float]]: ...

    def duals(self, point: Point) -> list[tuple[Any, float]]: ...


@dataclass(frozen=True, eq=False)
class Problem:
    """`x` and `y` hold the Var of each column of the game.

    An allocation or a price has a `SharedValue` in place of a Var. `rows` holds the source of each
    row of A and then of C: a Constraint, a `SharedValue`, or the Var whose bound it is.
    Any of these, and a constraint of the leader, may be `Hidden`.
    """

    model: Any
    game: Game
    sense: float  # the leader's objective as written is sense * game.objective
    objective: Any
    followers: list[Any]  # blocks; the game's markets and hidden followers come after them
    x: list[Any]
    y: list[Any]
    duals: list[tuple[Any, Any]]  # each `dual_of` variable, with its constraint
    dual_columns: list[Any]  # those among them that are columns of the game
    used_x: Array  # False for a variable of the leader that is hidden or stands in no expression
    idle: list[tuple[Any, float]]  # variables that nothing uses, with a value within their bounds
    constraints: list[Any]  # the leader's, by row
    rows: list[Any]
    row_signs: Array  # multiplier * sign is the `dual` of a Constraint's row; 0 for other rows
    bound_signs: Array  # likewise for the `rc` of the Var whose bound a row is
    prices: list[tuple[Any, int, float]]  # a priced constraint, its y, and the sign of its `dual`
    suffixes: list[Any]
    constraint_count: int  # the active ones of all players
    stale: list[Any] = field(default_factory=list)  # remainders that a serial solve clears
    totals: Totals | None = None  # in an MPI run
    notes: list[str] = field(default_factory=list)  # on how the model was understood
    is_reformulated: bool = False  # whether its form may rest on the variables' bounds
    has_frozen_rivals: bool = False  # whether a follower's cost holds its rivals' current values
    defined: Defined | None = None  # the variables that were substituted
    written: Functions | None = None  # the objective, where the game's has epigraphs for its kinks
    stated_x: Array | None = None  # the column of each decision as written, or -1 if substituted
    divisors: tuple[Array, Functions] | None = None  # rows that were divided, and by what

    def prepare(self, point: Point) -> Point:
        """Make a point ready to be loaded. In an MPI run, all ranks call this together."""
        if self.totals is not None:
            self.totals.record(point, self.game.stack(*point))
        return point

    def stacked(self, point: Point) -> Array:
        """The v of a point that has been prepared."""
        return self.game.stack(*point) if self.totals is None else self.totals.stacked(point)

    def as_stated(self, x: Array) -> Array:
        """A decision without its hidden entries, and with NaN for each substituted variable."""
        return x if self.stated_x is None else np.r_[x, np.nan][self.stated_x]

    def decision(self, point: Point) -> Iterator[tuple[Any, float]]:
        """Each variable of the leader with its value at the point."""
        yield from shown(zip(self.x, point.x.tolist()))
        if (defined := self.defined) is not None:
            pairs = zip(defined.variables, defined.values(self.stacked(point)).tolist())
            yield from compress(pairs, defined.owners == LEADER)

    def objective_at(self, point: Point, found: float) -> float:
        """The leader's objective as written. A search may stop with an epigraph above its kink."""
        value = found if self.written is None else float(self.written(self.stacked(point))[0])
        return self.sense * value

    def values(self, point: Point) -> Iterator[tuple[Any, float]]:
        """Each variable with its value at the point."""
        yield from shown(zip(self.x, point.x.tolist()))
        yield from self.reply(point)

    def reply(self, point: Point) -> Iterator[tuple[Any, float]]:
        """Likewise, without the leader's decision."""
        reply = zip(self.y, point.y.tolist())
        yield from shown(reply) if self.is_reformulated else reply
        if self.duals:
            duals = self.loaded_duals(point).by_id
            yield from ((var, duals.get(id(row), 0.0)) for var, row in self.duals if not var.fixed)
        if self.defined is not None:
            yield from zip(
                self.defined.variables, self.defined.values(self.stacked(point)).tolist()
            )
        yield from self.idle
        yield from ((remainder, 0.0) for remainder in self.stale)
        if self.totals is not None:
            yield from self.totals.values(point)

    def loaded_duals(self, point: Point) -> LoadedDuals:
        """The `dual` of each follower constraint and priced shared constraint, in parts."""
        stated, multipliers = np.flatnonzero(self.row_signs), self._undivided(point)
        prices = [(constraint, sign * float(point.y[j])) for constraint, j, sign in self.prices]
        prices = prices if self.totals is None else self.totals.duals(point)
        if self.defined is not None:
            prices += self.defined.of_followers(self.stacked(point), point.multipliers)
        return LoadedDuals(
            [self.rows[k] for k in stated.tolist()] + [constraint for constraint, _ in prices],
            (self.row_signs[stated] * multipliers[stated]).tolist() + [a for _, a in prices],
        )

    def _undivided(self, point: Point) -> Array:
        """The multipliers of the rows as written. A squared cone has none at its apex: NaN."""
        if self.divisors is None:
            return point.multipliers
        (rows, heights), multipliers = self.divisors, point.multipliers.copy()
        found = heights(self.stacked(point))
        multipliers[rows] /= np.where(found > 0, found, np.nan)
        return multipliers

    def dual_values(self, point: Point) -> ComponentMap:
        """The `dual` of each follower constraint and priced shared constraint."""
        loaded = self.loaded_duals(point)
        return ComponentMap((c, loaded.by_id[id(c)]) for c in loaded.constraints)

    def reduced_costs(self, point: Point) -> ComponentMap:
        """The derivative of each continuous follower's objective in its variables' bounds."""
        game, bounds = self.game, np.flatnonzero(self.bound_signs)
        costs = self.bound_signs[bounds] * point.multipliers[bounds]
        costs = np.bincount(game.R.indices[game.R.indptr[bounds]], costs, game.n).astype(float)
        has_none = game.is_price_player | (np.bincount(game.y_owner, game.y_integer, game.N) > 0)
        known = np.flatnonzero(~has_none[game.y_owner]).tolist()
        found = ComponentMap(shown(zip([self.y[j] for j in known], costs[known].tolist())))
        found.update(self.defined.reduced_costs(self._undivided(point)) if self.defined else ())
        return found


def required(variables: list[Any], needed: Array | bool = True) -> Array:
    """The values that the variables hold. Those that are not needed may have none."""
    values = current(variables)
    for k in np.flatnonzero(needed & ~np.isfinite(values))[:1]:
        raise BilevelError(f"'{variables[k].name}' has no finite value. Set one, or solve first.")
    for k in np.flatnonzero(~np.isfinite(values)):
        lower, upper = variables[k].bounds
        values[k] = np.clip(
            0.0, -np.inf if lower is None else lower, np.inf if upper is None else upper
        )
    return values


def current(variables: list[Any]) -> Array:
    """The values that the variables hold, with NaN for none."""
    return np.array([variable.value for variable in variables], dtype=float)
