"""MIPs that come out linear, which HiGHS proves with no optional package."""

import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from kkt_games import (
    allocated,
    bidding,
    cournot,
    one_follower,
    priced,
    steep,
    toll,
    two_valleys,
    values,
    whole_number,
)
from pyomo.gdp import Disjunction
from scipy.optimize import linprog

import pyomo_bighype as bh

# A triangle of equal lines. A unit from bus 0 to bus 2 sends a third of itself over bus 1.
LINES, LIMITS, LOAD = [(0, 1), (1, 2), (0, 2)], [50, 50, 30], [0, 10, 70]
RIVALS = [(0, 60, 10), (1, 25, 22), (2, 15, 31), (2, 80, 45)]  # bus, capacity and cost


def solve(model, **options):
    results = pyo.SolverFactory("bighype.mip").solve(model, **{"solver": "highs"} | options)
    return str(results.solver.termination_condition), results


def grid(m, offer, capacity):
    """The market, with the leader's unit at bus 2. Returns its price and that unit's output."""
    m.f = f = bh.Follower()
    f.own = pyo.Var(domain=pyo.NonNegativeReals)
    f.rival = pyo.Var(range(4), bounds=lambda _, g: (0, RIVALS[g][1]))
    f.angle = pyo.Var(range(3))
    f.angle[0].fix(0)
    flow = [f.angle[i] - f.angle[j] for i, j in LINES]
    f.capacity = pyo.Constraint(expr=f.own <= capacity)
    f.line = pyo.Constraint(range(3), rule=lambda _, a: (-LIMITS[a], flow[a], LIMITS[a]))

    @f.Constraint(range(3))
    def balance(f, n):
        supply = sum(f.rival[g] for g in f.rival if RIVALS[g][0] == n) + int(n == 2) * f.own
        arrivals = sum(((j == n) - (i == n)) * flow[a] for a, (i, j) in enumerate(LINES))
        return supply + arrivals == LOAD[n]

    f.cost = pyo.Objective(expr=offer * f.own + sum(RIVALS[g][2] * f.rival[g] for g in f.rival))
    return bh.dual_of(f.balance[2]), f.own


def cleared(offer, capacity):
    """The price at bus 2 and the leader's output, by SciPy on the lines' distribution factors."""
    buses = [2, *(bus for bus, _, _ in RIVALS)]
    factors = np.array([[1, -1, 0], [1, 2, 0], [2, 1, 0]]) / 3  # of an injection taken at bus 2
    rows, base = factors[:, buses], factors @ LOAD
    result = linprog(
        [offer, *(cost for _, _, cost in RIVALS)],
        np.r_[rows, -rows],
        np.r_[LIMITS + base, LIMITS - base],
        [np.ones(5)],
        [sum(LOAD)],
        [(0, capacity), *((0, most) for _, most, _ in RIVALS)],
    )
    return result.eqlin.marginals[0], result.x[0]


@pytest.mark.parametrize("form", ["auto", "sos1"])
@pytest.mark.parametrize(
    "game", [steep, two_valleys, whole_number, toll, bidding, allocated, priced]
)
def test_highs_proves_known_optima_in_silence(game, form, capfd):
    m, optimum = game()
    status, results = solve(m, form=form, descent=False)
    assert (status, results.extra_info.solver) == ("optimal", "HiGHS")
    assert pyo.value(m.goal) == pytest.approx(optimum, rel=1e-8)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("descent", [False, True])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_price_maker_on_a_congested_grid_is_linear_with_every_constant_proven(is_named, descent):
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(0, 60))
    price, output = grid(m, m.offer, 30)
    if is_named:  # the leader's own variables stand for the price and the output
        m.margin = pyo.Var()
        m.meaning = pyo.Constraint(expr=m.margin == price - 5)
    m.goal = pyo.Objective(expr=(m.margin if is_named else price - 5) * output, sense=pyo.maximize)
    outcomes = [cleared(offer - 1e-5, 30) for offer in np.arange(1, 60.1)]
    status, results = solve(m, form="bigm", descent=descent)
    assert status == "optimal" and results.extra_info.proven
    assert pyo.value(m.goal) == pytest.approx(max((p - 5) * q for p, q in outcomes), rel=1e-5)


def test_whole_plants_match_the_best_of_all_choices():
    sizes, annuities = np.array([4.0, 7.0, 13.0]), np.array([60.0, 90.0, 200.0])
    m = pyo.ConcreteModel()
    m.built = pyo.Var(range(3), domain=pyo.Binary)
    built = list(m.built.values())
    price, output = grid(m, 5, sizes @ built)
    m.goal = pyo.Objective(expr=(price - 5) * output - annuities @ built, sense=pyo.maximize)
    profits = []
    for choice in itertools.product((0, 1), repeat=3):
        p, q = cleared(5, max(sizes @ choice - 1e-6, 0))
        profits.append((p - 5) * q - annuities @ choice)
    assert solve(m)[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(max(profits), rel=1e-5)


def test_revenue_in_a_constraint_is_linear_too():
    """The bid 7 earns 14 and the bid 5 earns 25, so the highest bid that earns 20 is 5."""
    m, _ = bidding()
    m.enough = pyo.Constraint(expr=m.goal.expr >= 20)
    m.goal.expr = m.x
    assert solve(m, descent=False)[0] == "optimal"
    assert m.x.value == pytest.approx(5)


def test_a_binary_times_a_reply_is_linear():
    """The reply is y = x. A fee of 3 buys twice the income, which is worth it at x = 4."""
    m, x, y = one_follower(x=(0, 4))
    m.double = pyo.Var(domain=pyo.Binary)
    m.f.cost = pyo.Objective(expr=(y - x) ** 2)
    m.goal = pyo.Objective(expr=y + m.double * (y - 3), sense=pyo.maximize)
    assert solve(m)[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(5)


def test_highs_branches_on_pairs_that_have_no_bound():
    """With x free, y = max(x, -x - 2) and z = max(x - 1, 0). The cost is least at x = 1."""
    m, x, y = one_follower(x=(None, None), y=(None, None))
    m.f.z = pyo.Var(bounds=(0, None))
    m.f.above = pyo.Constraint(expr=y >= x)
    m.f.beside = pyo.Constraint(expr=y >= -x - 2)
    m.f.late = pyo.Constraint(expr=m.f.z >= x - 1)
    m.f.cost, m.goal = pyo.Objective(expr=y + m.f.z), pyo.Objective(expr=5 * m.f.z - y - 2 * x)
    status, results = solve(m, descent=False)
    assert (status, results.extra_info.form) == ("optimal", "sos1")
    assert pyo.value(m.goal) == pytest.approx(-3)


def test_highs_names_the_product_that_it_cannot_take():
    m, _ = cournot()
    with pytest.raises(bh.BilevelError, match=r"'goal' has 'x' times .*Gurobi or SCIP"):
        solve(m)
    assert set(values(m)) == {None}


def test_descent_is_kept_where_the_solver_has_no_time():
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(0, 60))
    price, output = grid(m, m.offer, 30)
    m.goal = pyo.Objective(expr=(price - 5) * output, sense=pyo.maximize)
    descended = m.clone()
    pyo.SolverFactory("bighype").solve(descended)
    status, results = solve(m, solver_options={"time_limit": 0})
    assert status == "maxTimeLimit" and bh.verify(m).ok
    value, bound = pyo.value(m.goal), results.problem.upper_bound
    assert pyo.value(descended.goal) - 1e-6 <= value <= bound < np.inf
    assert results.extra_info.gap == pytest.approx((bound - value) / value)
    assert f"{100 * results.extra_info.gap:.3g}%" in results.solver.message


def test_the_options_and_the_log_of_highs(tmp_path):
    log, file = io.StringIO(), tmp_path / "highs.log"
    assert solve(steep()[0], solver_options={"log_file": str(file)}, tee=log)[0] == "optimal"
    assert "Coefficient ranges" in file.read_text() and "Coefficient ranges" in log.getvalue()
    for options, words in (({"gap": 1}, "no option 'gap'"), ({"presolve": "no"}, "cannot be")):
        with pytest.raises(bh.BilevelError, match=words):
            solve(steep()[0], solver_options=options)


def test_an_infeasible_model_names_only_the_constraints_that_conflict():
    m, _ = two_valleys()  # y = clip(x, 0, 4), which no linear program sees
    m.harmless = pyo.Constraint(expr=m.x + m.f.y <= 20)
    m.low = pyo.Constraint(expr=m.x <= 2)
    m.high = pyo.Constraint(expr=m.f.y >= 3)
    status, results = solve(m, descent=False)
    assert status == "infeasible"
    assert "all of 'low', 'high'." in results.solver.message

    m, _ = two_valleys()
    m.x.domain = pyo.Integers
    m.half = pyo.Constraint(expr=m.f.y == 1.5)
    assert "all of 'half', a whole value of 'x'." in solve(m)[1].solver.message


@pytest.mark.parametrize("descent", [False, True])
def test_followers_without_a_reply_are_named(descent):
    m, _ = two_valleys()
    m.f.harmless = pyo.Constraint(expr=m.f.y + m.x <= 20)
    m.f.contract = pyo.Constraint(expr=m.f.y >= 12 - m.x)
    status, results = solve(m, descent=descent)
    assert status == "infeasible"
    assert "'f.contract'" in results.solver.message and "harmless" not in results.solver.message

    m, x, y = one_follower()
    m.f.cost, m.goal = pyo.Objective(expr=-y), pyo.Objective(expr=x + y)
    assert ("'f.y'" if descent else "'f.cost'") in solve(m, descent=descent)[1].solver.message


def test_an_unbounded_leader_hears_which_variable_runs_away():
    m, _ = toll()
    m.f.free.setub(0.5)
    status, results = solve(m)
    assert (
        status == "unbounded" and "'goal' improves without end along 'x'" in results.solver.message
    )


def test_a_suffix_for_disjunctions_gives_the_followers_no_constant():
    m, optimum = steep()
    m.either = Disjunction(expr=[[m.x <= 0.5], [m.x >= 1.5]])
    m.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.BigM[None] = (-5, 5)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    status, results = solve(m)
    assert status == "optimal" and "left to the disjunctions" in results.solver.message
    assert pyo.value(m.goal) == pytest.approx(optimum)
    m.BigM[m.f.link] = (None, 50)
    assert "comes from Suffix 'BigM'" in solve(m)[1].solver.message
