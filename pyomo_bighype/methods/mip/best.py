"""The best verified point of a scaled game, and the ways in which a solver's point becomes it."""

import math
from functools import cached_property

import numpy as np

from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.mip.cleaning import Cleaner
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import LARGE, linear_rows
from pyomo_bighype.methods.mip.rays import improving_ray
from pyomo_bighype.numerics.arrays import Array, entry_rows, largest
from pyomo_bighype.numerics.timer import Timer

UNREAL = 1e-4  # of the objective's unit, the most that a flat cost lets a verified point gain
_ROUNDING = 1e-9  # of that unit
_FAR = 100.0  # in a scaled game, a point beyond this may lie on a ray
_FULL_SIZE = 0.1  # an objective whose terms add up to this needs no unit of its own


class Ray(Exception):
    """The objective falls without end along the direction in `args[0]`, by the KKT columns."""


class Best:
    """`value` is the objective at `point`, which is None until one has passed verification."""

    def __init__(self, kkt: Kkt, timer: Timer) -> None:
        self.kkt, self._timer, self.cleaner = kkt, timer, Cleaner(kkt.game, timer)
        self.point: Point | None = None
        self.value, self._is_walked = math.inf, False

    @property
    def objective_unit(self) -> float:
        """The size of the objective near the point, at most one, which tolerances are a share of.

        It is the sum of the terms as the user wrote them, so an unpaid penalty does not count.
        Where all of them vanish, it is the least change that a step makes in any of them.
        """
        if self.point is None:
            return 1.0
        objective, v = self.kkt.game.objective, self.kkt.game.stack(*self.point)

        def terms(at: Array) -> Array:
            linear = objective.linear.data * at[objective.linear.indices]
            if not objective.batches:
                return linear
            return np.r_[linear, objective.terms.weights * objective.terms.first(at)[0]]

        here = terms(v)
        changes = np.abs(terms(v + self._steps) - here)
        least = changes[changes > 0].min(initial=1.0)
        return float(min(max(np.abs(here).sum(), least) / _FULL_SIZE, 1.0))

    @cached_property
    def _steps(self) -> Array:
        """For each entry of v its scale, or a limit of it that is far smaller, or one integer."""
        game, program = self.kkt.game, self.kkt.program
        matrix, sides = linear_rows(program.rows, len(program.labels))
        of_rows, steps = (
            np.where(ends > 0, ends, np.inf).min(axis=0)
            for ends in (np.abs(sides), np.abs([program.lower, program.upper]))
        )
        np.minimum.at(steps, matrix.indices, of_rows[entry_rows(matrix)])
        is_fine = (steps < 1 / LARGE) & ~np.array(program.is_integer, dtype=bool)
        x, y = self.kkt.decisions(np.where(is_fine, steps, 1.0))
        v = np.r_[x, y, np.minimum(abs(game.K) @ y, 1.0), np.ones(game.D.shape[0])]
        return v * np.linspace(0.7, 1.3, len(v))  # unequal, so that no difference stays as it is

    def offer(self, point: Point | None) -> bool:
        """Keep a verified point unless it is worse."""
        if point is None:
            return False
        value = self.cleaner.objective(point)
        if value > self.value + _ROUNDING * self.objective_unit:
            return False
        self.point, self.value, self._is_walked = point, value, False
        if (scales := self.kkt.game.scales) is not None:
            self._timer.report(value * scales.objective)
        return True

    def adopt(self, point: Point) -> None:
        """Offer another method's point, with basic multipliers if those serve the leader as well.

        The proven bounds rest on basic multipliers, so a solver may refuse a start with others.
        """
        self.offer(self.cleaner.verified(point))
        self.offer(self.cleaner.equilibrium(point.x, point.y, self.kkt.game.D @ point.multipliers))

    def clean(self, solutions: list[Array]) -> None:
        """Offer the exact point next to the first of a solver's solutions that has one."""
        cleaner = self.cleaner
        for values in solutions:
            point = self.kkt.point(values)
            active = cleaner.active(point)
            kept = self.point, self.value
            # The point at the solver's own x is quick to get, and stands in if time runs out.
            quick = cleaner.at_decision(point, active)
            self.offer(quick)
            self._follow_ray(quick)
            if (exact := cleaner.on_piece(point, active)) is not None:
                if quick is None or self._is_as_good(exact):
                    self.point, self.value = kept
                self.offer(exact)
            if quick or exact:
                return
        for values in solutions[:1]:
            x, y = self.kkt.decisions(values)
            self.offer(cleaner.equilibrium(x, y, np.full(self.kkt.game.D.shape[0], np.nan)))

    def walk(self) -> None:
        """Go on over neighbouring active sets while they gain."""
        if self.point is not None and not self._is_walked:
            walked = self.cleaner.walked(self.point)
            if walked is not None and self._is_as_good(walked):  # a walk never climbs
                self.value = math.inf
            self._is_walked = self.offer(walked)
            self._follow_ray(self.point)

    def _is_as_good(self, exact: Point) -> bool:
        """What the present point gains over an exact one within the tolerances is not real."""
        return self.cleaner.objective(exact) < self.value + UNREAL * self.objective_unit

    def _follow_ray(self, point: Point | None) -> None:
        if point is not None and largest(np.concatenate(point)) > _FAR:
            program = self.kkt.program
            values = program.completed(self.kkt.columns(point))
            ray = improving_ray(program, values, self.cleaner.active(point), self._timer)
            if ray is not None:
                raise Ray(ray)
