"""The leader's convex quadratic constraints, such as an inverter's limit, and their tangents."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.game.structure import DENSE_VARIABLES
from pyomo_bighype.numerics.arrays import Array, from_entries

_FLAT = 1e-9  # a curvature within this share of the largest is a rounding error


class Quadric(NamedTuple):
    """The constraint u'Hu / 2 + slope'u + constant <= 0, on u = v[columns]."""

    columns: Array
    H: Array
    slope: Array
    constant: float
    centre: Array  # where the gradient is shortest
    axes: Array  # one row for each direction that has curvature

    def __call__(self, u: Array) -> float:
        return float((self.H @ u / 2 + self.slope) @ u + self.constant)

    def tangent(self, u: Array) -> tuple[Array, float]:
        """(a, b) with a'u <= b on the whole set. It touches where the ray from the centre to u
        leaves the set, or is the linearisation at u if there is no such place."""
        step, depth = u - self.centre, -self(self.centre)
        curvature, rise = step @ self.H @ step, (self.H @ self.centre + self.slope) @ step
        if depth > 0 and (speed := rise + np.sqrt(rise**2 + 2 * abs(curvature) * depth)) > 0:
            u = self.centre + 2 * depth / speed * step
        normal = self.H @ u + self.slope
        return normal, float(normal @ u - self(u))


def quadrics(game: Game) -> list[Quadric] | None:
    """The leader's nonlinear constraints, or None unless each is a small convex quadratic."""
    found, origin = [], np.zeros(game.width)
    for k in np.flatnonzero(game.constraints.degree > 1).tolist():
        function, is_upper = game.constraints.take(np.array([k])), np.isfinite(game.upper[k])
        columns, sign = function.pattern.indices, np.array([1.0 if is_upper else -1.0])
        is_one_sided = is_upper != np.isfinite(game.lower[k])
        if function.degree[0] > 2 or not is_one_sided or len(columns) > DENSE_VARIABLES:
            return None
        H = from_entries(*function.hessian(origin, sign), (game.width,) * 2)
        H = H[columns][:, columns].toarray()
        curvatures, directions = np.linalg.eigh(H)
        if curvatures.min(initial=0) < -(flat := _FLAT * curvatures.max(initial=0)):
            return None
        slope, axes = function.gradient(origin, sign)[columns], directions.T[curvatures > flat]
        centre = -axes.T @ (axes @ slope / curvatures[curvatures > flat])
        constant = sign[0] * (function(origin)[0] - (game.upper if is_upper else game.lower)[k])
        found.append(Quadric(columns, H, slope, constant, centre, axes))
    return found
