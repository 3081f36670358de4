"""The test of the leader's stationarity, at points whose neighbourhood is known by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh
from pyomo_bighype.certify.stationarity import RADIUS, stationarity
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.descent import continuation
from pyomo_bighype.methods.descent.steps import ArmijoSearch
from pyomo_bighype.methods.loop import Stop
from pyomo_bighype.numerics.timer import Timer


def ramps(leader, count=1):
    """Each reply is y = max(x, 0), with a kink at zero."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(count), bounds=(-2, 2)), bh.Follower(range(count))
    for i, f in m.f.items():
        f.y = pyo.Var(bounds=(0, None))
        f.cost = pyo.Objective(expr=(f.y - m.x[i]) ** 2 / 2)
    m.cost = pyo.Objective(expr=sum(leader(m.x[i], f.y) for i, f in m.f.items()))
    return m


def at(m, x, y, multipliers):
    point = Point(*(np.array(part, dtype=float) for part in (x, y, multipliers)))
    return stationarity(read_model(m).game, point, Timer())


@pytest.mark.parametrize(
    ("slopes", "gain", "is_left"),
    [((-1, 2), 0, None), ((1, 0), 1, True), ((-1, 0.5), 0.5, False), ((-0.5, -2), 2.5, False)],
)
def test_at_a_kink_each_side_is_tried(slopes, gain, is_left):
    """The objective a x + b y has the slope a to the left, and a + b to the right."""
    found = at(ramps(lambda x, y: slopes[0] * x + slopes[1] * y), [0], [0], [0])
    assert (found.test, found.holds) == ("LPEC", gain == 0)
    assert found.gain == pytest.approx(gain * RADIUS, abs=1e-12)
    assert (found.descent and found.descent.active[0]) == is_left


def test_a_minimum_whose_relaxation_descends():
    """Both replies are max(x, 0), so y1 - y2 stays zero. Only the relaxation parts them."""
    m = ramps(lambda x, y: 0 * y, 2)
    m.same = pyo.Constraint(expr=m.x[0] == m.x[1])
    m.cost.expr = m.f[0].y - m.f[1].y
    found = at(m, [0, 0], [0, 0], [0, 0])
    assert (found.test, found.holds, found.duals) == ("LPEC", True, None)


def test_away_from_kinks_it_is_the_projected_hypergradient():
    m = ramps(lambda x, y: (y - 3) ** 2)
    inner, edge = at(m, [1], [1], [0]), at(m, [2], [2], [0])
    assert (inner.test, inner.gain) == ("hypergradient", pytest.approx(4 * RADIUS))
    assert edge.holds and edge.duals[1] == pytest.approx([-2])


def test_descent_that_needs_other_multipliers_is_found():
    """The reply is min(x, 1). At x = 1 either row can carry the multiplier, and x < 1 gains."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(), bh.Follower()
    m.f.y = pyo.Var(bounds=(None, 1))
    m.f.cap = pyo.Constraint(expr=m.f.y <= m.x)
    m.f.cost, m.cost = pyo.Objective(expr=-m.f.y), pyo.Objective(expr=m.f.y)
    found = at(m, [1], [1], [0, 1])
    assert not found.holds and found.descent.point.x < 1


@pytest.mark.parametrize(("count", "test"), [(2, "hypergradient"), (150, "smoothed hypergradient")])
def test_a_descent_that_stops_early_is_resumed(monkeypatch, count, test):
    """Every stage of exploration is made to stop at once. The optimum is x = y = 1.5."""
    monkeypatch.setattr(continuation.Run, "_polish", lambda *arguments: None)
    begin = ArmijoSearch.begin
    monkeypatch.setattr(
        ArmijoSearch, "begin", lambda s, t: begin(s, t if s._function.mu < 1e-4 else 1e9)
    )
    m = ramps(lambda x, y: (y - 1.5) ** 2 + 1, count)
    results = pyo.SolverFactory("bighype").solve(m, starts=1)
    pyo.assert_optimal_termination(results)
    assert results.extra_info.stationarity.test == test
    assert [x.value for x in m.x.values()] == pytest.approx([1.5] * count, abs=1e-3)


def test_a_point_that_fails_the_test_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(ArmijoSearch, "step", lambda *arguments: Stop.FAILED)
    m = ramps(lambda x, y: (y - 1.5) ** 2, 150)
    results = pyo.SolverFactory("bighype").solve(m, starts=1)
    assert results.solver.termination_condition == pyo.TerminationCondition.feasible
    assert results.extra_info.stationarity is None and bh.verify(m).ok


@pytest.mark.parametrize("on_the_reply", [False, True])
def test_a_conflict_names_its_members_and_no_others(on_the_reply):
    m = ramps(lambda x, y: y, 3)
    m.budget = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1)
    m.harmless = pyo.Constraint(expr=m.x[0] + m.x[2] <= 3)
    m.f[0].cap = pyo.Constraint(expr=m.f[0].y <= m.x[0] + m.x[1])
    m.demand = pyo.Constraint(expr=(m.f[0].y if on_the_reply else m.x[0] + m.x[1]) >= 1.5)
    solver = pyo.SolverFactory("bighype").solve(m).solver
    assert solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "'budget'" in solver.message and "'demand'" in solver.message
    assert "harmless" not in solver.message and ("f[0].cap" in solver.message) == on_the_reply
