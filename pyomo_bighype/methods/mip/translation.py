"""A game's functions and their slopes, as terms in the columns of a program."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.templates import Template
from pyomo_bighype.methods.mip.lifting import Jet, Library, Lifter
from pyomo_bighype.methods.mip.program import Terms, add_to
from pyomo_bighype.numerics.arrays import Array, Sparse


class Term(NamedTuple):
    """One nonlinear term of a function. `used` holds the numbers of its `operands`."""

    row: int
    weight: float
    template: Template
    used: list[int]
    operands: list[Terms]


class Translator:
    """`v` holds each entry of the functions' argument as terms."""

    def __init__(self, lifter: Lifter, v: list[Terms], poll: Callable[[], None]) -> None:
        self.lifter, self._v, self._poll = lifter, v, poll

    def affine(self, matrix: Sparse, constants: Array) -> list[Terms]:
        """Affine forms in v."""
        result = []
        for form, constant in zip(forms(matrix, 0), constants.tolist()):
            self._poll()
            terms: Terms = {(): constant} if constant else {}
            for (j,), factor in form.items():
                add_to(terms, self._v[j], factor)
            result.append(terms)
        return result

    def values(self, functions: Functions, kind: type[Jet] = Jet) -> list[Terms]:
        values = self.affine(functions.linear, functions.constant)
        for term in self.terms(functions):
            add_to(values[term.row], self.jet(term, None, kind).value, term.weight)
        return [self.lifter.placed(terms) for terms in values]

    def terms(self, functions: Functions) -> Iterator[Term]:
        operands = self.affine(functions.operands, functions.offset)
        for batch, block in functions.blocks():
            for row, weight, used in zip(
                batch.rows.tolist(), batch.weights.tolist(), block.tolist()
            ):
                self._poll()
                yield Term(row, weight, batch.template, used, [operands[k] for k in used])

    def jet(self, term: Term, own: list[Terms] | None, kind: type[Jet] = Jet) -> Jet:
        """The term without its weight, and its slopes in the operands that `own` has."""
        jets = [
            kind(self.lifter, operand, {(k,): {(): 1.0}} if own and own[k] else {})
            for k, operand in zip(term.used, term.operands)
        ]
        return term.template.apply(jets, Library())


def forms(matrix: Sparse, first_column: int) -> list[Terms]:
    """The rows of a matrix whose columns are those of a program from `first_column` on."""
    entries = list(zip((matrix.indices + first_column).tolist(), matrix.data.tolist()))
    starts = matrix.indptr.tolist()
    return [{(j,): a for j, a in entries[i:k] if a} for i, k in pairwise(starts)]
