"""The default method from one start: descent on ever less smoothed equilibria, then the finish."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyomo_bighype.certify.gate import leader_violation
from pyomo_bighype.followers.newton.exact import active_rows, exact_equilibrium
from pyomo_bighype.followers.newton.solver import Equilibrium, Newton
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.active_set.search import ActiveSetSearch
from pyomo_bighype.methods.descent.objective import SmoothedObjective
from pyomo_bighype.methods.descent.steps import (
    ArmijoSearch,
    DiagonalSecant,
    LimitedMemory,
    QuasiNewton,
    Restoration,
)
from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.methods.incumbents import Candidate, Incumbents
from pyomo_bighype.methods.loop import Iterate, descend
from pyomo_bighype.methods.starts import Start
from pyomo_bighype.methods.strategy import Traits
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, largest_by

_SLIGHT_MU = 1e-3  # where exploring ends
_STAGE_STEPS, _MOST_STAGES = 40, 25
_DISTORTION = 0.2  # of the objective, between the first mu and a tenth of it
_FEW_VARIABLES, _DENSE_VARIABLES = 20, 100
_LAST_MU = 1e-10
_ONE = np.ones(1)


class Run:
    """The descent from one start. `current` is None until a decision has had a value."""

    def __init__(
        self, function: SmoothedObjective, rule: ArmijoSearch, incumbents: Incumbents, limit: int
    ) -> None:
        self.function, self.rule, self._incumbents = function, rule, incumbents
        self.current: Iterate | None = None
        self.steps_left, self.converged = limit, True
        self.values: dict[float, float] = {}  # at the end of each stage, by mu
        self.gain = 0.0  # of the last stage, relative to how much the objective can move

    def stage(self, x: Array, mu: float, tolerance: float, limit: int) -> bool:
        """Descend at one mu until steps gain less than `tolerance`. False if x has no value."""
        function = self.function
        function.set_smoothing(mu)
        entered = function.enter(x, self.current)
        if entered is None:
            return False
        self._incumbents.mu, counts = mu, self._incumbents.timer.counts
        if self.steps_left > 0:
            self._incumbents.iterate(entered)
        term_size, before = function.term_size(entered), counts["outer steps"]
        self.rule.begin(tolerance * term_size)
        allowed = min(limit, max(self.steps_left - 1, 0))
        self.current, self.converged = descend(
            entered, self.rule, self._incumbents.iterate, allowed
        )
        self.steps_left -= 1 + counts["outer steps"] - before
        self.values[mu] = self.current.value
        self.gain = (entered.value - self.current.value) / term_size
        function.update_multipliers(self.current)
        return True


class Continuation:
    """Explores from a start, and concludes a run with a verified point."""

    def __init__(
        self, newton: Newton, feasible_set: FeasibleSet, incumbents: Incumbents, limit: int
    ) -> None:
        self._newton, self._feasible_set, self._incumbents, self._limit = (
            newton,
            feasible_set,
            incumbents,
            limit,
        )
        self._game, self.traits = newton.game, Traits.of(newton.game, feasible_set)
        self.failure: str | None = None

    @cached_property
    def finish(self) -> ActiveSetSearch:
        return ActiveSetSearch(self._newton)

    def first_mu(self, x: Array) -> float:
        """The most smoothing that still leaves the leader's objective recognisable at x."""
        if self.traits.is_tiny or self.traits.extrapolates:
            return 0.1 if self.traits.is_tiny else 1.0
        function = SmoothedObjective(self._newton, self._feasible_set, False, 0.3)
        self._keep_margin(1.0)
        iterate = function.enter(x, None)
        for mu in (1.0, 0.1, 0.01, 1e-3):
            function.set_smoothing(mu / 10)
            if iterate is None or (sharper := function.enter(iterate.x, iterate)) is None:
                break
            if abs(iterate.objective - sharper.objective) <= _DISTORTION * function.term_size(
                sharper
            ):
                break
            iterate = sharper
        return mu

    def explore(self, start: Start, give_up: Callable[[Run], bool] = lambda run: False) -> Run:
        """Descend until the smoothing is slight, or `give_up` says so after a stage."""
        traits, m = self.traits, self._game.m
        # Flat followers make the objective steep across its valleys: that takes a full metric,
        # accurate gradients and small changes of mu.
        is_steep = traits.is_flat and not traits.is_tiny
        is_dense = traits.is_small or m <= (_DENSE_VARIABLES if is_steep else _FEW_VARIABLES)
        function = SmoothedObjective(
            self._newton,
            self._feasible_set,
            traits.extrapolates,
            0.05 if is_steep else 0.3,
            is_dense,
        )
        sparse_rule = (
            LimitedMemory if is_steep or len(self._feasible_set.outside) else DiagonalSecant
        )
        rule = (QuasiNewton if is_dense else sparse_rule)(function)
        run = Run(function, rule, self._incumbents, self._limit)
        last = min(_SLIGHT_MU, start.mu / 10)
        count = round(np.log(last / start.mu) / np.log(0.3 if traits.extrapolates else 0.1))
        try:
            for mu in np.geomspace(start.mu, last, count + 1).tolist():
                self._keep_margin(mu)
                if start.tilt and traits.is_flat and not traits.extrapolates:
                    function.set_smoothing(mu)
                    if near := run.current or function.enter(start.x, None):
                        function.perturbation = np.sqrt(mu) * self._preference(near)
                x = start.x if run.current is None else run.current.x
                tolerance = max((3e-3 if traits.is_tiny else 5e-5) * mu, rule.resolution)
                if not run.stage(x, mu, tolerance, _STAGE_STEPS + 2 * m * is_dense) or give_up(run):
                    break
        finally:
            function.perturbation = 0.0
        self.failure = function.failure or self.failure
        return run

    def conclude(self, run: Run) -> Candidate | None:
        """The verified point at which a run ends, if it has one."""
        if run.current is None:
            return None
        traits, found = self.traits, None
        if run.steps_left > 0 and traits.has_finish and (traits.is_small or traits.extrapolates):
            found = self._finish_from(run.current)
        if found is None:
            self._converge(run)
            found = self._settle(run)
            if run.converged and traits.has_finish:
                if found is not None:  # it is the answer if a limit cuts the finish short
                    self._incumbents.keep(found._replace(converged=False))
                finished = self._finish_from(run.current)
                found = min(
                    filter(None, (finished, found)), key=lambda c: c.objective, default=None
                )
        return found and self._incumbents.keep(found)

    def _keep_margin(self, mu: float) -> None:
        if not self.traits.is_small:
            self._feasible_set.keep_margin(max(1e-8, 0.3 * mu))

    def _preference(self, current: Iterate) -> Array:
        """The leader's gradient in y, scaled alike for every follower."""
        game = self._game
        slope = game.unstack(game.objective.gradient(current.reply[-1].v, _ONE))[1]
        sizes = largest_by(game.y_owner, np.abs(slope), game.N)[game.y_owner]
        return 0.3 * slope / np.maximum(sizes, 1e-12)

    def _converge(self, run: Run) -> None:
        """Descend until less smoothing brings the leader nothing more."""
        assert run.current is not None
        if (
            isinstance(run.rule, DiagonalSecant) and not run.converged
        ):  # its variables are entangled
            run.rule = LimitedMemory(run.function)
        function, rule = run.function, run.rule
        penalised = len(self._feasible_set.outside) > 0
        resolution = rule.resolution
        last_mu = _LAST_MU if penalised or isinstance(rule, QuasiNewton) else _SLIGHT_MU
        for _ in range(_MOST_STAGES):
            has_settled = run.converged and run.gain <= 30 * resolution and function.gap <= 1e-5
            if has_settled and function.mu <= last_mu:
                break
            mu = max(_LAST_MU, function.mu * (0.1 if function.mu > 1e-5 else 0.01))
            self._keep_margin(mu)
            if not run.stage(run.current.x, mu, resolution, self._limit) or run.steps_left <= 0:
                break
        if penalised and leader_violation(self._game, run.current.reply[-1].v):
            function.restore()
            if (start := function(run.current.x, run.current)) is not None:
                run.current = descend(start, Restoration(function), lambda _: None, 200).last

    def _settle(self, run: Run) -> Candidate | None:
        """The verified exact equilibrium at the run's decision."""
        assert run.current is not None
        with self._newton.timer("finish"):
            point = exact_equilibrium(self._newton, run.current.x, run.current.reply[-1])
        diverges = self._feasible_set.diverges(run.current.x) and run.current.objective < -1e3
        if point is not None and diverges:
            raise Unbounded(point)
        return self._incumbents.check(point, run.converged)

    def _finish_from(self, current: Iterate) -> Candidate | None:
        with self._newton.timer("finish"):
            found = self._land(current.reply[-1])
            if found is None:  # the smoothed active set was no real one; a sharper one is
                sharp = self._newton.solve(current.x, 1e-8, current.reply[-1], tolerance=0.5)
                found = sharp and self._land(sharp)
        return found

    def _land(self, reply: Equilibrium) -> Candidate | None:
        multipliers = reply.state[self._newton.system.multiplier_places]
        point = Point(reply.x, reply.v[self._game.parts[1]], multipliers)
        return self._incumbents.check(self.finish(point, active_rows(self._newton, reply)))
