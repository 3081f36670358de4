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
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh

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
