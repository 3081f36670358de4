"""What the other ranks add to an `Aggregate`, so that its value after a solve is the whole sum."""

from typing import Any

from pyomo.core.expr import SumExpression
from pyomo.core.expr.numvalue import NumericConstant


class Elsewhere(NumericConstant):
    """The last term of an `Aggregate` after an MPI solve. Solvers read past it."""

    __slots__ = ()


class Remainder:
    """The `Elsewhere` of one member of an `Aggregate`. It reads and loads like a Var."""

    fixed = False

    def __init__(self, aggregate: Any) -> None:
        self.aggregate = aggregate

    @property
    def name(self) -> str:
        return f"{self.aggregate.name}.elsewhere"

    @property
    def value(self) -> float | None:
        whole = self.aggregate.expr
        last = whole.args[-1] if isinstance(whole, SumExpression) and whole.nargs() else None
        return last.value if isinstance(last, Elsewhere) else None

    def set_value(self, value: float, skip_validation: bool = True) -> None:
        whole = self.aggregate.expr
        own = whole if self.value is None else whole.args[0]
        self.aggregate.set_value(SumExpression([own, Elsewhere(value)]) if value else own)

    def __repr__(self) -> str:
        return self.name
