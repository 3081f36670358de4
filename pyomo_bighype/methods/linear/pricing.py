"""A game in which the leader only sets prices, in the units that its search measures in."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.simplex.pool import VertexPool, affine
from pyomo_bighype.followers.simplex.replies import Replies
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.linear.quadratic import Matrices
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, from_entries
from pyomo_bighype.numerics.graphs import column_components
from pyomo_bighype.numerics.timer import Timer

_HIGH = 1e4  # scaled; stands in for a missing bound when the pool is first filled
_TIE = 1e-10  # relative; vertices whose costs differ by less are equally good for the follower
_TILT = 1e-7  # the share of the leader's loss with which a follower looks for a better tie


class Pricing:
    """Minimise constant + gradient @ x + the losses of the vertices that are cheapest at x, with
    `rows @ x` within `sides` and x within `bounds`.

    `part` labels the decisions and `block_part` the pool's blocks. Nothing joins two parts.
    """

    def __init__(self, game: Game, timer: Timer) -> None:
        matrices, m, n = Matrices.of(game), game.m, game.n
        to_y = sp.hstack([sp.csr_array((n, m)), sp.eye_array(n), game.K.T], format="csr")
        cost = sp.hstack([matrices.jacobian[:, :m], matrices.cost[:, None]], format="csr")
        loss = to_y @ sp.hstack([matrices.hessian[:, :m], matrices.gradient[:, None]], format="csr")
        self.pool = VertexPool(Replies(game, timer), cost, loss)
        self.constant, self.gradient = matrices.constant, matrices.gradient[:m]
        self.rows, shift = game.constraints.linear[:, :m], game.constraints.constant
        self.sides = Box(game.lower - shift, game.upper - shift)
        self.bounds = Box(game.x_lower, game.x_upper)

        block, count = self.pool.replies.block, self.pool.replies.count
        self._by_block = from_entries(np.ones(n), block, np.arange(n), (count, n))
        uses = self._by_block @ (abs(cost) + abs(loss))[:, :m]
        links = sp.block_array([[uses, sp.eye_array(count)], [self.rows, None]], format="csr")
        labels = column_components(links)
        self.part, self.block_part, self.parts = labels[:m], labels[m:], int(labels.max()) + 1
        self.rest = self.bounds.clip(np.zeros(m))
        self._ends = self.bounds.clip(self.rest - _HIGH), self.bounds.clip(self.rest + _HIGH)
        self.is_charge = cost[:, :m].sum(axis=0) >= 0  # and not a payment to the followers
        sizes = [self._by_block @ abs(form).sum(axis=1) for form in (cost, loss)]
        self._tilt = _TILT * sizes[0] / np.where(sizes[1] > 0, sizes[1], 1.0)

    def survey(self, decisions: Array) -> None:
        """Fill the pool with the replies to the cheapest prices, to the dearest, and to these."""
        low, high = self._ends
        ends = np.where(self.is_charge, low, high), np.where(self.is_charge, high, low)
        self.pool.ask(np.column_stack((*ends, decisions)))

    @cached_property
    def margins(self) -> tuple[Array, Array]:
        """For each decision and each block, the size of a margin in its own units.

        A margin is how much more a follower pays for its worst vertex in the pool than for its
        best, when prices are at rest. Margins are averaged over a part, as changes of a price.
        """
        pool, m, block = self.pool, len(self.part), self.pool.replies.block
        amounts = abs(pool.vertices).max(axis=0).toarray().ravel()
        typical = _means(block, amounts, amounts > 0, pool.replies.count)
        slopes: Sparse = pool.cost[:, :m]
        columns, blocks = slopes.indices, block[rows := entry_rows(slopes)]
        logs = np.log(abs(slopes.data) * np.where(amounts > 0, amounts, typical[block])[rows])
        known, of_x = np.isfinite(logs), np.zeros(m)
        for _ in range(5):  # a least-squares fit of log slope = of_block - of_x
            of_block = _means(blocks, logs + of_x[columns], known, len(typical))
            of_x = _means(columns, of_block[blocks] - logs, known, m)
        spread = np.maximum.reduceat(pool.regrets(self.rest), pool.starts) / np.exp(of_block)
        is_priced = np.bincount(blocks, known, len(typical)) > 0
        margin = _means(self.block_part, spread, is_priced & (spread > _TIE), self.parts)
        # Followers who care for nothing but the price have no margin, and the bounds are the scale.
        ranges = np.minimum(self._ends[1] - self._ends[0], 1.0) / np.exp(of_x)
        margin = np.where(margin > 0, margin, _means(self.part, ranges, ranges > 0, self.parts))
        margin[margin == 0] = 1.0
        return margin[self.part] * np.exp(of_x), margin[self.block_part] * np.exp(of_block)

    def chosen(self, x: Array) -> Array:
        """Each block's cheapest vertex in the pool, and among equals the best for the leader."""
        pool, u = self.pool, affine(x)
        is_cheapest = pool.regrets(x) <= _TIE * (1 + abs(pool.costs @ u))
        return pool.least(np.where(is_cheapest, pool.losses @ u, np.inf))

    def undercutting(self, ours: Sparse, x: Array) -> Array:
        """The vertices that are cheaper at x than their block's row of costs in `ours`."""
        pool, u = self.pool, affine(x)
        ceiling = ours @ u
        return np.flatnonzero(pool.costs @ u < (ceiling - _TIE * (1 + abs(ceiling)))[pool.block])

    def ask_for_ties(self, x: Array) -> None:
        self.pool.ask(x[:, None], self._tilt)

    def losses(self, x: Array) -> Array:
        """The objective by part, less its constant, if the pool holds the replies to x."""
        losses = (self.pool.losses @ affine(x))[self.chosen(x)]
        own = np.bincount(self.part, self.gradient * x, self.parts)
        return own + np.bincount(self.block_part, losses, self.parts)

    def point(self, x: Array) -> Point:
        y = self.pool.vertices[self.chosen(x)].sum(axis=0)
        return Point(x, y, self.pool.replies.multipliers(self.pool.cost @ affine(x)))


def _means(labels: Array, values: Array, counted: Array, size: int) -> Array:
    """For each label the mean of its counted values, or zero."""
    totals = np.bincount(labels[counted], values[counted], size)
    return totals / np.maximum(np.bincount(labels[counted], minlength=size), 1)
