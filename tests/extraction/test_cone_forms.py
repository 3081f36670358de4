"""Second-order cones as modellers write them, against answers that follow by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from small_games import BOTH, aims, game, near, refused, rivals, solved

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.game.templates import CONE

both = pytest.mark.parametrize("solver", BOTH)
FORMS = {
    "root": (lambda a, b, t: pyo.sqrt(a**2 + b**2) <= t, 1),
    "power": (lambda a, b, t: 2 * t >= (4 * a * a + 4 * b * b) ** 0.5, 1 / 2),
    "expanded": (lambda a, b, t: pyo.sqrt((a + b) ** 2 - 2 * a * b) <= t, 1),
    "squared": (lambda a, b, t: a**2 + b**2 <= t**2, 1 / 6),
    "turned": (lambda a, b, t: t * t - a**2 - b**2 >= 0, 1 / 6),
}


def lot(rule):
    """The follower wants (3, 4), and pays x for each unit of the radius t, so t = max(5 - x, 0)."""
    m, x, a, b, t = game(3, x=(1, 10), y=(None, None))
    m.f.positive, m.f.cone = pyo.Constraint(expr=t >= 0), pyo.Constraint(expr=rule(a, b, t))
    return aims(m, ((a - 3) ** 2 + (b - 4) ** 2) / 2 + x * t, (x + 1) * t)


def has_cone(m):
    curves = read_model(m).game.curves
    return curves is not None and any(batch.template is CONE for batch in curves.batches)


@pytest.mark.parametrize("name", FORMS)
def test_each_way_to_write_a_cone(name):
    """x = 2 earns most. The root's multiplier is x, and the square's x / (2 t)."""
    rule, share = FORMS[name]
    m = solved(lot(rule), "bighype", 9)
    assert has_cone(m)
    assert abs(m.dual[m.f.cone]) == pytest.approx(2 * share, rel=1e-3)


@both
def test_a_rotated_cone(solver):
    """4 <= a b at the prices x and 1 gives a = 2 / sqrt(x), and the multiplier sqrt(x) / 2."""
    m, x, a, b = game(2, x=(1, 10))
    m.f.need = pyo.Constraint(expr=a * b >= 4)
    m = solved(aims(m, x * a + b, x * a - x / 2), solver, 2)
    assert m.dual[m.f.need] == pytest.approx(1, rel=1e-3)


@both
@pytest.mark.parametrize(("least", "right"), [(0, 6.25), (6, 0)])
def test_a_norm_in_the_cost(solver, least, right):
    """From x = 5 on, the follower stays at the apex."""
    m, x, a, b = game(2, x=(least, 10), y=(None, None))
    cost = ((a - 3) ** 2 + (b - 4) ** 2) / 2 + x * pyo.sqrt(a**2 + b**2)
    solved(aims(m, cost, x * (0.6 * a + 0.8 * b)), solver, right)


@both
def test_the_distance_to_a_rival(solver):
    """The rival stays at (0, 0), so that the reply is as for the norm of its own variables."""
    m, x, a, c = rivals(y=(None, None))
    for f in m.f.values():
        f.z = pyo.Var()
    b, d = m.f[0].z, m.f[1].z
    cost = ((a - 3) ** 2 + (b - 4) ** 2) / 2 + x * pyo.sqrt((a - c) ** 2 + (b - d) ** 2)
    solved(aims(m, [cost, c**2 + d**2], x * (0.6 * a + 0.8 * b)), solver, 6.25)


@pytest.mark.parametrize("seed", range(5))
def test_an_expanded_quadratic_of_low_rank_keeps_its_value(seed):
    random = np.random.default_rng(seed)
    m, _, *y = game(5, y=(None, None))
    factor = random.standard_normal((3, 5)) * 10.0 ** random.integers(-2, 3, 5)
    factor = np.c_[factor, random.standard_normal(3)]
    matrix, z = factor.T @ factor, [*y, 1]
    square = sum(matrix[i, j] * z[i] * z[j] for i in range(6) for j in range(6))
    m.f.ball = pyo.Constraint(expr=pyo.sqrt(square) <= m.x)
    point = random.standard_normal(5)
    norm = np.linalg.norm(factor @ np.r_[point, 1])
    assert has_cone(aims(m, y[0], y[0]))
    assert read_model(m).game.slacks(np.array([norm]), point) / norm == near([0])


@pytest.mark.parametrize(
    "rule",
    [lambda a, b, t: pyo.sqrt(a**2 + b**2 + 1) <= t, lambda a, b, t: a**2 + b**2 <= t],
)
def test_what_is_smooth_and_convex_stays(rule):
    assert not has_cone(lot(rule))


def test_both_halves_of_a_cone_are_refused():
    m = lot(FORMS["squared"][0])
    m.f.positive.deactivate()
    refused(m, "'f.cone'", "convex")


def test_the_outside_of_a_cone_is_refused():
    refused(lot(lambda a, b, t: pyo.sqrt(a**2 + b**2) >= t), "'f.cone'", "convex")


def test_the_dual_of_a_squared_cone_cannot_be_used():
    m = lot(FORMS["squared"][0])
    m.goal.expr += bh.dual_of(m.f.cone)
    refused(m, "'f.cone'", "sqrt")
