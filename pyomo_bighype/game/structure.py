"""Facts about a game's structure, from which the strategy of a solve is chosen."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, from_entries, inside

DENSE_VARIABLES = 150  # the most variables of the leader that dense linear algebra takes at once
_SAMPLES = 20  # points at which a constraint that is not quadratic must be convex
_NEGATIVE = 1e-9  # a curvature below minus this share of the largest is no rounding error


class LeaderConstraints(NamedTuple):
    """The leader's constraints by kind. All but the `others` are convex, and use x alone."""

    linear: Array
    curved: list[int]
    balls: dict[int, tuple[Array, Array]]  # curved ones with a diagonal Hessian: columns, diagonal
    others: Array


def leader_constraints(game: Game) -> LeaderConstraints:
    """The test of convexity is exact for a quadratic, and sampled for other functions."""
    is_own, is_linear = ~game.is_coupled, game.constraints.degree == 1
    is_one_sided = np.isfinite(game.lower) != np.isfinite(game.upper)
    curved, balls, v = [], {}, np.zeros(game.width)
    for k in np.flatnonzero(is_own & ~is_linear & is_one_sided).tolist():
        function, random = game.constraints.take(np.array([k])), np.random.default_rng(0)
        columns, is_quadratic = function.pattern.indices, function.degree[0] <= 2
        sign = np.array([1.0 if np.isfinite(game.upper[k]) else -1.0])
        for _ in range(1 if is_quadratic else _SAMPLES):
            target, margin = 3 * random.standard_normal(game.m), 0.3 * random.random(game.m)
            v[: game.m] = inside(game.x_lower, game.x_upper, target, margin)
            whole = from_entries(*function.hessian(v, sign), (game.width,) * 2)
            diagonal = (hessian := whole[columns][:, columns]).diagonal()
            if is_quadratic and hessian.count_nonzero() == len(columns) and (diagonal > 0).all():
                balls[k] = columns, diagonal
            elif len(columns) > DENSE_VARIABLES:
                break
            elif np.isfinite(hessian.data).all():
                curvatures = np.linalg.eigvalsh(hessian.toarray())
                if curvatures.min(initial=0) < -_NEGATIVE * curvatures.max(initial=0):
                    break
        else:
            curved.append(k)
    others = np.setdiff1d(np.flatnonzero(~(is_own & is_linear)), curved).astype(int)
    return LeaderConstraints(np.flatnonzero(is_own & is_linear), curved, balls, others)


def unknowns(game: Game) -> int:
    """How many variables, aggregates and multipliers the KKT conditions have, over all ranks."""
    return game.m + game.K.shape[0] + int(game.ranks.sum(game.n + game.p + game.r))


def implicit_variables(game: Game) -> Array:
    """The y of strictly curved followers with no constraint: a smooth function of the rest."""
    F = game.pseudo_gradient
    curved = np.bincount(game.y_owner[F.rows[F.columns == game.m + F.rows]], minlength=game.N)
    is_free = (curved == np.bincount(game.y_owner, minlength=game.N)) & ~np.isin(
        np.arange(game.N), game.row_owner
    )
    return np.flatnonzero(is_free[game.y_owner])


def may_be_indifferent(game: Game) -> Array:
    """Which followers have more variables than curvatures and equalities to determine them."""
    F, N = game.pseudo_gradient, max(game.N, 1)
    aggregate, contributor = np.divmod(game.contributions[0], N)
    readers = game.y_owner[F.rows[F.columns >= game.parts[2].start]]
    is_coupled = np.isin(aggregate, game.coupling) & np.isin(contributor, readers)
    curved = game.y_owner[F.rows[F.columns == game.m + F.rows]]
    if game.curves is not None:  # while a curved row binds, it holds its variables too
        F = game.lagrangian.F
        curved = game.y_owner[F.rows[F.columns == game.m + F.rows]]
    held = np.bincount(np.r_[curved, contributor[is_coupled], game.C_owner], minlength=game.N)
    return (held < np.bincount(game.y_owner, minlength=game.N)) & ~game.is_price_player
