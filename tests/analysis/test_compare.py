"""`compare`, and the baselines that build on it."""

import pyomo.environ as pyo
import pytest
from kkt_games import GAMES, cournot, toll, two_valleys, values, whole_number

import pyomo_bighype as bh
from baselines import scholtes, table2

pytest.importorskip("gurobipy")


def deciding(x, **replies):
    def load(model):
        model.x.value = x
        for name, value in replies.items():
            model.f.component(name).value = value

    return load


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


def test_failures_are_rows():
    m, optimum = whole_number()
    m.x.value = 9
    table = bh.compare(
        m,
        {
            "descent": "bighype",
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


def test_scholtes_stops_at_its_limit():
    assert not scholtes.solve(cournot()[0], time_limit=0).converged


def test_table_two(capsys):
    table2.main(["1x3", "--time-limit", "20"])
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("1x3 "))
    shortfalls = [float(cell.strip("(%)")) for cell in row.split() if cell.endswith("%)")]
    assert len(shortfalls) == 5 and max(shortfalls) <= 5
