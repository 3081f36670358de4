"""One toll problem in the many ways in which users write it, and a fleet that is no network."""

from collections import defaultdict

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import pyomo_bighype as bh

FORMS = (
    "origins", "destinations", "pairs", "followers", "own tolls", "volumes", "bounded volumes",
    "at least", "capacities",
)  # fmt: skip


def travel_times(network, volumes):
    _, _, capacity, free, b, power = map(np.array, zip(*network.links))
    return free * (1 + b * (np.array(volumes) / capacity) ** power)


def wardrop_gap(network, trips, volumes, costs):
    """The share of their cost that drivers would save on cheapest routes."""
    tail, head = np.array([link[:2] for link in network.links], dtype=np.int32).T
    cheapest = dijkstra(csr_array((costs, (tail, head)), shape=(head.max() + 1,) * 2))
    return abs(1 - sum(count * cheapest[pair] for pair, count in trips.items()) / (costs @ volumes))


def toll_model(network, trips, tolled, form="origins", max_toll=20.0):
    links, m = network.links, pyo.ConcreteModel()
    m.toll = pyo.Var(
        [k for k, link in enumerate(links) if link[:2] in tolled], bounds=(0, max_toll)
    )
    supplies = defaultdict(lambda: defaultdict(float))
    for pair, count in trips.items():
        key = {"destinations": pair[1], "pairs": pair}.get(form, pair[0])
        supplies[key][pair[0]] += count
        supplies[key][pair[1]] -= count
    groups, numbers = range(len(supplies)), range(len(links))
    if is_split := form in ("followers", "own tolls"):
        m.drivers = bh.Follower(groups)
    else:
        m.drivers = bh.Follower()
        m.drivers.group = pyo.Block(groups)
    blocks = list((m.drivers if is_split else m.drivers.group).values())
    for block, supply in zip(blocks, supplies.values()):
        block.flow = pyo.Var(numbers, domain=pyo.NonNegativeReals)
        block.conserve, leaving = pyo.ConstraintList(), defaultdict(float)
        for k, link in enumerate(links):
            leaving[link.tail] += block.flow[k]
            leaving[link.head] -= block.flow[k]
        for node, net in leaving.items():
            block.conserve.add(net <= supply[node] if form == "at least" else net == supply[node])
        if form == "capacities":  # it never binds, but says nothing that the rows imply
            block.limit = pyo.Constraint(
                expr=sum(block.flow.values()) <= 1e2 * max(supply.values())
            )
    m.volume = v = pyo.Expression(numbers, rule=lambda m, k: sum(b.flow[k] for b in blocks))
    if form.endswith("volumes"):
        most = None if form == "volumes" else sum(trips.values())
        m.drivers.volume = v = pyo.Var(numbers, bounds=(0, most))
        m.drivers.add_up = pyo.Constraint(numbers, rule=lambda b, k: v[k] == m.volume[k])
    delays = [link.b * (v[k] / link.capacity) ** link.power for k, link in enumerate(links)]
    beckmann = sum(
        v[k] * a.free_time * (1 + delays[k] / (a.power + 1)) for k, a in enumerate(links)
    )
    for weight, owner in enumerate(blocks if is_split else [m.drivers], 1):
        paid = sum(m.toll[k] * (owner.flow[k] if form == "own tolls" else v[k]) for k in m.toll)
        owner.cost = pyo.Objective(expr=weight * (beckmann + paid))
    m.total_time = pyo.Objective(
        expr=sum(v[k] * link.free_time * (1 + delays[k]) for k, link in enumerate(links))
    )
    return m


def fleet(count, hours=12, seed=0, power=2):
    """An operator charges vehicles at a tariff and a cost that rises with the load; each vehicle
    has its hours, its need and a battery. The leader wants a flat load with a small tariff."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.hours = pyo.RangeSet(0, hours - 1)
    m.tariff = pyo.Var(m.hours, bounds=(0, 3))
    m.operator = bh.Follower()
    m.operator.vehicle = pyo.Block(range(count))
    own = 0
    for vehicle in m.operator.vehicle.values():
        vehicle.charge = pyo.Var(m.hours, bounds=(0, random.uniform(1, 2)))
        early = sum(vehicle.charge[t] for t in range(random.integers(2, hours)))
        vehicle.early = pyo.Constraint(expr=early >= random.uniform(0.5, 1.5))
        vehicle.need = pyo.Constraint(expr=sum(vehicle.charge.values()) == random.uniform(3, 6))
        own += sum(random.uniform(0, 0.5) * charge for charge in vehicle.charge.values())
    m.demand = load = pyo.Expression(
        m.hours, rule=lambda m, t: sum(v.charge[t] for v in m.operator.vehicle.values()) / count
    )
    base = 1 + np.sin(np.arange(hours) * 2 * np.pi / hours)
    common = sum((m.tariff[t] + base[t]) * load[t] + load[t] ** power for t in m.hours)
    m.operator.cost = pyo.Objective(expr=own / count + common)
    m.peaks = pyo.Objective(expr=sum(load[t] ** 2 + 0.02 * m.tariff[t] ** 2 for t in m.hours))
    return m


def two_roads(groups):
    """Ten drivers in equal groups take a toll road of time 1 + v, or a free one of time 4 + 2 v."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 50))
    m.drivers = b = bh.Follower()
    b.flow = pyo.Var(range(groups), range(2), domain=pyo.NonNegativeReals)
    b.go = pyo.Constraint(range(groups), rule=lambda b, g: sum(b.flow[g, :]) == 10 / groups)
    m.volume = v = pyo.Expression(range(2), rule=lambda m, k: sum(b.flow[:, k]))
    b.cost = pyo.Objective(expr=(1 + m.toll) * v[0] + v[0] ** 2 / 2 + 4 * v[1] + v[1] ** 2)
    m.goal = pyo.Objective(expr=v[0] * (1 + v[0]) + v[1] * (4 + 2 * v[1]))
    return m
