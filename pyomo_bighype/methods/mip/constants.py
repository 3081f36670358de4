"""Chooses each M: the user's, else a proven one, else a guess."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_bighype.errors import OptionError
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.methods.mip.limits import Limits, widened
from pyomo_bighype.modeling.shared import SharedValue
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.presolve.scaling import Scaled

_GUESS = 1e3  # times the slack's or the multiplier's unit
_LEAST = 1e-3  # likewise; a smaller M would be lost in a solver's tolerance
BIG_M_HELP = (
    "M for every row: a number, or a pair (slack's, multiplier's) in which None means the derived "
    "one. Or a mapping to those from constraints, bounded variables, blocks and None."
)


class Constants(NamedTuple):
    """Each is shaped (rows of A, 2): the slack's M and the multiplier's, in the user's units."""

    M: Array
    is_proven: Array
    is_given: Array
    unit: Array


def choose_constants(problem: Problem, scaled: Scaled, limits: Limits, given: Any) -> Constants:
    """`given` is the option `bigM`."""
    p = problem.game.p
    unit = np.c_[scaled.row_scale[:p], scaled.multiplier_scale[:p]]
    needed = np.c_[limits.slack, limits.multiplier]
    ours = np.where(np.isfinite(needed), np.maximum(needed, _LEAST), _GUESS) * unit
    theirs = _given_constants(problem, given)
    is_given = ~np.isnan(theirs)
    M = np.where(is_given, theirs, widened(ours.ravel()).reshape(-1, 2))
    is_proven = (needed * unit * (1 - 1e-9) <= M) | (needed[:, 1:] == 0)
    return Constants(M, is_proven, is_given, unit)


def unproven_warning(problem: Problem, rows: Array) -> str:
    names = ", ".join(f"'{problem.game.names.row(k)}'" for k in rows[:3].tolist())
    more = f" and {len(rows) - 3} more" if len(rows) > 3 else ""
    return f"M is not proven for {names}{more}, so the optimum may be cut off."


def big_m_option(value: Any) -> Any:
    """The domain of `bigM`."""
    if not isinstance(value, Mapping):
        return _pair(value)
    return ComponentMap((key, _pair(entry)) for key, entry in value.items())


def source_of(problem: Problem, row: int) -> Any:
    """The Constraint that a row comes from, or the Var whose bound it is."""
    source = problem.rows[row]
    return source.constraint if isinstance(source, SharedValue) else source


def _pair(value: Any) -> tuple[float | None, float | None]:
    pair = tuple(value) if isinstance(value, tuple | list) else (value, value)
    if len(pair) != 2 or not all(
        M is None or (isinstance(M, Real) and 0 <= float(M) < math.inf) for M in pair
    ):
        raise ValueError("give a finite M of at least zero, or a pair (slack's, multiplier's)")
    return pair


def _given_constants(problem: Problem, given: Any) -> Array:
    """NaN where none is given. The narrowest key wins, and `bigM` over a Suffix at the same key."""
    option = given if isinstance(given, Mapping) else ComponentMap([(None, given)] * bool(given))
    suffixes = {id(s.parent_block()): s for s in problem.suffixes if s.local_name == "BigM"}
    tables: list[tuple[Any, Any]] = [
        (option, problem.model),
        *((s, s.parent_block()) for s in suffixes.values()),
    ]
    found: dict[int, list[Any]] = {}
    for table, home in tables:
        for key, entry in table.items():
            try:
                found.setdefault(id(home if key is None else key), []).append(_pair(entry))
            except ValueError as error:
                raise OptionError(f"Suffix '{table.name}' holds {entry!r}: {error}.") from error
    result, met = np.full((problem.game.p, 2), np.nan), {id(problem.model)}
    for k in range(problem.game.p if found else 0):
        keys = [id(key) for key in _enclosing(source_of(problem, k))]
        met.update(keys)
        for pair in reversed([pair for key in keys for pair in found.get(key, ())]):
            result[k] = [old if M is None else M for old, M in zip(result[k], pair)]
    for key in option:
        if key is not None and id(key) not in met:
            raise OptionError(
                f"Option 'bigM' names '{key}', which needs no M in this model. Name a follower's "
                "inequality, a follower's bounded variable, or a block that holds them."
            )
    return result


def _enclosing(component: Any) -> Iterator[Any]:
    while component is not None:
        yield component
        yield component.parent_component()
        component = component.parent_block()
