"""The followers' pseudo-gradient F and its Jacobian."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.functions import Entries, Functions
from pyomo_bighype.numerics.arrays import Array, Sparse, compact, entry_rows, expand, from_entries

if TYPE_CHECKING:
    from pyomo_bighype.game.game import Game


_MOST_OPERANDS = 12  # of a cubic term; each costs one evaluation of all terms


class _Cubic(NamedTuple):
    """F and the entries of J at zero; the entries' slopes in v; in x; and of those in x."""

    values: Array
    entries: Array
    slopes: Sparse
    by_x: sp.csc_array
    of_x: Sparse


class PseudoGradient:
    """F(v) stacks each follower's gradient in its own variables, through aggregates too.

    Its Jacobian J has one row per y and one column per entry of v = (x, y, sigma, duals), in the
    fixed pattern (`rows`, `columns`), sorted by row. A row's columns in y are its owner's: rivals
    enter through sigma alone. The total derivative in y is J_y + J_sigma K.
    """

    def __init__(self, game: "Game") -> None:
        # It keeps no reference to the game, which would then outlive its last use.
        self._m, self.n, self._width = game.m, (n := game.n), (width := game.width)
        costs = game.costs
        linear = game.own_part(costs.linear, np.arange(len(costs)))
        self._constant = np.bincount(linear.indices, linear.data, n).astype(float)

        # Quadratic terms have constant Hessians, and are evaluated here once.
        quadratic = costs.with_terms(lambda b: b.rows if b.template.degree <= 2 else -1 - b.rows)
        self._curved = costs.with_terms(lambda b: b.rows if b.template.degree > 2 else -1 - b.rows)
        own, gather = _slope_map(game, quadratic)
        slopes, pairs = quadratic.terms.second(np.zeros(width))
        self._constant += gather @ slopes
        pair, factors, rows, columns = quadratic.terms.chain(own)
        fixed = from_entries(pairs[pair] * factors, rows, columns, (n, width))
        fixed.eliminate_zeros()

        own, self._gather = _slope_map(game, self._curved)
        pair, factors, rows, columns = self._curved.terms.chain(own)
        keys = np.r_[
            entry_rows(fixed) * np.int64(width) + fixed.indices, rows * np.int64(width) + columns
        ]
        keys, place = np.unique(keys, return_inverse=True)
        self.rows, self.columns = keys // max(width, 1), keys % max(width, 1)
        self._indptr = np.searchsorted(self.rows, np.arange(n + 1))
        self._fixed_values = np.zeros(len(keys))
        self._fixed_values[place[: fixed.nnz]] = fixed.data
        shape = (len(keys), len(self._curved.terms.pair_rows))
        self._pair_map = from_entries(factors, place[fixed.nnz :], pair, shape)
        self._products = compact(fixed), compact(self._gather), compact(self._pair_map)

    def __call__(self, v: Array) -> Array:
        if vars(self).get("_cubic"):
            return self.linearize(v)[0]
        fixed, gather, _ = self._products
        values = self._constant + fixed @ v
        return values + gather @ self._curved.terms.first(v)[1] if self._curved.batches else values

    def linearize(self, v: Array) -> tuple[Array, Array]:
        """F, and the entries of J in the order of `rows` and `columns`."""
        if cubic := vars(self).get("_cubic"):  # worth finding only for the many calls of a search
            entries = cubic.entries + cubic.slopes @ v
            along = (entries + cubic.entries) * v[self.columns]
            return cubic.values + 0.5 * np.bincount(self.rows, along, self.n), entries
        fixed, gather, pair_map = self._products
        values = self._constant + fixed @ v
        if not self._curved.batches:
            return values, self._fixed_values
        slopes, pairs = self._curved.terms.second(v)
        return values + gather @ slopes, self._fixed_values + pair_map @ pairs

    def at_rest(self, x: Array) -> tuple[Array, Array]:
        """`linearize` where all of v but x is zero. If F is affine in y, that states all of it."""
        if (cubic := self._cubic) is None:
            return self.linearize(np.concatenate((x, np.zeros(self._width - len(x)))))
        entries, at = cubic.entries + cubic.by_x @ x, self.in_x
        along = 0.5 * (entries[at] + cubic.entries[at]) * x[self.columns[at]]
        return cubic.values + np.bincount(self.rows[at], along, self.n), entries

    def entries_in_x(self, v: Array) -> Array:
        """The entries of J at the places `in_x`."""
        if (cubic := self._cubic) is None:
            return self.linearize(v)[1][self.in_x]
        return cubic.entries[self.in_x] + cubic.of_x @ v

    @cached_property
    def in_x(self) -> Array:
        """Which entries of J lie in columns of x."""
        return np.flatnonzero(self.columns < self._m)

    @cached_property
    def _cubic(self) -> _Cubic | None:
        """Costs such as price * total * amount make J affine, which then needs no templates."""
        batches, terms = self._curved.batches, self._curved.terms
        if not batches or any(batch.template.degree > 3 for batch in batches):
            return None
        origin, parts = np.zeros(self._width), []
        # For each slope its place in its term, and for each pair the first slope of its term.
        shapes = [(len(b.rows), b.template.derivatives) for b in batches]
        places = np.concatenate([np.tile(np.arange(len(d.variables)), k) for k, d in shapes])
        counts = np.concatenate([np.full(k, len(d.rows)) for k, d in shapes])
        firsts = np.repeat(np.flatnonzero(places == 0), counts)
        if places.max() >= _MOST_OPERANDS:
            return None
        for place in range(places.max() + 1):
            pairs = np.flatnonzero(third := terms.third(origin, places == place))
            parts.append((third[pairs], pairs, terms.slope_operands[firsts[pairs] + place]))
        values, pairs, operands = map(np.concatenate, zip(*parts))
        change = from_entries(values, pairs, operands, (len(firsts), len(self._curved.offset)))
        slopes = self._pair_map @ (change @ self._curved.operands)
        by_x = sp.csc_array(slopes[:, : self._m])  # most of its rows are empty
        found = _Cubic(*self.linearize(origin), slopes, by_x, slopes[self.in_x])
        del vars(self._curved)["terms"]  # they take more memory than the game
        return found

    def matrix(self, entries: Array) -> Sparse:
        """J as a matrix, from its entries."""
        shape = (self.n, self._width)
        return sp.csr_array((entries, self.columns, self._indptr), shape=shape)

    def jacobian(self, v: Array) -> Sparse:
        return self.matrix(self.linearize(v)[1])

    def hessian(self, v: Array, weights: Array) -> Entries:
        """The Hessian of weights' * F in v."""
        terms = self._curved.terms
        along = self._products[1].T @ weights
        # `along` holds the terms' weights, and `spread` applies them again.
        return terms.spread(terms.third(v, along / terms.slope_weights))

    @cached_property
    def is_affine(self) -> bool:
        """Whether F is affine in x and y together."""
        return not self._varies(np.ones(self._width), np.ones(self._width))

    @cached_property
    def is_affine_in_y(self) -> bool:
        """Whether F is affine in y at every fixed x."""
        of_followers = (np.arange(self._width) >= self._m).astype(float)
        return not self._varies(of_followers, of_followers)

    def _varies(self, columns: Array, variables: Array) -> bool:
        """Whether an entry of J in the marked columns varies with a marked variable."""
        used = np.zeros(self._pair_map.shape[1], dtype=bool)
        used[self._pair_map.indices[columns[self.columns][entry_rows(self._pair_map)] > 0]] = True
        moves, start = abs(self._curved.operands) @ variables > 0, 0
        for batch, block in self._curved.blocks():
            derivatives = batch.template.derivatives
            entries, operands = derivatives.hessian_dependence
            stop = start + len(block) * len(derivatives.rows)
            if (
                used[start:stop].reshape(len(block), -1)[:, entries] & moves[block[:, operands]]
            ).any():
                return True
            start = stop
        return False


def _slope_map(game: "Game", costs: Functions) -> tuple[Sparse, Sparse]:
    """The operands' own parts, and the matrix that adds the terms' slopes into F."""
    own, terms = game.own_part(costs.operands, costs.operand_rows), costs.terms
    slope, at = expand(own, terms.slope_operands)
    shape = (game.n, len(terms.slope_rows))
    values = own.data[at] * terms.slope_weights[slope]
    return own, from_entries(values, own.indices[at], slope, shape)
