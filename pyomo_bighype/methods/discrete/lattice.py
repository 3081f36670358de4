"""The values that the leader's integers can take, as far as linear rows tell."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.followers.cut import Cut
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.residuals import scales
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, scale

WHOLE = 1e-6  # a value or a bound that is this near to a whole number is that number
_MET = 1e-9  # of a row's terms; a smaller excess is a rounding error


def require_no_integers(game: Game, user: str, remedy: str) -> None:
    for j in np.flatnonzero(game.x_integer)[:1]:
        raise BilevelError(
            f"'{game.names.x(j)}' is a discrete variable of the leader, which {user} cannot move. "
            f"{remedy}, or fix it."
        )


class Lattice:
    """The integers of a scaled game, counted in the model's own units.

    `rows` and `sides` hold the leader's linear constraints on x alone, and then the `cuts` that
    followers have needed so far. `box` bounds x, and `bounds` the integers.

    A step changes one integer by one. With n integers, step j raises the j-th and step n + j
    lowers it.
    """

    def __init__(self, game: Game, box: Box) -> None:
        self.game, self.box, self.columns = game, box, np.flatnonzero(game.x_integer)
        self._per_unit = scales(game).x[self.columns]
        self.units, self.count = 1 / self._per_unit, len(self.columns)
        lower, upper = (self.values(end) for end in box)
        self.bounds = Box(np.ceil(lower - WHOLE) + 0.0, np.floor(upper + WHOLE))
        self.is_binary = self.bounds.upper - self.bounds.lower == 1
        self.is_mixed = bool((~game.x_integer & (game.x_lower < game.x_upper)).any())
        is_other = np.r_[~game.x_integer, np.ones(game.width - game.m)]
        self.uses_others = game.constraints.pattern @ is_other > 0  # than integers, by constraint
        self.is_linear = (game.constraints.degree == 1) & ~game.is_coupled
        own = np.flatnonzero(self.is_linear)
        self.rows, shift = game.constraints.linear[own][:, : game.m], game.constraints.constant[own]
        self.sides = Box(game.lower[own] - shift, game.upper[own] - shift)
        self.cuts: list[Cut] = []

    def values(self, x: Array) -> Array:
        """The integers in x, which may be fractions."""
        return x[self.columns] * self._per_unit

    def decision(self, whole: Array, x: Array) -> Array:
        """x with these values for its integers."""
        x = x.copy()
        x[self.columns] = whole / self._per_unit
        return x

    def within(self, bounds: Box) -> Box:
        """The leader's own bounds on x, with these for its integers."""
        return Box(*map(self.decision, bounds, (self.game.x_lower, self.game.x_upper)))

    def steps(self, whole: Array) -> Array:
        """Those that the bounds allow."""
        return np.flatnonzero(np.r_[whole < self.bounds.upper, whole > self.bounds.lower])

    def moved(self, whole: Array, *steps: int) -> Array:
        whole = whole.copy()
        for step in steps:
            whole[step % self.count] += 1 if step < self.count else -1
        return whole

    def add(self, cuts: list[Cut]) -> None:
        """Those that hold only near their origin are left out: the next integer is not near."""
        if not (cuts := [cut for cut in cuts if cut.origin is None]):
            return
        self.cuts += cuts
        columns, normals, limits, *_ = zip(*cuts)
        data = np.concatenate(normals), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
        added = sp.csr_array(data, shape=(len(cuts), self.game.m))
        self.rows = sp.vstack([self.rows, added], format="csr")
        self.sides = Box(*np.hstack([self.sides, (np.full(len(cuts), -np.inf), limits)]))
        self.__dict__.pop("_on_integers", None)

    @cached_property
    def _on_integers(self) -> tuple[Sparse, Box]:
        """The rows in the integers alone, with sides as wide as the other variables make them."""
        rows, at = self.rows, entry_rows(self.rows)
        is_other = ~self.game.x_integer[rows.indices] & (rows.data != 0)
        ends = rows.data[is_other] * np.array(self.box)[:, rows.indices[is_other]]
        least, most = (np.bincount(at[is_other], e, rows.shape[0]) for e in np.sort(ends, axis=0))
        sides = Box(self.sides.lower - most, self.sides.upper - least)
        return scale(sp.csr_array(rows[:, self.columns]), None, self.units), sides

    def _room(self, whole: Array) -> Box:
        """By how much each row may change from its value here."""
        rows, sides = self._on_integers
        values, margin = rows @ whole, _MET * (abs(rows) @ (1 + np.abs(whole)) + 1e-3)
        return Box(sides.lower - values - margin, sides.upper - values + margin)

    def allows(self, whole: Array, by_cuts_alone: bool = False) -> bool:
        """False where no values of the other variables can meet some row."""
        room = self._room(whole)
        is_met = (room.lower <= 0) & (room.upper >= 0)
        return bool(is_met[self.is_linear.sum() * by_cuts_alone :].all())

    def allows_integers(self, x: Array) -> bool:
        return self.allows(self.values(x).round())

    def contains(self, x: Array) -> bool:
        """Whether the whole decision meets the rows."""
        values = self.rows @ x
        return bool(
            (np.abs(values - self.sides.clip(values)) <= WHOLE * (1 + np.abs(values))).all()
        )

    def allowed_steps(self, whole: Array) -> Array:
        """Marks the steps from here that end at a point which the rows and bounds allow."""
        rows, room = self._on_integers[0], self._room(whole)
        is_missed, at = (room.lower > 0) | (room.upper < 0), entry_rows(rows)
        missed = [
            np.bincount(rows.indices, 1.0 * is_out - is_missed[at], self.count) + is_missed.sum()
            for change in (rows.data, -rows.data)
            for is_out in [(change < room.lower[at]) | (change > room.upper[at])]
        ]
        is_within = np.r_[whole < self.bounds.upper, whole > self.bounds.lower]
        return is_within & (np.concatenate(missed) == 0)
