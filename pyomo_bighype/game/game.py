"""A Stackelberg game in the paper's notation, with every cost minimised."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.lagrangian import Lagrangian
from pyomo_bighype.game.pseudo_gradient import PseudoGradient
from pyomo_bighype.numerics.arrays import (
    Array,
    Box,
    Sparse,
    compact,
    entry_rows,
    from_entries,
    magnitudes,
)
from pyomo_bighype.numerics.ranks import SERIAL, Ranks

_OF_COSTS = ("coupling", "contributions", "is_coupled", "has_curves", "kind", "_products")

_DERIVED = ("pseudo_gradient", "is_affine_in_y", "kind", "coupling", "contributions", "R", "R_x",
            "R_sizes")  # fmt: skip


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

    `curves` holds the nonlinear terms of the rows of A and then of C, as functions of (x, y), so
    that a row reads R y + curves(x, y) <= rhs(x). It is None where all rows are linear.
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
    curves: Functions | None = None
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
    def is_curved(self) -> Array:
        """Which rows of A and then of C have nonlinear terms."""
        if self.curves is None:
            return np.zeros(self.p + self.r, dtype=bool)
        return self.curves.degree > 1

    @cached_property
    def has_curves(self) -> bool:
        """Whether a follower on any rank has a row that is not linear."""
        return bool(self.ranks.max(int(self.curves is not None)))

    def require_linear_rows(self, user: str, remedy: str) -> None:
        """Raise an error that names a curved row, if there is one. `user` cannot take it."""
        names = [self.names.row(k) for k in np.flatnonzero(self.is_curved)[:1]]
        for name in [name for found in self.ranks.gather(names) for name in found][:1]:
            raise BilevelError(
                f"Constraint '{name}' is not linear in its follower's and the leader's variables "
                f"together, which {user} needs. {remedy}"
            )

    @cached_property
    def pseudo_gradient(self) -> PseudoGradient:
        return PseudoGradient(self)

    @cached_property
    def lagrangian(self) -> Lagrangian:
        return Lagrangian(self)

    @cached_property
    def is_affine_in_y(self) -> bool:
        """Whether, at every fixed x and on all ranks, F is affine and the rows are linear."""
        F = self.lagrangian.F if self.has_curves else self.pseudo_gradient
        return not self.ranks.max(int(not F.is_affine_in_y))

    @cached_property
    def kind(self) -> str:
        """The paper's class: "LQSG", "LQG" or "general"."""
        if self.has_curves or self.ranks.max(int(not self.pseudo_gradient.is_affine)):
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
        return magnitudes(self.R), magnitudes(self.R_x)

    def share_derived(self, other: "Game") -> None:
        """Take what a game that differs in sides and bounds alone has derived from the rest."""
        vars(self).update({name: vars(other)[name] for name in _DERIVED if name in vars(other)})

    def forget_derived(self) -> None:
        """Free that memory, in a game that is kept only for the way back."""
        for name in _DERIVED:
            vars(self).pop(name, None)

    def rhs(self, x: Array) -> Array:
        """b + G x, then d + H x."""
        constant, slopes = self._rhs
        return constant + slopes @ x

    def sides(self, x: Array) -> Box:
        """The limits on R y."""
        rhs = self.rhs(x)
        return Box(np.r_[np.full(self.p, -np.inf), rhs[self.p :]], rhs)

    def slacks(self, x: Array, y: Array) -> Array:
        """b + G x - A y, less the curves."""
        slacks = self.rhs(x)[: self.p] - self.A @ y
        return slacks if self.curves is None else slacks - self.curves(np.r_[x, y])[: self.p]

    def tangent(self, x: Array, y: Array) -> "Game":
        """The game with each curved row replaced by its tangent in (x, y) at this point."""
        if self.curves is None:
            return self
        z, m, p = np.r_[x, y], self.m, self.p
        slopes = self.curves.jacobian(z)
        # The slope of sqrt(x) at zero says nothing about the followers' set at this x.
        slopes.data[(slopes.indices < m) & ~np.isfinite(slopes.data)] = 0.0
        rhs = np.r_[self.b, self.d] - self.curves(z) + slopes @ z
        R, R_x = self.R + slopes[:, m:], self.R_x - slopes[:, :m]
        flat = replace(
            self, A=R[:p], b=rhs[:p], G=R_x[:p], C=R[p:], d=rhs[p:], H=R_x[p:], curves=None
        )
        known = {name: vars(self)[name] for name in _OF_COSTS if name in vars(self)}
        vars(flat).update(known, R=R, R_x=R_x, pseudo_gradient=self.pseudo_gradient)
        return flat

    @cached_property
    def _rhs(self) -> tuple[Array, Sparse]:
        return np.r_[self.b, self.d], compact(self.R_x, sp.csc_array)  # most rows are empty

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
        duals = self.ranks.sum(self._products[2] @ multipliers) if known else np.zeros(count)
        return np.concatenate((x, y, self.aggregate(y), duals))

    def unstack(self, gradient: Array) -> tuple[Array, Array, Array | None]:
        """A gradient in v, as gradients in x, y and the multipliers (None where it has none)."""
        x, y, sigma, duals = (gradient[part] for part in self.parts)
        in_multipliers = self._products[3] @ duals if len(duals) else None
        return x, y + self._products[1] @ sigma, in_multipliers
