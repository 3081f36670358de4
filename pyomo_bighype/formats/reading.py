"""`read_mps`."""

import math
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo import core as pyo
from pyomo.core.expr import LinearExpression

from pyomo_bighype.formats.auxiliary import Auxiliary, beside
from pyomo_bighype.formats.instance import Instance, read_instance
from pyomo_bighype.formats.text import FormatError, quoted
from pyomo_bighype.modeling.players import Follower
from pyomo_bighype.numerics.arrays import Box
from pyomo_bighype.process import reading


def read_mps(path: str | PathLike[str], aux: str | PathLike[str] | None = None) -> Any:
    """A problem in MibS's MPS + AUX format, as a Pyomo model.

    The leader has `m.x[column]`, `m.constraints[row]` and `m.objective`. The follower has
    `m.follower.y[column]`, `m.follower.constraints[row]` and `m.follower.objective`. Without `aux`,
    the AUX file is looked for beside the MPS file. Either may be packed by gzip. A file with a
    fault, or with more than 100 MB of text, raises a `BilevelError` that names it and the cause.
    """
    path = Path(path)
    with reading:
        instance = read_instance(path)
        follower = Auxiliary(_found_beside(path) if aux is None else Path(aux))
        if follower.budget is not None:
            instance = _interdicted(instance, follower, path)
        columns, rows = follower.places(instance.columns, instance.rows)
        if follower.budget is not None and len(columns) != len(follower.prices):
            raise FormatError(f"{path}: with IC and IB, LC must list each of its columns.")
        model = pyo.ConcreteModel(follower.name or instance.name or path.stem)
        model.follower = Follower()
        variables = _add_variables(model, instance, columns, path)
        leaders = sorted(set(range(len(instance.rows))) - set(rows))
        _add_rows(model, instance, leaders, variables)
        _add_rows(model.follower, instance, rows, variables)
        model.objective = pyo.Objective(
            expr=_sum(instance.cost.tolist(), variables, instance.offset),
            sense=pyo.maximize if instance.maximises else pyo.minimize,
        )
        model.follower.objective = pyo.Objective(
            expr=_sum(follower.costs, [variables[j] for j in columns]),
            sense=pyo.maximize if follower.maximises else pyo.minimize,
        )
    return model


def _found_beside(path: Path) -> Path:
    names = beside(path)
    for name in names:
        if name.is_file():
            return name
    raise FormatError(f"{path}: there is no {names[0].name} beside it. Give the AUX file's path.")


def _interdicted(own: Instance, follower: Auxiliary, path: Path) -> Instance:
    """The follower's problem with a binary x_j for each y_j, a budget, and y_j + u_j x_j <= u_j."""
    count, upper = len(own.columns), own.bounds.upper
    follower.require_prices(count)
    for j in np.flatnonzero(np.isinf(upper))[:1]:
        raise FormatError(
            f"{path}: column {quoted(own.columns[j])} has no upper bound, which interdiction "
            "needs. Give it one in BOUNDS."
        )
    blocks = [
        [sp.csr_array([follower.prices]), None],
        [None, own.matrix],
        [sp.diags_array(upper), sp.eye_array(count)],
    ]
    added = ["budget", *(f"interdict_{name}" for name in own.columns)]
    while not set(added).isdisjoint(own.rows):
        added = [f"{name}_" for name in added]
    return replace(
        own,
        columns=own.columns * 2,
        rows=[added[0], *own.rows, *added[1:]],
        cost=np.r_[np.zeros(count), -own.cost],
        offset=-own.offset,
        matrix=sp.block_array(blocks, format="csr"),
        sides=Box(
            np.r_[-np.inf, own.sides.lower, np.full(count, -np.inf)],
            np.r_[follower.budget, own.sides.upper, upper],
        ),
        bounds=Box(np.r_[np.zeros(count), own.bounds.lower], np.r_[np.ones(count), upper]),
        integer=np.r_[np.ones(count, dtype=bool), own.integer],
    )


def _add_variables(model: Any, instance: Instance, followers: list[int], path: Path) -> list[Any]:
    """Returns the variable of each column."""
    names = instance.columns
    variables: dict[int, Any] = {}
    leaders = sorted(set(range(len(names))) - set(followers))
    for block, label, columns in ((model, "x", leaders), (model.follower, "y", followers)):
        index = [names[j] for j in columns]
        if len(set(index)) < len(index):
            raise FormatError(f"{path}: with IC and IB, LC counts its columns from {len(index)}.")
        block.add_component(label, component := pyo.Var(index))
        variables |= dict(zip(columns, component.values()))
    for j, (lower, upper) in enumerate(np.transpose(instance.bounds).tolist()):
        whole = pyo.Binary if (lower, upper) == (0, 1) else pyo.Integers
        variables[j].domain = whole if instance.integer[j] else pyo.Reals
        variables[j].bounds = _finite(lower), _finite(upper)
    return [variables[j] for j in range(len(names))]


def _add_rows(block: Any, instance: Instance, rows: list[int], variables: list[Any]) -> None:
    matrix, sides = instance.matrix, np.transpose(instance.sides).tolist()
    block.constraints = pyo.Constraint([instance.rows[k] for k in rows])
    for k in rows:
        span = slice(matrix.indptr[k], matrix.indptr[k + 1])
        used = [variables[j] for j in matrix.indices[span].tolist()] or variables[:1]
        body, (lower, upper) = _sum(matrix.data[span].tolist(), used), sides[k]
        relation = (body, upper) if lower == upper else (_finite(lower), body, _finite(upper))
        block.constraints[instance.rows[k]] = relation


def _sum(factors: list[float], variables: list[Any], constant: float = 0.0) -> Any:
    """A sum without terms keeps one of factor zero, since Pyomo refuses a row of constants."""
    terms = [term for term in zip(factors, variables) if term[0]] or [(0.0, variables[0])]
    factors, variables = map(list, zip(*terms))
    return LinearExpression(constant=constant, linear_coefs=factors, linear_vars=variables)


def _finite(end: float) -> float | None:
    return end if math.isfinite(end) else None
