"""Followers of one structure, and where their numbers lie in the game's arrays."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.followers.newton.kernel.plan import LANES, Block
from pyomo_bighype.followers.newton.system import layout
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, entry_rows
from pyomo_bighype.numerics.checkpoints import checkpoint


class Group(NamedTuple):
    """Each index array has a row for each item of the block, and a column for each member."""

    members: Array
    block: Block
    aggregates: Array  # the block's, as places in `game.coupling`
    y: Array
    rows: Array  # of R
    own: Array  # entries of J
    shared: Array
    K: Array  # entries of the layout's K
    R: Array  # entries of R


def find_groups(game: Game) -> list[Group]:
    """Followers whose J, K and R have the same pattern, and the same aggregates, form a group."""
    kinds, J_rows, R = layout(game), game.pseudo_gradient.rows, game.R
    y_owner, everyone = game.y_owner, np.arange(game.N + 1)
    y_local = np.arange(game.n) - np.searchsorted(y_owner, everyone)[y_owner]
    by_owner = np.argsort(game.row_owner, kind="stable")
    row_local = np.empty(len(by_owner), dtype=int)
    sorted_owners = game.row_owner[by_owner]
    row_local[by_owner] = (
        np.arange(len(by_owner)) - np.searchsorted(sorted_owners, everyone)[sorted_owners]
    )
    R_rows, own_rows, shared_rows = entry_rows(R), J_rows[kinds.own], J_rows[kinds.shared]

    # Each kind of item: its index, its owner, and its local row and column.
    items = [
        (np.arange(game.n), y_owner, y_local, y_local),
        (np.arange(len(row_local)), game.row_owner, row_local, np.arange(len(row_local)) < game.p),
        (kinds.own, y_owner[own_rows], y_local[own_rows], y_local[kinds.own_columns]),
        (kinds.shared, y_owner[shared_rows], y_local[shared_rows], kinds.shared_columns),
        (
            np.arange(len(kinds.K_rows)),
            y_owner[kinds.K_columns],
            kinds.K_rows,
            y_local[kinds.K_columns],
        ),
        (np.arange(R.nnz), game.row_owner[R_rows], row_local[R_rows], y_local[R.indices]),
    ]
    tables = []
    for index, owner, rows, columns in items:
        checkpoint()
        pattern = np.empty((len(index), 2), dtype=np.int32)
        pattern[:, 0], pattern[:, 1] = rows, columns
        if (owner[1:] < owner[:-1]).any():
            order = np.argsort(owner, kind="stable")
            index, owner, pattern = index[order], owner[order], pattern.take(order, axis=0)
        tables.append((index, pattern, np.searchsorted(owner, everyone).tolist()))
    members: dict[tuple[bytes, ...], list[int]] = {}
    for i in range(game.N):
        checkpoint()
        key = tuple([pattern[starts[i] : starts[i + 1]].tobytes() for _, pattern, starts in tables])
        members.setdefault(key, []).append(i)
    arrays = [(index, pattern, np.array(starts)) for index, pattern, starts in tables]
    return [_group(np.array(followers), arrays) for followers in members.values()]


def _group(members: Array, tables: list[tuple[Array, Array, Array]]) -> Group:
    indices, patterns, first = [], [], members[0]
    for index, pattern, starts in tables:
        patterns.append(pattern[starts[first] : starts[first + 1]].T.astype(int))
        indices.append(index[np.arange(patterns[-1].shape[1])[:, None] + starts[members]])
    y, rows, own, shared, K, R = patterns
    aggregates = np.union1d(shared[1], K[0])
    block = Block(
        n=y.shape[1],
        p=int(rows[1].sum()),
        rows=rows.shape[1],
        aggregates=len(aggregates),
        own=(own[0], own[1]),
        shared=(shared[0], np.searchsorted(aggregates, shared[1])),
        K=(np.searchsorted(aggregates, K[0]), K[1]),
        R=(R[0], R[1]),
    )
    return Group(members, block, aggregates, *indices)


def in_lanes(table: Array) -> Array:
    """An (items, members) table with one row per eight members. Spare lanes repeat the last."""
    items, members = table.shape
    chunks = -(-members // LANES)
    padded = table[:, np.minimum(np.arange(chunks * LANES), members - 1)]
    return padded.reshape(items, chunks, LANES).transpose(1, 0, 2).reshape(chunks, items * LANES)
