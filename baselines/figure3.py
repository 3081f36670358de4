"""The paper's Figure 3, with method="ppg" on the demand-response game.

    python -m baselines.figure3

(a), (b) Relative suboptimality against outer and inner iterations, for the paper's three choices
of tolerances. Each iterate is re-evaluated at an exact equilibrium, and the reference is the best
revenue of all runs. (c) Time per iteration against the number of buildings. As in the paper, an
inner iteration takes as long as its slowest follower.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh
from models.demand_response import build, community, positive_count
from pyomo_bighype.tables import Table

HOURS = 24
TOLERANCES = {"small": (0.002, 25.0), "medium": (0.02, 50.0), "large": (0.1, 500.0)}  # (a_y, a_s)
DECAY = -0.51


class Run(NamedTuple):
    revenue: np.ndarray  # by outer iteration
    inner: np.ndarray  # inner iterations so far


def solve(model: Any, tolerances: str, iterations: int, callback: Any) -> Any:
    """The paper's tolerances, with the a posteriori test and the default alpha and gamma."""
    a_y, a_s = TOLERANCES[tolerances]
    return pyo.SolverFactory("bighype").solve(
        model,
        method="ppg",
        regime="lqg",
        sigma_y=lambda k: a_y * (k + 1) ** DECAY,
        sigma_s=lambda k: a_s * (k + 1) ** DECAY,
        max_iterations=iterations,
        tolerance=1e-14,
        threads=1,
        callback=callback,
    )


def converge(buildings: int, tolerances: str, iterations: int, seed: int) -> Run:
    model, seen, revenue = build(community(buildings, HOURS, seed)), list[Any](), []
    paper = solve(model, tolerances, iterations, callback=seen.append).extra_info.ppg
    del seen[paper.iterations :]  # any further descent is not the paper's
    variables = bh.extract(model).x
    for row in seen:
        for variable, value in zip(variables, row.x.tolist()):
            variable.set_value(value, skip_validation=True)
        bh.equilibrium(model)
        revenue.append(pyo.value(model.dso.revenue))
    return Run(np.array(revenue), np.cumsum([row.inner_iterations for row in seen]))


def iteration_times(buildings: int, seed: int) -> tuple[float, float, float]:
    """Milliseconds for the leader's step, and for an inner iteration on N CPUs and on one."""
    # The default tolerances bound the inner iterations, so every size does about as many.
    solver = pyo.SolverFactory("bighype", method="ppg", max_iterations=8, threads=1)
    info = solver.solve(build(community(buildings, HOURS, seed))).extra_info
    seconds, inner = info.seconds, info.counts["ppg steps"]
    return (
        1e3 * seconds["leader step"] / (info.counts["outer steps"] - 1),
        1e3 * seconds["slowest follower"] / inner,
        1e3 * seconds["followers"] / inner,
    )


def draw(path: Path, runs: dict[str, Run], times: dict[int, tuple[float, float, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4), layout="constrained")
    outer, inner, cost = figure.subplots(1, 3)
    best = max(run.revenue.max() for run in runs.values())
    for name, run in runs.items():
        gap = np.where(run.revenue < best, 1 - run.revenue / best, np.nan)
        label = "{}: $a_y$ = {:g}, $a_s$ = {:g}".format(name, *TOLERANCES[name])
        outer.semilogy(gap, label=label, linewidth=1)
        inner.semilogy(run.inner, gap, linewidth=1)
    outer.set(title="(a)", xlabel="outer iterations", ylabel="relative suboptimality")
    inner.set(title="(b)", xlabel="inner iterations", ylabel="relative suboptimality")
    outer.legend(title="tolerances")
    labels = ("outer: the leader's step", "inner: the slowest follower", "inner: all on one CPU")
    for label, column, style in zip(labels, zip(*times.values()), ("s-", "o-", "o:")):
        cost.loglog(list(times), column, "k" + style, label=label, markersize=4, linewidth=1)
    cost.set(title="(c)", xlabel="buildings", ylabel="milliseconds per iteration")
    cost.set_xticks(list(times), [str(count) for count in times])
    cost.set_xticks([], minor=True)
    cost.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--buildings", type=positive_count, default=9, help="in (a) and (b)")
    parser.add_argument(
        "--iterations", type=positive_count, default=60, help="outer, in (a) and (b)"
    )
    parser.add_argument(
        "--sizes", type=positive_count, nargs="+", default=[3, 10, 30, 100], help="in (c)"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("output/figure3.png"))
    args = parser.parse_args(argv)
    runs = {name: converge(args.buildings, name, args.iterations, args.seed) for name in TOLERANCES}
    rows = [
        [name, f"{run.revenue.max():.6g}", str(len(run.inner) - 1), str(run.inner[-1])]
        for name, run in runs.items()
    ]
    print(Table("", ["tolerances", "best revenue", "outer", "inner"], rows).text(), flush=True)
    times = {count: iteration_times(count, args.seed) for count in sorted(args.sizes)}
    rows = [[str(count), *(f"{ms:.2f}" for ms in row)] for count, row in times.items()]
    header = ["buildings", "leader", "slowest follower", "all followers"]
    print(Table("Milliseconds per iteration", header, rows).text())
    draw(args.output, runs, times)
    print(f"Saved {args.output}")


if __name__ == "__main__":
    main()
