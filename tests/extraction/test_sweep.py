"""What the sweep reads, against Pyomo's own values and against the walker alone."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh
from pyomo_bighype.extraction import plain, sweep
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.domains import read_domains


def varied_model(seed):
    """Followers that each word their rows and costs in some of many ways."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.p = pyo.Param(initialize=1.5, mutable=True)
    m.held = pyo.Var(initialize=0.7)
    m.held.fix()
    m.f = bh.Follower(range(12))
    for f in m.f.values():
        f.y = pyo.Var(range(3))
        f.own = pyo.Expression(expr=f.y[0] - 2 * f.y[1] + 1)
    m.total = pyo.Expression(expr=sum(f.y[0] for f in m.f.values()))
    m.price = pyo.Expression(expr=m.x[0] + m.x[1] * m.total)
    m.flat = pyo.Expression(expr=2 * m.p)
    for i, f in m.f.items():
        (a, b, c), k = f.y.values(), random.uniform(1, 2)
        rows = [
            a + k * b <= 3, a - c >= 2, a == m.p, m.p + 1 == -(b + c) / k, a + 1 == b - m.x[0],
            (-1, (a + b) * m.p + m.held, k), (k, a + c + 1, k), (None, a + a - b, 4),
            m.held * a >= b, k * (a - (b - 3 * (c + 1))) <= m.held, f.own <= 5, 0 * a + b <= 1,
            a + b <= float("inf"), np.float64(k) * a + 2 * m.held <= np.int64(2),
        ]  # fmt: skip
        terms = [
            a**2, k * (b**2 + c**4), m.total * a, m.price * a, a * b, (a + 1) * b, f.own**2,
            m.flat * b, m.p * c, -(a**3) / k, pyo.exp(c), m.held * a, b**m.p, 0 * (a * c), k,
            a * m.f[0].y[1], m.total**2, f.own * m.x[1],
        ]  # fmt: skip
        f.rows = pyo.ConstraintList()
        for j in random.choice(len(rows), 3):
            f.rows.add(rows[j])
        cost = a + b + c + sum(terms[j] for j in random.choice(len(terms), 6))
        f.cost = pyo.Objective(expr=cost, sense=(pyo.minimize, pyo.maximize)[i % 2])
    m.cost = pyo.Objective(expr=m.total * m.x[0])
    return m


@pytest.mark.parametrize("seed", range(8))
def test_the_sweep_reads_what_the_walker_reads_and_pyomo_evaluates(seed, monkeypatch):
    monkeypatch.setattr(plain, "_GROUP", 20)
    ours = read_model(m := varied_model(seed))
    monkeypatch.setattr(sweep, "_LEVELS", 0)
    theirs = read_model(m)
    keys = [list(zip(map(id, each.rows), each.row_signs.tolist())) for each in (ours, theirs)]
    assert sorted(keys[0]) == sorted(keys[1])
    game, random = ours.game, np.random.default_rng(seed)
    x, y = random.random(game.m), random.random(game.n)
    excess = [g.R @ y - g.rhs(x) for g in (game, theirs.game)]
    assert excess[0] == pytest.approx(excess[1][[keys[1].index(key) for key in keys[0]]])
    for variable, value in zip(ours.x + ours.y, np.r_[x, y].tolist()):
        variable.set_value(value)
    costs = [f.cost.sense * pyo.value(f.cost) for f in m.f.values()]
    assert game.costs(game.stack(x, y)) == pytest.approx(costs)
    for row, found in zip(ours.rows[: game.p], excess[0]):
        assert min(abs(found + row.lslack()), abs(found + row.uslack())) < 1e-12


def test_bounds_read_at_once_are_those_of_each_variable():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=0.5, mutable=True)
    domains = (pyo.Reals, pyo.NonNegativeReals, pyo.Binary, pyo.RangeSet(-3, 4))
    ends = ((None, None), (-5, 0.5), (m.p, 9 * m.p), (-np.inf, np.inf), (np.float32(1), None))
    m.v = pyo.Var(range(4), range(5), domain=lambda _, i, j: domains[i])
    for (_, j), variable in m.v.items():
        variable.bounds = ends[j]
    lower, upper, is_discrete = read_domains(variables := list(m.v.values()))
    assert lower.tolist() == [-np.inf if v.lb is None else v.lb for v in variables]
    assert upper.tolist() == [np.inf if v.ub is None else v.ub for v in variables]
    assert is_discrete.tolist() == [v.is_integer() for v in variables]
    m.v[1, 1].setub(float("nan"))
    with pytest.raises(bh.BilevelError, match=r"v\[1,1\]"):
        read_domains(variables)
