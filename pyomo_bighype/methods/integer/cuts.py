"""Cuts from a follower's replies: it does as well as with this one, unless x bars that."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from pyomo_bighype.methods.integer.follower import FollowerProblem
from pyomo_bighype.methods.integer.interdiction import Bans
from pyomo_bighype.methods.integer.milp import (
    ROUNDING,
    ROW_TOLERANCE,
    Limit,
    Linear,
    common_step,
    extremes,
    highest,
    row_of,
    sparse,
    value_at,
)
from pyomo_bighype.numerics.arrays import Array, Box, Sparse

# A continuous x bars a reply only if a row then fails by this share of its terms. That is a little
# more than the 1e-6 within which solvers, and so a user's own check, count a row as met.
MARGIN = 4e-6
_MOST_TERMS = 250  # times the row's smallest coefficient, which keeps a margin far below one unit
_DEPENDENT = 1e-9  # what is left of a row that others span, or of a slope that cancels

Form = tuple[tuple[int, float], ...]  # a `Linear` that can be a key


class Escape(NamedTuple):
    """The reply is barred where form @ x >= outside, and is not where form @ x <= inside.

    For integer x no value lies between the two. If a margin does, `row` is the follower's row.
    """

    form: Form
    inside: float
    outside: float
    row: int | None = None


class Cut(NamedTuple):
    """claim @ z <= limit, or else one of the escapes holds."""

    claim: Form
    limit: float
    escapes: tuple[Escape, ...] = ()

    @property
    def stated(self) -> Limit:
        """The claim as a row."""
        return Limit(dict(self.claim), -np.inf, self.limit)


class Cutter:
    """Makes the cuts of one follower. They hold for every x in the box."""

    def __init__(self, follower: FollowerProblem, box: Box, integer: Array) -> None:
        self._follower, self._box, self._integer = follower, box, integer
        is_binary = integer & (box.lower >= 0) & (box.upper <= 1)
        self.bans = Bans(follower, is_binary)
        self.is_binary = bool(is_binary[follower.linking].all())
        self._sizes, self._slopes = abs(follower.A), -follower.G
        self._units = extremes(follower.A, self._sizes.data)[0]
        self._moving = np.flatnonzero(~follower.own.integer & follower.is_plain)
        if integer[follower.linking].all():
            self._moving = self._moving[:0]

    def unconditional(self, y: Array) -> Cut:
        """For a reply that is feasible at every x."""
        return self._cut(*self._follower.cost_of(y), [])

    def against(self, ray: Array) -> Cut:
        """The follower has a best reply only where its cost does not fall along this ray."""
        slopes, constant = self._follower.cost_of(ray)
        return Cut(_form({j: -a for j, a in slopes.items()}), constant)

    def at(self, x: Array, y: Array, by_variables: bool) -> Cut:
        """For the best reply at x. With `by_variables`, each escape is one variable's change."""
        follower, bans = self._follower, self.bans
        if len(self._moving) and not len(bans.rows):
            return self._following(x, y)
        y = bans.filled(x, y) if len(bans.rows) else y
        (slopes, constant), (losses, lost) = follower.cost_of(y), bans.losses(y)
        for j, loss in losses.items():
            slopes[j] = slopes.get(j, 0.0) + loss
        room = follower.b - follower.A @ y
        room[bans.rows] = np.inf
        escapes = self._escapes(
            self._slopes, room, self._units, self._sizes @ abs(y), x, by_variables
        )
        return self._cut(slopes, constant + lost, escapes)

    def _cut(self, slopes: Linear, constant: float, escapes: list[Escape]) -> Cut:
        claim = {j: -a for j, a in slopes.items()} | {self._follower.cost_column: 1.0}
        return Cut(_form(claim), constant, tuple(escapes))

    def _escapes(
        self, slopes: Sparse, room: Array, units: Array, sizes: Array, x: Array, by_variables: bool
    ) -> list[Escape]:
        """The ways to break slopes @ x <= room. `sizes` and `units` are of the rows' terms in y."""
        tolerances = ROW_TOLERANCE * units + ROUNDING * sizes
        room = np.maximum(room, slopes @ x)  # the reply is feasible at x, whatever rounding says
        escapes: list[Escape] = []
        held: dict[tuple[int, float], None] = {}
        for k in np.flatnonzero(highest(slopes, self._box) > room + tolerances).tolist():
            terms = row_of(slopes, k)
            if not self._integer[list(terms)].all():
                margin = MARGIN * np.clip(sizes[k] / units[k], 1, _MOST_TERMS)
                inside, form = room[k] / units[k], _form(terms, units[k])
                escapes.append(Escape(form, inside, inside + margin, k))
            elif not by_variables and (step := common_step(tuple(terms.values()))):
                form = tuple((j, float(round(a / step))) for j, a in terms.items())
                steps = (room[k] + tolerances[k]) / step
                inside = max(float(np.floor(steps)), value_at(dict(form), x))
                escapes.append(Escape(form, inside, inside + 1))
            else:
                self._hold(terms, room[k] + tolerances[k], x, held)
        escapes += [Escape(((j, sign),), sign * x[j], sign * x[j] + 1) for j, sign in held]
        return escapes

    def _hold(
        self, terms: Linear, room: float, x: Array, held: dict[tuple[int, float], None]
    ) -> None:
        """Add the fewest (column, direction) in which x must not move if this row is to hold."""
        lower, upper = self._box
        harms = [
            (a * ((upper[j] if a > 0 else lower[j]) - x[j]), (j, 1.0 if a > 0 else -1.0))
            for j, a in terms.items()
        ]
        spare = room - value_at(terms, x)
        for harm, move in sorted(harm for harm in harms if harm[1] not in held):
            if harm <= max(spare, 0.0):
                spare -= harm
            else:
                held[move] = None

    def _following(self, x: Array, y: Array) -> Cut:
        """The cut of a reply y + T (x' - x), whose continuous part keeps its optimal basis.

        A constant reply would be barred by the slightest move of a continuous x.
        """
        follower, moving = self._follower, self._moving
        lower, upper = (ends[moving] for ends in follower.own.bounds)
        A = np.r_[follower.A[:, moving].toarray(), np.eye(len(moving)), -np.eye(len(moving))]
        G = np.r_[
            follower.G[:, follower.linking].toarray(),
            np.zeros((2 * len(moving), len(follower.linking))),
        ]
        slack = np.r_[
            follower.b + follower.G @ x - follower.A @ y, upper - y[moving], y[moving] - lower
        ]
        units = np.r_[self._units, np.ones(2 * len(moving))]
        sizes = np.r_[self._sizes @ abs(y), abs(y[moving]), abs(y[moving])]
        active = np.flatnonzero(slack <= ROW_TOLERANCE * (units + _DEPENDENT * sizes))
        basis = active[_basis(A[active], follower.cost[moving])]
        T = np.linalg.lstsq(A[basis], G[basis], rcond=None)[0]
        T[np.abs(T) <= ROUNDING * np.abs(T).max(axis=0)] = 0.0
        drift = A @ T - G
        drift[np.abs(drift) <= _DEPENDENT * (np.abs(A) @ np.abs(T) + np.abs(G))] = 0.0
        slopes, costs = np.zeros((len(A), len(x))), follower.prices.T @ y
        slopes[:, follower.linking] = drift
        gain = follower.cost[moving] @ T
        gain[np.abs(gain) <= _DEPENDENT * (np.abs(follower.cost[moving]) @ np.abs(T))] = 0.0
        costs[follower.linking] += gain
        escapes = self._escapes(sp.csr_array(slopes), slack + slopes @ x, units, sizes, x, False)
        return self._cut(
            sparse(costs), float(follower.cost @ y - gain @ x[follower.linking]), escapes
        )


def _basis(rows: Array, cost: Array) -> list[int]:
    """Independent rows among the active ones, first those whose multipliers are positive."""
    lengths = np.maximum(np.linalg.norm(rows, axis=1), np.finfo(float).tiny)
    rows, chosen = rows / lengths[:, None], []
    multipliers = nnls(rows.T, -cost, maxiter=100 * len(rows))[0] if len(rows) else np.zeros(0)
    for k in np.argsort(-multipliers, kind="stable").tolist():
        if (length := np.linalg.norm(rows[k])) > _DEPENDENT:
            chosen.append(k)
            rows -= np.outer(rows @ rows[k], rows[k]) / length**2
    return chosen


def _form(terms: Linear, unit: float = 1.0) -> Form:
    return tuple((j, float(a / unit)) for j, a in sorted(terms.items()) if a)
