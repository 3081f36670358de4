"""A model as it was when it was read, so that a later state of it need not be read again."""

import math
from dataclasses import replace
from operator import is_
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types

from pyomo_bighype.extraction.dependence import Dependence
from pyomo_bighype.extraction.domains import read_domains
from pyomo_bighype.extraction.expressions import number
from pyomo_bighype.extraction.ownership import Players
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.extraction.reader import limit
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.checkpoints import checkpoint


class _Unpatchable(Exception):
    """The model must be read again."""


class Snapshot:
    """Everything that `problem` was read from. It never changes, so a failed update harms nothing.

    Pyomo's expressions are immutable but for their Params, variables and named Expressions. So a
    model is the same while it has the same objects in the same places, with the same values.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, players = problem, Players(problem.model)
        everyone = (players.leader, *players.followers)
        self._variables = [v for player in everyone for v in player.variables]
        self._variables += [v for v in players.multipliers if not v.fixed]
        found = Dependence(set(map(id, self._variables)))
        self._moving: list[tuple[Any, ...]] = []  # constraints whose sides hold inputs
        for player in everyone:
            checkpoint()
            for objective in player.objectives:
                found.embed(objective.expr)
            self._moving += [(c, *s) for c in player.constraints if (s := found.sides(c))]
        for component in (*players.shared, *players.multipliers):
            found.embed(component if component.is_variable_type() else component.expr)
        self._named, self._embedded = list(found.named.values()), list(found.embedded.values())
        inputs = [*found.inputs.values(), *self._embedded]
        self._fixed = [node for node in inputs if node.is_variable_type()]
        self._is_complete = found.is_complete and not problem.stale and not players.ordered_sets
        self._is_complete &= all(_held(node).__class__ in native_numeric_types for node in inputs)
        self._is_complete &= all(variable.fixed for variable in self._fixed)
        if self._is_complete:
            self._objects, self._values = self._state(players)
            self._bounds, self._sides = self._read_bounds(), self._read_sides()
            self._idle = [variable.value for variable, _ in problem.idle]
            self._locate(bool(players.shared))

    def updated(self, model: Any) -> Problem | None:
        """What reading the model would give now, or None if only reading it can tell."""
        problem = self._problem
        if model is not problem.model or not self._is_complete:
            return None
        players = Players(model)
        try:
            _require(not players.ordered_sets)
            objects, values = self._state(players)
            _require(len(objects) == len(self._objects) and all(map(is_, objects, self._objects)))
            _require(values == self._values and all(variable.fixed for variable in self._fixed))
            _require(all(v.value in (a, b) for (v, a), b in zip(problem.idle, self._idle)))
            game = self._with_sides(self._with_bounds(problem.game))
        except (_Unpatchable, ArithmeticError, ValueError, TypeError):  # reading names the cause
            return None
        return replace(problem, game=game, suffixes=players.suffixes)

    def _state(self, players: Players) -> tuple[list[Any], list[Any]]:
        """The objects that must stay the same ones, and the values that must stay equal."""
        objects: list[Any] = [*players.multipliers, *players.shared]
        objects += [component.expr for component in (*players.shared, *self._named)]
        values = [_held(node) for node in self._embedded]
        values += [constraint.parent_component().sharing for constraint in players.shared]
        values += [variable.bounds for variable in players.multipliers]
        for player in (players.leader, *players.followers):
            stated = player.constraints + player.objectives
            objects += [player.block, *player.variables, *stated, *[c.expr for c in stated]]
            values += [objective.sense for objective in player.objectives]
        objects += [variable.domain for variable in (*self._variables, *players.multipliers)]
        return objects, values + [variable.fixed for variable in players.multipliers]

    def _read_bounds(self) -> Array:
        return np.transpose(read_domains(self._variables)[:2])

    def _read_sides(self) -> Array:
        sides: list[float] = []
        for _, lower, upper, terms in self._moving:
            constant = sum([weight * number(node) for weight, node in terms]) if terms else 0.0
            sides += limit(lower, -math.inf) - constant, limit(upper, math.inf) - constant
        return np.array(sides).reshape(-1, 2)

    def _locate(self, has_shared: bool) -> None:
        """For each x, y, row and leader's constraint, its place among ours, or -1."""
        problem, moving = self._problem, [entry[0] for entry in self._moving]
        self._x, self._y = places(problem.x, self._variables), places(problem.y, self._variables)
        self._rows = places(problem.rows, moving)
        self._constraints = places(problem.constraints, moving)
        self._bound_rows = places(problem.rows, self._variables)
        # A constraint's sign in `dual` is that of its side, times its follower's sense.
        senses = [player.objective().sense for player in Players(problem.model).followers]
        owners = problem.game.row_owner[self._rows >= 0]
        self._is_lower = problem.row_signs[self._rows >= 0] * np.array(senses, float)[owners] > 0
        # The limits of an allocation follow from its follower's bounds.
        movable = self._x if has_shared else np.r_[self._x, self._y]
        self._is_movable = np.isin(np.arange(len(self._variables)), movable)

    def _with_bounds(self, game: Game) -> Game:
        bounds = self._read_bounds()
        if not (has_moved := (bounds != self._bounds).any(axis=1)).any():
            return game
        _require(self._is_movable[has_moved].all() and not self._problem.is_reformulated)
        of_y = self._y[self._y >= 0]
        _require(_are_alike(bounds[of_y], self._bounds[of_y]))
        rhs, at = np.r_[game.b, game.d], np.flatnonzero(self._bound_rows >= 0)
        lower, upper = bounds[self._bound_rows[at]].T
        rhs[at] = np.where(game.R.data[game.R.indptr[at]] > 0, upper, -lower)
        x_lower, x_upper = _put(game.x_lower, game.x_upper, self._x, bounds)
        y_lower, y_upper = _put(game.y_lower, game.y_upper, self._y, bounds)
        return replace(
            game, x_lower=x_lower, x_upper=x_upper, y_lower=y_lower, y_upper=y_upper,
            b=rhs[: game.p], d=rhs[game.p :],
        )  # fmt: skip

    def _with_sides(self, game: Game) -> Game:
        if np.array_equal(sides := self._read_sides(), self._sides):
            return game
        _require(_are_alike(sides, self._sides))
        _require(self._problem.defined is None and self._problem.divisors is None)
        rhs, (low, high) = np.r_[game.b, game.d], sides[self._rows[self._rows >= 0]].T
        rhs[self._rows >= 0] = np.where(self._is_lower, -low, high)
        lower, upper = _put(game.lower, game.upper, self._constraints, sides)
        return replace(game, b=rhs[: game.p], d=rhs[game.p :], lower=lower, upper=upper)


def places(wanted: list[Any], among: list[Any]) -> Array:
    """The place of each object in another list, or -1."""
    place = {id(thing): k for k, thing in enumerate(among)}
    return np.array([place.get(id(thing), -1) for thing in wanted], dtype=int)


def _held(node: Any) -> Any:
    return node.value if node.is_variable_type() else node(exception=False)


def _require(condition: Any) -> None:
    if not condition:
        raise _Unpatchable


def _are_alike(ranges: Array, others: Array) -> bool:
    """Whether two lists of ranges give the same rows: by side, or one equality."""
    kinds = [np.c_[np.isfinite(ends), ends[:, 0] == ends[:, 1]] for ends in (ranges, others)]
    return np.array_equal(*kinds)


def _put(lower: Array, upper: Array, at: Array, ranges: Array) -> Array:
    ends = np.array([lower, upper])
    ends[:, at >= 0] = ranges[at[at >= 0]].T
    return ends
