"""Where to build charging stations: binary decisions, and a curved constraint of the followers.

A network company may build at three of five sites, and sets a price for reactive power, which
holds up the voltage of its feeders. Each fleet has one charger at each station that is built. A
charger's inverter can draw active power p and supply reactive power q at once, but only within its
rating: p^2 + q^2 <= rating^2. So a higher price for reactive power displaces charging, on which
the company earns its margin. The fleets compete, since a busy station makes all of them queue.

    python models/siting.py
"""

from typing import Any, NamedTuple

import pyomo.environ as pyo

import pyomo_bighype as bh


class Site(NamedTuple):
    rent: float  # cents per hour
    support: float  # what reactive power saves the company there, in cents per kvarh


class Fleet(NamedTuple):
    rating: float  # of each of its chargers, in kVA
    valuation: float  # of its first kW, beyond the tariff, in cents per kWh
    detours: tuple[float, ...]  # to each site, in cents per kWh


SITES = {
    "airport": Site(700, 2),
    "centre": Site(1100, 3),
    "harbour": Site(600, 9),
    "mall": Site(650, 4),
    "suburb": Site(450, 12),
}
FLEETS = {
    "taxis": Fleet(60, 30, (2, 1, 12, 6, 15)),
    "vans": Fleet(45, 26, (9, 6, 2, 4, 10)),
    "buses": Fleet(80, 28, (12, 2, 9, 8, 5)),
    "rentals": Fleet(30, 24, (0, 7, 14, 5, 12)),
}
MOST_STATIONS = 3
MARGIN = 9  # the company's, in cents per kWh
PRICE_CAP = 12  # cents per kvarh
# In cents per kWh or kvarh: the fall of a fleet's valuation with each kW that it draws, the cost
# of queueing for each kW at the station, and the rise of the inverter's losses with each kvar.
SATIATION, QUEUEING, LOSSES = 0.1, 0.02, 0.08


def build() -> Any:
    m = pyo.ConcreteModel("siting")
    m.sites = pyo.Set(initialize=list(SITES))
    m.built = pyo.Var(m.sites, domain=pyo.Binary)
    m.price = pyo.Var(bounds=(0, PRICE_CAP))
    m.permits = pyo.Constraint(expr=sum(m.built.values()) <= MOST_STATIONS)

    @m.Follower(list(FLEETS))
    def fleet(b: Any, name: str) -> None:
        b.p = pyo.Var(m.sites, domain=pyo.NonNegativeReals)
        b.q = pyo.Var(m.sites, domain=pyo.NonNegativeReals)

        @b.Constraint(m.sites)
        def apparent_power(b: Any, s: str) -> Any:
            return b.p[s] ** 2 + b.q[s] ** 2 <= FLEETS[name].rating ** 2

        @b.Constraint(m.sites)
        def station(b: Any, s: str) -> Any:
            return b.p[s] + b.q[s] <= 2 * FLEETS[name].rating * m.built[s]

    m.drawn = pyo.Expression(m.sites, rule=lambda m, s: sum(b.p[s] for b in m.fleet.values()))
    m.reactive = pyo.Expression(m.sites, rule=lambda m, s: sum(b.q[s] for b in m.fleet.values()))
    for name, b in m.fleet.items():
        total = sum(b.p.values())
        b.benefit = pyo.Objective(
            expr=(FLEETS[name].valuation - SATIATION * total / 2) * total
            - sum((d + QUEUEING * m.drawn[s]) * b.p[s] for s, d in zip(SITES, FLEETS[name].detours))
            + sum((m.price - LOSSES * q / 2) * q for q in b.q.values()),
            sense=pyo.maximize,
        )

    m.profit = pyo.Objective(
        expr=sum(
            MARGIN * m.drawn[s] + (site.support - m.price) * m.reactive[s] - site.rent * m.built[s]
            for s, site in SITES.items()
        ),
        sense=pyo.maximize,
    )
    return m


def main() -> None:
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    print(f"Reactive power at {m.price.value:.2f} cents, profit {pyo.value(m.profit):.0f} cents/h")
    for s in SITES:
        if m.built[s].value:
            chargers = (
                f"{name} {b.p[s].value:.0f}/{b.q[s].value:.0f}" for name, b in m.fleet.items()
            )
            print(f"  {s}, in kW/kvar: {', '.join(chargers)}")
    print(bh.verify(m))


if __name__ == "__main__":
    main()
