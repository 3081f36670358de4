"""Runs a CasADi function's instructions on NumPy arrays, one entry for each occurrence.

CasADi's own `map` spends more on each call than a small term takes. For thousands of occurrences
this is several times faster.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pyomo_bighype.game.arrays import Array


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
    operations, registers = _operations(), [np.float64(0)] * function.sz_w()
    steps: list[tuple[Any, Any, list[int]]] = []  # what to call, where it goes, on which registers
    for k in range(function.n_instructions()):
        code, read = function.instruction_id(k), function.instruction_input(k)
        written = function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            steps.append((None, targets[written[0]][written[1]], read))
        elif code in (casadi.OP_INPUT, casadi.OP_CONST):
            is_input = code == casadi.OP_INPUT
            value = (
                sources[read[0]][read[1]]
                if is_input
                else np.float64(function.instruction_constant(k))
            )
            steps.append((lambda value=value: value, written[0], []))
        elif code in operations:
            steps.append((operations[code], written[0], read))
        else:
            return None

    def run() -> None:
        work: list[Any] = registers.copy()
        with np.errstate(all="ignore"):
            for call, target, read in steps:
                if call is None:
                    target[:] = work[read[0]]
                else:
                    work[target] = call(*[work[i] for i in read])

    return run
