"""Runs a CasADi function's instructions on NumPy arrays, one entry for each occurrence.

CasADi's own `map` spends more on each call than a small term takes. For thousands of occurrences
this is several times faster.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pyomo_bighype.numerics.arrays import Array

_BLOCK = 8192  # occurrences at a time, which stay in the processor's cache


@cache
def _operations() -> dict[int, Callable[..., Any]]:
    import casadi

    same = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "fabs")
    inverse = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    by_name: dict[str, Callable[..., Any]] = {
        "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide,
        "neg": np.negative, "sq": np.square, "pow": np.power, "constpow": np.power,
        "inv": np.reciprocal, "twice": lambda a: a + a,
        "lt": lambda a, b: 1.0 * (a < b), "le": lambda a, b: 1.0 * (a <= b),
        "not": lambda a: 1.0 * (a == 0), "if_else_zero": lambda a, b: np.where(a, b, 0.0),
        **{name: getattr(np, name) for name in same},
        **{f"a{name}": getattr(np, f"arc{name}") for name in inverse},
    }  # fmt: skip
    return {getattr(casadi, f"OP_{name.upper()}"): call for name, call in by_name.items()}


def vectorised(
    function: Any, count: int, inputs: list[Array], outputs: list[Array]
) -> Callable[[], None] | None:
    """A call that reads `inputs` and fills `outputs`. None if an instruction is unknown."""
    import casadi

    sources, targets = ([a.reshape(count, -1).T for a in arrays] for arrays in (inputs, outputs))
    operations, numbers = _operations(), range(function.n_instructions())
    tape = [
        (function.instruction_id(k), function.instruction_input(k), function.instruction_output(k))
        for k in numbers
    ]
    constants = [np.float64(function.instruction_constant(k)) for k in numbers]
    load, store, constant = casadi.OP_INPUT, casadi.OP_OUTPUT, casadi.OP_CONST
    if not {code for code, _, _ in tape} <= {load, store, constant, *operations}:
        return None

    def run() -> None:
        work: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for start in range(0, count, _BLOCK):
                block = slice(start, start + _BLOCK)
                for (code, read, written), number in zip(tape, constants):
                    if code == store:
                        targets[written[0]][written[1], block] = work[read[0]]
                    elif code == load:
                        work[written[0]] = sources[read[0]][read[1], block]
                    elif code == constant:
                        work[written[0]] = number
                    else:
                        work[written[0]] = operations[code](*[work[i] for i in read])

    return run
