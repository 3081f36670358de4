"""Hands programs to the first solver that takes them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.methods.integer.conditioning import conditioned, is_empty, polished, wide_rows
from pyomo_bighype.methods.integer.lazy import LAZY, Separator
from pyomo_bighype.methods.integer.milp import ROW_TOLERANCE, Milp
from pyomo_bighype.methods.integer.tree import Tree
from pyomo_bighype.methods.mip.engine import Engine, Request, Run, Status, Unavailable
from pyomo_bighype.methods.mip.portfolio import options_for
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import OutOfTime, Timer

# Of the time that is left, the lesser is kept to put a master's last points to the followers.
_KEPT_SHARE, _KEPT_SECONDS = 0.05, 2.0
_RELATIVE = 1e-9  # of the terms of a cost, within which two costs are equal


class Minimum(NamedTuple):
    status: Status
    z: Array | None = None


class Runner:
    """`engines` are in order of preference. `notes` say which of them had to give way."""

    def __init__(self, engines: Sequence[type[Engine]], config: Any, timer: Timer) -> None:
        self.engines, self.timer, self._config = list(engines), timer, config
        self.title = self.engines[0].title  # of the solver that ran the last master problem
        self.notes: list[str] = []

    def is_lazy(self, is_bare: bool) -> bool:
        """Whether a master problem can have lazy rows. A bare one has little else."""
        fits_tree = is_bare and not self._config.solver_options
        return fits_tree or any(engine in LAZY for engine in self.engines)

    def master(
        self, milp: Milp, gap: float, scale: float, separator: Separator | None, is_careful: bool
    ) -> Run:
        """A run with the user's options, whose objective is `scale` times that of `milp`."""
        self.timer.counts["rounds"] += 1
        return self._run(milp, gap, is_careful, scale, separator)

    def minimum(self, milp: Milp, is_careful: bool = False) -> Minimum:
        """The optimum with no gap, at a point that meets the true rows.

        Where rounding spoils a solver's point, this branches on the integer column to blame.
        """
        best, least, parts = None, math.inf, [milp]
        while parts:
            part = parts.pop()
            run = self._run(part, 0.0, is_careful)
            if run.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if run.status is Status.TIME_LIMIT:
                raise OutOfTime
            if run.status is Status.INFEASIBLE or run.bound >= least:
                continue
            if run.status is Status.OPTIMAL:
                z = part.rounded(run.solutions[0])
                blamed = part.violated(z)
                if not part.integer.all():
                    z = polished(part, z, self.timer)
                if not len(part.violated(z)):
                    if (cost := float(part.cost @ z)) < least:
                        best, least = z, cost
                    if cost <= run.bound + cost_tolerance(part.cost, z):
                        continue
            else:
                z, blamed = part.rounded(np.zeros(part.width)), wide_rows(part)
            if (column := part.heaviest_integer(blamed)) is not None:
                parts += part.split(column, z[column])
            elif run.status is not Status.OPTIMAL or len(part.violated(z)):
                return Minimum(
                    Status.UNBOUNDED if run.status is Status.UNBOUNDED else Status.FAILED
                )
        return Minimum(Status.INFEASIBLE if best is None else Status.OPTIMAL, best)

    def _run(
        self, milp: Milp, gap: float, is_careful: bool,
        scale: float | None = None, separator: Separator | None = None,
    ) -> Run:  # fmt: skip
        """Only a master problem, which has a `scale`, gets the user's options."""
        timer = self.timer
        timer.poll()
        milp = conditioned(milp)
        if is_empty(milp):
            return Run(Status.INFEASIBLE, [], None, math.inf, gap, 0)
        program = milp.program()
        while able := [engine for engine in self.engines if engine.takes(program)]:
            engine = min(able, key=lambda engine: separator is not None and engine not in LAZY)
            options = {} if scale is None else options_for(engine, self._config)
            request = Request(
                program, gap, None, is_careful, None, options, self._config.threads, scale or 1.0
            )
            is_lazy = separator is not None and not len(milp.products)
            if is_lazy and separator:
                solver: Engine = LAZY.get(engine, Tree)(timer, separator)
            else:
                solver = engine(timer)
            seconds = timer.remaining
            if scale is not None and not is_lazy:
                seconds -= min(_KEPT_SHARE * seconds, _KEPT_SECONDS)
            try:
                run = solver.run(request, seconds, is_lazy and bool(self._config.tee))
            except Unavailable as error:
                others = [other for other in self.engines if other is not engine]
                if not any(other.takes(program) for other in others):
                    raise BilevelError(f"{error}: {error.remedy}.") from error
                self.engines = others
                separator = separator if self.is_lazy(is_bare=False) else None
                self._note(f"{error}, so another solver took its place.")
                continue
            if scale is not None:
                self.title = engine.title
                timer.counts["nodes"] += run.nodes
                if unused := set(self._config.solver_options) - set(options):
                    self._note(f"{engine.title} ran without {', '.join(sorted(unused))}.")
            # Gurobi gives an unbounded program the bound +inf.
            has_bound = run.status not in (Status.UNBOUNDED, Status.FAILED)
            return run if has_bound else run._replace(bound=-math.inf)
        raise BilevelError(
            "HiGHS takes a product only if one factor is an integer variable, and both have tight "
            "bounds. Give them such bounds, or use solver='gurobi' or solver='scip' "
            "(pip install 'pyomo-bighype[mip]')."
        )

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
            self.timer.say(note)


def cost_tolerance(cost: Array, z: Array) -> float:
    """For costs whose smallest coefficient is about 1. Terms that are zero buy nothing."""
    return ROW_TOLERANCE + _RELATIVE * float(np.abs(cost) @ np.abs(z))
