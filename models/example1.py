"""Example 1 of the BIG Hype paper: an optimum on a kink.

The leader picks a point x in a ball. Follower i gets as close to x[i] as its interval allows, and
the leader wants the sum of their replies to be large. Follower 1 stops at 0.6, so pushing x[1]
further is wasted: the answer is x = (0.6, 0.8), where the leader's cost of -1.4 has no gradient.

    python models/example1.py
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_bighype as bh

INTERVALS = {1: (0.0, 0.6), 2: (0.0, 1.0)}


def build(radius: float = 1.0) -> Any:
    m = pyo.ConcreteModel("example 1")
    m.x = pyo.Var(INTERVALS.keys())  # outside every Follower, so it is the leader's
    m.ball = pyo.Constraint(expr=m.x[1] ** 2 + m.x[2] ** 2 <= radius**2)

    @m.Follower(INTERVALS.keys())
    def follower(b: Any, i: int) -> None:
        b.y = pyo.Var(bounds=INTERVALS[i])
        b.cost = pyo.Objective(expr=(b.y - m.x[i]) ** 2)

    m.cost = pyo.Objective(expr=-(m.follower[1].y + m.follower[2].y))
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    for i, b in m.follower.items():
        print(f"x[{i}] = {m.x[i].value:.4f}, y[{i}] = {b.y.value:.4f}")
    print(f"Leader's cost: {pyo.value(m.cost):.4f}\n\n{bh.verify(m)}")


if __name__ == "__main__":
    main()
