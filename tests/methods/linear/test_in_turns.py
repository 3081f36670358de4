"""The search by two programs in turn, with no other method behind it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from linear_games import (
    battery,
    battery_optimum,
    curved_producer,
    curved_producer_optimum,
    producer,
    producer_optimum,
    random_program,
    run,
    shop,
    shop_optimum,
)

import pyomo_bighype as bh
from pyomo_bighype.methods.linear.perturbation import search_in_turns
from pyomo_bighype.methods.termination import Termination

DEMANDS = [62, 81, 97, 118, 104, 70]


def best(model, starts=2, **settings):
    outcome, value = run(search_in_turns, model, starts=starts, **settings)
    assert outcome.termination is Termination.LOCAL_OPTIMUM
    return value


@pytest.mark.parametrize("lever", ["price", "quantity", "both"])
def test_a_price_maker(lever):
    assert best(producer(DEMANDS, lever)) == pytest.approx(producer_optimum(DEMANDS))


@pytest.mark.parametrize("lever", ["price", "quantity"])
def test_a_cap_on_the_clearing_price(lever):
    expected = producer_optimum(DEMANDS, 50)
    assert expected < producer_optimum(DEMANDS)
    assert best(producer(DEMANDS, lever, 50)) == pytest.approx(expected)


def test_many_independent_hours_are_all_solved():
    demands = np.random.default_rng(0).integers(50, 130, 120).tolist()
    assert best(producer(demands, "price")) == pytest.approx(producer_optimum(demands))


def test_a_battery_joins_the_hours():
    demands = [22, 41, 85, 98, 37, 66, 112, 79]
    assert best(battery(demands)) == pytest.approx(battery_optimum(demands))


@pytest.mark.parametrize("curvature", [0.02, 0.6])
def test_quadratic_generation_costs(curvature):
    expected = curved_producer_optimum(DEMANDS, curvature)
    assert best(curved_producer(DEMANDS, curvature)) == pytest.approx(expected, rel=2e-5)


def test_prices_with_a_cap_and_aggregates():
    values = np.random.default_rng(1).uniform(1, 10, (8, 3))
    assert best(shop(values, cap=15)) == pytest.approx(shop_optimum(values, 15))


@pytest.mark.parametrize("is_coupled", [False, True])
@pytest.mark.parametrize("where", [(1, 0), (0, 1), (1, 1)], ids=["costs", "rows", "both"])
def test_a_random_program_against_enumeration(where, is_coupled):
    model, expected = random_program(3, *where, is_coupled)
    assert best(model) == pytest.approx(expected)


def test_a_price_that_nothing_caps_is_unbounded():
    m = producer([300], "quantity")  # the rivals have 290, so a shortage has any price
    outcome = run(search_in_turns, m)[0]
    assert outcome.termination is Termination.UNBOUNDED
    assert "dual_of" in outcome.message


def test_a_captive_buyer_makes_the_leader_unbounded():
    m = shop(np.array([[3.0, 5.0], [4.0, 1.0]]))
    m.buyer[0].must = pyo.Constraint(expr=sum(m.buyer[0].takes.values()) >= 0.5)
    outcome = run(search_in_turns, m)[0]
    assert outcome.termination is Termination.UNBOUNDED
    assert "'price[" in outcome.message


def test_a_convex_cost_bounds_a_decision_that_has_no_bound():
    m = producer([200], "quantity")  # the price is 100 until the producer sells 110
    m.size.setub(None)
    m.profit.expr -= m.size[0] ** 2
    assert best(m) == pytest.approx(44**2)


def test_a_start_that_leaves_the_market_infeasible():
    m = producer([310], "quantity", price_cap=100)  # it needs 20 MW of the producer
    assert best(m, given=[0]) == pytest.approx(88 * 45)


def test_no_point_is_offered_where_no_reply_meets_the_leaders_constraint():
    m = producer([62], "price")
    m.wish = pyo.Constraint(expr=m.hour[0].rival[4] >= 1)
    assert run(search_in_turns, m)[0].termination is Termination.NOT_FOUND


def test_a_lone_start_stays_near_the_models_values():
    m = producer([104], "price")  # 45 MW at 32, 29 MW at 60 or 14 MW at 100
    found = [best(m, given=[offer], starts=1) for offer in (20, 50, 90)]
    assert found == pytest.approx([45 * 20, 29 * 48, 14 * 88])


def test_a_seed_repeats_and_more_starts_continue_the_default_search():
    logs = [[], [], []]
    for log, settings in zip(logs, [{"starts": None}, {"starts": 7}, {"seed": 1}]):
        best(producer([104, 97], "price"), observe=log.append, **settings)
    default, longer, other = ([(step.start, *step.x) for step in log] for log in logs)
    assert longer[: len(default)] == default
    assert other[:20] != default[:20]
    assert longer[-1][0] == 6 > default[-1][0]


def test_max_iterations_ends_each_start():
    log = []
    outcome, value = run(search_in_turns, battery([22, 85]), log.append, max_iterations=2, starts=3)
    assert outcome.termination is Termination.ITERATION_LIMIT
    assert [step.start for step in log] == [0, 0, 1, 1, 2, 2]
    assert value >= max(-step.objective for step in log) - 1e-9


def test_an_interrupt_keeps_the_best_point():
    log = []

    def observe(step):
        log.append(-step.objective)
        if len(log) == 5:
            raise KeyboardInterrupt

    outcome, value = run(search_in_turns, producer(DEMANDS, "price"), observe)
    assert outcome.termination is Termination.INTERRUPTED
    assert value == pytest.approx(max(log))


def test_a_decision_that_no_follower_feels():
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(-2, 3)), bh.Follower()
    m.f.y = pyo.Var(bounds=(0, 4))
    m.f.cost = pyo.Objective(expr=-m.f.y)
    m.loss = pyo.Objective(expr=m.x * (m.f.y - 1))
    assert best(m) == pytest.approx(-6)
