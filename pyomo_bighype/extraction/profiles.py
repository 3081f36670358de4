"""Whether a form with kinks changes its sign exactly where an affine form does.

That shows a nested Expr_if, such as a tariff in tiers, to be a maximum or a minimum.
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from pyomo_bighype.extraction.algebra import Algebra
from pyomo_bighype.extraction.atoms import KINK
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.numerics.arrays import Array

_ROUNDING = 1e-12  # as a share of the largest factor or value


class _Profile(NamedTuple):
    """A function of one number that is affine between its knots."""

    at: Callable[[Array], Array]
    knots: Array


class _OtherDirection(Exception):
    """The form is no piecewise affine function of the one number."""


def common_sign(algebra: Algebra, form: Form, gap: Form) -> float | None:
    """1 if the form has the sign of `gap` wherever it is not zero, -1 for the opposite, or None."""
    direction = algebra.atoms.expand(gap.linear)
    if gap.terms or algebra.kinks_in(gap) or not direction:
        return None
    try:
        profile = _profile(algebra, form, direction, gap.constant, {})
    except _OtherDirection:
        return None
    points = _with_ends(np.union1d(profile.knots, 0.0))
    values = profile.at(points)
    noise = _ROUNDING * np.abs(values).max()
    signed = np.r_[values * np.sign(points), values[1] - values[0], values[-1] - values[-2]]
    if abs(values[points == 0][0]) > noise:
        return None
    return 1.0 if (signed >= -noise).all() else -1.0 if (signed <= noise).all() else None


def _with_ends(knots: Array) -> Array:
    """With one more point on each side, which shows the slope from there on."""
    width = 1.0 + np.abs(knots).max()
    return np.r_[knots[0] - width, knots, knots[-1] + width]


def _profile(
    algebra: Algebra, form: Form, direction: dict[int, float], shift: float,
    known: dict[int, _Profile],
) -> _Profile:  # fmt: skip
    """The form as a function of s = direction' atoms + shift."""
    linear, atoms = algebra.atoms.expand(form.linear), algebra.atoms
    kinks = {k: linear.pop(k) for k in list(linear) if atoms.owner[k] == KINK}
    pivot = next(iter(direction))
    slope = linear.get(pivot, 0.0) / direction[pivot]
    misses = [linear.get(k, 0.0) - slope * direction.get(k, 0.0) for k in linear | direction]
    if form.terms or max(map(abs, misses)) > _ROUNDING * max(map(abs, linear.values()), default=0):
        raise _OtherDirection
    for kink in kinks.keys() - known.keys():
        pieces = atoms.objects[kink].pieces
        known[kink] = _largest([_profile(algebra, p, direction, shift, known) for p in pieces])

    def at(s: Array) -> Array:
        return (
            slope * (s - shift) + form.constant + sum(a * known[k].at(s) for k, a in kinks.items())
        )

    return _Profile(at, np.unique(np.concatenate([[0.0], *[known[k].knots for k in kinks]])))


def _largest(pieces: list[_Profile]) -> _Profile:
    """Its knots are those of the pieces, and where the lines of two of them cross."""
    knots = np.unique(np.concatenate([piece.knots for piece in pieces]))
    points, found = _with_ends(knots), list(knots)
    for first, second in combinations([piece.at(points) for piece in pieces], 2):
        for k, ((a, b), (u, v)) in enumerate(zip(pairwise(points), pairwise(first - second))):
            if abs(u - v) > _ROUNDING * max(abs(u), abs(v)):
                crossing = a + (b - a) * u / (u - v)
                if (k == 0 or a < crossing) and (k == len(knots) or crossing < b):
                    found.append(crossing)
    points = _with_ends(np.unique(found))
    values = np.max([piece.at(points) for piece in pieces], axis=0)
    slopes = np.diff(values) / np.diff(points)

    def at(s: Array) -> Array:
        below, above = np.minimum(s - points[0], 0.0), np.maximum(s - points[-1], 0.0)
        return np.interp(s, points, values) + slopes[0] * below + slopes[-1] * above

    return _Profile(at, points[1:-1])
