"""The paper's claims on its inner loop, and the projections against independent solvers."""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from analysis.test_extract import dot, market, random_game
from scipy.optimize import nnls

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.game.spectrum import NullSpace
from pyomo_bighype.methods.ppg import polyhedron as polyhedron_module
from pyomo_bighype.methods.ppg.contraction import Constants, Coordinates
from pyomo_bighype.methods.ppg.follower_sets import FollowerSets
from pyomo_bighype.methods.ppg.inner_loop import Accuracy, Estimate, InnerLoop
from pyomo_bighype.methods.ppg.regimes import StoppingTest
from pyomo_bighype.numerics.timer import Timer


class Loop:
    """The inner loop on a model in its own units, at the model's x."""

    def __init__(self, m):
        self.problem = problem = read_model(m)
        game, self.timer = problem.game, Timer()
        coordinates = Coordinates(NullSpace(game), np.ones(game.m), np.ones(game.n), 1.0)
        self.x = np.array([v.value for v in problem.x], dtype=float)
        self.zero = Estimate(np.zeros(game.n), np.zeros((game.n, game.m)))
        self.constants = coordinates.constants(self.x, self.zero.y)
        self._loop = InnerLoop(coordinates, self.timer, lambda: pytest.fail("a projection failed"))

    def run(self, start, gamma, test=StoppingTest.ONE_STEP, sigma=0.0):
        eta = float(self.constants.rate(gamma))
        return self._loop.solve(self.x, start, gamma, eta, test, Accuracy(sigma, sigma, sigma))


def constrained_game(seed, potential):
    m = random_game(seed, potential, sizes=(4, 5, 4))[0]
    m.x[0].value, m.x[1].value = 0.3, -0.2
    return m


def exact(m, loop):
    bh.equilibrium(m)
    return np.array([v.value for v in loop.problem.y]), bh.sensitivity(m).matrix


@pytest.mark.parametrize("potential", [True, False])
def test_the_equilibrium_error_contracts_at_the_papers_rate(potential):
    m = constrained_game(0, potential)
    loop, game = Loop(m), bh.extract(m)
    y = exact(m, loop)[0]
    gamma = game.mu / game.L**2
    eta = np.sqrt(1 - gamma * (2 * game.mu - gamma * game.L**2))
    best = loop.constants.best_step()
    for step, rate in ((gamma, eta), (best, loop.constants.rate(best))):
        estimate, errors = loop.zero, []
        for _ in range(30):
            estimate = loop.run(estimate, step)
            errors.append(np.linalg.norm(estimate.y - y))
        assert rate <= eta < 1
        assert all(b <= rate * a + 1e-9 for a, b in pairwise(errors))


@pytest.mark.parametrize("seed", range(20))
def test_the_rate_bounds_the_norm_of_a_step(seed):
    random = np.random.default_rng(seed)
    root, twist = random.normal(size=(2, 5, 5))
    S, A = root @ root.T + 0.1 * np.eye(5), 10 ** random.uniform(-3, 1) * (twist - twist.T)
    constants = Constants(np.linalg.eigvalsh(S)[0], np.linalg.norm(S + A, 2), np.linalg.norm(A, 2))
    best = constants.best_step()
    assert constants.rate(best) < 1
    for gamma in best * np.array([0.1, 1, 3, 30]):
        assert np.linalg.norm(np.eye(5) - gamma * (S + A), 2) <= constants.rate(gamma) + 1e-12


@pytest.mark.parametrize("test", [StoppingTest.A_PRIORI, StoppingTest.A_POSTERIORI])
@pytest.mark.parametrize(("seed", "potential"), [(1, True), (2, False), (3, False)])
def test_the_learned_sensitivity_converges_to_newtons(seed, potential, test):
    m = constrained_game(seed, potential)
    loop = Loop(m)
    y, s = exact(m, loop)
    found = loop.run(loop.zero, loop.constants.best_step(), test, 1e-9)
    np.testing.assert_allclose(found.y, y, atol=1e-6)
    np.testing.assert_allclose(found.s, s, atol=1e-5)  # Newton's is regularised
    for column, variable in enumerate(loop.problem.x):  # y* is affine near x
        variable.value += 1e-3
        np.testing.assert_allclose(found.s[:, column], (exact(m, loop)[0] - y) / 1e-3, atol=1e-6)
        variable.value -= 1e-3


def test_the_a_priori_test_takes_the_steps_that_eta_prescribes():
    m = market(3)  # mu = 4, L = 7 and y = x / 7
    m.x.value = 7
    loop = Loop(m)
    loop.run(Estimate(np.ones(3), loop.zero.s), 0.125, StoppingTest.A_PRIORI, 1e-3)
    # One warm-start step, then l = 0, ..., 10, since eta = 1 / 2.
    assert loop.timer.counts["ppg steps"] == 12


@pytest.mark.parametrize("count", [4, 150])
def test_the_aggregative_update_equals_the_general_one(count):
    m = market(count)
    m.x.value, m.f[0].y.bounds = 8, (0, 0.01)
    loop, gamma = Loop(m), 1 / (count + 4)
    assert loop.problem.game.K.shape[0] == 1
    J, upper = 4 * np.eye(count) + 1, np.r_[0.01, np.full(count - 1, 5)]
    y, s = estimate = loop.zero
    for _ in range(5):
        estimate = loop.run(estimate, gamma)
        y = np.clip(y - gamma * (J @ y - 8), 0, upper)
        w = y - gamma * (J @ y - 8)
        free = np.diag(1.0 * ((w > 0) & (w < upper)))
        s = free @ (np.eye(count) - gamma * J) @ s + gamma * free @ np.ones((count, 1))
        np.testing.assert_allclose(estimate.y, y, atol=1e-14)
        np.testing.assert_allclose(estimate.s, s, atol=1e-14)
    assert s[0, 0] == 0 < s[1, 0]


def test_algorithm_4_keeps_the_jacobian_once_the_equilibrium_has_settled():
    """y = min(x, 1) with x just beyond the kink. The steps reach the bound only late."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1 + 1e-5)
    m.f = bh.Follower()
    m.f.y = pyo.Var(bounds=(None, 1))
    m.f.cost = pyo.Objective(expr=(m.f.y - m.x) ** 2 / 2)
    m.cost = pyo.Objective(expr=m.f.y)
    inner, x = Loop(m)._loop, np.array([m.x.value])
    start = Estimate(np.zeros(1), np.zeros((1, 1)))
    for sigma_y, slope in ((1e-2, 1.0), (1e-9, 0.0)):
        found = inner.solve(
            x, start, 0.5, 0.5, StoppingTest.A_POSTERIORI, Accuracy(sigma_y, 1e-9, 0)
        )
        assert found.s[0, 0] == pytest.approx(slope, abs=1e-8)


def sets_of_every_kind(seed):
    """A box that moves with x, a subspace and a polyhedron, each with a repeated row."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.f = bh.Follower(["box", "subspace", "polyhedron", "free"])
    for f in m.f.values():
        f.y = pyo.Var(range(4))
        f.cost = pyo.Objective(expr=sum(v**2 for v in f.y.values()))
        f.rules = pyo.ConstraintList()

    def form(f):
        return dot(random.normal(size=4), f.y.values()) - dot(random.normal(size=2), m.x.values())

    box, subspace, polyhedron, _ = m.f.values()
    box.y[0].bounds = (-0.5, 0.5)
    for rule in (-2 * box.y[1] <= m.x[0], 3 * box.y[0] <= 1 + m.x[1], 2 * box.y[2] == m.x[0]):
        box.rules.add(rule)
    for f in (subspace, polyhedron):
        row = form(f)
        f.rules.add(row == 0.1)
        f.rules.add(-3 * row == -0.3)
    for _ in range(6):
        row = form(polyhedron)
        polyhedron.rules.add(row <= 1)
        polyhedron.rules.add(5 * row <= 5)
    m.cost = pyo.Objective(expr=m.x[0])
    return read_model(m).game


@pytest.mark.parametrize("dense_entries", [0, 100_000])
@pytest.mark.parametrize("seed", range(3))
def test_projections_and_their_jacobians(seed, dense_entries, monkeypatch):
    monkeypatch.setattr(polyhedron_module, "DENSE_ENTRIES", dense_entries)
    game, random = sets_of_every_kind(seed), np.random.default_rng(seed)
    sets = FollowerSets(game, np.ones(game.n), Timer())

    def project(x, w):
        sets.move(x)
        return sets.project(w)

    for _ in range(8):
        x, w = 0.1 * random.normal(size=2), 3 * random.normal(size=game.n)
        at = project(x, w)
        slack = game.rhs(x) - game.R @ at.point
        assert at.is_certain and slack.min() > -1e-9 and slack[game.p :].max() < 1e-9
        normals = np.vstack((game.R.toarray()[slack < 1e-9], -game.C.toarray()))
        assert nnls(normals.T, w - at.point)[1] < 1e-8
        change = random.normal(size=(game.n, 2))
        slopes = [
            (project(x + h, w + change @ h).point - project(x - h, w - change @ h).point) / 2e-6
            for h in 1e-6 * np.eye(2)
        ]
        np.testing.assert_allclose(sets.differentiate(at, change), np.transpose(slopes), atol=1e-5)
    assert not project(np.array([0.0, -9.0]), w).is_certain
