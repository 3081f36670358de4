"""Bilevel models with curved or bilinear rows. Each gives the model and its optimum, by hand."""

import math

import pyomo.environ as pyo
from kkt_games import one_follower

import pyomo_bighype as bh


def aims(m, cost, goal):
    m.f.cost, m.goal = pyo.Objective(expr=cost), pyo.Objective(expr=goal, sense=pyo.maximize)
    return m


def budget():
    """y = 12 / x, and 12 - 12 / x - x / 3 peaks at x = 6."""
    m, x, y = one_follower(x=(1, 10))
    m.f.row = pyo.Constraint(expr=x * y <= 12)
    return aims(m, (y - 6) ** 2, (x - 1) * y - x / 3), 8.0


def parabola():
    """y = sqrt(x), and 4 sqrt(x) - x peaks at x = 4."""
    m, x, y = one_follower(x=(1, 10))
    m.f.row = pyo.Constraint(expr=y**2 <= x)
    return aims(m, -y, 4 * y - x), 4.0


def curved_side():
    """y = sqrt(x) again, from a row that is linear in y."""
    m, x, y = one_follower(x=(1, 16))
    m.f.row = pyo.Constraint(expr=y <= pyo.sqrt(x))
    return aims(m, -y, 6 * y - x), 9.0


def exponential():
    """y = log(x), and 3 log(x) - x peaks at x = 3."""
    m, x, y = one_follower(x=(1, 8), y=(-3, 3))
    m.f.row = pyo.Constraint(expr=pyo.exp(y) <= x)
    return aims(m, -y, 3 * y - x), 3 * math.log(3) - 3


def production():
    """The output log(1 + y) sells at x, so y = x - 1. And 2 log(x) - x / 2 peaks at x = 4."""
    m, x, y = one_follower(x=(0, 6), y=(0, 9))
    m.f.output = pyo.Var(bounds=(0, 5))
    m.f.row = pyo.Constraint(expr=m.f.output <= pyo.log(1 + y))
    return aims(m, y - x * m.f.output, 2 * m.f.output - x / 2), 2 * math.log(4) - 2


def bilinear_equality():
    """y = 6 / x and other = y, so the leader pays x + 24 / x, which is least at x = sqrt(24)."""
    m, x, y = one_follower(x=(1, 9), y=(0, 9))
    m.f.other = pyo.Var(bounds=(0, 9))
    m.f.row = pyo.Constraint(expr=x * y == 6)
    return aims(m, (m.f.other - y) ** 2, -x - 4 * m.f.other), -2 * math.sqrt(24)


def road(most=8):
    """The cheap road costs 20 to build and 8 to use. Without it the trips cost 40."""
    m, built, cheap = one_follower(y=(0, most))
    built.domain, m.f.dear = pyo.Binary, pyo.Var(bounds=(0, most))
    m.f.row = pyo.Constraint(expr=built * cheap + m.f.dear == 8)
    return aims(m, cheap + 5 * m.f.dear, -20 * built - cheap - 5 * m.f.dear), -28.0


def station(price=5.0, domain=pyo.Binary):
    """A station of 5 x kVA gives (3, 4) x, worth 7 x. The follower also sets `rest` to one.

    Without a station the row has no Slater point. The leader would like another `rest`.
    """
    m, x, p = one_follower(x=(0, 1), y=(0, 9))
    x.domain, m.f.q, m.f.rest = domain, pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(0, 9))
    m.f.row = pyo.Constraint(expr=p**2 + m.f.q**2 <= 25 * x**2)
    cost = (m.f.rest - 1) ** 2 - 3 * p - 4 * m.f.q
    return aims(m, cost, p + m.f.q + m.f.rest - price * x), 1 + max(7 - price, 0)


def no_station():
    return station(price=8.0)


def no_station_of_any_size():
    return station(price=8.0, domain=pyo.Reals)


def cone():
    """The reply is (0.6, 0.8) x, and 7 x - x ** 2 peaks at x = 3.5."""
    m, x, y = one_follower(x=(1, 10), y=(None, None))
    m.f.other = pyo.Var()
    m.f.row = pyo.Constraint(expr=pyo.sqrt(y**2 + m.f.other**2) <= x)
    return aims(m, -3 * y - 4 * m.f.other, 5 * (y + m.f.other) - x**2), 12.25


def apex():
    """The follower pays the norm and earns x y, so it stays at the apex for every x below one."""
    m, x, y = one_follower(x=(0, 3), y=(-2, 2))
    m.f.other, m.f.height = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(None, 9))
    m.f.row = pyo.Constraint(expr=pyo.sqrt(y**2 + m.f.other**2) <= m.f.height)
    return aims(m, m.f.height - x * y, 1 - y - (x - 0.5) ** 2), 1.0


def rotated_cone():
    """The least y + x other with y other >= 4 has y = 2 sqrt(x), and 2 y - x peaks at x = 4."""
    m, x, y = one_follower(x=(1, 9), y=(0, 20))
    m.f.other, m.f.side = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(2, 5))
    m.f.row = pyo.Constraint(expr=m.f.side**2 <= y * m.f.other)
    return aims(m, y + x * m.f.other, 2 * y - x), 4.0


def idle_root():
    """Below a price of zero nothing is made, and the root's slope is infinite. So x = -2."""
    m, x, y = one_follower(x=(-2, 4), y=(0, 9))
    m.f.output = pyo.Var(bounds=(0, 5))
    m.f.row = pyo.Constraint(expr=m.f.output <= pyo.sqrt(y))
    return aims(m, y - x * m.f.output, m.f.output - x), 2.0


def touching(top=2.0):
    """y = x - 1, and `rest` is one. At x = 2 only y = 1 is left, with no Slater point."""
    m, x, y = one_follower(x=(0, top), y=(-5, 5))
    m.f.rest = pyo.Var(bounds=(0, 9))
    m.f.row, m.f.floor = pyo.Constraint(expr=y**2 <= 1), pyo.Constraint(expr=y >= x - 1)
    return aims(m, y + (m.f.rest - 1) ** 2, m.f.rest - (x - 1) ** 2), 1.0


def no_multipliers():
    """Dempe and Dutta (2012): the reply is y = -sqrt(x / 2), and has no multipliers at x = 0."""
    m, x, y = one_follower(x=(0, 4), y=(None, None))
    m.f.other = pyo.Var()
    m.f.row = pyo.Constraint(expr=y**2 - m.f.other <= x)
    m.f.cap = pyo.Constraint(expr=y**2 + m.f.other <= 0)
    return aims(m, y, 1 - x), 1.0


def shadow_price():
    """y = sqrt(x), at a multiplier of (6 - y) / y. Its rent x (6 - y) / y peaks at y = 3."""
    m, x, y = one_follower(x=(1, 25), y=(0, 9))
    m.f.row = pyo.Constraint(expr=y**2 <= x)
    return aims(m, (y - 6) ** 2, -x * bh.dual_of(m.f.row)), 9.0


CURVED = [
    budget, parabola, curved_side, exponential, production, bilinear_equality, road, station,
    no_station, no_station_of_any_size, cone, apex, rotated_cone, idle_root,
    shadow_price,
]  # fmt: skip
