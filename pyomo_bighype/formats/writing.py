"""`write_mps`."""

import gzip
import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import Var

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.domains import bounds
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.formats.auxiliary import auxiliary_text, beside
from pyomo_bighype.formats.instance import Instance, mps_text
from pyomo_bighype.formats.syntax import SMALLEST_ENTRY
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Box, Sparse, entry_rows, scale

# The components of `read_mps`, whose indices are the names that a file gave.
_FROM_A_FILE = ("x", "follower.y", "constraints", "follower.constraints")
_ROUNDING = 1e-9  # by which the bound of an integer variable may miss its whole number


def write_mps(model: Any, path: str | PathLike[str]) -> None:
    """Write a linear model with one follower as an MPS file, and its AUX file beside it.

    The AUX file is in MibS's name format. A path that ends in `.gz` is packed by gzip.
    """
    path, problem = Path(path), read_model(model, integer_followers=True, purpose=Purpose.WRITE)
    if not path.name.lower().removesuffix(".gz").endswith(".mps"):
        raise BilevelError(f"{path}: give the file a name that ends in .mps or .mps.gz.")
    game = problem.game
    _require_linear(problem)
    own = {id(variable) for variable in problem.followers[0].component_data_objects(Var)}
    idle = [variable for variable, _ in problem.idle]
    variables = problem.x + problem.y + idle
    followers = list(range(game.m, game.m + game.n))
    followers += [j for j, variable in enumerate(idle, game.m + game.n) if id(variable) in own]
    if not followers:
        raise BilevelError(f"'{game.names.follower(0)}' has no free variable. Give it one.")
    instance = _instance(problem, variables, followers)
    costs = np.r_[_in_columns(game, game.costs).toarray()[0], np.zeros(len(idle))].tolist()
    aux = auxiliary_text(
        instance.name,
        re.sub(r"\s", " ", path.name),
        {instance.columns[j]: costs[j] for j in followers},
        instance.rows[len(game.lower) :],
    )
    data = mps_text(instance).encode()
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix.lower() == ".gz" else data)
    beside(path)[0].write_bytes(aux.encode())


def _require_linear(problem: Problem) -> None:
    game, names = problem.game, problem.game.names
    if game.N > 1:
        raise BilevelError(
            f"An AUX file holds one follower, but '{names.follower(1)}' is a second, or a priced "
            "constraint. Followers that do not depend on each other can be written as one, with "
            "the sum of their costs."
        )
    for variable in problem.dual_columns[:1]:
        raise BilevelError(f"An MPS file has no place for the multiplier '{variable.name}'.")
    game.require_linear_rows("MPS + AUX", "Rewrite it, or save the model with pickle.")
    for functions, name in (
        (game.objective, lambda _: names.objective()),
        (game.constraints, names.constraint),
        (game.costs, names.cost),
    ):
        for batch in functions.batches[:1]:
            raise BilevelError(
                f"'{name(int(batch.rows[0]))}' is not linear, so MPS + AUX cannot hold it. "
                "Rewrite it, or save the model with pickle."
            )


def _in_columns(game: Game, functions: Functions) -> Sparse:
    """The linear parts over x and y, with each aggregate written out."""
    x, y, sigma, _ = (functions.linear[:, part] for part in game.parts)
    return sp.hstack([x, y + sigma @ game.K], format="csr")


def _instance(problem: Problem, variables: list[Any], followers: list[int]) -> Instance:
    game, idle = problem.game, variables[problem.game.m + problem.game.n :]
    own, own_sides, sources = _follower_rows(problem)
    matrix = sp.vstack([_in_columns(game, game.constraints), own], format="csr")
    matrix.resize(matrix.shape[0], len(variables))
    matrix.eliminate_zeros()
    sources = problem.constraints + sources
    for k in entry_rows(matrix)[np.abs(matrix.data) <= SMALLEST_ENTRY][:1]:
        raise BilevelError(
            f"'{sources[k].name}' has a coefficient of {SMALLEST_ENTRY:g} or less, which readers "
            "of MPS files drop. Scale that constraint."
        )
    integer = np.r_[game.x_integer, game.y_integer, [v.is_integer() for v in idle]].astype(bool)
    lower, upper = np.r_[
        np.c_[game.x_lower, game.x_upper],
        np.c_[game.y_lower, game.y_upper],
        np.reshape([bounds(variable) for variable in idle], (-1, 2)),
    ].T
    lower = np.where(integer, np.ceil(lower - _ROUNDING), lower) + 0.0
    upper = np.where(integer, np.floor(upper + _ROUNDING), upper)
    for j in np.flatnonzero(lower > upper)[:1]:
        raise BilevelError(f"'{variables[j].name}' has no value within its bounds. Widen them.")
    cost, shift = _in_columns(game, game.objective).toarray()[0], game.constraints.constant
    return Instance(
        name=_plain(problem.model.local_name),
        columns=_names(variables, followers),
        rows=_names(sources, list(range(len(shift), len(sources)))),
        cost=problem.sense * np.r_[cost, np.zeros(len(idle))],
        offset=problem.sense * float(game.objective.constant[0]),
        maximises=problem.sense < 0,
        matrix=matrix,
        sides=Box(
            np.r_[game.lower - shift, own_sides.lower], np.r_[game.upper - shift, own_sides.upper]
        ),
        bounds=Box(lower, upper),
        integer=integer,
    )


def _follower_rows(problem: Problem) -> tuple[Sparse, Box, list[Any]]:
    """One row for each constraint, the way round that it was written, with its source."""
    game, sources = problem.game, problem.rows
    variables = set(map(id, problem.y))  # these are the sources of bounds
    lower, upper = game.sides(np.zeros(game.m))
    kept: list[int] = []
    for k, source in enumerate(sources):
        if kept and source is sources[kept[-1]]:  # the game has a range as two opposite rows
            lower[k] = -upper[kept.pop()]
        if id(source) not in variables:
            kept.append(k)
    flips = np.array([getattr(sources[k], "upper", 0) is None for k in kept], dtype=bool)
    matrix = sp.hstack([-game.R_x, game.R], format="csr")[np.array(kept, dtype=int)]
    lower, upper = lower[kept], upper[kept]
    sides = Box(np.where(flips, -upper, lower), np.where(flips, -lower, upper))
    return scale(matrix, 1.0 - 2 * flips, None), sides, [sources[k] for k in kept]


def _names(components: list[Any], first: list[int]) -> list[str]:
    """A different word for each. Where two want the same, those in `first` have the right."""
    names: dict[int, str] = {}
    taken: set[str] = set()
    for k in dict.fromkeys([*first, *range(len(components))]):
        component = components[k]
        parent = getattr(component, "parent_component", lambda: None)()
        name = full = _plain(component.name)
        if parent is not None and parent.name in _FROM_A_FILE and type(component.index()) is str:
            name = _plain(component.index())
        copies = 1
        while name in taken:
            name, copies = full if copies == 1 else f"{full}_{copies}", copies + 1
        names[k] = name
        taken.add(name)
    return [names[k] for k in range(len(components))]


def _plain(name: str) -> str:
    """One word, which no reader takes for a comment, a key or a marker."""
    word = "".join(c if c.isprintable() and not c.isspace() else "_" for c in name)
    return word if word and word[0] not in "*$#@'" else f"_{word}"
