"""Tests the leader's stationarity at the best point, and goes on while it finds descent."""

from pyomo_bighype.certify.stationarity import TOLERANCE, allowed_gain, stationarity
from pyomo_bighype.methods.descent.continuation import Run
from pyomo_bighype.methods.descent.limit import SHARE
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.starts import Start
from pyomo_bighype.methods.strategy import BARRIER_PLANS, Plan

_STEPS = 50
_STRICTER = 1e-3  # where a step is cheap, it follows descent this much smaller than the test allows
_RESUMED_MU = 1e-3  # enough to smooth a kink, and too little to forget the point
_GAIN = 1e-12  # a smaller one in a scaled objective is a rounding error


def certify_best(search: Search) -> None:
    """Afterwards the best candidate holds its test, unless a limit has cut its search short."""
    game, is_exact = search.game, search.strategy.polishes
    if is_exact:
        _follow_the_lpec(search)
    if _is_done(search) or search.strategy.plan is Plan.RELAXATION:  # that plan has its own test
        return
    if is_exact:
        _resume(search, True)
        _follow_the_lpec(search)
    # A tangent can promise what the curve does not keep, as where a cost is as flat as y ** 4.
    is_linear = game.kind != "general" and (game.constraints.degree == 1).all()
    test = search.incumbents.candidates[0].stationarity
    is_decided = is_exact and is_linear and not (test and test.test == "none")
    if not (_is_done(search) or is_decided):
        _resume(search, False)


def _is_done(search: Search) -> bool:
    best = search.incumbents.candidates[0]
    return not best.converged or bool(best.stationarity and best.stationarity.holds)


def _follow_the_lpec(search: Search) -> None:
    incumbents, timer = search.incumbents, search.timer
    share = TOLERANCE * (_STRICTER if search.strategy.plan is Plan.ACTIVE_SET else 1.0)
    for left in reversed(range(0 if _is_done(search) else _STEPS)):
        best, found = incumbents.candidates[0], None
        with timer("stationarity"):
            test = stationarity(search.game, best.point, timer, share)
        if test.descent is not None and left:
            with timer("finish"):
                found = incumbents.check(search.active_sets(*test.descent))
        if found is None or found.objective >= best.objective - _GAIN:
            if test.descent is not None and test.holds:  # the search stopped at that small descent
                test = stationarity(search.game, best.point, timer)
            return incumbents.certify(test)
        incumbents.supersede(best, found)
        incumbents.log(found.point.x, found.objective, incumbents.start)


def _resume(search: Search, polishes: bool) -> None:
    """Descend again from the best point. Where that ends replaces it, unless it is worse."""
    incumbents, best = search.incumbents, search.incumbents.candidates[0]
    if search.strategy.plan not in BARRIER_PLANS:
        search.fall_back()
    run = Run(search, incumbents.start, polishes).explore(Start(best.point.x, _RESUMED_MU, False))
    allowed = allowed_gain(search.game, search.game.stack(*best.point), SHARE)
    if (found := run.conclude()) and found.objective <= best.objective + allowed:
        incumbents.supersede(best, found)
