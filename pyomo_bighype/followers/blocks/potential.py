"""The one function that all followers minimise together, where their costs share their terms."""

import numpy as np

from pyomo_bighype.game.functions import Batch, Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, entry_rows, from_entries, inside, largest
from pyomo_bighype.numerics.graphs import column_components, spanning_factors

_ROUNDING = 1e-10  # relative; scale factors multiply up along a chain of followers


def common_potential(game: Game) -> tuple[Functions, Array] | None:
    """A function of v, and weights with F = weights[owner] * its gradient in y; or None.

    It holds each distinct term of the costs once. That is a potential if every follower whose
    variables enter a term has that term, as where each origin minimises Beckmann's function.
    """
    costs, random = game.costs, np.random.default_rng(0)
    if game.N == 1:
        return costs, np.ones(1)
    is_own = np.diff(game.own_part(costs.operands, costs.operand_rows).indptr) > 0
    probe = costs.operands @ random.standard_normal(game.width) + costs.offset
    kinds, owners, weights, kept, count = [], [], [], [], 0
    for batch, block in costs.blocks():
        felt = np.flatnonzero(is_own[block].any(axis=1))
        keys = (probe[block[felt]] * random.standard_normal(block.shape[1])).sum(axis=1)
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        kinds.append(count + kind)
        owners.append(batch.rows[felt])
        weights.append(batch.weights[felt])
        kept.append((batch.template, count + np.arange(len(first)), block[felt[first]].ravel()))
        count += len(first)
    if not count:
        return None
    values, rows, columns = map(np.concatenate, (weights, kinds, owners))
    table = from_entries(values, rows, columns, (count, game.N))
    table.eliminate_zeros()
    if not np.diff(table.indptr).all():
        return None
    group = column_components(table)
    group = np.r_[group, group[table.indices[table.indptr[:-1]]]]
    factors = spanning_factors(table.indices, game.N + entry_rows(table), table.data, group)
    shares, in_potential = factors[: game.N], factors[game.N :]

    own = game.own_part(costs.linear, np.arange(game.N))
    slopes = shares[entry_rows(own)] * own.data
    operands = np.concatenate([rows for _, _, rows in kept])
    potential = Functions(
        from_entries(slopes, np.zeros(own.nnz), game.m + own.indices, (1, game.width)),
        np.zeros(1),
        costs.operands[operands],
        costs.offset[operands],
        tuple(Batch(t, np.zeros(len(k), dtype=int), in_potential[k]) for t, k, _ in kept if len(k)),
    )
    if (shares > 0).all() and _has_gradient(game, potential, shares, random):
        return potential, 1 / shares
    return None


def _has_gradient(
    game: Game, potential: Functions, shares: Array, random: np.random.Generator
) -> bool:
    """Whether the potential's gradient is shares[owner] * F at a random point."""
    x, y = (
        inside(lower, upper, random.random(len(lower)), 0.2 + 0.3 * random.random(len(lower)))
        for lower, upper in ((game.x_lower, game.x_upper), (game.y_lower, game.y_upper))
    )
    v = game.stack(x, y)
    ours = game.unstack(potential.gradient(v, np.ones(1)))[1]
    theirs = shares[game.y_owner] * game.pseudo_gradient(v)
    allowed = _ROUNDING * (np.abs(ours) + 1e-3 * largest(ours))
    return bool((np.abs(ours - theirs) <= allowed).all())
