"""Judges each constraint at a point against its own terms, in the model's own numbers.

A row may be missed by TOLERANCE * sum |a_j v_j|, plus what rounding explains. No scale factor
enters, and a row that does not bind has no say in any other row's tolerance.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.cones import as_quadratics, without_cones
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, largest_by, scale

TOLERANCE = 1e-6
# A variable that should be zero has no size of its own. It may be this share of the terms beside
# it in a binding row, or this much where those vanish too, as interior-point solvers leave it.
NOISE = 1e-8
_MOST_NOISE = 1e-4  # in the model's numbers, so that a big M in a binding row excuses nothing more
_ROUNDING = 4 * np.finfo(float).eps
_MOST_ROUNDING = 1e-12  # that the largest values of a point may leave in its smallest


class RowCheck(NamedTuple):
    """One entry for each row. `slack` is the distance to the nearer side, negative beyond it."""

    slack: Array
    allowed: Array  # the violation that is tolerated
    noise: Array  # a smaller slack than this cannot be told from none

    @property
    def excess(self) -> Array:
        return np.maximum(-self.slack, 0.0)

    @property
    def severity(self) -> Array:
        """Above one where a row is violated."""
        return np.nan_to_num(self.excess / self.allowed, nan=np.inf, posinf=np.inf)

    @property
    def binds(self) -> Array:
        return self.slack <= self.allowed


def magnitudes(game: Game, v: Array) -> Array:
    """|v|, with each aggregate as the sum of its terms' magnitudes. All ranks call it together."""
    sizes = np.abs(v)
    sizes[game.parts[2]] = game.ranks.sum(abs(game.K) @ sizes[game.parts[1]])
    return sizes


def check_followers(game: Game, v: Array, sizes: Array) -> RowCheck:
    """The rows of A, those of C, and then the shared constraint of each price."""
    x, y = v[game.parts[0]], v[game.parts[1]]
    prices = np.flatnonzero(game.is_price_player[game.y_owner])
    rows = sp.hstack([-game.R_x, game.R], format="csr")
    values, (lower, upper), curved = game.R @ y, game.sides(x), np.zeros(game.p + game.r)
    if game.curves is not None:
        rows, values, curved = _with_curves(game, game.curves, rows, values, x, y)
    rows.resize((game.p + game.r, game.width))
    if len(prices):  # a price's pseudo-gradient is the slack of its shared constraint
        rows = sp.vstack([rows, game.pseudo_gradient.jacobian(v)[prices]], format="csr")
        values = np.r_[values, -game.pseudo_gradient(v)[prices]]
        lower = np.r_[lower, np.where(np.isinf(game.y_lower[prices]), 0.0, -np.inf)]
        upper, curved = (np.r_[part, np.zeros(len(prices))] for part in (upper, curved))
    return _check(rows, values, Box(lower, upper), sizes, _is_exact(game, x), curved)


def _with_curves(
    game: Game, curves: Functions, rows: Sparse, values: Array, x: Array, y: Array
) -> tuple[Sparse, Array, Array]:
    """The rows' slopes and values, and the sizes of their nonlinear terms.

    A cone is judged as a norm: sqrt(2 Q + (t/2 - b)^2) <= t/2 + b says the same as Q <= t b.
    """
    z, curves = np.r_[x, y], without_cones(curves)
    rows, values, terms = rows + curves.jacobian(z), values + curves(z), curves.terms
    sizes = np.bincount(terms.rows, np.abs(terms.weights * terms.first(z)[0]), len(values))
    if (cones := as_quadratics(game, x, y)) is not None:
        norm, limit = np.hypot(np.sqrt(2 * cones.Q), cones.t / 2 - cones.b), cones.t / 2 + cones.b
        values[cones.rows] = game.rhs(x)[cones.rows] + norm - limit
        order = np.arange(len(values))
        order[cones.rows] = len(values) + np.arange(len(cones.rows))
        slopes = scale(cones.slopes, np.nan_to_num(2 / (norm + np.abs(limit)), posinf=0.0), None)
        rows = sp.vstack([rows, slopes], format="csr")[order]
    return rows, values, sizes


def check_leader(game: Game, v: Array, sizes: Array) -> RowCheck:
    """The leader's constraints, and then the bounds of its variables."""
    x, functions = v[game.parts[0]], game.constraints
    rows = sp.vstack([functions.jacobian(v), sp.eye_array(game.m, game.width)], format="csr")
    sides = Box(np.r_[game.lower, game.x_lower], np.r_[game.upper, game.x_upper])
    terms = functions.terms
    curved = np.bincount(terms.rows, np.abs(terms.weights * terms.first(v)[0]), rows.shape[0])
    return _check(rows, np.r_[functions(v), x], sides, sizes, _is_exact(game, x), curved)


def _is_exact(game: Game, x: Array) -> Array:
    """The entries of v that carry no error: whole numbers, and decisions on their bounds."""
    exact = np.zeros(game.width, dtype=bool)
    exact[game.parts[0]] = game.x_integer | (x == game.x_lower) | (x == game.x_upper)
    exact[game.parts[1]] = game.y_integer
    return exact


def _check(
    rows: Sparse, values: Array, sides: Box, sizes: Array, is_exact: Array,
    curved: Array | float = 0.0,
) -> RowCheck:  # fmt: skip
    """`rows` holds the slopes of `values`, and `curved` the sizes of their nonlinear terms.

    Exact terms count only up to a limit, since y <= M (1 - z) says y <= 0 at z = 1 for every M.
    """
    rows = abs(rows)
    rows.data = np.nan_to_num(rows.data, posinf=0.0)
    rows.eliminate_zeros()
    slack = np.nan_to_num(
        np.minimum(values - sides.lower, sides.upper - values),
        nan=-np.inf, posinf=np.inf, neginf=-np.inf,
    )  # fmt: skip
    exact = rows @ (sizes * is_exact)
    terms = rows @ (sizes * ~is_exact) + np.minimum(exact, _MOST_NOISE / TOLERANCE)
    terms += np.nan_to_num(curved, posinf=0.0)

    row, column = entry_rows(rows), rows.indices
    beside = (terms * (slack <= TOLERANCE * terms))[row] / rows.data
    size = np.maximum(sizes, largest_by(column, beside, len(sizes)))
    error = np.where(size > NOISE, np.minimum(NOISE * size, _MOST_NOISE), NOISE)
    error = np.maximum(error, min(_ROUNDING * sizes.max(initial=0.0), _MOST_ROUNDING))
    # The least over the row's variables, so that a large factor on a zero excuses nothing.
    least = np.full(len(slack), np.inf)
    np.minimum.at(least, row, rows.data * error[column])
    floor = np.where(np.isfinite(least), least, NOISE) + _ROUNDING * exact
    return RowCheck(slack, TOLERANCE * terms + floor, NOISE * terms + floor)
