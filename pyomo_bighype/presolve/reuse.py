"""The presolve of a game that differs from an earlier one in its sides and bounds alone."""

from dataclasses import fields, replace

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.presolve.reductions import Presolved
from pyomo_bighype.presolve.rows import reduce_rows

_SIDES = ("x_lower", "x_upper", "lower", "upper", "y_lower", "y_upper", "b", "d")
_DRIFT = 3.0  # scales only give orders of magnitude, so they outlast a change by this factor


def presolve_like(earlier: Presolved, game: Game) -> Presolved | None:
    """`game` with the rows and scales of `earlier`, or None where they may not suit it."""
    before, scaled = earlier.original, earlier.scaled
    others = (field.name for field in fields(Game) if field.name not in _SIDES)
    if earlier.is_softened or any(getattr(game, k) is not getattr(before, k) for k in others):
        return None
    with np.errstate(all="ignore"):
        for new, old in ((getattr(game, name), getattr(before, name)) for name in _SIDES):
            if not ((new == old) | (np.abs(np.log(new / old)) < np.log(_DRIFT))).all():
                return None
        reduced = reduce_rows(game)
    new, old = reduced.game, earlier.game
    if not (
        np.array_equal(reduced.rows, earlier.rows)
        and np.array_equal(new.is_bound, old.is_bound)
        and np.array_equal(new.y_lower > new.y_upper, old.y_lower > old.y_upper)
        and len(new.lower) == len(old.lower)
        and np.array_equal(reduced.constraints, reduce_rows(before).constraints)
    ):
        return None
    scales = [scaled.x_scale] * 2 + [scaled.constraint_scale] * 2 + [scaled.y_scale] * 2
    scales += np.split(scaled.row_scale, [new.p])
    ours = replace(scaled.game, **{k: getattr(new, k) / by for k, by in zip(_SIDES, scales)})
    ours.share_derived(scaled.game)
    return Presolved(game, replace(scaled, original=new, game=ours), reduced)
