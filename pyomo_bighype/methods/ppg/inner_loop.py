"""The paper's inner loop: projected pseudo-gradient steps that learn the sensitivity on the way.

    y <- h(x, y) = g(x, y - gamma F(x, y))
    s <- dg/dx + dg/dw (s - gamma (J_x + J_y s + J_sigma K s))

The second line is S_2 s + S_1, with neither matrix formed. Followers share only K y and K s.
"""

from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pyomo_bighype.methods.ppg.contraction import Coordinates
from pyomo_bighype.methods.ppg.follower_sets import FollowerSets, Projected
from pyomo_bighype.methods.ppg.regimes import StoppingTest
from pyomo_bighype.numerics.arrays import Array, compact, entry_rows, from_entries
from pyomo_bighype.numerics.timer import Timer

_ROUNDING = 1e-12  # a change this small, relative to the iterate, meets any tolerance
_NOISE = 1e-7  # and one this small that has stopped shrinking is no divergence
_SMALL = 12_000  # entries; up to here J is dense


class Accuracy(NamedTuple):
    """Tolerances for y and s. The columns of s are multiplied by `columns` in its norm."""

    y: float
    s: float
    power: float  # what eta ** l must reach, in the a priori test
    columns: Array | float = 1.0
    most_steps: float = np.inf


class Estimate(NamedTuple):
    y: Array
    s: Array  # (n, m)


class Diverges(Exception):
    """The steps do not shrink, or one ended where F or its Jacobian is not finite."""


class _Progress:
    """Notices when a sequence of step lengths has stopped falling."""

    def __init__(self, patience: int) -> None:
        self._patience, self._least, self._waited = patience, np.inf, 0

    def reached(self, change: float, size: float, tolerance: float) -> bool:
        if change <= max(tolerance, _ROUNDING * size):
            self._least, self._waited = np.inf, 0
            return True
        if not change < 1e100:
            raise Diverges
        if change < (1 - 1e-7) * self._least:
            self._least, self._waited = change, 0
            return False
        self._waited += 1
        if self._waited > self._patience:
            if change > _NOISE * size:
                raise Diverges
            return True
        return False


class InnerLoop:
    """Algorithms 2 to 4, in some coordinates.

    `on_infeasible` is called, on all ranks, when a follower's set may be empty. It may raise.
    """

    def __init__(
        self, coordinates: Coordinates, timer: Timer, on_infeasible: Callable[[], None]
    ) -> None:
        self._game = game = coordinates.game
        self._timer, self._on_infeasible = timer, on_infeasible
        self._sets = FollowerSets(game, coordinates.y_scale, timer)
        self._F = F = game.pseudo_gradient
        self._K = compact(game.K[game.coupling])
        # J's columns in y and in the coupling aggregates stand side by side, to multiply (s, K s).
        sigma, self._of_x = game.parts[2], np.flatnonzero(F.columns < game.m)
        self._of_y = np.flatnonzero(F.columns >= game.m)
        columns = F.columns[self._of_y]
        shared = game.n + np.searchsorted(game.coupling, columns - sigma.start)
        columns = np.where(columns < sigma.start, columns - game.m, shared)
        shape = (game.n, game.n + len(game.coupling))
        self._pattern = from_entries(np.ones(len(columns)), F.rows[self._of_y], columns, shape)
        self._rows = entry_rows(self._pattern)
        self._x_places = F.rows[self._of_x], F.columns[self._of_x]

    def solve(
        self, x: Array, start: Estimate, gamma: float, eta: float, test: StoppingTest,
        accuracy: Accuracy, patience: int = 50,
    ) -> Estimate:  # fmt: skip
        """Algorithm 2. It raises `Diverges` after `patience` steps with no shorter one."""
        self._x, self._gamma, self._doubted = x, gamma, False
        with self._timer("followers"):
            self._clock = perf_counter()
            self._sets.move(x)
            y, s = start
            ahead = self._map(y)[0]
            if test is StoppingTest.A_PRIORI:
                y, ahead = self._warm_start(y, ahead, accuracy, _Progress(patience))
            of_y, of_s = _Progress(patience), _Progress(patience)
            power, weighted, steps = 1.0, 0.0, 0
            while True:
                moved, y = ahead.point - y, ahead.point
                ahead, entries = self._map(y)
                change, size = self._norms(moved, y)
                # Algorithm 4 keeps the Jacobians once y has settled, so that s sees one piece.
                if not steps or test is not StoppingTest.A_POSTERIORI or change >= accuracy.y:
                    jacobians = ahead, entries
                following = self._learn(s, *jacobians)
                s_change, s_size = self._norms(
                    (following - s) * accuracy.columns, following * accuracy.columns
                )
                s, steps = following, steps + 1
                self._count_step()
                done = of_y.reached(change, size, accuracy.y)
                # While y still changes pieces, the steps of s need not shrink.
                of_s = of_s if done else _Progress(patience)
                done &= of_s.reached(s_change, s_size, accuracy.s)
                if test is StoppingTest.A_PRIORI:
                    weighted = eta * weighted + change
                    done = (power <= accuracy.power and weighted <= accuracy.y) or power < _ROUNDING
                    power *= eta
                if done or test is StoppingTest.ONE_STEP or steps >= accuracy.most_steps:
                    return Estimate(y, s)

    def _warm_start(
        self, y: Array, ahead: Projected, accuracy: Accuracy, progress: _Progress
    ) -> tuple[Array, Projected]:
        """Algorithm 3."""
        steps = 0
        while True:
            moved, y, steps = ahead.point - y, ahead.point, steps + 1
            ahead = self._map(y)[0]
            self._count_step()
            change, size = self._norms(moved, y)
            if progress.reached(change, size, accuracy.y) or steps >= accuracy.most_steps:
                return y, ahead

    def _map(self, y: Array) -> tuple[Projected, Array]:
        """h(x, y), and the entries of J at y."""
        values, entries = self._F.linearize(self._game.stack(self._x, y))
        target = y - self._gamma * values
        is_defined = bool(np.isfinite(target.sum() + entries.sum()))
        projected = self._sets.project(target if is_defined else y)
        if trouble := self._game.ranks.max(2 * (not is_defined) or int(not projected.is_certain)):
            if trouble == 2:
                raise Diverges
            if not self._doubted:
                self._doubted = True
                self._on_infeasible()
        return projected, entries

    def _learn(self, s: Array, at: Projected, entries: Array) -> Array:
        pattern, values = self._pattern, -self._gamma * entries
        if pattern.shape[0] * pattern.shape[1] <= _SMALL:
            J = np.zeros(pattern.shape)
            J[self._rows, pattern.indices] = values[self._of_y]
        else:
            J, pattern.data[:] = pattern, values[self._of_y]
        change = J @ np.concatenate((s, self._game.ranks.sum(self._K @ s)))
        change += s
        change[self._x_places] += values[self._of_x]
        return self._sets.differentiate(at, change)

    def _norms(self, first: Array, second: Array) -> Array:
        return np.sqrt(
            self._game.ranks.sum(np.array([np.vdot(first, first), np.vdot(second, second)]))
        )

    def _count_step(self) -> None:
        """Work done for all followers at once is charged to them in equal shares."""
        game, timer, own = self._game, self._timer, self._sets.seconds
        shared = (perf_counter() - self._clock - own.sum()) / max(game.N, 1)
        timer.seconds["slowest follower"] += game.ranks.max(float(own.max(initial=0.0) + shared))
        timer.counts["ppg steps"] += 1
        timer.poll()
        own[:], self._clock = 0.0, perf_counter()
