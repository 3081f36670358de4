"""The games of the benchmark, each for any number of followers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh
from models import cournot, demand_response

HOURS = 24


def buildings(count: int) -> Any:
    return demand_response.build(demand_response.community(count, HOURS))


def unlike_plants(count: int) -> Any:
    """A retailer prices 24 hours for plants that each run in hours, and under rules, of their own.

    No two have the same pattern, so there are no groups and SciPy's LU does the work.
    """
    random = np.random.default_rng(0)
    m = pyo.ConcreteModel("unlike plants")
    m.T = pyo.RangeSet(0, HOURS - 1)
    m.base = pyo.Var(m.T, bounds=(0, 10))
    m.plant = bh.Follower(range(count))
    for plant in m.plant.values():
        hours = sorted(random.choice(HOURS, random.integers(4, 13), replace=False).tolist())
        plant.use = pyo.Var(hours, bounds=(0, random.uniform(1, 3)))
        plant.rules = pyo.ConstraintList()
        for _ in range(random.integers(1, 4)):
            shift = random.choice(hours, 3, replace=False).tolist()
            plant.rules.add(sum(plant.use[t] for t in shift) <= random.uniform(2, 5))
    m.load_by_hour = bh.Aggregate(
        m.T, rule=lambda m, t: pyo.quicksum(p.use[t] for p in m.plant.values() if t in p.use)
    )
    m.price = pyo.Expression(m.T, rule=lambda m, t: m.base[t] + 4 / count * m.load_by_hour[t])
    for plant in m.plant.values():
        worth = random.uniform(4, 12)
        plant.profit = pyo.Objective(
            expr=sum((worth - m.price[t] - use) * use for t, use in plant.use.items()),
            sense=pyo.maximize,
        )
    margin = sum((m.price[t] - 2) * m.load_by_hour[t] for t in m.T)
    m.margin = pyo.Objective(expr=margin, sense=pyo.maximize)
    return m


FAMILIES: dict[str, Callable[[int], Any]] = {
    "buildings": buildings,
    "cournot": cournot.build,
    "unlike": unlike_plants,
}
