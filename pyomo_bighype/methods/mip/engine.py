"""What the solvers have in common: a run that logs, stops on Ctrl-C and reports alike."""

import tempfile
from collections.abc import Mapping
from concurrent.futures import wait
from contextlib import nullcontext
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_bighype.errors import BilevelError, OptionError
from pyomo_bighype.methods.mip.program import Program
from pyomo_bighype.methods.mip.workers import submit
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import Timer

KEPT_SOLUTIONS = 3
# The solvers' tolerances on the objective are absolute, and a scaled game's is often small.
OBJECTIVE_WEIGHT = 100.0
_POLLING_SECONDS = 0.05


class Unavailable(BilevelError):
    """This solver cannot take the program, though another may. `remedy` is for the user."""

    def __init__(self, reason: str, remedy: str = "rescale the model, or choose another solver"):
        super().__init__(reason)
        self.remedy = remedy


class Status(Enum):
    """What a solver claims."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "infeasible or unbounded"
    TIME_LIMIT = "time limit"
    OTHER_LIMIT = "limit"
    INTERRUPTED = "interrupted"
    STALLED = "no bound"
    FAILED = "numerical trouble"


class Request(NamedTuple):
    """One solve. The user's objective is `objective_scale` times the program's, sign included."""

    program: Program
    gap: float
    start: Array | None
    is_careful: bool  # slower settings, for a second opinion
    nodes: int | None  # the most
    options: Mapping[str, Any]  # the user's, in the user's units
    threads: int | None
    objective_scale: float = 1.0


class Run(NamedTuple):
    """The gaps are those that were asked for, after the user's own solver options."""

    status: Status
    solutions: list[Array]  # the best first
    objective: float | None
    bound: float
    gap: float
    nodes: int
    absolute_gap: float = 0.0


class Engine:
    """One solver on one program. It minimises `OBJECTIVE_WEIGHT` times the program's objective."""

    title: str
    package: str
    # Options that are a value of the objective, or a difference of two, as `_plain` spells them.
    objective_values: tuple[str, ...] = ()
    objective_differences: tuple[str, ...] = ()

    def __init__(self, timer: Timer) -> None:
        self.timer = timer

    @classmethod
    def takes(cls, program: Program) -> bool:
        """Whether the solver can express the program."""
        return True

    def load(self, request: Request, log: Path | None) -> None:
        raise NotImplementedError

    def optimise(self, seconds: float) -> None:
        """Runs in a thread of its own."""
        raise NotImplementedError

    def interrupt(self) -> None:
        raise NotImplementedError

    def result(self) -> Run:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def run(self, request: Request, seconds: float, speaks: bool) -> Run:
        """Load and solve within the seconds. With `speaks`, the log goes to the timer's."""
        end = self.timer.elapsed + seconds
        request = request._replace(options=self._converted(request))
        with tempfile.TemporaryDirectory() if speaks else nullcontext() as folder:
            own_log = option_value(request.options, "logfile")
            log = Path(own_log) if own_log else Path(folder, "solver.log") if folder else None
            try:
                with self.timer("set-up"):
                    self.load(request, log)
                with self.timer(self.title):
                    seconds = max(end - self.timer.elapsed, 0.0)
                    interrupted = self._wait(seconds, log if speaks else None)
                run = self.result()
            finally:
                self.close()
        return run._replace(status=Status.INTERRUPTED) if interrupted else run

    def _converted(self, request: Request) -> dict[str, Any]:
        """The user's options, with those on the objective in the solver's units and sense."""
        options, factor = dict(request.options), OBJECTIVE_WEIGHT / request.objective_scale
        for name, value in options.items():
            is_value = _plain(name) in self.objective_values
            if is_value or _plain(name) in self.objective_differences:
                try:
                    options[name] = float(value) * (factor if is_value else abs(factor))
                except (TypeError, ValueError) as error:
                    raise OptionError(
                        f"{self.title}'s '{name}' cannot be {value!r}: give a number."
                    ) from error
        return options

    def _wait(self, seconds: float, log: Path | None) -> bool:
        """Python sees Ctrl-C only between its own instructions, so it waits beside the solver."""
        shown = log.stat().st_size if log is not None and log.exists() else 0
        job, interrupted = submit(lambda: self.optimise(seconds)), False
        try:
            while True:
                try:
                    finished = wait([job], _POLLING_SECONDS).done
                    if log is not None and log.exists():
                        shown = self._relay(log, shown)
                    if finished:
                        break
                    if interrupted:
                        self.interrupt()
                except KeyboardInterrupt:
                    interrupted = True
        finally:
            while not job.done():  # the solver's memory must outlive its run
                self.interrupt()
                wait([job], _POLLING_SECONDS)
        job.result()
        return interrupted

    def _relay(self, log: Path, shown: int) -> int:
        with log.open("rb") as file:
            file.seek(shown)
            lines = file.read().split(b"\n")[:-1]
        for line in lines:
            self.timer.say(line.decode(errors="replace").rstrip())
        return shown + sum(len(line) + 1 for line in lines)


def option_value(options: Mapping[str, Any], name: str) -> Any:
    """The value of an option, however its name is capitalised, or None."""
    return next((value for key, value in options.items() if _plain(key) == _plain(name)), None)


def _plain(name: str) -> str:
    return name.lower().replace("_", "")
