"""The projection onto all followers' feasible sets: g(x, w) in the paper, and its Jacobians."""

from time import perf_counter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.game import Game
from pyomo_bighype.methods.ppg.polyhedron import DENSE_ENTRIES, FEASIBLE, Piece, Polyhedron
from pyomo_bighype.numerics.arrays import Array, Sparse, compact, largest, scale
from pyomo_bighype.numerics.pseudo_inverse import SparseInverse, unit_rows
from pyomo_bighype.numerics.timer import Timer

_KEPT_ENTRIES = 20_000_000  # in the pieces of all followers, beyond one piece each
_MOST_KEPT = 16


class Projected(NamedTuple):
    """A projection, with the active sets that its Jacobians need."""

    point: Array
    is_certain: bool  # False where a follower's set may be empty
    stops: Array  # for each variable of a box, the row at which it stopped, or -1
    pieces: list[Piece]


class FollowerSets:
    """Boxes and subspaces have closed forms, taken for all such followers at once.

    `sizes` holds the usual size of each y. `seconds` gathers each follower's time in its
    polyhedron.
    """

    def __init__(self, game: Game, sizes: Array, timer: Timer) -> None:
        self._game, self._per_row, self._timer = game, unit_rows(game.R), timer
        rows, slopes = (scale(matrix, self._per_row, None) for matrix in (game.R, game.R_x))
        owner, terms = game.row_owner, np.diff(rows.indptr)
        self._is_equality = is_equality = np.arange(len(owner)) >= game.p
        is_box = np.bincount(owner[terms > 1], minlength=game.N) == 0
        is_subspace = np.bincount(owner[(terms > 0) & ~is_equality], minlength=game.N) == 0
        self._empty = np.flatnonzero(terms == 0)
        self._row_size = abs(rows) @ sizes
        self._slope_sizes = compact(abs(slopes))

        self._single = single = np.flatnonzero((terms == 1) & is_box[owner])
        self._columns, self._signs = rows[single].indices, np.sign(rows[single].data)
        self._stop_slopes = compact(scale(slopes[single], self._signs, None))

        self._equalities = equalities = np.flatnonzero((terms > 0) & (is_subspace & ~is_box)[owner])
        if len(equalities):
            self._equalities_rows, self._equalities_slopes = rows[equalities], slopes[equalities]
            self._inverse = SparseInverse(self._equalities_rows)

        others = np.flatnonzero(~is_box & ~is_subspace)
        self._polyhedra = self._split(others, rows, slopes, sizes)
        self.seconds = np.zeros(len(others))

    def _split(
        self, followers: Array, rows: Sparse, slopes: Sparse, sizes: Array
    ) -> list[tuple[Polyhedron, slice, Array]]:
        game, everyone = self._game, np.arange(self._game.N + 1)
        order = np.flatnonzero(np.diff(rows.indptr))
        order = order[np.argsort(game.row_owner[order], kind="stable")]
        row_starts = np.searchsorted(game.row_owner[order], everyone)
        starts, found = np.searchsorted(game.y_owner, everyone), []
        entries = np.minimum(3 * np.diff(starts)[followers] ** 2, 10 * DENSE_ENTRIES).sum()
        kept = int(np.clip(_KEPT_ENTRIES // max(entries, 1), 1, _MOST_KEPT))
        for i in followers.tolist():
            self._timer.poll()
            own, index = slice(starts[i], starts[i + 1]), order[row_starts[i] : row_starts[i + 1]]
            p, size = int(np.count_nonzero(index < game.p)), largest(sizes[own])
            found.append(
                (
                    Polyhedron(rows[index][:, own], slopes[index], p, size, kept, self._timer),
                    own,
                    index,
                )
            )
        return found

    def move(self, x: Array) -> None:
        """Take the sets at x."""
        self._rhs = rhs = self._game.rhs(x) * self._per_row
        self._own_rhs = [rhs[index] for _, _, index in self._polyhedra]
        tolerance = FEASIBLE * (self._row_size + self._slope_sizes @ np.abs(x))
        empty, single, equalities = self._empty, self._single, self._equalities
        misses = np.where(self._is_equality[empty], np.abs(rhs[empty]), -rhs[empty])
        self._is_certain = bool((misses <= tolerance[empty]).all())

        ends, is_equality = rhs[single] * self._signs, self._is_equality[single]
        self._lower, self._lower_row = self._tightest(ends, is_equality | (self._signs < 0))
        self._upper, self._upper_row = self._tightest(-ends, is_equality | (self._signs > 0))
        self._upper = -self._upper
        crossed = (self._lower - self._upper)[self._columns]
        self._is_certain &= bool((crossed <= tolerance[single]).all())

        if len(equalities):
            self._origin = self._inverse.minimum_norm(rhs[equalities])
            misses = np.abs(self._equalities_rows @ self._origin - rhs[equalities])
            self._is_certain &= bool((misses <= tolerance[equalities]).all())

    def _tightest(self, ends: Array, applies: Array) -> tuple[Array, Array]:
        """For each variable, the greatest of the ends that apply, and the row that gives it."""
        greatest, row = np.full(self._game.n, -np.inf), np.full(self._game.n, -1)
        np.maximum.at(greatest, self._columns[applies], ends[applies])
        attained = np.flatnonzero(applies & (ends == greatest[self._columns]))
        row[self._columns[attained]] = attained
        return greatest, row

    def project(self, w: Array) -> Projected:
        z, is_certain = np.minimum(np.maximum(w, self._lower), self._upper), self._is_certain
        stops = np.where(w < self._lower, self._lower_row, -1)
        stops = np.where(w > self._upper, self._upper_row, stops)
        if len(self._equalities):
            z = self._inverse.project(z) + self._origin
        for k, (polyhedron, own, _) in enumerate(self._polyhedra):
            self._timer.poll()
            started = perf_counter()
            z[own], proven = polyhedron.project(w[own], self._own_rhs[k])
            is_certain &= proven
            self.seconds[k] += perf_counter() - started
        # A cost may be undefined a rounding error beyond a bound.
        z = np.minimum(np.maximum(z, self._game.y_lower), self._game.y_upper)
        return Projected(z, is_certain, stops, [part.piece for part, _, _ in self._polyhedra])

    def differentiate(self, at: Projected, change: Array) -> Array:
        """dg/dx + dg/dw @ change, for an (n, m) array `change`, which is overwritten."""
        if len(stopped := np.flatnonzero(at.stops >= 0)):
            slopes = self._stop_slopes[at.stops[stopped]]
            change[stopped] = slopes.toarray() if sp.issparse(slopes) else slopes
        if len(self._equalities) and change.size:
            change -= self._inverse.minimum_norm(
                self._equalities_rows @ change - self._equalities_slopes
            )
        for k, (polyhedron, own, _) in enumerate(self._polyhedra):
            self._timer.poll()
            started = perf_counter()
            change[own] = polyhedron.differentiate(at.pieces[k], change[own])
            self.seconds[k] += perf_counter() - started
        return change
