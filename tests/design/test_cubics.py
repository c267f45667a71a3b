"""The piecewise cubics of the time of entry, against SciPy's."""

import numpy as np
import pytest
from scipy import interpolate

from ltrc_pp.design.cubics import monotone_cubic, natural_spline


@pytest.mark.parametrize("count", [2, 3, 4, 7])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_cubics_are_scipys(count, sign):
    rng = np.random.default_rng(count)
    for _ in range(20):
        knots = 2000 + np.cumsum(rng.exponential(size=count))
        time = np.append(knots, rng.uniform(knots[0], knots[-1], 30))
        values = rng.normal(size=(count, 3))
        natural = interpolate.CubicSpline(knots, values, bc_type="natural")(time)
        np.testing.assert_allclose(natural_spline(knots, values, time), natural, atol=1e-9)
        ranks = sign * np.sort(values[:, 0])
        monotone = interpolate.PchipInterpolator(knots, ranks)(time)
        np.testing.assert_allclose(monotone_cubic(knots, ranks, time), monotone, atol=1e-12)
