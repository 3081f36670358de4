"""`TransformationFactory("bighype.sos1")`."""

from typing import Any

from pyomo_bighype.methods.mip.forms import add_sos1
from pyomo_bighype.reformulation.transformation import Draft, KktTransformation


class Sos1(KktTransformation):
    """The followers' KKT conditions, with each slack and its multiplier in an SOS1 set."""

    def reformulate(self, draft: Draft, block: Any, config: Any) -> None:
        for k in draft.program.open_pairs:
            if k not in draft.kkt.cones:
                add_sos1(draft.program, k)
        self.write(draft, block)
