"""Small bilevel models whose optima follow by hand. Each gives the model and its optimum."""

import pyomo.environ as pyo

import pyomo_bighype as bh


def one_follower(x=(0, 10), y=(0, None)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=x)
    m.f = bh.Follower()
    m.f.y = pyo.Var(bounds=y)
    return m, m.x, m.f.y


def cournot(money=1.0, leader=1.0, follower=1.0):
    """Price 12 - total; firm a is capped at 1.5. So y_b = (10.5 - x) / 2 and x = 5.25."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10 * leader))
    m.f = bh.Follower(["a", "b"])
    for firm in m.f.values():
        firm.y = pyo.Var(bounds=(0, 20 * follower))
    m.f["a"].cap = pyo.Constraint(expr=m.f["a"].y <= 1.5 * follower)
    m.price = pyo.Expression(expr=12 - m.x / leader - sum(f.y for f in m.f.values()) / follower)
    for firm in m.f.values():
        firm.profit = pyo.Objective(expr=m.price * firm.y / money, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=money * m.price * m.x / leader, sense=pyo.maximize)
    return m, money * 5.25 * 2.625


def steep():
    """Pineda and Morales (2018): y = max(0, 100 (x - 1)), with a multiplier of 100 on `link`."""
    m, x, y = one_follower(x=(0, 2))
    m.f.link = pyo.Constraint(expr=x - 0.01 * y <= 1)
    m.f.cost = pyo.Objective(expr=y)
    m.goal = pyo.Objective(expr=x + y, sense=pyo.maximize)
    return m, 102.0


def two_valleys():
    """y = clip(x, 0, 4). There is a local optimum of 3 at x = -1, and the global one at x = 4."""
    m, x, y = one_follower(x=(-1, 6), y=(0, 4))
    m.f.cost = pyo.Objective(expr=(y - x) ** 2)
    m.goal = pyo.Objective(expr=4 + x - 3 * y)
    return m, -4.0


def whole_number():
    """y = x / 2 must be at least 1.2, so the integer x is 3."""
    m, x, y = one_follower(x=(0, 700))
    x.domain = pyo.Integers
    m.f.cost = pyo.Objective(expr=y**2 - x * y)
    m.enough = pyo.Constraint(expr=y >= 1.2)
    m.goal = pyo.Objective(expr=x + y)
    return m, 4.5


def quartic():
    """y = x ** (1 / 3), and y ** 3 - 12 y is least at y = 2."""
    m, x, y = one_follower(x=(1, 20), y=(0, 5))
    m.f.cost = pyo.Objective(expr=y**4 / 4 - x * y)
    m.goal = pyo.Objective(expr=y**3 - 12 * y + 0.1 * (x - 8) ** 2)
    return m, -16.0


def logarithm():
    """y = 1 / x, and x + 4 / x is least at x = 2."""
    m, x, y = one_follower(x=(0.5, 5), y=(0.1, 10))
    m.f.cost = pyo.Objective(expr=x * y - pyo.log(y))
    m.goal = pyo.Objective(expr=x + 4 * y)
    return m, 4.0


def toll():
    """One unit takes a road of 3 plus an unbounded toll, or a free one of 8."""
    m, x, y = one_follower(x=(None, None))
    m.f.free = pyo.Var(bounds=(0, None))
    m.f.trip = pyo.Constraint(expr=y + m.f.free == 1)
    m.f.cost = pyo.Objective(expr=(3 + x) * y + 8 * m.f.free)
    m.goal = pyo.Objective(expr=x * y, sense=pyo.maximize)
    return m, 5.0


def bidding():
    """Against 3 units at 5 and plenty at 7, a free plant sells 2 at 7 or all 5 at 5."""
    m, x, y = one_follower(y=(0, 6))
    m.f.cheap, m.f.dear = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 9))
    m.f.demand = pyo.Constraint(expr=y + m.f.cheap + m.f.dear == 5)
    m.f.cost = pyo.Objective(expr=x * y + 5 * m.f.cheap + 7 * m.f.dear)
    m.goal = pyo.Objective(expr=bh.dual_of(m.f.demand) * y, sense=pyo.maximize)
    return m, 25.0


def _sharing(sharing):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.f = bh.Follower([5, 3])
    for wish, f in m.f.items():
        f.y = pyo.Var(bounds=(0, 9))
        f.cost = pyo.Objective(expr=(f.y - wish) ** 2)
    m.pipe = bh.SharedConstraint(expr=m.f[5].y + m.f[3].y <= 4 + m.x, sharing=sharing)
    m.goal = pyo.Objective(expr=2 * m.f[3].y + m.f[5].y - m.x, sense=pyo.maximize)
    return m


def allocated():
    """The leader fills the wish of 3 and gives the rest away: 6 + (1 + x) - x."""
    return _sharing("allocated"), 7.0


def priced():
    """Both give up alike: y = (3, 1) + x / 2, at the price 4 - x. The leader takes x = 1."""
    return _sharing("priced"), 5.5


GAMES = [
    cournot, steep, two_valleys, whole_number, quartic, logarithm, toll, bidding, allocated, priced
]  # fmt: skip


def values(model):
    return [variable.value for variable in model.component_data_objects(pyo.Var)]
