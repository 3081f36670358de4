"""Road tolls that minimise the total travel time.

All drivers together are one follower: minimising Beckmann's potential puts each of them on a
cheapest route, counting time and tolls. Tolls are in units of time.

The network that ships shows Braess's paradox. 2000 drivers go from 1 to 4. Each of the bridges 1-2
and 3-4 takes 10 + v / 100 minutes, each of the roads 1-3 and 2-4 takes 35, and the shortcut 2-3
takes 2. Untolled, all cross both bridges and take 124,000 minutes in all. A toll of 11.5 on the
shortcut leaves 300 on it and 109,550 minutes, which no routing can beat.

    python models/tolls.py --tolled 2-3
    python models/tolls.py --network town_net.tntp --trips town_trips.tntp
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

import pyomo_bighype as bh

if not __package__:  # run as a script
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from models.files.tntp import Network, Trips, read_network, read_trips

NETWORK = Path(__file__).parent / "data" / "bridges_net.tntp"
TRIPS = NETWORK.with_name("bridges_trips.tntp")


def build(
    network: Network,
    trips: Trips,
    tolled: Collection[tuple[int, int]] | None = None,
    max_toll: float = 100.0,
) -> Any:
    """`tolled` holds the (tail, head) of the links that may have a toll; by default all may."""
    links = network.links
    for tail, head in set(tolled or ()) - {link[:2] for link in links}:
        raise ValueError(f"The network has no link {tail}-{head} to toll.")
    usable = _usable_links(network, trips)

    m = pyo.ConcreteModel("road tolls")
    m.links = pyo.RangeSet(0, len(links) - 1)
    m.toll = pyo.Var(m.links, bounds=(0, max_toll), initialize=0)
    for k, link in enumerate(links):
        if tolled is not None and link[:2] not in tolled:
            m.toll[k].fix(0)

    # Flows are kept apart by origin, which is enough to bring everyone to the right place.
    m.drivers = bh.Follower()
    m.drivers.flow = flow = pyo.Var(usable, bounds=(0, None))
    arrivals, users = defaultdict(list), defaultdict(list)
    for origin, k in usable:
        arrivals[origin, links[k].head].append(flow[origin, k])
        arrivals[origin, links[k].tail].append(-flow[origin, k])
        users[k].append(flow[origin, k])

    @m.drivers.Constraint([(origin, node) for origin, node in arrivals if node != origin])
    def arrive(b: Any, origin: int, node: int) -> Any:
        return sum(arrivals[origin, node]) == trips.get((origin, node), 0)

    m.volume = pyo.Expression(m.links, rule=lambda m, k: sum(users[k]))
    potential, total_time = [], []
    for k, link in enumerate(links):
        v = m.volume[k]
        delay = link.b * (v / link.capacity) ** link.power if link.b else 0
        potential.append(v * (m.toll[k] + link.free_time * (1 + delay / (link.power + 1))))
        total_time.append(v * link.free_time * (1 + delay))
    m.drivers.potential = pyo.Objective(expr=sum(potential))
    m.total_time = pyo.Objective(expr=sum(total_time))
    return m


def _usable_links(network: Network, trips: Trips) -> list[tuple[int, int]]:
    """Each origin with each link that its drivers can reach."""
    if not trips:
        raise ValueError("There are no trips between different nodes.")
    leaving = defaultdict(list)
    for k, link in enumerate(network.links):
        leaving[link.tail].append((k, link.head))
    usable, reached = [], {origin: {origin} for origin, _ in trips}
    for origin, nodes in reached.items():
        frontier = [origin]
        while frontier:
            for k, head in leaving[frontier.pop()]:
                if head != origin:
                    usable.append((origin, k))
                if head not in nodes and head >= network.first_through_node:
                    frontier.append(head)
                nodes.add(head)
    for origin, destination in trips:
        if destination not in reached[origin]:
            raise ValueError(
                f"There are trips from {origin} to {destination}, but no route. "
                "Do the network and the trips belong together?"
            )
    return sorted(usable)


def link_ends(text: str) -> tuple[int, int]:
    tail, head = text.split("-")
    return int(tail), int(head)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--network", type=Path, default=NETWORK, metavar="TNTP")
    parser.add_argument("--trips", type=Path, default=TRIPS, metavar="TNTP")
    parser.add_argument("--tolled", type=link_ends, nargs="+", metavar="TAIL-HEAD")
    parser.add_argument("--max-toll", type=float, default=100.0)
    parser.add_argument("--time-limit", type=float, metavar="SECONDS")
    parser.add_argument("--tee", action="store_true", help="show the solver's log")
    args = parser.parse_args(argv)
    if not (args.max_toll >= 0 and (args.time_limit or 0) >= 0):
        parser.error("--max-toll and --time-limit must be at least 0")
    if args.network != NETWORK and args.trips == TRIPS:
        parser.error("--network needs --trips")
    try:
        network = read_network(args.network)
        m = build(network, read_trips(args.trips), args.tolled, args.max_toll)
    except ValueError as error:
        sys.exit(str(error))

    bh.equilibrium(m)  # at the initial tolls, which are zero
    untolled = pyo.value(m.total_time)
    results = pyo.SolverFactory("bighype").solve(m, tee=args.tee, time_limit=args.time_limit)
    if not results.extra_info.local_optima:  # a time limit still leaves the best verified point
        sys.exit(results.solver.message)
    print(f"{'link':>9} {'volume':>10} {'toll':>8}")
    for k, link in enumerate(network.links):
        print(f"{link.tail:4}-{link.head:<4} {pyo.value(m.volume[k]):10.1f} {m.toll[k].value:8.2f}")
    print(f"Total time: {pyo.value(m.total_time):.1f}, and {untolled:.1f} without tolls\n")
    print(results.solver.message, bh.verify(m), sep="\n")


if __name__ == "__main__":
    main()
