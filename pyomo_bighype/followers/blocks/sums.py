"""Finds the few sums of the followers' variables through which some functions depend on them."""

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.followers.blocks.elimination import Elimination
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Sparse, from_entries

_SAME = 1e-10  # relative; far above rounding, and far below the spacing of random numbers


def in_sums(
    game: Game, functions: list[Functions], elimination: Elimination
) -> tuple[Sparse, list[Functions]]:
    """S, and the functions of v as functions of u = (x, S z).

    Linear forms that are multiples of each other are one sum, however the model wrote them. They
    are found by their values at three random z, so only one of each is ever written out.
    """
    forms = sp.vstack([part for f in functions for part in (f.linear, f.operands)], format="csr")
    basis, no_x = elimination.basis, np.zeros(game.m)
    probes = np.random.default_rng(0).standard_normal((3, basis.shape[1]))
    unit, first, second = (forms @ game.stack(no_x, basis @ probe) for probe in probes)
    moving = np.flatnonzero(unit)
    first, second = first[moving] / unit[moving], second[moving] / unit[moving]
    label, leaders = equal_pairs(first, second, _SAME * np.abs(second))
    chosen = forms[moving[leaders]]
    sums = (chosen[:, game.parts[1]] + chosen[:, game.parts[2]] @ game.K) @ basis
    factors = unit[moving] / unit[moving[leaders]][label]
    of_sums = from_entries(factors, moving, label, (len(unit), len(leaders)))
    shifts = forms @ game.stack(no_x, elimination.origin)
    forms = sp.hstack([forms[:, : game.m], of_sums], format="csr")
    rewritten, start = [], 0
    for f in functions:
        linear = slice(start, start + len(f))
        operands = slice(linear.stop, start := linear.stop + len(f.offset))
        constant, offset = f.constant + shifts[linear], f.offset + shifts[operands]
        rewritten.append(Functions(forms[linear], constant, forms[operands], offset, f.batches))
    return sp.csr_array(sums), rewritten


def equal_pairs(first: Array, second: Array, allowed: Array) -> tuple[Array, Array]:
    """A label that is the same for equal pairs, and one member with each label.

    `first` must be equal but for rounding, and `second` to within `allowed`.
    """
    order = np.argsort(first)
    ranked = first[order]
    is_new = np.ones(len(first), dtype=bool)
    is_new[1:] = ~(ranked[1:] - ranked[:-1] <= _SAME * np.abs(ranked[1:]))
    order = order[np.lexsort((second[order], np.cumsum(is_new)))]
    ranked = second[order]
    is_new[1:] |= ~(np.abs(ranked[1:] - ranked[:-1]) <= allowed[order[1:]])
    label = np.empty(len(first), dtype=int)
    label[order] = np.cumsum(is_new) - 1
    return label, order[is_new]


def curved_sums(function: Functions, m: int) -> Array:
    """Which sums have an entry in the functions' Hessians in the sums."""
    terms, sums = function.terms, abs(function.operands[:, m:])
    has_sum = np.diff(sums.indptr) > 0
    curved = terms.pair_left[has_sum[terms.pair_right]]
    return sums.T @ np.bincount(curved, minlength=len(has_sum)) > 0
