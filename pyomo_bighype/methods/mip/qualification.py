"""Where a follower's KKT conditions may miss a best reply, for want of multipliers."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.methods.mip.intervals import POSITIVE, Empty, Intervals
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import value_of
from pyomo_bighype.numerics.arrays import Array

LEAST_PRIORITY = 1e-4  # below this, a solver's tolerance hides a follower's cost from it
_FLOORS = (1e-1, 1e-2, 1e-3)  # on a priority; a lower one would allow unwieldy multipliers


def necessary_conditions(game: Game, x_scale: Array, poll: Callable[[], None]) -> Kkt:
    """Conditions that every equilibrium of a scaled game meets.

    They are Fritz John's. But a follower with only cones and balls keeps its KKT conditions, in
    which duality is linear, if its priority is shown to stay away from zero.
    """
    kkt = Kkt(game, x_scale, poll, fritz_john=True)
    smooth = {
        game.row_owner[k]
        for k, curve in kkt.curves.items()
        if curve.weight and not curve.is_cone and curve.unit is None
    }
    floors = _floors(kkt, sorted(set(kkt.priorities) - smooth), _FLOORS, poll)
    if shown := {i: floor for i, floor in floors if floor is not None}:
        return Kkt(game, x_scale, poll, fritz_john=True, floors=shown)
    return kkt


def doubtful_row(game: Game, x_scale: Array, poll: Callable[[], None]) -> int | None:
    """A curved row of a follower that is not shown to have multipliers at every best reply."""
    kkt = Kkt(game, x_scale, poll, fritz_john=True)
    for i, floor in _floors(kkt, list(kkt.priorities), [0.0], poll):
        if floor is None:
            return next(k for k, c in kkt.curves.items() if game.row_owner[k] == i and c.weight)
    return None


def _floors(
    kkt: Kkt, followers: list[int], levels: Sequence[float], poll: Callable[[], None]
) -> Iterator[tuple[int, float | None]]:
    """Each follower with the first level that intervals show its priority to exceed, if any."""
    if not followers:
        return
    box = Intervals(kkt.program, poll)
    try:
        box.propagate()
    except Empty:  # that verdict is left to the solver
        return
    for i in followers:
        column, rows = kkt.priorities[i], range(*np.searchsorted(kkt.game.A_owner, [i, i + 1]))
        yield i, next((a for a in levels if not box.may_be_below(column, a, rows)), None)


def abnormal_row(kkt: Kkt, values: Array) -> int | None:
    """A row with no room at a solver's point, if any.

    It has taken the place of its follower's cost, or it is a ball that has shrunk to a point.
    """
    listed = values.tolist()
    for i, column in kkt.priorities.items():
        if values[column] < LEAST_PRIORITY:
            own = [k for k in kkt.curves if kkt.game.row_owner[k] == i]
            return max(own, key=lambda k: value_of(kkt.curves[k].weight, listed))
    balls = ((k, curve.unit) for k, curve in kkt.curves.items() if curve.unit and not curve.is_cone)
    return next((k for k, unit in balls if value_of(unit, listed) < POSITIVE), None)
