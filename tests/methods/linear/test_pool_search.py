"""The search over a pool of vertices, with no other method behind it, and which games get it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from linear_games import battery, curved_producer, producer, run, shop, shop_optimum

import pyomo_bighype as bh
from models import cournot
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.methods.linear.choice import linear_plan
from pyomo_bighype.methods.linear.logit import Logit
from pyomo_bighype.methods.linear.perturbation import search_in_turns
from pyomo_bighype.methods.linear.population import search_pool
from pyomo_bighype.methods.linear.pricing import Pricing
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.timer import Timer

VALUES = np.random.default_rng(1).uniform(1, 10, (9, 4))


def best(model, starts=2, **settings):
    outcome, value = run(search_pool, model, starts=starts, **settings)
    assert outcome.termination is Termination.LOCAL_OPTIMUM
    return value


def bridges(savings, has_detour=True, lowest=0):
    """Each town's drivers take its tolled bridge, or a detour that is longer by their saving."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(range(len(savings)), bounds=(lowest, None))
    m.driver = bh.Follower([(town, k) for town, row in enumerate(savings) for k in range(len(row))])
    for (town, k), b in m.driver.items():
        b.bridge, b.back, b.detour = (pyo.Var(domain=pyo.NonNegativeReals) for _ in range(3))
        b.trip = pyo.Constraint(expr=b.bridge - b.back + int(has_detour) * b.detour == 1)
        time = 2 * b.bridge + 2 * b.back + (2 + savings[town][k]) * b.detour
        b.cost = pyo.Objective(expr=time + m.toll[town] * b.bridge)
    revenue = sum(m.toll[town] * b.bridge for (town, _), b in m.driver.items())
    m.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    return m


def bridges_optimum(savings):
    return sum(max(toll * np.sum(np.array(row) >= toll) for toll in row) for row in savings)


@pytest.mark.parametrize("cap", [None, 20])
def test_a_shop_against_a_milp(cap):
    assert best(shop(VALUES, cap)) == pytest.approx(shop_optimum(VALUES, cap or np.inf))


def test_independent_towns_of_very_different_size():
    savings = np.random.default_rng(0).lognormal(size=(40, 6)) * np.logspace(-1, 2, 40)[:, None]
    assert best(bridges(savings)) == pytest.approx(bridges_optimum(savings))


def test_a_leader_who_pays_its_followers():
    costs = np.array([1.0, 2.0, 2.5, 6.0, 9.0])
    m = pyo.ConcreteModel()
    m.bonus, m.home = pyo.Var(domain=pyo.NonNegativeReals), bh.Follower(range(5))
    for i, b in m.home.items():
        b.saves = pyo.Var(bounds=(0, 1))
        b.cost = pyo.Objective(expr=(costs[i] - m.bonus) * b.saves)
    m.loss = pyo.Objective(expr=(m.bonus - 10) * sum(b.saves for b in m.home.values()))
    assert best(m) == pytest.approx(3 * (2.5 - 10))


def test_tolls_that_may_make_a_cycle_pay_go_to_the_two_programs():
    savings = [[1, 4, 5], [2, 3, 9]]
    assert best(bridges(savings, lowest=None)) == pytest.approx(bridges_optimum(savings))


def test_a_bridge_with_no_detour_is_unbounded():
    outcome = run(search_pool, bridges([[1, 4, 5]], has_detour=False))[0]
    assert outcome.termination is Termination.UNBOUNDED
    assert "'toll[0]'" in outcome.message


def test_a_lone_start_stays_near_the_models_values():
    m = bridges([[1, 1, 1, 1, 5, 5, 12]])
    found = [best(m, given=[toll], starts=1) for toll in (4, 11)]
    assert found == pytest.approx([15, 12])


def test_a_seed_repeats_and_max_iterations_holds():
    logs = [[], []]
    for log in logs:
        outcome = run(search_pool, shop(VALUES), log.append, starts=2, max_iterations=3)[0]
        assert outcome.termination is Termination.ITERATION_LIMIT
    assert [step.start for step in logs[0]] == [0, 0, 0, 1, 1, 1]
    assert [step.x.tolist() for step in logs[0]] == [step.x.tolist() for step in logs[1]]


def test_the_logit_gradient_against_differences():
    pricing = Pricing(read_model(shop(VALUES, cap=12)).game, Timer())
    pricing.survey(decisions := np.random.default_rng(0).uniform(2, 8, (4, 30)))
    logit, x, steps = Logit(pricing, decisions, 0.2), np.full(4, 3.0), 1e-6 * np.eye(4)
    differences = (logit(x + steps)[0] - logit(x - steps)[0]) / 2e-6
    np.testing.assert_allclose(logit(x[None])[1][0], differences, rtol=1e-6)


def test_the_plan_follows_the_structure():
    def plan(model):
        return linear_plan(read_model(model).game)

    many = np.tile(VALUES, (20, 1))
    assert plan(shop(many, cap=20)) is search_pool
    for model in shop(VALUES), producer([70], "both"), battery([22, 85]), curved_producer([70], 1):
        assert plan(model) is search_in_turns

    stocked, curved, round_ = shop(many), shop(many), shop(many)
    stocked.stock = pyo.Constraint(expr=sum(b.takes[0] for b in stocked.buyer.values()) <= 9)
    assert plan(stocked) is search_in_turns
    curved.buyer[0].cost.expr += curved.buyer[0].takes[0] ** 2
    round_.ball = pyo.Constraint(expr=sum(p**2 for p in round_.price.values()) <= 90)
    assert [plan(model) for model in (curved, round_, cournot.build(3))] == [None] * 3
