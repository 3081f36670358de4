"""The followers' equilibrium and its derivatives, at the leader's current values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_bighype.analysis.settling import settle
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.atoms import LEADER
from pyomo_bighype.extraction.hidden import Hidden, shown
from pyomo_bighype.extraction.loader import Loader
from pyomo_bighype.extraction.problem import Problem, required
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.game.game import Point
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.parallel.agreement import require_same_values
from pyomo_bighype.parallel.session import read_part, together
from pyomo_bighype.process import one_blas_thread

SENSITIVITY_ENTRIES = 50_000_000


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What `sensitivity` returns. `result[y, x]` is the derivative of one variable in another.

    The NumPy array `matrix` holds them all: `matrix[i, j]` is that of `rows[i]` in `columns[j]`.
    """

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

    It loads their variables, the prices of shared constraints, `dual_of` variables, and the
    followers' values in a `dual` or `rc` Suffix. The leader needs no objective, and its constraints
    and bounds are not checked. The parts of an allocated shared constraint are among the leader's
    values: set them with `constraint.allocation[follower] = amount`, or solve first.

    Where there are several equilibria, it loads one, which need not be the leader's favourite.
    Where it finds none, it raises a `BilevelError` that names an infeasible follower if there is
    one. It refuses integer followers, as do `hypergradient`, `sensitivity` and the plots. With
    `comm`, all its MPI ranks call this together, each with its own followers.
    """
    timer = Timer()
    with together(comm, timer, "equilibrium") as ranks, np.errstate(all="ignore"):
        problem = read_part(model, ranks, False, timer.poll, Purpose.DECISION)
        point = problem.prepare(settle(problem.game, decision(problem), timer).point)
    Loader(problem, point).load_reply()


def hypergradient(model: Any, *, comm: Any = None) -> ComponentMap:
    """The derivative of the leader's objective, as written, in each of the leader's variables.

    It includes the change in the followers' reply, and comes as a `ComponentMap` from variables to
    numbers. On a kink it is the derivative on one side. With `comm`, all its MPI ranks call this
    together, and get the same derivatives.
    """
    timer = Timer()
    with together(comm, timer, "hypergradient") as ranks, np.errstate(all="ignore"):
        problem = read_part(model, ranks, True, timer.poll, Purpose.DECISION)
        settled = settle(problem.game, decision(problem), timer, with_objective=True)
        slope = problem.sense * settled.reply.hypergradient() / settled.scaled.x_scale
    return ComponentMap(shown(zip(problem.x, slope.tolist())))


def sensitivity(model: Any) -> Sensitivity:
    """The derivatives of the followers' variables in the leader's, as a `Sensitivity`.

    The matrix is dense, so a very large one is refused. Fix the leader's variables whose columns
    you do not need.
    """
    problem = read_model(model, need_objective=False, purpose=Purpose.DECISION)
    n, m = problem.game.n, problem.game.m
    if n * m > SENSITIVITY_ENTRIES:
        raise BilevelError(
            f"The sensitivity of model '{model.name}' would have {n} x {m} entries, and the limit "
            f"is {SENSITIVITY_ENTRIES:,}. Fix the leader's variables that you do not need, or use "
            "hypergradient()."
        )
    with one_blas_thread, np.errstate(all="ignore"):
        settled = settle(problem.game, decision(problem), Timer())
        matrix = settled.reply.sensitivity()
    matrix *= settled.scaled.y_scale[:, None]
    matrix /= settled.scaled.x_scale
    if not problem.is_reformulated:
        return Sensitivity(matrix, problem.y, problem.x)
    return _as_stated(problem, settled.point, matrix)


def _as_stated(problem: Problem, point: Point, matrix: Array) -> Sensitivity:
    """dy*/dx without the hidden variables, and with the followers' defined ones."""
    game, y = problem.game, problem.y
    if (defined := problem.defined) is not None:
        own = np.flatnonzero(defined.owners != LEADER)
        slopes = defined.values.jacobian(game.stack(*point))[own]
        in_x, in_y, in_sums, _ = (slopes[:, part] for part in game.parts)
        matrix = np.vstack([matrix, in_x.toarray() + (in_y + in_sums @ game.K) @ matrix])
        y = y + [defined.variables[k] for k in own]
    rows, columns = (
        [k for k, variable in enumerate(part) if not isinstance(variable, Hidden)]
        for part in (y, problem.x)
    )
    return Sensitivity(
        matrix[rows][:, columns], [y[k] for k in rows], [problem.x[k] for k in columns]
    )


def decision(problem: Problem) -> Array:
    """The leader's current values."""
    require_same_values(problem)
    return required(problem.x, problem.used_x)
