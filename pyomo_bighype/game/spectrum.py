"""A game's modulus of strong monotonicity and Lipschitz constant, in memory linear in its size."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Sparse, scale
from pyomo_bighype.numerics.lanczos import extreme_eigenvalues
from pyomo_bighype.numerics.pseudo_inverse import SparseInverse, unit_rows

DENSE_VARIABLES = 300
_ZERO = 1e-11  # an eigenvalue below this share of the largest is rounding


class NullSpace:
    """The directions in which followers can move: the null space of C, with prices held."""

    def __init__(self, game: Game) -> None:
        self.game, self.moves = game, ~game.is_price_player[game.y_owner]
        self.is_dense = game.ranks.size == 1 and game.n <= DENSE_VARIABLES
        self._rows = scale(game.C, unit_rows(game.C), None)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns. For a small game only."""
        free = np.eye(self.game.n)[:, self.moves]
        return free @ null_space(self._rows @ free, 1e-10) if self.game.r and free.size else free

    @cached_property
    def _inverse(self) -> SparseInverse:
        return SparseInverse(self._rows)

    def restrict(self, z: Array) -> Array:
        return self.moves * (self._inverse.project(z) if self.game.r else z)


class Spectrum:
    """Bounds on J = dF/dy at one point, restricted to the `NullSpace`.

    `modulus` is the least eigenvalue of the symmetric part (the paper's mu), `L` the norm, and
    `skew` the norm of the antisymmetric part. A small game's are exact. A large one's come from up
    to `steps` products with J = J_y + J_sigma K, which is never formed. With no direction, the
    modulus is inf and L is zero.
    """

    def __init__(self, space: NullSpace, jacobian: Sparse, steps: int = 3000) -> None:
        self._space, self._game, self._steps = space, space.game, steps
        self._jacobian = jacobian

    @cached_property
    def _reduced(self) -> Array:
        basis = self._space.basis
        return basis.T @ dense_jacobian(self._game, self._jacobian) @ basis

    @cached_property
    def _parts(self) -> tuple[Sparse, Sparse]:
        return self._jacobian[:, self._game.parts[1]], self._jacobian[:, self._game.parts[2]]

    def _forward(self, z: Array) -> Array:
        own, shared = self._parts
        return own @ z + shared @ self._game.aggregate(z)

    def _backward(self, z: Array) -> Array:
        own, shared = self._parts
        return z @ own + self._game.ranks.sum(z @ shared) @ self._game.K

    def _extremes(self, apply: Callable[[Array], Array]) -> tuple[float, float]:
        ranks, restrict = self._game.ranks, self._space.restrict
        return extreme_eigenvalues(apply, self._probe, ranks, self._steps, restrict)

    @cached_property
    def _probe(self) -> Array:
        return np.random.default_rng(self._game.ranks.rank).standard_normal(self._game.n)

    @cached_property
    def _symmetric(self) -> tuple[float, float]:
        if self._space.is_dense:
            values = np.linalg.eigvalsh(self._reduced + self._reduced.T) / 2
            return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
        return self._extremes(lambda z: (self._forward(z) + self._backward(z)) / 2)

    @cached_property
    def _is_symmetric(self) -> bool:
        if self._space.is_dense:
            there, back = self._reduced, self._reduced.T
        else:
            there, back = self._forward(self._probe), self._backward(self._probe)
        sizes = np.array([np.sum((there - back) ** 2), np.sum(there**2)])
        difference, size = self._game.ranks.sum(sizes)
        return bool(difference <= 1e-26 * size)

    def _norm(self, same: float, transposed: float) -> float:
        """The norm of same * J + transposed * J'."""
        if self._space.is_dense:
            matrix = same * self._reduced + transposed * self._reduced.T
            return float(np.linalg.svd(matrix, compute_uv=False).max(initial=0.0))

        def square(z: Array) -> Array:
            z = self._space.restrict(same * self._forward(z) + transposed * self._backward(z))
            return same * self._backward(z) + transposed * self._forward(z)

        return float(np.sqrt(max(self._extremes(square)[1], 0.0)))

    @cached_property
    def modulus(self) -> float:
        least, greatest = self._symmetric
        is_rounding = abs(least) <= _ZERO * max(greatest, 0.0)
        return 0.0 if is_rounding else least

    @cached_property
    def L(self) -> float:
        if self._is_symmetric:
            return max(-self._symmetric[0], self._symmetric[1], 0.0)
        return self._norm(1.0, 0.0)

    @cached_property
    def skew(self) -> float:
        return 0.0 if self._is_symmetric else self._norm(0.5, -0.5)


def dense_jacobian(game: Game, jacobian: Sparse) -> Array:
    """dF/dy = J_y + J_sigma K, for a small game in one process."""
    if game.n * game.width > DENSE_VARIABLES**2:
        return (jacobian[:, game.parts[1]] + jacobian[:, game.parts[2]] @ game.K).toarray()
    whole = jacobian.toarray()
    return whole[:, game.parts[1]] + whole[:, game.parts[2]] @ game.K.toarray()
