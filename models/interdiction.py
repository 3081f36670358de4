"""Interdiction of a small network.

A smuggler takes the quickest route from the port to the city. Customs moves first, and puts a
checkpoint on two roads, which closes them. It wants the quickest open route to be slow.

The routes take 4 hours by the bridge, 5 by the bridge and the pass, 6 by the pass, 7 by the ford,
and 12 along the coast, where no checkpoint can stand. Three of them share no road, so two
checkpoints cannot force the smuggler to the coast. The best that they can do is 7 hours: one closes
the road from the port to the bridge, and the other either road of the pass.

    python models/interdiction.py
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_bighype as bh

HOURS = {
    ("port", "bridge"): 1,
    ("bridge", "city"): 3,
    ("bridge", "pass"): 1,
    ("port", "pass"): 3,
    ("pass", "city"): 3,
    ("port", "ford"): 5,
    ("ford", "city"): 2,
    ("port", "city"): 12,
}
COAST = ("port", "city")


def build(checkpoints: int = 2) -> Any:
    m = pyo.ConcreteModel("interdiction")
    m.roads = pyo.Set(initialize=list(HOURS))
    m.inland = pyo.Set(initialize=[road for road in HOURS if road != COAST])
    m.places = pyo.Set(initialize=sorted({place for road in HOURS for place in road}))
    m.closed = pyo.Var(m.inland, domain=pyo.Binary)
    m.staff = pyo.Constraint(expr=sum(m.closed.values()) <= checkpoints)

    m.smuggler = smuggler = bh.Follower()
    smuggler.takes = pyo.Var(m.roads, domain=pyo.Binary)

    @smuggler.Constraint(m.places)
    def route(b: Any, place: str) -> Any:
        leaves = sum(b.takes[road] * ((road[0] == place) - (road[1] == place)) for road in m.roads)
        return leaves == (place == "port") - (place == "city")

    @smuggler.Constraint(m.inland)
    def avoid(b: Any, *road: str) -> Any:
        return b.takes[road] <= 1 - m.closed[road]

    m.hours = pyo.Expression(expr=sum(HOURS[road] * smuggler.takes[road] for road in m.roads))
    smuggler.haste = pyo.Objective(expr=m.hours)
    m.delay = pyo.Objective(expr=m.hours, sense=pyo.maximize)
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype.mip").solve(m))
    for title, chosen in (("Closed", m.closed), ("Route", m.smuggler.takes)):
        print(f"{title}:", ", ".join("-".join(road) for road in chosen if chosen[road].value))
    print(f"Hours: {pyo.value(m.hours):g}\n\n{bh.verify(m)}")


if __name__ == "__main__":
    main()
