"""A price maker in an electricity market with nodal prices.

The leader is a producer. It prices the generators that it owns, period by period, schedules its
batteries, and sizes new plants. The market operator follows: it buys the cheapest dispatch that
the lines can carry, and sheds load at the price cap. The producer is paid the price at each bus,
which is the multiplier of that bus's balance. Where several prices clear, it gets the best.

    python models/bidding.py --own 4 --battery 6:30:120 --picture output/market.png
    python models/bidding.py --case pglib_opf_case118_ieee.m --own 5 12 --periods 6
    python models/bidding.py --plant 6:150:20:150 --periods 4

Without options it solves the market of three_buses.py, which is the one to read first.
"""

import argparse
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import pyomo_bighype as bh

if not __package__:  # run as a script
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from models import market_report, three_buses
from models.demand_response import positive_count
from models.files.matpower import Grid, read_case
from models.files.profiles import read_profiles

CASE = Path(__file__).parent / "data" / "coast.m"
PRICE_CAP = 500.0  # per MWh
EFFICIENCY = 0.92  # of charging, and of discharging


class Battery(NamedTuple):
    """With a `rent`, per MW and day, the producer also decides what share of it to build."""

    bus: int
    mw: float
    mwh: float
    rent: float = 0.0


class Plant(NamedTuple):
    """A plant of up to `mw` that may be built for `rent` per MW and day. It offers at its cost."""

    bus: int
    mw: float
    cost: float
    rent: float


def daily_load(periods: int = 24) -> list[float]:
    """The load in equal periods of a day with two peaks, as shares of the highest."""
    clock = 24 * (np.arange(periods) + 0.5) / periods
    shape = 0.55 + 0.3 * np.exp(-(((clock - 10) / 3.5) ** 2))
    shape += 0.45 * np.exp(-(((clock - 19) / 3) ** 2))
    return (shape / shape.max()).tolist()


def build(
    grid: Grid | None = None,
    own: Collection[int] = (),
    batteries: Sequence[Battery] = (),
    plants: Sequence[Plant] = (),
    load: Sequence[float] = (1.0,),
    ramp: float | None = None,
    price_cap: float = PRICE_CAP,
    whole: bool = False,
) -> Any:
    """The producer's day on `grid`. Without any argument, the market of three buses.

    `own` numbers the producer's generators by their rows in the case, from 1. The day has one
    equal period for each entry of `load`, which multiplies every bus's load. A generator's output
    changes by at most `ramp` times its capacity in an hour. With `whole`, what has a rent is built
    whole or not at all.
    """
    if grid is None:
        if own or batteries or plants or len(load) > 1:
            raise ValueError("Give a grid, such as read_case(CASE).")
        return three_buses.build()
    _check(grid, own, batteries, plants, load)
    units, hours = grid.units, 24 / len(load)

    m = pyo.ConcreteModel("price maker")
    m.T, m.buses = pyo.RangeSet(0, len(load) - 1), pyo.Set(initialize=list(grid.load))
    m.own = pyo.Set(initialize=[k for k, unit in enumerate(units) if unit.generator in own])
    m.batteries = pyo.Set(initialize=range(len(batteries)))
    m.plants = pyo.Set(initialize=range(len(plants)))
    m.offer = pyo.Var(
        m.T,
        m.own,
        bounds=lambda _, t, k: (min(units[k].cost, 0), price_cap),
        initialize=lambda _, t, k: min(units[k].cost, price_cap),
    )
    share = pyo.Binary if whole else pyo.UnitInterval
    m.plant_built = pyo.Var(m.plants, domain=share, initialize=0)
    m.battery_built = pyo.Var(m.batteries, domain=share, initialize=0)
    _add_batteries(m, batteries, hours)

    # Each period clears by itself, unless ramp limits join them all into one linear program.
    is_joined = ramp is not None and len(load) > 1
    m.market = bh.Follower([0] if is_joined else m.T)
    market_of = {t: m.market[0 if is_joined else t] for t in m.T}
    for first, market in m.market.items():
        shares = dict(enumerate(load)) if is_joined else {first: load[first]}
        _add_market(m, market, grid, shares, batteries, plants, price_cap)
    if ramp is not None and is_joined:
        _add_ramps(m.market[0], grid, ramp * hours)

    m.price = pyo.Expression(
        m.T, m.buses, rule=lambda _, t, bus: bh.dual_of(market_of[t].balance[t, bus])
    )
    m.output = pyo.Expression(
        m.T, range(len(units)), rule=lambda _, t, k: market_of[t].output[t, k]
    )
    m.new_output = pyo.Expression(m.T, m.plants, rule=lambda _, t, k: market_of[t].new[t, k])

    @m.Expression(m.T)
    def margin(m: Any, t: int) -> Any:
        """What the producer earns in an hour of the period."""
        sales = [(units[k].bus, m.output[t, k], *units[k][-2:]) for k in m.own]
        sales += [(p.bus, m.new_output[t, k], p.cost, 0) for k, p in enumerate(plants)]
        sales += [(b.bus, m.sell[t, k] - m.buy[t, k], 0, 0) for k, b in enumerate(batteries)]
        return sum((m.price[t, bus] - c - q * mw) * mw for bus, mw, c, q in sales)

    rents = sum(p.rent * p.mw * m.plant_built[k] for k, p in enumerate(plants))
    rents += sum(b.rent * b.mw * m.battery_built[k] for k, b in enumerate(batteries))
    m.profit = pyo.Objective(expr=hours * sum(m.margin.values()) - rents, sense=pyo.maximize)
    return m


def _check(
    grid: Grid,
    own: Collection[int],
    batteries: Sequence[Battery],
    plants: Sequence[Plant],
    load: Sequence[float],
) -> None:
    for generator in sorted(set(own) - {unit.generator for unit in grid.units}):
        raise ValueError(
            f"The grid has no generator {generator} that is in service and can produce. "
            "Generators are numbered by their rows in the case, from 1."
        )
    assets: list[Battery | Plant] = [*batteries, *plants]
    for asset in assets:
        if asset.bus not in grid.load:
            raise ValueError(f"The grid has no bus {asset.bus} for {asset}.")
        if not all(0 <= value < math.inf for value in asset[1:]):
            raise ValueError(f"The numbers of {asset} must be finite, and at least 0.")
    if not (own or assets):
        raise ValueError("The producer owns nothing. Give it a generator, a battery or a plant.")
    if len(load) == 0 or not all(0 <= share < math.inf for share in load):
        raise ValueError("The load needs one or more finite shares, of at least 0.")


def _add_batteries(m: Any, batteries: Sequence[Battery], hours: float) -> None:
    """The producer's schedule, which the market takes as given. The day ends as it began."""
    m.limits = pyo.ConstraintList()
    for name, size in (("buy", "mw"), ("sell", "mw"), ("stored", "mwh")):
        m.add_component(name, pyo.Var(m.T, m.batteries, bounds=(0, None), initialize=0))
        for (_, k), variable in m.component(name).items():
            variable.setub(getattr(batteries[k], size))
            if batteries[k].rent:
                m.limits.add(variable <= variable.ub * m.battery_built[k])
            else:
                m.battery_built[k].fix(1)

    @m.Constraint(m.T, m.batteries)
    def storage(m: Any, t: int, k: int) -> Any:
        gain = hours * (EFFICIENCY * m.buy[t, k] - m.sell[t, k] / EFFICIENCY)
        return m.stored[t, k] == m.stored[m.T.prevw(t), k] + gain


def _add_market(
    m: Any,
    b: Any,
    grid: Grid,
    load: dict[int, float],
    batteries: Sequence[Battery],
    plants: Sequence[Plant],
    price_cap: float,
) -> None:
    """A DC optimal power flow for each period that `load` has."""
    units, lines = grid.units, grid.lines
    b.T = pyo.Set(initialize=list(load))
    b.units, b.lines = pyo.RangeSet(0, len(units) - 1), pyo.RangeSet(0, len(lines) - 1)
    # Nobody is switched off here, so a minimum output falls with the load.
    b.output = pyo.Var(
        b.T,
        b.units,
        bounds=lambda _, t, k: (
            min(units[k].minimum * min(load[t], 1), units[k].capacity),
            units[k].capacity,
        ),
    )
    loaded = [bus for bus, mw in grid.load.items() if mw > 0]
    b.shed = pyo.Var(b.T, loaded, bounds=lambda _, t, bus: (0, load[t] * grid.load[bus]))
    b.new = pyo.Var(b.T, m.plants, bounds=(0, None))
    b.built = pyo.Constraint(
        b.T, m.plants, rule=lambda b, t, k: b.new[t, k] <= plants[k].mw * m.plant_built[k]
    )
    b.flow = pyo.Var(b.T, b.lines, bounds=lambda _, t, k: (lines[k].lowest, lines[k].highest))
    b.angle = pyo.Var(b.T, m.buses)
    for bus in _reference_buses(grid):
        b.angle[:, bus].fix(0)  # a fixed variable is data

    @b.Constraint(b.T, b.lines)
    def physics(b: Any, t: int, k: int) -> Any:
        start, end, reactance, _, _, shift = lines[k]
        return reactance * b.flow[t, k] == b.angle[t, start] - b.angle[t, end] - shift

    supply = defaultdict(list)
    for t in b.T:
        terms = [(bus, b.shed[t, bus]) for bus in loaded]
        terms += [(unit.bus, b.output[t, k]) for k, unit in enumerate(units)]
        terms += [(plant.bus, b.new[t, k]) for k, plant in enumerate(plants)]
        terms += [(store.bus, m.sell[t, k] - m.buy[t, k]) for k, store in enumerate(batteries)]
        terms += [(line.end, b.flow[t, k]) for k, line in enumerate(lines)]
        terms += [(line.start, -b.flow[t, k]) for k, line in enumerate(lines)]
        for bus, mw in terms:
            supply[t, bus].append(mw)
    # With the load on the right-hand side, the multiplier is the cost of one more MW of it.
    b.balance = pyo.Constraint(
        b.T, m.buses, rule=lambda _, t, bus: sum(supply[t, bus]) == load[t] * grid.load[bus]
    )
    offered = sum(
        ((m.offer[t, k] if k in m.own else units[k].cost) + units[k].curvature * mw) * mw
        for (t, k), mw in b.output.items()
    )
    new = sum(plants[k].cost * mw for (_, k), mw in b.new.items())
    b.cost = pyo.Objective(expr=offered + new + price_cap * sum(b.shed.values()))


def _add_ramps(b: Any, grid: Grid, share: float) -> None:
    """From one period to the next, each generator moves by at most this share of its size."""
    pieces = defaultdict(list)
    for k, unit in enumerate(grid.units):
        pieces[unit.generator].append(k)

    @b.Constraint(list(b.T)[1:], list(pieces))
    def ramping(b: Any, t: int, generator: int) -> Any:
        units = pieces[generator]
        step = share * sum(max(grid.units[k].capacity, -grid.units[k].minimum) for k in units)
        return -step, sum(b.output[t, k] - b.output[t - 1, k] for k in units), step


def _reference_buses(grid: Grid) -> list[int]:
    """One bus of each island."""
    index = {bus: k for k, bus in enumerate(grid.load)}
    ends = [index[line.start] for line in grid.lines], [index[line.end] for line in grid.lines]
    joined = coo_array((np.ones(len(grid.lines)), ends), shape=(len(index), len(index)))
    _, firsts = np.unique(connected_components(joined, directed=False)[1], return_index=True)
    return np.array(list(index))[firsts].tolist()


def _asset(kind: Callable[..., Any], form: str) -> dict[str, Any]:
    """The arguments of an option that adds a battery or a plant each time it is given."""

    def parse(text: str) -> Any:
        bus, *numbers = text.split(":")
        try:
            return kind(int(bus), *map(float, numbers))
        except (TypeError, ValueError):
            raise argparse.ArgumentTypeError(f"write numbers as {form}") from None

    return {"type": parse, "action": "append", "default": [], "metavar": form}


def _arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--case", type=Path, default=CASE, metavar="M", help="a MATPOWER file")
    add("--own", type=positive_count, nargs="+", default=[], metavar="ROW", help="of mpc.gen")
    add("--battery", **_asset(Battery, "BUS:MW:MWH[:RENT]"), help="the rent is per MW and day")
    add("--plant", **_asset(Plant, "BUS:MW:COST:RENT"), help="the cost is per MWh")
    add("--whole", action="store_true", help="build whole or not at all")
    day = parser.add_mutually_exclusive_group()
    day.add_argument("--periods", type=positive_count, default=24, help="of the day")
    day.add_argument("--profiles", type=Path, metavar="CSV", help="24 hours that shape the load")
    add("--ramp", type=float, metavar="SHARE", help="of a generator's capacity, per hour")
    add("--price-cap", type=float, default=PRICE_CAP)
    add("--mip", action="store_true", help="look for a proven global optimum")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--picture", type=Path, metavar="PNG", help="save nodal prices and dispatch")
    add("--tee", action="store_true", help="show the solver's log")
    args = parser.parse_args(argv)
    if not all(0 <= (n or 0) < math.inf for n in (args.ramp, args.price_cap, args.time_limit)):
        parser.error("--ramp, --price-cap and --time-limit must be finite, and at least 0")
    if args.picture and not find_spec("matplotlib"):
        parser.error("--picture needs matplotlib: install the extra 'plot'")
    return args


def main(argv: Sequence[str] = ()) -> None:
    if not argv:
        return three_buses.main()
    args = _arguments(argv)
    try:
        grid, load = read_case(args.case), daily_load(args.periods)
        if args.profiles:
            total = read_profiles(args.profiles, hours=24).demand.sum(axis=0)
            load = (total / (total.max() or 1)).tolist()
        assets = args.own, args.battery, args.plant
        m = build(grid, *assets, load, args.ramp, args.price_cap, args.whole)
        bh.equilibrium(m)  # at the initial values: offers at cost, and nothing stored or built
    except ValueError as error:
        sys.exit(str(error))
    at_cost = market_report.outcome(m, grid, load)

    solver = pyo.SolverFactory("bighype.mip" if args.mip else "bighype")
    results = solver.solve(m, tee=args.tee, time_limit=args.time_limit)
    if not math.isfinite(results.problem.lower_bound):  # a time limit may still leave a point
        sys.exit(results.solver.message)
    day = market_report.outcome(m, grid, load)
    print(market_report.table(day))
    for name, built, assets in (
        ("plant", m.plant_built, args.plant),
        ("battery", m.battery_built, args.battery),
    ):
        for k, asset in enumerate(assets):
            if not built[k].fixed:
                print(f"New {name} at bus {asset.bus}: {asset.mw * built[k].value:.1f} MW")
    print(f"Profit: {day.profit:.2f}, and {at_cost.profit:.2f} with offers at cost alone\n")
    print(results.solver.message, bh.verify(m), sep="\n")
    if args.picture:
        try:
            market_report.draw(args.picture, day, at_cost)
        except (OSError, ValueError) as error:
            sys.exit(f"Cannot save: {error}")
        print(f"Saved {args.picture}")


if __name__ == "__main__":
    main(sys.argv[1:])
