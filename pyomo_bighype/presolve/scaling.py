"""Scales a game so that its variables, rows and costs are all about one."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_bighype.game.cones import blunted, without_cones
from pyomo_bighype.game.game import Game, Point, Scales
from pyomo_bighype.game.residuals import scales
from pyomo_bighype.numerics.arrays import (
    Array,
    entry_rows,
    from_entries,
    inside,
    largest,
    largest_by,
    scale,
)
from pyomo_bighype.presolve.magnitudes import variable_scales
from pyomo_bighype.presolve.tangents import SHARES, outgrown, with_tangents

_OFF = 1e3  # a scale that is wrong by this factor is worth a second solve
_SMALL, _ROUNDING, _MANY = 1e-2, 1e-13, 1000
_FEW = 0.01  # of the variables: so many of the followers' happen to be near zero in a good scaling
_TANGENTS, _AGREEMENT = 6, np.log(10)  # rounds in which curved rows are linearised anew; their end
_ZERO = 1e-9  # a scaled value or a fraction that is only a solver's rounding


@dataclass(frozen=True, eq=False)
class Scaled:
    """`game` is `original` rescaled. A quantity as the user wrote it is its scale times ours."""

    original: Game
    game: Game
    x_scale: Array
    y_scale: Array
    dual_scale: Array
    row_scale: Array
    cost_scale: Array
    constraint_scale: Array
    objective_scale: float

    @property
    def multiplier_scale(self) -> Array:
        return self.cost_scale[self.game.row_owner] / self.row_scale

    def down(self, point: Point) -> Point:
        """A point of the original game, in ours."""
        x, y, multipliers = point
        return Point(x / self.x_scale, y / self.y_scale, multipliers / self.multiplier_scale)

    def up(self, point: Point) -> Point:
        """A point of our game, in the original. A variable on its bound stays exactly on it."""
        ours, theirs = self.game, self.original
        x = _restore(
            point.x, self.x_scale, (ours.x_lower, ours.x_upper), (theirs.x_lower, theirs.x_upper)
        )
        y = _restore(
            point.y, self.y_scale, (ours.y_lower, ours.y_upper), (theirs.y_lower, theirs.y_upper)
        )
        x = np.where(theirs.x_integer & (np.abs(x - x.round()) < _ZERO), x.round(), x)
        return Point(x, y, point.multipliers * self.multiplier_scale)


def rescale(
    game: Game, near: tuple[Array, Array] | None = None, sizes: Array | None = None
) -> Scaled:
    """Choose scale factors. Nonlinear functions are measured near the (x, y) given, if any."""
    with np.errstate(all="ignore"):
        at = np.zeros(game.m + game.n) if near is None else np.concatenate(near)
        step = 0.5 if near is None else 0.1
        degrees = game.objective.degree[0], game.costs.degree.max(initial=1)
        is_curved = max(degrees) > 2 or (game.constraints.degree > 1).any() or game.has_curves
        if game.ranks.max(int(is_curved)):
            factors = np.concatenate(variable_scales(game, None, sizes))
            if near is not None:  # a solved point knows better than the bounds
                factors = np.where(
                    np.abs(at) > _ZERO * factors, np.minimum(factors, 10 * np.abs(at)), factors
                )
            v = _beside(game, at, step * _tamed(game, at, step, factors))
        else:
            v = game.stack(at[: game.m], at[game.m :])
        found = _fitted(game, v, at, step, sizes)
        # The tangent of y ** 2 <= 100 at s suggests 100 / s, so the geometric mean is right.
        for _ in range(_TANGENTS if game.has_curves and near is None else 0):
            if game.ranks.max(largest(np.log(found / factors))) < _AGREEMENT:
                break
            factors = np.sqrt(factors * found)
            v = _beside(game, at, step * _tamed(game, at, step, factors))
            found = _fitted(game, v, at, step, sizes)
        factors = found
        return _apply(game, factors[: game.m], factors[game.m :], _beside(game, at, step * factors))


def rescale_near(scaled: Scaled, x: Array, y: Array) -> Scaled | None:
    """A new scaling around a point of the scaled game, if the old one was far off for it.

    That happens where only limits speak of a variable's size. Step lengths and smoothing then
    suited another game, so the answer must be sought again.
    """
    game, z = scaled.game, np.r_[x, y]
    is_collapsed = _collapsed(game, x, y)  # those variables keep their scales
    (x, y), sizes = np.split(z * ~is_collapsed, [game.m]), np.where(is_collapsed, 1.0, np.abs(z))
    is_off = not _SMALL < game.ranks.max(largest(sizes)) < _OFF**2
    if game.ranks.size == 1 and len(sizes) < _MANY:  # among many variables, some are always off
        off = (sizes > _ROUNDING) & (sizes < 1 / _OFF) | (sizes > _OFF)
        is_mild = (sizes > _SMALL / _OFF) & (sizes < 1) | (sizes < _ROUNDING / _SMALL)
        is_mild[: game.m] = False
        is_off |= bool((off & ~is_mild).any() or off.sum() > _FEW * len(sizes))
    if not is_off:
        return None
    sizes = np.where(sizes > _ROUNDING, sizes * np.r_[scaled.x_scale, scaled.y_scale], 0.0)
    near = rescale(scaled.original, (x * scaled.x_scale, y * scaled.y_scale), sizes)
    change = np.log(np.hstack(scales(near.game)) / np.hstack(scales(game)))
    return near if game.ranks.max(largest(change)) > np.log(_OFF) else None


def _collapsed(game: Game, x: Array, y: Array) -> Array:
    """The entries of (x, y) that are only the remains of a curved set which has shrunk to zero."""
    marks, z = np.zeros(game.m + game.n, dtype=bool), np.r_[x, y]
    if game.curves is not None:
        rows = np.flatnonzero((game.slacks(x, y) < _ZERO) & game.lagrangian.bends[: game.p])
        marks[game.curves.pattern[rows].indices] = marks[game.G[rows].indices] = True
    if game.has_curves:
        marks[: game.m] = game.ranks.max(marks[: game.m])
    return marks & (np.abs(z) < np.sqrt(_ZERO))


def _fitted(game: Game, v: Array, at: Array, step: float, sizes: Array | None) -> Array:
    """The tamed fit. Where a curve has shrunk a scale, the others in its row are fitted again."""
    found = np.concatenate(variable_scales(with_tangents(game, v), v, sizes))
    tamed = _tamed(game, at, step, found)
    if not (game.has_curves and game.ranks.max(int((tamed < found).any()))):
        return tamed
    known, v = tamed * (tamed < found), _beside(game, at, step * tamed)
    found = np.concatenate(variable_scales(with_tangents(game, v, known), v, sizes))
    return _tamed(game, at, step, np.where(known > 0, known, found))


def _beside(game: Game, at: Array, steps: Array) -> Array:
    """A v off the given (x, y), where slopes and curvatures do not vanish by coincidence."""
    x, y = game.parts[:2]
    return game.stack(
        inside(game.x_lower, game.x_upper, at[x] + 0.83 * steps[x], steps[x]),
        inside(game.y_lower, game.y_upper, at[y] + 1.07 * steps[y], steps[y]),
    )


def _tamed(game: Game, at: Array, step: float, factors: Array) -> Array:
    """The scales, shrunk where a gradient grows over one step faster than any common power does."""
    degrees = [f.degree for f in (game.costs, game.objective, game.curves) if f is not None]
    if not game.ranks.max(int(np.isinf(np.concatenate(degrees)).any())):
        return factors

    def slopes(steps: Array) -> Array:
        v = _beside(game, at, steps)
        of_leader = game.objective.gradient(v, np.ones(1))[: len(at)]
        return np.abs([of_leader, np.r_[np.zeros(game.m), game.pseudo_gradient(v)]])

    for _ in range(12):
        far, near, nearest = (slopes(share * step * factors) for share in (1, 0.5, 0.3))
        explodes = (np.isinf(far) | (far > 1e3 * np.maximum(near, nearest))).any(axis=0)
        if game.has_curves:
            points = [_beside(game, at, share * factors) for share in SHARES]
            explodes |= outgrown(game, points)
        if not game.ranks.max(int(explodes.any())):
            break
        factors = np.where(explodes, 0.1 * factors, factors)
    return factors


def _apply(game: Game, x_scale: Array, y_scale: Array, v: Array) -> Scaled:
    sigma_scale = _positive(game.ranks.sum(abs(game.K) @ y_scale))
    # The slopes of a cone are those of its linear part wherever it binds.
    flat = replace(game, curves=game.curves and without_cones(game.curves))
    flat = flat.tangent(v[game.parts[0]], v[game.parts[1]]) if game.curves else game
    R, R_x = scale(flat.R, None, y_scale), scale(flat.R_x, None, x_scale)
    rows, entries = np.r_[entry_rows(R), entry_rows(R_x)], np.abs(np.r_[R.data, R_x.data])
    row_scale = _positive(largest_by(rows, np.nan_to_num(entries, posinf=0.0), game.p + game.r))

    factor = np.r_[x_scale, y_scale, sigma_scale, np.zeros(game.D.shape[0])]
    values, entries = game.pseudo_gradient.linearize(v)
    slopes = abs(game.pseudo_gradient.matrix(entries)) @ factor
    sizes = np.nan_to_num(np.maximum(np.abs(values), slopes) * y_scale, posinf=0.0)
    of_followers, of_leader = game.softened or np.zeros((2, game.width), dtype=bool)
    sizes[of_followers[game.parts[1]]] = 0.0
    counts = np.bincount(game.y_owner, sizes > 0, game.N)
    cost_scale = _positive(np.bincount(game.y_owner, sizes, game.N) / counts)
    multiplier_scale = cost_scale[game.row_owner] / row_scale
    terms = np.abs(game.D.data) * multiplier_scale[game.D.indices]
    dual_scale = _positive(game.ranks.sum(np.bincount(entry_rows(game.D), terms, game.D.shape[0])))
    factor[game.parts[3]] = dual_scale

    v[game.parts[3]] = 0.5 * dual_scale
    one = np.ones(1)
    curvature = from_entries(*game.objective.hessian(v, one), (game.width, game.width))
    slope = (
        np.maximum(np.abs(game.objective.gradient(v, one)), 0.5 * abs(curvature) @ factor) * factor
    )
    slope[of_leader] = 0.0
    slope[game.parts[1]] *= game.ranks.size == 1
    objective_scale = float(_positive(np.nan_to_num(slope, posinf=0.0).sum(keepdims=True))[0])
    objective_scale = game.ranks.first(objective_scale)  # that sum rounds by the length of v
    constraint_scale = _positive(abs(game.constraints.jacobian(v)) @ factor)

    per_row, p = 1 / row_scale, game.p
    curves, b = None, game.b / row_scale[:p]
    if game.curves is not None:
        curves, added = blunted(game.curves.scaled(per_row, np.r_[x_scale, y_scale]))
        b += added[:p]
    scaled = replace(
        game,
        x_lower=game.x_lower / x_scale,
        x_upper=game.x_upper / x_scale,
        objective=game.objective.scaled(one / objective_scale, factor),
        constraints=game.constraints.scaled(1 / constraint_scale, factor),
        lower=game.lower / constraint_scale,
        upper=game.upper / constraint_scale,
        costs=game.costs.scaled(1 / cost_scale, factor),
        y_lower=game.y_lower / y_scale,
        y_upper=game.y_upper / y_scale,
        A=scale(game.A, per_row[:p], y_scale),
        b=b,
        G=scale(game.G, per_row[:p], x_scale),
        C=scale(game.C, per_row[p:], y_scale),
        d=game.d / row_scale[p:],
        H=scale(game.H, per_row[p:], x_scale),
        curves=curves,
        K=scale(game.K, 1 / sigma_scale, y_scale),
        D=scale(game.D, 1 / dual_scale, multiplier_scale),
        scales=Scales(x_scale, y_scale, row_scale, cost_scale, constraint_scale, objective_scale),
    )
    return Scaled(
        game,
        scaled,
        x_scale,
        y_scale,
        dual_scale,
        row_scale,
        cost_scale,
        constraint_scale,
        objective_scale,
    )


def _positive(sizes: Array) -> Array:
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def _restore(
    values: Array, factor: Array, ours: tuple[Array, Array], theirs: tuple[Array, Array]
) -> Array:
    restored = np.where(values <= ours[0], theirs[0], values * factor)
    return np.clip(np.where(values >= ours[1], theirs[1], restored), *theirs) + 0.0
