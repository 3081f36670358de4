"""The followers' linear rows and their costs, which the `Sweep` reads in groups of followers."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr as ex

from pyomo_bighype.extraction.atoms import LEADER
from pyomo_bighype.extraction.expressions import Form, Walker
from pyomo_bighype.extraction.ownership import Player
from pyomo_bighype.extraction.sweep import CONSTANT, Nodes, Sweep, Terms, halves, kinds
from pyomo_bighype.numerics.arrays import Array, Sparse, from_entries
from pyomo_bighype.numerics.checkpoints import checkpoint

_GROUP = 8000  # variables and constraints, whose nodes stay in the processor's cache between levels


class PlainRows(NamedTuple):
    """matrix @ atoms + constants <= 0, or = 0. `is_lower` marks the lower sides of constraints."""

    matrix: Sparse
    constants: Array
    owners: Array
    sources: Array
    is_lower: Array
    is_equality: Array

    def where(self, mask: Array) -> "PlainRows":
        chosen = np.flatnonzero(mask)
        return PlainRows(*(part[chosen] for part in self))


def groups(followers: Sequence[Player]) -> Iterator[range]:
    """The followers' numbers, in consecutive ranges."""
    sizes = np.cumsum([1 + len(player.variables) + len(player.constraints) for player in followers])
    ends = np.flatnonzero(np.diff(sizes // _GROUP)) + 1
    for start, stop in pairwise([0, *ends.tolist(), len(followers)] if len(followers) else []):
        checkpoint()
        yield range(start, stop)


def plain_rows(
    walker: Walker, followers: Sequence[Player], group: range, owner: Array
) -> tuple[PlainRows, list[tuple[int, list[Any]]]]:
    """The plain rows, and each follower that has other constraints, with those.

    A plain constraint is linear in the follower's and the leader's variables, with finite sides.
    An equation that is not plain may define a variable, so its follower keeps all constraints.
    Beside other odd ones it keeps those on one variable, which may give a cone its sign.
    `owner` holds that of each atom.
    """
    stated = [followers[i].constraints for i in group]
    constraints = list(chain.from_iterable(stated))
    relations = list(map(attrgetter("expr"), constraints))
    owners = np.repeat(np.array(group), list(map(len, stated)))
    classes = np.fromiter(map(type, relations), object, len(relations))
    is_equality, is_ranged = classes == ex.EqualityExpression, classes == ex.RangedExpression
    is_known = is_equality | is_ranged | (classes == ex.InequalityExpression)
    # Each row is left <= right or left == right, and a ranged constraint has two.
    of_row = np.repeat(np.arange(len(relations)), is_known + 1 * is_ranged)
    if is_known.all() and not is_ranged.any():
        left, right = halves(relations)
    else:
        pairs = [p for r, known in zip(relations, is_known) if known for p in pairwise(r.args)]
        left, right = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    is_right = kinds(right) == CONSTANT
    is_flipped = (kinds(left) == CONSTANT) & ~is_right
    count, is_equality = len(left), is_equality[of_row]
    signs = np.where(is_flipped & is_equality, -1.0, 1.0)  # as Pyomo states the body
    roots = Nodes(left + right, np.tile(np.arange(count), 2), np.r_[signs, -signs])
    found = Sweep(walker, roots, count)

    is_odd = ~np.isfinite(found.constants)
    is_odd[found.unread.rows] = True
    of_atoms = owner[found.atoms]
    is_foreign = (of_atoms != LEADER) & (of_atoms != owners[of_row][found.rows])
    is_odd[found.rows[is_foreign]] = True
    low, high = np.flatnonzero(is_ranged[of_row]).reshape(-1, 2).T
    is_odd[low] |= ~(is_flipped[low] & is_right[high])
    # Sides that meet make an equality. Rounding decides that, so the walker's rounding must.
    ends = found.constants[low], found.constants[high]
    is_odd[low] |= np.isclose(ends[0], -ends[1], rtol=1e-9, atol=1e-9)
    is_left = ~is_known
    is_left[of_row[is_odd]] = True
    if is_left.any():
        is_single = np.bincount(of_row[found.rows], minlength=len(owners)) <= 1 + is_ranged
        may_define = is_left & (classes != ex.InequalityExpression)
        is_left |= np.isin(owners, owners[may_define]) | is_single & np.isin(
            owners, owners[is_left]
        )
    others: dict[int, list[Any]] = {}
    for k in np.flatnonzero(is_left).tolist():
        others.setdefault(int(owners[k]), []).append(constraints[k])
    rows = PlainRows(
        from_entries(found.factors, found.rows, found.atoms, (count, len(walker.atoms.owner))),
        found.constants,
        owners[of_row],
        np.fromiter(constraints, object, len(constraints))[of_row],
        is_flipped & ~is_equality,
        is_equality,
    )
    return rows.where(~is_left[of_row]) if others else rows, list(others.items())


def costs(
    walker: Walker, objectives: list[Any], senses: list[float]
) -> tuple[list[Form], list[Terms]]:
    """Each objective times its sense, as a form plus the terms in its row."""
    count = len(objectives)
    roots = Nodes([objective.expr for objective in objectives], np.arange(count), np.array(senses))
    found = Sweep(walker, roots, count, objectives)
    linear = from_entries(found.factors, found.rows, found.atoms, (count, len(walker.atoms.owner)))
    atoms, factors, forms = linear.indices.tolist(), linear.data.tolist(), []
    for constant, (start, stop) in zip(found.constants.tolist(), pairwise(linear.indptr.tolist())):
        forms.append(form := Form())
        form.constant, form.linear = constant, dict(zip(atoms[start:stop], factors[start:stop]))
    nodes, rows, weights = found.unread
    order = np.argsort(rows, kind="stable")
    for k, row, weight in zip(order.tolist(), rows[order].tolist(), weights[order].tolist()):
        walker.read(nodes[k], weight, objectives[row], forms[row])
    return forms, found.terms


def spill(terms: list[Terms], forms: list[Form]) -> None:
    """Move the terms into the forms of their rows."""
    for template, rows, weights, operands in terms:
        for row, weight, each in zip(rows.tolist(), weights.tolist(), operands.tolist()):
            forms[row].terms.append((weight, (template, tuple(each))))
    terms.clear()
