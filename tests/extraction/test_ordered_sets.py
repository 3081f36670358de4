"""The leader's SOSConstraint and Piecewise, in each solver, transformation and analysis."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_bighype as bh

REPRESENTATIONS = ("SOS2", "BIGM_SOS1", "BIGM_BIN", "CC", "DCC", "DLOG", "LOG", "MC", "INC")
POINTS, FEES = [0, 2, 3, 6, 8], [0, 1, 9, 3, 4]
BIGM_FEES = [0, 4, 5.1, 8, 8]  # for the others, Pyomo's own big-M constraints are too weak


def shops(tops=(8,), bounds=(0, 8)):
    """Follower k buys tops[k] - x[k]."""
    m, goods = pyo.ConcreteModel(), range(len(tops))
    m.x, m.f = pyo.Var(goods, bounds=bounds), bh.Follower(goods)
    for k, b in m.f.items():
        b.y = pyo.Var(bounds=(0, 20))
        b.cost = pyo.Objective(expr=b.y**2 / 2 - (tops[k] - m.x[k]) * b.y)
    m.profit = pyo.Objective(expr=sum(m.x[k] * m.f[k].y for k in goods), sense=pyo.maximize)
    return m


def with_fee(representation="SOS2", on_reply=False, fees=FEES):
    m = shops()
    m.f[0].y.setub(8)
    m.fee = pyo.Var()
    m.curve = pyo.Piecewise(
        m.fee, m.f[0].y if on_reply else m.x[0], pw_pts=POINTS, f_rule=fees,
        pw_constr_type="EQ", pw_repn=representation,
    )  # fmt: skip
    m.profit.expr -= m.fee
    return m


def best_with_fee(fees=FEES):
    """By a scan. The revenue is the same function of the price and of the reply."""
    x = np.linspace(0, 8, 8001)
    return (x * (8 - x) - np.interp(x, POINTS, fees)).max()


def solve(m, solver="bighype"):
    if solver == "bighype.mip":
        pytest.importorskip("pyscipopt")
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert bh.verify(m)
    return pyo.value(m.profit)


@pytest.mark.parametrize("solver", ["bighype", "bighype.mip"])
@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_each_representation_of_a_piecewise_fee(representation, solver):
    fees = BIGM_FEES if "BIGM" in representation else FEES
    assert solve(with_fee(representation, fees=fees), solver) == approx(
        best_with_fee(fees), abs=1e-4
    )


@pytest.mark.parametrize("solver", ["bighype", "bighype.mip"])
def test_a_piecewise_function_of_the_reply(solver):
    assert solve(with_fee(on_reply=True), solver) == approx(best_with_fee(), abs=1e-4)


@pytest.mark.parametrize("solver", ["bighype", "bighype.mip"])
@pytest.mark.parametrize("bounds", [(-3, 8), (0, None)])
@pytest.mark.parametrize(
    ("level", "weights", "tops"),
    [(1, range(4), [8]), (2, range(4), [8, 4]), (2, [1, 9, 5, 2], [8, 7])],
)
def test_neighbours_follow_the_weights(level, weights, tops, bounds, solver):
    """Each price that may differ from zero earns top ** 2 / 4."""
    m = shops((8, 4, 2, 7), bounds)
    m.few = pyo.SOSConstraint(var=m.x, sos=level, weights=dict(enumerate(weights)))
    assert solve(m, solver) == approx(sum(top**2 / 4 for top in tops), abs=1e-4)


def test_a_fixed_member_and_a_change_of_the_set():
    m, solver = shops((8, 4, 2, 7)), pyo.SolverFactory("bighype.persistent")

    def profit():
        pyo.assert_optimal_termination(solver.solve(m))
        return pyo.value(m.profit)

    assert profit() == approx(33.25)
    m.few = pyo.SOSConstraint(var=m.x, sos=2)
    assert profit() == approx(20)
    m.x[2].fix(1)
    assert profit() == approx(1 + 12.25)
    m.few.deactivate()
    assert profit() == approx(33.25)


def test_verify_names_a_broken_set():
    m = shops((8, 4, 2))
    m.few = pyo.SOSConstraint(var=m.x, sos=2)
    for prices, holds in (([0, 2, 1], True), ([4, 0, 1], False)):
        m.x.set_values(dict(enumerate(prices)))
        bh.equilibrium(m)
        assert bool(report := bh.verify(m)) == holds
    assert "of few" in str(report)
    assert list(bh.hypergradient(m).values()) == approx([0, 4, 0], abs=1e-6)


@pytest.mark.parametrize("form", ["bigm", "sos1"])
def test_a_transformation_states_the_set(form):
    pytest.importorskip("pyscipopt")
    m = with_fee()
    pyo.TransformationFactory(f"bighype.{form}").apply_to(m)
    assert not any(s.active for s in m.curve.component_data_objects(pyo.SOSConstraint))
    results = pyo.SolverFactory("scip_direct").solve(m, options={"display/verblevel": 0})
    pyo.assert_optimal_termination(results)
    assert pyo.value(m.profit) == approx(best_with_fee(), abs=1e-4)


def test_equal_weights_are_refused():
    m = shops((8, 4, 2))
    m.few = pyo.SOSConstraint(var=m.x, sos=2, weights=dict.fromkeys(range(3), 1))
    with pytest.raises(bh.BilevelError, match=r"'few' has equal weights"):
        pyo.SolverFactory("bighype").solve(m)
