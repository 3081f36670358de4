"""The base of our solvers in Pyomo's current interface, `pyomo.contrib.solver`."""

import datetime
import difflib
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from pyomo_bighype._version import VERSION
from pyomo_bighype.errors import OptionError
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.process import rare_collections
from pyomo_bighype.solvers.answer import Answer

SOLVED = (Termination.LOCAL_OPTIMUM, Termination.GLOBAL_OPTIMUM)
_CONDITIONS = {
    Termination.LOCAL_OPTIMUM: TerminationCondition.convergenceCriteriaSatisfied,
    Termination.GLOBAL_OPTIMUM: TerminationCondition.convergenceCriteriaSatisfied,
    Termination.FEASIBLE: TerminationCondition.minStepLength,
    Termination.INFEASIBLE: TerminationCondition.provenInfeasible,
    Termination.NOT_FOUND: TerminationCondition.locallyInfeasible,
    Termination.UNBOUNDED: TerminationCondition.unbounded,
    Termination.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Termination.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Termination.INTERRUPTED: TerminationCondition.interrupted,
    Termination.FAILED: TerminationCondition.error,
}


class Solver(SolverBase):
    """A subclass declares `CONFIG` and implements `answer`, which must not change the model."""

    # Whether `solver_options` go to another solver, or are a place for our own options.
    forwards_solver_options = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**{key: options.pop(key) for key in ("name",) if key in options})
        self.config = self.configured(options)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the options' values, as their domains are functions that it cannot."""
        options = {name: value for name, value in self.config.items() if value is not None}
        options["solver_options"] = dict(self.config.solver_options)
        options["tee"] = [True if stream is sys.stdout else stream for stream in self.config.tee]
        return partial(type(self), name=self.name, **options), ()

    def answer(self, model: Any, config: Any, timer: Timer) -> Answer:
        raise NotImplementedError

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, VERSION.split(".")))

    def configured(self, *layers: Mapping[str, Any]) -> Any:
        """A copy of the solver's configuration. Each layer of options overrides those before."""
        config = self.config(preserve_implicit=True)
        for layer in ({"solver_options": dict(config.solver_options)}, *layers):
            options = dict(layer)
            nested = dict(options.pop("options", None) or {})
            if not self.forwards_solver_options:
                nested |= dict(options.pop("solver_options", None) or {})
                config.solver_options.reset()
            for key, value in (nested | options).items():
                self._set(config, key, value)
        return config

    def _set(self, config: Any, key: str, value: Any) -> None:
        if key not in config:
            close = difflib.get_close_matches(str(key), list(config), 1)
            remedy = f"Did you mean '{close[0]}'?" if close else f"It has {', '.join(config)}."
            raise OptionError(f"Solver '{self.name}' has no option '{key}'. {remedy}")
        try:
            config[key] = value
        except (ValueError, TypeError) as error:
            reason = str(error).strip().splitlines()[-1].strip()
            raise OptionError(f"Option '{key}' cannot be {value!r}: {reason}") from error

    def run(self, model: Any, config: Any) -> Answer:
        """Solve, log the summary, and load the point if there is one and that is wanted."""
        streams = config.tee if self.speaks(config) else []

        def say(line: str) -> None:
            for stream in streams:
                print(line, file=stream, flush=True)

        timer = Timer(config.time_limit, say, config.threads)
        answer = self.answer(model, config, timer)
        refuses = config.raise_exception_on_nonoptimal_result and answer.termination not in SOLVED
        if answer.point is not None and config.load_solutions and not refuses:
            with timer("loading"):
                answer.loader().load_solution()
        answer.info |= {
            "message": answer.message,
            "globally_optimal": answer.termination is Termination.GLOBAL_OPTIMUM,
            "wall_time": timer.elapsed,
            "seconds": dict(timer.seconds),
            "counts": dict(timer.counts),
        }
        say(answer.message)
        objective = "" if answer.objective is None else f"objective {answer.objective:.10g}, "
        say(f"Result: {answer.termination.value}, {objective}{timer.elapsed:.2f} s")
        if refuses:
            error = NoOptimalSolutionError()
            error.args = (f"{answer.message} {error}",)
            raise error
        return answer

    def speaks(self, config: Any) -> bool:
        """Whether this process writes the log."""
        return True

    @contextmanager
    def preparing(self, *layers: Mapping[str, Any]) -> Iterator[None]:
        """Surrounds the steps before `run`, in case other processes must hear of their errors."""
        yield

    @rare_collections
    def solve(self, model: Any, **options: Any) -> Any:
        with self.preparing(options):
            config = self.configured(options)
        started = datetime.datetime.now(datetime.UTC)
        answer = self.run(model, config)
        results = Results()
        results.termination_condition = _CONDITIONS[answer.termination]
        if answer.point is not None:
            solved = answer.termination in SOLVED
            results.solution_status = SolutionStatus.optimal if solved else SolutionStatus.feasible
        results.incumbent_objective, results.objective_bound = answer.objective, answer.bound
        results.solution_loader = answer.loader()
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config = config
        results.timing_info.start_timestamp = started
        results.timing_info.wall_time = answer.info["wall_time"]
        for key, value in answer.info.items():
            results.extra_info.declare(key, ConfigValue()).set_value(value)
        return results
