"""Our solvers behind `pyomo.environ.SolverFactory`.

Pyomo's own wrapper rejects options as keywords, keeps `options={}` for later solves, drops
`extra_info` and never says `locallyOptimal`.
"""

from contextlib import ExitStack
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.common.enums import SolverAPIVersion
from pyomo.common.errors import ApplicationError
from pyomo.core import maximize, minimize
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution
from pyomo.scripting.solve_config import default_config_block

from pyomo_bighype.errors import OptionError
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.modeling.internals import attach_symbols, parse_options, record_solution
from pyomo_bighype.process import rare_collections
from pyomo_bighype.solvers.answer import Answer
from pyomo_bighype.solvers.protocol import Solver

_STATUSES = {
    Termination.LOCAL_OPTIMUM: (SolverStatus.ok, TerminationCondition.locallyOptimal),
    Termination.GLOBAL_OPTIMUM: (SolverStatus.ok, TerminationCondition.optimal),
    Termination.FEASIBLE: (SolverStatus.warning, TerminationCondition.feasible),
    Termination.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Termination.NOT_FOUND: (SolverStatus.warning, TerminationCondition.noSolution),
    Termination.UNBOUNDED: (SolverStatus.warning, TerminationCondition.unbounded),
    Termination.TIME_LIMIT: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Termination.ITERATION_LIMIT: (SolverStatus.aborted, TerminationCondition.maxIterations),
    Termination.INTERRUPTED: (SolverStatus.aborted, TerminationCondition.userInterrupt),
    Termination.FAILED: (SolverStatus.error, TerminationCondition.error),
}
_SOLUTION_STATUSES = {
    Termination.GLOBAL_OPTIMUM: SolutionStatus.optimal,
    Termination.LOCAL_OPTIMUM: SolutionStatus.locallyOptimal,
    Termination.FEASIBLE: SolutionStatus.feasible,
}
_LISTED = 10_000
# Keywords that every legacy solver takes, about files that ours never write.
_ABOUT_FILES = ("solver_io", "keepfiles", "solnfile", "suffixes", "file_determinism")


class LegacySolver:
    """Wraps the `Solver` named by `wraps`."""

    wraps: type[Solver]

    def __init__(self, **options: Any) -> None:
        self.options = Bunch(**_as_dict(options.pop("options", None)))
        lenient, options = {"raise_exception_on_nonoptimal_result": False}, _translated(options)
        self._refusal: OptionError | None = None
        self._declared = options  # with `comm`, through which other ranks hear of a refusal
        try:
            self._solver = self.wraps(**lenient | options)
        except OptionError as error:
            # Pyomo's factory would swallow it, and call the solver unavailable.
            self._solver, self._refusal = self.wraps(**lenient), error
        self.name, self.config = self._solver.name, self._solver.config

    @rare_collections
    def solve(self, model: Any, **keywords: Any) -> Any:
        logfile, report = keywords.pop("logfile", None), keywords.pop("report_timing", False)
        given = [_as_dict(keywords.pop(key, None)) for key in ("options", "options_string")]
        layers = [_translated(layer) for layer in (self.options, *given, keywords)]
        with ExitStack() as files:
            with self._solver.preparing(self._declared, *layers):
                if self._refusal is not None:
                    raise self._refusal
                config = self._solver.configured(*layers)
                if logfile and self._solver.speaks(config):
                    log = files.enter_context(open(logfile, "w", encoding="utf-8"))
                    config.tee = [*config.tee, log]
            answer = self._solver.run(model, config)
        if report and self._solver.speaks(config):
            for phase, seconds in answer.info["seconds"].items():
                print(f"{seconds:10.2f} seconds for {phase}")
        return self._results(answer, config.load_solutions)

    def _results(self, answer: Answer, loaded: bool) -> Any:
        results = SolverResults()
        results.solver.name = self.name
        results.solver.status, results.solver.termination_condition = _STATUSES[answer.termination]
        results.solver.message = results.solver.termination_message = answer.message
        results.solver.wallclock_time = answer.info["wall_time"]
        vars(results)["extra_info"] = SimpleNamespace(**answer.info)  # not printed by `write`
        attach_symbols(results, None)
        if (problem := answer.problem) is None:
            return results
        results.problem.name = problem.model.name
        results.problem.sense = minimize if problem.sense > 0 else maximize
        for name, count in _counts(problem).items():
            setattr(results.problem, f"number_of_{name}", count)
        ends = (answer.bound, answer.objective)[:: int(problem.sense)]
        for name, end in zip(("lower_bound", "upper_bound"), ends):
            if end is not None:
                setattr(results.problem, name, end)
        if answer.point is None:
            return results
        status = _SOLUTION_STATUSES.get(answer.termination, SolutionStatus.stoppedByLimit)
        loader = answer.loader()
        duals, reduced_costs = loader.imported("dual"), loader.imported("rc")
        if not loaded:
            loader.warn_of_missing_values()
            _store_solution(results, status, loader.get_vars(), duals, reduced_costs)
        elif hasattr(problem.model, "solutions"):  # a block within a model has none
            record_solution(problem.model, status, duals, reduced_costs)
        return results

    @classmethod
    def api_version(cls) -> Any:
        return SolverAPIVersion.V1

    def __reduce__(self) -> tuple[Any, ...]:
        """The class is made at run time, so a pickle names the solver that it wraps."""
        state = {name: value for name, value in vars(self).items() if name != "config"}
        return _blank, (self.wraps,), state | {"options": dict(self.options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, options=Bunch(**state["options"]))
        self.config = self._solver.config

    def available(self, exception_flag: bool = True) -> bool:
        found = bool(self._solver.available())
        if exception_flag and not found:
            raise ApplicationError(f"Solver '{self.name}' needs pyomo-bighype[mip].")
        return found

    def license_is_valid(self) -> bool:
        return self.available(False)

    def version(self) -> tuple[int, ...]:
        return self._solver.version()

    def warm_start_capable(self) -> bool:
        return True

    def default_variable_value(self) -> None:
        return None

    def config_block(self, init: bool = False) -> Any:
        """The options of `pyomo solve`."""
        return default_config_block(self, init)[0]

    def set_options(self, options: Any) -> None:
        self.options.update({k: v for k, v in _as_dict(options).items() if v is not None})

    def __enter__(self) -> "LegacySolver":
        return self

    def __exit__(self, *exception: object) -> None:
        pass


@cache
def legacy_class(solver: type) -> type:
    """The class that offers a `Solver` in `pyomo.environ.SolverFactory`."""
    return type(f"Legacy{solver.__name__}", (LegacySolver,), {"wraps": solver})


def _blank(solver: type) -> Any:
    return object.__new__(legacy_class(solver))


def _counts(problem: Problem) -> dict[str, int]:
    """Over all players. Allocations and prices count as variables, and binaries as integers."""
    game = problem.game
    is_integer = np.r_[game.x_integer, game.y_integer]
    is_binary = (np.r_[game.x_lower, game.y_lower] == 0) & (np.r_[game.x_upper, game.y_upper] == 1)
    return {
        "objectives": 1 + len(problem.followers),
        "constraints": problem.constraint_count,
        "variables": len(is_integer),
        "binary_variables": int((is_integer & is_binary).sum()),
        "integer_variables": int(is_integer.sum()),
        "continuous_variables": int((~is_integer).sum()),
    }


def _as_dict(options: Any) -> dict[str, Any]:
    return parse_options(options) if isinstance(options, str) else dict(options or {})


def _translated(options: Any) -> dict[str, Any]:
    """Legacy keywords as our options."""
    found = {key: value for key, value in options.items() if key not in _ABOUT_FILES}
    if (limit := found.pop("timelimit", None)) is not None:
        found["time_limit"] = limit
    return found


def _store_solution(
    results: Any, status: Any, variables: Any, duals: Any, reduced_costs: Any
) -> None:
    """Put the point where `model.solutions.load_from(results)` finds it."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = status
    for entries, key, values in (
        (solution.variable, "Value", variables),
        (solution.constraint, "Dual", duals),
    ):
        for k, (component, value) in enumerate(values.items()):
            # Pyomo is slow to name a component, and nobody reads a listing that long.
            name = component.name if len(values) <= _LISTED else f"{key}{k}"
            symbols.addSymbol(component, name)
            entries[name] = {key: value}
            if reduced_costs and component in reduced_costs:
                entries[name]["Rc"] = reduced_costs[component]
    results.solution.insert(solution)
    attach_symbols(results, symbols)
