"""All equilibria at the leader's decision, with all their multipliers, as one polyhedron.

The equilibria of a monotone game form a convex set. Given one of them, (y, lambda), the others are
the steps along which the costs have no curvature, in which each row with a multiplier stays tight
and each row with slack gets no multiplier.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.certify.deviations import Steps, chunks, feasible_steps, normalised
from pyomo_bighype.certify.regret import Reply
from pyomo_bighype.certify.violations import NOISE, TOLERANCE
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.monotonicity import balancing_weights, is_monotone
from pyomo_bighype.numerics.arrays import (
    Array,
    Box,
    Sparse,
    entry_rows,
    inside,
    largest_by,
    scale,
    widened,
)
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_ASIDE = 1e-2  # typical sizes; where a curvature that vanishes at the reply by chance is measured
_DENSE_VARIABLES = 300


class Ties(NamedTuple):
    """Each step z of `steps` leads to the equilibrium v + to_v @ z. `at` is where z starts."""

    steps: Steps
    at: Array
    v: Array
    to_v: Sparse


def find_ties(reply: Reply, timer: Timer) -> Ties | None:
    """The ties around an equilibrium of a serial game, or None if they may be no convex set."""
    game, (_, y, sigma, duals) = reply.game, reply.game.parts
    if game.y_integer.any():
        return None
    own = feasible_steps(game, reply.room)
    size = own.typical(reply.y, np.zeros(game.n))
    binding = np.flatnonzero(reply.rows.binds[: game.p + game.r])
    multipliers = _multipliers(reply, own, size, binding, timer)
    offsets = _ASIDE * size * np.random.default_rng(0).uniform(0.5, 1.0, game.n)
    aside = game.stack(reply.x, inside(game.y_lower, game.y_upper, reply.y + offsets, offsets))
    if multipliers is None or (flat := _flat_directions(game, aside)) is None:
        return None

    # The columns of z: y, sigma, the multipliers that matter, and the helpers of `flat`.
    count, moving = game.K.shape[0], slice(y.start, sigma.stop)
    matters = game.D.shape[0] or game.is_price_player.any() or len(game.coupling)
    free = binding if matters else binding[:0]
    first, width = game.n + count, flat.shape[1] + len(free)
    is_tight = (multipliers > 0) | (np.arange(len(multipliers)) >= game.p)
    room = reply.room.copy()
    room[binding] = 0.0
    definitions = [
        sp.hstack([game.K, -sp.eye_array(count)]),
        sp.hstack([flat[:, :first], sp.csr_array((flat.shape[0], len(free))), flat[:, first:]]),
    ]
    if matters:
        slopes = game.pseudo_gradient.jacobian(aside)[:, moving]
        definitions.append(sp.hstack([slopes, game.R[free].T]))
    signed = np.flatnonzero(free < game.p)
    parts = [game.R, sp.eye_array(len(free), width, k=first, format="csr")[signed], *definitions]
    rows = sp.vstack([widened(part, width) for part in parts], format="csr")
    rows.eliminate_zeros()
    zeros = np.zeros(rows.shape[0] - len(room) - len(signed))
    lower = np.r_[np.where(is_tight, 0.0, -np.inf), -multipliers[free[signed]], zeros]
    upper = np.r_[room, np.full(len(signed), np.inf), zeros]

    v = reply.v.copy()
    v[duals] = game.D @ multipliers
    to_v = sp.block_diag([sp.csr_array((game.m, 0)), sp.eye_array(first), game.D[:, free]])
    at = np.r_[v[moving], multipliers[free], np.zeros(width - first - len(free))]
    return Ties(_without_fixed(rows, Box(lower, upper)), at, v, widened(to_v, width))


def _multipliers(
    reply: Reply, own: Steps, size: Array, binding: Array, timer: Timer
) -> Array | None:
    """One set of multipliers, with zeros for those that the slopes' doubt could explain."""
    game, cost_size = reply.game, own.cost_size(reply.terms * size, reply.y)
    binding = binding[np.diff(game.R.indptr)[binding] > 0]
    ones = np.ones(len(binding))
    rows, (_, factors) = normalised(game.R[binding], Box(ones, ones), size)
    cost, found = np.nan_to_num(reply.slope) * size / cost_size, np.zeros(len(binding))
    for columns, part in chunks(rows, own.blocks, np.ones(game.n, dtype=bool)):
        sides = Box(np.where(binding[part] < game.p, -np.inf, 0.0), 0.0)
        best = LinearProgram(
            cost[columns], rows[part][:, columns], sides, Box(-1, 1), timer
        ).solve()
        if not best.is_optimal:
            return None
        found[part] = -best.row_duals
    row, doubt = entry_rows(rows), np.maximum(reply.doubt * size / cost_size, 10 * NOISE)
    is_large = np.abs(rows.data) * found[row] > doubt[rows.indices]
    found *= (largest_by(row, is_large, len(found)) > 0) | (binding >= game.p)
    multipliers = np.zeros(game.p + game.r)
    multipliers[binding] = found * factors * cost_size[rows.indices[rows.indptr[:-1]]]
    return multipliers


def _flat_directions(game: Game, v: Array) -> Sparse | None:
    """Rows over (y, sigma, helpers) that say (W J + J' W) dy = 0, for weights W on the costs.

    Prices are left out, since their part of J is antisymmetric. None if the game is not monotone.
    """
    _, y, sigma, _ = game.parts
    is_price = game.is_price_player[game.y_owner]
    kept = np.r_[
        np.zeros(game.m), ~is_price, abs(game.K) @ is_price == 0, np.zeros(game.D.shape[0])
    ]
    J = scale(game.pseudo_gradient.jacobian(v), ~is_price, kept).copy()
    if not np.isfinite(J.data).all():
        return None
    J.eliminate_zeros()
    own, shared, K = J[:, y], J[:, sigma], game.K
    # Such a cost may be convex only where its equalities hold, and be curved across them.
    root = np.abs(own.diagonal()) ** -0.5
    is_weak = ~(scale(abs(own), root, root).sum(axis=1) <= 2 + NOISE) | (own.diagonal() < 0)
    across = game.C[np.isin(game.C_owner, game.y_owner[is_weak])].T
    if not shared.nnz or (~game.is_price_player).sum() == 1:
        return sp.hstack([own, shared, across], format="csr")
    if not is_monotone(game, v):
        return None
    weights = balancing_weights(game, J)[game.y_owner]
    own, shared = scale(own, weights, None), scale(shared, weights, None)
    probe = np.random.default_rng(0).uniform(0.5, 1.0, game.n)
    skew = shared @ (K @ probe) - K.T @ (shared.T @ probe)
    if (np.abs(skew) <= TOLERANCE * (abs(shared) @ (abs(K) @ probe))).all():
        return sp.hstack([own, shared, across], format="csr")
    if game.n <= _DENSE_VARIABLES:  # other weights than these may have shown it monotone
        whole = (own + shared @ K).toarray()
        if np.linalg.eigvalsh(whole + whole.T)[0] < -NOISE * np.abs(whole).max():
            return None
    eye = sp.eye_array(K.shape[0])
    return sp.block_array([[2 * own, shared, K.T, across], [shared.T, None, -eye, None]]).tocsr()


def _without_fixed(rows: Sparse, sides: Box) -> Steps:
    """The same steps, with each variable that an equality alone fixes taken out of the rows."""
    is_equality, is_fixed = sides.lower == sides.upper, np.zeros(rows.shape[1], dtype=bool)
    while (single := is_equality & (np.diff(rows.indptr) == 1)).any():
        is_fixed[rows.indices[rows.indptr[:-1][single]]] = True
        rows = scale(rows, None, ~is_fixed).copy()
        rows.eliminate_zeros()
    zeros = np.zeros(int(is_fixed.sum()))
    pins = sp.eye_array(len(is_fixed), format="csr")[is_fixed]
    sides = Box(np.r_[sides.lower, zeros], np.r_[sides.upper, zeros])
    return Steps.within(sp.vstack([rows, pins], format="csr"), sides)
