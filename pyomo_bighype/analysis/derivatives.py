"""The followers' equilibrium and its derivatives, at the leader's current values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_bighype.certify.gate import TOLERANCE
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.loader import Loader
from pyomo_bighype.extraction.problem import Problem, required
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.followers.cuts import find_cuts
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.followers.newton.exact import exact_equilibrium, linearised
from pyomo_bighype.followers.newton.lu_system import LuSystem
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.game import Point
from pyomo_bighype.game.residuals import follower_errors
from pyomo_bighype.numerics.arrays import Array, largest
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.parallel.agreement import require_same_values
from pyomo_bighype.parallel.assembly import read_part
from pyomo_bighype.parallel.session import together
from pyomo_bighype.presolve.scaling import Scaled

SENSITIVITY_ENTRIES = 50_000_000


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """`matrix[i, j]` is the derivative of `rows[i]` in `columns[j]`, and so is `self[y, x]`."""

    matrix: Array
    rows: list[Any]
    columns: list[Any]

    def __getitem__(self, pair: tuple[Any, Any]) -> float:
        place = []
        for variable, among in zip(pair, (self.rows, self.columns)):
            place += [k for k, other in enumerate(among) if other is variable]
        if len(place) != 2:
            raise BilevelError(
                f"There is no derivative of '{pair[0]}' in '{pair[1]}'. Give a follower's "
                "variable and then the leader's, both in use and not fixed."
            )
        return float(self.matrix[tuple(place)])


def equilibrium(model: Any, *, comm: Any = None) -> None:
    """Solve the followers' game at the leader's current values, and load the reply.

    Where followers have several equilibria, this is one between them, not the leader's favourite.
    With `comm`, all its ranks call this together, each with its own followers.
    """
    timer = Timer()
    with together(comm, timer, "equilibrium") as ranks, np.errstate(all="ignore"):
        problem = read_part(model, ranks, False, timer.poll)
        scaled, _, point = settle(problem, decision(problem), timer=timer)
        point = problem.prepare(scaled.up(point))
    Loader(problem, point).load_reply()


def hypergradient(model: Any, *, comm: Any = None) -> ComponentMap:
    """The derivative of the leader's objective, as written, in each of the leader's variables.

    On a kink it is the derivative on one of the active sets that meet there. With `comm`, all its
    ranks call this together, and get the same derivatives.
    """
    timer = Timer()
    with together(comm, timer, "hypergradient") as ranks, np.errstate(all="ignore"):
        problem = read_part(model, ranks, True, timer.poll)
        scaled, newton, point = settle(problem, decision(problem), timer=timer)
        at = linearised(newton, point)
        slope = newton.adjoint(at, scaled.game.objective.gradient(at.v, np.ones(1)))
    slope *= problem.sense * scaled.objective_scale / scaled.x_scale
    return ComponentMap(zip(problem.x, slope.tolist()))


def sensitivity(model: Any) -> Sensitivity:
    """The Jacobian dy*/dx, dense, at the leader's current values."""
    problem = read_model(model, need_objective=False)
    n, m = problem.game.n, problem.game.m
    if n * m > SENSITIVITY_ENTRIES:
        raise BilevelError(
            f"The sensitivity of model '{model.name}' would have {n} x {m} entries, and the limit "
            f"is {SENSITIVITY_ENTRIES:,}. Fix the leader's variables that you do not need, or use "
            "hypergradient()."
        )
    with np.errstate(all="ignore"):
        scaled, newton, point = settle(problem, decision(problem), on_lu=True)
        newton.factor(linearised(newton, point))
        game, system = scaled.game, newton.system
        assert isinstance(system, LuSystem)
        pushes = game.pseudo_gradient.jacobian(game.stack(*point))[:, :m].tocsc()
        shifts, matrix = game.R_x.tocsc(), np.empty((n, m))
        for j in range(m):
            top, bottom = -pushes[:, [j]].toarray().ravel(), shifts[:, [j]].toarray().ravel()
            matrix[:, j] = system.solve(top, bottom)[0] * scaled.y_scale / scaled.x_scale[j]
    return Sensitivity(matrix, problem.y, problem.x)


def decision(problem: Problem) -> Array:
    """The leader's current values."""
    require_same_values(problem)
    return required(problem.x, problem.used_x)


def settle(
    problem: Problem, x: Array, on_lu: bool = False, timer: Timer | None = None
) -> tuple[Scaled, Newton, Point]:
    """The verified equilibrium at x, as a point of the scaled game, with its solver."""
    timer = timer or Timer()
    scaled = equilibrate(problem.game, x, timer)
    game, x = scaled.game, x / scaled.x_scale
    require_convex(game, x, timer)
    newton = Newton(game, timer, LuSystem(game) if on_lu else None)
    point = exact_equilibrium(newton, x)
    if point is not None and game.ranks.max(largest(follower_errors(game, point))) <= TOLERANCE:
        return scaled, newton, point
    cuts = find_cuts(game, game.stack(x, np.zeros(game.n)), timer)
    reason = cuts[0].reason if cuts else "Newton's method did not converge; the game may have none"
    raise BilevelError(
        f"No equilibrium was found at the leader's current values: {reason}. "
        "Change those values, or the followers' constraints."
    )
