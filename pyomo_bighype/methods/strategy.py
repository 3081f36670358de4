"""The few facts about a game's size and structure that decide how it is searched."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.game.mpcc import DENSE_UNKNOWNS, TINY_UNKNOWNS
from pyomo_bighype.methods.feasible_set import FeasibleSet

_FLAT_PIECE, _KINKED_PIECE = 300_000, 5000  # the most unknowns of a finish by linear programs


class Traits(NamedTuple):
    size: int  # variables, aggregates and multipliers, over all ranks
    is_tiny: bool  # the finish does most of the work
    is_small: bool  # dense linear algebra serves it
    is_flat: bool  # a follower may be indifferent between replies
    extrapolates: bool  # the followers are linear programs from which the leader earns
    has_finish: bool

    @classmethod
    def of(cls, game: Game, feasible_set: FeasibleSet) -> "Traits":
        ranks, is_flat = game.ranks, _has_flat_followers(game)
        size = game.m + game.K.shape[0] + int(ranks.sum(game.n + game.p + game.r))
        is_small = ranks.size == 1 and size <= DENSE_UNKNOWNS
        is_linear = not ranks.max(int((game.pseudo_gradient.columns >= game.m).any()))
        extrapolates = is_linear and bool(game.objective.degree[0] > 1) and size > TINY_UNKNOWNS
        is_kinked = len(feasible_set.outside) > 0 or game.kind != "general"
        largest_piece = _FLAT_PIECE if is_flat else _KINKED_PIECE if is_kinked else DENSE_UNKNOWNS
        return cls(
            size,
            is_small and size <= TINY_UNKNOWNS,
            is_small,
            is_flat,
            extrapolates,
            ranks.size == 1 and size <= largest_piece,
        )


def _has_flat_followers(game: Game) -> bool:
    """Whether a follower has more variables than curvatures and equalities to pin them."""
    F, N = game.pseudo_gradient, max(game.N, 1)
    aggregate, contributor = np.divmod(game.contributions[0], N)
    readers = game.y_owner[F.rows[F.columns >= game.parts[2].start]]
    felt = np.isin(aggregate, game.coupling) & np.isin(contributor, readers)
    curved = game.y_owner[F.rows[F.columns == game.m + F.rows]]
    pins = np.bincount(np.r_[curved, contributor[felt], game.C_owner], minlength=game.N)
    is_flat = (pins < np.bincount(game.y_owner, minlength=game.N)) & ~game.is_price_player
    return bool(game.ranks.max(int(is_flat.any())))
