"""The exact equilibrium of blocks by simplicial decomposition, and its derivatives.

Newton's method finds the best mix of the columns in a pool. Each block is then asked for its
cheapest vertex at the gradient there, and the pool takes those that are cheaper than its own.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.blocks.costs import Cost, Curvature, Plain, dense
from pyomo_bighype.followers.blocks.pool import Pool
from pyomo_bighype.followers.blocks.shifts import Prices, Shifts, without_dust
from pyomo_bighype.followers.blocks.structure import Blocks
from pyomo_bighype.followers.blocks.vertices import Vertices
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.box_qp import minimise_in_box
from pyomo_bighype.numerics.timer import Timer

EXACT = 1e-12  # the relative saving that a shift may still have at an equilibrium
_ACCEPTABLE = 1e-9  # the same, where rounding stops Newton's method short of that
_STEPS = 400
_FORCING = 0.03  # the pool's error falls by this factor before the blocks are asked again
_NEAR = 1e-3  # from a start with a smaller error, the pool seldom lacks a column
_DAMPING = 0.01  # times the error; it keeps a step along a flat direction within reach of the box
_LEAST_DAMPING = 1e-11  # of the Hessian's diagonal; it lets dependent shifts be factored
_TRIALS, _SUFFICIENT, _OVERSHOOT = 30, 1e-4, 0.7  # of the line search, on Wolfe's conditions
_ROUNDING = 1e-14  # of a cost's terms
_SPARE_COLUMNS = 2.5  # a pool with this many times the columns in use is cut back


class Mix(NamedTuple):
    """A minimiser of `cost` at some x, as weights on a pool. u is (x, sums)."""

    cost: Cost
    pool: Pool
    weights: Array
    u: Array
    value: float
    gradient: Array  # in u
    error: float = np.inf  # as in `Prices`, over all vertices


class BlockSolver:
    """Minimises the potential, or another convex function of the sums, over a game's blocks."""

    def __init__(self, game: Game, blocks: Blocks, timer: Timer) -> None:
        self.game, self.blocks, self.timer = game, blocks, timer
        self.potential = Plain(blocks.potential)
        with timer("set-up"):
            self.vertices = Vertices(blocks, timer)
            self._to_sums = sp.csr_array(blocks.sums.T)
            probes = np.random.default_rng(0).standard_normal((len(blocks.is_curved), 2))
            self._probes = probes * blocks.is_curved[:, None]

    def solve(
        self, x: Array, start: Mix | None = None, cost: Cost | None = None, tolerance: float = EXACT
    ) -> Mix | None:
        """The minimiser of the cost, by default the potential; None if none was found."""
        cost, m, count = cost or self.potential, self.game.m, self.vertices.commodities
        self.timer.counts["equilibria"] += 1
        mix = self._cold(x, cost) if start is None else self._at(x, cost, start.pool, start.weights)
        target, is_stuck = None, False
        for _ in range(_STEPS):
            self.timer.poll()
            if mix is None or not np.isfinite(mix.value + mix.gradient.sum()):
                return None
            prices = Prices.of(mix.pool, mix.weights, mix.gradient[m:], count)
            if target is None:
                target = max(tolerance, _FORCING * prices.error * (prices.error > _NEAR))
            if prices.error <= target or is_stuck:
                if (richer := self._enriched(mix, prices)) is None:
                    return None
                before, target = prices.error, tolerance
                if richer is not mix:
                    mix, prices = (
                        richer,
                        Prices.of(richer.pool, richer.weights, mix.gradient[m:], count),
                    )
                if prices.error <= tolerance or (is_stuck and prices.error <= _ACCEPTABLE):
                    return self._pruned(mix._replace(error=prices.error), prices)
                if prices.error > before:
                    target = max(tolerance, _FORCING * prices.error)
                elif is_stuck:
                    return None
            with self.timer("linear algebra"):
                following = self._newton_step(mix, prices)
            mix, is_stuck = following or mix, following is None
        return None

    def _at(self, x: Array, cost: Cost, pool: Pool, weights: Array) -> Mix:
        u = np.concatenate((x, pool.to_sums @ weights))
        return Mix(cost, pool, weights, u, *cost.first(u))

    def _cold(self, x: Array, cost: Cost) -> Mix | None:
        """Everything on the columns that are cheapest where the sums are zero, or nearly so."""
        for level in (0.0, 1e-3):  # a logarithm has no slope at zero
            gradient = cost.first(np.r_[x, np.full(self._to_sums.shape[1], level)])[1][len(x) :]
            if np.isfinite(gradient).all():
                break
        else:
            return None
        count = self.vertices.commodities
        if (new := self.vertices.cheaper(self._to_sums @ gradient, np.full(count, np.inf))) is None:
            return None
        weights = np.zeros(len(new.commodity))
        weights[np.unique(new.commodity, return_index=True)[1]] = 1.0
        return self._at(x, cost, Pool.of(new, self._to_sums, self._probes), weights)

    def _enriched(self, mix: Mix, prices: Prices) -> Mix | None:
        self.timer.counts["vertex searches"] += 1
        with self.timer("vertices"):
            new = self.vertices.cheaper(self._to_sums @ mix.gradient[self.game.m :], prices.least)
            if new is None or not len(new.commodity):
                return new and mix
            pool = mix.pool.joined(Pool.of(new, self._to_sums, self._probes))
        return mix._replace(pool=pool, weights=np.append(mix.weights, np.zeros(len(new.commodity))))

    def _pruned(self, mix: Mix, prices: Prices) -> Mix:
        """The mix, on a pool without its dearest unused columns if it has grown too large."""
        used = np.count_nonzero(mix.weights)
        if len(mix.pool) <= _SPARE_COLUMNS * used:
            return mix
        rank = np.where(mix.weights > 0, -np.inf, prices.excess / prices.size)
        kept = np.sort(np.argsort(rank)[: int(0.5 * (1 + _SPARE_COLUMNS) * used)])
        return mix._replace(pool=mix.pool.take(kept), weights=mix.weights[kept])

    def _newton_step(self, mix: Mix, prices: Prices) -> Mix | None:
        """The next mix, or None if no step helps."""
        self.timer.counts["newton steps"] += 1
        m, shifts = self.game.m, Shifts(mix.pool, mix.weights, prices, prices.movable)
        hessian = shifts.hessian(mix.cost.second(mix.u), m)
        least = _LEAST_DAMPING * np.abs(hessian.diagonal)
        damping = _DAMPING * prices.error * shifts.sizes / (shifts.box.upper - shifts.box.lower)
        for _ in range(_TRIALS):
            step = minimise_in_box(hessian, least + damping, shifts.slopes, shifts.box)
            if step is not None:
                break
            least = 30 * least + damping  # the cost is not convex here
        if step is None or not (slope := float(shifts.slopes @ step)) < 0:
            return None
        change, length = shifts.change(step), 1.0
        moved = shifts.directions.T @ step
        noise = _ROUNDING * (abs(mix.value) + float(np.abs(mix.gradient) @ np.abs(mix.u)))
        for _ in range(_TRIALS):
            weights = without_dust(mix.weights + length * change)
            trial = self._at(mix.u[:m], mix.cost, mix.pool, weights)
            # Near the minimum the values differ by less than their rounding, and the slopes do not.
            ahead = float((trial.gradient[m:] - mix.gradient[m:]) @ moved) + slope
            is_lower = trial.value <= mix.value + _SUFFICIENT * length * slope + noise
            if is_lower and ahead <= -_OVERSHOOT * slope:
                return trial
            length *= min(max(slope / (slope - ahead), 0.1), 0.7) if ahead > 0 else 0.3
        return None

    def adjoint(self, mix: Mix, gradient: Array) -> Array:
        """The derivative in x, along the minimisers, of a function with this gradient in u."""
        m, curvature = self.game.m, mix.cost.second(mix.u)
        shifts, steps = self._response(mix, curvature, gradient[m:])
        return gradient[:m] + curvature.in_leader(m)[:, m:] @ (shifts.directions.T @ steps)

    def value_hessian(self, mix: Mix) -> Array:
        """The Hessian in x of the cost's least value."""
        m, curvature = self.game.m, mix.cost.second(mix.u)
        mixed = (rows := curvature.in_leader(m))[:, m:]
        shifts, steps = self._response(mix, curvature, mixed.T)
        return dense(rows[:, :m]) + (mixed @ shifts.directions.T) @ steps

    def sensitivity(self, mix: Mix) -> Array:
        """dy/dx. Of the many with the same change in the sums, it moves columns in proportion."""
        m, curvature = self.game.m, mix.cost.second(mix.u)
        shifts, steps = self._response(mix, curvature, curvature.in_leader(m)[:, m:].T)
        return self.blocks.elimination.basis @ (mix.pool.columns.T @ shifts.rates()) @ steps

    def _response(self, mix: Mix, curvature: Curvature, pushes: Any) -> tuple[Shifts, Array]:
        """The shifts Z between the columns in use, and -(Z D Z')^-1 Z pushes.

        That is how they move as the cost's gradient in the sums rises by `pushes`, while the same
        columns stay in use. D is the cost's Hessian in the sums.
        """
        m, count = self.game.m, self.vertices.commodities
        with self.timer("linear algebra"):
            prices = Prices.of(mix.pool, mix.weights, mix.gradient[m:], count)
            used = prices.movable[mix.weights[prices.movable] > 0]
            shifts = Shifts(mix.pool, mix.weights, prices, used)
            right = dense(shifts.directions @ pushes)
            if not right.size:
                return shifts, right
            hessian = shifts.hessian(curvature, m)
            flat = EXACT * shifts.sizes / (shifts.box.upper - shifts.box.lower)
            damping = _LEAST_DAMPING * np.abs(hessian.diagonal) + flat
            return shifts, -hessian.solve(np.arange(len(damping)), damping, right)

    def point(self, mix: Mix) -> Point:
        """A minimiser of the potential as a point of the game, with its multipliers."""
        game, elimination, x = self.game, self.blocks.elimination, mix.u[: self.game.m]
        totals = np.bincount(mix.pool.commodity, mix.weights)[mix.pool.commodity]
        y = elimination.variables(game, mix.pool.columns.T @ (mix.weights / totals))
        y = np.maximum(y, game.y_lower)
        with self.timer("vertices"):
            of_rows = self.vertices.multipliers(self._to_sums @ mix.gradient[game.m :])
        of_rows *= self.blocks.weights[game.row_owner[elimination.rows]]
        gradient = game.pseudo_gradient(game.stack(x, y))
        return Point(x, y, elimination.multipliers(game, y, gradient, of_rows))
