"""The followers' Lagrangians, in which each curved row adds multiplier * curve to a cost."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.cones import Cones, resolution
from pyomo_bighype.game.functions import Batch, Functions
from pyomo_bighype.game.pseudo_gradient import PseudoGradient
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, from_entries, widened

if TYPE_CHECKING:
    from pyomo_bighype.game.game import Game


class Lagrangian:
    """`game` has these costs, with the multipliers of the curved `rows` as the last entries of v.

    Its pseudo-gradient is L = F + (d curves / dy)' multipliers. So the Jacobian of L holds the
    rows' curvature in its columns of x and y, and their slopes in its columns of the multipliers.
    Its R has an entry wherever a slope can be. It serves for these derivatives and patterns alone.
    """

    def __init__(self, game: "Game") -> None:
        self.rows = rows = np.flatnonzero(game.is_curved)
        self._curves = _no_curves(game) if game.curves is None else game.curves.take(rows)
        count, p, self._y = game.p + game.r, game.p, game.parts[1]
        chosen = from_entries(np.ones(len(rows)), np.arange(len(rows)), rows, (len(rows), count))
        priced = replace(
            game,
            costs=_priced(game, self._curves, game.row_owner[rows]),
            D=sp.vstack([widened(game.D, count), chosen], format="csr"),
        )
        self.F = F = priced.pseudo_gradient
        slopes = np.flatnonzero(F.columns >= game.width)
        self._slope_rows = F.columns[slopes] - game.width  # as places in `rows`
        self._slope_columns, self._cost_terms = F.rows[slopes], len(game.costs.batches)

        n, R = np.int64(max(game.n, 1)), game.R
        keys = np.r_[
            entry_rows(R) * n + R.indices, rows[self._slope_rows] * n + self._slope_columns
        ]
        keys, place = np.unique(keys, return_inverse=True)
        values = np.bincount(place[: R.nnz], R.data, len(keys)).astype(float)
        starts = np.searchsorted(keys, np.arange(count + 1) * n)
        pattern = sp.csr_array((values, keys % n, starts), shape=R.shape)
        self.pattern = sp.csr_array((np.ones(len(keys)), keys % n, starts), shape=R.shape)
        self.game = replace(priced, A=pattern[:p], C=pattern[p:])
        vars(self.game).update(pseudo_gradient=F, R=pattern)
        self.varying = np.flatnonzero(game.is_curved[keys // n])  # the entries of R in `rows`
        self.varying_rows = np.searchsorted(rows, keys[self.varying] // n)
        self._linear = values[self.varying]
        self._places = np.searchsorted(self.varying, place[R.nnz :])
        self.bends = np.zeros(count, dtype=bool)  # the rows that are not linear in y
        self.bends[rows[_bending(self._curves, game.m)]] = True
        self.resolution = np.ones(count)
        self.resolution[rows] = resolution(self._curves)
        self._cones = Cones.of(self._curves)
        self._heights = self._curves.operands[self._cones.t]
        self._has_y = np.diff(self._heights[:, game.m :].indptr) > 0

    def apexes(self, x: Array, y: Array, height: float) -> tuple[Array, Array]:
        """The cones whose t is below this height: those where it holds no y, and the others."""
        cones = self._cones
        if not len(cones.t):
            return cones.rows, cones.rows
        is_low = (self._heights @ np.r_[x, y] + self._curves.offset[cones.t]) < height
        rows = self.rows[cones.rows]
        return np.unique(rows[is_low & ~self._has_y]), np.unique(rows[is_low & self._has_y])

    def stack(self, v: Array, multipliers: Array) -> Array:
        """The argument of L, from that of the game's functions."""
        return np.concatenate((v, multipliers[self.rows]))

    def curves(self, v: Array) -> Array:
        """The nonlinear part of each of the `rows`."""
        return self._curves(v[: self._y.stop])

    def of_curves(self) -> PseudoGradient:
        """L - F."""
        costs = self.game.costs
        own = {id(batch) for batch in costs.batches[self._cost_terms :]}
        terms = costs.with_terms(lambda batch: batch.rows if id(batch) in own else -1 - batch.rows)
        costs = replace(terms, linear=sp.csr_array(costs.linear.shape))
        return replace(self.game, costs=costs).pseudo_gradient

    def places(self, part: PseudoGradient) -> Array:
        """Where the entries of the Jacobian of F, or of L - F, lie among those of L's."""
        keys = [J.rows * np.int64(self.game.width) + J.columns for J in (self.F, part)]
        return np.searchsorted(*keys)

    def row_entries(self, slopes: Array) -> Array:
        """The `varying` entries of the rows' tangents, from the Jacobian's in the multipliers."""
        values = self._linear.copy()
        values[self._places] += slopes
        return values

    def along(self, slopes: Array, v: Array) -> Array:
        """Those slopes of the curves, times the y in v."""
        products = slopes * v[self._y][self._slope_columns]
        return np.bincount(self._slope_rows, products, len(self.rows))


def _no_curves(game: "Game") -> Functions:
    """Those of an MPI rank whose own followers have linear rows."""
    return Functions.affine(sp.csr_array((0, game.m + game.n)), np.zeros(0))


def _priced(game: "Game", curves: Functions, owners: Array) -> Functions:
    """The costs, with each term of the k-th curve multiplied by the k-th new entry of v."""
    costs, count, first = game.costs, len(curves), len(curves.offset)
    width = game.width + count
    multipliers = sp.eye_array(count, width, k=game.width, format="csr")
    pool: Sparse = sp.vstack([widened(curves.operands, width), multipliers], format="csr")
    order = [np.c_[first + batch.rows, block].ravel() for batch, block in curves.blocks()]
    index = np.concatenate([*order, np.zeros(0, dtype=int)])
    batches = [Batch(b.template.times_variable, owners[b.rows], b.weights) for b in curves.batches]
    return Functions(
        widened(costs.linear, width),
        costs.constant,
        sp.vstack([widened(costs.operands, width), pool[index]], format="csr"),
        np.r_[costs.offset, np.r_[curves.offset, np.zeros(count)][index]],
        (*costs.batches, *batches),
    )


def _bending(curves: Functions, m: int) -> Array:
    """The functions with a second derivative in y, as they are written."""
    terms, has_y = curves.terms, np.diff(curves.operands[:, m:].indptr) > 0
    return terms.pair_rows[has_y[terms.pair_left] & has_y[terms.pair_right]]
