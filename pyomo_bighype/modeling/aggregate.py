"""A sum over followers that may lie on several MPI ranks."""

from typing import Any

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.expression import Expression, IndexedExpression, ScalarExpression

from pyomo_bighype.modeling.internals import is_scalar


@ModelComponentFactory.register("A linear sum over the followers of all ranks.")
class Aggregate(Expression):
    """A named sum over followers: an `Expression` that is linear in their variables.

    It takes the arguments of an `Expression`. In an MPI run it stands for its sum over all ranks.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is Aggregate:
            return object.__new__(ScalarAggregate if is_scalar(args) else IndexedAggregate)
        return object.__new__(cls)


class ScalarAggregate(Aggregate, ScalarExpression):
    pass


class IndexedAggregate(Aggregate, IndexedExpression):
    pass
