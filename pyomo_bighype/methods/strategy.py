"""How a game is searched. Every choice, and every threshold behind one, is made here."""

from dataclasses import dataclass
from enum import Enum

from pyomo_bighype.followers.blocks.structure import find_blocks
from pyomo_bighype.game import structure
from pyomo_bighype.game.game import Game
from pyomo_bighype.methods.linear.choice import linear_plan

_DENSE_UNKNOWNS = 320  # up to here a dense SQP step on an active set takes a few milliseconds
_FEW_DECISIONS = 20  # BFGS learns this many curvatures sooner than diagonal steps converge
_DENSE_DECISIONS = 100  # beyond this, the QP of a BFGS step costs more than an equilibrium
# Linear programs over all followers' KKT conditions are slow. They are worth far more where they
# break ties than where they only land on a kink.
_UNKNOWNS_TO_BREAK_TIES, _UNKNOWNS_TO_LAND = 300_000, 5000
_CHEAP_UNKNOWNS = 4000  # up to here a second start takes under a second
_TINY_UNKNOWNS = 100  # up to here a start takes some hundredths of a second


class Plan(Enum):
    """The kinds of search, each with its description in the log."""

    ACTIVE_SET = "BFGS on smoothed equilibria, then SQP over neighbouring active sets"
    BFGS = "BFGS on ever less smoothed equilibria"
    LBFGS = "limited-memory BFGS on ever less smoothed equilibria"
    DIAGONAL = "diagonal secant steps on ever less smoothed equilibria"
    SIMPLEX = "iterated local search over the vertices of linear followers"
    RELAXATION = "Newton steps on ever tighter relaxations of an equilibrium of independent blocks"


BARRIER_PLANS = (Plan.ACTIVE_SET, Plan.BFGS, Plan.LBFGS, Plan.DIAGONAL)


@dataclass(frozen=True)
class Strategy:
    plan: Plan
    starts: int
    most_starts: int  # where the first have found nothing feasible, or only different optima
    flips: int  # how many rows of the best optimum are made to change sides, one at a time
    has_ties: bool  # whether a follower may be indifferent between replies
    polishes: bool  # whether the answer is put exactly on its kinks, and tested by an LPEC

    def __str__(self) -> str:
        parts = [self.plan.value]
        if self.plan in BARRIER_PLANS:
            more = f" to {self.most_starts}" * (self.most_starts > self.starts)
            parts.append(f"{self.starts}{more} start{'s' * (self.most_starts != 1)}")
        parts += [f"up to {self.flips} flips of a row"] * bool(self.flips)
        parts += ["ties broken for the leader"] * (self.has_ties and self.polishes)
        weaker = "relaxed" if self.plan is Plan.RELAXATION else "smoothed"
        test = "an LPEC" if self.polishes else f"the {weaker} hypergradient"
        return "; ".join([*parts, f"stationarity tested by {test}"])


def hard_unknowns(game: Game) -> int:
    """The unknowns of the KKT conditions, less those that no choice of active set involves."""
    return structure.unknowns(game) - int(game.ranks.sum(len(structure.implicit_variables(game))))


def is_dense(game: Game) -> bool:
    """Whether dense quadratic programs serve the KKT conditions of all followers together."""
    is_small = (
        hard_unknowns(game) <= _DENSE_UNKNOWNS and structure.unknowns(game) <= _CHEAP_UNKNOWNS
    )
    return game.ranks.size == 1 and is_small


def affords_one_program(game: Game, strategy: Strategy) -> bool:
    """Whether a linear program over all players' constraints is little beside the search."""
    return game.ranks.size == 1 and strategy.polishes


def choose_strategy(
    game: Game, starts: int | None = None, plan: Plan | None = None, by_barrier: bool = False
) -> Strategy:
    """The strategy for a game, with the user's `starts`. A test can force the `plan`.

    `by_barrier` rules out the plans that need a special structure.
    """
    unknowns, is_tiny = structure.unknowns(game), hard_unknowns(game) <= _TINY_UNKNOWNS
    has_ties = bool(game.ranks.max(int(structure.may_be_indifferent(game).any())))
    if plan is None or (by_barrier and plan not in BARRIER_PLANS):
        special = None if by_barrier or (is_tiny and is_dense(game)) else _special_plan(game)
        plan = special or _barrier_plan(game, has_ties)
    polishes = game.ranks.size == 1 and plan not in (Plan.DIAGONAL, Plan.RELAXATION)
    polishes &= unknowns <= (_UNKNOWNS_TO_BREAK_TIES if has_ties else _UNKNOWNS_TO_LAND)
    least = most = 1 + (has_ties or unknowns <= _CHEAP_UNKNOWNS)
    flips = 0
    if plan is Plan.ACTIVE_SET:
        least, flips = (6, 16) if is_tiny else (3, 3)
    elif game.ranks.size > 1 and is_tiny:  # as many as one process would take
        least = most = 6
    if plan in (Plan.ACTIVE_SET, Plan.BFGS) and unknowns <= _CHEAP_UNKNOWNS:
        most = 4 * least
    if starts or not game.m:
        least = most = starts or 1
    return Strategy(plan, least, most, flips, has_ties, polishes or plan is Plan.SIMPLEX)


def _special_plan(game: Game) -> Plan | None:
    if linear_plan(game):
        return Plan.SIMPLEX
    return Plan.RELAXATION if not is_dense(game) and find_blocks(game) is not None else None


def _barrier_plan(game: Game, has_ties: bool) -> Plan:
    if is_dense(game):
        return Plan.ACTIVE_SET
    if game.m <= (_DENSE_DECISIONS if has_ties else _FEW_DECISIONS):
        return Plan.BFGS
    is_penalised = len(structure.leader_constraints(game).others) > 0
    return Plan.LBFGS if has_ties or is_penalised else Plan.DIAGONAL
