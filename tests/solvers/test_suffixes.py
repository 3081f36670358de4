"""`dual`, `rc` and `dual_of` hold what Pyomo's users expect, and what is put on them counts."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from bakery import baked, market, snapshot, solve
from pytest import approx

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.loader import Loader
from pyomo_bighype.game.game import Point


def importing(m, *names):
    for name in names:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def basket(sense=pyo.minimize):
    """At the price 4 the buyer would take 5, 3, -1 and 2, but for its bounds."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(4, 6), initialize=4), bh.Follower()
    m.f.y = pyo.Var(range(4), bounds={0: (0, 2), 1: (0, 9), 2: (0, 9), 3: (1, 1)})
    cost = sum(y**2 / 2 + (m.x - value) * y for y, value in zip(m.f.y.values(), (9, 7, 3, 6)))
    m.f.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    m.goal = pyo.Objective(expr=m.x)
    return importing(m, "rc")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("load", [solve, bh.equilibrium, "later"])
def test_a_reduced_cost_is_the_slope_of_the_followers_objective(sense, load):
    m = basket(sense)
    m.solutions.load_from(solve(m, load_solutions=False)) if load == "later" else load(m)
    assert [int(sense) * m.rc[y] for y in m.f.y.values()] == approx([-3, 0, 1, -1], abs=1e-6)


def test_old_values_leave_every_suffix_that_imports():
    m = importing(market(), "dual", "rc", "slack")
    m.notes = pyo.Suffix()
    for suffix in (m.dual, m.rc, m.slack, m.notes):
        suffix[m.price] = 77
    solve(m)
    assert [m.price in s for s in (m.dual, m.rc, m.slack, m.notes)] == [False, False, False, True]


def loader_at_the_answer(m, leader_duals):
    problem = read_model(m, integer_followers=True)
    game = problem.game
    point = Point(np.array([8.0]), np.array([3, 2.5]), np.zeros(game.p + game.r))
    return Loader(problem, point, "", leader_duals)


def test_the_leaders_multipliers_are_loaded_in_the_sense_of_its_objective(caplog):
    m = importing(market(), "dual", "rc")
    m.quota = pyo.Constraint(expr=m.chain.loaves <= 8)
    loader_at_the_answer(m, (np.array([-0.5]), np.array([-0.25]))).load_solution()
    assert (m.dual[m.quota], m.rc[m.chain.loaves]) == (0.5, 0.25)
    assert not caplog.records


def test_a_suffix_that_asks_in_vain_gets_a_warning(caplog):
    m = market()
    m.quota = pyo.Constraint(expr=m.chain.loaves <= 8)
    importing(m.shop["north"], "dual", "rc")
    loader_at_the_answer(m, None).load_solution()
    assert not caplog.records
    m.loaves[1].domain = pyo.Integers
    loader_at_the_answer(importing(m, "dual", "rc"), None).load_solution()
    named = [tuple(record.args[:2]) for record in caplog.records]
    assert named == [
        ("dual", "quota"),
        ("dual", "shop[north].oven"),
        ("rc", "chain.loaves"),
        ("rc", "shop[north].loaves"),
    ]
    assert not m.dual and [v.name for v in m.rc] == ["shop[south].loaves"]


@pytest.mark.parametrize(
    "copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_multiplier_that_is_asked_for_late_has_the_last_solves_value(copy):
    m = market()
    m.shop["south"].van = pyo.Constraint(expr=m.loaves[2] <= 9)
    solve(m)
    assert bh.dual_of(m.shop["south"].van).value == 0
    m = copy(m)
    assert bh.dual_of(m.shop["north"].oven).value == approx(1.25)
    m.shop["north"].new = pyo.Constraint(expr=m.loaves[1] <= 1)
    assert bh.dual_of(m.shop["north"].new).value is None


def test_an_indexed_multiplier_is_loaded_though_nothing_uses_it():
    m = basket()
    m.f.y.setub(None)
    m.f.ration = pyo.Constraint([0, 1], rule=lambda f, j: f.y[j] <= 2)
    slopes = bh.dual_of(m.f.ration)
    solve(m)
    assert slopes.extract_values() == approx({0: -3, 1: -1})


RESTRICTIONS = {
    "bound": lambda rent: rent.setlb(2),
    "fixed": lambda rent: rent.fix(2),
    "domain": lambda rent: setattr(rent, "domain", pyo.RangeSet(2, 9, 0)),
}


@pytest.mark.parametrize("restrict", RESTRICTIONS.values(), ids=RESTRICTIONS)
def test_what_is_put_on_a_multiplier_binds_the_leader(restrict):
    """The oven is worth 5.5 - x / 2, so a rent of 2 holds the chain to 7."""
    m = market()
    restrict(rent := bh.dual_of(m.shop["north"].oven))
    solve(m)
    assert baked(m) == approx([7, 3, 3], abs=1e-5) and rent.value == approx(2)
    assert bh.verify(m)
    m.chain.loaves.value = 8
    bh.equilibrium(m)
    assert "oven_dual" in bh.verify(m).leader.violated


def test_a_discrete_multiplier_is_refused():
    m = market()
    bh.dual_of(m.shop["north"].oven).domain = pyo.Integers
    with pytest.raises(bh.BilevelError, match=r"oven_dual.*discrete"):
        solve(m)


def test_an_integer_follower_is_sent_to_the_mip_and_has_no_multiplier():
    m = market(4)
    m.loaves[1].domain = pyo.Integers
    for refuser in (solve, bh.equilibrium, pyo.TransformationFactory("bighype.sos1").apply_to):
        with pytest.raises(bh.BilevelError, match=r"shop\[north\]\.loaves.*bighype\.mip"):
            refuser(m)
    bh.dual_of(m.shop["north"].oven)
    with pytest.raises(bh.BilevelError, match=r"shop\[north\]\.oven.*no multipliers"):
        bh.verify(m)


def test_a_follower_that_owns_no_variable_is_refused():
    m = market()
    m.stock, m.baker = pyo.Var(bounds=(0, 3)), bh.Follower()
    m.baker.cost = pyo.Objective(expr=-m.stock)
    before = snapshot(m)
    with pytest.raises(bh.BilevelError, match=r"'baker' owns no variable.*Reference.*'stock'"):
        solve(m)
    assert snapshot(m) == before


def test_a_follower_whose_variables_are_all_fixed_is_data():
    m = market()
    m.loaves[1].fix(3)
    solve(m)
    assert baked(m) == approx([8.5, 3, 2.25], abs=1e-5)


@pytest.mark.parametrize("place", ["side", "range", "bound", "factor"])
def test_a_param_without_a_value_is_named(place):
    m = market()
    m.known, m.flour = pyo.Param(initialize=2, mutable=True), pyo.Param(mutable=True)
    y, amount = m.loaves[2], m.known * m.flour + 1
    if place == "bound":
        y.setub(amount)
    else:
        rule = {"side": y <= amount, "range": (0, y, amount), "factor": amount * y <= 1}[place]
        m.shop["south"].rule = pyo.Constraint(expr=rule)
    with pytest.raises(bh.BilevelError, match="flour"):
        solve(m)
