"""Subgames of linear followers, by linear programs that keep their bases."""

import numpy as np

from pyomo_bighype.methods.discrete.barrier import Barrier
from pyomo_bighype.methods.discrete.subgames import Subgames, Trial
from pyomo_bighype.methods.linear.alternation import FIRM, Alternation, Pull
from pyomo_bighype.methods.linear.climbing import climb
from pyomo_bighype.methods.linear.kkt import Kkt
from pyomo_bighype.methods.linear.programs import Programs
from pyomo_bighype.numerics.arrays import Array, Box

_LOOSE = (1.0, 10.0)  # penalties at which a descent may leave the followers' present vertex


class Simplex:
    """A `Solver` whose warm starts are points of the KKT polyhedron.

    Where it finds no reply, the barrier says why, and by how much a constraint is missed.
    """

    def __init__(self, subgames: Subgames) -> None:
        self._subgames, self._barrier = subgames, Barrier(subgames)
        self._programs: dict[bool, tuple[Kkt, Programs, Alternation]] = {}

    def _within(self, box: Box) -> tuple[Kkt, Programs, Alternation]:
        subgames = self._subgames
        if (is_held := subgames.holds_integers(box)) not in self._programs:
            kkt = Kkt(subgames.held if is_held else subgames.relaxed)
            programs = Programs(kkt, subgames.timer)
            self._programs[is_held] = kkt, programs, Alternation(kkt, programs)
        self._programs[is_held][1].restrict(box)
        return self._programs[is_held]

    def hold(self, x: Array, near: Trial | None, cutoff: float = np.inf) -> Trial:
        with self._subgames.timer("simplex"):
            kkt, programs, alternation = self._within(Box(x, x))
            z = alternation.entered(_start(kkt, near))
            if z is not None and kkt.is_complementary(z := alternation.restored(z)):
                z = climb(kkt, programs, z)
                if not (trial := self._subgames.trial(kkt.point(z), z)).is_open:
                    return trial
        return self._barrier.hold(x, near)

    def descend(self, box: Box, x: Array, near: Trial | None, cutoff: float) -> Trial:
        with self._subgames.timer("simplex"):
            kkt, programs, alternation = self._within(box)
            if (z := alternation.entered(_start(kkt, near))) is None:
                return self._barrier.hold(box.clip(x), near)._replace(is_open=False)
            free, firm = np.flatnonzero(box.lower < box.upper), np.full(kkt.game.p, FIRM)
            ends = [alternation.descend(z, firm, 0, Pull(free, box.clip(x)[free]))]
            ends += [alternation.descend(ends[0], firm * loose / FIRM, 0) for loose in _LOOSE]
            ends = [climb(kkt, programs, z) for z in ends if kkt.is_complementary(z)]
        if ends:
            z = min(ends, key=kkt.objective)
            if not (trial := self._subgames.trial(kkt.point(z), z)).is_open:
                return trial
        return self._barrier.descend(box, x, near, cutoff)

    def slope(self, x: Array, near: Trial) -> Array | None:
        return self._barrier.slope(x, near)


def _start(kkt: Kkt, near: Trial | None) -> Array:
    is_ours = near is not None and isinstance(near.warm, np.ndarray)
    return near.warm if near is not None and is_ours else np.zeros(kkt.size)
