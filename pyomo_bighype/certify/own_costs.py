"""Each follower's cost while everyone else stays still: its slopes, savings and Newton steps."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.certify.deviations import Steps, best_quadratic_step
from pyomo_bighype.certify.violations import NOISE
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, from_entries, inside, scale

_BACKTRACKS = 40
_FAIR = 0.4  # of the saving that the slope promises; a parabola's minimum saves half
_LONGEST_SUM = 1000  # terms; a longer aggregate is never written out in a Hessian


class OwnCosts:
    """The followers' costs as functions of their own variables alone."""

    def __init__(self, alone: Game, x: Array) -> None:
        self._game, self._x = alone, x

    @cached_property
    def is_curved(self) -> Array:
        game, F = self._game, self._game.pseudo_gradient
        return np.bincount(game.y_owner[F.rows[F.columns >= game.m]], minlength=game.N) > 0

    def _stack(self, y: Array) -> Array:
        return self._game.stack(self._x, np.clip(y, self._game.y_lower, self._game.y_upper))

    def slopes(self, y: Array) -> tuple[Array, Array]:
        """The slopes, and the size of their terms."""
        v, beside = self._stack(y), self._stack(off_bounds(self._game, y))
        slope, effects = slopes_at(self._game, v, beside, np.abs(v))
        return slope, np.nan_to_num(np.abs(slope), posinf=0.0) + effects.sum(axis=1)

    def saving(self, y: Array, step: Array) -> Array:
        """cost(y) - cost(y + step), term by term, so that a large constant costs no digits."""
        costs, start, end = self._game.costs, self._stack(y), self._stack(y + step)
        terms = costs.terms
        change = terms.first(start)[0].copy()
        change -= terms.first(end)[0]
        curved = np.bincount(terms.rows, terms.weights * change, len(costs))
        return costs.linear @ (start - end) + curved

    def shortened(self, y: Array, step: Array, slope: Array) -> tuple[Array, Array]:
        """Each follower's step, cut back until it saves a fair part of what its slope promises.

        Returns the lengths too. They follow a parabola, and are exact for a quadratic cost.
        """
        owner, count = self._game.y_owner, self._game.N
        promised = -np.bincount(owner, np.nan_to_num(slope * step), count)
        length = 1.0 * (promised > 0)
        for _ in range(_BACKTRACKS):
            share = self.saving(y, length[owner] * step) / (length * promised)
            is_long = (length > 0) & ~(share >= _FAIR) & self.is_curved
            if not is_long.any():
                break
            cut = np.clip(np.nan_to_num(0.5 / (1 - share), nan=0.5), 1e-2, 0.8)
            length = np.where(is_long, length * cut, length)
        else:
            length[is_long] = 0.0
        return length[owner] * step, length

    def newton_step(self, y: Array, steps: Steps, radius: Array, wanted: Array) -> Array:
        """The step that is best for the costs' quadratic models, and NaN where none is found.

        An aggregate whose curvature is its own stays a variable, to keep the Hessian sparse.
        """
        game, n, K = self._game, self._game.n, self._game.K
        entries = game.costs.hessian(self._stack(off_bounds(game, y)), np.ones(game.N))
        hessian = from_entries(*entries, (game.width, game.width))[game.m :, game.m :]
        hessian.data = np.nan_to_num(hessian.data, posinf=0.0, neginf=0.0)
        is_mixed = abs(hessian).sum(axis=1) > hessian.diagonal()
        stays = ~is_mixed[n:] | (np.diff(K.indptr) > _LONGEST_SUM)
        sums, eye = K[stays], sp.eye_array(len(stays), format="csr")[:, stays]
        spread = sp.block_array([[sp.eye_array(n), None], [scale(K, ~stays, None), eye]])
        curvature = sp.csr_array(spread.T @ hessian @ spread)
        curvature.eliminate_zeros()
        lower, upper = Box(-radius, radius).clip(np.array(steps.bounds))
        zeros, reach = np.zeros(sums.shape[0]), abs(sums) @ np.maximum(-lower, upper)
        is_wanted = wanted[game.y_owner]
        return best_quadratic_step(
            sp.block_array([[steps.rows, None], [sums, -sp.eye_array(len(zeros))]], format="csr"),
            Box(np.r_[steps.sides.lower, zeros], np.r_[steps.sides.upper, zeros]),
            Box(np.r_[lower, -2 * reach], np.r_[upper, 2 * reach]),
            np.r_[np.nan_to_num(self.slopes(y)[0]) * is_wanted, zeros],
            curvature,
            np.r_[is_wanted, abs(sums) @ is_wanted > 0],
        )[:n]


def off_bounds(game: Game, y: Array) -> Array:
    """A point beside y, for derivatives that are infinite on a bound, as those of sqrt(y) are."""
    return inside(game.y_lower, game.y_upper, y, NOISE**2 + np.finfo(float).eps * np.abs(y))


def slopes_at(game: Game, v: Array, beside: Array, sizes: Array) -> tuple[Array, Sparse]:
    """F at v, or beside it where it is not finite, and the effect of each value on each slope."""
    slope, entries = game.pseudo_gradient.linearize(v)
    effects = scale(game.pseudo_gradient.matrix(np.abs(entries)), None, sizes)
    effects.data = np.nan_to_num(effects.data, posinf=0.0)
    if not np.isfinite(slope).all():
        slope = np.where(np.isfinite(slope), slope, game.pseudo_gradient(beside))
    return slope, effects
