"""Ways to state that a row's slack or its multiplier is zero, in a `Program`."""

import math

from pyomo_bighype.methods.mip.program import Label, Program, Row, add_to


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
    if len(slack) == 1 and key:
        column = key[0]
    else:
        column = program.define(Label("slack", k), slack)
        program.lower[column] = 0.0
    program.exclusive[k] = (column, program.multipliers[k])
