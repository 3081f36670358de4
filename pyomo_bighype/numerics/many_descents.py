"""L-BFGS within bounds from many starts at once, so that they share the cost of each NumPy call."""

from collections.abc import Callable

import numpy as np

from pyomo_bighype.numerics.arrays import Array, Box

_MEMORY = 6
_TINY = 1e-300


def descend_together(
    function: Callable[[Array], tuple[Array, Array]],
    x: Array,
    bounds: Box,
    steps: int,
    reach: float,
) -> Array:
    """Each row of x after this many trial steps, none longer than `reach` in any entry.

    `function` gives a value and a gradient for each row. A row whose trial fails stays where it is
    and tries a shorter step, so that no row waits for another's line search.
    """
    value, gradient = function(x)
    pairs: list[tuple[Array, Array]] = []  # steps and changes of gradient, with a product of one
    inverse = reach / 3 / (abs(gradient).max(axis=1, keepdims=True) + _TINY)
    length = np.ones((len(x), 1))
    for _ in range(steps):
        is_free = np.where(gradient > 0, x > bounds.lower, x < bounds.upper)
        direction = _times_inverse(gradient * is_free, inverse, pairs) * is_free
        longest = abs(direction).max(axis=1, keepdims=True) + _TINY
        trial = bounds.clip(x - direction * np.minimum(length, reach / longest))
        new_value, new_gradient = function(trial)

        step, change = trial - x, (new_gradient - gradient) * is_free
        product, squares = _dots(step, change), _dots(change, change)
        is_convex = product > 1e-8 * np.sqrt(squares * _dots(step, step)) + _TINY
        weight = is_convex / np.sqrt(np.where(is_convex, product, 1.0))
        pairs = [*pairs[1 - _MEMORY :], (step * weight, change * weight)]
        gains = (new_value < value)[:, None]
        inverse = np.where(is_convex, product / (squares + _TINY), inverse * (1 + gains))
        length = np.where(gains, np.minimum(3 * length, 1.0), 0.4 * length)
        x, gradient = np.where(gains, trial, x), np.where(gains, new_gradient, gradient)
        value = np.fmin(value, new_value)
    return x


def _times_inverse(vectors: Array, inverse: Array, pairs: list[tuple[Array, Array]]) -> Array:
    """The two loops of L-BFGS, in place."""
    factors = []
    for step, change in reversed(pairs):
        factors.append(_dots(step, vectors))
        vectors -= factors[-1] * change
    vectors *= inverse
    for (step, change), factor in zip(pairs, reversed(factors)):
        vectors += (factor - _dots(change, vectors)) * step
    return vectors


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)[:, None]
