"""A linear condition on x that a follower needs in order to have a reply."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.numerics.arrays import Array, Sparse, largest

VIOLATED = 2e-10  # twice HiGHS's tolerance
ZERO = 1e-12  # a smaller weight or coefficient in a certificate is a rounding error
EXACT_MU = 1e-11  # the smoothing at which an auxiliary program counts as solved
NAMED = 8  # constraints in one message
ON_BOUNDARY = 1e-6  # an origin that is this near to its cut lies on the boundary
_NEAR = 2e-3  # a local cut is wrong by the square of the distance from its origin
_FAIR_SHARE = 0.25  # of the way to its origin that a far cut must leave


class Cut(NamedTuple):
    """normal @ x[columns] <= limit."""

    columns: Array
    normal: Array
    limit: float
    is_ray: bool  # beyond it the follower is unbounded; otherwise infeasible
    reason: str
    origin: Array | None = None  # for a cut that holds only nearby: the x[columns] that gave it

    def is_valid_at(self, x: Array) -> bool:
        """One decision's last feasible value is a bound for all on its feasible side."""
        if self.origin is None or largest(x[self.columns] - self.origin) <= _NEAR:
            return True
        is_end = len(self.columns) == 1 and abs(self._excess(self.origin)) <= ON_BOUNDARY
        return is_end and self._excess(x[self.columns]) <= 0

    def serves(self, x: Array) -> bool:
        """Whether it can be trusted on the way from this feasible decision to its origin."""
        if self.origin is None or self.is_valid_at(x):
            return True
        room = -self._excess(x[self.columns])
        return room >= max(_FAIR_SHARE * (room + self._excess(self.origin)), 0.0)

    def _excess(self, part: Array) -> float:
        return float(self.normal @ part - self.limit) / max(largest(self.normal), ZERO)


def cut_of(normals: Sparse, i: int, limit: float, is_ray: bool, reason: str) -> Cut:
    """The cut whose normal is the i-th row."""
    span = slice(normals.indptr[i], normals.indptr[i + 1])
    kept = np.abs(normals.data[span]) > ZERO
    return Cut(normals.indices[span][kept], normals.data[span][kept], float(limit), is_ray, reason)


def listing(names: list[str], more: int) -> str:
    """These names for a message, and how many more there are, if any."""
    listed = ", ".join(f"'{name}'" for name in dict.fromkeys(names))
    return listed + f" and {more} more" * (more > 0)
