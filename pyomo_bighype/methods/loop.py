"""The one outer loop. Inner loops and step rules plug into it."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Generic, NamedTuple, Protocol, TypeVar

from pyomo_bighype.numerics.arrays import Array

Reply = TypeVar("Reply")


class Iterate(NamedTuple, Generic[Reply]):
    """A leader's decision in a scaled game, with what an inner loop found there."""

    x: Array
    objective: float
    value: float  # what the step rule minimises: the objective, with any penalty
    gradient: Array  # the hypergradient of `value`
    reply: Reply  # the inner loop's own result, from which it starts the next solve


class Stop(Enum):
    """Why a descent takes no further step."""

    CONVERGED = auto()  # steps gain less than the tolerance
    FAILED = auto()  # a step promised more than that, and none was found
    LIMIT = auto()


class StepRule(Protocol[Reply]):
    def step(self, current: Iterate[Reply]) -> Iterate[Reply] | Stop: ...


def descend(
    current: Iterate[Reply],
    rule: StepRule[Reply],
    log: Callable[[Iterate[Reply]], None],
    limit: int,
) -> tuple[Iterate[Reply], Stop]:
    """Take up to `limit` steps, and log each iterate. Returns the last, and why it is the last."""
    for _ in range(limit):
        if isinstance(following := rule.step(current), Stop):
            return current, following
        log(current := following)
    return current, Stop.LIMIT
