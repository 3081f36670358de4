"""The smoothed KKT conditions of all followers, and the interface of their linear algebra.

With R = [A; C], multipliers w = (lambda, nu), slacks s and a regularisation `reg`:

    F(x, y) + R' w + reg y        = 0
    R y + (s, 0) - reg w          = (b + G x, d + H x)     (no reg on a variable's bounds)
    s lambda                      = mu

Eliminating the slacks leaves the matrix [[J + reg, R'], [R, -theta]], where theta is
s / lambda + reg. A row with one entry is eliminated too, into the diagonal of J. For curved rows,
R holds their tangents and J their curvature times w.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, entry_rows

CENTRALITY = 0.3  # a pair is reset when a full step leaves it less than this share of mu


class Step(NamedTuple):
    """A Newton direction in the layout of a state, and its measures over all followers."""

    direction: Array
    blocking: float  # 1 / (the length at which a slack or a multiplier reaches zero)
    error: float  # the largest |ds * dlambda|: what a full step misses of complementarity
    size: float  # the largest |dy|
    residual: float  # the largest entry of the first equation, before the step
    norm: float  # the largest regularised multiplier or |y|, after a full step
    full_step: Array | None = None  # `recentred`, if at hand; the next solve overwrites it


class System(Protocol):
    """A state holds y, the multipliers and the slacks, in an order that the system chooses."""

    static_regularisation: (
        float  # a regularisation of the matrix alone, which leaves the solution where it is
    )
    y_places: Array
    multiplier_places: Array
    slack_places: Array

    def pack(self, y: Array, multipliers: Array, slacks: Array) -> Array:
        """The state with these parts."""

    def load(self, entries: Array, constant: Array, rhs: Array) -> None:
        """Take F = constant + J_y y + J_sigma K y, with J's entries, and the right-hand sides."""

    def load_rows(self, values: Array, multiplier: float) -> None:
        """Take new entries of R for the game's curved rows, with their largest multiplier."""

    def step(self, state: Array, mu: float, reg: float) -> Step:
        """Factor the matrix at the state, and solve for Newton's direction."""

    def iterate_locally(self, state: Array, mu: float, reg: float) -> None:
        """After a full step, let a few lagging followers take more, alone and in place.

        It is optional. It saves steps of all followers, and spoils the factors.
        """

    def solve_transposed(self, right: Array) -> Array:
        """Solve with the transpose of the last matrix. Both vectors are (y, multipliers)."""


def recentred(system: System, state: Array, step: Step, mu: float) -> Array:
    """The state after a full step, with each pair that lost its sign put back on s lambda = mu.

    Of such a pair, the one that the step favours keeps its new value. Unlike a shortened step,
    this lets thousands of rows change sides at once.
    """
    if step.full_step is not None:
        return step.full_step
    ahead, at_slacks = state + step.direction, system.slack_places
    at_duals = system.multiplier_places[: len(at_slacks)]
    lost = ahead[at_slacks] * ahead[at_duals] < CENTRALITY * mu
    at_slacks, at_duals = at_slacks[lost], at_duals[lost]
    closes = ahead[at_slacks] * state[at_duals] < ahead[at_duals] * state[at_slacks]
    favoured, other = np.where(closes, at_duals, at_slacks), np.where(closes, at_slacks, at_duals)
    ahead[favoured] = np.maximum(ahead[favoured], CENTRALITY * state[favoured])
    ahead[other] = mu / ahead[favoured]
    return ahead


class Layout(NamedTuple):
    """The entries of the KKT matrix by kind, in a game's own numbering."""

    own: Array  # which entries of J lie in columns of y
    own_columns: Array
    shared: Array  # which lie in columns of sigma
    shared_columns: Array  # as places in `game.coupling`
    K_rows: Array  # likewise
    K_columns: Array
    K_values: Array
    is_regularised: Array  # per row of R: 1.0 where it is regularised


def layout(game: Game) -> Layout:
    columns, (_, y, sigma, _) = game.pseudo_gradient.columns, game.parts
    own = np.flatnonzero((columns >= y.start) & (columns < y.stop))
    shared = np.flatnonzero((columns >= sigma.start) & (columns < sigma.stop))
    K = game.K[game.coupling]
    # Bounds that cross have no interior, so they give way like any other row.
    crossed = game.A @ (game.y_lower > game.y_upper).astype(float) != 0
    return Layout(
        own,
        columns[own] - y.start,
        shared,
        np.searchsorted(game.coupling, columns[shared] - sigma.start),
        entry_rows(K),
        K.indices,
        K.data,
        np.r_[~game.is_bound | crossed, np.ones(game.r)],
    )
