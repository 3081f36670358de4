"""A game's objective and pseudo-gradient as matrices, where they are quadratic and affine."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Sparse, from_entries


class Matrices(NamedTuple):
    """f(v) = constant + gradient @ v + v @ hessian @ v / 2, and F(v) = cost + jacobian @ v."""

    constant: float
    gradient: Array
    hessian: Sparse
    cost: Array
    jacobian: Sparse

    @classmethod
    def of(cls, game: Game) -> "Matrices":
        origin, one = np.zeros(game.width), np.ones(1)
        hessian = from_entries(*game.objective.hessian(origin, one), (game.width,) * 2)
        hessian.eliminate_zeros()
        return cls(
            float(game.objective(origin)[0]),
            game.objective.gradient(origin, one),
            hessian,
            game.pseudo_gradient(origin),
            game.pseudo_gradient.jacobian(origin),
        )
