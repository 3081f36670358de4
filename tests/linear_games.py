"""Games with linear followers, each with its optimum from enumeration or from a MILP of its own."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import LinearConstraint, linprog, milp

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.methods.search import Settings
from pyomo_bighype.methods.solve import solve_game
from pyomo_bighype.numerics.timer import Timer

STEPS = [(30, 10), (20, 25), (25, 32), (15, 60), (200, 100)]  # the rivals' capacities and costs


def run(plan, model, observe=lambda step: None, given=None, **settings):
    """The outcome of this plan alone, and its best objective in the model's sense."""
    problem = read_model(model)
    given = np.full(problem.game.m, np.nan) if given is None else np.array(given, dtype=float)
    outcome = solve_game(problem.game, given, Settings(**settings), Timer(), observe, plan)
    return outcome, problem.sense * outcome.optima[0][0] if outcome.optima else None


def highest_price(residual):
    """The highest price at which the rivals supply this much."""
    return STEPS[np.searchsorted(np.cumsum([mw for mw, _ in STEPS]), residual, side="right")][1]


def _market(b, demand, supply, cost, curvature=0):
    b.rival = pyo.Var(range(len(STEPS)), bounds=lambda _, g: (0, STEPS[g][0]))
    b.balance = pyo.Constraint(expr=supply + sum(b.rival.values()) == demand)
    rivals = sum(STEPS[g][1] * p + curvature * p**2 for g, p in b.rival.items())
    b.cost = pyo.Objective(expr=cost + rivals)
    return bh.dual_of(b.balance)


def producer(demands, lever, price_cap=None):
    """45 MW at a cost of 12, offered each hour at a price, in a quantity, or with both."""
    m, hours, profit = pyo.ConcreteModel(), range(len(demands)), 0
    m.offer, m.size = pyo.Var(hours, bounds=(0, 100)), pyo.Var(hours, bounds=(0, 45))
    if lever != "both":
        {"price": m.size, "quantity": m.offer}[lever].fix(45 if lever == "price" else 0)
    m.hour, m.cap = bh.Follower(hours), pyo.ConstraintList()
    for t, b in m.hour.items():
        b.own = pyo.Var(domain=pyo.NonNegativeReals)
        b.offered = pyo.Constraint(expr=b.own <= m.size[t])
        price = _market(b, demands[t], b.own, m.offer[t] * b.own)
        profit += (price - 12) * b.own
        if price_cap:
            m.cap.add(price <= price_cap)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def producer_optimum(demands, price_cap=100):
    """All data are whole numbers, so the best quantity is one."""

    def profits(demand):
        for mw in range(46):
            if highest_price(demand - mw - 0.5) <= price_cap:
                yield (min(highest_price(demand - mw), price_cap) - 12) * mw

    return sum(max(profits(demand)) for demand in demands)


def battery(demands):
    """A lossless battery of 20 MW and 30 MWh that starts empty, and joins the hours."""
    m, hours, profit = pyo.ConcreteModel(), range(len(demands)), 0
    m.sold, m.hour = pyo.Var(hours, bounds=(-20, 20)), bh.Follower(hours)
    m.charge = pyo.Constraint(
        hours, rule=lambda m, t: (0, -sum(m.sold[k] for k in hours[: t + 1]), 30)
    )
    for t, b in m.hour.items():
        profit += _market(b, demands[t], m.sold[t], 0) * m.sold[t]
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def battery_optimum(demands):
    """Dynamic programming over whole charges. It buys at the lowest price that clears."""
    best = {0: 0.0}
    for demand in demands:
        best = {
            after: max(
                value + (sold := before - after) * highest_price(demand - sold - 0.5 * (sold < 0))
                for before, value in best.items()
                if abs(before - after) <= 20
            )
            for after in range(min(max(best) + 20, 30) + 1)
        }
    return max(best.values())


def curved_producer(demands, curvature):
    """The producer's price offers, against rivals with quadratic costs."""
    m, hours, profit = pyo.ConcreteModel(), range(len(demands)), 0
    m.offer, m.hour = pyo.Var(hours, bounds=(0, 200)), bh.Follower(hours)
    for t, b in m.hour.items():
        b.own = pyo.Var(bounds=(0, 45))
        profit += (_market(b, demands[t], b.own, m.offer[t] * b.own, curvature) - 12) * b.own
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def curved_producer_optimum(demands, curvature):
    """The best of a fine grid of prices, on the demand that the rivals leave."""
    prices = np.linspace(0, 200, 2_000_001)
    rivals = sum(np.clip((prices - cost) / (2 * curvature), 0, mw) for mw, cost in STEPS)
    left = [demand - rivals for demand in demands]
    return sum(np.where(mw <= 45, (prices - 12) * np.maximum(mw, 0), 0).max() for mw in left)


def shop(values, cap=None, top=None):
    """Each buyer takes at most one item. `values` is buyers by items; `cap` limits the total."""
    m, items = pyo.ConcreteModel(), range(values.shape[1])
    m.price, m.buyer = pyo.Var(items, bounds=(0, top)), bh.Follower(range(len(values)))
    for i, b in m.buyer.items():
        b.takes = pyo.Var(items, bounds=(0, 1))
        b.one = pyo.Constraint(expr=sum(b.takes.values()) <= 1)
        b.cost = pyo.Objective(expr=sum((m.price[j] - values[i, j]) * b.takes[j] for j in items))
    if cap:
        m.cap = pyo.Constraint(expr=sum(m.price.values()) <= cap)
    revenue = sum(m.price[j] * sum(b.takes[j] for b in m.buyer.values()) for j in items)
    m.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    return m


def shop_optimum(values, cap=np.inf):
    """A MILP in the prices, each buyer's surplus, and a binary for each purchase."""
    (buyers, items), big = values.shape, values.max()
    size = items + buyers + values.size
    price, surplus, takes = np.split(np.eye(size), [items, items + buyers])
    takes, rules = takes.reshape(buyers, items, size), [LinearConstraint(price.sum(axis=0), ub=cap)]
    for i in range(buyers):
        rules += [
            LinearConstraint(surplus[i] + price, lb=values[i]),
            LinearConstraint(surplus[i] + price + 2 * big * takes[i], ub=values[i] + 2 * big),
            LinearConstraint(surplus[i] - big * takes[i].sum(axis=0), ub=0),
            LinearConstraint(takes[i].sum(axis=0), ub=1),
        ]
    cost, is_binary = np.r_[np.zeros(items), np.ones(buyers), -values.ravel()], takes.sum((0, 1))
    bounds, exact = (0, np.where(is_binary, 1, big)), {"mip_rel_gap": 0}
    return -milp(cost, constraints=rules, integrality=is_binary, bounds=bounds, options=exact).fun


def random_program(seed, in_costs, in_rows, is_coupled):
    """A follower with 3 variables and 3 rows, and a leader whose linear objective has multipliers.

    The optimum is the best of one linear program for each choice of the rows that bind.
    """
    random = np.random.default_rng(seed)
    A, b, c = random.uniform(0.2, 2, (3, 3)), random.uniform(3, 6, 3), -random.uniform(1, 3, 3)
    E, G = random.normal(size=(2, 3, 4))
    E, G = E * in_costs, G * in_rows
    f, g = random.normal(size=(2, 10))  # on x, y and the multipliers
    limit = 1.0 if is_coupled else 1e3

    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(4), bounds=(-1, 1)), bh.Follower()
    m.f.y = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    x, y = list(m.x.values()), list(m.f.y.values())
    m.f.row = pyo.Constraint(range(3), rule=lambda _, i: A[i] @ y <= b[i] + G[i] @ x)
    m.f.cost = pyo.Objective(expr=(c + E @ x) @ y)
    z = [*x, *y, *(-bh.dual_of(row) for row in m.f.row.values())]
    m.limit, m.loss = pyo.Constraint(expr=g @ z <= limit), pyo.Objective(expr=f @ z)

    zeros, best = np.zeros((3, 3)), np.inf
    rows, sides = np.block([[-G, A, zeros], [-E, zeros, -A.T]]), np.r_[b, c]
    for is_tight in map(np.array, product([False, True], repeat=6)):
        ends = np.where(np.r_[is_tight[3:], is_tight[:3]], np.inf, 0)
        bounds = [(-1, 1)] * 4 + [(0, end) for end in ends]
        found = linprog(
            f, np.r_[rows, [g]], np.r_[sides, limit], rows[is_tight], sides[is_tight], bounds
        )
        best = min(best, {0: found.fun, 2: np.inf, 3: -np.inf}[found.status])
    return m, best
