"""Seeded small games as plain numbers, their Pyomo models, and a check that uses neither solver."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_bighype as bh


@dataclass
class Rows:
    """matrix @ z <= level, or == where `equal`, on z = (x, all y)."""

    matrix: np.ndarray
    level: np.ndarray
    equal: np.ndarray

    def excess(self, z):
        residual = self.matrix @ z - self.level
        return np.where(self.equal, abs(residual), residual).max(initial=0.0)


@dataclass
class Player:
    """Minimises z' hessian z / 2 + linear' z over z[own]."""

    own: np.ndarray
    hessian: np.ndarray
    linear: np.ndarray
    rows: Rows

    def cost(self, z):
        return z @ self.hessian @ z / 2 + self.linear @ z


@dataclass
class RandomGame:
    leader: Player
    followers: list
    lower: np.ndarray
    upper: np.ndarray
    features: list = field(default_factory=list)


@dataclass
class Wording:
    """How a game is written down. None of it may change the answer."""

    variable_units: np.ndarray | float = 1.0
    cost_units: np.ndarray | float = 1.0  # the leader's first
    row_spread: float = 0.0  # each constraint is scaled by up to this many powers of ten
    maximise: bool = False
    shuffle: bool = False
    redundant: bool = False
    prefix: str = "v"
    seed: int = 0


def _rows(random, count, columns, size, around, tight):
    """Rows with small whole numbers, which make ties and degeneracy common. `around` meets them."""
    matrix = np.zeros((count, size))
    matrix[:, columns] = random.integers(-3, 4, (count, len(columns)))
    room = random.integers(0 if tight else 1, 4, count)
    return Rows(matrix, matrix @ around + room, np.zeros(count, dtype=bool))


def _stack(*parts):
    return Rows(
        *(np.concatenate([vars(p)[k] for p in parts]) for k in ("matrix", "level", "equal"))
    )


def random_game(seed):
    """The followers' game is monotone, and some decision leaves every follower feasible."""
    random = np.random.default_rng(seed)
    m, sizes = random.integers(1, 4), random.integers(1, 4, random.integers(1, 4))
    size, x = m + sizes.sum(), np.arange(m)
    owns, y = np.split(np.arange(m, size), np.cumsum(sizes)[:-1]), np.arange(m, size)
    chance = {"linear": 0.35, "no potential": 0.4, "degenerate": 0.3, "repeated": 0.25,
              "induced": 0.5, "coupled": 0.25, "equality": 0.2, "bilinear": 0.25}  # fmt: skip
    has = [name for name, odds in chance.items() if random.random() < odds]
    around = random.integers(0, 3, size).astype(float)
    lower = np.minimum(random.integers(-3, 1, size), around).astype(float)
    upper = around + random.integers(1, 5, size)

    # The Jacobian of the pseudo-gradient: positive definite but for linear followers, plus a twist.
    root = random.integers(-2, 3, (size, size)) * (np.arange(size) >= m)[:, None]
    jacobian = root @ root.T / 2 + np.diag(np.arange(size) >= m)
    for own in owns:
        if "linear" in has and random.random() < 0.7:
            jacobian[own], jacobian[:, own] = 0, 0
    if "no potential" in has:
        twist = np.triu(random.integers(-2, 3, (size, size)), 1).astype(float)
        for own in (x, *owns):
            twist[np.ix_(own, own)] = 0
        jacobian += twist - twist.T
    jacobian[:, x] = random.integers(-2, 3, (size, m))

    followers = []
    for own in owns:
        hessian = np.zeros((size, size))
        hessian[own], hessian[:, own] = jacobian[own], jacobian[own].T
        linear = np.zeros(size)
        linear[own] = random.integers(-5, 6, len(own))
        columns = np.r_[x, own] if "induced" in has else own
        rows = _rows(random, random.integers(0, 4), columns, size, around, "degenerate" in has)
        if "equality" in has and len(own) > 1:
            row = _rows(random, 1, columns, size, around, True).matrix
            rows = _stack(rows, Rows(row, row @ around, np.ones(1, dtype=bool)))
        if "repeated" in has:
            rows = _stack(rows, replace(rows, matrix=2 * rows.matrix, level=2 * rows.level))
        followers.append(Player(own, hessian, linear, rows))

    hessian = np.diag(random.integers(0, 3, size) * float(random.random() < 0.6))
    if "bilinear" in has:
        hessian[np.ix_(x, y)] = random.integers(-1, 2, (m, len(y)))
        hessian[np.ix_(y, x)] = hessian[np.ix_(x, y)].T
    rows = _rows(random, random.integers(0, 2), x, size, around, False)
    if "coupled" in has:
        rows = _stack(rows, _rows(random, random.integers(1, 3), np.r_[x, y], size, around, False))
    leader = Player(x, hessian, random.integers(-5, 6, size).astype(float), rows)
    return RandomGame(leader, followers, lower, upper, has)


def random_wording(game, seed):
    """Units from 1e-6 to 1e6, other senses and another order."""
    random, players = np.random.default_rng([seed, 1]), 1 + len(game.followers)
    units = 10 ** random.uniform(-6, 6, len(game.lower) + players)
    return Wording(units[players:], units[:players], 6.0, True, True, False, "w", seed)


def write(game, wording=None):
    """The Pyomo model, and a function that reads z back from it."""
    wording = wording or Wording()
    random, size = np.random.default_rng(wording.seed), len(game.lower)
    units = np.broadcast_to(wording.variable_units, size).tolist()
    players = [game.leader, *game.followers]
    cost_units = np.broadcast_to(wording.cost_units, len(players)).tolist()

    def order(items):
        return (random.permutation(items) if wording.shuffle else np.asarray(items)).tolist()

    model, blocks, z = pyo.ConcreteModel(), {}, {}
    for i in order(range(len(players))):
        blocks[i] = bh.Follower() if i else bh.Leader()
        model.add_component(f"{wording.prefix}_player{i}", blocks[i])
        for j in order(players[i].own):
            z[j] = pyo.Var(bounds=(game.lower[j] * units[j], game.upper[j] * units[j]))
            blocks[i].add_component(f"{wording.prefix}{j}", z[j])

    def combination(factors):
        return sum(float(factors[j]) / units[j] * z[j] for j in order(np.flatnonzero(factors)))

    for i, player in enumerate(players):
        cost = combination(player.linear) + sum(
            combination(player.hessian[j]) * z[j] / (2 * units[j]) for j in range(size)
        )
        sign = -1 if wording.maximise and random.random() < 0.7 else 1
        sense = pyo.minimize if sign > 0 else pyo.maximize
        blocks[i].goal = pyo.Objective(expr=sign * cost_units[i] * cost, sense=sense)
        blocks[i].rows, rows = pyo.ConstraintList(), player.rows
        if wording.redundant:
            own = np.eye(size)[player.own]
            loose = Rows(own, game.upper[player.own] + 1, np.zeros(len(own), dtype=bool))
            rows = _stack(rows, rows, loose)
        for k in order(np.flatnonzero(rows.matrix.any(axis=1))):
            factor = 10 ** random.uniform(-wording.row_spread, wording.row_spread)
            body, level = combination(factor * rows.matrix[k]), float(factor * rows.level[k])
            blocks[i].rows.add(body == level if rows.equal[k] else body <= level)
    return model, lambda: np.array([z[j].value / units[j] for j in range(size)])


def flaw(game, z, tolerance=1e-5):
    """Why z is no feasible equilibrium, or None.

    A convex follower gains at most what its linearised cost gains, which is a linear program.
    """
    if not np.isfinite(z).all() or (z < game.lower - 1e-7).any() or (z > game.upper + 1e-7).any():
        return "a bound is violated"
    if max(player.rows.excess(z) for player in (game.leader, *game.followers)) > tolerance:
        return "a constraint is violated"
    for i, follower in enumerate(game.followers):
        own, rows = follower.own, follower.rows
        room, equal = np.maximum(rows.level - rows.matrix @ z, 0), rows.equal
        steps = np.c_[np.minimum(game.lower - z, 0), np.maximum(game.upper - z, 0)][own]
        slope, matrix = (follower.hessian @ z + follower.linear)[own], rows.matrix[:, own]
        best = linprog(slope, matrix[~equal], room[~equal], matrix[equal], 0 * room[equal], steps)
        if best.fun < -tolerance:
            return f"follower {i} could gain {-best.fun:.1e}"
    return None
