"""The bounds and domains of variables, one at a time or very many at once."""

import math
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.modeling.internals import stated_bounds
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.checkpoints import checkpoint

_AT_ONCE = 8192  # variables, which stay in the processor's cache from one attribute to the next
_PLAIN = {type(None), int, float, np.float64, np.int64}


class Domains(NamedTuple):
    lower: Array
    upper: Array
    is_discrete: Array


def bounds(variable: Any) -> tuple[float, float]:
    """A variable's bounds, those of its domain included."""
    try:
        lower, upper = variable.bounds
    except (ValueError, TypeError) as error:
        raise BilevelError(
            f"'{variable.name}' has a bound that is missing or undefined ({error}). "
            "Give it a number, or None."
        ) from error
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def identities(things: list[Any]) -> Array:
    return np.fromiter(map(id, things), np.uint64, len(things))


def read_domains(variables: list[Any]) -> Domains:
    """The `bounds` of each variable, and whether it is an integer."""
    parts = [Domains(np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))]
    for start in range(0, len(variables), _AT_ONCE):
        checkpoint()
        parts.append(_read_some(variables[start : start + _AT_ONCE]))
    return Domains(*map(np.concatenate, zip(*parts)))


def _read_some(variables: list[Any]) -> Domains:
    domains = list(map(attrgetter("domain"), variables))
    _, first, same = np.unique(identities(domains), return_index=True, return_inverse=True)
    ends, is_discrete = np.empty((2, len(first))), np.empty(len(first), dtype=bool)
    for k in np.argsort(first).tolist():
        variable = variables[first[k]]
        bounds(variable)  # which names a domain whose bounds are undefined
        ends[:, k], is_discrete[k] = variable.domain.bounds(), not variable.is_continuous()
        if is_discrete[k] and not variable.is_integer():
            raise BilevelError(
                f"'{variable.name}' has a domain that is no range of reals or integers. "
                "Model its values with binary variables."
            )
    stated = stated_bounds(variables)
    lower, upper = (_numbers(side, absent) for side, absent in zip(stated, (-np.inf, np.inf)))
    is_odd = ~((lower < np.inf) & (upper > -np.inf))
    lower, upper = np.fmax(lower, ends[0, same]), np.fmin(upper, ends[1, same])
    for k in np.flatnonzero(is_odd).tolist():
        lower[k], upper[k] = bounds(variables[k])
    return Domains(lower, upper, is_discrete[same])


def _numbers(side: list[Any], absent: float) -> Array:
    """NaN for a bound that is no plain number."""
    if not _PLAIN.issuperset(map(type, side)):
        side = [bound if type(bound) in _PLAIN else np.nan for bound in side]
    return np.array([absent if bound is None else bound for bound in side], dtype=float)
