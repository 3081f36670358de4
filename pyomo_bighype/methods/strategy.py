"""How a game is searched. Every choice, and every threshold behind one, is made here."""

from dataclasses import dataclass
from enum import Enum

from pyomo_bighype.game import structure
from pyomo_bighype.game.game import Game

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
    PRICING = "iterated local search on extrapolated equilibria of linear followers"


@dataclass(frozen=True)
class Strategy:
    plan: Plan
    starts: int
    flips: int  # how many rows of the best optimum are made to change sides, one at a time
    has_ties: bool  # whether a follower may be indifferent between replies
    polishes: bool  # whether a descent ends with a search over active sets

    def __str__(self) -> str:
        parts = [self.plan.value, f"{self.starts} start{'s' * (self.starts != 1)}"]
        parts += ["ties broken for the leader"] * (self.has_ties and self.polishes)
        parts += ["an exact finish on the active set"] * self.polishes
        return "; ".join(parts + [f"up to {self.flips} flips of a row"] * bool(self.flips))


def is_dense(game: Game) -> bool:
    """Whether dense linear algebra serves the KKT conditions of all followers together."""
    return game.ranks.size == 1 and structure.unknowns(game) <= _DENSE_UNKNOWNS


def choose_strategy(game: Game, starts: int | None = None, plan: Plan | None = None) -> Strategy:
    """The strategy for a game. `starts` is the user's option, and a test can force the `plan`."""
    unknowns = structure.unknowns(game)
    has_ties = bool(game.ranks.max(int(structure.may_be_indifferent(game).any())))
    is_penalised = len(structure.leader_constraints(game).others) > 0
    is_tiny = unknowns <= _TINY_UNKNOWNS
    is_pricing = structure.has_linear_followers(game) and game.objective.degree[0] > 1
    if plan is not None:
        pass
    elif is_pricing and not is_tiny:
        plan = Plan.PRICING
    elif is_dense(game):
        plan = Plan.ACTIVE_SET
    elif game.m <= (_DENSE_DECISIONS if has_ties else _FEW_DECISIONS):
        plan = Plan.BFGS
    else:
        plan = Plan.LBFGS if has_ties or is_penalised else Plan.DIAGONAL
    polishes = game.ranks.size == 1 and plan is not Plan.DIAGONAL
    polishes &= unknowns <= (_UNKNOWNS_TO_BREAK_TIES if has_ties else _UNKNOWNS_TO_LAND)
    usual, flips = 1 + (has_ties or unknowns <= _CHEAP_UNKNOWNS), 0
    if plan is Plan.ACTIVE_SET:
        usual, flips = (6, 16) if is_tiny else (3, 3)
    return Strategy(plan, starts or (usual if game.m else 1), flips, has_ties, polishes)
