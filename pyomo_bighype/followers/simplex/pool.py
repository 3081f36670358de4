"""The vertices that linear followers have replied with so far."""

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.simplex.replies import Replies
from pyomo_bighype.numerics.arrays import Array, Sparse, from_entries

_DIGITS = 9  # vertices whose random projections agree this far are the same


class VertexPool:
    """Vertices by block, with what each costs its follower and the leader, as affine forms in x.

    With u = (x, 1), the followers minimise y' cost u and the leader minimises y' loss u. Row v of
    `vertices` is a y that is zero outside its block, `costs[v] @ u` is its cost and `losses[v] @ u`
    the leader's loss. The rows are sorted by `block`, and those of block k begin at `starts[k]`.
    `forms` holds the costs above the losses.
    """

    def __init__(self, replies: Replies, cost: Sparse, loss: Sparse) -> None:
        self.replies, self.cost, self.loss = replies, cost, loss
        self.vertices = sp.csr_array((0, cost.shape[0]))
        self.costs = self.losses = self.forms = sp.csr_array((0, cost.shape[1]))
        self.block = self.starts = np.zeros(0, dtype=int)
        self._projection = np.random.default_rng(0).random(cost.shape[0])
        self.questions = 0
        self._answered: set[int] = set()
        self._known: set[tuple[int, float]] = set()

    def __len__(self) -> int:
        return len(self.block)

    def ask(self, decisions: Array, tilt: Array | None = None) -> int:
        """Add the followers' replies to each column of `decisions`, and count the new vertices.

        `tilt` holds for each block the share of the leader's loss that is added to its cost.
        """
        block, count = self.replies.block, self.replies.count
        found, blocks = [], list[int]()
        for u in affine(decisions).T:
            if (question := hash((u.tobytes(), tilt is None))) in self._answered:
                continue
            self._answered.add(question)
            self.questions += 1
            cost = self.cost @ u
            y = self.replies.vertex(cost if tilt is None else cost + tilt[block] * (self.loss @ u))
            used = np.flatnonzero(y)
            keys = np.bincount(block[used], y[used] * self._projection[used], count).round(_DIGITS)
            new = [key for key in enumerate(keys.tolist()) if key not in self._known]
            self._known.update(new)
            row = np.full(count, -1)
            row[[k for k, _ in new]] = len(blocks) + np.arange(len(new))
            blocks += [k for k, _ in new]
            used = used[row[block[used]] >= 0]
            found.append((y[used], row[block[used]], used))
        if blocks:
            values, rows, columns = map(np.concatenate, zip(*found))
            self._add(from_entries(values, rows, columns, (len(blocks), len(block))), blocks)
        return len(blocks)

    def _add(self, vertices: Sparse, blocks: list[int]) -> None:
        block = np.r_[self.block, blocks]
        order = np.argsort(block, kind="stable")
        self.vertices, self.costs, self.losses = (
            sp.vstack(pair, format="csr")[order]
            for pair in (
                (self.vertices, vertices),
                (self.costs, vertices @ self.cost),
                (self.losses, vertices @ self.loss),
            )
        )
        self.forms = sp.vstack([self.costs, self.losses], format="csr")
        self.block = block[order]
        self.starts = np.searchsorted(self.block, np.arange(self.replies.count))

    def regrets(self, decisions: Array) -> Array:
        """How much more each vertex costs than the cheapest in its block, at x or at columns x."""
        costs = self.costs @ affine(decisions)
        return costs - np.minimum.reduceat(costs, self.starts)[self.block]

    def least(self, values: Array) -> Array:
        """For each block, its first vertex with the least value."""
        hits = np.flatnonzero(values == np.minimum.reduceat(values, self.starts)[self.block])
        return hits[np.searchsorted(hits, self.starts)]


def affine(decisions: Array) -> Array:
    """(x, 1), for one x or for each column."""
    return np.concatenate((decisions, np.ones((1, *decisions.shape[1:]), decisions.dtype)))
