"""The value of each choice of the integers, and the memory of those that were tried."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_bighype.certify.gate import leader_violation
from pyomo_bighype.methods.discrete.subgames import Solver, Subgames, Trial
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, Box, inside

# In Newton steps, which on small games are mostly overhead, as these are.
_WORK = {
    "newton steps": 1, "linear programs": 2, "hypergradients": 4, "integer trials": 20,
    "integer programs": 30,
}  # fmt: skip
_DORMANT, _NO_EFFECT = 1e-3, 1e-5  # of the largest effect of a decision; of a scaled objective


class Trials:
    """Values integers, with the continuous decisions descending from those of a trial nearby.

    It offers each point that is the best so far. Its memory keeps no replies, which may be large.
    """

    def __init__(self, subgames: Subgames, solver: Solver, first: Array) -> None:
        self.subgames, self.solver, self.lattice = subgames, solver, subgames.lattice
        self._known: dict[bytes, tuple[Trial, bytes]] = {}  # with the integers that it began from
        self._first, self._last_woken = first, (np.zeros(0), first)
        self.best: Trial | None = None

    @property
    def work(self) -> int:
        counts = self.subgames.timer.counts
        return sum(weight * counts[name] for name, weight in _WORK.items())

    def whole(self, trial: Trial) -> Array:
        return self.lattice.values(trial.x).round() + 0.0

    def known(self, whole: Array) -> Trial | None:
        return self._known.get(whole.tobytes(), (None,))[0]

    def runners_up(self, count: int) -> list[Trial]:
        """The best that were tried, without their replies."""
        return sorted((trial for trial, _ in self._known.values()), key=lambda t: t.rank)[:count]

    def value(self, whole: Array, near: Trial, afresh: bool = False) -> Trial:
        """The trial of these integers. It has its reply at least if it beats `near`.

        With `afresh`, a descent that began at other integers than those of `near` is made again.
        """
        known, origin = self._known.get(whole.tobytes(), (None, b""))
        here, x = self.whole(near).tobytes(), self.lattice.decision(whole, near.x)
        if known is not None and known.beats(near):
            return self.keep(self.solver.hold(known.x, near), origin)
        if known is not None and not (afresh and self.lattice.is_mixed and origin != here):
            return known
        self.subgames.timer.counts["integer trials"] += 1
        if not self.lattice.allows(whole, by_cuts_alone=True):
            return self.keep(Trial(x), here)
        if not self.lattice.is_mixed:
            return self.keep(self.solver.hold(x, near, near.cutoff), here)
        x = self.lattice.decision(whole, self._woken(near))
        return self.keep(self.descend(whole, x, near, near.cutoff), here)

    def slope(self, x: Array, near: Trial) -> Array | None:
        slope = self.solver.slope(x, near)
        return slope if slope is not None and np.isfinite(slope).all() else None

    def _woken(self, near: Trial) -> Array:
        """The trial's decision, with useful values for the variables that have no effect there.

        The price at a closed site may have drifted to where nobody would buy, and no descent would
        bring it back once the site is open.
        """
        if self._last_woken[0] is not near.x:
            x, awake = near.x, np.where(self.lattice.game.x_integer, near.x, self._awake)
            slopes = [self.slope(at, near) for at in (x, awake)] if near.is_feasible else [None]
            if all(slope is not None for slope in slopes):
                effects = np.abs(np.array(slopes) * (awake - x)).max(axis=0)
                x = np.where(effects <= max(_DORMANT * effects.max(), _NO_EFFECT), awake, x)
            self._last_woken = near.x, x
        return self._last_woken[1]

    @cached_property
    def _awake(self) -> Array:
        """The continuous decisions that are best while no integer is on a bound."""
        lattice = self.lattice
        values = inside(*lattice.bounds, lattice.values(self._first), 0.5)
        with suppress(Unbounded):
            return self.solver.descend(
                lattice.within(Box(values, values)), self._first, None, np.inf
            ).x
        return self._first

    def descend(self, whole: Array, x: Array, near: Trial | None, cutoff: float) -> Trial:
        try:
            return self.solver.descend(self.lattice.within(Box(whole, whole)), x, near, cutoff)
        except Unbounded as ray:
            self.confirm(ray)
            return Trial(self.lattice.decision(whole, x))

    def confirm(self, ray: Unbounded) -> None:
        """Raise it again, unless its integers break a constraint that the subgame left out."""
        game = self.lattice.game
        left_out = np.setdiff1d(np.arange(len(game.lower)), self.subgames.kept)
        if leader_violation(self.subgames.only(left_out), game.stack(*ray.args[0])) is None:
            raise ray

    def keep(self, trial: Trial, origin: bytes = b"") -> Trial:
        self._known[self.whole(trial).tobytes()] = trial._replace(point=None, warm=None), origin
        if self.best is None or trial.beats(self.best):
            self.best, incumbents = trial, self.subgames.root.incumbents
            if trial.point is not None:
                incumbents.keep(trial.candidate(False))
        return trial
