"""`SolverFactory("bighype.mip")`."""

import math
from importlib.util import find_spec
from typing import Any

import numpy as np
from pyomo.common.config import Bool, ConfigValue, In
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_bighype.errors import BilevelError, OptionError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.templates import Template
from pyomo_bighype.methods.mip.attempt import Attempt
from pyomo_bighype.methods.mip.constants import (
    BIG_M_HELP,
    big_m_option,
)
from pyomo_bighype.methods.mip.engine import Engine
from pyomo_bighype.methods.mip.gurobi import Gurobi
from pyomo_bighype.methods.mip.scip import Scip
from pyomo_bighype.methods.termination import Termination
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.solvers.answer import Answer
from pyomo_bighype.solvers.protocol import Solver

_ENGINES: dict[str, type[Engine]] = {"gurobi": Gurobi, "scip": Scip}
_NOT_EXPRESSIBLE = ("asin", "acos", "atan")


def _gap(value: Any) -> float:
    if isinstance(value, bool) or not 0 <= float(value) < math.inf:
        raise ValueError("give a fraction, such as 0.05 for 5%")
    return float(value)


def mip_options() -> Any:
    config = SolverConfig()
    for name, default, domain, description in (
        ("solver", "auto", In(("auto", *_ENGINES)),
         "Which solver runs. By default Gurobi, or SCIP where Gurobi is missing or its licence "
         "is too small."),
        ("form", "auto", In(("auto", "bigm", "sos1")),
         "How complementarity is stated. By default a row gets a binary where its M is given, or "
         "proven and moderate, and an SOS1 set otherwise."),
        ("mip_gap", 1e-5, _gap, "The relative gap between objective and bound at which to stop."),
        ("bigM", None, big_m_option, BIG_M_HELP),
        ("warmstart", False, Bool,
         "Whether the model's values, completed to an equilibrium with its multipliers and "
         "binaries, are the solver's start."),
    ):  # fmt: skip
        config.declare(name, ConfigValue(default=default, domain=domain, description=description))
    return config


class MipSolver(Solver):
    """The followers' KKT conditions as a mixed-integer program, for Gurobi or SCIP."""

    CONFIG = mip_options()
    forwards_solver_options = True

    def available(self) -> Any:
        return Availability.FullLicense if _installed(self.config.solver) else Availability.NotFound

    def answer(self, model: Any, config: Any, timer: Timer) -> Answer:
        if not (engines := _installed(config.solver)):
            wanted = (
                _ENGINES[config.solver].title if config.solver in _ENGINES else "Gurobi or SCIP"
            )
            raise BilevelError(
                f"Solver '{self.name}' needs {wanted}: run pip install 'pyomo-bighype[mip]'."
            )
        if config.form == "sos1" and config.bigM is not None:
            raise OptionError("Option 'bigM' has no use with form='sos1'. Leave one of them out.")
        info: dict[str, Any] = dict.fromkeys(("solver", "form", "proven", "gap")) | {"notes": []}
        with np.errstate(all="ignore"):
            try:
                with timer("extraction"):
                    problem = read_model(model, poll=timer.poll)
                _require_expressible(problem.game)
                with timer("set-up"):
                    scaled = equilibrate(problem.game, np.full(problem.game.m, np.nan), timer)
                attempt = Attempt(problem, scaled, engines, config, timer).run().audited()
            except (OutOfTime, KeyboardInterrupt) as stop:
                is_late = isinstance(stop, OutOfTime)
                cause = "The time limit was reached" if is_late else "The solve was interrupted"
                termination = Termination.TIME_LIMIT if is_late else Termination.INTERRUPTED
                return Answer(termination, f"{cause} while the MIP was being built.", info=info)
            scaled, search = attempt.scaled, attempt.search
            if search.best is not None and problem.game.kind == "general":
                require_convex(scaled.game, search.best.x, Timer(), search.best.y)
        info |= {"solver": search.solver, "form": attempt.form, "notes": search.notes}
        info["proven"] = attempt.caveat is None
        message = " ".join([attempt.message, *search.notes])
        answer = Answer(attempt.termination, message, problem, attempt.point, info=info)
        unit, bound = problem.sense * scaled.objective_scale, min(search.bound, search.value)
        if search.best is not None:
            answer.objective = unit * search.value
        if math.isfinite(bound):
            answer.bound = unit * bound
            if search.best is not None:
                info["gap"] = search.gap
        return answer


def _installed(solver: str) -> list[type[Engine]]:
    wanted = [engine for name, engine in _ENGINES.items() if solver in ("auto", name)]
    return [engine for engine in wanted if find_spec(engine.package) is not None]


def _require_expressible(game: Game) -> None:
    names = game.names
    for functions, name in (
        (game.objective, lambda _: names.objective()),
        (game.constraints, names.constraint),
        (game.costs, names.cost),
    ):
        for batch in functions.batches:
            pending: list[Template] = [batch.template]
            seen = set(pending)
            for template in pending:
                if template.operation == "fun" and template.detail in _NOT_EXPRESSIBLE:
                    raise BilevelError(
                        f"'{name(int(batch.rows[0]))}' uses {template.detail}(), which the MIP "
                        "cannot express: approximate it by a polynomial, or use "
                        "SolverFactory('bighype')."
                    )
                pending += set(template.children) - seen
                seen.update(template.children)
