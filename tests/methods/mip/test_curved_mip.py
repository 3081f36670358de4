"""`"bighype.mip"` on followers with curved and bilinear rows: its proofs, and their limits."""

from itertools import cycle

import pyomo.environ as pyo
import pytest
from curved_grid import Seeded
from curved_kkt_games import CURVED, aims, budget, no_multipliers, parabola, road, touching
from kkt_games import one_follower, values

import pyomo_bighype as bh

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


def test_a_constraint_that_no_reply_meets_is_named():
    m, _ = parabola()
    m.little = pyo.Constraint(expr=m.f.y <= 0.5)
    status, results = solve(m)
    assert status == "infeasible"
    assert "'little'" in results.solver.message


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
