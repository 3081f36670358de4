"""What a rank must load but cannot compute alone: the rest of each aggregate, and the prices."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo_bighype.game.game import Point
from pyomo_bighype.modeling.remainder import Remainder
from pyomo_bighype.numerics.arrays import Array, Sparse
from pyomo_bighype.numerics.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Totals:
    """This rank adds `(parts @ y + dual_parts @ multipliers + constants)[k]` to `targets[k]`.

    The sums are taken in advance, by `record`, so that any one rank can load a point later.
    """

    ranks: Ranks
    targets: list[Any]  # a `Remainder`, or the `SharedValue` of a price
    parts: Sparse
    dual_parts: Sparse
    constants: Array
    prices: list[tuple[Any, int, float]]  # a priced constraint, its target, the sign of its `dual`
    dual_map: Sparse  # gives the problem's `dual_columns` from the multipliers
    dual_terms: Sparse  # gives this rank's part of the game's duals from those
    _known: list[tuple[Point, list[float], Array]] = field(default_factory=list)

    def record(self, point: Point, v: Array) -> None:
        """All ranks call this together, for each point that may be loaded."""
        own = self.parts @ point.y + self.dual_parts @ point.multipliers + self.constants
        is_rest = [isinstance(target, Remainder) for target in self.targets]
        self._known.append((point, (self.ranks.sum(own) - own * is_rest).tolist(), v))

    def summed(self, duals: Array) -> Array:
        return self.ranks.sum(self.dual_terms @ duals)

    def stacked(self, point: Point) -> Array:
        return next(v for known, _, v in self._known if known is point)

    def values(self, point: Point) -> Iterator[tuple[Any, float]]:
        return zip(self.targets, self._at(point))

    def duals(self, point: Point) -> list[tuple[Any, float]]:
        values = self._at(point)
        return [(constraint, sign * values[k]) for constraint, k, sign in self.prices]

    def _at(self, point: Point) -> list[float]:
        return next(values for known, values, _ in self._known if known is point)
