"""A table and a picture of the day that bidding.py's market has cleared."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from models.files.matpower import Grid

_MOST_NAMED = 6  # more generators or buses than this make a legend that nobody reads


class Outcome(NamedTuple):
    """Each array has one entry for each period, in MW or per MWh."""

    profit: float
    load: np.ndarray
    price: dict[int, np.ndarray]  # by bus
    rivals: dict[str, np.ndarray]  # outputs by name, the cheapest first
    own: dict[str, np.ndarray]  # likewise, with the new plants
    battery: np.ndarray  # what all batteries sell, less what they buy
    shed: np.ndarray


def outcome(m: Any, grid: Grid, load: list[float]) -> Outcome:
    """The values that the model holds now."""

    def series(component: Any, k: int) -> np.ndarray:
        return np.array([pyo.value(component[t, k]) for t in m.T])

    rivals, own = dict[str, np.ndarray](), dict[str, np.ndarray]()
    for k, unit in sorted(enumerate(grid.units), key=lambda pair: pair[1].cost):
        group, name = own if k in m.own else rivals, f"generator {unit.generator}"
        group[name] = group.get(name, 0) + series(m.output, k)
    own |= {f"new plant {k + 1}": series(m.new_output, k) for k in m.plants}
    battery, shed = np.zeros((2, len(load)))
    for k in m.batteries:
        battery += series(m.sell, k) - series(m.buy, k)
    for market in m.market.values():
        for (t, _), variable in market.shed.items():
            shed[t] += variable.value
    price = {bus: series(m.price, bus) for bus in m.buses}
    total = sum(grid.load.values()) * np.array(load)
    return Outcome(pyo.value(m.profit), total, price, rivals, own, battery, shed)


def table(day: Outcome) -> str:
    prices, periods = np.array(list(day.price.values())), len(day.load)
    columns = {
        "from hour": 24 * np.arange(periods) / periods,
        "load MW": day.load,
        "own MW": sum(day.own.values(), np.zeros(periods)),
        "battery MW": day.battery,
        "shed MW": day.shed,
        "low price": prices.min(axis=0),
        "high price": prices.max(axis=0),
    }
    rows = (" ".join(f"{value:z10.2f}" for value in row) for row in zip(*columns.values()))
    return "\n".join([" ".join(f"{name:>10}" for name in columns), *rows])


def draw(path: Path, day: Outcome, at_cost: Outcome) -> None:
    """Save a picture of the price at each bus, what the producer adds to it, and the dispatch."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 9), layout="constrained")
    nodal, spread, dispatch = figure.subplots(3, sharex=True, height_ratios=[3, 2, 4])
    edges, buses = np.linspace(0, 24, len(day.load) + 1), list(day.price)
    prices, before = (np.array(list(each.price.values())) for each in (day, at_cost))

    mesh = nodal.pcolormesh(edges, np.arange(len(buses) + 1), prices, cmap="YlOrRd")
    figure.colorbar(mesh, cax=nodal.inset_axes((1.02, 0, 0.03, 1)), label="price per MWh")
    ticks = range(0, len(buses), 1 + len(buses) // 13)
    nodal.set_yticks([k + 0.5 for k in ticks], [str(buses[k]) for k in ticks])
    nodal.set(
        ylabel="bus", title=f"Profit {day.profit:,.0f}, against {at_cost.profit:,.0f} at cost"
    )

    low, high = prices.min(axis=0), prices.max(axis=0)
    spread.stairs(
        high, edges, baseline=low, fill=True, color="C3", alpha=0.2, label="range over buses"
    )
    spread.stairs(
        prices.mean(axis=0), edges, baseline=None, color="C3", lw=2, label="mean over buses"
    )
    spread.stairs(
        before.mean(axis=0), edges, baseline=None, color="k", ls="--", label="mean, offers at cost"
    )
    spread.use_sticky_edges = False
    spread.set(ylabel="price per MWh")

    rivals, own = _few(day.rivals, "rivals"), _few(day.own, "generators")
    greys = np.linspace(0.88, 0.55, len(rivals))
    layers = [(name, mw, str(grey)) for (name, mw), grey in zip(rivals.items(), greys)]
    colours = ("C0", "C9", "C4", "C1", "C6", "C5")
    layers += [(f"{name} (own)", mw, colour) for (name, mw), colour in zip(own.items(), colours)]
    layers += [("batteries", day.battery, "C2"), ("load shed", day.shed, "C3")]
    above, below = np.zeros((2, len(day.load)))
    for name, mw, colour in layers:
        if abs(mw).max() > 1e-6 * day.load.max():  # what is bought goes below the axis
            base = np.where(mw >= 0, above, below)
            dispatch.bar(edges[:-1], mw, edges[1], base, align="edge", color=colour, label=name)
            above, below = above + np.maximum(mw, 0), below + np.minimum(mw, 0)
    dispatch.stairs(day.load, edges, baseline=None, color="k", label="load")
    dispatch.use_sticky_edges = False
    dispatch.set(xlabel="hour", ylabel="MW", xlim=(0, 24), xticks=range(0, 25, 3))
    for axes in (spread, dispatch):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, reverse=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _few(outputs: dict[str, np.ndarray], name: str) -> dict[str, np.ndarray]:
    if len(outputs) <= _MOST_NAMED:
        return outputs
    return {f"{len(outputs)} {name}": np.sum(list(outputs.values()), axis=0)}
