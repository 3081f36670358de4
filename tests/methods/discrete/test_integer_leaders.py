"""A leader with integers in "bighype", against enumeration, closed forms and SCIP."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from road_games import two_roads
from siting_games import profit, purchases, region, siting_model

import pyomo_bighype as bh
from pyomo_bighype.methods.discrete.barrier import Barrier
from pyomo_bighype.methods.discrete.search import _IntegerSearch
from pyomo_bighype.methods.discrete.subgames import Trial
from tests.random_games import flaw, integer_game, write

SMALL = region(9, 60)


def solve(m, status="locallyOptimal", solver="bighype", **options):
    results = pyo.SolverFactory(solver).solve(m, **options)
    assert results.solver.termination_condition == status, results.extra_info.message
    return results.extra_info


def values(component):
    return np.array([member.value for member in component.values()])


def shop(bounds=(0, 10), top=8.6):
    """The follower buys top - x, so the revenue x (top - x) peaks at top / 2."""
    m = pyo.ConcreteModel()
    m.top = pyo.Param(initialize=top, mutable=True)
    m.x = pyo.Var(domain=pyo.Integers, bounds=bounds)
    m.f = bh.Follower()
    m.f.y = pyo.Var(bounds=(0, None))
    m.f.cost = pyo.Objective(expr=m.f.y**2 / 2 - (m.top - m.x) * m.f.y)
    m.revenue = pyo.Objective(expr=m.x * m.f.y, sense=pyo.maximize)
    return m


# Each limit as a Pyomo constraint, and as a test of a choice.
LIMITS = {
    "none": (lambda m: pyo.Constraint.Skip, lambda z: True),
    "budget": (
        lambda m: sum(r * z for r, z in zip(SMALL.rents, m.open.values())) <= 50,
        lambda z: SMALL.rents @ z <= 50,
    ),
    "exactly seven": (lambda m: sum(m.open.values()) == 7, lambda z: z.sum() == 7),
    "a product": (
        lambda m: sum(m.open[j] * m.open[j + 1] for j in range(8)) <= 0,
        lambda z: not z[1:] @ z[:-1],
    ),
    "little sold": (lambda m: m.sold <= 100, lambda z: purchases(SMALL, z).sum() <= 100),
}


@pytest.mark.parametrize(
    ("limit", "is_linear"), [*((limit, False) for limit in LIMITS), ("budget", True)]
)
def test_sites_against_enumeration(limit, is_linear):
    (rule, holds), m = LIMITS[limit], siting_model(SMALL, is_linear)
    m.limit = pyo.Constraint(rule=rule)
    # Under the budget, the first starts end where only a change of three sites would gain.
    info = solve(m, starts=None if limit == "budget" and not is_linear else 4)
    choices = filter(holds, map(np.array, product((0, 1), repeat=9)))
    assert pyo.value(m.profit) == approx(max(profit(SMALL, z, is_linear) for z in choices))
    assert info.stationarity.test == "2-opt" and holds(values(m.open))
    assert ("simplex" in info.strategy) == is_linear


@pytest.mark.parametrize("sets_prices", [False, True])
def test_no_step_of_one_integer_gains_among_many(sets_prices):
    data = region(20, 60, seed=1)
    m = siting_model(data, sets_prices=sets_prices)
    info = solve(m, starts=1)
    z, prices = values(m.open), np.array([pyo.value(price) for price in m.price.values()])
    assert info.stationarity.test.endswith("1-opt") and set(z) == {0, 1}
    assert pyo.value(m.profit) == approx(profit(data, z, prices=prices))
    # The price at a closed site is free, so a site that would pay at the usual one must be open.
    for at in (prices, np.where(z, prices, 5.0)):
        assert max(profit(data, abs(z - e), prices=at) for e in np.eye(20)) < pyo.value(m.profit)


def test_the_test_itself_finds_a_better_neighbour(monkeypatch):
    """Without the search, the model's own values reach the test, which must not pass them."""
    for name in ("_descend", "_kick"):
        monkeypatch.setattr(_IntegerSearch, name, lambda *arguments: None)
    m = shop()
    m.x = 1
    solve(m, starts=1)
    assert m.x.value == 4


def test_a_neighbour_without_an_answer_spoils_the_claim(monkeypatch):
    def failing(self, x, *rest):
        is_five = self._subgames.lattice.values(x).round() == 5
        return Trial(x, is_open=True) if is_five else hold(self, x, *rest)

    hold = Barrier.hold
    monkeypatch.setattr(Barrier, "hold", failing)
    assert solve(m := shop(), "feasible").stationarity is None
    assert m.x.value == 4


@pytest.mark.parametrize("seed", [3, 4, 7, 8])
def test_random_games_against_scip(seed):
    pytest.importorskip("pyscipopt")
    from tests.scip_reference import optimum

    m, read = write(game := integer_game(seed))
    solve(m)
    assert flaw(game, read()) is None
    assert game.leader.cost(read()) == approx(optimum(game).cost, abs=1e-4)


@pytest.mark.parametrize(
    ("bounds", "top", "x"), [((0.5, 3.5), 8.6, 3), ((0, None), 2e5 + 0.6, 1e5)]
)
def test_a_whole_price(bounds, top, x):
    solve(m := shop(bounds, top))
    assert m.x.value == x


def test_a_whole_toll_on_a_network():
    """(23 - toll) / 3 drivers take the toll road, and 11 and 12 both earn 44."""
    m = two_roads(100)
    m.toll.domain, m.goal.sense = pyo.Integers, pyo.maximize
    m.goal.expr = m.toll * (m.volume[0] - 0.01)
    assert "routes" in solve(m).strategy
    assert (m.toll.value, pyo.value(m.goal)) == (11, approx(43.89))


def test_a_toll_that_needs_a_booth():
    """The toll 11.5 earns 44.08, which pays for a booth at 40 and not for one at 50."""
    for cost, earned in ((40, 11.5**2 / 3 - 40), (50, 0)):
        m = two_roads(100)
        m.booth = pyo.Var(domain=pyo.Binary)
        m.needs = pyo.Constraint(expr=m.toll * (1 - m.booth) <= 0)
        m.goal.expr, m.goal.sense = m.toll * m.volume[0] - cost * m.booth, pyo.maximize
        solve(m)
        assert pyo.value(m.goal) == approx(earned, abs=1e-4)


def test_integers_at_which_a_follower_has_no_reply():
    """It must take 25 from two of twelve suppliers, and only the last two are that large."""
    m, sizes = pyo.ConcreteModel(), [*range(1, 11), 12, 13]
    m.open = pyo.Var(range(12), domain=pyo.Binary)
    m.two = pyo.Constraint(expr=sum(m.open.values()) <= 2)
    m.f = b = bh.Follower()
    b.y = pyo.Var(range(12), bounds=(0, None))
    b.size = pyo.Constraint(range(12), rule=lambda b, j: b.y[j] <= sizes[j] * m.open[j])
    b.need = pyo.Constraint(expr=sum(b.y.values()) >= 25)
    b.cost = pyo.Objective(expr=sum(y**2 for y in b.y.values()))
    m.cost = pyo.Objective(expr=sum(size**2 * z for size, z in zip(sizes, m.open.values())))
    solve(m)
    assert values(m.open).tolist() == [0] * 10 + [1, 1]


def test_infeasible_needs_a_proof():
    m = shop()
    m.other = pyo.Var(domain=pyo.Integers, bounds=(0, 10))
    m.odd = pyo.Constraint(expr=2 * m.x + 2 * m.other == 7)
    assert "whole numbers for 'x', 'other'" in solve(m, "infeasible").message
    m.odd.set_value(m.f.y == 4)  # the reply is never whole, but no linear row says so
    solve(m, "noSolution")
    assert m.x.value is None


def test_an_integer_that_gains_without_end():
    m = shop((0, None))
    m.revenue.expr += m.x
    assert "'x'" in solve(m, "unbounded").message


def test_an_unbounded_relaxation_is_no_verdict():
    """With 2 x = 1 the other variable would be free, but x is whole."""
    m = shop((0, 1))
    m.w = pyo.Var()
    m.tie = pyo.Constraint(expr=m.w * (2 * m.x - 1) ** 2 <= 1)
    m.revenue.expr += m.w
    solve(m)
    assert pyo.value(m.revenue) == approx(8.6)


def test_a_neighbour_that_pays_a_large_penalty():
    """With the plant closed, the follower pays 1e7 for each of 3 units, and the leader earns it."""
    m = pyo.ConcreteModel()
    m.open = pyo.Var(domain=pyo.Binary)
    m.f = b = bh.Follower()
    b.y, b.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    b.plant, b.need = (
        pyo.Constraint(expr=b.y <= 5 * m.open),
        pyo.Constraint(expr=b.y + b.short == 3),
    )
    b.cost = pyo.Objective(expr=b.y**2 + 1e7 * b.short)
    m.profit = pyo.Objective(expr=1e-3 * bh.dual_of(b.need) + 50 * m.open, sense=pyo.maximize)
    solve(m)
    assert (m.open.value, pyo.value(m.profit)) == (0, approx(1e4))


def test_starts_and_seed():
    def path(**options):
        info = solve(siting_model(SMALL), **options)
        return [(row.start, row.objective) for row in info.history]

    assert (first := path(starts=2)) == path(starts=2) != path(starts=2, seed=1)
    assert max(first)[0] == 1


def test_limits_leave_a_verified_point():
    def interrupt(iteration):
        raise KeyboardInterrupt

    stops = {"userInterrupt": {"callback": interrupt}, "maxIterations": {"max_iterations": 1}}
    for status, options in stops.items():
        m = siting_model(SMALL)
        m.open[:] = 1
        assert solve(m, status, starts=1, **options).stationarity is None
        assert pyo.value(m.profit) == approx(profit(SMALL, np.ones(9)))
    solve(siting_model(SMALL), "maxTimeLimit", time_limit=0)


def test_the_persistent_solver_follows_a_change():
    m, solver = shop(), pyo.SolverFactory("bighype.persistent")
    for top, x in ((8.6, 4), (13.8, 7), (2.4, 1)):
        m.top = top
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.x.value == x


def test_duals_are_those_with_the_integers_held():
    """The revenue w (8.6 - w) has the slope 2.6 where the cap 3 x binds."""
    m = shop((0, 1))
    m.w, m.dual = pyo.Var(bounds=(0, 10)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.spare = pyo.Var(domain=pyo.Binary)
    m.one, m.cap = pyo.Constraint(expr=m.x + m.spare <= 1), pyo.Constraint(expr=m.w <= 3 * m.x)
    m.f.cost.expr, m.revenue.expr = m.f.y**2 / 2 - (8.6 - m.w) * m.f.y, m.w * m.f.y
    assert solve(m).stationarity.test == "hypergradient and 2-opt"
    assert (m.dual[m.one], m.dual[m.cap]) == approx((0, 2.6))


def test_the_papers_method_refuses_integers():
    with pytest.raises(bh.BilevelError, match=r"'x' is a discrete variable.*ppg"):
        pyo.SolverFactory("bighype").solve(shop(), method="ppg")
