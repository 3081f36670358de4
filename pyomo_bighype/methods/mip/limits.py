"""Proven bounds on the columns and slacks of a scaled game's KKT program.

For every decision and equilibrium that the leader may choose, some multipliers keep to them all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.methods.mip.bases import basic_bounds
from pyomo_bighype.methods.mip.intervals import Box, Empty
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import LARGE
from pyomo_bighype.numerics.arrays import Array, from_entries, inside
from pyomo_bighype.numerics.timer import Timer

_LINEAR_PROGRAMS, _LINEAR_PROGRAM_ENTRIES = 200, 100_000  # at most, and their entries together


class Limits(NamedTuple):
    lower: Array  # by column
    upper: Array
    slack: Array  # by row of A: the largest slack
    multiplier: Array  # and the largest multiplier


def proven_limits(kkt: Kkt, timer: Timer) -> Limits:
    """Raises for a follower that is not convex, whose KKT conditions would prove nothing."""
    program, game = kkt.program, kkt.game
    box = Box(program, timer.poll)
    try:
        box.propagate()
        _by_linear_programs(kkt, box, timer)
        for _ in range(3):
            unknown = np.isinf(box.upper).sum()
            _by_bases(kkt, box, timer.poll)
            pairs = enumerate(zip(box.slacks, program.multipliers))
            box.probe(k for k, (s, j) in pairs if max(box.upper[s], box.upper[j]) > LARGE)
            if np.isinf(box.upper).sum() in (0, unknown):
                break
    except Empty:  # that verdict is left to the solver
        box = Box(program, timer.poll)
    count, lower, upper = len(program.labels), np.array(box.lower), np.array(box.upper)
    x = inside(kkt.point(lower).x, kkt.point(upper).x, np.zeros(game.m), 0.5)
    require_convex(game, x, timer)
    multipliers = upper[program.multipliers[: game.p]]
    return Limits(lower[:count], upper[:count], upper[box.slacks], multipliers)


def _by_linear_programs(kkt: Kkt, box: Box, timer: Timer) -> None:
    """Bounds for x and y that only several linear rows together imply."""
    count = kkt.program.multipliers.start
    lower, upper = np.array(box.lower[:count]), np.array(box.upper[:count])
    wanted = [(j, 1.0) for j in np.flatnonzero(np.isinf(lower))]
    wanted += [(j, -1.0) for j in np.flatnonzero(np.isinf(upper))]
    rows = [
        row
        for row in kkt.program.rows
        if all(len(key) < 2 and max(key, default=0) < count for key in row.terms)
    ]
    entries = [(a, k, *key) for k, row in enumerate(rows) for key, a in row.terms.items() if key]
    if not wanted or len(rows) < 2 or not entries:
        return
    values, places, columns = zip(*entries)
    if min(map(abs, values)) < 1e-8:  # HiGHS would drop the entry
        return
    sides = np.array([(row.lower, row.upper) for row in rows]).T
    polyhedron = LinearConstraint(
        from_entries(values, places, columns, (len(rows), count)),
        *(sides - [row.terms.get((), 0.0) for row in rows]),
    )
    for j, sign in wanted[: min(_LINEAR_PROGRAMS, _LINEAR_PROGRAM_ENTRIES // len(entries))]:
        timer.poll()
        if j not in columns or math.isfinite(box.lower[j] if sign > 0 else box.upper[j]):
            continue
        costs = sign * (np.arange(count) == j)
        result = milp(costs, constraints=polyhedron, bounds=Bounds(lower, upper))
        if result.status == 0 and abs(result.fun) < LARGE:
            end = result.fun - 1e-6 * (1 + abs(result.fun))
            box.narrow(int(j), *((end, math.inf) if sign > 0 else (-math.inf, -end)))
            box.propagate()


def _by_bases(kkt: Kkt, box: Box, poll: Callable[[], None]) -> None:
    game, columns = kkt.game, kkt.program.multipliers
    reach = np.maximum(np.array(box.upper)[columns], -np.array(box.lower)[columns])
    if not (reach > LARGE).any():
        return
    rows = np.flatnonzero(reach > 0)
    F = np.array([box.range_of(terms) for terms in kkt.gradient]).reshape(-1, 2)
    barred, R = np.isin(rows, game.D.indices), game.R[rows]
    R.eliminate_zeros()
    for k, low, high in basic_bounds(R, reach[rows] > LARGE, barred, F, poll):
        box.narrow(columns[rows[k]], low, high)
    box.propagate()


def widened(bounds: Array) -> Array:
    """Upper bounds, rounded up to four digits, so that they read well and are not barely met."""
    sizes = np.where(np.isfinite(bounds) & (bounds != 0), np.abs(bounds), 1.0)
    steps = 10.0 ** (np.floor(np.log10(sizes)) - 3)
    rounded = np.ceil(bounds / steps - 1e-7) * steps
    return np.array([float(f"{value:.5g}") for value in rounded])
