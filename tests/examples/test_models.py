"""The example models reach answers that are known from elsewhere, and run as scripts."""

import csv
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from bakery import solve
from pytest import approx
from scipy.optimize import minimize, minimize_scalar

import pyomo_bighype as bh
from models import bidding, charging, cournot, demand_response, example1, tolls
from models.files.tntp import Link, Network, read_network, read_trips

ROOT = Path(__file__).parents[2]


def values(component):
    return np.array([pyo.value(member) for member in component.values()])


@pytest.mark.parametrize(("radius", "x"), [(1, [0.6, 0.8]), (0.5, [0.125**0.5] * 2)])
def test_example_1(radius, x):
    m = example1.build(radius)
    solve(m)
    assert values(m.x) == approx(x, abs=1e-5)


@pytest.mark.parametrize(("firms", "seed"), [(1, 0), (10, 0), (40, 1)])
def test_cournot_against_a_search_over_the_price(firms, seed):
    slope, cost, curvature, capacity = cournot.market(firms, seed)

    def loss(price):
        supply = np.clip((price - cost) / (slope + curvature), 0, capacity).sum()
        return (cournot.INCUMBENT_COST - price) * ((cournot.CHOKE_PRICE - price) / slope - supply)

    near = min(np.linspace(10, 100, 901), key=loss)
    best = minimize_scalar(loss, bounds=(near - 0.1, near + 0.1), options={"xatol": 1e-9})
    m = cournot.build(firms, seed)
    solve(m)
    assert pyo.value(m.incumbent.profit) == approx(-best.fun, rel=1e-7)
    assert pyo.value(m.price) == approx(best.x, abs=1e-3)


def test_bidding():
    m = bidding.build()
    solve(m)
    assert (m.bid.value, pyo.value(m.profit)) == approx((50, 900))
    assert values(m.market.output) == approx([120, 0, 30], abs=1e-6)
    assert pyo.value(m.price["city"]) == approx(50)


def test_charging_with_a_congestion_price():
    m = charging.build("priced")
    solve(m)
    assert (m.tariff.value, pyo.value(m.profit)) == approx((25, 75), abs=1e-4)
    assert [feeder.price for feeder in m.feeder.values()] == approx([10, 0], abs=1e-4)


def test_charging_with_allocations():
    m = charging.build("allocated")
    solve(m)
    assert (m.tariff.value, pyo.value(m.profit)) == approx((22, 192), abs=1e-4)
    assert list(m.feeder["evening"].allocation.values()) == approx([4, 4, 4], abs=1e-6)


@pytest.mark.parametrize("tolled", [None, [(2, 3)]])
def test_tolls_undo_the_paradox(tolled):
    m = tolls.build(read_network(tolls.NETWORK), read_trips(tolls.TRIPS), tolled)
    bh.equilibrium(m)
    assert pyo.value(m.total_time) == approx(124_000)
    solve(m)
    assert values(m.volume) == approx([1150, 850, 300, 850, 1150], abs=0.1)
    assert pyo.value(m.total_time) == approx(109_550)
    if tolled:
        assert values(m.toll) == approx([0, 0, 11.5, 0, 0], abs=1e-3)


def test_tolls_on_parallel_roads_with_a_quartic_delay():
    """Marginal times are equal where 1 + 5 v^4 = 6, so v = 1; the toll is then 6 - 2."""
    m = tolls.build(Network([Link(1, 2, 1, 1, 1, 4), Link(1, 2, 0, 6, 0, 4)]), {(1, 2): 3})
    solve(m)
    assert values(m.volume) == approx([1, 2], abs=1e-4)
    assert m.toll[0].value - m.toll[1].value == approx(4, abs=1e-3)


@pytest.mark.parametrize(("first_through_node", "time"), [(1, 2), (3, 9)])
def test_no_route_crosses_a_zone(first_through_node, time):
    links = [Link(*ends, 1, time, 0, 1) for *ends, time in [(1, 2, 1), (2, 3, 1), (1, 3, 9)]]
    m = tolls.build(Network(links, first_through_node), {(1, 3): 1})
    bh.equilibrium(m)
    assert pyo.value(m.total_time) == approx(time)


def test_tolls_refuse_what_the_network_lacks():
    network = read_network(tolls.NETWORK)
    with pytest.raises(ValueError, match="from 4 to 1, but no route"):
        tolls.build(network, {(4, 1): 5})
    with pytest.raises(ValueError, match="no link 3-2"):
        tolls.build(network, {(1, 4): 5}, tolled=[(3, 2)])


def test_tolls_print_nothing_that_was_not_found(capsys):
    with pytest.raises(SystemExit, match="time limit"):
        tolls.main(["--time-limit", "0"])
    assert capsys.readouterr().out == ""


def test_a_community_is_seeded_and_has_no_twins():
    large, small = demand_response.community(10_000, 24), demand_response.community(3, 24)
    assert len(np.unique(large.demand, axis=0)) == len(np.unique(large.battery)) == 10_000
    assert large.demand.min() > 0
    assert np.array_equal(large.demand[:3], small.demand)
    assert not np.allclose(small.demand, demand_response.community(3, 24, seed=1).demand)


def test_a_rank_builds_its_own_buildings_and_the_whole_leader():
    m = demand_response.build(demand_response.community(5, 2), own=[1, 4])
    assert (list(m.building), len(m.dso.share)) == ([1, 4], 5)
    assert isinstance(m.total, bh.Aggregate)


def test_demand_response_for_one_hour():
    """Prices stop at the regulator's limit. A cap on purchases would only lower the revenue."""
    data = demand_response.Community(
        np.array([[70.0], [50]]), np.array([20.0, 30]), np.full(1, 360)
    )
    m = demand_response.build(data)
    solve(m)
    assert pyo.value(m.dso.revenue) == approx((0.075 + 1e-3 * 70) * 70)


def test_demand_response_is_the_minimum_of_the_games_potential():
    data = demand_response.community(2, 6)
    m = demand_response.build(data)
    solve(m)
    c0, c1, share = values(m.dso.c0), values(m.dso.c1), values(m.dso.share)
    assert c0.mean() <= 0.075 + 1e-9 and c1.mean() <= 1e-3 + 1e-11 and share.sum() == approx(1)

    def potential(flat):
        buy = flat.reshape(2, 6)
        load, wear = buy.sum(axis=0), demand_response.WEAR * ((buy - data.demand) ** 2).sum()
        return 1e3 * (c0 @ load + c1 @ (load**2 + (buy**2).sum(axis=0)) / 2 + wear)

    def room(flat):
        drawn = np.cumsum(data.demand - flat.reshape(2, 6), axis=1)
        return np.r_[drawn, data.battery[:, None] - drawn].ravel()

    caps = [(0, cap + 1e-7) for cap in np.outer(share, data.grid).ravel()]
    rules = {"type": "ineq", "fun": room}
    best = minimize(potential, data.demand.ravel(), bounds=caps, constraints=rules, tol=1e-10)
    bought = np.concatenate([values(b.buy) for b in m.building.values()])
    assert bought == approx(best.x, abs=0.01)


def test_profiles_go_in_and_a_schedule_and_a_picture_come_out(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    loads, schedule, picture = (tmp_path / name for name in ("in.csv", "a/out.csv", "b/day.png"))
    loads.write_text("hour;=cmd();Café\n0;10,5;4\n1;20;5\n2;30;6,5\n", encoding="utf-8")
    files = ["--profiles", loads, "--schedule", schedule, "--picture", picture]
    assert demand_response.main(["--hours", "3", *map(str, files)]) == 0
    header, *rows = csv.reader(schedule.read_text(encoding="utf-8-sig").splitlines())
    assert header == ["hour", "price", "'=cmd()", "Café"]
    table = np.array(rows, dtype=float)
    assert table[:, 2:].sum(axis=0) == approx([60.5 / 2, 15.5 / 2])  # batteries cover 1.5 hours
    assert f"Revenue: {table[:, 1] @ table[:, 2:].sum(axis=1):.2f}" in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit, match="has 2 buildings"):
        demand_response.main(["--hours", "3", "--buildings", "5", "--profiles", str(loads)])
    with pytest.raises(SystemExit, match="has 3 hours, and 24 are needed"):
        demand_response.main(["--profiles", str(loads)])


@pytest.mark.parametrize(
    ("model", "arguments", "expected"),
    [
        (example1, None, "cost: -1.4000"),
        (bidding, None, "profit: 900.00"),
        (charging, None, "tariff 22.00, profit 192.00"),
        (cournot, ["--firms", "3"], "of 3 firms"),
    ],
)
def test_a_model_reports_its_answer(model, arguments, expected, capsys):
    model.main(*[arguments] * bool(arguments))
    output = capsys.readouterr().out
    assert expected in output and "Verified" in output


def script(folder, name, *arguments, launcher=()):
    command = [*launcher, sys.executable, str(ROOT / "models" / name), *arguments]
    environment = os.environ | {"PYTHONPATH": str(Path(bh.__file__).parent.parent)}
    run = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_the_tolls_script_runs_from_any_folder(tmp_path):
    assert "109550.0, and 124000.0 without" in script(tmp_path, "tolls.py", "--tolled", "2-3")


def test_demand_response_under_mpi_prints_the_revenue_of_a_closed_form(tmp_path):
    """Batteries cover 3/4 of the second hour, in which both prices are at their highest."""
    if not (find_spec("mpi4py") and (mpiexec := shutil.which("mpiexec"))):
        pytest.skip("needs the extra mpi")
    (tmp_path / "loads.csv").write_text("hour,a,b,c\n0,0,0,0\n1,40,100,60\n")
    arguments = ["--profiles", "loads.csv", "--hours", "2"]
    shared = script(tmp_path, "demand_response.py", *arguments, launcher=[mpiexec, "-n", "2"])
    assert shared.count("Verified") == 1
    assert f"Revenue: {(0.1 + 1.5e-3 * 50) * 50:.2f} " in shared
