"""Programs whose columns have no bounds: a box to search first, and a proof of unboundedness."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_bighype.methods.mip.program import LARGE, Program, Terms
from pyomo_bighype.numerics.arrays import Array, from_entries

_BOX = 1e3  # in a scaled game


def has_unbounded_products(program: Program) -> bool:
    """Whether a product or a function has a column too wide for solvers to branch on."""
    parts = (program.objective, *(row.terms for row in program.rows))
    columns = {j for terms in parts for key in terms if len(key) == 2 for j in key}
    columns |= {function.argument for function in program.functions.values()}
    return any(program.upper[j] - program.lower[j] > 10 * LARGE for j in columns)


def has_unbounded_slope(program: Program) -> bool:
    """Whether a relaxation may be unbounded. SCIP has then called unbounded programs optimal."""
    slopes = ((key[0], a) for key, a in program.objective.items() if len(key) == 1)
    return any((-program.lower[j] if a > 0 else program.upper[j]) > 10 * LARGE for j, a in slopes)


def boxed(program: Program) -> Program:
    """A copy that bars large values."""
    copy = program.copy()
    for j, (lower, upper) in enumerate(zip(program.lower, program.upper)):
        if j < program.multipliers.stop or program.labels[j].kind == "lifted":
            reach = _BOX if j < program.multipliers.stop else _BOX**2
            copy.lower[j] = max(lower, min(upper, 0.0) - reach)
            copy.upper[j] = min(upper, max(lower, 0.0) + reach)
    return copy


def has_ray(program: Program, values: Array, active: Array) -> bool:
    """Whether the objective falls for ever along a straight line from a feasible point.

    The line keeps to the point's active set, and holds still what stands in a nonlinear row.
    """
    count = len(values)
    lower = np.where(np.isinf(program.lower), -1.0, 0.0)
    upper = np.where(np.isinf(program.upper), 1.0, 0.0)
    still = [j for row in program.rows for key in row.terms if len(key) == 2 for j in key]
    still += [j for w, function in program.functions.items() for j in (w, function.argument)]
    still += [program.multipliers[k] for k in np.flatnonzero(~active)]
    lower[still] = upper[still] = 0.0
    rows: list[tuple[Terms, float, float]] = [row[:3] for row in program.rows]
    rows += [(program.slacks[k], 0.0, 0.0) for k in np.flatnonzero(active)]
    entries = [(a, k, *key) for k, r in enumerate(rows) for key, a in r[0].items() if len(key) == 1]
    matrix = _matrix(entries, (len(rows), count))
    sides = np.reshape([row[1:] for row in rows], (-1, 2)).T
    sides = np.where(np.isinf(sides), sides, 0.0)

    products = [(a, *key) for key, a in program.objective.items() if len(key) == 2]
    half = _matrix(products, (count, count))
    hessian = half + half.T
    gradient = hessian @ values + [program.objective.get((j,), 0.0) for j in range(count)]
    size = max(1.0, float(np.abs(gradient).max(initial=0)))
    cone = [LinearConstraint(matrix, *sides)]
    # The steepest line may curve upwards, where a flat one does not.
    for constraints in (cone, [*cone, LinearConstraint(hessian, 0, 0)]):
        result = milp(gradient / size, constraints=constraints, bounds=Bounds(lower, upper))
        if result.status != 0 or result.fun > -1e-7:
            return False
        line = np.where(np.abs(result.x) > 1e-13, result.x, 0.0)
        change, rounding = matrix @ line, 1e-12 * (abs(matrix) @ np.abs(line))
        stays = (change >= sides[0] - rounding).all() and (change <= sides[1] + rounding).all()
        if stays and line @ hessian @ line <= 1e-14 * (np.abs(line) @ abs(hessian) @ np.abs(line)):
            return True
    return False


def _matrix(entries: list[Any], shape: tuple[int, int]) -> Any:
    values, rows, columns = np.reshape(entries, (-1, 3)).T
    return from_entries(values, rows, columns, shape)
