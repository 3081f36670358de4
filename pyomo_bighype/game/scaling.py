"""The game in units in which variables, rows and costs are all about one."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_bighype.game.arrays import Array, entry_rows, from_entries, largest, largest_by, scale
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


def rescale(
    game: Game, near: tuple[Array, Array] | None = None, sizes: Array | None = None
) -> Scaled:
    """Choose units. Nonlinear functions are measured close to `near`, an (x, y), if given."""
    with np.errstate(all="ignore"):
        at = np.zeros(game.m + game.n) if near is None else np.concatenate(near)
        step = 0.5 if near is None else 0.1
        degrees = game.objective.degree[0], game.costs.degree.max(initial=1)
        if game.ranks.max(int(max(degrees) > 2 or (game.constraints.degree > 1).any())):
            units = np.concatenate(variable_units(game, None, sizes))
            if near is not None:  # a solved point knows better than the bounds
                units = np.where(
                    np.abs(at) > 1e-9 * units, np.minimum(units, 10 * np.abs(at)), units
                )
            v = _beside(game, at, step * _tamed(game, at, step, units))
        else:
            v = game.stack(at[: game.m], at[game.m :])
        units = _tamed(game, at, step, np.concatenate(variable_units(game, v, sizes)))
        return _apply(game, units[: game.m], units[game.m :], _beside(game, at, step * units))


def closer_units(scaled: Scaled, x: Array, y: Array) -> Scaled | None:
    """New units around a point of the scaled game, if the old ones were far too large for it.

    That happens where only a bound like 1e9 speaks of a variable's size. Every tolerance is then
    too wide, so an answer must be found and checked again.
    """
    game, sizes = scaled.game, np.abs(np.r_[x, y])
    is_small = (sizes > 1e-13) & (sizes < 1e-3)
    tiny = game.ranks.max(largest(sizes)) < 1e-2
    if not (tiny or (game.ranks.size == 1 and len(sizes) < 1000 and is_small.any())):
        return None
    sizes = np.where(sizes > 1e-13, sizes * np.r_[scaled.x_unit, scaled.y_unit], 0.0)
    closer = rescale(scaled.original, (x * scaled.x_unit, y * scaled.y_unit), sizes)
    shrunk = np.r_[
        scaled.x_unit / closer.x_unit,
        scaled.row_unit / closer.row_unit,
        scaled.cost_unit / closer.cost_unit,
        scaled.constraint_unit / closer.constraint_unit,
        scaled.objective_unit / closer.objective_unit,
    ]
    return closer if game.ranks.max(shrunk.max()) > 1e3 else None


def inside(lower: Array, upper: Array, target: Array, margin: Array | float) -> Array:
    """The point nearest to the target that keeps a margin from the bounds, or else the middle."""
    room = np.minimum(margin, np.maximum(upper - lower, 0) / 2)
    return np.clip(target, lower + room, upper - room)


def _beside(game: Game, at: Array, steps: Array) -> Array:
    """A v off the given (x, y), where slopes and curvatures do not vanish by coincidence."""
    x, y = game.parts[:2]
    return game.stack(
        inside(game.x_lower, game.x_upper, at[x] + 0.83 * steps[x], steps[x]),
        inside(game.y_lower, game.y_upper, at[y] + 1.07 * steps[y], steps[y]),
    )


def _tamed(game: Game, at: Array, step: float, units: Array) -> Array:
    """The units, shrunk where a gradient grows over one step faster than any common power does."""
    if not game.ranks.max(int(np.isinf(np.r_[game.costs.degree, game.objective.degree]).any())):
        return units

    def slopes(steps: Array) -> Array:
        v = _beside(game, at, steps)
        of_leader = game.objective.gradient(v, np.ones(1))[: len(at)]
        return np.abs([of_leader, np.r_[np.zeros(game.m), game.pseudo_gradient(v)]])

    for _ in range(12):
        far, near, nearest = (slopes(share * step * units) for share in (1, 0.5, 0.3))
        explodes = (np.isinf(far) | (far > 1e3 * np.maximum(near, nearest))).any(axis=0)
        if not game.ranks.max(int(explodes.any())):
            break
        units = np.where(explodes, 0.1 * units, units)
    return units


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
