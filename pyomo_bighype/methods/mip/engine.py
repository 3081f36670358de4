"""What Gurobi and SCIP have in common: a run that logs, stops on Ctrl-C and reports alike."""

import os
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.methods.mip.program import Program
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import Timer

KEPT_SOLUTIONS = 3
# The solvers' tolerances on the objective are absolute, and a scaled game's is often small.
OBJECTIVE_WEIGHT = 100.0


class Unavailable(BilevelError):
    """This solver cannot take the program, though the other may."""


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
    program: Program
    gap: float
    start: Array | None
    is_careful: bool  # slower settings, for a second opinion
    nodes: int | None  # the most
    options: Mapping[str, Any]
    threads: int | None


class Run(NamedTuple):
    status: Status
    solutions: list[Array]  # the best first
    objective: float | None
    bound: float
    gap: float  # the relative gap that was asked for, after the user's own solver options
    nodes: int


class Engine:
    """One solver on one program."""

    title: str
    package: str

    def __init__(self, timer: Timer) -> None:
        self.timer = timer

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
        """Load and solve within the seconds. With `speaks`, the log goes to the watch."""
        end = self.timer.elapsed + seconds
        with tempfile.TemporaryDirectory() if speaks else nullcontext() as folder:
            log = Path(folder, "solver.log") if folder else None
            try:
                with self.timer("set-up"):
                    self.load(request, log)
                with self.timer(self.title):
                    interrupted = self._wait(max(end - self.timer.elapsed, 0.0), log)
                run = self.result()
            finally:
                self.close()
        return run._replace(status=Status.INTERRUPTED) if interrupted else run

    def _wait(self, seconds: float, log: Path | None) -> bool:
        """Python sees Ctrl-C only between its own instructions, so it waits beside the solver."""
        job, interrupted, shown = _workers(os.getpid()).submit(self.optimise, seconds), False, 0
        try:
            while True:
                try:
                    finished = wait([job], 0.05).done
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
                wait([job], 0.05)
        job.result()
        return interrupted

    def _relay(self, log: Path, shown: int) -> int:
        with log.open("rb") as file:
            file.seek(shown)
            lines = file.read().split(b"\n")[:-1]
        for line in lines:
            self.timer.say(line.decode(errors="replace").rstrip())
        return shown + sum(len(line) + 1 for line in lines)


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """Threads that last, since SCIP crashes once some dozens of different ones have called it.

    A forked process has none of its parent's threads, and so needs its own.
    """
    return ThreadPoolExecutor(16, "bighype.mip")
