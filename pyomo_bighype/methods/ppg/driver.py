"""The search of `method="ppg"`: the paper's assumptions, its regimes, and the runs."""

from functools import partial
from itertools import chain, islice

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.followers.newton.exact import exact_equilibrium
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.discrete.lattice import require_no_integers
from pyomo_bighype.methods.incumbents import Candidate, Milestone
from pyomo_bighype.methods.loop import Iterate, Stop, descend
from pyomo_bighype.methods.ppg.oracle import REMEDY, Oracle, Parameters
from pyomo_bighype.methods.ppg.regimes import REGIMES, StoppingTest
from pyomo_bighype.methods.ppg.steps import Regime, RelaxedStep
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.starts import spread_starts
from pyomo_bighype.methods.strategy import BARRIER_PLANS
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, from_entries
from pyomo_bighype.numerics.lanczos import extreme_eigenvalues
from pyomo_bighype.numerics.ranks import SERIAL

SENSITIVITY_ENTRIES = 50_000_000  # in one process
_SLOW = 0.95  # a rate at which the a priori bound needs 45 steps for each digit
_DOUBLE_LOOP_ITERATIONS, _SINGLE_LOOP_ITERATIONS = 2000, 20_000
_REACHES = (0.1, 1e-2, 1e-3)  # the first step of a run, and of the runs that return to its best
_LOST = 1e-4  # a relative gain that is worth another run
_FLAT = 1e-7  # of the greatest curvature; Lanczos's method cannot tell a smaller one from zero


def search_by_ppg(parameters: Parameters, search: Search, x: Array) -> None:
    """Run Algorithm 1 from each start, and offer where it ends to the search's incumbents."""
    require_no_integers(search.game, 'method="ppg"', "Leave that option out")
    _require_assumptions(search)
    if search.strategy.plan not in BARRIER_PLANS:  # for what may follow the paper's iterations
        search.fall_back()
    game, settings, incumbents = search.game, search.settings, search.incumbents
    function = Oracle(search, parameters, x)
    regime = _regime(search, function, parameters, x)
    units = "" if function.in_own_units else " in rescaled units"
    search.timer.say(
        f"ppg: regime {regime.name}, gamma {function.gamma:.4g}{units}, eta {function.eta:.6g}"
    )
    single = regime.test is StoppingTest.ONE_STEP
    limit = settings.max_iterations or (
        _SINGLE_LOOP_ITERATIONS if single else _DOUBLE_LOOP_ITERATIONS
    )
    others = (start.x for start in spread_starts(game, search.feasible_set, settings.seed))
    for number, start in enumerate(islice(chain([x], others), settings.starts or 1)):
        _run(
            search, function, parameters, regime, search.feasible_set.project(start), limit, number
        )
    for objective, point in incumbents.optima()[:1]:
        steps = search.timer.counts["outer steps"]
        search.info["ppg"] = Milestone(objective, point, steps, search.timer.elapsed)


def _require_assumptions(search: Search) -> None:
    game, names, ranks = search.game, search.game.names, search.game.ranks
    game.require_linear_rows('method="ppg"', REMEDY)
    faults = [
        f"followers whose feasible sets are their own (the paper's Standing Assumption 1), but "
        f"'{names.follower(i)}' is a priced shared constraint"
        for i in np.flatnonzero(game.is_price_player)[:1]
    ]
    faults += [
        f"a convex feasible set in the leader's own variables (the paper's Standing Assumption 4), "
        f"but '{names.constraint(k)}' "
        + ("uses the followers' reply" if game.is_coupled[k] else "is not known to be convex")
        for k in search.feasible_set.outside[:1]
    ]
    if game.D.shape[0]:
        faults.append(
            "a leader's objective in x and y alone (the paper's Standing Assumption 4), but "
            f"'{names.objective()}' uses a dual_of"
        )
    if found := [text for part in ranks.gather(faults) for text in part]:
        raise BilevelError(f'method="ppg" needs {found[0]}. {REMEDY}')
    rows = ranks.max(game.n + len(game.coupling))
    if rows * game.m > SENSITIVITY_ENTRIES:
        raise BilevelError(
            f'method="ppg" would keep a sensitivity of {rows} x {game.m} entries, and the limit is '
            f"{SENSITIVITY_ENTRIES:,} in one process. {REMEDY}"
        )


def _regime(search: Search, function: Oracle, given: Parameters, x: Array) -> Regime:
    """The last row of Table I whose assumptions hold, unless the user wants another."""
    game, wanted = search.game, given.regime
    if wanted is not None and REGIMES[wanted] is StoppingTest.ONE_STEP and game.kind != "LQSG":
        raise BilevelError(
            f"regime='{wanted}' needs quadratic followers with equality constraints only (the "
            f"paper's Assumptions 1 and 2), but this game's class is {game.kind}. Leave regime "
            'out, or use method="newton".'
        )
    if wanted == "general" and function.eta >= 1:
        raise BilevelError(
            f"regime='general' needs a rate eta below one, but gamma = {function.gamma:g} is only "
            f"known to give {function.eta:.3g}. Leave gamma out, or use regime='lqg' or "
            'method="newton".'
        )
    # A single loop needs W only for its default alpha, or to try out a doubtful gamma.
    is_specified = given.alpha and function.eta < 1
    if wanted is not None and (REGIMES[wanted] is not StoppingTest.ONE_STEP or is_specified):
        return Regime(wanted, REGIMES[wanted])
    name, greatest = "general" if game.kind == "general" and function.eta <= _SLOW else "lqg", 0.0
    if game.kind == "LQSG" and (wanted or game.objective.degree[0] <= 2):
        least, greatest = _curvatures(search, function, x)
        if least >= -_FLAT * greatest:
            name = "lqsg_strongly_convex" if least > _FLAT * greatest else "lqsg_convex"
        greatest = max(greatest, -least)
    name = wanted or name
    return Regime(name, REGIMES[name], greatest if REGIMES[name] is StoppingTest.ONE_STEP else 0.0)


def _curvatures(search: Search, function: Oracle, x: Array) -> tuple[float, float]:
    """The extreme eigenvalues of the Hessian of phi(x, W x + w), with x measured in its ranges."""
    game, ranges = search.game, search.feasible_set.ranges
    first = function.enter(x, StoppingTest.A_POSTERIORI, function.default_accuracy(1e-8, 5000))
    if first is None:
        return -1.0, 0.0
    function.start_from(first.reply)
    W = function.scaled_sensitivity(first.reply)
    v = game.stack(first.x, function.scaled_reply(first.reply))
    hessian = from_entries(*game.objective.hessian(v, np.ones(1)), (game.width, game.width))

    def apply(z: Array) -> Array:
        in_x, in_y, _ = game.unstack(hessian @ game.stack(ranges * z, W @ (ranges * z)))
        return ranges * (in_x + game.ranks.sum(in_y @ W))

    start = np.random.default_rng(0).standard_normal(game.m)
    least, greatest = extreme_eigenvalues(apply, start, SERIAL, 300)
    return (least, greatest) if game.m and max(greatest, -least) > 1e-12 else (0.0, 0.0)


def _run(
    search: Search, function: Oracle, given: Parameters, regime: Regime, x: Array, limit: int,
    number: int,
) -> None:  # fmt: skip
    """Default steps can carry a run out of its best valley. It then starts again from there."""
    incumbents, counts = search.incumbents, search.timer.counts
    end = counts["outer steps"] + 1 + limit  # the start is logged, but is no step

    def log(iterate: Iterate) -> None:
        settle = partial(exact_equilibrium, search.newton, rule.best.x)
        incumbents.log(iterate.x, iterate.objective, number, 0.0, settle)

    for reach in _REACHES:
        rule = RelaxedStep(search, function, given, regime, reach)
        if (first := rule.begin(x)) is None:
            incumbents.reject("a cost was undefined at the start")
            return
        log(first)
        last, stop = descend(first, rule, log, end - counts["outer steps"])
        if search.feasible_set.diverged(last.x).any():
            _ran_away(function, first, last)
        converged = stop is Stop.CONVERGED
        reached = incumbents.offer(exact_equilibrium(search.newton, last.x), converged)
        if rule.best is last or (reached and not _is_better(rule.best.value, reached)):
            return
        x, best = rule.best.x, exact_equilibrium(search.newton, rule.best.x)
        if best is None or (reached and not _is_better(_objective(search, best), reached)):
            return
        if not converged or given.alpha or reach == _REACHES[-1]:
            if not (converged and given.alpha):
                incumbents.offer(best, converged)
            return


def _ran_away(function: Oracle, first: Iterate, last: Iterate) -> None:
    if last.value < first.value - 1:
        raise Unbounded(Point(last.x, function.scaled_reply(last.reply), np.zeros(0)))
    raise BilevelError(
        "The leader's steps diverge, so alpha or beta is larger than the paper's theorems allow. "
        'Reduce them, leave them out, or use method="newton".'
    )


def _objective(search: Search, point: Point) -> float:
    return float(search.game.objective(search.game.stack(*point))[0])


def _is_better(value: float, than: Candidate) -> bool:
    return value < than.objective - _LOST * max(abs(than.objective), 1e-3)
