"""The worked numbers of the manual's page on what is checked."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh
from pyomo_bighype.certify.gate import first_violation
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.game.game import Point
from pyomo_bighype.numerics.timer import Timer


def copying(a, b):
    """A leader at these values, and a follower that copies the first."""
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(bounds=(0, 500), initialize=value) for value in (a, b))
    m.f = bh.Follower()
    m.f.y = pyo.Var(initialize=a)
    m.f.cost = pyo.Objective(expr=(m.f.y - m.a) ** 2)
    m.cost = pyo.Objective(expr=m.f.y + m.b)
    return m


@pytest.mark.parametrize(("excess", "passes"), [(0.000150, True), (0.000160, False)])
def test_a_solve_allows_1e_7_of_a_constraints_terms(excess, passes):
    x = np.array([400 + excess / 2, 250])
    m = copying(*x)
    m.limit = pyo.Constraint(expr=2 * m.a - 3 * m.b <= 50)
    scaled = equilibrate(read_model(m).game, x, Timer())
    fault = first_violation(scaled.game, scaled.down(Point(x, x[:1], np.zeros(0))))
    assert fault == (None if passes else "the leader violates 'limit'")


@pytest.mark.parametrize(("excess", "passes"), [(0.9e-4, True), (1.1e-4, False)])
def test_verify_allows_1e_6_of_them(excess, passes):
    m = copying(60, 40 + excess)
    m.total = pyo.Constraint(expr=m.a + m.b == 100)
    assert bh.verify(m).leader.violated == (None if passes else "total")
