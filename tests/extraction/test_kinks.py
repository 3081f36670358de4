"""abs, max, min and Expr_if in every position, against answers that follow by hand."""

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from small_games import BOTH, aims, game, rivals, shop, solved

import pyomo_bighype as bh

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


@case(16)
def bounds_decide_the_piece():
    """With y >= 0, y |y| is y^2."""
    m, x, y = game()
    return aims(m, y * abs(y) / 2 + (x - 8) * y, x * y)


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize(("build", "right"), CASES)
def test_a_kink_is_solved_exactly(build, right, solver):
    solved(build(), solver, right)
