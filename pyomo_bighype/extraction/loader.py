"""Puts a point of the game back into the model."""

from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.util import NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.game.game import Point


class Loader:
    """The `solution_loader` of a result."""

    def __init__(self, problem: Problem | None, point: Point | None, message: str = "") -> None:
        self._problem, self._point, self._message = problem, point, message

    def _solution(self) -> tuple[Problem, Point]:
        if self._problem is None or self._point is None:
            raise NoSolutionError(self._message)
        return self._problem, self._point

    def get_number_of_solutions(self) -> int:
        return int(self._point is not None)

    def get_solution_ids(self) -> list[None]:
        return [None] * self.get_number_of_solutions()

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        problem, point = self._solution()
        return _select(ComponentMap(problem.values(point)), vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> ComponentMap:
        problem, point = self._solution()
        return _select(problem.dual_values(point), cons_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        problem, point = self._solution()
        _assign(
            problem.values(point) if vars_to_load is None else self.get_vars(vars_to_load).items()
        )

    def load_reply(self) -> None:
        """Load everything but the leader's decision."""
        problem, point = self._solution()
        _assign(problem.reply(point))
        self.load_import_suffixes()

    def dual_suffixes(self) -> list[Any]:
        suffixes = self._solution()[0].suffixes
        return [s for s in suffixes if s.local_name == "dual" and s.import_enabled()]

    def load_import_suffixes(self) -> None:
        """Each `dual` Suffix gets the duals of the constraints within its own block."""
        suffixes = self.dual_suffixes()
        if not suffixes:
            return
        by_block = {id(suffix.parent_block()): suffix for suffix in suffixes}
        for suffix in suffixes:
            suffix.clear()
        for constraint, value in self.get_duals().items():
            block = constraint.parent_block()
            while block is not None:
                if id(block) in by_block:
                    by_block[id(block)][constraint] = value
                block = block.parent_block()

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()


def _assign(values: Iterable[tuple[Any, float]]) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in values:
        variable.set_value(value, True)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def _select(values: ComponentMap, wanted: Sequence[Any] | None) -> ComponentMap:
    return values if wanted is None else ComponentMap((k, values[k]) for k in wanted if k in values)
