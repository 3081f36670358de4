"""Says which parts of an infeasible game conflict, by solving it without some of them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_bighype.certify.conflicts import conflict
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.methods.mip.explanations import listed
from pyomo_bighype.methods.mip.forms import add_sos1, replace_binary_products
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import Label, Program
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.presolve.scaling import Scaled, rescale

_NAMED = 8  # the most parts that a message lists


def why_infeasible(game: Game, is_infeasible: Callable[[Program], bool], timer: Timer) -> str:
    """The parts named are irreducible, unless the timer runs out first."""
    if found := conflict(game, timer):
        return f"{found} Relax one of them."
    names, scaled = game.names, rescale(game)
    parts = [Label("leader", k) for k in range(len(game.lower))]
    parts += [Label("integer", j) for j in np.flatnonzero(game.x_integer).tolist()]
    parts += [Label("objective", 0)] * bool(np.isinf(game.objective.degree[0]))
    parts = _irreducible(parts, lambda kept: is_infeasible(_equilibria(scaled, kept, timer)))
    if not parts:
        costs = listed([f"'{names.cost(i)}'" for i in range(game.N)], _NAMED)
        return f"The followers have no equilibrium: check that {costs} cannot improve for ever."
    if parts == [Label("objective", 0)]:
        return f"'{names.objective()}' is undefined at every equilibrium. Correct it."
    titles = {
        "leader": lambda k: f"'{names.constraint(k)}'",
        "integer": lambda j: f"a whole value of '{names.x(j)}'",
        "objective": lambda _: f"a defined '{names.objective()}'",
    }
    named = list(dict.fromkeys(titles[kind](number) for kind, number in parts))
    opening = "No equilibrium within the leader's bounds allows"
    if len(named) == 1:
        return f"{opening} {named[0]}. Relax it."
    return f"{opening} all of {listed(named, _NAMED)}. Relax one of these."


def _irreducible(parts: list[Label], is_conflict: Callable[[list[Label]], bool]) -> list[Label]:
    """A deletion filter, which tries large blocks of the parts before single ones."""
    size = len(parts)
    with suppress(OutOfTime):
        while size:
            start = 0
            while start < len(parts):
                if is_conflict(rest := parts[:start] + parts[start + size :]):
                    parts = rest
                else:
                    start += size
            size = 0 if size == 1 else (size + 1) // 2
    return parts


def _equilibria(scaled: Scaled, parts: list[Label], timer: Timer) -> Program:
    """The KKT program with only these parts of the leader's problem, and no objective."""
    game = scaled.game
    rows = np.array([number for kind, number in parts if kind == "leader"], dtype=int)
    blank = Functions.affine(0 * game.objective.linear, np.zeros(1))
    game = replace(
        game,
        x_integer=np.isin(np.arange(game.m), [j for kind, j in parts if kind == "integer"]),
        objective=game.objective if Label("objective", 0) in parts else blank,
        constraints=game.constraints.take(rows),
        lower=game.lower[rows],
        upper=game.upper[rows],
    )
    program = Kkt(game, scaled.x_scale, timer.poll, fritz_john=True).program
    program.objective = {}
    for k in program.open_pairs:
        add_sos1(program, k)
    replace_binary_products(program)
    return program
