"""Whether the followers' curved rows are convex: in their own variables, and in all."""

import numpy as np

from pyomo_bighype.game.cones import without_cones
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import without_rows
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, from_entries, largest_by, scale
from pyomo_bighype.numerics.factors import negative_pivots

_CANCELLED = 1e-10  # of the terms of a second derivative; a smaller sum is a rounding error


def _hessians(curves: Functions, z: Array, first_column: int) -> tuple[Sparse, Array]:
    """The rows' Hessians from this column on, as blocks with unit diagonals, and their rows."""
    terms = curves.terms
    pair, factors, left, right = terms.chain(curves.operands)
    own = np.flatnonzero((left >= first_column) & (right >= first_column))
    values, rows = (terms.second(z)[1][pair] * factors)[own], terms.pair_rows[pair[own]]
    values[np.isin(rows, rows[~np.isfinite(values)])] = 0.0
    keys, places = np.unique(rows * np.int64(len(z)) + [left[own], right[own]], return_inverse=True)
    row_of, (first, second), shape = keys // len(z), places.reshape(2, -1), (len(keys),) * 2
    hessian, sizes = (from_entries(part, first, second, shape) for part in (values, np.abs(values)))
    hessian.data[np.abs(hessian.data) <= _CANCELLED * sizes.data] = 0.0
    size = largest_by(entry_rows(hessian), np.abs(hessian.data), len(keys))
    root = np.where(size > 0, np.where(hessian.diagonal() > 0, hessian.diagonal(), size), 1) ** -0.5
    return scale(hessian, root, root), row_of


def _indefinite(hessian: Sparse) -> Array:
    """A place in each block that is not positive semidefinite."""
    is_dominant = (2 * hessian.diagonal() >= abs(hessian).sum(axis=1)).all()
    return np.zeros(0, dtype=int) if is_dominant else negative_pivots(hessian)


def is_jointly_convex(game: Game) -> Array:
    """Which rows are known to be convex in x and y together, given that they are in y.

    Those are the rows with no x in a curve, the cones, and the convex quadratic inequalities.
    """
    if game.curves is None:
        return np.ones(game.p + game.r, dtype=bool)
    curves = without_cones(game.curves)
    has_x = np.diff(curves.pattern[:, : game.m].indptr) > 0
    is_convex = has_x & (curves.degree <= 2) & (np.arange(len(curves)) < game.p)
    quadratics = curves.with_terms(lambda batch: np.where(is_convex[batch.rows], batch.rows, -1))
    hessian, row_of = _hessians(quadratics, np.zeros(game.m + game.n), 0)
    is_convex[row_of[_indefinite(hessian)]] = False
    return is_convex | ~has_x


def convex_part(game: Game) -> Game:
    """The game with only those rows."""
    return game if game.curves is None else without_rows(game, ~is_jointly_convex(game))


def not_convex_row(game: Game, x: Array, y: Array) -> str | None:
    """The refusal of an inequality with a negative curvature in y, or an equality with any."""
    if game.curves is None:
        return None
    hessian, row_of = _hessians(game.curves, np.r_[x, y], game.m)
    for k in row_of[(abs(hessian).sum(axis=1) > 0) & (row_of >= game.p)][:1]:
        return (
            f"Constraint '{game.names.row(k)}' is an equality that is not linear in the variables "
            f"of follower '{game.names.follower(game.row_owner[k])}', so their set is not convex. "
            "Write it as the inequality that the follower's cost presses against."
        )
    for k in row_of[_indefinite(hessian)][:1]:
        return (
            f"Constraint '{game.names.row(k)}' is not convex in the variables of follower "
            f"'{game.names.follower(game.row_owner[k])}'. Write it as convex <= concave, for "
            "example with logarithms, or bound the variables to where it is."
        )
    return None
