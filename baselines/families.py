"""The games of the benchmark, each for any size."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

import pyomo_bighype as bh
from baselines import roads
from models import bidding, cournot, demand_response
from models.files.matpower import Grid, Line, Unit

HOURS = 24


def buildings(count: int) -> Any:
    return demand_response.build(demand_response.community(count, HOURS))


def warranted(count: int, power: int) -> Any:
    """The buildings, each with a warranty that limits the sum of this power of its battery's flows.

    At the optimum it binds for a fifth of them with power 1, and for a third with power 2.
    """
    m = buildings(count)
    for b in m.building.values():
        flows, size = [*b.charge.values(), *b.discharge.values()], b.level[0].ub
        b.warranty = pyo.Constraint(
            expr=pyo.quicksum(flow**power for flow in flows) <= 12 * (size / 6) ** power
        )
    return m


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


def _neighbours(places: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of a planar network that joins these points, the shortest first."""
    triangles = np.sort(Delaunay(places).simplices).tolist()
    pairs = {pair for a, b, c in triangles for pair in ((a, b), (a, c), (b, c))}
    return sorted(pairs, key=lambda pair: np.linalg.norm(places[pair[0]] - places[pair[1]]))


def _spanning(pairs: list[tuple[int, int]], count: int) -> set[tuple[int, int]]:
    """The tree that joins all points by the earliest pairs."""
    ranks = coo_array(
        (np.arange(len(pairs)) + 1, np.array(pairs).T.astype(np.int32)), (count, count)
    )
    return set(zip(*(ends.tolist() for ends in minimum_spanning_tree(ranks).nonzero())))


def market(buses: int, seed: int = 0) -> Any:
    """A producer prices three generators and runs a battery for 24 hours, on a random grid."""
    random = np.random.default_rng(seed)
    places = random.random((buses, 2))
    pairs = _neighbours(places)
    tree = _spanning(pairs, buses)
    lines = []
    for a, b in (pair for pair in pairs if pair in tree or random.random() < 0.35):
        reactance, limit = 0.02 + 0.3 * float(np.linalg.norm(places[a] - places[b])), 200.0
        lines.append(Line(a, b, reactance, -limit, limit))
    load = dict(enumerate(random.uniform(20, 120, buses).round().tolist()))
    sizes = random.uniform(0.4, 1.6, buses)
    sizes = (1.5 * sum(load.values()) * sizes / sizes.sum()).round().tolist()
    costs = np.sort(random.uniform(8, 90, buses)).round(1).tolist()
    sites = random.integers(buses, size=buses).tolist()
    units = [Unit(k + 1, sites[k], 0, sizes[k], costs[k]) for k in range(buses)]
    own = [1 + buses // 6, 1 + buses // 3, 1 + buses // 2]
    battery = bidding.Battery(max(load, key=load.__getitem__), 50, 200)
    return bidding.build(Grid(load, units, lines), own, [battery], load=bidding.daily_load(HOURS))


def pricing(trips: int, seed: int = 0) -> Any:
    """Tolls on a fifth of the arcs among 60 towns, against trips that each take a cheapest route.

    The arcs of one spanning tree stay free, so that the revenue is bounded.
    """
    random, towns = np.random.default_rng(seed), 60
    pairs = _neighbours(random.random((towns, 2)))
    free = _spanning([pairs[k] for k in random.permutation(len(pairs))], towns)
    arcs, tolled = {}, []
    for a, b in pairs:
        has_toll = (a, b) not in free and random.random() < 0.3
        arcs[a, b] = arcs[b, a] = round(random.uniform(5, 35) / (2 if has_toll else 1), 1)
        tolled += [(a, b), (b, a)] * has_toll
    m = pyo.ConcreteModel("network pricing")
    m.toll = pyo.Var(tolled, bounds=(0, None))
    m.trip = bh.Follower(range(trips))
    revenue = []
    for trip in m.trip.values():
        origin, destination = random.choice(towns, 2, replace=False).tolist()
        trip.use = pyo.Var(list(arcs), bounds=(0, None))
        leaving = defaultdict(list)
        for (a, b), use in trip.use.items():
            leaving[a].append(use)
            leaving[b].append(-use)
        trip.conserve = pyo.ConstraintList()
        for town, uses in leaving.items():
            trip.conserve.add(sum(uses) == int(town == origin) - int(town == destination))
        paid = sum(m.toll[arc] * trip.use[arc] for arc in tolled)
        trip.cost = pyo.Objective(expr=paid + sum(arcs[arc] * trip.use[arc] for arc in arcs))
        revenue.append(int(random.integers(1, 100)) * paid)
    m.revenue = pyo.Objective(expr=sum(revenue), sense=pyo.maximize)
    return m


FAMILIES: dict[str, Callable[[int], Any]] = {
    "buildings": buildings,
    "throughput": partial(warranted, power=1),
    "heating": partial(warranted, power=2),
    "cournot": cournot.build,
    "unlike": unlike_plants,
    "market": market,
    "pricing": pricing,
    "roads": roads.build,
}
