"""Which search by the simplex method a game allows, read from its structure."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from pyomo_bighype.game.game import Game
from pyomo_bighype.game.quadrics import quadrics
from pyomo_bighype.methods.linear.quadratic import Matrices
from pyomo_bighype.numerics.arrays import Array, entry_rows
from pyomo_bighype.numerics.graphs import column_components

if TYPE_CHECKING:
    from pyomo_bighype.methods.search import Search

_SEVERAL = 3  # independent programs; fewer have too many vertices each for a pool to hold
_FEW = 400  # variables; up to here the two programs are the faster search, and the more exact


def linear_plan(game: Game) -> Callable[["Search", Array], None] | None:
    """`search_pool`, `search_in_turns`, `search_by_tangents`, or None if a game fits none.

    They need followers who ignore each other, a quadratic objective and linear constraints of the
    leader. The followers' costs are linear in y, and the objective holds no product of two
    decisions or two quantities. Only a leader who is paid multipliers may have such products or
    convex quadratic constraints, or face convex costs of single variables: its profit is too kinked
    for the barrier.
    """
    if game.ranks.size > 1 or not (game.m and game.p) or game.is_price_player.any():
        return None
    if game.has_curves:
        return None
    F, (x, y, _, duals) = game.pseudo_gradient, game.parts
    if game.objective.degree[0] > 2 or not F.is_affine:
        return None
    is_curved = F.columns >= x.stop
    if (F.columns != y.start + F.rows)[is_curved].any():
        return None
    if (game.constraints.degree > 1).any():
        curves = duals.start < duals.stop and not game.x_integer.any() and quadrics(game)
        if not (curves and all(len(curve.axes) for curve in curves)):
            return None
        from pyomo_bighype.methods.linear.tangents import search_by_tangents

        return search_by_tangents
    from pyomo_bighype.methods.linear.perturbation import search_in_turns
    from pyomo_bighype.methods.linear.population import search_pool

    if duals.start < duals.stop:
        return search_in_turns
    hessian = Matrices.of(game).hessian
    if is_curved.any() or ((entry_rows(hessian) < x.stop) == (hessian.indices < x.stop)).any():
        return None
    sets_prices_alone = not game.R_x.count_nonzero() and not game.is_coupled.any()
    if sets_prices_alone and game.n > _FEW and column_components(game.R).max() + 1 >= _SEVERAL:
        return search_pool
    return search_in_turns
