"""Games with a few scalar variables, whose answers follow by hand."""

import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh

BOTH = ("bighype", "bighype.mip")


def game(count=1, x=(0, 10), y=(0, None)):
    """A leader's x, and a follower f with `count` variables."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=x), bh.Follower()
    m.f.y = pyo.Var(range(count), bounds=y)
    return m, m.x, *m.f.y.values()


def rivals(count=2, x=(0, 10), y=(0, None)):
    """A leader's x, and followers f[i] with one variable each."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=x), bh.Follower(range(count))
    for f in m.f.values():
        f.y = pyo.Var(bounds=y)
    return m, m.x, *[f.y for f in m.f.values()]


def aims(m, costs, gain):
    """The followers minimise their costs, and the leader maximises `gain`."""
    for f, cost in zip(m.f.values(), costs if isinstance(costs, list) else [costs]):
        f.cost = pyo.Objective(expr=cost)
    m.goal = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m


def shop():
    """At the price x, the follower buys max(8 - x, 0). The leader earns."""
    m, x, y = game()
    return aims(m, y**2 / 2 + (x - 8) * y, x * y), x, y


def near(value):
    return pytest.approx(value, rel=1e-5, abs=1e-5)


def solved(model, solver, right, **options):
    """A solved copy, which is verified, and has the right objective and no new component."""
    m = model.clone()
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    before = [component.name for component in m.component_objects()]
    options |= {"descent": False} if solver == "bighype.mip" else {}
    results = pyo.SolverFactory(solver).solve(m, time_limit=20, **options)
    assert pyo.check_optimal_termination(results), results.solver.message
    assert pyo.value(m.goal) == near(right)
    assert results.problem.lower_bound == near(right)
    assert bh.verify(m).ok
    assert [component.name for component in m.component_objects()] == before
    return m


def refused(m, *words):
    for solver in BOTH:
        with pytest.raises(bh.BilevelError) as error:
            pyo.SolverFactory(solver).solve(m)
        assert all(word in str(error.value) for word in words), error.value
