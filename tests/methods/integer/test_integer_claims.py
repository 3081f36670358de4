"""What "bighype.mip" claims about integer followers, on cases whose answers follow by hand."""

import itertools
import math
from importlib.util import find_spec

import numpy as np
import pyomo.environ as pyo
import pytest
from integer_games import SOLVERS

import pyomo_bighype as bh
from models import interdiction
from pyomo_bighype.methods.integer import referee
from pyomo_bighype.numerics.timer import OutOfTime

each_solver = pytest.mark.parametrize("solver", SOLVERS)


def pair(x=(0, 10), y=(0, 10), real_x=False):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=x, domain=pyo.Reals if real_x else pyo.Integers)
    m.f = bh.Follower()
    m.f.y, m.f.rows = pyo.Var(bounds=y, domain=pyo.Integers), pyo.ConstraintList()
    return m, m.x, m.f.y


def aims(m, follower, leader, *rows):
    m.f.cost, m.goal = pyo.Objective(expr=follower), pyo.Objective(expr=leader)
    for row in rows:
        m.f.rows.add(row)
    return m


def solve(m, solver="highs", **options):
    results = pyo.SolverFactory("bighype.mip").solve(m, solver=solver, **options)
    return str(results.solver.termination_condition), results


def optimum(m, solver="highs", **options):
    status, results = solve(m, solver, **options)
    assert status == "optimal", results.solver.message
    assert bh.verify(m).ok
    return pyo.value(m.goal)


def moore_and_bard(top=None):
    """Their first example (1990): -22 at (2, 2). Without the follower's optimality it is -42."""
    m, x, y = pair((0, top), (0, top))
    rows = -25 * x + 20 * y <= 30, x + 2 * y <= 10, 2 * x - y <= 15, 2 * x + 10 * y >= 15
    return aims(m, y, -x - 10 * y, *rows)


def knapsack(count=12):
    """A model, and its optimum from a table of all bans against all loads."""
    worth, weight, price = np.random.default_rng(3).integers(1, 60, (3, count))
    m, items = pyo.ConcreteModel(), range(count)
    m.x, m.f = pyo.Var(items, domain=pyo.Binary), bh.Follower()
    m.f.y, m.f.rows = pyo.Var(items, domain=pyo.Binary), pyo.ConstraintList()
    m.budget = pyo.Constraint(expr=sum(price[j] * m.x[j] for j in items) <= price.sum() // 3)
    total = sum(worth[j] * m.f.y[j] for j in items)
    room = sum(weight[j] * m.f.y[j] for j in items) <= weight.sum() // 3
    aims(m, -total, total, room, *(m.x[j] + m.f.y[j] <= 1 for j in items))
    sets = np.array(list(itertools.product((0, 1), repeat=count)))
    bans, loads = sets[sets @ price <= price.sum() // 3], sets[sets @ weight <= weight.sum() // 3]
    return m, ((bans @ loads.T == 0) * (loads @ worth)).max(axis=1).min()


@each_solver
@pytest.mark.parametrize("top", [None, 1e9, 1e15])
def test_a_published_optimum_with_loose_bounds(solver, top):
    m = moore_and_bard(top)
    assert optimum(m, solver) == -22
    assert (m.x.value, m.f.y.value) == (2, 2)


@each_solver
@pytest.mark.parametrize("top", [None, 1e9])
def test_only_the_followers_wish_holds_its_variable_down(solver, top):
    """The reply is ceil(2 x / 3), so x - 2 y is least at x = 5, 8 or 10, where it is -4."""
    m, x, y = pair(y=(0, top))
    assert optimum(aims(m, y, x - 2 * y, 3 * y >= 2 * x), solver) == -4


@each_solver
@pytest.mark.parametrize("top", [1000, 1e9, None])
def test_a_wide_range_of_decisions_is_not_tried_one_by_one(solver, top):
    """The reply is ceil(2 x / 3), which is never more than x."""
    m, x, y = pair((0, top), (0, top))
    assert optimum(aims(m, y, x - y, 3 * y >= 2 * x), solver, time_limit=60) == 0


@each_solver
def test_a_huge_m_in_the_followers_own_row(solver):
    """Opening costs 5 and earns x, so the follower opens from x = 5. A leak would make it free."""
    m, x, opens = pair(y=(0, 1))
    m.f.sold = sold = pyo.Var(bounds=(0, None))
    aims(m, 5 * opens - sold, x - 2 * sold + 100 * (1 - opens), sold <= 1e9 * opens, sold <= x)
    m.few = pyo.Constraint(expr=x <= 4)
    assert optimum(m, solver) == 100


@each_solver
def test_a_penalty_that_is_never_paid_hides_no_gain(solver):
    m, x, y = pair()
    m.f.miss = miss = pyo.Var(domain=pyo.NonNegativeIntegers)
    assert optimum(aims(m, y + 1e10 * miss, 2 * x - 3 * y, 2 * y + miss >= x), solver) == -1


@each_solver
def test_coefficients_without_a_common_step(solver):
    m, x, y = pair(y=(0, 40))
    m.w = pyo.Var(bounds=(0, 4), domain=pyo.Integers)
    aims(m, y, 3 * x + 1.3 * m.w - y, y >= math.pi * x + math.sqrt(2) * m.w)
    right = min(
        3 * a + 1.3 * b - math.ceil(math.pi * a + math.sqrt(2) * b)
        for a, b in itertools.product(range(11), range(5))
    )
    assert optimum(m, solver) == pytest.approx(right)


@each_solver
def test_knapsack_interdiction_takes_few_replies(solver):
    m, right = knapsack()
    status, results = solve(m, solver)
    assert (status, pyo.value(m.goal), results.problem.lower_bound) == ("optimal", right, right)
    assert results.extra_info.counts["follower solves"] < 30
    assert results.extra_info.counts["rounds"] <= 2


@each_solver
def test_interdiction_by_delays(solver):
    """A guard adds 10 to a route. Two guards leave the third quickest, which takes 7."""
    m, hours = pyo.ConcreteModel(), [4, 9, 5, 7]
    m.x, m.f = pyo.Var(range(4), domain=pyo.Binary), bh.Follower()
    m.f.y, m.f.rows = pyo.Var(range(4), domain=pyo.Binary), pyo.ConstraintList()
    m.guards = pyo.Constraint(expr=sum(m.x.values()) <= 2)
    time = sum((hours[j] + 10 * m.x[j]) * m.f.y[j] for j in range(4))
    assert optimum(aims(m, time, -time, sum(m.f.y.values()) == 1), solver) == -7


@pytest.mark.parametrize("checkpoints, hours", [(0, 4), (1, 6), (2, 7), (3, 12)])
def test_the_example_model(checkpoints, hours):
    m = interdiction.build(checkpoints)
    assert solve(m, "auto")[0] == "optimal"
    assert pyo.value(m.hours) == hours


@each_solver
def test_an_optimum_that_is_not_attained_names_its_margin(solver):
    """The reply is floor(x), so y - x tends to -1 just below a whole number."""
    m, x, y = pair((0, 3), real_x=True)
    status, results = solve(aims(m, -y, y - x + 0.01 * y, y <= x), solver)
    assert status == "optimal"
    assert y.value == 0 and 1 - 1e-4 < x.value < 1 - 1e-6
    assert "not be attained" in results.solver.message and "4e-06" in results.solver.message
    assert bh.verify(m).ok


@each_solver
def test_a_real_part_of_the_reply_follows_a_real_decision(solver):
    """Demand x is met by units of 3 that cost 4, and by a real rest that costs 2 each.

    A further unit pays once the rest is 2, so the rest is largest at x = 2, 5 and 8.
    """
    m, x, units = pair((0, 9), real_x=True)
    m.f.rest = rest = pyo.Var(bounds=(0, None))
    aims(m, 4 * units + 2 * rest, -rest - 0.1 * x, 3 * units + rest >= x)
    assert optimum(m, solver) == pytest.approx(-2.8, abs=1e-4)


@each_solver
def test_a_price_for_whole_units(solver):
    """The k-th unit is worth 8.5 - k, so 4 units sell at 4.5."""
    m, x, y = pair(y=(0, 8), real_x=True)
    assert optimum(aims(m, y**2 / 2 + (x - 8) * y, -x * y), solver) == pytest.approx(-18, 1e-5)


def test_a_product_of_reals_needs_a_solver_for_it():
    """Edmunds and Bard (1992): 4/9."""
    m, x, y = pair((0, None), (0, None), real_x=True)
    aims(m, y**2, (x - 2) ** 2 + (y - 2) ** 2, 2 * x + 2 * y >= 5, x - y <= 1, 3 * x + 2 * y <= 8)
    with pytest.raises(bh.BilevelError, match="solver='scip'"):
        solve(m, "highs")
    for solver in SOLVERS[1:]:
        assert optimum(m, solver) == pytest.approx(4 / 9, 1e-5)


def test_a_continuous_follower_beside_an_integer_one_has_duals(caplog):
    m = moore_and_bard()
    m.g, m.dual = bh.Follower(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.g.z = pyo.Var()
    m.g.need, m.g.cost = pyo.Constraint(expr=m.g.z - m.x / 4 >= 0), pyo.Objective(expr=3 * m.g.z)
    m.goal.expr -= m.g.z
    assert optimum(m) == pytest.approx(-22.5)
    assert [(c.name, a) for c, a in m.dual.items()] == [("g.need", pytest.approx(3))]
    assert "no multipliers" in caplog.text


@each_solver
def test_the_leader_cannot_forbid_the_best_reply(solver):
    m, x, y = pair()
    aims(m, -y, x, y <= x + 3).cap = pyo.Constraint(expr=y <= x + 2 - 0.3 * x)
    assert solve(m, solver)[0] == "infeasible"
    assert x.value is None


def test_constraints_in_conflict_are_named():
    m = moore_and_bard()
    m.far = pyo.Constraint(expr=m.x >= 20)
    status, results = solve(m)
    assert status == "infeasible" and "'far'" in results.solver.message


@each_solver
def test_a_follower_without_a_best_reply(solver):
    m, x, y = pair(y=(0, None))
    status, results = solve(aims(m, -y, x + y, y >= x), solver)
    assert status == "infeasible" and "'f.cost' can improve" in results.solver.message


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_a_price_at_which_the_follower_has_no_best_reply_is_ruled_out(solver):
    m, x, y = pair(y=(0, None))
    assert optimum(aims(m, (x - 3.5) * y, x + y), solver) == 4


@each_solver
def test_an_unbounded_leader(solver):
    m, x, y = pair((0, None), (0, None))
    assert solve(aims(m, y, -y, y >= x), solver)[0] == "unbounded"
    assert x.value is None


@each_solver
@pytest.mark.parametrize(
    "stop, word", [(OutOfTime, "maxTimeLimit"), (KeyboardInterrupt, "userInterrupt")]
)
def test_a_stop_keeps_the_best_equilibrium_and_a_true_bound(solver, stop, word, monkeypatch):
    (m, right), calls, examine = knapsack(), itertools.count(), referee.Referee.examine

    def examine_thrice(*arguments, **keywords):
        if next(calls) >= 3:
            raise stop
        return examine(*arguments, **keywords)

    monkeypatch.setattr(referee.Referee, "examine", examine_thrice)
    status, results = solve(m, solver)
    assert status == word and bh.verify(m).ok
    assert results.problem.lower_bound <= right <= pyo.value(m.goal) == results.problem.upper_bound


def test_no_time_at_all():
    m = moore_and_bard()
    assert solve(m, time_limit=1e-9)[0] == "maxTimeLimit"
    assert m.x.value is None


def test_a_wide_gap_and_a_start():
    m = moore_and_bard()
    m.x.value = 6
    _, results = solve(m, warmstart=True, mip_gap=2)
    assert (m.x.value, m.f.y.value) == (6, 1)
    assert results.problem.lower_bound <= -22


@pytest.mark.skipif(not find_spec("gurobipy"), reason="needs Gurobi")
def test_the_solvers_own_options_are_checked():
    with pytest.raises(bh.BilevelError, match="Gurobi has no option 'Nodez'"):
        solve(moore_and_bard(), "gurobi", solver_options={"Nodez": 1})


def rival(m):
    m.g = bh.Follower()
    m.g.z = pyo.Var(bounds=(0, 1))
    m.g.cost = pyo.Objective(expr=m.g.z * (m.f.y - 1))


def curved(m):
    m.f.z = pyo.Var()
    m.f.cost.expr += m.f.z**2


def priced(m):
    m.cap = bh.SharedConstraint(expr=m.f.y <= 3, sharing="priced")


def cubic(m):
    m.goal.expr += m.x**3


@pytest.mark.parametrize(
    "change, words",
    [
        (rival, "'g.cost' depends on a rival's 'f.y'"),
        (curved, "f.z"),
        (priced, "cap"),
        (cubic, "goal"),
    ],
)
def test_what_is_refused(change, words):
    m = moore_and_bard()
    change(m)
    with pytest.raises(bh.BilevelError, match=words):
        solve(m)


def test_options_about_kkt_conditions_are_refused():
    with pytest.raises(bh.BilevelError, match="'bigM'"):
        solve(moore_and_bard(), bigM=100)
