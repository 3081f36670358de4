"""Estimates of how large each variable is, from the balances in which it stands.

In a row such as `a y + g x = b`, the terms tend to be of one size. The logarithms of the scales
are the robust least-squares fit of that rule over all rows (Curtis and Reid's scaling, anchored
by the constants). The constant of an inequality is weaker evidence, since it may never bind. So
the fit is first made without those, and a limit far above its terms then has no say at all.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import linear_part
from pyomo_bighype.numerics.arrays import (
    Array,
    Sparse,
    compact,
    entry_rows,
    from_entries,
    largest_by,
    quantile_by,
)
from pyomo_bighype.numerics.checkpoints import checkpoint

# How much each kind of row counts. `_ONE` draws a variable of which nothing speaks to one.
_CONSTRAINT, _GRADIENT, _OBJECTIVE, _SOLVED, _BOUND, _ONE = 1.0, 0.3, 0.1, 0.05, 0.01, 1e-7
_OUTLIER = 2.0  # a misfit of more than this many e-folds counts less
_WIDE, _LOOSE = np.log(10), np.log(1000)  # a limit this far above its terms counts less; not at all
# What a row's constant says: that the terms reach it, that they stay below it, or above it.
_BALANCE, _LIMIT, _FLOOR = range(3)
_CANCELLED = 1e-10  # of a tangent's terms; a smaller constant is a rounding error


class _Rows(NamedTuple):
    matrix: Sparse  # columns as in v
    constant: Array
    weight: float
    kind: Array | int = _BALANCE


def variable_scales(game: Game, v: Array | None, sizes: Array | None = None) -> tuple[Array, Array]:
    """Scales for x and y. Nonlinear functions count as linearised at v, or not at all for None.

    `sizes` are the magnitudes of a solved (x, y). They take the place of the bounds as a guide.
    """
    x, y, sigma, _ = game.parts
    game = linear_part(game) if v is None else game.tangent(v[x], v[y])
    share = 1 / game.ranks.size  # every rank holds the leader's rows
    stated = np.flatnonzero(np.r_[~game.is_bound, np.ones(game.r, dtype=bool)])
    both, rhs = sp.hstack([game.R_x, game.R], format="csr")[stated], np.r_[game.b, game.d][stated]
    kinds = np.where(stated < game.p, np.where(rhs > 0, _LIMIT, _FLOOR), _BALANCE)
    rows = [_Rows(both, rhs, _CONSTRAINT, kinds), _sums(game)]
    lower, upper = np.r_[game.x_lower, game.y_lower], np.r_[game.x_upper, game.y_upper]
    least, identity = np.abs(np.clip(0.0, lower, upper)), sp.eye_array(y.stop, format="csr")
    guides = [(upper * (upper > 0), _LIMIT), (lower * (lower < 0), _LIMIT), (least, _FLOOR)]
    for guide, kind in guides if sizes is None else [(sizes, _BALANCE)]:
        for part, weight in ((x, share), (y, 1.0)):
            known = part.start + np.flatnonzero(np.isfinite(guide[part]) & (guide[part] != 0))
            weight *= _BOUND if sizes is None else _SOLVED
            rows.append(_Rows(identity[known], guide[known], weight, kind))
    rows += _leader_rows(game, v, _CONSTRAINT * share)
    if v is not None:
        values, entries = game.pseudo_gradient.linearize(v)
        rows.append(
            gradients := _tangent(game.pseudo_gradient.matrix(entries), values, v, _GRADIENT)
        )
        rows.append(_competing_costs(game, gradients))
        hessian = from_entries(*game.objective.hessian(v, np.ones(1)), (game.width, game.width))
        gradient = game.objective.gradient(v, np.ones(1))
        rows.append(_tangent(hessian, gradient, v, _OBJECTIVE * share))
    found = np.exp(_Fit(game, rows).solve(v is not None))[: sigma.start]

    # A variable is no larger than its bounds allow, and no smaller than they or a solution force.
    reach = np.maximum(-lower, upper)
    found = np.maximum(np.where(reach > 0, np.minimum(found, reach), found), least)
    found = found if sizes is None else np.maximum(found, sizes / 10)
    return found[x], found[y]


def _leader_rows(game: Game, v: Array | None, weight: float) -> list[_Rows]:
    """A row for each side of the leader's constraints."""
    is_used, at = np.ones(len(game.lower), dtype=bool), np.zeros(game.width) if v is None else v
    if v is None:
        is_used = game.constraints.degree == 1
    slopes, values, found = game.constraints.jacobian(at), game.constraints(at), []
    is_equality = game.lower == game.upper
    for sign, side, wanted in ((1, game.upper, is_used), (-1, game.lower, is_used & ~is_equality)):
        k = np.flatnonzero(wanted & np.isfinite(side))
        rows = _tangent(slopes[k], (values - side)[k], at, weight)
        kinds = np.where(
            is_equality[k], _BALANCE, np.where(sign * rows.constant < 0, _LIMIT, _FLOOR)
        )
        found.append(rows._replace(kind=kinds))
    return found


def _competing_costs(game: Game, gradients: _Rows) -> _Rows:
    """A marginal cost with no constant, such as a bare toll, competes with those in its equalities.

    An equality's multiplier is taken as the median of cost / coefficient over its variables.
    """
    is_bare = (gradients.constant == 0) & (np.diff(gradients.matrix.indptr) > 0)
    rows, columns, sizes = entry_rows(game.C), game.C.indices, np.abs(game.C.data)
    ratios = np.abs(gradients.constant[columns]) / sizes * is_bare.any()
    multipliers = np.nan_to_num(quantile_by(rows, ratios, game.r, 0.5))
    costs = largest_by(columns, sizes * multipliers[rows], game.n)
    bare = np.flatnonzero(is_bare & (costs > 0))
    return _Rows(gradients.matrix[bare], costs[bare], _ONE, _FLOOR)


def _sums(game: Game) -> _Rows:
    """Each term of an aggregate is its part of the whole."""
    K, (_, y, sigma, _) = game.K, game.parts
    aggregate, count = entry_rows(K), game.ranks.sum(np.diff(K.indptr))
    values = np.r_[K.data * count[aggregate], np.ones(K.nnz)]
    columns = np.r_[y.start + K.indices, sigma.start + aggregate]
    matrix = from_entries(values, np.tile(np.arange(K.nnz), 2), columns, (K.nnz, game.width))
    return _Rows(matrix, np.zeros(K.nnz), _CONSTRAINT)


def _tangent(slopes: Sparse, values: Array, v: Array, weight: float) -> _Rows:
    constant = values - slopes @ v
    rounding = _CANCELLED * (abs(slopes) @ np.abs(v))
    return _Rows(slopes, np.where(np.abs(constant) > rounding, constant, 0.0), weight)


class _Fit:
    """The rows as entries with a row, a column and a logarithm. Constants have the last column."""

    def __init__(self, game: Game, parts: list[_Rows]) -> None:
        self._game, width, start, entries = game, game.width, 0, []
        for matrix, constant, weight, kind in parts:
            count, terms = matrix.shape[0], np.maximum(np.diff(matrix.indptr), 1)
            values = np.abs(np.r_[matrix.data, constant / np.sqrt(terms)])
            kept = np.isfinite(values) & (values > 0)
            rows = np.r_[entry_rows(matrix), np.arange(count)][kept] + start
            columns = np.r_[matrix.indices, np.full(count, width)][kept]
            kinds = np.r_[np.full(matrix.nnz, _BALANCE), np.broadcast_to(kind, count)][kept]
            entries.append((rows, columns, np.log(values[kept]), np.full(len(rows), weight), kinds))
            start += count
        self._count = start
        self._rows, self._columns, self._logs, self._weights, self._kinds = map(
            np.concatenate, zip(*entries)
        )
        self._doubtful = np.flatnonzero(self._kinds != _BALANCE)
        self._terms = terms = np.flatnonzero(self._columns < width)  # they are sorted by row
        starts = np.r_[0, np.cumsum(np.bincount(self._rows[terms], minlength=start))]
        self._pattern = self._columns[terms], starts

    def solve(self, is_complete: bool) -> Array:
        """The logarithms of the scales, by iteratively reweighted least squares.

        Unless the rows are complete, others may yet show a far limit to be loose.
        """
        game, rows, columns = self._game, self._rows, self._columns
        found = self._least_squares(self._weights * (self._kinds == _BALANCE), np.zeros(game.width))
        trust = weights = self._credible(self._anchored(found, is_complete))
        for left in reversed(range(3 if is_complete else 1)):
            found = self._least_squares(trust, found)
            sizes = self._logs + np.r_[found, 0.0][columns]
            misfit = np.abs(sizes - self._means(sizes, trust)[rows]) * (weights > 0)
            if not left or not game.ranks.max(int(misfit.max(initial=0) > 2 * _OUTLIER)):
                break
            trust = weights / np.maximum(1, misfit / _OUTLIER) ** 2
        used = trust > 0
        return found + _against_largest(game, rows[used], columns[used], sizes[used], trust[used])

    def _means(self, values: Array, trust: Array) -> Array:
        totals = np.maximum(np.bincount(self._rows, trust, self._count), 1e-300)
        return np.bincount(self._rows, trust * values, self._count) / totals

    def _least_squares(self, trust: Array, guess: Array) -> Array:
        rows, columns, width = self._rows, self._columns, self._game.width
        totals = np.maximum(np.bincount(rows, trust, self._count), 1e-300)
        misfit = self._logs - self._means(self._logs, trust)[rows]
        incidence = sp.csr_array((trust[self._terms], *self._pattern), shape=(self._count, width))
        right = -np.bincount(columns, trust * misfit, width + 1)[:width]
        return _normal_equations(self._game, incidence, totals, right, guess)

    def _excess(self, found: Array) -> Array:
        """By how many e-folds each inequality's constant exceeds the largest term in its row."""
        terms, top = self._terms, np.full(self._count, -np.inf)
        np.maximum.at(top, self._rows[terms], self._logs[terms] + found[self._columns[terms]])
        return self._logs[self._doubtful] - top[self._rows[self._doubtful]]

    def _anchored(self, found: Array, is_complete: bool) -> Array:
        """Variables that no balance ties to a constant take the size of the nearest inequality."""
        game, rows, width = self._game, self._rows + self._game.width, self._game.width
        columns, starts = self._pattern
        edges = np.ones(len(columns)), columns, np.r_[np.zeros(width, dtype=int), starts]
        graph = sp.csr_array(edges, shape=(width + self._count,) * 2)
        count, labels = connected_components(graph, directed=False)
        excess, of = self._excess(found), labels[rows[self._doubtful]]
        usable = np.abs(excess) < (np.inf if is_complete else 1.5 * _LOOSE)
        order = np.flatnonzero(usable)[np.argsort(-np.abs(excess[usable]))]
        shifts = np.full(count, np.inf)
        shifts[of[order]] = excess[order]  # the nearest is written last
        shifts[labels[rows[(self._columns == width) & (self._kinds == _BALANCE)]]] = 0.0
        common = labels[np.r_[: game.m, game.parts[2]]]
        if game.ranks.size > 1 and len(common):
            everyone = np.array(game.ranks.gather(shifts[common]))
            shifts[common] = everyone[np.abs(everyone).argmin(axis=0), np.arange(len(common))]
        return found + np.nan_to_num(shifts, posinf=0.0)[labels[:width]]

    def _credible(self, found: Array) -> Array:
        """The weights, lowered for inequalities that are far from binding at these sizes."""
        excess, weights, k = self._excess(found), self._weights.copy(), self._doubtful
        slack = np.where(self._kinds[k] == _LIMIT, excess, -excess)
        weights[k] *= np.exp(-2 * np.clip(slack - _WIDE, 0, None)) * (slack < _LOOSE)
        loose = self._rows[k[(self._kinds[k] == _LIMIT) & (slack >= _LOOSE)]]
        return weights * (np.bincount(loose, minlength=self._count) == 0)[self._rows]


def _against_largest(game: Game, rows: Array, columns: Array, sizes: Array, trust: Array) -> Array:
    """The correction that makes each variable's terms as large as the largest beside them.

    The fit matches a row's average instead, which a negligible term drags down.
    """
    first, second = np.full((2, rows.max(initial=0) + 1), -np.inf)
    np.maximum.at(first, rows, sizes)
    is_top = sizes == first[rows]
    np.maximum.at(second, rows[~is_top], sizes[~is_top])
    alone = is_top & (np.bincount(rows, is_top)[rows] == 1)
    gaps = np.where(alone, second[rows], first[rows]) - sizes
    weights = trust * np.isfinite(gaps)
    sums = np.stack(
        [
            np.bincount(columns, w, game.width + 1)[:-1]
            for w in (weights * np.nan_to_num(gaps), weights)
        ]
    )
    for part in (game.parts[0], game.parts[2]):
        sums[:, part] = game.ranks.sum(sums[:, part])
    return sums[0] / (sums[1] + _ONE)


def _normal_equations(
    game: Game, incidence: Sparse, totals: Array, right: Array, guess: Array
) -> Array:
    """Conjugate gradients, in which x and sigma are common to all ranks and y is each one's own."""
    ranks, common = game.ranks, np.ones(game.width, dtype=bool)
    common[game.parts[1]] = False

    def joined(part: Array) -> Array:
        if ranks.size > 1:
            part[common] = ranks.sum(part[common])
        return part

    once = np.where(common, 1 / ranks.size, 1.0)
    counts = np.bincount(incidence.indices, incidence.data, game.width).astype(float)
    forward, backward = compact(incidence), compact(incidence.T)

    def apply(u: Array) -> Array:
        return joined(counts * u - backward @ (forward @ u / totals)) + _ONE * u

    explained = np.bincount(
        incidence.indices, incidence.data**2 / totals[entry_rows(incidence)], game.width
    )
    diagonal = joined(counts - explained) + _ONE
    solution, residual = guess.copy(), joined(right.astype(float)) - apply(guess)
    direction, previous = np.zeros(game.width), 1.0
    size = ranks.sum(float(once.sum()))
    for _ in range(40 if size > 1000 else 200):
        checkpoint()
        scaled = residual / diagonal
        product = ranks.sum(float(residual @ (once * scaled)))
        if product <= (1e-4 * size if size > 1000 else 1e-14):
            break
        direction = scaled + product / previous * direction
        image = apply(direction)
        length = product / ranks.sum(float(direction @ (once * image)))
        solution += length * direction
        residual -= length * image
        previous = product
    return solution
