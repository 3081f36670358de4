"""The best point on the faces that meet at a complementary point."""

import numpy as np

from pyomo_bighype.methods.linear.kkt import ZERO, Kkt
from pyomo_bighype.methods.linear.programs import Programs
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, Box, largest
from pyomo_bighype.numerics.qp import Subspace, minimise

FAR = 1e7  # scaled; a point that gains all the way out there gains without end
_GAIN = 1e-11  # relative
_MOST_ROUNDS = 40
_MOST_CORNERS = 200


def climb(kkt: Kkt, programs: Programs, z: Array) -> Array:
    """Alternately the best quantities at these prices, and the best prices for these quantities.

    Where a slack and its multiplier are both zero, the even rounds free the slack and the odd ones
    the multiplier.
    """
    idle = 0
    for turn in range(_MOST_ROUNDS):
        slacks, prices, before = kkt.slacks(z), z[kkt.prices], kkt.objective(z)
        is_tight = slacks <= np.maximum(prices, ZERO) if turn % 2 else prices > slacks + ZERO
        z = _least_on_face(kkt, programs, turn, z, is_tight)
        idle = 0 if kkt.objective(z) < before - _GAIN * abs(before) else idle + 1
        if idle == 2:
            break
    return z


def _least_on_face(kkt: Kkt, programs: Programs, turn: int, z: Array, is_tight: Array) -> Array:
    """Simplicial decomposition: each corner that a tangent finds widens a small quadratic program.

    Without curvature, the first corner is the answer.
    """
    face, lower_sides = kkt.face(is_tight)
    corners = z[None]
    for _ in range(_MOST_CORNERS):
        slope = kkt.slope(z)
        cost = slope / (largest(slope) or 1.0)
        corner = programs.minimise(turn, z, cost, face, lower_sides)
        if is_cut_off := corner is None:
            near = kkt.around(z, 10 * (1 + largest(z)))
            box = Box(np.maximum(face.lower, near.lower), np.minimum(face.upper, near.upper))
            corner = programs.minimise(turn, z, cost, box, lower_sides)
        if corner is None or slope @ (z - corner) <= _GAIN * (abs(slope) @ abs(z)):
            break
        if kkt.is_bilinear:
            z = corner
        else:
            weights = _mixture(kkt, z, corners := np.vstack((corners, corner)))
            if weights is None:
                break
            z, corners = z + weights @ (corners - z), corners[weights > 0]
        if is_cut_off and largest(z) > FAR:
            raise Unbounded(kkt.point(z))
        if kkt.is_bilinear and not is_cut_off:
            break
    return z


def _mixture(kkt: Kkt, z: Array, corners: Array) -> Array | None:
    """Weights of the corners that give a better point than z, the best if the hull is convex."""
    steps, count = corners - z, len(corners)
    slopes, curvatures = steps @ kkt.slope(z), steps @ (kkt.hessian @ steps.T)
    size = max(largest(slopes), largest(curvatures))
    simplex = Subspace(np.ones((1, count))), np.ones(1), -np.eye(count), np.zeros(count)
    found = minimise(curvatures / size, slopes / size, *simplex, least_curvature=1e-9)
    if found is None:
        return None
    weights = np.where(found.multipliers > 0, 0.0, np.maximum(found.point, 0))
    weights /= weights.sum()
    return weights if weights @ (slopes + curvatures @ weights / 2) < 0 else None
