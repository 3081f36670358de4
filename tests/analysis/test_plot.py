"""What the pictures show, read back from their Axes."""

import io
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from bakery import market, snapshot, solve
from pyomo.contrib.solver.common.factory import SolverFactory as CurrentFactory
from pytest import approx

import pyomo_bighype as bh
from models import bidding, example1

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def every_figure_renders():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=20)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("factory", "against", "field"),
    [(pyo.SolverFactory, "iteration", "number"), (CurrentFactory, "time", "time")],
)
def test_convergence_draws_each_start_and_the_answer(factory, against, field):
    results = factory("bighype").solve(market(), starts=2)
    *starts, answer = bh.plot.convergence(results, against=against).lines
    assert len(starts) == 2
    assert np.vstack([line.get_xydata() for line in starts]).tolist() == [
        [getattr(row, field), row.objective] for row in results.extra_info.history
    ]
    assert answer.get_ydata() == approx([36.125] * 2)


def test_convergence_needs_iterations():
    with pytest.raises(bh.BilevelError, match="no iterations"):
        bh.plot.convergence(pyo.SolverFactory("bighype").solve(market(), time_limit=0))
    with pytest.raises(bh.BilevelError, match="'iteration' or 'time'"):
        bh.plot.convergence(solve(market()), against="mu")


def test_the_objective_along_one_variable_leaves_the_model():
    m, (_, given) = market(), pyplot.subplots()
    before = snapshot(m)
    assert bh.plot.objective(m, m.chain.loaves, points=6, ax=given) is given
    assert snapshot(m) == before
    (line,) = given.lines
    assert line.get_xdata() == approx([0, 4, 8, 12, 16, 20])
    assert line.get_ydata() == approx([0, 26, 36, 32, 16, -40], abs=1e-6)
    assert (given.get_xlabel(), given.get_ylabel()) == ("chain.loaves", "chain.profit")


def test_infeasible_decisions_are_gaps():
    m = market(x=8)
    m.shop["north"].contract = pyo.Constraint(expr=m.loaves[1] >= 7 - m.chain.loaves)  # x >= 4
    m.truce = pyo.Constraint(expr=m.loaves[2] >= 1)  # x <= 11
    ax = bh.plot.objective(m, m.chain.loaves, xlim=(2, 14), points=5)
    assert ax.lines[0].get_ydata() == approx([np.nan, 30, 36, 33, np.nan], nan_ok=True)
    assert list(ax.lines[1].get_xdata()) == [8, 8]
    assert ax.get_xlim()[0] <= 2 and ax.get_xlim()[1] >= 14


def test_a_map_of_two_variables():
    m = example1.build()
    ax = bh.plot.objective(m, m.x[1], m.x[2], xlim=(0, 0.9), ylim=(-0.7, 0.8), points=4)
    x, y = np.meshgrid(np.linspace(0, 0.9, 4), np.linspace(-0.7, 0.8, 4))
    expected = np.where(x**2 + y**2 > 1 + 1e-9, np.nan, -x.clip(0, 0.6) - y.clip(0, 1))
    assert ax.collections[0].get_array().filled(np.nan) == approx(expected, abs=1e-7, nan_ok=True)


def test_an_objective_with_a_multiplier():
    m = bidding.build()
    line = bh.plot.objective(m, m.bid, xlim=(25, 65), points=3).lines[0]
    assert line.get_ydata() == approx([150, 750, 0], abs=1e-4)


def test_an_integer_variable_is_drawn_at_integers():
    m = market()
    m.chain.loaves.domain = pyo.Integers
    line = bh.plot.objective(m, m.chain.loaves, xlim=(0, 2)).lines[0]
    assert line.get_xydata() == approx(np.array([[0, 0], [1, 8], [2, 15]]), abs=1e-6)


def test_a_name_is_no_formula():
    m = market(x=1)
    m.add_component("$a^^b$", tax := pyo.Var(bounds=(0, 1)))
    m.chain.profit.expr -= tax
    assert "$a^^b$" in bh.plot.objective(m, tax, points=2).get_xlabel()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m: (m.follower[1].y, {}), r"'follower\[1\].y' is not a decision of the leader"),
        (lambda m: (m.x, {}), "with its index"),
        (lambda m: (m.x[1], {}), r"'x\[1\]' has no finite range.*xlim"),
        (lambda m: (m.x[1], {"xlim": (1, 0)}), "no finite range"),
        (lambda m: (m.x[1], {"xlim": (0, 1), "points": 1}), "at least 2"),
        (lambda m: (m.x[1], {"y": m.x[1]}), "two different"),
        (lambda m: (m.x[2], {"xlim": (0, 1)}), r"'x\[1\]' has no finite value"),
        (lambda m: (m.x[1], {"xlim": (2, 3), "points": 2}), "No point .* 'ball'"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(draw, message):
    m = example1.build()
    m.x[2].value = 0
    variable, keywords = draw(m)
    with pytest.raises(bh.BilevelError, match=message):
        bh.plot.objective(m, variable, **keywords)
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    results = solve(market(), starts=1)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(bh.BilevelError, match="extra 'plot'"):
        bh.plot.convergence(results)
