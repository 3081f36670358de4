"""A small market with a known answer, for the tests that use the package as a modeler does.

A chain and two bakeries sell bread at 20 - (total quantity). A loaf costs the chain and "north" 2,
and "south" 4. North's oven holds 3, and is full. South replies with (13 - x) / 2, so the chain
earns (8.5 - x / 2) x, and bakes 8.5. South bakes 2.25, the price is 6.25, and one more loaf of
oven is worth 6.25 - 2 - 3 = 1.25 to north.
"""

import io

import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh

COST = {"north": 2, "south": 4}
ANSWER = pytest.approx([8.5, 3, 2.25], abs=1e-5)
PROFIT = pytest.approx(36.125, abs=1e-6)


def bakery(b, name):
    b.loaves = pyo.Var(bounds=(0, None))
    if name == "north":
        b.oven = pyo.Constraint(expr=b.loaves <= 3)


def trade(m, players, loaves, choke=20):
    """Give the chain, north and south their profits."""
    m.loaves = pyo.Reference(list(loaves))
    m.price = pyo.Expression(expr=choke - sum(loaves))
    for player, own, cost in zip(players, loaves, [2, *COST.values()]):
        player.profit = pyo.Objective(expr=own * (m.price - cost), sense=pyo.maximize)
    return m


def market(x=None, **terms):
    m = pyo.ConcreteModel()
    m.chain = bh.Leader()
    m.chain.loaves = pyo.Var(bounds=(0, 20), initialize=x)
    m.shop = bh.Follower(list(COST), rule=bakery)
    players = [m.chain, *m.shop.values()]
    return trade(m, players, [player.loaves for player in players], **terms)


def baked(m):
    return [loaves.value for loaves in m.loaves.values()]


def solve(m, **options):
    results = pyo.SolverFactory("bighype").solve(m, **options)
    pyo.assert_optimal_termination(results)
    return results


def snapshot(m):
    """Every component of a model, with its values, bounds and flags."""
    m.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()
