"""The kernel for games that an `LuSystem` serves until the kernel has been loaded."""

from pyomo_bighype.followers.newton.kernel.system import KernelSystem
from pyomo_bighype.numerics.arrays import Array


class LockstepKernel(KernelSystem):
    """It takes the steps of an `LuSystem`, so that the answer does not depend on earlier solves."""

    def iterate_locally(self, state: Array, mu: float, reg: float) -> None:
        """Other inexact equilibria would lead the descent to other local optima."""
