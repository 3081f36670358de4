from itertools import islice

import numpy as np
import pytest

from pyomo_bighype.numerics.sampling import latin_hypercube


@pytest.mark.parametrize("count", [1, 2, 8, 64])
def test_each_stratum_of_each_axis_holds_one_point(count):
    points = np.array(list(islice(latin_hypercube(5, np.random.default_rng(0)), count)))
    strata = np.sort(np.floor(points * count), axis=0)
    assert (strata == np.arange(count)[:, None]).all()


def test_the_axes_are_dealt_independently():
    points = np.array(list(islice(latin_hypercube(4, np.random.default_rng(0)), 1024)))
    assert np.corrcoef(points.T) == pytest.approx(np.eye(4), abs=0.1)
