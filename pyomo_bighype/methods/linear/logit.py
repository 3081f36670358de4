"""Hypergradient descent on logit followers, who spread themselves over the pool's vertices."""

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.simplex.pool import affine
from pyomo_bighype.methods.linear.pricing import Pricing
from pyomo_bighype.numerics.arrays import Array, Box, scale
from pyomo_bighype.numerics.many_descents import descend_together

_WINDOW = 12.0  # temperatures; a vertex that costs this much more than the cheapest is left out
_REACH = 3.0  # temperatures; the longest step
_LEAST_EXPONENT = -30.0  # smaller shares count for nothing, and subnormal numbers are slow
_DENSE = 0.12  # the share of nonzeros above which a dense product is faster


class Logit:
    """The leader's loss if each block takes vertex v with a share that goes as exp(-cost_v / T).

    T is `temperature` times the block's margin. Only the vertices that matter near the columns of
    `decisions` are kept. The leader's rows are a quadratic penalty that stiffens as T falls.
    """

    def __init__(self, pricing: Pricing, decisions: Array, temperature: float) -> None:
        pool, (of_x, of_block) = pricing.pool, pricing.margins
        self._pricing, self._unit, m = pricing, temperature * of_x, len(of_x)
        coldness = 1 / (temperature * of_block[pool.block])
        kept = np.flatnonzero(pool.regrets(decisions).min(axis=1) * coldness < _WINDOW)
        self._block = pool.block[kept]
        self._starts = np.searchsorted(self._block, np.arange(len(of_block)))
        entries = np.ones(len(kept)), np.arange(len(kept)), np.r_[self._starts, len(kept)]
        self._sums = sp.csr_array(entries)
        forms = pool.forms[np.r_[kept, len(pool) + kept]]
        forms = scale(forms, np.r_[-coldness[kept], np.ones(len(kept))], np.r_[self._unit, 1.0])
        entries = min(forms.nnz, _DENSE * forms.shape[0] * m)
        self._forms = forms.toarray() if entries < forms.nnz else forms
        self._slopes, self._own = self._forms.T, pricing.gradient * self._unit
        self.size = len(kept) + entries / 8  # a measure of the work of one evaluation

        self._rows = pricing.rows
        if pricing.rows.nnz:
            rows = scale(pricing.rows, None, self._unit)
            norms = np.sqrt((rows * rows).sum(axis=1)) + 1e-300
            self._rows = scale(rows, 1 / norms, None)
            self._sides = Box(*((side / norms)[:, None] for side in pricing.sides))
            # At one temperature beyond a row, the penalty outweighs what its decisions can earn.
            shares = np.r_[np.zeros(len(kept)), 1 / np.bincount(self._block)[self._block]]
            slopes = (shares @ abs(forms))[:m] + abs(self._own)
            self._stiffness = 2 * (abs(self._rows) @ slopes)[:, None]
            self._rows_back = self._rows.T

    def descend(self, decisions: Array, steps: int) -> Array:
        unit, (lower, upper) = self._unit, self._pricing.bounds
        start, bounds = np.ascontiguousarray(decisions.T / unit), Box(lower / unit, upper / unit)
        found = descend_together(self, start, bounds, steps, _REACH)
        return self._pricing.bounds.clip(found * unit).T

    def losses(self, decisions: Array) -> tuple[Array, Array]:
        """For each column of `decisions`, each block's loss and each part's objective."""
        pricing, scaled = self._pricing, decisions / self._unit[:, None]
        by_block, by_part = self._shares(scaled)[1], np.zeros((pricing.parts, decisions.shape[1]))
        np.add.at(by_part, pricing.block_part, by_block)
        np.add.at(by_part, pricing.part, pricing.gradient[:, None] * decisions)
        if self._rows.nnz:
            rows = np.flatnonzero(np.diff(self._rows.indptr))
            row_part = pricing.part[self._rows.indices[self._rows.indptr[rows]]]
            np.add.at(by_part, row_part, (self._stiffness * self._excess(scaled) ** 2 / 2)[rows])
        return by_block, by_part

    def _excess(self, scaled: Array) -> Array:
        values = self._rows @ scaled
        return values - self._sides.clip(values)

    def _shares(self, scaled: Array) -> tuple[Array, Array]:
        """The vertices' shares above their losses, and each block's mean loss."""
        both = self._forms @ affine(scaled)
        shares, losses = both[: len(self._block)], both[len(self._block) :]
        shares -= np.maximum.reduceat(shares, self._starts).take(self._block, axis=0)
        np.exp(np.maximum(shares, _LEAST_EXPONENT, out=shares), out=shares)
        shares *= (1 / (self._sums @ shares)).take(self._block, axis=0)
        return both, self._sums @ (shares * losses)

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        """The gradient is the sum of share_v ((loss_v - mean loss) d exponent_v + d loss_v)."""
        both, means = self._shares(rows.T)
        shares, losses = both[: len(self._block)], both[len(self._block) :]
        surplus = losses - means.take(self._block, axis=0)
        losses[:] = shares
        shares *= surplus
        value, gradient = means.sum(axis=0) + rows @ self._own, (self._slopes @ both)[:-1]
        if self._rows.nnz:
            pressure = self._stiffness * (excess := self._excess(rows.T))
            value += (pressure * excess).sum(axis=0) / 2
            gradient += self._rows_back @ pressure
        return value, np.ascontiguousarray(gradient.T) + self._own
