"""`method="ppg"` as a user sees it, on games with closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from analysis.test_extract import market, pair

import pyomo_bighype as bh
from baselines import figure3, yardstick
from models.demand_response import build, community


def solve(m, **options):
    return pyo.SolverFactory("bighype").solve(m, **{"method": "ppg", **options})


def twisted(cost=lambda x, y, z: (y - 2) ** 2 + (z - 1.5) ** 2):
    """F = (y + 2 z - x, z - 2 y), so (y, z) = (x, 2 x) / 5. The default cost is least at x = 5."""
    m = pair(lambda x, y, z: y**2 / 2 + (2 * z - x) * y, lambda x, y, z: z**2 / 2 - 2 * y * z)
    m.x.bounds, m.x.value = (0, 12), 1
    m.cost.expr = cost(m.x, m.f[0].y, m.f[1].y)
    return m


def flat_valley():
    """Convex, and not strongly: a second variable of the leader enters only through x + w."""
    m = twisted()
    m.w = pyo.Var(bounds=(0, 1))
    m.f[0].cost.expr -= m.w * m.f[0].y
    return m


def ball():
    """The paper's Example 1, with its optimum on a kink."""
    m = pair(lambda x, y, z: (y - x) ** 2, lambda x, y, z: z**2)
    m.x.bounds, m.f[0].y.bounds, m.w = (None, None), (-1, 0.5), pyo.Var()
    m.f[1].cost.expr = (m.f[1].y - m.w) ** 2
    m.ball = pyo.Constraint(expr=m.x**2 + m.w**2 <= 1)
    m.cost.expr = -m.f[0].y - m.f[1].y
    return m


def curved():
    """y = 1 / x and z = log x."""
    m = pair(lambda x, y, z: x * y**2 / 2 - y, lambda x, y, z: pyo.exp(z) - x * z)
    m.x.bounds, m.cost.expr = (0.5, 4), m.f[0].y + m.f[1].y
    return m


@pytest.mark.parametrize(
    ("model", "regime", "optimum"),
    [
        (curved, "general", 1.0),
        (ball, "lqg", -0.5 - 0.75**0.5),
        (flat_valley, "lqsg_convex", 1.25),
        (twisted, "lqsg_strongly_convex", 1.25),
        (lambda: twisted(lambda x, y, z: -((y - 0.1) ** 2)), "lqg", -(2.3**2)),
    ],
)
def test_each_regime_is_chosen_and_reaches_the_optimum(model, regime, optimum, capsys):
    m = model()
    results = solve(m, tee=True)
    assert f"regime {regime}," in capsys.readouterr().out
    assert pyo.check_optimal_termination(results) and bh.verify(m) and not results.extra_info.notes
    assert pyo.value(m.cost) == pytest.approx(optimum, rel=2e-4)
    steps = {row.inner_iterations for row in results.extra_info.history[1:]}
    assert (steps == {1}) == regime.startswith("lqsg")


@pytest.mark.parametrize("regime", ["general", "lqg", "lqsg_convex", "lqsg_strongly_convex"])
def test_a_regime_can_be_overridden(regime, capsys):
    m = twisted()
    solve(m, regime=regime, tolerance=1e-9, tee=True)
    assert f"regime {regime}," in capsys.readouterr().out
    assert m.x.value == pytest.approx(5, abs=1e-3)


def test_algorithm_1_follows_the_users_sequences_in_the_users_units():
    m, seen = twisted(lambda x, y, z: 1e3 * ((y - 2) ** 2 + (z - 1.5) ** 2)), []
    alpha, beta = (lambda k: 2e-3 / (k + 1)), (lambda k: 0.9**k)
    options = {"regime": "lqg", "sigma": 1e-11, "gamma": 0.2, "max_iterations": 6}
    results = solve(m, alpha=alpha, beta=beta, callback=seen.append, **options)
    expected = [1.0]
    for k in range(6):
        x = expected[-1]
        expected.append(x + beta(k) * (np.clip(x - alpha(k) * 400 * (x - 5), 0, 12) - x))
    assert [row.x[0] for row in seen] == pytest.approx(expected, abs=1e-8)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations


def test_a_strongly_convex_leader_converges_linearly():
    m, seen = twisted(), []
    options = {"regime": "lqsg_strongly_convex", "alpha": 2.5, "beta": 0.03, "tolerance": 1e-300}
    solve(m, max_iterations=400, callback=seen.append, **options)
    assert {row.inner_iterations for row in seen} == {1}
    digits = np.diff([np.log10(abs(seen[k].x[0] - 5)) for k in (100, 200, 300, 400)])
    assert digits.max() < -1 and np.ptp(digits) < 0.01


def test_the_two_tolerances_act_apart():
    def steps(**sigma):
        results = solve(twisted(), regime="lqg", alpha=0.5, max_iterations=3, **sigma)
        return results.extra_info.counts["ppg steps"]

    assert steps(sigma=1e3) == 4  # one for the start, and one for each iteration
    for name in ("sigma_y", "sigma_s"):  # linear convergence: each digit costs the same steps
        first, second, third = (steps(sigma=1e3, **{name: 10.0**-k}) for k in (4, 6, 8))
        assert third - second == pytest.approx(second - first, rel=0.15) and second > first > 4


def test_the_defaults_do_not_depend_on_units():
    """In these units the game is not monotone as written. Each y is x / 7."""
    m = market(3, units=[1e-4, 1, 1e5])
    m.cost.expr = 1e-7 * (m.total - 3) ** 2 + 1e-7 * (m.x - 7) ** 2
    assert bh.extract(m).mu < 0
    assert pyo.check_optimal_termination(solve(m))
    assert m.x.value == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize("kind", ["box", "polyhedron"])
def test_the_leader_keeps_the_followers_feasible(kind):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=9)
    m.f = bh.Follower()
    m.f.y, m.f.z = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 1))
    m.f.cost = pyo.Objective(expr=m.f.y**2 + m.f.z**2)
    m.f.need = pyo.Constraint(expr=m.f.y + (1 if kind == "box" else m.f.z) >= m.x)
    m.cost = pyo.Objective(expr=m.f.y - 2 * m.x)
    assert pyo.check_optimal_termination(solve(m))
    assert m.x.value == pytest.approx(3)
    m.x.bounds, m.x.value = (4, 10), 5
    assert solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible
    assert m.x.value == 5


def test_an_unbounded_leader():
    m = twisted(lambda x, y, z: -y)
    m.x.bounds = (0, None)
    assert solve(m).solver.termination_condition == pyo.TerminationCondition.unbounded


def test_an_undefined_cost_shortens_the_step():
    """y = log x, and the first step aims at x = 0."""
    m = pair(lambda x, y, z: (y - pyo.log(x)) ** 2, lambda x, y, z: z**2)
    m.x.bounds, m.x.value, m.cost.expr = (0, 3), 2, m.f[0].y ** 2 + 1
    solve(m, alpha=lambda k: 0.3 if k else 100)
    assert m.x.value == pytest.approx(1, abs=1e-2)


def test_more_starts_leave_a_flat_region():
    def model():
        m = pair(lambda x, y, z: (y - x) ** 2, lambda x, y, z: z**2)
        m.x.value, m.f[0].y.bounds, m.cost.expr = 1, (2, None), -m.f[0].y
        return m

    one, several = (solve(model(), starts=starts).extra_info for starts in (None, 5))
    assert [info.local_optima[0].objective for info in (one, several)] == pytest.approx([-2, -3])
    runs = [solve(model(), starts=3, seed=seed).extra_info.history for seed in (1, 1, 2)]
    same, again, other = ([row.objective for row in run] for run in runs)
    assert same == again != other


def test_descent_goes_on_where_short_steps_met_the_stopping_rule():
    """Each y is x / 7, so the optimum is at x = 7. The paper's own result stays near the start."""
    m = market(3)
    m.x.value, m.cost.expr = 1, (m.total - 3) ** 2 + (m.x - 7) ** 2
    results = solve(m, alpha=1e-9)
    pyo.assert_optimal_termination(results)
    assert m.x.value == pytest.approx(7)
    results.extra_info.ppg.load()
    assert m.x.value == results.extra_info.ppg.x[m.x] == pytest.approx(1, abs=1e-4)
    assert pyo.value(m.cost) == pytest.approx(results.extra_info.ppg.objective)


def test_the_papers_game():
    data = community(2, 8)
    m = build(data)
    info = solve(m).extra_info
    assert bh.verify(m) and not info.notes
    assert info.local_optima[0].objective > info.history[0].objective
    tariff = [
        np.array([v.value for v in var.values()]) for var in (m.dso.c0, m.dso.c1, m.dso.share)
    ]
    by_clarabel = yardstick.equilibrium(data, *tariff)[0]
    assert info.local_optima[0].objective == pytest.approx(by_clarabel, rel=1e-4)
    assert info.local_optima[0].objective == pytest.approx(info.history[-1].objective, rel=1e-3)
    assert info.counts["ppg steps"] == sum(row.inner_iterations for row in info.history)
    assert 0 < info.seconds["slowest follower"] < info.seconds["followers"]


def test_an_interrupt_keeps_the_best_point():
    m, seen = twisted(), []

    def interrupt(row):
        seen.append(row)
        if row.number == 3:
            raise KeyboardInterrupt

    solve(m, regime="lqg", alpha=lambda k: 30 if k == 2 else 1, sigma=1e-9, callback=interrupt)
    assert bh.verify(m) and m.x.value == pytest.approx(seen[2].x[0])


def outside(change):
    m = twisted()
    change(m, m.f[0].y, m.f[1].y)
    return m


def with_dual(m, y, z):
    m.f[0].cap = pyo.Constraint(expr=y <= 1)
    m.cost.expr += bh.dual_of(m.f[0].cap)


@pytest.mark.parametrize(
    ("m", "options", "words"),
    [
        (outside(lambda m, y, z: m.f[1].cost.set_value(z * y)), {}, "Assumption 2"),
        (pair(lambda x, y, z: y**2 + 3 * y * z, lambda x, y, z: z**2 + 3 * y * z), {}, "mu = -1"),
        (market(2, limit=1), {}, "Assumption 1.*'limit'"),
        (
            outside(lambda m, y, z: m.add_component("cap", pyo.Constraint(expr=y <= m.x))),
            {},
            "Assumption 4.*'cap' uses",
        ),
        (
            outside(lambda m, y, z: m.add_component("hole", pyo.Constraint(expr=m.x**2 >= 1))),
            {},
            "Assumption 4.*'hole' is not",
        ),
        (outside(with_dual), {}, "dual_of"),
        (twisted(), {"gamma": 0.41}, "gamma = 0.41.*gamma = 0.2 "),
        (market(3), {"gamma": 5}, "gamma = 5"),
        (twisted(), {"gamma": 9, "alpha": 1, "regime": "lqsg_convex"}, "gamma = 9"),
        (twisted(), {"gamma": 0.5, "regime": "general"}, "eta below one"),
        (ball(), {"regime": "lqsg_convex"}, "class is LQG"),
        (outside(lambda m, y, z: m.x.setlb(None) or m.x.setub(None)), {"alpha": 1e3}, "diverge"),
    ],
)
def test_what_the_paper_excludes_is_refused(m, options, words):
    before = [v.value for v in m.component_data_objects(pyo.Var)]
    with pytest.raises(bh.BilevelError, match=words + '.*method="newton"'):
        solve(m, **options)
    assert [v.value for v in m.component_data_objects(pyo.Var)] == before


def test_a_sensitivity_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("pyomo_bighype.methods.ppg.driver.SENSITIVITY_ENTRIES", 3)
    with pytest.raises(bh.BilevelError, match="limit is 3"):
        solve(market(5))


@pytest.mark.parametrize(
    "options",
    [
        {"gamma": 0},
        {"gamma": lambda k: 1},
        {"alpha": float("nan")},
        {"alpha": lambda k: 1 - k},
        {"beta": 1.5},
        {"beta": lambda k: None},
        {"sigma": "tight"},
        {"regime": "fast"},
        {"tolerance": True},
        {"gamma": 0.1, "method": "newton"},
    ],
)
def test_bad_options(options):
    with pytest.raises(bh.BilevelError, match=f"Option '{next(iter(options))}'"):
        solve(twisted(), **options)


def test_figure_3(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    path = tmp_path / "figure.png"
    figure3.main(["--buildings", "1", "--iterations", "3", "--sizes", "1", "--output", str(path)])
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines()}
    assert int(rows["small"][-1]) > int(rows["large"][-1])  # inner iterations
    assert path.read_bytes().startswith(b"\x89PNG")
