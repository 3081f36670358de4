"""Whether the followers' curved rows are convex in their own variables at one point."""

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, entry_rows, from_entries, largest_by, scale
from pyomo_bighype.numerics.factors import negative_pivots

_CANCELLED = 1e-10  # of the terms of a second derivative; a smaller sum is a rounding error


def not_convex_row(game: Game, x: Array, y: Array) -> str | None:
    """The refusal of an inequality with a negative curvature in y, or an equality with any."""
    if game.curves is None:
        return None
    terms, z = game.curves.terms, np.r_[x, y]
    pair, factors, left, right = terms.chain(game.curves.operands)
    own = np.flatnonzero((left >= game.m) & (right >= game.m))
    values, rows = (terms.second(z)[1][pair] * factors)[own], terms.pair_rows[pair[own]]
    values[np.isin(rows, rows[~np.isfinite(values)])] = 0.0
    # Each row's Hessian is one block of a matrix with an unknown for each row and variable.
    keys, places = np.unique(rows * np.int64(len(z)) + [left[own], right[own]], return_inverse=True)
    row_of, (first, second), shape = keys // len(z), places.reshape(2, -1), (len(keys),) * 2
    hessian, sizes = (from_entries(part, first, second, shape) for part in (values, np.abs(values)))
    hessian.data[np.abs(hessian.data) <= _CANCELLED * sizes.data] = 0.0
    size = largest_by(entry_rows(hessian), np.abs(hessian.data), len(keys))
    for k in row_of[(size > 0) & (row_of >= game.p)][:1]:
        return (
            f"Constraint '{game.names.row(k)}' is an equality that is not linear in the variables "
            f"of follower '{game.names.follower(game.row_owner[k])}', so their set is not convex. "
            "Write it as the inequality that the follower's cost presses against."
        )
    root = np.where(size > 0, np.where(hessian.diagonal() > 0, hessian.diagonal(), size), 1) ** -0.5
    hessian = scale(hessian, root, root)
    if (2 * hessian.diagonal() >= abs(hessian).sum(axis=1)).all():
        return None
    for k in row_of[negative_pivots(hessian)][:1]:
        return (
            f"Constraint '{game.names.row(k)}' is not convex in the variables of follower "
            f"'{game.names.follower(game.row_owner[k])}'. Write it as convex <= concave, for "
            "example with logarithms, or bound the variables to where it is."
        )
    return None
