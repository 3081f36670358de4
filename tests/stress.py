"""Solves seeded random games, and tests each claim by routes that do not use the package.

    python -m tests.stress
    python -m tests.stress --seeds 17 --tee

A seed fixes a game, its wording (units, loose limits, penalties, a crowd of further followers) and
its solver. Some force a search plan that only a larger game would get. Every point is checked by
linear programs. SCIP finds the global optimum on the game's plain numbers, and looks for better
equilibria ever closer to each worse answer that is called a local optimum.

  global, infeasible, unbounded  the answer is right
  local        the answer is worse than the optimum, and is a local optimum
  feasible     the answer is worse than the optimum, and claims only to be feasible
  unproven     the game has no feasible point; the solver found none, and claims nothing
  unsolved     the game has a feasible point; the solver found none, and claims nothing
  refused      method="ppg" says that the game is not of its kind
  unchecked    SCIP could not tell
"""

import argparse
import math
import sys
import time
import traceback
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh
from baselines import figures
from pyomo_bighype.followers.blocks.structure import find_blocks
from pyomo_bighype.methods import search
from pyomo_bighype.methods.linear.choice import linear_plan
from pyomo_bighype.methods.strategy import Plan, choose_strategy
from tests.game_families import any_game
from tests.random_games import flaw, random_wording, write
from tests.scip_reference import Unchecked, nearby_gains, optimum

RIGHT, FAULTS = ("global", "infeasible", "unbounded"), ("false claim", "crash")
VERDICTS = (*RIGHT, "local", "feasible", "unproven", "unsolved", "refused", "unchecked", *FAULTS)
SAME_COST = 1e-4  # relative to 1 + |cost|
SECONDS = 20  # for one solve, so that a hang ends as "unsolved"
Condition = pyo.TerminationCondition


class Claim(NamedTuple):
    condition: Condition
    point: np.ndarray | None = None
    waste: float = 0.0  # what the leader pays for the wording's additions


class Trial(NamedTuple):
    verdict: str
    route: str  # the plan that ran, or "ppg" or "mip"
    detail: str
    seconds: float


def setting(seed):
    """The game, its wording, and its route: "mip", "ppg", a forced plan, or None."""
    game, random = any_game(seed), np.random.default_rng([seed, 6])
    wording, has, draw = random_wording(game, seed), set(game.features), random.random()
    is_smooth = not has & {"linear", "coupled", "tariffs", "market", "congestion"}
    if draw < 0.12:
        return game, wording, "mip"
    if draw < 0.18 and is_smooth:
        wording.paid = wording.unpaid = 0  # a linear penalty is not strongly convex
        return game, wording, "ppg"
    if draw > 0.92:
        wording.crowd, wording.levers = 330, int(random.choice([1, 110]))
    elif draw > 0.7:
        plans = [Plan.BFGS, Plan.LBFGS] + [Plan.DIAGONAL] * 2 * is_smooth
        return game, wording, plans[random.integers(len(plans))]
    elif draw > 0.3 and not is_smooth:
        return game, wording, Plan.RELAXATION if "congestion" in has else Plan.SIMPLEX
    return game, wording, None


def forcing(route):
    """`choose_strategy`, but with the route's plan wherever a game's structure allows it."""
    needs = {Plan.SIMPLEX: linear_plan, Plan.RELAXATION: find_blocks}

    def choose(game, starts=None, **options):
        is_allowed = isinstance(route, Plan) and (route not in needs or needs[route](game))
        return choose_strategy(game, starts, route if is_allowed else None, **options)

    return choose


def solved(game, wording, route=None, tee=False):
    """What the solver claims, the route that it took, and whether `verify` agrees."""
    model, read = write(game, wording)
    solver = pyo.SolverFactory("bighype.mip" if route == "mip" else "bighype")
    options = {"mip": {"mip_gap": 1e-6}, "ppg": {"method": "ppg"}}.get(route, {})
    with mock.patch.object(search, "choose_strategy", forcing(route)):
        results = solver.solve(model, time_limit=SECONDS, threads=1, tee=tee, **options)
    condition, info = results.solver.termination_condition, results.extra_info
    if not options:
        ran = [plan for plan in Plan if (info.strategy or "").startswith(plan.value)]
        route = max(ran, key=lambda plan: len(plan.value)).name if ran else "no search"
    is_empty = all(v.value is None for v in model.component_data_objects(pyo.Var))
    if is_empty and not pyo.check_optimal_termination(results):
        return Claim(condition), route, True
    return Claim(condition, read(), pyo.value(model.waste)), route, bh.verify(model).ok


def verdict_on(game, claim):
    """One of VERDICTS, and the reason for it."""
    condition, z, waste = claim
    if z is not None and (found := flaw(game, z)) is not None:
        return "false claim", found
    best = optimum(game).cost
    if z is None:
        # A follower who is unbounded has no reply, which leaves the game without a point.
        has_ray = best == math.inf and {"open", "linear"} <= set(game.features)
        if condition == Condition.unbounded:
            is_true = best == -math.inf or has_ray
            return "unbounded" if is_true else "false claim", f"the optimum is {best:.7g}"
        if condition == Condition.infeasible:
            return "infeasible" if best == math.inf else "false claim", f"the optimum is {best:.7g}"
        return "unproven" if best == math.inf else "unsolved", f"the optimum is {best:.7g}"
    cost = game.leader.cost(z)
    room, costs = SAME_COST * (1 + abs(cost)), f"{cost + waste:.7g} against {best:.7g}"
    if cost < best - room:
        raise Unchecked(f"the answer beats SCIP's, {costs}")
    if cost + waste <= best + room:
        return "global", costs
    if condition == Condition.optimal:
        return "false claim", costs
    if condition != Condition.locallyOptimal:
        return "feasible", costs
    if waste > room:
        return "false claim", f"{costs}, of which {waste:.1e} is a convex cost that can be zero"
    if cost <= best + room or (gains := nearby_gains(game, z)) is None:
        return "local", costs
    listed = ", ".join(f"{gain:.1e} within {radius:g}" for radius, gain in gains.items())
    return "false claim", f"{costs}, and the leader gains {listed}"


def judge(seed, tee=False):
    game, wording, route = setting(seed)
    started, name, condition = time.process_time(), getattr(route, "name", route) or "default", ""
    try:
        claim, name, is_verified = solved(game, wording, route, tee)
        condition = f"{claim.condition}, "
        verdict, reason = verdict_on(game, claim)
        if not is_verified and verdict not in FAULTS:
            verdict, reason = "false claim", "verify rejects a sound point"
    except Unchecked as error:
        verdict, reason = "unchecked", str(error)
    except Exception as error:
        is_refusal = route == "ppg" and isinstance(error, bh.BilevelError)
        verdict, reason = "refused" if is_refusal else "crash", traceback.format_exc(limit=-2)
    words = [f"{key}={vars(wording)[key]:g}" for key in ("loose", "unpaid", "paid", "crowd")]
    words = [word for word in words if not word.endswith("=0")] + ["units"] * bool(
        wording.row_spread
    )
    words += ["forced"] * (getattr(route, "name", None) == name)
    detail = f"{name}, {condition}{reason} [{', '.join(game.features + words)}]"
    return Trial(verdict, name, detail, time.process_time() - started)


def summary(tallies):
    """A table of the verdicts by route."""
    rows = [["route", "games", *VERDICTS]]
    for route, tally in [*sorted(tallies.items()), ("all", sum(tallies.values(), Counter()))]:
        rows.append([route, *map(str, (tally.total(), *(tally[name] for name in VERDICTS)))])
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--games", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="run these, and print every verdict")
    parser.add_argument("--processes", type=int, help="default: one for each core")
    parser.add_argument("--tee", action="store_true", help="show the solver's log")
    parser.add_argument("--record", action="store_true", help="write the figures into the manual")
    args = parser.parse_args()
    seeds = args.seeds or range(args.first, args.first + args.games)
    tallies, seconds = defaultdict(Counter), 0.0
    with ProcessPoolExecutor(1 if args.seeds else args.processes) as pool:
        for seed, trial in zip(seeds, pool.map(partial(judge, tee=args.tee), seeds)):
            tallies[trial.route][trial.verdict] += 1
            seconds += trial.seconds
            if args.seeds or trial.verdict not in (*RIGHT, "local", "unproven", "refused"):
                print(f"{trial.verdict} {seed} ({trial.seconds:.1f} s): {trial.detail}", flush=True)
    total = sum(tallies.values(), Counter())
    if args.record:
        figures.record_verdicts(total)
    missed = [plan.name for plan in Plan if plan.name not in tallies and len(seeds) >= 500]
    print(summary(tallies), *(f"No game reached the plan {name}." for name in missed), sep="\n")
    solvable = sum(total[name] for name in ("global", "local", "feasible", "unsolved"))
    print(
        f"{len(seeds)} games in {seconds:.0f} CPU seconds: {total['false claim']} false claims, "
        f"{total['crash']} crashes, and {total['global'] / max(solvable, 1):.1%} global among the "
        f"{solvable} that have an optimum or were given a point"
    )
    return int(any(total[fault] for fault in FAULTS) or bool(missed))


if __name__ == "__main__":
    sys.exit(main())
