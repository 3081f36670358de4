"""The paper's Table II: the big-M MIP against BIG Hype on the demand-response game.

    python -m baselines.table2 --time-limit 3600

Each cell is a time, and how far the revenue falls short of the row's best, with each decision
re-evaluated at an exact equilibrium. The MIP stops at a gap of 5% or at the time limit. The
columns of "ppg" show where the paper's iterations ended, before any further descent.
"""

import argparse
import math
from typing import Any

import pyomo.environ as pyo

import pyomo_bighype as bh
from baselines import figures, scholtes
from models.demand_response import build, community
from pyomo_bighype.tables import Table

CASES = ((1, 8), (1, 24), (2, 24))
MIP_GAP = 0.05
HEADER = ["case", "best revenue", "MIP", "ppg, 1 CPU", "ppg, N CPUs", "newton", "Scholtes"]


def measure(buildings: int, hours: int, time_limit: float, seed: int) -> tuple[list[str], str]:
    """One row of the table, and a sentence on how the MIP ended."""
    details = {}

    def solver(label: str, name: str, **options: Any) -> Any:
        def run(model: Any) -> Any:
            results = pyo.SolverFactory(name).solve(model, time_limit=time_limit, **options)
            details[label] = results.extra_info
            if paper := getattr(results.extra_info, "ppg", None):
                paper.load()  # in place of what further descent has made of it
            return results

        return run

    # All start from middling prices and equal shares, which gives the MIP a first incumbent.
    game = build(community(buildings, hours, seed))
    for variable in (*game.dso.c0.values(), *game.dso.c1.values()):
        variable.value = sum(variable.bounds) / 2
    game.dso.share[:] = 1 / buildings
    table = bh.compare(
        game,
        {
            "mip": solver(
                "mip", "bighype.mip", form="bigm", mip_gap=MIP_GAP, warmstart=True, descent=False
            ),
            "ppg": solver("ppg", "bighype", method="ppg", threads=1),
            "newton": solver("newton", "bighype", threads=1),
            "scholtes": lambda model: scholtes.solve(model, time_limit),
        },
    )
    mip, ppg, name = table["mip"], table["ppg"], f"{buildings}x{hours}"
    if paper := getattr(details.get("ppg"), "ppg", None):
        ppg = ppg._replace(time=paper.time)
    # As in the paper, each inner step on N CPUs takes as long as its slowest follower.
    seconds = details["ppg"].seconds if "ppg" in details else {}
    parallel = ppg.time - seconds.get("followers", 0.0) + seconds.get("slowest follower", 0.0)
    best = max((row.objective for row in table if row.objective is not None), default=math.nan)
    rows = (mip, ppg, ppg._replace(time=parallel), table["newton"], table["scholtes"])
    failures = [f" {row.solver}: {row.message}" for row in table if row.status == "error"]
    note = ""
    if "mip" in details:
        bound = "no proven bound" if mip.bound is None else f"the bound {mip.bound:.6g}"
        note = f" the MIP ended as {mip.status} with {bound}."
    cells = [_cell(row) for row in rows]
    cells[0] += f", {details['mip'].solver}" if "mip" in details else ""
    return [name, f"{best:.6g}", *cells], f"{name}:{note}{''.join(failures)}"


def _cell(row: Any) -> str:
    return f"{row.time:.2f} s ({'no point' if row.gap is None else format(row.gap, '.2%')})"


def _seconds(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("give a positive number of seconds")
    return float(text)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", type=scholtes.case, help="default: 1x8 1x24 2x24")
    parser.add_argument("--time-limit", type=_seconds, default=60.0, help="of each solver, in s")
    parser.add_argument("--seed", type=int, default=0, help="of the synthetic profiles")
    parser.add_argument("--record", action="store_true", help="write the figures into the manual")
    args = parser.parse_args(argv)
    measure(1, 2, min(args.time_limit, 2.0), args.seed)  # so that no row pays for loading a library
    measured = []
    for buildings, hours in args.cases or CASES:
        print(f"Solving {buildings}x{hours} ...", flush=True)
        measured.append(measure(buildings, hours, args.time_limit, args.seed))
    title = f"\nTime (shortfall from the best revenue), with a limit of {args.time_limit:g} s"
    rows, notes = zip(*measured)
    print(Table(title, HEADER, list(rows), "\n".join(notes)).text())
    if args.record:
        figures.record("table2", {row[0]: row[2:] for row in rows})


if __name__ == "__main__":
    main()
