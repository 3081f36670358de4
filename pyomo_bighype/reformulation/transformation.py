"""What the transformations share: all but the form of complementarity."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.config import ConfigDict
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Objective, Transformation

from pyomo_bighype.errors import BilevelError, OptionError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.hidden import Hidden
from pyomo_bighype.extraction.ownership import Players
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.methods.mip.constants import source_of
from pyomo_bighype.methods.mip.identities import linearised
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.limits import Limits, proven_limits
from pyomo_bighype.methods.mip.program import Program
from pyomo_bighype.methods.mip.qualification import possible_abnormality
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import Scaled
from pyomo_bighype.process import reading
from pyomo_bighype.reformulation.writer import Writer, side_of

logger = logging.getLogger("pyomo.bighype")
_HIDDEN = "hidden"  # the side of a row that extraction has added for a component


@dataclass(eq=False)
class Entry:
    """What became of one row of a follower. The pairs are (slack's, multiplier's)."""

    name: str
    source: Any
    side: str
    multiplier: Any
    binary: Any = None
    M: tuple[float, float] | None = None
    is_proven: bool = True


class Draft(NamedTuple):
    """`kkt` and `program` are in the user's units, and `limits` are those of the scaled game."""

    problem: Problem
    kkt: Kkt
    program: Program
    scaled: Scaled
    limits: Limits


class KktTransformation(Transformation):
    """Adds a block `kkt` with the single-level problem, and deactivates what it replaces.

    It assumes that every best reply has multipliers. That holds for rows that are linear in the
    follower's own variables, and for curved ones that the follower can always meet strictly.
    """

    CONFIG = ConfigDict()
    needs_limits = False  # whether linear programs should seek the bounds that intervals miss
    is_exact = True  # whether complementarity holds exactly, as the duality identities need

    def reformulate(self, draft: Draft, block: Any, config: Any) -> None:
        """Fill the block, through `write`."""
        raise NotImplementedError

    def _apply_to(self, model: Any, **options: Any) -> None:
        config = self._configured(options)
        problem = read_model(model, purpose=Purpose.TRANSFORM)
        ordered_sets = Players(model).ordered_sets
        timer, block = Timer(), Block(concrete=True)
        with np.errstate(all="ignore"), reading:
            scaled = equilibrate(problem.game, np.full(problem.game.m, np.nan), timer)
            kkt = Kkt(scaled.game, scaled.x_scale)
            limits = proven_limits(kkt, kkt.program, timer, work=0)
            if self.needs_limits and limits.has_wide_pairs:
                limits = proven_limits(kkt, kkt.program, timer)
            doubt = possible_abnormality(scaled.game, scaled.x_scale, timer.poll)
            kkt = Kkt(problem.game)
            program = linearised(kkt, timer) if self.is_exact else kkt.program
            for k in np.flatnonzero(limits.multiplier == 0).tolist():
                program.upper[program.multipliers[k]] = 0.0
            self.reformulate(Draft(problem, kkt, program, scaled, limits), block, config)
        if doubt is not None:
            logger.warning(
                "There may be a decision at which %s, so that the follower has no multipliers. The "
                "transformed model leaves out any such decision. 'bighype.mip' does not.",
                doubt,
            )
        # Nothing below can fail, so a refusal leaves the model as it was.
        for replaced in list(model.component_data_objects((Constraint, Objective), active=True)):
            replaced.deactivate()
        for ordered_set in ordered_sets:  # `kkt` states each with binaries
            ordered_set.deactivate()
        for definition in problem.defined.constraints if problem.defined else ():
            definition.activate()  # it gives its variable a value
        for variable, value in problem.idle:
            variable.set_value(value, skip_validation=True)
        model.add_component(unique_component_name(model, "kkt"), block)

    def write(self, draft: Draft, block: Any) -> Writer:
        problem, program = draft.problem, draft.program
        writer = Writer(problem, program, block)
        writer.write()
        block.bighype_entries = [
            _entry(problem, k, name, writer.columns[column])
            for k, (name, column) in enumerate(zip(writer.row_names, program.multipliers))
        ]
        return writer

    def get_multiplier(self, component: Any, side: str | None = None) -> Any:
        """The Var that holds the multiplier of a follower's constraint, or of a variable's bound.

        `side` is "lower" or "upper", where there are both. An inequality's multiplier is not
        negative; `dual_of` has the sign of Pyomo's `dual` Suffix.
        """
        return self.entry(component, side).multiplier

    def entry(self, component: Any, side: str | None) -> Entry:
        found = [
            entry
            for entry in entries_of(component)
            if entry.source is component
            and (side == entry.name or (entry.side != _HIDDEN and side in (None, entry.side)))
        ]
        if not found:
            raise BilevelError(
                f"'{component.name}' has no {f'{side} side with a ' if side else ''}multiplier. "
                "Give one active constraint of a follower, or one of its bounded variables."
            )
        if len(found) > 1:
            sides = [entry.side for entry in found]
            choices = sides if len(set(sides)) == len(sides) else [entry.name for entry in found]
            raise BilevelError(
                f"'{component.name}' has several multipliers. Give side= as one of {choices}."
            )
        return found[0]

    def _configured(self, options: dict[str, Any]) -> Any:
        config = self.CONFIG()
        for key, value in (dict(options.pop("options", None) or {}) | options).items():
            if key not in config:
                raise OptionError(
                    f"The transformation has no option '{key}'. "
                    f"It has {', '.join(config) or 'none'}."
                )
            try:
                config[key] = value
            except ValueError as error:
                reason = str(error).strip().splitlines()[-1].strip()
                raise OptionError(f"Option '{key}' cannot be {value!r}: {reason}") from error
        return config


def _entry(problem: Problem, k: int, name: str, multiplier: Any) -> Entry:
    """A hidden row holds the reader, which cannot be pickled, so its entry has only its origin."""
    source, side = source_of(problem, k), side_of(problem, k)
    while isinstance(source, Hidden):
        source, side = source.source, _HIDDEN
    return Entry(name, source, side, multiplier)


def entries_of(component: Any) -> list[Entry]:
    """Those of the transformed block that is, or holds, the component."""
    block = component if component.ctype is Block else component.parent_block()
    while block is not None:
        for child in block.component_data_objects(Block, descend_into=False):
            if hasattr(child, "bighype_entries"):
                return child.bighype_entries
        block = block.parent_block()
    raise BilevelError(
        f"'{component.name}' is not in a transformed model. After create_using, give the copy's "
        "component: copy.find_component(component)."
    )
