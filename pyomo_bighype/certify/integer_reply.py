"""The best reply of a follower with integer variables: by HiGHS if its cost is linear in them and
in its other variables, and otherwise by SCIP or Gurobi."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import highspy
import numpy as np

from pyomo_bighype.certify.deviations import Steps, normalised
from pyomo_bighype.certify.violations import NOISE, TOLERANCE
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, scale
from pyomo_bighype.numerics.linear_program import deferring_interrupts

_ACCURACY = 1e-9  # of rows and of integrality; the least that all three solvers take
_MOST_BRANCHES = 200


@dataclass(frozen=True, eq=False)
class _Program:
    """Minimise slope @ d + curved(d, library), with `rows @ d` within `sides`."""

    rows: Sparse
    sides: Box
    is_integer: Array
    slope: Array
    curved: Callable[[list[Any], Any], Any] | None


# A solver takes bounds on d. Its step is inf if the cost is unbounded, NaN if it fails, and None
# if no step is feasible.
_Solver = Callable[[_Program, Box], Array | None]


def best_integer_step(
    alone: Game, i: int, v: Array, steps: Steps, slope: Array, terms: Array, is_curved: bool
) -> Array:
    """Follower i's step from the point v of the game `alone`, in which its integers are whole."""
    own, y = np.flatnonzero(alone.y_owner == i), v[alone.parts[1]]
    is_integer = alone.y_integer[own]
    size = np.where(is_integer, 1.0, steps.typical(y, np.zeros(len(y)))[own])
    rows = steps.rows[:, own]
    kept = np.diff(rows.indptr) > 0
    rows, sides = _in_small_terms(rows[kept], Box(*(side[kept] for side in steps.sides)), size)
    lower, upper = (end[own] / size for end in steps.bounds)
    bounds = Box(
        np.where(is_integer, np.ceil(lower - _ACCURACY), lower),
        np.where(is_integer, np.floor(upper + _ACCURACY), upper),
    )
    sizes = terms[own] * size
    in_use = sizes[(sizes > 0) & (np.abs(y[own]) > NOISE)]
    typical = in_use if len(in_use) else sizes[sizes > 0]
    weight = 1 / np.quantile(typical, 0.25, method="lower") if len(typical) else 1.0
    # A step off a bound pays for the doubt in its slope, so that rounding starts no long journey.
    doubt = TOLERANCE * sizes * (1.0 * (bounds.lower == 0) - (bounds.upper == 0))
    if is_curved:
        curved = partial(_cost, alone.costs.take(np.array([i])), alone, v, own, size, weight)
        program = _Program(rows, sides, is_integer, weight * doubt, curved)
        return size * _whole(_curved_solver(alone.names.cost(i)), program, bounds)
    program = _Program(rows, sides, is_integer, weight * (slope[own] * size + doubt), None)
    return size * _whole(_highs, program, bounds)


def _in_small_terms(rows: Sparse, sides: Box, size: Array) -> tuple[Sparse, Box]:
    """Each row with a smallest entry of about one, so that a big M widens no tolerance."""
    rows, sides = normalised(rows, sides, size)
    if not rows.nnz:
        return rows, sides
    least = np.maximum(np.minimum.reduceat(np.abs(rows.data), rows.indptr[:-1]), 1e-12)
    return scale(rows, 1 / least, None), Box(sides.lower / least, sides.upper / least)


def _whole(solve: _Solver, program: _Program, bounds: Box) -> Array:
    """The best step whose integers are exactly whole.

    A solver takes z = 1e-10 for whole, though y <= M z then lets y through. Where rounding breaks
    a row, this branches on the variable that breaks it most.
    """
    rows, best, least = program.rows, np.zeros(len(program.slope)), np.inf
    pending = [bounds]
    for _ in range(_MOST_BRANCHES):
        if not pending:
            return best
        if (step := solve(program, box := pending.pop())) is None:
            continue
        if not np.isfinite(step).all():
            return step
        cost = program.slope @ step + (program.curved(list(step), np) if program.curved else 0)
        if cost >= least:
            continue
        whole = box.clip(np.where(program.is_integer, step.round(), step))
        values = rows @ whole
        is_broken = np.abs(values - program.sides.clip(values)) > TOLERANCE
        leaks = (abs(rows).T @ is_broken) * np.abs(step - whole) * program.is_integer
        leaks[box.lower == box.upper] = 0.0
        if not leaks.any():
            best, least = _polished(solve, program, box, whole), cost
            continue
        j = int(leaks.argmax())
        for ends in ((box.lower[j], whole[j] - 1), (whole[j] + 1, box.upper[j]), whole[[j, j]]):
            if ends[0] <= ends[1]:
                pending.append(Box(box.lower.copy(), box.upper.copy()))
                pending[-1].lower[j], pending[-1].upper[j] = ends
    return np.full(len(best), np.nan)


def _polished(solve: _Solver, program: _Program, bounds: Box, step: Array) -> Array:
    """The step with its continuous part solved again, where no big M costs it digits."""
    if program.is_integer.all():
        return step
    again = solve(program, Box(*(np.where(program.is_integer, step, end) for end in bounds)))
    return step if again is None or not np.isfinite(again).all() else again


def _cost(
    cost: Functions, alone: Game, v: Array, own: Array, size: Array, weight: float,
    step: list[Any], library: Any,
) -> Any:  # fmt: skip
    """weight * the cost at v + size * step, less its value at v, in a solver's own arithmetic."""

    def moved(forms: Sparse, start: Array) -> list[Any]:
        in_y = forms[:, alone.parts[1]] + forms[:, alone.parts[2]] @ alone.K
        return [
            float(a) + b for a, b in zip(start, _products(scale(in_y[:, own], None, size), step))
        ]

    is_moved = abs(cost.operands) @ (np.arange(alone.width) >= alone.m) > 0
    operands = moved(cost.operands, cost.operands @ v + cost.offset)
    total, before = moved(cost.linear, np.zeros(1))[0], iter(cost.terms.first(v)[0].tolist())
    for batch, block in cost.blocks():
        for factor, places in zip(batch.weights.tolist(), block.tolist()):
            arguments, start = [operands[k] for k in places], next(before)
            if is_moved[places].any():
                total = total + factor * (batch.template.apply(arguments, library) - start)
    return weight * total


def _products(rows: Sparse, step: list[Any]) -> list[Any]:
    """rows @ step, for a solver's variables."""
    factors, columns, starts = rows.data.tolist(), rows.indices.tolist(), rows.indptr.tolist()
    return [
        sum((factors[k] * step[columns[k]] for k in range(start, stop)), 0.0)
        for start, stop in pairwise(starts)
    ]


def _highs(program: _Program, bounds: Box) -> Array | None:
    highs: Any = highspy.Highs()
    for name, value in (
        ("output_flag", False), ("mip_rel_gap", 0.0), ("mip_abs_gap", _ACCURACY),
        ("mip_feasibility_tolerance", _ACCURACY), ("primal_feasibility_tolerance", _ACCURACY),
    ):  # fmt: skip
        highs.setOptionValue(name, value)
    rows, width = program.rows, len(program.slope)
    highs.passModel(
        width, rows.shape[0], rows.nnz, highspy.MatrixFormat.kRowwise, highspy.ObjSense.kMinimize,
        0.0, program.slope, *bounds, *program.sides, rows.indptr, rows.indices, rows.data,
        program.is_integer.astype(np.int32),
    )  # fmt: skip
    signals: list[Any] = []
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(bool(signals)))
    with deferring_interrupts(signals):
        highs.run()
    status = highs.getModelStatus().name
    if status == "kOptimal":
        return np.array(highs.getSolution().col_value)
    return _without_optimum(bounds, status == "kInfeasible", status.startswith("kUnbounded"))


def _without_optimum(bounds: Box, is_infeasible: bool, is_unbounded: bool) -> Array | None:
    """Where the bounds allow staying put, only a failure can say that no step is feasible."""
    if is_infeasible and ((bounds.lower > 0) | (bounds.upper < 0)).any():
        return None
    return np.full(len(bounds.lower), np.inf if is_unbounded else np.nan)


def _curved_solver(name: str) -> _Solver:
    for package, solver in (("pyscipopt", _scip), ("gurobipy", _gurobi)):
        if find_spec(package) is not None:
            return partial(_naming, solver, name)
    raise BilevelError(
        f"'{name}' is not linear, and its follower has integer variables. To verify it needs SCIP "
        "or Gurobi: run pip install 'pyomo-bighype[mip]'."
    )


def _naming(solver: _Solver, name: str, program: _Program, bounds: Box) -> Array | None:
    try:
        return solver(program, bounds)
    except (AttributeError, TypeError, NotImplementedError) as error:
        raise BilevelError(
            f"'{name}' uses a function that the MIP solver lacks ({error}). Write it with "
            "powers, exp, log, sin and cos."
        ) from error


def _state_rows(program: _Program, step: list[Any], add: Callable[[Any], Any]) -> None:
    for body, lower, upper in zip(_products(program.rows, step), *program.sides):
        if np.isfinite(lower):
            add(body >= float(lower))
        if np.isfinite(upper):
            add(body <= float(upper))


def _objective(program: _Program, step: list[Any], library: Any) -> Any:
    assert program.curved is not None
    linear = sum(a * d for a, d in zip(program.slope.tolist(), step))
    return linear + program.curved(step, library)


def _scip(program: _Program, bounds: Box) -> Array | None:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("numerics/feastol", NOISE)  # with less, its LP solver prints complaints
    step = [
        model.addVar(vtype="I" if is_integer else "C", lb=lower, ub=upper)
        for is_integer, lower, upper in zip(program.is_integer, *np.clip(bounds, -1e20, 1e20))
    ]
    _state_rows(program, step, model.addCons)
    cost = model.addVar(lb=None)
    model.addCons(_objective(program, step, pyscipopt) <= cost)
    model.setObjective(cost)
    model.optimize()
    if (status := model.getStatus()) == "userinterrupt":
        raise KeyboardInterrupt
    if status == "optimal":
        return np.array([model.getVal(d) for d in step])
    return _without_optimum(bounds, status == "infeasible", status in ("unbounded", "inforunbd"))


def _gurobi(program: _Program, bounds: Box) -> Array | None:
    import gurobipy
    from gurobipy import GRB, nlfunc

    options = {"OutputFlag": 0, "MIPGap": 0, "FeasibilityTol": _ACCURACY, "IntFeasTol": _ACCURACY}
    with gurobipy.Env(params=options) as environment, gurobipy.Model(env=environment) as model:
        step = [
            model.addVar(lower, upper, vtype="I" if is_integer else "C")
            for is_integer, lower, upper in zip(program.is_integer, *bounds)
        ]
        _state_rows(program, step, model.addConstr)
        objective = _objective(program, step, nlfunc)
        if isinstance(objective, gurobipy.NLExpr):
            model.addConstr((cost := model.addVar(-GRB.INFINITY)) == objective)
            objective = cost
        model.setObjective(objective)
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            raise BilevelError(f"Gurobi failed ({error}). Run pip install pyscipopt.") from error
        if (status := model.Status) == GRB.INTERRUPTED:
            raise KeyboardInterrupt
        if status == GRB.OPTIMAL:
            return np.array([d.X for d in step])
    is_unbounded = status in (GRB.UNBOUNDED, GRB.INF_OR_UNBD)
    return _without_optimum(bounds, status == GRB.INFEASIBLE, is_unbounded)
