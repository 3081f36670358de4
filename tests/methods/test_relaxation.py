"""The leader's search over blocks, against closed forms and the system optimum."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from road_games import toll_model, travel_times, two_roads, wardrop_gap
from scipy.optimize import brentq, minimize_scalar

import pyomo_bighype as bh
from baselines.roads import busiest, city
from models import tolls
from models.files.tntp import Network
from pyomo_bighype.methods.strategy import Plan

NETWORK, TRIPS, _ = city(80)
TOLLED = busiest(NETWORK, TRIPS, 5)
GROUPS = 100  # enough that dense linear algebra does not take the game


def solve(m, **options):
    results = pyo.SolverFactory("bighype").solve(m, **options)
    assert results.extra_info.strategy.startswith(Plan.RELAXATION.value)
    return results


def optimise(m, **options):
    pyo.assert_optimal_termination(results := solve(m, **options))
    return results


def earn(m, volume):
    m.goal.expr, m.goal.sense = m.toll * volume, pyo.maximize


# On two roads, 1 + toll + v = 4 + 2 (10 - v) puts v = (23 - toll) / 3 drivers on the toll road.


def test_the_toll_of_least_total_time():
    """Marginal times are equal where 1 + 2 v = 4 + 4 (10 - v)."""
    optimise(m := two_roads(GROUPS))
    assert (m.toll.value, pyo.value(m.volume[0])) == approx((1.5, 43 / 6), abs=1e-4)


def test_the_toll_of_most_revenue():
    earn(m := two_roads(GROUPS), m.volume[0])
    optimise(m)
    assert (m.toll.value, pyo.value(m.goal)) == approx((11.5, 11.5**2 / 3), rel=1e-4)


def test_a_start_at_which_nobody_pays_is_left():
    earn(m := two_roads(GROUPS), m.volume[0])
    m.toll.value = 40
    optimise(m)
    assert m.toll.value == approx(11.5, rel=1e-4)


def test_an_optimum_on_a_kink():
    """The toll road empties at a toll of 23, and the toll itself costs a little."""
    m = two_roads(GROUPS)
    m.goal.expr = m.volume[0] + 0.1 * m.toll
    optimise(m)
    assert (m.toll.value, pyo.value(m.goal)) == approx((23, 2.3), rel=1e-5)


def test_an_optimum_at_which_indifferent_drivers_would_switch():
    """With fixed times, all pay a toll of 3, and none a higher one."""
    m = two_roads(GROUPS)
    m.drivers.cost.expr = (1 + m.toll) * m.volume[0] + 4 * m.volume[1] + sum(m.volume[:]) ** 2
    earn(m, m.volume[0])
    optimise(m)
    assert pyo.value(m.goal) == approx(30, rel=1e-4)


def test_a_constraint_on_the_reply_and_its_dual():
    """The total time's slope in v is 6 v - 43."""
    m = two_roads(GROUPS)
    m.quiet = pyo.Constraint(expr=m.volume[0] <= 5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    optimise(m)
    assert (m.toll.value, m.dual[m.quiet]) == approx((8, -13), rel=1e-4)


def test_a_revenue_without_end():
    m = two_roads(GROUPS)
    m.toll.setub(None)
    m.drivers.cost.expr += m.toll * m.volume[1]
    earn(m, sum(m.volume[:]))
    assert solve(m).solver.termination_condition == pyo.TerminationCondition.unbounded


@pytest.mark.parametrize("power", [1, 2, 1.5, 0.7])
def test_widening_within_a_budget(power):
    """A linear, a quadratic, a convex and a concave budget, against a search along its edge."""

    def times(added, v):
        return 1 + (v[0] / (3 + added[0])) ** 4, 2 + (v[1] / (4 + added[1])) ** 4

    def total_time(first):
        added = first, (1 + 4**power - (1 + first) ** power) ** (1 / power) - 1
        v = brentq(lambda v: np.subtract(*times(added, (v, 10 - v))), 0, 10, xtol=1e-14)
        return 10 * times(added, (v, 10 - v))[0]

    m = two_roads(GROUPS)
    m.toll.fix(0)
    m.added = pyo.Var(range(2), bounds=(0, 5))
    m.budget = pyo.Constraint(expr=sum((1 + x) ** power for x in m.added.values()) <= 1 + 4**power)
    v, (first, second) = m.volume, times(m.added, m.volume)
    m.drivers.cost.expr = v[0] * (1 + (first - 1) / 5) + v[1] * (2 + (second - 2) / 5)
    m.goal.expr = v[0] * first + v[1] * second
    optimise(m, starts=3)
    inner = minimize_scalar(total_time, bounds=(0, 3), options={"xatol": 1e-9}).fun
    assert pyo.value(m.goal) == approx(min(inner, total_time(0), total_time(3)), rel=1e-6)


def test_tolls_on_every_link_reach_the_system_optimum():
    """That is the equilibrium under marginal times."""
    marginal = Network([link._replace(b=5 * link.b) for link in NETWORK.links])
    bh.equilibrium(m := tolls.build(marginal, TRIPS))
    best = np.array([pyo.value(volume) for volume in m.volume.values()])
    assert wardrop_gap(NETWORK, TRIPS, best, travel_times(marginal, best)) < 1e-7
    optimise(m := tolls.build(NETWORK, TRIPS))
    assert pyo.value(m.total_time) == approx(best @ travel_times(NETWORK, best), rel=1e-4)
    volumes = np.array([pyo.value(volume) for volume in m.volume.values()])
    paid = travel_times(NETWORK, volumes) + [toll.value for toll in m.toll.values()]
    assert wardrop_gap(NETWORK, TRIPS, volumes, paid) < 1e-9


def test_no_toll_on_a_grid_beats_the_search_in_any_form():
    m, least = toll_model(NETWORK, TRIPS, TOLLED[:1]), np.inf
    for toll in np.linspace(0, 3, 7):
        m.toll[:].value = toll
        bh.equilibrium(m)
        least = min(least, pyo.value(m.total_time))
    for form in ("origins", "followers", "bounded volumes"):
        optimise(m := toll_model(NETWORK, TRIPS, TOLLED[:1], form), starts=2)
        assert pyo.value(m.total_time) <= least * (1 + 1e-7)


def test_a_limit_or_an_interrupt_leaves_a_verified_point():
    def interrupt(row):
        if row.number == 3:
            raise KeyboardInterrupt

    ended = pyo.TerminationCondition
    for options, condition in (
        ({"max_iterations": 1, "starts": 1}, ended.maxIterations),
        ({"callback": interrupt}, ended.userInterrupt),
    ):
        results = solve(m := tolls.build(NETWORK, TRIPS, TOLLED), **options)
        assert results.solver.termination_condition == condition
        assert bh.verify(m)
        assert pyo.value(m.total_time) <= results.extra_info.history[0].objective * (1 + 1e-6)


def test_starts_and_seed_are_honoured():
    def path(seed):
        history = optimise(
            tolls.build(NETWORK, TRIPS, TOLLED), starts=3, seed=seed
        ).extra_info.history
        return [(row.start, row.objective) for row in history]

    first = path(1)
    assert {start for start, _ in first} == {0, 1, 2}
    assert first == path(1) != path(2)


def test_a_volume_at_its_bound_falls_back_on_the_barrier():
    m = two_roads(GROUPS)
    m.drivers.volume = v = pyo.Var(bounds=(0, 6))
    m.drivers.add_up = pyo.Constraint(expr=v == m.volume[0])
    m.drivers.cost.expr = (1 + m.toll) * v + v**2 / 2 + 4 * m.volume[1] + m.volume[1] ** 2
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    assert (v.value, pyo.value(m.goal)) == approx((6, 90))
