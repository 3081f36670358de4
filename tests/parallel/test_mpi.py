"""Real MPI ranks on this machine. `mpi_program.py` is the program that they run."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import mpi_cases
import numpy as np
import pyomo.environ as pyo
import pytest
from mpi_cases import BASES, CAPS, COSTS, DEMAND
from mpi_faults import REFUSALS

import pyomo_bighype as bh

ROOT = Path(__file__).parents[2]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="needs pyomo-bighype[mpi]"
)
any_size = pytest.mark.parametrize("size", [1, 2, 3])
several = pytest.mark.parametrize("size", [2, 3])

# Firm i sells price - COSTS[i], so 6 price = REACH - x, and the leader's best x is REACH / 2.
REACH = DEMAND - sum(BASES) + sum(COSTS)


def launch(size, *arguments, seconds=600):
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")]),
        "OPENBLAS_NUM_THREADS": "2",
        "MPIEXEC_TIMEOUT": str(seconds),
    }
    command = [MPIEXEC, "-n", str(size), sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=environment, cwd=ROOT, capture_output=True, text=True, timeout=seconds + 30
    )


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """`ranks(size, case)` is what each rank returned. One launch runs all cases of a size."""

    @cache
    def run(size):
        folder = tmp_path_factory.mktemp("ranks")
        return folder, launch(size, "tests/mpi_program.py", folder)

    def results(size, case):
        folder, done = run(size)
        assert done.returncode == 0, done.stdout + done.stderr
        found = [json.loads((folder / f"{k}.json").read_text())[case] for k in range(size)]
        for result in found:
            assert not (isinstance(result, dict) and "crash" in result), result["crash"]
        return found

    return results


def common(results, key=None):
    """What all ranks hold, to the last bit."""
    values = [result if key is None else result.get(key, result) for result in results]
    assert all(value == values[0] for value in values), values
    return values[0]


def sales(results):
    owned = sorted((int(i), y) for result in results for i, y in result["y"].items())
    assert [i for i, _ in owned] == list(range(len(COSTS)))
    return [y for _, y in owned]


def check_market(results, x, price, tolerance=1e-3):
    assert common(results, "ending")[0] == "locallyOptimal"
    assert common(results, "verified") is True
    assert common(results, "x") == pytest.approx(x, rel=tolerance)
    assert sales(results) == pytest.approx(price - np.array(COSTS), abs=10 * tolerance)


@any_size
@pytest.mark.parametrize(
    "case",
    [
        "round_robin",
        "all_on_the_last_rank",
        "one_firm_on_the_first_rank",
        "solved_twice",
        "large_numbers_on_one_rank",
        "projected_pseudo_gradient",
        "projected_pseudo_gradient_beside_an_empty_rank",
    ],
)
def test_any_split_finds_the_closed_form(ranks, size, case):
    results = ranks(size, case)
    check_market(results, REACH / 2, REACH / 12)
    for result in results:  # the Aggregate's value is the whole sum on every rank
        assert result["profit"] == pytest.approx(REACH**2 / 24, rel=1e-6)


@several
def test_a_later_solve_without_comm_sees_a_plain_expression(ranks, size):
    for rank, result in enumerate(ranks(size, "alone_afterwards")):
        costs = COSTS[rank::size]
        reach = DEMAND - sum(BASES[rank::size]) + sum(costs)
        assert result["profit"] == pytest.approx(reach**2 / 4 / (len(costs) + 1), rel=1e-6)


@several
def test_kinks_definitions_and_a_curved_cap(ranks, size):
    """The leader stays on its kink. The cap holds the total at 15, where each sells 4.3 - cost."""
    results = ranks(size, "kinks_definitions_and_a_curved_cap")
    check_market(results, 10, 4.3)
    assert common(results, "price") == pytest.approx((15.5 - 4.3) / 30, rel=1e-4)
    assert max(abs(error) for result in results for error in result["errors"]) < 1e-8


@any_size
def test_the_leader_constrains_an_aggregate(ranks, size):
    price = (20 - sum(BASES) + sum(COSTS)) / 5
    check_market(ranks(size, "leader_limits_the_total"), REACH - 6 * price, price)


@any_size
def test_a_priced_constraint_clears_over_all_ranks(ranks, size):
    # With 10 sold, price = top - x, the firms net `net`, and the leader earns x price + 2 toll.
    top, net = DEMAND - sum(BASES) - 10, (10 + sum(COSTS)) / 5
    x, results = (top - 2) / 2, ranks(size, "priced")
    check_market(results, x, net)
    assert common(results, "price") == pytest.approx(top - x - net, rel=1e-3)
    assert common(results, "dual") == common(results, "price")


@any_size
def test_the_leader_allocates_among_all_ranks(ranks, size):
    results = ranks(size, "allocated")
    assert common(results, "ending")[0] == "locallyOptimal"
    assert common(results, "verified") is True
    y = sales(results)
    assert [common(results, "x"), sum(y[::2]), sum(y[1::2])] == pytest.approx([10, 6, 2], rel=1e-4)
    for result in results:  # each rank lists its own firms, which use all that they get
        assert result["parts"] == pytest.approx(result["y"], abs=1e-4)
    # With parts of 0.5, 0.6, ... the even firms sell 2.1, and the odd ones 1.4.
    names, slopes = zip(*common(results, "slopes"))
    assert names == ("x", *(f"cap.allocation[firm[{i}]]" for i in range(5)))
    assert slopes[1:] == pytest.approx([13.8, 7.2, 13.8, 7.2, 13.8], rel=1e-6)


@any_size
def test_the_leader_earns_the_multipliers_of_all_ranks(ranks, size):
    results, top = ranks(size, "rents"), DEMAND - sum(BASES) - sum(CAPS)
    x = (top - sum(CAPS)) / 2  # the rent falls by sum(CAPS) for each unit of x
    margins = top - x - np.array(COSTS) - CAPS
    assert common(results, "ending")[0] == "locallyOptimal"
    assert common(results, "verified") is True
    assert common(results, "x") == pytest.approx(x, rel=1e-4)
    for result in results:
        assert result["rent"] == pytest.approx(margins @ CAPS, rel=1e-4)
        assert result["duals"] == pytest.approx({i: margins[int(i)] for i in result["y"]}, rel=1e-4)
    assert "firm[3].cap_dual" in common(results, "violated")


@any_size
def test_a_bound_on_one_ranks_multiplier_binds_all(ranks, size):
    results, price = ranks(size, "bounded_multiplier"), 5 + COSTS[3] + CAPS[3]
    assert common(results, "verified") is True
    assert common(results, "x") == pytest.approx(DEMAND - sum(BASES) - sum(CAPS) - price, rel=1e-5)
    rent = (price - np.array(COSTS) - CAPS) @ CAPS
    assert [result["rent"] for result in results] == pytest.approx([rent] * size, rel=1e-4)


@any_size
def test_followers_with_curves_kinks_and_definitions(ranks, size):
    results, reach = ranks(size, "curved_and_kinked"), DEMAND - sum(BASES) - 4 + COSTS[4]
    assert common(results, "ending")[0] == "locallyOptimal"
    assert common(results, "verified") is True
    assert common(results, "x") == pytest.approx(reach / 2, rel=1e-3)
    assert sales(results) == pytest.approx([1, 1, 1, 1, reach / 4 - COSTS[4]], rel=1e-3)


@any_size
def test_priced_constraints_cut_off_the_leaders_decisions(ranks, size):
    results = ranks(size, "markets_limit_the_leader")
    assert common(results, "ending")[0] == "locallyOptimal"
    assert common(results, "verified") is True
    assert common(results, "x") == pytest.approx(12 - 3 - sum(BASES), rel=1e-5)
    status, message = common(ranks(size, "markets_in_conflict"))
    assert status == "infeasible"
    assert "'quota'" in message
    assert "'cap'" in message


@any_size
def test_equilibrium_hypergradient_and_verify(ranks, size):
    results, y = ranks(size, "analysis"), (REACH - 7) / 6 - np.array(COSTS)
    assert sales(results) == pytest.approx(y, rel=1e-8)
    assert [result["costs"] for result in results] == pytest.approx([y @ COSTS] * size, rel=1e-8)
    assert common(results, "slope") == pytest.approx((REACH - 14) / 6, rel=1e-6)
    assert common(results, "verified") is True
    assert common(results, "deviating") == [False, pytest.approx(0.5**2, rel=1e-6), True]


@several
def test_costs_that_are_not_quadratic(ranks, size):
    results = ranks(size, "curved_demand")
    y = np.array(sales(results))
    total = 7 + sum(BASES) + y.sum()
    assert y == pytest.approx(np.maximum(total - np.array(COSTS) * total**2 / 200, 0), abs=1e-6)
    assert common(results, "ok") is True


@several
def test_a_constant_that_may_be_meant_once_gets_a_note(ranks, size):
    (note,) = common(ranks(size, "equal_constants"))
    assert "Aggregate 'total' holds the constant 2 on every rank" in note


@any_size
def test_a_followers_own_sums_stay_its_own(ranks, size):
    weight = sum(1 / (3 + 2 / plants) for plants in (20, 21, 22))
    assert ranks(size, "long_own_sums") == pytest.approx([3 * weight / (1 + weight)] * size)


@several
def test_demand_response_agrees_with_one_rank(ranks, size):
    results, (alone,) = ranks(size, "buildings"), ranks(1, "buildings")
    assert common(results, "ending") == alone["ending"]
    assert alone["ending"][0] == "locallyOptimal"
    assert common(results, "verified") is True
    assert len(common(results, "x")) == 13
    assert [r["revenue"] for r in results] == pytest.approx([alone["revenue"]] * size, rel=1e-4)
    assert [bool(result["log"]) for result in results] == [True] + [False] * (size - 1)
    assert f"7 followers with 84 variables on {size} ranks" in results[0]["log"]
    assert results[1]["counts"]["bytes sent"] > results[1]["counts"]["exchanges"] > 0


@several
def test_the_kernel_and_lu_share_one_schur_complement(ranks, size):
    results, (alone,) = ranks(size, "kernel_beside_lu"), ranks(1, "kernel_beside_lu")
    assert [result["system"] for result in results[:2]] == ["LockstepKernel", "LuSystem"]
    slopes = np.array(alone["slopes"])
    assert common(results, "slopes") == pytest.approx(slopes, abs=1e-6 * abs(slopes).max())


@any_size
def test_one_followers_cut_binds_all_ranks(ranks, size):
    results = ranks(size, "cut_from_one_rank")
    assert common(results, "verified") is True
    assert common(results, "x") == pytest.approx(10, rel=1e-6)
    status, message = common(ranks(size, "infeasible_on_one_rank"))
    assert status == "infeasible"
    assert "firm[4].room" in message


@several
def test_exchanges_and_threads(ranks, size):
    results = ranks(size, "exchanges")
    total = sum(np.random.default_rng(k).standard_normal(100_000) for k in range(size))
    assert common(results, "sum") == pytest.approx(total @ np.arange(100_000), rel=1e-10)
    assert common(results, "max") == [size - 1, True]
    assert common(results, "gather") == list(range(size))
    assert 800_000 < results[1]["bytes"] < 802_000
    assert common(results, "blas") == 1
    assert sum(result["threads"] for result in results) <= max(size, os.cpu_count())


@several
@pytest.mark.parametrize(
    ("case", "status", "steps"),
    [
        ("time_limit_at_once", "maxTimeLimit", 0),
        ("time_limit_in_local_work", "maxTimeLimit", 0),
        ("time_limit_in_the_search", "maxTimeLimit", 4),
        ("interrupt_by_signal", "userInterrupt", 4),
        ("interrupt_from_the_callback", "userInterrupt", 4),
        ("interrupt_that_reaches_the_others_late", "userInterrupt", 4),
    ],
)
def test_a_stop_on_one_rank_ends_all_alike(ranks, size, case, status, steps):
    result = common(ranks(size, case))
    assert (result["ending"][0], result["steps"]) == (status, steps)
    is_loaded = None not in result["x"]
    assert is_loaded == ("best point is verified" in result["ending"][1]) == (steps > 0)


@several
@pytest.mark.parametrize("case", REFUSALS)
def test_bad_input_raises_one_message_on_all_ranks(ranks, size, case):
    message = common(ranks(size, case))["error"]
    for words in REFUSALS[case].words:
        assert words in message


@pytest.mark.parametrize(
    ("runner", "first_call"),
    [((), "solve(market([comm.rank]), comm)"), (("-m", "mpi4py"), "pass")],
    ids=["after its first call", "earlier, under python -m mpi4py"],
)
def test_a_rank_that_dies_ends_the_others(runner, first_call):
    program = (
        "from mpi4py.MPI import COMM_WORLD as comm; from tests.mpi_cases import market, solve;"
        f"{first_call}; solve(market([comm.rank * 99]), comm)"
    )
    done = launch(2, *runner, "-c", program, seconds=100)
    assert done.returncode != 0  # which code it is depends on the launcher, and on its timing
    assert "IndexError" in done.stderr
    assert "TIMED OUT" not in done.stdout + done.stderr


def test_the_example_runs_under_mpiexec():
    done = launch(2, "models/demand_response.py", "--buildings=3", "--hours=2")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Revenue") == done.stdout.count("Verified") == 1


def test_comm_must_be_a_communicator():
    m = mpi_cases.market(range(5))
    with pytest.raises(bh.BilevelError, match="Option 'comm' cannot be 2"):
        pyo.SolverFactory("bighype").solve(m, comm=2)
    with pytest.raises(bh.BilevelError, match="comm cannot be 'world'"):
        bh.equilibrium(m, comm="world")
