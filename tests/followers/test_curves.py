"""Followers whose constraints are curved or bilinear, against closed forms and Ipopt."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from curved_games import RANGE, as_model, curved_game, replies, value

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.followers.newton.kernel import loading
from pyomo_bighype.followers.newton.kernel.system import KernelSystem
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import rescale

# Ipopt, the reference, often fails at the tip of a norm. Norms are held to closed forms instead.
SMOOTH = [seed for seed in range(20) if "norm" not in curved_game(seed).kinds]


def solved(m, **options):
    results = pyo.SolverFactory("bighype").solve(m, **options)
    assert results.solver.termination_condition == pyo.TerminationCondition.locallyOptimal
    assert bh.verify(m).ok
    return results


def game(x=(0, 10), count=2, y=(None, None)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=x)
    m.f = bh.Follower()
    m.f.y = pyo.Var(range(count), bounds=y)
    return m, m.x, *m.f.y.values()


def disc(form="squares", radius=1.0):
    """The follower takes the point (3, 4) x radius / 5, and gains 5 from each unit of radius."""
    m, x, p, q = game()
    limit = radius * x
    m.f.limit = pyo.Constraint(
        expr=p**2 + q**2 <= limit**2 if form == "squares" else pyo.sqrt(p**2 + q**2) <= limit
    )
    m.f.worth = pyo.Objective(expr=3 * p + 4 * q, sense=pyo.maximize)
    return m, x, p / radius, q / radius


@pytest.mark.parametrize("seed", SMOOTH[:9])
def test_random_games_agree_with_ipopt_and_a_grid(seed):
    found, unit = curved_game(seed), (1.0, 1e4, 1e-3)[seed % 3]
    solved(m := as_model(found, unit))
    reply, x, best = replies(found), m.x.value, pyo.value(m.goal)
    y = [v.value / unit for v in m.f.y.values()]
    assert all(left <= right + 1e-7 for left, right in found.rows(x, y, math))
    assert found.cost(x, y) <= found.cost(x, reply(x)) + 1e-7
    others = [*np.linspace(*RANGE, 10), *np.clip([x - 1e-3, x + 1e-3], *RANGE)]
    assert best <= min(value(found, reply, other) for other in others) * (1 + 1e-5)


@pytest.mark.parametrize("seed", SMOOTH[:6])
def test_derivatives_agree_with_differences_of_ipopts_replies(seed):
    found = curved_game(seed)
    m, reply = as_model(found), replies(found)
    m.x.value, step = 1.7, 1e-4
    ahead, behind = reply(1.7 + step), reply(1.7 - step)
    slope = (found.goal(1.7 + step, ahead) - found.goal(1.7 - step, behind)) / (2 * step)
    assert bh.hypergradient(m)[m.x] == pytest.approx(slope, rel=1e-4, abs=1e-5)
    moves = [bh.sensitivity(m)[y, m.x] for y in m.f.y.values()]
    assert moves == pytest.approx((ahead - behind) / (2 * step), abs=1e-4)


@pytest.mark.parametrize("form", ["squares", "norm"])
@pytest.mark.parametrize("radius", [1e-4, 1.0, 1e6])
def test_a_disc_in_any_units(form, radius):
    m, x, p, _ = disc(form, radius)
    m.goal = pyo.Objective(expr=10 * p - x**2, sense=pyo.maximize)  # 6 x - x^2
    solved(m)
    assert (x.value, pyo.value(m.goal)) == pytest.approx((3, 9), rel=1e-5)


@pytest.mark.parametrize("form", ["squares", "norm"])
@pytest.mark.parametrize("radius", [1.0, 1e3])
def test_a_disc_that_shrinks_to_a_point(form, radius):
    m, x, p, q = disc(form, radius)
    m.goal = pyo.Objective(expr=(p + 1) ** 2 + q + x)
    solved(m)
    assert (x.value, pyo.value(m.goal)) == pytest.approx((0, 1), abs=1e-6)
    m.f.y.set_values({0: 0.0, 1: 0.0})
    x.value = 0.0
    assert bh.verify(m).ok


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e5])
def test_a_variable_that_only_a_square_limits_gets_the_scale_of_the_root(size):
    m, x, y = game((size**2, 10 * size**2), 1, (0, None))
    m.f.limit = pyo.Constraint(expr=y**2 <= x)
    m.f.cost = pyo.Objective(expr=-y)
    m.goal = pyo.Objective(expr=x)
    assert 0.05 < rescale(read_model(m).game).y_scale[0] / size < 20


def test_a_closed_disc_is_opened_where_that_pays():
    m, ratings = inverters(60, "squares")
    m.rating.set_values(dict.fromkeys(m.rating, 0.0))
    m.goal.expr += sum(m.rating.values()) / 10  # at zero, this slope alone would keep it closed
    solved(m, starts=1)
    assert m.rating[0].value == pytest.approx(ratings[0] - 0.05, abs=1e-3)


def test_an_optimum_at_which_the_follower_has_no_multipliers():
    m, x, y = game((None, None), 1)  # Dempe (1992): the reply is sqrt(x), and x = 0 is best
    m.f.limit = pyo.Constraint(expr=y**2 <= x)
    m.f.cost = pyo.Objective(expr=(y - 3) ** 2)
    m.goal = pyo.Objective(expr=(x - 3.5) ** 2 + (y + 4) ** 2)
    solved(m, starts=2)
    assert pyo.value(m.goal) == pytest.approx(28.25, rel=1e-5)


def test_a_tie_along_a_cone_goes_to_the_leader():
    m, x, a, b = (
        game()
    )  # at x = 5 it is content with (3, 4) s for any s, and beyond it buys nothing
    m.f.most = pyo.Constraint(expr=a + b <= 7)
    m.f.cost = pyo.Objective(expr=x * pyo.sqrt(a**2 + b**2) - 3 * a - 4 * b)
    m.goal = pyo.Objective(expr=(a - 1.5) ** 2 + (b - 2) ** 2 + x / 10)
    solved(m)
    assert (x.value, a.value, b.value) == pytest.approx((5, 1.5, 2), rel=1e-5)


def test_exponential_limits_whose_costs_suggest_large_amounts():
    m = pyo.ConcreteModel()  # each takes 2 log(share), so equal shares give the most
    m.share = pyo.Var(range(30), bounds=(0, None))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) <= 90)
    m.user = bh.Follower(range(30))
    for i, user in m.user.items():
        user.use = pyo.Var(bounds=(0, None))
        user.limit = pyo.Constraint(expr=pyo.exp(user.use / 2) <= m.share[i])
        user.cost = pyo.Objective(expr=user.use**2 / 100 - (5 + i) * user.use)
    m.goal = pyo.Objective(expr=sum(user.use for user in m.user.values()), sense=pyo.maximize)
    solved(m, starts=1)
    assert pyo.value(m.goal) == pytest.approx(60 * math.log(3), rel=1e-6)


def test_a_follower_that_opts_out_at_the_apex_of_its_risk():
    m, x, a, b = game()  # it buys (3, 4) max(5 - x, 0) / 5
    risk = x * pyo.sqrt(a**2 + b**2)
    m.f.cost = pyo.Objective(expr=risk + (a**2 + b**2) / 2 - 3 * a - 4 * b)
    m.goal = pyo.Objective(expr=(x - 7) ** 2 + a + b)
    solved(m)
    assert (x.value, a.value, b.value) == pytest.approx((7, 0, 0), abs=1e-5)


def test_the_multiplier_of_a_curved_constraint():
    m, x, _, _ = disc()  # the follower's worth is 5 sqrt(r) at r = x^2, so the dual is 2.5 / x
    x.setlb(0.5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    price = bh.dual_of(m.f.limit)
    m.goal = pyo.Objective(expr=price + x / 1.6)
    solved(m)
    assert (x.value, price.value, m.dual[m.f.limit]) == pytest.approx((2, 1.25, 1.25), rel=1e-5)
    price.value = 1.3
    assert "definition" in bh.verify(m).leader.violated


def test_a_product_in_an_equality():
    m, x, a, b = game((0.5, 4), y=(0, None))  # the reply is (x, 1) 4 / (1 + x^2)
    m.f.trips = pyo.Constraint(expr=x * a + b == 4)
    m.f.cost = pyo.Objective(expr=a**2 + b**2)
    m.goal = pyo.Objective(expr=a, sense=pyo.maximize)
    solved(m)
    assert (x.value, a.value, b.value) == pytest.approx((1, 2, 2), rel=1e-4)


@pytest.mark.parametrize("form", ["squares", "norm"])
def test_verify_reports_gains_and_violations_in_the_models_numbers(form):
    m, x, _, _ = disc(form)
    x.value = 5
    for values, gain in (((0, 0), 25), ((4, 3), 1), ((2.4, 3.2), 5), ((3.0, 4.0), 0)):
        m.f.y.set_values(dict(enumerate(values)))
        report = bh.verify(m)
        assert (report.max_gain, report.ok) == (pytest.approx(gain, abs=1e-4), not gain)
    m.f.y.set_values({0: 6, 1: 8})
    check = bh.verify(m).followers[0]
    assert check.violated == "f.limit"
    assert check.infeasibility == pytest.approx(75 if form == "squares" else 5)


def test_a_point_as_a_set_excuses_no_gain_beside_it():
    m, x, p, other = game()
    m.f.limit = pyo.Constraint(expr=p**2 <= x)
    m.f.cost = pyo.Objective(expr=-p + (other - 1) ** 2)
    x.value, p.value, other.value = 0, 0, 1.01
    assert bh.verify(m).max_gain == pytest.approx(1e-4, rel=1e-3)
    assert not bh.verify(m).ok


def test_the_worst_tie_is_given_only_where_it_is_exact():
    m, x, p, q, free = game(count=3, y=(-9, 9))
    m.f.limit = pyo.Constraint(expr=p**2 + q**2 <= x)
    m.f.worth = pyo.Objective(expr=p, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=q + free)
    x.value, p.value, q.value, free.value = 4, 2, 0, -9
    assert bh.verify(m).worst_case == pytest.approx(9)
    m.f.other = pyo.Constraint(expr=free**2 <= 4)
    free.value = -2
    assert bh.verify(m).ok
    assert bh.verify(m).worst_case is None


@pytest.mark.parametrize(
    ("rule", "remedy"),
    [
        (lambda x, a, b: a**2 + b**2 >= x, "convex <= concave"),
        (lambda x, a, b: a * b <= x, "convex <= concave"),
        (lambda x, a, b: pyo.sin(a) <= x / 20, "convex <= concave"),
        (lambda x, a, b: a**2 + b**2 == x, "inequality"),
    ],
)
def test_a_set_that_is_not_convex_is_refused(rule, remedy):
    m, x, a, b = game((1, 4), y=(-3, 3))
    m.f.odd = pyo.Constraint(expr=rule(x, a, b))
    m.f.cost = pyo.Objective(expr=(a - 1) ** 2 + b**2)
    m.goal = pyo.Objective(expr=x + a)
    x.value, a.value, b.value = 2, 1, 1
    for call in (pyo.SolverFactory("bighype").solve, bh.equilibrium, bh.verify):
        with pytest.raises(bh.BilevelError, match=f"f.odd.*{remedy}"):
            call(m)


def test_a_conflict_with_a_curved_constraint_is_proven_and_named():
    m, x, a, b = game((0, 1))
    m.f.limit = pyo.Constraint(expr=a**2 + b**2 <= 1 + x)
    m.f.need = pyo.Constraint(expr=a + b >= 2.1)
    m.f.cost = pyo.Objective(expr=a)
    m.goal = pyo.Objective(expr=x)
    results = pyo.SolverFactory("bighype").solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert all(name in results.solver.message for name in ("f.limit", "f.need"))
    x.setub(2)
    solved(m)
    assert x.value == pytest.approx(2.1**2 / 2 - 1, rel=1e-5)


def test_decisions_that_leave_a_reply_and_are_no_convex_set():
    m, x, y = game((-3, 3), 1, (0, 1))  # only |x| >= 2 lets the follower meet its need
    m.f.need = pyo.Constraint(expr=x**2 * y >= 4)
    m.f.cost = pyo.Objective(expr=y)
    m.goal = pyo.Objective(expr=(x + 0.5) ** 2)
    solved(m)
    assert x.value == pytest.approx(-2, rel=1e-6)


def inverters(count, form):
    """Each owner earns 3 p + 4 q on a disc whose radius is the rating that it is given."""
    m = pyo.ConcreteModel()
    m.rating = pyo.Var(range(count), bounds=(0, 10))
    m.owner = bh.Follower(range(count))
    for i, owner in m.owner.items():
        owner.p, owner.q = pyo.Var(), pyo.Var()
        owner.need = pyo.Constraint(expr=3 * owner.p + 4 * owner.q >= 5 * (i % 3))
        square = owner.p**2 + owner.q**2
        limit = square <= m.rating[i] ** 2 if form == "squares" else pyo.sqrt(square) <= m.rating[i]
        owner.limit = pyo.Constraint(expr=limit)
        owner.worth = pyo.Objective(expr=3 * owner.p + 4 * owner.q, sense=pyo.maximize)
    costs = [m.rating[i] ** 2 - (1 + i % 7) * m.owner[i].p for i in range(count)]
    m.goal = pyo.Objective(expr=sum(costs))
    return m, [max(0.3 * (1 + i % 7), i % 3) for i in range(count)]


@pytest.mark.parametrize("form", ["squares", "norm"])
def test_many_like_followers_in_the_kernel(form):
    loading.kernel(Timer())
    m, ratings = inverters(1100, form)
    assert isinstance(Newton(read_model(m).game, Timer()).system, KernelSystem)
    solved(m)
    best = sum(r * r - 0.6 * (1 + i % 7) * r for i, r in enumerate(ratings))
    assert pyo.value(m.goal) == pytest.approx(best, rel=1e-4)
    assert math.isclose(m.owner[6].p.value, 0.6 * m.rating[6].value, rel_tol=1e-6)
