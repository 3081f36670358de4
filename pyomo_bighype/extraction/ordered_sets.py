"""States the leader's special ordered sets through hidden binaries.

A set of type k lets k neighbouring members differ from zero. Each such window gets a binary, and
one of them is chosen. A member is held at zero outside the chosen window by its bounds, or by a
product where it has none. So no constant is guessed, and the statement is exact.
"""

import math
from collections import defaultdict
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from pyomo.core import value

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.algebra import affine
from pyomo_bighype.extraction.atoms import LEADER
from pyomo_bighype.extraction.expressions import Form

if TYPE_CHECKING:
    from pyomo_bighype.extraction.reader import Reader


class OrderedSets:
    """Reads them after the leader's constraints, from which it takes bounds that are missing."""

    def __init__(self, reader: "Reader") -> None:
        self._reader = reader

    def read(self, ordered_sets: list[Any]) -> None:
        for ordered_set in ordered_sets:
            self._read(ordered_set)

    def _read(self, ordered_set: Any) -> None:
        reader, members, size = self._reader, _members(ordered_set), ordered_set.level
        if len(members) <= size:
            return
        binary = partial(reader.hidden.variable, LEADER, ordered_set, "choice", is_binary=True)
        windows = [
            binary(partial(_is_chosen, members, size, first))
            for first in range(len(members) - size + 1)
        ]
        self._restrict(affine(dict.fromkeys(windows, 1.0)), 1.0, 1.0, ordered_set, "one choice")
        for k, member in enumerate(members):
            self._link(ordered_set, member, windows[max(k - size + 1, 0) : k + 1])

    def _link(self, ordered_set: Any, member: Any, windows: list[int]) -> None:
        """The member is zero unless one of these windows is chosen."""
        reader = self._reader
        read = partial(reader.walker.read, member, 1.0, ordered_set)
        least, most = self._range(reader.substituted(read(), LEADER, ordered_set))
        is_bounded = math.isfinite(most - least)
        if not is_bounded:
            outside = affine(dict.fromkeys(windows, -1.0), 1.0)
            return self._restrict(
                reader.algebra.product(read(), outside), 0, 0, ordered_set, "link"
            )
        for bound, sides in ((most, (-math.inf, 0.0)), (least, (0.0, math.inf))):
            if bound > 0 if sides[0] else bound < 0:
                form = read()
                form.linear.update(dict.fromkeys(windows, -bound))
                self._restrict(form, *sides, ordered_set, "link")

    def _restrict(self, form: Form, lower: float, upper: float, source: Any, role: str) -> None:
        self._reader.restrict(LEADER, form, lower, upper, self._reader.hidden.row(source, role))

    def _range(self, form: Form) -> tuple[float, float]:
        """By the bounds of its variables, and for a single one by each linear constraint too."""
        trends, table = self._reader.trends, self._reader.constraints
        least, most = trends.range(form)
        if form.terms or form.constant or list(form.linear.values()) != [1.0]:
            return least, most
        (atom,) = form.linear
        for row in self._rows_of[atom] if math.isinf(most - least) else ():
            span = slice(table.starts[row], table.starts[row + 1])
            rest = affine(dict(zip(table.atoms[span], table.factors[span])), table.constants[row])
            if factor := rest.linear.pop(atom):
                (low, high), (lower, upper) = trends.range(rest), self._reader.ranges[row]
                ends = sorted(((lower - high) / factor, (upper - low) / factor))
                least, most = max(least, ends[0]), min(most, ends[1])
        return least, most

    @cached_property
    def _rows_of(self) -> dict[int, list[int]]:
        """The leader's linear constraints that hold each atom."""
        table, rows = self._reader.constraints, defaultdict(list)
        curved = {row for found, _, _ in table.terms.values() for row in found}
        for row in set(range(len(table.constants))) - curved:
            for atom in table.atoms[table.starts[row] : table.starts[row + 1]]:
                rows[atom].append(row)
        return rows


def _members(ordered_set: Any) -> list[Any]:
    """In the order of their weights."""
    items = sorted(
        ((value(weight), v) for v, weight in ordered_set.get_items()), key=lambda i: i[0]
    )
    if ordered_set.level > 1 and len({weight for weight, _ in items}) < len(items):
        raise BilevelError(
            f"SOSConstraint '{ordered_set.name}' has equal weights, which leave open which members "
            "are neighbours. Give each member a weight of its own."
        )
    return [member for _, member in items]


def _is_chosen(members: list[Any], size: int, first: int) -> float:
    """One for the window that holds most of the members' values, and zero for the others."""
    sizes = [abs(member.value) for member in members]
    return float(first == max(range(len(sizes) - size + 1), key=lambda k: sum(sizes[k : k + size])))
