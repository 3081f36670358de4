"""Each plan and each step rule, forced on one game, against SciPy on its closed-form reduction."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, minimize

import pyomo_bighype as bh
from models import cournot, demand_response
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.methods import search
from pyomo_bighype.methods.descent import steps
from pyomo_bighype.methods.descent.objective import SmoothedObjective
from pyomo_bighype.methods.incumbents import Incumbents
from pyomo_bighype.methods.loop import Stop, descend
from pyomo_bighype.methods.strategy import Plan, choose_strategy
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import rescale

BARRIER_PLANS = [Plan.ACTIVE_SET, Plan.BFGS, Plan.LBFGS, Plan.DIAGONAL]
MIX, WISH = np.eye(6) + 0.3 * np.random.default_rng(0).random((6, 6)), np.arange(6) / 3


def mixing():
    """The reply is y = MIX x, and the leader wants WISH within a budget."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(6), bounds=(0, 1)), bh.Follower(range(6))
    for i, f in m.f.items():
        f.y = pyo.Var()
        f.cost = pyo.Objective(expr=(f.y - MIX[i] @ list(m.x.values())) ** 2)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 2)
    m.cost = pyo.Objective(expr=sum((f.y - WISH[i]) ** 2 for i, f in m.f.items()))
    return m


BEST = minimize(
    lambda x: np.sum((MIX @ x - WISH) ** 2), np.zeros(6), method="SLSQP", bounds=[(0, 1)] * 6,
    constraints=LinearConstraint(np.ones(6), ub=2), tol=1e-14,
)  # fmt: skip


def smoothed_objective():
    scaled = rescale(read_model(mixing()).game)
    function = SmoothedObjective(
        search.Search(Incumbents(scaled, Timer(), print), search.Settings())
    )
    function.smooth(1e-10)
    return scaled, function


@pytest.mark.parametrize("rule", [steps.Bfgs, steps.LimitedMemoryBfgs, steps.DiagonalSecant])
def test_a_step_rule_converges(rule):
    scaled, function = smoothed_objective()
    with np.errstate(all="ignore"):
        (stepper := rule(function)).begin(1e-12)
        last, stop = descend(function.enter(np.zeros(6), None), stepper, lambda _: None, 500)
    assert stop is Stop.CONVERGED
    np.testing.assert_allclose(last.x * scaled.x_scale, BEST.x, atol=1e-4)


def test_a_step_that_fails_has_not_converged(monkeypatch):
    function = smoothed_objective()[1]
    with np.errstate(all="ignore"):
        first = function.enter(np.zeros(6), None)
        monkeypatch.setattr(Newton, "solve", lambda *arguments: None)
        assert descend(first, steps.Bfgs(function), print, 5)[1] is Stop.FAILED


def test_an_adjoint_does_not_depend_on_later_solves():
    game = rescale(read_model(cournot.build(3)).game).game
    newton = Newton(game, Timer())
    at = newton.solve(np.full(1, 0.2), 0.1, tolerance=1e-10)
    newton.solve(np.full(1, 9.0), 1e-6)
    found = newton.adjoint(at, game.objective.gradient(at.v, np.ones(1)))
    ends = [game.objective(newton.solve(at.x + h, 0.1, tolerance=1e-10).v) for h in (-1e-5, 1e-5)]
    assert found == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("plan", BARRIER_PLANS)
def test_a_forced_plan_is_logged_and_solves(monkeypatch, capsys, plan):
    monkeypatch.setattr(search, "choose_strategy", partial(choose_strategy, plan=plan))
    results = pyo.SolverFactory("bighype").solve(m := mixing(), tee=True)
    pyo.assert_optimal_termination(results)
    assert f"Strategy: {plan.value}" in capsys.readouterr().out
    assert results.extra_info.strategy.startswith(plan.value)
    assert pyo.value(m.cost) == pytest.approx(BEST.fun, rel=1e-4)


def test_the_plan_follows_the_structure():
    buildings = demand_response.build(demand_response.community(9, 24))
    games = [read_model(m).game for m in (cournot.build(3), cournot.build(500), buildings)]
    plans = [choose_strategy(game).plan for game in games]
    assert plans == [Plan.ACTIVE_SET, Plan.BFGS, Plan.DIAGONAL]


def test_a_second_start_that_joins_the_first_stops_unless_the_user_asked_for_it():
    found = []
    for options in ({}, {"starts": 2}):
        m = demand_response.build(demand_response.community(1, 24))
        history = pyo.SolverFactory("bighype").solve(m, **options).extra_info.history
        found.append((min(row.mu for row in history if row.start == 1), pyo.value(m.dso.revenue)))
    (joined_at, revenue), (ended_at, in_full) = found
    assert ended_at <= 1e-3 < joined_at
    assert revenue == pytest.approx(in_full, rel=1e-5)
