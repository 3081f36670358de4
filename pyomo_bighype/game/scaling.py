"""The game in units in which variables, rows and costs are all about one."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_bighype.game.arrays import Array, entry_rows, from_entries, largest_by, scale
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.units import variable_units


@dataclass(frozen=True, eq=False)
class Scaled:
    """`game` is `original` rescaled. A quantity as the user wrote it is its unit times ours."""

    original: Game
    game: Game
    x_unit: Array
    y_unit: Array
    dual_unit: Array
    row_unit: Array
    cost_unit: Array
    constraint_unit: Array
    objective_unit: float

    @property
    def multiplier_unit(self) -> Array:
        return self.cost_unit[self.game.row_owner] / self.row_unit

    def down(self, point: Point) -> Point:
        """A point of the original game, in ours."""
        x, y, multipliers = point
        return Point(x / self.x_unit, y / self.y_unit, multipliers / self.multiplier_unit)

    def up(self, point: Point) -> Point:
        """A point of our game, in the original. A variable on its bound stays exactly on it."""
        ours, theirs = self.game, self.original
        x = _restore(
            point.x, self.x_unit, (ours.x_lower, ours.x_upper), (theirs.x_lower, theirs.x_upper)
        )
        y = _restore(
            point.y, self.y_unit, (ours.y_lower, ours.y_upper), (theirs.y_lower, theirs.y_upper)
        )
        x = np.where(theirs.x_integer & (np.abs(x - x.round()) < 1e-9), x.round(), x)
        return Point(x, y, point.multipliers * self.multiplier_unit)


def rescale(game: Game, near: tuple[Array, Array] | None = None) -> Scaled:
    """Choose units. Nonlinear functions are measured close to `near`, an (x, y), if given."""
    with np.errstate(all="ignore"):
        x, y = near or (np.zeros(game.m), np.zeros(game.n))
        curved = game.objective.degree[0] > 2 or (game.constraints.degree > 1).any()
        if game.ranks.max(int(curved or (game.costs.degree > 2).any())):
            x_unit, y_unit = variable_units(game, None)
            if near is not None:  # a solved point knows better than the bounds
                x_unit, y_unit = _no_larger(x_unit, x), _no_larger(y_unit, y)
            x, y = _beside(game, x, y, x_unit, y_unit, near is None)
        x_unit, y_unit = variable_units(game, game.stack(x, y))
        x, y = _beside(game, *(near or (0 * x, 0 * y)), x_unit, y_unit, near is None)
        return _apply(game, x_unit, y_unit, game.stack(x, y))


def inside(lower: Array, upper: Array, target: Array, margin: Array | float) -> Array:
    """The point nearest to the target that keeps a margin from the bounds, or else the middle."""
    room = np.minimum(margin, np.maximum(upper - lower, 0) / 2)
    return np.clip(target, lower + room, upper - room)


def _no_larger(units: Array, values: Array) -> Array:
    return np.where(np.abs(values) > 1e-9 * units, np.minimum(units, 10 * np.abs(values)), units)


def _beside(
    game: Game, x: Array, y: Array, x_unit: Array, y_unit: Array, far: bool
) -> tuple[Array, Array]:
    """A point off (x, y), where slopes and curvatures do not vanish by coincidence."""
    step = 0.5 if far else 0.1
    return (
        inside(game.x_lower, game.x_upper, x + 0.83 * step * x_unit, step * x_unit),
        inside(game.y_lower, game.y_upper, y + 1.07 * step * y_unit, step * y_unit),
    )


def _apply(game: Game, x_unit: Array, y_unit: Array, v: Array) -> Scaled:
    sigma_unit = _positive(game.ranks.sum(abs(game.K) @ y_unit))
    R, R_x = scale(game.R, None, y_unit), scale(game.R_x, None, x_unit)
    rows, entries = np.r_[entry_rows(R), entry_rows(R_x)], np.abs(np.r_[R.data, R_x.data])
    row_unit = _positive(largest_by(rows, entries, game.p + game.r))

    unit = np.r_[x_unit, y_unit, sigma_unit, np.zeros(game.D.shape[0])]
    values, entries = game.pseudo_gradient.linearize(v)
    slopes = abs(game.pseudo_gradient.matrix(entries)) @ unit
    sizes = np.nan_to_num(np.maximum(np.abs(values), slopes) * y_unit, posinf=0.0)
    counts = np.bincount(game.y_owner, sizes > 0, game.N)
    cost_unit = _positive(np.bincount(game.y_owner, sizes, game.N) / counts)
    multiplier_unit = cost_unit[game.row_owner] / row_unit
    dual_unit = _positive(
        largest_by(entry_rows(game.D), multiplier_unit[game.D.indices], game.D.shape[0])
    )
    unit[game.parts[3]] = dual_unit

    v[game.parts[3]] = 0.5 * dual_unit
    one = np.ones(1)
    curvature = from_entries(*game.objective.hessian(v, one), (game.width, game.width))
    slope = np.maximum(np.abs(game.objective.gradient(v, one)), 0.5 * abs(curvature) @ unit) * unit
    slope[game.parts[1]] *= game.ranks.size == 1
    objective_unit = float(_positive(np.nan_to_num(slope, posinf=0.0).sum(keepdims=True))[0])
    objective_unit = game.ranks.first(objective_unit)  # that sum rounds by the length of v
    constraint_unit = _positive(abs(game.constraints.jacobian(v)) @ unit)

    per_row, p = 1 / row_unit, game.p
    scaled = replace(
        game,
        x_lower=game.x_lower / x_unit,
        x_upper=game.x_upper / x_unit,
        objective=game.objective.scaled(one / objective_unit, unit),
        constraints=game.constraints.scaled(1 / constraint_unit, unit),
        lower=game.lower / constraint_unit,
        upper=game.upper / constraint_unit,
        costs=game.costs.scaled(1 / cost_unit, unit),
        y_lower=game.y_lower / y_unit,
        y_upper=game.y_upper / y_unit,
        A=scale(game.A, per_row[:p], y_unit),
        b=game.b / row_unit[:p],
        G=scale(game.G, per_row[:p], x_unit),
        C=scale(game.C, per_row[p:], y_unit),
        d=game.d / row_unit[p:],
        H=scale(game.H, per_row[p:], x_unit),
        K=scale(game.K, 1 / sigma_unit, y_unit),
        D=scale(game.D, 1 / dual_unit, multiplier_unit),
    )
    return Scaled(
        game,
        scaled,
        x_unit,
        y_unit,
        dual_unit,
        row_unit,
        cost_unit,
        constraint_unit,
        objective_unit,
    )


def _positive(sizes: Array) -> Array:
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def _restore(
    values: Array, unit: Array, ours: tuple[Array, Array], theirs: tuple[Array, Array]
) -> Array:
    restored = np.where(values <= ours[0], theirs[0], values * unit)
    return np.clip(np.where(values >= ours[1], theirs[1], restored), *theirs) + 0.0
