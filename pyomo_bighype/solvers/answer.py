"""What a solver found."""

from dataclasses import dataclass, field
from typing import Any

from pyomo_bighype.extraction.loader import Loader
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import Array


@dataclass(eq=False)
class Answer:
    """`point` is verified, or None. `objective` and `bound` are in the user's sense and units.

    `leader_duals` are the derivatives of the game's minimised objective in the binding side of
    each of the leader's constraints, and in the binding bound of each x, in the model's own units.
    """

    termination: Termination
    message: str
    problem: Problem | None = None
    point: Point | None = None
    objective: float | None = None
    bound: float | None = None
    info: dict[str, Any] = field(default_factory=dict)  # becomes `results.extra_info`
    leader_duals: tuple[Array, Array] | None = None

    def loader(self) -> Loader:
        return Loader(self.problem, self.point, self.message, self.leader_duals)
