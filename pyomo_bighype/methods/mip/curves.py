"""What a follower's row g(x, y) <= 0 with nonlinear terms adds to its optimality conditions.

Most rows add their multiplier times their slopes. Three kinds have points at which no such
product exists, and get columns of their own that hold its limit:

    a root      y ** 0.5 has an infinite slope at zero
    a ball      u'u <= r(x) shrinks to a point at r = 0, where its slopes vanish
    a cone      norm(u) <= t has no slope at its apex
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_bighype.game.game import Game
from pyomo_bighype.methods.mip.intervals import POSITIVE, term_range
from pyomo_bighype.methods.mip.lifting import CurvedJet
from pyomo_bighype.methods.mip.program import Label, Program, Row, Terms, add_to, times
from pyomo_bighype.methods.mip.translation import Term, Translator, forms


class Curve(NamedTuple):
    """One row. Apart from `slack`, each part is in proportion to its multiplier."""

    slack: Terms
    pulls: dict[int, Terms]  # what it adds to the stationarity of each y; none if R says that
    gap: Terms  # the multiplier times the slack, in a form in which y'pulls may cancel
    weight: Terms  # its share in the sum of Fritz John's multipliers; none if it is linear in y
    slopes: dict[int, Terms] | None = None  # in each y, if it is linear in y
    unit: Terms | None = None  # the multiplier's column holds the multiplier times this


class Curves:
    """Adds to a program that has the columns x, y and the multipliers.

    With `may_rescale`, a multiplier's column need not hold the multiplier itself.
    """

    def __init__(
        self, game: Game, program: Program, translator: Translator, may_rescale: bool
    ) -> None:
        assert game.curves is not None
        self._game, self._program, self._may_rescale = game, program, may_rescale
        self._translator, self._lifter = translator, translator.lifter
        self._own = forms(game.curves.operands[:, game.m :], 0)
        self._of_y = set(range(game.m, game.m + game.n))
        self._terms: dict[int, list[Term]] = defaultdict(list)
        for term in translator.terms(game.curves):
            self._terms[term.row].append(term)

    def stated(self, slacks: list[Terms]) -> Iterator[tuple[int, Curve]]:
        """Each row that has nonlinear terms. `slacks` are those of the rows' linear parts."""
        priced = set(self._game.D.indices.tolist())
        for k, terms in sorted(self._terms.items()):
            curve = None
            if k < self._game.p and k not in priced:
                curve = self._ball(k, terms, slacks[k])
            yield k, curve or self._smooth(k, terms, slacks[k])

    def _smooth(self, k: int, terms: list[Term], linear: Terms) -> Curve:
        game, lifter, column = self._game, self._lifter, self._program.multipliers[k]
        # A slope is a sum of fractions, which are kept apart by their denominators.
        fractions: dict[tuple[int, ...], dict[int, Terms]] = defaultdict(lambda: defaultdict(dict))
        slack = dict(linear)
        for term in terms:
            jet = self._translator.jet(term, self._own, CurvedJet)
            add_to(slack, jet.value, -term.weight)
            for (operand, *divisors), slope in jet.slopes.items():
                for (j,), factor in self._own[operand].items():
                    add_to(fractions[tuple(sorted(divisors))][j], slope, term.weight * factor)
        slack = lifter.placed(slack)
        if not fractions:
            return Curve(slack, {}, {}, {})
        for key, factor in linear.items():
            if key and key[0] in self._of_y:
                add_to(fractions[()][key[0] - game.m], {(): -factor})

        pulls: dict[int, Terms] = defaultdict(dict)
        weight: Terms = {(column,): 1.0}
        for below, slopes in fractions.items():
            share: Terms = {(column,): 1.0}
            for index in below:
                share = lifter.quotient(share, {(index,): 1.0}, 0.0 if k < game.p else -math.inf)
            weight |= share
            for j, slope in slopes.items():
                add_to(pulls[j], lifter.placed(lifter.product(slope, share)))
        gap = times(slack, column)
        if len(weight) > 1 or any(map(self._uses_y, fractions[()].values())):
            return Curve(slack, pulls, gap, weight if k < game.p else {})
        return Curve(slack, pulls, gap, {}, {j: lifter.placed(s) for j, s in fractions[()].items()})

    def _ball(self, k: int, terms: list[Term], linear: Terms) -> Curve | None:
        """The row as u'u <= r(x), if it is one and r may be zero.

        Its pull is p = 2 multiplier u in the directions of u. With s = multiplier r that reads
        r p = 2 s u, which leaves p free where the row says u = 0, as for an equality.
        """
        lifter, program = self._lifter, self._program
        squares = [term for term in terms if any(self._own[used] for used in term.used)]
        if not squares or self._uses_y(linear) or not all(map(_root, squares)):
            return None
        r = dict(linear)
        for term in terms:
            if not any(self._own[used] for used in term.used):
                add_to(r, self._translator.jet(term, None).value, -term.weight)
        r = lifter.placed(r)
        least = sum(term_range(*part, program.lower, program.upper)[0] for part in r.items())
        if least > POSITIVE * max(map(abs, r.values()), default=0.0):
            return None

        multiplier: Terms = {(program.multipliers[k],): 1.0}
        s = multiplier if self._may_rescale else lifter.placed(lifter.product(multiplier, r))
        slack, gap, radius = dict(r), dict(s), self._radius(r)
        pulls: dict[int, Terms] = defaultdict(dict)
        for term in squares:
            root = _root(term)
            u = self._column_for(add_to({}, term.operands[0], root))
            p = lifter.quotient(lifter.product(add_to({}, s, 2.0), u), r, -math.inf)
            add_to(slack, lifter.product(u, u), -1.0)
            add_to(gap, lifter.product(p, u), -0.5)
            for (j,), factor in self._own[term.used[0]].items():
                add_to(pulls[j], p, root * factor)
            if radius is not None:
                self._bound(u, radius, Label("cone", k))
        if not self._may_rescale:
            return Curve(slack, pulls, times(slack, program.multipliers[k]), s)
        program.rows.append(Row(gap, 0.0, 0.0, Label("cone", k)))
        return Curve(slack, pulls, gap, s, unit=r)

    def _radius(self, r: Terms) -> Terms | None:
        """A linear bound on the root of r that vanishes with it, if r is a single term."""
        if not r:
            return {}
        (key, factor), program = next(iter(r.items())), self._program
        if len(r) > 1 or len(set(key)) != 1 or factor < 0 or program.lower[key[0]] < 0:
            return None
        return {key[:1]: math.sqrt(factor)} if len(key) == 2 or program.is_integer[key[0]] else None

    def _bound(self, terms: Terms, limit: Terms, label: Label) -> None:
        """|terms| <= limit. A square's tolerance of 1e-8 alone would let 1e-4 pass for zero."""
        for sign in (1.0, -1.0):
            self._program.rows.append(Row(add_to(dict(limit), terms, sign), 0.0, math.inf, label))

    def _column_for(self, terms: Terms) -> Terms:
        """A multiple of one column, whose square a solver sees as convex."""
        return self._lifter.placed(self._lifter.single(terms))

    def _uses_y(self, terms: Terms) -> bool:
        return not self._of_y.isdisjoint(self._lifter.sources(terms))


def _root(term: Term) -> float:
    """The number a if the term is the square of a times its first operand, and otherwise zero."""
    template, first, last = term.template, term.operands[0], term.operands[-1]
    if template.degree != 2 or any(child.operation != "var" for child in template.children):
        return 0.0
    if not first or first.keys() != last.keys():
        return 0.0
    ratio, *others = {last[key] / factor for key, factor in first.items()}
    return 0.0 if others else math.sqrt(max(term.weight * ratio, 0.0))
