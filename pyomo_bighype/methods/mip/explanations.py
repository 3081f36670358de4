"""Sentences that name the model's components behind the rows and columns of a program."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.game.game import Names
from pyomo_bighype.methods.mip.conditioning import Obstacle
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import Function, Label, Program, Quotient
from pyomo_bighype.numerics.arrays import Array

_LISTED = 3  # names in a message, before "and 5 more"
_MOVING = 1e-6  # of the largest entry of a ray


def listed(names: Sequence[str], most: int = _LISTED) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def unproven_sentence(names: Names, rows: Array) -> str:
    shown = [f"'{names.row(k)}'" for k in rows[:_LISTED].tolist()]
    shown += [""] * (len(rows) - len(shown))
    return f"M is not proven for {listed(shown)}, so the optimum may be cut off."


def abnormal_sentence(cause: str) -> str:
    return (
        f"At some decision {cause}, so a best reply there may have no multipliers, and a better "
        "point is not ruled out. Limit the leader to decisions that leave the follower room."
    )


def obstacle_sentence(kkt: Kkt, obstacle: Obstacle) -> str:
    label, key, ratio = obstacle
    game, names = kkt.game, kkt.game.names
    factors = " times ".join(column_name(kkt, j) for j in key)
    is_multiplier = len(key) == 1 and key[0] in kkt.program.multipliers
    if label.kind == "stationarity":
        variable = f"'{names.y(label.number)}'"
        cost = names.cost(int(game.y_owner[label.number]))
        place = names.row(key[0] - kkt.program.multipliers.start) if is_multiplier else cost
        number = f"coefficient of {variable} in '{place}'"
    elif key:
        number = f"coefficient of {factors} in {_row_name(kkt, label)}"
    else:
        number = f"limit of {_row_name(kkt, label)}"
    return (
        f"The {number} differs from the numbers beside it by a factor of {ratio:.0e}, which is "
        "too much for a proof within the solver's tolerances. Bring them closer together."
    )


def column_name(kkt: Kkt, column: int) -> str:
    names, (kind, number) = kkt.game.names, kkt.program.labels[column]
    if kind in ("x", "y"):
        return f"'{getattr(names, kind)(number)}'"
    if kind == "multiplier":
        return f"the multiplier of '{names.row(number)}'"
    if kind == "priority":
        return f"the multiplier of '{names.cost(number)}'"
    rule = kkt.program.definitions[column]
    rule = (rule.above or rule.below) if isinstance(rule, Quotient) else rule
    first = rule.argument if isinstance(rule, Function) else next(key for key in rule if key)[0]
    name = column_name(kkt, first)
    return name if name.startswith("a term") else f"a term in {name}"


def _row_name(kkt: Kkt, label: Label) -> str:
    names = kkt.game.names
    if label.kind == "objective":
        return f"'{names.objective()}'"
    if label.kind in ("leader", "follower", "cone", "alignment"):
        return f"'{(names.constraint if label.kind == 'leader' else names.row)(label.number)}'"
    if label.kind in ("weights", "duality"):
        return f"the multipliers of '{names.follower(label.number)}'"
    if label.kind == "stationarity":
        return f"the slope of '{names.cost(int(kkt.game.y_owner[label.number]))}'"
    return column_name(kkt, kkt.program.labels.index(label))


def ray_sentence(kkt: Kkt, ray: Array) -> str:
    """Names the variables that move along the ray, the leader's first."""
    moves = np.abs(ray[: kkt.program.multipliers.stop])
    moving = np.flatnonzero(moves > _MOVING * moves.max()).tolist()
    return (
        f"The leader's objective '{kkt.game.names.objective()}' improves without end along "
        f"{listed([column_name(kkt, j) for j in moving])}. Bound one of these."
    )


def require_linear(kkt: Kkt, program: Program) -> None:
    """Raise with the first term that HiGHS cannot take."""
    parts = [(Label("objective", 0), program.objective)]
    parts += [(row.label, row.terms) for row in program.rows]
    causes = chain(
        (
            f"{_row_name(kkt, label)} has {' times '.join(column_name(kkt, j) for j in key)}"
            for label, terms in parts
            for key in terms
            if len(key) == 2
        ),
        (f"the model has {column_name(kkt, j)} that is not linear" for j in program.functions),
    )
    for cause in causes:
        raise BilevelError(
            f"HiGHS solves only linear MIPs, but {cause}. That needs Gurobi or SCIP: run "
            "pip install 'pyomo-bighype[mip]', and leave solver='auto'."
        )
