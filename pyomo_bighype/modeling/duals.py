"""A follower's multiplier as a variable that the leader can use."""

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Var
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


def dual_of(constraint: Any) -> Any:
    """The multiplier of a follower's constraint, for the leader's objective and constraints.

    Its sign is that of Pyomo's `dual` Suffix: d(objective) / d(right-hand side). An indexed
    constraint gives an indexed variable. The variable is declared beside the constraint, and a
    solve loads its value.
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
    return found if constraint.is_indexed() else found[constraint.index()]
