"""A Stackelberg game in the paper's notation, with every cost minimised."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.pseudo_gradient import PseudoGradient
from pyomo_bighype.numerics.arrays import Array, Box, Sparse, compact, entry_rows, from_entries
from pyomo_bighype.numerics.ranks import SERIAL, Ranks


class Names(NamedTuple):
    """What the user calls each part of a game, by index. Names are slow, so they come on demand."""

    x: Callable[[int], str]
    y: Callable[[int], str]
    follower: Callable[[int], str]
    cost: Callable[[int], str]
    row: Callable[[int], str]  # the rows of A, then those of C
    objective: Callable[[], str]
    constraint: Callable[[int], str]  # the leader's


class Point(NamedTuple):
    """A leader's decision, a reply, and the multipliers of the rows of A and then of C."""

    x: Array
    y: Array
    multipliers: Array


class Scales(NamedTuple):
    """What one is worth in the model's own numbers, for each quantity of a scaled game."""

    x: Array
    y: Array
    row: Array
    cost: Array
    constraint: Array
    objective: float


@dataclass(frozen=True, eq=False)
class Game:
    """Follower i minimises costs[i](v) over its y, with A y <= b + G x and C y = d + H x.

    The leader minimises objective(v) over x within its bounds, with lower <= constraints(v) <=
    upper. Functions take v = (x, y, sigma, duals), with sigma = K y and duals = D multipliers.
    A cost uses rivals' variables through sigma alone.

    Variables and rows are sorted by owner. The finite bounds of y are rows of A too, marked in
    `is_bound`; a variable with equal bounds has a row of C in their place. A priced shared
    constraint is one more follower, marked in `is_price_player`, whose one variable is the price
    and whose pseudo-gradient is the constraint's slack.
    """

    x_lower: Array
    x_upper: Array
    x_integer: Array
    objective: Functions
    constraints: Functions
    lower: Array
    upper: Array

    costs: Functions
    is_price_player: Array
    y_owner: Array
    y_lower: Array
    y_upper: Array
    y_integer: Array
    A: Sparse
    b: Array
    G: Sparse
    A_owner: Array
    is_bound: Array
    C: Sparse
    d: Array
    H: Sparse
    C_owner: Array
    K: Sparse
    D: Sparse

    names: Names
    ranks: Ranks = SERIAL
    # Entries of v whose penalty has no say in the scale of the followers' costs; of the objective.
    softened: tuple[Array, Array] | None = None
    scales: Scales | None = None  # None where the game is in the model's own numbers

    @cached_property
    def m(self) -> int:
        """The number of leader variables."""
        return len(self.x_lower)

    @cached_property
    def n(self) -> int:
        """The number of follower variables."""
        return len(self.y_owner)

    @cached_property
    def N(self) -> int:
        """The number of followers."""
        return len(self.is_price_player)

    @cached_property
    def p(self) -> int:
        """The number of rows of A."""
        return len(self.b)

    @cached_property
    def r(self) -> int:
        """The number of rows of C."""
        return len(self.d)

    @cached_property
    def width(self) -> int:
        """The length of v."""
        return self.m + self.n + self.K.shape[0] + self.D.shape[0]

    @cached_property
    def parts(self) -> tuple[slice, slice, slice, slice]:
        """Where x, y, sigma and the duals lie in v."""
        m, n, k = self.m, self.n, self.K.shape[0]
        return slice(0, m), slice(m, m + n), slice(m + n, m + n + k), slice(m + n + k, self.width)

    @cached_property
    def row_owner(self) -> Array:
        return np.r_[self.A_owner, self.C_owner]

    @cached_property
    def pseudo_gradient(self) -> PseudoGradient:
        return PseudoGradient(self)

    @cached_property
    def kind(self) -> str:
        """The paper's class: "LQSG", "LQG" or "general"."""
        if self.ranks.max(int(not self.pseudo_gradient.is_affine)):
            return "general"
        return "LQG" if self.ranks.max(self.p) else "LQSG"

    @cached_property
    def is_coupled(self) -> Array:
        """Which of the leader's constraints use the followers' reply."""
        return self.constraints.pattern @ (np.arange(self.width) >= self.m).astype(float) > 0

    @cached_property
    def coupling(self) -> Array:
        """The aggregates on which the pseudo-gradient depends."""
        used = np.bincount(self.pseudo_gradient.columns, minlength=self.width)[self.parts[2]]
        return np.flatnonzero(self.ranks.max(used))

    @cached_property
    def contributions(self) -> tuple[Array, Sparse]:
        """K split by follower: sorted keys aggregate * N + follower, and a row for each key."""
        keys = entry_rows(self.K) * np.int64(self.N) + self.y_owner[self.K.indices]
        keys, rows = np.unique(keys, return_inverse=True)
        return keys, from_entries(self.K.data, rows, self.K.indices, (len(keys), self.n))

    def own_contributions(self, forms: Sparse, reader: Array) -> Sparse:
        """For linear forms in v, each one's factors on the `contributions` of its reader."""
        keys, sigma = self.contributions[0], self.parts[2]
        at = np.flatnonzero((forms.indices >= sigma.start) & (forms.indices < sigma.stop))
        rows = entry_rows(forms)[at]
        wanted = (forms.indices[at] - sigma.start) * np.int64(self.N) + reader[rows]
        found = np.searchsorted(keys, wanted)
        hit = np.r_[keys, -1][found] == wanted
        return from_entries(forms.data[at[hit]], rows[hit], found[hit], (forms.shape[0], len(keys)))

    def own_part(self, forms: Sparse, reader: Array) -> Sparse:
        """For linear forms in v, each one's derivative in the variables of its reader."""
        direct = forms[:, self.parts[1]]
        if not self.K.nnz:
            return direct
        return direct + self.own_contributions(forms, reader) @ self.contributions[1]

    @cached_property
    def R(self) -> Sparse:
        """The rows of A, then those of C."""
        return sp.vstack([self.A, self.C], format="csr")

    @cached_property
    def R_x(self) -> Sparse:
        """The rows of G, then those of H."""
        return sp.vstack([self.G, self.H], format="csr")

    @cached_property
    def R_sizes(self) -> tuple[Sparse, Sparse]:
        """The magnitudes of the entries of `R` and of `R_x`."""
        return abs(self.R), abs(self.R_x)

    def rhs(self, x: Array) -> Array:
        """b + G x, then d + H x."""
        constant, slopes = self._rhs
        return constant + slopes @ x

    def sides(self, x: Array) -> Box:
        """The limits on R y."""
        rhs = self.rhs(x)
        return Box(np.r_[np.full(self.p, -np.inf), rhs[self.p :]], rhs)

    def slacks(self, x: Array, y: Array) -> Array:
        """b + G x - A y."""
        return self.rhs(x)[: self.p] - self.A @ y

    @cached_property
    def _rhs(self) -> tuple[Array, Sparse]:
        return np.r_[self.b, self.d], compact(self.R_x)

    @cached_property
    def _products(self) -> tuple[Sparse, Sparse, Sparse, Sparse]:
        return compact(self.K), compact(self.K.T), compact(self.D), compact(self.D.T)

    def aggregate(self, y: Array) -> Array:
        """sigma = K y, over the followers of all ranks."""
        return self.ranks.sum(self._products[0] @ y)

    def stack(self, x: Array, y: Array, multipliers: Array | None = None) -> Array:
        """The argument v of the game's functions."""
        count = self.D.shape[0]
        known = count and multipliers is not None
        duals = self._products[2] @ multipliers if known else np.zeros(count)
        return np.concatenate((x, y, self.aggregate(y), duals))

    def unstack(self, gradient: Array) -> tuple[Array, Array, Array | None]:
        """A gradient in v, as gradients in x, y and the multipliers (None where it has none)."""
        x, y, sigma, duals = (gradient[part] for part in self.parts)
        in_multipliers = self._products[3] @ duals if len(duals) else None
        return x, y + self._products[1] @ sigma, in_multipliers
