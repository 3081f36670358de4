"""Two small followers, and things to add to them that change no reply."""

import pyomo.environ as pyo

import pyomo_bighype as bh


def holding(x, *y, bounds=(0, None), domain=pyo.Reals):
    """A leader's x and one follower's variables, at these values."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(initialize=x), bh.Follower()
    m.f.y = pyo.Var(range(len(y)), bounds=bounds, domain=domain)
    for variable, value in zip(m.f.y.values(), y):
        variable.set_value(value, skip_validation=True)
    return m, m.x, *m.f.y.values()


def ferry(fare, *trips, money=1, people=1):
    """Six travellers take a ferry for 2 + fare, or a bridge for 7."""
    m, x, boat, bridge = holding(fare, *(people * count for count in trips))
    m.f.all = pyo.Constraint(expr=boat + bridge == 6 * people)
    m.f.cost = pyo.Objective(expr=money * ((2 + x) * boat + 7 * bridge))
    return m


def grocer(price, *bought, money=1, people=1):
    """The buyer wants 9 - price of one good, and 5 - price of the other."""
    m, x, *goods = holding(price, *(people * amount for amount in bought))
    costs = (y**2 / (2 * people) + (x - value) * y for y, value in zip(goods, (9, 5)))
    m.f.cost = pyo.Objective(expr=money * sum(costs))
    return m


def limited(m, size):
    m.f.far = pyo.Constraint(m.f.y.index_set(), rule=lambda f, j: f.y[j] <= size)
    m.f.farther = pyo.Constraint(expr=sum(m.f.y.values()) <= 3 * size)


def switched(m, size):
    m.open = pyo.Var(domain=pyo.Binary, initialize=1)
    m.f.gate = pyo.Constraint(expr=sum(m.f.y.values()) <= size * m.open)


def with_slack(m, size):
    total = sum(m.f.y.values())
    m.f.rest = pyo.Var(bounds=(0, None), initialize=size - pyo.value(total))
    m.f.split = pyo.Constraint(expr=total + m.f.rest == size)


def penalised(m, size):
    m.f.over = pyo.Var(bounds=(0, None), initialize=0)
    m.f.soft = pyo.Constraint(expr=sum(m.f.y.values()) - m.f.over <= 20)
    m.f.cost.expr += size * m.f.over


def rewarded(m, size):
    m.f.served = pyo.Var(bounds=(0, 4), initialize=4)
    m.f.cost.expr += size * (4 - m.f.served)


def offset(m, size):
    m.f.cost.expr += size * (1 + m.x**2)
