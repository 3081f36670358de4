"""Restates a follower's `Piecewise` equation of a convex or concave function as a kink.

Pyomo writes it with an SOS2 set, which a follower cannot have. A convex function is the maximum of
its lines, so that the equation defines its variable.
"""

from itertools import pairwise
from typing import Any

from pyomo.core import Constraint, SOSConstraint, inequality
from pyomo.core.expr import EqualityExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_bighype.extraction.hidden import Hidden
from pyomo_bighype.modeling.internals import graph_points

_ROUNDING = 1e-12  # by this share of the steepest, the slopes of one straight line may differ


class Restated(Hidden):
    """A relation that reads like a Constraint, in the place of those in the block `source`."""

    def __init__(self, source: Any, role: str, expr: Any) -> None:
        super().__init__(source, role)
        self.expr = expr

    def to_bounded_expression(self) -> tuple[Any, Any, Any]:
        if isinstance(self.expr, EqualityExpression):
            return 0.0, self.expr.args[0] - self.expr.args[1], 0.0
        return self.expr.args

    def activate(self) -> None:
        for constraint in self.source.component_objects(Constraint):
            constraint.activate()


def restated(block: Any) -> list[Restated]:
    """The relations that say the same as a `Piecewise` block, or none if it is to stay."""
    has_set = any(True for _ in block.component_data_objects(SOSConstraint, active=True))
    is_whole = all(c.active for c in block.component_data_objects(Constraint))
    points = graph_points(block) if has_set and is_whole else []
    if not points or any(a == b for (a, _), (b, _) in pairwise(points)):
        return []
    slopes = [(d - b) / (c - a) for (a, b), (c, d) in pairwise(points)]
    noise = _ROUNDING * max(map(abs, slopes))
    turns = {after > before for before, after in pairwise(slopes) if abs(after - before) > noise}
    if len(turns) > 1:
        return []
    argument, result = block.referenced_variables()
    lines = [b + slope * (argument - a) for (a, b), slope in zip(points, slopes)]
    graph = (MinExpression if False in turns else MaxExpression)(lines)
    found = [Restated(block, "graph", result == graph)]
    (lower, upper), first, last = argument.bounds, points[0][0], points[-1][0]
    if argument.fixed or lower is None or upper is None or lower < first or upper > last:
        found.append(Restated(block, "domain", inequality(first, argument, last)))
    return found
