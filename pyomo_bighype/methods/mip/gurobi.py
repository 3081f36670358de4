"""A `Program` in Gurobi."""

import math
from importlib import import_module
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
    option_value,
)
from pyomo_bighype.methods.mip.program import Terms

_ABSOLUTE_GAP = 1e-9
_USUAL = {"NonConvex": 2, "FeasibilityTol": 1e-8, "IntFeasTol": 1e-8, "OptimalityTol": 1e-7}
_CAREFUL = {
    "FeasibilityTol": 1e-9,
    "IntFeasTol": 1e-9,
    "NumericFocus": 3,
    "IntegralityFocus": 1,
    "DualReductions": 0,
    "Presolve": 0,
}
_STATUSES = {
    2: Status.OPTIMAL,
    3: Status.INFEASIBLE,
    4: Status.UNBOUNDED,
    5: Status.UNBOUNDED,
    9: Status.TIME_LIMIT,
    11: Status.INTERRUPTED,
    **dict.fromkeys((6, 7, 8, 10, 15, 16, 17), Status.OTHER_LIMIT),
}
_OUT_OF_MEMORY, _TOO_LARGE = 10001, 10010
_LICENCE = "get a full licence, or use solver='scip' (pip install pyscipopt)"


class Gurobi(Engine):
    title, package = "Gurobi", "gurobipy"
    objective_values = ("cutoff", "bestobjstop", "bestbdstop")
    objective_differences = ("mipgapabs", "poolgapabs")
    _environment: Any = None
    _model: Any = None
    callback: Any = None  # a subclass's, for lazy constraints

    def run(self, request: Request, seconds: float, speaks: bool) -> Run:
        self._gp: Any = import_module("gurobipy")
        try:
            return super().run(request, seconds, speaks)
        except self._gp.GurobiError as error:
            if error.errno != _OUT_OF_MEMORY:
                raise Unavailable(f"Gurobi stopped with an error ({error})") from error
            if option_value(request.options, "MemLimit") is None:
                raise Unavailable("Gurobi ran out of memory", "set its NodefileStart") from error
            return Run(Status.OTHER_LIMIT, [], None, -math.inf, request.gap, 0)

    def load(self, request: Request, log: Path | None) -> None:
        gp, program = self._gp, request.program
        try:
            self._environment = gp.Env(params={"OutputFlag": 0})
        except gp.GurobiError as error:
            raise Unavailable(f"Gurobi has no valid licence ({error})", _LICENCE) from error
        self._model = model = gp.Model(env=self._environment)
        self._set_options(request, log)
        # The licence counts fixed columns too.
        self._fixed = {j: a for j, (a, b) in enumerate(zip(program.lower, program.upper)) if a == b}
        for j in (*program.functions, *(f.argument for f in program.functions.values())):
            self._fixed.pop(j, None)
        z: list[Any] = [
            self._fixed[j] if j in self._fixed else model.addVar(a, b, vtype="I" if whole else "C")
            for j, (a, b, whole) in enumerate(zip(program.lower, program.upper, program.is_integer))
        ]
        self._columns = z
        for terms, lower, upper, _ in program.rows:
            self.timer.poll()
            body = self._expression(terms)
            add = model.addQConstr if isinstance(body, gp.QuadExpr) else model.addLConstr
            for sense, side in [("=", lower)] if lower == upper else [(">", lower), ("<", upper)]:
                if math.isfinite(side):
                    add(body, sense, side)
        for j, (name, argument, exponent) in program.functions.items():
            u = z[argument]
            value = u**exponent if name == "pow" else getattr(gp.nlfunc, name)(u)
            model.addConstr(z[j] == value)
        for pair in program.exclusive.values():
            members = [model.addVar(z[j], z[j]) if j in self._fixed else z[j] for j in pair]
            model.addSOS(1, members, [1, 2])
        model.setObjective(OBJECTIVE_WEIGHT * self._expression(program.objective))
        for j, value in enumerate([] if request.start is None else request.start.tolist()):
            if j not in self._fixed and math.isfinite(value):
                z[j].Start = value

    def _set_options(self, request: Request, log: Path | None) -> None:
        options: dict[str, Any] = _USUAL | (_CAREFUL if request.is_careful else {})
        options |= {"MIPGap": request.gap, "MIPGapAbs": OBJECTIVE_WEIGHT * _ABSOLUTE_GAP}
        options |= {"Threads": request.threads or 0, "LogToConsole": 0}
        if request.nodes is not None:
            options["NodeLimit"] = request.nodes
        if log is not None:
            options |= {"LogFile": str(log), "OutputFlag": 1}
        known = {name.lower() for name in dir(self._gp.GRB.Param)}
        for name, value in (*options.items(), *request.options.items()):
            if name.lower().replace("_", "") not in known:
                raise OptionError(f"Gurobi has no option '{name}'. Correct it in solver_options.")
            try:
                self._model.setParam(name, value)
            except (self._gp.GurobiError, TypeError, ValueError) as error:
                if getattr(error, "errno", None) == _OUT_OF_MEMORY:
                    raise
                raise OptionError(f"Gurobi's '{name}' cannot be {value!r}: {error}") from error

    def _expression(self, terms: Terms) -> Any:
        linear, products = self._gp.LinExpr(), []
        for key, factor in terms.items():
            factor *= math.prod(self._fixed.get(j, 1.0) for j in key)
            free = [self._columns[j] for j in key if j not in self._fixed]
            if len(free) == 2:
                products.append((factor, *free))
            elif free:
                linear.addTerms(factor, free[0])
            else:
                linear.addConstant(factor)
        if not products:
            return linear
        quadratic = self._gp.QuadExpr(linear)
        quadratic.addTerms(*map(list, zip(*products)))
        return quadratic

    def optimise(self, seconds: float) -> None:
        model = self._model
        model.Params.TimeLimit = min(model.Params.TimeLimit, seconds)
        try:
            model.optimize(self.callback)
        except self._gp.GurobiError as error:
            if error.errno != _TOO_LARGE:
                raise
            raise Unavailable(
                f"Gurobi's licence is too small for {model.NumVars} variables and "
                f"{model.NumConstrs + model.NumQConstrs} constraints",
                _LICENCE,
            ) from error

    def interrupt(self) -> None:
        self._model.terminate()

    def result(self) -> Run:
        model, solutions = self._model, []
        status = _STATUSES.get(model.Status, Status.FAILED)
        free = [j for j in range(len(self._columns)) if j not in self._fixed]
        attribute = "PoolNX" if self._gp.GRB.VERSION_MAJOR >= 13 else "Xn"
        for number in range(min(model.SolCount, KEPT_SOLUTIONS if model.IsMIP else 1)):
            model.Params.SolutionNumber = number
            values = np.zeros(len(self._columns))
            values[list(self._fixed)] = list(self._fixed.values())
            values[free] = model.getAttr(attribute if number else "X", model.getVars()[: len(free)])
            solutions.append(values)
        objective = model.ObjVal / OBJECTIVE_WEIGHT if solutions else None
        # Gurobi has these attributes only after it has branched.
        bound = getattr(model, "ObjBound", -math.inf) / OBJECTIVE_WEIGHT
        if status is Status.OPTIMAL and not model.IsMIP and not math.isfinite(bound):
            bound = objective
        if status is Status.UNBOUNDED:  # Gurobi then reports an infinite bound of the wrong sign
            bound = -math.inf
        nodes = int(getattr(model, "NodeCount", 0))
        if (cutoff := model.Params.Cutoff) < self._gp.GRB.INFINITY:  # it hides every worse point
            bound = min(bound, cutoff / OBJECTIVE_WEIGHT)
            status = Status.OTHER_LIMIT if status is Status.INFEASIBLE else status
        absolute_gap = model.Params.MIPGapAbs / OBJECTIVE_WEIGHT
        return Run(status, solutions, objective, bound, model.Params.MIPGap, nodes, absolute_gap)

    def close(self) -> None:
        for resource in (self._model, self._environment):
            if resource is not None:
                resource.dispose()
