"""The compiled kernel against SciPy's LU, and both against finite differences."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh
from baselines import yardstick
from baselines.families import unlike_plants
from models import demand_response
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.followers.newton.choice import system_for
from pyomo_bighype.followers.newton.exact import exact_equilibrium
from pyomo_bighype.followers.newton.kernel import loading
from pyomo_bighype.followers.newton.kernel.groups import find_groups
from pyomo_bighype.followers.newton.kernel.lockstep import LockstepKernel
from pyomo_bighype.followers.newton.kernel.plan import make_plan
from pyomo_bighype.followers.newton.kernel.system import KernelSystem
from pyomo_bighype.followers.newton.lu_system import LuSystem
from pyomo_bighype.followers.newton.solver import Newton
from pyomo_bighype.followers.newton.system import recentred
from pyomo_bighype.numerics.timer import Timer


def grouped_game(seed, potential, followers=21):
    """Three shapes of follower on two aggregates, with rows of every kind."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 2))
    m.f = bh.Follower(range(followers))
    for i, f in m.f.items():
        f.y = pyo.Var(range(3 + i % 3), bounds=(-1, 1 + random.random()))
        f.cap = pyo.Constraint(expr=f.y[0] <= 0.1 + random.random() * m.x[0])
        f.mix = pyo.Constraint(expr=f.y[1] + random.uniform(1, 2) * f.y[2] >= -0.5 - m.x[1])
        if i % 3:
            f.tie = pyo.Constraint(expr=sum(f.y.values()) == 0.3 * m.x[2])
    m.s = pyo.Expression([0, 1], rule=lambda m, k: sum(f.y[k] for f in m.f.values()) / followers)
    twist = 0.0 if potential else 3.0
    for f in m.f.values():
        own = sum(
            (1 + m.x[2]) * y**2 + 0.1 * pyo.exp(y) - random.normal(0, 3) * y for y in f.y.values()
        )
        pull = (m.s[0] + twist * m.s[1]) * f.y[0] + (m.s[1] - twist * m.s[0]) * f.y[1]
        f.cost = pyo.Objective(expr=own + pull + m.x[0] * f.y[2])
    m.cost = pyo.Objective(expr=(m.s[0] - 1) ** 2 + m.x[1] * m.s[1] + m.f[0].y[2] ** 2)
    return read_model(m).game


def on_kernel(game, threads=None):
    groups, timer = find_groups(game), Timer(threads=threads)
    plans = [(group, make_plan(group.block)) for group in groups]
    return Newton(game, timer, KernelSystem(game, plans, timer))


def hypergradient(newton, x, mu):
    at = newton.solve(x, mu, tolerance=1e-9)
    return at.v, newton.adjoint(at, newton.game.objective.gradient(at.v, np.ones(1)))


@pytest.mark.parametrize("potential", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_and_lu_agree_with_each_other_and_with_differences(seed, potential):
    game, x, mu = grouped_game(seed, potential), np.array([0.7, 0.4, 1.1]), 1e-3
    kernel, lu = on_kernel(game), Newton(game, Timer(), LuSystem(game))
    assert len(find_groups(game)) == 3
    (v, slope), (v_lu, slope_lu) = hypergradient(kernel, x, mu), hypergradient(lu, x, mu)
    assert v == pytest.approx(v_lu, abs=1e-9)
    assert slope == pytest.approx(slope_lu, abs=1e-6)
    ends = [
        [game.objective(hypergradient(lu, x + h, mu)[0])[0] for h in (e, -e)]
        for e in 1e-5 * np.eye(3)
    ]
    assert slope == pytest.approx(np.subtract(*np.transpose(ends)) / 2e-5, abs=1e-5)
    assert exact_equilibrium(kernel, x).y == pytest.approx(exact_equilibrium(lu, x).y, abs=1e-9)


def test_both_systems_take_the_same_full_step():
    game, found = grouped_game(0, False), []
    for newton in (on_kernel(game), Newton(game, Timer(), LuSystem(game))):
        state, x, system = (
            newton.solve(np.ones(3), 1e-2, tolerance=1e-9).state,
            np.zeros(3),
            newton.system,
        )
        newton.linearise(x, state, game.rhs(x))
        step = newton.step(state, 1e-2, 1e-6)
        assert step.blocking > 1  # so some pairs need mending
        places = np.r_[system.y_places, system.multiplier_places, system.slack_places]
        found.append(np.r_[recentred(system, state, step, 1e-2)[places], step[1:6]])
    assert found[0] == pytest.approx(found[1], rel=1e-4, abs=1e-7)


def test_groups_get_the_kernel_and_other_games_do_not():
    def system(model):
        return type(system_for(read_model(model).game, Timer()))

    # A large game loads the kernel, and a middling one then takes it too.
    assert system(demand_response.build(demand_response.community(40, 24))) is KernelSystem
    assert system(demand_response.build(demand_response.community(9, 24))) is LockstepKernel
    assert system(demand_response.build(demand_response.community(2, 24))) is LuSystem
    assert system(unlike_plants(60)) is LuSystem


def test_a_middling_game_has_one_answer_with_and_without_the_kernel(monkeypatch):
    """Its local optima lie 0.1% apart, and other steps would reach another of them."""
    found = []
    for system in (lambda game, timer: LuSystem(game), system_for):
        loading.kernel(Timer())
        monkeypatch.setattr("pyomo_bighype.followers.newton.solver.system_for", system)
        m = demand_response.build(demand_response.community(9, 24))
        pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
        found.append(pyo.value(m.dso.revenue))
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def test_threads_do_not_change_the_answer_and_clarabel_confirms_it():
    data, found = demand_response.community(120, 24), []
    for threads in (1, 2):
        m = demand_response.build(data)
        pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m, threads=threads))
        found.append([[v.value for v in var.values()] for var in (m.dso.c0, m.dso.c1, m.dso.share)])
    assert found[0] == found[1]
    revenue, _ = yardstick.equilibrium(data, *map(np.array, found[0]))
    assert pyo.value(m.dso.revenue) == pytest.approx(revenue, rel=1e-5)


def test_only_a_large_game_compiles_even_where_the_package_cannot_be_written(tmp_path):
    """A file in place of __pycache__ stops writing there, for root too.

    The first process has an empty cache. In the second, a sweep takes the kernel from the cache.
    """
    root = Path(__file__).parents[2]
    for name in ("pyomo_bighype", "models"):
        shutil.copytree(root / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "pyomo_bighype/followers/newton/kernel/__pycache__").touch()
    script = (
        "import pyomo.environ as pyo; from models.demand_response import *\n"
        "from pyomo_bighype.followers.newton.kernel.loading import is_loaded\n"
        "for count in (20, 20, 20, 40):\n"
        "    pyo.SolverFactory('bighype').solve(m := build(community(count, 24)), tee=True)\n"
        "    print('\\n#', is_loaded(), pyo.value(m.dso.revenue))"
    )
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | home
    command = [sys.executable, "-c", script]
    logs = [
        subprocess.check_output(command, cwd=tmp_path, env=environment, text=True) for _ in range(2)
    ]
    assert ["Compiling" in log for log in logs] == [True, False]
    assert all(log.count("Result: local optimum") == 4 for log in logs)
    new, cached = ([row.split() for row in log.splitlines() if row[:1] == "#"] for log in logs)
    assert [row[1] for row in new] == ["False", "False", "False", "True"]
    assert [cached[k][1] for k in (0, 2, 3)] == ["False", "True", "True"]
    assert float(cached[2][2]) == pytest.approx(float(new[2][2]), rel=1e-4)


SOLVE = (
    "import pyomo.environ as pyo; from models.demand_response import build, community\n"
    "def solve(**options):\n"
    "    results = pyo.SolverFactory('bighype').solve(build(community(30, 24)), **options)\n"
    "    return str(results.solver.termination_condition)\n"
)


def last_words(script, **environment):
    command, root = [sys.executable, "-c", SOLVE + script], Path(__file__).parents[2]
    output = subprocess.check_output(command, cwd=root, env=os.environ | environment, timeout=300)
    return output.decode().strip()


def test_a_solve_needs_no_kernel_where_numba_is_switched_off():
    assert last_words("print(solve(starts=1))", NUMBA_DISABLE_JIT="1") == "locallyOptimal"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_that_is_forked_while_the_kernel_loads_can_use_it():
    script = (
        "import contextlib, os, signal\n"
        "from pyomo_bighype.followers.newton.kernel.loading import kernel\n"
        "from pyomo_bighype.numerics.timer import OutOfTime, Timer\n"
        "with contextlib.suppress(OutOfTime): kernel(Timer(0))\n"
        "if os.fork(): os.wait()\n"
        "else: signal.alarm(120); print(solve(starts=1))\n"
    )
    assert last_words(script) == "locallyOptimal"


def test_cubic_costs_have_the_same_tangent_without_their_templates():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.f = bh.Follower(range(3))
    for f in m.f.values():
        f.y = pyo.Var(range(2))
    m.s = pyo.Expression(expr=sum(f.y[0] for f in m.f.values()))
    for i, f in m.f.items():
        price = 2 + m.x[0] * (1 + m.x[1]) + (i + 1) * m.x[1] * m.s
        f.cost = pyo.Objective(expr=price * f.y[0] + (3 - m.x[0]) * (f.y[1] - m.x[1] + i) ** 2)
    m.cost = pyo.Objective(expr=m.s)
    game = read_model(m).game
    F, v = game.pseudo_gradient, np.random.default_rng(0).normal(size=game.width)
    rest = F.linearize(v * (np.arange(game.width) < game.m))
    for ours, by_templates in zip(F.at_rest(v[: game.m]), rest):
        assert ours == pytest.approx(by_templates)
    assert F.entries_in_x(v) == pytest.approx(F.linearize(v)[1][F.in_x])
