"""Limits that do not bind, and penalties that are not paid, change no answer."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh
from pyomo_bighype.certify.gate import first_violation
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.game.game import Point
from pyomo_bighype.presolve.reductions import presolve
from pyomo_bighype.presolve.scaling import rescale

sizes = pytest.mark.parametrize("size", [3e4, 7.7e8, 1e13])


def kiosk():
    """Demands are 9 - x and 5 - x, so the price 3.5 earns 24.5."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, None)), bh.Follower()
    m.f.y = y = pyo.Var([9, 5], domain=pyo.NonNegativeReals)
    m.f.cost = pyo.Objective(expr=sum(q**2 / 2 + (m.x - worth) * q for worth, q in y.items()))
    m.gain = pyo.Objective(expr=m.x * (y[9] + y[5]), sense=pyo.maximize)
    return m


def ferry():
    """6 travellers pay 2 + x for the ferry or 7 for the detour, so the fare 5 earns 30."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, 30)), bh.Follower()
    m.f.y = y = pyo.Var([9, 5], domain=pyo.NonNegativeReals)
    m.f.everyone = pyo.Constraint(expr=y[9] + y[5] == 6)
    m.f.cost = pyo.Objective(expr=(2 + m.x) * y[9] + 7 * y[5])
    m.gain = pyo.Objective(expr=m.x * y[9], sense=pyo.maximize)
    return m


def solved(m, **options):
    results = pyo.SolverFactory("bighype").solve(m, **options)
    assert pyo.check_optimal_termination(results), results.solver.message
    return pyo.value(m.gain)


LIMITS = {
    "bound": lambda m, size: m.f.y[9].setub(size),
    "row": lambda m, size: m.f.rows.add(m.f.y[9] <= size),
    "sum": lambda m, size: m.f.rows.add(sum(m.f.y.values()) <= size),
    "both levels": lambda m, size: m.f.rows.add(m.f.y[5] - m.x >= -size),
    "leader": lambda m, size: m.rows.add(m.x <= size),
    "on the reply": lambda m, size: m.rows.add(m.x + m.f.y[9] <= size),
}


@sizes
@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize(("build", "best"), [(kiosk, 24.5), (ferry, 30)])
def test_a_loose_limit_changes_neither_the_answer_nor_the_scales(build, best, limit, size):
    m = build()
    m.rows, m.f.rows = pyo.ConstraintList(), pyo.ConstraintList()
    LIMITS[limit](m, size)
    plain, loose = (presolve(read_model(model).game).scaled for model in (build(), m))
    np.testing.assert_allclose(
        np.r_[loose.x_scale, loose.y_scale], np.r_[plain.x_scale, plain.y_scale], rtol=1e-2
    )
    assert solved(m) == pytest.approx(best, rel=1e-7)


def test_a_bare_price_takes_its_size_from_the_costs_that_it_competes_with():
    m = ferry()
    m.f.cost.expr = m.x * m.f.y[9] + 7 * m.f.y[5]
    m.x.setub(4e10)
    assert presolve(read_model(m).game).scaled.x_scale == pytest.approx([7], rel=0.5)
    assert solved(m) == pytest.approx(42)


def test_a_far_limit_that_binds_is_kept():
    m = kiosk()
    m.grant, m.budget = pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    m.budget.add(m.grant + m.x <= 2e7)
    m.gain.expr += 1e-6 * m.grant
    assert solved(m) == pytest.approx(44.5, rel=1e-6)


@sizes
@pytest.mark.parametrize("power", [1, 2])
def test_a_followers_penalty_that_is_not_paid(size, power):
    m = ferry()
    m.f.stranded, m.rc = (
        pyo.Var(domain=pyo.NonNegativeReals),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    if power == 1:
        m.f.everyone.set_value(sum(m.f.y.values()) + m.f.stranded == 6)
    else:
        m.f.seats = pyo.Constraint(expr=m.f.y[9] - m.f.stranded <= 8)
    m.f.cost.expr += size * m.f.stranded**power
    assert solved(m) == pytest.approx(30, rel=1e-7)
    assert m.rc[m.f.stranded] == pytest.approx(size - 7 if power == 1 else 0, rel=1e-9, abs=1e-6)


@sizes
def test_a_leaders_penalty_that_is_not_paid(size):
    """Sales of 7 at the best price must fall to 6, which takes the price 4."""
    m = kiosk()
    m.short = pyo.Var(domain=pyo.NonNegativeReals)
    m.stock = pyo.Constraint(expr=sum(m.f.y.values()) - m.short <= 6)
    m.gain.expr -= size * m.short
    assert solved(m) == pytest.approx(24, rel=1e-7)


@sizes
def test_a_penalty_that_is_always_paid_blurs_nothing_else(size):
    m = kiosk()
    m.f.made, m.f.short = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, None))
    m.f.order = pyo.Constraint(expr=m.f.made + m.f.short == 3)
    m.f.cost.expr += m.f.made + size * m.f.short
    price = bh.dual_of(m.f.order)
    assert solved(m) == pytest.approx(24.5, rel=1e-9)
    assert (m.f.y[9].value, price.value) == pytest.approx((5.5, size), rel=1e-6)


@pytest.mark.parametrize("size", [3e4, 1e7])
def test_a_penalty_that_is_paid_counts_in_full(size):
    """The two routes take 5 of the 6 travellers, and the price of one more is the penalty."""
    m = ferry()
    m.f.y[9].setub(3), m.f.y[5].setub(2)
    m.f.stranded = pyo.Var(domain=pyo.NonNegativeReals)
    m.f.everyone.set_value(sum(m.f.y.values()) + m.f.stranded == 6)
    m.f.cost.expr += size * m.f.stranded
    price = bh.dual_of(m.f.everyone)
    assert solved(m) == pytest.approx(90)
    assert (m.f.stranded.value, price.value) == pytest.approx((1, size))


def test_penalties_that_outnumber_the_real_costs():
    m = kiosk()
    m.f.excess = pyo.Var(range(9), bounds=(0, None))
    m.f.soft = pyo.Constraint(
        range(9), rule=lambda f, k: f.y[9] + k * f.y[5] - f.excess[k] <= 9 + 4 * k
    )
    m.f.cost.expr += 1e10 * sum(m.f.excess.values())
    assert solved(m) == pytest.approx(24.5, rel=1e-7)


def test_a_nearly_free_option_makes_no_penalties_of_the_real_costs():
    m = ferry()
    m.f.other = pyo.Var(range(5), bounds=(0, 1))
    m.f.everyone.set_value(sum(m.f.y.values()) + sum(m.f.other.values()) == 7)
    m.f.cost.expr = (
        7 * m.f.y[5] + 2 * m.f.y[9] + sum((1e-4 + 9 * k) * y for k, y in m.f.other.items())
    )
    assert not presolve(read_model(m).game).is_softened


def test_duals_come_back_to_rows_that_became_bounds():
    """At the ceiling 2 x <= 6 the follower wants 6 and may have 4, and the income is x (9 - x)."""
    m = kiosk()
    m.ceiling, m.f.ration = (
        pyo.Constraint(expr=2 * m.x <= 6),
        pyo.Constraint(expr=2 * m.f.y[9] <= 8),
    )
    m.f.loose, m.dual = (
        pyo.Constraint(expr=m.f.y[9] <= 1e9),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    assert solved(m) == pytest.approx(18)
    assert [m.dual[c] for c in (m.ceiling, m.f.ration, m.f.loose)] == pytest.approx([1.5, -1, 0])


@pytest.mark.parametrize("wrong", [(6.0, 2.001), (6.0, 0.0), (-1e-3, 2.0)])
def test_no_scaling_gets_a_wrong_reply_through_the_gate(wrong):
    """At the price 3 the reply is (6, 2). The scales here are a billion times too large."""
    game = read_model(kiosk()).game
    with np.errstate(all="ignore"):
        scaled = rescale(game, sizes=np.full(3, 1e10))
        assert scaled.y_scale.min() >= 1e9
        right, other = (
            scaled.down(Point(np.full(1, 3.0), np.array(y), np.zeros(2)))
            for y in ((6.0, 2.0), wrong)
        )
        assert first_violation(scaled.game, right) is None
        assert "'f'" in first_violation(scaled.game, other)
