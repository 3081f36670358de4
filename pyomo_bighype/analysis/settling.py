"""The followers' equilibrium at one decision of the leader, found in the presolved game."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.certify.duality import BestReplies
from pyomo_bighype.certify.gate import TOLERANCE
from pyomo_bighype.certify.regret import Reply
from pyomo_bighype.certify.violations import check_leader, magnitudes
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.followers.blocks.reply import equilibrium_of_blocks
from pyomo_bighype.followers.convexity import require_convex
from pyomo_bighype.followers.cuts import find_cuts
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.followers.newton.exact import exact_equilibrium, linearised
from pyomo_bighype.followers.newton.lu_system import LuSystem
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.game.cones import Cones
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.residuals import follower_errors
from pyomo_bighype.methods.strategy import is_dense
from pyomo_bighype.numerics.arrays import Array, largest
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.reductions import presolve
from pyomo_bighype.presolve.scaling import Scaled, rescale_near

_RESCALINGS = 3


class Differentiable(Protocol):
    """An equilibrium of a scaled game, with the derivatives on its active set."""

    @property
    def point(self) -> Point: ...

    def hypergradient(self) -> Array: ...

    def sensitivity(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class NewtonReply:
    newton: Newton
    point: Point

    def hypergradient(self) -> Array:
        at = linearised(self.newton, self.point)
        return self.newton.adjoint(at, self.newton.game.objective.gradient(at.v, np.ones(1)))

    def sensitivity(self) -> Array:
        game = self.newton.game
        priced, v = game.lagrangian.game, game.stack(*self.point)
        newton = Newton(game, self.newton.timer, system := LuSystem(priced))
        newton.factor(linearised(newton, self.point))
        v = game.lagrangian.stack(v, self.point.multipliers)
        pushes = priced.pseudo_gradient.jacobian(v)[:, : game.m].tocsc()
        shifts, matrix = game.tangent(*self.point[:2]).R_x.tocsc(), np.empty((game.n, game.m))
        for j in range(game.m):
            top, bottom = -pushes[:, [j]].toarray().ravel(), shifts[:, [j]].toarray().ravel()
            matrix[:, j] = system.solve(top, bottom)[0]
        return matrix


@dataclass(frozen=True, eq=False)
class Settled:
    """`point` is an equilibrium of the model's own game. `reply` is the same one in `scaled`."""

    point: Point
    scaled: Scaled
    reply: Differentiable


def settle(game: Game, x: Array, timer: Timer, with_objective: bool = False) -> Settled:
    """The verified equilibrium at x. A `hypergradient` of its reply needs `with_objective`."""

    def solve(scaled: Scaled) -> Differentiable | None:
        ours = _with_objective(scaled, game.objective) if with_objective else scaled.game
        require_convex(ours, x / scaled.x_scale, timer)
        return _verified_reply(ours, x / scaled.x_scale, timer)

    point, scaled, reply = solve_presolved(game, x, timer, solve, lambda reply: reply.point)
    if point is not None and reply is not None:
        return Settled(point, scaled, reply)
    cuts = find_cuts(scaled.game, scaled.game.stack(x / scaled.x_scale, np.zeros(game.n)), timer)
    reason = cuts[0].reason if cuts else "Newton's method did not converge; the game may have none"
    raise BilevelError(
        f"No equilibrium was found at the leader's current values: {reason}. "
        "Change those values, or the followers' constraints."
    )


def best_replies(reply: Reply, timer: Timer) -> BestReplies:
    """The multipliers with which `verify` prices curved rows, or zeros if none are found.

    A row that the reply violates is widened by as much, so that every follower is feasible.
    """
    game, x = reply.alone, reply.x
    is_straight = np.bincount(game.row_owner, game.lagrangian.bends, game.N) == 0
    zeros = np.zeros(game.p + game.r), np.zeros(len(Cones.of(game.curves).rows))
    if is_straight.all():
        return BestReplies(reply.y, *zeros, is_straight)
    excess = reply.rows.excess * (reply.rows.severity > 1)
    excess = np.nan_to_num(excess[: game.p], posinf=0.0) * ~game.is_bound
    flat = game.tangent(x, reply.y)
    shift = np.nan_to_num(flat.C @ reply.y - flat.rhs(x)[game.p :])
    is_missed = reply.rows.severity[game.p : game.p + game.r] > 1
    game = replace(game, b=game.b + excess, d=game.d + shift * is_missed)

    def solve(scaled: Scaled) -> Point | None:
        return exact_equilibrium(Newton(scaled.game, timer), x / scaled.x_scale)

    point, scaled, found = solve_presolved(game, x, timer, solve, lambda point: point)
    if point is None or found is None or (curves := scaled.game.curves) is None:
        return BestReplies(reply.y, *zeros, is_straight)
    is_exact = is_straight | (follower_errors(scaled.game, found) <= TOLERANCE)
    ratios = Cones.of(curves).ratios(curves, np.r_[found.x, found.y])
    return BestReplies(point.y, point.multipliers, ratios, is_exact)


Found = TypeVar("Found")


def solve_presolved(
    game: Game, x: Array, timer: Timer, solve: Callable[[Scaled], Found | None],
    point_of: Callable[[Found], Point],
) -> tuple[Point | None, Scaled, Found | None]:  # fmt: skip
    """Run `solve` until its answer shows that neither the scaling nor a penalty needs changing.

    Returns that answer's point in the model's own game, the last scaled game, and the answer.
    """

    presolved = presolve(without_leader(game, x))
    while True:
        scaled = equilibrate(presolved.game, x, timer, presolved.scaled)
        found = solve(scaled)
        for _ in range(_RESCALINGS):
            if found is None or (near := rescale_near(scaled, *point_of(found)[:2])) is None:
                break
            if (closer := solve(near)) is None:
                break
            scaled, found = near, closer
        point = None if found is None else scaled.up(point_of(found))._replace(x=x)
        if (harder := presolved.hardened(point)) is None:
            return point and presolved.restore(point), scaled, found
        presolved = harder


def without_leader(game: Game, x: Array) -> Game:
    """The followers' game, with bounds that hold x and a leader who wants nothing.

    Presolve drops rows by the leader's bounds, and the leader's penalties would sway the scaling.
    """
    nothing = Functions.affine(sp.csr_array((1, game.width)), np.zeros(1))
    return replace(
        game,
        x_lower=np.minimum(game.x_lower, x),
        x_upper=np.maximum(game.x_upper, x),
        x_integer=np.zeros(game.m, dtype=bool),
        objective=nothing,
        constraints=nothing.take(np.zeros(0, dtype=int)),
        lower=np.zeros(0),
        upper=np.zeros(0),
    )


def leader_violation(game: Game, v: Array) -> str | None:
    """The name of the constraint or the variable's bound that v violates most, if any."""
    severity, count = check_leader(game, v, magnitudes(game, v)).severity, len(game.lower)
    if not severity.max(initial=0) > 1:
        return None
    k = int(severity.argmax())
    return game.names.constraint(k) if k < count else f"bounds of {game.names.x(k - count)}"


def _with_objective(scaled: Scaled, objective: Functions) -> Game:
    """The scaled game, with this function of the model's own v as the leader's objective."""
    game, total = scaled.game, scaled.game.ranks.sum
    before, after = total(abs(scaled.original.K) @ scaled.y_scale), total(abs(game.K).sum(axis=1))
    sigma_scale = np.where(after > 0, before / after, 1.0)
    factors = np.r_[scaled.x_scale, scaled.y_scale, sigma_scale, scaled.dual_scale]
    return replace(game, objective=objective.scaled(np.ones(1), factors))


def _verified_reply(game: Game, x: Array, timer: Timer) -> Differentiable | None:
    def holds(point: Point) -> bool:
        return bool(game.ranks.max(largest(follower_errors(game, point))) <= TOLERANCE)

    # Small games keep Newton's reply, which lies amid the ties.
    reply = None if is_dense(game) else equilibrium_of_blocks(game, x, timer)
    if reply is not None and holds(reply.point):
        return reply
    point = exact_equilibrium(newton := Newton(game, timer), x)
    return NewtonReply(newton, point) if point is not None and holds(point) else None
