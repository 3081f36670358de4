"""The descent from one start: stages on ever less smoothed equilibria, then an exact point."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pyomo_bighype.certify.gate import leader_violation
from pyomo_bighype.certify.stationarity import Stationarity
from pyomo_bighype.followers.newton.exact import active_rows, exact_equilibrium
from pyomo_bighype.followers.newton.solver import Equilibrium
from pyomo_bighype.methods.descent.lagrangian import SETTLED
from pyomo_bighype.methods.descent.limit import limit_test
from pyomo_bighype.methods.descent.objective import Smoothed, SmoothedObjective
from pyomo_bighype.methods.descent.steps import (
    ArmijoSearch,
    Bfgs,
    DiagonalSecant,
    LimitedMemoryBfgs,
    Restoration,
)
from pyomo_bighype.methods.incumbents import Candidate
from pyomo_bighype.methods.loop import Stop, descend
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.starts import Start
from pyomo_bighype.methods.strategy import Plan
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, largest_by

ITERATIONS = 2000  # of one start, unless the user says otherwise
_SLIGHT_MU, _SHARP_MU, _LAST_MU = 1e-3, 1e-8, 1e-10
_STAGE_STEPS, _MOST_STAGES, _RESUMPTIONS, _RESTORING_STEPS = 40, 25, 6, 200
# A stage ends when steps gain this many mu. A search over active sets makes up for a rough one.
_STAGE_TOLERANCE, _ROUGH_STAGE_TOLERANCE = 5e-5, 3e-3
_DISTORTION = 0.2  # of the objective, between the first mu and a tenth of it
_MARGIN = 0.3  # times mu: how far the leader stays from where a follower has no interior
_LEAN = 0.3  # times the root of mu: how much a follower with ties shares the leader's wishes
_JOINED = 2e-6  # of the objective's terms: the resolution of diagonal steps
# Below this smoothing, a run that trailed another by this little never overtook it, in 17 games.
_SHAPED_MU, _TRAILING = 0.03, 1e-4
_RULES = {Plan.LBFGS: LimitedMemoryBfgs, Plan.DIAGONAL: DiagonalSecant}


def first_mu(search: Search, x: Array) -> tuple[float, Smoothed | None]:
    """The most smoothing that still leaves the objective recognisable at x, and its iterate."""
    if search.strategy.plan is Plan.ACTIVE_SET:
        return 0.1, None
    search.feasible_set.keep_margin(_MARGIN)
    iterate = (function := SmoothedObjective(search)).enter(x, None)
    for mu in (1.0, 0.1, 0.01, _SLIGHT_MU):
        function.smooth(mu / 10)
        if iterate is None or (sharper := function.enter(iterate.x, iterate)) is None:
            break
        if abs(iterate.objective - sharper.objective) <= _DISTORTION * function.term_size(sharper):
            break
        iterate = sharper
    return mu, iterate


class Run:
    """The descent from the start with this number. `current` is None until an x has had a value."""

    def __init__(self, search: Search, number: int, polishes: bool = True) -> None:
        self._polishes = polishes and search.strategy.polishes
        self._search, self._number, self._plan = search, number, search.strategy.plan
        self.function = SmoothedObjective(search)
        self._rule: ArmijoSearch = _RULES.get(self._plan, Bfgs)(self.function)
        self.current: Smoothed | None = None
        self._near: Smoothed | None = None
        self._values: dict[float, float] = {}  # at the end of each stage, by log10 of its mu
        self.steps_left, self._stop = search.settings.max_iterations or ITERATIONS, Stop.CONVERGED
        self._test: Stationarity | None = None
        self._gain = 0.0  # of the last stage, relative to the objective's terms

    def explore(
        self, start: Start, near: Smoothed | None = None, earlier: Sequence["Run"] = ()
    ) -> "Run":
        """Descend until the smoothing is slight. `near` spares the followers a cold start.

        A run that ends a stage where an `earlier` one did would only repeat it, and gives up.
        """
        self._near, near = near, None
        if isinstance(self._rule, DiagonalSecant):  # a wall is the game's, whatever the start
            walls = (getattr(run._rule, "has_met_a_wall", False) for run in earlier)
            self._rule.has_met_a_wall |= any(walls)
        last, leans = min(_SLIGHT_MU, start.mu / 10), start.leans and self._search.strategy.has_ties
        count = round(np.log10(start.mu / last))
        rough = _ROUGH_STAGE_TOLERANCE if self._plan is Plan.ACTIVE_SET else _STAGE_TOLERANCE
        steps = _STAGE_STEPS + 2 * len(start.x) * isinstance(self._rule, Bfgs)
        for mu in np.geomspace(start.mu, last, count + 1).tolist():
            x = start.x if self.current is None else self.current.x
            if not self._stage(x, mu, rough * mu, steps, leans) or self.current is None:
                break
            value = self._values[stage := round(np.log10(mu), 3)] = self.current.value
            lags = [value - run._values[stage] for run in earlier if stage in run._values]
            size = self.function.term_size(self.current) if lags else 0.0
            most = _TRAILING if mu < _SHAPED_MU else _JOINED
            if any(-_JOINED * size <= lag <= most * size for lag in lags):
                self.current = None
                break
        return self

    def conclude(self) -> Candidate | None:
        """Offer the verified point at which the run ends, if it has one."""
        incumbents, polishes, found = self._search.incumbents, self._polishes, None
        if self.current is None:
            return None
        if self.steps_left > 0 and polishes and self._plan is Plan.ACTIVE_SET:
            found = self._polish(self.current.reply)
        if found is None:
            found = self._settle(self._converge(self.current))
            if self._stop is not Stop.LIMIT and polishes:
                if found is not None:  # it is the answer if a limit cuts the polish short
                    incumbents.keep(found._replace(converged=False))
                both = filter(None, (self._polish(self.current.reply), found))
                found = min(both, key=lambda candidate: candidate.objective, default=None)
        return found and incumbents.keep(found)

    def _stage(
        self, x: Array, mu: float, tolerance: float, limit: int, leans: bool = False
    ) -> bool:
        """Descend at one mu until steps gain less than `tolerance`. False if x has no value."""
        function, rule = self.function, self._rule
        if self._plan is not Plan.ACTIVE_SET:
            function.feasible_set.keep_margin(max(_SHARP_MU, _MARGIN * mu))
        if isinstance(rule, Bfgs):
            function.penalty.follow(mu)
        function.smooth(mu)
        if leans and (near := self.current or function.enter(x, None)):
            function.smooth(mu, _LEAN * np.sqrt(mu) * self._preference(near))
        if (entered := function.enter(x, self.current or self._near)) is None:
            return False
        self._near = None
        if self.steps_left > 0:
            self._log(entered)
        size = function.term_size(entered)
        rule.begin(max(tolerance, rule.resolution) * size)
        # An iterate of a large game takes 50 MB, so none is held beyond its use.
        self.current, first_value = entered, entered.value
        del entered
        last, self._stop = descend(self.current, rule, self._log, min(limit, self.steps_left))
        self.current = rule.best_of(last)
        self._gain = (first_value - self.current.value) / size
        function.penalty.update(self.current.reply.v)
        return True

    def _log(self, iterate: Smoothed) -> None:
        self.current, self.steps_left = iterate, self.steps_left - 1
        x, mu = iterate.x, self.function.mu
        settle = partial(exact_equilibrium, self._search.newton, x, iterate.reply)
        self._search.incumbents.log(x, iterate.objective, self._number, mu, settle)

    def _preference(self, current: Smoothed) -> Array:
        """The leader's gradient in y, scaled alike for every follower."""
        game = self._search.game
        slope = game.unstack(game.objective.gradient(current.reply.v, np.ones(1)))[1]
        return (
            slope / np.maximum(largest_by(game.y_owner, np.abs(slope), game.N), 1e-12)[game.y_owner]
        )

    def _converge(self, current: Smoothed) -> Smoothed:
        """Descend until less smoothing brings the leader nothing more."""
        function, is_penalised = self.function, len(self._search.feasible_set.outside) > 0
        if self._plan is Plan.DIAGONAL and self._stop is Stop.LIMIT:  # the decisions interact
            self._rule = LimitedMemoryBfgs(function)
        last_mu = _LAST_MU if is_penalised or isinstance(self._rule, Bfgs) else _SLIGHT_MU
        for _ in range(_MOST_STAGES):
            has_settled = self._stop is not Stop.LIMIT and self._gain <= 30 * self._rule.resolution
            if has_settled and function.penalty.violation <= SETTLED and function.mu <= last_mu:
                break
            mu = max(_LAST_MU, function.mu * (0.1 if function.mu > 1e-5 else 0.01))
            is_done = not self._stage(current.x, mu, 0.0, self.steps_left) or self.steps_left <= 0
            current = self.current or current
            if is_done:
                break
        if not self._polishes:
            current = self._pass_the_test(current)
        if is_penalised and leader_violation(self._search.game, current.reply.v):
            function.restore()
            if (start := function(current.x, current)) is not None:
                current = descend(start, Restoration(function), lambda _: None, _RESTORING_STEPS)[0]
        self.current = current
        return current

    def _pass_the_test(self, current: Smoothed) -> Smoothed:
        """Go on at ever less smoothing, until the hypergradient promises nothing more."""
        for _ in range(_RESUMPTIONS if self._stop is not Stop.LIMIT else 0):
            with self._search.timer("stationarity"):
                self._test, current = limit_test(self.function, current)
            if self._test.holds:
                break
            if isinstance(self._rule, DiagonalSecant):
                self._rule = LimitedMemoryBfgs(self.function)
            self.current = current
            if not self._stage(current.x, self.function.mu, 0.0, self.steps_left):
                break
            current = self.current
            if self._stop is Stop.LIMIT:
                break
        return current

    def _settle(self, current: Smoothed) -> Candidate | None:
        """The verified exact equilibrium at the iterate's decision."""
        search = self._search
        with search.timer("finish"):
            point = exact_equilibrium(search.newton, current.x, current.reply)
            if point and search.falls_without_end(point):
                raise Unbounded(point)
        found = search.incumbents.check(point, self._stop is not Stop.LIMIT)
        return found and found._replace(stationarity=self._test)

    def _polish(self, reply: Equilibrium) -> Candidate | None:
        """Search the active sets near this one, or near a sharper one if that is no real one."""
        search, newton = self._search, self._search.newton

        def walk(at: Equilibrium | None) -> Candidate | None:
            point = at and search.active_sets(newton.point(at), active_rows(newton, at))
            return search.incumbents.check(point)

        with search.timer("finish"):
            return walk(reply) or walk(newton.solve(reply.x, _SHARP_MU, reply, tolerance=0.5))
