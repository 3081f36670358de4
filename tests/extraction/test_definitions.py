"""Variables that equations define, against answers that follow by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from small_games import BOTH, aims, game, near, refused, rivals, shop, solved

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model

both = pytest.mark.parametrize("solver", BOTH)


def accounts():
    """The shop, as in GAMS. The price is 4, and 4 units sell."""
    m, x, y = game()
    f = m.f
    f.net, f.use, f.bill, m.income = pyo.Var(), pyo.Var(), pyo.Var(), pyo.Var()
    f.sums = pyo.Constraint(expr=f.net == f.use - f.bill)
    f.enjoys = pyo.Constraint(expr=16 * y - y**2 == 2 * f.use)
    f.pays = pyo.Constraint(expr=f.bill == x * y)
    f.gain = pyo.Objective(expr=f.net, sense=pyo.maximize)
    m.earns = pyo.Constraint(expr=m.income == f.bill)
    m.goal = pyo.Objective(expr=m.income, sense=pyo.maximize)
    return m


@both
def test_a_chain_of_definitions_gets_values_and_duals(solver):
    m = solved(accounts(), solver, 16)
    assert [m.f.net(), m.f.use(), m.f.bill(), m.income()] == near([8, 24, 16, 16])
    assert [m.dual[c] for c in (m.f.sums, m.f.enjoys, m.f.pays, m.earns)] == near([1, -0.5, -1, 1])
    assert bh.dual_of(m.f.enjoys).value == near(-0.5)
    assert m.rc[m.f.net] == m.rc[m.income] == 0
    assert not read_model(m).game.has_curves


@both
def test_a_defined_variable_keeps_its_bounds(solver):
    """y^2 <= 9 holds y at 3. At the price 2 one more unit of y^2 would gain 3 / 6."""
    m, x, y = game(x=(0, 2))
    m.f.square = pyo.Var(bounds=(0, 9))
    m.f.squares = pyo.Constraint(expr=m.f.square == y**2)
    m = solved(aims(m, m.f.square / 2 + (x - 8) * y, x * y), solver, 6)
    assert (m.f.square(), m.rc[m.f.square], m.dual[m.f.squares]) == near((9, -0.5, 1))


@both
def test_a_bound_of_the_leaders_defined_variable(solver):
    """At most 3 units, so x = 5. The income (8 - s) s has the slope 2 there."""
    m, x, y = game()
    m.sold = pyo.Var(bounds=(0, 3))
    m.sells = pyo.Constraint(expr=m.sold == y)
    m = solved(aims(m, y**2 / 2 + (x - 8) * y, x * m.sold), solver, 15)
    assert (m.sold(), m.rc[m.sold], m.dual[m.sells]) == near((3, 2, 3))
    assert read_model(m).x == [m.x]


@both
def test_a_definition_with_a_kink(solver):
    """The reply is max(x - 2, 1), as for the cost written out."""
    m, x, y = game()
    m.f.move = pyo.Var(domain=pyo.NonNegativeReals)
    m.f.moves = pyo.Constraint(expr=m.f.move == abs(y - 1))
    aims(m, (y - x) ** 2 / 2 + 2 * m.f.move, -((x - 5) ** 2) - (m.f.move - 3) ** 2)
    m = solved(m, solver, -0.5)
    assert (m.f.move(), m.dual[m.f.moves]) == near((2.5, 2))


@both
def test_a_definition_within_a_kink(solver):
    """With z = y^2 the cost is (y - x)^2 + max(z - 1, 0), and the reply x / 2 from x = 2 on."""
    m, x, y = game()
    m.f.z = pyo.Var()
    m.f.squares = pyo.Constraint(expr=m.f.z == y**2)
    excess = (m.f.z - 1 + abs(m.f.z - 1)) / 2
    m = solved(aims(m, (y - x) ** 2 + excess, y - x**2 / 16), solver, 1)
    assert (m.f.z(), m.dual[m.f.squares]) == near((4, 1))


def cournot():
    """Each firm defines the price for itself. Both sell (12 - x) / 3, and the tax x = 6 is best."""
    m, x, *sales = rivals()
    for f in m.f.values():
        f.price, f.loss = pyo.Var(), pyo.Var()
        f.demand = pyo.Constraint(expr=f.price == 12 - sum(sales))
        f.books = pyo.Constraint(expr=f.loss == (x - f.price) * f.y)
    return aims(m, [f.loss for f in m.f.values()], x * sum(sales))


@both
def test_a_definition_may_use_rivals(solver):
    m = solved(cournot(), solver, 24)
    assert (m.f[1].price(), m.f[1].loss(), m.dual[m.f[1].demand]) == near((8, -4, -2))


@both
def test_followers_take_the_leaders_variable_as_given(solver):
    """Price takers sell the price less x each, so that it is (12 + 2 x) / 3, and x = 6 earns 24."""
    m, x, *sales = rivals()
    m.price = pyo.Var()
    m.demand = pyo.Constraint(expr=m.price == 12 - sum(sales))
    aims(m, [y**2 / 2 + (x - m.price) * y for y in sales], x * sum(sales))
    assert solved(m, solver, 24).price() == near(8)


def test_the_analyses_substitute_for_followers_only():
    m = accounts()
    m.x.value, m.income.value = 3, 0
    m.goal.expr += m.f.bill
    bh.equilibrium(m)
    assert (m.f.net(), m.income()) == near((12.5, 0))
    assert list(bh.hypergradient(m).values()) == near([2, 1])
    slopes = bh.sensitivity(m)
    assert [slopes[v, m.x] for v in (m.f.y[0], m.f.bill, m.f.net)] == near([-1, 2, -5])
    assert bh.extract(m).follower(m.f).Q.toarray() == near(1)


@pytest.mark.parametrize(("name", "equation"), [("f.use", "f.enjoys"), ("income", "earns")])
def test_verify_checks_a_defined_value(name, equation):
    m = solved(accounts(), "bighype", 16)
    m.find_component(name).value += 0.01
    report = bh.verify(m)
    assert [c.violated for c in (report.leader, *report.followers) if not c.ok] == [equation]
    assert report.max_infeasibility == near(0.01)


def test_a_solve_shows_each_variable_of_the_leader_in_its_place():
    m, seen = accounts(), []
    m.goal.expr -= abs(m.x - 4)
    results = pyo.SolverFactory("bighype").solve(m, callback=lambda row: seen.append(row.x))
    assert np.isnan(seen[-1]).tolist() == [False, True]
    assert list(results.extra_info.local_optima[0].x.values()) == near([4, 16])


def test_results_that_are_not_loaded_hold_the_defined_values():
    m = accounts()
    results = pyo.SolverFactory("bighype").solve(m, load_solutions=False)
    assert m.f.net.value is None
    m.solutions.load_from(results)
    assert m.f.net() == near(8)


def test_a_transformed_model_keeps_the_definitions():
    m = accounts()
    pyo.TransformationFactory("bighype.sos1").apply_to(m)
    pytest.importorskip("gurobipy")
    pyo.SolverFactory("gurobi_direct").solve(m)
    assert (m.income(), m.f.net()) == pytest.approx((16, 8), abs=1e-2)


def test_the_persistent_solver_notices_a_side_and_a_factor():
    m, x, y = shop()
    m.loss, m.cap = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=3, mutable=True)
    m.f.ration = pyo.Constraint(expr=y + m.loss * x * y <= 3)
    m.sold = pyo.Var()
    m.sells = pyo.Constraint(expr=m.sold == y)
    m.quota = pyo.Constraint(expr=m.sold <= m.cap)
    solver, found = pyo.SolverFactory("bighype.persistent"), []
    assert not read_model(m).game.has_curves
    for parameter, value in ((m.cap, 3), (m.cap, 2), (m.loss, 1)):
        parameter.value = value
        solver.solve(m)
        found.append(pyo.value(m.goal))
    price = (7 + 69**0.5) / 2  # at which 3 / (1 + x) = 8 - x
    assert found == near([15, 12, price * (8 - price)])


@pytest.mark.parametrize(("power", "kept"), [(1, 99), (2, 11)])
def test_a_long_chain_of_the_leader_is_not_written_out(power, kept):
    m, _, y = shop()
    m.level = pyo.Var(range(100))
    m.fills = pyo.Constraint(
        range(1, 100), rule=lambda m, t: m.level[t] == m.level[t - 1] + y**power
    )
    assert len(read_model(m).constraints) == kept


def test_an_equation_that_defines_nothing_is_refused():
    m, x, a, b = game(2)
    m.f.circle = pyo.Constraint(expr=a**2 + b**2 == x)
    refused(aims(m, a + b, a), "'f.circle'", "defines none")


def test_a_cycle_is_refused():
    m, x, a, b = game(2)
    m.f.first, m.f.second = pyo.Constraint(expr=a == b**2), pyo.Constraint(expr=b == a**2 + x)
    refused(aims(m, a + b, a), "'f.second'", "defines none")


def test_a_rivals_definition_by_ones_own_variable_is_refused():
    """Its owner takes that value as given, which no substitution would."""
    m = cournot()
    m.f[0].cost.expr += m.f[1].price
    refused(m, "'f[0].cost'", "'f[1].demand'")


def test_the_dual_of_a_definition_cannot_be_used():
    m = accounts()
    m.goal.expr += bh.dual_of(m.f.enjoys)
    refused(m, "'f.enjoys'", "substituted")
