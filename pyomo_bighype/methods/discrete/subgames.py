"""The continuous games that remain where the integers are held, or relaxed to intervals."""

from copy import copy
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_bighype.certify.gate import first_violation, leader_violation
from pyomo_bighype.certify.stationarity import Stationarity
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.discrete.lattice import Lattice
from pyomo_bighype.methods.feasible_set import FeasibleSet
from pyomo_bighype.methods.incumbents import Candidate, Incumbents
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.strategy import Strategy
from pyomo_bighype.numerics.arrays import Array, Box, from_entries, scale

_GAIN = 1e-9  # of a scaled objective or its terms; a smaller one is a rounding error
_SIGNATURE = 2000  # numbers at most
_LESS_VIOLATED = 1e-4  # the share by which a violation must fall


class Trial(NamedTuple):
    """A decision of the scaled game, and what is known of it.

    `point` is its equilibrium, if that is verified and meets the leader's constraints. `violation`
    says how far those are from met, and is infinite where the followers have no reply.
    """

    x: Array
    objective: float = np.inf
    violation: float = np.inf
    point: Point | None = None
    constraints: Array | None = None  # their values
    signature: Any = None  # the reply in few numbers, each for a follower or a few variables
    warm: Any = None  # what its solver starts from at a decision nearby
    is_open: bool = False  # whether a reply may exist that was not found

    @property
    def is_feasible(self) -> bool:
        return self.violation == 0

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.objective

    @property
    def cutoff(self) -> float:
        """The objective that another trial must reach to be of interest."""
        return self.objective if self.is_feasible else np.inf

    def candidate(self, converged: bool, test: Stationarity | None = None) -> Candidate:
        assert self.point is not None
        return Candidate(self.objective, self.point, converged, test)

    def beats(self, other: "Trial") -> bool:
        if not self.is_feasible:
            return self.violation < (1 - _LESS_VIOLATED) * other.violation
        return self.objective < other.cutoff - _GAIN * (1e-2 + abs(self.objective))


class Solver(Protocol):
    """Solves one subgame after another, each from the `near` trial's warm start."""

    def hold(self, x: Array, near: Trial | None, cutoff: float = np.inf) -> Trial:
        """The leader's favourite equilibrium at x. Above the cutoff it may be rough."""

    def descend(self, box: Box, x: Array, near: Trial | None, cutoff: float) -> Trial:
        """One descent from x within the box. It may end early if it will not reach the cutoff."""

    def slope(self, x: Array, near: Trial) -> Array | None:
        """The hypergradient at x, or that of a smoothed equilibrium."""


class Subgames:
    """Searches that share the linear algebra and the cuts of the whole search.

    Where all integers are held, the constraints on them alone are left out. They would be constant
    rows, and without them a step that breaks a budget can still be valued.
    """

    def __init__(self, search: Search, lattice: Lattice) -> None:
        self.root, self.lattice, self.timer, game = search, lattice, search.timer, search.game
        self._is_other = np.r_[~game.x_integer, np.ones(game.width - game.m)]
        self.kept = np.flatnonzero(lattice.uses_others)
        self.relaxed = _like(game, x_integer=np.zeros(game.m, dtype=bool))
        self.held = self.only(self.kept)
        self.is_softened = game.softened[0][game.parts[1]] if game.softened else np.zeros(0, bool)
        group = game.y_owner if lattice.count <= game.N else np.arange(game.n)
        group = group * _SIGNATURE // max(group.max(initial=0) + 1, _SIGNATURE)
        weights = np.random.default_rng(0).uniform(-1, 1, game.n)
        shape = group.max(initial=0) + 1, game.n
        self._to_signature = from_entries(weights, group, np.arange(game.n), shape)

    def only(self, kept: Array) -> Game:
        """The relaxed game with only these constraints of the leader."""
        game, own, names = self.relaxed, self.relaxed.scales, self.relaxed.names
        return _like(
            game, constraints=game.constraints.take(kept), lower=game.lower[kept],
            upper=game.upper[kept], scales=own and own._replace(constraint=own.constraint[kept]),
            names=names._replace(constraint=lambda k: names.constraint(kept[k])),
        )  # fmt: skip

    def holds_integers(self, box: Box) -> bool:
        return bool((box.lower == box.upper)[self.lattice.columns].all())

    def game(self, box: Box) -> Game:
        if not self.holds_integers(box):
            return _like(self.relaxed, x_lower=box.lower, x_upper=box.upper)
        straight = {"constraints": self._straightened(box)} if self._straightens.any() else {}
        return _like(self.held, x_lower=box.lower, x_upper=box.upper, **straight)

    @cached_property
    def _straightens(self) -> Array:
        """The constraints that are linear once the integers are held, such as a switched price."""
        functions, is_other = self.held.constraints, self._is_other
        terms, moves = functions.terms, abs(functions.operands) @ is_other > 0
        bends = terms.pair_rows[moves[terms.pair_left] & moves[terms.pair_right]]
        return (functions.degree > 1) & ~np.isin(np.arange(len(functions)), bends)

    def _straightened(self, box: Box) -> Functions:
        """The constraints, with those as the linear ones that they are within the box."""
        functions, rows, v = self.held.constraints, self._straightens, 0.0 * self._is_other
        v[self.lattice.columns] = box.lower[self.lattice.columns]
        slopes = functions.jacobian(v)
        slopes.data = np.where(self._is_other[slopes.indices], slopes.data, 0.0)
        linear = scale(slopes, 1.0 * rows, None) + scale(functions.linear, 1.0 * ~rows, None)
        constant = np.where(rows, functions(v), functions.constant)
        if not np.isfinite(linear.sum() + constant.sum()):
            return functions
        rest = functions.with_terms(lambda batch: np.where(rows[batch.rows], -1, batch.rows))
        return replace(rest, linear=linear, constant=constant)

    def search(self, box: Box, strategy: Strategy, with_newton: bool = False) -> Search:
        """A search within the box. What it finds stays with it, and is not logged."""
        root, game, is_free = self.root, self.game(box), box.lower < box.upper
        search = copy(root)
        for name in ("newton", "active_sets"):
            vars(search).pop(name, None)
        scaled = replace(root.incumbents.scaled, game=game)
        search.incumbents = Incumbents(scaled, self.timer, None)
        search.game, search.strategy, search.notes, search.info = game, strategy, [], {}
        search.settings = root.settings._replace(starts=1, max_iterations=None)
        search.feasible_set = FeasibleSet(game, self.timer)
        search.feasible_set.restrict(*np.where(is_free, self.lattice.box, box))
        search.feasible_set.add([cut for cut in self.lattice.cuts if is_free[cut.columns].any()])
        if with_newton:
            search.newton = Newton(game, self.timer, root.newton.system)
        return search

    def learn(self, search: Search) -> None:
        """Keep the cuts that a search has found, and its reason for finding nothing."""
        known = set(map(id, self.lattice.cuts))
        self.lattice.add([cut for cut in search.feasible_set.cuts if id(cut) not in known])
        if search.incumbents.rejection:
            self.root.incumbents.reject(search.incumbents.rejection)

    def trial(self, point: Point, warm: Any) -> Trial:
        """What the whole game makes of a point that should be an equilibrium."""
        game, trial = self.root.game, self.rough(point, warm, 0.0)
        with self.timer("verification"):
            if (reason := first_violation(game, point)) is None:
                self._note_penalties(point)
                return trial._replace(violation=0.0, point=point)
            self.root.incumbents.reject(reason)
            if not np.isfinite(trial.objective + game.costs(game.stack(*point)).sum()):
                return Trial(point.x)
        is_leaders = reason == leader_violation(game, game.stack(*point))
        return trial if is_leaders and trial.violation else Trial(point.x, is_open=True)

    def _note_penalties(self, point: Point) -> None:
        root, is_soft = self.root, self.is_softened
        if is_soft.any():
            points = filter(None, (root.rival, point))
            root.rival = max(points, key=lambda point: np.abs(point.y[is_soft]).sum())

    def rough(self, point: Point, warm: Any, tolerance: float) -> Trial:
        """A point that is not verified. A constraint on the reply may be off by the tolerance."""
        game = self.root.game
        v = game.stack(*point)
        objective, values = float(game.objective(v)[0]), game.constraints(v)
        if not np.isfinite(objective + values.sum()):
            return Trial(point.x)
        excess = np.abs(values - Box(game.lower, game.upper).clip(values))
        excess *= excess > np.where(game.is_coupled, tolerance, min(tolerance, _GAIN))
        signature = (self._to_signature @ point.y).astype(np.float32)
        return Trial(point.x, objective, float(excess.sum()), None, values, signature, warm)


def _like(game: Game, **changes: Any) -> Game:
    """The game with another leader, and all that it has derived from the followers."""
    like, names = replace(game, **changes), {field.name for field in fields(Game)}
    names |= {"is_coupled"} if "constraints" in changes else set()
    vars(like).update({name: value for name, value in vars(game).items() if name not in names})
    return like
