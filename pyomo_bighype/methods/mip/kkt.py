"""The leader's problem subject to the followers' KKT conditions, apart from complementarity.

A follower may have a best reply with no multipliers, if its rows are curved in its own variables,
or if they hold it at the zero of a root in its cost, where the slope is infinite.

Fritz John's conditions hold there too. They give the follower's cost a multiplier of its own, its
`priority`, which adds up to one with those of the curved rows. A positive priority gives the KKT
conditions. A priority of zero is possible only where the follower has no room, and then it
admits replies that are not best. So they are a relaxation, and one with bounded multipliers.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.mip.curves import Curve, Curves
from pyomo_bighype.methods.mip.lifting import CurvedJet, Fractions, Jet, Lifter
from pyomo_bighype.methods.mip.program import Label, Program, Row, Terms, add_to, value_of
from pyomo_bighype.methods.mip.translation import Translator, forms
from pyomo_bighype.numerics.arrays import Array, scale

_LEAST_DIVISOR = 1e-9  # a smaller priority or unit is zero within a solver's tolerance


class Kkt:
    """Builds `program`, whose first columns are x, y and the multipliers.

    Stationarity is F + R' multipliers + pulls = 0, with F in `gradient`. `R` has the rows whose
    slopes are constant, with their right-hand sides in `rhs`. The others are in `curves`, by row.
    `x_scale` is the unit of a scaled game's x: an integer variable's column stays in the user's
    unit. With `fritz_john`, `priorities` holds the column of each follower that needs one, and
    that follower's F and multipliers are multiplied by it. A follower needs none if it has a proven
    lower bound on its priority in `floors`, which bounds its multipliers instead.
    """

    def __init__(
        self, game: Game, x_scale: Array | float = 1.0, poll: Callable[[], None] = lambda: None,
        fritz_john: bool = False, floors: Mapping[int, float] | None = None,
    ) -> None:  # fmt: skip
        self.game, self.program = game, Program()
        self.curves: dict[int, Curve] = {}
        self.priorities: dict[int, int] = {}
        self._weights: dict[int, Terms] = defaultdict(dict)  # what adds up to one with a priority
        self._stretch = np.where(game.x_integer, x_scale, 1.0)
        self._lifter = Lifter(self.program)
        self._translator = translator = Translator(self._lifter, self._add_columns(), poll)
        self._add_rows(fritz_john)
        # A `dual_of` has a value only where its follower has multipliers.
        unpriced = set(range(game.N)) - set(game.row_owner[game.D.indices].tolist())
        self._add_gradient(unpriced if fritz_john else set(), floors or {})
        self._add_stationarity()
        kind = Jet if game.curves is None else CurvedJet
        self.program.objective = translator.values(game.objective, kind)[0]
        values = translator.values(game.constraints, kind)
        sides = zip(values, game.lower.tolist(), game.upper.tolist())
        self.program.rows += [Row(*row, Label("leader", k)) for k, row in enumerate(sides)]

    @cached_property
    def cones(self) -> set[int]:
        """The rows whose complementarity is stated already. They have no slack in the program."""
        return {k for k, curve in self.curves.items() if curve.is_cone}

    def decisions(self, values: Array) -> tuple[Array, Array]:
        """x and y at values of the columns."""
        game = self.game
        x, y, _ = np.split(values, [game.m, game.m + game.n])
        return np.where(game.x_integer, x.round(), x) / self._stretch, y

    def point(self, values: Array) -> Point:
        """The game's point at values of the columns."""
        divisors = self._units(values) * self._of_rows(values)
        multipliers = values[self.program.multipliers] / np.maximum(divisors, _LEAST_DIVISOR)
        return Point(*self.decisions(values), multipliers)

    def columns(self, point: Point) -> Array:
        """The inverse of `point`, for `Program.completed`."""
        x, program = point.x * self._stretch, self.program
        known = np.r_[np.where(self.game.x_integer, x.round(), x), point.y, point.multipliers]
        if not (self.curves or self.priorities):
            return known
        known = np.r_[known, np.full(len(program.labels) - len(known), np.nan)]
        known[list(self.priorities.values())] = 1.0
        known[program.multipliers] *= self._units(program.completed(known))
        values = program.completed(known).tolist()
        for i, column in self.priorities.items():
            known[column] /= 1 + value_of(self._weights[i], values)
        known[program.multipliers] *= self._of_rows(known)
        return known

    def _units(self, values: Array) -> Array:
        units, listed = np.ones(len(self.program.multipliers)), values.tolist()
        for k, curve in self.curves.items():
            if curve.unit is not None:
                units[k] = value_of(curve.unit, listed)
        return units

    def _of_rows(self, values: Array) -> Array:
        """The priority of each row's follower."""
        priorities = np.ones(self.game.N)
        priorities[list(self.priorities)] = values[list(self.priorities.values())]
        return priorities[self.game.row_owner]

    def _add_columns(self) -> list[Terms]:
        """Returns the entries of v."""
        game, program = self.game, self.program
        lower, upper = game.x_lower * self._stretch, game.x_upper * self._stretch
        lower = np.where(game.x_integer, np.ceil(lower - 1e-6), lower)
        upper = np.where(game.x_integer, np.floor(upper + 1e-6), upper)
        for j, domain in enumerate(zip(lower.tolist(), upper.tolist(), game.x_integer.tolist())):
            program.add_column(Label("x", j), *domain)
        for j, ends in enumerate(zip(game.y_lower.tolist(), game.y_upper.tolist())):
            program.add_column(Label("y", j), *ends)
        for k in range(game.p + game.r):
            program.add_column(Label("multiplier", k), 0.0 if k < game.p else -math.inf, math.inf)
        program.multipliers = range(game.m + game.n, len(program.labels))

        factors = [*(1 / self._stretch).tolist(), *[1.0] * game.n]
        v: list[Terms] = [{(j,): factor} for j, factor in enumerate(factors)]
        for k, total in enumerate(forms(game.K, game.m)):
            name = len(total) > 1 and self._lifter.name(total, Label("aggregate", k))
            v.append({(name,): 1.0} if name else total)
        return v + forms(game.D, program.multipliers.start)

    def _add_rows(self, may_rescale: bool) -> None:
        game, program = self.game, self.program
        self.R, uses = game.R, forms(game.R, game.m)
        self.rhs = self._translator.affine(game.R_x, np.r_[game.b, game.d])
        slacks = [add_to(dict(level), use, -1.0) for level, use in zip(self.rhs, uses)]
        if game.curves is not None:
            for k, curve in Curves(game, program, self._translator, may_rescale).stated(slacks):
                slacks[k] = curve.slack
                self.rhs[k] = {} if curve.pulls else add_to(dict(curve.slack), uses[k])
                if curve.pulls:
                    self.curves[k] = curve
            self.R = scale(game.R, 1.0 * ~np.isin(np.arange(len(uses)), list(self.curves)), None)
            self.R = self.R.copy()
            self.R.eliminate_zeros()
        program.slacks = [
            {} if k in self.cones else slack for k, slack in enumerate(slacks[: game.p])
        ]
        for k, slack in enumerate(slacks):
            if k >= game.p or not game.is_bound[k]:
                upper = math.inf if k < game.p else 0.0
                program.rows.append(Row(slack, 0.0, upper, Label("follower", k)))

    def _add_gradient(self, candidates: set[int], floors: Mapping[int, float]) -> None:
        """F, times the priority of each of the `candidates` that needs one and has no floor."""
        game, program, lifter = self.game, self.program, self._lifter
        for k, curve in self.curves.items():
            add_to(self._weights[int(game.row_owner[k])], curve.weight)
        for i, floor in floors.items():
            program.rows.append(Row(self._weights[i], 0.0, 1 / floor, Label("weights", i)))
        candidates = candidates - set(floors)
        gradient, roots = self._slopes(candidates)
        for i in sorted(i for i in candidates if self._weights[i] or roots[i]):
            self.priorities[i] = column = program.add_column(Label("priority", i), 0.0, 1.0)
            priority: Terms = {(column,): 1.0}
            for j in np.flatnonzero(game.y_owner == i).tolist():
                gradient[j] = lifter.product(gradient[j], priority)
            for divisors, slopes in roots[i].items():
                share = lifter.divided(priority, divisors, 0.0)
                self._weights[i] |= share
                for j, slope in slopes.items():
                    add_to(gradient[j], lifter.product(slope, share))
            program.rows.append(Row(self._weights[i] | priority, 1.0, 1.0, Label("priority", i)))
        self.gradient = [lifter.placed(terms) for terms in gradient]

    def _slopes(self, candidates: set[int]) -> tuple[list[Terms], dict[int, Fractions]]:
        """F, without the candidates' slopes of roots that may be zero, and those by follower."""
        game, costs, translator = self.game, self.game.costs, self._translator
        linear = game.own_part(costs.linear, np.arange(game.N))
        gradient = [add_to({}, {(): c}) for c in np.asarray(linear.sum(axis=0)).ravel().tolist()]
        roots: dict[int, Fractions] = defaultdict(dict)
        own = forms(game.own_part(costs.operands, costs.operand_rows), 0)
        for term in translator.terms(costs):
            slopes = translator.jet(term, own).slopes
            if term.row in candidates and math.isinf(term.template.degree):
                apart = translator.jet(term, own, CurvedJet).slopes
                if any(self._lifter.range_of(j)[0] <= 0 for key in apart for j in key[1:]):
                    slopes = apart
            for (operand, *divisors), slope in slopes.items():
                for (j,), factor in own[operand].items():
                    total = gradient[j]
                    if divisors:
                        fraction = roots[term.row].setdefault(tuple(sorted(divisors)), {})
                        total = fraction.setdefault(j, {})
                    add_to(total, slope, term.weight * factor)
        return gradient, roots

    def _add_stationarity(self) -> None:
        program = self.program
        rows = forms(self.R.T.tocsr(), program.multipliers.start)
        for curve in self.curves.values():
            for j, pull in curve.pulls.items():
                add_to(rows[j], pull)
        for j, pulls in enumerate(rows):
            terms = add_to(dict(self.gradient[j]), pulls)
            program.rows.append(Row(terms, 0.0, 0.0, Label("stationarity", j)))
