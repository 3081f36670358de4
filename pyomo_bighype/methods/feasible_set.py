"""The convex set in which the leader's iterates stay."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_bighype.followers.cut import Cut
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.structure import DENSE_VARIABLES, leader_constraints
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, from_entries
from pyomo_bighype.numerics.projections import (
    ConvexSet,
    DensePolyhedron,
    Knapsacks,
    Projection,
    SparsePolyhedron,
)
from pyomo_bighype.numerics.qp import DenseRows
from pyomo_bighype.numerics.timer import Timer

_FAR = 1e7  # in a scaled game, a variable beyond this has diverged
_WIDEST = 1.5  # a wider range says nothing about how far a scaled variable should move
_TOUCHING = 1e-9  # bounds that cross by less than this meet


class EmptySet(Exception):
    """No decision meets the leader's own constraints and the cuts."""


class FeasibleSet:
    """The leader's bounds, its convex constraints on x alone, and the followers' cuts.

    `outside` lists the leader's other constraints, which a penalty must enforce. `box` holds the
    bounds, and `ranges` says how far each variable can usefully move.
    """

    def __init__(self, game: Game, timer: Timer | None = None) -> None:
        self._game, self._timer, constraints = game, timer or Timer(), game.constraints
        self.box = self._allowed = Box(game.x_lower.copy(), game.x_upper.copy())
        self.margin = 0.0  # between `box` and the bounds in `_allowed` that followers impose
        self.cuts: list[Cut] = []
        self._labelled: tuple[Sparse, tuple[Array, Array]] | None = None
        linear, self._curved, self._balls, self.outside = leader_constraints(game)
        self._linear, self.own_bounds = linear, Box(game.x_lower, game.x_upper)
        self._rows, shift = constraints.linear[linear][:, : game.m], constraints.constant[linear]
        self._sides = Box(game.lower[linear] - shift, game.upper[linear] - shift)
        self._uncut = self._rows, self._sides, self._allowed
        span = game.x_upper - game.x_lower
        self.ranges = np.where(span > 0, np.minimum(span, _WIDEST), 1.0)

    @property
    def is_polyhedron(self) -> bool:
        return not self._curved

    @property
    def has_closed_form(self) -> bool:
        return all(isinstance(projection, Knapsacks) for _, projection in self.projections)

    def restrict(self, lower: Array, upper: Array) -> None:
        """Tighten the bounds for good. Call it before any cut is added."""
        self._tighten(lower, upper)
        self._uncut = self._rows, self._sides, self._allowed

    def _tighten(self, lower: Array, upper: Array) -> None:
        """Bounds that cross by a rounding error meet."""
        lower = np.maximum(self._allowed.lower, lower)
        upper = np.minimum(self._allowed.upper, upper)
        touching = (lower > upper) & (lower - upper < _TOUCHING)
        meeting = np.clip(lower, self._game.x_lower, self._game.x_upper)
        self._allowed = Box(np.where(touching, meeting, lower), np.where(touching, meeting, upper))
        self._forget()
        self.keep_margin(self.margin)

    def keep_margin(self, margin: float) -> None:
        """Stay this far from the bounds that followers impose, if the set leaves room for that.

        On such a bound a follower has no interior, and Newton's method is slow.
        """
        self.margin, (lower, upper) = margin, self._allowed
        below, above = lower > self._game.x_lower, upper < self._game.x_upper
        if not (below.any() or above.any()):
            self.box = self._allowed
            return
        for wanted in (margin, 0.1 * margin, 0.0):
            gap = np.minimum(wanted, np.maximum(upper - lower, 0) / 4)
            self.box = Box(lower + gap * below, upper - gap * above)
            self._forget()
            with suppress(EmptySet):
                self.project(self.box.clip(np.zeros(len(lower))))
                return

    def diverged(self, x: Array) -> Array:
        """Which variables have gone very far in a direction in which they have no bound."""
        return np.isinf(np.where(x > 0, *self.box[::-1])) & (np.abs(x) > _FAR)

    def distance(self, x: Array, step: Array) -> Array:
        """How far each variable is from a bound that followers impose, in the step's direction."""
        (lower, upper), game = self._allowed, self._game
        below = np.where(lower > game.x_lower, x - lower, np.inf)
        return np.where(step < 0, below, np.where(upper < game.x_upper, upper - x, np.inf))

    def _forget(self) -> None:
        for name in ("projections", "dense"):
            self.__dict__.pop(name, None)

    def add(self, cuts: list[Cut]) -> None:
        """Local cuts that would leave nothing are dropped, since they prove nothing."""
        self._add(cuts)
        if any(cut.origin is not None for cut in self.cuts):
            try:
                self.project(self.box.clip(np.zeros(self._game.m)))
            except EmptySet:
                self._keep([cut for cut in self.cuts if cut.origin is None])

    def forget_far_cuts(self, x: Array) -> None:
        """Drop the local cuts that cannot be trusted at x."""
        self._keep([cut for cut in self.cuts if cut.is_valid_at(x)])

    def _keep(self, cuts: list[Cut]) -> None:
        if len(cuts) < len(self.cuts):
            self.cuts, (self._rows, self._sides, self._allowed) = [], self._uncut
            self._add(cuts)

    def _add(self, cuts: list[Cut]) -> None:
        self.cuts += cuts
        lower, upper = (bound.copy() for bound in self._allowed)
        rows = [cut for cut in cuts if len(cut.columns) != 1]
        for columns, normal, limit, *_ in cuts:
            if len(columns) == 1 and normal[0] > 0:
                upper[columns] = np.minimum(upper[columns], limit / normal)
            elif len(columns) == 1:
                lower[columns] = np.maximum(lower[columns], limit / normal)
        if rows:
            places, normals, rhs, *_ = zip(*rows)
            starts = np.cumsum([0, *map(len, places)])
            data = np.concatenate(normals), np.concatenate(places), starts
            added = sp.csr_array(data, shape=(len(rows), self._game.m))
            self._rows = sp.vstack([self._rows, added], format="csr")
            self._sides = Box(*np.hstack([self._sides, (np.full(len(rhs), -np.inf), rhs)]))
        self._tighten(lower, upper)

    def project(self, x: Array, weights: Array | None = None) -> Array:
        """The nearest point in the metric diag(weights), by default that of the ranges."""
        weights = self.ranges**-2 if weights is None else weights
        result = self.box.clip(x)
        for columns, projection in self.projections:
            if (part := projection(x[columns], weights[columns])) is None:
                raise EmptySet
            result[columns] = part
        return result

    @cached_property
    def dense(self) -> DenseRows:
        """The linear part of the set."""
        return DenseRows.of(self._rows.toarray(), self._sides, self.box)

    def tangent(self, x: Array) -> DenseRows:
        """The set with its curved constraints replaced by their tangents at x."""
        if not self._curved:
            return self.dense
        game, v = self._game, np.r_[x, np.zeros(self._game.width - len(x))]
        lower, upper = game.lower[self._curved], game.upper[self._curved]
        sign = np.where(np.isfinite(upper), 1.0, -1.0)
        rows = sign[:, None] * game.constraints.jacobian(v).toarray()[self._curved, : game.m]
        slack = sign * (np.where(sign > 0, upper, lower) - game.constraints(v)[self._curved])
        known, dense = np.isfinite(rows).all(axis=1), self.dense
        rhs = np.r_[dense.rhs, (np.maximum(slack, 0) + rows @ x)[known]]
        return dense._replace(rows=np.vstack((dense.rows, rows[known])), rhs=rhs)

    def linearised(self, x: Array) -> tuple[Sparse, Box, Box, Sparse]:
        """The rows, their sides and the bounds that a step from x must keep, to first order.

        The last matrix has a one where a row is one of the leader's constraints, and no cut.
        """
        game, curved, v = self._game, self._curved, np.r_[x, np.zeros(self._game.width - len(x))]
        rows, sides = self._rows, np.array(self._sides) - self._rows @ x
        if curved:
            slopes = game.constraints.jacobian(v)[curved][:, : game.m]
            slopes.data = np.nan_to_num(slopes.data, posinf=_FAR, neginf=-_FAR)
            rows = sp.vstack([rows, slopes], format="csr")
            sides = np.c_[
                sides, (np.array([game.lower, game.upper]) - game.constraints(v))[:, curved]
            ]
        stated, count = np.r_[self._linear, curved], rows.shape[0]
        places = np.r_[: len(self._linear), count - len(curved) : count]
        sources = from_entries(np.ones(len(stated)), places, stated, (count, len(game.lower)))
        lower, upper = np.array(self._allowed) - x
        bounds = Box(np.minimum(lower, 0), np.maximum(upper, 0))
        return rows, Box(np.minimum(sides[0], 0), np.maximum(sides[1], 0)), bounds, sources

    @cached_property
    def blocks(self) -> Array:
        """A label for each variable, the same for those that the leader's own constraints link."""
        return self._components[0]

    @property
    def _components(self) -> tuple[Array, Array]:
        """The label of each variable and of each row. Only new rows change them."""
        if self._labelled is None or self._labelled[0] is not self._rows:
            self._labelled = self._rows, self._labels()
        return self._labelled[1]

    def _labels(self) -> tuple[Array, Array]:
        m = self._game.m
        pattern = sp.vstack(
            [self._rows, self._game.constraints.pattern[self._curved][:, :m]], format="csr"
        )
        size = m + pattern.shape[0]
        graph = from_entries(
            np.ones(pattern.nnz), m + entry_rows(pattern), pattern.indices, (size, size)
        )
        labels = connected_components(graph, directed=False)[1]
        return labels[:m], labels[m:]

    @cached_property
    def projections(self) -> list[tuple[Array, Projection]]:
        """One projection for all blocks that have a closed form, and one for the others."""
        count, empty = self._rows.shape[0], np.diff(self._rows.indptr) == 0
        crossed = np.r_[self.box.lower - self.box.upper, self._sides.lower - self._sides.upper]
        missed = np.maximum(self._sides.lower[empty], -self._sides.upper[empty])
        if (crossed > 0).any() or (missed > _TOUCHING / 10).any():
            raise EmptySet
        if not self._rows.nnz and not self._curved:
            return []
        of_variable, of_row = self._components
        is_simple = np.r_[np.ones(count, dtype=bool), [k in self._balls for k in self._curved]]
        alone = (np.bincount(of_row)[of_row] == 1) & is_simple.astype(bool)
        linear, curved = np.flatnonzero(alone[:count] & ~empty), np.array(self._curved, dtype=int)
        found: list[tuple[Array, Projection]] = []
        if len(linear) or alone[count:].any():
            found.append(self._knapsacks(linear, curved[alone[count:]]))
        rest, curved = np.flatnonzero(~alone[:count]), curved[~alone[count:]]
        if len(columns := np.flatnonzero(np.isin(of_variable, of_row[~alone]))):
            found.append((columns, self._general(columns, rest, curved)))
        return found

    def _general(self, columns: Array, linear: Array, curved: Array) -> Projection:
        shape = self._rows[linear][:, columns], self._sides.take(linear), self.box.take(columns)
        if not len(curved):
            is_dense = len(columns) <= DENSE_VARIABLES
            return DensePolyhedron(*shape) if is_dense else SparsePolyhedron(*shape, self._timer)
        game, functions = self._game, self._game.constraints.take(curved)

        def evaluate(z: Array) -> tuple[Array, Array]:
            v = np.bincount(columns, z, game.width)
            return functions(v), functions.jacobian(v).toarray()[:, columns]

        return ConvexSet(*shape, evaluate, Box(game.lower, game.upper).take(curved))

    def _knapsacks(self, linear: Array, balls: Array) -> tuple[Array, Knapsacks]:
        game, origin = self._game, np.zeros(self._game.width)
        rows: list[Sparse] = [self._rows[linear]]
        (lower, upper), curvature = self._sides.take(linear), np.zeros(game.m)
        for k in balls.tolist():
            columns, curvature[columns] = self._balls[k]
            sign, side = (1, game.upper[k]) if np.isfinite(game.upper[k]) else (-1, game.lower[k])
            slope = game.constraints.gradient(origin, sign * (np.arange(len(game.lower)) == k))
            rows.append(sp.csr_array((slope[columns], columns, [0, len(columns)]), (1, game.m)))
            lower = np.r_[lower, -np.inf]
            upper = np.r_[upper, sign * (side - game.constraints(origin)[k])]
        columns = (joined := sp.vstack(rows, format="csr")).indices
        return columns, Knapsacks(
            joined, curvature[columns], Box(lower, upper), self.box.take(columns)
        )
