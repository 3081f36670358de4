"""Electric vehicles that charge from one feeder: the two kinds of SharedConstraint.

A station sets one tariff for the evening and the night. A car takes one kWh for each cent by which
its driver's valuation exceeds the price, but needs 4 kWh in the evening in any case. The feeder
carries 30 kWh in a period, and in the evening the station buys above the highest tariff allowed.

- sharing="priced": a congestion price, which the station does not keep, holds the evening's load
  to 30. The profit 30 (p - 30) + (p - 10)(90 - 3p) peaks at a tariff of 25 with 75, and the
  congestion price is then 10.
- sharing="allocated": the station hands out the feeder, and gives each car just its 4 kWh in the
  evening. The profit 12 (p - 30) + (p - 10)(90 - 3p) peaks at a tariff of 22 with 192.

    python models/charging.py
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_bighype as bh

WHOLESALE = {"evening": 30, "night": 10}  # cents per kWh
NEED = {"evening": 4, "night": 0}  # kWh for each car
VALUATION = {  # of the first kWh, in cents
    "taxi": {"evening": 50, "night": 32},
    "van": {"evening": 45, "night": 30},
    "compact": {"evening": 40, "night": 28},
}
FEEDER = 30  # kWh in a period
TARIFF_CAP = 27


def build(sharing: str = "allocated") -> Any:
    m = pyo.ConcreteModel("charging")
    m.periods = pyo.Set(initialize=list(WHOLESALE))
    m.tariff = pyo.Var(bounds=(0, TARIFF_CAP))

    @m.Follower(list(VALUATION))
    def car(b: Any, name: str) -> None:
        b.energy = pyo.Var(m.periods, bounds=lambda _, t: (NEED[t], None))
        b.benefit = pyo.Objective(
            expr=sum((VALUATION[name][t] - m.tariff - e / 2) * e for t, e in b.energy.items()),
            sense=pyo.maximize,
        )

    @m.Expression(m.periods)
    def demand(m: Any, t: str) -> Any:
        return sum(b.energy[t] for b in m.car.values())

    @m.SharedConstraint(m.periods, sharing=sharing)
    def feeder(m: Any, t: str) -> Any:
        return m.demand[t] <= FEEDER

    m.profit = pyo.Objective(
        expr=sum((m.tariff - WHOLESALE[t]) * m.demand[t] for t in m.periods), sense=pyo.maximize
    )
    return m


def main() -> None:
    for sharing in ("priced", "allocated"):
        m = build(sharing)
        pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
        print(f"{sharing}: tariff {m.tariff.value:.2f}, profit {pyo.value(m.profit):.2f}")
        for t, feeder in m.feeder.items():
            cars = ", ".join(f"{name} {b.energy[t].value:.2f}" for name, b in m.car.items())
            if sharing == "priced":
                print(f"  {t}: {cars}; congestion price {feeder.price:.2f}")
            else:
                parts = ", ".join(f"{feeder.allocation[b]:.2f}" for b in m.car.values())
                print(f"  {t}: {cars}; allowed {parts}")
        print(bh.verify(m), end="\n\n")


if __name__ == "__main__":
    main()
