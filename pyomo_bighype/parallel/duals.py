"""Multipliers of followers' constraints, which reach the leader as sums over all ranks."""

from typing import Any, NamedTuple

from pyomo_bighype.modeling.shared import SharedConstraintData


class DualSum(NamedTuple):
    """One of the game's duals. `parts` holds the factors on this rank's `dual_of` atoms.

    It reads like a free Var that has no value.
    """

    name: str
    parts: dict[int, float]
    bounds: tuple[None, None] = (None, None)
    value: None = None
    fixed: bool = False


def is_of_a_follower(multiplier: Any) -> bool:
    """Whether a `dual_of` variable is known to one rank only, unlike a shared constraint's."""
    constraint = multiplier.parent_component().constraint(multiplier.index())
    return not isinstance(constraint, SharedConstraintData)
