"""Seeded random games with integer followers, and their optima by plain enumeration.

python tests/integer_games.py [COUNT] [SOLVER]     # tries many more than the tests do
"""

import itertools
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_bighype as bh

KINDS = (
    "general", "binary", "two followers", "interdiction", "priced", "mixed", "switched",
    "real leader",
)  # fmt: skip
DISGUISES = ("plain", "loose", "unbounded", "odd units")
BIG, ROUNDING = 1e9, 1e-11
PACKAGES = {"highs": "highspy", "gurobi": "gurobipy", "scip": "pyscipopt"}
SOLVERS = [name for name, package in PACKAGES.items() if find_spec(package)]


def draw(kind, seed):
    """Everything is minimised. A follower has rows A y + G x <= b, and the cost (c + P x) @ y."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])

    def whole(size, *shape):
        return rng.integers(-size, size + 1, shape).astype(float)

    is_binary = kind in ("binary", "interdiction", "switched")
    m, x_top = (5, 1) if is_binary else (2, 4)
    m, followers = 1 if kind == "real leader" else m, []
    for _ in range(1 + (kind == "two followers")):
        n, top = (
            (5, 1 + seed % 2)
            if kind == "interdiction"
            else (2, 4)
            if kind == "two followers"
            else (3, 3)
        )
        f = SimpleNamespace(top=top, A=whole(5, 3, n), G=whole(4, 3, m), c=whole(6, n))
        f.b = f.A @ rng.integers(0, top + 1, n) + f.G @ rng.integers(0, x_top + 1, m)
        f.b += rng.integers(0, 13, 3) / 2
        f.P, f.reals = whole(2, n, m) * (kind == "priced"), int(kind == "mixed")
        if kind == "interdiction":  # some seeds have an item that cannot simply be left out
            weights = rng.integers(-1 if seed % 3 == 0 else 1, 9 if seed % 5 else 3, (2, n))
            f.A, f.G = np.r_[weights, np.eye(n)], np.r_[np.zeros((2, m)), top * np.eye(n)]
            f.b = np.r_[weights.sum(axis=1) * top // 2, np.full(n, top)]
            f.c = -rng.integers(1, 20 if seed % 5 else 3, n).astype(float)
        if kind == "switched":  # a big M on the leader's binary, and one on the follower's own
            f.A = np.r_[f.A, [[1, 0, 0], [0, 1, -BIG]]]
            f.G, f.b = np.r_[f.G, [[-BIG, 0, 0, 0, 0], np.zeros(m)]], np.r_[f.b, 0, 0]
        followers.append(f)
    width = m + sum(len(f.c) for f in followers)
    game = SimpleNamespace(
        is_real=kind == "real leader", m=m, top=x_top, followers=followers, cost=whole(9, width)
    )
    game.rows = whole(3, seed % 2, width)
    game.limits = game.rows.sum(axis=1) + 2
    if kind == "interdiction":
        game.rows = np.r_[rng.integers(1, 6, m), np.zeros(m)][None]
        game.limits = game.rows.sum(axis=1) // 2
        if seed % 4:
            game.cost = np.r_[rng.integers(0, 3, m), -followers[0].c]
    return game


def enumerated(game):
    """The optimistic optimum, or None. A follower's last variable may be real."""
    values = []
    for x in _near_breakpoints(game) if game.is_real else _grid(game.top, game.m):
        if game.followers[0].reals:
            values += _with_a_real(game, x)
            continue
        for replies in itertools.product(*(_best_replies(f, x) for f in game.followers)):
            z = np.concatenate([x, *replies])
            if (game.rows @ z <= game.limits + ROUNDING).all():
                values.append(game.cost @ z)
    return min(values, default=None)


def _grid(top, count):
    return np.array(list(itertools.product(range(top + 1), repeat=count)), dtype=float)


def _near_breakpoints(game):
    """With one real x, all is linear between the points at which some y meets a row exactly."""
    (f,), points = game.followers, [0, game.top]
    for row, limit in zip(np.r_[np.c_[f.G, f.A], game.rows], np.r_[f.b, game.limits]):
        if row[0]:
            points += list((limit - _grid(f.top, len(f.c)) @ row[1:]) / row[0])
    points = np.add.outer(np.unique(points), [-1e-8, 0, 1e-8]).reshape(-1, 1)
    return points[(points[:, 0] >= 0) & (points[:, 0] <= game.top)]


def _best_replies(f, x):
    grid = _grid(f.top, len(f.c))
    grid = grid[(grid @ f.A.T + f.G @ x <= f.b + ROUNDING).all(axis=1)]
    costs = grid @ (f.c + f.P @ x)
    return grid[costs == costs.min(initial=np.inf)]


def _with_a_real(game, x):
    (f,), options = game.followers, []
    for y in _grid(f.top, len(f.c) - 1):
        room, a = f.b - f.G @ x - f.A[:, :-1] @ y, f.A[:, -1]
        low, high = max([0, *(room[a < 0] / a[a < 0])]), min([f.top, *(room[a > 0] / a[a > 0])])
        if low <= high + 1e-12 and (room[a == 0] >= 0).all():
            ends = (low, high) if f.c[-1] == 0 else (low, low) if f.c[-1] > 0 else (high, high)
            options.append((f.c @ np.r_[y, ends[0]], np.r_[x, y], ends))
    least = min((cost for cost, _, _ in options), default=0)
    for cost, z, ends in options:
        if cost <= least + 1e-9:
            room = game.limits - game.rows[:, :-1] @ z
            found = linprog(game.cost[-1:], game.rows[:, -1:], room, bounds=[sorted(ends)])
            if found.success:
                yield game.cost[:-1] @ z + found.fun


def build(game, disguise="plain"):
    """A disguise changes no answer: limits move from bounds to rows, or units change."""
    rng = np.random.default_rng(0)

    def unit():
        return 10.0 ** rng.integers(-7, 8) if disguise == "odd units" else 1.0

    def dot(factors, variables):
        return sum(float(a) * v for a, v in zip(factors, variables))

    def add_rows(block, matrix, variables, limits):
        for row, limit in zip(matrix, limits):
            size = unit()
            block.rows.add(dot(size * row, variables) + 0 * variables[-1] <= size * limit)

    def add_variables(block, count, top, reals=0):
        far = {"loose": BIG, "unbounded": None}.get(disguise, top)
        block.v = pyo.Var(range(count), domain=pyo.Integers, bounds=(0, far))
        block.rows, variables = pyo.ConstraintList(), list(block.v.values())
        if reals:
            size = unit()
            block.v[count - 1].domain = pyo.Reals
            block.v[count - 1].setub(far and far * size)
            variables[-1] = variables[-1] / size
        if far != top:
            add_rows(block, np.eye(count), variables, [top] * count)
        return variables

    m = pyo.ConcreteModel()
    z = x = add_variables(m, game.m, game.top, game.is_real)
    m.f = bh.Follower(range(len(game.followers)))
    for block, f in zip(m.f.values(), game.followers):
        y = add_variables(block, len(f.c), f.top, f.reals)
        add_rows(block, np.c_[f.G, f.A], x + y, f.b)
        slopes = [
            float(c) + dot(prices, x) if prices.any() else float(c) for c, prices in zip(f.c, f.P)
        ]
        block.cost = pyo.Objective(expr=unit() * sum(a * v for a, v in zip(slopes, y)))
        z = z + y
    add_rows(m, game.rows, z, game.limits)
    m.value = pyo.Expression(expr=dot(game.cost, z))
    m.goal = pyo.Objective(expr=-unit() * m.value, sense=pyo.maximize)
    return m


def disagreement(kind, seed, disguise, solver):
    """What the solver says and what enumeration says, if they differ."""
    game = draw(kind, seed)
    m, right = build(game, disguise), enumerated(game)
    results = pyo.SolverFactory("bighype.mip").solve(m, solver=solver, time_limit=60)
    status = str(results.solver.termination_condition)
    found = pyo.value(m.value) if status == "optimal" else None
    if right is None and status == "infeasible":
        return None
    slip = 1e-3 if game.is_real else 0  # the margin, times the objective's slope
    if None not in (right, found) and abs(found - right) <= 2e-5 * (1 + abs(right)) + slip:
        return None
    return f"{kind} {seed}, {disguise}, {solver}: {status} at {found}, not {right}"


if __name__ == "__main__":
    count, solver = int([*sys.argv, 100][1]), [*sys.argv[2:], "auto"][0]
    cases = list(itertools.product(KINDS, range(count), DISGUISES))
    faults = [print(fault) for case in cases if (fault := disagreement(*case, solver))]
    print(f"{len(cases) - len(faults)} of {len(cases)} agree")
    sys.exit(bool(faults))
