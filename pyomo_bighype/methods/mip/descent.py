"""What the MIP takes from the search of `"bighype"`: a first point, and the test of its last."""

import math
from dataclasses import replace

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.mip.cleaning import Cleaner, with_integers_fixed
from pyomo_bighype.methods.mip.engine import Request, Status, Unavailable
from pyomo_bighype.methods.mip.highs import Highs
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import Label, Row
from pyomo_bighype.methods.search import Search, Settings
from pyomo_bighype.methods.solve import Method, Outcome, search_by_strategy, solve_game
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import OutOfTime, Timer

NOTHING = Outcome(Termination.NOT_FOUND, "", [], [], {})
_LEAST_SECONDS = 0.5  # for the test of a point that came just before the time limit
_SHARE = 0.8  # of the time limit; the rest is for a bound, should descent not end by itself
_NODES_OF_THE_ROUNDING = 500


def descend(game: Game, given: Array, timer: Timer) -> Outcome:
    """With integers, descend on their relaxation, round, and descend again with them fixed.

    The outcome has only points that are feasible for the game, and claims that hold for it.
    """
    if not game.x_integer.any():
        return _outcome(game, given, _SHARE * timer.remaining, timer)
    seconds = _SHARE * timer.remaining / 3
    relaxed = _outcome(
        replace(game, x_integer=np.zeros(game.m, bool)), given, seconds, timer, starts=1
    )
    if relaxed.termination in (Termination.INFEASIBLE, Termination.INTERRUPTED):
        return relaxed._replace(optima=[])
    target = relaxed.optima[0][1].x if relaxed.optima else np.nan_to_num(given)
    if (x := _rounded(game, target, seconds, timer)) is None:
        return NOTHING
    fixed = _outcome(with_integers_fixed(game, x), x, seconds, timer)
    return NOTHING if fixed.termination is Termination.INFEASIBLE else fixed


def certified(game: Game, point: Point, timer: Timer) -> Outcome:
    """Test the leader's stationarity with the integers fixed, and follow any descent from there."""

    def offer(search: Search, _: Array) -> None:
        scaled = search.incumbents.scaled
        x, y = point.x / scaled.x_scale, point.y / scaled.y_scale
        duals = game.D @ point.multipliers / scaled.dual_scale
        search.incumbents.offer(Cleaner(search.game, timer).equilibrium(x, y, duals))

    seconds = max(timer.remaining, _LEAST_SECONDS)
    return _outcome(with_integers_fixed(game, point.x), point.x, seconds, timer, offer)


def _outcome(
    game: Game,
    given: Array,
    seconds: float,
    timer: Timer,
    method: Method = search_by_strategy,
    starts: int | None = None,
) -> Outcome:
    """Where descent refuses the game, the MIP has its own say."""
    settings = Settings(starts)
    try:
        with timer.allowing(seconds):
            return solve_game(game, given, settings, timer, lambda progress: None, method)
    except (OutOfTime, BilevelError):
        return NOTHING
    except KeyboardInterrupt:
        return NOTHING._replace(termination=Termination.INTERRUPTED)
    finally:
        timer.reserve(0.0)


def _rounded(game: Game, target: Array, seconds: float, timer: Timer) -> Array | None:
    """The decision whose integers are nearest to the target's, within both levels' linear rows."""
    kkt = Kkt(game, poll=timer.poll)
    program = kkt.program.linear_part()
    program.drop("stationarity")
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
