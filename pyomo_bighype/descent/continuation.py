"""The default method from one start: descent on ever less smoothed equilibria, then the finish."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyomo_bighype.descent.finish import Finish
from pyomo_bighype.descent.loop import Iterate, descend
from pyomo_bighype.descent.record import Candidate, Record, Unbounded
from pyomo_bighype.descent.region import Region
from pyomo_bighype.descent.smoothed import Smoothed
from pyomo_bighype.descent.starts import Start
from pyomo_bighype.descent.steps import (
    LimitedMemory,
    LineSearch,
    QuasiNewton,
    Restoration,
    Spectral,
)
from pyomo_bighype.descent.traits import Traits
from pyomo_bighype.equilibrium.exact import active_rows, exact_equilibrium
from pyomo_bighype.equilibrium.newton import Newton, Reply
from pyomo_bighype.equilibrium.optimality import leader_fault
from pyomo_bighype.game.arrays import Array, largest_by
from pyomo_bighype.game.game import Point

_SLIGHT_MU = 1e-3  # where exploring ends
_STAGE_STEPS, _MOST_STAGES = 40, 25
_DISTORTION = 0.2  # of the objective, between the first mu and a tenth of it
_FEW_VARIABLES, _DENSE_VARIABLES = 20, 100
_LAST_MU = 1e-10
_ONE = np.ones(1)


class Run:
    """The descent from one start. `current` is None until a decision has had a value."""

    def __init__(self, function: Smoothed, rule: LineSearch, record: Record, limit: int) -> None:
        self.function, self.rule, self._record = function, rule, record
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
        self._record.mu, counts = mu, self._record.watch.counts
        if self.steps_left > 0:
            self._record.iterate(entered)
        sway, before = function.sway(entered), counts["outer steps"]
        self.rule.begin(tolerance * sway)
        allowed = min(limit, max(self.steps_left - 1, 0))
        self.current, self.converged = descend(entered, self.rule, self._record.iterate, allowed)
        self.steps_left -= 1 + counts["outer steps"] - before
        self.values[mu] = self.current.value
        self.gain = (entered.value - self.current.value) / sway
        function.update_multipliers(self.current)
        return True


class Continuation:
    """Explores from a start, and concludes a run with a verified point."""

    def __init__(self, newton: Newton, region: Region, record: Record, limit: int) -> None:
        self._newton, self._region, self._record, self._limit = newton, region, record, limit
        self._game, self.traits = newton.game, Traits.of(newton.game, region)
        self.obstacle: str | None = None

    @cached_property
    def finish(self) -> Finish:
        return Finish(self._newton)

    def first_mu(self, x: Array) -> float:
        """The most smoothing that still leaves the leader's objective recognisable at x."""
        if self.traits.is_tiny or self.traits.extrapolates:
            return 0.1 if self.traits.is_tiny else 1.0
        function = Smoothed(self._newton, self._region, False, 0.3)
        self._keep_clear(1.0)
        iterate = function.enter(x, None)
        for mu in (1.0, 0.1, 0.01, 1e-3):
            function.set_smoothing(mu / 10)
            if iterate is None or (sharper := function.enter(iterate.x, iterate)) is None:
                break
            if abs(iterate.objective - sharper.objective) <= _DISTORTION * function.sway(sharper):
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
        function = Smoothed(
            self._newton, self._region, traits.extrapolates, 0.05 if is_steep else 0.3, is_dense
        )
        sparse_rule = LimitedMemory if is_steep or len(self._region.outside) else Spectral
        rule = (QuasiNewton if is_dense else sparse_rule)(function)
        run = Run(function, rule, self._record, self._limit)
        last = min(_SLIGHT_MU, start.mu / 10)
        count = round(np.log(last / start.mu) / np.log(0.3 if traits.extrapolates else 0.1))
        try:
            for mu in np.geomspace(start.mu, last, count + 1).tolist():
                self._keep_clear(mu)
                if start.tilt and traits.is_flat and not traits.extrapolates:
                    function.set_smoothing(mu)
                    if near := run.current or function.enter(start.x, None):
                        self._newton.tilt = np.sqrt(mu) * self._preference(near)
                x = start.x if run.current is None else run.current.x
                tolerance = max((3e-3 if traits.is_tiny else 5e-5) * mu, rule.resolution)
                if not run.stage(x, mu, tolerance, _STAGE_STEPS + 2 * m * is_dense) or give_up(run):
                    break
        finally:
            self._newton.tilt = 0.0
        self.obstacle = function.obstacle or self.obstacle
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
                    self._record.keep(found._replace(converged=False))
                finished = self._finish_from(run.current)
                found = min(
                    filter(None, (finished, found)), key=lambda c: c.objective, default=None
                )
        return found and self._record.keep(found)

    def _keep_clear(self, mu: float) -> None:
        if not self.traits.is_small:
            self._region.keep_clear(max(1e-8, 0.3 * mu))

    def _preference(self, current: Iterate) -> Array:
        """The leader's gradient in y, scaled alike for every follower."""
        game = self._game
        slope = game.unstack(game.objective.gradient(current.reply[-1].v, _ONE))[1]
        sizes = largest_by(game.y_owner, np.abs(slope), game.N)[game.y_owner]
        return 0.3 * slope / np.maximum(sizes, 1e-12)

    def _converge(self, run: Run) -> None:
        """Descend until less smoothing brings the leader nothing more."""
        assert run.current is not None
        if isinstance(run.rule, Spectral) and not run.converged:  # its variables are entangled
            run.rule = LimitedMemory(run.function)
        function, rule = run.function, run.rule
        penalised = len(self._region.outside) > 0
        resolution = rule.resolution
        last_mu = _LAST_MU if penalised or isinstance(rule, QuasiNewton) else _SLIGHT_MU
        for _ in range(_MOST_STAGES):
            has_settled = run.converged and run.gain <= 30 * resolution and function.gap <= 1e-5
            if has_settled and function.mu <= last_mu:
                break
            mu = max(_LAST_MU, function.mu * (0.1 if function.mu > 1e-5 else 0.01))
            self._keep_clear(mu)
            if not run.stage(run.current.x, mu, resolution, self._limit) or run.steps_left <= 0:
                break
        if penalised and leader_fault(self._game, run.current.reply[-1].v):
            function.restore()
            if (start := function(run.current.x, run.current)) is not None:
                run.current = descend(start, Restoration(function), lambda _: None, 200).last

    def _settle(self, run: Run) -> Candidate | None:
        """The verified exact equilibrium at the run's decision."""
        assert run.current is not None
        with self._newton.watch("finish"):
            point = exact_equilibrium(self._newton, run.current.x, run.current.reply[-1])
        runs_away = self._region.runs_away(run.current.x) and run.current.objective < -1e3
        if point is not None and runs_away:
            raise Unbounded(point)
        return self._record.check(point, run.converged)

    def _finish_from(self, current: Iterate) -> Candidate | None:
        with self._newton.watch("finish"):
            found = self._land(current.reply[-1])
            if found is None:  # the smoothed active set was no real one; a sharper one is
                sharp = self._newton.solve(current.x, 1e-8, current.reply[-1], tolerance=0.5)
                found = sharp and self._land(sharp)
        return found

    def _land(self, reply: Reply) -> Candidate | None:
        multipliers = reply.state[self._newton.system.multiplier_places]
        point = Point(reply.x, reply.v[self._game.parts[1]], multipliers)
        return self._record.check(self.finish(point, active_rows(self._newton, reply)))
