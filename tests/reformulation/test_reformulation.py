"""The transformations, checked by solving their results with Pyomo's own interfaces."""

import itertools
import logging
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from kkt_games import GAMES, allocated, bidding, cournot, one_follower, quartic, steep, values
from pyomo.common.collections import ComponentMap
from scipy.optimize import linprog

import pyomo_bighype as bh
from models.demand_response import build, community
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.game.game import Point
from pyomo_bighype.game.templates import FUNCTIONS
from pyomo_bighype.methods.mip import bases
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import value_of

BIGM = pyo.TransformationFactory("bighype.bigm")
FORMS = ["bigm", "sos1", "scholtes", "duality"]


def solve(model):
    pytest.importorskip("pyscipopt")
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(model))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("game", GAMES)
def test_an_ordinary_solver_finds_the_optimum(game, form):
    m, optimum = game()
    if m.x.lb is None:
        m.x.bounds = (-50, 50)
    single = pyo.TransformationFactory(f"bighype.{form}").create_using(m)
    solve(single)
    assert pyo.value(single.goal) == pytest.approx(optimum, abs=5e-3)
    assert pyo.value(single.kkt.objective) == pytest.approx(optimum, abs=5e-3)
    assert m.goal.active and m.component("kkt") is None


@pytest.mark.parametrize("form", FORMS)
def test_the_result_is_quadratic_and_can_be_written_cloned_and_pickled(form, tmp_path):
    m, _ = quartic()
    pyo.TransformationFactory(f"bighype.{form}").apply_to(m)
    m = pickle.loads(pickle.dumps(m.clone()))
    rows = m.component_data_objects(pyo.Constraint, active=True)
    assert max(row.body.polynomial_degree() for row in rows) == 2
    for suffix in ("lp", "nl", "mps"):
        m.write(str(tmp_path / f"m.{suffix}"), io_options={"symbolic_solver_labels": True})
    assert "kkt_stationarity" in (tmp_path / "m.lp").read_text()


def test_the_smallest_game_of_the_paper_fits_the_free_licence_with_proven_constants():
    m = BIGM.create_using(build(community(1, 8)))
    assert m.nvariables() <= 200
    assert BIGM.is_proven(m)


def test_an_aggregate_is_one_variable():
    m = BIGM.create_using(build(community(6, 3)))
    assert len(m.kkt.aggregate) == 3
    stationarity = m.kkt.stationarity["building[0].buy[0]"].body
    assert "building[1]" not in str(stationarity)


def test_derived_constants_and_the_parts_of_a_row():
    m, _ = steep()
    BIGM.apply_to(m)
    assert BIGM.get_M_value(m.f.link) == pytest.approx((1, 100))
    assert BIGM.get_M_value(m.f.y) == pytest.approx((100, 1))
    assert BIGM.is_proven(m) and BIGM.is_proven(m.f.link)
    solve(m)
    assert BIGM.get_multiplier(m.f.link).value == pytest.approx(100)
    assert BIGM.get_binary(m.f.link).value == pytest.approx(1)
    assert BIGM.get_binary(m.f.y).value == pytest.approx(0)


def test_a_row_that_is_never_active_has_no_binary():
    m = BIGM.create_using(cournot()[0])
    assert BIGM.get_binary(m.f["a"].y, "upper") is None
    assert BIGM.get_multiplier(m.f["a"].y, "upper").ub == 0


def test_a_small_constant_is_used_and_called_unproven(caplog):
    m, _ = steep()
    with caplog.at_level(logging.WARNING):
        single = BIGM.create_using(m, bigM=ComponentMap([(m.f.link, (None, 50))]))
    assert "'f.link'" in caplog.text and "may be cut off" in caplog.text
    assert BIGM.get_M_value(single.f.link) == pytest.approx((1, 50))
    assert BIGM.is_proven(single.f.y)
    assert not any(BIGM.is_proven(part) for part in (single, single.f, single.f.link))
    solve(single)
    assert pyo.value(single.goal) == pytest.approx(1)


def test_the_narrowest_constant_wins():
    m, _ = cournot()
    m.BigM = pyo.Suffix()
    m.BigM[m.f["a"].cap] = (30, 40)
    m.f["b"].BigM = pyo.Suffix()
    m.f["b"].BigM[None] = 50
    BIGM.apply_to(m, bigM=60)
    assert BIGM.get_M_value(m.f["a"].cap) == (30, 40)
    assert BIGM.get_M_value(m.f["b"].y, "lower") == (50, 50)
    assert BIGM.get_M_value(m.f["a"].y, "lower") == (60, 60)


def test_both_sides_of_a_range():
    m, x, y = one_follower(x=(-5, 5), y=(None, None))
    m.f.band = pyo.Constraint(expr=(-1, y, 2))
    m.f.cost = pyo.Objective(expr=(y - x) ** 2)
    m.goal = pyo.Objective(expr=x)
    BIGM.apply_to(m)
    solve(m)
    assert BIGM.get_multiplier(m.f.band, "lower").value == pytest.approx(8)
    assert BIGM.get_multiplier(m.f.band, "upper").value == pytest.approx(0, abs=1e-6)
    with pytest.raises(bh.BilevelError, match=r"f\.band.*side="):
        BIGM.get_multiplier(m.f.band)


def test_duals_and_allocations_are_readable():
    m, _ = bidding()
    BIGM.apply_to(m)
    solve(m)
    assert bh.dual_of(m.f.demand).value == pytest.approx(5, abs=1e-4)
    m, _ = allocated()
    BIGM.apply_to(m)
    solve(m)
    assert m.kkt.allocation["pipe.allocation[f[3]]"].value == pytest.approx(3, abs=1e-4)


def test_the_relaxation_is_mutable():
    m, x, y = one_follower(y=(0, 10))
    m.f.cost = pyo.Objective(expr=y)
    m.goal = pyo.Objective(expr=y - x, sense=pyo.maximize)
    pyo.TransformationFactory("bighype.scholtes").apply_to(m, relaxation=2)
    for t in (2, 0.5):  # the multiplier of y >= 0 is one, so y can reach t
        m.kkt.relaxation.value = t
        solve(m)
        assert y.value == pytest.approx(t, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"bigM": -1}, "bigM"), ({"bigM": "big"}, "bigM"), ({"M": 3}, "no option 'M'")],
)
def test_bad_options(options, words):
    with pytest.raises(bh.BilevelError, match=words):
        BIGM.apply_to(steep()[0], **options)


def test_a_refusal_leaves_the_model_alone():
    m, _ = cournot()
    with pytest.raises(bh.BilevelError, match="names 'x'"):
        BIGM.apply_to(m, bigM=ComponentMap([(m.x, 5)]))
    m.f["b"].profit.sense = pyo.minimize
    with pytest.raises(bh.BilevelError, match=r"f\[b\].*not convex"):
        BIGM.apply_to(m)
    assert m.goal.active and m.component("kkt") is None and set(values(m)) == {None}


@pytest.mark.parametrize("name", [*sorted(FUNCTIONS), "powers"])
def test_lifted_slopes_match_finite_differences(name):
    def cost(x, y):
        u = x * y + (1.2 if name == "acosh" else 0.2)
        return u**5 / (1 + y) ** 2 + u**-1.5 + y**u if name == "powers" else getattr(pyo, name)(u)

    m, x, y = one_follower()
    m.f.cost, m.goal = pyo.Objective(expr=cost(x, y)), pyo.Objective(expr=cost(x, y))
    kkt = Kkt(read_model(m).game)
    at = kkt.program.completed(kkt.columns(Point(*np.array([[0.7], [0.4], [0.0]])))).tolist()
    slope = (cost(0.7, 0.4 + 1e-6) - cost(0.7, 0.4 - 1e-6)) / 2e-6
    assert value_of(kkt.gradient[0], at) == pytest.approx(slope, rel=1e-7)
    assert value_of(kkt.program.objective, at) == pytest.approx(cost(0.7, 0.4))
    for row in kkt.program.rows:
        if row.label.kind == "lifted":
            assert value_of(row.terms, at) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("transposed", [False, True])
def test_bounds_on_multipliers_hold_at_every_vertex(transposed):
    """The simplex method gives the basic solutions of R' multipliers = -F, at each corner of F."""
    random = np.random.default_rng(0)
    flows = np.array([[1, 1, 0, 0, 0], [-1, 0, 1, 1, 0], [0, -1, -1, 0, 1], [0, 0, 0, -1, -1]])
    flows = flows.T if transposed else flows
    rows = np.vstack([flows, -np.eye(flows.shape[1])])
    rows = rows * random.lognormal(size=(len(rows), 1)) * random.lognormal(size=rows.shape[1])
    F = np.sort(random.normal(size=(rows.shape[1], 2)))
    solved = (
        linprog(random.lognormal(sigma=3, size=len(rows)), A_eq=rows.T, b_eq=-np.array(corner))
        for corner in itertools.product(*F)
        for _ in range(4)
    )
    vertices = np.array([result.x for result in solved if result.success])
    assert len(vertices) > 20
    for argument in (bases._by_enumeration, bases._by_network):
        assert (vertices <= argument(sp.csr_array(rows), F)[1] + 1e-9).all()
    # The enumeration is no looser than it need be, for some row at least.
    assert np.isclose(vertices.max(axis=0), bases._by_enumeration(sp.csr_array(rows), F)[1]).any()
    rows[1, np.flatnonzero(rows[1])[0]] *= 2  # a gain around a cycle makes it no network
    assert bases._by_network(sp.csr_array(rows), F) is None


def test_strong_duality_is_one_row_for_each_follower_and_no_binary():
    m, optimum = cournot()
    pyo.TransformationFactory("bighype.duality").apply_to(m)
    assert sorted(m.kkt.duality) == ["f[a]", "f[b]"]
    assert all(v.is_continuous() for v in m.component_data_objects(pyo.Var))
    m.x.fix(5.25)
    solve(m)
    assert pyo.value(m.goal) == pytest.approx(optimum, abs=5e-3)


@pytest.mark.parametrize("form", ["bigm", "duality"])
def test_highs_solves_a_transformed_price_maker(form):
    m, optimum = bidding()
    if form == "duality":  # the product of bid and output is linear once the bid is known
        m.x.fix(5)
    pyo.TransformationFactory(f"bighype.{form}").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    assert pyo.value(m.goal) == pytest.approx(optimum)
