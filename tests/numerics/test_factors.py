"""Sparse factors against LAPACK."""

import numpy as np
import pytest

from pyomo_bighype.numerics.factors import DenseFactors, SparseFactors


def kkt(random, curvature, skew):
    """[[Q, A', K' D], [A, -theta, 0], [K, 0, -I]], and its pattern."""
    A, K = (np.kron(np.eye(count), random.random(40 // count) + 0.1) for count in (10, 4))
    Q = np.diag(random.random(40) + 1) + 0.1 * np.eye(40, k=1) + skew * np.eye(40, k=-1)
    zeros = np.zeros((10, 4))
    matrices = [
        np.block([[Q, A.T, K.T * D], [A, -1e-6 * np.eye(10), zeros], [K, zeros.T, -np.eye(4)]])
        for D in (curvature, 1.0)
    ]
    return matrices[0], np.nonzero(matrices[1])


@pytest.mark.parametrize("skew, is_symmetric", [(0.1, True), (-0.3, False)])
def test_solves_agree_with_lapack_as_values_change(skew, is_symmetric):
    random, factors = np.random.default_rng(0), None
    for curvature in (np.ones(4), np.array([3.0, 0.0, 1e-8, 50.0])):
        matrix, pattern = kkt(random, curvature, skew)
        factors = factors or SparseFactors(*pattern, len(matrix))
        factors.factor(matrix[pattern])
        for right in (random.random(len(matrix)), random.random((len(matrix), 3))):
            assert factors.solve(right) == pytest.approx(np.linalg.solve(matrix, right))
            assert factors.solve(right, True) == pytest.approx(np.linalg.solve(matrix.T, right))
        assert (factors._symmetric is not None) == is_symmetric


def test_followers_whose_costs_are_scaled_apart_keep_the_symmetric_factors():
    random, factors = np.random.default_rng(0), None
    scales = 10 ** random.uniform(-3, 3, 54)
    for curvature in (np.ones(4), np.array([3.0, 0.0, 1e-8, 50.0])):
        matrix, pattern = kkt(random := np.random.default_rng(1), curvature, 0.1)
        matrix *= scales[:, None]
        factors = factors or SparseFactors(*pattern, len(matrix))
        factors.factor(matrix[pattern])
        right = random.random(len(matrix))
        assert factors.solve(right) == pytest.approx(np.linalg.solve(matrix, right))
        assert factors.solve(right, True) == pytest.approx(np.linalg.solve(matrix.T, right))
        assert factors._symmetric is not None


def test_a_zero_pivot_after_a_good_matrix_exchanges_rows():
    rows, columns = np.nonzero(np.ones((2, 2)))
    factors = SparseFactors(rows, columns, 2)
    factors.factor(np.array([2.0, 1.0, 1.0, -2.0]))
    factors.factor(np.array([0.0, 1.0, 1.0, 0.0]))
    assert factors.solve(np.array([3.0, 4.0])) == pytest.approx([4.0, 3.0])


def test_a_row_that_is_far_from_binding_costs_the_others_no_digits():
    """Its slack and its diagonal are huge, so pivoting on it would round the other rows away."""
    matrix = np.array([[0.3, 0.1, 1.0], [0.1, 0.7, 1.0], [1.0, 1.0, -1e24]])
    factors = DenseFactors(*np.nonzero(matrix), 3)
    factors.factor(matrix.ravel())
    for transposed in (False, True):
        solution = factors.solve(np.array([0.5, 1.5, 1e12]), transposed)
        assert solution[:2] == pytest.approx([1, 2], abs=1e-10)
