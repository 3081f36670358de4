"""Which linear algebra serves a game."""

from pyomo_bighype.followers.newton.kernel import loading
from pyomo_bighype.followers.newton.lu_system import LuSystem
from pyomo_bighype.followers.newton.system import Step, System
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import Timer

_LEAST_FOLLOWERS, _LEAST_ORDER = 4, 400  # smaller games gain nothing from the kernel
_MOST_AGGREGATES = 400  # the Schur complement is dense
_LARGEST_BLOCK = 2000  # variables and equalities; a schedule is planned in Python
_MOST_PRODUCTS = 2_000_000  # a schedule lists each multiplication
# A step by LU takes 0.6 microseconds more than the kernel's for each variable and equality. So one
# solve of this order repays the 0.6 s in which the kernel loads,
_LARGE_ORDER = 4000
# and so do steps whose orders add up to the first of these. The second repays 7 s of compiling.
_WORK_OF_LOADING, _WORK_OF_COMPILING = 1_000_000, 12_000_000


def system_for(game: Game, timer: Timer) -> System:
    """The kernel for groups of like followers with few aggregates, and one LU otherwise.

    A middling game waits for the kernel only once the process has lost as much time without it.
    """
    order = game.n + game.r
    if game.N < _LEAST_FOLLOWERS or order < _LEAST_ORDER or len(game.coupling) > _MOST_AGGREGATES:
        return LuSystem(game)
    may_compile = order >= _LARGE_ORDER or _StandIn.work >= _WORK_OF_COMPILING
    if not (may_compile or loading.is_loaded() or _StandIn.work >= _WORK_OF_LOADING):
        return _StandIn(game)
    from pyomo_bighype.followers.newton.kernel.groups import find_groups
    from pyomo_bighype.followers.newton.kernel.lockstep import LockstepKernel
    from pyomo_bighype.followers.newton.kernel.plan import make_plan
    from pyomo_bighype.followers.newton.kernel.system import KernelSystem

    groups = find_groups(game)
    sizes = [group.block.n + group.block.rows - group.block.p for group in groups]
    few = len(groups) - game.is_price_player.sum() <= max(2, game.N // 3)
    small = max(sizes) <= _LARGEST_BLOCK
    if few and small and max(len(group.own) for group in groups) ** 1.5 <= _MOST_PRODUCTS:
        plans = [make_plan(group.block) for group in groups]
        if max(plan.work for plan in plans) <= _MOST_PRODUCTS:
            if loading.kernel(timer, may_compile):
                kind = KernelSystem if order >= _LARGE_ORDER else LockstepKernel
                return kind(game, list(zip(groups, plans)), timer)
            return _StandIn(game)
    return LuSystem(game)


class _StandIn(LuSystem):
    """Serves where the kernel might. `work` adds up the orders of such steps in this process."""

    work = 0

    def step(self, state: Array, mu: float, reg: float) -> Step:
        _StandIn.work += self._game.n + self._game.r
        return super().step(state, mu, reg)
