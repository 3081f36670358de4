"""Smooth functions as a linear part plus nonlinear terms, batched by template."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.templates import Template
from pyomo_bighype.numerics.arrays import (
    Array,
    Sparse,
    compact,
    entry_rows,
    expand,
    from_entries,
    scale,
)


@dataclass(frozen=True, eq=False)
class Batch:
    """The occurrences of one template. The k-th adds `weights[k]` times its value to `rows[k]`."""

    template: Template
    rows: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Functions:
    """f(v) = linear @ v + constant + terms(operands @ v + offset), with one row per function.

    The rows of `operands` run batch by batch, and within a batch occurrence by occurrence.
    `is_common` marks functions of x and sigma that all MPI ranks must evaluate to the same bits.
    """

    linear: Sparse
    constant: Array
    operands: Sparse
    offset: Array
    batches: tuple[Batch, ...]
    is_common: bool = False

    @classmethod
    def affine(cls, linear: Sparse, constant: Array) -> "Functions":
        return cls(linear, constant, sp.csr_array((0, linear.shape[1])), np.zeros(0), ())

    def __len__(self) -> int:
        return len(self.constant)

    def blocks(self) -> Iterator[tuple[Batch, Array]]:
        """Each batch with its rows of `operands`, shaped (occurrences, arity)."""
        start = 0
        for batch in self.batches:
            count, arity = len(batch.rows), batch.template.arity
            yield batch, np.arange(start, start + count * arity).reshape(count, arity)
            start += count * arity

    @cached_property
    def operand_rows(self) -> Array:
        """The function in which each operand stands."""
        return _join([np.repeat(b.rows, b.template.arity) for b in self.batches], int)

    @cached_property
    def degree(self) -> Array:
        """Each function's polynomial degree as written, at least 1, and inf for other functions."""
        degree = np.ones(len(self))
        for batch in self.batches:
            degree[batch.rows] = np.maximum(degree[batch.rows], batch.template.degree)
        return degree

    @cached_property
    def pattern(self) -> Sparse:
        """Positive where a function uses a variable."""
        rows = np.r_[entry_rows(self.linear), self.operand_rows[entry_rows(self.operands)]]
        columns = np.r_[self.linear.indices, self.operands.indices]
        return from_entries(np.ones(len(rows)), rows, columns, self.linear.shape)

    def scaled(self, rows: Array, columns: Array) -> "Functions":
        """The functions v -> rows * f(columns * v)."""
        return Functions(
            scale(self.linear, rows, columns),
            rows * self.constant,
            scale(self.operands, None, columns),
            self.offset,
            tuple(replace(b, weights=b.weights * rows[b.rows]) for b in self.batches),
            self.is_common,
        )

    def take(self, rows: Array) -> "Functions":
        """The given functions, in that order."""
        place = np.full(len(self), -1)
        place[rows] = np.arange(len(rows))
        return replace(
            self.with_terms(lambda batch: place[batch.rows]),
            linear=self.linear[rows],
            constant=self.constant[rows],
        )

    def with_terms(self, destination: Callable[[Batch], Array]) -> "Functions":
        """The same linear part, with each term moved to a new row, or dropped for row -1."""
        batches, operands = [], []
        for batch, block in self.blocks():
            rows = destination(batch)
            if (kept := rows >= 0).any():
                batches.append(Batch(batch.template, rows[kept], batch.weights[kept]))
                operands.append(block[kept].ravel())
        index = _join(operands, int)
        return replace(
            self, operands=self.operands[index], offset=self.offset[index], batches=tuple(batches)
        )

    def compact(self, matrix: Sparse) -> Sparse:
        """A dense product rounds by the length of v, which differs between ranks."""
        return sp.csr_array(matrix) if self.is_common else compact(matrix)

    @cached_property
    def terms(self) -> "Terms":
        return Terms(self)

    @cached_property
    def _products(self) -> tuple[Sparse, Sparse, Sparse, Sparse]:
        terms = self.terms
        count = len(terms.rows)
        gather = from_entries(terms.weights, terms.rows, np.arange(count), (len(self), count))
        slopes = self.operands[terms.slope_operands].T
        form = self.compact
        return form(self.linear), form(gather), form(self.linear.T), form(slopes)

    def __call__(self, v: Array) -> Array:
        linear, gather = self._products[:2]
        values = linear @ v + self.constant
        return values + gather @ self.terms.first(v)[0] if self.batches else values

    def gradient(self, v: Array, weights: Array) -> Array:
        """The gradient of weights' * f."""
        linear, slopes = self._products[2:]
        if not self.batches:
            return linear @ weights
        terms = self.terms
        factors = terms.slope_weights * weights[terms.slope_rows]
        return linear @ weights + slopes @ (factors * terms.first(v)[1])

    def jacobian(self, v: Array) -> Sparse:
        if not self.batches:
            return self.linear
        return self.linear + from_entries(*self.slopes(v), self.linear.shape)

    def slopes(self, v: Array) -> "Entries":
        """The Jacobian of the nonlinear terms."""
        terms = self.terms
        which, at = expand(self.operands, terms.slope_operands)
        values = (terms.slope_weights * terms.first(v)[1])[which] * self.operands.data[at]
        return values, terms.slope_rows[which], self.operands.indices[at]

    def hessian(self, v: Array, weights: Array) -> "Entries":
        """The Hessian of weights' * f."""
        terms = self.terms
        return terms.spread(weights[terms.pair_rows] * terms.second(v)[1])


Entries = tuple[Array, Array, Array]  # values, rows and columns; repeated positions add up


class Terms:
    """Evaluates the nonlinear terms of some `Functions`, without their weights.

    Three flat numberings run over all batches: terms, slopes (a term's variable operands) and
    pairs (the nonzeros of a term's Hessian). The returned arrays are overwritten by the next call.
    """

    def __init__(self, functions: Functions) -> None:
        self._operands, self._offset = functions.operands, functions.offset
        self._product = functions.compact(functions.operands)
        self._batches = batches = functions.batches
        blocks = [(b.template.derivatives, block) for b, block in functions.blocks()]
        self.rows = _join([b.rows for b in batches], int)
        self.weights = _join([b.weights for b in batches], float)
        weights = _join([np.repeat(b.weights, b.template.arity) for b in batches], float)
        self.slope_operands = _join([block[:, d.variables].ravel() for d, block in blocks], int)
        self.slope_rows = functions.operand_rows[self.slope_operands]
        self.slope_weights = weights[self.slope_operands]
        self._pair_counts = [len(d.rows) for d, _ in blocks]
        self._u = np.zeros(len(self._offset))
        self._values = np.zeros(len(self.rows))
        self._slopes, self._direction = np.zeros((2, len(self.slope_rows)))
        self._pairs = np.zeros(sum(len(d.rows) * len(block) for d, block in blocks))
        self._calls: dict[str, list[Callable[[], None]]] = {}

    @cached_property
    def pair_rows(self) -> Array:
        return _join([np.repeat(b.rows, k) for b, k in zip(self._batches, self._pair_counts)], int)

    @cached_property
    def pair_left(self) -> Array:
        return self._operands_at([batch.template.derivatives.rows for batch in self._batches])

    @cached_property
    def pair_right(self) -> Array:
        return self._operands_at([batch.template.derivatives.columns for batch in self._batches])

    def _operands_at(self, places: list[Array]) -> Array:
        """Of each term, the operands at the places that are given for its batch."""
        parts, start = [], 0
        for batch, chosen in zip(self._batches, places):
            stop = start + batch.template.arity * len(batch.rows)
            parts.append((np.arange(start, stop, batch.template.arity)[:, None] + chosen).ravel())
            start = stop
        return _join(parts, int)

    def first(self, v: Array) -> tuple[Array, Array]:
        """Values and slopes."""
        self._run("first", v)
        return self._values, self._slopes

    def second(self, v: Array) -> tuple[Array, Array]:
        """Slopes and pairs."""
        self._run("second", v)
        return self._slopes, self._pairs

    def third(self, v: Array, direction: Array) -> Array:
        """The pairs' derivatives along a direction, which has one entry per slope."""
        self._direction[:] = direction
        self._run("third", v)
        return self._pairs

    def spread(self, pairs: Array) -> Entries:
        """Weighted second derivatives in the operands, as second derivatives in v."""
        which, factors, rows, columns = self._chain_rule
        return pairs[which] * factors, rows, columns

    @cached_property
    def _chain_rule(self) -> tuple[Array, Array, Array, Array]:
        return self.chain(self._operands)

    def chain(self, left: Sparse) -> tuple[Array, Array, Array, Array]:
        """The entries of left' @ (weighted pairs) @ operands: pair, factor, row and column."""
        right = self._operands
        weights = [np.repeat(b.weights, k) for b, k in zip(self._batches, self._pair_counts)]
        pair, at_left = expand(left, self.pair_left)
        which, at_right = expand(right, self.pair_right[pair])
        pair, at_left = pair[which], at_left[which]
        factors = _join(weights, float)[pair] * left.data[at_left] * right.data[at_right]
        return pair, factors, left.indices[at_left], right.indices[at_right]

    def _run(self, kind: str, v: Array) -> None:
        np.add(self._product @ v, self._offset, out=self._u)
        if kind not in self._calls:
            self._calls[kind] = list(self._bind(kind))
        for call in self._calls[kind]:
            call()

    def _bind(self, kind: str) -> Iterator[Callable[[], None]]:
        arrays = (self._u, self._values, self._slopes, self._direction, self._pairs)
        start = np.zeros(len(arrays), dtype=int)
        for batch in self._batches:
            d, count = batch.template.derivatives, len(batch.rows)
            free = len(d.variables)
            stop = start + count * np.array([batch.template.arity, 1, free, free, len(d.rows)])
            u, values, slopes, direction, pairs = (a[i:j] for a, i, j in zip(arrays, start, stop))
            inputs, outputs = {
                "first": ([u], [values, slopes]),
                "second": ([u], [slopes, pairs]),
                "third": ([u, direction], [pairs]),
            }[kind]
            yield d.bind(kind, count, inputs, outputs)
            start = stop


def _join(parts: list[Array], dtype: type) -> Array:
    return np.concatenate(parts) if parts else np.zeros(0, dtype=dtype)
