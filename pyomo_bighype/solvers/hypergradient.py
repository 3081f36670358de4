"""`SolverFactory("bighype")`."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_bighype.descent.record import Ending, Progress
from pyomo_bighype.descent.search import Settings, solve_game, stopped_message
from pyomo_bighype.equilibrium.watch import OutOfTime, Watch
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.problem import Problem, current
from pyomo_bighype.game.arrays import Array
from pyomo_bighype.game.game import Point
from pyomo_bighype.solvers.answer import Answer, Loader
from pyomo_bighype.solvers.options import hypergradient_options
from pyomo_bighype.solvers.ppg import ppg_method
from pyomo_bighype.solvers.protocol import Solver

_HEADER = f"{'iter':>6} {'start':>5} {'objective':>17} {'mu':>8} {'inner':>6} {'time':>8}"


class Iteration(NamedTuple):
    """One outer iteration. The objective is at the inner loop's equilibrium, not a verified one.

    `x` is in the order of `extract(model).x`. Only a callback sees it; the history has None.
    """

    number: int
    start: int
    objective: float
    mu: float
    inner_iterations: int
    time: float
    x: Array | None


class LocalOptimum:
    """A verified point that one of the starts ended at."""

    def __init__(self, objective: float, problem: Problem, point: Point) -> None:
        self.objective, self._problem, self._point = objective, problem, point

    @property
    def x(self) -> ComponentMap:
        """The leader's decision."""
        return ComponentMap(zip(self._problem.x, self._point.x.tolist()))

    def load(self) -> None:
        """Put the whole point into the model."""
        Loader(self._problem, self._point).load_solution()

    def __repr__(self) -> str:
        return f"LocalOptimum(objective={self.objective:.10g})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result keeps the objective, and leaves the model behind."""
        return SimpleNamespace, (), {"objective": self.objective}


class HypergradientSolver(Solver):
    """Projected hypergradient descent on a model with `Follower` blocks."""

    CONFIG = hypergradient_options()

    def answer(self, model: Any, config: Any, watch: Watch) -> Answer:
        history: list[Iteration] = []
        info = {"history": history, "local_optima": [], "notes": []}
        try:
            with watch("extraction"):
                problem = read_model(model, poll=watch.poll)
            game = problem.game

            def observe(step: Progress) -> None:
                objective = problem.sense * step.objective
                row = Iteration(
                    len(history),
                    step.start,
                    objective,
                    step.mu,
                    step.inner_iterations,
                    step.time,
                    None,
                )
                history.append(row)
                if config.tee:
                    watch.say(
                        f"{row.number:6} {row.start:5} {objective:17.10g} {row.mu:8.1e} "
                        f"{row.inner_iterations:6} {row.time:8.2f}"
                    )
                if config.callback is not None:
                    config.callback(row._replace(x=step.x))

            watch.say(
                f"bighype: {len(problem.followers)} followers with {game.n} variables, a leader with {game.m}"
            )
            watch.say(_HEADER)
            given = current(problem.x) if config.warmstart else np.full(game.m, np.nan)
            settings = Settings(
                config.starts, config.seed, config.max_iterations, ppg_method(config)
            )
            outcome = solve_game(game, given, settings, watch, observe)
        except (OutOfTime, KeyboardInterrupt) as stop:
            ending = Ending.TIME_LIMIT if isinstance(stop, OutOfTime) else Ending.INTERRUPTED
            return Answer(ending, stopped_message(ending, False), info=info)
        optima = [
            LocalOptimum(problem.sense * value, problem, point) for value, point in outcome.optima
        ]
        info |= {"local_optima": optima, "notes": outcome.notes}
        answer = Answer(
            outcome.ending, " ".join([outcome.message, *outcome.notes]), problem, info=info
        )
        if optima:
            answer.objective, answer.point = optima[0].objective, outcome.optima[0][1]
        return answer
