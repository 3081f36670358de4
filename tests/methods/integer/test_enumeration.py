"""Seeded random games with integer followers agree with plain enumeration."""

import pytest
from integer_games import DISGUISES, KINDS, SOLVERS, disagreement, draw, enumerated


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_random_game_in_each_disguise(kind, solver):
    first = len(DISGUISES) * SOLVERS.index(solver)
    faults = [disagreement(kind, seed, how, solver) for seed, how in enumerate(DISGUISES, first)]
    assert not any(faults), faults


def test_the_games_are_no_single_level_problems():
    """In most of them the leader would do better if the followers did not care."""
    games = [draw("general", seed) for seed in range(12)]
    optima = [enumerated(game) for game in games]
    for game in games:
        game.followers[0].c[:] = 0
    assert sum(enumerated(game) != optimum for game, optimum in zip(games, optima)) > 6
