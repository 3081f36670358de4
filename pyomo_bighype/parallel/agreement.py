"""Refuses ranks that do not hold the same leader. Each rank compares itself with rank 0."""

import hashlib
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.templates import Template
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.ranks import Ranks

_DIFFER = "The leader differs between the ranks"
_REMEDY = (
    "Build the whole leader on every rank, from the same data and in the same order, and declare "
    "each sum over followers as an Aggregate."
)


def require_same_names(ranks: Ranks, kind: str, components: Sequence[Any]) -> None:
    """Raise unless all ranks list components of the same names, in the same order."""
    names = [component.name for component in components]
    theirs = ranks.first(names)
    if names != theirs:
        here, there = set(names), set(theirs)
        found = [f"'{name}' is not on rank 0" for name in names if name not in there]
        found += [f"'{name}' is on rank 0, but not here" for name in theirs if name not in here]
        moved = next(ours or other for ours, other in zip_longest(names, theirs) if ours != other)
        fault = found[0] if found else f"'{moved}' has another place on rank 0"
        raise BilevelError(f"{_DIFFER}: the {kind} {fault}. {_REMEDY}")


def require_same_values(problem: Problem) -> None:
    """Raise unless the leader's variables hold the same values, or none, on all ranks."""
    if problem.game.ranks.size > 1:
        _require_same(
            problem.game.ranks,
            current(problem.x),
            lambda j: f"the value of '{problem.x[j].name}'",
            "Give the leader's variables the same values on every rank.",
        )


def require_same_leader(problem: Problem) -> None:
    """Raise unless bounds, constraints and objective are the same to the last bit."""
    game, ranks, names = problem.game, problem.game.ranks, problem.game.names
    domains = np.c_[game.x_lower, game.x_upper, game.x_integer]
    _require_same(ranks, domains, lambda j: f"the domain of '{names.x(j)}'")
    require_same_names(ranks, "constraint", problem.constraints)
    _require_same(ranks, np.array([problem.sense]), lambda _: f"the sense of '{names.objective()}'")
    require_same_functions(game, game.objective, lambda _: names.objective())
    require_same_functions(game, game.constraints, names.constraint)
    sides = np.c_[game.lower, game.upper]
    _require_same(ranks, sides, lambda k: f"a constant in '{names.constraint(k)}'")


def require_same_functions(game: Game, functions: Functions, name: Callable[[int], str]) -> None:
    """The functions use x and sigma alone, and each rank has as many of them."""
    if len(set(game.ranks.gather(_fingerprint(game, functions)))) > 1:
        rows = [_fingerprint(game, functions.take(np.array([k]))) for k in range(len(functions))]
        _require_same(game.ranks, np.array(rows), lambda k: f"a term of '{name(k)}'")


def _require_same(
    ranks: Ranks, rows: Array, describe: Callable[[int], str], remedy: str = _REMEDY
) -> None:
    theirs = ranks.first(rows)
    differs = (rows != theirs) & ((rows == rows) | (theirs == theirs))  # NaN is a missing value
    for k in np.nonzero(differs)[0][:1].tolist():
        raise BilevelError(f"{_DIFFER}: {describe(k)} is not as on rank 0. {remedy}")


def _fingerprint(game: Game, functions: Functions) -> int:
    parts = [functions.constant, functions.offset]
    for matrix in (functions.linear, functions.operands):
        columns = matrix.indices - game.n * (matrix.indices >= game.m)
        parts += [matrix.indptr, columns, matrix.data]
    shapes: dict[Template, int] = {}
    for batch in functions.batches:
        parts += [np.array([_shape(batch.template, shapes)]), batch.rows, batch.weights]
    return digest(b"".join((part.astype(float) + 0.0).tobytes() for part in parts))


def _shape(template: Template, known: dict[Template, int]) -> int:
    if template not in known:
        children = [_shape(child, known) for child in template.children]
        known[template] = digest(repr((template.operation, template.detail, children)).encode())
    return known[template]


def digest(data: bytes) -> int:
    """A hash that is the same in every process, and that a float holds exactly."""
    return int.from_bytes(hashlib.blake2b(data, digest_size=6).digest())
