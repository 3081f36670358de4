"""`TransformationFactory("bighype.scholtes")`."""

from typing import Any

import pyomo.core as pyo
from pyomo.common.config import ConfigDict, ConfigValue, NonNegativeFloat

from pyomo_bighype.reformulation.transformation import Draft, KktTransformation


class Scholtes(KktTransformation):
    """The followers' KKT conditions, with slack * multiplier <= `kkt.relaxation`."""

    is_exact = False
    CONFIG = ConfigDict()
    CONFIG.declare(
        "relaxation",
        ConfigValue(
            default=1e-6,
            domain=NonNegativeFloat,
            description="The first value of the mutable Param `kkt.relaxation`, in units of the "
            "followers' objectives.",
        ),
    )

    def reformulate(self, draft: Draft, block: Any, config: Any) -> None:
        program = draft.program
        program.drop("alignment")
        slacks = {k: program.linear_slack(k) for k in program.open_pairs}
        writer = self.write(draft, block)
        block.relaxation = pyo.Param(
            initialize=config.relaxation, mutable=True, domain=pyo.NonNegativeReals
        )
        block.complementarity = pyo.Constraint(pyo.Any)
        for k, slack in slacks.items():
            product = writer.expression(slack) * writer.columns[program.multipliers[k]]
            if k in draft.kkt.cones:
                product = writer.expression(draft.kkt.curves[k].gap)
            if slack or k in draft.kkt.cones:
                block.complementarity[writer.row_names[k]] = product <= block.relaxation
