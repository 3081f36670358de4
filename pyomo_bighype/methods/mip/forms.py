"""Linear rows and sets that state complementarity, or a product, in a `Program`."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

from pyomo_bighype.methods.mip.program import LARGE, Label, Program, Row, add_to
from pyomo_bighype.numerics.arrays import Box


def add_big_m(program: Program, k: int, slack_M: float, multiplier_M: float) -> None:
    """slack <= slack_M (1 - binary) and multiplier <= multiplier_M binary."""
    program.binaries[k] = binary = program.add_column(Label("binary", k), 0.0, 1.0, True)
    slack = add_to({(binary,): slack_M} if slack_M else {}, program.slacks[k])
    pull = add_to({(program.multipliers[k],): 1.0}, {(binary,): -multiplier_M})
    program.rows.append(Row(slack, -math.inf, slack_M, Label("slack_limit", k)))
    program.rows.append(Row(pull, -math.inf, 0.0, Label("multiplier_limit", k)))


def add_sos1(program: Program, k: int) -> None:
    """A special ordered set. A variable with a bound of zero is its own slack."""
    slack = program.slacks[k]
    key = next(iter(slack), ())
    if len(slack) == len(key) == 1:
        column = key[0]
    else:
        column = program.define(Label("slack", k), slack)
        program.lower[column] = 0.0
    program.exclusive[k] = (column, program.multipliers[k])


def envelope(
    key: tuple[int, ...], column: int, lower: Sequence[float], upper: Sequence[float]
) -> Iterator[Row]:
    """McCormick's rows for a column w that stands for the product u v. Huge bounds give none.

    (u - a) (v - b) has a known sign for each bound a of u and each bound b of v.
    """
    u, v = key
    for (a, first), (b, second) in product(*(((lower[j], 1), (upper[j], -1)) for j in key)):
        if max(abs(a), abs(b)) <= LARGE:
            terms = add_to({(column,): 1.0, (): a * b, (u,): -b}, {(v,): -a})
            sides = (0.0, math.inf) if first == second else (-math.inf, 0.0)
            yield Row({k: c for k, c in terms.items() if c}, *sides, Label("envelope", column))


def binary_columns(program: Program) -> set[int]:
    """The columns that have two whole values at most."""
    domains = enumerate(zip(program.lower, program.upper, program.is_integer))
    return {j for j, (lower, upper, is_integer) in domains if is_integer and upper - lower <= 1}


def replace_binary_products(program: Program, bounds: Box | None = None) -> None:
    """Where every product has a binary factor, state them all exactly by linear rows.

    An envelope does that if the other factor is bounded, and two special ordered sets otherwise.
    Given `bounds` that hold for the columns, it uses those, and envelopes alone.
    """
    parts = [program.objective, *(row.terms for row in program.rows)]
    keys = sorted({key for terms in parts for key in terms if len(key) == 2})
    lower, upper = bounds or (program.lower, program.upper)
    binaries = binary_columns(program)
    wide = {key for key in keys if any(max(-lower[j], upper[j]) > LARGE for j in key)}
    if not keys or any(map(binaries.isdisjoint, keys)) or (wide and bounds):
        return
    columns = {
        key: program.add_column(Label("product", number), -math.inf, math.inf)
        for number, key in enumerate(keys)
    }
    program.objective, *rest = (
        {(columns[key],) if key in columns else key: a for key, a in terms.items()}
        for terms in parts
    )
    program.rows = [row._replace(terms=terms) for row, terms in zip(program.rows, rest)]
    for key, column in columns.items():
        program.definitions[column] = {key: 1.0}
        program.rows += envelope(key, column, lower, upper)
        if key in wide:
            _add_cases(program, column, *(key if key[0] in binaries else key[::-1]))


def _add_cases(program: Program, column: int, binary: int, other: int) -> None:
    """For each value a of the binary: it has the other value, or the product is a times `other`."""
    label, ends = program.labels[column], (program.lower[binary], program.upper[binary])
    for value, rest, sign in ((*ends, -1.0), (*ends[::-1], 1.0)):
        holds = program.define(label, add_to({(binary,): sign}, {(): -sign * rest}))
        program.lower[holds], program.upper[holds] = 0.0, 1.0
        error = program.define(label, add_to({(column,): 1.0}, {(other,): -value}))
        program.exclusive[~error] = (holds, error)
