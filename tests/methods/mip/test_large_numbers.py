"""Loose limits, unpaid penalties and large switches change no answer and buy no false claim."""

import itertools
from functools import cache
from importlib.util import find_spec

import numpy as np
import pyomo.environ as pyo
import pytest
from kkt_games import one_follower
from scipy.optimize import linprog

import pyomo_bighype as bh

SOLVERS = [
    "highs",
    *(s for s, p in (("gurobi", "gurobipy"), ("scip", "pyscipopt")) if find_spec(p)),
]
DISGUISES = ["row", "bound", "follower's penalty", "leader's penalty", "switch"]


def solve(model, **options):
    results = pyo.SolverFactory("bighype.mip").solve(model, **options)
    return str(results.solver.termination_condition), results


def numbers(seed):
    """Rows A y <= b + G x, the follower's costs and the leader's. Zero is always feasible."""
    random = np.random.default_rng(seed)
    A = np.r_[random.uniform(-2, 4, (2, 3)), random.uniform(0.5, 2, (1, 3))]
    G, b = random.uniform(0, 2, (3, 2)), random.uniform(1, 5, 3)
    return A, G, b, random.uniform(-5, 2, 3), random.uniform(-3, 3, 5)


@cache
def optimum(seed):
    """The best of one linear program for each set of three active rows that has multipliers."""
    A, G, b, cost, goal = numbers(seed)
    rows, rhs = np.block([[-G, A], [np.zeros((3, 2)), -np.eye(3)]]), np.r_[b, np.zeros(3)]
    bounds = [(0, 5)] * 2 + [(None, None)] * 3
    return min(
        linprog(goal, rows, rhs, rows[active], rhs[active], bounds).fun or np.inf
        for active in map(list, itertools.combinations(range(6), 3))
        if (np.linalg.solve(rows[active, 2:].T, -cost) >= 0).all()
    )


def disguised(seed, disguise, size):
    A, G, b, cost, goal = numbers(seed)
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(2), bounds=(0, 5)), bh.Follower()
    m.f.y = pyo.Var(range(3), bounds=(0, size if disguise == "bound" else None))
    x, y = list(m.x.values()), list(m.f.y.values())
    m.f.rows = pyo.Constraint(range(3), rule=lambda _, i: A[i] @ y <= b[i] + G[i] @ x)
    m.f.cost, m.goal = pyo.Objective(expr=cost @ y), pyo.Objective(expr=goal @ (x + y))
    if disguise == "row":
        m.f.loose = pyo.Constraint(expr=y[0] + 2 * y[1] - y[2] <= size)
        m.loose = pyo.Constraint(expr=x[0] + y[1] <= size)
    elif disguise == "follower's penalty":
        m.f.excess = pyo.Var(domain=pyo.NonNegativeReals)
        m.f.rows[2].set_value(A[2] @ y - m.f.excess <= b[2] + G[2] @ x)
        m.f.cost.expr += size * m.f.excess
    elif disguise == "leader's penalty":
        m.excess = pyo.Var(domain=pyo.NonNegativeReals)
        m.x[0].setub(9)
        m.soft = pyo.Constraint(expr=x[0] - m.excess <= 5)
        m.goal.expr += size * m.excess
    elif disguise == "switch":  # to open costs nothing, and to close costs too much
        m.closed = pyo.Var(domain=pyo.Binary)
        m.f.gate = pyo.Constraint(expr=y[0] <= size * (1 - m.closed))
        m.goal.expr += 500 * m.closed
    return m


@pytest.mark.parametrize(("seed", "size"), [(1, 1e7), (2, 1e11), (3, 1e15)])
@pytest.mark.parametrize("disguise", DISGUISES)
def test_the_optimum_is_proven_whatever_the_size(disguise, seed, size):
    m = disguised(seed, disguise, size)
    solver = SOLVERS[(seed + DISGUISES.index(disguise)) % len(SOLVERS)]
    assert solve(m, solver=solver, descent=False)[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(optimum(seed), rel=1e-5)


def test_a_penalty_that_is_paid_counts_in_full():
    """The follower must take x - 1, and pays 1e6 for each unit beyond 2. The leader earns that."""
    m, x, y = one_follower(x=(0, 4))
    m.f.excess = pyo.Var(domain=pyo.NonNegativeReals)
    m.f.need, m.f.soft = pyo.Constraint(expr=y - x >= -1), pyo.Constraint(expr=y - m.f.excess <= 2)
    m.f.cost = pyo.Objective(expr=y + 1e6 * m.f.excess)
    m.goal = pyo.Objective(expr=1e-4 * bh.dual_of(m.f.need) - x, sense=pyo.maximize)
    assert solve(m)[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(1e-4 * (1e6 + 1) - 3)


def test_a_coefficient_that_keeps_the_gap_open_is_named():
    """The follower buys x, where a switch allows it. No row says that it buys less than 1e12."""
    m, x, y = one_follower(x=(0, 4))
    m.open = pyo.Var(domain=pyo.Binary)
    m.f.gate = pyo.Constraint(expr=y <= 1e12 * m.open)
    m.f.cost = pyo.Objective(expr=(y - x) ** 2)
    m.goal = pyo.Objective(expr=y - m.open, sense=pyo.maximize)
    status, results = solve(m)
    assert status in ("locallyOptimal", "feasible")
    assert "'f.gate'" in results.solver.message and "factor of" in results.solver.message
    assert bh.verify(m).ok and results.problem.upper_bound >= 3


def test_a_local_optimum_has_passed_the_test_of_stationarity():
    """With M = 2 the MIP ends at the kink x = 1, from which x + y rises to 102 at x = 2."""
    m, x, y = one_follower(x=(0, 2))
    m.f.link = pyo.Constraint(expr=x - 0.01 * y <= 1)
    m.f.cost, m.goal = pyo.Objective(expr=y), pyo.Objective(expr=x + y, sense=pyo.maximize)
    status, results = solve(m, bigM=2, descent=False)
    assert status == "locallyOptimal" and pyo.value(m.goal) == pytest.approx(102)
    assert results.extra_info.stationarity.gain < 1e-6


@pytest.mark.parametrize("descent", [False, True])
def test_the_leader_has_duals_at_a_proven_optimum(descent):
    """The reply is y = x, so each unit of the ceiling is worth 3."""
    m, x, y = one_follower()
    m.ceiling = pyo.Constraint(expr=x + y <= 6)
    m.f.cost = pyo.Objective(expr=(y - x) ** 2)
    m.goal = pyo.Objective(expr=2 * x + 4 * y, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m, descent=descent)[0] == "optimal"
    assert m.dual[m.ceiling] == pytest.approx(3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_large_switch_of_the_leader_is_shrunk(sign):
    """The reply y = x earns up to 4, but only after a fee of 1."""
    m, x, y = one_follower(x=(0, 4))
    m.open = pyo.Var(domain=pyo.Binary)
    gap = sign * (x - 1e13 * m.open)
    m.gate = pyo.Constraint(expr=gap <= 0 if sign > 0 else gap >= 0)
    m.f.cost = pyo.Objective(expr=(y - x) ** 2)
    m.goal = pyo.Objective(expr=y - m.open, sense=pyo.maximize)
    assert solve(m)[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(3)
