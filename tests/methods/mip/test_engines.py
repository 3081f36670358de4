"""How the solvers are run: their options in the user's units, their logs and their threads."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh
from pyomo_bighype.methods.mip.engine import Request, Status
from pyomo_bighype.methods.mip.highs import Highs
from pyomo_bighype.methods.mip.program import Label, Program, Row
from pyomo_bighype.numerics.timer import Timer

PACKAGES = {"gurobi": "gurobipy", "highs": "highspy", "scip": "pyscipopt"}
WORTH = np.random.default_rng(0).uniform(100, 900, 14).round()
BEST = max(price * (price <= WORTH).sum() for price in WORTH)


def shop(sense=pyo.maximize):
    """Each buyer takes one unit if it is worth the price. The best price is one buyer's worth."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, 1000)), bh.Follower(range(len(WORTH)))
    for i, f in m.f.items():
        f.y = pyo.Var(bounds=(0, 1))
        f.cost = pyo.Objective(expr=(m.x - WORTH[i]) * f.y)
    m.goal = pyo.Objective(expr=-int(sense) * m.x * sum(f.y for f in m.f.values()), sense=sense)
    return m


def solve(model, solver, options):
    pytest.importorskip(PACKAGES[solver])
    results = pyo.SolverFactory("bighype.mip").solve(
        model, solver=solver, solver_options=options, descent=False, threads=1
    )
    return str(results.solver.termination_condition), results


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(("solver", "name"), [("gurobi", "Cutoff"), ("highs", "objective_bound")])
def test_a_cutoff_is_a_value_of_the_users_objective(solver, name, sense):
    m, best = shop(sense), -int(sense) * BEST
    assert solve(m, solver, {name: 0.99 * best})[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(best)
    assert solve(shop(sense), solver, {name: 1.01 * best})[0] == "maxIterations"


@pytest.mark.parametrize(
    ("solver", "name"),
    [("gurobi", "BestObjStop"), ("highs", "objective_target"), ("scip", "limits/primal")],
)
def test_a_target_that_no_point_reaches_stops_nothing(solver, name):
    assert solve(m := shop(), solver, {name: 1.01 * BEST})[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(BEST)


@pytest.mark.parametrize(
    ("solver", "name"),
    [("gurobi", "MIPGapAbs"), ("highs", "mip_abs_gap"), ("scip", "limits/absgap")],
)
def test_an_absolute_gap_is_in_the_users_units(solver, name):
    status, results = solve(m := shop(), solver, {name: 50})
    assert status == "optimal"
    assert BEST - 1e-3 <= results.problem.upper_bound <= pyo.value(m.goal) + 50


def test_gurobi_writes_its_log_file_and_nothing_else(tmp_path, capfd):
    solve(shop(), "gurobi", {"LogFile": str(tmp_path / "gurobi.log")})
    assert "Optimize a model" in (tmp_path / "gurobi.log").read_text()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("gigabytes", [1e-6, 2e-4])
def test_a_memory_limit_is_a_limit(gigabytes):
    status, results = solve(shop(), "gurobi", {"MemLimit": gigabytes})
    assert status == "maxIterations" and "limit of its solver_options" in results.solver.message


def test_a_thread_that_outlives_the_main_one():
    script = (
        "import threading, pyomo.environ as pyo, kkt_games\n"
        "def work():\n"
        "    threading.main_thread().join()\n"
        "    results = pyo.SolverFactory('bighype.mip').solve(kkt_games.steep()[0])\n"
        "    print(results.solver.termination_condition)\n"
        "threading.Thread(target=work).start()\n"
    )
    root = Path(__file__).parents[3]
    script = f"import sys; sys.path[:0] = {[str(root), str(root / 'tests')]!r}\n{script}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "optimal", done.stderr


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_ctrl_c_stops_highs():
    """A market split problem (Cornuejols and Dawande) of this size takes a solver hours."""
    program, weights = Program(), np.random.default_rng(0).integers(100, size=(7, 60))
    for j in range(60):
        program.add_column(Label("x", j), 0.0, 1.0, True)
    for k, row in enumerate(weights.tolist()):
        terms = {(j,): float(weight) for j, weight in enumerate(row)}
        program.rows.append(Row(terms, sum(row) // 2, sum(row) // 2, Label("leader", k)))
    keyboard = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))

    def say(line):
        if "Presolving" in line and keyboard.ident is None:
            keyboard.start()

    run = Highs(Timer(say=say)).run(Request(program, 0, None, False, None, {}, 1), 60, True)
    assert run.status is Status.INTERRUPTED
