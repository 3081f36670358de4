"""A follower's multiplier as a variable that the leader can use."""

import time
from functools import cached_property
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import IndexedVar

from pyomo_bighype.errors import BilevelError


class Multipliers(IndexedVar):
    """The variables that stand for the multipliers of one constraint component."""

    def __init__(self, constraint: Constraint) -> None:
        index = constraint.index_set() if constraint.is_indexed() else AnyIndex
        super().__init__(index, dense=False)
        self._of = (constraint,)  # in a tuple, so that the block does not take it for a child

    def constraint(self, index: Any) -> Any:
        """The constraint whose multiplier is `self[index]`, or None where a rule skipped it."""
        component = self._of[0]
        return component[index] if index in component else None  # noqa: SIM401


class DualDomain:
    """The bounds or the fixed value of a `dual_of` variable, as a constraint of the leader."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable

    @property
    def name(self) -> str:
        return f"{'fixed value' if self.variable.fixed else 'bounds'} of {self.variable.name}"


class LoadedDuals:
    """The multipliers of the point that was last loaded, for a `dual_of` that comes later.

    A constraint's dual is the sum of its `values`. Its model keeps it, in clones and pickles too.
    """

    def __init__(self, constraints: list[Any], values: list[float]) -> None:
        self.constraints, self.values, self.time = constraints, values, time.time_ns()

    def keep_in(self, block: Any) -> None:
        block.private_data()["loaded"] = self

    @staticmethod
    def around(block: Any) -> "LoadedDuals | None":
        """The newest of those that the block and its parents keep."""
        found = []
        while isinstance(block, BlockData):
            found += block.private_data().values()
            block = block.parent_block()
        return max(found, key=lambda loaded: loaded.time, default=None)

    @cached_property
    def by_id(self) -> dict[int, float]:
        duals: dict[int, float] = {}
        for key, value in zip(map(id, self.constraints), self.values):
            duals[key] = duals.get(key, 0.0) + value
        return duals

    def __getstate__(self) -> dict[str, Any]:
        """A copy's constraints have other ids."""
        return {name: value for name, value in vars(self).items() if name != "by_id"}


def dual_of(constraint: Any) -> Any:
    """The multiplier of a follower's constraint, for the leader's objective and constraints.

    Its sign is that of Pyomo's `dual` Suffix: d(objective) / d(right-hand side). An indexed
    constraint gives an indexed variable. The variable is declared beside the constraint, and a
    solve loads its value; a new one starts with that of the last solve. Its bounds, its domain and
    a fixed value are constraints of the leader.
    """
    if getattr(constraint, "ctype", None) is not Constraint or constraint.parent_block() is None:
        raise BilevelError(
            f"dual_of needs a Constraint of a model, not '{constraint}'. "
            "Add the constraint to a Follower first, and write a bound as a Constraint."
        )
    component, block = constraint.parent_component(), constraint.parent_block()
    declared = block.component_objects(Var, descend_into=False)
    found = next((v for v in declared if type(v) is Multipliers and v._of[0] is component), None)
    if found is None:
        found = Multipliers(component)
        block.add_component(unique_component_name(block, f"{component.local_name}_dual"), found)
        found.construct()
    if not constraint.is_indexed():
        _declare(found, [constraint])
        return found[constraint.index()]
    if len(found) < len(component):
        _declare(found, list(component.values()))
    return found


def _declare(variable: Multipliers, constraints: list[Any]) -> None:
    """Make the missing members, so that a solve loads them and a bound on the whole holds."""
    missing = [constraint for constraint in constraints if constraint.index() not in variable]
    loaded = LoadedDuals.around(variable.parent_block()) if missing else None
    for constraint in missing:
        variable[constraint.index()].set_value(loaded and loaded.by_id.get(id(constraint)), True)
