"""Shared constraints that are not linear, against answers that follow by hand."""

import pyomo.environ as pyo
import pytest
from small_games import BOTH, aims, near, refused, rivals, solved

import pyomo_bighype as bh

both = pytest.mark.parametrize("solver", BOTH)


def sharing(rule, gain, how="priced", x=(1, 10)):
    """Two followers want 6 and 8. `rule` and `gain` take x and their two variables."""
    m, x, a, b = rivals(x=x, y=(None, None))
    m.limit = bh.SharedConstraint(expr=rule(x, a, b), sharing=how)
    return aims(m, [(a - 6) ** 2 / 2, (b - 8) ** 2 / 2], gain(x, a, b))


@both
def test_a_priced_ball(solver):
    """They get (0.6, 0.8) x, at the price (10 / x - 1) / 2."""
    m = sharing(lambda x, a, b: a**2 + b**2 <= x**2, lambda x, a, b: a + b - 0.14 * x**2)
    m = solved(m, solver, 3.5)
    assert (m.f[0].y(), m.limit.price, m.dual[m.limit]) == near((3, 0.5, -0.5))


@both
def test_a_priced_ball_with_room_to_spare(solver):
    m = sharing(lambda x, a, b: a**2 + b**2 <= 20 * x, lambda x, a, b: a + b - (x - 8) ** 2)
    assert solved(m, solver, 14).limit.price == near(0)


@both
def test_the_leader_earns_the_price_of_a_ball(solver):
    """The price times x^2 is (10 x - x^2) / 2."""
    m = sharing(lambda x, a, b: a**2 + b**2 <= x**2, lambda x, a, b: 0)
    m.goal.expr = -bh.dual_of(m.limit) * m.x**2
    solved(m, solver, 12.5)


@both
def test_an_allocated_ball(solver):
    """The leader picks the point of the ball with the radius 5 that is best for 4 a + 3 b."""
    m = sharing(lambda x, a, b: a**2 + b**2 <= 25, lambda x, a, b: 4 * a + 3 * b, "allocated")
    m = solved(m, solver, 25)
    assert [m.limit.allocation[f] for f in m.f.values()] == pytest.approx([16, 9], abs=1e-2)


@both
def test_a_priced_square_of_a_sum(solver):
    """Each gives up (14 - s) / 2 = 2 s price, where s = sqrt(x). x = 4 is best."""
    m = sharing(lambda x, a, b: (a + b) ** 2 <= x, lambda x, a, b: a + b - x / 4)
    m = solved(m, solver, 1)
    assert (m.f[0].y(), m.limit.price) == pytest.approx((0, 1.5), abs=1e-2)


@both
def test_a_priced_sum_of_kinks(solver):
    """Each gives up the price (14 - x) / 2, which earns most at x = 7."""
    m = sharing(lambda x, a, b: abs(a) + abs(b) <= x, lambda x, a, b: 0)
    m.goal.expr = -bh.dual_of(m.limit) * m.x
    solved(m, solver, 24.5)


@both
@pytest.mark.parametrize(("how", "right"), [("priced", 1), ("allocated", 2)])
def test_a_budget_at_the_leaders_price(solver, how, right):
    """x = 3 leaves 4 units. A price gives a = 1, and the leader would rather have a = b."""
    m = sharing(lambda x, a, b: x * (a + b) <= 12, lambda x, a, b: 0, how, x=(3, 3))
    m.goal.expr = (m.f[0].y + m.f[1].y) / 2 - (m.f[0].y - 2) ** 2
    solved(m, solver, right)


@both
def test_a_shared_sum_of_defined_variables(solver):
    m, x, a, b = rivals(x=(1, 10), y=(None, None))
    for f in m.f.values():
        f.heat = pyo.Var()
        f.heats = pyo.Constraint(expr=f.heat == f.y**2)
    m.limit = bh.SharedConstraint(expr=m.f[0].heat + m.f[1].heat <= x**2, sharing="priced")
    aims(m, [(a - 6) ** 2 / 2, (b - 8) ** 2 / 2], a + b - 0.14 * x**2)
    m = solved(m, solver, 3.5)
    assert (m.f[1].heat(), m.dual[m.f[1].heats]) == near((16, 0.5))


@pytest.mark.parametrize(
    ("rule", "how", "words"),
    [
        (lambda x, a, b: (a + b) ** 2 <= x, "allocated", "cannot split"),
        (lambda x, a, b: abs(a + b) <= x, "priced", "each of its pieces"),
        (lambda x, a, b: a**2 + b**2 == x, "priced", "two sides"),
        (lambda x, a, b: (a + b) ** 2 == x, "priced", "two sides"),
        (lambda x, a, b: a**2 + b**2 >= x, "priced", "convex"),
        (lambda x, a, b: a**2 + b**2 >= x, "allocated", "convex"),
        (lambda x, a, b: (a + b) ** 2 >= 300, "priced", "convex"),
    ],
)
def test_what_has_no_equilibrium_conditions_is_refused(rule, how, words):
    refused(sharing(rule, lambda x, a, b: a + b - x, how), "limit", words)
