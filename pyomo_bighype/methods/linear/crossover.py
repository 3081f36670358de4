"""The best mixture of two solutions whose differences fall into independent parts.

This is partition crossover (Whitley, Hains and Howe, 2009). With it, one round of linear programs
tries a change in many hours at once, and each change is kept or dropped on its own merit.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.methods.linear.kkt import Kkt
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, from_entries
from pyomo_bighype.numerics.graphs import column_components

_NOISE = 1e-11  # a smaller difference between two solutions of a linear program is rounding
_TIE = 1e-14  # an equally good part is taken, so that the search drifts across plateaus


class Crossover:
    def __init__(self, kkt: Kkt) -> None:
        self._kkt, p, size = kkt, kkt.game.p, kkt.size
        prices = from_entries(np.ones(p), np.arange(p), np.arange(size)[kkt.prices], (p, size))
        ends = np.r_[entry_rows(kkt.hessian), kkt.hessian.indices]
        count = kkt.hessian.nnz
        products = from_entries(np.ones(2 * count), np.tile(range(count), 2), ends, (count, size))
        self._pairs = (kkt.pair_rows + prices != 0).astype(float)
        self._links: Sparse = sp.vstack([kkt.rows, self._pairs, products], format="csr")
        self._link_of_entry = entry_rows(self._links)
        self._is_equality = kkt.sides.lower == kkt.sides.upper

    def parts(self) -> Array:
        """A label for each entry of z. No row, pair or product joins entries of two labels."""
        return column_components(self._links)

    def __call__(self, ours: Array, theirs: Array) -> Array:
        """`ours`, with each part of `theirs` that is more complementary, or else no worse."""
        kkt, step = self._kkt, theirs - ours
        differs = abs(step) > _NOISE
        losses = step * (kkt.gradient + 0.5 * (kkt.hessian @ (ours + theirs)))
        gaps = kkt.unit_penalty * (kkt.violations(theirs) - kkt.violations(ours))
        gaps = self._pairs.T @ gaps if gaps.any() else np.zeros(kkt.size)
        is_priced = np.maximum(ours, theirs)[kkt.prices] > _NOISE
        # An inequality without a price joins parts only once a mixture has violated it.
        joins = np.r_[self._is_equality, is_priced, np.ones(kkt.hessian.nnz, dtype=bool)]
        while True:
            label = column_components(self._among(joins, differs))
            loss, gap = np.bincount(label, losses), np.bincount(label, gaps * differs)
            is_taken = np.where(abs(gap) > _TIE, gap < 0, loss <= _TIE)
            mixed = np.where(is_taken[label], theirs, ours)
            values = kkt.rows @ mixed
            excess = np.maximum(kkt.sides.lower - values, values - kkt.sides.upper)
            violated = np.flatnonzero((excess > _NOISE) & ~joins[: len(values)])
            if not len(violated):
                return mixed
            joins[violated] = True

    def _among(self, joins: Array, differs: Array) -> Sparse:
        links = self._links
        kept = joins[self._link_of_entry] & differs[links.indices]
        starts = np.r_[0, np.cumsum(kept)][links.indptr]
        return sp.csr_array((links.data[kept], links.indices[kept], starts), shape=links.shape)
