"""Random games with one variable on each level and many kinks, and their optima by a fine grid."""

from functools import reduce
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from small_games import aims, game

NUMPY = SimpleNamespace(
    max=lambda *a: reduce(np.maximum, a), min=lambda *a: reduce(np.minimum, a), choose=np.where
)
PYOMO = SimpleNamespace(
    max=lambda *a: MaxExpression(a), min=lambda *a: MinExpression(a), choose=pyo.Expr_if
)
TOP, REACH = 5.0, 12.0  # of x, and of |y|


class KinkedGame:
    """`cost` and `gain` take a library, x and y. The cost is strongly convex in y."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.is_bounded, self.is_defined = random.random(2) < 0.5
        self._fees = [(self._weight(), self._convex()) for _ in range(random.integers(1, 4))]
        self._price = self._any(uses_y=False)
        self._extras = [(self._number(), self._any()) for _ in range(random.integers(1, 4))]
        self._target = random.uniform(0, TOP), self._number()

    def _number(self):
        return float(self.random.choice([-1, 1]) * self.random.uniform(0.3, 2))

    def _line(self, uses_y=True):
        a, b, c = self._number(), self._number() * uses_y, 2 * self._number()
        a *= not uses_y or self.random.random() < 0.5
        return lambda lib, x, y: a * x + b * y + c

    def _weight(self):
        a, kind = abs(self._number()), self.random.integers(4)
        return [lambda x: a, lambda x: a, lambda x: a * x, lambda x: a * (TOP - x) / 2][kind]

    def _convex(self):
        a, b, c = (self._line() for _ in range(3))

        def part(u):
            return (u + abs(u)) / 2

        return self.random.choice([
            lambda *z: abs(a(*z)),
            lambda *z: z[0].max(a(*z), b(*z), c(*z)),
            lambda *z: -z[0].min(a(*z), 1.0),
            lambda *z: part(abs(a(*z)) - 1),
            lambda *z: part(a(*z)) ** 2 / 4,
            lambda *z: z[0].choose(a(*z) <= b(*z), b(*z), a(*z)),
            lambda *z: z[0].max(abs(a(*z)), b(*z)),
            lambda *z: 3 * abs(a(*z)) - abs(2 * a(*z)),
        ])  # fmt: skip

    def _any(self, uses_y=True):
        a, b = self._line(uses_y), self._line(uses_y and self.random.random() < 0.7)
        return self.random.choice([
            lambda *z: abs(a(*z)),
            lambda *z: z[0].min(a(*z), b(*z), 1.0),
            lambda *z: abs(abs(a(*z)) - 2),
            lambda *z: z[0].max(z[0].min(a(*z), 2.0), b(*z)),
            lambda *z: z[0].choose(a(*z) >= 0, 2 * a(*z), 0.5 * a(*z)),
            lambda *z: (z[1] - 2) * abs(b(*z)) / 3,
        ])  # fmt: skip

    def cost(self, lib, x, y):
        fees = sum(weight(x) * fee(lib, x, y) for weight, fee in self._fees)
        return (y - x) ** 2 + self._price(lib, x, 0.0) * y + fees

    def gain(self, lib, x, y):
        extras = sum(weight * extra(lib, x, y) for weight, extra in self._extras)
        return extras - (x - self._target[0]) ** 2 - (y - self._target[1]) ** 2 / 2

    def model(self):
        m, x, y = game(x=(0, TOP), y=(-REACH, REACH) if self.is_bounded else (None, None))
        cost, gain = self.cost(PYOMO, x, y), self.gain(PYOMO, x, y)
        if not self.is_defined:
            return aims(m, cost, gain)
        m.f.total, m.total = pyo.Var(), pyo.Var()
        m.f.books, m.books = (
            pyo.Constraint(expr=m.f.total == cost),
            pyo.Constraint(expr=m.total == gain),
        )
        return aims(m, m.f.total, m.total)

    def reply(self, x):
        """By ternary search."""
        high = np.full(np.shape(x), REACH if self.is_bounded else 100.0)
        low = -high
        for _ in range(70):
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            falls = self.cost(NUMPY, x, left) > self.cost(NUMPY, x, right)
            low, high = np.where(falls, left, low), np.where(falls, high, right)
        return low

    def value(self, x):
        return self.gain(NUMPY, x, self.reply(x))

    def optimum(self):
        grid = np.linspace(0, TOP, 2001)
        for _ in range(3):
            k = int((values := self.value(grid)).argmax())
            grid = np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 201)
        return float(values[k])
