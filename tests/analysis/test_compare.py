"""`compare`, and the baselines that build on it."""

from importlib.util import find_spec

import numpy as np
import pyomo.environ as pyo
import pytest
from kkt_games import GAMES, cournot, toll, two_valleys, values, whole_number
from scipy.optimize import LinearConstraint, minimize

import pyomo_bighype as bh
from baselines import scholtes, table2, yardstick
from models.demand_response import BASE_PRICE, SLOPE, community

needs_a_mip_solver = pytest.mark.skipif(
    not (find_spec("gurobipy") or find_spec("pyscipopt")), reason="needs the extra 'mip'"
)


def deciding(x, **replies):
    def load(model):
        model.x.value = x
        for name, value in replies.items():
            model.f.component(name).value = value

    return load


@needs_a_mip_solver
def test_the_default_comparison(capfd):
    m, optimum = cournot()
    table = bh.compare(m)
    assert [(row.solver, row.status) for row in table] == [
        ("bighype", "locallyOptimal"),
        ("bighype.mip", "optimal"),
    ]
    assert [row.objective for row in table.rows] == pytest.approx([optimum] * 2)
    assert table[0].bound is None
    assert table["bighype.mip"].bound == pytest.approx(optimum, rel=1e-4)
    assert table[1].model.x.value == pytest.approx(5.25)
    assert set(values(m)) == {None}
    assert "13.78125" in str(table) and capfd.readouterr() == ("", "")


@needs_a_mip_solver
def test_a_claim_is_re_evaluated():
    table = bh.compare(two_valleys()[0], {"mip": "bighype.mip", "<liar>": deciding(1, y=4)})
    assert table["<liar>"].objective == pytest.approx(2)
    assert [row.gap for row in table] == pytest.approx([0, 1.5])
    assert "&lt;liar&gt;" in table._repr_html_()


def test_a_tie_stays_as_the_solver_broke_it():
    table = bh.compare(
        toll()[0], {"kind": deciding(5, y=1, free=0), "not": deciding(5, y=0, free=1)}
    )
    assert [row.objective for row in table] == pytest.approx([5, 0])
    assert [row.gap for row in table] == pytest.approx([0, 1])


@needs_a_mip_solver
def test_failures_are_rows():
    m, optimum = whole_number()
    m.x.value = 9
    table = bh.compare(
        m,
        {
            "paper": ("bighype", {"method": "ppg"}),
            "typo": "bighyp",
            "late": ("bighype.mip", {"time_limit": 0}),
            "infeasible": deciding(1),
            "mip": "bighype.mip",
        },
    )
    statuses = ["error", "error", "maxTimeLimit", "not verified", "optimal"]
    assert [row.status for row in table] == statuses
    assert [row.objective for row in table] == [None] * 4 + [pytest.approx(optimum)]
    assert "discrete" in str(table) and "'enough'" in str(table)


@pytest.mark.parametrize("game", [g for g in GAMES if g not in (whole_number, two_valleys)])
def test_scholtes_reaches_known_optima(game, capfd):
    m, optimum = game()
    result = scholtes.solve(m, time_limit=60)
    assert result.converged and bh.verify(m).ok
    assert result.objective == pytest.approx(optimum, rel=1e-6) == pyo.value(m.goal)
    assert capfd.readouterr() == ("", "")


def test_an_integer_followers_reply_is_verified():
    """It takes a whole number of units within x, which cost the leader 2 x and bring it 3 each."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, 4.5)), bh.Follower()
    m.f.y = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.f.room, m.f.cost = pyo.Constraint(expr=m.f.y <= m.x), pyo.Objective(expr=-m.f.y)
    m.goal = pyo.Objective(expr=3 * m.f.y - 2 * m.x, sense=pyo.maximize)
    table = bh.compare(m, {"a": "bighype", "b": "bighype.mip", "c": deciding(3.5, y=2)})
    assert [row.status for row in table] == ["error", "optimal", "not verified"]
    assert table["b"].objective == pytest.approx(4) and "'f' could do better" in table["c"].message


def test_scholtes_stops_at_its_limit():
    assert not scholtes.solve(cournot()[0], time_limit=0).converged


@needs_a_mip_solver
def test_table_two(capsys):
    table2.main(["1x3", "--time-limit", "20"])
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("1x3 "))
    shortfalls = [float(cell.strip("(%),")) for cell in row.split() if "%" in cell]
    assert len(shortfalls) == 5 and max(shortfalls) <= 5
    assert float(row.split()[1]) == pytest.approx(best_revenue_by_clarabel(), rel=1e-4)


def best_revenue_by_clarabel():
    """One building over three hours, searched by SciPy from the middle of the prices' ranges."""
    data, ranges = community(1, 3), np.repeat([BASE_PRICE, SLOPE], 3, axis=0)

    def loss(shares):
        c0, c1 = np.split(ranges[:, 0] + shares * np.ptp(ranges, axis=1), 2)
        return -yardstick.equilibrium(data, c0, c1, np.ones(1))[0]

    means = LinearConstraint(np.kron(np.eye(2), np.ones(3)), ub=1.5)
    options = {"eps": 1e-4, "ftol": 1e-9}
    return -minimize(
        loss, np.full(6, 0.5), bounds=[(0, 1)] * 6, constraints=means, options=options
    ).fun
