"""Speed and memory against the size of a game.

    python -m baselines.bench [buildings:1000 cournot:10000 ...] [--record]

Each case runs in a process of its own, after a small solve has loaded the compiled kernel. `solve`
is the whole call, verification included. `peak` is the process's largest resident size, with the
Pyomo model. The rival is "bighype.mip" where the followers are linear programs, and elsewhere
Scholtes's relaxation in Ipopt. The exit code is 1 if a case is unsolved, or 10,000
buildings or a quadratic constraint cost more than stated.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pyomo.environ as pyo

from baselines import figures, growth, scholtes, yardstick
from baselines.families import FAMILIES, HOURS
from models.demand_response import community

CASES = (
    *(f"buildings:{count}" for count in (9, 100, 1000, 10_000)),
    *("throughput:1000", "heating:1000"),
    *("cournot:1000", "cournot:10000", "unlike:100", "unlike:1000"),
    *("market:24", "pricing:30", "roads:200", "roads:1000"),
)
MOST_GROWTH, MOST_MEGABYTES = 13, 2500  # from 1000 buildings to 10,000
MOST_FOR_CURVES = 3  # times as long as with a linear constraint in the place of a quadratic one
_YARDSTICK_BUILDINGS = 3000  # beyond this Clarabel takes minutes, and its time is no fair measure
_RIVAL_VARIABLES = 10_000  # beyond this Ipopt does not get through its first relaxation


def measure(case: str, rival_seconds: float) -> dict[str, Any]:
    family, _, size = case.partition(":")
    build, count, solver = FAMILIES[family], int(size), pyo.SolverFactory("bighype")
    solver.solve(FAMILIES["buildings"](40), max_iterations=1)  # enough to load the kernel
    model = build(count)
    started = time.perf_counter()
    results = solver.solve(model)
    seconds, info = time.perf_counter() - started, results.extra_info
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    row: dict[str, Any] = {
        "status": str(results.solver.termination_condition),
        "objective": _rounded(info.local_optima[0].objective) if info.local_optima else None,
        "seconds": round(seconds, 3),
        "peak": round(peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)),
        "steps": [info.counts.get(name, 0) for name in ("outer steps", "newton steps")],
        "phases": {name: round(part, 3) for name, part in info.seconds.items()},
        "ratio": None,
        "rival": None,
    }
    if family == "buildings" and info.local_optima and count <= _YARDSTICK_BUILDINGS:
        dso, data = model.dso, community(count, HOURS)
        tariff = [np.array([v.value for v in var.values()]) for var in (dso.c0, dso.c1, dso.share)]
        repeats = [yardstick.equilibrium(data, *tariff) for _ in range(3 if count < 500 else 1)]
        row["objective"] = _rounded(repeats[0][0])
        row["ratio"] = round(seconds / min(took for _, took in repeats), 2)
    if rival_seconds and family in figures.LINEAR:
        row["rival"] = _by_mip(build(count), rival_seconds)
    elif rival_seconds and results.problem.number_of_variables <= _RIVAL_VARIABLES:
        rival = scholtes.solve(build(count), rival_seconds)
        row["rival"] = {
            "objective": _rounded(rival.objective),
            "seconds": round(rival.seconds, 2),
            "finished": bool(rival.converged),
        }
    return row


def _rounded(objective: float) -> float | None:
    return float(f"{objective:.9g}") if np.isfinite(objective) else None


def _by_mip(model: Any, time_limit: float) -> dict[str, Any]:
    """What the MIP earns and proves by itself, without a first incumbent from descent."""
    results = pyo.SolverFactory("bighype.mip").solve(model, time_limit=time_limit, descent=False)
    ends = results.problem
    return {"objective": _rounded(ends.lower_bound), "bound": _rounded(ends.upper_bound)}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help=f"from {', '.join(FAMILIES)}")
    parser.add_argument(
        "--rival-seconds", type=float, default=60, help="the rival's limit; 0 skips it"
    )
    parser.add_argument("--record", action="store_true", help="write the figures into the manual")
    args = parser.parse_args(argv)
    rows = {}
    for case in args.cases:
        print(f"running {case}", file=sys.stderr)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows[case] = process.submit(measure, case, args.rival_seconds).result()
    print(figures.speed(rows), figures.linear(rows), figures.phases(rows), sep="\n\n")
    if args.record:
        figures.record("bench", rows)
        growth.draw(figures.load()["bench"])
    holds = all(row["status"] == "locallyOptimal" for row in rows.values())
    if (small := rows.get("buildings:1000")) and (large := rows.get("buildings:10000")):
        slower, larger = large["seconds"] / small["seconds"], large["peak"] / small["peak"]
        print(
            f"\n10,000 buildings take {slower:.1f} times the time and {larger:.1f} times the "
            f"memory of 1000, and {large['peak'] / 1000:.1f} GB."
        )
        holds &= max(slower, larger) <= MOST_GROWTH and large["peak"] < MOST_MEGABYTES
    if (linear := rows.get("throughput:1000")) and (curved := rows.get("heating:1000")):
        slower = curved["seconds"] / linear["seconds"]
        print(f"A quadratic constraint takes {slower:.1f} times as long as a linear one.")
        holds &= slower <= MOST_FOR_CURVES
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
