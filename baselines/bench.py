"""Speed and memory against the size of a game.

    python -m baselines.bench [buildings:1000 cournot:10000 ...]

Each case runs in a process of its own, after a small solve has loaded the compiled kernel. `solve`
is the whole call, verification included. `peak` is the process's largest resident size, with the
Pyomo model. The rival is "bighype.mip" where the followers are linear programs, and elsewhere
Scholtes's relaxation in Ipopt. The exit code is 1 if a case is unsolved, or 10,000
buildings scale worse than stated.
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

from baselines import scholtes, yardstick
from baselines.families import FAMILIES, HOURS
from models.demand_response import community
from pyomo_bighype.tables import Table

CASES = (
    *(f"buildings:{count}" for count in (9, 100, 1000, 10_000)),
    *("cournot:1000", "cournot:10000", "unlike:100", "unlike:1000"),
    *("market:24", "pricing:30", "roads:200", "roads:1000"),
)
PHASES = (
    "extraction", "set-up", "derivatives", "linear algebra", "leader step", "simplex", "vertices",
    "finish", "stationarity", "verification", "loading",
)  # fmt: skip
MOST_GROWTH, MOST_MEGABYTES = 13, 8000  # from 1000 buildings to 10,000
_LINEAR = ("market", "pricing")
_RIVAL_VARIABLES = 10_000  # beyond this Ipopt does not get through its first relaxation


def measure(case: str, rival_seconds: float) -> dict[str, Any]:
    family, _, size = case.partition(":")
    build, count, solver = FAMILIES[family], int(size), pyo.SolverFactory("bighype")
    solver.solve(FAMILIES["buildings"](16), max_iterations=1)
    model = build(count)
    started = time.perf_counter()
    results = solver.solve(model)
    seconds, info = time.perf_counter() - started, results.extra_info
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {
        "status": str(results.solver.termination_condition),
        "objective": info.local_optima[0].objective if info.local_optima else np.nan,
        "seconds": seconds,
        "peak": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
        "counts": info.counts,
        "phases": info.seconds,
        "ratio": np.nan,
        "rival": "not run",
    }
    if family == "buildings" and info.local_optima:
        dso, data = model.dso, community(count, HOURS)
        tariff = [np.array([v.value for v in var.values()]) for var in (dso.c0, dso.c1, dso.share)]
        repeats = [yardstick.equilibrium(data, *tariff) for _ in range(3 if count < 500 else 1)]
        figures["objective"] = repeats[0][0]
        figures["ratio"] = seconds / min(took for _, took in repeats)
    if rival_seconds and family in _LINEAR:
        figures["rival"] = _by_mip(build(count), rival_seconds)
    elif rival_seconds and results.problem.number_of_variables <= _RIVAL_VARIABLES:
        rival = scholtes.solve(build(count), rival_seconds)
        found = f"{rival.objective:.8g} in {rival.seconds:.1f} s"
        ended = found if rival.converged else f"unfinished at {rival.seconds:.0f} s"
        figures["rival"] = f"Scholtes: {ended}"
    return figures


def _by_mip(model: Any, time_limit: float) -> str:
    """What the MIP earns and proves by itself, without a first incumbent from descent."""
    started = time.perf_counter()
    results = pyo.SolverFactory("bighype.mip").solve(model, time_limit=time_limit, descent=False)
    seconds, ends = time.perf_counter() - started, results.problem
    found = f"{ends.lower_bound:.8g}" if np.isfinite(ends.lower_bound) else "no point"
    bound = f"bound {ends.upper_bound:.8g}" if np.isfinite(ends.upper_bound) else "no bound"
    return f"MIP: {found} in {seconds:.1f} s, {bound}"


def report(rows: dict[str, dict[str, Any]]) -> str:
    header = ["case", "objective", "solve s", "ratio", "peak MB", "outer", "Newton", "rival"]
    overall = [
        [
            case,
            f"{row['objective']:.8g}" if row["status"] == "locallyOptimal" else row["status"],
            f"{row['seconds']:.2f}",
            "" if np.isnan(row["ratio"]) else f"{row['ratio']:.1f}",
            f"{row['peak']:.0f}",
            *(str(row["counts"].get(name, 0)) for name in ("outer steps", "newton steps")),
            row["rival"],
        ]
        for case, row in rows.items()
    ]
    split = []
    for case, row in rows.items():
        parts = [row["phases"].get(phase, 0.0) for phase in PHASES]
        split.append([case, *(f"{part:.2f}" for part in (*parts, row["seconds"] - sum(parts)))])
    tables = (
        Table(
            "The ratio is the solve's time over that of one Clarabel equilibrium.", header, overall
        ),
        Table("Seconds by phase.", ["case", *PHASES, "other"], split),
    )
    return "\n\n".join(table.text() for table in tables)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help=f"from {', '.join(FAMILIES)}")
    parser.add_argument(
        "--rival-seconds", type=float, default=60, help="the rival's limit; 0 skips it"
    )
    args = parser.parse_args(argv)
    rows = {}
    for case in args.cases:
        print(f"running {case}", file=sys.stderr)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows[case] = process.submit(measure, case, args.rival_seconds).result()
    print(report(rows))
    holds = all(row["status"] == "locallyOptimal" for row in rows.values())
    if (small := rows.get("buildings:1000")) and (large := rows.get("buildings:10000")):
        slower, larger = large["seconds"] / small["seconds"], large["peak"] / small["peak"]
        print(
            f"\n10,000 buildings take {slower:.1f} times the time and {larger:.1f} times the "
            f"memory of 1000, and {large['peak'] / 1000:.1f} GB."
        )
        holds &= max(slower, larger) <= MOST_GROWTH and large["peak"] < MOST_MEGABYTES
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
