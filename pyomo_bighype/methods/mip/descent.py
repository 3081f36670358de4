"""What the MIP takes from the search of `"bighype"`: a first point, and the test of its last."""

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.mip.cleaning import Cleaner, with_integers_fixed
from pyomo_bighype.methods.search import Search, Settings
from pyomo_bighype.methods.solve import Method, Outcome, search_by_strategy, solve_game
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import OutOfTime, Timer

NOTHING = Outcome(Termination.NOT_FOUND, "", [], [], {})
_LEAST_SECONDS = 0.5  # for the test of a point that came just before the time limit
_SHARE = 0.8  # of the time limit; the rest is for a bound, should descent not end by itself


def descend(game: Game, given: Array, timer: Timer) -> Outcome:
    """With integers it makes one start, since branching explores them anyway."""
    starts = 1 if game.x_integer.any() else None
    return _outcome(game, given, _SHARE * timer.remaining, timer, starts=starts)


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
