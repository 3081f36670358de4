"""What needs followers with linear rows names the row that is not, and leaves the model alone."""

import pyomo.environ as pyo
import pytest
from kkt_games import one_follower, values

import pyomo_bighype as bh

ROWS = {
    "product": lambda x, y: x * y <= 12,
    "square": lambda x, y: y**2 <= x,
    "side": lambda x, y: y <= pyo.sqrt(x),
    "equality": lambda x, y: x * y == 2,
}


@pytest.fixture(params=ROWS)
def m(request):
    m, x, y = one_follower(x=(1, 10), y=(0, 9))
    m.f.limit = pyo.Constraint(expr=ROWS[request.param](x, y))
    m.f.cost, m.goal = pyo.Objective(expr=(y - 6) ** 2), pyo.Objective(expr=x - y)
    return m


def test_the_matrices_are_refused_but_the_summary_is_not(m):
    view = bh.extract(m)
    assert view.kind == "general"
    assert "no: f.limit" in repr(view)
    with pytest.raises(bh.BilevelError, match=r"'f\.limit'.*sensitivity"):
        view.follower(m.f)


def test_no_mps_file_is_written(m, tmp_path):
    m.f.cost.expr = -m.f.y
    with pytest.raises(bh.BilevelError, match=r"'f\.limit'.*MPS"):
        bh.write_mps(m, tmp_path / "m.mps")
    assert not list(tmp_path.iterdir())


def test_an_integer_follower_is_refused(m):
    m.f.y.domain = pyo.Integers
    with pytest.raises(bh.BilevelError, match=r"'f\.limit'.*'f\.y'"):
        pyo.SolverFactory("bighype.mip").solve(m)
    assert values(m) == [None, None]


def test_the_papers_method_is_refused(m):
    with pytest.raises(bh.BilevelError, match=r"'f\.limit'"):
        pyo.SolverFactory("bighype").solve(m, method="ppg")
    assert values(m) == [None, None]
