"""An estimated link must not be able to spike at a heap of equal values."""

import numpy as np
import pandas as pd
import pytest

import ltrc_pp as lp

SCORES = np.random.default_rng(0).normal(size=600)


def link_knots(left, y):
    visits = pd.DataFrame({"id": np.arange(600) // 3, "time": np.arange(600) % 3, "y": y})
    subjects = pd.DataFrame({"id": range(200), "exit": np.linspace(3, 5, 200), "event": True})
    model = lp.JointModel(f"{left} ~ 1 + (1 | id)", "Surv(exit, event) ~ 1", visits, subjects, time="time")
    return model._study.structure.markers[0].family.knots[1:-1]


@pytest.mark.parametrize(
    ("y", "knots"),
    [
        (np.minimum(SCORES, 1), [0, 0.95]),
        (np.maximum(SCORES, -1), [-0.999, 0]),
        (np.where(np.abs(SCORES) < 0.2, 0, SCORES), [-0.02, -0.01, 0.01, 0.02]),
        (np.minimum(SCORES, 1) + 1e-7 * SCORES, [0, 0.9999]),
        (np.minimum(np.round(27 + 3 * SCORES), 30), [25, 29.9]),
        (SCORES, [0, float(SCORES.max()) - 1e-9]),
    ],
    ids=["ceiling", "floor", "inside", "rounded ceiling", "whole numbers", "one value"],
)
def test_knots_that_close_in_on_a_heap_are_refused(y, knots):
    with pytest.raises(lp.DataError, match="would spike there"):
        link_knots(f"monotone(y, knots={knots})", y)


@pytest.mark.parametrize("blur", [0, 1e-7])
def test_a_quantile_next_to_a_ceiling_gives_way_to_those_of_the_other_values(blur):
    below = np.linspace(0, 0.995, 453)  # just over three quarters of all
    knots = link_knots("monotone(y)", np.append(below, np.ones(147)) + blur * SCORES)
    np.testing.assert_allclose(knots, np.quantile(below, [0.25, 0.5, 0.75]), atol=1e-5)


def test_a_heap_that_is_censored_or_is_one_of_many_leaves_the_knots_alone():
    assert link_knots("censored(monotone(y, knots=[0, 0.95]), upper=1)", np.minimum(SCORES, 1)) == (0, 0.95)
    assert link_knots("monotone(y, knots=[25, 29])", np.minimum(np.round(28 + 2 * SCORES), 30)) == (25, 29)
    assert len(link_knots("monotone(y, knots=20)", SCORES)) == 20
