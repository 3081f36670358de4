"""The equilibrium of blocks that a cost in a few sums joins, against outside answers."""

import clarabel
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pytest import approx
from road_games import FORMS, fleet, toll_model, travel_times, two_roads, wardrop_gap

import pyomo_bighype as bh
from baselines.roads import busiest, city
from models import cournot, tolls
from models.files.tntp import Link, Network
from pyomo_bighype.certify.gate import first_violation
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.followers.blocks import shifts, structure
from pyomo_bighype.followers.blocks.reply import equilibrium_of_blocks
from pyomo_bighype.followers.blocks.structure import find_blocks
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.presolve.scaling import rescale

NETWORK, TRIPS, _ = city(80)
TOLLED = busiest(NETWORK, TRIPS, 5)


@pytest.fixture(autouse=True)
def split_small_polyhedra_too(monkeypatch):
    monkeypatch.setattr(structure, "_LARGE_BORDER", 0)


def settle(m, x):
    """Load the equilibrium at x. Returns the reply, its scaling and the problem."""
    problem = read_model(m)
    scaled = rescale(problem.game)
    with np.errstate(all="ignore"):
        reply = equilibrium_of_blocks(scaled.game, np.array(x) / scaled.x_scale, Timer())
    if reply is not None:
        assert first_violation(scaled.game, reply.point) is None
        point = scaled.up(reply.point)
        for variable, value in zip(problem.x + problem.y, np.r_[point.x, point.y]):
            variable.set_value(value, skip_validation=True)
    return reply, scaled, problem


def volumes(m):
    return np.array([pyo.value(volume) for volume in m.volume.values()])


def gap(m, network=NETWORK):
    paid = [m.toll[k].value if k in m.toll else 0 for k in range(len(network.links))]
    return wardrop_gap(network, TRIPS, volumes(m), travel_times(network, volumes(m)) + paid)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_model_gives_wardrops_equilibrium(form):
    m = toll_model(NETWORK, TRIPS, TOLLED, form)
    blocks = settle(m, [0.3, 0.1, 0.0, 1.0, 0.5])[0].solver.blocks
    assert gap(m) < 1e-10
    assert blocks.is_network.tolist() == [form != "capacities"] * (12 if form == "pairs" else 4)


def test_networks_and_other_blocks_mix():
    m = toll_model(NETWORK, TRIPS, TOLLED, "capacities")
    m.drivers.group[1].limit.deactivate()
    assert settle(m, [0.2] * 5)[0].solver.blocks.is_network.sum() == 1
    assert gap(m) < 1e-10


def test_the_hessian_that_is_never_formed_gives_the_same(monkeypatch):
    monkeypatch.setattr(shifts, "_DENSE_SHIFTS", 0)
    monkeypatch.setattr(shifts, "DENSE_ENTRIES", 0)
    m = toll_model(NETWORK, TRIPS, TOLLED)
    settle(m, [0.2] * 5)
    assert gap(m) < 1e-10


def test_links_of_constant_time_no_time_and_other_powers():
    kinds = [{"b": 0.0}, {"free_time": 0.0}, {"power": 1.5}, {"power": 1}, {}]
    network = Network([link._replace(**kinds[k // 2 % 5]) for k, link in enumerate(NETWORK.links)])
    m = toll_model(network, TRIPS, TOLLED)
    settle(m, [0.2] * 5)
    assert gap(m, network) < 1e-10


def test_a_subsidy_that_pays_for_driving_in_circles():
    """A lap 2-3-2 takes 2 + 2 v, so a subsidy of 8 keeps 3 drivers circling."""
    ends = [(1, 2), (4, 2), (2, 5), (2, 3), (3, 2)]
    network = Network([Link(*pair, 1.0, 1.0, 1.0, 1) for pair in ends])
    m = toll_model(network, {(1, 5): 2.0, (4, 5): 1.0}, [(2, 3)])
    m.toll[3].setlb(-10)
    assert settle(m, [-8.0])[0].solver.blocks.is_network.sum() == 2
    assert volumes(m) == approx([2, 1, 3, 3, 3])


def test_blocks_with_rays():
    """Each of three scenarios buys at least its need from two sellers, who charge v and 2 v."""
    m = pyo.ConcreteModel()
    m.bonus = pyo.Var(bounds=(0, 100))
    m.buyer = b = bh.Follower()
    b.buy = pyo.Var(range(3), range(2), domain=pyo.NonNegativeReals)
    b.need = pyo.Constraint(range(3), rule=lambda b, s: b.buy[s, 0] + b.buy[s, 1] >= s + 1)
    b.share = pyo.Constraint(range(3), rule=lambda b, s: b.buy[s, 0] >= 0.1 * b.buy[s, 1])
    first, second = (sum(b.buy[s, j] for s in range(3)) for j in range(2))
    b.cost = pyo.Objective(expr=first**2 / 2 + second**2 - m.bonus * (first + second))
    m.goal = pyo.Objective(expr=first)
    for bonus, bought in ((1.0, (4, 2)), (10.0, (10, 5))):
        settle(m, [bonus])
        assert (pyo.value(first), pyo.value(second)) == approx(bought)


def test_a_fleet_against_clarabel():
    m, x = fleet(30), np.linspace(0, 1, 12)
    _, _, problem = settle(m, x)
    game, v = problem.game, problem.game.stack(x, np.zeros(problem.game.n))
    J = game.pseudo_gradient.jacobian(v)
    hessian = sp.csc_matrix(sp.triu(J[:, game.parts[1]] + J[:, game.parts[2]] @ game.K))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-12
    cones = [clarabel.NonnegativeConeT(game.p), clarabel.ZeroConeT(game.r)]
    rows = sp.csc_matrix(game.R), game.rhs(x)
    best = clarabel.DefaultSolver(hessian, game.pseudo_gradient(v), *rows, cones, settings).solve()
    assert [y.value for y in problem.y] == approx(best.x, abs=1e-5)


@pytest.mark.parametrize("widens", [False, True])
def test_derivatives_against_differences(widens):
    m = tolls.build(NETWORK, TRIPS, *(([],) if widens else (TOLLED,)), widened=TOLLED * widens)
    x = np.array([0.3, 0.1, 0.2, 0.4, 0.25]) * (300 if widens else 1)
    reply, scaled, problem = settle(m, x)
    slopes = reply.hypergradient() * scaled.objective_scale / scaled.x_scale
    rates = reply.sensitivity() * scaled.y_scale[:, None] / scaled.x_scale
    link = [y.index()[1] for y in problem.y]
    for j, step in enumerate(1e-4 * np.diag(x)):
        ends = []
        for at in (x + step, x - step):
            settle(m, at)
            ends.append(np.r_[pyo.value(m.total_time), volumes(m)])
        expected = (ends[0] - ends[1]) / (2 * step[j])
        assert slopes[j] == approx(expected[0], rel=1e-4)
        by_link = np.bincount(link, rates[:, j], len(NETWORK.links))
        assert by_link == approx(expected[1:], abs=1e-4 * abs(expected[1:]).max() + 1e-6)


def test_a_bound_on_a_volume_that_binds_is_left_to_the_barrier():
    m = toll_model(NETWORK, TRIPS, TOLLED, "volumes")
    settle(m, [0.0] * 5)
    busy = m.drivers.volume[int(volumes(m).argmax())]
    busy.setub(limit := 0.9 * busy.value)
    assert settle(m, [0.0] * 5)[0] is None
    bh.equilibrium(m)
    assert busy.value == approx(limit)


def test_an_unreachable_destination_has_no_reply():
    cut_off = next(iter(TRIPS))[1]
    m = toll_model(Network([link for link in NETWORK.links if link.head != cut_off]), TRIPS, [])
    assert find_blocks(read_model(m).game) is not None
    assert settle(m, [])[0] is None


def test_a_fleet_with_few_sums_is_left_to_the_barrier(monkeypatch):
    monkeypatch.undo()
    assert find_blocks(read_model(fleet(30)).game) is None


def atomic(m):
    for block in m.drivers.values():
        block.cost.expr = sum(flow * m.volume[k] ** 4 for k, flow in block.flow.items())


def joined(m):
    m.drivers.joint = pyo.Constraint(expr=m.volume[0] <= 100)


def moved(m):
    m.drivers.group[0].cap = pyo.Constraint(
        expr=m.drivers.group[0].flow[0] <= next(m.toll.values())
    )


def curved(m):
    m.drivers.cost.expr += sum(f**2 for b in m.drivers.group.values() for f in b.flow.values())


@pytest.mark.parametrize("change", [atomic, joined, moved, curved])
def test_what_has_no_such_blocks(change):
    m = toll_model(NETWORK, TRIPS, TOLLED, "followers" if change is atomic else "origins")
    assert find_blocks(read_model(m).game) is not None
    change(m)
    assert find_blocks(read_model(m).game) is None


def test_an_oligopoly_has_none():
    assert find_blocks(read_model(cournot.build(20)).game) is None


def test_a_cost_that_is_concave_in_a_sum_is_refused():
    m = two_roads(200)
    m.drivers.cost.expr -= m.volume[0] ** 4
    m.toll.value = 0
    with pytest.raises(bh.BilevelError, match="not convex"):
        bh.equilibrium(m)
