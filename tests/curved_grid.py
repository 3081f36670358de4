"""Seeded games with one decision of the leader, and their optimum on a grid, by Ipopt."""

import casadi
import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh

REACH = 4.0  # x lies within [0, REACH], and each y within [-REACH, REACH]
# Each is at most zero, convex in (u, v), and takes a library and three numbers in [0.5, 2].
ROWS = {
    "budget": lambda f, a, x, u, v: (a[0] + x) * u + a[1] * v - a[2],
    "turning": lambda f, a, x, u, v: (x - a[0]) * u - a[1] * v - a[2] / 2,
    "side": lambda f, a, x, u, v: u + a[0] * v - a[1] * f.sqrt(x + a[2]) + 1,
    "disc": lambda f, a, x, u, v: (u - x / 2) ** 2 + a[0] * (v - a[1]) ** 2 - a[2],
    "growing": lambda f, a, x, u, v: a[0] * u**2 + v**2 - a[1] * x,
    "rating": lambda f, a, x, u, v: u**2 + a[0] * v**2 - (a[1] * x / 2) ** 2,
    "parabola": lambda f, a, x, u, v: a[0] * u**2 - v - a[1] * x + a[2],
    "exp": lambda f, a, x, u, v: f.exp(a[0] * u / 2) + a[1] * v - x - a[2],
    "log": lambda f, a, x, u, v: v - (a[0] + x / 2) * f.log(u + REACH + a[1]) + 2 * a[2],
    "norm": lambda f, a, x, u, v: f.sqrt(u**2 + a[0] * (v - a[2]) ** 2) - a[1] * x,
    "cone": lambda f, a, x, u, v: f.sqrt((u - a[0]) ** 2 + (x - 2) ** 2) - a[1] * v,
    "linear": lambda f, a, x, u, v: a[0] * u - a[1] * v + x - 2 * a[2],
}


class Seeded:
    """One or two followers with strictly convex costs, so that each decision has one reply."""

    def __init__(self, seed, rows=ROWS):
        random = np.random.default_rng(seed)
        self.is_integer, self._rows = random.random() < 0.3, rows
        self.kinds = [
            random.choice(list(rows), random.integers(1, 3), replace=False).tolist()
            for _ in range(random.integers(1, 3))
        ]
        self._numbers = random.uniform(0.5, 2, (2, 2, 3)).tolist()
        self._costs, self._aims = random.normal(size=(2, 2, 4)).tolist()

    def _follower(self, i, library, x, u, v):
        c = self._costs[i]
        rows = [self._rows[k](library, a, x, u, v) for k, a in zip(self.kinds[i], self._numbers[i])]
        return (u - 3 * c[0] - c[1] * x) ** 2 + (v - 3 * c[2]) ** 2 / 2 + c[3] * x * v, rows

    def _goal(self, x, replies):
        return sum(
            c[0] * u + c[1] * v + c[2] * x * u / 2 + 0.3 * c[3] * x
            for c, (u, v) in zip(self._aims, replies)
        )

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, REACH), domain=pyo.Integers if self.is_integer else pyo.Reals)
        m.f = bh.Follower(range(len(self.kinds)))
        for i, f in m.f.items():
            f.y = pyo.Var([0, 1], bounds=(-REACH, REACH))
            cost, rows = self._follower(i, pyo, m.x, *f.y.values())
            f.cost, f.rows = pyo.Objective(expr=cost), pyo.ConstraintList()
            for row in rows:
                f.rows.add(row <= 0)
        m.goal = pyo.Objective(expr=self._goal(m.x, [f.y.values() for f in m.f.values()]))
        return m

    def values(self, decisions):
        """The leader's objective at each decision, or inf where Ipopt finds no reply."""
        x, y, solvers = casadi.SX.sym("x"), casadi.SX.sym("y", 2), []
        quiet = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_iter": 100}
        for i in range(len(self.kinds)):
            cost, rows = self._follower(i, casadi, x, y[0], y[1])
            nlp = {"x": y, "p": x, "f": cost, "g": casadi.vertcat(*rows)}
            options = {"print_time": False, "ipopt": quiet | {"tol": 1e-10}}
            solvers.append(casadi.nlpsol("reply", "ipopt", nlp, options))

        def value(at):
            replies = [s(x0=[0.1, 0.2], p=at, lbx=-REACH, ubx=REACH, ubg=0) for s in solvers]
            if not all(solver.stats()["success"] for solver in solvers):
                return np.inf
            return self._goal(at, [reply["x"].full().ravel() for reply in replies])

        return np.array([value(at) for at in decisions])

    def least(self, points=41):
        return self.values(
            np.linspace(0, REACH, int(REACH) + 1 if self.is_integer else points)
        ).min()
