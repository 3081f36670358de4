"""Which linear algebra serves a game."""

from pyomo_bighype.followers.newton.kernel import loading
from pyomo_bighype.followers.newton.kernel.groups import find_groups
from pyomo_bighype.followers.newton.kernel.plan import make_plan
from pyomo_bighype.followers.newton.kernel.system import KernelSystem
from pyomo_bighype.followers.newton.lu_system import LuSystem
from pyomo_bighype.followers.newton.system import System
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.timer import Timer

_LEAST_FOLLOWERS, _LEAST_ORDER = 4, 400  # smaller games compile nothing
_MOST_AGGREGATES = 400  # the Schur complement is dense
_LARGEST_BLOCK = 2000  # variables and equalities; a schedule is planned in Python
_MOST_PRODUCTS = 2_000_000  # a schedule lists each multiplication


def system_for(game: Game, timer: Timer) -> System:
    """The kernel for groups of like followers with few aggregates, and SciPy's LU otherwise."""
    many = game.N >= _LEAST_FOLLOWERS and game.n + game.r >= _LEAST_ORDER
    if many and len(game.coupling) <= _MOST_AGGREGATES:
        groups = find_groups(game)
        sizes = [group.block.n + group.block.rows - group.block.p for group in groups]
        few = len(groups) - game.is_price_player.sum() <= max(2, game.N // 3)
        small = max(sizes) <= _LARGEST_BLOCK
        if few and small and max(len(group.own) for group in groups) ** 1.5 <= _MOST_PRODUCTS:
            plans = [make_plan(group.block) for group in groups]
            if max(plan.work for plan in plans) <= _MOST_PRODUCTS and loading.kernel(timer):
                return KernelSystem(game, list(zip(groups, plans)), timer)
    return LuSystem(game)
