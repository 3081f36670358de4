"""Interdiction: the leader bans or caps a follower's variables, and wants it to fare badly.

The cuts are those of Fischetti, Ljubić, Monaci and Sinnl, "Interdiction games and monotonicity,
with application to knapsack problems" (2019). Each of the two structures is used without the other.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.methods.integer.bilevel import Bilevel
from pyomo_bighype.methods.integer.follower import FollowerProblem
from pyomo_bighype.methods.integer.milp import ROUNDING, ROW_TOLERANCE, Limit, Linear, Milp, row_of
from pyomo_bighype.numerics.arrays import Array, Box, scale

_MOST_ORDERED = 1000  # items that are compared in pairs


class Bans:
    """The rows by which one binary x caps one y that can always be lowered.

    Under a ban the follower can keep the rest of a reply, and loses only that variable's worth.
    So a cut charges that loss, where it would otherwise need a big M.
    """

    def __init__(self, follower: FollowerProblem, is_binary: Array) -> None:
        A, G, own = follower.A, follower.G, follower.own
        rows = np.flatnonzero((np.diff(A.indptr) == 1) & (np.diff(G.indptr) == 1))
        y, a = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
        x, g = G.indices[G.indptr[rows]], G.data[G.indptr[rows]]
        caps = (follower.b[rows] + np.array([np.minimum(g, 0), np.maximum(g, 0)])) / a
        caps = np.where(own.integer[y], np.floor(caps + ROW_TOLERANCE), caps)
        is_ban = is_binary[x] & (follower.can_fall & follower.is_plain & (follower.cost < 0))[y]
        is_ban &= caps[0] >= own.bounds.lower[y]
        self.rows, self._x, self._y = rows[is_ban], x[is_ban], y[is_ban]
        self._banning = 1.0 * (g[is_ban] < 0)  # the value of x at which the cap is low
        self._low, self._high = caps[0, is_ban], np.minimum(caps[1], own.bounds.upper[y])[is_ban]
        self._follower, self._is_other = follower, np.ones(len(follower.b), dtype=bool)
        self._is_other[self.rows] = False
        self._columns = scale(A, self._is_other, None).T.tocsr()
        self._columns.eliminate_zeros()
        is_alone = np.bincount(self._y, minlength=len(follower.cost))[self._y] == 1
        self._by_worth = [k for k in np.argsort(follower.cost[self._y]).tolist() if is_alone[k]]

    def filled(self, x: Array, y: Array) -> Array:
        """The reply, with as much of each banned variable as the other rows leave room for.

        Its cut is the same at x, and stronger wherever one of those bans is lifted.
        """
        follower, y = self._follower, y.copy()
        room = follower.b + follower.G @ x - follower.A @ y
        for k in self._by_worth:
            if x[self._x[k]] != self._banning[k] or y[j := self._y[k]] < self._low[k]:
                continue
            uses = row_of(self._columns, j)
            more = min([self._high[k] - y[j], *(room[row] / a for row, a in uses.items())])
            if (more := np.floor(more) if follower.own.integer[j] else more) > 0:
                y[j] += more
                room[list(uses)] -= more * np.array(list(uses.values()))
        return y

    def losses(self, y: Array) -> tuple[Linear, float]:
        """What the bans take from a reply at most, as slopes in x and a constant."""
        losses = -self._follower.cost[self._y] * np.maximum(y[self._y] - self._low, 0)
        slopes: Linear = {}
        for k in np.flatnonzero(losses).tolist():
            j = int(self._x[k])
            slopes[j] = slopes.get(j, 0.0) + float(losses[k] * (2 * self._banning[k] - 1))
        return slopes, float(losses @ (1 - self._banning))

    def order(self, milp: Milp) -> list[Limit]:
        """Rows x_i >= x_s that some optimum meets, if this is the one follower and an opponent.

        They hold if i is worth as much as s, takes no more room, and costs no more to ban: the
        leader then loses nothing by banning i in place of s. `milp` is the leader's problem.
        """
        follower, x, y = self._follower, self._x, self._y
        is_simple = (self._banning == 1) & (self._low == 0) & (follower.own.bounds.lower[y] == 0)
        is_simple &= (np.bincount(follower.G.indices)[x] == 1) & (np.bincount(y)[y] == 1)
        is_simple &= ~np.isin(x, np.r_[follower.prices.indices, milp.products.ravel()])
        items = np.flatnonzero(is_simple & milp.is_free[x])[:_MOST_ORDERED]
        x, y = x[items], y[items]
        uses, burdens = self._columns[y].T.tocsr(), milp.rows[:, x]
        is_used = np.diff(burdens.indptr) > 0
        traits = [  # for each, less is no worse
            *uses[np.diff(uses.indptr) > 0].toarray(),
            *burdens[is_used & np.isfinite(milp.sides.upper)].toarray(),
            *-burdens[is_used & np.isfinite(milp.sides.lower)].toarray(),
            milp.cost[x], follower.cost[y], -self._high[items], follower.own.integer[y],
        ]  # fmt: skip
        beats = np.ones((len(x), len(x)), dtype=bool)
        for trait in traits:
            beats &= trait[:, None] <= trait
        beats &= ~np.tril(beats.T)  # of two equal items the first beats the second
        beats &= beats.astype(float) @ beats == 0  # the others follow by transitivity
        return [
            Limit({int(x[i]): 1.0, int(x[s]): -1.0}, 0.0, np.inf) for i, s in np.argwhere(beats)
        ]


def without_opponent(milp: Milp, bilevel: Bilevel, follower: FollowerProblem) -> Milp | None:
    """The relaxation with a follower's cost in place of its variables, if it is an opponent.

    It is one if the leader sees those variables only through that cost, and only gains as the cost
    rises. The cuts then hold the cost down to the follower's optimum, so neither its variables
    nor its rows are needed. The caller must know that it has a reply at every x.
    """
    cost = bilevel.costs[[follower.number]].toarray()[0]
    w, a, b = milp.products.T
    is_its_product = np.isin(b, follower.columns) | np.isin(a, follower.columns)
    own, count = np.union1d(follower.columns, w[is_its_product]), len(bilevel.game.lower)
    if not cost.any():
        return None
    uses = sp.vstack([milp.rows[:count], sp.csr_array([milp.cost])], format="csr")[:, own]
    ratios = uses @ cost[own] / (cost @ cost)
    for k in np.flatnonzero(np.diff(uses.indptr)):
        if not np.allclose(uses[[k]].toarray(), ratios[k] * cost[own], 100 * ROUNDING, 0):
            return None
    lower, upper = np.r_[milp.sides.lower[:count], -np.inf], np.r_[milp.sides.upper[:count], 0]
    if (np.isfinite(upper) & (ratios > 0)).any() or (np.isfinite(lower) & (ratios < 0)).any():
        return None
    is_kept, is_dropped = np.ones(milp.width), bilevel.row_owner == follower.number
    is_kept[own], is_dropped[follower.number - bilevel.game.N] = 0.0, True
    places = np.arange(count), np.full(count, follower.cost_column)
    rows = scale(milp.rows, ~is_dropped, is_kept) + sp.csr_array(
        (ratios[:-1], places), milp.rows.shape
    )
    objective = milp.cost * is_kept
    objective[follower.cost_column] = ratios[-1]
    return replace(
        milp,
        cost=objective,
        rows=rows,
        sides=Box(*np.where(is_dropped, [[-np.inf], [np.inf]], milp.sides)),
        bounds=Box(*np.where(is_kept, milp.bounds, 0.0)),
        products=milp.products[~is_its_product],
    )
