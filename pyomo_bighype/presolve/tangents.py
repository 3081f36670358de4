"""The linear rows that stand for curved ones where the sizes of variables are estimated."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.cones import Cones
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, from_entries, scale


def with_tangents(game: Game, v: Array) -> Game:
    """A cone's row counts times its t, as a quadratic, since its own tangent fits any scale."""
    x, y, _, _ = game.parts
    flat, cones, z = game.tangent(v[x], v[y]), Cones.of(game.curves), v[: y.stop]
    if game.curves is None or not len(cones.rows):
        return flat
    rows, first = np.unique(cones.rows, return_index=True)
    heights, slacks = np.ones(game.p), game.slacks(v[x], v[y])
    heights[rows] = cones.heights(game.curves, z)[first]
    of_t = from_entries(-slacks[rows], rows, cones.t[first], (game.p, len(game.curves.offset)))
    slopes = scale(sp.hstack([-flat.G, flat.A], format="csr"), heights, None)
    slopes = sp.csr_array(slopes + of_t @ game.curves.operands)
    b = flat.b.copy()
    b[rows] = (slopes @ z + heights * slacks)[rows]
    flat = replace(flat, A=slopes[:, y], G=-slopes[:, x], b=b)
    vars(flat).update(pseudo_gradient=game.pseudo_gradient)
    return flat
