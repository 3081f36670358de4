"""Linear programs by HiGHS, within a solve's time limit."""

import threading
from concurrent.futures import Future, wait
from typing import Any

from scipy.optimize import linprog

from pyomo_bighype.equilibrium.watch import Watch
from pyomo_bighype.game.arrays import Array

_EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_QUICK_VARIABLES = 3000


def linear_program(watch: Watch, cost: Array, **program: Any) -> Any:
    """The vertex that `linprog` finds. HiGHS does not see Ctrl-C, so a large one runs aside."""
    watch.poll()
    options = {**_EXACT, "time_limit": min(max(watch.remaining, 0.01), 1e9)}
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(linprog(cost, method="highs-ds", options=options, **program))
        except Exception as error:  # raised again in the thread that waits
            result.set_exception(error)

    if len(cost) <= _QUICK_VARIABLES:
        run()
    else:
        threading.Thread(target=run, name="bighype-highs").start()
    while not wait([result], timeout=0.05).done:
        watch.poll()
    watch.poll()
    return result.result()
