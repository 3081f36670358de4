"""Extreme eigenvalues of a map whose vectors are split over ranks, which `eigsh` cannot take."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.ranks import Ranks


def extreme_eigenvalues(
    apply: Callable[[Array], Array],
    start: Array,
    ranks: Ranks,
    steps: int,
    restrict: Callable[[Array], Array] = lambda z: z,
) -> tuple[float, float]:
    """The least and the greatest eigenvalue of a symmetric map on the range of `restrict`.

    This is Lanczos's method on three vectors, each split over the ranks. Both values converge
    from the inside. On a space of dimension zero they are inf and -inf.
    """

    def dot(a: Array, b: Array) -> float:
        return float(ranks.sum(float(a @ b)))

    q = restrict(start)
    if (length := dot(q, q)) <= 1e-16 * dot(start, start):
        return np.inf, -np.inf
    q, before, ends = q / np.sqrt(length), 0 * q, np.full(2, np.inf)
    diagonal, beside, size = [], [0.0], 0.0
    for count in range(1, steps + 1):
        image = apply(q) - beside[-1] * before
        diagonal.append(dot(image, q))
        image = restrict(image - diagonal[-1] * q)
        beside.append(np.sqrt(dot(image, image)))
        size = max(size, abs(diagonal[-1]), beside[-1])
        exhausted = beside[-1] <= 1e-12 * size
        if exhausted or count % 30 == 0 or count == steps:
            earlier, ends = ends, eigvalsh_tridiagonal(diagonal, beside[1:-1])[[0, -1]]
            if exhausted or (np.abs(ends - earlier) <= 1e-8 * np.abs(ends) + 1e-13 * size).all():
                break
        q, before = image / beside[-1], q
    return float(ends[0]), float(ends[1])
