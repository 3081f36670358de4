"""Followers whose rows conserve a flow from one source, so that they take shortest paths."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Sparse
from pyomo_bighype.numerics.graphs import spanning_factors

_ROUNDING = 1e-11  # relative; scale factors multiply up along a path


@dataclass(frozen=True, eq=False)
class Network:
    """One graph for all blocks, in which diag(row_factor) C is outflow less inflow.

    Arc j carries the flow `arc_factor[j] * y[j]`. The nodes are the rows of C, and then one for
    each block that stands in for a row which the model leaves out as redundant.
    """

    tail: Array
    head: Array
    arc_factor: Array
    row_factor: Array
    supply: Array
    ground: Array  # for each row, the node that its block has beside the rows
    by_tail: Array  # the arcs, sorted by their tails
    graph: Sparse  # of the arcs in that order; each call writes its own lengths into it

    @classmethod
    def of(cls, game: Game, block: Array) -> "Network | None":
        """The network, if C is an incidence matrix up to scale and no capacity can bind."""
        columns, blocks = sp.csc_array(game.C), int(block.max(initial=-1)) + 1
        sizes, first = np.diff(columns.indptr), columns.indptr[:-1]
        is_plain = game.is_bound.all() and not game.y_lower.any() and np.diff(game.C.indptr).all()
        if not (is_plain and game.n and np.isin(sizes, (1, 2)).all() and columns.data.all()):
            return None
        second, is_pair = first + sizes - 1, sizes == 2
        one, other = columns.indices[first], columns.indices[second]
        node_block = np.r_[block[game.C.indices[game.C.indptr[:-1]]], np.arange(blocks)]
        ratios = -columns.data[first] / columns.data[second]
        factor = spanning_factors(
            one[is_pair], other[is_pair], ratios[is_pair], node_block[: game.r]
        )
        if (abs(factor[one] * ratios / factor[other] - 1)[is_pair] > _ROUNDING).any():
            return None

        supply = factor * game.d
        total = np.bincount(node_block[: game.r], abs(supply), blocks)
        missing = -np.bincount(node_block[: game.r], supply, blocks)
        supply = np.r_[supply, np.where(abs(missing) > _ROUNDING * total, missing, 0.0)]
        # Flows to one sink are flows from one source in the reversed graph.
        sign = np.where(np.bincount(node_block, supply > 0) > 1, -1.0, 1.0)[node_block]
        supply, factor = supply * sign, factor * sign[: game.r]
        entry, other = factor[one] * columns.data[first], np.where(is_pair, other, game.r + block)
        sent = np.bincount(node_block, np.maximum(supply, 0))
        is_capped = game.y_upper * abs(entry) < sent[block] * (1 - _ROUNDING)
        if is_capped.any() or (np.bincount(node_block, supply > 0) > 1).any():
            return None
        tail, head = np.where(entry > 0, one, other), np.where(entry > 0, other, one)
        order, size = np.argsort(tail, kind="stable"), len(supply)
        starts = np.searchsorted(tail[order], np.arange(size + 1)).astype(np.int32)
        graph = sp.csr_array((np.ones(game.n), head[order].astype(np.int32), starts), (size, size))
        ground = game.r + node_block[: game.r]
        return cls(tail, head, abs(entry), factor, supply, ground, order, graph)

    def cheapest(self, cost: Array) -> tuple[Array, Array] | None:
        """A cheapest y and the multipliers of C; None for a negative cost or a sink cut off."""
        lengths, size = cost / self.arc_factor, len(self.supply)
        if lengths.min() < -_ROUNDING * lengths.max():
            return None
        lengths = np.maximum(lengths, 0)
        self.graph.data[:] = lengths[self.by_tail]
        sources, nodes = np.flatnonzero(self.supply > 0), np.flatnonzero(self.supply < 0)
        distance, before, _ = dijkstra(self.graph, True, sources, True, min_only=True)
        if np.isinf(distance[nodes]).any():
            return None
        tree = np.flatnonzero(before[self.head] == self.tail)
        # Of parallel arcs, the shortest is in the tree.
        tree = tree[distance[self.tail[tree]] + lengths[tree] <= distance[self.head[tree]]]
        arc_into, flow, amounts = np.full(size, -1), np.zeros(len(cost)), -self.supply[nodes]
        arc_into[self.head[tree]] = tree
        while len(nodes):
            np.add.at(flow, arc_into[nodes], amounts)
            goes_on = before[nodes := before[nodes]] >= 0
            nodes, amounts = nodes[goes_on], amounts[goes_on]
        return flow / self.arc_factor, self._multipliers(distance)

    def _multipliers(self, distance: Array) -> Array:
        """A node that the flow cannot reach counts as far as the farthest one in its block."""
        count, farthest = len(self.row_factor), np.zeros(len(distance))
        own_ground = np.r_[self.ground, count : len(distance)]
        reached = np.isfinite(distance)
        np.maximum.at(farthest, own_ground[reached], distance[reached])
        potential = np.where(reached, distance, farthest[own_ground])
        return (potential[:count] - potential[self.ground]) * self.row_factor
