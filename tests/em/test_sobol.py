"""The package's Sobol points are SciPy's."""

import numpy as np
import pytest
from scipy.stats import qmc

from ltrc_pp.integration import sobol


@pytest.mark.parametrize(("size", "count"), [(1, 1), (4, 2**14), (16, 64), (200, 2048)])
def test_the_points_are_scipys(size, count):
    expected = qmc.Sobol(size, rng=0, bits=sobol.BITS).random(count).T
    np.testing.assert_array_equal(sobol.scrambled_points(size, count) / 2**sobol.BITS, expected)


def test_more_dimensions_than_the_table_has_are_refused():
    with pytest.raises(ValueError, match="At most 200 random effects"):
        sobol.scrambled_points(201, 4)
