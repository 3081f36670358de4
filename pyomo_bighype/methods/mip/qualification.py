"""Where a follower's KKT conditions may miss a best reply, for want of multipliers."""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.methods.mip.intervals import POSITIVE, Empty, Intervals
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import value_of
from pyomo_bighype.numerics.arrays import Array

LEAST_PRIORITY = 1e-4  # below this, a solver's tolerance hides a follower's cost from it


def necessary_conditions(game: Game, x_scale: Array, poll: Callable[[], None]) -> Kkt:
    """Conditions that every equilibrium of a scaled game meets.

    They are Fritz John's. But a follower with cones and balls keeps its KKT conditions if it is
    shown to need no more, since its duality is then linear.
    """
    kkt = Kkt(game, x_scale, poll, fritz_john=True)
    smooth = {
        game.row_owner[k]
        for k, curve in kkt.curves.items()
        if curve.weight and not curve.is_cone and curve.unit is None
    }

    conic = set(kkt.priorities) - smooth
    if qualified := conic - set(unqualified(kkt, conic, poll)):
        return Kkt(game, x_scale, poll, fritz_john=True, qualified=qualified)
    return kkt


def unqualified(kkt: Kkt, followers: Collection[int], poll: Callable[[], None]) -> Iterator[int]:
    """Those of the followers whose priority intervals cannot show to be positive."""
    if not followers:
        return
    box = Intervals(kkt.program, poll)
    try:
        box.propagate()
    except Empty:  # that verdict is left to the solver
        yield from followers
        return
    for i in followers:
        rows = range(*np.searchsorted(kkt.game.A_owner, [i, i + 1]).tolist())
        if box.may_be_zero(kkt.priorities[i], rows):
            yield i


def doubtful_row(game: Game, x_scale: Array, poll: Callable[[], None]) -> int | None:
    """A curved row of a follower that is not shown to have multipliers at every best reply."""
    kkt = Kkt(game, x_scale, poll, fritz_john=True)
    for i in unqualified(kkt, kkt.priorities, poll):
        return next(k for k, curve in kkt.curves.items() if game.row_owner[k] == i and curve.weight)
    return None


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
