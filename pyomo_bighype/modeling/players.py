"""The blocks that say who decides what."""

from typing import TYPE_CHECKING, Any

from pyomo.core import Objective, SOSConstraint
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.component import ModelComponentFactory

from pyomo_bighype.errors import BilevelError

if TYPE_CHECKING:  # `declare_custom_block` defines both at run time
    Leader: Any = ...
    Follower: Any = ...


@declare_custom_block("Leader")
class LeaderData(BlockData):
    """A block for the player who decides first.

    The leader also owns whatever stands outside every `Follower`, so this block is optional.
    """


@declare_custom_block("Follower")
class FollowerData(BlockData):
    """A block for a player who replies to the leader, with its own variables and one objective.

    `Follower()` is one player, and `Follower(index)` is one for each member of the index. Like any
    Pyomo block it takes `rule=`, or acts as a decorator. Its objective may use any player's
    variables, and its constraints may use its own and the leader's.
    """

    # Most solvers refuse a model with several objectives. Those that would pick one of them ask
    # each block for its component types (the NL writer) or its SOS constraints (the legacy direct
    # interfaces), so those two questions raise while the model is still bilevel.

    def collect_ctypes(self, *args: Any, **kwargs: Any) -> Any:
        self._refuse_ordinary_solver()
        return super().collect_ctypes(*args, **kwargs)

    def component_data_objects(self, ctype: Any = None, *args: Any, **kwargs: Any) -> Any:
        if ctype is SOSConstraint:
            self._refuse_ordinary_solver()
        return super().component_data_objects(ctype, *args, **kwargs)

    def _refuse_ordinary_solver(self) -> None:
        own = next(self.component_data_objects(Objective, active=True), None)
        everyone = self.model().component_data_objects(Objective, active=True)
        if own is not None and any(objective is not own for objective in everyone):
            raise BilevelError(
                f"'{self.name}' is a Follower, which an ordinary solver or writer would treat as "
                "part of one problem. Use SolverFactory('bighype'), or first apply "
                "TransformationFactory('bighype.bigm')."
            )


Leader.__doc__, Follower.__doc__ = LeaderData.__doc__, FollowerData.__doc__
ModelComponentFactory.register("The leader of a bilevel model.")(Leader)
ModelComponentFactory.register("A follower in a bilevel model.")(Follower)
