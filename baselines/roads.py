"""A city generated from a seed, with tolls on its most congested links."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from models import tolls
from models.files.nodes import Positions
from models.files.tntp import Link, Network, Trips

_LINKS_PER_ZONE, _LINKS_PER_TOLL = 30, 25
_ARTERIAL = 4  # every so many streets, one is faster and wider
_LOAD = 0.45  # the volume over the capacity of all links, if everyone took the fastest empty route


def city(links: int = 1000, seed: int = 0) -> tuple[Network, Trips, Positions]:
    """A crooked grid of about this many links, all two-way, with trips by a gravity model."""
    random, side = np.random.default_rng(seed), max(round(0.5 + np.sqrt(links) / 2), 2)
    grid = np.indices((side, side)).reshape(2, -1).T
    spots = grid + random.uniform(-0.3, 0.3, grid.shape)
    roads = []
    for node, place in enumerate(grid.tolist()):
        for axis, other in enumerate((node + side, node + 1)):
            if place[axis] + 1 < side:
                is_arterial = place[1 - axis] % _ARTERIAL == 1
                time = np.hypot(*(spots[node] - spots[other])) * (1.0 if is_arterial else 1.6)
                capacity = random.uniform(0.7, 1.3) * (3000 if is_arterial else 1000)
                for tail, head in ((node, other), (other, node)):
                    roads.append(Link(tail + 1, head + 1, capacity, float(time), 0.15, 4))
    zones = random.choice(len(grid), max(len(roads) // _LINKS_PER_ZONE, 4), replace=False)
    people = random.lognormal(0, 0.5, len(zones))
    apart = np.linalg.norm(spots[zones, None] - spots[zones], axis=2)
    wanted = np.outer(people, people) * np.exp(-apart / side)
    trips = {
        (int(zones[i]) + 1, int(zones[j]) + 1): float(wanted[i, j])
        for i, j in zip(*np.nonzero(apart))
    }
    network = Network(roads)
    factor = _LOAD * sum(link.capacity for link in roads) / _free_flow(network, trips).sum()
    positions = {node: (x, y) for node, (x, y) in enumerate(spots.tolist(), 1)}
    return network, {pair: float(factor * count) for pair, count in trips.items()}, positions


def busiest(network: Network, trips: Trips, count: int) -> list[tuple[int, int]]:
    """The links with the most volume for their capacity, under `_free_flow`."""
    loads = _free_flow(network, trips) / [link.capacity for link in network.links]
    return [network.links[k][:2] for k in np.argsort(-loads, kind="stable")[:count]]


def build(links: int = 1000, seed: int = 0) -> pyo.ConcreteModel:
    """Tolls on one link in 25, with the drivers as one follower."""
    network, trips, _ = city(links, seed)
    tolled = busiest(network, trips, max(len(network.links) // _LINKS_PER_TOLL, 1))
    return tolls.build(network, trips, tolled, max_toll=20.0)


def _free_flow(network: Network, trips: Trips) -> Any:
    """Each link's volume if everyone took the fastest route through the empty network."""
    tail, head, _, time, *_ = map(np.array, zip(*network.links))
    index = tail.astype(np.int32), head.astype(np.int32)
    graph = csr_array((time, index), shape=(head.max() + 1,) * 2)
    origins = sorted({origin for origin, _ in trips})
    before = dict(zip(origins, dijkstra(graph, indices=origins, return_predecessors=True)[1]))
    number, volumes = {link[:2]: k for k, link in enumerate(network.links)}, np.zeros(len(time))
    for (origin, node), count in trips.items():
        while node != origin:
            volumes[number[before[origin][node], node]] += count
            node = before[origin][node]
    return volumes
