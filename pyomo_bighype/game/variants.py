"""Games derived from a game, which the same equilibrium solver then answers."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.functions import Batch, Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.templates import Template
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, from_entries
from pyomo_bighype.numerics.ranks import SERIAL

_INLINE_TERMS = 12  # a longer contribution stays an aggregate, to keep the Hessian sparse


def _followers_only(game: Game, costs: Functions, K: Sparse, **changes: Array | Sparse) -> Game:
    """This rank's followers with new costs, and a leader who wants nothing."""
    width = costs.linear.shape[1]
    derived = replace(
        game,
        objective=Functions.affine(sp.csr_array((1, width)), np.zeros(1)),
        constraints=Functions.affine(sp.csr_array((0, width)), np.zeros(0)),
        lower=np.zeros(0),
        upper=np.zeros(0),
        costs=costs,
        K=K,
        D=sp.csr_array((0, 0)),
        is_price_player=np.zeros(len(costs), dtype=bool),
        ranks=SERIAL,
        softened=None,
        scales=None,
    )
    return replace(derived, **changes)  # type: ignore[arg-type]


def best_responses(game: Game, y: Array) -> Game:
    """The game in which each follower replies to rivals who stay at y. Prices have no cost."""
    sigma, parts = game.parts[2], game.contributions[1]
    long = np.flatnonzero(np.diff(parts.indptr) > _INLINE_TERMS)
    width = sigma.start + len(long)
    short = np.diff(parts.indptr)[entry_rows(parts)] <= _INLINE_TERMS
    substitute = from_entries(
        np.r_[parts.data[short], np.ones(len(long))],
        np.r_[entry_rows(parts)[short], long],
        np.r_[game.m + parts.indices[short], sigma.start + np.arange(len(long))],
        (parts.shape[0], width),
    )
    totals, contributed = game.aggregate(y), parts @ y

    def freeze(forms: Sparse, constant: Array, reader: Array) -> tuple[Sparse, Array]:
        own, direct = game.own_contributions(forms, reader), forms[:, : sigma.start]
        direct.resize((forms.shape[0], width))
        return direct + own @ substitute, constant + forms[:, sigma] @ totals - own @ contributed

    costs = game.costs.with_terms(
        lambda batch: np.where(game.is_price_player[batch.rows], -1, batch.rows)
    )
    frozen = Functions(
        *freeze(costs.linear, costs.constant, np.arange(game.N)),
        *freeze(costs.operands, costs.offset, costs.operand_rows),
        costs.batches,
    )
    return _followers_only(game, frozen, parts[long])


def projection(game: Game, target: Array) -> Game:
    """The game in which each follower wants the feasible point nearest to the target."""
    n, width = game.n, game.m + game.n
    square = Template("ipow", (Template("var", (), None),), 2)
    operands = from_entries(np.ones(n), np.arange(n), game.m + np.arange(n), (n, width))
    batches = (Batch(square, game.y_owner, np.full(n, 0.5)),)
    costs = Functions(sp.csr_array((game.N, width)), np.zeros(game.N), operands, -target, batches)
    return _followers_only(game, costs, sp.csr_array((0, n)))


def extremes(game: Game, followers: Array, columns: Array, sign: float) -> tuple[Game, Array]:
    """Linear programs: each follower minimises sign * (the one x on which its rows depend).

    Each follower gets its own copy of `x[columns[k]]`. Returns the game and the copies' places.
    """
    count = len(followers)
    rank = np.full(game.N, -1)
    rank[followers] = np.arange(count)
    kept = np.flatnonzero(rank[game.y_owner] >= 0)
    owner = np.r_[rank[game.y_owner[kept]], np.arange(count)]
    order = np.argsort(owner, kind="stable")
    copies = np.argsort(order)[len(kept) :]
    n = len(order)

    def rows(own: Sparse, of_x: Sparse, row_owner: Array) -> tuple[Sparse, Array, Array]:
        chosen = np.flatnonzero(rank[row_owner] >= 0)
        owners, of_x = rank[row_owner[chosen]], of_x[chosen]
        at = entry_rows(of_x)
        copy = from_entries(-of_x.data, at, owners[at], (len(chosen), count))
        return sp.hstack([own[chosen][:, kept], copy], format="csr")[:, order], chosen, owners

    A, inequalities, A_owner = rows(game.A, game.G, game.A_owner)
    C, equalities, C_owner = rows(game.C, game.H, game.C_owner)
    # The copy stops at the leader's own bound, or far away.
    end = np.minimum(-game.x_lower[columns] if sign > 0 else game.x_upper[columns], 1e4)
    stops = from_entries(np.full(count, -sign), np.arange(count), copies, (count, n))
    A_owner = np.r_[A_owner, np.arange(count)]
    by_owner = np.argsort(A_owner, kind="stable")
    costs = Functions.affine(-stops, np.zeros(count))
    derived = _followers_only(
        game, costs, sp.csr_array((0, n)),
        x_lower=np.zeros(0), x_upper=np.zeros(0), x_integer=np.zeros(0, dtype=bool),
        y_owner=owner[order], y_integer=np.zeros(n, dtype=bool),
        y_lower=np.r_[game.y_lower[kept], np.full(count, -np.inf)][order],
        y_upper=np.r_[game.y_upper[kept], np.full(count, np.inf)][order],
        A=sp.vstack([A, stops], format="csr")[by_owner],
        b=np.r_[game.b[inequalities], end][by_owner],
        G=sp.csr_array((len(A_owner), 0)),
        A_owner=A_owner[by_owner],
        is_bound=np.r_[game.is_bound[inequalities], np.zeros(count, dtype=bool)][by_owner],
        C=C, d=game.d[equalities], H=sp.csr_array((len(equalities), 0)), C_owner=C_owner,
    )  # fmt: skip
    return derived, copies
