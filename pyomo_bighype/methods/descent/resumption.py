"""A descent that begins where the last one, on a game much like this one, came to rest."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.certify.stationarity import Stationarity
from pyomo_bighype.followers.newton.solver import Equilibrium
from pyomo_bighype.methods.descent.continuation import Run, first_mu
from pyomo_bighype.methods.descent.limit import limit_test
from pyomo_bighype.methods.descent.objective import Smoothed, SmoothedObjective
from pyomo_bighype.methods.descent.steps import DiagonalSecant
from pyomo_bighype.methods.loop import Iterate
from pyomo_bighype.methods.starts import Start
from pyomo_bighype.numerics.arrays import Array

_MU = 1e-4  # the smoothing at which the descent on a large game usually ends
_MARGIN, _TOLERANCE, _STEPS = 0.3 * _MU, 5e-5 * _MU, 40  # as in that stage of a first descent
_CENTRED_MU = 1e-2  # the central path is followed from here, since many rows change sides
_MOVED_MU = 1e-2  # where the optimum has moved, the stages begin here
_NEAR = 2e-4  # of the objective's terms. Where a long step promises more, the optimum has moved
_LEAST_WEIGHT = 1e-7  # of the learned ones, which bounds how long a step can grow


class Rest(NamedTuple):
    """Where a descent ended, in the units of the presolved game.

    `imposed` holds the bounds on x that the followers imply, and NaN where they imply none.
    """

    x: Array
    y: Array
    multipliers: Array
    slacks: Array
    imposed: Array
    curvatures: Array | None


class _LearnedSecant(DiagonalSecant):
    def __init__(self, function: SmoothedObjective, weights: Array) -> None:
        super().__init__(function)
        self.weights, self._least = weights, _LEAST_WEIGHT * weights


class ResumableRun(Run):
    """A `Run` that can say where it came to rest, and go on from where another did."""

    _passed: tuple[Stationarity, Smoothed] | None = None

    def begin(self, x: Array) -> None:
        """Descend from x as a first start does."""
        self._imposed, self.current = self._imposed_bounds(), None
        mu, near = first_mu(self._search, x)
        self.explore(Start(x, mu, False), near)

    def resume(self, rest: Rest, is_same_leader: bool) -> bool:
        """Descend from the last equilibrium. False if that has led to none of this game.

        Where only followers' sides have moved and the optimum is near, no step comes before the
        test of stationarity.
        """
        search, function, scaled = self._search, self.function, self._search.incumbents.scaled
        self._imposed = self._imposed_bounds()
        # A variable keeps its distance from the nearer bound that the followers impose.
        nearer = np.nan_to_num(np.abs(rest.imposed - rest.x), nan=np.inf).argmin(axis=0)
        x = (
            rest.x + np.nan_to_num(np.choose(nearer, self._imposed - rest.imposed))
        ) / scaled.x_scale
        search.feasible_set.keep_margin(_MARGIN)
        function.smooth(_MU)
        entered = function.enter(x, Iterate(x, np.inf, np.inf, 0 * x, self._centred(x, rest)))
        if entered is None:
            return False
        self.current = entered
        rule = self._rule
        if not (self._is_near(entered) and self._stays(entered, rest, is_same_leader)):
            self._rule = rule
            self.explore(Start(self.current.x, _MOVED_MU, False))
        return True

    def _stays(self, entered: Smoothed, rest: Rest, is_same_leader: bool) -> bool:
        """Whether a stationary point is at hand. With so little smoothing, a far one is slow."""
        function, scaled = self.function, self._search.incumbents.scaled
        if isinstance(self._rule, DiagonalSecant) and rest.curvatures is not None:
            weights = rest.curvatures * scaled.x_scale**2 / scaled.objective_scale
            self._rule = _LearnedSecant(function, weights)
        if is_same_leader:
            self._log(entered)
        elif not self._stage(entered.x, _MU, _TOLERANCE, _STEPS):
            return False
        if self._polishes:  # an LPEC tests it later
            return True
        with self._search.timer("stationarity"):
            test, at = limit_test(function, self.current or entered)
        if test.holds:
            self.current, self._passed = at, (test, at)
        return test.holds

    def _pass_the_test(self, current: Smoothed) -> Smoothed:
        if self._passed is None or self._passed[1] is not current:
            return super()._pass_the_test(current)
        self._test = self._passed[0]
        return current

    def _is_near(self, at: Smoothed) -> bool:
        """Whether a projected gradient step across the variables' ranges promises little.

        The test of stationarity looks a thousandth as far. It would pass a slope that adds up
        to a percent, and so let a decision fall behind data that drift.
        """
        feasible_set, little = self._search.feasible_set, _NEAR * self.function.term_size(at)
        step = feasible_set.project(at.x - at.gradient * feasible_set.ranges**2 / little) - at.x
        return bool(-at.gradient @ step <= little)

    def rest(self) -> Rest | None:
        if self.current is None:
            return None
        scaled, system = self._search.incumbents.scaled, self._search.newton.system
        state, weights = self.current.reply.state, getattr(self._rule, "weights", None)
        return Rest(
            self.current.x * scaled.x_scale,
            state[system.y_places] * scaled.y_scale,
            state[system.multiplier_places] * scaled.multiplier_scale,
            state[system.slack_places] * scaled.row_scale[: scaled.game.p],
            self._imposed,
            None if weights is None else weights * scaled.objective_scale / scaled.x_scale**2,
        )

    def _imposed_bounds(self) -> Array:
        feasible_set = self._search.feasible_set
        feasible_set.keep_margin(0.0)
        box = np.array(feasible_set.box)
        imposed = np.where(box == np.array(feasible_set.own_bounds), np.nan, box)
        return imposed * self._search.incumbents.scaled.x_scale

    def _centred(self, x: Array, rest: Rest) -> Equilibrium:
        """The last equilibrium, with the smaller of each slack and its multiplier raised."""
        newton, scaled, p = self._search.newton, self._search.incumbents.scaled, len(rest.slacks)
        multipliers = rest.multipliers / scaled.multiplier_scale
        slacks = rest.slacks / scaled.row_scale[:p]
        larger = np.maximum(np.maximum(slacks, multipliers[:p]), np.sqrt(_CENTRED_MU))
        pairs = np.array([larger, _CENTRED_MU / larger])
        slacks, multipliers[:p] = np.where(slacks > multipliers[:p], pairs, pairs[::-1])
        state = newton.system.pack(rest.y / scaled.y_scale, multipliers, slacks)
        return Equilibrium(x, 10 * _CENTRED_MU, state, newton.stack(x, state), 0.0)
