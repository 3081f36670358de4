"""Blocks whose rows conserve a flow from one source, so that their vertices are made of routes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from pyomo_bighype.followers.blocks.elimination import Polyhedron
from pyomo_bighype.followers.blocks.pool import FAR, Columns
from pyomo_bighype.numerics.arrays import Array, from_entries, largest, largest_by
from pyomo_bighype.numerics.graphs import column_components, spanning_factors

_ROUNDING = 1e-11  # relative; scale factors multiply up along a route
_NEGATIVE = 1e-12  # of the longest arc; a cycle that gains less than this on each arc gains nothing


class Incidence(NamedTuple):
    """diag(row_factor) @ rows as outflow less inflow, in the blocks for which `is_network` holds.

    Arc j carries the flow arc_factor[j] * z[j]; the slacks of inequalities are the last arcs. The
    nodes are the rows, and then one for each block, which stands in for a row left out.
    """

    tail: Array
    head: Array
    arc_factor: Array
    row_factor: Array
    supply: Array
    node_label: Array
    is_network: Array


def incidence(polyhedron: Polyhedron, label: Array, row_label: Array) -> Incidence:
    """A block is a network if it has at most one source or one sink, and no capacity can bind."""
    rows, (lower, rhs), bounds = polyhedron
    count, blocks, loose = len(rhs), int(label.max()) + 1, np.flatnonzero(lower < rhs)
    slacks = from_entries(np.ones(len(loose)), loose, np.arange(len(loose)), (count, len(loose)))
    columns, label = sp.hstack([rows, slacks], format="csc"), np.r_[label, row_label[loose]]
    sizes, first, ground = np.diff(columns.indptr), columns.indptr[:-1], count + label
    nodes, entries = np.r_[columns.indices, 0, 0], np.r_[columns.data, 1.0, 1.0]
    one = np.where(sizes > 0, nodes[first], ground)
    other, pair = np.where(sizes > 1, nodes[first + 1], ground), sizes == 2
    ratios = -entries[first] / entries[first + 1]
    joined = column_components(sp.csr_array(columns[:, np.flatnonzero(pair)].T))
    factor = np.r_[spanning_factors(one[pair], other[pair], ratios[pair], joined), np.ones(blocks)]
    is_odd = (sizes > 2) | (pair & ~(np.abs(factor[one] * ratios / factor[other] - 1) <= _ROUNDING))

    node_label, supply = np.r_[row_label, np.arange(blocks)], factor[:count] * rhs
    supply = np.r_[supply, -np.bincount(row_label, supply, blocks)]
    total = np.bincount(node_label, np.abs(supply))
    supply[np.abs(supply) <= _ROUNDING * total[node_label]] = 0.0
    # Flows to one sink are flows from one source in the reversed graph.
    sign = np.where(np.bincount(node_label, supply > 0) > 1, -1.0, 1.0)[node_label]
    supply, factor = sign * supply, sign * factor
    entry, own = factor[one] * entries[first], slice(rows.shape[1])
    is_capped = bounds.upper * np.abs(entry[own]) < (0.5 - _ROUNDING) * total[label[own]]
    is_capped |= np.isfinite(bounds.upper) & (total[label[own]] == 0)
    is_odd[own] |= is_capped | (bounds.lower != 0)
    is_network = (np.bincount(label, is_odd) == 0) & (np.bincount(node_label, supply > 0) <= 1)
    tail, head = np.where(entry > 0, one, other), np.where(entry > 0, other, one)
    return Incidence(tail, head, np.abs(entry), factor[:count], supply, node_label, is_network)


class Routes:
    """The cheapest columns of blocks that are all networks, from one run of Dijkstra's algorithm.

    Each sink is a commodity, whose columns carry its whole demand along one route. One more for
    each block holds no flow or a cycle, which only a negative cost makes worth using.
    """

    def __init__(self, network: Incidence, width: int) -> None:
        self._network, self._width, size = network, width, len(network.supply)
        self._sinks, blocks = np.flatnonzero(network.supply < 0), len(network.is_network)
        self._sources, self._grounds = np.flatnonzero(network.supply > 0), size - blocks
        self.commodities = len(self._sinks) + blocks
        keys = network.tail * np.int64(size) + network.head
        self._order = np.argsort(keys, kind="stable")
        keys, self._parallel = np.unique(keys[self._order], return_index=True)
        index = keys % size, np.searchsorted(keys // size, np.arange(size + 1))
        self._graph = sp.csr_array(
            (np.ones(len(keys)), *(part.astype(np.int32) for part in index)), shape=(size, size)
        )
        self._lengths = np.zeros(len(network.tail))

    def cheaper(self, cost: Array, known: Array) -> Columns | None:
        """The columns that cost less than `known`; None if a sink cannot be reached."""
        network, sinks = self._network, self._sinks
        lengths, height, cycles = self._nonnegative(cost)
        distance, before = self._tree(lengths)
        if np.isinf(distance[sinks]).any():
            return None
        start = np.zeros(len(network.is_network))
        start[network.node_label[self._sources]] = height[self._sources]
        least = (distance + height)[sinks] - start[network.node_label[sinks]]
        demand = -network.supply[sinks]
        better = np.flatnonzero(demand * least < known[: len(sinks)])
        idle = np.flatnonzero(known[len(sinks) :] > 0)
        routes, arcs = self._trace(sinks[better], distance, before, lengths)
        flows, owners = demand[better][routes], np.r_[better, len(sinks) + idle]
        if cycles is not None:
            _, first, cycle = np.unique(cycles[1], return_index=True, return_inverse=True)
            routes, arcs = np.r_[routes, len(owners) + cycle], np.r_[arcs, cycles[0]]
            flows = np.r_[
                flows, FAR * largest_by(cycle, network.arc_factor[cycles[0]], len(first))[cycle]
            ]
            blocks = network.node_label[network.tail[cycles[0][first]]]
            owners = np.r_[owners, len(sinks) + blocks]
        real = arcs < self._width
        values = flows / network.arc_factor[arcs]
        return Columns(owners, routes[real], arcs[real], values[real])

    def multipliers(self, cost: Array) -> Array:
        """Those of the rows. A node out of reach counts as far as the farthest of its block."""
        network, count = self._network, self._grounds
        lengths, height, _ = self._nonnegative(cost)
        distance, label = self._tree(lengths)[0], network.node_label
        reached = np.isfinite(distance)
        farthest = largest_by(label[reached], distance[reached], len(network.is_network))
        potential = np.where(reached, distance, farthest[label]) + height
        return (potential[:count] - potential[count + label[:count]]) * network.row_factor

    def _tree(self, lengths: Array) -> tuple[Array, Array]:
        """Each node's distance from its block's source, and the node before it."""
        data = lengths[self._order]
        has_parallel = len(self._parallel) < len(data)
        self._graph.data[:] = np.minimum.reduceat(data, self._parallel) if has_parallel else data
        if not len(self._sources):
            return np.full(len(self._network.supply), np.inf), np.full(self._graph.shape[0], -1)
        return dijkstra(self._graph, True, self._sources, True, min_only=True)[:2]

    def _trace(
        self, nodes: Array, distance: Array, before: Array, lengths: Array
    ) -> tuple[Array, Array]:
        """For each arc on the tree's routes to these nodes, the route's number and the arc."""
        if not len(nodes):
            return nodes, nodes
        tail, head = self._network.tail, self._network.head
        tree = np.flatnonzero(before[head] == tail)
        tree = tree[distance[tail[tree]] + lengths[tree] <= distance[head[tree]]]
        arc_into = np.full(len(before), -1)
        arc_into[head[tree]] = tree
        back = np.where(before >= 0, before, np.arange(len(before)))
        steps = []
        while (arcs := arc_into[nodes]).max() >= 0:
            steps.append(arcs)
            nodes = back[nodes]
        table = np.array(steps).T
        return np.nonzero(table >= 0)[0], table[table >= 0]

    def _nonnegative(self, cost: Array) -> tuple[Array, Array, tuple[Array, Array] | None]:
        """Lengths plus height[tail] - height[head], the heights, and cycles of negative length.

        The heights come from Bellman and Ford's algorithm, as in Johnson's. A cycle stops it in
        that block, and the lengths that are still negative count as zero. The cycles come as
        their arcs and a label for each.
        """
        network, lengths = self._network, self._lengths
        tail, head, size = network.tail, network.head, len(network.supply)
        np.divide(cost, network.arc_factor[: self._width], out=lengths[: self._width])
        height = np.zeros(size)
        if lengths.min() >= 0:
            return lengths, height, None
        margin, arc_into = _NEGATIVE * largest(lengths), np.full(size, -1)
        is_open, cycles = np.ones(len(tail), dtype=bool), None
        for sweep in range(2 * size):
            offer = height[tail] + lengths
            arcs = np.flatnonzero((offer < height[head] - margin) & is_open)
            if not len(arcs):
                break
            np.minimum.at(height, head[arcs], offer[arcs])
            arcs = arcs[offer[arcs] == height[head[arcs]]]
            arc_into[head[arcs]] = arcs
            if sweep % 8 == 7:  # looking for cycles costs about as much as that many sweeps
                tree = arc_into[arc_into >= 0]
                graph = from_entries(np.ones(len(tree)), tail[tree], head[tree], (size, size))
                part = connected_components(graph, connection="strong")[1]
                if len(closed := tree[part[tail[tree]] == part[head[tree]]]):
                    cycles = closed, part[tail[closed]]
                    is_open = ~np.isin(network.node_label[tail], network.node_label[tail[closed]])
        return np.maximum(lengths + height[tail] - height[head], 0), height, cycles
