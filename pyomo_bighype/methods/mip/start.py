"""The MIP's first incumbent, from the search that `SolverFactory("bighype")` runs."""

import math
from dataclasses import replace

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.game.game import Game
from pyomo_bighype.methods.mip.engine import Request, Status, Unavailable
from pyomo_bighype.methods.mip.highs import Highs
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import Label, Row
from pyomo_bighype.methods.search import Settings
from pyomo_bighype.methods.solve import Outcome, solve_game
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import OutOfTime, Timer

_SHARE = 0.8  # of the time limit; the rest is for a bound, should descent not end by itself
_NODES_OF_THE_ROUNDING = 500


def descend(game: Game, given: Array, timer: Timer) -> Outcome:
    """With integers, descend on their relaxation, round, and descend again with them fixed.

    The outcome has only points that are feasible for the game, and claims that hold for it.
    """
    if not game.x_integer.any():
        return _outcome(game, given, _SHARE * timer.remaining, timer)
    seconds = 0.3 * _SHARE * timer.remaining
    relaxed = _outcome(replace(game, x_integer=np.zeros(game.m, bool)), given, seconds, timer)
    if relaxed.termination in (Termination.INFEASIBLE, Termination.INTERRUPTED):
        return relaxed._replace(optima=[])
    target = relaxed.optima[0][1].x if relaxed.optima else np.nan_to_num(given)
    if (x := _rounded(game, target, seconds, timer)) is None:
        return _nothing()
    fixed = _outcome(with_integers_fixed(game, x), x, seconds, timer)
    return _nothing() if fixed.termination is Termination.INFEASIBLE else fixed


def with_integers_fixed(game: Game, x: Array) -> Game:
    """The continuous game that remains."""
    if not (whole := game.x_integer).any():
        return game
    lower, upper = np.where(whole, x, game.x_lower), np.where(whole, x, game.x_upper)
    return replace(game, x_lower=lower, x_upper=upper, x_integer=np.zeros(game.m, bool))


def _outcome(game: Game, given: Array, seconds: float, timer: Timer) -> Outcome:
    """Where descent refuses the game, the MIP has its own say."""
    try:
        with timer.allowing(seconds):
            return solve_game(game, given, Settings(), timer, lambda progress: None)
    except (OutOfTime, BilevelError):
        return _nothing()
    finally:
        timer.reserve(0.0)


def _nothing() -> Outcome:
    return Outcome(Termination.NOT_FOUND, "", [], [], {})


def _rounded(game: Game, target: Array, seconds: float, timer: Timer) -> Array | None:
    """The decision whose integers are nearest to the target's, within both levels' linear rows."""
    kkt = Kkt(game, poll=timer.poll)
    program = kkt.program.linear_part()
    program.rows = [row for row in program.rows if row.label.kind != "stationarity"]
    for j in np.flatnonzero(game.x_integer).tolist():
        label = Label("distance", j)
        above, below = (program.add_column(label, 0.0, math.inf) for _ in range(2))
        program.rows.append(
            Row({(j,): 1.0, (above,): -1.0, (below,): 1.0}, target[j], target[j], label)
        )
        program.objective |= {(above,): 1.0, (below,): 1.0}
    try:
        run = Highs(timer).run(
            Request(program, 0.01, None, False, _NODES_OF_THE_ROUNDING, {}, timer.threads),
            seconds,
            False,
        )
    except Unavailable:
        return None
    if run.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return (
        np.where(game.x_integer, kkt.point(run.solutions[0]).x, target) if run.solutions else None
    )
