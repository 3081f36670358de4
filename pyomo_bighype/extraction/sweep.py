"""Reads many expressions at once, level by level, with one array operation for each kind of node.

Followers repeat a few kinds of node a million times, and a Python call for each would take longer
than the search. The sweep knows sums, constant factors, and the products and powers of variables.
It returns every other node unread, so the `Walker` alone decides what is refused, and how.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, compress
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as ex

from pyomo_bighype.extraction.domains import identities
from pyomo_bighype.extraction.expressions import Walker, number
from pyomo_bighype.game.templates import Template
from pyomo_bighype.modeling.remainder import Elsewhere
from pyomo_bighype.numerics.arrays import Array

CONSTANT, _VARIABLE, _NAMED, _SUM, _NEGATION, _PRODUCT, _QUOTIENT, _POWER, _OTHER = range(9)
_OPERATIONS = (
    (ex.SumExpression, _SUM),
    (ex.NegationExpression, _NEGATION),
    (ex.ProductExpression, _PRODUCT),
    (ex.DivisionExpression, _QUOTIENT),
    (ex.PowExpression, _POWER),
)
_LEVELS = 12  # deeper ones hold too few nodes to be worth an array
_UNKNOWN = np.iinfo(np.int64).min  # in place of an operand

arguments = attrgetter("args")


class Nodes(NamedTuple):
    """The k-th node, times its weight, is a part of the expression `rows[k]`."""

    nodes: list[Any]
    rows: Array
    weights: Array

    def where(self, mask: Array) -> "Nodes":
        if mask.all():
            return self
        return Nodes(_chosen(self.nodes, mask), self.rows[mask], self.weights[mask])


class Terms(NamedTuple):
    """Occurrences of one template, with a row of `operands` for each."""

    template: Template
    rows: Array
    weights: Array
    operands: Array


class Sweep:
    """Each expression is its `constants` + `linear` + `terms` + the nodes that are `unread`.

    `sources` names each expression in messages. Without it, no nonlinear term is read.
    """

    def __init__(
        self, walker: Walker, roots: Nodes, count: int, sources: Sequence[Any] | None = None
    ) -> None:
        self._walker, self._sources = walker, sources
        self.constants = np.zeros(count)
        self.terms: list[Terms] = []
        self._entries = [(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))]
        self._unread: list[Nodes] = []
        handlers: dict[int, Callable[[Nodes], None]] = {
            CONSTANT: self._constants, _VARIABLE: self._variables, _SUM: self._sums,
            _NEGATION: self._negations, _PRODUCT: self._products, _QUOTIENT: self._quotients,
            _POWER: self._powers,
        }  # fmt: skip
        self._next = [roots]
        with np.errstate(all="ignore"):
            for _ in range(_LEVELS):
                if not (level := _joined(self._next)).nodes:
                    break
                self._next, found = [], kinds(level.nodes)
                for kind in np.flatnonzero(np.bincount(found)).tolist():
                    handlers.get(kind, self._unread.append)(level.where(found == kind))
        self.unread = _joined(self._unread + self._next)
        self.rows, self.atoms, self.factors = map(np.concatenate, zip(*self._entries))

    def _accept(self, part: Nodes, is_read: Array) -> Nodes:
        if not is_read.all():
            self._unread.append(part.where(~is_read))
        return part.where(is_read)

    def _atoms(self, nodes: list[Any]) -> Array:
        (ids, atoms), wanted = self._walker.atoms.by_id, identities(nodes)
        at = np.searchsorted(ids[:-1], wanted)
        return np.where(ids[at] == wanted, atoms[at], _UNKNOWN)

    def _constants(self, part: Nodes) -> None:
        found = values(part.nodes)
        _, rows, weights = self._accept(part, is_known := np.isfinite(found))
        np.add.at(self.constants, rows, weights * found[is_known])

    def _variables(self, part: Nodes) -> None:
        atoms = self._atoms(part.nodes)
        is_atom = atoms != _UNKNOWN
        self._entries.append((part.rows[is_atom], atoms[is_atom], part.weights[is_atom]))
        if not is_atom.all():
            others = part.where(~is_atom)
            self._constants(self._accept(others, np.array([v.fixed for v in others.nodes], bool)))

    def _sums(self, part: Nodes) -> None:
        summands = list(map(arguments, part.nodes))
        counts = np.fromiter(map(len, summands), np.int64, len(summands))
        repeated = np.repeat(part.rows, counts), np.repeat(part.weights, counts)
        self._next.append(Nodes(list(chain.from_iterable(summands)), *repeated))

    def _negations(self, part: Nodes) -> None:
        inner = list(map(itemgetter(0), map(arguments, part.nodes)))
        self._next.append(Nodes(inner, part.rows, -part.weights))

    def _products(self, part: Nodes) -> None:
        left, right = halves(part.nodes)
        is_open = np.ones(len(left), dtype=bool)
        for factors, others in ((left, right), (right, left)):
            found = _values_if_constant(factors)
            is_scaled = is_open & np.isfinite(found)
            self._next.append(Nodes(others, part.rows, part.weights * found).where(is_scaled))
            if not (is_open := is_open & ~is_scaled).any():
                return
        part = part.where(is_open)
        operands = np.transpose([self._operands(_chosen(s, is_open), part) for s in (left, right)])
        self._add_terms(self._walker.product(0, 0)[0], part, operands)

    def _quotients(self, part: Nodes) -> None:
        above, below = halves(part.nodes)
        weights = part.weights / _values_if_constant(below)
        self._accept(part, is_scaled := np.isfinite(weights))
        self._next.append(Nodes(above, part.rows, weights).where(is_scaled))

    def _powers(self, part: Nodes) -> None:
        bases, exponents = halves(part.nodes)
        found = _values_if_constant(exponents)
        self._accept(part, is_whole := (found >= 2) & (found % 1 == 0))
        for exponent in np.unique(found[is_whole]).tolist():
            some = part.where(is_this := found == exponent)
            template = self._walker.term("ipow", [0], int(exponent))[0]
            self._add_terms(template, some, self._operands(_chosen(bases, is_this), some)[:, None])

    def _operands(self, nodes: list[Any], part: Nodes) -> Array:
        """Each variable or affine named expression as an operand."""
        if self._sources is None:
            return np.full(len(nodes), _UNKNOWN)
        found = self._atoms(nodes)
        if (found == _UNKNOWN).any() and len(named := np.flatnonzero(kinds(nodes) == _NAMED)):
            ids = identities(nodes)[named]
            _, first, same = np.unique(ids, return_index=True, return_inverse=True)
            distinct = np.full(len(first), _UNKNOWN)
            for k in np.argsort(first).tolist():  # in the model's order, not that of addresses
                at = named[first[k]]
                operand = self._walker.affine_operand(nodes[at], self._sources[part.rows[at]])
                distinct[k] = _UNKNOWN if operand is None else operand
            found[named] = distinct[same]
        return found

    def _add_terms(self, template: Template, part: Nodes, operands: Array) -> None:
        is_read = (operands != _UNKNOWN).all(axis=1) & (part.weights != 0)
        _, rows, weights = self._accept(part, is_read)
        if len(rows):
            self.terms.append(Terms(template, rows, weights, operands[is_read]))


def kinds(nodes: list[Any]) -> Array:
    """What each node is to the sweep. `CONSTANT` is one that no variable stands in."""
    classes = list(map(type, nodes))
    by_class = {each: _kind(nodes[classes.index(each)]) for each in set(classes)}
    if len(found := set(by_class.values())) == 1:
        return np.full(len(nodes), found.pop(), dtype=np.uint8)
    return np.frombuffer(bytes(map(by_class.__getitem__, classes)), np.uint8)


def _kind(node: Any) -> int:
    if node.__class__ in native_numeric_types:
        return CONSTANT
    if isinstance(node, Elsewhere) or not hasattr(node, "is_potentially_variable"):
        return _OTHER
    if not node.is_potentially_variable():
        return CONSTANT
    if node.is_variable_type():
        return _VARIABLE
    if node.is_named_expression_type():
        return _NAMED
    return next((kind for base, kind in _OPERATIONS if isinstance(node, base)), _OTHER)


def values(nodes: list[Any]) -> Array:
    """Those of constant nodes. One that is missing or undefined is not finite."""
    if set(map(type, nodes)) <= {int, float, np.float64}:
        with suppress(OverflowError):
            return np.array(nodes, dtype=float)
    return np.fromiter(_numbers(nodes), float, len(nodes))


def _numbers(nodes: list[Any]) -> Iterator[float]:
    for node in nodes:
        try:
            yield number(node)
        except (ArithmeticError, ValueError, TypeError):
            yield np.nan


def _values_if_constant(nodes: list[Any]) -> Array:
    found, is_constant = np.full(len(nodes), np.nan), kinds(nodes) == CONSTANT
    found[is_constant] = values(_chosen(nodes, is_constant))
    return np.where(np.isfinite(found), found, np.nan)


def halves(nodes: list[Any]) -> tuple[list[Any], list[Any]]:
    """The first and the second argument of nodes that have two."""
    both = list(chain.from_iterable(map(arguments, nodes)))
    return both[::2], both[1::2]


def _chosen(items: list[Any], mask: Array) -> list[Any]:
    return items if mask.all() else list(compress(items, mask.tobytes())) if mask.any() else []


def _joined(parts: list[Nodes]) -> Nodes:
    if len(parts) == 1:
        return parts[0]
    nodes, rows, weights = zip(*parts, Nodes([], np.zeros(0, dtype=np.int64), np.zeros(0)))
    return Nodes(list(chain.from_iterable(nodes)), np.concatenate(rows), np.concatenate(weights))
