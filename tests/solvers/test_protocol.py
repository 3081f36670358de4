"""The solver behaves as Pyomo's users expect one to, in both of Pyomo's factories."""

import io
import json
import logging
import pickle
import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import pyomo.environ as pyo
import pytest
from bakery import ANSWER, PROFIT, baked, market, snapshot, solve
from pyomo.contrib.solver.common.factory import SolverFactory as CurrentFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pytest import approx

import pyomo_bighype as bh
from models import demand_response

factories = pytest.mark.parametrize(
    "factory", [pyo.SolverFactory, CurrentFactory], ids=["environ", "contrib"]
)
LENIENT = {"raise_exception_on_nonoptimal_result": False}


def starts(results):
    return len({row.start for row in results.extra_info.history})


def test_results_of_the_environ_factory():
    m = market()
    with pyo.SolverFactory("bighype") as solver:
        assert solver.available() and solver.license_is_valid()
        assert ".".join(map(str, solver.version())) == bh.__version__
        results = solver.solve(m)
    assert results.solver.status == pyo.SolverStatus.ok
    assert results.solver.termination_condition == pyo.TerminationCondition.locallyOptimal
    assert results.problem.lower_bound == PROFIT
    assert results.problem.upper_bound == float("inf")  # nothing is proven
    assert "locallyOptimal" in str(results)
    assert baked(m) == ANSWER


def test_results_of_the_contrib_factory():
    m = market()
    results = CurrentFactory("bighype").solve(m)
    assert results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status == SolutionStatus.optimal
    assert results.incumbent_objective == PROFIT
    assert results.objective_bound is None
    assert not results.extra_info.globally_optimal
    assert baked(m) == ANSWER
    text = io.StringIO()
    results.display(ostream=text)
    assert "convergenceCriteriaSatisfied" in text.getvalue()


def on_the_solver(factory, m, options):
    solver = factory("bighype")
    for name, value in options.items():
        setattr(solver.options if factory is pyo.SolverFactory else solver.config, name, value)
    return solver.solve(m)


PLACES = {
    "solve": lambda factory, m, options: factory("bighype").solve(m, **options),
    "factory": lambda factory, m, options: factory("bighype", **options).solve(m),
    "dict": lambda factory, m, options: factory("bighype").solve(m, options=options),
    "factory dict": lambda factory, m, options: factory("bighype", options=options).solve(m),
    "attribute": on_the_solver,
}
places = pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)


@factories
@places
def test_an_option_works_in_every_place(factory, place):
    assert starts(place(factory, market(), {"starts": 2})) == 2


@factories
@places
@pytest.mark.parametrize(("name", "value"), [("strats", 2), ("starts", 0), ("method", "simplex")])
def test_a_bad_option_is_an_error_in_every_place(factory, place, name, value):
    m = market()
    with pytest.raises(ValueError, match=name):
        place(factory, m, {name: value})
    assert baked(m) == [None] * 3


def test_a_misspelt_option_gets_a_suggestion():
    with pytest.raises(bh.BilevelError, match="Did you mean 'starts'"):
        solve(market(), strats=2)


def test_the_nearest_option_wins_and_lasts_for_one_solve():
    solver = pyo.SolverFactory("bighype", starts=1)
    solver.options["starts"] = 2
    assert starts(solver.solve(market(), options={"starts": 3})) == 3
    assert starts(solver.solve(market(), options={"starts": 3}, starts=1)) == 1
    assert starts(solver.solve(market(), options="starts=3 seed=1")) == 3
    assert starts(solver.solve(market(), options_string="starts=3")) == 3
    assert starts(solver.solve(market())) == 2


def test_keywords_meant_for_any_solver_are_accepted(tmp_path):
    m, log = market(), tmp_path / "solve.log"
    solve(m, keepfiles=False, symbolic_solver_labels=True, timelimit=600, logfile=str(log))
    assert baked(m) == ANSWER
    assert "36.125" in log.read_text()


@factories
def test_a_solve_is_silent(factory, capfd, caplog):
    with caplog.at_level(logging.INFO):
        factory("bighype").solve(market())
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


@factories
def test_tee_prints_each_iteration_and_then_a_summary(factory, capfd):
    history = factory("bighype").solve(market(), tee=True).extra_info.history
    lines = capfd.readouterr().out.splitlines()
    rows = [line.split() for line in lines if line.split()[0].isdigit()]
    assert [int(row[0]) for row in rows] == list(range(len(history)))
    assert [float(row[2]) for row in rows] == approx([row.objective for row in history])
    assert "36.125" in lines[-1]


def test_tee_takes_a_stream(capfd):
    stream = io.StringIO()
    solve(market(), tee=stream)
    assert "36.125" in stream.getvalue()
    assert capfd.readouterr().out == ""


def test_no_time_at_all_loads_nothing():
    m = market()
    before = snapshot(m)
    results = pyo.SolverFactory("bighype").solve(m, time_limit=0)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert "time limit" in results.solver.message
    with pytest.raises(NoOptimalSolutionError, match="time limit"):
        CurrentFactory("bighype").solve(m, time_limit=0)
    results = CurrentFactory("bighype").solve(m, time_limit=0, **LENIENT)
    assert results.termination_condition == TerminationCondition.maxTimeLimit
    with pytest.raises(NoSolutionError):
        results.solution_loader.load_vars()
    assert snapshot(m) == before


def interrupt(iteration):
    if iteration.number == 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "condition"),
    [({"max_iterations": 2}, "maxIterations"), ({"callback": interrupt}, "userInterrupt")],
)
def test_a_stopped_solve_loads_a_verified_point(options, condition):
    m = demand_response.build(demand_response.community(3, 12))
    results = pyo.SolverFactory("bighype").solve(m, starts=1, **options)
    assert str(results.solver.termination_condition) == condition
    assert not pyo.check_optimal_termination(results)
    assert bh.verify(m).ok


def with_duals():
    m = market()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_load_from_loads_what_the_solve_held_back():
    m = with_duals()
    before = snapshot(m)
    results = solve(m, load_solutions=False)
    assert snapshot(m) == before
    m.solutions.load_from(results)
    assert baked(m) == ANSWER
    assert m.dual[m.shop["north"].oven] == approx(1.25)


@pytest.mark.parametrize("sharing", ["allocated", "priced"])
def test_load_from_restores_allocations_and_prices(sharing):
    m = market()
    m.flour = bh.SharedConstraint(expr=m.loaves[1] + m.loaves[2] <= 2, sharing=sharing)
    m.chain.profit.expr += 20 * m.loaves[2]
    m.solutions.load_from(solve(m, load_solutions=False))
    assert bh.verify(m).ok


def test_store_to_saves_a_loaded_solution_even_from_a_clone():
    m = with_duals()
    results = solve(m)
    pickle.loads(pickle.dumps(m.clone())).solutions.store_to(results)
    assert results.solution.variable["shop[south].loaves"]["Value"] == approx(2.25)
    assert results.solution.constraint["shop[north].oven"]["Dual"] == approx(1.25)


def test_a_block_of_a_larger_model_is_solved_alone():
    outer = pyo.ConcreteModel()
    outer.year = pyo.Block([1, 2], rule=lambda b, year: market())
    solve(outer.year[1])
    assert (baked(outer.year[1]), baked(outer.year[2])) == (ANSWER, [None] * 3)


def test_the_solution_loader_reads_without_loading():
    m = with_duals()
    loader = CurrentFactory("bighype").solve(m, load_solutions=False).solution_loader
    assert list(loader.get_vars(list(m.loaves.values())).values()) == ANSWER
    assert loader.get_duals()[m.shop["north"].oven] == approx(1.25)
    loader.load_vars([m.chain.loaves])
    assert baked(m) == [approx(8.5), None, None]
    loader.load_solution()
    assert baked(m) == ANSWER
    assert len(m.dual) == 1


def test_only_an_importing_suffix_is_filled():
    m = market()
    m.dual = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    solve(m)
    assert len(m.dual) == 0


RELATIONS = {
    "upper": lambda y, side: y[1] + 2 * y[2] <= side,
    "lower": lambda y, side: -y[1] - y[2] >= side,
    "equal": lambda y, side: y[1] - y[2] == side,
    "range, top": lambda y, side: (-9, y[1] + y[2], side),
    "range, bottom": lambda y, side: (side, y[1] - 2 * y[2], 9),
    "slack": lambda y, side: y[1] >= side,
}


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("relation", RELATIONS.values(), ids=RELATIONS)
def test_a_dual_is_the_derivative_of_the_followers_objective(relation, sense):
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.side = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(bounds=(0, 3))
    m.f = bh.Follower()
    m.f.y = y = pyo.Var([1, 2])
    m.f.row = pyo.Constraint(expr=relation(y, m.side))
    cost = 50 * (y[1] - m.x) ** 2 + 20 * (y[2] - 4) ** 2
    m.f.goal = pyo.Objective(expr=int(sense) * cost, sense=sense)
    m.goal = pyo.Objective(expr=(m.x - 2) ** 2)
    multiplier = bh.dual_of(m.f.row)
    solve(m, starts=1)
    dual, ends = m.dual[m.f.row], []
    assert multiplier.value == dual
    for m.side in (0.999, 1.001):
        bh.equilibrium(m)
        ends.append(pyo.value(m.f.goal))
    assert dual == approx((ends[1] - ends[0]) / 0.002, abs=1e-4)


def two_valleys(start):
    """The follower copies x. The leader's cost is 0 at y = -1, and has a poorer valley near 1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 2), initialize=start)
    m.f = bh.Follower()
    m.f.y = pyo.Var()
    m.f.cost = pyo.Objective(expr=(m.f.y - m.x) ** 2)
    m.cost = pyo.Objective(expr=(m.f.y + 1) ** 2 * ((m.f.y - 1) ** 2 + 0.01))
    return m


POORER = (1 + 0.98**0.5) / 2  # the larger root of 2 y^2 - 2 y + 0.01


@pytest.mark.parametrize(("start", "end"), [(-1.1, -1), (1.1, POORER)])
def test_the_models_values_are_the_start(start, end):
    m, seen = two_valleys(start), []
    solve(m, starts=1, callback=seen.append)
    assert seen[0].x == approx([start])
    assert m.x.value == approx(end, abs=1e-5)


def test_more_starts_list_the_local_optima():
    m = two_valleys(1.1)
    best, other = solve(m, starts=8).extra_info.local_optima
    assert (m.x.value, best.x[m.x], other.x[m.x]) == approx((-1, -1, POORER), abs=1e-5)
    other.load()
    assert pyo.value(m.cost) == approx(other.objective)


def test_a_seed_repeats_a_solve():
    def path(seed):
        results = solve(two_valleys(None), starts=3, seed=seed)
        return [row.objective for row in results.extra_info.history]

    assert path(1) == path(1) != path(2)


@factories
def test_the_callback_sees_the_history_as_it_is_made(factory):
    seen = []
    history = factory("bighype").solve(market(), callback=seen.append).extra_info.history
    assert [row._replace(x=None) for row in seen] == history
    assert [row.time for row in history] == sorted(row.time for row in history)
    assert all(0 <= row.x[0] <= 20 for row in seen)
    assert sum(row.inner_iterations for row in history) > 0


def test_an_error_in_the_callback_reaches_the_caller():
    m = market()
    with pytest.raises(ZeroDivisionError):
        solve(m, callback=lambda iteration: iteration.number // 0)
    assert baked(m) == [None] * 3


def test_results_can_be_pickled_for_another_process():
    results = pickle.loads(pickle.dumps(solve(market())))
    assert pyo.check_optimal_termination(results)
    assert results.extra_info.local_optima[0].objective == PROFIT


def test_the_pyomo_command_solves_a_model_file(tmp_path):
    (tmp_path / "bread.py").write_text(
        f"import sys\nsys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
        "from bakery import market\nmodel = market()\n"
    )
    main = "from pyomo.scripting.pyomo_main import main_console_script as m; exit(m())"
    options = ["--solver=bighype", "--solver-options=starts=2", "--save-results=out.json"]
    command = [sys.executable, "-c", main, "solve", *options, "--json", "bread.py"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stdout + run.stderr
    solution = json.loads((tmp_path / "out.json").read_text())["Solution"][1]
    assert solution["Variable"]["chain.loaves"]["Value"] == approx(8.5)
    assert solution["Objective"]["chain.profit"]["Value"] == PROFIT
    assert "Status: locallyOptimal" in run.stdout


def test_the_import_registers_the_solver_and_loads_nothing_heavy():
    heavy = ["numba", "casadi", "osqp", "gurobipy", "pyscipopt", "mpi4py", "matplotlib"]
    script = (
        "import sys, pyomo_bighype\n"
        f"print([name for name in {heavy} if name in sys.modules])\n"
        "import pyomo.environ as pyo\n"
        "print(pyo.SolverFactory('bighype').available())\n"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.splitlines() == ["[]", "True"], run.stderr


def test_both_interfaces_say_which_they_are():
    found = [
        factory("bighype").api_version().name for factory in (pyo.SolverFactory, CurrentFactory)
    ]
    assert found == ["V1", "V2"]


@factories
@pytest.mark.parametrize("copy", [lambda solver: pickle.loads(pickle.dumps(solver)), deepcopy])
def test_a_copy_of_a_solver_keeps_its_options(factory, copy, capfd):
    solver = factory("bighype", seed=3, tee=True)
    (solver.options if factory is pyo.SolverFactory else solver.config).starts = 2
    twin = copy(solver)
    assert starts(twin.solve(m := market())) == 2 and twin.config.seed == 3
    assert baked(m) == ANSWER and "36.125" in capfd.readouterr().out
    twin.config.seed = 4
    assert solver.config.seed == 3


def test_the_results_count_the_whole_model():
    m = market()
    m.quota = pyo.Constraint(expr=(1, m.chain.loaves, 15))
    m.unused = pyo.Constraint(expr=m.chain.loaves <= 0)
    m.unused.deactivate()
    found = solve(m).problem
    assert (found.number_of_constraints, found.number_of_objectives) == (2, 3)
    assert (found.number_of_variables, found.number_of_continuous_variables) == (3, 3)
    assert (found.number_of_integer_variables, found.number_of_binary_variables) == (0, 0)


def test_a_solution_is_found_by_its_id():
    m = market()
    loader = CurrentFactory("bighype").solve(m, load_solutions=False).solution_loader
    with loader.solution(*loader.get_solution_ids()) as solution:
        solution.load_vars()
    assert baked(m) == ANSWER
    with pytest.raises(ValueError, match="no solution 1"):
        loader.solution(1)
