"""Road tolls and widenings that minimise the total travel time.

All drivers together are one follower: minimising Beckmann's potential puts each of them on a
cheapest route, counting time and tolls. Tolls are in units of time.

The network that ships shows Braess's paradox. 2000 drivers go from 1 to 4. Each of the bridges 1-2
and 3-4 takes 10 + v / 100 minutes, each of the roads 1-3 and 2-4 takes 35, and the shortcut 2-3
takes 2. Untolled, all cross both bridges and take 124,000 minutes in all. A toll of 11.5 on the
shortcut leaves 300 on it and 109,550 minutes, which no routing can beat.

    python models/tolls.py --tolled 2-3
    python models/tolls.py --widen 1-2 3-4 --budget 5000 --picture bridges.png
    python models/tolls.py --network town_net.tntp --trips town_trips.tntp --tolled @links.txt
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Collection
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

import pyomo_bighype as bh

if not __package__:  # run as a script
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from models import road_map
from models.files.nodes import node_file_of, read_nodes
from models.files.text import read_text
from models.files.tntp import Network, Trips, read_network, read_trips

NETWORK = Path(__file__).parent / "data" / "bridges_net.tntp"
TRIPS = NETWORK.with_name("bridges_trips.tntp")


def build(
    network: Network,
    trips: Trips,
    tolled: Collection[tuple[int, int]] | None = None,
    max_toll: float = 100.0,
    *,
    widened: Collection[tuple[int, int]] = (),
    max_widening: float = 1.0,
    budget: float | None = None,
) -> Any:
    """`tolled` holds the (tail, head) of the links that may have a toll; by default all may.

    Each link in `widened` may gain up to `max_widening` times its capacity. A unit of capacity
    costs the link's free-flow time, which stands in for its length, out of the `budget`.
    """
    links, tolled, widened = network.links, None if tolled is None else set(tolled), set(widened)
    for verb, chosen in (("toll", tolled or set()), ("widen", widened)):
        for tail, head in sorted(chosen - {link[:2] for link in links}):
            raise ValueError(f"The network has no link {tail}-{head} to {verb}.")
    for tail, head in sorted(widened - {link[:2] for link in links if link.b}):
        raise ValueError(f"Link {tail}-{head} has no congestion, so widening it changes nothing.")
    usable = _usable_links(network, trips)

    m = pyo.ConcreteModel("road tolls")
    m.links = pyo.RangeSet(0, len(links) - 1)
    m.toll = pyo.Var(m.links, bounds=(0, max_toll), initialize=0)
    for k, link in enumerate(links):
        if tolled is not None and link[:2] not in tolled:
            m.toll[k].fix(0)
    wide = [k for k, link in enumerate(links) if link[:2] in widened and link.b]
    m.widening = pyo.Var(
        wide, bounds=lambda m, k: (0, max_widening * links[k].capacity), initialize=0
    )
    if budget is not None and wide:
        m.budget = pyo.Constraint(
            expr=sum(links[k].free_time * m.widening[k] for k in wide) <= budget
        )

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
    potential, total_time, added = [], [], dict(m.widening.items())
    for k, link in enumerate(links):
        v, capacity = m.volume[k], link.capacity + added.get(k, 0)
        delay = link.b * (v / capacity) ** link.power if link.b else 0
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


def _links(words: list[str]) -> list[tuple[int, int]]:
    """The links that these words name. A word @FILE stands for the words in that file."""
    found = []
    for word in words:
        lines = read_text(word[1:]).lines if word.startswith("@") else [word]
        for name in " ".join(line.partition("#")[0] for line in lines).replace(",", " ").split():
            try:
                found.append(link_ends(name))
            except ValueError:
                raise ValueError(f"'{name[:40]}' is not a link. Write one as 2-3.") from None
    return found


def _arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add, listed = parser.add_argument, "each as TAIL-HEAD, or @FILE for a file of them"
    add("--network", type=Path, default=NETWORK, metavar="TNTP")
    add("--trips", type=Path, default=TRIPS, metavar="TNTP")
    add("--tolled", nargs="+", metavar="LINK", help=f"the links that may have a toll, {listed}")
    add("--max-toll", type=float, default=100.0)
    add("--widen", nargs="+", metavar="LINK", help=f"the links that may be widened, {listed}")
    add("--max-widening", type=float, default=1.0, help="as a multiple of a link's capacity")
    add("--budget", type=float, help="the most of added capacity times free-flow time")
    add("--picture", type=Path, metavar="FILE", help="draw the network, as PNG, SVG or PDF")
    add("--nodes", type=Path, metavar="TNTP", help="their positions, for the picture")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--tee", action="store_true", help="show the solver's log")
    args = parser.parse_args(argv)
    if not (args.max_toll >= 0 and (args.time_limit or 0) >= 0):
        parser.error("--max-toll and --time-limit must be at least 0")
    if not (args.max_widening >= 0 and (args.budget or 0) >= 0):
        parser.error("--max-widening and --budget must be at least 0")
    if args.network != NETWORK and args.trips == TRIPS:
        parser.error("--network needs --trips")
    if args.budget is not None and not args.widen:
        parser.error("--budget needs --widen")
    if args.nodes and not args.picture:
        parser.error("--nodes needs --picture")
    if args.picture and not find_spec("matplotlib"):
        parser.error("--picture needs matplotlib: install the extra 'plot'")
    if args.picture and args.picture.suffix.lower() not in (".png", ".svg", ".pdf"):
        parser.error("--picture must end in .png, .svg or .pdf")
    if args.picture and not args.picture.parent.is_dir():
        parser.error(f"--picture: there is no folder '{args.picture.parent}'")
    try:  # every link may have a toll, unless some list says what to do
        args.tolled = _links(args.tolled or []) if args.tolled or args.widen else None
        args.widen = _links(args.widen or [])
    except ValueError as error:
        parser.error(str(error))
    return args


def main(argv: list[str] | None = None) -> None:
    args, positions = _arguments(argv), None
    try:
        network = read_network(args.network)
        if nodes := args.picture and (args.nodes or node_file_of(args.network)):
            road_map.require_positions(network, positions := read_nodes(nodes))
        m = build(
            network, read_trips(args.trips), args.tolled, args.max_toll,
            widened=args.widen, max_widening=args.max_widening, budget=args.budget,
        )  # fmt: skip
    except ValueError as error:
        sys.exit(str(error))

    bh.equilibrium(m)  # at the initial tolls and widenings, which are zero
    before = pyo.value(m.total_time)
    results = pyo.SolverFactory("bighype").solve(m, tee=args.tee, time_limit=args.time_limit)
    if not results.extra_info.local_optima:  # a time limit still leaves the best verified point
        sys.exit(results.solver.message)
    volumes = [pyo.value(volume) for volume in m.volume.values()]
    changes = {
        k: (toll.value, m.widening[k].value if k in m.widening else 0.0)
        for k, toll in m.toll.items()
    }
    print(f"{'link':>9} {'volume':>10} {'toll':>8}" + f" {'widening':>10}" * bool(args.widen))
    for link, volume, (toll, added) in zip(network.links, volumes, changes.values()):
        row = f"{link.tail:4}-{link.head:<4} {volume:10.1f} {toll:8.2f}"
        print(row + f" {added:10.1f}" * bool(args.widen))
    what = "tolls or widenings" if args.widen else "tolls"
    print(f"Total time: {pyo.value(m.total_time):.1f}, and {before:.1f} without {what}\n")
    print(results.solver.message, bh.verify(m), sep="\n")
    if args.picture:
        try:
            road_map.draw(network, volumes, changes, positions).savefig(args.picture, dpi=150)
        except OSError as error:
            sys.exit(f"{args.picture}: cannot be written ({error.strerror}).")


if __name__ == "__main__":
    main()
