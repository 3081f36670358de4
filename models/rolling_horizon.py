"""A rolling horizon: the demand-response tariff, set anew every few hours through a week.

Each solve looks one day ahead, from the batteries' present charge. Its first hours are carried out,
and then the window moves on. The model is built once. Its data are mutable Params, and
"bighype.persistent" notices that they have changed.

    python models/rolling_horizon.py --picture output/week.png
"""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

if not __package__:  # run as a script
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from models import demand_response
from models.demand_response import Community, positive_count

WINDOW = 24  # hours
WEEKEND = 0.75  # the load on days six and seven, as a share of a weekday's


class Schedule(NamedTuple):
    """What was carried out, by hour and over all buildings, and the seconds of each solve."""

    demand: np.ndarray
    bought: np.ndarray
    stored: np.ndarray  # at the end of the hour
    price: np.ndarray
    seconds: np.ndarray


def week(buildings: int, hours: int) -> Community:
    """Synthetic load for these hours and one more window. The grid's capacity is constant."""
    data = demand_response.community(buildings, hours + WINDOW)
    is_weekend = np.arange(hours + WINDOW) // 24 % 7 >= 5
    grid = np.full(hours + WINDOW, data.grid.max())
    return Community(data.demand * np.where(is_weekend, WEEKEND, 1.0), data.battery, grid)


def build(data: Community) -> Any:
    """The game of one window, with the demand and the opening charge as Params."""
    m = demand_response.build(Community(data.demand[:, :WINDOW], data.battery, data.grid[:WINDOW]))
    m.demand = pyo.Param(m.N, m.T, initialize=0.0, mutable=True)
    m.opening = pyo.Param(m.N, initialize=dict(enumerate(data.battery.tolist())), mutable=True)
    for i, b in m.building.items():
        b.storage[0] = b.level[0] - b.charge[0] + b.discharge[0] == m.opening[i]
        for t in m.T:
            b.balance[t] = b.buy[t] + b.discharge[t] - b.charge[t] == m.demand[i, t]
    return m


def roll(data: Community, step: int, solver: Any) -> Schedule:
    m, hours = build(data), data.demand.shape[1] - WINDOW
    carried_out, seconds = [], []
    for now in range(0, hours, step):
        m.demand.store_values(dict(np.ndenumerate(data.demand[:, now : now + WINDOW])))
        results = solver.solve(m)
        pyo.assert_optimal_termination(results)
        seconds.append(results.solver.wallclock_time)
        for t in range(min(step, hours - now)):
            stored = sum(b.level[t].value for b in m.building.values())
            carried_out.append((pyo.value(m.total[t]), stored, pyo.value(m.price[t])))
        m.opening.store_values({i: b.level[step - 1].value for i, b in m.building.items()})
    bought, stored, price = np.transpose(carried_out)
    return Schedule(data.demand[:, :hours].sum(axis=0), bought, stored, price, np.array(seconds))


def draw(path: Path, schedule: Schedule) -> None:
    from matplotlib.figure import Figure

    figure, days = Figure(figsize=(10, 7), layout="constrained"), np.arange(len(schedule.price) + 1)
    price, load, stored = figure.subplots(3, sharex=True)
    price.stairs(schedule.price, days / 24, baseline=None, color="C3")
    price.set(ylabel="price per kWh", ylim=(0, None))
    price.set_title(f"{len(schedule.seconds)} solves, each {WINDOW} hours ahead")
    load.stairs(schedule.demand, days / 24, fill=True, color="0.85", label="demand")
    load.stairs(schedule.bought, days / 24, baseline=None, label="bought from the grid")
    load.set(ylabel="kWh")
    stored.plot(days[1:] / 24, schedule.stored, color="C2")
    stored.set(xlabel="day", ylabel="kWh in the batteries", xlim=(0, days[-1] / 24))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--buildings", type=positive_count, default=20)
    parser.add_argument("--days", type=positive_count, default=7)
    parser.add_argument("--step", type=positive_count, default=6, help="hours between solves")
    parser.add_argument("--picture", type=Path, metavar="PNG", help="save prices, load and charge")
    args = parser.parse_args(argv)
    if args.step > WINDOW:
        parser.error(f"--step cannot pass the window of {WINDOW} hours")
    if args.picture and not find_spec("matplotlib"):
        parser.error("--picture needs matplotlib: install the extra 'plot'")
    data = week(args.buildings, 24 * args.days)
    schedule = roll(data, args.step, pyo.SolverFactory("bighype.persistent"))
    print(f"Revenue: {schedule.price @ schedule.bought:.2f}")
    print(f"Peak: {schedule.bought.max():.0f} kWh bought, {schedule.demand.max():.0f} kWh demanded")
    print(f"{len(schedule.seconds)} solves in {schedule.seconds.sum():.1f} s")
    if args.picture:
        try:
            draw(args.picture, schedule)
        except (OSError, ValueError) as error:
            sys.exit(f"Cannot save: {error}")
        print(f"Saved {args.picture}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
