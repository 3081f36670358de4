"""The leader's problem subject to the followers' KKT conditions, apart from complementarity."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.methods.mip.lifting import Jet, Library, Lifter
from pyomo_bighype.methods.mip.program import Label, Program, Row, Terms, add_to
from pyomo_bighype.numerics.arrays import Array, Sparse


class Kkt:
    """Builds `program`, whose first columns are x, y and the multipliers.

    Stationarity is F + R' multipliers = 0, with F in `gradient` and the rows' right-hand sides
    in `rhs`. `x_scale` is the unit of a scaled
    game's x: an integer variable's column stays in the user's unit.
    """

    def __init__(
        self, game: Game, x_scale: Array | float = 1.0, poll: Callable[[], None] = lambda: None
    ) -> None:
        self.game, self.program, self._poll = game, Program(), poll
        self._stretch = np.where(game.x_integer, x_scale, 1.0)
        self._lifter = Lifter(self.program)
        self._add_columns()
        self._add_followers()
        self.program.objective = self._values(game.objective)[0]
        sides = zip(self._values(game.constraints), game.lower.tolist(), game.upper.tolist())
        self.program.rows += [Row(*row, Label("leader", k)) for k, row in enumerate(sides)]

    def point(self, values: Array) -> Point:
        """The game's point at values of the columns."""
        game = self.game
        x, y, multipliers, _ = np.split(values, np.cumsum([game.m, game.n, game.p + game.r]))
        return Point(np.where(game.x_integer, x.round(), x) / self._stretch, y, multipliers)

    def columns(self, point: Point) -> Array:
        """The inverse of `point`, for `Program.completed`."""
        x = point.x * self._stretch
        return np.r_[np.where(self.game.x_integer, x.round(), x), point.y, point.multipliers]

    def _add_columns(self) -> None:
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
        self._v: list[Terms] = [{(j,): factor} for j, factor in enumerate(factors)]
        for k, total in enumerate(_forms(game.K, game.m)):
            name = len(total) > 1 and self._lifter.name(total, Label("aggregate", k))
            self._v.append({(name,): 1.0} if name else total)
        self._v += _forms(game.D, program.multipliers.start)

    def _add_followers(self) -> None:
        game, program = self.game, self.program
        self.rhs = self._affine(game.R_x, np.r_[game.b, game.d])
        for k, (level, use) in enumerate(zip(self.rhs, _forms(game.R, game.m))):
            slack = add_to(dict(level), use, -1.0)
            if k < game.p:
                program.slacks.append(slack)
            if k >= game.p or not game.is_bound[k]:
                upper = math.inf if k < game.p else 0.0
                program.rows.append(Row(slack, 0.0, upper, Label("follower", k)))

        costs = game.costs
        linear = game.own_part(costs.linear, np.arange(game.N))
        gradient = [add_to({}, {(): c}) for c in np.asarray(linear.sum(axis=0)).ravel().tolist()]
        own = _forms(game.own_part(costs.operands, costs.operand_rows), 0)
        for _, weight, jet in self._terms(costs, own):
            for operand, slope in jet.slopes.items():
                for (j,), factor in own[operand].items():
                    add_to(gradient[j], slope, weight * factor)
        self.gradient = [self._lifter.placed(terms) for terms in gradient]
        for j, pulls in enumerate(_forms(game.R.T.tocsr(), program.multipliers.start)):
            program.rows.append(Row(self.gradient[j] | pulls, 0.0, 0.0, Label("stationarity", j)))

    def _values(self, functions: Functions) -> list[Terms]:
        values = self._affine(functions.linear, functions.constant)
        for row, weight, jet in self._terms(functions, None):
            add_to(values[row], jet.value, weight)
        return [self._lifter.placed(terms) for terms in values]

    def _terms(
        self, functions: Functions, own: list[Terms] | None
    ) -> Iterator[tuple[int, float, Jet]]:
        """Each nonlinear term's row, weight and jet, with slopes in the operands that `own` has."""
        operands, library = self._affine(functions.operands, functions.offset), Library()
        for batch, block in functions.blocks():
            for row, weight, used in zip(
                batch.rows.tolist(), batch.weights.tolist(), block.tolist()
            ):
                self._poll()
                jets = [
                    Jet(self._lifter, operands[k], {k: {(): 1.0}} if own and own[k] else {})
                    for k in used
                ]
                yield row, weight, batch.template.apply(jets, library)

    def _affine(self, matrix: Sparse, constants: Array) -> list[Terms]:
        """Affine forms in v, as terms."""
        result = []
        for form, constant in zip(_forms(matrix, 0), constants.tolist()):
            self._poll()
            terms: Terms = {(): constant} if constant else {}
            for (j,), factor in form.items():
                add_to(terms, self._v[j], factor)
            result.append(terms)
        return result


def _forms(matrix: Sparse, first_column: int) -> list[Terms]:
    entries = list(zip((matrix.indices + first_column).tolist(), matrix.data.tolist()))
    starts = matrix.indptr.tolist()
    return [{(j,): a for j, a in entries[i:k] if a} for i, k in pairwise(starts)]
