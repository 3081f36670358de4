"""Puts a point of the game back into the model."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.util import NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_bighype.extraction.atoms import LEADER
from pyomo_bighype.extraction.defined import DefinedBounds
from pyomo_bighype.extraction.hidden import shown
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.game.game import Point
from pyomo_bighype.modeling.duals import DualDomain
from pyomo_bighype.modeling.shared import SharedValue
from pyomo_bighype.numerics.arrays import Array

_logger = logging.getLogger("pyomo_bighype")


class Loader:
    """The `solution_loader` of a result. `leader_duals` are as in an `Answer`."""

    def __init__(
        self, problem: Problem | None, point: Point | None, message: str = "",
        leader_duals: tuple[Array, Array] | None = None,
    ) -> None:  # fmt: skip
        self._problem, self._point, self._message = problem, point, message
        self._leader_duals = leader_duals

    def _solution(self) -> tuple[Problem, Point]:
        if self._problem is None or self._point is None:
            raise NoSolutionError(self._message)
        return self._problem, self._point

    def get_number_of_solutions(self) -> int:
        return int(self._point is not None)

    def get_solution_ids(self) -> list[None]:
        return [None] * self.get_number_of_solutions()

    def solution(self, solution_id: Any) -> "Loader":
        """The one solution, whose id is None. It also serves in a `with` statement."""
        if solution_id is not None:
            raise ValueError(f"There is no solution {solution_id!r}. See get_solution_ids().")
        return self

    def __enter__(self) -> "Loader":
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        problem, point = self._solution()
        return _select(ComponentMap(problem.values(point)), vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """The derivative of each constraint's own player's objective in its binding side."""
        problem, point = self._solution()
        duals = problem.dual_values(point)
        duals.update((c, a) for c, a in self._of_leader(0) if not isinstance(c, DualDomain))
        if problem.defined and self._leader_duals:
            duals.update(problem.defined.of_leader(problem.stacked(point), self._leader_duals[0]))
        return _select(duals, cons_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """The derivative of each variable's own player's objective in its binding bound."""
        problem, point = self._solution()
        costs = problem.reduced_costs(point)
        costs.update((variable, 0.0) for variable, _ in problem.idle)
        costs.update((x, a) for x, a in self._of_leader(1) if not isinstance(x, SharedValue))
        costs.update((c.variable, a) for c, a in self._of_leader(0) if isinstance(c, DualDomain))
        if (defined := problem.defined) and self._leader_duals:
            costs.update((x, 0.0) for x, i in zip(defined.variables, defined.owners) if i == LEADER)
            rows = zip(problem.constraints, (problem.sense * self._leader_duals[0]).tolist())
            costs.update((c.variable, a + 0.0) for c, a in rows if isinstance(c, DefinedBounds))
        return _select(costs, vars_to_load)

    def _of_leader(self, part: int) -> Iterable[tuple[Any, float]]:
        """The leader's constraints (0) or variables (1), with their multipliers where known."""
        problem = self._solution()[0]
        if self._leader_duals is None:
            return []
        components = (problem.constraints, problem.x)[part]
        return shown(zip(components, (problem.sense * self._leader_duals[part] + 0.0).tolist()))

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        problem, point = self._solution()
        if vars_to_load is not None:
            return _assign(self.get_vars(vars_to_load).items())
        _assign(problem.values(point))
        problem.loaded_duals(point).keep_in(problem.model)

    def load_reply(self) -> None:
        """Load everything but the leader's decision, which then has no multipliers to miss."""
        problem, point = self._solution()
        _assign(problem.reply(point))
        problem.loaded_duals(point).keep_in(problem.model)
        self._fill_suffixes()

    def load_import_suffixes(self) -> None:
        """Clear every Suffix that imports, and fill those named `dual` and `rc`."""
        self._fill_suffixes()
        self.warn_of_missing_values()

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def imported(self, name: str) -> ComponentMap:
        """The values for the Suffix `dual` or `rc`, or none if the model does not ask for them."""
        if not self._suffixes(name):
            return ComponentMap()
        return self.get_duals() if name == "dual" else self.get_reduced_costs()

    def _suffixes(self, name: str) -> dict[int, Any]:
        """Those of this name that import, by the id of their block."""
        named = [suffix for suffix in self._solution()[0].suffixes if suffix.local_name == name]
        return {id(suffix.parent_block()): suffix for suffix in named if suffix.import_enabled()}

    def _fill_suffixes(self) -> None:
        """Each Suffix gets the values of the components within its own block."""
        for suffix in self._solution()[0].suffixes:
            if suffix.import_enabled():
                suffix.clear()
        for name in ("dual", "rc"):
            suffixes = self._suffixes(name)
            for component, value in self.imported(name).items():
                for suffix in _around(component, suffixes):
                    suffix[component] = value

    def warn_of_missing_values(self) -> None:
        """Say which components a Suffix asks about in vain."""
        problem = self._solution()[0]
        game, is_unknown = problem.game, self._leader_duals is None
        discrete = set(game.y_owner[game.y_integer].tolist())
        for name, of_leader, of_followers, owners in (
            ("dual", problem.constraints, problem.rows, game.row_owner),
            ("rc", problem.x, problem.y, game.y_owner),
        ):
            if not (suffixes := self._suffixes(name)):
                continue
            of_discrete = [c for c, i in zip(of_followers, owners.tolist()) if i in discrete]
            for components, reason in (
                (of_leader * is_unknown, "this solve found no multipliers for the leader"),
                (of_discrete, "a follower with integer variables has no multipliers"),
            ):
                asked = (c for c in components if hasattr(c, "ctype") and _around(c, suffixes))
                if (first := next(asked, None)) is not None:
                    _logger.warning(
                        "The Suffix '%s' gets no value for '%s' and its like: %s.",
                        name, first.name, reason,
                    )  # fmt: skip


def _around(component: Any, suffixes: dict[int, Any]) -> list[Any]:
    """The suffixes of the blocks that hold the component."""
    found, block = [], component.parent_block()
    while block is not None:
        if id(block) in suffixes:
            found.append(suffixes[id(block)])
        block = block.parent_block()
    return found


def _assign(values: Iterable[tuple[Any, float]]) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in values:
        variable.set_value(value, True)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def _select(values: ComponentMap, wanted: Sequence[Any] | None) -> ComponentMap:
    return values if wanted is None else ComponentMap((k, values[k]) for k in wanted if k in values)
