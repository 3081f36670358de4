"""Programs whose columns have no bounds: a box to search first, and a proof of unboundedness."""

import numpy as np

from pyomo_bighype.methods.mip.program import LARGE, Label, Program, Row, Terms, add_to, linear_rows
from pyomo_bighype.numerics.arrays import Array, Box, from_entries, largest
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_BOX = 1e3  # in a scaled game
_SLOPE = 1e-7  # the least fall along a ray that is no rounding error
_ROUNDING = 1e-12  # of the terms of a sum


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


def improving_ray(program: Program, values: Array, active: Array, timer: Timer) -> Array | None:
    """A straight line from a feasible point along which the objective falls for ever, if any.

    The line keeps to the point's active set, and holds still what stands in a nonlinear row. A
    bounded column cannot move along it anyway, so its products count as linear.
    """
    count = len(values)
    lower = np.where(np.isinf(program.lower), -1.0, 0.0)
    upper = np.where(np.isinf(program.upper), 1.0, 0.0)
    tight = [
        Row(program.slacks[k], 0, 0, Label("follower", k)) for k in np.flatnonzero(active).tolist()
    ]
    bounded = np.flatnonzero((lower == upper) & np.isfinite(values)).tolist()
    held = dict(zip(bounded, values[bounded].tolist()))
    rows = [row._replace(terms=_held(row.terms, held)) for row in program.rows + tight]
    still = [j for row in rows for key in row.terms if len(key) == 2 for j in key]
    still += [j for w, function in program.functions.items() for j in (w, function.argument)]
    still += [program.multipliers[k] for k in np.flatnonzero(~active)]
    lower[still] = upper[still] = 0.0
    matrix, ends = linear_rows(rows, count)
    sides = Box(*(np.where(np.isinf(end), end, 0.0) for end in ends))

    products = [(a, *key) for key, a in program.objective.items() if len(key) == 2]
    factors, left, right = np.reshape(products, (-1, 3)).T
    half = from_entries(factors, left, right, (count, count))
    hessian = half + half.T
    gradient = hessian @ values + [program.objective.get((j,), 0.0) for j in range(count)]
    cone = LinearProgram(
        gradient / max(1.0, largest(gradient)), matrix, sides, Box(lower, upper), timer
    )
    for _ in range(2):
        steepest = cone.solve()
        if not steepest.is_optimal or steepest.cost > -_SLOPE:
            return None
        line = np.where(np.abs(steepest.x) > _ROUNDING / 10, steepest.x, 0.0)
        # The check is on the program's own numbers, since HiGHS drops tiny coefficients.
        change, rounding = matrix @ line, _ROUNDING * (abs(matrix) @ np.abs(line))
        stays = ((change >= sides.lower - rounding) & (change <= sides.upper + rounding)).all()
        curvature = np.abs(line) @ abs(hessian) @ np.abs(line)
        if stays and line @ hessian @ line <= _ROUNDING / 100 * curvature:
            return line
        cone.add_rows(
            hessian, Box(0.0, 0.0)
        )  # the steepest line may curve up, where a flat one does not
    return None


def _held(terms: Terms, values: dict[int, float]) -> Terms:
    """The terms, with a value in place of one factor of each product that has such a factor."""
    result: Terms = {}
    for key, factor in terms.items():
        if len(key) == 2 and not values.keys().isdisjoint(key):
            known, other = key if key[0] in values else key[::-1]
            key, factor = (other,), factor * values[known]
        add_to(result, {key: factor})
    return result
