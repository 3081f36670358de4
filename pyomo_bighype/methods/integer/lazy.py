"""Gurobi and SCIP, with a function that may reject each of their points by further rows."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_bighype.methods.integer.milp import Limit
from pyomo_bighype.methods.mip.engine import Engine, Request, Run
from pyomo_bighype.methods.mip.gurobi import Gurobi
from pyomo_bighype.methods.mip.scip import Scip
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import Timer

# Rows terms @ z <= upper that a point violates and every wanted point meets; none accepts it.
Separator = Callable[[Array], list[Limit]]
_LAST = -5_000_000  # a priority after all of SCIP's own handlers, so points are whole and feasible


class LazyEngine(Engine):
    """An error of the separator ends the run, and is raised after it."""

    def __init__(self, timer: Timer, separator: Separator) -> None:
        super().__init__(timer)
        self._separator = separator
        self._error: BaseException | None = None

    def separate(self, values: Array) -> list[Limit]:
        if self._error is None:
            try:
                return self._separator(values)
            except BaseException as error:  # the solvers would swallow it
                self._error = error
        self.interrupt()
        return []

    def raise_error(self) -> None:
        if self._error is not None:
            raise self._error

    def result(self) -> Run:
        self.raise_error()
        return super().result()


class LazyGurobi(LazyEngine, Gurobi):
    def load(self, request: Request, log: Path | None) -> None:
        super().load(request, log)
        gp, columns = self._gp, self._columns
        self._model.Params.LazyConstraints = 1
        free = [j for j, column in enumerate(columns) if isinstance(column, gp.Var)]
        variables, values = [columns[j] for j in free], np.array(request.program.lower)

        def callback(model: Any, where: int) -> None:
            if where == gp.GRB.Callback.MIPSOL:
                values[free] = model.cbGetSolution(variables)
                for terms, _, upper in self.separate(values.copy()):
                    model.cbLazy(gp.quicksum(a * columns[j] for j, a in terms.items()), "<", upper)

        self.callback = callback


class LazyScip(LazyEngine, Scip):
    def load(self, request: Request, log: Path | None) -> None:
        super().load(request, log)
        scip: Any = import_module("pyscipopt")
        model, columns, separate, result = (
            self._model,
            self._columns,
            self.separate,
            scip.SCIP_RESULT,
        )
        waiting: dict[Any, Limit] = {}  # SCIP allows no new row while it only checks a point

        def is_rejected(solution: Any) -> bool:
            limits = separate(np.array([model.getSolVal(solution, z) for z in columns]))
            waiting.update({(*limit.terms.items(), limit.upper): limit for limit in limits})
            return bool(limits)

        class Handler(scip.Conshdlr):
            def conscheck(self, constraints: Any, solution: Any, *flags: bool) -> Any:
                return {"result": result.INFEASIBLE if is_rejected(solution) else result.FEASIBLE}

            def consenfolp(self, *arguments: Any) -> Any:
                if not is_rejected(None):
                    return {"result": result.FEASIBLE}
                while waiting:
                    terms, _, upper = waiting.popitem()[1]
                    model.addCons(scip.quicksum(a * columns[j] for j, a in terms.items()) <= upper)
                return {"result": result.CONSADDED}

            consenfops = consenfolp

            def conslock(self, constraint: Any, kind: Any, down: int, up: int) -> None:
                for column in columns:
                    model.addVarLocksType(
                        model.getTransformedVar(column), kind, down + up, down + up
                    )

        # Reductions that rest on knowing every row would cut off points.
        for name in ("misc/allowstrongdualreds", "misc/allowweakdualreds"):
            model.setParam(name, False)
        model.setParam("misc/usesymmetry", 0)
        model.setParam("constraints/components/maxprerounds", 0)
        handler = Handler()
        model.includeConshdlr(handler, "reply", "optimal replies", _LAST, _LAST, _LAST)
        model.addPyCons(model.createCons(handler, "reply"))

    def interrupt(self) -> None:
        """SCIP fails if it is interrupted between presolving and solving. A later call follows."""
        if self._model.getStage() != self._scip.SCIP_STAGE.INITSOLVE:
            super().interrupt()


LAZY: dict[type[Engine], type[LazyEngine]] = {Gurobi: LazyGurobi, Scip: LazyScip}
