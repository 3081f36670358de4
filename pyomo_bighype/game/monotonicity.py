"""Whether a game is monotone, whatever the unit of each follower's cost.

Multiplying a follower's cost by a positive weight changes no equilibrium. So the question is
whether some weights W make W J positive semidefinite on the null space of the equalities, with
J = dF/dy. A price player is like any other: under the right weights its coupling is
antisymmetric, and drops out.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from pyomo_bighype.game.game import Game
from pyomo_bighype.game.spectrum import DENSE_VARIABLES, dense_jacobian
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, from_entries, scale

_TINY_VARIABLES = 60
_MOST_AGGREGATES = 150
_NEGATIVE = 1e-7  # relative to the size of a row of J
_PRICE = 1e6  # how much more a price's coupling counts, with no curvature to absorb a misfit
_LEAK = 1e-11  # keeps a chain's stationary flow positive
_ROUNDING = 1e-14  # a smaller eigenvalue or weight counts as zero
_RANK = 1e-10  # a smaller singular value or distance shows dependence


def is_monotone(game: Game, v: Array, in_turn: bool = False) -> bool | None:
    """Whether some weights make a game of convex followers monotone at v.

    None means that the cheap tests cannot tell. The game may be scaled or not. With `in_turn`,
    an influence that never comes back does not count, since such followers can reply in turn.
    """
    ranks = game.ranks
    if not len(game.coupling) or ranks.sum(game.N) == 1:
        return True
    with np.errstate(all="ignore"):
        jacobian = game.pseudo_gradient.jacobian(v)
        if ranks.max(int(not np.isfinite(jacobian.data).all())):
            return None
        verdict = None
        if in_turn and ranks.size == 1:
            jacobian = _mutual_part(game, jacobian)
        if ranks.size > 1 or game.n > _TINY_VARIABLES:
            verdict = _by_aggregates(game, jacobian)
        if verdict is None and ranks.size == 1 and game.n <= DENSE_VARIABLES:
            verdict = _by_eigenvalues(game, dense_jacobian(game, jacobian))
    return verdict


def _mutual_part(game: Game, jacobian: Sparse) -> Sparse:
    """Without each follower's slopes in the aggregates that it cannot move, even through others."""
    sigma, size = game.parts[2], game.N + game.K.shape[0]
    reads = np.flatnonzero((jacobian.indices >= sigma.start) & (jacobian.indices < sigma.stop))
    readers = game.y_owner[entry_rows(jacobian)[reads]]
    read = game.N + jacobian.indices[reads] - sigma.start
    tails = np.r_[read, game.y_owner[game.K.indices]]
    heads = np.r_[readers, game.N + entry_rows(game.K)]
    graph = from_entries(np.ones(len(tails)), tails, heads, (size, size))
    part, mutual = connected_components(graph, connection="strong")[1], jacobian.copy()
    mutual.data[reads[part[readers] != part[read]]] = 0.0
    return mutual


def balancing_weights(game: Game, jacobian: Sparse) -> Array:
    """A weight for each follower, with which it moves its rivals as much as they move it.

    They make J symmetric where any weights do. With too many aggregates they are all one.
    """
    if not 0 < len(game.coupling) <= _MOST_AGGREGATES:
        return np.ones(game.N)
    return _balance_aggregates(game, *_coupling(game, jacobian))


def _coupling(game: Game, jacobian: Sparse) -> tuple[Sparse, Sparse]:
    """U and V, with a row for each y, such that rivals enter J as U V'."""
    return jacobian[:, game.parts[2].start + game.coupling], sp.csr_array(game.K[game.coupling].T)


def _balance_aggregates(game: Game, U: Sparse, V: Sparse) -> Array:
    """Solves w_i sum_j a_ij = sum_j w_j a_ji, for a = reads @ feeds', in the aggregates."""
    count, ranks = U.shape[1], game.ranks

    def by_follower(matrix: Sparse) -> Array:
        keys = game.y_owner[entry_rows(matrix)] * count + matrix.indices
        sizes = np.bincount(keys, np.abs(matrix.data), game.N * count).reshape(game.N, count)
        return sizes * np.where(game.is_price_player, _PRICE, 1.0)[:, None]

    reads, feeds = by_follower(U), by_follower(V)
    fed = ranks.sum(feeds.sum(axis=0))
    outflow = reads @ fed
    outflow = np.where(outflow > 0, outflow, 1.0)
    chain = fed[:, None] * ranks.sum((reads / outflow[:, None]).T @ feeds) / _positive(fed)
    weights = feeds @ (_stationary(chain) / _positive(fed)) / outflow
    # A follower whom nobody reads should count for next to nothing.
    weights = np.where(weights > 0, weights, 1 / outflow)
    return weights / (ranks.max(float(weights.max(initial=0.0))) or 1.0)


def _stationary(chain: Array) -> Array:
    """The flow that a chain leaves unchanged. A small leak keeps every entry positive."""
    count = len(chain)
    return np.maximum(np.linalg.solve((1 + _LEAK) * np.eye(count) - chain, np.ones(count)), 1.0)


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _by_aggregates(game: Game, jacobian: Sparse) -> bool | None:
    """Bounds the followers' own blocks by a diagonal D, and tests D + U V' in the aggregates."""
    ranks, count = game.ranks, len(game.coupling)
    if count > _MOST_AGGREGATES:
        return None
    U, V = _coupling(game, jacobian)
    rows, columns = entry_rows(jacobian), jacobian.indices - game.m
    on = columns == rows
    off = np.flatnonzero((columns >= 0) & (columns < game.n) & ~on & (jacobian.data != 0))
    diagonal = np.bincount(rows[on], jacobian.data[on], game.n).astype(float)
    margin = diagonal
    if len(off):
        beside = from_entries(jacobian.data[off], rows[off], columns[off], (game.n, game.n))
        root = np.maximum(diagonal, 1e-150) ** -0.5
        margin = diagonal * (1 - scale(abs(beside + beside.T), root, root).sum(axis=1) / 2)
        margin[(diagonal <= 0) & (abs(beside + beside.T).sum(axis=1) > 0)] = -np.inf
    size = np.abs(diagonal) + abs(U) @ ranks.sum(abs(V).sum(axis=0))
    margin = margin + _NEGATIVE * _positive(size)
    if ranks.max(int((margin <= 0).any())):
        return None

    root = np.sqrt(_balance_aggregates(game, U, V))[game.y_owner]
    both = sp.hstack(
        [scale(U, root / np.sqrt(margin), None), scale(V, 1 / (root * np.sqrt(margin)), None)],
        format="csr",
    )
    gram = ranks.sum((both.T @ both).toarray())
    lengths = _positive(np.sqrt(np.diag(gram)))
    values, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    factor = lengths[:, None] * axes * np.sqrt(np.where(values > _ROUNDING, values, 0.0))
    product = factor[:count].T @ factor[count:]
    if np.linalg.eigvalsh(product + product.T)[0] >= -2:
        return True
    # Where D is the whole of the own blocks, these are the eigenvalues of D^-1 J, less one.
    is_exact = not ranks.max(len(off) + game.r)
    if is_exact and np.linalg.eigvals(gram[count:, :count]).real.min() < -1.001:
        return False
    return None


def _by_eigenvalues(game: Game, J: Array) -> bool | None:
    """Searches for weights by cutting planes. A negative direction rules out a half-space."""
    owner = game.y_owner
    if game.r:
        J, owner = _on_null_space(game, J)
    if not len(owner):
        return True
    member = 1.0 * (owner == np.arange(game.N)[:, None])
    boost = np.where(game.is_price_player, _PRICE, 1.0)
    sizes = member @ np.abs(J) @ member.T * np.outer(boost, boost)
    outflow = _positive(sizes.sum(axis=1))
    J = J * (_stationary(sizes.T / outflow) / outflow)[owner, None]
    root = _positive(np.abs(J).sum(axis=1)) ** -0.5
    J = J * np.outer(root, root)

    weights, cuts, target = np.ones(game.N), np.eye(game.N), np.r_[np.zeros(game.N), 1.0]
    for _ in range(40 if len(owner) <= _TINY_VARIABLES else 3):
        root = np.sqrt(weights)[owner]
        weighted = J * np.outer(root, 1 / root)
        values, axes = np.linalg.eigh(weighted + weighted.T)
        if values[0] >= -_NEGATIVE:
            return True
        direction = axes[:, 0] / root
        cut = member @ (direction * (J @ direction))
        if cut.max() <= 0:
            return False
        # The point of the cuts' hull nearest to zero is the weighting with the widest margin.
        cuts = np.c_[cuts, cut / np.linalg.norm(cut)]
        from scipy.optimize import nnls  # slow to import, and most games never come here

        try:
            shares, distance = nnls(np.vstack((cuts, np.ones(cuts.shape[1]))), target)
        except RuntimeError:
            return None
        if distance < _RANK:
            return False if shares[: game.N].sum() > 1e-6 else None
        weights = np.maximum(cuts @ shares, _ROUNDING)
    return None


def _on_null_space(game: Game, J: Array) -> tuple[Array, Array]:
    """J in a basis of the null space of C in which each vector has one owner, and the owners."""
    C, bases, owners = game.C.toarray(), [], []
    C /= _positive(np.abs(C).max(axis=1))[:, None]
    for i in range(game.N):
        own, rows = game.y_owner == i, C[game.C_owner == i]
        free = null_space(rows[:, own], _RANK) if len(rows) and own.any() else np.eye(own.sum())
        bases.append(np.zeros((game.n, free.shape[1])))
        bases[-1][own] = free
        owners += [i] * free.shape[1]
    basis = np.hstack(bases)
    reduced, terms = basis.T @ J @ basis, np.abs(basis.T) @ np.abs(J) @ np.abs(basis)
    return np.where(np.abs(reduced) > 1e-12 * terms, reduced, 0.0), np.array(owners, dtype=int)
