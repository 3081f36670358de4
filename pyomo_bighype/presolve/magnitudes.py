"""Estimates of how large each variable is, from the balances in which it stands.

In a row such as `a y + g x <= b`, the terms tend to be of one size. The logarithms of the units
are the robust least-squares fit of that rule over all rows (Curtis and Reid's scaling, anchored
by the constants). A change of any unit in the model changes the fit by exactly that factor.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Sparse, compact, entry_rows, from_entries
from pyomo_bighype.numerics.checkpoints import checkpoint

# How much each kind of row counts. Bounds count little, since they are often loose.
_CONSTRAINT, _GRADIENT, _OBJECTIVE, _SOLVED, _BOUND, _ONE = 1.0, 0.3, 0.1, 0.05, 0.01, 1e-7
_OUTLIER = 2.0  # a misfit of more than this many e-folds counts less


class _Rows(NamedTuple):
    matrix: Sparse  # columns as in v
    constant: Array
    weight: float


def variable_scales(game: Game, v: Array | None, sizes: Array | None = None) -> tuple[Array, Array]:
    """Units for x and y. Nonlinear functions count as linearised at v, or not at all for None.

    `sizes` are the magnitudes of a solved (x, y). They take the place of the bounds as a guide.
    """
    x, y, sigma, _ = game.parts
    share = 1 / game.ranks.size  # every rank holds the leader's rows
    stated = np.flatnonzero(np.r_[~game.is_bound, np.ones(game.r, dtype=bool)])
    both = sp.hstack([game.R_x, game.R], format="csr")[stated]
    rows = [_Rows(both, np.r_[game.b, game.d][stated], _CONSTRAINT), _sums(game)]
    reach = np.r_[_reach(game.x_lower, game.x_upper), _reach(game.y_lower, game.y_upper)]
    guide, trust = (_meant(reach), _BOUND) if sizes is None else (sizes, _SOLVED)
    for part, weight in ((x, trust * share), (y, trust)):
        known = part.start + np.flatnonzero(guide[part])
        picks = from_entries(np.ones(len(known)), range(len(known)), known, (len(known), y.stop))
        rows.append(_Rows(picks, guide[known], weight))
    side = np.where(np.isfinite(game.upper), game.upper, game.lower)
    if v is None:
        linear = np.flatnonzero(game.constraints.degree == 1)
        rows.append(_Rows(game.constraints.linear[linear], side[linear], _CONSTRAINT * share))
    else:
        values, entries = game.pseudo_gradient.linearize(v)
        rows.append(_tangent(game.pseudo_gradient.matrix(entries), values, v, _GRADIENT))
        slopes = game.constraints.jacobian(v)
        rows.append(_tangent(slopes, game.constraints(v) - side, v, _CONSTRAINT * share))
        hessian = from_entries(*game.objective.hessian(v, np.ones(1)), (game.width, game.width))
        gradient = game.objective.gradient(v, np.ones(1))
        rows.append(_tangent(hessian, gradient, v, _OBJECTIVE * share))
    units = np.exp(_fit(game, rows, 1 if v is None else 3))[: sigma.start]

    # A variable is no larger than its bounds allow, and no smaller than they force.
    lower, upper = np.r_[game.x_lower, game.y_lower], np.r_[game.x_upper, game.y_upper]
    boxed = np.isfinite(lower) & np.isfinite(upper) & (reach > 0)
    units = np.where(boxed, np.minimum(units, reach), units)
    units = np.maximum(units, np.abs(np.clip(0.0, lower, upper)))
    return units[x], units[y]


def _reach(lower: Array, upper: Array) -> Array:
    """The largest finite bound's magnitude."""
    ends = np.abs([lower, upper])
    return np.where(np.isfinite(ends), ends, 0.0).max(axis=0)


def _meant(reach: Array) -> Array:
    """The bounds, without the large powers of ten that stand for "none"."""
    digits = np.log10(np.maximum(reach, 1.0))
    return np.where((digits >= 4) & (np.abs(digits - digits.round()) < 1e-4), 0.0, reach)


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
    rounding = 1e-10 * (abs(slopes) @ np.abs(v))
    return _Rows(slopes, np.where(np.abs(constant) > rounding, constant, 0.0), weight)


def _fit(game: Game, parts: list[_Rows], passes: int) -> Array:
    """The logarithms of the units, by iteratively reweighted least squares."""
    width, start = game.width, 0
    pieces = []
    for matrix, constant, weight in parts:
        count, terms = matrix.shape[0], np.maximum(np.diff(matrix.indptr), 1)
        values = np.abs(np.r_[matrix.data, constant / np.sqrt(terms)])
        kept = np.isfinite(values) & (values > 0)
        rows = np.r_[entry_rows(matrix), np.arange(count)][kept] + start
        columns = np.r_[matrix.indices, np.full(count, width)][kept]
        pieces.append((rows, columns, np.log(values[kept]), np.full(len(rows), weight)))
        start += count
    rows, columns, logs, weights = map(np.concatenate, zip(*pieces))

    units, trust = np.zeros(width + 1), weights
    for left in reversed(range(passes)):
        totals = np.maximum(np.bincount(rows, trust, start), 1e-300)
        misfit = logs - (np.bincount(rows, trust * logs, start) / totals)[rows]
        incidence = from_entries(trust, rows, columns, (start, width + 1))[:, :width]
        right = -np.bincount(columns, trust * misfit, width + 1)[:width]
        units[:width] = _normal_equations(game, incidence, totals, right, units[:width])
        if not left:
            break
        misfit = logs + units[columns]
        misfit = np.abs(misfit - (np.bincount(rows, trust * misfit, start) / totals)[rows])
        if not game.ranks.max(int(misfit.max(initial=0) > 2 * _OUTLIER)):
            break
        trust = weights / np.maximum(1, misfit / _OUTLIER) ** 2
    return _against_largest(game, rows, columns, logs + units[columns], trust) + units[:width]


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
