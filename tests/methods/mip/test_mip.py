"""`SolverFactory("bighype.mip")`: its answers, and what it says about them."""

import io
import os
import signal
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from kkt_games import (
    GAMES,
    allocated,
    bidding,
    cournot,
    one_follower,
    priced,
    steep,
    toll,
    two_valleys,
    values,
)
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_bighype as bh
from models.demand_response import build, community
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.methods.mip import gurobi as mip_gurobi
from pyomo_bighype.methods.mip.engine import Request
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.scip import Scip
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.solvers import mip

pytest.importorskip("gurobipy")
pytest.importorskip("pyscipopt")


def solve(model, **options):
    results = pyo.SolverFactory("bighype.mip").solve(model, **options)
    return str(results.solver.termination_condition), results


@pytest.mark.parametrize(
    ("solver", "form", "descent"),
    [
        ("gurobi", "auto", True),
        ("gurobi", "sos1", False),
        ("scip", "auto", False),
        ("scip", "sos1", False),
    ],
)
@pytest.mark.parametrize("game", GAMES)
def test_known_optima_are_proven_in_silence(game, form, solver, descent, capfd):
    m, optimum = game()
    status, results = solve(m, form=form, solver=solver, descent=descent)
    assert status == "optimal"
    assert pyo.value(m.goal) == pytest.approx(optimum, rel=1e-8)
    assert results.problem.lower_bound == pytest.approx(results.problem.upper_bound, rel=1e-4)
    assert results.extra_info.solver.lower() == solver
    assert bh.verify(m).ok
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("units", [(1e6, 1e-6, 1e6), (1e-6, 1e6, 1e-6), (1e-6, 1e-6, 1e-6)])
def test_units_do_not_matter(units):
    m, optimum = cournot(*units)
    assert solve(m)[0] == "optimal"
    assert pyo.value(m.goal) == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9])
def test_wide_bounds_hide_no_better_point_and_no_violation(far):
    m, x, y = one_follower(x=(-far, far), y=(0, far))
    m.f.floor = pyo.Constraint(expr=y >= -x)
    m.f.cost, m.goal = pyo.Objective(expr=y), pyo.Objective(expr=y**2 + x)
    assert solve(m)[0] == "optimal"
    assert x.value == pytest.approx(-0.5)

    m, x, y = one_follower(x=(0, far), y=(0, far))
    m.disc = pyo.Constraint(expr=x**2 <= 4)
    m.f.cost, m.goal = pyo.Objective(expr=y), pyo.Objective(expr=3 * y - x)
    assert solve(m)[0] == "optimal"
    assert x.value == pytest.approx(2)


@pytest.mark.parametrize("solver", ["gurobi", "scip"])
def test_a_small_constant_is_never_called_optimal(solver):
    m, _ = two_valleys()
    status, results = solve(m, bigM=(0.5, 4), solver=solver, descent=False)
    assert status in ("locallyOptimal", "noSolution")
    for M in (2, 50):
        m, _ = steep()
        status, results = solve(m, bigM=M, solver=solver)
        assert status == "locallyOptimal" and not results.extra_info.proven
        assert "may be cut off" in results.solver.message
        assert results.problem.upper_bound >= 102
        assert bh.verify(m).ok


def test_a_small_constant_proves_no_infeasibility():
    m, _ = steep()
    m.x.setlb(1.5)
    status, results = solve(m, bigM=2, descent=False)
    assert status == "noSolution" and "may be cut off" in results.solver.message
    assert set(values(m)) == {None}
    assert solve(m, bigM=2)[0] == "locallyOptimal"
    assert pyo.value(m.goal) == pytest.approx(102)


@pytest.mark.parametrize("solver", ["gurobi", "scip"])
@pytest.mark.parametrize("game", [steep, two_valleys, cournot, bidding])
def test_a_huge_constant_is_never_called_optimal(game, solver):
    m, _ = game()
    status, results = solve(m, bigM=1e12, solver=solver, descent=solver == "scip")
    assert status == "locallyOptimal" and "too large" in results.solver.message
    assert bh.verify(m).ok


def test_a_constant_above_the_proven_one_is_proven():
    m, optimum = steep()
    status, results = solve(m, bigM=150)
    assert (status, results.extra_info.form) == ("optimal", "bigm")
    assert pyo.value(m.goal) == pytest.approx(optimum)


@pytest.mark.parametrize("shift", [-1.0, 1.0])
def test_a_bound_that_disagrees_with_the_verified_point_proves_nothing(shift, monkeypatch):
    honest = mip_gurobi.Gurobi.result

    def mistaken(engine):
        run = honest(engine)
        return run._replace(bound=run.bound + shift)

    monkeypatch.setattr(mip_gurobi.Gurobi, "result", mistaken)
    assert solve(cournot()[0], solver="gurobi", descent=False)[0] == "locallyOptimal"
    status, results = solve(cournot()[0])
    assert (status, results.extra_info.solver) == ("optimal", "SCIP")


def test_infeasible_and_unbounded_models_are_left_alone():
    m, _ = cournot()
    m.wish = pyo.Constraint(expr=m.f["b"].y >= 7)
    assert solve(m)[0] == "infeasible"
    assert set(values(m)) == {None}
    m, _ = toll()
    m.f.free.setub(0.5)
    assert solve(m)[0] == "unbounded"
    assert set(values(m)) == {None}


def test_shared_resources_and_duals_are_loaded():
    m, _ = allocated()
    solve(m)
    assert m.pipe.allocation[m.f[3]] == pytest.approx(3)
    m, _ = priced()
    solve(m)
    assert m.pipe.price == pytest.approx(3)
    m, _ = bidding()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, solver="scip")
    assert m.dual[m.f.demand] == bh.dual_of(m.f.demand).value == pytest.approx(5)


@pytest.mark.parametrize("solver", ["gurobi", "scip"])
def test_a_tariff_on_buyers_with_kinks_matches_a_scan_of_the_price(solver):
    """Each buyer takes clip(value - x, 0, most), so the revenue is known at every price."""
    random = np.random.default_rng(0)
    worth, most = random.uniform(2, 10, 12), random.uniform(0.3, 2, 12)
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, 10)), bh.Follower(range(12))
    for i, f in m.f.items():
        f.y = pyo.Var(bounds=(0, most[i]))
        f.cost = pyo.Objective(expr=f.y**2 / 2 + (m.x - worth[i]) * f.y)
    m.goal = pyo.Objective(expr=m.x * sum(f.y for f in m.f.values()), sense=pyo.maximize)
    prices = np.r_[np.linspace(0, 10, 100_001), worth - most]
    best = (prices * np.clip(worth - prices[:, None], 0, most).sum(axis=1)).max()
    status, results = solve(m, solver=solver, form="bigm", descent=False)
    assert status == "optimal"
    assert pyo.value(m.goal) == pytest.approx(best, rel=1e-7)
    assert results.problem.upper_bound == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("form", ["bigm", "sos1"])
@pytest.mark.parametrize(
    ("solver", "options", "accepted"),
    [
        ("gurobi", {"NodeLimit": 0}, "Loaded user MIP start"),
        ("scip", {"limits/nodes": 0}, "feasible solution given by solution candidate storage"),
    ],
)
def test_the_solver_accepts_a_warm_start(solver, options, accepted, form):
    m, log = build(community(1, 4)), io.StringIO()
    pyo.SolverFactory("bighype").solve(m)
    revenue = pyo.value(m.dso.revenue)
    solve(
        m, solver=solver, form=form, warmstart=True, descent=False, solver_options=options, tee=log
    )
    assert accepted in log.getvalue()
    assert pyo.value(m.dso.revenue) >= revenue * (1 - 1e-7)


def test_a_licence_that_is_too_small(monkeypatch):
    import gurobipy

    def refuse(model, callback):
        raise gurobipy.GurobiError(10010, "Model too large for size-limited license")

    class Limited(gurobipy.Model):
        optimize = refuse

    monkeypatch.setattr(gurobipy, "Model", Limited)
    assert solve(bidding()[0])[1].extra_info.solver == "HiGHS"
    status, results = solve(cournot()[0], solver_options={"MIPFocus": 1})
    assert (status, results.extra_info.solver) == ("optimal", "SCIP")
    assert "licence is too small" in results.solver.message
    assert "ran without MIPFocus" in results.solver.message
    with pytest.raises(bh.BilevelError, match=r"licence is too small.*solver='scip'"):
        solve(cournot()[0], solver="gurobi")


def test_missing_solvers(monkeypatch):
    monkeypatch.setattr(mip, "find_spec", lambda name: name == "pyscipopt" or None)
    assert solve(cournot()[0])[1].extra_info.solver == "SCIP"
    monkeypatch.setattr(mip, "find_spec", lambda name: None)
    assert solve(bidding()[0])[1].extra_info.solver == "HiGHS"
    assert not pyo.SolverFactory("bighype.mip", solver="scip").available(False)
    for solver in ("auto", "scip"):
        with pytest.raises(bh.BilevelError, match="pip install"):
            solve(cournot()[0], solver=solver)


def test_scip_survives_many_solves():
    m, x, y = one_follower(x=(0, 1), y=(0, 1))
    m.f.cost, m.goal = pyo.Objective(expr=(y - x) ** 2), pyo.Objective(expr=x**3 - x)
    request = Request(Kkt(read_model(m).game).program, 0.1, None, False, None, {}, 1)
    for _ in range(70):
        assert Scip(Timer()).run(request, 60, False).objective == pytest.approx(
            -2 / 27**0.5, rel=0.1
        )


def test_a_time_limit_without_an_incumbent_loads_nothing():
    m = build(community(1, 8))
    for options in ({"time_limit": 0}, {"solver": "scip", "solver_options": {"limits/time": 0}}):
        assert solve(m, descent=False, **options)[0] == "maxTimeLimit"
        assert set(values(m)) == {None}


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
@pytest.mark.parametrize("solver", ["gurobi", "scip"])
def test_ctrl_c_keeps_the_best_point(solver):
    class Log(io.StringIO):
        timer = None

        def write(self, text):
            if self.timer is None and "resolve" in text:
                self.timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
                self.timer.start()
            return super().write(text)

    m = build(community(1, 8))
    m.dso.share[0].value = 1
    status, _ = solve(
        m, solver=solver, warmstart=True, descent=False, mip_gap=0, time_limit=60, tee=Log()
    )
    assert status == "userInterrupt"
    assert bh.verify(m).ok


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mip_gap": -1}, "mip_gap"),
        ({"gap": 0.1}, "no option 'gap'"),
        ({"solver": "cplex"}, "solver"),
        ({"form": "sos1", "bigM": 5}, "bigM"),
        ({"solver_options": {"MIPFokus": 1}}, "Gurobi has no option 'MIPFokus'"),
        ({"solver": "scip", "solver_options": {"limits/nothing": 1}}, "SCIP has no option"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(bh.BilevelError, match=words):
        solve(cournot()[0], **options)


def test_models_that_it_refuses():
    m, _ = cournot()
    m.goal.expr += pyo.atan(m.x)
    with pytest.raises(bh.BilevelError, match=r"'goal' uses atan\(\)"):
        solve(m)
    m, _ = cournot()
    m.f["a"].profit.sense = pyo.minimize
    with pytest.raises(bh.BilevelError, match=r"f\[a\].*not convex"):
        solve(m)
    assert set(values(m)) == {None}


def test_the_current_interface():
    m, optimum = cournot()
    results = SolverFactory("bighype.mip").solve(m, load_solutions=False)
    assert results.incumbent_objective == pytest.approx(optimum)
    assert results.objective_bound == pytest.approx(optimum, rel=1e-4)
    assert results.extra_info.globally_optimal and m.x.value is None


@pytest.mark.parametrize("solver", ["gurobi", "scip"])
def test_a_tie_that_the_leader_can_follow_for_ever_is_unbounded(solver):
    m, x, y = one_follower(x=(-2, 5), y=(None, 7))  # at x = 1.5 any y is a best reply
    m.f.cost, m.goal = pyo.Objective(expr=(2 * x - 3) * y), pyo.Objective(expr=3 * x + 2 * y)
    assert solve(m, solver=solver)[0] == "unbounded"
