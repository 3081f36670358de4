"""`TransformationFactory("bighype.bigm")`."""

import logging
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core import Block

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.methods.mip.constants import (
    BIG_M_HELP,
    big_m_option,
    choose_constants,
    given_constants,
)
from pyomo_bighype.methods.mip.explanations import unproven_sentence
from pyomo_bighype.methods.mip.forms import add_big_m, replace_binary_products
from pyomo_bighype.methods.mip.limits import widened
from pyomo_bighype.numerics.arrays import Box
from pyomo_bighype.reformulation.transformation import Draft, Entry, KktTransformation, entries_of

logger = logging.getLogger("pyomo.bighype")


class BigM(KktTransformation):
    """The followers' KKT conditions, with a binary for each row that may be active."""

    needs_limits = True
    CONFIG = ConfigDict()
    CONFIG.declare("bigM", ConfigValue(domain=big_m_option, description=BIG_M_HELP))

    def reformulate(self, draft: Draft, block: Any, config: Any) -> None:
        problem, program = draft.problem, draft.program
        given = given_constants(problem, config.bigM)
        constants = choose_constants(draft.scaled, draft.limits, given.M)
        constants.is_proven[list(draft.kkt.cones)] = True  # they need no M
        for k in sorted(set(program.open_pairs) - draft.kkt.cones):
            add_big_m(program, k, *constants.M[k].tolist())
            program.upper[program.multipliers[k]] = float(constants.M[k, 1])
        if draft.kkt.curves:
            _state_switches(draft)
        columns = self.write(draft, block).columns
        for k, column in program.binaries.items():
            entry = block.bighype_entries[k]
            entry.binary, entry.M = columns[column], tuple(constants.M[k].tolist())
            entry.is_proven = bool(constants.is_proven[k].all())
        if len(rows := np.flatnonzero(~constants.is_proven.all(axis=1))):
            sentence = unproven_sentence(problem.game.names, rows)
            if constants.is_given[rows].any():
                sentence += f" It comes from {given.source}."
            logger.warning("%s Bound the variables, or use 'bighype.sos1'.", sentence)
        for note in given.notes:
            logger.info(note)

    def get_M_value(self, component: Any, side: str | None = None) -> tuple[float, float] | None:
        """A row's (slack's M, multiplier's M), or None if it is proven to need no multiplier."""
        return self._inequality(component, side).M

    def get_binary(self, component: Any, side: str | None = None) -> Any:
        """The Var that is one where the row is active, or None like `get_M_value`."""
        return self._inequality(component, side).binary

    def is_proven(self, component: Any, side: str | None = None) -> bool:
        """Whether a row's M cuts off no solution. For a block, whether none of its rows' does."""
        if component.ctype is not Block:
            return self.entry(component, side).is_proven
        doubtful = [entry.source for entry in entries_of(component) if not entry.is_proven]
        if component.parent_block() is None or not doubtful:
            return not doubtful
        blocks = component.values() if component.is_indexed() else [component]
        inside = {id(member) for block in blocks for member in block.component_data_objects()}
        return not any(id(source) in inside for source in doubtful)

    def _inequality(self, component: Any, side: str | None) -> Entry:
        if (entry := self.entry(component, side)).side == "equal":
            raise BilevelError(
                f"'{component.name}' is an equality, which has a multiplier but no M and no "
                "binary. Ask about an inequality or a bound."
            )
        return entry


def _state_switches(draft: Draft) -> None:
    """State each binary times a variable or a multiplier linearly, if all of those are bounded."""
    program, limits, scaled = draft.program, draft.limits, draft.scaled
    units = np.r_[scaled.y_scale, scaled.multiplier_scale]
    columns = slice(scaled.game.m, program.multipliers.stop)
    lower, upper = np.array(program.lower), np.array(program.upper)
    lower[columns] = np.maximum(lower[columns], -widened(-limits.lower[columns] * units))
    upper[columns] = np.minimum(upper[columns], widened(limits.upper[columns] * units))
    replace_binary_products(program, Box(lower.tolist(), upper.tolist()))
