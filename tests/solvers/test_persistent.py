"""The persistent solver follows every change of a model."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_bighype as bh
from models import rolling_horizon
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.snapshot import Snapshot


def market():
    """The buyer takes y = 10 - x, at most 8. The revenue x y is greatest at x = y = 5."""
    m = pyo.ConcreteModel()
    for name, value in {"worth": 10, "cap": 8, "top": 9, "room": 20, "least": 0, "rate": 1}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.x = pyo.Var(bounds=(0, m.top))
    m.cost, m.lost = pyo.Var(), pyo.Var()
    m.cost.fix(0), m.lost.fix(0)
    m.buyer = bh.Follower()
    m.buyer.y = y = pyo.Var(bounds=(0, m.room))
    m.buyer.limit = pyo.Constraint(expr=m.rate * y + m.lost <= m.cap)
    m.buyer.gain = pyo.Objective(expr=(m.worth - m.x) * y - y**2 / 2, sense=pyo.maximize)
    m.floor = pyo.Constraint(expr=m.x - m.least >= 0)
    m.margin = pyo.Expression(expr=m.x - m.cost)
    m.profit = pyo.Objective(expr=m.margin * y, sense=pyo.maximize)
    return m


def add_block(m):
    m.rule = pyo.Block()
    m.rule.ceiling = pyo.Constraint(expr=m.x <= 3)


def add_follower(m):
    m.other = bh.Follower()
    m.other.z = pyo.Var()
    m.other.loss = pyo.Objective(expr=(m.other.z - m.x) ** 2)
    m.ceiling = pyo.Constraint(expr=m.other.z <= 4)


def replace_objective(m):
    m.profit.deactivate()
    m.target = pyo.Objective(expr=(m.buyer.y - 3) ** 2)


def share(m):
    m.pipe = bh.SharedConstraint(expr=m.buyer.y <= 2)


def minimise(m):
    m.profit.sense = pyo.minimize
    m.x.setub(4)


PATCHED = {
    "follower's side": (lambda m: m.cap.set_value(3), 7, 3),
    "leader's side": (lambda m: m.least.set_value(6), 6, 4),
    "Param in the leader's bound": (lambda m: m.top.set_value(4), 4, 6),
    "Param in a follower's bound": (lambda m: m.room.set_value(2), 8, 2),
    "leader's bound": (lambda m: m.x.setlb(7), 7, 3),
    "follower's bound": (lambda m: m.buyer.y.setub(4), 6, 4),
    "fixed value in a side": (lambda m: m.lost.fix(5), 7, 3),
    "nothing": (lambda m: None, 5, 5),
}
READ_AGAIN = {
    "Param in a cost": (lambda m: m.worth.set_value(12), 6, 6),
    "coefficient": (lambda m: m.rate.set_value(4), 8, 2),
    "fixed value in an Expression": (lambda m: m.cost.fix(2), 6, 4),
    "fix": (lambda m: m.x.fix(3), 3, 7),
    "unfix": (lambda m: (m.cost.unfix(), m.cost.setlb(4)), 7, 3),
    "domain": (lambda m: setattr(m.buyer.y, "domain", pyo.UnitInterval), 9, 1),
    "bound removed": (lambda m: m.buyer.y.setub(None), 5, 5),
    "bounds meet": (lambda m: m.room.set_value(0) or m.least.set_value(9), 9, 0),
    "Expression": (lambda m: m.margin.set_value(m.x - 4), 7, 3),
    "constraint replaced": (lambda m: m.buyer.limit.set_value(m.buyer.y <= 2), 8, 2),
    "objective's expression": (lambda m: m.profit.set_value(-((m.x - 4) ** 2)), 4, 6),
    "objective replaced": (replace_objective, 7, 3),
    "sense": (minimise, 0, 8),
    "block": (add_block, 3, 7),
    "follower": (add_follower, 4, 6),
    "shared constraint": (share, None, 2),
}


def solved(solver, m, x, y, **options):
    results = solver.solve(m, **options)
    pyo.assert_optimal_termination(results)
    assert m.buyer.y.value == pytest.approx(y, abs=1e-5)
    assert x is None or m.x.value == pytest.approx(x, abs=1e-5)
    return results.extra_info.counts


@pytest.fixture
def solver():
    return pyo.SolverFactory("bighype.persistent", starts=1)


@pytest.mark.parametrize("name", PATCHED | READ_AGAIN)
def test_a_change_is_noticed(name, solver):
    m, (change, x, y) = market(), (PATCHED | READ_AGAIN)[name]
    solved(solver, m, 5, 5)
    change(m)
    assert ("extractions" in solved(solver, m, x, y)) == (name in READ_AGAIN)


@pytest.mark.parametrize(
    "remove",
    [
        lambda m: m.rule.deactivate(),
        lambda m: m.rule.ceiling.deactivate(),
        lambda m: delattr(m, "rule"),
    ],
)
def test_a_removed_constraint_is_noticed(remove, solver):
    add_block(m := market())
    solved(solver, m, 3, 7)
    remove(m)
    solved(solver, m, 5, 5)


def test_another_model_and_a_pickle(solver):
    solved(solver, first := market(), 5, 5)
    (second := first.clone()).cap = 3
    solved(solver, second, 7, 3)
    assert "extractions" in solved(pickle.loads(pickle.dumps(solver)), second, 7, 3)
    solved(solver, first, 5, 5)


def test_failures_leave_the_solver_usable(solver):
    solved(solver, m := market(), 5, 5)
    m.cap = -1
    assert solver.solve(m).solver.termination_condition == "infeasible"
    m.cap = float("nan")
    with pytest.raises(bh.BilevelError, match="limit"):
        solver.solve(m)
    m.cap = 3
    assert solver.solve(m, time_limit=0).solver.termination_condition == "maxTimeLimit"
    solved(solver, m, 7, 3)
    m.x.domain, m.x.bounds = pyo.Integers, (0, 6.5)
    solved(solver, m, 6, 3)


def test_the_new_interface_keeps_earlier_results_and_fills_a_new_suffix():
    m, solver = market(), SolverFactory("bighype.persistent")
    first = solver.solve(m)
    m.cap, m.top = 3, 6
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solver.solve(m).incumbent_objective == pytest.approx(18)
    assert m.dual[m.buyer.limit] == pytest.approx(10 - 6 - 3)
    assert first.solution_loader.get_vars()[m.x] == pytest.approx(5)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_patched_game_is_the_one_that_reading_gives(sense):
    m = market()
    m.buyer.gain.sense, y = sense, m.buyer.y
    m.buyer.w = w = pyo.Var(bounds=(m.least, m.cap))
    m.buyer.pinned = pyo.Var(bounds=(m.top, m.top))
    m.buyer.rows = pyo.ConstraintList()
    for row in (
        (-m.cap, y + w + 3, m.room**2),
        2 * (w - m.top) - (m.lost - y) >= m.x,
        y + 3 * m.lost + m.buyer.pinned == m.cap * m.top,
        -(w + m.cap) <= y,
    ):
        m.buyer.rows.add(row)
    m.band = pyo.Constraint(expr=(m.least, m.x + y - m.lost, m.room))
    snapshot = Snapshot(read_model(m))
    m.cap, m.top, m.room, m.least = 7.5, 3.25, 11, -2
    m.lost.fix(1.5)
    patched, read = snapshot.updated(m).game, read_model(m).game
    for name in ("x_lower", "x_upper", "y_lower", "y_upper", "lower", "upper", "b", "d"):
        np.testing.assert_allclose(getattr(patched, name), getattr(read, name), err_msg=name)


def test_a_large_game_resumes_and_saves_steps():
    data, solver = rolling_horizon.week(20, 0), pyo.SolverFactory("bighype.persistent")
    m, random = rolling_horizon.build(data), np.random.default_rng(0)
    for _ in range(2):
        demand = data.demand * random.uniform(0.98, 1.02, data.demand.shape)
        m.demand.store_values(dict(np.ndenumerate(demand)))
        results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    assert bh.verify(m).ok
    revenue, counts = m.dso.revenue(), results.extra_info.counts
    cold = pyo.SolverFactory("bighype").solve(m, warmstart=False).extra_info.counts
    assert revenue == pytest.approx(m.dso.revenue(), rel=2e-3)
    assert counts["resumed"] == 1
    assert counts["newton steps"] < 0.6 * cold["newton steps"]


def test_the_tariff_follows_a_window_that_moves():
    """The old tariff passes a test of stationarity here, and loses up to two percent."""
    data, solver = rolling_horizon.week(20, 4), pyo.SolverFactory("bighype.persistent")
    m = rolling_horizon.build(data)
    for now in range(5):
        m.demand.store_values(dict(np.ndenumerate(data.demand[:, now : now + 24])))
        solver.solve(m)
    revenue = m.dso.revenue()
    pyo.SolverFactory("bighype").solve(m, warmstart=False)
    assert revenue > 0.998 * m.dso.revenue()


def test_the_rolling_horizon_keeps_its_energy_balance():
    data = rolling_horizon.week(4, 12)
    schedule = rolling_horizon.roll(data, 5, pyo.SolverFactory("bighype.persistent", starts=1))
    stored = data.battery.sum() + np.cumsum(schedule.bought - schedule.demand)
    np.testing.assert_allclose(schedule.stored, stored, atol=1e-5)
