"""`SolverFactory("bighype.mip")`."""

import math
from importlib.util import find_spec
from typing import Any

import numpy as np
from pyomo.common.config import Bool, ConfigValue, In
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_bighype.descent.record import Ending
from pyomo_bighype.equilibrium.convexity import require_convex
from pyomo_bighype.equilibrium.units import in_units
from pyomo_bighype.equilibrium.watch import OutOfTime, Watch
from pyomo_bighype.errors import BilevelError, OptionError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.problem import Problem, current, reading
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.scaling import Scaled, inside
from pyomo_bighype.game.templates import Template
from pyomo_bighype.reformulation.constants import (
    BIG_M_HELP,
    Constants,
    big_m_option,
    choose_constants,
    unproven_warning,
)
from pyomo_bighype.reformulation.duality import simplest_objective
from pyomo_bighype.reformulation.forms import add_big_m, add_sos1
from pyomo_bighype.reformulation.kkt import Kkt
from pyomo_bighype.reformulation.limits import LARGE, Limits, proven_limits, widened
from pyomo_bighype.reformulation.program import Program
from pyomo_bighype.solvers.answer import Answer
from pyomo_bighype.solvers.mip_engine import Engine
from pyomo_bighype.solvers.mip_gurobi import Gurobi
from pyomo_bighype.solvers.mip_scip import Scip
from pyomo_bighype.solvers.mip_search import Search
from pyomo_bighype.solvers.protocol import Solver

_ENGINES: dict[str, type[Engine]] = {"gurobi": Gurobi, "scip": Scip}
_MODERATE = 1e3  # in a scaled game, the largest proven M that form="auto" prefers to SOS1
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

    def answer(self, model: Any, config: Any, watch: Watch) -> Answer:
        if not (engines := _installed(config.solver)):
            wanted = (
                _ENGINES[config.solver].title if config.solver in _ENGINES else "Gurobi or SCIP"
            )
            raise BilevelError(
                f"Solver '{self.name}' needs {wanted}: run pip install 'pyomo-bighype[mip]'."
            )
        if config.form == "sos1" and config.bigM is not None:
            raise OptionError("Option 'bigM' has no use with form='sos1'. Leave one of them out.")
        info: dict[str, Any] = dict.fromkeys(("solver", "form", "proven", "gap"))
        info["notes"] = []
        with np.errstate(all="ignore"):
            try:
                with watch("extraction"):
                    problem = read_model(model, poll=watch.poll)
                with watch("reformulation"), reading():
                    scaled, search = _prepare(problem, engines, config, watch, info)
            except (OutOfTime, KeyboardInterrupt) as stop:
                is_late = isinstance(stop, OutOfTime)
                cause = "The time limit was reached" if is_late else "The solve was interrupted"
                ending = Ending.TIME_LIMIT if is_late else Ending.INTERRUPTED
                return Answer(ending, f"{cause} before the solver started.", info=info)
            ending, message = search.run()
            if search.best is not None and problem.game.kind == "general":
                require_convex(scaled.game, search.best.x, Watch(), search.best.y)
        info |= {"solver": search.solver, "notes": search.notes}
        answer = Answer(ending, " ".join([message, *search.notes]), problem, info=info)
        unit, bound = problem.sense * scaled.objective_unit, min(search.bound, search.value)
        if search.best is not None:
            answer.point, answer.objective = scaled.up(search.best), unit * search.value
        if math.isfinite(bound):
            answer.bound = unit * bound
            if search.best is not None:
                info["gap"] = search.gap
        return answer


def _installed(solver: str) -> list[type[Engine]]:
    wanted = [engine for name, engine in _ENGINES.items() if solver in ("auto", name)]
    return [engine for engine in wanted if find_spec(engine.package) is not None]


def _prepare(
    problem: Problem, engines: list[type[Engine]], config: Any, watch: Watch, info: dict[str, Any]
) -> tuple[Scaled, Search]:
    _require_expressible(problem.game)
    scaled = in_units(problem.game, np.full(problem.game.m, np.nan), watch)
    kkt = Kkt(scaled.game, scaled.x_unit, watch.poll)
    limits = proven_limits(kkt, watch)
    program = _within(kkt.program, limits)
    program.objective = simplest_objective(kkt)
    constants = choose_constants(problem, scaled, limits, config.bigM)
    caveat = _add_complementarity(program, problem, constants, config.form)
    binaries, sets = len(program.binaries), len(program.exclusive)
    form = "mixed" if binaries and sets else "bigm" if binaries or config.form == "bigm" else "sos1"
    info |= {"form": form, "proven": caveat is None}
    watch.say(
        f"bighype.mip: {len(program.labels)} variables, {len(program.rows)} constraints, "
        f"{binaries} big-M pairs and {sets} SOS1 pairs"
    )
    search = Search(kkt, program, caveat, engines, config, watch)
    if config.warmstart:
        _warm_start(search, problem, scaled)
    return scaled, search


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


def _within(program: Program, limits: Limits) -> Program:
    """A copy with the proven bounds, but for those so large or so small that they would harm."""
    program = program.copy()
    ends = []
    for stated, proven in (
        (-np.array(program.lower), -limits.lower),
        (program.upper, limits.upper),
    ):
        loose = np.where(proven == 0, 0.0, widened(np.ceil(proven * 1e3 + 1e-2) / 1e3))
        ends.append(np.minimum(stated, np.where(np.abs(proven) < LARGE, loose, np.inf)))
    program.lower, program.upper = (-ends[0]).tolist(), ends[1].tolist()
    return program


def _add_complementarity(
    program: Program, problem: Problem, constants: Constants, form: str
) -> str | None:
    """Returns why the program proves nothing about the game, if so."""
    M, is_proven = constants.M / constants.unit, constants.is_proven.all(axis=1)
    is_moderate = is_proven & (M <= _MODERATE).all(axis=1)
    for k in program.open_pairs:
        if form == "bigm" or (form == "auto" and (is_moderate[k] or constants.is_given[k].any())):
            add_big_m(program, k, *M[k].tolist())
        else:
            add_sos1(program, k)
    rows = np.array(list(program.binaries), dtype=int)
    if len(unproven := rows[~is_proven[rows]]):
        return f"{unproven_warning(problem, unproven)} Use form='sos1', which needs no M."
    for k in rows[(M[rows] > LARGE).any(axis=1)][:1].tolist():
        return (
            f"The M of '{problem.game.names.row(k)}' is too large for the solver's tolerances, so "
            "the optimum may be cut off. Use a smaller one, or form='sos1'."
        )
    return None


def _warm_start(search: Search, problem: Problem, scaled: Scaled) -> None:
    game, held = problem.game, current(problem.x)
    middle = inside(game.x_lower, game.x_upper, np.zeros(game.m), 0.5 * scaled.x_unit)
    x = np.clip(np.where(np.isfinite(held), held, middle), game.x_lower, game.x_upper)
    whole = np.clip(x.round(), np.ceil(game.x_lower), np.floor(game.x_upper))
    x = np.where(game.x_integer, whole, x)
    x, y, _ = scaled.down(Point(x, current(problem.y), np.zeros(game.p + game.r)))
    duals = current(problem.dual_columns) / scaled.dual_unit
    if not search.offer(search.cleaner.equilibrium(x, y, duals)):
        reason = search.cleaner.rejection or "the followers have no equilibrium there"
        search.notes.append(f"The warm start was not used: {reason}.")
