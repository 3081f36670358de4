"""The robust least-squares fit of the rule that the terms of a row are of one size.

The unknowns are the logarithms of the variables' scales. Each row has a level of its own, which is
the weighted mean of its terms and its constant, and is eliminated.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Sparse, compact
from pyomo_bighype.numerics.checkpoints import checkpoint

ONE = 1e-7  # the weight that draws a variable of which nothing speaks to one
# What a row's constant says: that the terms reach it, that they stay below it, or above it.
BALANCE, LIMIT, FLOOR = range(3)
_OUTLIER = 2.0  # a misfit of more than this many e-folds counts less
_WIDE, _LOOSE = np.log(10), np.log(1000)  # a limit this far above its terms counts less; not at all


class Rows(NamedTuple):
    matrix: Sparse  # columns as in v
    constant: Array
    weight: float
    kind: Array | int = BALANCE


class _Pair(NamedTuple):
    """A number for each term, and one for each row's constant."""

    terms: Array
    constants: Array


class Fit:
    """Terms and constants that are zero or undefined have no say."""

    def __init__(self, game: Game, parts: list[Rows]) -> None:
        self._game, counts = game, [len(part.constant) for part in parts]
        lengths = np.concatenate([np.diff(part.matrix.indptr) for part in parts])
        terms = np.concatenate([part.matrix.data for part in parts], dtype=float)
        columns = np.concatenate([part.matrix.indices for part in parts], dtype=np.int64)
        constants = np.concatenate([part.constant for part in parts], dtype=float)
        constants /= np.sqrt(np.maximum(lengths, 1))
        with np.errstate(all="ignore"):
            for values in (terms, constants):
                np.log(np.abs(values, out=values), out=values)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        if not (kept := np.isfinite(terms)).all():
            terms, rows, columns = terms[kept], rows[kept], columns[kept]
            lengths = np.bincount(rows, minlength=len(lengths))
        self._rows, self._columns, self._starts = rows, columns, np.r_[0, np.cumsum(lengths)]
        has_constant = np.isfinite(constants)
        constants[~has_constant] = 0.0
        self._logs = _Pair(terms, constants)
        weights = np.repeat([part.weight for part in parts], counts)
        self._weights = _Pair(weights[rows], weights * has_constant)
        kinds = np.concatenate([np.full(n, part.kind, np.int8) for part, n in zip(parts, counts)])
        self._is_anchor = has_constant & (kinds == BALANCE)
        self._doubtful = np.flatnonzero(has_constant & (kinds != BALANCE))
        self._is_limit = kinds[self._doubtful] == LIMIT

    def solve(self, is_complete: bool) -> Array:
        """The logarithms of the scales, by iteratively reweighted least squares.

        Unless the rows are complete, others may yet show a far limit to be loose.
        """
        of_terms, of_constants = self._weights
        found = self._least_squares(_Pair(of_terms, of_constants * self._is_anchor), None)
        trust = weights = self._credible(self._anchored(found, is_complete))
        for left in reversed(range(3 if is_complete else 1)):
            found = self._least_squares(trust, found)
            if not left or (lowered := self._without_outliers(found, trust, weights)) is None:
                break
            trust = lowered
        return found + self._against_largest(found, trust)

    def _without_outliers(self, found: Array, trust: _Pair, weights: _Pair) -> _Pair | None:
        """The weights, lowered for terms that fit badly. None if there are no such terms."""
        misfits = self._misfits(self._sizes(found), trust)
        worst = max(m.max(initial=0, where=w > 0) for m, w in zip(misfits, weights))
        if not self._game.ranks.max(int(worst > 2 * _OUTLIER)):
            return None
        for misfit, weight in zip(misfits, weights):  # in place, as this is a large game's peak
            np.maximum(np.divide(misfit, _OUTLIER, out=misfit), 1, out=misfit)
            np.divide(weight, np.square(misfit, out=misfit), out=misfit)
        return misfits

    def _matrix(self, values: Array) -> Sparse:
        shape = (len(self._starts) - 1, self._game.width)
        return sp.csr_array((values, self._columns, self._starts), shape=shape)

    def _sizes(self, found: Array) -> _Pair:
        terms = found[self._columns]
        terms += self._logs.terms
        return _Pair(terms, self._logs.constants)

    def _totals(self, terms: Array, constants: Array) -> Array:
        return constants + np.bincount(self._rows, terms, len(constants))

    def _misfits(self, sizes: _Pair, trust: _Pair) -> _Pair:
        means = self._totals(*map(np.multiply, trust, sizes))
        means /= np.maximum(self._totals(*trust), 1e-300)
        terms = np.subtract(sizes.terms, means[self._rows], out=sizes.terms)
        return _Pair(np.abs(terms, out=terms), np.abs(sizes.constants - means))

    def _least_squares(self, trust: _Pair, guess: Array | None) -> Array:
        game, incidence = self._game, self._matrix(trust.terms)
        totals, work = np.maximum(self._totals(*trust), 1e-300), trust.terms * self._logs.terms
        means = self._totals(work, trust.constants * self._logs.constants) / totals
        right = means @ incidence - np.bincount(self._columns, work, game.width)
        explained = (1 / totals) @ self._matrix(np.square(trust.terms, out=work))
        return _normal_equations(game, incidence, totals, explained, right, guess)

    def _tops(self, sizes: Array) -> Array:
        tops = np.full(len(self._starts) - 1, -np.inf)
        np.maximum.at(tops, self._rows, sizes)
        return tops

    def _excess(self, found: Array) -> Array:
        """By how many e-folds each inequality's constant exceeds the largest term in its row."""
        tops = self._tops(self._sizes(found).terms)
        return self._logs.constants[self._doubtful] - tops[self._doubtful]

    def _anchored(self, found: Array, is_complete: bool) -> Array:
        """Variables that no balance ties to a constant take the size of the nearest inequality."""
        game, width = self._game, self._game.width
        edges = self._weights.terms, self._columns, np.r_[np.zeros(width, dtype=int), self._starts]
        graph = sp.csr_array(edges, shape=(width + len(self._starts) - 1,) * 2)
        count, labels = connected_components(graph, directed=False)
        is_anchored = np.zeros(count, dtype=bool)
        is_anchored[labels[width:][self._is_anchor]] = True
        shifts, of = np.where(is_anchored, 0.0, np.inf), labels[width + self._doubtful]
        if not is_anchored[of].all():
            excess = self._excess(found)
            usable = (np.abs(excess) < (np.inf if is_complete else 1.5 * _LOOSE)) & ~is_anchored[of]
            order = np.flatnonzero(usable)[np.argsort(-np.abs(excess[usable]))]
            shifts[of[order]] = excess[order]  # the nearest is written last
        common = labels[np.r_[: game.m, game.parts[2]]]
        if game.ranks.size > 1 and len(common):
            everyone = np.array(game.ranks.gather(shifts[common]))
            shifts[common] = everyone[np.abs(everyone).argmin(axis=0), np.arange(len(common))]
        return found + np.nan_to_num(shifts, posinf=0.0)[labels[:width]]

    def _credible(self, found: Array) -> _Pair:
        """The weights, lowered for inequalities that are far from binding at these sizes."""
        excess, (terms, constants) = self._excess(found), self._weights
        slack, constants = np.where(self._is_limit, excess, -excess), constants.copy()
        constants[self._doubtful] *= np.exp(-2 * np.clip(slack - _WIDE, 0, None)) * (slack < _LOOSE)
        if len(loose := self._doubtful[self._is_limit & (slack >= _LOOSE)]):
            terms = terms * (np.bincount(loose, minlength=len(constants)) == 0)[self._rows]
        return _Pair(terms, constants)

    def _against_largest(self, found: Array, trust: _Pair) -> Array:
        """The correction that makes each variable's terms as large as the largest beside them.

        The fit matches a row's average instead, which a negligible term drags down.
        """
        game, rows = self._game, self._rows
        terms, constants = self._sizes(found)
        terms[~(trust.terms > 0)] = -np.inf
        constants = np.where(trust.constants > 0, constants, -np.inf)
        first = np.maximum(self._tops(terms), constants)
        beside = first[rows]
        top = np.flatnonzero((terms == beside) & (constants < first)[rows])
        alone = top[np.bincount(rows[top])[rows[top]] == 1]
        own, terms[alone] = terms[alone], -np.inf
        beside[alone] = np.maximum(self._tops(terms), constants)[rows[alone]]
        terms[alone] = own
        with np.errstate(invalid="ignore"):
            gaps = np.subtract(beside, terms, out=beside)
        weights = np.multiply(trust.terms, is_known := np.isfinite(gaps), out=terms)
        gaps[~is_known] = 0.0
        gaps *= weights
        sums = np.array([np.bincount(self._columns, w, game.width) for w in (gaps, weights)], float)
        for part in (game.parts[0], game.parts[2]):
            sums[:, part] = game.ranks.sum(sums[:, part])
        return sums[0] / (sums[1] + ONE)


def _normal_equations(
    game: Game, incidence: Sparse, totals: Array, explained: Array, right: Array,
    guess: Array | None,
) -> Array:  # fmt: skip
    """Conjugate gradients, in which x and sigma are common to all ranks and y is each one's own."""
    ranks, common = game.ranks, np.ones(game.width, dtype=bool)
    common[game.parts[1]] = False

    def joined(part: Array) -> Array:
        if ranks.size > 1:
            part[common] = ranks.sum(part[common])
        return part

    once = np.where(common, 1 / ranks.size, 1.0)
    counts = np.bincount(incidence.indices, incidence.data, game.width).astype(float)
    forward = compact(incidence)
    backward = forward.T

    def apply(u: Array) -> Array:
        levels = forward @ u
        levels /= totals
        return joined(counts * u - backward @ levels) + ONE * u

    diagonal, residual = joined(counts - explained) + ONE, joined(right.astype(float))
    solution = np.zeros(game.width) if guess is None else guess.copy()
    if guess is not None:
        residual -= apply(guess)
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
