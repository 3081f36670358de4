"""What curved rows say about the sizes of variables."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.cones import as_quadratics, without_cones
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, entry_rows

SHARES = (1.0, 0.5, 0.25, 1e-6)  # of a variable's scale, at which `outgrown` looks


def outgrown(game: Game, points: list[Array]) -> Array:
    """The entries of (x, y) along which a row grows exponentially or ends, within these points.

    A row's value sets its scale, so it must not grow by orders of magnitude here. A power's
    slope grows by the same factor with each doubling, and an exponential's by the square of it.
    """
    marks = np.zeros(game.m + game.n, dtype=bool)
    if game.curves is not None:
        curves = without_cones(game.curves)
        curves = curves.with_terms(lambda b: b.rows if b.template.degree == np.inf else -1 - b.rows)
        slopes = [curves.slopes(v[: len(marks)]) for v in points] if curves.batches else []
        if slopes:
            far, half, quarter, start = (np.log(np.abs(values)) for values, _, _ in slopes)
            grows = (far - half > np.maximum(1.5 * (half - quarter), 2.0)) & (half > quarter)
            marks[slopes[0][2][(grows | ~(far < np.inf)) & np.isfinite(start)]] = True
    marks[: game.m] = game.ranks.max(marks[: game.m])
    return marks


def with_tangents(game: Game, v: Array, known: Array | None = None) -> Game:
    """The game with each curved row's slopes at v, and its constant at zero where it has one.

    The tangent's own constant would only repeat the size of v. A cone's row counts times its t, as
    a quadratic, since its own slopes fit any scale. A variable with a `known` positive scale joins
    the constants of curved inequalities.
    """
    if game.curves is None:
        return game
    (x, y, _, _), p, zero = game.parts, game.p, np.zeros(game.m + game.n)
    flat, at_zero = game.tangent(v[x], v[y]), np.r_[game.b, game.d] - game.curves(zero)
    rhs = np.where(np.isfinite(at_zero), at_zero, np.r_[flat.b, flat.d])
    slopes = sp.hstack([-flat.G, flat.A], format="csr")
    cones, start = as_quadratics(game, v[x], v[y]), as_quadratics(game, zero[x], zero[y])
    if cones is not None and start is not None:
        order = np.arange(p)
        order[cones.rows], rhs[cones.rows] = (
            p + np.arange(len(cones.rows)),
            start.t * start.b - start.Q,
        )
        slopes = sp.vstack([slopes, cones.slopes], format="csr")[order]
    if known is not None:
        joins = game.is_curved[entry_rows(slopes)] & (known[slopes.indices] > 0)
        terms = np.abs(slopes.data) * known[slopes.indices] * joins
        terms = np.bincount(entry_rows(slopes), terms, p)
        rhs[:p] = np.where(terms > np.abs(rhs[:p]), -terms, rhs[:p])
        slopes.data[joins] = 0.0
        slopes.eliminate_zeros()
    flat = replace(flat, A=slopes[:, y], G=-slopes[:, x], b=rhs[:p], d=rhs[p:])
    vars(flat).update(pseudo_gradient=game.pseudo_gradient, has_curves=False)
    return flat
