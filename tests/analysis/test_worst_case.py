"""What is left to the leader if ties go against it. Each value follows by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from bakery import PROFIT, market, solve
from pytest import approx

import pyomo_bighype as bh


def roads(toll, money=1):
    """Ten trips take a tolled road for 1 + toll, or a free one for 4 that holds seven."""
    m = pyo.ConcreteModel()
    m.toll, m.f = pyo.Var(initialize=toll), bh.Follower()
    m.f.tolled = pyo.Var(bounds=(0, 1e10), initialize=10)
    m.f.free = pyo.Var(bounds=(0, 7), initialize=0)
    m.f.trips = pyo.Constraint(expr=m.f.tolled + m.f.free == 10)
    m.f.cost = pyo.Objective(expr=money * ((1 + m.toll) * m.f.tolled + 4 * m.f.free))
    m.income = pyo.Objective(expr=m.toll * m.f.tolled, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("money", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("toll", "left"), [(3, 9), (3 - 1e-9, 9), (2.999, 29.99)])
def test_drivers_who_do_not_care(toll, left, money):
    assert bh.verify(roads(toll, money)).worst_case == approx(left)


def test_it_belongs_to_the_values_that_were_verified():
    report = bh.verify(m := roads(3))
    m.toll.value = 1
    assert report.worst_case == approx(9)


def test_there_is_none_without_an_equilibrium_or_an_objective():
    assert bh.verify(roads(5)).worst_case is None
    (m := roads(3)).income.deactivate()
    assert bh.verify(m).worst_case is None


@pytest.mark.parametrize(("sense", "left"), [(pyo.maximize, 2), (pyo.minimize, None)])
def test_a_curved_objective_has_one_only_where_that_is_convex(sense, left):
    m = roads(3)
    m.income.expr, m.income.sense = (m.f.tolled - 6) ** 2 + (m.f.free - 2) ** 2, sense
    assert bh.verify(m).worst_case == (left and approx(left))


def test_a_tie_without_end():
    m = roads(3)
    m.f.detour = pyo.Var(bounds=(0, None), initialize=0)
    m.f.least = pyo.Constraint(expr=m.f.detour >= m.f.free)
    m.income.expr -= m.f.detour
    assert bh.verify(m).worst_case == -np.inf


def test_a_unique_equilibrium_leaves_everything():
    solve(m := market())
    assert bh.verify(m).worst_case == PROFIT


def test_a_curvature_that_vanishes_at_the_reply_is_no_tie():
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(initialize=2), bh.Follower()
    m.f.y = pyo.Var(bounds=(0, 5), initialize=2)
    m.f.cost, m.goal = pyo.Objective(expr=(m.f.y - m.x) ** 4), pyo.Objective(expr=m.f.y)
    assert bh.verify(m).worst_case == approx(2)


def auction(*hours):
    """Our 5 units cost 1. Rivals offer 5 at 4 and 5 at 9. An hour is (bid, demand, sold, price)."""
    m = pyo.ConcreteModel()
    m.bid, m.hour, profit = pyo.Var(range(len(hours))), bh.Follower(range(len(hours))), 0
    for (t, h), (bid, demand, sold, price) in zip(m.hour.items(), hours):
        cheap = min(5, demand - sold)
        h.q = pyo.Var(range(3), bounds=(0, 5), initialize=[sold, cheap, demand - sold - cheap])
        h.balance = pyo.Constraint(expr=sum(h.q.values()) == demand)
        h.cost = pyo.Objective(expr=m.bid[t] * h.q[0] + 4 * h.q[1] + 9 * h.q[2])
        m.bid[t].value, bh.dual_of(h.balance).value = bid, price
        profit += (bh.dual_of(h.balance) - 1) * h.q[0]
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


PRICE_TIE, QUANTITY_TIE, NO_TIE = (2, 10, 5, 9), (9, 12, 5, 9), (7, 8, 3, 7)


@pytest.mark.parametrize(
    ("hours", "left"),
    [
        ([PRICE_TIE], 3 * 5),  # any price from 4 to 9 clears it
        ([QUANTITY_TIE], 8 * 2),
        ([NO_TIE], 6 * 3),
        ([PRICE_TIE, QUANTITY_TIE, NO_TIE], 15 + 16 + 18),
    ],
)
def test_a_price_maker(hours, left):
    assert bh.verify(auction(*hours)).worst_case == approx(left)


def test_one_hours_price_times_anothers_quantity_is_not_convex():
    m = auction(PRICE_TIE, QUANTITY_TIE)
    m.profit.expr = bh.dual_of(m.hour[0].balance) * m.hour[1].q[0]
    report = bh.verify(m)
    assert report.ok and report.worst_case is None


def pair(first, second, *values):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(initialize=3), bh.Follower([0, 1])
    for f, value in zip(m.f.values(), values):
        f.y = pyo.Var(bounds=(0, 2), initialize=value)
    for f, cost in zip(m.f.values(), (first, second)):
        f.cost = pyo.Objective(expr=cost(m.x, m.f[0].y, m.f[1].y))
    m.goal = pyo.Objective(expr=m.f[0].y, sense=pyo.maximize)
    return m


def test_two_followers_who_share_one_task():
    m = pair(lambda x, a, b: (a + b - x) ** 2, lambda x, a, b: 50 * (a + b - x) ** 2, 2, 1)
    assert bh.verify(m).worst_case == approx(1)


def test_a_game_without_a_potential():
    m = pair(lambda x, a, b: a**2 + (b - x) * a, lambda x, a, b: b**2 + (1 - a) * b - b, 1.2, 0.6)
    assert bh.verify(m).worst_case == approx(1.2)


def test_a_game_with_separate_equilibria_has_none():
    m = pair(lambda x, a, b: a * (1 - b), lambda x, a, b: b * (1 - a), 2, 2)
    report = bh.verify(m)
    assert report.ok and report.worst_case is None


def test_the_price_of_a_shared_limit():
    """The limit lets just the first in, so any price between their values clears it."""
    m = pair(lambda x, a, b: (x - 8) * a, lambda x, a, b: (x - 5) * b, 2, 0)
    m.limit = bh.SharedConstraint(expr=m.f[0].y + m.f[1].y <= 2, sharing="priced")
    m.goal.expr = -bh.dual_of(m.limit) * m.f[0].y
    bh.equilibrium(m)
    assert bh.verify(m).worst_case == approx(2 * 2)
