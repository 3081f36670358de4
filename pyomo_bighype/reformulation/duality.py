"""`TransformationFactory("bighype.duality")`."""

import math
from typing import Any

from pyomo_bighype.methods.mip.identities import duality_gaps
from pyomo_bighype.reformulation.transformation import Draft, KktTransformation


class Duality(KktTransformation):
    """The followers' primal and dual feasibility, and one row of strong duality for each."""

    def reformulate(self, draft: Draft, block: Any, config: Any) -> None:
        draft.program.drop("alignment")
        gaps = duality_gaps(draft.kkt, draft.program)
        writer, names = self.write(draft, block), draft.problem.game.names
        for follower, gap in enumerate(gaps):
            writer.constrain("duality", names.follower(follower), gap, -math.inf, 0.0)
