"""The chain of reductions that every solve starts with, and the way back through it."""

from dataclasses import dataclass

import numpy as np

from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.presolve import penalties
from pyomo_bighype.presolve.penalties import Softening
from pyomo_bighype.presolve.rows import FewerRows, reduce_rows
from pyomo_bighype.presolve.scaling import Scaled, rescale

_MANY_VARIABLES = 20_000  # beyond this, the unscaled derivatives hold tens of megabytes
_HARDER = 1e4  # the factor by which a level's softened penalties grow when they prove too soft


@dataclass(frozen=True, eq=False)
class Presolved:
    """`game` has the variables of `original`, in the model's own numbers, and fewer rows.

    `scaled` is a first scaling of it. If it `is_softened`, it has smaller penalties too. Its
    answer then counts only once `hardened` has returned None for it, and proves nothing global.
    """

    original: Game
    scaled: Scaled
    _reduced: FewerRows
    _softening: Softening | None = None

    @property
    def game(self) -> Game:
        return self.scaled.original

    @property
    def rows(self) -> Array:
        """The original number of each row of A and of C that is kept."""
        return self._reduced.rows

    @property
    def is_softened(self) -> bool:
        return self._softening is not None

    def restore(self, point: Point) -> Point:
        """A point of `game`, in the original."""
        multipliers, softening = np.zeros(self.original.p + self.original.r), self._softening
        added = softening and penalties.added_multipliers(self.scaled, softening, point)
        multipliers[self.rows] = point.multipliers + (0.0 if added is None else added)
        return point._replace(multipliers=multipliers)

    def reduce(self, point: Point) -> Point:
        """The inverse of `restore`, where no follower's penalty is softened."""
        return point._replace(multipliers=point.multipliers[self.rows])

    def restore_duals(self, of_constraints: Array, of_x: Array) -> tuple[Array, Array]:
        """The leader's duals and reduced costs, in the original."""
        game, (_, _, constraints, sources) = self.original, self._reduced
        if self._softening is not None:
            slopes = game.objective.linear.toarray()[0] * (1 - self._softening.leader)
            of_x = of_x + slopes[: game.m]
        duals, source = np.zeros(len(game.lower)), np.where(of_x > 0, sources[0], sources[1])
        duals[constraints], moved = of_constraints, source >= 0
        linear = game.constraints.linear
        np.add.at(duals, source[moved], of_x[moved] / linear.data[linear.indptr[source[moved]]])
        return duals, of_x * ~moved

    def hardened(self, point: Point | None) -> "Presolved | None":
        """None if this answer of `game` stands for the original, and else the game to solve next.

        Without a point, that is the game with its penalties in full.
        """
        if self._softening is None:
            return None
        if point is None:
            return _softened(self.original, self._reduced, None)
        moves = penalties.added_multipliers(self.scaled, self._softening, point) is None
        pays = penalties.leader_pays(self.scaled, self._softening, point)
        if not (by_level := self.game.ranks.max(np.array([moves, pays], dtype=int))).any():
            return None
        factors = np.minimum(np.where(by_level, _HARDER, 1.0)[:, None] * self._softening, 1.0)
        return _softened(self.original, self._reduced, Softening(*factors))


def presolve(game: Game, soften: bool = True) -> Presolved:
    """Reduce the game. With `soften` False, the result is equivalent to it at every decision."""
    with np.errstate(all="ignore"):
        reduced = reduce_rows(game)
        scaled = rescale(reduced.game)
        if game.n > _MANY_VARIABLES:
            reduced.game.forget_derived()
        if soften and (softening := penalties.find_penalties(scaled)).is_needed(game):
            return _softened(game, reduced, softening)
    return Presolved(game, scaled, reduced)


def _softened(original: Game, reduced: FewerRows, softening: Softening | None) -> Presolved:
    if softening is None or not softening.is_needed(original):
        return Presolved(original, rescale(reduced.game), reduced)
    with np.errstate(all="ignore"):
        scaled = rescale(penalties.soften(reduced.game, softening))
    return Presolved(original, scaled, reduced, softening)
