"""A constraint on a resource that several followers use."""

from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import Constraint, IndexedConstraint, ScalarConstraint

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.modeling.internals import ConstraintData, holding, is_scalar


class SharedConstraintData(ConstraintData):
    """One shared resource."""

    __slots__ = ()

    @property
    def allocation(self) -> ComponentMap:
        """Each follower's part of an allocated resource, by block. A solve or you can set it."""
        return self._record("allocated").setdefault("allocation", ComponentMap())

    @property
    def price(self) -> float | None:
        """What each follower pays for one unit of the constraint's body. A solve sets it."""
        sides = self._record("priced")
        return sides.get("upper", 0.0) - sides.get("lower", 0.0) if sides else None

    def _record(self, sharing: str) -> dict[str, Any]:
        component = self.parent_component()
        if component.sharing != sharing:
            raise BilevelError(
                f"SharedConstraint '{self.name}' is {component.sharing}. "
                f"Declare it with sharing='{sharing}' to read this."
            )
        return component._records.setdefault(self.index(), {})


@ModelComponentFactory.register("A constraint over several followers.")
@holding(SharedConstraintData)
class SharedConstraint(Constraint):
    """A convex constraint over several followers, declared outside them.

    It takes the arguments of a `Constraint`, and `sharing`. With `sharing="allocated"`, the
    default, the leader splits the resource among the followers. With `sharing="priced"`, all
    followers pay one price for it, which is zero unless the constraint binds.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is SharedConstraint:
            scalar = is_scalar(args)
            return object.__new__(ScalarSharedConstraint if scalar else IndexedSharedConstraint)
        return object.__new__(cls)

    def __init__(self, *args: Any, sharing: str = "allocated", **kwargs: Any) -> None:
        if sharing not in ("allocated", "priced"):
            raise BilevelError(
                f"SharedConstraint has no sharing={sharing!r}. Use 'allocated' or 'priced'."
            )
        super().__init__(*args, **kwargs)
        self.sharing = sharing
        self._records: dict[Any, dict[str, Any]] = {}


class ScalarSharedConstraint(SharedConstraint, ScalarConstraint, SharedConstraintData):
    pass


class IndexedSharedConstraint(SharedConstraint, IndexedConstraint):
    pass


class SharedValue:
    """An allocation or a price. The game has a column for it, so it reads and loads like a Var.

    `key` is the follower's block for an allocation, and "upper" or "lower" for a price.
    """

    fixed = False

    def __init__(self, constraint: Any, key: Any) -> None:
        self.constraint, self.key = constraint, key

    @property
    def name(self) -> str:
        priced = isinstance(self.key, str)
        return self.constraint.name + (".price" if priced else f".allocation[{self.key.name}]")

    @property
    def value(self) -> float | None:
        return self._store().get(self.key)

    def set_value(self, value: float, skip_validation: bool = True) -> None:
        self._store()[self.key] = value

    def _store(self) -> Any:
        priced = isinstance(self.key, str)
        return self.constraint._record("priced") if priced else self.constraint.allocation

    def __repr__(self) -> str:
        return self.name
