"""Bilevel problems and Stackelberg games for Pyomo.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from pyomo_bighype import _scipy  # noqa: F401  (before any module that imports SciPy)
from pyomo_bighype._version import VERSION as __version__
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.modeling.aggregate import Aggregate
from pyomo_bighype.modeling.duals import dual_of
from pyomo_bighype.modeling.players import Follower, Leader
from pyomo_bighype.modeling.shared import SharedConstraint
from pyomo_bighype.solvers import registry as _registry  # noqa: F401

if TYPE_CHECKING:
    from pyomo_bighype import plot
    from pyomo_bighype.analysis.comparison import compare
    from pyomo_bighype.analysis.derivatives import equilibrium, hypergradient, sensitivity
    from pyomo_bighype.analysis.matrices import extract
    from pyomo_bighype.analysis.verification import verify
    from pyomo_bighype.formats.reading import read_mps
    from pyomo_bighype.formats.writing import write_mps

# These are imported from their modules at their first use.
_DEFERRED = {
    "compare": "analysis.comparison",
    "equilibrium": "analysis.derivatives",
    "extract": "analysis.matrices",
    "hypergradient": "analysis.derivatives",
    "read_mps": "formats.reading",
    "sensitivity": "analysis.derivatives",
    "verify": "analysis.verification",
    "write_mps": "formats.writing",
}

__all__ = [
    "Aggregate",
    "BilevelError",
    "Follower",
    "Leader",
    "SharedConstraint",
    "__version__",
    "compare",
    "dual_of",
    "equilibrium",
    "extract",
    "hypergradient",
    "plot",
    "read_mps",
    "sensitivity",
    "verify",
    "write_mps",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__} - {"Any", "TYPE_CHECKING"})


if not TYPE_CHECKING:  # a type checker would take it to provide every misspelt name

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return _import_module(f"{__name__}.plot")
        if name not in _DEFERRED:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"{__name__}.{_DEFERRED[name]}"), name)
        return globals()[name]
