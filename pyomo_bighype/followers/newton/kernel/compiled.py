"""One Newton step for a group of followers, eight at a time. See `plan` for the schedule.

Each two-dimensional array has one row per eight followers, in lanes:

    fixed     the entries of R, the entries of K, which rows are regularised
    varying   the entries of J_y and of J_sigma, F's constant, the rows' right-hand sides
    state     y, multipliers, slacks; a direction has the same layout
    memory    the factor, 1 / theta, the rows' right-hand side, the block's right-hand side

A solve has two halves, with the small Schur system of the aggregates between them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from pyomo_bighype.followers.newton.kernel import plan as P
from pyomo_bighype.followers.newton.kernel.lanes import (
    any_less,
    get,
    is_less,
    larger,
    larger_magnitude,
    put,
    safe_pivot,
    smaller,
)
from pyomo_bighype.followers.newton.kernel.plan import BEHIND, LANES, STATIC
from pyomo_bighype.followers.newton.system import CENTRALITY
from pyomo_bighype.numerics.arrays import Array

# The measures of a `Step`; NaN if a direction is not finite; and room for one vector.
_BLOCKING, _ERROR, _SIZE, _RESIDUAL, _NORM, _POISON, _SPARE = np.arange(P.MEASURES)
_LOCAL_STEPS = 20

# The inner functions get no wrappers for Python, which would only take time to compile.
_inner: Any = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _entry(function: Callable[..., None]) -> Any:
    try:
        return njit(nogil=True, no_cfunc_wrapper=True, cache=True)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return njit(nogil=True, no_cfunc_wrapper=True)(function)


@_inner
def _part(plan: Array, name: int) -> Array:
    return plan[plan[name] : plan[name + 1]]


@_inner
def _sizes(plan: Array) -> tuple[int, int, int, int]:
    sizes = _part(plan, P.SIZES)
    return sizes[0] + 0, sizes[1] + 0, sizes[2] + 0, sizes[3] + 0  # as signed integers


@_inner
def _split(plan: Array, memory: Array) -> tuple[Array, Array, Array, Array]:
    order, rows = len(_part(plan, P.STARTS)) - 1, _sizes(plan)[2] * LANES
    end = (order + 2 * len(_part(plan, P.BELOW))) * LANES
    return (
        memory[:end],
        memory[end : end + rows],
        memory[end + rows : end + 2 * rows],
        memory[end + 2 * rows :],
    )


@_inner
def _assemble(
    plan: Array, fixed: Array, varying: Array, state: Array, memory: Array, sigma: Array,
    mu: float, reg: float, proximal: float, measures: Array,
) -> None:  # fmt: skip
    """The block's matrix, and the right-hand sides of Newton's equations."""
    n, p, rows, _ = _sizes(plan)
    factor, inverse, row_rhs, right = _split(plan, memory)
    place, own, shared = _part(plan, P.PLACE), _part(plan, P.OWN), _part(plan, P.SHARED)
    entries = _part(plan, P.ENTRIES)
    constant = len(own) // 3 + len(shared) // 2
    regularised = len(entries) // 3 + len(_part(plan, P.CONTRIBUTED)) // 2
    for k in range(len(factor) // LANES):
        put(factor, k, 0.0)
    for j in range(n):
        put(factor, place[j], reg + proximal)
        put(right, place[j], -reg * get(state, j) - get(varying, constant + j))
    for e in range(len(own) // 3):
        at, value, slot = place[own[3 * e]], get(varying, e), own[3 * e + 2]
        put(right, at, get(right, at) - value * get(state, own[3 * e + 1]))
        put(factor, slot, get(factor, slot) + value)
    for e in range(len(shared) // 2):
        at, value = shared[2 * e], get(varying, len(own) // 3 + e)
        put(right, at, get(right, at) - value * sigma[shared[2 * e + 1]])
    for k in range(rows):
        is_regularised, w = get(fixed, regularised + k), get(state, n + k)
        rhs = get(varying, constant + n + k) + reg * is_regularised * w
        theta = (reg + STATIC) * is_regularised
        if k < p:
            softened = get(state, n + rows + k) + theta * w
            both = 1.0 / (w * softened)  # one division costs as much as ten products
            put(row_rhs, k, rhs - mu * softened * both)
            put(inverse, k, w * w * both)
        else:
            put(row_rhs, k, rhs)
            put(inverse, k, 1.0 / theta)
    for e in range(len(entries) // 3):
        k, at, value = entries[3 * e], entries[3 * e + 1], get(fixed, e)
        put(right, at, get(right, at) - value * get(state, n + k))
        put(row_rhs, k, get(row_rhs, k) - value * get(state, entries[3 * e + 2]))
    residual = get(measures, _RESIDUAL)
    for j in range(n):
        residual = larger_magnitude(residual, get(right, place[j]))
    put(measures, _RESIDUAL, residual)

    singles, long = _part(plan, P.SINGLES), _part(plan, P.LONG)
    for e in range(len(singles) // 3):
        value, at = get(fixed, singles[3 * e + 1]), singles[3 * e + 2]
        put(factor, at, get(factor, at) + value * value * get(inverse, singles[3 * e]))
    for e in range(len(long) // 2):
        put(factor, long[2 * e + 1], -1.0 / get(inverse, long[2 * e]))
    mirrored = _part(plan, P.LONG_ENTRIES)
    for e in range(len(mirrored) // 3):
        put(factor, mirrored[3 * e + 1], get(fixed, mirrored[3 * e]))
        put(factor, mirrored[3 * e + 2], get(fixed, mirrored[3 * e]))


@_inner
def _factorise(plan: Array, factor: Array, least: float) -> None:
    starts, updates = _part(plan, P.STARTS), _part(plan, P.UPDATES)
    lower = len(starts) - 1
    upper, update = lower + len(_part(plan, P.BELOW)), 0
    for k in range(lower):
        inverse = 1.0 / safe_pivot(get(factor, k), least)
        put(factor, k, inverse)
        for e in range(starts[k], starts[k + 1]):
            multiple = get(factor, lower + e) * inverse
            put(factor, lower + e, multiple)
            for f in range(starts[k], starts[k + 1]):
                slot = updates[update]
                put(factor, slot, get(factor, slot) - multiple * get(factor, upper + f))
                update += 1
        for e in range(starts[k], starts[k + 1]):
            put(factor, upper + e, get(factor, upper + e) * inverse)


@_inner
def _substitute(plan: Array, factor: Array, z: Array, transposed: bool) -> None:
    """z <- the block's inverse, or its transpose, times z."""
    starts, below = _part(plan, P.STARTS), _part(plan, P.BELOW)
    order = len(starts) - 1
    first, second = (order + len(below), order) if transposed else (order, order + len(below))
    for k in range(order):
        value = get(z, k)
        for e in range(starts[k], starts[k + 1]):
            put(z, below[e], get(z, below[e]) - get(factor, first + e) * value)
    for k in range(order - 1, -1, -1):
        value = get(z, k) * get(factor, k)
        for e in range(starts[k], starts[k + 1]):
            value = value - get(factor, second + e) * get(z, below[e])
        put(z, k, value)


@_inner
def _add_schur(
    plan: Array, K: Array, J_sigma: Array, factor: Array, z: Array, schur: Array
) -> None:
    """schur += K inverse(block) J_sigma, with all of J_sigma's columns side by side in z."""
    width = _sizes(plan)[3]
    starts, below = _part(plan, P.STARTS), _part(plan, P.BELOW)
    shared, contributed = _part(plan, P.SHARED), _part(plan, P.CONTRIBUTED)
    reach, reach_starts = _part(plan, P.REACH), _part(plan, P.REACH_STARTS)
    needed, lower = _part(plan, P.NEEDED), len(starts) - 1
    upper = lower + len(below)
    for k in needed:
        for a in range(width):
            put(z, k * width + a, 0.0)
    for a in range(width):
        for i in range(reach_starts[a], reach_starts[a + 1]):
            put(z, reach[i] * width + a, 0.0)
    for e in range(len(shared) // 2):
        put(z, shared[2 * e] * width + shared[2 * e + 1], get(J_sigma, e))
    for a in range(width):
        for i in range(reach_starts[a], reach_starts[a + 1]):
            k = reach[i]
            value = get(z, k * width + a)
            put(z, k * width + a, value * get(factor, k))
            for e in range(starts[k], starts[k + 1]):
                at = below[e] * width + a
                put(z, at, get(z, at) - get(factor, lower + e) * value)
    for k in needed:
        for e in range(starts[k], starts[k + 1]):
            value, to, source = get(factor, upper + e), k * width, below[e] * width
            for a in range(width):
                put(z, to + a, get(z, to + a) - value * get(z, source + a))
    for e in range(len(contributed) // 2):
        value, source, to = get(K, e), contributed[2 * e] * width, contributed[2 * e + 1] * width
        for a in range(width):
            put(schur, to + a, get(schur, to + a) + value * get(z, source + a))


@_inner
def _couplings(plan: Array, fixed: Array, varying: Array) -> tuple[Array, Array]:
    """The entries of K and those of J_sigma."""
    K = fixed[len(_part(plan, P.ENTRIES)) // 3 * LANES :]
    return K, varying[len(_part(plan, P.OWN)) // 3 * LANES :]


@_inner
def _reduce(plan: Array, fixed: Array, memory: Array) -> None:
    """Fold the rows' right-hand sides into the block's."""
    _, inverse, row_rhs, right = _split(plan, memory)
    singles, long = _part(plan, P.SINGLES), _part(plan, P.LONG)
    for e in range(len(singles) // 3):
        k, value, at = singles[3 * e], get(fixed, singles[3 * e + 1]), singles[3 * e + 2]
        put(right, at, get(right, at) + value * get(inverse, k) * get(row_rhs, k))
    for e in range(len(long) // 2):
        put(right, long[2 * e + 1], get(row_rhs, long[2 * e]))


@_inner
def _recover(plan: Array, fixed: Array, memory: Array, transposed: bool, out: Array) -> None:
    """Solve the block, and write the changes of y and of all multipliers."""
    n, place = _sizes(plan)[0], _part(plan, P.PLACE)
    factor, inverse, row_rhs, z = _split(plan, memory)
    singles, long = _part(plan, P.SINGLES), _part(plan, P.LONG)
    _substitute(plan, factor, z, transposed)
    for j in range(n):
        put(out, j, get(z, place[j]))
    for e in range(len(long) // 2):
        put(out, n + long[2 * e], get(z, long[2 * e + 1]))
    for e in range(len(singles) // 3):
        k, moved = singles[3 * e], get(fixed, singles[3 * e + 1]) * get(z, singles[3 * e + 2])
        put(out, n + k, (moved - get(row_rhs, k)) * get(inverse, k))


@_inner
def _advance(
    plan: Array, fixed: Array, now: Array, out: Array, mu: float, ahead: Array, measures: Array
) -> float:
    """Complete and measure the direction `out`, and return its error over these eight followers.

    `ahead` receives the state after a full step, as `system.recentred` gives it. It may be `now`.
    """
    n, p, rows, _ = _sizes(plan)
    regularised = len(_part(plan, P.ENTRIES)) // 3 + len(_part(plan, P.CONTRIBUTED)) // 2
    blocking, size = get(measures, _BLOCKING), get(measures, _SIZE)
    norm, poison = get(measures, _NORM), get(measures, _POISON)
    error = 0.0 * blocking
    for j in range(n):
        put(ahead, j, get(now, j) + get(out, j))
        size, norm = larger_magnitude(size, get(out, j)), larger_magnitude(norm, get(ahead, j))
        poison = poison + 0.0 * get(out, j)
    for k in range(p):
        w, dw, s = get(now, n + k), get(out, n + k), get(now, n + rows + k)
        inverse = 1.0 / (s * w)
        of_w = dw * s * inverse
        of_s = mu * inverse - 1.0 - of_w  # ds / s
        ds = of_s * s
        put(out, n + rows + k, ds)
        put(ahead, n + k, w + dw)
        put(ahead, n + rows + k, s + ds)
        norm = larger_magnitude(norm, get(fixed, regularised + k) * (w + dw))
        blocking = larger(blocking, -1.0 * smaller(of_s, of_w))
        error = larger_magnitude(error, ds * dw)
        product = (s + ds) * (w + dw)
        if any_less(product, CENTRALITY * mu):
            lost, closes = is_less(product, CENTRALITY * mu), is_less(of_s, of_w)
            opens, fine = 1.0 - closes, 1.0 - lost
            favoured = closes * larger(w + dw, CENTRALITY * w) + opens * larger(
                s + ds, CENTRALITY * s
            )
            other = mu / favoured
            put(ahead, n + k, fine * (w + dw) + lost * (closes * favoured + opens * other))
            put(ahead, n + rows + k, fine * (s + ds) + lost * (closes * other + opens * favoured))
    for k in range(n + p, n + rows):
        put(ahead, k, get(now, k) + get(out, k))
        norm = larger_magnitude(norm, get(fixed, regularised + k - n) * get(ahead, k))
    put(measures, _BLOCKING, blocking)
    put(measures, _ERROR, larger(get(measures, _ERROR), error))
    put(measures, _SIZE, size)
    put(measures, _NORM, norm)
    put(measures, _POISON, poison)
    put(measures, _SPARE, error)
    worst = 0.0
    for lane in range(LANES):
        worst = max(worst, measures[_SPARE * LANES + lane])
    return worst


@_entry
def first_half(
    plan: Array, fixed: Array, varying: Array, memory: Array, start: int, stop: int,
    given: Array, sigma: Array, mu: float, reg: float, proximal: float, transposed: bool,
    z: Array, sums: Array, measures: Array,
) -> None:  # fmt: skip
    """Factor at the state `given`; or, transposed, take `given` as the right-hand side.

    `sums` receives the Schur system's right-hand side, and after it the matrix. It has room for
    them in lanes, but ends up with plain numbers.
    """
    n, _, rows, width = _sizes(plan)
    place, outward = _part(plan, P.PLACE), _part(plan, P.SHARED if transposed else P.CONTRIBUTED)
    for k in range(len(sums) // LANES):
        put(sums, k, 0.0)
    for k in range(len(measures) // LANES):
        put(measures, k, 0.0)
    for c in range(start, stop):
        factor, _, row_rhs, right = _split(plan, memory[c])
        K, J_sigma = _couplings(plan, fixed[c], varying[c])
        own = given[c]
        if transposed:
            for j in range(n):
                put(right, place[j], get(own, j))
            for k in range(rows):
                put(row_rhs, k, get(own, n + k))
        else:
            _assemble(
                plan, fixed[c], varying[c], own, memory[c], sigma, mu, reg, proximal, measures
            )
            _factorise(plan, factor, 1e-3 * STATIC)
            _add_schur(plan, K, J_sigma, factor, z, sums[width * LANES :])
        _reduce(plan, fixed[c], memory[c])
        if width:
            for k in range(len(right) // LANES):
                put(z, k, get(right, k))
            _substitute(plan, factor, z, transposed)
            values = J_sigma if transposed else K
            for e in range(len(outward) // 2):
                a = outward[2 * e + 1]
                put(sums, a, get(sums, a) + get(values, e) * get(z, outward[2 * e]))
    for k in range(len(sums) // LANES):
        total = 0.0
        for lane in range(LANES):
            total += sums[k * LANES + lane]
        sums[k] = total


@_entry
def second_half(
    plan: Array, fixed: Array, varying: Array, memory: Array, start: int, stop: int,
    state: Array, change: Array, mu: float, transposed: bool, result: Array, full_step: Array,
    measures: Array, errors: Array,
) -> None:  # fmt: skip
    """Finish the solve, given the aggregates' `change`. For Newton's direction, also advance.

    `measures` ends up with those of a `Step` as plain numbers.
    """
    inward = _part(plan, P.CONTRIBUTED if transposed else P.SHARED)
    for c in range(start, stop):
        right = _split(plan, memory[c])[3]
        K, J_sigma = _couplings(plan, fixed[c], varying[c])
        values = K if transposed else J_sigma
        for e in range(len(inward) // 2):
            at = inward[2 * e]
            put(right, at, get(right, at) - get(values, e) * change[inward[2 * e + 1]])
        _recover(plan, fixed[c], memory[c], transposed, result[c])
        if not transposed:
            errors[c - start] = _advance(
                plan, fixed[c], state[c], result[c], mu, full_step[c], measures
            )
    for k in range(_POISON):
        worst, poison = 0.0, 0.0
        for lane in range(LANES):
            worst = max(worst, measures[k * LANES + lane])
            poison += measures[_POISON * LANES + lane]
        measures[k] = worst + poison


@_entry
def iterate_locally(
    plan: Array, fixed: Array, varying: Array, memory: Array, start: int, stop: int,
    state: Array, sigma: Array, mu: float, reg: float, proximal: float,
    result: Array, measures: Array, errors: Array,
) -> None:  # fmt: skip
    """Full steps in place, at fixed aggregates, for the followers whose last error was large."""
    for c in range(start, stop):
        own, error = state[c], errors[c - start]
        for _ in range(_LOCAL_STEPS):
            if not error > BEHIND * mu:
                break
            _assemble(
                plan, fixed[c], varying[c], own, memory[c], sigma, mu, reg, proximal, measures
            )
            _factorise(plan, _split(plan, memory[c])[0], 1e-3 * STATIC)
            _reduce(plan, fixed[c], memory[c])
            _recover(plan, fixed[c], memory[c], np.bool_(False), result[c])
            error = _advance(plan, fixed[c], own, result[c], mu, own, measures)
