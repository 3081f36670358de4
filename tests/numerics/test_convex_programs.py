"""The projections, the dense QP and the LP, each against Clarabel."""

import signal

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_bighype.numerics import linear_program, projections, qp
from pyomo_bighype.numerics.arrays import Box
from pyomo_bighype.numerics.linear_program import LinearProgram
from pyomo_bighype.numerics.timer import OutOfTime, Timer

clarabel = pytest.importorskip("clarabel")
seeds = pytest.mark.parametrize("seed", range(5))


def reference(hessian, gradient, rows, sides, bounds, radius=None):
    """Clarabel's minimiser, within a ball around zero if a radius is given."""
    eye = np.eye(len(gradient))
    rows, (lower, upper) = np.vstack((rows, eye)), np.hstack((sides, bounds))
    equal = lower == upper
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    blocks = [rows[equal], rows[above], -rows[below]]
    rhs = [upper[equal], upper[above], -lower[below]]
    cones = [
        clarabel.ZeroConeT(int(equal.sum())),
        clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
    ]
    if radius:
        blocks, rhs = [*blocks, 0 * eye[:1], eye], [*rhs, [radius], 0 * gradient]
        cones.append(clarabel.SecondOrderConeT(len(gradient) + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    data = sp.csc_matrix(np.triu(hessian)), gradient, sp.csc_matrix(np.vstack(blocks))
    found = clarabel.DefaultSolver(*data, np.concatenate(rhs), cones, settings).solve()
    assert "Solved" in str(found.status)
    return np.array(found.x)


def polyhedron(random, width=9):
    """It holds zero, and has ranges, one-sided rows and two equalities that repeat each other."""
    rows = random.normal(size=(8, width)) * (random.random((8, width)) < 0.7)
    rows[1] = 2 * rows[0]
    sides = Box(np.r_[0, 0, -1, -1, np.full(4, -np.inf)], np.r_[0, 0, random.random(6)])
    return rows, sides, Box(np.r_[-np.inf, np.full(width - 1, -0.5)], np.ones(width))


def assert_projects(projection, random, rows, sides, bounds, radius=None):
    for _ in range(3):  # later calls start from the last
        point, weights = (
            2 * random.normal(size=rows.shape[1]),
            10 ** random.uniform(-1, 1, rows.shape[1]),
        )
        right = reference(np.diag(weights), -weights * point, rows, sides, bounds, radius)
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(projection(point, weights), right, atol=2e-5)


POLYHEDRA = {
    "dense": projections.DensePolyhedron,
    "sparse": lambda *shape: projections.SparsePolyhedron(*shape, Timer()),
}


@seeds
@pytest.mark.parametrize("kind", POLYHEDRA)
def test_a_polyhedron(kind, seed):
    rows, sides, bounds = polyhedron(random := np.random.default_rng(seed))
    assert_projects(POLYHEDRA[kind](sp.csr_array(rows), sides, bounds), random, rows, sides, bounds)


@pytest.mark.parametrize("kind", POLYHEDRA)
def test_an_empty_polyhedron(kind):
    rows, sides = sp.csr_array([[1.0, 1], [1, -1]]), Box(np.array([1.5, 0.9]), np.full(2, np.inf))
    assert (
        POLYHEDRA[kind](rows, sides, Box(np.zeros(2), np.ones(2)))(np.zeros(2), np.ones(2)) is None
    )


@seeds
def test_knapsacks(seed):
    random = np.random.default_rng(seed)
    rows = sp.csr_array(sp.block_diag(random.uniform(0.5, 2, (3, 1, 4))))
    sides, bounds = (
        Box(np.array([1, -np.inf, 1.5]), np.array([1, 1, 2.0])),
        Box(np.zeros(12), np.ones(12)),
    )
    with np.errstate(all="ignore"):
        projection = projections.Knapsacks(rows, np.zeros(12), sides, bounds)
    assert_projects(projection, random, rows.toarray(), sides, bounds)


@seeds
def test_a_ball_within_a_box(seed):
    row, bounds = sp.csr_array((np.zeros(5), range(5), [0, 5])), Box(np.full(5, -0.2), np.ones(5))
    with np.errstate(all="ignore"):
        ball = projections.Knapsacks(
            row, np.full(5, 2.0), Box(-np.full(1, np.inf), np.ones(1)), bounds
        )
    assert_projects(ball, np.random.default_rng(seed), np.zeros((0, 5)), Box([], []), bounds, 1.0)


@seeds
def test_a_ball_within_a_polyhedron_with_dependent_equalities(seed):
    rows, sides, bounds = polyhedron(random := np.random.default_rng(seed))
    projection = projections.ConvexSet(
        sp.csr_array(rows), sides, bounds, lambda z: ([z @ z], [2 * z]), Box([-np.inf], [0.25])
    )
    assert_projects(projection, random, rows, sides, bounds, 0.5)


def test_a_projection_that_fails_says_so():
    free, nothing = Box(np.full(2, -9.0), np.full(2, 9.0)), Box(np.zeros(0), np.zeros(0))
    empty = projections.ConvexSet(
        sp.csr_array((0, 2)), nothing, free, lambda z: ([z @ z], [2 * z]), Box([-np.inf], [-1.0])
    )
    with pytest.raises(projections.ProjectionFailed):
        empty(np.ones(2), np.ones(2))


@seeds
def test_a_dense_qp_with_a_singular_hessian(seed):
    rows, sides, bounds = polyhedron(random := np.random.default_rng(seed))
    bounds, root = Box(np.full(9, -0.5), bounds.upper), random.normal(size=(9, 4))
    hessian, gradient = root @ root.T, random.normal(size=9)
    step = qp.DenseRows.of(rows, sides, bounds).step(np.zeros(9), hessian, gradient, 1e-8)
    np.testing.assert_allclose(step, reference(hessian, gradient, rows, sides, bounds), atol=1e-5)


@seeds
def test_a_linear_program_after_each_change(seed):
    rows, sides, bounds = polyhedron(random := np.random.default_rng(seed))
    bounds, cost = Box(np.full(9, -0.5), bounds.upper), random.normal(size=9)
    program = LinearProgram(cost, rows[:6], sides.take(np.arange(6)), bounds, Timer())
    assert program.solve().is_optimal
    program.add_rows(rows[6:], sides.take(np.arange(6, 8)))
    program.set_cost(cost := random.normal(size=9))
    program.set_sides(sides := Box(2 * sides.lower, 2 * sides.upper))
    program.set_bounds(bounds := Box(bounds.lower / 2, bounds.upper))
    found, right = program.solve(), reference(np.zeros((9, 9)), cost, rows, sides, bounds)
    assert found.cost == pytest.approx(cost @ right, abs=1e-7)
    np.testing.assert_allclose(found.row_duals @ rows + found.reduced_costs, cost, atol=1e-9)


def test_a_linear_program_says_how_it_ended():
    def status(lower, upper, timer):
        return (
            LinearProgram(-np.ones(1), [[1.0]], Box(lower, np.inf), Box(0, upper), timer)
            .solve()
            .status
        )

    assert (status(2, 1, Timer()), status(2, np.inf, Timer())) == ("infeasible", "unbounded")
    with pytest.raises(OutOfTime):
        status(0, 1, Timer(-1))


def test_ctrl_c_within_highs_is_not_lost():
    rows = sp.random_array((300, 300), density=0.05, rng=np.random.default_rng(0))
    program = LinearProgram(-np.ones(300), rows, Box(-np.inf, 1), Box(0, 10), Timer())
    program._highs.cbSimplexInterrupt.subscribe(lambda event: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        program.solve()


def test_a_program_in_parts(monkeypatch):
    monkeypatch.setattr(linear_program, "_PART", 12)
    random = np.random.default_rng(0)
    rows, sides, _ = zip(*(polyhedron(random) for _ in range(5)))
    rows, sides = sp.block_diag(rows).toarray(), Box(*np.hstack(sides))
    cost, bounds, timer = random.normal(size=45), Box(-np.ones(45), np.ones(45)), Timer()
    found = linear_program.solve_in_parts(cost, rows, sides, bounds, timer)
    assert found.cost == pytest.approx(
        cost @ reference(np.zeros((45, 45)), cost, rows, sides, bounds)
    )
    np.testing.assert_allclose(found.row_duals @ rows + found.reduced_costs, cost, atol=1e-9)
    assert timer.counts["linear programs"] > 2
