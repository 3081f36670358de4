"""Identities that hold at every KKT point, and that make price times quantity linear.

A variable times its stationarity row is zero, and so is a multiplier times its row's slack:

    y_j (F_j + sum_k R_kj lambda_k) = 0        lambda_k (rhs_k - sum_j R_kj y_j) = 0

Their sum over a follower is its strong duality, y'F + lambda'rhs = 0. Other combinations cancel the
products in a price maker's revenue (Ruiz and Conejo, 2009). The weights solve a linear system.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.methods.mip.bases import groups
from pyomo_bighype.methods.mip.curves import Curve
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import Program, Terms, add_to, times
from pyomo_bighype.numerics.arrays import Array, Box, entry_rows, from_entries
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import Timer

_ROUNDING = 1e-11  # a product has cancelled if this share of its parts is left
_COST_OF_A_SQUARE = 1e-3  # beside a product of two columns, which no solver sees as convex
_MOST_TERMS = 100_000  # in the equalities that are multiplied by a column
_LARGEST_HESSIAN = 1500  # whose eigenvalues take a second

Product = tuple[int, ...]


def duality_identities(kkt: Kkt, kept: Iterable[Product] = ()) -> list[Terms]:
    """Sums of the identities in which every lambda_k y_j cancels, but for the `kept` products.

    There is one sum for each group of rows and variables that the other entries of R join. With no
    kept product it is the group's strong duality. Sums of a degree above two are left out.
    """
    game, first = kkt.game, kkt.program.multipliers.start
    R, kept = kkt.R, set(kept)
    rows = entry_rows(R)
    keys = list(zip((game.m + R.indices).tolist(), (first + rows).tolist()))
    is_kept = np.array([key in kept for key in keys], dtype=bool)
    joined = from_entries(R.data[~is_kept], rows[~is_kept], R.indices[~is_kept], R.shape)
    if kkt.curves:
        pairs = np.array([(k, j) for k, curve in kkt.curves.items() for j in curve.pulls]).T
        joined = joined + from_entries(np.ones(pairs.shape[1]), pairs[0], pairs[1], R.shape)
    of_rows, of_variables = (labels.tolist() for labels in groups(joined))
    sums: dict[int, Terms] = defaultdict(dict)
    for j, (group, gradient) in enumerate(zip(of_variables, kkt.gradient)):
        add_to(sums[group], times(gradient, game.m + j))
    for k, (group, rhs) in enumerate(zip(of_rows, kkt.rhs)):
        add_to(sums[group], times(rhs, first + k))
    for k, curve in kkt.curves.items():
        add_to(sums[of_rows[k]], _level(curve, game.m))
    for at in np.flatnonzero(is_kept).tolist():
        entry: Terms = {keys[at]: float(R.data[at])}
        add_to(sums[of_variables[R.indices[at]]], entry)
        add_to(sums[of_rows[rows[at]]], entry, -1.0)
    return [terms for terms in sums.values() if terms and max(map(len, terms)) <= 2]


def duality_gaps(kkt: Kkt, program: Program) -> list[Terms]:
    """Each follower's y'F + lambda'rhs, which equals the sum of its slacks times multipliers.

    Where F is not affine or a row is curved, that may pass degree two. The sum itself is then
    given, and a slack that is not linear gets a column in the program.
    """
    game = kkt.game
    gaps: list[Terms] = [{} for _ in range(game.N)]
    for j, (owner, gradient) in enumerate(zip(game.y_owner.tolist(), kkt.gradient)):
        add_to(gaps[owner], times(gradient, game.m + j))
    for owner, rhs, column in zip(game.row_owner.tolist(), kkt.rhs, program.multipliers):
        add_to(gaps[owner], times(rhs, column))
    for k, curve in kkt.curves.items():
        add_to(gaps[game.row_owner[k]], _level(curve, game.m))
    curved = {owner for owner, gap in enumerate(gaps) if any(len(key) > 2 for key in gap)}
    gaps = [{} if owner in curved else gap for owner, gap in enumerate(gaps)]
    for k, owner in enumerate(game.A_owner.tolist()):
        if owner in curved and k in kkt.cones:
            add_to(gaps[owner], kkt.curves[k].gap)
        elif owner in curved:
            add_to(gaps[owner], times(program.linear_slack(k), program.multipliers[k]))
    return gaps


def _level(curve: Curve, first: int) -> Terms:
    """What stands for lambda_k rhs_k where a row's slopes vary. y starts at column `first`."""
    total = dict(curve.gap)
    for j, pull in curve.pulls.items():
        add_to(total, times(pull, first + j))
    return total


def linearised(kkt: Kkt, timer: Timer) -> Program:
    """The KKT program with the fewest products in the leader's objective and constraints.

    It has the same values wherever complementarity holds.
    """
    program = kkt.program.copy()
    places = [k for k, row in enumerate(program.rows) if row.label.kind == "leader"]
    targets = [program.objective, *(program.rows[k].terms for k in places)]
    for with_equalities in (False, True):
        stated = {key for terms in targets for key in products(terms) if key[0] != key[1]}
        if not stated:
            break
        identities = _multiplied_equalities(program, stated) if with_equalities else []
        if with_equalities and not identities:
            break
        stated.update(key for terms in identities for key in products(terms))
        system = _System(identities + duality_identities(kkt, stated), timer)
        targets = [system.simplified(terms) for terms in targets]
    program.objective = targets[0]
    for k, terms in zip(places, targets[1:]):
        program.rows[k] = program.rows[k]._replace(terms=terms)
    return program


def products(terms: Terms) -> list[Product]:
    return [key for key in terms if len(key) == 2]


class _System:
    """Finds the weights w that minimise the 1-norm of the products in terms + sum_i w_i I_i."""

    def __init__(self, identities: list[Terms], timer: Timer) -> None:
        self._identities, self._timer = identities, timer
        self._places: dict[Product, int] = {}
        entries = [
            (terms[key], self._places.setdefault(key, len(self._places)), i)
            for i, terms in enumerate(identities)
            for key in products(terms)
        ]
        values, rows, columns = np.reshape(entries, (-1, 3)).T
        self._matrix = from_entries(values, rows, columns, (len(self._places), len(identities)))

    def simplified(self, terms: Terms) -> Terms:
        """The terms as they are, unless a combination leaves fewer products."""
        keys = [key for key in products(terms) if key in self._places]
        if not keys:
            return terms
        wanted = np.zeros(len(self._places))
        wanted[[self._places[key] for key in keys]] = [-terms[key] for key in keys]
        if (weights := self._weights(wanted)) is None:
            return terms
        result, parts = dict(terms), defaultdict[Product, float](float)
        for identity, weight in zip(self._identities, weights):
            for key, factor in identity.items() if weight else ():
                result[key] = result.get(key, 0.0) + weight * factor
                parts[key] += abs(weight * factor)
        result = {key: a for key, a in result.items() if abs(a) > _ROUNDING * parts[key]}
        return result if _is_easier(result, terms) else terms

    def _weights(self, wanted: Array) -> list[float] | None:
        count, width = self._matrix.shape
        # Each equation is scaled by its largest entry, so that none is lost in the tolerance.
        sizes = abs(self._matrix).max(axis=1).toarray().ravel()
        size = np.abs(wanted / sizes).max()
        costs = [_COST_OF_A_SQUARE if i == j else 1.0 for i, j in self._places]
        misses, sides = sp.eye_array(count), wanted / sizes / size
        solution = LinearProgram(
            np.r_[np.zeros(width), costs, costs],
            sp.hstack([sp.diags_array(1 / sizes) @ self._matrix, misses, -misses]),
            Box(sides, sides),
            Box(np.r_[np.full(width, -np.inf), np.zeros(2 * count)], np.inf),
            self._timer,
        ).solve()
        if not solution.is_optimal:
            return None
        weights = solution.x[:width]
        return (size * np.where(np.abs(weights) > 1e-13, weights, 0.0)).tolist()


def _is_easier(new: Terms, old: Terms) -> bool:
    """Whether products of two columns go and none comes, and convex or concave terms stay so."""
    after, before = ({key for key in products(t) if key[0] != key[1]} for t in (new, old))
    return after < before and all(_is_convex(new, s) or not _is_convex(old, s) for s in (1, -1))


def _is_convex(terms: Terms, sign: float) -> bool:
    """Whether sign times the terms is convex. A large Hessian with cross terms counts as not."""
    keys = products(terms)
    squared = {i: sign * terms[i, j] for i, j in keys if i == j}
    if min(squared.values(), default=0.0) < 0 or any(j not in squared for key in keys for j in key):
        return False
    if len(keys) == len(squared) or len(squared) > _LARGEST_HESSIAN:
        return len(keys) == len(squared)
    places = {column: k for k, column in enumerate(squared)}
    half = np.zeros((len(places), len(places)))
    for i, j in keys:
        half[places[i], places[j]] = sign * terms[i, j]
    curvatures = np.linalg.eigvalsh(half + half.T)
    return bool(curvatures[0] >= -_ROUNDING * curvatures[-1])


def _multiplied_equalities(program: Program, stated: set[Product]) -> list[Terms]:
    """Each linear equality that holds one factor of a product, times the other factor.

    They see through a name, such as a variable that the model defines as the sum of some outputs.
    """
    partners: dict[int, set[int]] = defaultdict(set)
    for i, j in stated:
        partners[i].add(j)
        partners[j].add(i)
    found, count = [], 0
    for terms, lower, upper, label in program.rows:
        if lower != upper or label.kind == "stationarity" or products(terms):
            continue
        residual = add_to(dict(terms), {(): -lower} if lower else {})
        for column in sorted({j for key in terms if key for j in partners.get(key[0], ())}):
            if (count := count + len(residual)) > _MOST_TERMS:
                return []
            found.append(times(residual, column))
    return found
