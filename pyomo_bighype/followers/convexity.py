"""Refuses a follower whose cost or rows are not convex where it can move.

For a quadratic cost the test is exact at the given x. Other costs are tested at sample points.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.followers.blocks.structure import find_blocks
from pyomo_bighype.followers.convex_rows import not_convex_row
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import linear_part, projection
from pyomo_bighype.numerics.arrays import (
    Array,
    Sparse,
    entry_rows,
    from_entries,
    inside,
    largest_by,
    scale,
)
from pyomo_bighype.numerics.factors import negative_pivots
from pyomo_bighype.numerics.timer import Timer

_NEGATIVE = 1e-8  # relative to the Hessian's largest entry
_DENSE_VARIABLES = 1500
_HESSIAN_ENTRIES = 1_000_000  # per follower; beyond this its aggregates are not written out


def require_convex(game: Game, x: Array, timer: Timer, y: Array | None = None) -> None:
    """Raise unless each follower's problem is convex at x. `y` is a feasible reply, if known."""
    start = inside(game.y_lower, game.y_upper, np.zeros(game.n), 0.5) if y is None else y
    is_quadratic = game.is_affine_in_y
    message = _refusal(game, x, start) if is_quadratic or y is not None else None
    if not is_quadratic:
        random = np.random.default_rng(0)
        for reach in np.repeat([0.1, 1.0, 3.0, 30.0], 4 if game.ranks.sum(game.n) < 1000 else 1):
            timer.poll()
            low, high = (
                np.maximum(game.y_lower, start - reach),
                np.minimum(game.y_upper, start + reach),
            )
            sample = low + (high - low) * random.random(game.n)
            found = _refusal(game, x, sample)
            if not game.ranks.max(int(found is not None)):
                continue
            # The sample may be infeasible, and a function need only be convex where y can go.
            by_row = game.ranks.max(int(not_convex_row(game, x, sample) is not None))
            within = linear_part(game) if by_row else game
            nearest = Newton(projection(within, sample), timer).solve(x, 1e-6)
            if not game.ranks.max(int(nearest is None or nearest.norm > 1e3)) and nearest:
                message = message or _refusal(game, x, nearest.v[game.parts[1]])
            elif by_row:
                message = message or found
    if message := next(filter(None, game.ranks.gather(message)), None):
        raise BilevelError(message)


def _refusal(game: Game, x: Array, y: Array) -> str | None:
    flat = game.tangent(x, y) if game.is_curved[game.p :].any() else game
    if (culprit := _not_convex(flat, game.stack(x, y))) is None:
        return not_convex_row(game, x, y)
    is_curved_market = game.is_price_player & (game.costs.degree > 2) & (game.ranks.size == 1)
    for j in np.flatnonzero(is_curved_market[game.y_owner]):
        if _not_convex(flat, game.stack(x, y * (np.arange(game.n) != j))) != culprit:
            return (
                f"SharedConstraint '{game.names.cost(game.y_owner[j])}' is not convex in the "
                f"variables of follower '{game.names.follower(culprit)}', so that no price may "
                "clear it. Declare it as a Constraint of the leader."
            )
    return (
        f"Objective '{game.names.cost(culprit)}' of follower '{game.names.follower(culprit)}' "
        "is not convex in the follower's own variables (concave, if maximised). Check its "
        "sense, or bound the variables to where it is."
    )


def _not_convex(game: Game, v: Array) -> int | None:
    """A follower whose Hessian at v is negative along a direction that its equalities allow."""
    if _is_convex_in_sums(game, v):
        return None
    J = game.pseudo_gradient.jacobian(v)
    if not (J.indices >= game.m).any():
        return None
    spread = abs(game.own_contributions(J, game.y_owner)).sign() @ np.diff(
        game.contributions[1].indptr
    )
    is_large = np.bincount(game.y_owner, spread, game.N) > _HESSIAN_ENTRIES
    for i in np.flatnonzero(is_large).tolist():
        if not _convex_with_aggregates(game, v, i):
            return i
    if is_large.any():
        J = sp.csr_array(sp.diags_array(1.0 * ~is_large[game.y_owner]) @ J)
    Q = _normalised(game.own_part(J, game.y_owner), game.y_owner, game.N)
    weak = 2 * Q.diagonal() - abs(Q).sum(axis=1) < -_NEGATIVE  # not diagonally dominant
    suspects = np.unique(game.y_owner[weak])
    if len(suspects) > 4 or game.n > _DENSE_VARIABLES:
        suspects = (
            np.intersect1d(suspects, game.y_owner[negative_pivots(Q)])
            if len(suspects)
            else suspects
        )
    for i in suspects.tolist():
        own = slice(*np.searchsorted(game.y_owner, [i, i + 1]))
        equalities, block = (
            game.C[slice(*np.searchsorted(game.C_owner, [i, i + 1]))][:, own],
            Q[own, own],
        )
        if block.shape[0] > _DENSE_VARIABLES:
            if len(negative_pivots(block + 1e6 * (equalities.T @ equalities))):
                return i
            continue
        free = null_space(equalities.toarray()) if equalities.shape[0] else np.eye(block.shape[0])
        if np.linalg.eigvalsh(free.T @ (block @ free)).min(initial=0) < -10 * _NEGATIVE:
            return i
    return None


def _is_convex_in_sums(game: Game, v: Array) -> bool:
    """Whether the game has blocks, and their potential is convex in its few sums at v."""
    if (blocks := find_blocks(game)) is None:
        return False
    u = np.r_[v[: game.m], blocks.sums @ v[game.parts[1]][blocks.elimination.free]]
    hessian = from_entries(*blocks.potential.hessian(u, np.ones(1)), (len(u), len(u)))
    in_sums = hessian[game.m :][:, game.m :]
    root = np.maximum(np.abs(in_sums.diagonal()), 1e-100) ** -0.5
    in_sums = scale(in_sums, root, root)
    if not np.isfinite(in_sums.data).all():
        return False
    return not len(negative_pivots(in_sums))


def _convex_with_aggregates(game: Game, v: Array, i: int) -> bool:
    """Whether follower i's cost is convex in its variables and its aggregates, taken as free."""
    keys = game.contributions[0]
    own = np.r_[
        game.m + np.flatnonzero(game.y_owner == i),
        game.parts[2].start + keys[keys % game.N == i] // game.N,
    ]
    hessian = from_entries(*game.costs.hessian(v, np.arange(game.N) == i), (game.width,) * 2)
    return not len(negative_pivots(_normalised(hessian[own][:, own], np.zeros(len(own), int), 1)))


def _normalised(Q: Sparse, owner: Array, count: int) -> Sparse:
    """Each follower's block over its largest entry; zero where the cost is undefined."""
    sizes = largest_by(
        owner[entry_rows(Q)], np.nan_to_num(np.abs(Q.data), nan=np.inf, posinf=np.inf), count
    )
    Q = scale(Q, 1 / np.maximum(sizes, 1e-6)[owner], None)
    Q.data = np.nan_to_num(Q.data)
    return Q
