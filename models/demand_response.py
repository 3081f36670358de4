"""Demand response: a grid operator prices electricity for buildings with batteries.

This is Section V-A of the BIG Hype paper. The price in hour t is c0[t] + c1[t] * total[t], so each
building's bill depends on what all the others buy. The operator picks c0, c1 and each building's
share of the grid to earn the most. The buildings reply by moving their purchases between hours.

    python models/demand_response.py --buildings 100 --picture output/day.png
    python models/demand_response.py --profiles loads.csv
    mpiexec -n 2 python models/demand_response.py --buildings 1000
"""

import argparse
import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh

if not __package__:  # run as a script
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from models.files.profiles import read_profiles
from models.files.text import LOG, FileError, write_table

BASE_PRICE = (0.05, 0.1)  # the range of c0, per kWh
SLOPE = (5e-4, 1.5e-3)  # the range of c1, per kWh for each kWh of total load
WEAR = 1e-5  # the battery's cost, per kWh squared
HEADROOM = 3.0  # the grid's capacity, as a multiple of the hour's total demand


@dataclass(frozen=True, eq=False)
class Community:
    """All energies are in kWh."""

    demand: np.ndarray  # (buildings, hours)
    battery: np.ndarray  # (buildings,): the capacity, which is also the hourly limit; starts full
    grid: np.ndarray  # (hours,): what all buildings together may buy


def community(buildings: int, hours: int, seed: int = 0) -> Community:
    """Synthetic buildings, each a mix of its own between a home and an office."""
    traits = np.random.default_rng([seed, 0]).random((buildings, 4))
    size, office, late, storage = traits.T[:, :, None]
    clock = np.arange(hours) - 3 * (late - 0.5)

    def peak(hour: float, width: float) -> np.ndarray:
        return np.exp(-((((clock - hour + 12) % 24 - 12) / width) ** 2))

    shape = 0.5 + office * 1.6 * peak(13, 4.5) + (1 - office) * (peak(7, 2) + 1.8 * peak(19, 3))
    noise = np.random.default_rng([seed, 1]).lognormal(0, 0.08, (buildings, hours))
    demand = (10 + 50 * size) * shape * noise
    return Community(demand, 30 + 50 * storage.ravel(), HEADROOM * demand.sum(axis=0))


def metered(demand: np.ndarray) -> Community:
    """Buildings with these loads. Each battery holds 1.5 hours of its building's mean demand."""
    return Community(demand, 1.5 * demand.mean(axis=1), HEADROOM * demand.sum(axis=0))


def build(data: Community, own: Iterable[int] | None = None) -> Any:
    """The game. Under MPI, `own` numbers this rank's buildings; the leader is on every rank."""
    buildings, hours = data.demand.shape
    grid = data.grid.tolist()

    m = pyo.ConcreteModel("demand response")
    m.T = pyo.RangeSet(0, hours - 1)
    m.N = pyo.RangeSet(0, buildings - 1)

    m.dso = bh.Leader()
    m.dso.c0 = pyo.Var(m.T, bounds=BASE_PRICE)
    m.dso.c1 = pyo.Var(m.T, bounds=SLOPE)
    m.dso.share = pyo.Var(m.N, bounds=(0, None))
    m.dso.all_shares = pyo.Constraint(expr=pyo.quicksum(m.dso.share.values()) == 1)
    # A regulator holds each part of the tariff, on average, to the middle of its range.
    m.dso.fair_c0 = pyo.Constraint(expr=pyo.quicksum(m.dso.c0.values()) / hours <= _mid(BASE_PRICE))
    m.dso.fair_c1 = pyo.Constraint(expr=pyo.quicksum(m.dso.c1.values()) / hours <= _mid(SLOPE))

    m.building = bh.Follower(m.N if own is None else list(own))
    for i, b in m.building.items():
        _equip(b, m.T, data.demand[i].tolist(), float(data.battery[i]))
        b.access = pyo.Constraint(
            m.T, rule=lambda b, t: b.buy[t] <= grid[t] * m.dso.share[b.index()]
        )

    # An Aggregate is an Expression that, under MPI, also counts the other ranks' buildings.
    @m.Aggregate(m.T)
    def total(m: Any, t: int) -> Any:
        return pyo.quicksum(b.buy[t] for b in m.building.values())

    @m.Expression(m.T)
    def price(m: Any, t: int) -> Any:
        return m.dso.c0[t] + m.dso.c1[t] * m.total[t]

    for b in m.building.values():
        b.bill = pyo.Objective(
            expr=pyo.quicksum(m.price[t] * b.buy[t] for t in m.T)
            + WEAR * pyo.quicksum(flow**2 for flow in (*b.charge.values(), *b.discharge.values()))
        )
    m.dso.revenue = pyo.Objective(
        expr=pyo.quicksum(m.price[t] * m.total[t] for t in m.T), sense=pyo.maximize
    )
    return m


def _equip(b: Any, hours: Any, demand: list[float], battery: float) -> None:
    """A building meets its demand from the grid and from its battery."""
    b.buy = pyo.Var(hours, bounds=(0, None))
    for name in ("level", "charge", "discharge"):
        b.add_component(name, pyo.Var(hours, bounds=(0, battery)))
    opening = [battery, *b.level.values()]
    b.storage = pyo.Constraint(
        hours, rule=lambda b, t: b.level[t] - b.charge[t] + b.discharge[t] - opening[t] == 0
    )
    b.balance = pyo.Constraint(
        hours, rule=lambda b, t: b.buy[t] + b.discharge[t] - b.charge[t] == demand[t]
    )


def _mid(ends: tuple[float, float]) -> float:
    return (ends[0] + ends[1]) / 2


def draw(path: Path, data: Community, price: np.ndarray, load: np.ndarray) -> None:
    """Save a picture of the price and the load by hour."""
    from matplotlib.figure import Figure

    figure, edges = Figure(figsize=(8, 6), layout="constrained"), np.arange(len(load) + 1)
    top, bottom = figure.subplots(2, sharex=True)
    top.stairs(price, edges, baseline=None, color="C3", linewidth=2)
    top.set(ylabel="price per kWh", ylim=(0, 1.1 * price.max()))
    top.set_title(f"{len(data.battery)} buildings, revenue {price @ load:,.2f}")
    bottom.stairs(data.demand.sum(axis=0), edges, fill=True, color="0.85", label="demand")
    bottom.stairs(load, edges, baseline=None, linewidth=2, label="bought from the grid")
    bottom.set(xlabel="hour", ylabel="kWh", xlim=(0, len(load)))
    bottom.xaxis.get_major_locator().set_params(integer=True, steps=[1, 2, 3, 6, 10])
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def positive_count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number of at least 1")
    return int(text)


def _arguments(argv: list[str] | None) -> tuple[argparse.Namespace, Community, list[str]]:
    """The command line, with the buildings that it asks for and their names."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--buildings", type=positive_count, help="default: 9, or all in the profiles"
    )
    parser.add_argument("--hours", type=positive_count, default=24)
    parser.add_argument("--seed", type=int, default=0, help="of the synthetic profiles")
    parser.add_argument("--profiles", type=Path, metavar="CSV", help="hourly kWh by building")
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="the profiles' buildings")
    parser.add_argument("--encoding", help="of the profiles, such as cp1250")
    parser.add_argument("--decimal", choices=list(".,"), metavar="MARK", help="of the profiles")
    parser.add_argument("--picture", type=Path, metavar="PNG", help="save prices and load")
    parser.add_argument("--schedule", type=Path, metavar="CSV", help="save the purchases")
    parser.add_argument("--tee", action="store_true", help="show the solver's log")
    args = parser.parse_args(argv)
    if args.seed < 0:
        parser.error("--seed cannot be negative")
    if args.picture and not find_spec("matplotlib"):
        parser.error("--picture needs matplotlib: install the extra 'plot'")
    if args.profiles is None:
        data = community(args.buildings or 9, args.hours, args.seed)
        return args, data, [f"building {i}" for i in range(len(data.battery))]
    try:
        names, demand = read_profiles(
            args.profiles, args.hours, args.encoding, args.decimal, args.columns
        )
    except FileError as error:
        sys.exit(str(error))
    if (args.buildings or 0) > len(names):
        sys.exit(f"{args.profiles} has {len(names)} buildings. Ask for at most that many.")
    return args, metered(demand[: args.buildings]), names[: args.buildings]


def _communicator() -> Any:
    """MPI's world if mpiexec or srun started this process, and otherwise None."""
    if not {"PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"} & set(os.environ):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD


def main(argv: list[str] | None = None) -> int:
    comm = _communicator()
    rank, ranks = (0, 1) if comm is None else (comm.rank, comm.size)
    LOG.disabled = rank > 0  # one rank says what the reader left out
    args, data, names = _arguments(argv)
    shared = {} if comm is None else {"comm": comm}

    m = build(data, own=range(rank, len(names), ranks))
    results = pyo.SolverFactory("bighype").solve(m, tee=args.tee, **shared)
    if not pyo.check_optimal_termination(results):
        sys.exit(results.solver.message if rank == 0 else 1)
    report = bh.verify(m, **shared)

    bought = np.zeros_like(data.demand)
    for i, b in m.building.items():
        bought[i] = [purchase.value for purchase in b.buy.values()]
    if comm is not None:
        bought = comm.reduce(bought)
    if rank > 0:
        return 0
    c0, c1 = (np.array([v.value for v in part.values()]) for part in (m.dso.c0, m.dso.c1))
    load = bought.sum(axis=0)
    price = c0 + c1 * load

    print(f"{'hour':>4} {'c0':>7} {'c1':>9} {'price':>9} {'load':>11}")
    for t in m.T:
        print(f"{t:4} {c0[t]:7.4f} {c1[t]:9.6f} {price[t]:9.4f} {load[t]:11.1f}")
    print(f"\nRevenue: {price @ load:.2f} ({results.solver.termination_condition})\n\n{report}")
    try:
        if args.schedule:
            rows = zip(m.T, price.tolist(), *bought.tolist())
            write_table(args.schedule, [["hour", "price", *names], *rows])
            print(f"Saved {args.schedule}")
        if args.picture:
            draw(args.picture, data, price, load)
            print(f"Saved {args.picture}")
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot save: {error}")
    return int(not report.ok)


if __name__ == "__main__":
    sys.exit(main())
