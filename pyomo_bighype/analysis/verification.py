"""Checks whatever values a model holds."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.analysis.derivatives import decision
from pyomo_bighype.certify.regret import gains, multiplier_error
from pyomo_bighype.extraction.problem import Problem, required
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.game.residuals import leader_violations, row_violations
from pyomo_bighype.numerics.arrays import Array, largest_by
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.parallel.assembly import read_part
from pyomo_bighype.parallel.session import together
from pyomo_bighype.presolve.scaling import Scaled, rescale_near
from pyomo_bighype.tables import Table

TOLERANCE = 1e-6
_SHOWN = 12


class PlayerCheck(NamedTuple):
    """One player's figures, in the model's own units."""

    name: str
    infeasibility: float  # the largest violation of a constraint or a bound
    violated: str | None  # its name, where it is beyond the tolerance
    gain: float | None  # from the best deviation; None for the leader
    ok: bool


@dataclass(frozen=True, eq=False)
class Verification:
    """`ok` says that every player is feasible, and that no follower gains by deviating alone.

    A priced shared constraint is listed among the followers. The report is true when it is `ok`.
    In an MPI run `followers` are this rank's, and `ok` and the maxima cover all ranks.
    """

    leader: PlayerCheck
    followers: list[PlayerCheck]
    _elsewhere: list[PlayerCheck] = field(default_factory=list)  # each other rank's worst figures

    @property
    def _everyone(self) -> list[PlayerCheck]:
        return [self.leader, *self.followers, *self._elsewhere]

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self._everyone)

    @property
    def max_infeasibility(self) -> float:
        return max(check.infeasibility for check in self._everyone)

    @property
    def max_gain(self) -> float:
        return float(np.max([check.gain or 0.0 for check in self._everyone], initial=0.0))

    def __bool__(self) -> bool:
        return self.ok

    def _table(self) -> Table:
        worst = listed = self.followers + self._elsewhere
        if len(worst) > _SHOWN:
            worst = sorted(worst, key=lambda check: (check.ok, -(check.gain or 0.0)))[:_SHOWN]
        rows = [
            [c.name, f"{c.infeasibility:.1e}", "" if c.gain is None else f"{c.gain:.1e}",
             "ok" if c.ok else f"violates {c.violated}" if c.violated else "not optimal"]
            for c in (self.leader, *worst)
        ]  # fmt: skip
        verdict = "Verified: a feasible equilibrium." if self.ok else "NOT a feasible equilibrium."
        hidden = len(listed) - len(worst)
        footer = f"{hidden} more followers do no worse." if hidden else ""
        return Table(verdict, ["player", "infeasibility", "gain", "verdict"], rows, footer)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def verify(model: Any, *, comm: Any = None) -> Verification:
    """Each player's infeasibility, and each follower's gain from deviating, at the model's values.

    It solves every follower's own problem afresh, and trusts nothing from a solver. With `comm`,
    all its ranks call this together.
    """
    timer = Timer()
    with together(comm, timer, "verify") as ranks, np.errstate(all="ignore"):
        problem = read_part(model, ranks, False, timer.poll)
        x, y = decision(problem), required(problem.y)
        scaled = equilibrate(problem.game, x, timer)
        scaled = rescale_near(scaled, x / scaled.x_scale, y / scaled.y_scale) or scaled
        x, y = x / scaled.x_scale, y / scaled.y_scale
        require_convex(scaled.game, x, timer)
        leader, followers = _leader(problem, scaled, x, y), _followers(scaled, x, y, timer)
        others = ranks.gather(_worst(f"rank {ranks.rank}", followers))
    return Verification(leader, followers, others[: ranks.rank] + others[ranks.rank + 1 :])


def _worst(name: str, checks: list[PlayerCheck]) -> PlayerCheck:
    return PlayerCheck(
        name,
        max((check.infeasibility for check in checks), default=0.0),
        next((check.violated for check in checks if check.violated), None),
        float(np.max([check.gain or 0.0 for check in checks], initial=0.0)),
        all(check.ok for check in checks),
    )


def _leader(problem: Problem, scaled: Scaled, x: Array, y: Array) -> PlayerCheck:
    game, v = scaled.game, scaled.game.stack(x, y)
    v[game.parts[3]] = duals = required(problem.dual_columns) / scaled.dual_scale
    excess, relative = leader_violations(game, v)
    excess *= np.r_[scaled.constraint_scale, scaled.x_scale]
    whole, count = x * scaled.x_scale, len(game.lower)
    fraction = np.r_[np.zeros(count), np.abs(whole - whole.round()) * game.x_integer]
    excess, relative = np.maximum(excess, fraction), np.maximum(relative, fraction)
    violated = None
    if relative.max(initial=0) > TOLERANCE:
        k = int(relative.argmax())
        violated = game.names.constraint(k) if k < count else f"domain of {game.names.x(k - count)}"
    elif len(duals) and not multiplier_error(game, x, y, duals) <= 10 * TOLERANCE:
        violated = f"definition of {', '.join(v.name for v in problem.dual_columns[:3])}"
    return PlayerCheck("leader", float(excess.max(initial=0)), violated, None, violated is None)


def _followers(scaled: Scaled, x: Array, y: Array, timer: Timer) -> list[PlayerCheck]:
    game, v = scaled.game, scaled.game.stack(x, y)
    excess, relative = row_violations(game, x, y)
    excess, owners = excess * scaled.row_scale, game.row_owner
    prices = np.flatnonzero(game.is_price_player[game.y_owner])
    if len(prices):  # a market's pseudo-gradient is the slack of its shared constraint
        slack, markets = game.pseudo_gradient(v)[prices], game.y_owner[prices]
        over = np.where(np.isinf(game.y_lower[prices]), np.abs(slack), np.maximum(-slack, 0))
        excess = np.r_[excess, over * scaled.cost_scale[markets] / scaled.y_scale[prices]]
        relative, owners = np.r_[relative, over], np.r_[owners, markets]
    violated = {}
    for k in np.argsort(relative)[len(relative) - (relative > TOLERANCE).sum() :].tolist():
        violated[int(owners[k])] = k
    worst, gain = largest_by(owners, excess, game.N), gains(game, x, y, timer)
    # A reply far from the origin has larger costs, and rounding errors to match; but only so far.
    sizes = np.abs(game.pseudo_gradient(v) * y) + np.abs(y) ** 2
    allowed = TOLERANCE * np.clip(np.nan_to_num(np.bincount(game.y_owner, sizes, game.N)), 1, 1e3)
    checks = []
    for i in range(game.N):
        name, k = game.names.follower(i), violated.get(i)
        culprit = None if k is None else game.names.row(k) if k < game.p + game.r else name
        ok = k is None and bool(gain[i] <= allowed[i])
        checks.append(
            PlayerCheck(name, float(worst[i]), culprit, float(gain[i] * scaled.cost_scale[i]), ok)
        )
    return checks
