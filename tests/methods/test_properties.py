"""The answer does not depend on how a game is written down. And a sample of the stress test."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

pytest.importorskip("pyscipopt")

from tests import stress
from tests.game_families import market
from tests.random_games import Player, RandomGame, Rows, Wording, flaw, random_game
from tests.scip_reference import optimum

WORDINGS = {
    "plain": lambda game, random: Wording(),
    "order and names": lambda game, random: Wording(shuffle=True, prefix="other"),
    "senses": lambda game, random: Wording(maximise=True),
    "units of the objectives": lambda game, random: Wording(
        cost_units=10 ** random.uniform(-6, 6, 1 + len(game.followers))
    ),
    "units of the variables": lambda game, random: Wording(
        variable_units=10 ** random.uniform(-6, 6, len(game.lower))
    ),
    "scales of the constraints": lambda game, random: Wording(row_spread=6),
    "redundant constraints": lambda game, random: Wording(redundant=True),
    "loose limits": lambda game, random: Wording(loose=1e9),
    "unpaid penalties": lambda game, random: Wording(unpaid=1e8),
    "paid penalties": lambda game, random: Wording(paid=1e6),
}
Condition = pyo.TerminationCondition


@pytest.mark.parametrize("seed", range(100, 104))
def test_every_wording_reaches_scips_optimum(seed):
    game = random_game(seed)
    best = optimum(game).cost
    for name, wording in WORDINGS.items():
        claim, _, is_verified = stress.solved(game, wording(game, np.random.default_rng(seed)))
        if best == math.inf:
            assert claim.point is None, name
            continue
        assert claim.condition == Condition.locallyOptimal and is_verified, name
        assert flaw(game, claim.point) is None, name
        assert game.leader.cost(claim.point) == pytest.approx(best, abs=1e-4), name


def test_a_sample_of_the_stress_test():
    trials = [stress.judge(seed) for seed in range(11)]
    assert not [trial.detail for trial in trials if trial.verdict in stress.FAULTS]
    assert sum(trial.verdict in stress.RIGHT for trial in trials) >= 8


def tracking(leader_cost, curvature=0.0, highest=2.0):
    """The reply to x in [-1, highest] is y = max(x, 0)."""
    none = Rows(np.zeros((0, 2)), np.zeros(0), np.zeros(0, dtype=bool))
    follower = Player(np.array([1]), np.array([[0.0, -1], [-1, 1]]), np.zeros(2), none)
    leader = Player(np.array([0]), np.diag([curvature, 0]), np.array(leader_cost, float), none)
    return RandomGame(leader, [follower], np.array([-1.0, 0]), np.array([highest, np.inf]))


RIDGE = tracking([1, -2])  # the cost is -|x|
CAP = tracking([0, 0], curvature=-1)  # the cost is -x^2 / 2


@pytest.mark.parametrize(
    ("game", "condition", "point", "verdict"),
    [
        (RIDGE, "locallyOptimal", [2, 2], "global"),
        (RIDGE, "locallyOptimal", [-1, 0], "local"),
        (RIDGE, "optimal", [-1, 0], "false claim"),
        (RIDGE, "locallyOptimal", [-0.99, 0], "false claim"),
        (RIDGE, "locallyOptimal", [0, 0], "false claim"),
        (RIDGE, "feasible", [0, 0], "feasible"),
        (RIDGE, "locallyOptimal", [2, 2.001], "false claim"),
        (RIDGE, "infeasible", None, "false claim"),
        (RIDGE, "unbounded", None, "false claim"),
        (RIDGE, "noSolution", None, "unsolved"),
        (CAP, "locallyOptimal", [0, 0], "false claim"),
        (tracking([1, -2], highest=np.inf), "unbounded", None, "unbounded"),
        (tracking([0, 1], highest=np.inf), "unbounded", None, "false claim"),
    ],
)
def test_the_stress_test_tells_true_claims_from_false_ones(game, condition, point, verdict):
    claim = stress.Claim(Condition(condition), point and np.array(point, dtype=float))
    assert stress.verdict_on(game, claim)[0] == verdict


def test_the_direct_check_finds_a_price_that_does_not_clear():
    game = market(1)
    point = optimum(game).point
    assert flaw(game, point) is None
    point[list(game.followers[0].prices.values())] += 20  # above the price of shed load
    assert "could gain" in flaw(game, point)
