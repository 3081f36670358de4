"""Domains for options."""

from collections.abc import Callable
from numbers import Integral
from typing import Any


def whole_number(least: int) -> Callable[[Any], int]:
    """A domain that, unlike Pyomo's, refuses 2.5 and True."""

    def domain(value: Any) -> int:
        number = int(value) if isinstance(value, str) else value
        if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < least:
            raise ValueError(f"give a whole number of at least {least}")
        return int(number)

    return domain


def function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("give a function")
    return value
