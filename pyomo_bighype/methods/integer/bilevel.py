"""A game with integer followers as arrays, in which every function is linear in the columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.integer.milp import Milp, extremes, power_of_two
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, from_entries, scale

_WHOLE = 1e-9  # by which the bound of an integer variable may miss its whole number
_COST_RANGE = 1e9  # the largest coefficient of a scaled cost


@dataclass(frozen=True, eq=False)
class Bilevel:
    """`relaxation` is the leader's problem without the followers' optimality.

    Its columns are x and y in `units`, then each product of two of them, and last each follower's
    cost. Its rows are the leader's, the followers', and last those that define the costs, whose
    right-hand sides are `costs`. A follower's cost holds only the terms that it can change.
    """

    game: Game
    relaxation: Milp
    costs: Sparse
    row_owner: Array  # of the rows of the relaxation; -1 for the leader's and the definitions
    units: Array
    objective_unit: float

    @cached_property
    def cost_columns(self) -> Array:
        return np.arange(self.relaxation.width - self.game.N, self.relaxation.width)

    @cached_property
    def is_pure(self) -> bool:
        """Whether every variable is an integer."""
        return bool(self.game.x_integer.all() and self.game.y_integer.all())

    def completed(self, values: Array) -> Array:
        """The point with whole integers, and the products and costs that its x and y give."""
        z = self.relaxation.rounded(values)
        z[self.cost_columns] = self.costs @ z
        return z

    def value(self, z: Array) -> float:
        return float(self.relaxation.cost @ z + self.relaxation.offset)

    def point(self, z: Array) -> Point:
        """The point in the user's units. Integer followers have no multipliers."""
        game, values = self.game, z[: len(self.units)] * self.units
        return Point(values[: game.m], values[game.m :], np.zeros(game.p + game.r))


def read_bilevel(game: Game) -> Bilevel:
    _require_supported(game)
    count, owner = game.m + game.n, np.r_[np.full(game.m, -1), game.y_owner]
    parts = [_Quadratic(game, f) for f in (game.objective, game.constraints, game.costs)]
    parts[2].keep_own_terms(game, owner)
    keys = np.unique(np.concatenate([part.keys for part in parts]))
    a, b = np.divmod(keys, count)
    objective, leaders, costs = (part.matrix(keys) for part in parts)
    stated = np.flatnonzero(np.r_[~game.is_bound, np.ones(game.r, dtype=bool)])
    followers = sp.hstack([-game.R_x, game.R], format="csr")[stated]
    followers.resize(len(stated), count + len(keys))
    rows, sides = sp.vstack([leaders, followers], format="csr"), game.sides(np.zeros(game.m))
    rows.eliminate_zeros()
    sides = Box(
        np.r_[game.lower - parts[1].constant, sides.lower[stated]],
        np.r_[game.upper - parts[1].constant, sides.upper[stated]],
    )

    integer = np.r_[game.x_integer, game.y_integer]
    lower, upper = np.r_[game.x_lower, game.y_lower], np.r_[game.x_upper, game.y_upper]
    lower = np.where(integer, np.ceil(lower - _WHOLE), lower)
    upper = np.where(integer, np.floor(upper + _WHOLE), upper)
    units = _units(rows[:, :count], sides, sp.vstack([objective, costs], format="csr"), integer)
    reach = np.maximum(np.abs(lower), np.abs(upper))
    units = power_of_two(np.where(~integer & (reach > 0), np.minimum(units, reach), units))
    all_units = np.r_[units, units[a] * units[b]]
    rows, objective, costs = (scale(part, None, all_units) for part in (rows, objective, costs))
    objective_unit = float(_cost_units(objective)[0])
    costs = scale(costs, 1 / _cost_units(costs), None)

    added, none = np.full(len(keys) + game.N, np.inf), np.zeros(game.N)
    relaxation = Milp(
        cost=np.r_[objective.toarray()[0] / objective_unit, none],
        rows=sp.block_array([[rows, None], [costs, -sp.eye_array(game.N)]], format="csr"),
        sides=Box(np.r_[sides.lower, none], np.r_[sides.upper, none]),
        bounds=Box(np.r_[lower / units, -added], np.r_[upper / units, added]),
        integer=np.r_[integer, np.zeros(len(added), dtype=bool)],
        products=np.c_[count + np.arange(len(keys)), a, b],
        offset=float(parts[0].constant[0]) / objective_unit,
    )
    costs.resize(game.N, relaxation.width)
    row_owner = np.r_[np.full(len(game.lower), -1), game.row_owner[stated], np.full(game.N, -1)]
    return Bilevel(game, relaxation, costs, row_owner, units, objective_unit)


def _require_supported(game: Game) -> None:
    names, culprit = game.names, game.names.y(int(game.y_integer.argmax()))
    for i in np.flatnonzero(game.is_price_player)[:1]:
        raise BilevelError(
            f"The priced constraint '{names.follower(i)}' needs convex followers, but '{culprit}' "
            "is discrete, so no price may clear it. Use sharing='allocated'."
        )
    game.require_linear_rows(
        f"a model with a discrete follower's variable such as '{culprit}'",
        "Write it with linear constraints, or make that variable continuous.",
    )
    if game.D.shape[0]:
        raise BilevelError(
            f"dual_of cannot be used in a model with a discrete follower's variable, as '{culprit}'"
            " is. Make it continuous, or state the price as a variable of the leader."
        )
    for functions, name in (
        (game.objective, lambda _: names.objective()),
        (game.constraints, names.constraint),
        (game.costs, names.cost),
    ):
        for k in np.flatnonzero(functions.degree > 2)[:1]:
            raise BilevelError(
                f"'{name(int(k))}' is neither linear nor quadratic, as it must be where a follower "
                f"has a discrete variable such as '{culprit}'. Write it piecewise linear."
            )


class _Quadratic:
    """Functions of z = (x, y): a linear part, and terms values * z[a] z[b] with a <= b.

    The key of such a term is a * len(z) + b.
    """

    def __init__(self, game: Game, functions: Functions) -> None:
        self._count = count = game.m + game.n
        sums = sp.hstack([sp.csr_array((game.K.shape[0], game.m)), game.K])
        to_v, origin = sp.vstack([sp.eye_array(count), sums], format="csr"), np.zeros(game.width)
        self.constant, self._linear = functions(origin), functions.jacobian(origin) @ to_v
        self._rows, self._values, self.keys = np.zeros(0, int), np.zeros(0), np.zeros(0, int)
        if not functions.batches:
            return
        flat = Functions(
            functions.linear @ to_v, functions.constant, functions.operands @ to_v,
            functions.offset, functions.batches,
        )  # fmt: skip
        pair, factors, left, right = flat.terms.chain(flat.operands)
        halves = flat.terms.second(np.zeros(count))[1][pair] * factors / 2
        keys = np.minimum(left, right) * np.int64(count) + np.maximum(left, right)
        shape = (len(functions), count * count)
        terms = from_entries(halves, flat.terms.pair_rows[pair], keys, shape)
        terms.eliminate_zeros()
        self._rows, self._values, self.keys = entry_rows(terms), terms.data, terms.indices

    def keep_own_terms(self, game: Game, owner: Array) -> None:
        """Of the followers' costs, drop what a follower cannot change, and refuse what ties it."""
        linear, names = self._linear, game.names
        linear.data *= owner[linear.indices] == entry_rows(linear)
        factors = np.array(np.divmod(self.keys, self._count))
        is_own = owner[factors] == self._rows
        is_rival = (owner[factors] >= 0) & ~is_own
        is_real = ~np.r_[game.x_integer, game.y_integer][factors]
        for k in np.flatnonzero(is_own.any(axis=0) & is_rival.any(axis=0))[:1]:
            raise BilevelError(
                f"'{names.cost(int(self._rows[k]))}' depends on a rival's "
                f"'{names.y(int(factors[is_rival[:, k], k][0]) - game.m)}'. A Nash game cannot be "
                "solved where a follower has discrete variables. Make them continuous, or merge "
                "the followers into one with a joint objective."
            )
        for k in np.flatnonzero((is_own & is_real).all(axis=0))[:1]:
            raise BilevelError(
                f"'{names.cost(int(self._rows[k]))}' is not linear in the continuous variable "
                f"'{names.y(int(factors[0, k]) - game.m)}', as it must be where a follower has "
                "discrete variables. Write that term piecewise linear."
            )
        kept = is_own.any(axis=0)
        self._rows, self._values, self.keys = self._rows[kept], self._values[kept], self.keys[kept]

    def matrix(self, keys: Array) -> Sparse:
        """One row for each function, over z and then the products with these sorted keys."""
        shape = (len(self.constant), len(keys))
        products = from_entries(self._values, self._rows, np.searchsorted(keys, self.keys), shape)
        matrix = sp.hstack([self._linear, products], format="csr")
        matrix.eliminate_zeros()
        return matrix


def _units(rows: Sparse, sides: Box, costs: Sparse, integer: Array) -> Array:
    """A continuous variable keeps its unit, unless everything that it stands in asks for another.

    A row compares its coefficient with those of the integer variables and with the side. So one
    big M, loose limit or penalty is outvoted by any ordinary row.
    """
    matrix = sp.vstack([rows, costs[:, : len(integer)]], format="csr")
    k, j, sizes = entry_rows(matrix), matrix.indices, np.abs(matrix.data)
    side = np.abs(np.where(np.isfinite(sides.upper), sides.upper, sides.lower))
    side = np.r_[side, np.zeros(costs.shape[0])]
    has_integer = np.bincount(k, integer[j], len(side)) > 0
    reference = np.where(has_integer, extremes(matrix, sizes * integer[j])[0], side)
    wishes = np.where(reference[k] > 0, reference[k] / sizes, k < rows.shape[0])
    by_column = sp.csr_array((wishes, j, matrix.indptr), shape=matrix.shape).T.tocsr()
    return np.where(integer, 1.0, np.clip(1.0, *extremes(by_column, by_column.data)))


def _cost_units(costs: Sparse) -> Array:
    """The smallest coefficient, so that no term hides in a tolerance beside a large penalty."""
    smallest, largest = extremes(costs, np.abs(costs.data))
    return power_of_two(np.maximum(smallest, largest / _COST_RANGE))
