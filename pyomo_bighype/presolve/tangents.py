"""The linear rows that stand for curved ones where the sizes of variables are estimated."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.cones import as_quadratics
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array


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
