"""A `Program` in SCIP."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_bighype.errors import OptionError
from pyomo_bighype.methods.mip.engine import (
    KEPT_SOLUTIONS,
    OBJECTIVE_WEIGHT,
    Engine,
    Request,
    Run,
    Status,
    Unavailable,
)
from pyomo_bighype.methods.mip.program import Terms, value_of

_ABSOLUTE_GAP = 5e-8
# Below these tolerances SCIP's LP solver writes warnings that nothing can silence.
_USUAL = {
    "numerics/feastol": 1e-7,
    "constraints/nonlinear/tightenlpfeastol": False,
    "propagating/obbt/dualfeastol": 1e-7,
    "misc/catchctrlc": False,
}
_CAREFUL = {
    "presolving/maxrounds": 0,
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
}
_STATUSES = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
    "timelimit": Status.TIME_LIMIT,
    "userinterrupt": Status.INTERRUPTED,
    "unknown": Status.FAILED,
}


class Scip(Engine):
    title, package = "SCIP", "pyscipopt"
    objective_values = ("limits/primal", "limits/dual", "limits/objectivestop")
    objective_differences = ("limits/absgap",)
    _model: Any = None
    _columns: Any = None

    def load(self, request: Request, log: Path | None) -> None:
        import pyscipopt as scip

        self._scip, program = scip, request.program
        self._model = model = scip.Model()
        model.hideOutput()
        if log is not None:
            model.setLogfile(str(log))
        self._set_options(request)
        self._columns = z = [
            model.addVar(lb=_side(a), ub=_side(b), vtype="I" if whole else "C")
            for a, b, whole in zip(program.lower, program.upper, program.is_integer)
        ]
        for terms, lower, upper, _ in program.rows:
            self.timer.poll()
            constant = terms.get((), 0.0)
            sides = _side(lower - constant), _side(upper - constant)
            model.addCons(scip.ExprCons(self._expression(terms), *sides))
        for j, (name, argument, exponent) in program.functions.items():
            u = z[argument]
            model.addCons((u**exponent if name == "pow" else getattr(scip, name)(u)) == z[j])
        for pair in program.exclusive.values():
            model.addConsSOS1([z[j] for j in pair])

        # SCIP's objective is linear, so one more column bounds the products from above.
        weighted = {key: OBJECTIVE_WEIGHT * factor for key, factor in program.objective.items()}
        products: Terms = {key: weighted.pop(key) for key in list(weighted) if len(key) == 2}
        top = model.addVar(lb=None if products else 0.0)
        if products:
            model.addCons(self._expression(products) <= top)
        model.setObjective(self._expression(weighted) + top + weighted.get((), 0.0))
        if request.start is not None:
            start, values = model.createSol(), request.start.tolist()
            for column, value in zip([*z, top], [*values, value_of(products, values)]):
                model.setSolVal(start, column, value if math.isfinite(value) else 0.0)
            model.addSol(start)

    def _set_options(self, request: Request) -> None:
        options: dict[str, Any] = _USUAL | (_CAREFUL if request.is_careful else {})
        options |= {"limits/gap": request.gap, "limits/absgap": OBJECTIVE_WEIGHT * _ABSOLUTE_GAP}
        options["limits/totalnodes"] = request.nodes or -1
        for name, value in (options | dict(request.options)).items():
            try:
                self._model.setParam(name, value)
            except KeyError as error:
                raise OptionError(
                    f"SCIP has no option '{name}'. Correct it in solver_options."
                ) from error
            except (TypeError, ValueError) as error:
                raise OptionError(f"SCIP's '{name}' cannot be {value!r}: {error}") from error

    def _expression(self, terms: Terms) -> Any:
        """Without the constant."""
        columns = self._columns
        return self._scip.quicksum(
            math.prod((columns[j] for j in key), start=a) for key, a in terms.items() if key
        )

    def optimise(self, seconds: float) -> None:
        model = self._model
        model.setParam("limits/time", min(model.getParam("limits/time"), seconds))
        try:
            model.optimizeNogil()
        except Exception as error:  # PySCIPOpt raises nothing narrower
            raise Unavailable(f"SCIP stopped with an error ({error})") from error

    def interrupt(self) -> None:
        # SCIP refuses while it sets up its tree, and writes an error. It is asked again.
        with suppress(Exception):
            if self._model.getStage() != self._scip.SCIP_STAGE.INITSOLVE:
                self._model.interruptSolve()

    def result(self) -> Run:
        model = self._model
        found = model.getSols()[:KEPT_SOLUTIONS]
        bound = model.getDualbound()
        return Run(
            _STATUSES.get(model.getStatus(), Status.OTHER_LIMIT),
            [np.array([model.getSolVal(one, z) for z in self._columns]) for one in found],
            model.getSolObjVal(found[0]) / OBJECTIVE_WEIGHT if found else None,
            -math.inf if model.isInfinity(-bound) else bound / OBJECTIVE_WEIGHT,
            model.getParam("limits/gap"),
            model.getNTotalNodes(),
            model.getParam("limits/absgap") / OBJECTIVE_WEIGHT,
        )

    def close(self) -> None:
        if self._model is not None:
            self._model.setLogfile(None)
            self._model = self._columns = None


def _side(value: float) -> float | None:
    return value if math.isfinite(value) else None
