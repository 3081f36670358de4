"""The price maker earns what closed forms, and a search over its offers, say that it can."""

import numpy as np
import pyomo.environ as pyo
import pytest
from bakery import solve
from pytest import approx
from scipy.optimize import linprog

import pyomo_bighype as bh
from models import bidding
from models.bidding import Battery, Plant
from models.files.matpower import Grid, Line, Unit, read_case

# 100 MW at 10 behind a line that never fills, and 100 MW at 50 beside a load of 150 MW.
TOWN = Grid(
    {1: 0, 2: 150}, [Unit(1, 1, 0, 100, 10), Unit(2, 2, 0, 100, 50)], [Line(1, 2, 0.1, -900, 900)]
)


def profit(m):
    solve(m)
    return pyo.value(m.profit)


def test_the_three_buses_as_a_grid():
    units = [Unit(1, 1, 0, 200, 10), Unit(2, 2, 0, 200, 30), Unit(3, 3, 0, 60, 20)]
    lines = [Line(1, 3, 1, -80, 80), Line(1, 2, 1, -150, 150), Line(2, 3, 1, -150, 150)]
    m = bidding.build(Grid({1: 0, 2: 0, 3: 150}, units, lines), own=[3], price_cap=100)
    assert profit(m) == approx(24 * 900)
    assert pyo.value(m.price[0, 3]) == approx(50)


def test_an_offer_against_a_quadratic_rival():
    """The price is 10 + 0.2 (150 - q), so the profit (20 - 0.2 q) q - 0.05 q^2 peaks at q = 40."""
    grid = TOWN._replace(units=[Unit(1, 1, 0, 300, 10, 0.1), Unit(2, 2, 0, 100, 20, 0.05)])
    m = bidding.build(grid, own=[2])
    assert profit(m) == approx(24 * 400)
    assert pyo.value(m.output[0, 1]) == approx(40, abs=1e-3)


@pytest.mark.parametrize(("rent", "built"), [(0, 1), (100, 25 / 40), (400, 0)])
def test_a_battery_buys_no_more_than_keeps_the_night_cheap(rent, built):
    m = bidding.build(TOWN, batteries=[Battery(2, 40, 1000, rent)], load=[0.5, 1])
    assert profit(m) == approx(max(25 * (12 * (50 * 0.92**2 - 10) - rent), 0), abs=1e-4)
    assert m.battery_built[0].value == approx(built, abs=1e-6)


def test_an_investor_stops_short_of_lowering_the_price():
    m = bidding.build(TOWN, plants=[Plant(2, 100, 20, 240)])
    assert profit(m) == approx(50 * (24 * 30 - 240))


@pytest.mark.parametrize("solver", ["bighype", "bighype.mip"])
def test_whole_plants(solver):
    pytest.importorskip("pyscipopt")
    m = bidding.build(TOWN, plants=[Plant(2, 100, 20, 240), Plant(2, 40, 20, 300)], whole=True)
    pyo.SolverFactory(solver).solve(m)
    assert [built.value for built in m.plant_built.values()] == approx([0, 1])
    assert pyo.value(m.profit) == approx(40 * (24 * 30 - 300))


def test_a_rivals_ramp_limit_leaves_the_peak_to_the_producer():
    """The rival gets from 75 MW to 100 MW, and the other 50 MW fetch the cap."""
    grid = TOWN._replace(units=[Unit(1, 1, 0, 200, 10), Unit(2, 2, 0, 1200, 20)])
    m = bidding.build(grid, own=[2], load=[0.5, 1], ramp=25 / 200 / 12, price_cap=100)
    assert profit(m) == approx(12 * 50 * (100 - 20))


def test_islands_a_phase_shift_and_a_minimum_output():
    """Of two equal lines, the one shifted by 4 carries 4 / 0.1 = 40 MW less than the other."""
    lines = [Line(1, 2, 0.1, -900, 900), Line(1, 2, 0.1, -900, 900, 4), Line(3, 4, 0, -30, 30)]
    units = [Unit(1, 1, 0, 200, 10), Unit(2, 2, 60, 100, 50), Unit(3, 3, 0, 50, 5)]
    m = bidding.build(Grid({1: 0, 2: 180, 3: 0, 4: 80}, units, lines), own=[1], load=[0.5])
    bh.equilibrium(m)
    assert [flow.value for flow in m.market[0].flow.values()] == approx([50, 10, 30])
    assert [pyo.value(m.price[0, bus]) for bus in m.buses] == approx([10, 10, 5, 500])


def test_the_shipped_case_against_a_search_over_the_offer():
    grid = read_case(bidding.CASE)
    own = next(k for k, unit in enumerate(grid.units) if unit.generator == 4)
    at = np.eye(6)[:, [unit.bus - 1 for unit in grid.units]]
    ends = np.array([np.eye(6)[a - 1] - np.eye(6)[b - 1] for a, b, *_ in grid.lines])
    flow = ends / np.array([[line.reactance] for line in grid.lines])
    limits = np.hstack([np.zeros((len(flow), len(grid.units))), flow])

    def earned(offer):
        market = linprog(
            [offer if k == own else unit.cost for k, unit in enumerate(grid.units)] + [0] * 6,
            np.vstack([limits, -limits]),
            2 * [line.highest for line in grid.lines],
            np.hstack([at, -ends.T @ flow]),
            list(grid.load.values()),
            [(unit.minimum, unit.capacity) for unit in grid.units] + [(None, None)] * 6,
        )
        return 24 * (market.eqlin.marginals[4] - 36) * market.x[own]

    best = max(map(earned, np.arange(36, 100, 0.25) - 1e-6))
    assert best * (1 - 1e-9) <= profit(bidding.build(grid, own=[4])) <= 1.01 * best


def test_the_script_prints_and_draws_a_day(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    picture = tmp_path / "a" / "day.png"
    bidding.main(f"--own 4 --plant 6:50:30:9000 --periods 2 --picture {picture}".split())
    output = capsys.readouterr().out
    assert output.splitlines()[2].split()[:2] == ["12.00", "600.00"]
    assert "New plant at bus 6: 0.0 MW" in output and "Verified" in output
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--own 9", "no generator 9"),
        ("--battery 7:1:1", "no bus 7"),
        ("--plant 6:-5:1:1", "at least 0"),
        ("--periods 2", "owns nothing"),
        ("--own 1 --case missing.m", "cannot be read"),
    ],
)
def test_the_script_refuses_what_the_grid_lacks(arguments, message):
    with pytest.raises(SystemExit, match=message):
        bidding.main(arguments.split())
