"""`extract` against matrices that are known by construction, and the tests for monotonicity."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import block_diag, null_space

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.game.monotonicity import is_monotone
from pyomo_bighype.presolve.scaling import rescale


def dot(row, variables):
    return sum(float(a) * v for a, v in zip(row, variables))


def random_game(seed, potential, sizes=(3, 2, 4)):
    """Returns the model, dF/dy, and each follower's other matrices."""
    random, n = np.random.default_rng(seed), sum(sizes)
    spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes))]
    root, twist = random.normal(size=(2, n, n))
    J = root @ root.T + np.eye(n) + (0 if potential else twist - twist.T)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1, 1))
    m.f = bh.Follower(range(len(sizes)))
    for f, size in zip(m.f.values(), sizes):
        f.y = pyo.Var(range(size))
    x, y = list(m.x.values()), [v for f in m.f.values() for v in f.y.values()]
    data = []
    for i, (f, own, size) in enumerate(zip(m.f.values(), spans, sizes)):
        J[own, own] = (J[own, own] + J[own, own].T) / 2
        shapes = {"E0": (size, 2), "e": size, "A": (2, size), "b": 2, "G": (2, 2)}
        shapes |= {"C": (1, size), "d": 1, "H": (1, 2)}
        d = {name: random.normal(size=shape) for name, shape in shapes.items()}
        halved = J[own].copy()
        halved[:, own] /= 2
        cost = sum(
            (dot(halved[k], y) + dot(d["E0"][k], x) + d["e"][k]) * f.y[k] for k in range(size)
        )
        f.cost = pyo.Objective(expr=(-1) ** i * cost, sense=pyo.maximize if i % 2 else pyo.minimize)
        f.below = pyo.Constraint(expr=dot(d["A"][0], y[own]) <= d["b"][0] + dot(d["G"][0], x))
        f.above = pyo.Constraint(expr=dot(d["G"][1], x) - dot(d["A"][1], y[own]) >= -d["b"][1])
        f.equal = pyo.Constraint(expr=dot(d["C"][0], y[own]) - dot(d["H"][0], x) == d["d"][0])
        data.append(d)
    m.cost = pyo.Objective(expr=sum(y))
    return m, J, spans, data


def places(found, wanted):
    return [next(k for k, other in enumerate(found) if other is v) for v in wanted]


@pytest.mark.parametrize("potential", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_matrices_of_a_random_game(seed, potential):
    m, J, spans, data = random_game(seed, potential)
    game = bh.extract(m)
    x = places(game.x, m.x.values())
    y = [places(game.follower(f).y, f.y.values()) for f in m.f.values()]
    for i, (f, d) in enumerate(zip(m.f.values(), data)):
        view = game.follower(f)
        found = {
            "E0": view.E0.toarray()[np.ix_(y[i], x)],
            "e": view.e[y[i]],
            "A": view.A.toarray()[:, y[i]],
            "b": view.b,
            "G": view.G.toarray()[:, x],
            "C": view.C.toarray()[:, y[i]],
            "d": view.d,
            "H": view.H.toarray()[:, x],
        }
        for name, matrix in found.items():
            np.testing.assert_allclose(matrix, d[name], atol=1e-12, err_msg=name)
        for j, other in m.f.items():
            block = (view.Q if i == j else view.E(other)).toarray()[np.ix_(y[i], y[j])]
            np.testing.assert_allclose(block, J[spans[i], spans[j]], atol=1e-12)
        assert view.E(f).shape == view.Q.shape and not view.E(f).nnz
    free = null_space(block_diag(*(d["C"] for d in data)))
    reduced = free.T @ J @ free
    assert game.kind == "LQG"
    assert game.mu == pytest.approx(np.linalg.eigvalsh(reduced + reduced.T)[0] / 2)
    assert np.isclose(game.L, np.linalg.norm(reduced, 2), rtol=1e-7)


@pytest.mark.parametrize("potential", [True, False])
def test_constants_without_a_dense_matrix(potential, monkeypatch):
    m, J, _, data = random_game(7, potential, sizes=(5, 4, 6, 3))
    m.f[0].again = pyo.Constraint(expr=3 * m.f[0].equal.body == 3 * m.f[0].equal.upper)
    monkeypatch.setattr("pyomo_bighype.game.spectrum.DENSE_VARIABLES", 0)
    free = null_space(block_diag(*(d["C"] for d in data)))
    reduced, game = free.T @ J @ free, bh.extract(m)
    assert game.mu == pytest.approx(np.linalg.eigvalsh(reduced + reduced.T)[0] / 2)
    assert np.isclose(game.L, np.linalg.norm(reduced, 2), rtol=1e-7)


def market(count, slope=1.0, units=None, limit=None):
    """F_i = 3 y_i + slope * (total + y_i) - x, each in its own unit."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.f = bh.Follower(range(count))
    for f in m.f.values():
        f.y = pyo.Var(bounds=(0, 5))
    m.total = pyo.Expression(expr=sum(f.y for f in m.f.values()))
    for i, f in m.f.items():
        unit = 1.0 if units is None else float(units[i])
        f.cost = pyo.Objective(expr=unit * (1.5 * f.y**2 + (slope * m.total - m.x) * f.y))
    if limit is not None:
        m.limit = bh.SharedConstraint(expr=m.total <= limit, sharing="priced")
    m.cost = pyo.Objective(expr=m.total)
    return m


def test_thousands_of_followers_need_linear_memory():
    count = 3000
    m = market(count)
    game = bh.extract(m)
    tracemalloc.start()
    mu, L = game.mu, game.L
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (mu, L) == pytest.approx((4, 4 + count))
    assert peak < count**2  # an eighth of a dense matrix
    assert [len(group) for group in game.groups] == [count]
    assert game.K.toarray().tolist() == [[1.0] * count]
    first = game.follower(m.f[0])
    assert (first.Q[0, 0], first.E(m.f[9])[0, 0], first.K[0, 0]) == (5, 1, 1)
    assert first.A.toarray().ravel().tolist() == [-1, 1] and first.b.tolist() == [0, 5]


def pair(first, second):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 3))
    m.f = bh.Follower([0, 1])
    for f in m.f.values():
        f.y = pyo.Var()
    for f, cost in zip(m.f.values(), (first, second)):
        f.cost = pyo.Objective(expr=cost(m.x, m.f[0].y, m.f[1].y))
    m.cost = pyo.Objective(expr=m.f[0].y)
    return m


def test_curvature_that_depends_on_the_leader_is_taken_at_its_value():
    m = pair(lambda x, y, z: x * y**2 + (x * z + 5 * x + 7) * y, lambda x, y, z: z**2)
    m.f[0].y.value = m.f[1].y.value = 9
    for value, x in ((None, 2), (2.5, 2.5)):
        m.x.value = value
        game = bh.extract(m)
        view = game.follower(m.f[0])
        assert game.kind == "general"
        assert (view.Q[0, 0], view.E(m.f[1])[0, 0], view.E0[0, 0], view.e[0]) == (2 * x, x, 5, 7)
        assert m.x.value == value


def test_a_general_cost_gives_its_tangent():
    m = pair(lambda x, y, z: pyo.exp(y) - x * y, lambda x, y, z: z**2)
    m.f[0].y.value = 2
    view = bh.extract(m).follower(m.f[0])
    assert (view.Q[0, 0], view.E0[0, 0], view.e[0]) == pytest.approx((np.e**2, -1, -(np.e**2)))


def test_prices_are_no_part_of_the_followers_matrices():
    m = market(3, limit=1)
    game = bh.extract(m)
    assert (len(game.y), game.K.shape, len(game.groups)) == (3, (1, 3), 1)
    assert (game.mu, game.L) == pytest.approx((4, 7))
    assert game.follower(m.f[0]).e.tolist() == [0]
    assert "no: limit" in str(game)


def test_summary():
    text = str(bh.extract(market(4)))
    for part in ("4 like f[0]", "1 sum", "LQG", "4, 8"):
        assert part in text
    assert "no:" not in text and "not " not in text
    m = pair(lambda x, y, z: y**2 + 3 * y * z, lambda x, y, z: z**2 + 3 * y * z)
    m.name, m.x.bounds = "<b>", (0, None)
    m.reply = pyo.Constraint(expr=m.f[0].y <= m.x)
    game = bh.extract(m)
    assert (game.kind, game.mu, game.L) == ("LQSG", pytest.approx(-1), pytest.approx(5))
    for part in ("may not be unique", "no: reply", "not shown for x"):
        assert part in str(game) and part in game._repr_html_()
    assert "<b>" not in game._repr_html_()
    m.cap = pyo.Constraint(expr=2 * m.x <= 3)
    assert "not shown" not in str(bh.extract(m))
    assert "other units" in str(bh.extract(market(2, units=[1, 1e4])))


def test_bad_input():
    with pytest.raises(bh.BilevelError, match=r"f\[0\].cost.*not convex"):
        bh.extract(pair(lambda x, y, z: -(y**2), lambda x, y, z: z**2))
    m = market(2)
    for block in (m.f, m, "f[0]", market(2).f[0]):
        with pytest.raises(bh.BilevelError, match="not an active follower"):
            bh.extract(m).follower(block)
    m = pair(lambda x, y, z: y - pyo.log(y), lambda x, y, z: z**2)
    m.f[0].y.bounds, m.f[0].y.value = (0, 4), 0
    with pytest.raises(bh.BilevelError, match="no second derivative"):
        bh.extract(m)


def verdicts(m):
    """For the game as written, and rescaled."""
    game = read_model(m).game
    return {is_monotone(g, g.stack(np.ones(g.m), np.ones(g.n))) for g in (game, rescale(game).game)}


@pytest.mark.parametrize("count", [3, 100, 400])
@pytest.mark.parametrize("limit", [None, 1])
def test_monotonicity_ignores_the_units_of_costs(count, limit):
    units = 10 ** np.random.default_rng(0).uniform(-4, 4, count)
    edge = -3 / (count + 1)  # the eigenvalue along the total is 3 + slope * (count + 1)
    same = units if limit is None else None
    for slope in (1.0, 0.9 * edge):
        assert verdicts(market(count, slope, same, limit)) == {True}
    assert verdicts(market(count, 1.1 * edge, units)) == {False}
    assert True not in verdicts(market(count, 1.1 * edge, None, limit))


@pytest.mark.parametrize("seed", range(6))
def test_monotonicity_without_a_potential(seed):
    m = random_game(seed, False)[0]
    for f, unit in zip(m.f.values(), (1e-5, 1.0, 1e4)):
        f.cost.expr = unit * f.cost.expr
    assert verdicts(m) == {True}


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [(50, 0, True), (50, -1, True), (50, 0.019, True), (50, 0.021, False), (-2, -2, False)],
)
def test_two_scalar_followers_are_monotone_when_the_determinant_is_positive(a, b, expected):
    m = pair(lambda x, y, z: y**2 / 2 + a * y * z, lambda x, y, z: z**2 / 2 + b * y * z)
    assert verdicts(m) == {expected}


def test_a_market_between_followers_without_a_potential():
    m = pair(lambda x, y, z: y**2 + 3 * y * z, lambda x, y, z: z**2 - y * z)
    m.limit = bh.SharedConstraint(expr=m.f[0].y + 2 * m.f[1].y <= 1, sharing="priced")
    assert verdicts(m) == {True}
