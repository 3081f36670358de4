"""Markets whose leader has convex quadratic constraints, and constraints that conflict."""

import numpy as np
import pyomo.environ as pyo
import pytest
from linear_games import battery, highest_price, producer, run

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.methods.linear.choice import linear_plan
from pyomo_bighype.methods.linear.tangents import search_by_tangents
from pyomo_bighype.methods.termination import Termination

DEMANDS = [62, 81, 97, 118, 104, 70]
FEE = 20  # for a unit of reactive power
# Each is a constraint on active and reactive power, and the most reactive power that it leaves.
LIMITS = {
    "circle": (lambda p, q: p**2 + q**2 <= 900, lambda p: np.sqrt(900 - p**2)),
    "reversed": (lambda p, q: 900 - p * p - q * q >= 0, lambda p: np.sqrt(900 - p**2)),
    "tilted": (
        lambda p, q: p**2 + (2 * q - p - 4) ** 2 <= 900,
        lambda p: (np.sqrt(900 - p**2) + p + 4) / 2,
    ),
    "parabola": (lambda p, q: p**2 / 20 + q <= 45, lambda p: 45 - p**2 / 20),
}


def with_inverter(limit):
    m = producer(DEMANDS, "both")
    m.q = pyo.Var(m.hour.index_set())
    m.inverter = pyo.Constraint(m.hour.index_set(), rule=lambda m, t: limit(m.hour[t].own, m.q[t]))
    m.profit.expr += FEE * sum(m.q.values())
    return m


def optimum(room, most):
    """The hours are independent, so a fine grid of outputs finds each one's best."""
    outputs = np.arange(200 * most + 1) / 200
    margins = [np.array([highest_price(demand - p) - 12 for p in outputs]) for demand in DEMANDS]
    return sum((margin * outputs + FEE * room(outputs)).max() for margin in margins)


@pytest.mark.parametrize("shape", LIMITS)
def test_an_inverter_limit_on_the_dispatch(shape):
    limit, room = LIMITS[shape]
    outcome, value = run(search_by_tangents, with_inverter(limit), starts=2)
    assert outcome.termination is Termination.LOCAL_OPTIMUM
    assert value == pytest.approx(optimum(room, 45 if shape == "parabola" else 30), rel=2e-6)


def test_the_solver_takes_that_search_and_its_answer_verifies():
    limit, room = LIMITS["circle"]
    results = pyo.SolverFactory("bighype").solve(m := with_inverter(limit))
    assert "vertices" in results.extra_info.strategy and bh.verify(m).ok
    assert pyo.value(m.profit) == pytest.approx(optimum(room, 30), rel=2e-6)


def test_a_limit_that_only_the_curve_sets_is_not_called_unbounded():
    m = producer(DEMANDS, "both")
    m.u, m.w = pyo.Var(), pyo.Var()
    m.bowl = pyo.Constraint(expr=m.u**2 <= m.w)
    m.profit.expr += 2000 * m.u - m.w  # at most 1e6
    assert run(search_by_tangents, m)[0].termination is Termination.NOT_FOUND  # the barrier is next


@pytest.mark.parametrize(
    "limit", [lambda p, q: p**2 + q**2 >= 9, lambda p, q: p * q <= 9, lambda p, q: p**4 + q <= 9]
)
def test_other_curves_have_no_tangents_that_hold_everywhere(limit):
    assert linear_plan(read_model(with_inverter(limit)).game) is None


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_conflict_on_the_reply_is_named_before_any_step(is_curved):
    m = battery([22, 41, 85, 98, 37, 66, 112, 79])
    m.wish = pyo.Constraint(expr=sum(m.hour[0].rival.values()) >= 43)  # 22 + 20 at most
    if is_curved:
        m.smooth = pyo.Constraint(expr=m.sold[1] ** 4 <= 1e4)
    results = pyo.SolverFactory("bighype").solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "'wish'" in results.solver.message and "hour[0].balance" in results.solver.message
    assert not results.extra_info.history
