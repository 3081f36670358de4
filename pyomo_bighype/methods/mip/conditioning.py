"""Relaxes a program until all its numbers lie in the range that a solver's tolerances can prove.

A solver misjudges a row whose coefficients differ by many orders of magnitude, and may then cut off
the optimum. What it gets instead is a relaxation without such numbers. Its bound holds for the
whole program, so a verified point that meets the bound is optimal. A loose limit or an unpaid
penalty is relaxed at no cost. Where a relaxed number does matter, a gap remains.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_bighype.methods.mip.intervals import term_range
from pyomo_bighype.methods.mip.program import LARGE, Label, Program, Row, Terms, add_to

_FAINT = 1e-7  # of a row's largest coefficient: the loosest feasibility tolerance in use
_FAR = 1e8  # beyond this, the rounding of a side reaches that tolerance
_UNSEEN = 1e-9  # a term that stays below this is within every solver's tolerance
_FAINT_SLOPE = 1e-8  # of the objective's unit: a solver takes a smaller slope for zero


class Obstacle(NamedTuple):
    """A number that was relaxed. `key` is its term, or () for a side, and `ratio` its spread."""

    label: Label
    key: tuple[int, ...]
    ratio: float


class Conditioned(NamedTuple):
    """`pairs` are the open pairs that remain. With `is_bound`, the program is a relaxation."""

    program: Program
    pairs: list[int]
    obstacles: list[Obstacle]
    is_bound: bool


def conditioned(program: Program, objective_unit: float) -> Conditioned:
    """Call this before complementarity is stated. `objective_unit` is the size of the objective."""
    result, obstacles = program.copy(), []
    lower, upper = program.lower, program.upper
    result.rows = []
    for row in program.rows:
        weaker, obstacle = weakened(row, lower, upper, _FAR)
        obstacles += [obstacle] if obstacle else []
        if weaker.lower > -math.inf or weaker.upper < math.inf:
            result.rows.append(_normalised(weaker, 1 / LARGE))
    pairs = []
    for k in program.open_pairs:
        row = Row(program.slacks[k], 0.0, 0.0, Label("follower", k))
        weaker, obstacle = weakened(row, lower, upper, _FAR)
        obstacles += [obstacle] if obstacle else []
        if weaker.lower == weaker.upper:
            result.slacks[k] = _normalised(weaker, 0.0).terms  # a smaller slack keeps its M
            pairs.append(k)
    result.lower = [-math.inf if end < -_FAR else min(end, _FAR) for end in lower]
    result.upper = [math.inf if end > _FAR else max(end, -_FAR) for end in upper]
    result.objective, found, is_bound = _capped(program, objective_unit)
    return Conditioned(result, pairs, obstacles + found if is_bound else found, is_bound)


def weakened(
    row: Row, lower: Sequence[float], upper: Sequence[float], far: float
) -> tuple[Row, Obstacle | None]:
    """A row that this one implies within the bounds, with no faint term or side beyond `far`."""
    terms = _without_fixed(row.terms, lower, upper)
    size = max((abs(a) for key, a in terms.items() if key), default=0.0)
    if not size:
        return row._replace(terms=terms), None
    low, high, obstacle = row.lower, row.upper, None
    for key in [key for key, a in terms.items() if key and abs(a) < _FAINT * size]:
        obstacle = Obstacle(row.label, key, size / abs(terms[key]))
        least, most = term_range(key, terms.pop(key), lower, upper)
        if max(-least, most) > _UNSEEN * size:
            low, high = low - most, high - least
    constant = terms.get((), 0.0)
    spreads = [abs(side - constant) / size for side in (low, high)]
    if too_far := [spread for spread in spreads if far < spread < math.inf]:
        obstacle = obstacle or Obstacle(row.label, (), too_far[0])
        low, high = (
            (-math.inf if spreads[0] > far else low),
            (math.inf if spreads[1] > far else high),
        )
    return Row(terms, low, high, row.label), obstacle


def _normalised(row: Row, least: float) -> Row:
    """The row over its largest coefficient, if that is below `least` or above `LARGE`."""
    size = max((abs(a) for key, a in row.terms.items() if key), default=1.0)
    if least <= size <= LARGE:
        return row
    terms = {key: a / size for key, a in row.terms.items()}
    return Row(terms, row.lower / size, row.upper / size, row.label)


def _without_fixed(terms: Terms, lower: Sequence[float], upper: Sequence[float]) -> Terms:
    result: Terms = {}
    for key, factor in terms.items():
        free = tuple(j for j in key if lower[j] != upper[j])
        if factor := factor * math.prod(lower[j] for j in key if j not in free):
            add_to(result, {free: factor})
    return result


def _capped(program: Program, unit: float) -> tuple[Terms, list[Obstacle], bool]:
    """An objective that is nowhere larger, in which a penalty is at most `LARGE` units steep.

    A term a t with t >= l is at least a l + cap (t - l), and the two are equal at t = l.
    """
    terms = _without_fixed(program.objective, program.lower, program.upper)
    obstacles, is_bound, label = [], True, Label("objective", 0)
    for key, factor in [(key, factor) for key, factor in terms.items() if key]:
        slope = abs(factor) / unit
        least, most = term_range(key, factor, program.lower, program.upper)
        if slope > LARGE and abs(least) <= _FAR * unit:
            obstacles.append(Obstacle(label, key, slope))
            terms[key] = factor * LARGE / slope
            add_to(terms, {(): least * (1 - LARGE / slope)} if least else {})
        elif slope > 1 / _FAINT or (slope < _FAINT_SLOPE and most - least > _FAINT * unit):
            obstacles.insert(0, Obstacle(label, key, max(slope, 1 / slope)))
            is_bound = False
    return terms, obstacles, is_bound
