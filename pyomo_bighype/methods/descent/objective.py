"""The leader's objective along the followers' smoothed equilibria, with its hypergradient."""

import numpy as np

from pyomo_bighype.followers.cuts import find_cuts
from pyomo_bighype.followers.newton.solver import Equilibrium
from pyomo_bighype.methods.descent.lagrangian import AugmentedLagrangian
from pyomo_bighype.methods.loop import Iterate
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.strategy import Plan
from pyomo_bighype.numerics.arrays import Array, largest

Smoothed = Iterate[Equilibrium]

_SUSPECT_NORM = 600.0  # beyond this a linear program checks whether every follower has a reply
_LEAST_TERMS = 1e-4  # of a scaled objective, so that an optimum at zero has a tolerance too
_CENTRALITY, _CENTRALITY_WITH_TIES = 0.3, 0.05  # ties make the gradient sensitive to it
_QUICK_VARIABLES = 300  # beyond this, a shorter step is cheaper than a linear program
_ROUNDS_OF_CUTS = 200
_ONE = np.ones(1)


class SmoothedObjective:
    """f(x) = objective(x, y(x, mu)), plus an augmented Lagrangian for `feasible_set.outside`."""

    def __init__(self, search: Search) -> None:
        self._search, self.game, self.timer = search, search.game, search.timer
        self.feasible_set, strategy = search.feasible_set, search.strategy
        is_steep = strategy.has_ties and strategy.plan is not Plan.ACTIVE_SET
        self._centrality = _CENTRALITY_WITH_TIES if is_steep else _CENTRALITY
        self.penalty = AugmentedLagrangian(self.game, self.feasible_set.outside)
        self._perturbation: Array | float = 0.0
        self._trusted_norm, self._weight, self.mu = _SUSPECT_NORM, 1.0, 1.0

    def smooth(self, mu: float, perturbation: Array | float = 0.0) -> None:
        """Set the barrier parameter, and what is added to the pseudo-gradient to break ties."""
        self.mu, self._perturbation = mu, perturbation

    def restore(self) -> None:
        """From here on, forget the objective and minimise the constraints' violation alone."""
        self._weight = 0.0
        self.penalty.forget()

    def term_size(self, iterate: Smoothed) -> float:
        """sum |v * gradient|, the size of the objective's terms. Gains are judged against it."""
        v = iterate.reply.v
        terms = np.abs(self.game.objective.gradient(v, _ONE) * v)
        return max(self.game.ranks.first(float(terms.sum())), _LEAST_TERMS)

    def __call__(self, x: Array, near: Smoothed | None) -> Smoothed | None:
        """None where a follower has no reply or a cost is undefined. That may add cuts."""
        self.timer.counts["hypergradients"] += 1
        newton, function, start = self._search.newton, self.game.objective, near and near.reply
        reply = newton.solve(x, self.mu, start, self._centrality, self._perturbation)
        if not self._is_genuine(x, reply, start) or reply is None:
            return None
        with self.timer("derivatives"):
            objective, (penalty, slope) = float(function(reply.v)[0]), self.penalty(reply.v)
            slope = slope + function.gradient(reply.v, self._weight * _ONE)
        value, gradient = self._weight * objective + penalty, newton.adjoint(reply, slope)
        if not np.isfinite(value + gradient.sum()):
            name = self.game.names.objective()
            self._search.incumbents.reject(f"'{name}' or a leader's constraint is undefined")
            return None
        return Iterate(x, objective, value, gradient, reply)

    def _is_genuine(self, x: Array, reply: Equilibrium | None, start: Equilibrium | None) -> bool:
        """Whether the reply is the followers' own, rather than the regularisation's."""
        game, size = self.game, 1 + largest(x)
        if reply is not None and reply.norm <= self._trusted_norm * size:
            return True
        if reply is None and start is not None and game.ranks.sum(game.n) > _QUICK_VARIABLES:
            return False
        with self.timer("cuts"):
            cuts = find_cuts(
                game, reply.v if reply else game.stack(x, np.zeros(game.n)), self.timer
            )
        if cuts:
            self._search.incumbents.reject(cuts[0].reason)
            # A ray's cut is a tangent, which holds everywhere only if F is affine.
            valid = [cut for cut in cuts if not cut.is_ray or game.kind != "general"]
            self.feasible_set.add([cut for cut in valid if start is None or cut.serves(start.x)])
        elif reply is not None:
            self._trusted_norm = 4 * reply.norm / size
        return not cuts

    def enter(self, x: Array, near: Smoothed | None) -> Smoothed | None:
        """Evaluate at the nearest decision that leaves every follower a reply."""
        self.feasible_set.forget_far_cuts(x)
        for _ in range(_ROUNDS_OF_CUTS):
            known = len(self.feasible_set.cuts)
            with self.timer("leader step"):
                x = self.feasible_set.project(x)
            if (iterate := self(x, near)) is not None:
                return iterate
            if len(self.feasible_set.cuts) <= known:
                if near is None:
                    break
                near = None
        return None
