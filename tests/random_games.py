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
    """Minimises z' hessian z / 2 + linear' z + the sum of w (a' z)^p over z[own].

    `powers` holds each (w, a, p). `prices` maps an equality row to the entry of z that is its
    multiplier: the derivative of the least cost in the row's level.
    """

    own: np.ndarray
    hessian: np.ndarray
    linear: np.ndarray
    rows: Rows
    powers: list = field(default_factory=list)
    prices: dict = field(default_factory=dict)

    def cost(self, z):
        powers = sum(w * (a @ z) ** p for w, a, p in self.powers)
        return z @ self.hessian @ z / 2 + self.linear @ z + powers

    def gradient(self, z):
        powers = sum(w * p * (a @ z) ** (p - 1) * a for w, a, p in self.powers)
        return self.hessian @ z + self.linear + powers


@dataclass
class RandomGame:
    leader: Player
    followers: list
    lower: np.ndarray
    upper: np.ndarray
    features: list = field(default_factory=list)
    integer: list = field(default_factory=list)  # the leader's variables that are whole numbers


@dataclass
class Wording:
    """How a game is written down. None of it may change the answer."""

    variable_units: np.ndarray | float = 1.0
    cost_units: np.ndarray | float = 1.0  # the leader's first
    row_spread: float = 0.0  # each constraint is scaled by up to this many powers of ten
    maximise: bool = False
    shuffle: bool = False
    redundant: bool = False
    loose: float = 0.0  # a limit of this size on each variable that stays far below it
    unpaid: float = 0.0  # the price at which a player may break a row, too high to be worth it
    paid: float = 0.0  # the price of a shortfall that each follower cannot avoid
    crowd: int = 0  # further followers, whom the leader can steer to a cost of zero
    levers: int = 1  # the further decisions by which it steers them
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


def random_game(seed, decisions=None):
    """The followers' game is monotone, and some decision leaves every follower feasible."""
    random = np.random.default_rng(seed)
    m, sizes = random.integers(1, 4), random.integers(1, 4, random.integers(1, 4))
    m = decisions or m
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


def integer_game(seed):
    """A random game in which some or all of up to eight decisions are integers, often binary."""
    random = np.random.default_rng([seed, 2])
    game = random_game(seed, m := int(random.integers(1, 9)))
    game.integer = list(range(m if random.random() < 0.5 else random.integers(1, m + 1)))
    for j in game.integer:
        if random.random() < 0.5:
            game.lower[j] = random.integers(0, 2)
            game.upper[j] = game.lower[j] + 1
    if random.random() < 0.4:  # a budget, or a number to choose
        row, is_equal = np.zeros((1, len(game.lower))), random.random(1) < 0.5
        row[0, game.integer] = random.integers(1, 2 if is_equal else 6, len(game.integer))
        level = np.round(row @ (game.lower + game.upper) / 2)
        game.leader.rows = _stack(game.leader.rows, Rows(row, level, is_equal))
    return game


def random_wording(game, seed):
    """Odd units, loose limits and large penalties, each in some of the games."""
    random, players = np.random.default_rng([seed, 1]), 1 + len(game.followers)
    wording = Wording(maximise=True, shuffle=True, redundant=random.random() < 0.1, seed=seed)
    if random.random() < 0.3:
        units = 10 ** random.uniform(-6, 6, len(game.lower) + players)
        wording.variable_units, wording.cost_units = units[players:], units[:players]
        wording.row_spread = 6.0
    for name, odds, exponents in (("loose", 0.3, 12), ("unpaid", 0.25, 9), ("paid", 0.15, 7)):
        if random.random() < odds:
            setattr(wording, name, 10.0 ** random.integers(5, exponents + 1))
    return wording


def write(game, wording=None):
    """The Pyomo model, and a function that reads z back from it.

    `model.waste` is what the leader pays for the wording's additions. It is zero at every optimum.
    """
    writer = _Writer(game, wording or Wording())
    return writer.model, lambda: np.array([pyo.value(writer.z[j]) for j in range(len(game.lower))])


class _Writer:
    def __init__(self, game, wording):
        self.game, self.wording, self.model = game, wording, pyo.ConcreteModel()
        self.random, self.z = np.random.default_rng(wording.seed), {}
        players, blocks = [game.leader, *game.followers], {}
        units = np.broadcast_to(wording.variable_units, len(game.lower)).tolist()
        units = [1.0 if j in game.integer else unit for j, unit in enumerate(units)]
        for i in self.order(range(len(players))):
            blocks[i] = bh.Follower() if i else bh.Leader()
            self.model.add_component(f"{wording.prefix}_player{i}", blocks[i])
            for j in self.order(players[i].own):
                variable = pyo.Var(bounds=(game.lower[j] * units[j], game.upper[j] * units[j]))
                blocks[i].add_component(f"{wording.prefix}{j}", variable)
                variable.domain = pyo.Integers if j in game.integer else pyo.Reals
                self.z[j] = variable / units[j]
        cost_units = np.broadcast_to(wording.cost_units, len(players)).tolist()
        for i in (*range(1, len(players)), 0):  # the leader may use the followers' prices
            sign = -1 if wording.maximise and self.random.random() < 0.7 else 1
            extra = self.add_rows(blocks[i], players[i], sign * cost_units[i])
            if i == 0:
                self.model.waste = pyo.Expression(expr=extra + self.add_crowd(blocks[0]))
                extra = self.model.waste
            blocks[i].goal = pyo.Objective(
                expr=sign * cost_units[i] * (self.cost(players[i]) + extra),
                sense=pyo.minimize if sign > 0 else pyo.maximize,
            )

    def order(self, items):
        shuffled = self.random.permutation if self.wording.shuffle else np.asarray
        return shuffled(items).tolist()

    def combination(self, factors):
        return sum(float(factors[j]) * self.z[j] for j in self.order(np.flatnonzero(factors)))

    def cost(self, player):
        used = np.flatnonzero(player.hessian.any(axis=1))
        cost = sum(self.combination(player.hessian[j]) * self.z[j] / 2 for j in used)
        cost += sum(float(w) * self.combination(a) ** p for w, a, p in player.powers)
        return cost + self.combination(player.linear)

    def add_rows(self, block, player, cost_unit):
        """Write the player's rows and prices. Returns the penalties, which join its cost."""
        game, wording, rows = self.game, self.wording, player.rows
        block.rows, block.excess = pyo.ConstraintList(), pyo.VarList(bounds=(0, None))
        bounded = [j for j in player.own.tolist() if np.isfinite(game.upper[j])]
        if wording.redundant:
            above = np.eye(len(game.lower))[bounded], game.upper[bounded] + 1
            rows = _stack(rows, rows, Rows(*above, np.zeros(len(bounded), dtype=bool)))
        # Only on a bounded game are the multipliers sure to stay below a penalty.
        is_exact = player is not game.leader and np.isfinite([game.lower, game.upper]).all()
        penalties, helps = 0, 0
        if wording.paid and player is not game.leader:
            block.made, block.short = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, None))
            block.need = pyo.Constraint(expr=block.made + block.short == 3)
            # Making less would only tighten the rows, so it makes 1 and is 2 short.
            penalties, helps = block.made + wording.paid * block.short, 1 - block.made
        for k in self.order(np.flatnonzero(rows.matrix.any(axis=1))):
            factor = 10 ** self.random.uniform(-wording.row_spread, wording.row_spread)
            body, level = self.combination(rows.matrix[k]), float(factor * rows.level[k])
            if not rows.equal[k]:
                is_own = not np.delete(rows.matrix[k], player.own).any()
                excess = block.excess.add() if wording.unpaid and is_exact and is_own else 0
                block.rows.add(factor * (body + helps - excess) <= level)
            elif k in player.prices:
                row = block.rows.add(factor * body == level)
                self.z[player.prices[k]] = bh.dual_of(row) * factor / cost_unit
            elif not player.prices or k < len(player.rows.level):  # twins would share a price
                block.rows.add(factor * body == level)
        for j in bounded[:1] if wording.unpaid else ():
            block.rows.add(self.z[j] - block.excess.add() <= game.upper[j] + 1)
        if wording.loose:
            for j in player.own.tolist() if "confined" in game.features else bounded:
                block.rows.add(self.z[j] <= wording.loose)
            if len(bounded) > 1:
                block.rows.add(sum(self.z[j] for j in bounded) <= wording.loose)
        return penalties + wording.unpaid * sum(block.excess.values())

    def add_crowd(self, leader):
        """Followers who each track a lever and the first decision. Returns the leader's cost."""
        count, first = self.wording.crowd, self.z[0]
        if not count:
            return 0
        leader.lever = pyo.Var(range(self.wording.levers), bounds=(0, 4))
        self.model.crowd = bh.Follower(range(count))
        for k, b in self.model.crowd.items():
            b.v = pyo.Var()
            b.goal = pyo.Objective(expr=(b.v - leader.lever[k % len(leader.lever)] - first) ** 2)
        return sum((b.v - first - 1) ** 2 for b in self.model.crowd.values()) / count


def flaw(game, z, tolerance=1e-5):
    """Why z is no feasible equilibrium, or None.

    A convex follower gains at most what its linearised cost gains, which is a linear program.
    Prices are right if it gains nothing either where it may break their rows at those prices.
    """
    size = 1 + abs(z).max() / 100  # rounding grows with a point that is far out
    outside = np.maximum(game.lower - z, z - game.upper).max()
    if not np.isfinite(z).all() or outside > tolerance * size / 10:
        return "a bound is violated"
    if abs(z - z.round())[game.integer].max(initial=0) > tolerance / 10:
        return "an integer is not whole"
    if max(player.rows.excess(z) for player in (game.leader, *game.followers)) > tolerance * size:
        return "a constraint is violated"
    for i, follower in enumerate(game.followers):
        own, rows, priced = follower.own, follower.rows, list(follower.prices)
        room, matrix = np.maximum(rows.level - rows.matrix @ z, 0), rows.matrix[:, own]
        steps = np.c_[np.clip(game.lower - z, -10, 0), np.clip(game.upper - z, 0, 10)][own]
        slope = follower.gradient(z)[own] - z[list(follower.prices.values())] @ matrix[priced]
        equal, below = rows.equal & ~np.isin(np.arange(len(room)), priced), ~rows.equal
        best = linprog(slope, matrix[below], room[below], matrix[equal], 0 * room[equal], steps)
        if best.fun < -tolerance * size:
            return f"follower {i} could gain {-best.fun:.1e}"
    return None
