"""Seeded games with one decision and curved followers, and their answers by Ipopt and a grid."""

import math
from types import SimpleNamespace

import casadi
import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh

RANGE = (0.2, 2.0)


def _rows(kind, a, c, x, y, lib):
    """Constraints as (left, right) with left <= right. All hold strictly at y = 0 but one."""
    shifted = [y[j] - 0.1 * c[j] for j in range(len(y))]
    weighted = sum(a[j] * y[j] for j in range(len(y)))
    match kind:
        case "ball":
            return sum(a[j] * shifted[j] ** 2 for j in range(len(y))), x
        case "moving ball":
            return (y[0] - 0.3 * x) ** 2 + a[1] * y[1] ** 2, 0.5 + 0.2 * x**2
        case "budget":
            return x * y[0] + a[1] * y[1] + (2.2 - x) * y[2], a[0]
        case "exponential":
            return lib.exp(a[0] * y[0] + 0.3 * x) + lib.exp(y[1] - y[2]), 3.5 + x
        case "logarithm":
            return 0.0, lib.log(4 - y[0]) + a[1] * x * lib.log(4 - y[1]) - 1 - x * a[1] * 0.9
        case "norm":
            return lib.sqrt(a[0] * y[0] ** 2 + y[1] ** 2) + 0.3 * y[2], x
        case "root of the leader":
            return weighted, lib.sqrt(x)
    return y[0] ** 2 + y[1] ** 2 + 1.3 * (y[0] + 1.5) ** 2, 2.2 * x  # none for a small x


KINDS = ("ball", "moving ball", "budget", "exponential", "logarithm", "norm", "root of the leader")
KINDS += ("induced",)


def curved_game(seed):
    random = np.random.default_rng(seed)
    kinds = random.choice(KINDS, random.integers(1, 3), replace=False).tolist()
    rows = [
        (kind, random.uniform(0.5, 2, 3).tolist(), random.normal(size=3).tolist()) for kind in kinds
    ]
    slope, pull, target = (random.normal(size=3).tolist() for _ in range(3))
    curvature, best_x = random.choice([0.0, 0.1, 1.0]), random.uniform(0, 2.2)

    def cost(x, y):
        return sum((2 * slope[j] + pull[j] * x) * y[j] + curvature * y[j] ** 2 for j in range(3))

    return SimpleNamespace(
        kinds=kinds,
        cost=cost,
        rows=lambda x, y, lib: [_rows(*row, x, y, lib) for row in rows],
        goal=lambda x, y: 1 + (x - best_x) ** 2 + sum((y[j] - target[j]) ** 2 for j in range(3)),
    )


def as_model(game, unit=1.0):
    """`unit` is how many of the model's units make one, for the follower's variables and rows."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=RANGE)
    m.f = bh.Follower()
    m.f.y = pyo.Var(range(3), bounds=(-3 * unit, 3 * unit))
    y = [m.f.y[j] / unit for j in range(3)]
    m.f.rows = pyo.ConstraintList()
    for left, right in game.rows(m.x, y, pyo):
        m.f.rows.add(unit * left <= unit * right)
    m.f.cost = pyo.Objective(expr=game.cost(m.x, y))
    m.goal = pyo.Objective(expr=game.goal(m.x, y))
    return m


def replies(game):
    """The function from x to the follower's reply by Ipopt, or None where it finds none."""
    x, y = casadi.SX.sym("x"), casadi.SX.sym("y", 3)
    parts = casadi.vertsplit(y)
    rows = casadi.vertcat(*[left - right for left, right in game.rows(x, parts, casadi)])
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0, "max_iter": 200}
    problem = {"x": y, "p": x, "f": game.cost(x, parts), "g": rows}
    solver = casadi.nlpsol("f", "ipopt", problem, {"ipopt": quiet, "print_time": False})

    def reply(at):
        found = solver(x0=0.01, p=at, lbx=-3, ubx=3, ubg=0)
        return found["x"].full().ravel() if solver.stats()["success"] else None

    return reply


def value(game, reply, x):
    y = reply(x)
    return math.inf if y is None else game.goal(x, y)
