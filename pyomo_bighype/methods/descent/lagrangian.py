"""The augmented Lagrangian of the leader's constraints that no projection can enforce."""

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box, largest

SETTLED = 1e-5  # a smaller violation is left to the active sets, or to the restoration
_LEAST_RHO, _MOST_RHO = 3.0, 1e7
_MARGIN = 2e-9  # the penalty aims this far inside an inequality, to end on its right side


class AugmentedLagrangian:
    """(|w(v)|^2 - |w|^2) / (2 rho), with w(v) = rho (s - P[s]) and s = c(v) + w / rho.

    P is the projection on the constraints' sides, and w holds their multipliers. `violation` is
    the distance from feasibility and complementarity at the last update.
    """

    def __init__(self, game: Game, rows: Array) -> None:
        self._functions = game.constraints.take(rows) if len(rows) else None
        margin = np.minimum(_MARGIN, (game.upper[rows] - game.lower[rows]) / 2)
        self._sides = Box(game.lower[rows] + margin, game.upper[rows] - margin)
        self.multipliers, self.rho = np.zeros(len(rows)), _LEAST_RHO
        self.violation = np.inf if len(rows) else 0.0

    def __call__(self, v: Array) -> tuple[float, Array | float]:
        """The penalty, and its gradient in v."""
        if self._functions is None:
            return 0.0, 0.0
        new, old = self._estimates(self._functions(v)), self.multipliers
        return float(new @ new - old @ old) / (2 * self.rho), self._functions.gradient(v, new)

    def follow(self, mu: float) -> None:
        """Set rho to 1 / mu, which only a step rule with a full metric can cope with."""
        self.rho = min(max(_LEAST_RHO, 1 / mu), _MOST_RHO)

    def update(self, v: Array) -> None:
        """Take the new multipliers after a descent. If the violation has not halved, rho grows."""
        if self._functions is not None:
            estimates = self._estimates(self._functions(v))
            violation = largest(estimates - self.multipliers) / self.rho
            if violation > max(0.5 * self.violation, SETTLED):
                self.rho = min(4 * self.rho, _MOST_RHO)
            self.multipliers, self.violation = estimates, violation

    def forget(self) -> None:
        self.multipliers = 0 * self.multipliers

    def _estimates(self, values: Array) -> Array:
        shifted = values + self.multipliers / self.rho
        return self.rho * (shifted - self._sides.clip(shifted))
