"""abs, max, min and Expr_if in every position, against answers that follow by hand."""

import pyomo.environ as pyo
import pytest
from kinked_games import KinkedGame
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from small_games import BOTH, aims, game, near, refused, rivals, shop, solved

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model

CASES = []


def case(right):
    return lambda build: CASES.append(pytest.param(build, right, id=build.__name__)) or build


def largest(*pieces):
    return MaxExpression(pieces)


def least(*pieces):
    return MinExpression(pieces)


def positive(a):
    return (a + abs(a)) / 2


@case(15)
def leader_pays_for_its_own_move():
    """x (8 - x) has the slope 2 at x = 3, which does not pay the penalty."""
    m, x, _ = shop()
    m.goal.expr -= 4 * abs(x - 3)
    return m


@case(13.25)
def leader_pays_for_the_reply():
    """x (8 - x) - (7 - x) peaks at x = 4.5, where y = 3.5 is above 1."""
    m, _, y = shop()
    m.goal.expr -= abs(y - 1)
    return m


@case(21.25)
def leader_gains_by_its_own_move():
    """x (8 - x) + 3 |x - 3| has its peaks at x = 2.5 and 5.5, of 15.25 and 21.25."""
    m, x, _ = shop()
    m.x.setub(8)
    m.goal.expr += 3 * abs(x - 3)
    return m


@case(20.25)
def leader_gains_by_the_reply():
    """x (8 - x) + max(y, 2 y - 7, 1) has y = 8 - x in the middle piece, and peaks at x = 3.5."""
    m, _, y = shop()
    m.goal.expr += largest(y, 2 * y - 7, 1)
    return m


@case(12)
def leader_keeps_away():
    """|x - 3.5| >= 2.5 leaves x <= 1 and x >= 6, of which 6 earns 12."""
    m, x, _ = shop()
    m.away = pyo.Constraint(expr=abs(x - 3.5) >= 2.5)
    return m


@case(15)
def leader_keeps_the_reply_near():
    """|y - 6| <= 1 needs x <= 3."""
    m, _, y = shop()
    m.close = pyo.Constraint(expr=(0, abs(y - 6), 1))
    return m


@case(15.5)
def leader_minds_a_multiplier():
    """The ration's dual is x - 5 below x = 5, where 3 x + |dual + 1| / 2 is largest."""
    m, _, y = shop()
    m.x.setub(5)
    m.f.ration = pyo.Constraint(expr=y <= 3)
    m.goal.expr += abs(bh.dual_of(m.f.ration) + 1) / 2
    return m


@case(-0.5)
def follower_pays_for_a_move():
    """The reply is max(x - 2, 1), and x = 5.5 brings (x, y) nearest to (5, 4)."""
    m, x, y = game()
    return aims(m, (y - x) ** 2 / 2 + 2 * abs(y - 1), -((x - 5) ** 2) - (y - 4) ** 2)


@case(9)
def fine_set_by_the_leader():
    """At the rate x the follower exceeds 2 by max(6 - x, 0), and x = 3 earns most."""
    m, x, y = game()
    return aims(m, (y - 8) ** 2 / 2 + x * positive(y - 2), x * positive(y - 2))


@case(9)
def fine_by_a_choice():
    m, x, y = game()
    m.excess = pyo.Expression(expr=pyo.Expr_if(y >= 2, 3 * y - 6, 0) / 3)
    return aims(m, (y - 8) ** 2 / 2 + x * m.excess, x * m.excess)


@case(16)
def follower_maximises_a_minimum():
    """Units are worth 6 - y / 2 up to the fourth, which still sells at the price 4."""
    m, x, y = game()
    m.f.gain = pyo.Objective(expr=least(6 * y, 20 + y, 30) - x * y - y**2 / 4, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=x * y, sense=pyo.maximize)
    return m


@case(-2)
def dead_zone():
    """Beyond |y| = 1 the reply lags by 2, and x = 6 brings (x, y) nearest to (5, 5)."""
    m, x, y = game(x=(-10, 10), y=(None, None))
    return aims(m, (y - x) ** 2 / 2 + 2 * positive(abs(y) - 1), -((x - 5) ** 2) - (y - 5) ** 2)


@case(-0.8)
def squared_excess():
    """Above 2 the reply is x / 2 + 1, which passes (4, 4) at the distance 2 / sqrt(5)."""
    m, x, y = game()
    return aims(m, (y - x) ** 2 + positive(y - 2) ** 2, -((x - 4) ** 2) - (y - 4) ** 2)


@case(0)
def squared_excess_that_is_zero():
    m, x, y = game()
    return aims(m, (y - x) ** 2 + largest(y - 2, 0) ** 2, -((x - 1) ** 2) - (y - 1) ** 2)


@case(2.75)
def follower_within_a_diamond():
    """(4, -2) projects on |a| + |b| <= x at a = 1 + x / 2 from x = 2 on. x = 4 is best."""
    m, x, a, b = game(2, y=(None, None))
    m.f.budget = pyo.Constraint(expr=abs(a) + abs(b) <= x)
    return aims(m, (a - 4) ** 2 + (b + 2) ** 2, a - (x - 3) ** 2 / 4)


@case(-1)
def diamond_with_room_to_spare():
    m, x, a, b = game(2, y=(None, None))
    m.f.budget = pyo.Constraint(expr=abs(a) + abs(b) <= x)
    return aims(m, (a - 4) ** 2 + (b + 2) ** 2, -((x - 9) ** 2) - (a - 3) ** 2)


@case(15)
def price_with_a_floor():
    """The follower pays max(x, 5), and buys 3 below that. At 5 the leader earns 15."""
    m, x, y = game()
    price = largest(x, 5)
    return aims(m, y**2 / 2 + (price - 8) * y, x * y)


@case(8)
def room_by_the_leaders_distance():
    """The follower takes y = |x - 4|, and 2 y - x / 2 is best at x = 0."""
    m, x, y = game(x=(0, 7))
    m.f.room = pyo.Constraint(expr=y <= abs(x - 4))
    return aims(m, (y - 9) ** 2, 2 * y - x / 2)


@case(7)
def room_less_the_leaders_distance():
    """y = 5 - |x - 4| is 5 at the peak, beyond which x gains less than y loses."""
    m, x, y = game(x=(0, 7))
    m.f.room = pyo.Constraint(expr=y + abs(x - 4) <= 5)
    return aims(m, (y - 9) ** 2, y + x / 2)


@case(-0.5)
def kink_of_a_rival():
    """a = x and b = |a - 3|, and the nearest point to (4, 2) on that is (4.5, 1.5)."""
    m, x, a, b = rivals(y=(None, None))
    costs = [(a - x) ** 2 + abs(b), b**2 / 2 - b * abs(a - 3)]
    return aims(m, costs, -((x - 4) ** 2) - (b - 2) ** 2)


@case(-2)
def kink_between_rivals():
    """b = 0 and a = x - 1 from x = 1 on, which passes (5, 2) at the distance sqrt(2)."""
    m, x, a, b = rivals(y=(None, None))
    return aims(m, [(a - x) ** 2 / 2 + abs(a - b), b**2], -((x - 5) ** 2) - (a - 2) ** 2)


@case(3)
def one_kink_for_all_players():
    """At x = 2 and a + b = 4, each takes anything from 1 to 3. The leader's favourite is a = 3.

    One subgradient for both would leave only a = b.
    """
    m, x, a, b = rivals(x=(2, 2))
    m.miss = pyo.Expression(expr=abs(a + b - 4))
    return aims(m, [(y - x) ** 2 / 2 + m.miss for y in (a, b)], a - 5 * m.miss)


@case(24)
def tariff_in_tiers():
    """The fourth unit costs a half and the fifth 4, so 4 units sell at any price up to 6."""
    m, x, y = game()
    fee = pyo.Expr_if(y <= 4, y / 2, pyo.Expr_if(y < 8, 4 * y - 14, 9 * y - 54))
    return aims(m, y**2 / 2 + (x - 10.5) * y + fee, x * y)


@case(14.25)
def fee_that_is_clipped():
    """x (8 - x) - (x - 2) peaks at x = 3.5. Beyond x = 5 the fee stays 3, and 12 is left."""
    m, x, _ = shop()
    m.goal.expr -= pyo.Expr_if(x <= 2, 0, pyo.Expr_if(x <= 5, x - 2, 3))
    return m


@case(16)
def bounds_decide_the_piece():
    """With y >= 0, y |y| is y^2."""
    m, x, y = game()
    return aims(m, y * abs(y) / 2 + (x - 8) * y, x * y)


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize(("build", "right"), CASES)
def test_a_kink_is_solved_exactly(build, right, solver):
    solved(build(), solver, right)


@pytest.mark.parametrize("seed", [0, 3, 7, 22, 41])
def test_random_kinks_agree_with_a_grid(seed):
    drawn = KinkedGame(seed)
    m = solved(drawn.model(), "bighype", drawn.optimum())
    if drawn.is_defined:  # the analyses take the leader's total for a decision
        m.goal.expr = m.books.expr.args[1]
        m.books.deactivate()
    m.x.value = x = 1.2345
    bh.equilibrium(m)
    assert m.f.y[0].value == near(float(drawn.reply(x))) and bh.verify(m).ok
    for found, function in (
        (bh.hypergradient(m)[m.x], drawn.value),
        (bh.sensitivity(m)[m.f.y[0], m.x], drawn.reply),
    ):
        assert found == pytest.approx((function(x + 1e-3) - function(x - 1e-3)) / 2e-3, abs=5e-3)


def tariff(kind, values=(0, 2, 18), **options):
    """Four units cost the follower a half each, and the next four cost 4 each, beside the price."""
    m, x, y = game(y=(0, 8))
    m.f.fee = pyo.Var()
    m.f.curve = pyo.Piecewise(
        m.f.fee, y, pw_pts=[0, 4, 8], f_rule=list(values), pw_constr_type=kind, **options
    )
    return aims(m, y**2 / 2 + (x - 10.5) * y + m.f.fee, x * y)


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize("kind", ["LB", "EQ"])
def test_a_followers_convex_piecewise(kind, solver):
    """It buys 4 units at any price from 2.5 to 6."""
    m = solved(tariff(kind), solver, 24)
    assert m.f.fee.value == near(2)


def test_a_followers_concave_piecewise_is_refused():
    refused(tariff("EQ", (0, 16, 18)), "'f.cost'", "not convex")


@pytest.mark.parametrize(
    "term",
    [
        lambda x, y: -abs(y - 1),
        lambda x, y: (x - 2) * abs(y - 1),
        lambda x, y: least(y, 2),
        lambda x, y: abs(abs(y - 3) - 1),
    ],
)
def test_a_followers_kink_in_another_position_is_refused(term):
    m, x, y = shop()
    m.f.cost.expr += term(x, y)
    refused(m, "'f.cost'", "not convex")


def test_a_follower_cannot_keep_away():
    m, _, y = shop()
    m.f.away = pyo.Constraint(expr=abs(y - 3) >= 1)
    refused(m, "'f.away'", "not convex")


def test_a_rival_within_a_constraints_kink_is_refused():
    m, x, a, b = rivals()
    m.f[0].close = pyo.Constraint(expr=abs(a - b) <= 1)
    refused(aims(m, [(a - x) ** 2, b**2], a), "'f[0].close'", "'f[1].y'")


@pytest.mark.parametrize(
    "choice",
    [
        lambda x, y: pyo.Expr_if(x >= 3, x, 0),
        lambda x, y: pyo.Expr_if(x <= 2, 0, pyo.Expr_if(x <= 5, x - 2, 8 - x)),
        lambda x, y: pyo.Expr_if(x <= 2, 0, largest(x - 2, y - 20)),
    ],
)
def test_a_choice_that_is_no_maximum_is_refused(choice):
    m, x, y = shop()
    m.goal.expr -= choice(x, y)
    refused(m, "'goal'", "Expr_if")


def test_a_constraint_with_kinks_has_its_dual():
    """At x = 4 the reply is (3, -1), and the cost falls by 2 for each unit of x."""
    m = solved(follower_within_a_diamond(), "bighype", 2.75)
    assert m.dual[m.f.budget] == near(-2)
    assert len(m.dual) == 1 and len(m.rc) == 3


@pytest.mark.parametrize("build", [follower_pays_for_a_move, kink_between_rivals])
def test_verify_finds_the_gain_across_a_kink(build):
    """At x = 1/2 each follower's best reply is on its kink, which is 1 away."""
    m = build()
    y, *others = (variable for f in m.f.values() for variable in f.y.values())
    m.x.value, y.value = 0.5, 1 if others else 2
    for other in others:
        other.value = 0
    assert bh.verify(m).max_gain == near(1 if others else 3)


@pytest.mark.parametrize("name", ["bigm", "sos1"])
@pytest.mark.parametrize(
    ("build", "right"), [(follower_pays_for_a_move, -0.5), (leader_keeps_away, 12)]
)
def test_a_transformation_writes_the_hidden_parts(build, right, name):
    m = build()
    pyo.TransformationFactory(f"bighype.{name}").apply_to(m)
    assert all(" of " in index for index in m.kkt.auxiliary)
    pytest.importorskip("gurobipy")
    pyo.SolverFactory("gurobi_direct").solve(m)
    assert pyo.value(m.goal) == pytest.approx(right, abs=1e-3)


def linear():
    """y follows x up to 6, and the distance of y from 2 is worth twice the cost of x."""
    m, x, y = game(y=(0, 6))
    return aims(m, abs(y - x), 2 * abs(y - 2) - x / 2)


def test_a_file_holds_the_kinks_as_linear_rows(tmp_path):
    bh.write_mps(linear(), tmp_path / "kinks.mps")
    copy = bh.read_mps(tmp_path / "kinks.mps")
    pyo.SolverFactory("bighype.mip").solve(copy)
    assert pyo.value(copy.objective) == near(5)


def test_an_integer_follower_has_kinks_too():
    """x = 5.5 is the least price at which the tie between 5 and 6 lets the leader have 6."""
    m = linear()
    m.f.y.domain = pyo.Integers
    solved(m, "bighype.mip", 5.25)


def test_the_persistent_solver_follows_a_kink_and_the_bounds_that_decide_it():
    m, x, _ = shop()
    m.centre = pyo.Param(initialize=3, mutable=True)
    m.goal.expr -= 4 * abs(x - m.centre)
    solver, found = pyo.SolverFactory("bighype.persistent"), []
    for centre, lower in ((3, 3.5), (3, 0), (5, 0), (5, 0)):
        m.centre.value, x.lb = centre, lower
        results = solver.solve(m)
        found.append(x.value)
    assert found == near([3.5, 3, 5, 5])
    assert not results.extra_info.counts.get("extractions")


def test_many_kinks_of_the_leader_need_no_constraints():
    """Follower i takes x + i / 40, and the sum of its distances from 3 is least at the median."""
    m, x, *y = rivals(41)
    aims(m, [(q - x - i / 40) ** 2 for i, q in enumerate(y)], -sum(abs(q - 3) for q in y))
    assert not len(read_model(m).game.lower)
    assert solved(m, "bighype", -10.5, starts=1).x.value == near(2.5)


def test_a_search_that_is_cut_short_reports_the_objective_as_written():
    m, x, y = shop()
    m.goal.expr -= 4 * abs(y - 5) + abs(x - 1)
    results = pyo.SolverFactory("bighype").solve(m, max_iterations=1)
    assert results.problem.lower_bound == near(pyo.value(m.goal))


def test_the_views_of_a_game_with_kinks():
    m = leader_gains_by_the_reply()
    assert bh.extract(m).x == [m.x]
    assert bh.compare(m, ["bighype"]).rows[0].objective == near(20.25)
