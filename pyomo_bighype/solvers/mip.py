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
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.templates import Template
from pyomo_bighype.methods.mip.constants import BIG_M_HELP, big_m_option
from pyomo_bighype.methods.mip.engine import Engine
from pyomo_bighype.methods.mip.gurobi import Gurobi
from pyomo_bighype.methods.mip.highs import Highs
from pyomo_bighype.methods.mip.scip import Scip
from pyomo_bighype.methods.mip.solve import solve_by_mip, stopped_early
from pyomo_bighype.numerics.timer import OutOfTime, Timer
from pyomo_bighype.process import one_blas_thread
from pyomo_bighype.solvers.answer import Answer
from pyomo_bighype.solvers.integer import integer_answer
from pyomo_bighype.solvers.progress import declare_progress, showing_progress
from pyomo_bighype.solvers.protocol import Solver

_ENGINES: dict[str, type[Engine]] = {"gurobi": Gurobi, "highs": Highs, "scip": Scip}
_FIELDS = ("solver", "form", "proven", "gap", "stationarity")  # of `results.extra_info`
_NOT_EXPRESSIBLE = ("asin", "acos", "atan")


def _gap(value: Any) -> float:
    if isinstance(value, bool) or not 0 <= float(value) < math.inf:
        raise ValueError("give a fraction, such as 0.05 for 5%")
    return float(value)


def mip_options() -> Any:
    config = SolverConfig()
    for name, default, domain, description in (
        ("solver", "auto", In(("auto", *_ENGINES)),
         "Which solver runs. By default it is Gurobi where that is installed and its licence "
         "fits. Otherwise it is HiGHS for a linear MIP, and SCIP for any other."),
        ("form", "auto", In(("auto", "bigm", "sos1")),
         "How complementarity is stated. By default an inequality gets a binary if you have given "
         "its M, or if a small enough M is proven. Every other inequality gets an SOS1 set."),
        ("mip_gap", 1e-5, _gap, "The relative gap between objective and bound at which to stop."),
        ("bigM", None, big_m_option, BIG_M_HELP),
        ("warmstart", False, Bool,
         "Whether the model's values, completed to an equilibrium with its multipliers and "
         "binaries, are the solver's start."),
        ("descent", True, Bool,
         'Whether the search of `"bighype"` runs first. Its point is the first incumbent, and '
         "tightens every M. Turn it off to measure the MIP alone."),
    ):  # fmt: skip
        config.declare(name, ConfigValue(default=default, domain=domain, description=description))
    declare_progress(config)
    return config


class MipSolver(Solver):
    """The followers' KKT conditions as a mixed-integer program, for Gurobi, HiGHS or SCIP."""

    CONFIG = mip_options()
    forwards_solver_options = True

    def available(self) -> Any:
        return Availability.FullLicense if _installed(self.config.solver) else Availability.NotFound

    def answer(self, model: Any, config: Any, timer: Timer) -> Answer:
        if not (engines := _installed(config.solver)):
            raise BilevelError(
                f"Solver '{self.name}' needs {_ENGINES[config.solver].title}: run "
                "pip install 'pyomo-bighype[mip]'."
            )
        if config.form == "sos1" and config.bigM is not None:
            raise OptionError("Option 'bigM' has no use with form='sos1'. Leave one of them out.")
        info: dict[str, Any] = dict.fromkeys(_FIELDS) | {"notes": []}
        with np.errstate(all="ignore"), one_blas_thread, showing_progress(timer, config):
            try:
                with timer("extraction"):
                    problem = read_model(
                        model, poll=timer.poll, integer_followers=True, purpose=Purpose.PROVE
                    )
                timer.orient(problem.sense)
                if problem.game.y_integer.any():
                    return integer_answer(problem, engines, config, timer, info)
            except (OutOfTime, KeyboardInterrupt) as stop:
                termination, reason, _ = stopped_early(stop)
                return Answer(termination, f"{reason} No point was verified yet.", info=info)
            _require_expressible(problem.game)
            outcome = solve_by_mip(problem, engines, config, timer)
        return Answer(
            outcome.termination,
            outcome.message,
            problem,
            outcome.point,
            None if outcome.point is None else problem.sense * outcome.value,
            problem.sense * outcome.bound if math.isfinite(outcome.bound) else None,
            info | outcome.info,
            outcome.duals,
        )


def _installed(solver: str) -> list[type[Engine]]:
    wanted = [engine for name, engine in _ENGINES.items() if solver in ("auto", name)]
    return [engine for engine in wanted if engine is Highs or find_spec(engine.package)]


def _require_expressible(game: Game) -> None:
    names = game.names
    for functions, name in (
        (game.objective, lambda _: names.objective()),
        (game.constraints, names.constraint),
        (game.costs, names.cost),
        (game.curves, names.row),
    ):
        for batch in () if functions is None else functions.batches:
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
