"""The log names the leader's variables, so that one declared outside its follower shows."""

import pyomo.environ as pyo

import pyomo_bighype as bh


def test_a_variable_outside_its_follower_is_listed_as_the_leaders(capsys):
    m = pyo.ConcreteModel()
    m.price = pyo.Var(bounds=(0, 4))
    m.line = pyo.Block([1, 2])
    m.buyer = b = bh.Follower()
    b.amount = pyo.Var()
    for line in m.line.values():
        line.flow = pyo.Var([1, 2], bounds=(0, 1))
    flows = sum(sum(line.flow.values()) for line in m.line.values())
    b.cost = pyo.Objective(expr=(b.amount + m.price - flows) ** 2)
    m.income = pyo.Objective(expr=m.price * b.amount - abs(m.price - 1), sense=pyo.maximize)
    pyo.SolverFactory("bighype").solve(m, tee=True, starts=1)
    assert "The leader decides price, line[*].flow" in capsys.readouterr().out.splitlines()
