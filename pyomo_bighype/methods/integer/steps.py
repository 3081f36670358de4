"""Cuts from steps: in an equilibrium, each step that would help a follower breaks one of its rows.

The cut of a reply holds for the decisions near one x. That of a short step holds everywhere, so on
problems with general integers the two together need about half the rounds.
"""

import numpy as np

from pyomo_bighype.methods.integer.cuts import Cut, Escape
from pyomo_bighype.methods.integer.follower import FollowerProblem
from pyomo_bighype.methods.integer.milp import ROW_TOLERANCE, Linear, common_step, row_of
from pyomo_bighype.methods.integer.runner import cost_tolerance
from pyomo_bighype.numerics.arrays import Array

_KEPT = 2  # steps for one candidate; each adds binaries to the master problem
_MOST_WORK = 2e7  # products in the search for short steps, about as long as a follower's solve
_CANCELS = 1e-12  # of its terms, below which a step's effect on a row is rounding


def step_cuts(follower: FollowerProblem, z: Array, best: Array, integer: Array) -> list[Cut]:
    """For a candidate z at which the follower would rather reply with `best`."""
    y = z[follower.columns]
    steps = _short_steps(follower, z[: follower.G.shape[1]], y) or [best - y]
    return [
        _cut(follower, step, integer)
        for step in steps
        if follower.is_plain[step != 0].all()
        and follower.cost @ step < -cost_tolerance(follower.cost, step)
    ]


def _short_steps(follower: FollowerProblem, x: Array, y: Array) -> list[Array]:
    """Gainful and feasible steps of one unit in one or two variables, which use the least room."""
    columns, (lower, upper) = np.flatnonzero(follower.is_plain), follower.own.bounds
    if len(follower.b) * len(columns) ** 2 > _MOST_WORK:
        return []
    up, down = columns[(y + 1 <= upper)[columns]], columns[(y - 1 >= lower)[columns]]
    columns, signs = np.r_[up, down, 0], np.r_[np.ones(len(up)), -np.ones(len(down)), 0.0]
    uses, costs = (
        follower.A[:, columns].toarray().T * signs[:, None],
        follower.cost[columns] * signs,
    )
    room, found = follower.b + follower.G @ x - follower.A @ y + ROW_TOLERANCE, []
    for i in np.flatnonzero(costs < 0).tolist():
        is_new = (np.arange(len(costs)) > i) | (costs >= 0)
        is_pair = is_new & ((columns != columns[i]) | (signs == 0)) & (costs + costs[i] < 0)
        for k in np.flatnonzero(is_pair & (uses + uses[i] <= room).all(axis=1)).tolist():
            found.append((float(np.maximum(uses[i] + uses[k], 0).sum()), -k, i))
    pairs = [[i, -k] for _, k, i in sorted(found)[:_KEPT]]
    return [np.bincount(columns[pair], signs[pair], len(y)) for pair in pairs]


def _cut(follower: FollowerProblem, step: Array, integer: Array) -> Cut:
    """Its claim is false, so one of the rows and bounds must leave no room for the step."""
    uses, (lower, upper) = follower.A @ step, follower.own.bounds
    rows: list[tuple[Linear, float]] = []
    for k in np.flatnonzero(uses > _CANCELS * (abs(follower.A) @ np.abs(step))).tolist():
        own = {int(follower.columns[j]): a for j, a in row_of(follower.A, k).items()}
        rows.append(
            ({j: -g for j, g in row_of(follower.G, k).items()} | own, follower.b[k] - uses[k])
        )
    for j in np.flatnonzero(step).tolist():
        sign, end = (1.0, upper[j]) if step[j] > 0 else (-1.0, -lower[j])
        if np.isfinite(end):
            rows.append(({int(follower.columns[j]): sign}, end - abs(step[j])))
    return Cut((), -1.0, tuple(_above(terms, level, integer) for terms, level in rows))


def _above(terms: Linear, level: float, integer: Array) -> Escape:
    """terms @ z > level. Where its values have no common step, equality is let in too."""
    if integer[list(terms)].all() and (step := common_step(tuple(terms.values()))):
        inside = float(np.floor(level / step + ROW_TOLERANCE))
        return Escape(
            tuple((j, float(round(a / step))) for j, a in terms.items()), inside, inside + 1
        )
    unit = min(map(abs, terms.values()))
    return Escape(tuple((j, a / unit) for j, a in terms.items()), level / unit, level / unit)
