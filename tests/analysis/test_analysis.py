"""equilibrium, hypergradient, sensitivity and verify, against closed forms and differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from bakery import baked, market, snapshot
from pytest import approx

import pyomo_bighype as bh
from models import bidding, charging


class RandomGame:
    """Three followers in boxes that move with x. Its pseudo-gradient is M y + E x + e + exp(y)."""

    def __init__(self, seed, potential):
        rng = np.random.default_rng(seed)
        self.owner = np.repeat([0, 1, 2], [2, 3, 1])
        rivals = self.owner[:, None] != self.owner
        root, twist = rng.normal(size=(2, 6, 6))
        self.M = root @ root.T / 6 + np.eye(6) + (not potential) * rivals * (twist - twist.T)
        self.E, self.G = rng.normal(size=(6, 3)), rng.uniform(-0.2, 0.2, (6, 3))
        self.e, self.weights = 3 * rng.normal(size=6) - 1, rng.normal(size=6)
        self.x = rng.uniform(-1, 1, 3)

    def reply(self, x):
        """By projected steps, which share nothing with the package."""
        y, top = np.zeros(6), 0.5 + self.G @ x
        for _ in range(20_000):
            slope = self.M @ y + self.E @ x + self.e + np.exp(y)
            y, before = np.clip(y - 0.04 * slope, -0.5, top), y
            if abs(y - before).max() < 1e-15:
                return y
        raise AssertionError("the reference did not converge")

    def gain(self, x, y):
        return sum(w * v for w, v in zip(self.weights, y)) + x[0] * y[2] ** 2 - x[1] * x[2]

    def differences(self, function):
        steps = 1e-5 * np.eye(3)
        return np.array([function(self.x + h) - function(self.x - h) for h in steps]).T / 2e-5

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), initialize=dict(enumerate(self.x)))
        m.f = bh.Follower(range(3))
        for i, f in m.f.items():
            f.y = pyo.Var(np.flatnonzero(self.owner == i).tolist(), bounds=(-0.5, None))
        x, y = list(m.x.values()), [v for f in m.f.values() for v in f.y.values()]
        for i, f in m.f.items():
            f.top, cost = pyo.ConstraintList(), 0
            for k in f.y:
                f.top.add(y[k] <= 0.5 + np.dot(self.G[k], x))
                row = self.M[k] * np.where(self.owner == i, 0.5, 1)
                cost += y[k] * (np.dot(row, y) + np.dot(self.E[k], x) + self.e[k]) + pyo.exp(y[k])
            f.cost = pyo.Objective(expr=cost)
        m.gain = pyo.Objective(expr=self.gain(x, y), sense=pyo.maximize)
        return m, x, y


@pytest.mark.parametrize("potential", [True, False], ids=["potential", "no potential"])
@pytest.mark.parametrize("seed", range(4))
def test_a_random_game_agrees_with_finite_differences(seed, potential):
    game = RandomGame(seed, potential)
    m, x, y = game.model()
    before = snapshot(m)
    slope, jacobian = bh.hypergradient(m), bh.sensitivity(m)
    assert snapshot(m) == before
    expected = game.differences(lambda x: game.gain(x, game.reply(x)))
    assert [slope[v] for v in x] == approx(expected, abs=1e-6)
    found = np.array([[jacobian[row, column] for column in x] for row in y])
    assert found == approx(game.differences(game.reply), abs=1e-6)
    bh.equilibrium(m)
    assert [v.value for v in y] == approx(game.reply(game.x), abs=1e-8)
    assert [v.value for v in x] == list(game.x)


@pytest.mark.parametrize(
    ("x", "reply", "slopes"),
    [
        (4, [3, 4.5], [0, -1 / 2]),  # north's oven is full
        (12.5, [2.5, 0.5], [-1 / 3, -1 / 3]),
        (16, [1, 0], [-1 / 2, 0]),  # south has left
        (19, [0, 0], [0, 0]),
    ],
)
def test_each_piece_of_the_market(x, reply, slopes):
    m = market(x)
    jacobian = bh.sensitivity(m)
    assert [v.name for v in jacobian.rows] == ["shop[north].loaves", "shop[south].loaves"]
    assert [v.name for v in jacobian.columns] == ["chain.loaves"]
    assert jacobian.matrix.ravel() == approx(slopes, abs=1e-7)
    margin = 18 - x - sum(reply)
    assert bh.hypergradient(m)[m.chain.loaves] == approx(margin - x * (1 + sum(slopes)))
    bh.equilibrium(m)
    assert baked(m) == approx([x, *reply], abs=1e-9)


def test_a_hypergradient_through_a_multiplier():
    m = bidding.build()
    m.bid.value = 40  # the bid is the price, at which 30 MW are sold
    assert bh.hypergradient(m)[m.bid] == approx(30, abs=1e-5)


def test_a_hypergradient_through_a_congestion_price():
    m = charging.build("priced")
    m.tariff.value = 23
    assert bh.hypergradient(m)[m.tariff] == approx(150 - 6 * 23)
    bh.equilibrium(m)
    assert m.feeder["evening"].price == approx(35 - 23)


def test_an_equilibrium_at_the_users_allocation():
    m = charging.build("allocated")
    m.tariff.value = 20
    for feeder in m.feeder.values():
        for car in m.car.values():
            feeder.allocation[car] = 9
    bh.equilibrium(m)
    assert [car.energy["night"].value for car in m.car.values()] == approx([9, 9, 8])


def test_an_equilibrium_needs_no_leader():
    m = market()
    m.chain.loaves.fix(4)
    m.chain.profit.deactivate()
    bh.equilibrium(m)
    assert baked(m) == approx([4, 3, 4.5])


@pytest.mark.parametrize("analyse", [bh.equilibrium, bh.hypergradient, bh.sensitivity, bh.verify])
def test_the_leader_needs_values(analyse):
    with pytest.raises(bh.BilevelError, match=r"'chain\.loaves' has no finite value"):
        analyse(market())


@pytest.mark.parametrize("analyse", [bh.equilibrium, bh.hypergradient, bh.sensitivity])
def test_an_infeasible_follower_is_named(analyse):
    m = market(5)
    m.shop["north"].keep_up = pyo.Constraint(expr=m.loaves[1] >= m.chain.loaves)
    before = snapshot(m)
    with pytest.raises(bh.BilevelError, match=r"shop\[north\]"):
        analyse(m)
    assert snapshot(m) == before


def test_a_sensitivity_has_followers_as_rows():
    m = market(4)
    with pytest.raises(bh.BilevelError, match="follower's variable and then the leader's"):
        bh.sensitivity(m)[m.loaves[0], m.loaves[1]]


def holding(*quantities):
    m = market()
    for loaves, quantity in zip(m.loaves.values(), quantities):
        loaves.set_value(quantity, skip_validation=True)
    return m


def test_verify_accepts_any_equilibrium_and_changes_nothing():
    m = holding(4, 3, 4.5)  # not the leader's best
    before = snapshot(m)
    report = bh.verify(m)
    assert report and report.ok
    assert (report.max_gain, report.max_infeasibility) == approx((0, 0), abs=1e-9)
    assert snapshot(m) == before


def test_verify_measures_the_gain_from_deviating():
    """North earns (12 - y) y, so 27 in place of 20. South earns (10 - y) y: 25 in place of 16."""
    report = bh.verify(holding(4, 2, 2))
    assert not report
    assert [check.gain for check in report.followers] == approx([7, 9])
    assert report.max_gain == approx(9)
    assert "not optimal" in str(report)


def test_verify_notices_a_small_deviation():
    report = bh.verify(holding(4, 3, 4.55))
    assert [check.ok for check in report.followers] == [True, False]
    assert report.max_gain == approx(0.05**2, rel=1e-4)


def test_verify_names_what_is_violated():
    m = holding(4, 3.5, 4.25)
    m.quota = pyo.Constraint(expr=1000 * m.chain.loaves <= 3000)
    report = bh.verify(m)
    assert (report.leader.violated, report.leader.infeasibility) == ("quota", approx(1000))
    north, south = report.followers
    assert (north.violated, north.infeasibility) == ("shop[north].oven", approx(0.5))
    assert south.ok and not report.ok


def test_verify_checks_a_multiplier_that_the_leader_uses():
    m = holding(4, 3, 4.5)
    rent = bh.dual_of(m.shop["north"].oven)
    m.chain.profit.expr += rent
    rent.value = 3.5
    assert bh.verify(m).ok
    rent.value = 3
    assert not bh.verify(m).ok


def test_names_stay_text_in_a_notebook():
    m = holding(4, 3, 4.5)
    m.add_component("<b>quota", pyo.Constraint(expr=m.chain.loaves <= 3))
    html = bh.verify(m)._repr_html_()
    assert "&lt;b&gt;quota" in html and "<b>" not in html
