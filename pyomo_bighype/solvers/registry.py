"""Registers the solvers and transformations with Pyomo."""

from pyomo_bighype.solvers.hypergradient import HypergradientSolver
from pyomo_bighype.solvers.legacy import register

register("bighype", HypergradientSolver, "Hypergradient descent for bilevel models")
