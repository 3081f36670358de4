"""Turns each SharedConstraint into allocations of the leader, or into a market with a price."""

import math
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.algebra import affine, of_terms
from pyomo_bighype.extraction.atoms import AGGREGATE, DUAL, KINK, LEADER, NOBODY
from pyomo_bighype.extraction.definitions import Row
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.extraction.trends import with_headroom
from pyomo_bighype.modeling.shared import SharedValue

if TYPE_CHECKING:
    from pyomo_bighype.extraction.reader import Reader


class Parts(NamedTuple):
    """The body of a shared constraint, as a sum."""

    own: dict[int, Form]  # by follower, what uses its variables and perhaps the leader's
    joint: Form  # the terms that use several followers' variables
    of_leader: Form


class Share(NamedTuple):
    """A follower's part of an allocated constraint, and the range of its use."""

    part: SharedValue
    least: float
    most: float
    follower: int | None  # None for one on another MPI rank


class Sharing:
    """`prices` holds each priced constraint, its price's atom, and the sign of its `dual`."""

    def __init__(self, reader: "Reader") -> None:
        self._reader, self._atoms, self._algebra = reader, reader.atoms, reader.algebra
        self.prices: list[tuple[Any, int, float]] = []
        self.markets: list[int] = []  # the players that set a price

    def read(self, row: Row) -> None:
        lower, form, upper, constraint = row
        is_priced = constraint.parent_component().sharing == "priced"
        parts = self._split(form, constraint, distribute=not is_priced)
        is_joint = bool(parts.joint.terms or parts.joint.linear)
        if not self._has_users(parts):
            return self._reader.restrict(LEADER, form, lower, upper, constraint)
        if form.terms or self._algebra.kinks_in(form):
            lower, upper = self._reader.trends.needed_sides(form, lower, upper)
        if is_priced:
            self._price(Row(lower, form, upper, constraint), parts)
        elif is_joint:
            raise BilevelError(
                f"SharedConstraint '{constraint.name}' has a term in several followers' "
                "variables, which an allocation cannot split. Use sharing='priced', or declare "
                "it as a Constraint of the leader."
            )
        elif -math.inf < lower < upper < math.inf:
            raise BilevelError(
                f"SharedConstraint '{constraint.name}' has two sides, which one allocation "
                "cannot split. Write it as two shared constraints."
            )
        elif lower > -math.inf or upper < math.inf:
            self._allocate(Row(lower, form, upper, constraint), parts)

    def _has_users(self, parts: Parts) -> bool:
        return bool(parts.own or parts.joint.terms or parts.joint.linear)

    def _written_out(self, linear: dict[int, float]) -> dict[int, float]:
        return self._atoms.expand(linear)

    def _split(self, form: Form, constraint: Any, distribute: bool) -> Parts:
        parts, owner = Parts({}, Form(), Form()), self._atoms.owner

        def place(followers: Iterable[int]) -> Form:
            match list(followers):
                case []:
                    return parts.of_leader
                case [i]:
                    return parts.own.get(i) or parts.own.setdefault(i, Form())
            return parts.joint

        for atom in self._algebra.atoms_in(form):
            if owner[atom] == DUAL:
                raise BilevelError(
                    f"SharedConstraint '{constraint.name}' uses the multiplier "
                    f"'{self._atoms.objects[atom].name}'. Declare it as a Constraint of the leader."
                )
        for atom, factor in self._written_out(form.linear).items():
            users = [owner[atom]] if owner[atom] >= 0 else self._followers(affine({atom: 1.0}))
            place(users).linear[atom] = factor
        for term in form.terms:
            whole = Form()
            whole.terms.append(term)
            for part in self._distributed(whole) if distribute else [whole]:
                self._reader.walker.add_operand(part, 1.0, place(self._followers(part)))
        return parts

    def _followers(self, form: Form) -> list[int]:
        """Those whose variables stand in it."""
        found: dict[int, Any] = {}
        for atom in self._algebra.atoms_in(form):
            if (owner := self._atoms.owner[atom]) == AGGREGATE:
                found |= self._algebra.parts(atom)
            elif owner >= 0:
                found[owner] = None
        return list(found)

    def _distributed(self, form: Form) -> list[Form]:
        """A function of the leader's variables times a sum over followers, as one term for each."""
        algebra, [(weight, (template, operands))] = self._algebra, form.terms
        for side in (0, -1) if template.operation == "mul" else ():
            if template.children[side].operation != "var":
                continue
            factor, total = Form(), algebra.operand(operands[side])
            other = template.children[1 + side], operands[1:] if side == 0 else operands[:-1]
            if other[0].operation == "var":
                factor = algebra.sum([(weight, algebra.operand(other[1][0]))])
            else:
                factor.terms.append((weight, other))
            if not self._followers(factor):
                singles = [affine({k: a}) for k, a in self._written_out(total.linear).items()]
                return [algebra.product(factor, f) for f in (*singles, affine({}, total.constant))]
        return [form]

    def _is_linear(self, form: Form) -> bool:
        owner, defined = self._atoms.owner, self._reader.definitions.by_atom
        return not form.terms and not any(k in defined or owner[k] == KINK for k in form.linear)

    def _restrict(self, i: int, use: Form, share: int, row: Row, source: Any) -> None:
        """Keep a follower's use on the constraint's side of its share."""
        lower, upper = (0.0 if math.isfinite(side) else side for side in (row.lower, row.upper))
        if lower == upper and not self._is_linear(use):
            self._require_linear(self._reader.substituted(use, i, row.source), [i], row.source)
        form = self._algebra.sum([(1.0, use), (-1.0, affine({share: 1.0}))])
        self._reader.restrict(i, form, lower, upper, source)

    def _require_linear(self, form: Form, followers: list[int], constraint: Any) -> None:
        if any(self._algebra.is_bent(form, i) for i in followers):
            raise BilevelError(
                f"SharedConstraint '{constraint.name}' has two sides, so it must be linear in "
                "each follower's variables. Keep the side on which it is convex."
            )

    def _shares(self, row: Row, parts: Parts) -> list[Share]:
        followers, trends = self._reader.players.followers, self._reader.trends
        return [
            Share(SharedValue(row.source, followers[i].block), *trends.range(use), i)
            for i, use in parts.own.items()
        ]

    def _allocate(self, row: Row, parts: Parts) -> None:
        reader, total = self._reader, parts.of_leader
        for part, least, most, i in self._shares(row, parts):
            atom = self._atoms.add(part, LEADER)
            reader.bounds[atom] = (
                least if row.upper < math.inf else -math.inf,
                most if row.lower > -math.inf else math.inf,
            )
            if i is not None:
                self._restrict(i, parts.own[i], atom, row, part)
            total.linear[atom] = 1.0
        reader.restrict(LEADER, total, row.lower, row.upper, row.source)

    def _price(self, row: Row, parts: Parts) -> None:
        """A follower whose use is not linear pays for a hidden variable that covers it."""
        reader, algebra, constraint = self._reader, self._algebra, row.source
        uses = {}
        for i, use in parts.own.items():
            uses[i] = use.linear
            if not self._is_linear(use):
                least, most = with_headroom(reader.trends.range(use))
                bounds = (
                    least if row.upper == math.inf else -math.inf,
                    most if row.lower == -math.inf else math.inf,
                )
                value = partial(algebra.value, use)
                share = reader.hidden.variable(i, constraint, "use", value, bounds)
                self._restrict(i, use, share, row, reader.hidden.row(constraint, "use row"))
                uses[i] = {share: 1.0}
        linear = {atom: factor for use in uses.values() for atom, factor in use.items()}
        body = algebra.sum([(1.0, affine(linear)), (1.0, parts.of_leader), (1.0, parts.joint)])
        self._add_markets(row._replace(form=body), uses, parts.joint)

    def _add_markets(self, row: Row, uses: dict[int, dict[int, float]], joint: Form) -> None:
        """One for each side. It sets a price, which is zero unless the side binds."""
        reader, algebra, (lower, body, upper, constraint) = self._reader, self._algebra, row
        payers, joint = self._followers(joint), reader.substituted(joint, NOBODY, constraint)
        for kink in algebra.kinks_in(joint)[:1]:
            raise BilevelError(
                f"SharedConstraint '{constraint.name}' uses {self._atoms.objects[kink].role}() in "
                "a term of several followers' variables, which one price cannot clear. Write a "
                "shared constraint for each of its pieces."
            )
        if lower > -math.inf and upper < math.inf:
            self._require_linear(joint, payers, constraint)
        sense, product = self._sense_among([*uses, *payers]), reader.walker.product
        items = [of_terms([term]) for term in joint.terms]
        bills = [(item, self._followers(item)) for item in items]
        bills += [(affine(joint.linear), payers)] * any(joint.linear.values())
        sides = [("upper", 1.0, upper)] + [("lower", -1.0, lower)] * (lower != upper)
        for side, sign, level in sides:
            if math.isinf(level):
                continue
            excess = algebra.sum([(1.0, body)], -level)
            price = self._add_market(SharedValue(constraint, side), sign, excess, lower == upper)
            self.prices.append((constraint, price, -sign * sense))
            for i, use in uses.items():
                reader.costs.add_terms(i, [(sign * a, product(price, k)) for k, a in use.items()])
            for item, followers in bills:
                paid = [(sign, product(price, item))]
                for i in followers:
                    reader.costs.add_terms(i, paid)

    def _sense_among(self, followers: Iterable[int]) -> float:
        return max((self._reader.senses[i] for i in followers), default=-1.0)

    def _add_market(self, target: SharedValue, sign: float, excess: Form, is_free: bool) -> int:
        """Returns the atom by which the followers know its price."""
        reader = self._reader
        market, cost = reader.hidden.player(target.constraint)
        price = self._atoms.add(target, market)
        reader.bounds[price] = (-math.inf if is_free else 0.0, math.inf)
        income = of_terms([(-sign, reader.walker.product(price, excess))])
        reader.walker.add_operand(reader.smooth_cost(income, market, target.constraint), 1.0, cost)
        self.markets.append(market)
        return price
