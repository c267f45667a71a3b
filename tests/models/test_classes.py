"""The likelihood with latent classes, and what a model with them refuses."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from support import SURV, assert_gradient_matches, class_fit, class_tables, objective_of, with_classes

import ltrc_pp as lp
from ltrc_pp.prediction.classes import chances_at_entry

VISITS, SUBJECTS = class_tables().values()
NODES, WEIGHTS = special.roots_hermitenorm(60)
SOME_KNOWN = SUBJECTS.assign(pattern=SUBJECTS["group"].where(SUBJECTS["id"] % 7 == 0), w=1.0 + SUBJECTS["id"] % 2)


@cache
def rich_fit():
    """With all that may differ between classes at once."""
    return with_classes(
        longitudinal=["y ~ time * pattern + (1 | id)", "sigma(y) ~ pattern"],
        survival=SURV + "value(y) * pattern",
        subjects=SOME_KNOWN,
        baseline="piecewise",
        knots=[],
        likelihood="conditional",
        class_covariance="scaled",
        weights="w",
    ).fit(progressbar=False)


def by_hand(p, subject, visits, until=None):
    """p_g times the density of the visits and of surviving `until`, or else of the whole record; and of entering."""
    joint, entered = [], []
    for g, chance in enumerate(
        special.softmax([0, p["pattern_coef[1: Intercept]"] + p["pattern_coef[1: x]"] * subject.x])
    ):
        level = p["y_coef[Intercept]"] + g * p["y_coef[pattern[T.1]]"]
        level = level + NODES * p["random_sd[y: Intercept]"] * p["pattern_scale[1]"] ** g
        slope = p["y_coef[time]"] + g * p["y_coef[time:pattern[T.1]]"]
        alpha = p["hazard_coef[value(y)]"] + g * p["hazard_coef[value(y):pattern[T.1]]"]
        rate = np.exp(p.filter(like="baseline").item() + g * p["hazard_coef[pattern[T.1]]"] + alpha * level)
        sigma = np.exp(p["y_sigma_coef[Intercept]"] + g * p["y_sigma_coef[pattern[T.1]]"])
        entry, exit = (
            np.exp(-rate * np.expm1(alpha * slope * time) / (alpha * slope))
            for time in (subject.entry, until or subject.exit)
        )
        density = stats.norm.pdf(visits["y"], level[:, None] + slope * visits["time"].to_numpy(), sigma).prod(axis=1)
        event = (rate * np.exp(alpha * slope * subject.exit)) ** (subject.event and until is None)
        allowed = np.isnan(subject.pattern) or subject.pattern == g
        joint.append(allowed * chance * np.average(density * event * exit, weights=WEIGHTS))
        entered.append(chance * np.average(entry, weights=WEIGHTS))
    return np.array(joint), np.array(entered)


def test_the_likelihood_and_the_class_probabilities_are_those_written_out_by_hand():
    fit = rich_fit()
    joint, entered = np.transpose(
        [by_hand(fit.params, each, VISITS[VISITS["id"] == each.id]) for each in SOME_KNOWN.itertuples()], (1, 0, 2)
    )
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(SOME_KNOWN["w"] @ np.log(joint.sum(1) / entered.sum(1)), abs=0.01)
    np.testing.assert_allclose(fit.class_probabilities, joint / joint.sum(axis=1, keepdims=True), atol=1e-3)
    assert_gradient_matches(*objective_of(fit), np.random.default_rng(0))


def test_predictions_average_over_the_classes_as_worked_by_hand():
    fit, subjects = rich_fit(), SOME_KNOWN.query("entry < 3").head(8)
    visits = VISITS[VISITS["id"].isin(subjects["id"]) & (VISITS["time"] <= 3)]
    now, later = (
        np.array([by_hand(fit.params, own, visits[visits["id"] == own.id], time)[0] for own in subjects.itertuples()])
        for time in (3, 5)
    )
    survival = fit.predict_survival(visits, subjects, landmark=3, times=[5], draws=50)
    np.testing.assert_allclose(survival["survival"], later.sum(axis=1) / now.sum(axis=1), atol=1e-3)
    assert (survival["lower"] < survival["survival"]).all() and (survival["survival"] < survival["upper"]).all()
    chances = fit.predict_classes(visits, subjects, landmark=3)
    np.testing.assert_allclose(chances, now / now.sum(axis=1, keepdims=True), atol=1e-3)


def test_a_standardized_chance_is_by_class_if_that_is_set_and_otherwise_over_those_who_survive_to_the_start():
    fit, person = rich_fit(), next(SOME_KNOWN.assign(x=0.5, pattern=np.nan).itertuples())
    now, later = (by_hand(fit.params, person, VISITS.head(0), time)[0] for time in (2, 5))
    each = fit.standardize(5, {"pattern": [0, 1], "x": 0.5}, start=2).query("state == 'alive'")
    np.testing.assert_allclose(each["estimate"], later / now, atol=1e-3)
    assert fit.standardize(5, {"x": 0.5}, start=2)["estimate"][0] == pytest.approx(later.sum() / now.sum(), abs=1e-3)


@pytest.mark.medium
def test_with_every_class_known_the_fit_is_one_for_each_class_and_a_logistic_regression():
    subjects = SUBJECTS.assign(pattern=np.where(SUBJECTS["group"], "falling", "level"))
    marker, how = "y ~ time + (1 + time | id)", {"time": "time", "baseline": "weibull"}
    fit = with_classes(
        longitudinal=["y ~ time * pattern + (1 + time | id)", "sigma(y) ~ pattern"],
        survival=SURV + "strata(pattern)",
        subjects=subjects,
        class_covariance="free",
        **how,
    ).fit(progressbar=False)
    apart = {
        name: lp.JointModel(marker, SURV + "1", VISITS[VISITS["id"].isin(own["id"])], own, **how).fit()
        for name, own in subjects.groupby("pattern")
    }
    logit = sm.Logit(1 - subjects["group"], sm.add_constant(subjects["x"])).fit(disp=False)
    assert fit.log_likelihood == pytest.approx(logit.llf + sum(own.log_likelihood for own in apart.values()), abs=0.02)
    np.testing.assert_allclose(fit.params.filter(like="pattern_coef[level"), logit.params, atol=1e-3)
    np.testing.assert_allclose(fit.standard_errors.filter(like="pattern_coef"), logit.bse, rtol=1e-3)
    np.testing.assert_allclose(
        fit.params.filter(like="pattern_sd"), apart["level"].params.filter(like="_sd"), atol=5e-3
    )
    assert list(fit.class_probabilities) == ["falling", "level"] and fit.entropy == pytest.approx(1)


def test_one_class_is_the_model_without_classes():
    plain = with_classes(longitudinal="y ~ time + (1 | id)", survival=SURV + "value(y)", classes=None).fit()
    single = with_classes(classes="pattern(1) ~ x").fit()
    pd.testing.assert_series_equal(single.params, plain.params, rtol=1e-6)
    assert (single.class_probabilities == 1).all(axis=None) and single.icl == single.bic == pytest.approx(plain.bic)
    with pytest.raises(ValueError, match="has no latent classes"):
        plain.classification()


@pytest.mark.medium
def test_monte_carlo_em_finds_the_same_classes():
    drawn = with_classes().fit("mcem", random_seed=1, progressbar=False)
    assert drawn.converged and ((drawn.params - class_fit().params) / class_fit().standard_errors).abs().max() < 0.15


def test_residuals_add_up_as_the_scores_say_they_must():
    fit = class_fit()
    assert fit.hazard_residuals()["martingale"].sum() == pytest.approx(0, abs=0.01)
    assert fit.marker_residuals()["subject_level"].sum() == pytest.approx(0, abs=0.01)
    np.testing.assert_allclose(fit.schoenfeld_residuals().sum(), 0, atol=0.01)
    np.testing.assert_allclose(fit.class_probabilities.mean(), fit.class_sizes, atol=1e-4)


@pytest.mark.medium
def test_drawn_cohorts_have_the_classes_of_those_who_survive_to_entry():
    fit, known = rich_fit(), SOME_KNOWN["pattern"].notna()
    entered = np.array([by_hand(fit.params, each, VISITS.head(0))[1] for each in SOME_KNOWN.itertuples()])
    drawn = fit.simulate(10, random_seed=0).subjects
    people = fit._results.cohort.weights
    chances = entered / entered.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(chances_at_entry(fit._fitted, fit._results.maximum, fit._fitted.x), chances, atol=1e-3)
    assert drawn["pattern_drawn"].astype(int).mean() == pytest.approx(people @ chances[:, 1] / people.sum(), abs=0.02)
    assert drawn["pattern"].notna().sum() == 10 * people[known].sum()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"classes": "pattern ~ x"}, "a name and a number of classes"),
        ({"classes": "pattern(0) ~ 1"}, "a name and a number of classes"),
        ({"classes": 3}, "is a formula"),
        ({"classes": "pattern(2) ~ 0 + x"}, "needs its intercept"),
        ({"classes": "pattern(2) ~ time"}, "class never changes"),
        ({"classes": "pattern(2) ~ value(y)"}, "class never changes"),
        ({"classes": "pattern(2) ~ x + I(2 * x)"}, "collinear with 'x'"),
        ({"classes": "y(2) ~ 1"}, "another name"),
        ({"classes": "kind(2) ~ 1"}, "No formula uses 'kind'"),
        ({"classes": None, "class_covariance": "free"}, "needs `classes`"),
        ({"survival": SURV + "strata(pattern)"}, "needs a smooth baseline"),
        ({"survival": SURV + "(1 | pattern)"}, "is latent"),
        ({"subjects": SUBJECTS.assign(pattern=SUBJECTS["id"] % 3)}, "asks for 2 classes, but the column"),
        ({"visits": VISITS.assign(pattern=VISITS["time"] > 3)}, "stays in one class"),
        ({"visits": VISITS.assign(z=VISITS["time"]), "classes": "pattern(2) ~ z"}, "changes during follow-up"),
    ],
)
def test_a_model_that_has_no_meaning_is_refused(changes, message):
    with pytest.raises((lp.FormulaError, lp.DataError), match=message):
        with_classes(**changes)


def test_a_new_subject_cannot_be_in_a_class_that_the_fit_lacks():
    with pytest.raises(lp.DataError, match="no classes of the fit"):
        class_fit().predict_classes(VISITS, SUBJECTS.assign(pattern=2), landmark=3)


@pytest.mark.medium
def test_classes_without_random_effects_are_a_mixture_of_regressions(tmp_path):
    fit = with_classes(
        longitudinal="y ~ time * pattern", survival=SURV + "x", classes="pattern(2) ~ 1", likelihood="modified"
    ).fit()
    level, slope, level_gap, slope_gap = fit.params.filter(like="y_coef")
    lines = np.array([level, level + level_gap]) + np.outer(VISITS["time"], [slope, slope + slope_gap])
    by_visit = stats.norm.logpdf(VISITS[["y"]], lines, fit.params["y_sigma"])
    by_class = pd.DataFrame(by_visit).groupby(VISITS["id"].to_numpy()).sum()
    log_chances = special.log_softmax([0, fit.params["pattern_coef[1: Intercept]"]])
    events = lp.JointModel(None, SURV + "x", subjects=SUBJECTS).fit()
    by_hand = special.logsumexp(by_class + log_chances, axis=1).sum() + events.log_likelihood
    assert fit.converged and level_gap > 1
    assert fit.log_likelihood == pytest.approx(by_hand, abs=1e-3)

    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc")
    ask = {"landmark": 3, "times": [5], "draws": 0}
    np.testing.assert_allclose(
        loaded.predict_survival(**ask)["survival"], events.predict_survival(**ask)["survival"], atol=1e-3
    )
    assert loaded.marker_residuals().notna().all(axis=None)
    drawn = loaded.simulate(random_seed=0)
    pattern = drawn.visits["id"].map(drawn.subjects.set_index("id")["pattern_drawn"]).astype(int)
    means = level + level_gap * pattern + (slope + slope_gap * pattern) * drawn.visits["time"]
    assert np.std(drawn.visits["y"] - means) == pytest.approx(fit.params["y_sigma"], rel=0.1)
