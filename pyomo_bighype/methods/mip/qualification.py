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

    They are Fritz John's. But a follower whose curved rows are all cones or balls keeps its KKT
    conditions, in which duality is linear, if its priority is shown to stay away from zero.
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


def possible_abnormality(game: Game, x_scale: Array, poll: Callable[[], None]) -> str | None:
    """Says why a follower may have a best reply without multipliers, unless none is in doubt."""
    if game.curves is None and np.isfinite(game.costs.degree).all():
        return None
    kkt = Kkt(game, x_scale, poll, fritz_john=True)
    for i, floor in _floors(kkt, list(kkt.priorities), [0.0], poll):
        if floor is None:
            rows = (k for k, curve in kkt.curves.items() if game.row_owner[k] == i and curve.weight)
            return _cause(game, i, next(rows, None))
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


def abnormality(kkt: Kkt, values: Array) -> str | None:
    """Says what has no room at a solver's point, if anything.

    It has taken the place of its follower's cost, or it is a ball that has shrunk to a point.
    """
    listed, game = values.tolist(), kkt.game
    for i, column in kkt.priorities.items():
        if values[column] < LEAST_PRIORITY:
            own = (k for k in kkt.curves if game.row_owner[k] == i)
            shares = {k: value_of(kkt.curves[k].weight, listed) for k in own}
            is_a_row = sum(shares.values()) > 0.5
            return _cause(game, i, max(shares, key=shares.__getitem__) if is_a_row else None)
    for k, curve in kkt.curves.items():
        if curve.unit and not curve.is_cone and value_of(curve.unit, listed) < POSITIVE:
            return _cause(game, game.row_owner[k], k)
    return None


def _cause(game: Game, follower: int, row: int | None) -> str:
    if row is None:
        return f"a root in '{game.names.cost(follower)}' is held at zero"
    return f"'{game.names.row(row)}' cannot hold strictly"
