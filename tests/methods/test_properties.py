"""The answer does not depend on how a game is written down. And a sample of the stress test."""

import numpy as np
import pyomo.environ as pyo
import pytest

from tests import stress
from tests.random_games import Wording, flaw, random_game, write

WORDINGS = {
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
}


@pytest.mark.parametrize("seed", range(100, 110))
def test_the_answer_does_not_depend_on_the_wording(seed):
    game = random_game(seed)
    condition, cost = stress.solved(game, None, "bighype")
    for name, wording in WORDINGS.items():
        found = stress.solved(game, wording(game, np.random.default_rng(seed)), "bighype")
        assert found == (condition, pytest.approx(cost, abs=1e-6)), name


def test_a_sample_of_the_stress_test():
    verdicts = [stress.judge(seed) for seed in range(40)]
    assert not [detail for verdict, detail in verdicts if verdict in stress.FAULTS]
    assert sum(verdict in ("global", "infeasible") for verdict, _ in verdicts) >= 37


def test_the_direct_check_finds_a_follower_who_could_gain():
    game = next(g for g in map(random_game, range(50)) if not g.features)
    model, read = write(game)
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(model))
    assert flaw(game, read()) is None
    assert flaw(game, 0.9 * read() + 0.1 * (game.lower + game.upper) / 2) is not None
