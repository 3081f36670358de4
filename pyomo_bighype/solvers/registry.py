"""Registers the solvers and transformations with Pyomo. Only `"bighype"` is imported at once."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from importlib import import_module
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core import TransformationFactory

from pyomo_bighype.solvers.hypergradient import HypergradientSolver
from pyomo_bighype.solvers.legacy import legacy_class

_SOLVERS = {
    "bighype.persistent": (
        "solvers.persistent.PersistentSolver",
        "Hypergradient descent that keeps its work",
    ),
    "bighype.mip": ("solvers.mip.MipSolver", "A bilevel model's KKT conditions as a MIP"),
}
_TRANSFORMATIONS = {
    "bighype.bigm": ("reformulation.bigm.BigM", "The followers' KKT conditions, with binaries"),
    "bighype.sos1": ("reformulation.sos1.Sos1", "The followers' KKT conditions, with SOS1 sets"),
    "bighype.scholtes": (
        "reformulation.scholtes.Scholtes",
        "The followers' KKT conditions, with complementarity relaxed",
    ),
    "bighype.duality": (
        "reformulation.duality.Duality",
        "The followers' primal and dual feasibility, and strong duality",
    ),
}


class _Deferred:
    """Stands for a class in one of Pyomo's factories, and imports it at its first use."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self._load = load

    @cached_property
    def __wrapped__(self) -> Any:
        return self._load()

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name in ("_load", "__wrapped__"):  # as in a copy that is not filled yet
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, self.__wrapped__)

    def __mro_entries__(self, bases: tuple[Any, ...]) -> tuple[type]:
        return (self.__wrapped__,)


def _imported(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"pyomo_bighype.{module}"), name)


def _offer(name: str, solver: Any, legacy: Any, description: str) -> None:
    """In both of Pyomo's factories of solvers."""
    SolverFactory.register(name, doc=description)(solver, legacy)


def _defer_solver(name: str, path: str, description: str) -> None:
    @cache
    def load() -> Any:
        _offer(name, solver := _imported(path), legacy_class(solver), description)
        return solver

    _offer(name, _Deferred(load), _Deferred(lambda: legacy_class(load())), description)


_offer(
    "bighype",
    HypergradientSolver,
    legacy_class(HypergradientSolver),
    "Hypergradient descent for bilevel models",
)
for _name, (_path, _description) in _SOLVERS.items():
    _defer_solver(_name, _path, _description)
for _name, (_path, _description) in _TRANSFORMATIONS.items():
    TransformationFactory.register(_name, doc=_description)(_Deferred(partial(_imported, _path)))
