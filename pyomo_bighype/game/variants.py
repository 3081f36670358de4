"""Games derived from a game, which the same equilibrium solver then answers."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.functions import Batch, Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.templates import Template
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, from_entries, widened
from pyomo_bighype.numerics.ranks import SERIAL

_SQUARE = Template("ipow", (Template("var", (), None),), 2)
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


def linear_part(game: Game) -> Game:
    """The game without its curved rows, which leaves the followers more room."""
    return without_rows(game, game.is_curved) if game.has_curves else game


def without_rows(game: Game, dropped: Array) -> Game:
    """The game in which the marked rows say 0 <= 1 or 0 = 0."""
    kept, p = 1.0 * ~dropped, game.p
    R, R_x = (sp.csr_array(sp.diags_array(kept) @ rows) for rows in (game.R, game.R_x))
    rhs = np.where(dropped, np.arange(len(kept)) < p, np.r_[game.b, game.d])
    curves = game.curves and game.curves.with_terms(lambda b: np.where(dropped[b.rows], -1, b.rows))
    curves = curves if curves and curves.batches else None
    rest = replace(
        game, A=R[:p], b=rhs[:p], G=R_x[:p], C=R[p:], d=rhs[p:], H=R_x[p:], curves=curves
    )
    vars(rest).update(pseudo_gradient=game.pseudo_gradient, has_curves=curves is not None)
    return rest


def projection(game: Game, target: Array) -> Game:
    """The game in which each follower wants the feasible point nearest to the target."""
    n, width = game.n, game.m + game.n
    operands = from_entries(np.ones(n), np.arange(n), game.m + np.arange(n), (n, width))
    batches = (Batch(_SQUARE, game.y_owner, np.full(n, 0.5)),)
    costs = Functions(sp.csr_array((game.N, width)), np.zeros(game.N), operands, -target, batches)
    return _followers_only(game, costs, sp.csr_array((0, n)))


def elastic(game: Game, rows: Array) -> tuple[Game, Array, Array]:
    """The game in which each follower minimises t + t^2 / 2, with t the excess of these rows of A.

    Returns the places of the old variables and of each follower's t as well.
    """
    (m, n, N), owner = (game.m, game.n, game.N), np.r_[game.y_owner, np.arange(game.N)]
    order = np.argsort(owner, kind="stable")
    old, new = np.split(np.argsort(order), [n])
    spread = from_entries(np.ones(m + n), np.arange(m + n), np.r_[:m, m + old], (m + n, m + n + N))
    excess = from_entries(np.ones(len(rows)), rows, new[game.A_owner[rows]], (game.p, n + N))
    t = from_entries(np.ones(N), np.arange(N), m + new, (N, m + n + N))
    costs = Functions(
        t, np.zeros(N), t, np.zeros(N), (Batch(_SQUARE, np.arange(N), np.full(N, 0.5)),)
    )
    curves = game.curves and replace(
        game.curves, linear=game.curves.linear @ spread, operands=game.curves.operands @ spread
    )
    derived = _followers_only(
        game, costs, sp.csr_array((0, n + N)),
        y_owner=owner[order], y_integer=np.zeros(n + N, dtype=bool),
        y_lower=np.r_[game.y_lower, np.full(N, -np.inf)][order],
        y_upper=np.r_[game.y_upper, np.full(N, np.inf)][order],
        A=game.A @ spread[m:, m:] - excess, C=game.C @ spread[m:, m:],
    )  # fmt: skip
    return replace(derived, curves=curves), old, new


def extremes(game: Game, followers: Array, columns: Array, sign: float) -> tuple[Game, Array]:
    """Each follower minimises sign * (the one x on which its rows depend, outside any curve).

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
    if game.curves is None:
        return derived, copies
    place = np.full(game.p + game.r, -1)
    place[inequalities] = np.argsort(by_owner)[: len(inequalities)]
    curves, total = game.curves.with_terms(lambda batch: place[batch.rows]), derived.p + derived.r
    operands = widened(curves.operands[:, game.m + kept], n)[:, order]
    curves = Functions(
        sp.csr_array((total, n)), np.zeros(total), operands, curves.offset, curves.batches
    )
    return replace(derived, curves=curves if curves.batches else None), copies
