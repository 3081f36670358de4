"""One Newton step for a group of followers, eight at a time. See `plan` for the schedule.

Each two-dimensional array has one row per eight followers, in lanes:

    fixed     the entries of R, the entries of K, which rows are soft
    varying   the entries of J_y and of J_sigma, F's constant, the rows' levels
    state     y, multipliers, slacks; a direction has the same layout
    memory    the factor, 1 / theta, the rows' right-hand side, the block's right-hand side

A solve has two halves, with the small Schur system of the aggregates between them.
"""

from collections.abc import Callable
from typing import Any

from numba import njit

from pyomo_bighype.equilibrium.kernel import plan as P
from pyomo_bighype.equilibrium.kernel.lanes import (
    get,
    is_less,
    larger,
    larger_magnitude,
    put,
    safe_pivot,
)
from pyomo_bighype.equilibrium.kernel.plan import LANES
from pyomo_bighype.equilibrium.system import KEPT
from pyomo_bighype.game.arrays import Array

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
    mu: float, reg: float, floor: float, measures: Array,
) -> None:  # fmt: skip
    """The block's matrix, and the right-hand sides of Newton's equations."""
    n, p, rows, _ = _sizes(plan)
    factor, inverse, room, right = _split(plan, memory)
    place, own, shared = _part(plan, P.PLACE), _part(plan, P.OWN), _part(plan, P.SHARED)
    entries = _part(plan, P.ENTRIES)
    constant = len(own) // 3 + len(shared) // 2
    softness = len(entries) // 3 + len(_part(plan, P.CONTRIBUTED)) // 2
    for k in range(len(factor) // LANES):
        put(factor, k, 0.0)
    for j in range(n):
        put(factor, place[j], reg + floor)
        put(right, place[j], -reg * get(state, j) - get(varying, constant + j))
    for e in range(len(own) // 3):
        at, value, slot = place[own[3 * e]], get(varying, e), own[3 * e + 2]
        put(right, at, get(right, at) - value * get(state, own[3 * e + 1]))
        put(factor, slot, get(factor, slot) + value)
    for e in range(len(shared) // 2):
        at, value = shared[2 * e], get(varying, len(own) // 3 + e)
        put(right, at, get(right, at) - value * sigma[shared[2 * e + 1]])
    for k in range(rows):
        soft, w = get(fixed, softness + k), get(state, n + k)
        level, theta = get(varying, constant + n + k) + reg * soft * w, (reg + floor) * soft
        if k < p:
            put(room, k, level - mu / w)
            put(inverse, k, w / (get(state, n + rows + k) + theta * w))
        else:
            put(room, k, level)
            put(inverse, k, 1.0 / theta)
    for e in range(len(entries) // 3):
        k, at, value = entries[3 * e], entries[3 * e + 1], get(fixed, e)
        put(right, at, get(right, at) - value * get(state, n + k))
        put(room, k, get(room, k) - value * get(state, entries[3 * e + 2]))
    residual = get(measures, 3)
    for j in range(n):
        residual = larger_magnitude(residual, get(right, place[j]))
    put(measures, 3, residual)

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


@_entry
def first_half(
    plan: Array, fixed: Array, varying: Array, memory: Array, start: int, stop: int,
    given: Array, sigma: Array, mu: float, reg: float, floor: float, transposed: bool,
    z: Array, sums: Array, measures: Array,
) -> None:  # fmt: skip
    """Factor at the state `given`; or, transposed, take `given` as the right-hand side.

    `sums` receives the Schur system's right-hand side, and after it the matrix.
    """
    n, _, rows, width = _sizes(plan)
    place, singles, long = _part(plan, P.PLACE), _part(plan, P.SINGLES), _part(plan, P.LONG)
    outward = _part(plan, P.SHARED if transposed else P.CONTRIBUTED)
    for k in range(len(sums) // LANES):
        put(sums, k, 0.0)
    for k in range(len(measures) // LANES):
        put(measures, k, 0.0)
    for c in range(start, stop):
        factor, inverse, room, right = _split(plan, memory[c])
        K, J_sigma = _couplings(plan, fixed[c], varying[c])
        if transposed:
            for j in range(n):
                put(right, place[j], get(given[c], j))
            for k in range(rows):
                put(room, k, get(given[c], n + k))
        else:
            _assemble(
                plan, fixed[c], varying[c], given[c], memory[c], sigma, mu, reg, floor, measures
            )
            _factorise(plan, factor, 1e-3 * floor)
            _add_schur(plan, K, J_sigma, factor, z, sums[width * LANES :])
        for e in range(len(singles) // 3):
            k, value, at = singles[3 * e], get(fixed[c], singles[3 * e + 1]), singles[3 * e + 2]
            put(right, at, get(right, at) + value * get(inverse, k) * get(room, k))
        for e in range(len(long) // 2):
            put(right, long[2 * e + 1], get(room, long[2 * e]))
        if width:
            for k in range(len(right) // LANES):
                put(z, k, get(right, k))
            _substitute(plan, factor, z, transposed)
            values = J_sigma if transposed else K
            for e in range(len(outward) // 2):
                a = outward[2 * e + 1]
                put(sums, a, get(sums, a) + get(values, e) * get(z, outward[2 * e]))


@_entry
def second_half(
    plan: Array, fixed: Array, varying: Array, memory: Array, start: int, stop: int,
    state: Array, change: Array, mu: float, transposed: bool, result: Array, leap: Array,
    measures: Array,
) -> None:  # fmt: skip
    """Finish the solve, given the aggregates' `change`, and measure a Newton direction.

    `leap` receives the state after a full step, mended as `system.mended` does.
    """
    n, p, rows, _ = _sizes(plan)
    place, singles, long = _part(plan, P.PLACE), _part(plan, P.SINGLES), _part(plan, P.LONG)
    inward = _part(plan, P.CONTRIBUTED if transposed else P.SHARED)
    softness = len(_part(plan, P.ENTRIES)) // 3 + len(_part(plan, P.CONTRIBUTED)) // 2
    for c in range(start, stop):
        factor, inverse, room, z = _split(plan, memory[c])
        K, J_sigma = _couplings(plan, fixed[c], varying[c])
        values, out, now = K if transposed else J_sigma, result[c], state[c]
        for e in range(len(inward) // 2):
            at = inward[2 * e]
            put(z, at, get(z, at) - get(values, e) * change[inward[2 * e + 1]])
        _substitute(plan, factor, z, transposed)
        for j in range(n):
            put(out, j, get(z, place[j]))
        for e in range(len(long) // 2):
            put(out, n + long[2 * e], get(z, long[2 * e + 1]))
        for e in range(len(singles) // 3):
            k, moved = (
                singles[3 * e],
                get(fixed[c], singles[3 * e + 1]) * get(z, singles[3 * e + 2]),
            )
            put(out, n + k, (moved - get(room, k)) * get(inverse, k))
        if transposed:
            continue
        blocking, error, ahead = get(measures, 0), get(measures, 1), leap[c]
        size, strain, poison = get(measures, 2), get(measures, 4), get(measures, 5)
        for j in range(n):
            size = larger_magnitude(size, get(out, j))
            put(ahead, j, get(now, j) + get(out, j))
            strain = larger_magnitude(strain, get(ahead, j))
            poison = poison + 0.0 * get(out, j)
        for k in range(rows):
            w, dw = get(now, n + k), get(out, n + k)
            strain = larger_magnitude(strain, get(fixed[c], softness + k) * (w + dw))
            put(ahead, n + k, w + dw)
            if k < p:
                slack = get(now, n + rows + k)
                ds = (mu - slack * dw) / w - slack
                put(out, n + rows + k, ds)
                blocking = larger(blocking, larger(-1.0 * ds * w, -1.0 * dw * slack) / (slack * w))
                error = larger_magnitude(error, ds * dw)
                lost, closes = (
                    is_less((slack + ds) * (w + dw), KEPT * mu),
                    is_less(ds * w, dw * slack),
                )
                opens = 1.0 - closes
                grown = closes * larger(w + dw, KEPT * w) + opens * larger(slack + ds, KEPT * slack)
                other, fine = mu / grown, 1.0 - lost
                put(ahead, n + k, fine * (w + dw) + lost * (closes * grown + opens * other))
                put(
                    ahead,
                    n + rows + k,
                    fine * (slack + ds) + lost * (closes * other + opens * grown),
                )
        put(measures, 0, blocking)
        put(measures, 1, error)
        put(measures, 2, size)
        put(measures, 4, strain)
        put(measures, 5, poison)  # NaN if any direction is not finite
