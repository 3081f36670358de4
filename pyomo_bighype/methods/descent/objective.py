"""The leader's objective along the followers' smoothed equilibria."""

import numpy as np

from pyomo_bighype.followers.cuts import find_cuts
from pyomo_bighype.followers.newton.solver import Equilibrium, Newton
from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.methods.loop import Iterate
from pyomo_bighype.numerics.arrays import Array, largest

_NORM = 600.0  # beyond this a linear program checks whether every follower has a reply
_SOFTEST, _STIFFEST = 3.0, 1e7
_MARGIN = 2e-9  # the penalty aims this far inside an inequality, to end on its right side
_ONE = np.ones(1)


class SmoothedObjective:
    """f(x) = objective(x, y(x, mu)), plus an augmented Lagrangian for `feasible_set.outside`.

    With `extrapolate` it is 2 f(mu) - f(2 mu). That cancels what the leader would earn from the
    little that a barrier leaves on each option that a linear follower does not use. With
    `is_stiff` the penalty grows as 1 / mu, which only a step rule with a full metric can follow.
    """

    def __init__(
        self,
        newton: Newton,
        feasible_set: FeasibleSet,
        extrapolate: bool,
        tolerance: float,
        is_stiff: bool = True,
    ) -> None:
        self.newton, self.feasible_set, self.game = newton, feasible_set, newton.game
        self._blend = ((2.0, -1.0), (1.0, 2.0)) if extrapolate else ((1.0, 1.0),)
        self._penalised = (
            self.game.constraints.take(feasible_set.outside) if len(feasible_set.outside) else None
        )
        lower, upper = self.game.lower[feasible_set.outside], self.game.upper[feasible_set.outside]
        margin = np.minimum(_MARGIN, (upper - lower) / 2)
        self._sides = lower + margin, upper - margin
        self._multipliers = np.zeros(len(feasible_set.outside))
        self._tolerated, self._is_stiff, self._restores = _NORM, is_stiff, False
        self.perturbation: Array | float = 0.0
        self.gap = (
            np.inf if len(feasible_set.outside) else 0.0
        )  # from feasibility and complementarity
        self.mu, self.tolerance, self.stiffness = 1.0, tolerance, _SOFTEST
        self.failure: str | None = None  # why the last decision had no value, if that is known

    def set_smoothing(self, mu: float) -> None:
        self.mu = mu
        if self._is_stiff:
            self.stiffness = min(max(_SOFTEST, 1 / mu), _STIFFEST)

    def term_size(self, iterate: Iterate) -> float:
        """The size of the objective's terms, against which gains are judged. It has no constant."""
        v = iterate.reply[-1].v
        terms = np.abs(self.game.objective.gradient(v, _ONE) * v)
        return max(self.game.ranks.first(float(terms.sum())), 1e-4)

    def update_multipliers(self, iterate: Iterate) -> None:
        """After a descent. A penalty that no longer closes the gap grows."""
        if self._penalised is not None and not self._restores:
            pull = self._pull(iterate.reply[-1].v)
            gap = largest(pull - self._multipliers) / self.stiffness
            if gap > max(0.5 * self.gap, 1e-5):
                self.stiffness = min(4 * self.stiffness, _STIFFEST)
            self._multipliers, self.gap = pull, gap

    def restore(self) -> None:
        """From here on, forget the objective and minimise the constraints' violation alone."""
        self._restores, self._multipliers = True, 0 * self._multipliers

    def __call__(self, x: Array, near: Iterate | None) -> Iterate | None:
        """None where a follower has no reply or a cost is undefined. That may add cuts."""
        self.newton.timer.counts["hypergradients"] += 1
        value, gradient = 0.0, np.zeros(len(x))
        replies: list[Equilibrium] = []
        for k, (factor, weight) in enumerate(self._blend):
            start = near.reply[k] if near else replies[-1] if replies else None
            reply = self.newton.solve(x, factor * self.mu, start, self.tolerance, self.perturbation)
            if not self._is_genuine(x, reply, start) or reply is None:
                return None
            with self.newton.timer("derivatives"):
                objective, merit, slope = self._measure(reply.v)
            value += weight * merit
            gradient += weight * self.newton.adjoint(reply, slope)
            replies.append(reply)
        if not np.isfinite(value + gradient.sum()):
            self.failure = f"'{self.game.names.objective()}' or a leader's constraint is undefined"
            return None
        return Iterate(x, objective, value, gradient, replies)

    def _measure(self, v: Array) -> tuple[float, float, Array]:
        objective, slope = float(self.game.objective(v)[0]), self.game.objective.gradient(v, _ONE)
        if self._penalised is None:
            return objective, objective, slope
        pull = self._pull(v)
        penalty = float(pull @ pull - self._multipliers @ self._multipliers) / (2 * self.stiffness)
        if self._restores:
            return objective, penalty, self._penalised.gradient(v, pull)
        return objective, objective + penalty, slope + self._penalised.gradient(v, pull)

    def _pull(self, v: Array) -> Array:
        assert self._penalised is not None
        shifted = self._penalised(v) + self._multipliers / self.stiffness
        return self.stiffness * (shifted - np.clip(shifted, *self._sides))

    def _is_genuine(self, x: Array, reply: Equilibrium | None, start: Equilibrium | None) -> bool:
        """Whether the reply is the followers' own, rather than the regularisation's."""
        size = 1 + largest(x)
        if reply is not None and reply.norm <= self._tolerated * size:
            return True
        game = self.game
        if reply is None and start is not None and game.ranks.sum(game.n) > 300:
            return False  # a shorter step is cheaper than a linear program
        v = reply.v if reply else game.stack(x, np.zeros(game.n))
        with self.newton.timer("cuts"):
            cuts = find_cuts(game, v, self.newton.timer)
        if cuts:
            self.failure = cuts[0].reason
            # A ray's cut is a tangent, which holds everywhere only if F is affine.
            self.feasible_set.add([cut for cut in cuts if not cut.is_ray or game.kind != "general"])
        elif reply is not None:
            self._tolerated = 4 * reply.norm / size
        return not cuts

    def enter(self, x: Array, near: Iterate | None) -> Iterate | None:
        """Evaluate at the nearest decision that leaves every follower a reply."""
        for _ in range(200):
            known = len(self.feasible_set.cuts)
            with self.newton.timer("leader step"):
                x = self.feasible_set.project(x)
            if (iterate := self(x, near)) is not None:
                return iterate
            if len(self.feasible_set.cuts) == known:
                if near is None:
                    break
                near = None
        return None
