"""The game in the notation of the paper."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.followers.newton.kernel.groups import find_groups
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.monotonicity import is_monotone
from pyomo_bighype.game.spectrum import NullSpace, Spectrum
from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, inside
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.tables import Table

_SHOWN = 5  # groups in the summary


def extract(model: Any) -> "GameView":
    """The model's game in the paper's notation, in the model's own units. It is a snapshot.

    Where Q or E depend on x they are taken at the current x. A cost that is not quadratic in the
    followers' variables gives the tangent of its gradient at the current x and y. A variable with
    no value counts as the middle of its bounds, or else as the point nearest to zero that is 0.5
    inside its one bound. The price of a shared constraint counts as zero.
    """
    problem = read_model(model, purpose=Purpose.SCAN)
    game, timer = problem.game, Timer()
    x = _filled(current(problem.x), game.x_lower, game.x_upper)
    y = _filled(current(problem.y), game.y_lower, game.y_upper)
    with np.errstate(all="ignore"):
        scaled = equilibrate(game, x, timer)
        require_convex(scaled.game, x / scaled.x_scale, timer)
        is_zero = game.is_price_player[game.y_owner] | game.pseudo_gradient.is_affine_in_y
        return GameView(problem, game.stack(x, np.where(is_zero, 0.0, y)))


def _filled(values: Array, lower: Array, upper: Array) -> Array:
    margin = np.where(np.isfinite(upper - lower), np.inf, 0.5)
    default = inside(lower, upper, np.zeros(len(values)), margin)
    return np.where(np.isfinite(values), values, default)


class GameView:
    """What `extract` returns. `x` and `y` list the Vars in the order of the matrices' columns.

    `followers` lists the followers' blocks in that order too.
    """

    def __init__(self, problem: Problem, v: Array) -> None:
        self._problem, self._game, self._v = problem, problem.game, v
        game = problem.game
        values, entries = game.pseudo_gradient.linearize(v)
        self._jacobian = game.pseudo_gradient.matrix(entries)
        self._constant = values - self._jacobian @ v
        for j in np.flatnonzero(~np.isfinite(self._constant))[:1]:
            raise BilevelError(
                f"Objective '{game.names.cost(game.y_owner[j])}' has no second derivative at the "
                f"current values. Change that of '{game.names.y(j)}', or those of the leader."
            )
        self._index = {id(block): i for i, block in enumerate(problem.followers)}
        self._n = int(np.count_nonzero(game.y_owner < len(problem.followers)))
        self.x: list[Any] = list(problem.x)
        self.y: list[Any] = problem.y[: self._n]
        self.followers: list[Any] = list(problem.followers)

    @property
    def kind(self) -> str:
        """The paper's class: "LQSG", "LQG" or "general"."""
        return self._game.kind

    @cached_property
    def _spectrum(self) -> Spectrum:
        game, (x, y, _, _) = self._game, self._game.parts
        return Spectrum(NullSpace(game.tangent(self._v[x], self._v[y])), self._jacobian)

    @property
    def mu(self) -> float:
        """The least eigenvalue of the symmetric part of dF/dy, on the equalities' null space."""
        return self._spectrum.modulus

    @property
    def L(self) -> float:
        """The norm of dF/dy on the same space: the Lipschitz constant of the pseudo-gradient."""
        return self._spectrum.L

    @cached_property
    def K(self) -> Sparse:
        """The matrix of the aggregates K y. A rival's variable that a cost uses alone is one."""
        K = self._game.K[:, : self._n]
        return K[np.flatnonzero(np.diff(K.indptr))]

    @cached_property
    def groups(self) -> list[list[Any]]:
        """The followers' blocks, by the pattern of their matrices. The largest group is first."""
        count = len(self.followers)
        members = (group.members.tolist() for group in find_groups(self._game))
        groups = [[self.followers[i] for i in group if i < count] for group in members]
        return sorted(filter(None, groups), key=len, reverse=True)

    def follower(self, block: Any) -> "FollowerView":
        """The matrices of one follower. Only a game with linear rows has them."""
        number = self._number(block)
        self._game.require_linear_rows(
            "the form A y <= b + G x",
            "For derivatives at a point, use sensitivity() or hypergradient().",
        )
        return FollowerView(self, number)

    def _number(self, block: Any) -> int:
        if id(block) not in self._index:
            raise BilevelError(
                f"'{getattr(block, 'name', block)}' is not an active follower of this game. Give "
                f"one follower's block, such as '{self.followers[0].name}'."
            )
        return self._index[id(block)]

    def _table(self) -> Table:
        game, count = self._game, len(self.followers)
        groups = [
            f"{len(group)} like {group[0].name}" if len(group) > 1 else group[0].name
            for group in self.groups
        ]
        stated = int(np.count_nonzero(game.A_owner < count))
        is_constant = game.pseudo_gradient.is_affine and not game.is_curved[game.p :].any()
        where = "" if is_constant else " at the current values"
        sums = int(np.count_nonzero(np.diff(self.K.indptr) > 1))
        rows = [
            ["leader", f"{_some(game.m, 'variable')}, {_some(len(game.lower), 'constraint')}"],
            ["followers", f"{count}, with {_some(self._n, 'variable')}"],
            ["their rows", f"{stated} in A (bounds included), {game.r} in C"],
            ["groups", f"{len(groups)}: {_listed(groups)}"],
            [
                "aggregates",
                f"{_some(sums, 'sum')}, {_some(self.K.shape[0] - sums, 'single variable')}",
            ],
            ["class", self.kind],
            ["mu, L", f"{self.mu:.6g}, {self.L:.6g}{where}"],
            *self._assumptions(),
        ]
        return Table(f"The game of model '{self._problem.model.name}'", [], rows, self._warning())

    def _assumptions(self) -> Iterable[list[str]]:
        game, names = self._game, self._game.names

        def row(assumption: str, against: list[str]) -> list[str]:
            return [assumption, f"no: {_listed(against)}" if against else "yes"]

        with np.errstate(all="ignore"):
            outside = FeasibleSet(game).outside
        markets = np.flatnonzero(game.is_price_player).tolist()
        curved = dict.fromkeys(names.row(k) for k in np.flatnonzero(game.is_curved).tolist())
        yield row("convex followers, linear rows", list(curved))
        yield row("no priced shared constraint", [names.follower(i) for i in markets])
        yield row("strongly monotone", [] if self.mu > 0 else ["mu is not positive"])
        yield row(
            "leader's set convex, in x alone",
            [names.constraint(k) for k in outside]
            + [names.x(j) for j in np.flatnonzero(game.x_integer).tolist()],
        )
        open_ended = _open_ended(game)
        yield [
            "leader's set bounded",
            f"not shown for {_listed([names.x(j) for j in open_ended])}"
            if len(open_ended)
            else "yes",
        ]
        yield row("leader uses no multiplier", [var.name for var in self._problem.dual_columns])

    def _warning(self) -> str:
        if self.mu > 0:
            return ""
        if self.mu == 0:
            return "The game is monotone but not strongly, so its equilibrium may not be unique."
        if is_monotone(self._game, self._v):
            return "The game is monotone once the followers' costs are put in other units."
        return "The game is not monotone, so its equilibrium may not be unique."

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


class FollowerView:
    """Minimises y'Qy/2 + (sum_j E(j) y_j + E0 x + e)'y with A y <= b + G x and C y = d + H x.

    Matrices are SciPy sparse arrays and vectors are NumPy arrays. `y` lists the follower's Vars,
    and `K` holds its columns of the aggregates. Bounds are the last rows of A.
    """

    def __init__(self, view: GameView, number: int) -> None:
        game = view._game
        own, rows, equalities = (
            _span(owners, number) for owners in (game.y_owner, game.A_owner, game.C_owner)
        )
        self._view, self._number, self._rows = view, number, view._jacobian[own]
        self.y: list[Any] = view.y[own]
        self.Q: Sparse = _tidy(self._rows[:, game.parts[1]][:, own] + self._through_sums(number))
        self.E0: Sparse = _tidy(self._rows[:, : game.m])
        self.e: Array = view._constant[own].copy()
        self.A: Sparse = game.A[rows, own]
        self.b: Array = game.b[rows] + 0.0
        self.G: Sparse = game.G[rows]
        self.C: Sparse = game.C[equalities, own]
        self.d: Array = game.d[equalities] + 0.0
        self.H: Sparse = game.H[equalities]
        self.K: Sparse = view.K[:, own]

    def E(self, other: Any) -> Sparse:
        """How another follower's variables enter the gradient. The follower's own are all in Q."""
        number = self._view._number(other)
        if number == self._number:
            return sp.csr_array(self.Q.shape)
        return _tidy(self._through_sums(number))

    def _through_sums(self, number: int) -> Sparse:
        game = self._view._game
        return self._rows[:, game.parts[2]] @ game.K[:, _span(game.y_owner, number)]

    def __repr__(self) -> str:
        name, sizes = self._view.followers[self._number].name, (len(self.b), len(self.d))
        return "<{}: {}, {} rows in A, {} in C>".format(
            name, _some(len(self.y), "variable"), *sizes
        )


def _open_ended(game: Game) -> Array:
    """The leader's variables for which no bound, and no single row or ball, gives both ends."""
    below, above = np.isfinite(game.x_lower), np.isfinite(game.x_upper)
    constraints, own = game.constraints, ~game.is_coupled
    for k in np.flatnonzero(own & (constraints.degree == 2)):
        one = constraints.take(np.array([k]))
        sign = np.array([1.0 if np.isfinite(game.upper[k]) else -1.0])
        values, rows, columns = one.hessian(np.zeros(game.width), sign)
        used = one.pattern.indices
        if (rows == columns).all() and (np.bincount(rows, values, game.m)[used] > 0).all():
            below[used] = above[used] = True
    linear = np.flatnonzero(own & (constraints.degree == 1))
    capped, floored = (linear[np.isfinite(side[linear])] for side in (game.upper, game.lower))
    at_most = sp.vstack([constraints.linear[capped], -constraints.linear[floored]], format="csr")
    rows, columns, rises = entry_rows(at_most), at_most.indices, at_most.data > 0
    for _ in range(10):  # a term has an end if no other term of its row can fall for ever
        falls = ~np.where(rises, below[columns], above[columns])
        held = np.bincount(rows, falls, at_most.shape[0])[rows] == falls
        above[columns[held & rises]] = below[columns[held & ~rises]] = True
    return np.flatnonzero(~(below & above))


def _span(owners: Array, number: int) -> slice:
    return slice(*np.searchsorted(owners, [number, number + 1]).tolist())


def _tidy(matrix: Sparse) -> Sparse:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    return matrix


def _some(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * int(count != 1)}"


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_SHOWN]) + f" and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)
