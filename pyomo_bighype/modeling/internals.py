"""Every use of a name that Pyomo keeps private, so that a new Pyomo breaks this file alone."""

from collections.abc import Callable
from contextlib import suppress
from itertools import filterfalse
from operator import attrgetter
from typing import Any

from pyomo.core import value
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.global_set import UnindexedComponent_set
from pyomo.core.base.piecewise import Bound
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.opt.base.solvers import OptSolver

__all__ = [
    "ConstraintData",
    "active_members",
    "attach_symbols",
    "free_variables",
    "graph_points",
    "holding",
    "is_scalar",
    "parse_options",
    "record_solution",
    "stated_bounds",
]


def is_scalar(args: tuple[Any, ...]) -> bool:
    """Whether a component declared with these positional arguments has no index."""
    return not args or (len(args) == 1 and args[0] is UnindexedComponent_set)


def graph_points(piecewise: Any) -> list[tuple[float, float]]:
    """The breakpoints of a `Piecewise` that is an equation, and none for a bound."""
    pairs = zip(piecewise._domain_pts, piecewise._range_pts)
    return [(value(a), value(b)) for a, b in pairs if piecewise._bound_type == Bound.Equal]


def holding(data_class: type) -> Callable[[Any], Any]:
    """A class decorator that makes a component's members instances of `data_class`."""

    def decorate(component_class: Any) -> Any:
        component_class._ComponentDataClass = data_class
        return component_class

    return decorate


def _members(component: Any) -> list[Any]:
    """`component.values()`, without a Python call for each."""
    if component.is_indexed() and not component.is_reference():
        with suppress(KeyError, TypeError):
            return list(map(component._data.__getitem__, component.keys()))
    return list(component.values())


def free_variables(var: Any) -> list[Any]:
    """The members of a Var that are not fixed."""
    return list(filterfalse(attrgetter("_fixed"), _members(var)))


def active_members(component: Any) -> list[Any]:
    """Those of a Constraint or an Objective."""
    return list(filter(attrgetter("_active"), _members(component)))


def stated_bounds(variables: list[Any]) -> list[list[Any]]:
    """Their lower and their upper bounds as they were given, without those of their domains.

    `Var.bounds` takes ten times as long.
    """
    return [list(map(attrgetter(side), variables)) for side in ("_lb", "_ub")]


def attach_symbols(results: Any, symbols: Any) -> None:
    """Tell `model.solutions.load_from` which components the legacy results name."""
    results._smap = symbols
    results._smap_id = None if symbols is None else id(symbols)


def record_solution(model: Any, status: Any, duals: Any, reduced_costs: Any) -> None:
    """Note that the model holds a solution, as `model.solutions.store_to` requires.

    It reads the values from the model. `load_from` would name every variable first, which is slow.
    """
    solution = ModelSolution()
    solution._metadata["status"] = status
    solution._entry["constraint"] = {id(c): (c, {"Dual": dual}) for c, dual in duals.items()}
    solution._entry["variable"] = {id(v): (v, {"Rc": rc}) for v, rc in reduced_costs.items()}
    model.solutions.clear(clear_symbol_maps=False)
    model.solutions.solutions.append(solution)


def parse_options(text: str) -> dict[str, Any]:
    """The options in a string such as "starts=4 seed=1"."""
    return OptSolver._options_string_to_dict(text)
