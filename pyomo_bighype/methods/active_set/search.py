"""Lands on the optimum's kink exactly, and walks over neighbouring active sets while they gain.

Within a branch the leader chooses among the followers' equally good replies too, which is the
optimistic convention.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_bighype.certify.gate import leader_violation
from pyomo_bighype.followers.newton.exact import (
    exact_equilibrium,
    is_collapsing,
    on_active_set,
    on_bounds,
)
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.game import Point
from pyomo_bighype.game.mpcc import Branch, Mpcc, Trial
from pyomo_bighype.game.residuals import follower_errors
from pyomo_bighype.methods.active_set.steps import CREEP, minimise
from pyomo_bighype.methods.strategy import is_dense
from pyomo_bighype.numerics.arrays import Array, largest

_ZERO = 1e-8  # a slack and a multiplier that are both smaller make a biactive pair
_ON_BOUND = 1e-11  # a variable or a row that is this near is put on its bound
_LOOSE = 2e-9  # a larger KKT residual is worth Newton steps
_GAIN = 1e-9  # of the objective; a smaller one is a rounding error


class ActiveSetSearch:
    """`flips` is how many rows it makes change sides, one at a time, before it gives up."""

    def __init__(self, newton: Newton, flips: int = 0) -> None:
        self._newton, self._game = newton, newton.game
        self.mpcc = Mpcc(newton.game, newton.timer)
        self._flips = max(flips, 3)  # rows to try one at a time
        self._is_dense = is_dense(newton.game)
        self._walked: dict[bytes, Trial] = {}

    def __call__(self, point: Point, active: Array) -> Point | None:
        """The local optimum that the walk from this point and active set ends at, if any."""
        if self._game.has_curves and len(self.mpcc.apexes(self.mpcc.trial(point).z)[0]):
            point = exact_equilibrium(self._newton, point.x) or point
        elif is_collapsing(self._game, point):
            point = on_active_set(self._newton, point, active)
        start, branch = self.mpcc.trial(point), Branch.of(active)
        if not (self._is_dense or self._game.is_affine_in_y):
            # Linear programs only creep along curved conditions, so these just break the ties.
            trial = minimise(self.mpcc, start, branch, 4)
            return trial and self._clean(trial)
        trial = minimise(self.mpcc, start, branch)
        return trial and self._clean(self._walk(trial, active))

    def pivots(self, point: Point) -> Iterator[Point]:
        """Better local optima on active sets that differ from the point's in one row."""
        start = self.mpcc.trial(point)
        active = start.slacks < np.maximum(point.multipliers[: self._game.p], _ZERO)
        for row in np.argsort(np.abs(start.slacks) + point.multipliers[: self._game.p])[
            : self._flips
        ]:
            other = _flipped(active, row)
            if (trial := minimise(self.mpcc, start, Branch.of(other))) is not None:
                trial = self._walk(trial, other)
                if _leaves(trial, start):
                    yield self._clean(trial)

    def _walk(self, trial: Trial, active: Array) -> Trial:
        visited = []
        for _ in range(100):
            key = active.tobytes() + (trial.v.round(6) + 0.0).tobytes()
            if key in self._walked:
                trial = self._walked[key]
                break
            visited.append(key)
            for neighbour in self._neighbours(trial, active):
                found = minimise(self.mpcc, trial, Branch.of(neighbour))
                if found is not None and _better(found, trial):
                    has_moved = _leaves(found, trial)
                    trial, active = found, neighbour
                    if has_moved:
                        break
            else:
                break
        self._walked.update(dict.fromkeys(visited, trial))
        return trial

    def _neighbours(self, trial: Trial, active: Array) -> Iterator[Array]:
        """Active sets that meet this one at the trial, the likeliest first."""
        p = self._game.p
        biactive = (trial.slacks <= _ZERO) & (self.mpcc.point(trial).multipliers[:p] <= _ZERO)
        candidates = []
        if not self._is_dense:  # the best prices for these replies, then the reverse
            candidates += [active | biactive, active & ~biactive]
        elif biactive.any():
            # If nothing is gained even with these pairs' complementarity dropped, no branch gains.
            relaxed = minimise(self.mpcc, trial, Branch(active & ~biactive, ~active & ~biactive), 3)
            if relaxed is None or _better(relaxed, trial):
                if relaxed is not None:
                    wanted = self.mpcc.point(relaxed).multipliers[:p] > relaxed.slacks
                    candidates.append(np.where(biactive, wanted, active))
                candidates += [active | biactive, active & ~biactive]
                candidates += [_flipped(active, k) for k in np.flatnonzero(biactive)[: self._flips]]
        seen = {active.tobytes()}
        for candidate in candidates:
            if candidate.tobytes() not in seen:
                seen.add(candidate.tobytes())
                yield candidate

    def _clean(self, trial: Trial) -> Point:
        """Put active variables on their bounds, and remove what rounding left of the residuals."""
        game = self._game
        x, y, multipliers = self.mpcc.point(trial)
        for bound in (game.x_lower, game.x_upper):
            x = np.where(np.abs(x - bound) < _ON_BOUND, bound, x)
        active = trial.slacks < np.maximum(multipliers[: game.p], _ON_BOUND)
        multipliers = np.r_[np.maximum(multipliers[: game.p], 0) * active, multipliers[game.p :]]
        point = Point(x, on_bounds(game, y, active), multipliers)
        is_loose = largest(follower_errors(game, point)) > _LOOSE
        if is_loose or not game.pseudo_gradient.is_affine_in_y or is_collapsing(game, point):
            # Where a cost is as flat as y ** 4, a tiny residual still hides a visible error in y.
            polished = on_active_set(self._newton, point, active)
            if is_loose or leader_violation(game, game.stack(*polished)) is None:
                return polished
        return point


def _better(trial: Trial, other: Trial) -> bool:
    return trial.merit < other.merit - _GAIN * (1e-2 + abs(other.merit))


def _leaves(trial: Trial, other: Trial) -> bool:
    """A smaller gain only mends rounding errors or creeps, and opens no new neighbours."""
    return _better(trial, other) and other.merit - trial.merit > CREEP * abs(other.merit)


def _flipped(active: Array, row: int) -> Array:
    return active ^ (np.arange(len(active)) == row)
