"""Where a follower's KKT conditions may miss a best reply, for want of multipliers."""

from collections.abc import Callable

import numpy as np

from pyomo_bighype.methods.mip.intervals import Empty, Intervals
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import value_of
from pyomo_bighype.numerics.arrays import Array

LEAST_PRIORITY = 1e-4  # below this, a solver's tolerance hides a follower's cost from it


def first_unqualified(kkt: Kkt, poll: Callable[[], None]) -> int | None:
    """A curved row of a follower whose priority intervals cannot show to be positive, if any."""
    box, game = Intervals(kkt.program, poll), kkt.game
    try:
        box.propagate()
    except Empty:
        return None
    for i, column in kkt.priorities.items():
        rows = range(*np.searchsorted(game.A_owner, [i, i + 1]).tolist())
        if box.may_be_zero(column, rows):
            return next(k for k in rows if k in kkt.curves and kkt.curves[k].weight)
    return None


def abnormal_row(kkt: Kkt, values: Array) -> int | None:
    """The row that has taken the place of a follower's cost at a solver's point, if any."""
    for i, column in kkt.priorities.items():
        if values[column] < LEAST_PRIORITY:
            own = [k for k in kkt.curves if kkt.game.row_owner[k] == i]
            return max(own, key=lambda k: value_of(kkt.curves[k].weight, values.tolist()))
    return None
