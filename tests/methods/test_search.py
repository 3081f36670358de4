"""The default method on games whose answers follow by hand."""

import itertools
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh
from models import cournot, demand_response
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.followers.newton.kernel import loading
from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.numerics import timer
from pyomo_bighype.numerics.projections import SparsePolyhedron
from pyomo_bighype.numerics.timer import Timer

Condition = pyo.TerminationCondition


def solve(model, **options):
    return pyo.SolverFactory("bighype").solve(model, **options)


def optimum(model, **options):
    results = solve(model, **options)
    assert results.solver.termination_condition == Condition.locallyOptimal, results.solver.message
    assert bh.verify(model).ok
    return pyo.value(model.cost)


def projections_of(model):
    with np.errstate(all="ignore"):
        found = FeasibleSet(read_model(model).game).projections
    return [type(projection).__name__ for _, projection in found]


def pair(x=(None, None), y=(None, None)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=x)
    m.f = bh.Follower()
    m.f.y = pyo.Var(bounds=y)
    m.f.rows = pyo.ConstraintList()
    return m, m.x, m.f.y


def costs(m, leader, follower):
    m.cost, m.f.cost = pyo.Objective(expr=leader), pyo.Objective(expr=follower)
    return m


def copying(count):
    """Each follower copies its own variable of the leader, up to a cap of one."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count))
    m.f = bh.Follower(range(count))
    for i, f in m.f.items():
        f.y = pyo.Var(bounds=(None, 1))
        f.cost = pyo.Objective(expr=(f.y - m.x[i]) ** 2)
    return m


def test_an_optimum_on_a_kink_is_hit_exactly():
    m, x, y = pair(y=(None, 1))
    assert optimum(costs(m, 0.1 * x**2 - y, (y - x) ** 2)) == pytest.approx(-0.9, abs=1e-10)
    assert y.value == 1


def test_the_leader_stays_where_the_follower_is_feasible():
    m, x, y = pair(y=(0, 2))
    m.f.rows.add(y >= x - 1)
    assert optimum(costs(m, -x + 0.1 * y, y**2)) == pytest.approx(-2.8)


def test_the_leader_stays_where_the_follower_is_bounded():
    m, x, y = pair(x=(-5, 5), y=(0, None))
    assert optimum(costs(m, x + y, (x - 1) * y)) == pytest.approx(1)


def test_a_tie_goes_to_the_leader_and_the_result_says_so():
    m, x, y = pair(x=(0, 10), y=(0, 1))
    results = solve(costs(m, -x * y, (x - 4) * y))
    assert (x.value, y.value) == pytest.approx((4, 1))
    assert "tie went to the leader" in results.solver.message
    m, x, y = pair(x=(0, 10), y=(0, 1))
    assert not solve(costs(m, (x - 2) ** 2 - y, (x - 4) * y)).extra_info.notes


def test_a_game_that_is_not_monotone_says_so():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.f = bh.Follower([0, 1])
    for f in m.f.values():
        f.y = pyo.Var(bounds=(0, 1))
    for i, f in m.f.items():
        f.cost = pyo.Objective(expr=f.y**2 / 2 - (3 * m.f[1 - i].y + m.x + 0.1) * f.y)
    m.cost = pyo.Objective(expr=(m.x - 0.5) ** 2)
    assert "may not be unique" in solve(m).solver.message


def test_a_nonlinear_equality_on_the_reply():
    m, x, y = pair(x=(-3, 3), y=(0, None))
    m.circle = pyo.Constraint(expr=x**2 + y**2 == 4)
    assert optimum(costs(m, -y, (y - x) ** 2)) == pytest.approx(-math.sqrt(2))


def test_a_feasible_set_in_two_pieces():
    m, x, y = pair(x=(-5, 5))
    m.apart = pyo.Constraint(expr=(y - 0.5) ** 2 >= 4)
    assert optimum(costs(m, x**2, (y - x) ** 2)) == pytest.approx(2.25)


def test_no_feasible_point_is_not_called_infeasible():
    m, x, y = pair(x=(0, 1))
    m.high = pyo.Constraint(expr=y >= 2)
    results = solve(costs(m, x, (y - x) ** 2))
    assert results.solver.termination_condition == Condition.noSolution
    assert "one may exist" in results.solver.message and "'high'" in results.solver.message
    assert x.value is None


def test_an_infeasible_follower_is_reported_with_the_rows_that_conflict():
    m, x, y = pair(x=(0, 1), y=(None, 100))
    for row in (y >= 3 + x, y >= -7, y <= 2):
        m.f.rows.add(row)
    results = solve(costs(m, x, y**2))
    message = results.solver.message
    assert results.solver.termination_condition == Condition.infeasible
    assert "'f.rows[1]'" in message and "'f.rows[3]'" in message
    assert "bounds of x" in message  # x = -1 would leave the follower a reply
    assert "rows[2]" not in message and "of f.y" not in message


@pytest.mark.parametrize("leader_runs", [True, False])
def test_an_unbounded_player_is_named(leader_runs):
    m, x, y = pair(x=(0, None if leader_runs else 1))
    results = solve(costs(m, -y, (y - x) ** 2 if leader_runs else -(1 + x) * y))
    assert results.solver.termination_condition == Condition.unbounded
    assert ("leader's objective" if leader_runs else "follower 'f'") in results.solver.message


@pytest.mark.parametrize(
    ("follower", "leader", "value"),
    [
        (lambda x, y: x * y - pyo.log(y), lambda x, y: y + 4 * x, 4),  # y = 1 / x
        (lambda x, y: x * y - 2 * pyo.sqrt(y), lambda x, y: y + 2 * x, 3),  # y = 1 / x**2
        (lambda x, y: (y - x) ** 2, lambda x, y: 9 * y - pyo.log(x), 1 + math.log(9)),
        (lambda x, y: (y - x) ** 2, lambda x, y: y - 0.02 * pyo.sqrt(y), -1e-4),
    ],
)
def test_costs_that_are_undefined_at_trial_points(follower, leader, value):
    m, x, y = pair()
    assert optimum(costs(m, leader(x, y), follower(x, y))) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_an_exponential_cost_in_any_unit(unit):
    m, x, y = pair(x=(0.5, 4))
    follower = pyo.exp(y / unit) - x * y / unit  # y = unit * log(x)
    assert optimum(costs(m, x / 2 - y / unit, follower)) == pytest.approx(1 - math.log(2))


def test_a_variable_as_an_exponent():
    m, x, y = pair(x=(0, 3))
    assert optimum(costs(m, (y - 3) ** 2, (y - 2**x) ** 2)) == pytest.approx(0, abs=1e-12)
    assert x.value == pytest.approx(math.log2(3))


@pytest.mark.parametrize("loose", [1e6, 7.3e6, 1e9, 4.2e9])
def test_a_loose_bound_does_not_widen_the_tolerances(loose):
    m, x, y = pair(x=(0, loose), y=(0, loose))
    m.disc = pyo.Constraint(expr=x**2 <= 4)
    assert optimum(costs(m, 3 * y - x, y)) == pytest.approx(-2)


def test_a_quartic_follower_is_not_left_short_of_its_optimum():
    m, x, y = pair(x=(0, 10))
    optimum(costs(m, (x - 3) ** 2 + 2 * y, (y - x) ** 4))
    assert (x.value, y.value) == pytest.approx((2, 2), abs=1e-3)


def two_valleys():
    m, x, y = pair(x=(-2, 2))
    return costs(m, (y**2 - 1) ** 2 + 0.3 * y, (y - x) ** 2)


def test_starts_find_and_list_the_distinct_optima():
    m = two_valleys()
    m.x.value = 1
    valleys = sorted(np.roots([4, 0, -4, 0.3]))[::2]
    assert [o.x[m.x] for o in solve(m, starts=1).extra_info.local_optima] == pytest.approx(
        valleys[1:]
    )
    results = solve(m, starts=8)
    assert [o.x[m.x] for o in results.extra_info.local_optima] == pytest.approx(valleys)
    results.extra_info.local_optima[1].load()
    assert m.f.y.value == pytest.approx(valleys[1])
    assert len(pickle.loads(pickle.dumps(results)).extra_info.local_optima) == 2


def test_a_seed_repeats_a_search_and_another_changes_it():
    paths = [
        [step.objective for step in solve(two_valleys(), seed=seed).extra_info.history]
        for seed in (1, 1, 2)
    ]
    assert paths[0] == paths[1] != paths[2]


def test_tolls_against_linear_followers_match_an_enumeration():
    """Each driver takes one of three toll roads, or a free one. Some optimum has whole tolls."""
    random = np.random.default_rng(3)
    saving, trips = random.integers(0, 10, (30, 3)), random.integers(1, 6, 30)
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(range(3), bounds=(0, 40))
    m.f = bh.Follower(range(30))
    for i, f in m.f.items():
        f.use = pyo.Var(range(3), bounds=(0, None))
        f.one = pyo.Constraint(expr=sum(f.use.values()) <= 1)
        f.cost = pyo.Objective(expr=sum((m.toll[a] - saving[i, a]) * f.use[a] for a in range(3)))
    m.cost = pyo.Objective(
        expr=-sum(trips[i] * m.toll[a] * m.f[i].use[a] for i in m.f for a in range(3))
    )

    def revenue(tolls):
        gain = np.c_[saving - tolls, np.zeros(30)]
        return trips @ ((gain == gain.max(axis=1, keepdims=True)) * np.r_[tolls, 0]).max(axis=1)

    assert optimum(m) == pytest.approx(-max(map(revenue, itertools.product(range(10), repeat=3))))


@pytest.mark.parametrize("count", [4, 200])
@pytest.mark.parametrize("shape", ["simplex", "ball", "polyhedron", "convex", "on the reply"])
def test_each_kind_of_leaders_set(shape, count):
    """By symmetry every x is one half."""
    m = copying(count)
    x, y = list(m.x.values()), [f.y for f in m.f.values()]
    m.rows = pyo.ConstraintList()
    for row in {
        "simplex": lambda: [sum(x) == count / 2],
        "ball": lambda: [sum(v**2 for v in x) <= count / 4],
        "polyhedron": lambda: [x[i - 1] + x[i] <= 1 for i in range(count)],
        "convex": lambda: [sum(pyo.exp(v) for v in x) <= count * math.exp(0.5)],
        "on the reply": lambda: [sum(y) <= count / 2],
    }[shape]():
        m.rows.add(row)
    m.cost = pyo.Objective(expr=sum((v - 2) ** 2 for v in y))
    assert optimum(m) == pytest.approx(2.25 * count, rel=1e-5)
    assert (
        projections_of(m)
        == {
            "simplex": ["Knapsacks"],
            "ball": ["Knapsacks"],
            "polyhedron": ["DensePolyhedron" if count == 4 else "SparsePolyhedron"],
            "convex": ["ConvexSet"] * (count == 4),  # otherwise a penalty enforces it
            "on the reply": [],
        }[shape]
    )


def test_a_large_leader_who_runs_away_is_unbounded():
    m = copying(200)
    m.cost = pyo.Objective(expr=sum(f.y for f in m.f.values()))
    assert solve(m).solver.termination_condition == Condition.unbounded


def test_a_far_bound_is_not_called_unbounded():
    m = copying(200)
    m.far = pyo.Var(bounds=(0, 1e9))
    m.cost = pyo.Objective(expr=sum((f.y - 0.5) ** 2 for f in m.f.values()) - m.far)
    assert optimum(m) == pytest.approx(-1e9)


def test_descent_crosses_the_plateau_of_a_cap_that_does_not_bind_yet():
    """Follower i takes min(cap, 1). The caps start at 1.5, where the exact gradient is zero."""
    m = pyo.ConcreteModel()
    m.cap, m.f = pyo.Var(range(120), bounds=(0, 2), initialize=1.5), bh.Follower(range(120))
    for i, f in m.f.items():
        f.y = pyo.Var()
        f.limit = pyo.Constraint(expr=f.y <= m.cap[i])
        f.cost = pyo.Objective(expr=(f.y - 1) ** 2)
    m.cost = pyo.Objective(expr=sum(f.y**2 - f.y for f in m.f.values()))
    assert optimum(m, starts=1) == pytest.approx(-120 / 4, rel=1e-5)


def test_the_iteration_limit_is_reported_with_a_verified_point():
    m = demand_response.build(demand_response.community(5, 24))
    results = solve(m, max_iterations=5, starts=1)
    assert results.solver.termination_condition == Condition.maxIterations
    assert len(results.extra_info.history) <= 5
    assert bh.verify(m).ok


@pytest.mark.parametrize("method", ["newton", "ppg"])
@pytest.mark.parametrize("stop", [timer.OutOfTime, KeyboardInterrupt])
def test_a_stop_at_any_moment_loads_a_verified_point_or_nothing(monkeypatch, method, stop):
    polls, due, loaded = itertools.count(), -1, 0

    def poll(self):
        if next(polls) == due:
            raise stop

    monkeypatch.setattr(timer.Timer, "poll", poll)
    solve(cournot.build(3), method=method)
    total = next(polls)
    for due in np.unique(np.geomspace(1, total, 24).astype(int)) - 1:  # noqa: B007
        polls, m = itertools.count(), cournot.build(3)
        condition = solve(m, method=method).solver.termination_condition
        assert condition == (
            Condition.userInterrupt if stop is KeyboardInterrupt else Condition.maxTimeLimit
        )
        if m.incumbent.quantity.value is not None:
            assert bh.verify(m).ok
            loaded += 1
    assert loaded >= 3


def test_two_threads_solve_two_models_at_once():
    def revenue(buildings):
        m = demand_response.build(demand_response.community(buildings, 24))
        pyo.assert_optimal_termination(solve(m))
        return pyo.value(m.dso.revenue)

    depth = sys.getrecursionlimit()
    loading.kernel(Timer())  # or the smaller game would take it only later, and round otherwise
    with ThreadPoolExecutor(2) as threads:
        together = list(threads.map(revenue, (9, 70)))
    assert together == [revenue(9), revenue(70)]
    assert sys.getrecursionlimit() == depth


def test_a_long_chain_of_named_expressions():
    m, x, y = pair(x=(0, 5))
    m.link = pyo.Expression(range(3000), rule=lambda m, k: m.link[k - 1] + 1e-3 if k else 1 * x)
    assert optimum(costs(m, (y - 4) ** 2, (y - m.link[2999]) ** 2)) == pytest.approx(0, abs=1e-12)
    assert x.value == pytest.approx(1.001)


def test_what_needs_quadratic_memory_is_refused():
    m = copying(2500)
    m.spread = pyo.Expression(expr=sum(f.y**2 for f in m.f.values()))
    for f in m.f.values():
        f.cost.expr += m.spread
    m.cost = pyo.Objective(expr=m.x[0] ** 2)
    with pytest.raises(bh.BilevelError, match="quadratic in the model"):
        solve(m)


def test_many_allocations_beyond_a_closed_form_projection(monkeypatch):
    """Each follower needs 2 units over 4 hours. Alike as they are, all get one half in each."""
    calls, project = [], SparsePolyhedron.__call__
    monkeypatch.setattr(SparsePolyhedron, "__call__", lambda *a: calls.append(a) or project(*a))
    m = pyo.ConcreteModel()
    m.f = bh.Follower(range(45))
    for f in m.f.values():
        f.y = pyo.Var(range(4), bounds=(0, 3))
        f.need = pyo.Constraint(expr=sum(f.y.values()) >= 2)
        f.cost = pyo.Objective(expr=sum((t + 1 + y) * y for t, y in f.y.items()))
    m.feeder = bh.SharedConstraint(range(4), rule=lambda m, t: sum(m.f[:].y[t]) <= 30)
    m.cost = pyo.Objective(expr=sum(y**2 for f in m.f.values() for y in f.y.values()))
    assert optimum(m) == pytest.approx(45, rel=1e-4)
    assert calls


def test_a_game_with_one_optimum_lists_one():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.f = bh.Follower(range(200))
    for f in m.f.values():
        f.y = pyo.Var(bounds=(0, None))
    m.margin = pyo.Expression(expr=90 - m.x - sum(f.y for f in m.f.values()))
    for f in m.f.values():
        f.cost = pyo.Objective(expr=-m.margin * f.y)
    m.cost = pyo.Objective(expr=-m.margin * m.x)
    optima = solve(m, starts=2).extra_info.local_optima
    assert [found.objective for found in optima] == pytest.approx([-(45**2) / 201])


def test_a_product_that_grows_without_end_is_unbounded():
    m, x, y = pair(x=(0, None), y=(0, None))
    results = solve(costs(m, (x - 2) ** 2 - 3 * x * y, (y - x) ** 2))
    assert results.solver.termination_condition == Condition.unbounded


def test_a_large_answer_loads_later_too():
    now, later = cournot.build(10_001), cournot.build(10_001)
    solve(now)
    results = solve(later, load_solutions=False)
    assert later.incumbent.quantity.value is None
    later.solutions.load_from(results)
    assert pyo.value(later.supply) == pyo.value(now.supply) > 0
