"""The density that importance sampling weights by, and the jumps that it proposes."""

import numpy as np
import pytest
from support import SURV, objective_of, small, small_tables

import ltrc_pp as lp
from ltrc_pp.bayes import importance
from ltrc_pp.bayes.density import PosteriorDensity
from ltrc_pp.bayes.jump_proposals import after_breslow_steps, following_linearly
from ltrc_pp.differences import central_jacobian


def density_of(fit):
    objective, x = objective_of(fit)
    return PosteriorDensity(objective, x, mean_weight=1.0, tilt=np.zeros_like(x))


@pytest.mark.parametrize(
    "changes",
    [{}, {"baseline": "weibull", "likelihood": "conditional"}, {"survival": SURV + "value(y) + (1 | site)"}],
)
def test_the_value_alone_is_the_value_that_comes_with_the_gradient(changes):
    visits, subjects = small_tables()
    subjects = subjects.assign(site=np.arange(len(subjects)) % 8)
    objective, x = objective_of(small(visits, subjects, **changes).fit(priors={}))
    moved = x + 0.05 * np.random.default_rng(0).normal(size=len(x))
    assert objective.value(moved) == pytest.approx(objective(moved)[0], abs=1e-9)


def test_a_rough_density_has_fewer_points_and_the_same_gradient_at_the_mode():
    visits, subjects = small_tables()
    binary = small(visits.assign(y=(visits["y"] > 1.5).astype(int)), subjects, family={"y": "bernoulli"})
    accurate = density_of(binary.fit(priors={}, nodes=12))
    rough = accurate.roughened()
    assert len(rough.objective.rule) == 5
    assert np.abs(rough.tilt).max() > 1e-3
    gaps = central_jacobian(lambda x: np.array([rough(x) - accurate(x)]), accurate.mode, step=1e-4)
    np.testing.assert_allclose(gaps, 0, atol=1e-6)


def test_a_density_with_the_fewest_points_has_no_rougher_one():
    accurate = density_of(small().fit(priors={}, nodes=5))
    assert accurate.roughened() is accurate


def test_breslow_steps_find_the_best_jumps_of_a_cox_model_and_say_how_far_those_were():
    subjects = small_tables()[1]
    fit = lp.JointModel(None, SURV + "x", subjects=subjects).fit(priors={})
    density = density_of(fit)
    information = fit._results.information
    step = 3 * information.root[0]
    centre = after_breslow_steps(density, information, step)

    (coef,) = fit._fitted.report(centre.x)
    times = np.sort(subjects["exit"][subjects["event"] == 1].to_numpy())[:, None]
    at_risk = (subjects["entry"].to_numpy() < times) & (subjects["exit"].to_numpy() >= times)
    breslow = -np.log(at_risk @ np.exp(coef * subjects["x"].to_numpy()))
    np.testing.assert_allclose(fit._fitted.log_jumps(centre.x), breslow, atol=1e-3)
    move = centre.x - following_linearly(density, information, step).x
    assert centre.squared_move == pytest.approx(move @ move, rel=0.01)


@pytest.mark.parametrize(("count", "takes_steps"), [(14, True), (200, False)])
def test_breslow_steps_go_on_after_the_pilot_only_where_the_jumps_are_far_from_linear(monkeypatch, count, takes_steps):
    linear_steps = []

    def recorded(density, information, step):
        linear_steps.append(step)
        return following_linearly(density, information, step)

    monkeypatch.setattr(importance, "following_linearly", recorded)
    lp.JointModel(None, SURV + "x + arm", subjects=small_tables(count)[1]).fit(priors={}).posterior()
    assert (not linear_steps) == takes_steps
