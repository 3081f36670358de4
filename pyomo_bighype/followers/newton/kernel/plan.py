"""The elimination schedule of one follower's KKT block, shared by its whole group.

A plan is one array of integers, so that it crosses into compiled code cheaply. It starts with the
bounds of its parts, which the constants below name. The block's unknowns are the follower's
variables and the multipliers of its long rows, and a *place* is an unknown's turn in elimination.
A factor holds the inverse pivots, then L and then U by columns of L, both with unit diagonals.
"""

import heapq
from typing import NamedTuple

import numpy as np

from pyomo_bighype.numerics.arrays import Array

LANES = 8
MEASURES = 7
STATIC = 1e-10  # the regularisation that keeps pivots safe in a fixed order
BEHIND = 0.3  # times mu: the error at which a follower counts as lagging

# NumPy integers, since Numba would compile a function again for each literal one.
(
    SIZES,  # variables, rows of A, rows of R, aggregates
    PLACE,  # of each variable
    OWN,  # per entry of J_y: row, column, slot in the factor
    SHARED,  # per entry of J_sigma: place of its row, aggregate
    CONTRIBUTED,  # per entry of K: place of its column, aggregate
    ENTRIES,  # per entry of R: row, place of its column, column
    SINGLES,  # per row with one entry: row, entry, place of its column
    LONG,  # per other row: row, place
    LONG_ENTRIES,  # per entry of a long row: entry, and its two slots
    STARTS,  # of the columns of L
    BELOW,  # the place of each entry of L
    UPDATES,  # the slot that each product of an entry of L and one of U changes
    REACH_STARTS,  # per aggregate, into REACH
    REACH,  # the places that its column of J_sigma fills in a forward solve
    NEEDED,  # the places on which K's entries depend in a backward solve, last first
) = np.arange(15)


class Block(NamedTuple):
    """The pattern of one follower, in local numbers. Each matrix is (rows, columns)."""

    n: int
    p: int
    rows: int
    aggregates: int
    own: tuple[Array, Array]
    shared: tuple[Array, Array]
    K: tuple[Array, Array]
    R: tuple[Array, Array]


class Plan(NamedTuple):
    schedule: Array
    order: int
    slots: int
    work: int  # multiplications in one factorisation


def make_plan(block: Block) -> Plan:
    n, (R_rows, R_columns) = block.n, block.R
    is_single = (np.bincount(R_rows, minlength=block.rows) == 1) & (np.arange(block.rows) < block.p)
    long = np.flatnonzero(~is_single)
    node = np.zeros(block.rows, dtype=int)
    node[long] = n + np.arange(len(long))
    in_long, in_single = np.flatnonzero(~is_single[R_rows]), np.flatnonzero(is_single[R_rows])
    ends = np.r_[block.own[0], node[R_rows[in_long]]], np.r_[block.own[1], R_columns[in_long]]
    place, columns = _eliminate(n, n + len(long), *ends)

    order, below = len(place), [i for column in columns for i in column]
    slot = {(k, k): k for k in range(order)}
    for entry, (i, k) in enumerate((i, k) for k, column in enumerate(columns) for i in column):
        slot[i, k], slot[k, i] = order + entry, order + len(below) + entry
    updates = [slot[i, j] for column in columns for i in column for j in column]

    def slots(rows: Array, columns: Array) -> list[int]:
        return [slot[pair] for pair in zip(place[rows].tolist(), place[columns].tolist())]

    def ancestors(nodes: Array) -> list[int]:
        found: set[int] = set()
        for k in place[nodes].tolist():
            while k not in found:
                found.add(k)
                k = columns[k][0] if columns[k] else k
        return sorted(found)

    reach = [ancestors(block.shared[0][block.shared[1] == a]) for a in range(block.aggregates)]
    long_ends = node[R_rows[in_long]], R_columns[in_long]
    parts = [
        [n, block.p, block.rows, block.aggregates],
        place[:n],
        np.c_[block.own[0], block.own[1], slots(*block.own)],
        np.c_[place[block.shared[0]], block.shared[1]],
        np.c_[place[block.K[1]], block.K[0]],
        np.c_[R_rows, place[R_columns], R_columns],
        np.c_[R_rows[in_single], in_single, place[R_columns[in_single]]],
        np.c_[long, place[node[long]]],
        np.c_[in_long, slots(*long_ends), slots(*long_ends[::-1])],
        np.cumsum([0, *map(len, columns)]),
        below,
        updates,
        np.cumsum([0, *map(len, reach)]),
        [k for places in reach for k in places],
        ancestors(block.K[1])[::-1],
    ]
    flat = [np.asarray(part, dtype=np.int64).ravel() for part in parts]
    bounds = np.cumsum([len(flat) + 1, *map(len, flat)])
    schedule = np.concatenate([bounds, *flat]).astype(np.uint32)
    return Plan(schedule, order, order + 2 * len(below), len(updates))


def _eliminate(n: int, order: int, rows: Array, columns: Array) -> tuple[Array, list[list[int]]]:
    """Minimum degree: each unknown's place, and the places below the diagonal in each column.

    A multiplier waits for one of its variables, since until then its pivot is only `reg`.
    """
    neighbours: list[set[int]] = [set() for _ in range(order)]
    for i, j in zip(rows.tolist(), columns.tolist()):
        if i != j:
            neighbours[i].add(j)
            neighbours[j].add(i)
    queue = [(len(neighbours[k]), k) for k in range(order) if k < n or not neighbours[k]]
    heapq.heapify(queue)
    place = np.full(order, -1)
    sequence: list[int] = []
    while queue:
        degree, k = heapq.heappop(queue)
        if place[k] >= 0 or degree != len(neighbours[k]):
            continue
        place[k] = len(sequence)
        sequence.append(k)
        for i in neighbours[k]:
            neighbours[i] |= neighbours[k]
            neighbours[i] -= {i, k}
            heapq.heappush(queue, (len(neighbours[i]), i))
    return place, [sorted(place[list(neighbours[k])].tolist()) for k in sequence]
