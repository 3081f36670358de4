"""Quadratic programs in a box, against SciPy's bounded least squares."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

from pyomo_bighype.numerics.arrays import Box
from pyomo_bighype.numerics.box_qp import DenseHessian, FactoredHessian, minimise_in_box


@pytest.mark.parametrize("is_factored", [False, True])
@pytest.mark.parametrize("rank", [5, 20, 40])
def test_the_minimum_of_a_damped_singular_program(rank, is_factored):
    random = np.random.default_rng(rank)
    root, slopes = random.standard_normal((20, rank)), 3 * random.standard_normal(20)
    box = Box(-random.random(20) * (random.random(20) < 0.7), random.random(20))
    factor, damping = sp.csr_array(root), np.full(20, 0.3)
    hessian = FactoredHessian(factor, factor) if is_factored else DenseHessian(root @ root.T)
    lower = np.linalg.cholesky(root @ root.T + np.diag(damping))
    expected = lsq_linear(lower.T, -np.linalg.solve(lower, slopes), box, "bvls").x
    assert minimise_in_box(hessian, damping, slopes, box) == pytest.approx(expected, abs=1e-8)


def test_a_matrix_that_is_not_definite_is_reported():
    ones = np.ones(2)
    assert (
        minimise_in_box(DenseHessian(np.diag([1.0, -1.0])), 0 * ones, ones, Box(-ones, ones))
        is None
    )
