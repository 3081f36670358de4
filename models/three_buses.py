"""One strategic bid into a congested market of three buses, which can be solved by hand.

A producer at the city's bus chooses its bid. The market operator, a linear program, then buys the
cheapest dispatch that the lines can carry, and pays each plant the price at its bus: the
multiplier of that bus's balance, which `dual_of` makes available to the leader.

Two thirds of the dam's power take the direct line to the city, which is full at 120 MW of imports.
Each further MW needs 2 MW more from the coal plant and 1 MW less from the dam, and so costs
2 * 30 - 10 = 50. The producer, whose cost is 20, bids just that, sells 30 MW and earns 900.
At this bid the operator is indifferent, and the tie goes to the leader.

    python models/three_buses.py
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_bighype as bh

DEMAND = {"dam": 0, "coal": 0, "city": 150}  # MW, by bus
CAPACITY = {"dam": 200, "coal": 200, "city": 60}  # of the one plant at each bus
COST = {"dam": 10, "coal": 30, "city": 20}  # per MWh; the rivals bid theirs
LIMIT = {("dam", "city"): 80, ("dam", "coal"): 150, ("coal", "city"): 150}  # equal reactances
PRICE_CAP = 100


def build() -> Any:
    m = pyo.ConcreteModel("strategic bidding")
    m.buses = pyo.Set(initialize=list(DEMAND))
    m.lines = pyo.Set(initialize=list(LIMIT))
    m.bid = pyo.Var(bounds=(0, PRICE_CAP))

    m.market = market = bh.Follower()
    market.output = pyo.Var(m.buses, bounds=lambda _, bus: (0, CAPACITY[bus]))
    market.flow = pyo.Var(m.lines, bounds=lambda _, *line: (-LIMIT[line], LIMIT[line]))
    market.angle = pyo.Var(m.buses)
    market.angle["dam"].fix(0)  # a fixed variable is data

    @market.Constraint(m.lines)
    def physics(b: Any, start: str, end: str) -> Any:
        return b.flow[start, end] == b.angle[start] - b.angle[end]

    # With the demand on the right-hand side, the multiplier is the cost of one more MW of it.
    @market.Constraint(m.buses)
    def balance(b: Any, bus: str) -> Any:
        imports = sum(b.flow[line] * ((line[1] == bus) - (line[0] == bus)) for line in m.lines)
        return b.output[bus] + imports == DEMAND[bus]

    bids = COST | {"city": m.bid}
    market.cost = pyo.Objective(expr=sum(bids[bus] * market.output[bus] for bus in m.buses))

    price = bh.dual_of(market.balance)
    m.price = pyo.Expression(m.buses, rule=lambda _, bus: price[bus])
    m.profit = pyo.Objective(
        expr=(m.price["city"] - COST["city"]) * market.output["city"], sense=pyo.maximize
    )
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    print("bus   output   price")
    for bus in m.buses:
        print(f"{bus:4} {m.market.output[bus].value:7.2f} {pyo.value(m.price[bus]):7.2f}")
    print(f"Bid: {m.bid.value:.2f}, profit: {pyo.value(m.profit):.2f}\n\n{bh.verify(m)}")


if __name__ == "__main__":
    main()
