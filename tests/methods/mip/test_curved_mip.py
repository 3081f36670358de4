"""`"bighype.mip"` on followers with curved and bilinear rows: its proofs, and their limits."""

from itertools import combinations, cycle, pairwise, product

import numpy as np
import pyomo.environ as pyo
import pytest
from curved_grid import Seeded
from curved_kkt_games import CURVED, aims, budget, no_multipliers, parabola, road, touching
from kkt_games import one_follower, values
from scipy.optimize import linprog

import pyomo_bighype as bh
from pyomo_bighype.methods.mip import formulation

pytest.importorskip("gurobipy")
pytest.importorskip("pyscipopt")


def solve(model, **options):
    results = pyo.SolverFactory("bighype.mip").solve(model, **{"descent": False} | options)
    return str(results.solver.termination_condition), results


@pytest.mark.parametrize(
    ("game", "solver"), list(zip([*CURVED, no_multipliers], cycle(["gurobi", "scip"])))
)
def test_known_optima_are_proven(game, solver):
    m, optimum = game()
    status, results = solve(m, solver=solver)
    assert status == "optimal"
    assert pyo.value(m.goal) == pytest.approx(optimum, rel=2e-5)
    assert results.problem.upper_bound == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 6])
def test_seeded_games_agree_with_a_grid(seed):
    game = Seeded(seed)
    status, results = solve(m := game.model())
    assert status == "optimal"
    assert results.problem.lower_bound <= game.least(points=17) + 1e-6
    assert pyo.value(m.goal) == pytest.approx(game.values([m.x.value])[0], abs=1e-4)


@pytest.mark.parametrize("most", [8, None])
def test_highs_alone_proves_a_binary_times_a_flow(most):
    m, optimum = road(most)
    assert solve(m, solver="highs")[0] == "optimal"
    assert (m.x.value, pyo.value(m.goal)) == (1, pytest.approx(optimum))


def test_highs_names_the_product_that_it_cannot_take():
    m, _ = budget()
    with pytest.raises(bh.BilevelError, match=r"'f\.row' has 'x' times 'f\.y'|'goal' has"):
        solve(m, solver="highs")
    assert values(m) == [None, None]


def test_without_a_slater_point_nothing_is_proven():
    m, optimum = touching()
    status, results = solve(m)
    assert status == "locallyOptimal"
    assert "'f.row' cannot hold strictly" in results.solver.message
    assert pyo.value(m.goal) == pytest.approx(optimum)
    assert solve(touching(top=1.9)[0])[0] == "optimal"


def test_an_optimum_without_multipliers_is_not_cut_off():
    """At z = 1 the set is the point y = 0, which is no KKT point. With z = 0 the goal is -1."""
    m, z, y = one_follower(y=(-5, 5))
    z.domain = pyo.Binary
    m.f.row = pyo.Constraint(expr=pyo.exp(y) - y - 1 <= 1 - z)
    aims(m, y, 3 * z - 1)
    status, results = solve(m)
    assert status != "infeasible" and results.problem.upper_bound >= 2 - 1e-6
    assert status != "optimal" or pyo.value(m.goal) == pytest.approx(2)


@pytest.mark.parametrize(
    "row", [lambda z, y: y <= 4 * z, lambda z, y: y**2 <= 16 * z, lambda z, y: z * y <= 4 * z - y]
)
def test_a_root_that_is_held_at_zero_is_not_cut_off(row):
    """With z = 0 the follower must take y = 0, at an infinite slope. That gives the leader one."""
    m, z, y = one_follower(y=(0, 9))
    z.domain = pyo.Binary
    m.f.row = pyo.Constraint(expr=row(z, y))
    status, results = solve(aims(m, -pyo.sqrt(y), 1 + y - 5 * z))
    assert results.problem.upper_bound >= 1 - 1e-6
    assert status != "optimal" or pyo.value(m.goal) == pytest.approx(1)


def test_a_constraint_that_no_reply_meets_is_named():
    m, _ = parabola()
    m.little = pyo.Constraint(expr=m.f.y <= 0.5)
    status, results = solve(m)
    assert status == "infeasible"
    assert "'little'" in results.solver.message


def test_a_ray_passes_through_a_product_with_a_bounded_factor():
    m, x, y = one_follower(x=(1, 3), y=(None, None))
    m.share = pyo.Var()
    m.f.row = pyo.Constraint(expr=x * y <= m.share)
    status, results = solve(aims(m, (y - 6) ** 2, -y))
    assert status == "unbounded"
    assert "'share'" in results.solver.message


def test_a_switch_is_not_shrunk_by_the_linear_part_of_a_curved_row():
    """`row` allows y up to 904, though its linear part alone would stop it at four."""
    m, z, y = one_follower(y=(0, None))
    z.domain, m.size = pyo.Binary, pyo.Var(bounds=(0, 30))
    m.f.row = pyo.Constraint(expr=y - m.size**2 <= 4)
    m.f.switch = pyo.Constraint(expr=y <= 1e4 * z)
    assert solve(aims(m, -y, y - z))[0] == "optimal"
    assert y.value == pytest.approx(904)


def test_a_row_that_is_not_convex_is_refused():
    m, x, y = one_follower(x=(1, 4), y=(-5, 5))
    m.f.row = pyo.Constraint(expr=y**2 >= x)
    with pytest.raises(bh.BilevelError, match=r"'f\.row'.*convex"):
        solve(aims(m, (y - 0.1) ** 2, -y))
    assert values(m) == [None, None]


def test_a_function_that_the_solvers_lack_is_named():
    m, x, y = one_follower()
    m.f.row = pyo.Constraint(expr=y <= pyo.atan(x))
    with pytest.raises(bh.BilevelError, match=r"'f\.row' uses atan"):
        solve(aims(m, -y, y - x))


def test_compare_re_evaluates_each_solver():
    from baselines import scholtes

    m, optimum = parabola()
    table = bh.compare(m, {"mip": "bighype.mip", "descent": "bighype", "Ipopt": scholtes.solve})
    assert [row.objective for row in table] == pytest.approx([optimum] * 3)


def blocked_routes(seed):
    """One unit flows through a layered network with gains, of which the leader blocks two arcs."""
    random = np.random.default_rng(seed)
    layers = [[0], [1, 2, 3], [4, 5, 6], [7]]
    arcs = [(a, b) for left, right in pairwise(layers) for a in left for b in right]
    gains, costs = random.uniform(0.7, 1, len(arcs)), random.uniform(1, 5, len(arcs))
    balance = np.array(
        [[(a == v) - g * (b == v) for (a, b), g in zip(arcs, gains)] for v in range(7)]
    )
    return balance, costs


@pytest.mark.parametrize("as_product", [False, True])
def test_strong_duality_serves_where_binaries_leave_no_m(as_product, monkeypatch):
    balance, costs = blocked_routes(1)
    arcs, supply = range(len(costs)), np.eye(7)[0]
    m = pyo.ConcreteModel()
    m.blocked, m.f = pyo.Var(arcs, domain=pyo.Binary), bh.Follower()
    m.f.flow, m.f.rows = pyo.Var(arcs, bounds=(0, 2)), pyo.ConstraintList()
    for row, side in zip(balance.tolist(), supply.tolist()):
        m.f.rows.add(sum(a * m.f.flow[j] for j, a in enumerate(row) if a) == side)
    for j in arcs:
        shut, flow = m.blocked[j], m.f.flow[j]
        m.f.rows.add(shut * flow <= 0 if as_product else flow <= 2 * (1 - shut))
    m.two = pyo.Constraint(expr=sum(m.blocked.values()) <= 2)
    total = sum(c * m.f.flow[j] for j, c in enumerate(costs.tolist()))
    stated, by_duality = [], formulation._by_duality
    monkeypatch.setattr(
        formulation, "_by_duality", lambda *given: stated.append(by_duality(*given)) or stated[-1]
    )
    assert solve(aims(m, total, total))[0] == "optimal"
    assert stated[0]
    each = (
        linprog(costs, A_eq=balance, b_eq=supply, bounds=[(0, 2 * (j not in pair)) for j in arcs])
        for pair in combinations(arcs, 2)
    )
    assert pyo.value(m.goal) == pytest.approx(max(found.fun for found in each if found.success))


def switched_program(seed):
    """A linear follower in whose rows three binaries change coefficients, and its optimum."""
    random = np.random.default_rng(seed)
    plain, sides = random.normal(size=(3, 4)), random.uniform(0.2, 2, 3)
    switched = random.normal(size=(3, 3, 4)) * (random.random((3, 3, 4)) < 0.25)
    cost, goal, prices = random.normal(size=4), random.normal(size=4), random.normal(size=3)
    m = pyo.ConcreteModel()
    m.z, m.f = pyo.Var(range(3), domain=pyo.Binary), bh.Follower()
    m.f.y, m.f.rows = pyo.Var(range(4), bounds=(0, 3)), pyo.ConstraintList()
    z, y = (np.array(list(var.values()), dtype=object) for var in (m.z, m.f.y))
    for k, use in enumerate((plain + switched.T.dot(z).T).dot(y)):
        m.f.rows.add(use <= sides[k] if k else use == sides[k])
    best = -np.inf
    for choice in np.array(list(product((0, 1), repeat=3))):
        rows = plain + np.tensordot(choice, switched, 1)
        if (reply := linprog(cost, rows[1:], sides[1:], rows[:1], sides[:1], (0, 3))).success:
            best = max(best, goal @ reply.x + prices @ choice)
    return aims(m, cost.dot(y), goal.dot(y) + prices.dot(z)), best


@pytest.mark.parametrize("seed", range(6))
def test_highs_agrees_with_an_enumeration_of_the_switches(seed):
    m, best = switched_program(seed)
    assert solve(m, solver="highs")[0] == ("optimal" if best > -np.inf else "infeasible")
    assert best == -np.inf or pyo.value(m.goal) == pytest.approx(best)
