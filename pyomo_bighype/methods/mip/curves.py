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
from pyomo_bighype.game.templates import CONE
from pyomo_bighype.methods.mip.intervals import POSITIVE, term_range
from pyomo_bighype.methods.mip.lifting import CurvedJet, Fractions
from pyomo_bighype.methods.mip.program import Label, Program, Row, Terms, add_to, times
from pyomo_bighype.methods.mip.translation import Term, Translator, forms

_ONE: Terms = {(): 1.0}
_BLUNTING = 1e-8  # of a form's slopes; a smaller constant is within every solver's tolerance


class Curve(NamedTuple):
    """One row. Apart from `slack`, each part is in proportion to its multiplier."""

    slack: Terms
    pulls: dict[int, Terms]  # what it adds to the stationarity of each y; none if R says that
    gap: Terms  # the multiplier times the slack, in a form in which y'pulls may cancel
    weight: Terms  # its share in the sum of Fritz John's multipliers; none if it is linear in y
    slopes: dict[int, Terms] | None = None  # in each y, if it is linear in y
    unit: Terms | None = None  # the multiplier's column holds the multiplier times this
    is_cone: bool = False  # then the rows labelled "alignment" state its complementarity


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
            if all(term.template is CONE for term in terms):
                curve = self._quotients(k, terms, slacks[k], k in priced)
            elif k < self._game.p and k not in priced:
                curve = self._squares(k, terms, slacks[k])
            yield k, curve or self._smooth(k, terms, slacks[k])

    def _smooth(self, k: int, terms: list[Term], linear: Terms) -> Curve:
        game, lifter, column = self._game, self._lifter, self._program.multipliers[k]
        # A slope is a sum of fractions, which are kept apart by their denominators.
        fractions: Fractions = defaultdict(lambda: defaultdict(dict))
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
            share = lifter.divided({(column,): 1.0}, below, 0.0 if k < game.p else -math.inf)
            weight |= share
            for j, slope in slopes.items():
                add_to(pulls[j], lifter.placed(lifter.product(slope, share)))
        gap = times(slack, column)
        if len(weight) > 1 or any(map(self._uses_y, fractions[()].values())):
            return Curve(slack, pulls, gap, weight if k < game.p else {})
        return Curve(slack, pulls, gap, {}, {j: lifter.placed(s) for j, s in fractions[()].items()})

    def _squares(self, k: int, terms: list[Term], linear: Terms) -> Curve | None:
        """The row as a ball, if its follower's variables stand in squares alone."""
        squares = [term for term in terms if any(self._own[used] for used in term.used)]
        if not squares or self._uses_y(linear) or not all(map(_root, squares)):
            return None
        r = dict(linear)
        for term in terms:
            if not any(self._own[used] for used in term.used):
                add_to(r, self._translator.jet(term, None).value, -term.weight)
        r = self._lifter.placed(r)
        sides = [add_to({}, square.operands[0], _root(square)) for square in squares]
        if self._may_rescale and (radius := self._radius(r)):
            return self._cone(k, sides, radius, radius)._replace(unit=radius)
        return self._ball(k, sides, _ONE, r)

    def _quotients(self, k: int, terms: list[Term], linear: Terms, is_priced: bool) -> Curve:
        """A row of `CONE` terms. It is a ball if the leader sets a radius that is not linear."""
        sides = [add_to({}, term.operands[0], math.sqrt(term.weight)) for term in terms]
        height, level = _sharp(terms[0].operands[1]), _sharp(linear)
        is_plain = any(height) and _ratio(height, level) > 0
        if is_priced or is_plain or self._uses_y(height) or self._uses_y(level):
            return self._cone(k, sides, height, level)
        self._program.rows.append(Row(level, 0.0, math.inf, Label("cone", k)))
        return self._ball(k, sides, height, level)

    def _ball(self, k: int, sides: list[Terms], height: Terms, level: Terms) -> Curve:
        """The row u'u / t <= b as for `_cone`, where t and b are the leader's, and r = t b.

        Its pull along u is p = 2 multiplier u / t. At r = 0 the row says u = 0, so p is free there.
        """
        lifter, label, column = self._lifter, Label("cone", k), self._program.multipliers[k]
        r = lifter.placed(lifter.product(height, level))
        slack = dict(r)
        gap: Terms = {(column,): 2.0}
        dual: Terms = {(column, column): 4.0}
        pulls: dict[int, Terms] = defaultdict(dict)
        for side in sides:
            u = self._column_for(side)
            p = lifter.product({(column,): 2.0}, u)
            if self._may_rescale:  # the column holds multiplier * b, which stays finite
                p = lifter.quotient(p, r, -math.inf)
                add_to(gap, lifter.product(p, side), -1.0)
                add_to(dual, lifter.product(p, p), -r.get((), 0.0))
            else:
                p = p if height == _ONE else lifter.quotient(p, height, -math.inf)
                add_to(p, lifter.quotient({}, r, -math.inf) if self._may_vanish(r) else {})
            add_to(slack, lifter.product(u, u), -1.0)
            self._pull(pulls, side, p)
            if (radius := self._radius(r)) is not None:
                self._bound(u, radius, label)
        if not self._may_rescale:
            return Curve(slack, pulls, times(slack, column), {(column,): 1.0})
        # Both follow from complementarity, but a solver cannot see that.
        self._program.rows.append(Row(gap, 0.0, 0.0, label))
        if list(r) == [()]:
            self._program.rows.append(Row(dual, 0.0, math.inf, label))
        return Curve(slack, pulls, gap, {(column,): 1.0}, unit=level)

    def _cone(self, k: int, sides: list[Terms], height: Terms, level: Terms) -> Curve:
        """The row u'u / t <= b, with the entries of u in `sides`, t in `height` and b in `level`.

        Its multipliers are (p, q, multiplier) = multiplier * (u / t, u'u / t^2, 1) away from the
        apex. In general they lie in the dual cone p'p <= q multiplier, opposite to (u, t, b).
        """
        lifter, program = self._lifter, self._program
        label, aligned = Label("cone", k), Label("alignment", k)
        multiplier: Terms = {(program.multipliers[k],): 1.0}
        t, ratio = self._column_for(height), max(_ratio(height, level), 0.0)
        b = add_to({}, t, ratio) if ratio else self._column_for(level)
        q = add_to({}, multiplier, ratio)
        if not ratio:
            q = lifter.quotient(lifter.product(multiplier, b), t, 0.0)
            program.rows[-1] = program.rows[-1]._replace(label=aligned)
        program.rows += [Row(end, 0.0, math.inf, label) for end in (t, b)]
        slack, dual = lifter.product(t, b), lifter.product(q, multiplier)
        gap = add_to(lifter.product(multiplier, level), lifter.product(q, height))
        weight = multiplier if ratio else multiplier | q
        if ratio and not self._uses_y(height) and self._may_vanish(t):
            # At t = 0 the row says u = 0. It is linear there, and so has no weight.
            weight = self._column_for(lifter.product(multiplier, t))
            gap = add_to({}, weight, 2 * ratio)
        pulls: dict[int, Terms] = defaultdict(dict)
        self._pull(pulls, height, add_to({}, q, -1.0))
        self._pull(pulls, level, add_to({}, multiplier, -1.0))
        for side in sides:
            u = self._column_for(side)
            p = lifter.quotient(lifter.product(multiplier, u), t, -math.inf)
            program.rows[-1] = program.rows[-1]._replace(label=aligned)
            add_to(slack, lifter.product(u, u), -1.0)
            add_to(dual, lifter.product(p, p), -1.0)
            add_to(gap, lifter.product(p, side), -2.0)
            self._pull(pulls, side, add_to({}, p, 2.0))
            if ratio:
                self._bound(u, add_to({}, t, math.sqrt(ratio)), label)
                self._bound(p, add_to({}, multiplier, math.sqrt(ratio)), label)
        program.rows += [Row(dual, 0.0, math.inf, label), Row(gap, 0.0, 0.0, aligned)]
        return Curve(slack, pulls, gap, weight, is_cone=True)

    def _pull(self, pulls: dict[int, Terms], form: Terms, force: Terms) -> None:
        """Add the force times an affine form's slope in each y."""
        for key, factor in form.items():
            if key and key[0] in self._of_y:
                add_to(pulls[key[0] - self._game.m], force, factor)

    def _may_vanish(self, r: Terms) -> bool:
        lower, upper = self._program.lower, self._program.upper
        least = sum(term_range(key, factor, lower, upper)[0] for key, factor in r.items())
        return not least > POSITIVE * max(map(abs, r.values()), default=0.0)

    def _radius(self, r: Terms) -> Terms | None:
        """The root of r, if that is a multiple of one column."""
        if not r:
            return {}
        (key, factor), program = next(iter(r.items())), self._program
        if len(r) > 1 or len(set(key)) != 1 or factor < 0 or program.lower[key[0]] < 0:
            return None
        is_binary = program.is_integer[key[0]] and program.upper[key[0]] <= 1
        return {key[:1]: math.sqrt(factor)} if len(key) == 2 or is_binary else None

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
    return math.sqrt(max(term.weight * _ratio(first, last), 0.0))


def _ratio(first: Terms, second: Terms) -> float:
    """The number a with second = a first, within the blunting, or zero if there is none."""
    if not first or first.keys() != second.keys():
        return 0.0
    ratio, *others = (second[key] / factor for key, factor in first.items())
    return ratio if all(math.isclose(a, ratio, rel_tol=_BLUNTING) for a in others) else 0.0


def _sharp(form: Terms) -> Terms:
    """An affine form without the tiny constant with which presolve blunts an apex."""
    size = sum(abs(factor) for key, factor in form.items() if key)
    return {key: a for key, a in form.items() if key or not 0 < a <= _BLUNTING * size}
