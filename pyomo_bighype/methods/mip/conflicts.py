"""Says which parts of an infeasible game conflict, by solving it without some of them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_bighype.game.functions import Functions
from pyomo_bighype.methods.mip.explanations import listed
from pyomo_bighype.methods.mip.forms import add_sos1
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import Label, Program, Row
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.presolve.scaling import Scaled

_NAMED = 8  # the most parts that a message lists


def why_infeasible(scaled: Scaled, is_infeasible: Callable[[Program], bool], timer: Timer) -> str:
    """The parts named are irreducible, unless the timer runs out first."""
    game, names = scaled.game, scaled.game.names
    for j in np.flatnonzero(game.x_lower > game.x_upper)[:1].tolist():
        return f"The lower bound of '{names.x(j)}' is above its upper bound."
    leader = [Label("leader", k) for k in range(len(game.lower))]
    leader += [Label("integer", j) for j in np.flatnonzero(game.x_integer).tolist()]
    leader += [Label("objective", 0)] * bool(np.isinf(game.objective.degree[0]))
    titles = {
        "leader": lambda k: f"'{names.constraint(k)}'",
        "integer": lambda j: f"a whole value of '{names.x(j)}'",
        "objective": lambda _: f"the domain of '{names.objective()}'",
        "follower": lambda k: f"'{names.row(k)}'",
    }
    found = _irreducible(leader, lambda parts: is_infeasible(_equilibria(scaled, parts, timer)))
    opening = "No equilibrium within the leader's bounds allows"
    if not found:  # the followers have no equilibrium at all
        rows = [Label("follower", k) for k in range(game.p + game.r)]
        kkt = Kkt(game)
        if not is_infeasible(_replies(kkt, rows)):
            costs = listed([f"'{names.cost(i)}'" for i in range(game.N)], _NAMED)
            return f"The followers have no equilibrium: check that {costs} cannot fall for ever."
        found = _irreducible(rows, lambda parts: is_infeasible(_replies(kkt, parts)))
        opening = "No reply within the leader's bounds meets"
    parts = list(dict.fromkeys(titles[kind](number) for kind, number in found))
    if found == [Label("objective", 0)]:
        return f"'{names.objective()}' is undefined at every equilibrium. Correct it."
    if len(parts) == 1:
        return f"{opening} {parts[0]}. Relax it."
    return f"{opening} all of {listed(parts, _NAMED)}. Relax one of these."


def _irreducible(parts: list[Label], conflict: Callable[[list[Label]], bool]) -> list[Label]:
    """A deletion filter, which tries large blocks of the parts before single ones."""
    size = len(parts)
    with suppress(OutOfTime):
        while size:
            start = 0
            while start < len(parts):
                if conflict(rest := parts[:start] + parts[start + size :]):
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
    program = Kkt(game, scaled.x_scale, timer.poll).program
    program.objective = {}
    for k in program.open_pairs:
        add_sos1(program, k)
    return program


def _replies(kkt: Kkt, parts: list[Label]) -> Program:
    """Only these rows of the followers, with their bounds counted as rows."""
    game, program, kept = kkt.game, kkt.program.linear_part(), set(parts)
    program.is_integer = [False] * len(program.labels)
    for j in range(game.m, game.m + game.n):
        program.lower[j], program.upper[j] = -np.inf, np.inf
    rows = [Row(s, 0.0, np.inf, Label("follower", k)) for k, s in enumerate(program.slacks)]
    rows += [row for row in program.rows if row.label.number >= game.p]
    program.rows = [row for row in rows if row.label in kept]
    return program
