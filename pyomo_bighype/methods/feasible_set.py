"""The convex set in which the leader's iterates stay."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_bighype.followers.cuts import Cut
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, entry_rows, from_entries, inside
from pyomo_bighype.numerics.large_polyhedron import LargePolyhedron
from pyomo_bighype.numerics.projections import (
    ConvexSet,
    DenseRows,
    Knapsacks,
    Projection,
    SmallPolyhedron,
)

_DENSE_VARIABLES = 150
_FAR = 1e7  # units
_WIDEST = 1.5  # units; a wider range says nothing about how far a variable should move


class EmptySet(Exception):
    """No decision meets the leader's own constraints and the cuts."""


class FeasibleSet:
    """The leader's bounds, its convex constraints on x alone, and the followers' cuts.

    `outside` lists the leader's other constraints, which a penalty must enforce.
    """

    def __init__(self, game: Game) -> None:
        self._game, constraints = game, game.constraints
        self.box = Box(game.x_lower.copy(), game.x_upper.copy())
        self._allowed = (
            self.box
        )  # by the leader and the followers; `box` may keep clear of its ends
        self._clearance = 0.0
        self.cuts: list[Cut] = []
        own, is_linear = ~game.is_coupled, constraints.degree == 1
        linear = np.flatnonzero(own & is_linear)
        self._rows = constraints.linear[linear][:, : game.m]
        shift = constraints.constant[linear]
        self._sides = Box(game.lower[linear] - shift, game.upper[linear] - shift)
        self._balls: dict[int, tuple[Array, Array]] = {}
        self._curved = [k for k in np.flatnonzero(own & ~is_linear).tolist() if self._is_convex(k)]
        self.outside = np.setdiff1d(np.flatnonzero(~(own & is_linear)), self._curved).astype(int)
        span = game.x_upper - game.x_lower
        self.ranges = np.where(span > 0, np.minimum(span, _WIDEST), 1.0)  # each variable's scale

    @property
    def is_polyhedron(self) -> bool:
        return not self._curved

    @property
    def has_closed_form(self) -> bool:
        return all(isinstance(piece, Knapsacks) for piece in self._pieces)

    def _is_convex(self, k: int) -> bool:
        """Exact for a quadratic; sampled within the bounds for other functions."""
        game, constraints = self._game, self._game.constraints.take(np.array([k]))
        if np.isfinite(game.lower[k]) and np.isfinite(game.upper[k]):
            return False
        sign, columns = (
            np.array([1.0 if np.isfinite(game.upper[k]) else -1.0]),
            constraints.pattern.indices,
        )
        is_quadratic, v, random = (
            constraints.degree[0] <= 2,
            np.zeros(game.width),
            np.random.default_rng(0),
        )
        for _ in range(1 if is_quadratic else 20):
            v[: game.m] = inside(
                *self.box, 3 * random.standard_normal(game.m), 0.3 * random.random(game.m)
            )
            hessian = from_entries(*constraints.hessian(v, sign), (game.width,) * 2)[columns][
                :, columns
            ]
            diagonal = hessian.diagonal()
            if is_quadratic and hessian.count_nonzero() == len(columns) and (diagonal > 0).all():
                self._balls[k] = columns, sign * diagonal
                return True
            if len(columns) > _DENSE_VARIABLES:
                return False
            if np.isfinite(hessian.data).all():
                curvatures = np.linalg.eigvalsh(hessian.toarray())
                if curvatures.min(initial=0) < -1e-9 * curvatures.max(initial=0):
                    return False
        return True

    def restrict(self, lower: Array, upper: Array) -> None:
        """Tighten the bounds. Bounds that cross by a rounding error meet."""
        lower, upper = (
            np.maximum(self._allowed.lower, lower),
            np.minimum(self._allowed.upper, upper),
        )
        touching = (lower > upper) & (lower - upper < 1e-9)
        meeting = np.clip(lower, self._game.x_lower, self._game.x_upper)
        self._allowed = Box(np.where(touching, meeting, lower), np.where(touching, meeting, upper))
        self._forget()
        self.keep_margin(self._clearance)

    def keep_margin(self, clearance: float) -> None:
        """Stay this far from the bounds that followers impose, if the set leaves room for that.

        On such a bound a follower has no interior, and Newton's method is slow.
        """
        self._clearance, (lower, upper) = clearance, self._allowed
        below, above = lower > self._game.x_lower, upper < self._game.x_upper
        if not (below.any() or above.any()):
            self.box = self._allowed
            return
        for room in (clearance, 0.1 * clearance, 0.0):
            gap = np.minimum(room, np.maximum(upper - lower, 0) / 4)
            self.box = Box(lower + gap * below, upper - gap * above)
            self._forget()
            with suppress(EmptySet):
                self.project(self.box.clip(np.zeros(len(lower))))
                return

    def diverges(self, x: Array) -> bool:
        """Whether a variable has gone very far in a direction in which it has no bound."""
        return bool((np.isinf(np.where(x > 0, *self.box[::-1])) & (np.abs(x) > _FAR)).any())

    def room(self, x: Array, step: Array) -> Array:
        """How far each variable is from a bound that followers impose, in the step's direction."""
        (lower, upper), game = self._allowed, self._game
        below = np.where(lower > game.x_lower, x - lower, np.inf)
        return np.where(step < 0, below, np.where(upper < game.x_upper, upper - x, np.inf))

    def _forget(self) -> None:
        for name in ("_pieces", "dense"):
            self.__dict__.pop(name, None)

    def add(self, cuts: list[Cut]) -> None:
        self.cuts += cuts
        lower, upper = (bound.copy() for bound in self._allowed)
        rows = [cut for cut in cuts if len(cut.columns) != 1]
        for columns, normal, level, _, _ in cuts:
            if len(columns) == 1 and normal[0] > 0:
                upper[columns] = np.minimum(upper[columns], level / normal)
            elif len(columns) == 1:
                lower[columns] = np.maximum(lower[columns], level / normal)
        if rows:
            starts = np.cumsum([0, *(len(cut.columns) for cut in rows)])
            data = (
                np.concatenate([cut.normal for cut in rows]),
                np.concatenate([cut.columns for cut in rows]),
                starts,
            )
            self._rows = sp.vstack(
                [self._rows, sp.csr_array(data, shape=(len(rows), self._game.m))], format="csr"
            )
            rhs = [cut.level for cut in rows]
            self._sides = Box(
                np.r_[self._sides.lower, np.full(len(rows), -np.inf)],
                np.r_[self._sides.upper, rhs],
            )
        self.restrict(lower, upper)

    def project(self, x: Array, weights: Array | None = None) -> Array:
        """The nearest point in the metric diag(weights), by default that of the ranges."""
        weights = self.ranges**-2 if weights is None else weights
        result = self.box.clip(x)
        for piece in self._pieces:
            part = piece(x[piece.columns], weights[piece.columns])
            if part is None:
                raise EmptySet
            result[piece.columns] = part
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
        room = sign * (np.where(sign > 0, upper, lower) - game.constraints(v)[self._curved])
        known, dense = np.isfinite(rows).all(axis=1), self.dense
        rhs = np.r_[dense.rhs, (np.maximum(room, 0) + rows @ x)[known]]
        return dense._replace(rows=np.vstack((dense.rows, rows[known])), rhs=rhs)

    @cached_property
    def blocks(self) -> Array:
        """A label for each variable, the same for those that the leader's own constraints link."""
        return self._components()[0]

    def _components(self) -> tuple[Array, Array]:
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
    def _pieces(self) -> list[Projection]:
        """One projection for all blocks that have a closed form, and one for the others."""
        count, empty = self._rows.shape[0], np.diff(self._rows.indptr) == 0
        crossed = np.r_[self.box.lower - self.box.upper, self._sides.lower - self._sides.upper]
        missed = np.maximum(self._sides.lower[empty], -self._sides.upper[empty])
        if (crossed > 0).any() or (missed > 1e-10).any():
            raise EmptySet
        if not self._rows.nnz and not self._curved:
            return []
        of_variable, of_row = self._components()
        is_simple = np.r_[np.ones(count, dtype=bool), [k in self._balls for k in self._curved]]
        alone = (np.bincount(of_row)[of_row] == 1) & is_simple.astype(bool)
        linear, curved = np.flatnonzero(alone[:count] & ~empty), np.array(self._curved, dtype=int)
        pieces: list[Projection] = []
        if len(linear) or alone[count:].any():
            pieces.append(self._knapsacks(linear, curved[alone[count:]]))
        rest, curved = np.flatnonzero(~alone[:count]), curved[~alone[count:]]
        if len(columns := np.flatnonzero(np.isin(of_variable, of_row[~alone]))):
            shape = (
                columns,
                self._rows[rest][:, columns],
                Box(self._sides.lower[rest], self._sides.upper[rest]),
                Box(self.box.lower[columns], self.box.upper[columns]),
            )
            game = self._game
            if len(curved):
                ranges = Box(game.lower[curved], game.upper[curved])
                pieces.append(ConvexSet(*shape, game.constraints.take(curved), ranges))
            else:
                pieces.append(
                    (SmallPolyhedron if len(columns) <= _DENSE_VARIABLES else LargePolyhedron)(
                        *shape
                    )
                )
        return pieces

    def _knapsacks(self, linear: Array, balls: Array) -> Knapsacks:
        game, origin = self._game, np.zeros(self._game.width)
        rows: list[Sparse] = [self._rows[linear]]
        lower, upper, curvature = (
            self._sides.lower[linear],
            self._sides.upper[linear],
            np.zeros(game.m),
        )
        for k in balls.tolist():
            columns, diagonal = self._balls[k]
            sign, side = (
                (1.0, game.upper[k]) if np.isfinite(game.upper[k]) else (-1.0, game.lower[k])
            )
            slope = game.constraints.gradient(origin, sign * (np.arange(len(game.lower)) == k))
            rows.append(
                sp.csr_array((slope[columns], columns, [0, len(columns)]), shape=(1, game.m))
            )
            curvature[columns] = sign * diagonal
            lower, upper = (
                np.r_[lower, -np.inf],
                np.r_[upper, sign * (side - game.constraints(origin)[k])],
            )
        return Knapsacks(sp.vstack(rows, format="csr"), curvature, Box(lower, upper), self.box)
