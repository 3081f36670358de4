"""Solves seeded random games, and holds each answer against the SOS1 MIP and a direct check.

    python -m tests.stress --games 2000

Every third game is written in units from 1e-6 to 1e6. The MIP always gets the plain wording.
"""

import argparse
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pyomo.environ as pyo

import pyomo_bighype as bh
from tests.random_games import flaw, random_game, random_wording, write

FAULTS = ("crash", "false claim")
Condition = pyo.TerminationCondition


def solved(game, wording, solver, **options):
    """The termination condition, and the leader's cost or None. A false success raises."""
    model, read = write(game, wording)
    results = pyo.SolverFactory(solver).solve(model, **options)
    condition = results.solver.termination_condition
    if not pyo.check_optimal_termination(results):
        return condition, None
    if (found := flaw(game, read())) is not None:
        raise AssertionError(f"{solver} says {condition}, but {found}")
    if not (report := bh.verify(model)).ok:
        raise AssertionError(f"{solver} says {condition}, but verify disagrees:\n{report}")
    return condition, game.leader.cost(read())


def judge(seed):
    """One of global, local, infeasible, unsolved, unchecked or a fault; and a line about it."""
    game = random_game(seed)
    try:
        wording = random_wording(game, seed) if seed % 3 == 2 else None
        condition, ours = solved(game, wording, "bighype")
        proof, optimum = solved(game, None, "bighype.mip", form="sos1", mip_gap=1e-6, threads=1)
    except AssertionError as error:
        return "false claim", str(error)
    except Exception:
        return "crash", traceback.format_exc(limit=-3)
    detail = f"bighype {condition} {ours}, MIP {proof} {optimum}, {game.features}"
    if ours is None:
        if condition == Condition.unbounded or (
            condition == Condition.infeasible and optimum is not None
        ):
            return "false claim", detail  # every variable is bounded
        return "infeasible" if proof == Condition.infeasible else "unsolved", detail
    if proof == Condition.infeasible:
        return "false claim", detail
    if proof != Condition.optimal:
        return "unchecked", detail
    loss = (ours - optimum) / (1 + abs(optimum))
    if loss < -1e-4 or (loss > 1e-4 and condition != Condition.locallyOptimal):
        return "false claim", detail
    return "global" if loss <= 1e-4 else "local", detail


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--games", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    seeds, tally = range(args.first, args.first + args.games), Counter()
    with ProcessPoolExecutor() as pool:
        for seed, (verdict, detail) in zip(seeds, pool.map(judge, seeds, chunksize=5)):
            tally[verdict] += 1
            if verdict not in ("global", "infeasible"):
                print(f"{verdict} {seed}: {detail}", flush=True)
    feasible = args.games - tally["infeasible"]
    names = ("global", "local", "infeasible", "unsolved", "unchecked", *FAULTS)
    counts = ", ".join(f"{tally[name]} {name}" for name in names)
    print(
        f"{args.games} games: {counts}; {tally['global'] / feasible:.1%} of the feasible are global"
    )
    return int(any(tally[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
