"""Limits that do not bind and penalties that are not paid change no analysis."""

import pyomo.environ as pyo
import pytest
from padded import ferry, grocer, limited, offset, penalised, rewarded, switched
from pytest import approx

import pyomo_bighype as bh


def fined(m, size):
    """The leader's own penalty."""
    m.excess = pyo.Var(bounds=(0, None), initialize=0)
    m.soft = pyo.Constraint(expr=sum(m.f.y.values()) - m.excess <= 20)
    m.income.expr -= size * m.excess


def bounded(m, size):
    m.x.bounds = (-size, size)
    m.f.y.setub(size)


padded = pytest.mark.parametrize(
    "pad", [limited, switched, penalised, rewarded, offset, fined, bounded]
)
sized = pytest.mark.parametrize("size", [1e6, 1e12])


def earning(m):
    m.income = pyo.Objective(expr=m.x * m.f.y[0] + m.f.y[1], sense=pyo.maximize)
    return m


@padded
@sized
@pytest.mark.parametrize(
    ("build", "reply", "slopes", "slope"),
    [(grocer, [6, 2], [-1, -1], 2), (ferry, [6, 0], [0, 0], 6)],
)
def test_the_reply_and_its_derivatives(pad, size, build, reply, slopes, slope):
    pad(m := earning(build(3, 1, 1)), size)
    assert bh.hypergradient(m)[m.x] == approx(slope, abs=1e-6)
    jacobian = bh.sensitivity(m)
    assert [jacobian[y, m.x] for y in m.f.y.values()] == approx(slopes, abs=1e-6)
    bh.equilibrium(m)
    assert [y.value for y in m.f.y.values()] == approx(reply, abs=1e-8)
    assert bh.verify(m)


def test_a_large_penalty_keeps_its_slope_and_its_multiplier():
    m = earning(grocer(3, 0, 0))
    fined(m, 1e9)
    penalised(m, 1e9)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert bh.hypergradient(m)[m.excess] == approx(-1e9)
    bh.equilibrium(m)
    assert m.rc[m.f.over] == approx(1e9)


def test_a_large_penalty_that_must_be_paid_is():
    m = earning(grocer(3, 0, 0))
    penalised(m, 1e6)
    m.f.y[0].setlb(25)
    bh.equilibrium(m)
    assert [m.f.y[0].value, m.f.y[1].value, m.f.over.value] == approx([25, 0, 5])


def test_a_far_limit_that_binds_is_reached():
    m = ferry(-3, 0, 0)
    m.f.all.set_value(m.f.y[0] + m.f.y[1] >= 6)
    limited(m, 1e7)
    m.f.farther.set_value(m.f.y[0] + m.f.y[1] <= 1e6)
    bh.equilibrium(m)
    assert [y.value for y in m.f.y.values()] == approx([1e6, 0])


def test_a_decision_beyond_its_bounds_meets_the_rows_that_those_made_loose():
    m = grocer(-999, 0, 0)
    m.x.bounds, m.f.y[0].bounds = (0, 1), (0, 2)
    m.f.room = pyo.Constraint(expr=m.f.y[0] - m.x <= 1000)
    bh.equilibrium(m)
    assert m.f.y[0].value == approx(1)


@padded
def test_a_plot(pad):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    pad(m := earning(grocer(3, 0, 0)), 1e12)
    ax = bh.plot.objective(m, m.x, xlim=(2, 8), points=3, ax=figure.subplots())
    assert ax.lines[0].get_ydata() == approx([17, 20, 8])


@padded
@sized
def test_a_comparison(pad, size):
    pad(m := earning(grocer(3, 0, 0)), size)
    assert bh.compare(m, {"as it is": lambda copy: None})[0].objective == approx(20)
