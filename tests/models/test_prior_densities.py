"""The priors' densities that are written out, against SciPy's."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.prior_densities import written_density

SIGMAS = np.array([0.5, 1.0, 2.0, 3.0])


@pytest.mark.parametrize(
    ("prior", "scipys"),
    [
        (Prior("Normal", {"mu": 1.0, "sigma": SIGMAS}), stats.norm(1, SIGMAS)),
        (Prior("HalfNormal", {"sigma": SIGMAS}), stats.halfnorm(0, SIGMAS)),
        (Prior("LogNormal", {"mu": -1.0, "sigma": 2.5}), stats.lognorm(2.5, 0, np.exp(-1))),
        (Prior("Gamma", {"alpha": 3.5, "beta": 0.1}), stats.gamma(3.5, 0, 10)),
    ],
)
def test_a_written_density_is_scipys_inside_and_outside_its_support(prior, scipys):
    values = pt.dvector()
    function = interpret([values], [written_density(prior).log_density(values, prior)], stabilize=False)
    at = np.array([-1.0, 1e-3, 0.7, 40.0])
    np.testing.assert_allclose(function(at)[0], scipys.logpdf(at), rtol=1e-12)


@pytest.mark.parametrize(
    "prior",
    [
        Prior("Normal", {"mu": 0.0, "sigma": np.array([1.0, -1.0])}),
        Prior("Normal", {"mu": np.nan, "sigma": 1.0}),
        Prior("Gamma", {"alpha": 0.0, "beta": 1.0}),
        Prior("Normal", {}),
        Prior("Cauchy", {"alpha": 0.0, "beta": 1.0}),
    ],
)
def test_other_priors_and_impossible_ones_are_left_to_pymc(prior):
    assert written_density(prior) is None
