"""Reads each player's objective and constraints into forms, and refuses what has no place."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as ex
from pyomo.core import maximize, value
from pyomo.core.expr.visitor import identify_variables

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.atoms import DUAL, LEADER, Atoms
from pyomo_bighype.extraction.expressions import Form, Node, Table, Walker, missing
from pyomo_bighype.extraction.hidden import Additions
from pyomo_bighype.extraction.ownership import Player, Players
from pyomo_bighype.game.templates import Template
from pyomo_bighype.modeling.duals import DualDomain
from pyomo_bighype.modeling.shared import SharedValue
from pyomo_bighype.numerics.checkpoints import checkpoint


class _WithTerms(Table):
    """Nonlinear functions: their affine parts, and by template the rows, weights and operands."""

    def __init__(self) -> None:
        super().__init__()
        self.sources: list[Any] = []
        self.terms: dict[Template, tuple[list[int], list[float], list[int]]] = {}

    def add_terms(self, row: int, terms: Iterable[tuple[float, Node]]) -> None:
        for weight, (template, operands) in terms:
            lists = self.terms.get(template)
            if lists is None:
                lists = self.terms[template] = ([], [], [])
            lists[0].append(row)
            lists[1].append(weight)
            lists[2].extend(operands)


class Rows(_WithTerms):
    """Followers' rows, form <= 0 or form = 0. A row's multiplier times its sign is its `dual`."""

    def __init__(self) -> None:
        super().__init__()
        self.owners: list[int] = []
        self.signs: list[float] = []

    def append(
        self, linear: dict[int, float], constant: float, owner: int, source: Any, sign: float
    ) -> None:
        self.add(linear, constant)
        self.owners.append(owner)
        self.sources.append(source)
        self.signs.append(sign)


class Sums(_WithTerms):
    """Objectives, and the leader's constraints."""

    def append(self, form: Form, source: Any) -> None:
        self.add_terms(len(self.sources), form.terms)
        self.add(form.linear, form.constant)
        self.sources.append(source)


class Reader:
    """A model's functions and rows over atoms, with every objective minimised."""

    def __init__(
        self, players: Players, need_objective: bool,
        walker: Walker | None = None,
    ) -> None:  # fmt: skip
        self.players = players
        self.walker = walker or Walker(Atoms(players))
        self.atoms = self.walker.atoms
        self.inequalities, self.equalities = Rows(), Rows()
        self.costs, self.objective, self.constraints = Sums(), Sums(), Sums()
        self.ranges: list[tuple[float, float]] = []  # of the leader's constraints
        self.bounds: dict[int, tuple[float, float]] = {}  # of allocations and prices
        self.prices: list[tuple[Any, int, float]] = []  # constraint, atom, sign of its `dual`
        self.senses = [_sense(player.objective()) for player in players.followers]
        self.sense = 1.0
        self.hidden = Additions(self.atoms, len(players.followers))
        self.markets: list[int] = []  # the players that set a price

        for i in range(len(players.followers)):
            self._read_follower(i)
        if players.leader.objectives or need_objective:
            objective = players.leader.objective()
            self.sense = _sense(objective)
            self.objective.append(
                self.walker.read(objective.expr, self.sense, objective), objective
            )
        else:
            self.objective.append(Form(), players.model)
        for constraint in players.leader.constraints:
            lower, form, upper = self._bounded(constraint)
            self._restrict_leader(form, lower, upper, constraint)
        for constraint in players.shared:
            self._read_shared(constraint)
        for variable in players.multipliers:
            self._read_dual_domain(variable)
        for source, cost in self.hidden.players:
            self.costs.append(cost, source)
        for player in players.followers:
            _require_a_decision(player)

    def restrict(self, owner: int, form: Form, lower: float, upper: float, source: Any) -> None:
        """Add the row lower <= form <= upper to a follower, or to `LEADER`."""
        if owner == LEADER:
            return self._restrict_leader(form, lower, upper, source)
        linear, shift = self.atoms.expand(form.linear), form.constant
        self.check_own(linear, owner, source)
        self._restrict_follower(owner, linear, lower - shift, upper - shift, source, form.terms)

    def _read_dual_domain(self, variable: Any) -> None:
        if not variable.fixed and not variable.is_continuous():
            raise BilevelError(
                f"The multiplier '{variable.name}' has a discrete domain. Give it a range of "
                "reals, and set it equal to an integer variable in a constraint of the leader."
            )
        lower, upper = bounds(variable)
        if variable.fixed:  # every expression has been read by now, with the value in its place
            value = self.walker.read(variable, 1.0, variable).constant
            lower, upper = max(lower, value), min(upper, value)
        if lower > -math.inf or upper < math.inf:
            form, atom = Form(), self.atoms.number.get(id(variable))
            form.linear[self.atoms.adopt(variable) if atom is None else atom] = 1.0
            self._restrict_leader(form, lower, upper, DualDomain(variable))

    def _read_follower(self, i: int) -> None:
        player = self.players.followers[i]
        objective = player.objective()
        cost = self.walker.read(objective.expr, self.senses[i], objective)
        cost.linear = self.atoms.lift(cost.linear, own_too=False)
        self.costs.append(cost, objective)
        owner, allowed = self.atoms.owner.__getitem__, {i, LEADER}
        checkpoint()
        for constraint in player.constraints:
            lower, form, upper = self._bounded(constraint)
            if not allowed.issuperset(map(owner, form.linear)):
                form.linear = self.atoms.expand(form.linear)
                self.check_own(form.linear, i, constraint)
            self._restrict_follower(i, form.linear, lower, upper, constraint, form.terms)

    def check_own(self, atoms: Iterable[int], i: int, constraint: Any) -> None:
        """Refuse a constraint of follower i on what neither it nor the leader decides."""
        for atom in atoms:
            owner, name = self.atoms.owner[atom], self.atoms.objects[atom].name
            if owner == DUAL:
                raise BilevelError(
                    f"Constraint '{constraint.name}' uses the multiplier '{name}'. "
                    "Use dual_of in the leader's objective and constraints only."
                )
            if owner not in (i, LEADER):
                raise BilevelError(
                    f"Constraint '{constraint.name}' uses '{name}', which belongs to another "
                    "follower. Declare it outside the followers as a SharedConstraint."
                )

    def _bounded(self, constraint: Any) -> tuple[float, Form, float]:
        """A constraint as lower <= form <= upper, where the form has no constant."""
        try:
            relation = constraint.expr
            is_ranged = relation.__class__ is ex.RangedExpression
            if not is_ranged and _is_variable(relation.args[1]) and _is_variable(relation.args[0]):
                # Pyomo would build this difference as a new expression, which is slow.
                form = self.walker.read(relation.args[0], 1.0, constraint)
                self.walker.read(relation.args[1], -1.0, constraint, form)
                lower = 0.0 if relation.__class__ is ex.EqualityExpression else None
                upper: Any = 0.0
            else:
                lower, body, upper = constraint.to_bounded_expression()
                form = self.walker.read(body, 1.0, constraint)
            lower, upper = limit(lower, -math.inf), limit(upper, math.inf)
        except (ArithmeticError, ValueError, TypeError) as error:
            raise BilevelError(
                f"Constraint '{constraint.name}' has a bound that is missing, undefined or "
                f"variable ({error}). Give it a number, or write it as two constraints."
            ) from error
        constant, form.constant = form.constant, 0.0
        return lower - constant, form, upper - constant

    def _restrict_follower(
        self, i: int, linear: dict[int, float], lower: float, upper: float, source: Any,
        terms: Sequence[tuple[float, Node]] = (),
    ) -> None:  # fmt: skip
        sense = self.senses[i] if i < len(self.senses) else 1.0
        rows = self.equalities if lower == upper else self.inequalities
        if -math.inf < lower != upper:
            if terms:
                rows.add_terms(len(rows.owners), [(-weight, node) for weight, node in terms])
            rows.append({k: -a for k, a in linear.items()}, lower, i, source, sense)
        if upper < math.inf:
            if terms:
                rows.add_terms(len(rows.owners), terms)
            rows.append(linear, -upper, i, source, -sense)

    def _restrict_leader(self, form: Form, lower: float, upper: float, source: Any) -> None:
        if lower > -math.inf or upper < math.inf:
            self.constraints.append(form, source)
            self.ranges.append((lower, upper))

    def _read_shared(self, constraint: Any) -> None:
        lower, form, upper = self._bounded(constraint)
        form.linear = self.atoms.expand(form.linear)
        uses: dict[int, dict[int, float]] = {}
        for atom, factor in form.linear.items():
            uses.setdefault(self.atoms.owner[atom], {})[atom] = factor
        of_leader = uses.pop(LEADER, {})
        if form.terms or DUAL in uses:
            raise BilevelError(
                f"SharedConstraint '{constraint.name}' must be linear in the players' variables. "
                "Rewrite it, or declare it as a Constraint of the leader."
            )
        if not uses:
            self._restrict_leader(form, lower, upper, constraint)
        elif constraint.parent_component().sharing == "priced":
            self._price(constraint, form, lower, upper, uses)
        elif -math.inf < lower < upper < math.inf:
            raise BilevelError(
                f"SharedConstraint '{constraint.name}' has two sides, which one allocation "
                "cannot split. Write it as two shared constraints."
            )
        elif lower > -math.inf or upper < math.inf:
            form.linear = of_leader
            sides = [0.0 if math.isfinite(side) else side for side in (lower, upper)]
            for i, use in uses.items():
                part = SharedValue(constraint, self.players.followers[i].block)
                atom = self.atoms.add(part, LEADER)
                self.bounds[atom] = self._allocation_bounds(use, lower, upper)
                self._restrict_follower(i, {**use, atom: -1.0}, sides[0], sides[1], part)
                form.linear[atom] = 1.0
            self._restrict_leader(form, lower, upper, constraint)

    def _allocation_bounds(
        self, use: dict[int, float], lower: float, upper: float
    ) -> tuple[float, float]:
        """The bounds on an allocation that those of its follower's variables imply."""
        least = most = 0.0
        for atom, factor in use.items():
            ends = sorted(factor * end for end in bounds(self.atoms.objects[atom]))
            least, most = least + ends[0], most + ends[1]
        return least if upper < math.inf else -math.inf, most if lower > -math.inf else math.inf

    def _price(
        self, constraint: Any, body: Form, lower: float, upper: float, uses: dict[int, Any]
    ) -> None:
        """Add a market for each side: it sets a price, which is zero unless the side binds."""
        sense = self._sense_among(uses)
        sides = [("upper", 1.0, upper)] + [("lower", -1.0, lower)] * (lower != upper)
        for side, sign, level in sides:
            if math.isinf(level):
                continue
            excess = Form()
            excess.linear, excess.constant = body.linear, -level
            price = self._add_market(SharedValue(constraint, side), sign, excess, lower == upper)
            self.prices.append((constraint, price, -sign * sense))
            for i, use in uses.items():
                paid = [(sign * a, self.walker.product(price, k)) for k, a in use.items()]
                self.costs.add_terms(i, paid)

    def _sense_among(self, followers: Iterable[int]) -> float:
        return max((self.senses[i] for i in followers), default=-1.0)

    def _add_market(self, target: SharedValue, sign: float, excess: Form, is_free: bool) -> int:
        """Returns the atom by which the followers know its price."""
        market, cost = self.hidden.player(target.constraint)
        price = self.atoms.add(target, market)
        self.bounds[price] = (-math.inf if is_free else 0.0, math.inf)
        cost.terms.append((-sign, self.walker.product(price, excess)))
        self.markets.append(market)
        return price


def _require_a_decision(follower: Player) -> None:
    """A follower without variables would leave those that it seems to choose to the leader."""
    if follower.holds_variables():
        return
    for component in (*follower.objectives, *follower.constraints):
        for variable in identify_variables(component.expr, include_fixed=False):
            raise BilevelError(
                f"{follower.title} owns no variable, so it decides nothing in "
                f"'{component.name}'. Declare its variables inside it, or give it a Reference to "
                f"those that it chooses, such as '{variable.name}' if that is one."
            )


def bounds(variable: Any) -> tuple[float, float]:
    """A variable's bounds, those of its domain included."""
    try:
        lower, upper = variable.bounds
    except (ValueError, TypeError) as error:
        raise BilevelError(
            f"'{variable.name}' has a bound that is missing or undefined ({error}). "
            "Give it a number, or None."
        ) from error
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def limit(side: Any, absent: float) -> float:
    """The value of a constraint's side."""
    if side is None:
        return absent
    found = side if side.__class__ in native_numeric_types else value(side, exception=False)
    if found is None:
        raise ValueError(f"'{missing(side)}' has no value")
    if found - found and found != absent:
        raise ValueError(f"it is {found}")
    return float(found)


def _is_variable(node: Any) -> bool:
    return node.__class__ not in native_numeric_types and node.is_potentially_variable()


def _sense(objective: Any) -> float:
    return -1.0 if objective.sense == maximize else 1.0
