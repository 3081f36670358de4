"""Runs the solvers on copies of one model."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.errors import ApplicationError
from pyomo.core import value
from pyomo.opt import SolverFactory

from pyomo_bighype.analysis.settling import leader_violation, solve_presolved
from pyomo_bighype.analysis.verification import verify
from pyomo_bighype.certify.violations import TOLERANCE
from pyomo_bighype.errors import BilevelError, OptionError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.problem import current, required
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.mip.cleaning import Cleaner
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import Scaled
from pyomo_bighype.tables import Table


class Row(NamedTuple):
    """One solver's run in a `Comparison`. What it did not give is None.

    It has the label `solver`, the `status`, the `message`, the `time` in seconds and the `model`,
    which is the solved copy. `objective` is that of its decision at an exact equilibrium, and `gap`
    is the share by which that is worse than the best row's. No decision can beat `bound`.
    """

    solver: str
    status: str
    time: float
    objective: float | None
    gap: float | None
    bound: float | None
    message: str
    model: Any


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns. It prints, and iterates over `rows`. `table[label]` is one `Row`."""

    rows: list[Row]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: int | str) -> Row:
        return {row.solver: row for row in self}[key] if isinstance(key, str) else self.rows[key]

    def _table(self) -> Table:
        def shown(number: float | None, style: str) -> str:
            return "-" if number is None else format(number, style)

        cells = [
            [row.solver, row.status, f"{row.time:.2f} s", shown(row.objective, ".8g"),
             shown(row.gap, ".3%"), shown(row.bound, ".8g")]
            for row in self
        ]  # fmt: skip
        notes = [f"{r.solver}: {r.message}" for r in self if r.objective is None and r.message]
        header = ["solver", "status", "time", "objective", "gap", "bound"]
        return Table("Each decision, at an exact equilibrium.", header, cells, "\n".join(notes))

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def compare(
    model: Any,
    solvers: Iterable[str] | Mapping[str, Any] = ("bighype", "bighype.mip"),
    *,
    time_limit: float | None = 60.0,
    tee: bool = False,
) -> Comparison:
    """Solve a copy of the model with each solver, and return a `Comparison`.

    `solvers` holds names, or maps a label to a name, to a pair (name, options), or to a function
    that solves the model it is given. `time_limit` and `tee` are for each named solver. A solver
    that fails gives a row, but a model that none could read raises.
    """
    sense = read_model(model, integer_followers=True).sense
    if not isinstance(solvers, Mapping):
        solvers = {name: name for name in ([solvers] if isinstance(solvers, str) else solvers)}
    common = {"time_limit": time_limit, "tee": tee}
    calls = {str(label): _as_call(label, entry, common) for label, entry in solvers.items()}
    rows: list[Row] = []
    for label, call in calls.items():
        rows.append(_run(label, call, model.clone()))
        if rows[-1].status == "userInterrupt":
            break
    values = [sense * row.objective for row in rows if row.objective is not None]
    best = min(values, default=0.0)
    for k, row in enumerate(rows):
        if row.objective is not None:
            loss = sense * row.objective - best
            size = max(abs(best), 1e-12)
            rows[k] = row._replace(gap=0.0 if loss <= 1e-12 else loss / size)
    return Comparison(rows)


def _as_call(label: str, entry: Any, common: dict[str, Any]) -> Callable[[Any], Any]:
    if callable(entry):
        return entry
    match entry:
        case str(name):
            options = common
        case (str(name), Mapping() as own):
            options = common | dict(own)
        case _:
            raise OptionError(
                f"Solver '{label}' is given as {entry!r}. Give a name, a pair (name, options), or "
                "a function of the model."
            )

    def call(model: Any) -> Any:
        if name not in SolverFactory:
            raise ApplicationError(f"There is no solver '{name}'. Use 'bighype' or 'bighype.mip'.")
        return SolverFactory(name).solve(model, **options)

    return call


def _run(label: str, call: Callable[[Any], Any], copy: Any) -> Row:
    started = perf_counter()
    try:
        results = call(copy)
    except Exception as error:
        message = str(error) if isinstance(error, BilevelError) else repr(error)
        return Row(label, "error", perf_counter() - started, None, None, None, message, copy)
    row = Row(label, "finished", perf_counter() - started, None, None, None, "", copy)
    if hasattr(results, "solver"):
        ends = [_finite(results.problem.lower_bound), _finite(results.problem.upper_bound)]
        bound, found = ends[:: -1 if results.problem.sense == -1 else 1]
        row = row._replace(
            status=str(results.solver.termination_condition),
            message=str(results.solver.message),
            bound=bound,
        )
        if found is None:  # the copy still holds the user's own values
            return row
    try:
        return row._replace(objective=exact_objective(copy))
    except BilevelError as error:
        return row._replace(status="not verified", message=str(error))


def _finite(number: Any) -> float | None:
    return float(number) if isinstance(number, int | float) and math.isfinite(number) else None


def exact_objective(model: Any) -> float:
    """The leader's objective at its values, and the exact equilibrium next to the followers'.

    Integer followers have no equilibrium nearby to move to, so their values are verified instead.
    """
    problem = read_model(model, integer_followers=True, purpose=Purpose.DECISION)
    game, x = problem.game, required(problem.x, problem.used_x)
    for j in np.flatnonzero(game.x_integer & (np.abs(x - x.round()) > TOLERANCE))[:1]:
        raise BilevelError(f"The decision is not feasible: '{problem.x[j].name}' is no integer.")
    if game.y_integer.any():
        report = verify(model)
        for check in (c for c in (report.leader, *report.followers) if not c.ok):
            fault = f"violates '{check.violated}'" if check.violated else "could do better"
            raise BilevelError(f"The point is no equilibrium: '{check.name}' {fault}.")
        return value(problem.objective)
    x, timer = np.where(game.x_integer, x.round(), x), Timer()
    within = np.clip(x, game.x_lower, game.x_upper)

    def nearest(scaled: Scaled) -> Point | None:
        y, duals = current(problem.y), current(problem.dual_columns)
        return Cleaner(scaled.game, timer).equilibrium(
            within / scaled.x_scale, y / scaled.y_scale, duals / scaled.dual_scale
        )

    with np.errstate(all="ignore"):
        point = solve_presolved(game, within, timer, nearest, lambda point: point)[0]
        if point is None:
            raise BilevelError("The decision is not feasible: the followers have no equilibrium.")
        if (name := leader_violation(game, game.stack(x, *point[1:]))) is not None:
            raise BilevelError(f"The decision is not feasible: the leader violates '{name}'.")
        objective = problem.sense * float(game.objective(game.stack(*point))[0])
    if not math.isfinite(objective):
        raise BilevelError(f"The decision is not feasible: '{problem.objective}' is undefined.")
    return objective
