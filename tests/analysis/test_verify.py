"""`verify` gives the same verdict and the same gain however a model is scaled or padded."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from padded import (
    ferry,
    grocer,
    holding,
    limited,
    offset,
    penalised,
    rewarded,
    switched,
    with_slack,
)
from pytest import approx
from scipy.optimize import linprog

import pyomo_bighype as bh
from models import demand_response
from pyomo_bighype.analysis import verification
from pyomo_bighype.certify import integer_reply

POINTS = [
    (ferry, (1, 6, 0), 0),
    (ferry, (5, 2, 4), 0),
    (ferry, (1, 0, 6), 24),
    (ferry, (1, 5.99, 0.01), 0.04),
    (grocer, (3, 6, 2), 0),
    (grocer, (6, 3, 0), 0),
    (grocer, (3, 0, 0), 20),
    (grocer, (3, 6, 2.1), 0.005),
]


@pytest.mark.parametrize("size", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("pad", [limited, switched, with_slack, penalised, rewarded, offset])
def test_what_does_not_bind_changes_no_verdict(pad, size):
    for build, point, gain in POINTS:
        pad(m := build(*point), size)
        report = bh.verify(m)
        assert (report.ok, report.max_gain) == (not gain, approx(gain, abs=1e-6)), point


@pytest.mark.parametrize("money", [1e-6, 1e6])
@pytest.mark.parametrize("people", [1e-4, 1, 1e6])
def test_units_change_no_verdict(money, people):
    for build, point, gain in POINTS:
        report = bh.verify(build(*point, money=money, people=people))
        assert report.ok == (not gain), point
        assert report.max_gain / (money * people) == approx(gain, abs=1e-6)


@pytest.mark.parametrize("pad", [limited, switched, with_slack, penalised])
@pytest.mark.parametrize(
    ("trips", "violated", "by"),
    [((5.99, 0), "f.all", 0.01), ((6.01, -0.01), "lower bound of f.y[1]", 0.01)],
)
def test_a_small_violation_shows_beside_large_numbers(pad, trips, violated, by):
    pad(m := ferry(1, *trips), 1e12)
    (check,) = bh.verify(m).followers
    assert (check.ok, check.violated, check.infeasibility) == (False, violated, approx(by))


@pytest.mark.parametrize("closed", [1, 1 - 1e-8])
def test_nothing_passes_a_large_switch_that_is_off(closed):
    m = ferry(1, 6, 0)
    m.closed = pyo.Var(domain=pyo.Binary)
    m.closed.set_value(closed, skip_validation=True)
    m.f.gate = pyo.Constraint(expr=m.f.y[0] <= 1e10 * (1 - m.closed))
    (check,) = bh.verify(m).followers
    assert (check.violated, check.infeasibility) == ("f.gate", approx(6))


def test_rounding_errors_pass():
    assert bh.verify(ferry(1, 6 + 1e-9, -1e-9))
    assert bh.verify(ferry(5 - 1e-9, 0, 6))
    assert bh.verify(grocer(10, 1e-10, -1e-12))
    m, x, y = holding(1e-12, 3, bounds=(0, 4))
    m.f.cost = pyo.Objective(expr=x * y)
    assert bh.verify(m)


@pytest.mark.parametrize(
    ("cost", "start", "bounds", "gain"),
    [
        (lambda y: -y, 1, (0, None), np.inf),
        (lambda y: -y, 1, (0, 1e12), 1e12 - 1),
        (lambda y: y - 4 * pyo.log(y), 1, (0, None), 4 * np.log(4) - 3),
        (lambda y: y - 4 * pyo.sqrt(y), 0, (0, None), 4),
        (lambda y: y**1.5 - 3 * y, 0, (0, None), 4),
        (lambda y: pyo.exp(y) - y, 20, (None, None), np.exp(20) - 21),
        (lambda y: (y - 3e7) ** 2, 0, (None, None), 9e14),
        (lambda y: (y - 2) ** 4, 1, (None, None), 1),
    ],
)
def test_the_gain_of_one_variable(cost, start, bounds, gain):
    m, _, y = holding(0, start, bounds=bounds)
    m.f.cost = pyo.Objective(expr=cost(y))
    report = bh.verify(m)
    assert not report and report.max_gain == approx(gain, rel=1e-6)


def test_a_free_good_does_not_disturb_the_gain():
    m, _, a, b, c, free = holding(0, 1.6, 2.6, 4, 0.2)
    m.f.enough = pyo.Constraint(expr=a + b + c <= 10 + free)
    m.f.cost = pyo.Objective(expr=sum(pyo.exp(y) - k * y for y, k in zip((a, b, c), (7, 2, 9))))
    least = sum(k - k * np.log(k) for k in (7, 2, 9))
    assert bh.verify(m).max_gain == approx(pyo.value(m.f.cost) - least)


@pytest.mark.parametrize("pad", [limited, with_slack])
def test_nothing_in_use_and_only_far_limits(pad):
    """The rows hold the follower at zero, which is best for it by construction."""
    for seed in range(12):
        random = np.random.default_rng(seed)
        m, _, *y = holding(0, *[0.0] * 5)
        rows, root = random.normal(size=(2, 3, 5))
        m.f.rows = pyo.Constraint(range(3), rule=lambda f, i, r=rows, y=y: r[i] @ y == 0)
        m.f.some = pyo.Constraint(expr=random.random(5) @ y <= 1.5)
        slope = random.random(5) - rows.T @ random.normal(0, 2, 3)
        m.f.cost = pyo.Objective(expr=slope @ y + sum((row @ y) ** 2 for row in root))
        pad(m, 1e12)
        assert bh.verify(m), seed


def test_a_long_sum_in_a_cost():
    """With all alike, the cost is s^2 + s^2 / 20 - 42 s, which is -420 at s = 20."""
    m, _, *y = holding(0, *[0.0] * 20)
    m.f.cost = pyo.Objective(expr=sum(y) ** 2 + sum(v**2 - 42 * v for v in y))
    assert bh.verify(m).max_gain == approx(420)


@pytest.mark.parametrize("is_honest", [True, False])
def test_a_large_follower_whose_blocks_share_roads(is_honest, monkeypatch):
    """600 drivers pick a road that costs its volume, or one that costs 200 more. 400 should."""
    m, _, *y = holding(0, *[1.0, 0.0] * 600)
    m.f.one = pyo.Constraint(range(600), rule=lambda f, i: y[2 * i] + y[2 * i + 1] == 1)
    near, far = sum(y[::2]), sum(y[1::2])
    m.f.cost = pyo.Objective(expr=near**2 / 2 + far**2 / 2 + 200 * far)
    if not is_honest:
        monkeypatch.setattr(verification, "_guess", lambda game, *_: np.zeros(game.n))
    assert bh.verify(m).max_gain == approx(200**2)


def test_a_cost_that_is_convex_only_where_its_equality_holds():
    m, _, a, b, c = holding(0, 1, 1, 0, bounds=(None, None))
    m.f.same = pyo.Constraint(expr=a == b)
    m.f.cost = pyo.Objective(expr=a * b - 6 * a + (c - a) ** 2)
    assert bh.verify(m).max_gain == approx(5)


def test_a_concave_cost_is_refused_at_its_maximum():
    m, _, y = holding(0, 2, bounds=(0, 4))
    m.f.cost = pyo.Objective(expr=-1e-9 * (y - 2) ** 2)
    with pytest.raises(bh.BilevelError, match="not convex"):
        bh.verify(m)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_follower_in_odd_units(seed):
    """The cost is built so that `best` meets the KKT conditions."""
    random, n = np.random.default_rng(seed), 7
    best = random.uniform(1, 3, n) * (random.random(n) < 0.6)
    A, root = random.normal(size=(4, n)), random.normal(size=(seed % 3, n))
    b, growth = A @ best + [0, 0, 1, 2], random.random(n) * (seed % 2)
    slope = (best == 0) - A.T @ [1, 2, 0, 0] - root.T @ root @ best - growth * np.exp(best)
    other = linprog(random.normal(size=n), A, b, bounds=(0, 4)).x
    unit, money = 10 ** random.uniform(-4, 4, n), 10 ** random.uniform(-4, 4)

    def cost(y, exp=np.exp):
        curved = sum(g * exp(v) for g, v in zip(growth, y))
        return money * (slope @ y + sum((row @ y) ** 2 for row in root) / 2 + curved)

    for point in (best, other):
        m, _, *y = holding(0, *point / unit)
        y = [u * v for u, v in zip(unit.tolist(), y)]
        m.f.rows = pyo.Constraint(range(4), rule=lambda f, i, y=y: A[i] @ y <= b[i])
        m.f.cost = pyo.Objective(expr=cost(y, pyo.exp))
        limited(m, 1e11)
        report, gain = bh.verify(m), cost(point) - cost(best)
        assert report.ok == (gain < 1e-9 * money)
        assert report.max_gain == approx(gain, rel=1e-5, abs=1e-7 * money)


@pytest.mark.parametrize("money", [1e-5, 1, 1e5])
@pytest.mark.parametrize(
    ("fare", "trips", "prices", "ok"),
    [
        (1, (4, 2), (7, -4), True),
        (1, (4, 2), (7.01, -4.01), False),
        (1, (4, 2), (7, -3), False),
        (6, (0, 6), (7, 0), True),
        (6, (0, 6), (7, -1), False),  # the seats are not full
        (6, (0, 6), (7, 1), False),
    ],
)
def test_the_values_of_multipliers(money, fare, trips, prices, ok):
    limited(m := ferry(fare, *trips, money=money), 1e10)
    m.f.seats = pyo.Constraint(expr=(-1, m.f.y[0], 4))
    duals = bh.dual_of(m.f.all), bh.dual_of(m.f.seats)
    m.goal = pyo.Objective(expr=sum(duals))
    for dual, price in zip(duals, prices):
        dual.value = money * price
    assert bh.verify(m).leader.ok == ok


@pytest.mark.parametrize(("limit", "price", "gain"), [(6, 1, 0), (7, 1, 1), (1e12, 1e-4, 1e8)])
def test_a_price_on_what_is_not_used_up(limit, price, gain):
    m = grocer(3, 6 - price, 2 - price)
    m.store = bh.SharedConstraint(expr=sum(m.f.y.values()) <= limit, sharing="priced")
    m.store._record("priced")["upper"] = price
    buyer, market = bh.verify(m).followers
    assert buyer.ok and (market.ok, market.gain) == (not gain, approx(gain))


def knapsack(*packed):
    """Items weigh 5, 4, 3 and are worth 7, 5, 4. Seven fit, so the last two are best."""
    m, x, *y = holding(7, *packed, domain=pyo.Binary)
    m.f.room = pyo.Constraint(expr=5 * y[0] + 4 * y[1] + 3 * y[2] <= x)
    m.f.cost = pyo.Objective(expr=-7 * y[0] - 5 * y[1] - 4 * y[2])
    return m


@pytest.mark.parametrize("pad", [limited, penalised, offset])
@pytest.mark.parametrize(("packed", "gain"), [((0, 1, 1), 0), ((1, 0, 0), 2), ((0, 0, 0), 9)])
def test_an_integer_followers_own_problem(pad, packed, gain):
    pad(m := knapsack(*packed), 1e12)
    report = bh.verify(m)
    assert (report.ok, report.max_gain) == (not gain, approx(gain))


def test_a_fraction_is_a_violation_and_a_narrow_miss_is_no_deviation():
    (check,) = bh.verify(knapsack(1, 0, 0.5)).followers
    assert (check.violated, check.infeasibility) == ("domain of f.y[2]", 0.5)
    m = knapsack(1, 0, 0)
    m.x.value = 7 - 1e-5
    assert bh.verify(m)


@pytest.mark.parametrize("size", [1e3, 1e9, 1e12])
@pytest.mark.parametrize(("fee", "gain"), [(30, 0), (20, 4)])
def test_a_fixed_charge_is_paid_however_large_its_switch(size, fee, gain):
    m = ferry(1, 0, 6)
    m.f.chartered = pyo.Var(domain=pyo.Binary, initialize=0)
    m.f.gate = pyo.Constraint(expr=m.f.y[0] <= size * m.f.chartered)
    m.f.cost.expr += fee * m.f.chartered
    report = bh.verify(m)
    assert (report.ok, report.max_gain) == (not gain, approx(gain))


@pytest.mark.parametrize("package", ["pyscipopt", "gurobipy"])
@pytest.mark.parametrize(
    ("cost", "reply", "gain"),
    [
        (lambda x, y: (y - x) ** 2, 3, 0),
        (lambda x, y: (y - x) ** 2, 1, 1.6**2 - 0.4**2),
        (lambda x, y: -((y - x) ** 2), 0, 6.4**2 - 2.6**2),
        (lambda x, y: pyo.exp(y) - x**2 * y, 0, 1 + 2 * 2.6**2 - np.exp(2)),
    ],
)
def test_a_curved_integer_follower(package, cost, reply, gain, monkeypatch, capfd):
    pytest.importorskip(package)
    monkeypatch.setattr(integer_reply, "find_spec", lambda name: name == package or None)
    m, x, y = holding(2.6, reply, bounds=(0, 9), domain=pyo.Integers)
    m.f.cost = pyo.Objective(expr=cost(x, y))
    m.g = bh.Follower()
    m.g.z = pyo.Var(initialize=reply)
    m.g.cost = pyo.Objective(expr=(m.g.z - y) ** 2)
    report = bh.verify(m)
    assert [check.gain for check in report.followers] == approx([gain, 0], abs=1e-6)
    assert report.ok == (not gain) and capfd.readouterr() == ("", "")


def test_a_curved_integer_follower_needs_the_extra(monkeypatch):
    monkeypatch.setattr(integer_reply, "find_spec", lambda name: None)
    m, x, y = holding(2.6, 3, domain=pyo.Integers)
    m.f.cost = pyo.Objective(expr=(y - x) ** 2)
    with pytest.raises(bh.BilevelError, match=r"'f\.cost'.*\[mip\]"):
        bh.verify(m)


def test_an_unbounded_integer_follower():
    m, _, y = holding(0, 3, domain=pyo.Integers)
    m.f.cost = pyo.Objective(expr=-y)
    assert bh.verify(m).max_gain == np.inf


def test_a_report_can_be_pickled():
    m = ferry(5, 6, 0)
    m.income = pyo.Objective(expr=m.x * m.f.y[0] + 1, sense=pyo.maximize)
    copy = pickle.loads(pickle.dumps(bh.verify(m)))
    assert copy.ok and copy.worst_case == approx(1)


def test_a_solve_passes_where_the_leader_allocates_next_to_nothing():
    data = demand_response.community(6, 8)
    m = demand_response.build(data)
    for building in m.building.values():
        building.access.deactivate()
    m.line = bh.SharedConstraint(m.T, rule=lambda m, t: m.total[t] <= data.grid[t] / 2.8)
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    parts = [(part, b.buy[t].value) for t in m.T for b, part in m.line[t].allocation.items()]
    assert min(parts)[0] < 1e-5
    assert all(bought <= part * (1 + 1e-9) for part, bought in parts)
    assert bh.verify(m).ok
