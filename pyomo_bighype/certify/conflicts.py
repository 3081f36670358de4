"""Proves that the constraints of all players cannot hold together, and names them."""

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.convex_rows import convex_part, not_convex_row
from pyomo_bighype.followers.cut import listing
from pyomo_bighype.followers.price_cuts import priced_slacks
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import linear_part
from pyomo_bighype.numerics.arrays import (
    Box,
    Sparse,
    entry_rows,
    inside,
    largest_by,
    scale,
    widened,
)
from pyomo_bighype.numerics.integer_program import IntegerProgram
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_NAMED = 12  # components in one message
_ROUNDS_OF_TANGENTS = 100
_INSIDE = 1e-3  # how far from y's bounds a tangent is taken, so that it is defined
_NODES, _WHOLE = 2000, 1e-6
_VIOLATED = 1e-8  # in the model's own numbers; a smaller conflict may be a rounding error


def conflict(game: Game, timer: Timer, with_integers: bool = False) -> str | None:
    """A sentence that names an irreducible set of conflicting constraints, or None if all can hold.

    A follower's curved row counts by its tangents, if it is convex in (x, y). Other nonlinear
    constraints and the followers' optimality play no part. It needs a serial game.
    `with_integers` also asks whether they can hold where the leader's integers are whole.
    """
    convex, game = convex_part(game), linear_part(game)
    own, names, (m, n) = np.flatnonzero(game.constraints.degree == 1), game.names, (game.m, game.n)
    prices, constant, slacks = priced_slacks(game)
    in_v = sp.vstack([game.constraints.linear[own], slacks], format="csr")
    x, y, sigma, duals = (in_v[:, part] for part in game.parts)
    rows = sp.block_array([[x, y + sigma @ game.K, duals], [-game.R_x, game.R, None]])
    shift = np.r_[game.constraints.constant[own], constant]
    of_leader = np.hstack(
        [(game.lower[own], game.upper[own]), (0 * prices, np.full(len(prices), np.inf))]
    )
    sides, free = (
        np.hstack([of_leader - shift, game.sides(np.zeros(m))]),
        np.full(rows.shape[1] - m, np.inf),
    )
    bounds = Box(np.r_[game.x_lower, -free], np.r_[game.x_upper, free])
    program = LinearProgram(
        np.zeros(rows.shape[1]),
        rows,
        Box(*sides),
        bounds,
        timer,
        primal_feasibility_tolerance=_VIOLATED,
    )
    if (tangents := _cutting_planes(program, convex) if m + n else None) is None:
        if not (with_integers and game.x_integer.any()):
            return None
        return _fractions(game, rows, Box(*sides), bounds, timer)

    def name(k: int) -> str:
        if k < len(own):
            return names.constraint(own[k])
        if k >= rows.shape[0]:
            return names.row(tangents[k - rows.shape[0]])
        is_price = k < len(shift)
        return (
            names.cost(game.y_owner[prices[k - len(own)]])
            if is_price
            else names.row(k - len(shift))
        )

    members, columns = program.irreducible_set()
    found = [name(k) for k in members[:_NAMED]]
    found += [f"bounds of {names.x(j)}" for j in columns[: _NAMED - len(found)]]
    more = len(members) + len(columns) - len(found)
    listed = listing(found, more)
    return (
        f"These cannot all hold: {listed}." if found else "The linear constraints cannot all hold."
    )


def _cutting_planes(program: LinearProgram, game: Game) -> list[int] | None:
    """Kelley's method. Returns the row of each tangent if they make the program infeasible."""
    added: list[int] = []
    for _ in range(_ROUNDS_OF_TANGENTS):
        if (found := program.solve()).status == "infeasible":
            return added
        if game.curves is None or not found.is_optimal:
            break
        x, y = found.x[: game.m], found.x[game.m : game.m + game.n]
        at = inside(game.y_lower, game.y_upper, y, _INSIDE * (1 + np.abs(y)))
        flat = game.tangent(x, at)
        sizes = largest_by(entry_rows(flat.A), np.abs(flat.A.data), game.p)
        is_cut = (flat.slacks(x, y) < -_VIOLATED * np.maximum(sizes, 1)) & (sizes < np.inf)
        rows = np.flatnonzero(is_cut & game.is_curved[: game.p])
        if not len(rows) or not_convex_row(game, x, at):
            break
        factors = 1 / np.maximum(sizes[rows], 1)
        slopes = scale(sp.hstack([-flat.G[rows], flat.A[rows]], format="csr"), factors, None)
        program.add_rows(widened(slopes, len(found.x)), Box(-np.inf, factors * flat.b[rows]))
        added += rows.tolist()
    return None


def _fractions(game: Game, rows: Sparse, sides: Box, bounds: Box, timer: Timer) -> str | None:
    """A sentence, if a short search proves that the rows hold at fractions only."""
    integer = np.r_[game.x_integer, np.zeros(rows.shape[1] - game.m, dtype=bool)]
    program = IntegerProgram(0.0 * integer, rows, sides, bounds, integer, _NODES, timer, _WHOLE)
    if not program.search().is_infeasible:
        return None
    columns = np.flatnonzero(integer)
    listed = listing([game.names.x(j) for j in columns[:_NAMED]], len(columns) - _NAMED)
    return f"The linear constraints and bounds cannot all hold with whole numbers for {listed}."
