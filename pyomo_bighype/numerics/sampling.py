"""Points that are spread evenly over the unit cube, however many of them are taken."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pyomo_bighype.numerics.arrays import Array

_DEALS = 16  # more hardly widen the least distance


def latin_hypercube(dimension: int, random: np.random.Generator) -> Iterator[Array]:
    """An endless sample whose first 1, 2, 4, ... points each form a Latin hypercube.

    Each doubling halves the strata of each axis, and deals the empty halves to the new points.
    Of several deals it takes the one whose nearest two points lie farthest apart (maximin).
    SciPy's sequences need `scipy.stats`, whose import takes longer than most small solves.
    """
    points = random.random((1, dimension))
    yield points[0]
    while True:
        new = max((_deal(points, random) for _ in range(_DEALS)), key=partial(_nearest, points))
        yield from new
        points = np.vstack((points, new))


def _deal(points: Array, random: np.random.Generator) -> Array:
    strata = 2 * len(points)
    empty = random.permuted((points * strata).astype(int) ^ 1, axis=0)
    return (empty + random.random(points.shape)) / strata


def _nearest(points: Array, new: Array) -> float:
    """The least squared distance from a new point to any other."""
    every = np.vstack((new, points))
    squares = (every**2).sum(axis=1)
    distances = squares[: len(new), None] + squares - 2 * new @ every.T
    np.fill_diagonal(distances, np.inf)
    return float(distances.min())
