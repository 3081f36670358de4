"""Writes the followers' variables in the free ones, without those that a row fixes or defines."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, from_entries, scale

_ROUNDS = 4  # of definitions that use definitions; each round reads the whole matrix
_ON_BOUND = 1e-13  # what rounding leaves between a mean of points on a bound and that bound


class Polyhedron(NamedTuple):
    """The z within `bounds` that have rows @ z within `sides`."""

    rows: Sparse
    sides: Box
    bounds: Box

    def part(self, rows: Array, columns: Array) -> "Polyhedron":
        sides, bounds = (end[rows] for end in self.sides), (end[columns] for end in self.bounds)
        return Polyhedron(self.rows[rows][:, columns], Box(*sides), Box(*bounds))


class Pivots(NamedTuple):
    """Equalities that were each solved for one variable, which has this entry in them."""

    rows: Array
    columns: Array
    entries: Array


@dataclass(frozen=True, eq=False)
class Elimination:
    """y = origin + basis @ z, for z in the polyhedron, whose rows are these `rows` of R.

    A defined variable keeps at most an upper bound that the others do not imply, as a link's
    volume may. That bound is not in the polyhedron: `limited` lists the variables to check.
    """

    free: Array  # z is y[free]
    origin: Array
    basis: Sparse
    polyhedron: Polyhedron
    rows: Array
    pivots: list[Pivots]
    limited: Array

    @classmethod
    def of(cls, game: Game) -> "Elimination":
        R, rhs = game.R, np.r_[game.b, game.d]
        is_equality, sizes = np.arange(len(rhs)) >= game.p, np.diff(R.indptr)
        single = np.flatnonzero(is_equality & (sizes == 1))
        fixed, first = np.unique(R.indices[R.indptr[single]], return_index=True)
        fixing = Pivots(single[first], fixed, R.data[R.indptr[single[first]]])
        origin, is_free = np.zeros(game.n), np.ones(game.n, dtype=bool)
        origin[fixed], is_free[fixed] = rhs[fixing.rows] / fixing.entries, False
        rhs = rhs - R @ origin
        rest = scale(R, 1.0 * np.r_[~game.is_bound, np.ones(game.r)], 1.0 * is_free).copy()
        rest.eliminate_zeros()

        pivots, limited = [], [np.zeros(0, dtype=int)]
        basis = sp.eye_array(game.n, format="csr")[:, np.flatnonzero(is_free)]
        basis, is_curved = sp.csr_array(basis @ basis.T), _stands_in_a_term(game)
        for _ in range(_ROUNDS):
            found, is_limited = _definitions(game, rest, rhs, is_curved)
            if not len(found.rows):
                break
            pivots.append(found)
            limited.append(found.columns[is_limited])
            shape = (game.n, len(rhs))
            solve = from_entries(1 / found.entries, found.columns, found.rows, shape)
            is_free[found.columns] = False
            origin = origin + basis @ (solve @ rhs)
            basis = scale(basis - basis @ (solve @ rest), None, 1.0 * is_free)
            rest.data[np.isin(entry_rows(rest), found.rows)] = 0.0
            rest.eliminate_zeros()
        rows, free = np.flatnonzero(np.diff(rest.indptr)), np.flatnonzero(is_free)
        sides = Box(np.where(is_equality, rhs, -np.inf), rhs)
        polyhedron = Polyhedron(rest, sides, Box(game.y_lower, game.y_upper)).part(rows, free)
        basis = sp.csr_array(basis[:, free])
        return cls(
            free, origin, basis, polyhedron, rows, [*pivots, fixing], np.concatenate(limited)
        )

    def variables(self, game: Game, z: Array) -> Array:
        """y, exactly on the bounds that it reaches."""
        y = self.origin + self.basis @ z
        for bound in (game.y_lower, game.y_upper):
            is_on = np.isfinite(bound) & (np.abs(y - bound) <= _ON_BOUND * np.abs(bound))
            y = np.where(is_on, bound, y)
        return y

    def multipliers(self, game: Game, y: Array, gradient: Array, of_rows: Array) -> Array:
        """Those of all rows of R, from the polyhedron's and the pseudo-gradient at y."""
        multipliers = np.zeros(game.p + game.r)
        multipliers[self.rows] = of_rows
        residual = gradient + game.R.T @ multipliers
        for rows, columns, entries in self.pivots:
            multipliers[rows] = -residual[columns] / entries
            residual += game.R[rows].T @ multipliers[rows]
        bounds = np.flatnonzero(game.is_bound)
        columns, entries = (part[game.A.indptr[bounds]] for part in (game.A.indices, game.A.data))
        is_on = y[columns] == np.where(entries > 0, game.y_upper[columns], game.y_lower[columns])
        multipliers[bounds] = is_on * np.maximum(-residual[columns] / entries, 0)
        return multipliers


def _stands_in_a_term(game: Game) -> Array:
    """Which variables are, all by themselves, an operand of a nonlinear term of a cost."""
    operands = game.costs.operands[:, game.parts[1]]
    alone = operands.indptr[:-1][np.diff(operands.indptr) == 1]
    return np.bincount(operands.indices[alone], minlength=game.n) > 0


def _definitions(game: Game, rest: Sparse, rhs: Array, is_curved: Array) -> tuple[Pivots, Array]:
    """Equalities with a variable that is in no other row, and whose bounds the others imply.

    The second result marks those whose upper bound is not implied. Such a variable counts as
    defined only if it is the one variable of its row in which the cost is nonlinear.
    """
    row, column, entry, count = entry_rows(rest), rest.indices, rest.data, len(rhs)
    at = np.flatnonzero((np.bincount(column, minlength=game.n)[column] == 1) & (row >= game.p))
    ends = entry * game.y_lower[column], entry * game.y_upper[column]
    reach = []
    for terms, infinity in ((np.minimum(*ends), -np.inf), (np.maximum(*ends), np.inf)):
        is_open = np.isinf(terms)
        finite = np.where(is_open, 0.0, terms)
        others = np.bincount(row, finite, count)[row[at]] - finite[at]
        others[np.bincount(row, is_open, count)[row[at]] > is_open[at]] = infinity
        reach.append((rhs[row[at]] - others) / entry[at])
    least, most = np.minimum(*reach), np.maximum(*reach)
    is_limited = most > game.y_upper[column[at]]
    stands_out = is_curved[column[at]] & (np.bincount(row, is_curved[column], count)[row[at]] == 1)
    fits = (least >= game.y_lower[column[at]]) & (~is_limited | stands_out)
    at, is_limited = at[fits], is_limited[fits]
    rows, first = np.unique(row[at], return_index=True)
    return Pivots(rows, column[at[first]], entry[at[first]]), is_limited[first]
