"""Products of two columns, written as linear rows where one factor is a bounded integer."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from pyomo_bighype.methods.integer.milp import Limit, Linear, Milp
from pyomo_bighype.numerics.arrays import Array, Box

_LARGEST = 1e6  # of a product's bounds, which become big Ms


def product_bounds(products: Array, bounds: Box) -> Box:
    """The bounds, with those of each product tightened by those of its factors."""
    (w, a, b), (lower, upper) = products.T, (ends.copy() for ends in bounds)
    with np.errstate(invalid="ignore"):
        corners = np.array([p[a] * q[b] for p in bounds for q in bounds])
    corners[np.isnan(corners)] = 0.0
    least = np.maximum(corners.min(axis=0), np.where(a == b, 0.0, -np.inf))
    lower[w], upper[w] = np.maximum(lower[w], least), np.minimum(upper[w], corners.max(axis=0))
    return Box(lower, upper)


def linearised(milp: Milp) -> Milp:
    """An integer factor is a = lower + sum of 2^k d_k, and each d_k b has McCormick's four rows.

    Products that cannot be written so stay as they are.
    """
    lower, upper = (ends.tolist() for ends in milp.bounds)
    columns: list[tuple[float, ...]] = []
    limits: list[Limit] = []
    digits: dict[int, list[int]] = {}
    kept = []

    def new_column(low: float, high: float, is_integer: bool) -> int:
        columns.append((low, high, is_integer))
        return milp.width + len(columns) - 1

    for w, *factors in milp.products.tolist():
        spans = {j: upper[j] - lower[j] for j in factors}
        a, b = sorted(factors, key=lambda j: (spans[j] > 0 and not milp.integer[j], spans[j]))
        low, high = lower[b], upper[b]
        if spans[a] > 0 and not (milp.integer[a] and spans[a] * max(-low, high, 1) <= _LARGEST):
            kept.append((w, a, b))
            continue
        if a not in digits and (lower[a], upper[a]) == (0, 1):
            digits[a] = [a]
        elif a not in digits:
            digits[a] = [new_column(0, 1, True) for _ in range(int(max(spans[a], 0)).bit_length())]
            expansion = {d: -(2.0**k) for k, d in enumerate(digits[a])}
            limits.append(Limit(expansion | {a: 1.0}, lower[a], lower[a]))
        total: Linear = {w: -1.0, b: lower[a]}
        for k, d in enumerate(digits[a]):
            part = new_column(min(low, 0), max(high, 0), False)
            total[part] = 2.0**k
            limits += [
                Limit({part: 1.0, d: -low}, 0.0, math.inf),
                Limit({part: 1.0, d: -high}, -math.inf, 0.0),
                Limit(_added((part, 1.0), (b, -1.0), (d, -high)), -high, math.inf),
                Limit(_added((part, 1.0), (b, -1.0), (d, -low)), -math.inf, -low),
            ]
        limits.append(Limit(total, 0.0, 0.0))
    return replace(milp.plus(limits, columns), products=np.array(kept, dtype=int).reshape(-1, 3))


def _added(*terms: tuple[int, float]) -> Linear:
    total: Linear = defaultdict(float)
    for column, factor in terms:
        total[column] += factor
    return total
