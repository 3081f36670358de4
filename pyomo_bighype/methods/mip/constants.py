"""Chooses each M: the user's, else a proven one, else a guess."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block
from pyomo.gdp import Disjunct

from pyomo_bighype.errors import OptionError
from pyomo_bighype.extraction.hidden import component_of
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.methods.mip.limits import Limits, widened
from pyomo_bighype.modeling.shared import SharedValue
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.presolve.scaling import Scaled

_GUESS = 1e3  # times the slack's or the multiplier's unit
_LEAST = 1e-3  # likewise; a smaller M would be lost in a solver's tolerance
_ROUNDING = 1e-9  # by this share a given M may fall short of the proven one
BIG_M_HELP = (
    "Your own M for the followers' inequalities and bounds. Give one number, or a pair (the "
    "slack's M, the multiplier's M) in which None keeps the derived value. A ComponentMap gives "
    "such a value to each constraint, variable or block, and to all the rest under the key None."
)


class Constants(NamedTuple):
    """Each is shaped (rows of A, 2): the slack's M and the multiplier's, in the user's units."""

    M: Array
    is_proven: Array
    is_given: Array
    unit: Array


class GivenConstants(NamedTuple):
    """`M` is shaped as in `Constants`, with NaN for none. `source` says where it is from."""

    M: Array
    source: str
    notes: list[str]


def choose_constants(scaled: Scaled, limits: Limits, given: Array) -> Constants:
    p = scaled.game.p
    unit = np.c_[scaled.row_scale[:p], scaled.multiplier_scale[:p]]
    needed = np.c_[limits.slack, limits.multiplier]
    ours = np.where(np.isfinite(needed), np.maximum(needed, _LEAST), _GUESS) * unit
    is_given = ~np.isnan(given)
    M = np.where(is_given, given, widened(ours.ravel()).reshape(-1, 2))
    is_proven = (needed * unit * (1 - _ROUNDING) <= M) | (needed[:, 1:] == 0)
    return Constants(M, is_proven, is_given, unit)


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


def given_constants(problem: Problem, given: Any) -> GivenConstants:
    """The narrowest key wins, and the option `bigM` over a Suffix at the same key.

    GDP reads a Suffix of the same name. Its entry for a block that holds a Disjunct is GDP's.
    """
    option = given if isinstance(given, Mapping) else ComponentMap([(None, given)] * bool(given))
    suffixes = {id(s): s for s in problem.suffixes if s.local_name == "BigM"}
    found: dict[int, list[tuple[str, Any]]] = {}
    for key, entry in option.items():
        found[id(problem.model if key is None else key)] = [("the option bigM", entry)]
    notes = []
    for suffix in suffixes.values():
        for key, entry in suffix.items():
            if _holds_a_disjunct(scope := suffix.parent_block() if key is None else key):
                notes.append(
                    f"The M of {entry} in Suffix '{suffix.name}' is left to the disjunctions."
                )
            else:
                found.setdefault(id(scope), []).append((f"Suffix '{suffix.name}'", entry))
    result, met, sources = np.full((problem.game.p, 2), np.nan), {id(problem.model)}, set()
    for k in range(problem.game.p if found else 0):
        keys = [id(key) for key in _enclosing(source_of(problem, k))]
        met.update(keys)
        for source, entry in reversed([given for key in keys for given in found.get(key, ())]):
            try:
                result[k] = [old if M is None else M for old, M in zip(result[k], _pair(entry))]
            except ValueError as error:
                raise OptionError(f"{source} holds {entry!r}: {error}.") from error
            sources.add(source)
    for key in option:
        if key is not None and id(key) not in met:
            raise OptionError(
                f"Option 'bigM' names '{key}', which needs no M in this model. Name a follower's "
                "inequality, a follower's bounded variable, or a block that holds them."
            )
    return GivenConstants(result, " or ".join(sorted(sources)), notes[:1])


def _holds_a_disjunct(component: Any) -> bool:
    """A transformed Disjunct stays in its block, deactivated."""
    if component.ctype is not Block:
        return False
    blocks = component.values() if component.is_indexed() else [component]
    return any(True for block in blocks for _ in block.component_objects(Disjunct, active=None))


def _enclosing(component: Any) -> Iterator[Any]:
    component = component_of(component)
    while component is not None:
        yield component
        yield component.parent_component()
        component = component.parent_block()
