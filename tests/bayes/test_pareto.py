"""Pareto smoothing, against tails of known shape and against ArviZ."""

import numpy as np
import pytest
from scipy import special, stats

from ltrc_pp import compat
from ltrc_pp.bayes.pareto import pareto_smooth


def smoothed_by_arviz(log_weights):
    az = compat.import_arviz()
    if az.__version__.startswith("0."):
        return az.psislw(log_weights.copy())
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)  # it takes log-likelihoods, whose negatives are the weights


def test_pareto_k_is_the_shape_of_the_weights_tail():
    log_weights = np.log(stats.genpareto(0.6).rvs(20_000, random_state=0))
    smoothed, shape = pareto_smooth(log_weights)
    assert shape == pytest.approx(0.6, abs=0.12) and np.corrcoef(smoothed, log_weights)[0, 1] > 0.99


@pytest.mark.parametrize("count", [100, 1024])
@pytest.mark.parametrize("true_shape", [-0.5, 0.2, 1.5])
def test_the_weights_and_their_shape_are_those_of_arviz(count, true_shape):
    log_weights = np.log(stats.genpareto(true_shape).rvs(count, random_state=1)) - 5000
    smoothed, shape = pareto_smooth(log_weights)
    expected, expected_shape = smoothed_by_arviz(log_weights)
    assert shape == pytest.approx(float(expected_shape), abs=1e-8)
    np.testing.assert_allclose(special.softmax(smoothed), special.softmax(expected), rtol=1e-8)


def test_a_few_weights_that_dwarf_all_others_have_no_tail_to_fit():
    log_weights = np.append([0.0, -1.0], -1000.0 - np.arange(98))
    smoothed, shape = pareto_smooth(log_weights)
    assert shape == np.inf
    np.testing.assert_array_equal(smoothed, log_weights)
