"""A hazard summed on a product rule's grid, against the sum at each point."""

import numpy as np
import pytensor.tensor as pt
import pytest

from ltrc_pp.bayes.pymc_points import grid_of, hazard_sum_on
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import _product_ladder, _sobol_ladder, _stretched, gauss_hermite
from ltrc_pp.models.trajectory import Effects, Predictor

UNITS, ROWS = np.array([4, 1, 2]), 5


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize("rule", [_product_ladder(2)[4], _product_ladder(3)[2], _stretched(_product_ladder(4)[1], 4)])
def test_a_sum_on_the_grid_is_the_sum_at_each_point(rule, is_curved):
    rng, size = np.random.default_rng(0), len(rule.nodes)
    placed = unadapted(6, rule).moved(rng.normal(size=(6, size)), rng.normal(0, 0.3, (6, size, size)))
    points, frame = placed.at(UNITS)[0], rng.normal(0, 0.3, (3, size, 1 + size))
    level, loading, weights = rng.normal(size=(3, ROWS)), rng.normal(size=(3, ROWS, size)), rng.random((3, ROWS))
    curve = np.sin(loading @ frame @ points) * is_curved

    given = pt.matrix()
    predictor = Predictor(given, [(slice(0, size), pt.as_tensor(loading))], [pt.as_tensor(curve)] * is_curved)
    effects = Effects(pt.as_tensor(frame), pt.as_tensor(points))
    total = hazard_sum_on(grid_of(placed, UNITS), pt.as_tensor(weights), predictor, effects)
    expected = np.einsum("nr,nrq->nq", weights, np.exp(level[:, :, None] + loading @ frame @ points + curve))
    np.testing.assert_allclose(interpret([given], [total], True)(level)[0], expected, rtol=1e-11)


@pytest.mark.parametrize("rule", [_sobol_ladder(5)[2], _product_ladder(1)[4], gauss_hermite([2, 2]), gauss_hermite([])])
def test_sobol_points_and_small_rules_have_no_grid(rule):
    assert grid_of(unadapted(6, rule), UNITS) is None
