"""A Stackelberg-Cournot market: one incumbent commits to a quantity, and many firms reply.

The price falls with the total quantity. Every firm has costs and a capacity of its own, so at the
equilibrium some are priced out, some are at capacity, and the rest make

    (price - cost) / (slope + curvature).

That formula reduces the game to a search over the price, which is how the tests check it.

    python models/cournot.py --firms 10000
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh

CHOKE_PRICE = 100.0  # at which nobody buys
INCUMBENT_COST = 10.0


class Market(NamedTuple):
    """Firm i pays cost[i] * q + curvature[i] * q**2 / 2 to make q <= capacity[i]."""

    slope: float  # by how much one more unit lowers the price
    cost: np.ndarray
    curvature: np.ndarray
    capacity: np.ndarray


def market(firms: int, seed: int = 0) -> Market:
    """Demand grows with the number of firms, so that prices are alike at every size."""
    cost, curvature, capacity = np.random.default_rng(seed).random((firms, 3)).T
    return Market(1 / firms, 10 + 40 * cost, 0.5 + curvature, 10 + 20 * capacity)


def build(firms: int = 10, seed: int = 0) -> Any:
    slope, *columns = market(firms, seed)
    cost, curvature, capacity = (column.tolist() for column in columns)

    m = pyo.ConcreteModel("Cournot market")
    m.incumbent = bh.Leader()
    m.incumbent.quantity = pyo.Var(bounds=(0, CHOKE_PRICE / slope))
    m.firm = bh.Follower(range(firms))
    for i, firm in m.firm.items():
        firm.quantity = pyo.Var(bounds=(0, capacity[i]))

    # Naming the sum keeps the model's size linear in the number of firms.
    m.supply = bh.Aggregate(expr=pyo.quicksum(firm.quantity for firm in m.firm.values()))
    m.price = pyo.Expression(expr=CHOKE_PRICE - slope * (m.incumbent.quantity + m.supply))

    for i, firm in m.firm.items():
        q = firm.quantity
        firm.profit = pyo.Objective(
            expr=(m.price - cost[i]) * q - curvature[i] / 2 * q**2, sense=pyo.maximize
        )
    m.incumbent.profit = pyo.Objective(
        expr=(m.price - INCUMBENT_COST) * m.incumbent.quantity, sense=pyo.maximize
    )
    return m


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--firms", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    if args.firms < 1 or args.seed < 0:
        parser.error("--firms must be at least 1, and --seed at least 0")
    m = build(args.firms, args.seed)
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    active = sum(firm.quantity.value > 0 for firm in m.firm.values())
    print(f"Price: {pyo.value(m.price):.4f}")
    print(f"The incumbent sells {m.incumbent.quantity.value:.2f}", end=" ")
    print(f"and earns {pyo.value(m.incumbent.profit):.2f}.")
    print(f"{active} of {args.firms} firms sell {pyo.value(m.supply):.2f}.\n\n{bh.verify(m)}")


if __name__ == "__main__":
    main()
