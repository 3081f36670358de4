"""Registers the solvers and transformations with Pyomo."""

from pyomo.core import TransformationFactory

from pyomo_bighype.reformulation.bigm import BigM
from pyomo_bighype.reformulation.duality import Duality
from pyomo_bighype.reformulation.scholtes import Scholtes
from pyomo_bighype.reformulation.sos1 import Sos1
from pyomo_bighype.solvers.hypergradient import HypergradientSolver
from pyomo_bighype.solvers.legacy import register
from pyomo_bighype.solvers.mip import MipSolver
from pyomo_bighype.solvers.persistent import PersistentSolver

register("bighype", HypergradientSolver, "Hypergradient descent for bilevel models")
register("bighype.persistent", PersistentSolver, "Hypergradient descent that keeps its work")
register("bighype.mip", MipSolver, "A bilevel model's KKT conditions as a MIP")

_FORMS = {"bigm": BigM, "sos1": Sos1, "scholtes": Scholtes, "duality": Duality}
for _name, _form in _FORMS.items():
    TransformationFactory.register(f"bighype.{_name}", doc=_form.__doc__)(_form)
