"""Chooses the solver for each run, and puts another in the place of one that cannot run."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.methods.mip.engine import Engine, Request, Run, Status, Unavailable
from pyomo_bighype.methods.mip.highs import Highs, has_wide_sets
from pyomo_bighype.methods.mip.program import Program
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import Timer

_KEPT_SHARE, _KEPT_SECONDS = 0.05, 2.0  # of the time that is left, the lesser is kept for checks
_NODES_OF_A_CHECK = 5000


class Portfolio:
    """`engines` are in the order of preference. `title` names the one that ran last."""

    def __init__(self, engines: Sequence[type[Engine]], config: Any, timer: Timer) -> None:
        self._engines, self._config, self._timer = list(engines), config, timer
        self.title: str | None = None
        self.notes: list[str] = []

    def able(self, program: Program) -> list[type[Engine]]:
        """The engines for this program, in order. HiGHS is last where it would branch slowly."""
        able = [engine for engine in self._engines if engine.takes(program)]
        is_slow = Highs in able and has_wide_sets(program)
        return sorted(able, key=lambda engine: is_slow and engine is Highs)

    def solve(
        self, program: Program, seconds: float, scale: float, unit: float, *,
        start: Array | None = None, nodes: int | None = None, is_careful: bool = False,
        choice: int = 0,
    ) -> Run:  # fmt: skip
        """Run the engine of rank `choice`, with the objective measured in `unit`.

        The user's objective is `scale` times the program's, sign included.
        """
        timer, config, scaled = self._timer, self._config, program.copy()
        scaled.objective = {key: factor / unit for key, factor in program.objective.items()}
        for engine in (able := self.able(program)[choice:]):
            options = options_for(engine, config)
            request = Request(
                scaled, config.mip_gap, start, is_careful, nodes, options, config.threads,
                unit * scale,
            )  # fmt: skip
            left = timer.remaining - min(_KEPT_SHARE * timer.remaining, _KEPT_SECONDS)
            try:
                run = engine(timer).run(request, min(seconds, left), bool(config.tee))
            except Unavailable as error:
                self._replace(engine, able[able.index(engine) + 1 :], error)
                continue
            self.title = engine.title
            timer.counts["nodes"] += run.nodes
            timer.counts["solver runs"] += 1
            if unused := set(config.solver_options) - set(options):
                self._note(f"{engine.title} ran without {', '.join(sorted(unused))}.")
            is_stalled = run.status is Status.OTHER_LIMIT and nodes and run.nodes >= nodes
            return run._replace(
                status=Status.STALLED if is_stalled else run.status,
                bound=unit * run.bound,
                absolute_gap=unit * run.absolute_gap,
            )
        return Run(Status.FAILED, [], None, -math.inf, 0.0, 0)

    def is_infeasible(self, program: Program) -> bool:
        """A silent run without the user's options, whose claim serves only for a message."""
        timer = self._timer
        timer.poll()
        request = Request(program, 0.0, None, False, _NODES_OF_A_CHECK, {}, self._config.threads)
        for engine in self.able(program):
            with suppress(Unavailable):
                status = engine(timer).run(request, timer.remaining, False).status
                if status is Status.INTERRUPTED:
                    raise KeyboardInterrupt
                return status is Status.INFEASIBLE
        return False

    def _replace(self, engine: type[Engine], rest: list[type[Engine]], error: Unavailable) -> None:
        """Once one solver has run, a failure of a second opinion is no news."""
        if rest:
            self._engines.remove(engine)
        if self.title is not None:
            return
        if not rest:
            raise BilevelError(f"{error}: {error.remedy}.") from error
        self._note(f"{error}, so {rest[0].title} took its place.")

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
            self._timer.say(note)


def options_for(engine: type[Engine], config: Any) -> dict[str, Any]:
    """The user's `solver_options`. Where any solver may run, each gets those spelled its way."""
    options = dict(config.solver_options)
    if config.solver != "auto":
        return options
    return {name: value for name, value in options.items() if _owner(name) == engine.title}


def _owner(option: str) -> str:
    return "SCIP" if "/" in option else "HiGHS" if Highs.knows(option) else "Gurobi"
