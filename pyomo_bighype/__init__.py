"""Bilevel problems and Stackelberg games for Pyomo.

The names in `__all__` are the public interface. Every submodule is private.
"""

from pyomo_bighype import plot
from pyomo_bighype._version import VERSION as __version__
from pyomo_bighype.analysis.comparison import compare
from pyomo_bighype.analysis.derivatives import equilibrium, hypergradient, sensitivity
from pyomo_bighype.analysis.matrices import extract
from pyomo_bighype.analysis.verification import verify
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.formats.reading import read_mps
from pyomo_bighype.formats.writing import write_mps
from pyomo_bighype.modeling.aggregate import Aggregate
from pyomo_bighype.modeling.duals import dual_of
from pyomo_bighype.modeling.players import Follower, Leader
from pyomo_bighype.modeling.shared import SharedConstraint
from pyomo_bighype.solvers import registry as _registry  # noqa: F401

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
