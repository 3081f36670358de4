"""The default method: descent on ever less smoothed equilibria, then the finish."""

from functools import cached_property

import numpy as np

from pyomo_bighype.descent.finish import Finish
from pyomo_bighype.descent.loop import Iterate, descend
from pyomo_bighype.descent.pieces import DENSE_UNKNOWNS, Unbounded
from pyomo_bighype.descent.record import Candidate, Record
from pyomo_bighype.descent.region import Region
from pyomo_bighype.descent.smoothed import Smoothed
from pyomo_bighype.descent.starts import Start
from pyomo_bighype.descent.steps import FAR, LineSearch, QuasiNewton, Spectral
from pyomo_bighype.equilibrium.exact import active_rows, exact_equilibrium
from pyomo_bighype.equilibrium.newton import Newton
from pyomo_bighype.equilibrium.optimality import leader_fault
from pyomo_bighype.game.arrays import Array, largest, largest_by
from pyomo_bighype.game.game import Game, Point

FIRST_MU = 0.1
_DENSE_LEADER = 100
_LARGEST_PIECE = 300_000
T = dict(tol=1e-2, limit=40, inner=0.1, dense=100, last=1e-3, shrink=0.1)


def has_flat_followers(game: Game) -> bool:
    """Whether a follower has more variables than curvatures and equalities, and so may tie."""
    F, keys = game.pseudo_gradient, game.contributions[0]
    curved = game.y_owner[F.rows[F.columns == game.m + F.rows]]
    summed = (keys % max(game.N, 1))[np.isin(keys // max(game.N, 1), game.coupling)]
    feels = (
        np.bincount(game.y_owner[F.rows[F.columns >= game.parts[2].start]], minlength=game.N) > 0
    )
    held = np.bincount(np.r_[curved, summed[feels[summed]], game.C_owner], minlength=game.N)
    flat = (held < np.bincount(game.y_owner, minlength=game.N)) & ~game.is_market
    return bool(game.ranks.max(int(flat.any())))


class Continuation:
    """Runs the descent from one start at a time, and offers what it finds to the record."""

    def __init__(self, newton: Newton, region: Region, record: Record, limit: int) -> None:
        self._newton, self._region, self._record, self._limit = newton, region, record, limit
        self._game = game = newton.game
        self.is_flat = has_flat_followers(game)
        size = game.m + game.n + game.K.shape[0] + game.p + game.r
        alone = game.ranks.size == 1
        self.is_small = alone and size <= DENSE_UNKNOWNS
        kinked = self.is_flat or len(region.outside) > 0 or game.kind != "general"
        self._finishes = self.is_small or (
            alone and kinked and size <= (_LARGEST_PIECE if self.is_flat else 5000)
        )
        linear = not game.ranks.max(int((game.pseudo_gradient.columns >= game.m).any()))
        self._extrapolates = linear and game.objective.degree[0] > 1 and not self.is_small
        self.obstacle: str | None = None

    @cached_property
    def _finish(self) -> Finish:
        return Finish(self._newton)

    def run(self, start: Start) -> Candidate | None:
        function = Smoothed(self._newton, self._region, self._extrapolates)
        function.tolerance = T["inner"]
        rule = (QuasiNewton if self._game.m <= T["dense"] else Spectral)(function)
        last = min(T["last"], start.mu) * (1 if self.is_small else 0.1)
        current = self._stages(function, rule, start.x, None, _schedule(start.mu, last), start.tilt)
        self.obstacle = function.obstacle
        if current is None:
            return None
        if self._finishes and (found := self._finish_from(current)) is not None and self.is_small:
            return found
        if self._finishes and self._extrapolates and found is not None:
            return found
        return self._converge(function, rule, current, last)

    def _stages(
        self, function: Smoothed, rule: LineSearch, x: Array, current: Iterate | None,
        schedule: list[float], tilt: bool,
    ) -> Iterate | None:  # fmt: skip
        """Descend at each mu in turn. None if the first has no value."""
        for mu in schedule:
            function.set_smoothing(mu)
            self._record.mu = mu
            if tilt and self.is_flat:
                current = current or function.enter(x, None)
                self._newton.tilt = (
                    0.0 if current is None else np.sqrt(mu) * self._preference(current)
                )
            try:
                entered = function.enter(x if current is None else current.x, current)
                if entered is None:
                    break
                self._record.iterate(entered)
                rule.begin(max(T["tol"] * mu, 1e-15))
                current, self._converged = descend(
                    entered,
                    rule,
                    self._record.iterate,
                    self._limit if mu < 1e-7 else min(T["limit"], self._limit),
                )
                function.update_multipliers(current)
            finally:
                self._newton.tilt = 0.0
        return current

    def _preference(self, current: Iterate) -> Array:
        """The leader's gradient in y, with each follower's largest entry one."""
        game = self._game
        slope = game.unstack(game.objective.gradient(current.reply[-1].v, np.ones(1)))[1]
        sizes = largest_by(game.y_owner, np.abs(slope), game.N)[game.y_owner]
        return 0.3 * slope / np.maximum(sizes, 1e-12)

    def _finish_from(self, current: Iterate) -> Candidate | None:
        newton, reply = self._newton, current.reply[-1]
        with newton.watch("finish"):
            point = Point(
                current.x,
                reply.v[self._game.parts[1]],
                reply.state[newton.system.multiplier_places],
            )
            found = self._record.offer(self._finish(point, active_rows(newton, reply)))
            if found is None or not self.is_small:
                # The smoothed active set was no real one. That of an exact equilibrium is.
                sharp = newton.solve(current.x, 1e-8, reply, tolerance=0.5)
                if sharp is not None:
                    point = Point(
                        current.x,
                        sharp.v[self._game.parts[1]],
                        sharp.state[newton.system.multiplier_places],
                    )
                    found = (
                        self._record.offer(self._finish(point, active_rows(newton, sharp))) or found
                    )
        return found

    def _converge(
        self, function: Smoothed, rule: LineSearch, current: Iterate, mu: float
    ) -> Candidate | None:
        """Without a finish: descend until the smoothing no longer matters."""
        current = self._stages(function, rule, current.x, current, [1e-6, 1e-8], False) or current
        for _ in range(12 if len(self._region.outside) else 0):
            current = self._stages(function, rule, current.x, current, [1e-10], False) or current
            if leader_fault(self._game, current.reply[-1].v) is None:
                break
        with self._newton.watch("finish"):
            point = exact_equilibrium(self._newton, current.x, current.reply[-1])
        if point is not None and largest(current.x) > FAR and current.objective < -1e3:
            raise Unbounded(point)
        return self._record.offer(point, self._converged)


def _schedule(first: float, last: float) -> list[float]:
    count = round(np.log(last / first) / np.log(T["shrink"]))
    return np.geomspace(first, last, count + 1).tolist()
