"""Checks whatever values a model holds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.analysis.derivatives import decision
from pyomo_bighype.analysis.settling import best_replies, settle, without_leader
from pyomo_bighype.certify.duality import priced_reply, tangent_reply
from pyomo_bighype.certify.multipliers import wrong_multipliers
from pyomo_bighype.certify.regret import Reply, gains
from pyomo_bighype.certify.violations import TOLERANCE, check_followers, check_leader, magnitudes
from pyomo_bighype.certify.worst_case import worst_case
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.problem import Problem, required
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.followers.blocks.structure import find_blocks
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, largest_by
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.parallel.session import read_part, together
from pyomo_bighype.presolve.reductions import presolve
from pyomo_bighype.presolve.scaling import rescale
from pyomo_bighype.process import one_blas_thread
from pyomo_bighype.tables import Table

_SHOWN = 12
_LARGE_FOLLOWER = 1000  # variables; below this, Clarabel takes a fraction of a second


class PlayerCheck(NamedTuple):
    """One player's line of a `Verification`, with its `name` and its verdict `ok`.

    `infeasibility` is its largest violation of a constraint or a bound, in the model's own units.
    `violated` names the component at fault, where one is beyond the tolerance.

    `gain` is by how much its best deviation improves its objective. It is `inf` if without end, NaN
    if no best reply was found, and None for the leader. Where a follower violates a constraint, its
    gain is that of the best reply which violates nothing more.
    """

    name: str
    infeasibility: float
    violated: str | None
    gain: float | None
    ok: bool


@dataclass(frozen=True, eq=False)
class Verification:
    """What `verify` returns. It prints as a table, and is true when it is `ok`.

    `leader` is a `PlayerCheck`, and `followers` has one for each follower and each priced shared
    constraint. In an MPI run `followers` are this rank's, and `ok` and the maxima cover all ranks.
    """

    leader: PlayerCheck
    followers: list[PlayerCheck]
    _elsewhere: list[PlayerCheck] = field(default_factory=list)  # each other rank's worst figures
    _find_worst_case: Callable[[], float | None] | None = None

    @property
    def _everyone(self) -> list[PlayerCheck]:
        return [self.leader, *self.followers, *self._elsewhere]

    @property
    def ok(self) -> bool:
        """Whether every player is feasible, and no follower gains by deviating alone."""
        return all(check.ok for check in self._everyone)

    @property
    def max_infeasibility(self) -> float:
        """The largest violation of any player's constraints or bounds."""
        return max(check.infeasibility for check in self._everyone)

    @property
    def max_gain(self) -> float:
        """The most that any follower gains by deviating alone."""
        return float(np.max([check.gain or 0.0 for check in self._everyone], initial=0.0))

    @cached_property
    def worst_case(self) -> float | None:
        """The leader's objective, as written, if the followers broke their ties against it.

        It is computed when first read, for the values that were verified. It is infinite if the
        loss has no end. It is None unless the report is `ok`, for integer followers, for a game
        that is not known to be monotone, in an MPI run, and where finding it is no convex problem.
        """
        return self._find_worst_case() if self._find_worst_case and self.ok else None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the model behind."""
        return vars(self) | {"worst_case": self.worst_case, "_find_worst_case": None}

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

    It solves each follower's problem afresh, with everyone else held still, and returns a
    `Verification`. With `comm`, all its MPI ranks call this together.
    """
    timer = Timer()
    with together(comm, timer, "verify") as ranks, np.errstate(all="ignore"):
        if ranks.size == 1:
            problem = read_model(model, False, integer_followers=True, purpose=Purpose.POINT)
        else:
            problem = read_part(model, ranks, False, timer.poll, Purpose.POINT)
        game, x, y = problem.game, decision(problem), required(problem.y)
        _require_convex(game, x, y, timer)
        (x, x_fraction), (y, y_fraction) = _whole(x, game.x_integer), _whole(y, game.y_integer)
        v = game.stack(x, y)
        duals = required(problem.dual_columns)
        v[game.parts[3]] = duals if problem.totals is None else problem.totals.summed(duals)
        priced, reply = _with_linear_rows(Reply.at(game, v), timer)
        leader = _leader(problem, reply, v, x_fraction, timer)
        followers = _followers(priced, y_fraction, timer)
        *followers, leader = _with_definitions([*followers, leader], problem, v, reply.sizes)
        others = ranks.gather(_worst(f"rank {ranks.rank}", followers))
    elsewhere = others[: ranks.rank] + others[ranks.rank + 1 :]
    has_no_objective = problem.objective is model
    if elsewhere or has_no_objective or problem.has_frozen_rivals:
        return Verification(leader, followers, elsewhere)
    return Verification(leader, followers, [], partial(_worst_case, game, reply, problem.sense))


def _with_linear_rows(reply: Reply, timer: Timer) -> tuple[Reply, Reply]:
    """The reply in the two games of `certify.duality`: for gains, and for multipliers and ties."""
    game = reply.game
    if not game.has_curves:
        return reply, reply
    if game.y_integer.any() and game.lagrangian.bends.any():
        game.require_linear_rows("a game with integer followers", "Make them continuous.")
    best = best_replies(reply, timer)
    return priced_reply(reply, best), tangent_reply(reply, best)


def _worst_case(game: Game, reply: Reply, sense: float) -> float | None:
    with one_blas_thread, np.errstate(all="ignore"):
        if (v := worst_case(reply, Timer())) is None or np.isinf(v).any():
            is_real = v is not None and not (game.has_curves and game.lagrangian.bends.any())
            return sense * np.inf if is_real else None
        # The ties of the tangents are the game's own only where they meet the curved rows.
        if game.has_curves and (check_followers(game, v, magnitudes(game, v)).severity > 1).any():
            return None
        value = float(game.objective(v)[0])
    return sense * value + 0.0 if np.isfinite(value) else None


def _require_convex(game: Game, x: Array, y: Array, timer: Timer) -> None:
    """Integer followers are solved to global optimality, and need not be convex."""
    is_integer = np.bincount(game.y_owner, game.y_integer, game.N) > 0
    if is_integer.any():
        costs = game.costs.with_terms(
            lambda batch: np.where(is_integer[batch.rows], -1, batch.rows)
        )
        game = replace(game, costs=costs)
    if game.ranks.max(int((game.pseudo_gradient.columns >= game.m).any())) or game.has_curves:
        presolved = presolve(without_leader(game, x))
        is_quadratic = not game.ranks.max(int(not game.pseudo_gradient.is_affine_in_y))
        scaled = presolved.scaled if is_quadratic else rescale(presolved.game, (x, y))
        require_convex(scaled.game, x / scaled.x_scale, timer)


def _guess(game: Game, x: Array, timer: Timer) -> Array | None:
    """The equilibrium of large blocks that sums join, whose Newton steps would take minutes."""
    if np.bincount(game.y_owner).max() < _LARGE_FOLLOWER or find_blocks(game) is None:
        return None
    try:
        return settle(game, x, timer).point.y
    except BilevelError:
        return None


def _whole(values: Array, is_integer: Array) -> tuple[Array, Array]:
    """The values with those rounded that pass for integers, and each one's distance from one.

    Rows are judged after rounding, so that y <= M z lets nothing through at z = 1e-7.
    """
    fraction = np.abs(values - values.round()) * is_integer
    return np.where(is_integer & (fraction <= TOLERANCE), values.round(), values), fraction


def _worst(name: str, checks: list[PlayerCheck]) -> PlayerCheck:
    return PlayerCheck(
        name,
        max((check.infeasibility for check in checks), default=0.0),
        next((check.violated for check in checks if check.violated), None),
        float(np.max([check.gain or 0.0 for check in checks], initial=0.0)),
        all(check.ok for check in checks),
    )


def _leader(problem: Problem, reply: Reply, v: Array, fraction: Array, timer: Timer) -> PlayerCheck:
    game, names, count = problem.game, problem.game.names, len(problem.game.lower)
    rows, fraction = check_leader(game, v, reply.sizes), np.r_[np.zeros(count), fraction]
    severity, violated = np.maximum(rows.severity, fraction / TOLERANCE), None
    if severity.max(initial=0) > 1:
        k = int(severity.argmax())
        violated = names.constraint(k) if k < count else f"domain of {names.x(k - count)}"
    elif problem.dual_columns:
        D = reply.game.D if problem.totals is None else problem.totals.dual_map
        wrong = np.flatnonzero(wrong_multipliers(reply, D, required(problem.dual_columns), timer))
        if len(wrong):
            violated = f"definition of {', '.join(problem.dual_columns[k].name for k in wrong[:3])}"
    violated = next(filter(None, game.ranks.gather(violated)), None)
    excess = float(np.maximum(rows.excess, fraction).max(initial=0))
    return PlayerCheck("leader", excess, violated, None, violated is None)


def _with_definitions(
    checks: list[PlayerCheck], problem: Problem, v: Array, sizes: Array
) -> list[PlayerCheck]:
    """Each player's check, with the equations that were substituted. The leader's is the last."""
    if (defined := problem.defined) is None:
        return checks
    held = required(defined.variables)
    equations = replace(problem.game, constraints=defined.values, lower=held, upper=held)
    rows = check_leader(equations, v, sizes)
    for i, constraint, excess, severity in zip(
        defined.owners.tolist(), defined.constraints, rows.excess.tolist(), rows.severity.tolist()
    ):
        checks[i] = checks[i]._replace(infeasibility=max(checks[i].infeasibility, excess))
        if severity > 1 and checks[i].violated is None:
            checks[i] = checks[i]._replace(violated=constraint.name, ok=False)
    return checks


def _followers(reply: Reply, fraction: Array, timer: Timer) -> list[PlayerCheck]:
    game, names, rows = reply.game, reply.game.names, reply.rows
    markets = game.y_owner[game.is_price_player[game.y_owner]]
    owners = np.r_[game.row_owner, markets, game.y_owner]
    severity = np.r_[rows.severity, fraction / TOLERANCE]
    excess = largest_by(owners, np.r_[rows.excess, fraction], game.N)

    def culprit(k: int) -> str:
        if k >= len(rows.slack):
            return f"domain of {names.y(k - len(rows.slack))}"
        return names.row(k) if k < game.p + game.r else names.follower(owners[k])

    faults = np.flatnonzero(severity > 1)
    worst = {int(owners[k]): int(k) for k in faults[np.argsort(severity[faults])]}
    gain, is_best = gains(reply, partial(_guess, game, reply.x, timer), timer)
    return [
        PlayerCheck(
            names.follower(i),
            float(excess[i]),
            culprit(worst[i]) if i in worst else None,
            float(gain[i]),
            i not in worst and bool(is_best[i]),
        )
        for i in range(game.N)
    ]
