"""Which player owns each variable, constraint and objective."""

from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Constraint, Objective, SOSConstraint, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.piecewise import PiecewiseData

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.modeling.duals import Multipliers
from pyomo_bighype.modeling.internals import active_members, free_variables
from pyomo_bighype.modeling.players import FollowerData, LeaderData
from pyomo_bighype.modeling.shared import SharedConstraint
from pyomo_bighype.numerics.checkpoints import checkpoint


@dataclass(eq=False)
class Player:
    """One player's active components. Fixed variables are data, and are left out."""

    block: Any
    variables: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)

    @property
    def title(self) -> str:
        is_follower = isinstance(self.block, FollowerData)
        return f"Follower '{self.block.name}'" if is_follower else "The leader"

    def holds_variables(self) -> bool:
        """Whether it has any, be they all fixed."""
        held = self.block.component_data_objects(Var, active=True)
        return bool(self.variables) or any(
            type(variable.parent_component()) is not Multipliers for variable in held
        )

    def objective(self) -> Any:
        """The player's one objective."""
        if len(self.objectives) == 1:
            return self.objectives[0]
        if not self.objectives:
            raise BilevelError(f"{self.title} has no active objective. Give it one Objective.")
        names = ", ".join(f"'{objective.name}'" for objective in self.objectives[:4])
        raise BilevelError(
            f"{self.title} has several active objectives: {names}. Deactivate all but one, or "
            "declare each follower's objective inside its Follower block."
        )


class Players:
    """The players of a model."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
            raise BilevelError(
                f"'{getattr(model, 'name', model)}' is not a constructed Pyomo model. "
                "Pass a ConcreteModel, or the result of create_instance()."
            )
        self.model = model
        self.leader = Player(model)
        self.followers: list[Player] = []
        self.shared: list[Any] = []
        self.ordered_sets: list[Any] = []  # the leader's
        self.suffixes: list[Any] = []
        self.multipliers: list[Any] = []
        self._owner: dict[int, Player] = {}  # by the id of each component
        # Until a Reference is met no component can be met twice, and claims are only listed.
        self._claims: list[tuple[list[Any], Player]] | None = []
        self._retired: list[Any] = []
        self._seen = {id(model)}
        self._restated: set[int] = set()  # blocks whose own variables play no part
        # What stands outside both kinds of block is the leader's unless a follower refers to it.
        outside: list[tuple[list[Any], list[Any], bool]] = []
        self._scan(model, self.leader, outside, isinstance(model, LeaderData))
        self._dormant = {
            id(variable): inner
            for block in self._retired
            for inner in block.block_data_objects(active=None)
            if isinstance(inner, FollowerData)
            for variable in inner.component_data_objects(Var)
        }
        for members, target, declared in outside:
            free = members
            if not declared:
                free = [c for c in free if id(c) not in self._owner and id(c) not in self._dormant]
            self._claim(free, target, self.leader)

    def _scan(self, block: Any, player: Player, outside: list[Any], declared: bool) -> None:
        for component in block.component_objects(descend_into=False):
            kind = component.ctype
            if component.is_reference():
                self._check_claims()
            if kind is Block:
                for child in component.values():
                    self._enter(child, player, outside, declared)
                continue
            if type(component) is Multipliers:
                self.multipliers += component.values()
                continue
            if kind is Var:
                members = free_variables(component)
                target = player.variables
                if component.is_reference():
                    members = [v for v in members if type(v.parent_component()) is not Multipliers]
            elif kind is Constraint or kind is Objective:
                members = active_members(component)
                target = player.constraints if kind is Constraint else player.objectives
                if isinstance(component, SharedConstraint):
                    self._share(members, player)
                    continue
            elif kind is SOSConstraint:
                members, target = [s for s in component.values() if s.active], self.ordered_sets
                if members and player is not self.leader:
                    raise BilevelError(
                        f"SOSConstraint '{members[0].name}' makes follower '{player.block.name}' "
                        "nonconvex. Only the leader may have one: state it with binary variables, "
                        "as Piecewise does with pw_repn='CC', and use SolverFactory('bighype.mip')."
                    )
            else:
                self._check_other(component)
                continue
            if player is self.leader:
                outside.append((members, target, declared))
            else:
                self._claim(members, target, player)

    def _enter(self, block: Any, player: Player, outside: list[Any], declared: bool) -> None:
        is_follower, is_leader = isinstance(block, FollowerData), isinstance(block, LeaderData)
        if not block.active:
            self._retired.append(block)
            return
        if (is_follower or is_leader) and player is not self.leader:
            raise BilevelError(
                f"'{block.name}' is a player inside follower '{player.block.name}', which makes "
                "a third level. Only two are supported: declare it outside every Follower."
            )
        if is_follower:
            if id(block) in self._seen:  # reached again through a Reference
                return
            self._seen.add(id(block))
            checkpoint()
            player = Player(block)
            self.followers.append(player)
        if player is not self.leader and isinstance(block, PiecewiseData):
            from pyomo_bighype.extraction.piecewise import restated  # it imports this module

            if relations := restated(block):
                player.constraints += relations
                self._restated.add(id(block))
                return
        self._scan(block, player, outside, declared or is_leader)

    def _check_claims(self) -> None:
        """From here on, look up the owner of each component that is claimed."""
        for members, player in self._claims or ():
            self._owner.update(dict.fromkeys(map(id, members), player))
        self._claims = None

    def _claim(self, members: list[Any], target: list[Any], player: Player) -> None:
        if self._claims is not None:
            self._claims.append((members, player))
            target += members
            return
        owner = self._owner
        for member in members:
            other = owner.get(id(member))
            if other is None:
                owner[id(member)] = player
                target.append(member)
            elif other is not player:
                raise BilevelError(
                    f"'{member.name}' has two owners. {other.title} holds it. {player.title} "
                    "holds it too. Remove the Reference from the player who does not decide it."
                )

    def _share(self, members: list[Any], player: Player) -> None:
        if members and player is not self.leader:
            raise BilevelError(
                f"SharedConstraint '{members[0].name}' is inside follower "
                f"'{player.block.name}'. Declare it outside the followers."
            )
        self._claim(members, self.shared, self.leader)

    def _check_other(self, component: Any) -> None:
        if not isinstance(component, ActiveComponent) or not component.active:
            return
        if component.ctype is Suffix:
            if component.local_name != "sosno" or not len(component):
                self.suffixes.append(component)
                return
        elif not any(member.active for member in component.values()):
            return
        raise BilevelError(
            f"'{component.name}' is a {component.ctype.__name__}, which a bilevel model cannot "
            "hold. Deactivate it, or transform it into ordinary variables and constraints."
        )

    def adopt(self, variable: Any) -> Player:
        """The owner of a variable that an active expression uses, but no active block holds."""
        name = variable.name
        self._check_claims()
        if variable.ctype is not Var:
            raise BilevelError(
                f"'{name}' is a {variable.ctype.__name__}, not a Var. Transform the model first."
            )
        if (follower := self._dormant.get(id(variable))) is not None:
            raise BilevelError(
                f"'{name}' is in use, but its follower '{follower.name}' is deactivated. "
                "Fix the variable, or activate the follower."
            )
        block = variable.parent_block()
        if id(block) in self._restated:
            raise BilevelError(
                f"'{name}' is in use, but a follower's Piecewise is solved without its weights. "
                "Use its two variables only, or give it pw_repn='CC'."
            )
        while block is not None and block is not self.model:
            if isinstance(block, FollowerData):
                break
            block = block.parent_block()
        for player in (self.leader, *self.followers):
            if player.block is block:
                self._claim([variable], player.variables, player)
                return player
        raise BilevelError(
            f"'{name}' is in use, but is no part of model '{self.model.name}'. "
            "Add it to the model, or fix it."
        )
