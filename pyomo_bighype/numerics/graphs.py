"""Which variables hang together."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pyomo_bighype.numerics.arrays import Array, Sparse


def column_components(rows: Sparse) -> Array:
    """A label for each column, from zero up, that is the same for columns which rows join."""
    count, width = rows.shape
    starts = np.r_[np.zeros(width, dtype=np.int32), rows.indptr].astype(np.int32)
    entries = np.ones(rows.nnz), rows.indices.astype(np.int32), starts
    graph = sp.csr_array(entries, shape=(width + count,) * 2)
    return connected_components(graph, directed=False)[1][:width]


def spanning_factors(one: Array, other: Array, ratios: Array, block: Array) -> Array:
    """Factors with factor[other] = ratio * factor[one] along a spanning tree of each block."""
    root, roots = len(block), np.unique(block, return_index=True)[1]
    tails, heads = np.r_[one, other, np.full(len(roots), root)], np.r_[other, one, roots]
    index = tails.astype(np.int32), heads.astype(np.int32)
    graph = sp.csr_array((np.ones(len(tails)), index), shape=(root + 1, root + 1))
    parent = breadth_first_order(graph, root)[1]
    factor, in_tree = np.ones(root + 1), parent[heads] == tails
    factor[heads[in_tree]] = np.r_[ratios, 1 / ratios, np.ones(len(roots))][in_tree]
    parent[root] = root
    while (parent != root).any():  # each round doubles the length of the paths that are multiplied
        factor, parent = factor * factor[parent], parent[parent]
    return factor[:root]
