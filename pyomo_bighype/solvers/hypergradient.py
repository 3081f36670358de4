"""`SolverFactory("bighype")`."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.var import VarData

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.loader import Loader
from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.incumbents import Milestone, Progress
from pyomo_bighype.methods.search import Settings
from pyomo_bighype.methods.solve import Outcome, solve_game, stopped_message
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.ranks import Ranks
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.parallel.agreement import require_same_values
from pyomo_bighype.parallel.session import (
    is_communicator,
    read_part,
    require_same_options,
    together,
)
from pyomo_bighype.solvers.answer import Answer
from pyomo_bighype.solvers.options import hypergradient_options, search_options
from pyomo_bighype.solvers.ppg_options import search_method
from pyomo_bighype.solvers.progress import showing_progress
from pyomo_bighype.solvers.protocol import Solver

_NAMED = 20  # variables in the log
_HEADER = f"{'iter':>6} {'start':>5} {'objective':>17} {'mu':>8} {'inner':>6} {'time':>8}"


class Iteration(NamedTuple):
    """One step of the leader, as a callback and the history get it.

    `number`, `start`, `objective`, `mu`, `inner_iterations` and `time` are the columns of the log,
    so the objective is not a verified one. `x` is the decision, in the order of `extract(model).x`.
    Only a callback sees it; the history has None.
    """

    number: int
    start: int
    objective: float
    mu: float
    inner_iterations: int
    time: float
    x: Array | None


class LocalOptimum:
    """A verified point that one of the starts ended at, with the leader's `objective`."""

    def __init__(
        self,
        objective: float,
        problem: Problem,
        point: Point,
        duals: tuple[Array, Array] | None = None,
    ) -> None:
        self.objective, self._problem, self._point, self._duals = objective, problem, point, duals

    @property
    def x(self) -> ComponentMap:
        """The leader's decision, as a `ComponentMap` from variables to values."""
        return ComponentMap(self._problem.decision(self._point))

    def load(self) -> None:
        """Put the whole point into the model."""
        Loader(self._problem, self._point, leader_duals=self._duals).load_solution()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(objective={self.objective:.10g})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result keeps its figures, and leaves the model behind."""
        return SimpleNamespace, (), {k: v for k, v in vars(self).items() if k[0] != "_"}


class PaperResult(LocalOptimum):
    """Where the iterations of `method="ppg"` ended, before any further descent."""

    def __init__(self, reached: Milestone, problem: Problem) -> None:
        super().__init__(problem.sense * reached.objective, problem, problem.prepare(reached.point))
        self.iterations, self.time = reached.iterations, reached.time


class HypergradientSolver(Solver):
    """Projected hypergradient descent on a model with `Follower` blocks."""

    CONFIG = hypergradient_options()

    def speaks(self, config: Any) -> bool:
        return config.comm is None or config.comm.rank == 0

    @contextmanager
    def preparing(self, *layers: Mapping[str, Any]) -> Iterator[None]:
        try:
            yield
        except Exception:  # the other ranks may be waiting in `answer`
            comm = self.config.comm
            for layer in (self.config.solver_options, *layers):
                for options in (layer.get("options"), layer.get("solver_options"), layer):
                    comm = options.get("comm", comm) if isinstance(options, Mapping) else comm
            with together(comm if is_communicator(comm) else None, Timer(), "solve"):
                raise

    def read(self, model: Any, ranks: Ranks, timer: Timer) -> Problem:
        return read_part(model, ranks, poll=timer.poll)

    def search(
        self, problem: Problem, config: Any, timer: Timer, observe: Callable[[Progress], None]
    ) -> Outcome:
        given, method = first_values(problem, config), search_method(config)
        return solve_game(problem.game, given, settings_of(config), timer, observe, method)

    def answer(self, model: Any, config: Any, timer: Timer) -> Answer:
        history: list[Iteration] = []
        problem = None
        with together(config.comm, timer, "solve") as ranks, showing_progress(timer, config):
            try:
                if ranks.size > 1:
                    require_same_options(ranks, search_options(config))
                with timer("extraction"):
                    problem = self.read(model, ranks, timer)
                timer.orient(problem.sense)
                outcome = self.search(problem, config, timer, _log(problem, config, timer, history))
            except (OutOfTime, KeyboardInterrupt) as stop:
                termination = (
                    Termination.TIME_LIMIT
                    if isinstance(stop, OutOfTime)
                    else Termination.INTERRUPTED
                )
                problem = None
                outcome = Outcome(termination, stopped_message(termination, False), [], [], {})
            outcome = _agreed(ranks, outcome)
            optima: list[LocalOptimum] = []
            notes = outcome.notes
            info: dict[str, Any] = dict.fromkeys(("strategy", "stationarity", "ppg")) | outcome.info
            if problem is not None:
                notes = problem.notes + notes
                for value, point in outcome.optima:
                    point = problem.prepare(point)
                    duals = None if optima else outcome.duals
                    value = problem.objective_at(point, value)
                    optima.append(LocalOptimum(value, problem, point, duals))
                if config.method == "ppg" and optima:  # a limit may have ended those iterations
                    last = Milestone(*outcome.optima[0], len(history), timer.elapsed)
                    info["ppg"] = PaperResult(info["ppg"] or last, problem)
        info |= {"history": history, "local_optima": optima, "notes": notes}
        answer = Answer(
            outcome.termination, " ".join([outcome.message, *notes]), problem, info=info
        )
        if optima:
            answer.objective, answer.point = optima[0].objective, outcome.optima[0][1]
            answer.leader_duals = outcome.duals
        return answer


def first_values(problem: Problem, config: Any) -> Array:
    """The user's start for x, with NaN for none."""
    if not config.warmstart:
        return np.full(problem.game.m, np.nan)
    require_same_values(problem)
    return current(problem.x)


def settings_of(config: Any) -> Settings:
    return Settings(config.starts, config.seed, config.max_iterations)


def _log(
    problem: Problem, config: Any, timer: Timer, history: list[Iteration]
) -> Callable[[Progress], None]:
    """Open the log, and return the function that notes each iteration."""
    game, ranks = problem.game, problem.game.ranks

    def observe(step: Progress) -> None:
        objective = problem.sense * step.objective
        row = Iteration(
            len(history), step.start, objective, step.mu, step.inner_iterations, step.time, None
        )
        history.append(row)
        timer.report(step.objective, is_verified=False)
        if config.tee:
            if not row.number:
                timer.say(_HEADER)
            timer.say(
                f"{row.number:6} {row.start:5} {objective:17.10g} {row.mu:8.1e} "
                f"{row.inner_iterations:6} {row.time:8.2f}"
            )
        if config.callback is not None:
            try:
                config.callback(row._replace(x=problem.as_stated(step.x)))
            except KeyboardInterrupt as interrupt:
                ranks.stop(interrupt)

    followers, n = ranks.sum((len(problem.followers), game.n))
    where = f" on {ranks.size} ranks" * (ranks.size > 1)
    who = f"{followers} follower{'s' * bool(followers != 1)}"
    timer.say(f"bighype: {who} with {n} variables{where}, a leader with {game.m}")
    if config.tee and (decisions := _decisions(problem)):
        timer.say(f"The leader decides {decisions}")
    return observe


def _decisions(problem: Problem) -> str:
    """The names of the leader's Vars without their indices, in which a follower's stands out."""
    owned = {
        id(v.parent_component()): v.parent_component() for v in problem.x if isinstance(v, VarData)
    }
    names = list(dict.fromkeys(re.sub(r"\[.*?\]", "[*]", var.name) for var in owned.values()))
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _agreed(ranks: Ranks, outcome: Outcome) -> Outcome:
    """The outcome in the words of rank 0, once it is certain that all ranks have reached it."""
    ranks.finish()
    reached = outcome.termination, [(value, point.x.tobytes()) for value, point in outcome.optima]
    theirs, message, notes = ranks.first((reached, outcome.message, outcome.notes))
    if theirs != reached:
        raise BilevelError(
            "The search has ended at another decision than on rank 0. Run all ranks with the "
            "same versions of the packages, on processors of one kind."
        )
    return outcome._replace(message=message, notes=notes)
