"""Subgames by the barrier, which takes any game."""

from dataclasses import replace

import numpy as np

from pyomo_bighype.followers.cuts import find_cuts
from pyomo_bighype.followers.newton.exact import active_rows, exact_equilibrium, on_active_set
from pyomo_bighype.followers.newton.solver import Equilibrium
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.descent.continuation import ITERATIONS, Run, first_mu
from pyomo_bighype.methods.discrete.subgames import Subgames, Trial
from pyomo_bighype.methods.feasible_set import EmptySet
from pyomo_bighype.methods.loop import Iterate
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.starts import Start
from pyomo_bighype.methods.strategy import Plan, choose_strategy
from pyomo_bighype.numerics.arrays import Array, Box, largest, largest_by
from pyomo_bighype.numerics.projections import ProjectionFailed

_WARM_MU = 1e-2  # a step of an integer moves many rows, so its solve starts well inside
_SCREENING_MU, _NEARLY = (1e-4, 1e-6), 1e-3  # there, a constraint on the reply may be off by this
_NEAR_MU = 1e-3  # for slopes, and for descents that should not forget their start
_ROUGH = 0.5  # the tolerance of a smoothed equilibrium that is only passed through
_SUSPECT_NORM = 1e4  # of a reply at `_WARM_MU` that only the regularisation may hold
_LEAN, _LEANING_MU = 1e-6, 1e-11  # a lean that decides ties alone, and a barrier too weak to resist
_SHORT_STEPS, _FIRST_STEPS = 12, 100
_HOPE = 1e-3  # of the objective's terms: what the rest of a descent may gain after the short one
_ONE = np.ones(1)


class Barrier:
    """A `Solver` whose warm starts are smoothed equilibria."""

    def __init__(self, subgames: Subgames) -> None:
        self._subgames, self._root, self._timer = subgames, subgames.root, subgames.timer
        self._strategies = [
            choose_strategy(game, 1, by_barrier=True) for game in (subgames.relaxed, subgames.held)
        ]
        self._strategy = self._strategies[True]

    def hold(self, x: Array, near: Trial | None, cutoff: float = np.inf) -> Trial:
        newton, game = self._root.newton, self._root.game
        reply = self._smoothed(x, _WARM_MU, near)
        is_suspect = reply is None or reply.norm > _SUSPECT_NORM * (1 + largest(x))
        if is_suspect and self._is_cut_off(x, reply):
            return Trial(x)
        is_tied = self._strategy.has_ties or game.D.nnz or self._strategy.plan is Plan.ACTIVE_SET
        sharp = reply
        if (
            reply
            and cutoff < np.inf
            and not (is_tied or is_suspect or self._subgames.is_softened.any())
        ):
            rough, sharp = self._screened(reply, cutoff)
            if rough is not None:
                return rough
        if (point := exact_equilibrium(newton, x, sharp)) is None:
            trial = Trial(x, is_open=self._is_defined(x))
        else:
            trial = self._subgames.trial(point, reply)
        if trial.is_open and not is_suspect and self._is_cut_off(x, reply):
            return Trial(x)
        if not is_tied or point is None or trial.violation == np.inf:
            return trial
        if (other := self._favourite(trial, point)) is None:
            return trial
        return min(trial, self._subgames.trial(other, reply), key=lambda t: t.rank)

    def _screened(self, reply: Equilibrium, cutoff: float) -> tuple[Trial | None, Equilibrium]:
        """A rough trial if no exact one could reach the cutoff, and the sharpest reply found.

        What remains of the smoothing's error is far less than what its last reduction removed.
        """
        newton, sharp, values = self._root.newton, reply, []
        for mu in _SCREENING_MU:
            if (sharper := newton.solve(reply.x, mu, sharp, _ROUGH)) is None:
                return None, sharp
            sharp, trial = sharper, self._subgames.rough(newton.point(sharper), reply, _NEARLY)
            values.append(trial.objective)
        is_worse = values[1] - abs(values[1] - values[0]) > cutoff + mu
        is_ruled_out = is_worse or not self._subgames.lattice.allows_integers(reply.x)
        return trial if is_ruled_out and sharp.norm < _SUSPECT_NORM else None, sharp

    def _smoothed(self, x: Array, mu: float, near: Trial | None) -> Equilibrium | None:
        newton, start = self._root.newton, _start(near)
        return (start and newton.solve(x, mu, start, _ROUGH)) or newton.solve(x, mu, None, _ROUGH)

    def _is_defined(self, x: Array) -> bool:
        game = self._root.game
        y = np.clip(0.6, game.y_lower, game.y_upper)
        return bool(np.isfinite(game.pseudo_gradient(game.stack(x, y))).all())

    def _is_cut_off(self, x: Array, reply: Equilibrium | None) -> bool:
        """Whether a follower is shown to have no reply at x."""
        game = self._root.game
        with self._timer("cuts"):
            cuts = find_cuts(
                game, reply.v if reply else game.stack(x, np.zeros(game.n)), self._timer
            )
        if cuts:
            self._root.incumbents.reject(cuts[0].reason)
        self._subgames.lattice.add([c for c in cuts if not c.is_ray or game.kind != "general"])
        return bool(cuts)

    def _favourite(self, trial: Trial, point: Point) -> Point | None:
        """Of the replies that tie with this one, the leader's favourite."""
        game, newton, strategy = self._subgames.held, self._root.newton, self._strategy
        is_cheap = strategy.plan is Plan.ACTIVE_SET
        if strategy.polishes and (is_cheap or game.D.nnz or game.is_coupled.any()):
            active = point.multipliers[: game.p] > game.slacks(point.x, point.y)
            search = self._subgames.search(Box(trial.x, trial.x), strategy, True)
            with self._timer("finish"):
                return search.active_sets(point, active)
        slope = game.unstack(game.objective.gradient(game.stack(*point), _ONE))[1]
        slope /= np.maximum(largest_by(game.y_owner, np.abs(slope), game.N), 1e-12)[game.y_owner]
        reply = newton.solve(trial.x, _LEANING_MU, trial.warm, _ROUGH, _LEAN * slope)
        return reply and on_active_set(newton, newton.point(reply), active_rows(newton, reply))

    def descend(self, box: Box, x: Array, near: Trial | None, cutoff: float) -> Trial:
        is_held = self._subgames.holds_integers(box)
        strategy = self._strategies[is_held]
        if strategy.plan is Plan.ACTIVE_SET:  # a whole descent is cheap, and a short one misleads
            cutoff = np.inf
        elif cutoff < np.inf:
            # Most decisions are at their optimum already, and the other rules would first move all.
            strategy = replace(strategy, plan=Plan.LBFGS, polishes=False)
        search = self._subgames.search(box, strategy, True)
        try:
            return self._descend(search, search.feasible_set.project(x), near, cutoff, is_held)
        except (EmptySet, ProjectionFailed):
            return Trial(x)
        finally:
            self._subgames.learn(search)

    def _descend(
        self, search: Search, x: Array, near: Trial | None, cutoff: float, is_held: bool
    ) -> Trial:
        """With a cutoff, a few steps show whether the rest are worth taking."""
        run, is_short = Run(search, 0), cutoff < np.inf
        if (start := _start(near)) is None:
            mu, entry = first_mu(search, x)
        else:
            mu, entry = _NEAR_MU if is_short else _WARM_MU, Iterate(x, np.inf, np.inf, 0 * x, start)
        run.steps_left = _SHORT_STEPS if is_short else _FIRST_STEPS
        if (last := run.explore(Start(x, mu, False), entry).current) is None:
            return Trial(x)
        if not is_held and search.strategy.plan is not Plan.ACTIVE_SET:
            return Trial(last.x, last.objective, 0.0, warm=last.reply)  # it is only to be rounded
        here = Trial(x, warm=last.reply)
        if is_short:
            hope = cutoff + _HOPE * run.function.term_size(last)
            rough, penalty = self.hold(last.x, here, hope), max(last.value - last.objective, 0)
            if rough.objective + penalty > hope or not self._subgames.lattice.allows_integers(x):
                return rough
        is_unfinished, run.steps_left = run.steps_left <= 0, ITERATIONS
        if is_unfinished:
            run.explore(Start(last.x, mu, False))
        if found := run.conclude():
            return self._subgames.trial(found.point, last.reply)
        return self.hold((run.current or last).x, here)

    def slope(self, x: Array, near: Trial) -> Array | None:
        newton, game = self._root.newton, self._root.game
        self._timer.counts["hypergradients"] += 1
        reply = self._smoothed(x, _NEAR_MU, near)
        if reply is None or reply.norm > _SUSPECT_NORM * (1 + largest(x)):
            return None
        return newton.adjoint(reply, game.objective.gradient(reply.v, _ONE))


def _start(near: Trial | None) -> Equilibrium | None:
    return near.warm if near is not None and isinstance(near.warm, Equilibrium) else None
