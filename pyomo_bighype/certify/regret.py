"""What each follower would gain by deviating alone, from its own problem as the model states it.

A convex follower gains at most what the linear program in its gradient gains, so one LP proves
a best reply. Where it does not, Newton steps by Clarabel find the better reply.

The gain from a step d is judged against TOLERANCE * sum T_j (|y_j| + |d_j|), where T_j is the sum
of the terms of the cost's slope in y_j. A variable on its bound counts only if it moves. So a
penalty that is not paid excuses nothing, and neither does a limit that is far away.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_bighype.certify.deviations import (
    UNBOUNDED,
    Steps,
    best_linear_step,
    feasible_steps,
)
from pyomo_bighype.certify.integer_reply import best_integer_step
from pyomo_bighype.certify.own_costs import OwnCosts, off_bounds, slopes_at
from pyomo_bighype.certify.violations import NOISE, TOLERANCE, RowCheck, check_followers, magnitudes
from pyomo_bighype.game.game import Game
from pyomo_bighype.game.variants import best_responses
from pyomo_bighype.numerics.arrays import (
    Array,
    Sparse,
    entry_rows,
    largest_by,
)
from pyomo_bighype.numerics.timer import Timer

_NO_GAIN = 1e-13  # for a cost such as y ** 4, all of whose terms vanish at its minimum
_ROUNDS = 50
_PRECISION = 1e-8  # of a gain that is reported
_TRUST = 10.0  # typical sizes that one Newton step may go


@dataclass(frozen=True, eq=False)
class Reply:
    """The point v of a game as the followers see it. All ranks make theirs together."""

    game: Game
    v: Array
    sizes: Array  # the `magnitudes` of v
    rows: RowCheck
    alone: Game  # in which each follower's rivals stay where they are
    slope: Array
    effects: Sparse  # |dF_j / dv_k| * sizes[k]
    priced: Array | float = 0.0  # the terms that priced rows add to each slope
    offset: Array | float = 0.0  # what they add to each follower's gain
    is_tight: Array | bool = True  # whether that is the gain, or only a bound on it

    @classmethod
    def at(cls, game: Game, v: Array) -> "Reply":
        """Rows are checked at v itself, and costs with y moved within its bounds."""
        rows = check_followers(game, v, sizes := magnitudes(game, v))
        x, y = v[game.parts[0]], np.clip(v[game.parts[1]], game.y_lower, game.y_upper)
        v = game.stack(x, y)
        slope, effects = slopes_at(game, v, game.stack(x, off_bounds(game, y)), sizes)
        return cls(game, v, sizes, rows, best_responses(game, y), slope, effects)

    @property
    def x(self) -> Array:
        return self.v[self.game.parts[0]]

    @property
    def y(self) -> Array:
        return self.v[self.game.parts[1]]

    @cached_property
    def terms(self) -> Array:
        """T, the size of the terms of each slope."""
        return (
            np.nan_to_num(np.abs(self.slope), posinf=0.0) + self.effects.sum(axis=1) + self.priced
        )

    @cached_property
    def noise(self) -> Array:
        """The part of each slope that comes from values which cannot be told from zero."""
        return self.effects @ (self.sizes <= NOISE).astype(float)

    @cached_property
    def doubt(self) -> Array:
        """By how much each slope may be wrong."""
        return TOLERANCE * self.terms + self.noise

    @cached_property
    def room(self) -> Array:
        """How far each row of A and of C may rise. A violation may stay, but not grow."""
        game = self.game
        slacks = game.slacks(self.x, self.y)
        return np.r_[np.where(slacks > self.rows.noise[: game.p], slacks, 0.0), np.zeros(game.r)]

    def allowance(self, steps: Steps, terms: Array) -> Array:
        """The gain that each follower's distance from an exact reply may explain."""
        free = np.minimum(-steps.bounds.lower, steps.bounds.upper) * ~self.game.y_integer
        return _NO_GAIN + self.by_follower(terms * np.minimum(TOLERANCE * np.abs(self.y), free))

    def by_follower(self, values: Array) -> Array:
        return np.bincount(self.game.y_owner, values, self.game.N).astype(float)


# Gives a y to search on from, or None. It is checked, and the proof of a gain never rests on it.
Guess = Callable[[], Array | None]


class Gains(NamedTuple):
    """A gain is inf for a follower that is unbounded, and NaN where no best reply was found."""

    gain: Array
    is_best: Array


def gains(reply: Reply, guess: Guess, timer: Timer) -> Gains:
    """Each follower's cost less its least cost. All ranks call this together.

    A price's gain is the value of the resource that it is asked for, but that nobody uses.
    """
    game, steps = reply.game, feasible_steps(reply.game, reply.room)
    allowed = reply.allowance(steps, reply.terms)
    costs = OwnCosts(reply.alone, reply.x)
    is_integer = reply.by_follower(game.y_integer) > 0
    gain, beyond_doubt = _search(reply, costs, steps, allowed, ~is_integer, guess, timer)
    gain, beyond_doubt = np.maximum(gain + reply.offset, 0.0), beyond_doubt + reply.offset
    if is_integer.any():
        step, v = np.zeros(game.n), reply.alone.stack(reply.x, reply.y)
        for i in np.flatnonzero(is_integer).tolist():
            step[game.y_owner == i] = best_integer_step(
                reply.alone, i, v, steps, reply.slope, reply.terms, costs.is_curved[i]
            )
        found = costs.saving(reply.y, np.where(np.isfinite(step), step, 0.0))
        failed = reply.by_follower(np.abs(step) * ~np.isfinite(step))
        gain = np.where(is_integer, np.maximum(found, 0.0) + failed, gain)
        doubted = reply.by_follower(reply.doubt * np.nan_to_num(np.abs(step), posinf=0.0))
        beyond_doubt = np.where(is_integer, gain - doubted, beyond_doubt)
    is_best = (beyond_doubt <= allowed) & np.isfinite(gain)
    gain = np.where(is_best | reply.is_tight, gain, np.nan)
    if game.ranks.max(int(game.is_price_player.any())):
        prices = np.flatnonzero(game.is_price_player[game.y_owner])
        markets = game.y_owner[prices]
        gain[markets] = np.abs(reply.y * reply.slope)[prices]
        is_best[markets] = reply.rows.binds[game.p + game.r :] | ~_is_felt(reply)[prices]
    return Gains(gain, is_best)


def _is_felt(reply: Reply) -> Array:
    """Whether each y moves the slope of a rival, other than a price, by more than its doubt."""
    game, effects = reply.game, reply.effects
    row = entry_rows(effects)
    matters = (effects.data > reply.doubt[row]) & ~game.is_price_player[game.y_owner[row]]
    felt = np.bincount(effects.indices[matters], minlength=game.width)[game.parts[2]]
    return abs(game.K).T @ game.ranks.max(felt) > 0


def _checked(reply: Reply, y: Array | None) -> Array | None:
    """y, if it meets every follower's constraints."""
    if y is None:
        return None
    v = reply.game.stack(reply.x, y)
    return (
        y
        if (check_followers(reply.game, v, magnitudes(reply.game, v)).severity <= 1).all()
        else None
    )


def _search(
    reply: Reply, costs: OwnCosts, steps: Steps, allowed: Array, wanted: Array, guess: Guess,
    timer: Timer,
) -> tuple[Array, Array]:  # fmt: skip
    """The gain of each wanted follower, and the most of it that the doubt does not explain."""
    game, owner = reply.game, reply.game.y_owner
    travelled, slope, terms, doubt = np.zeros(game.n), reply.slope, reply.terms, reply.doubt
    # These terms are constants to `costs`.
    of_others = reply.effects[:, game.parts[2]].sum(axis=1) + reply.priced
    gain, beyond_doubt = np.zeros((2, game.N))
    is_open = wanted & ~game.is_price_player
    for k in range(_ROUNDS):
        is_lost = is_open & ~np.isfinite(reply.by_follower(slope))
        gain[is_lost], is_open = np.nan, is_open & ~is_lost
        if not is_open.any():
            return gain, beyond_doubt
        here, y, before = steps.after(travelled), reply.y + travelled, gain
        size = here.typical(y, travelled)
        cost_size = here.cost_size(terms * size, y)
        step, parts = best_linear_step(here, slope, doubt, size, cost_size, is_open[owner], timer)
        bound, enough = reply.by_follower(parts), np.maximum(allowed / 10, _PRECISION * gain)
        step, length = costs.shortened(y, step, slope)
        travelled = travelled + step
        is_exact = np.isfinite(bound) & (length == 1) & ~costs.is_curved
        is_open &= ~(bound <= enough) & ~is_exact
        has_failed = np.isnan(bound)
        is_curved = is_open & costs.is_curved
        if not k and is_curved.any() and (other := _checked(reply, guess())) is not None:
            gain = np.maximum(gain, costs.saving(reply.y, travelled))
            travelled = np.where(is_curved[owner], other - reply.y, travelled)
        elif is_curved.any():
            y = reply.y + travelled
            radius = _TRUST * np.maximum(size, np.abs(y))
            step = costs.newton_step(y, steps.after(travelled), radius, is_curved)
            has_failed = np.where(is_curved, np.isnan(reply.by_follower(step)), has_failed)
            step = np.where(has_failed[owner], 0.0, step)
            travelled = travelled + costs.shortened(y, step, costs.slopes(y)[0])[0]
        gain = np.maximum(gain, costs.saving(reply.y, travelled))
        doubted = reply.by_follower(reply.doubt * np.abs(travelled))
        beyond_doubt = np.maximum(beyond_doubt, gain - doubted)
        gain[largest_by(owner, np.abs(travelled), game.N) > UNBOUNDED] = np.inf
        has_stalled = is_open & ~(gain - before > enough / 10) & (k > 0)
        gain[has_stalled & has_failed & (beyond_doubt <= allowed)] = np.nan
        is_open &= ~has_stalled & np.isfinite(gain)
        if is_open.any():
            slope, terms = costs.slopes(reply.y + travelled)
            terms, doubt = terms + of_others, TOLERANCE * (terms + of_others) + reply.noise
    gain[is_open & (beyond_doubt <= allowed)] = np.nan
    return gain, beyond_doubt
