"""What curved rows say about the sizes of variables."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.cones import as_quadratics, without_cones
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array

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


def with_tangents(game: Game, v: Array) -> Game:
    """A cone's row counts times its t, as a quadratic, since its own tangent fits any scale."""
    x, y, _, _ = game.parts
    flat, p = game.tangent(v[x], v[y]), game.p
    if (cones := as_quadratics(game, v[x], v[y])) is None:
        return flat
    b, slopes = flat.b.copy(), sp.hstack([-flat.G, flat.A], format="csr")
    b[cones.rows] = cones.slopes @ v[: y.stop] - cones.Q + cones.t * cones.b
    order = np.arange(p)
    order[cones.rows] = p + np.arange(len(cones.rows))
    slopes = sp.vstack([slopes, cones.slopes], format="csr")[order]
    flat = replace(flat, A=slopes[:, y], G=-slopes[:, x], b=b)
    vars(flat).update(pseudo_gradient=game.pseudo_gradient, has_curves=False)
    return flat
