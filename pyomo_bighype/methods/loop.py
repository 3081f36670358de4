"""The one outer loop. Inner loops and step rules plug into it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pyomo_bighype.numerics.arrays import Array


class Iterate(NamedTuple):
    """A leader's decision, with what an inner loop found there. Everything is in scaled units."""

    x: Array
    objective: float
    value: float  # what the step rule minimises: the objective, with any penalty
    gradient: Array  # the hypergradient of `value`
    reply: Any  # the inner loop's own record, from which it starts the next solve


class StepRule(Protocol):
    def step(self, current: Iterate) -> Iterate | None:
        """The next iterate, or None when the rule has converged."""


class Descent(NamedTuple):
    last: Iterate
    converged: bool


def descend(
    start: Iterate, rule: StepRule, record: Callable[[Iterate], None], limit: int
) -> Descent:
    """Take up to `limit` steps, and record each iterate."""
    current = start
    for _ in range(limit):
        following = rule.step(current)
        if following is None:
            return Descent(current, True)
        current = following
        record(current)
    return Descent(current, False)
