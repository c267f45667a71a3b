"""`cure()`, against mixture likelihoods that are written out here."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import hermite_e
from own.registry import (
    BACKGROUND,
    assert_same_maximum,
    context,
    expected_deaths,
    patients,
    population_rate,
    weibull,
)
from scipy import special, stats

import ltrc_pp as lp

HAZARD = "Surv(entry, exit, event) ~ x + "
LABELS = [
    "cured_coef[1: Intercept]",
    "cured_coef[1: x]",
    "hazard_coef[x]",
    "hazard_baseline[Intercept]",
    "hazard_baseline[log(time)]",
]
START = [0, 0, 0, -1, 0]


def cohort(count=500, seed=1, latest_entry=0.0):
    """Most are cured, so that the class of the cured is the larger."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=count)
    level = rng.normal(size=count)
    life = (rng.exponential(size=count) / (0.3 * np.exp(0.5 * x + 0.4 * level))) ** (1 / 1.5)
    life[rng.random(count) < special.expit(0.8 - x)] = np.inf
    end = rng.uniform(3, 9, count)
    columns = {"entry": rng.uniform(0, latest_entry, count), "exit": np.minimum(life, end), "event": life < end}
    subjects = pd.DataFrame(columns).assign(id=range(count), x=x, level=level)
    return subjects.query("exit > entry").reset_index(drop=True)


SUBJECTS = cohort()


def model(terms="cure(cured == 1)", subjects=SUBJECTS, **options):
    return lp.JointModel(None, HAZARD + terms, subjects=subjects, **{"classes": "cured(2) ~ x"} | options)


@cache
def cure_fit():
    return model().fit(progressbar=False)


def uncured_survival(theta, x, time):
    return np.exp(-np.exp(theta[2] * x) * weibull(time, *theta[3:])[1])


def survival(theta, x, time):
    cured = special.expit(theta[0] + theta[1] * x)
    return cured + (1 - cured) * uncured_survival(theta, x, time)


def by_hand(subjects, *, from_origin=True, rate=0.0, expected=0.0, known_cured=False):
    x, entry, exit, event = (subjects[name].to_numpy() for name in ("x", "entry", "exit", "event"))

    def log_likelihood(theta):
        cured = special.expit(theta[0] + theta[1] * x)
        hazard = np.exp(theta[2] * x) * weibull(exit, *theta[3:])[0]
        if_uncured = (rate + hazard) ** event * uncured_survival(theta, x, exit) * np.where(known_cured, 0, 1)
        if from_origin:
            chance = (cured * rate**event + (1 - cured) * if_uncured) / survival(theta, x, entry)
        else:
            chance = cured * rate**event + (1 - cured) * if_uncured / uncured_survival(theta, x, entry)
        return np.sum(np.log(chance) - expected)

    return log_likelihood


def test_the_mixture_cure_model():
    assert_same_maximum(cure_fit(), LABELS, by_hand(SUBJECTS), START)


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
@pytest.mark.medium
def test_late_entry(likelihood):
    subjects = cohort(latest_entry=2.0)
    fit = model(subjects=subjects, likelihood=likelihood).fit(progressbar=False)
    assert_same_maximum(fit, LABELS, by_hand(subjects, from_origin=likelihood == "conditional"), START)

    theta = fit.params[LABELS].to_numpy()
    at_first = special.expit(theta[0])
    later = at_first / survival(theta, 0, 1.5) if likelihood == "conditional" else at_first
    np.testing.assert_allclose(fit.cure_fraction({"x": 0})["estimate"], at_first)
    np.testing.assert_allclose(fit.cure_fraction({"x": 0}, start=1.5)["estimate"], later, atol=5e-4)


@pytest.mark.medium
def test_the_cured_die_at_the_background_rate():
    subjects = patients(500, seed=2, cured_share=0.4)
    fit = model(f"cure(cured) + {BACKGROUND}", subjects, context=context(), likelihood="conditional").fit(
        progressbar=False
    )
    rate = population_rate(subjects.eval("age + exit"), subjects["sex"], subjects.eval("year + exit")).to_numpy()
    expected = np.array([expected_deaths(person, person.entry, person.exit) for person in subjects.itertuples()])
    assert_same_maximum(fit, LABELS, by_hand(subjects, rate=rate, expected=expected), START)
    net = fit.standardize([5], {"x": 1}, net=True)["estimate"][0]
    assert net == pytest.approx(survival(fit.params[LABELS].to_numpy(), 1, 5.0), abs=5e-4)


def test_either_class_may_be_the_cured_one():
    fit = model("cure(cured == 0)").fit(progressbar=False)
    np.testing.assert_allclose(fit.params[LABELS] * [-1, -1, 1, 1, 1], cure_fit().params[LABELS], atol=3e-3)
    np.testing.assert_allclose(fit.cure_fraction(), cure_fit().cure_fraction(), atol=1e-3)
    np.testing.assert_allclose(fit.hazard_ratio({"x": 1}, {"x": 0})["std_error"], fit.standard_errors[LABELS[2]], 1e-5)


def test_some_are_known_to_be_cured():
    is_known = (SUBJECTS["exit"] > 8).to_numpy()
    status = pd.Categorical(np.where(is_known, "yes", None), ["no", "yes"])
    fit = model("cure(cured == 'yes')", SUBJECTS.assign(cured=status)).fit(progressbar=False)
    labels = [label.replace("1:", "yes:") for label in LABELS]
    assert_same_maximum(fit, labels, by_hand(SUBJECTS, known_cured=is_known), START)


def test_the_fraction_and_its_interval():
    fit = cure_fit()
    log_odds = fit.summary().loc[LABELS[0], ["estimate", "lower", "upper"]]
    table = fit.cure_fraction({"x": [0, 1]})
    np.testing.assert_allclose(table.loc[0, ["estimate", "lower", "upper"]], special.expit(log_odds), atol=1e-5)
    np.testing.assert_allclose(fit.cure_fraction({"x": 1}, versus={"x": 0})["estimate"], np.diff(table["estimate"]))
    np.testing.assert_allclose(fit.cure_fraction()["estimate"], table["estimate"][SUBJECTS["x"]].mean())


@pytest.mark.medium
def test_predictions(tmp_path):
    cure_fit().save(tmp_path / "fit")
    fit = lp.load(tmp_path / "fit")
    theta = fit.params[LABELS].to_numpy()
    x = np.array([0, 1])
    new = pd.DataFrame({"id": [1, 2], "entry": 0, "x": x})
    ahead = fit.predict_survival(subjects=new, landmark=2, times=[6])["survival"]
    np.testing.assert_allclose(ahead, survival(theta, x, 6.0) / survival(theta, x, 2.0), atol=5e-4)
    chances = fit.predict_classes(subjects=new, landmark=2)[1]
    np.testing.assert_allclose(chances, special.expit(theta[0] + theta[1] * x) / survival(theta, x, 2.0), atol=5e-4)
    curves = fit.survival([3], {"x": 1, "cured": [0, 1]})
    np.testing.assert_allclose(curves["survival"], [uncured_survival(theta, 1, 3.0), 1], rtol=1e-5)
    assert curves.loc[1, ["lower", "upper"]].tolist() == [1, 1]
    assert (fit.class_probabilities[1][SUBJECTS["event"].to_numpy()] == 0).all()

    drawn = fit.simulate(20, random_seed=1).subjects
    assert not drawn["event"][drawn["cured_drawn"] == 1].any()
    assert drawn["event"].mean() == pytest.approx(SUBJECTS["event"].mean(), abs=0.02)


@pytest.mark.medium
def test_a_marker_that_tells_of_the_cure_and_of_the_hazard():
    subjects = cohort(300)
    visits = subjects.loc[subjects.index.repeat(2)]
    visits = visits.assign(time=np.tile([0, 0.8], len(subjects)) * visits["exit"])
    noise = np.random.default_rng(0).normal(0, 0.7, len(visits))
    visits = visits.assign(y=visits["level"] + 0.8 * visits["event"] + noise)[["id", "time", "y"]]
    hazard = "Surv(exit, event) ~ value(y) + cure(cured == 1)"
    joint = lp.JointModel("y ~ cured + (1 | id)", hazard, visits, subjects, time="time", classes="cured(2) ~ 1")
    nodes, weights = hermite_e.hermegauss(60)
    y = visits["y"].to_numpy().reshape(-1, 2, 1)
    exit, event = subjects[["exit"]].to_numpy(), subjects[["event"]].to_numpy()

    def log_likelihood(theta):
        log_odds, alpha, intercept, slope, mean, shift, sigma, sd = theta
        level = mean + sd * nodes
        rate, total = np.exp(alpha * level) * np.array(weibull(exit, intercept, slope))
        if_uncured = stats.norm.pdf(y, level, sigma).prod(axis=1) * rate**event * np.exp(-total)
        if_cured = stats.norm.pdf(y, level + shift, sigma).prod(axis=1) * ~event
        mixed = special.expit(log_odds) * if_cured + special.expit(-log_odds) * if_uncured
        return np.log(mixed @ weights / weights.sum()).sum()

    labels = [LABELS[0], "hazard_coef[value(y)]", *LABELS[3:], "y_coef[Intercept]", "y_coef[cured[T.1]]"]
    labels += ["y_sigma", "random_sd[y: Intercept]"]
    assert_same_maximum(joint.fit(progressbar=False), labels, log_likelihood, [0, 0.4, -1, 0.5, 0.8, -0.8, 0.7, 1])


@pytest.mark.parametrize(
    ("terms", "options", "reason"),
    [
        ("cure(cured == 1)", {"baseline": "step"}, "cannot tell the cured from the others"),
        ("cure(x == 1)", {"classes": None}, "which latent class is cured"),
        ("cure((cured == 1) & (x == 1))", {}, "read nothing else"),
        ("cure(cured)", {"classes": "cured(3)"}, "true or false"),
        ("cure(cured != 1) + x:cure(cured)", {}, "term of its own"),
        ("cure((cured == 0) | (cured == 1))", {}, "not in all"),
        ("cure(cured == 1) + cured", {}, "among those who are not cured"),
        ("cure(cured == 1) + strata(cured)", {}, "have no baseline"),
        (
            "cure(cured == 1)",
            {"subjects": SUBJECTS.assign(cured=np.where(SUBJECTS["id"] < 20, 1, np.nan))},
            "had the event",
        ),
    ],
)
def test_what_is_refused(terms, options, reason):
    with pytest.raises((lp.FormulaError, lp.DataError), match=reason):
        model(terms, **options)


@pytest.mark.medium
def test_stayers_among_those_who_are_examined():
    subjects = cohort(300)
    onset = subjects["exit"].where(subjects["event"], np.inf)
    looks = pd.DataFrame({"id": np.repeat(range(300), 4), "time": np.tile(np.arange(4.0), 300)})
    looks["state"] = np.where(looks["time"] > onset[looks["id"]].to_numpy(), "ill", "well")
    options = {"time": "time", "states": lp.States("state"), "classes": "cured(2)", "baseline": "constant"}
    move = "Move('well', 'ill') ~ cure(cured == 1)"
    first_ill = np.ceil(onset[onset < 3])

    def log_likelihood(theta):
        cured, stays = special.expit(theta[0]), np.exp(-np.exp(theta[1]))
        of_cases = np.log((1 - cured) * stays ** (first_ill - 1) * (1 - stays)).sum()
        return of_cases + (300 - len(first_ill)) * np.log(cured + (1 - cured) * stays**3)

    fit = lp.JointModel(None, move, looks, **options).fit(progressbar=False)
    assert_same_maximum(fit, [LABELS[0], LABELS[3]], log_likelihood, [0, 0])
    with pytest.raises(lp.DataError, match="may have made the move"):
        lp.JointModel(None, move, looks.assign(cured=np.where(looks["id"] < 5, 1, np.nan)), **options)


@pytest.mark.slow
def test_nuts_agrees_with_the_maximum():
    draws = model().sample(chains=2, draws=500, random_seed=1, progressbar=False)
    sampled = cure_fit().cure_fraction({"x": [0, 1]}, posterior=draws)
    pd.testing.assert_frame_equal(sampled, cure_fit().cure_fraction({"x": [0, 1]}), atol=0.015)


def test_the_cured_have_no_hazard_ratio():
    with pytest.raises(lp.DataError, match="no hazard to compare"):
        cure_fit().hazard_ratio({"x": 1, "cured": 1}, {"x": 0})


@pytest.mark.medium
def test_a_falling_baseline_does_not_stand_in_for_the_cure():
    rng = np.random.default_rng(1)
    x = rng.integers(2, size=600)
    life = np.where(rng.logistic(size=600) < x - 0.5, np.inf, rng.exponential(2, 600))
    end = rng.uniform(5, 15, 600)
    exit = np.minimum(life, end)
    event = life < end
    subjects = pd.DataFrame({"id": range(600), "entry": 0, "exit": exit, "event": event, "x": x})

    def log_likelihood(theta):
        cured = special.expit(theta[0] + theta[1] * x)
        level = np.exp(theta[2] * x + theta[3])
        log_uncured = np.log1p(-cured) - level * exit * special.exprel(theta[4] * exit)
        with_event = log_uncured + np.log(level) + theta[4] * exit
        return np.where(event, with_event, np.logaddexp(np.log(cured), log_uncured)).sum()

    fit = model(subjects=subjects, baseline="gompertz").fit(progressbar=False)
    assert_same_maximum(fit, [*LABELS[:4], "hazard_baseline[time]"], log_likelihood, [-0.5, 1, 0, -0.7, 0])


@pytest.mark.medium
def test_priors_find_a_cure_of_most_after_long_follow_up():
    rng = np.random.default_rng(1)
    x = rng.normal(size=2000)
    life = np.where(rng.random(2000) < 0.9, np.inf, rng.exponential(size=2000) * np.exp(-0.5 * x))
    subjects = pd.DataFrame({"id": range(2000), "entry": 0, "exit": life.clip(max=100), "event": life < 100, "x": x})
    fit = model(subjects=subjects, classes="cured(2) ~ 1", baseline="piecewise").fit(priors={}, progressbar=False)
    assert fit.cure_fraction()["estimate"].item() == pytest.approx(np.isinf(life).mean(), abs=0.005)


@pytest.mark.medium
def test_a_class_that_is_known_from_the_event_is_not_read_before_it():
    known = model(subjects=SUBJECTS.assign(cured=np.where(SUBJECTS["event"], 0, np.nan))).fit(progressbar=False)
    theta = known.params[LABELS].to_numpy()
    at_risk = SUBJECTS.query("exit > 1")
    x = at_risk["x"].to_numpy()
    predicted = known.predict_survival(landmark=1, times=[4], draws=0).set_index("id")["survival"]
    np.testing.assert_allclose(predicted[at_risk["id"]], survival(theta, x, 4.0) / survival(theta, x, 1.0), atol=5e-4)

    window = {"landmark": 1, "horizon": 4, "folds": 2, "random_seed": 1}
    risks = [fit.cross_validate(**window)["risk"] for fit in (known, cure_fit())]
    np.testing.assert_allclose(*risks, atol=5e-3)


@pytest.mark.medium
def test_known_classes_are_latent_at_each_visit_unless_all_are_known():
    rng = np.random.default_rng(2)
    kind = rng.integers(2, size=120)
    subjects = pd.DataFrame({"id": range(120), "exit": 1 + rng.exponential(size=120), "event": True})
    visits = pd.DataFrame({"id": np.arange(120).repeat(2), "time": np.tile([0.0, 1.0], 120)})
    visits["y"] = (2 * kind + rng.normal(0, 0.7, 120)).repeat(2) + rng.normal(size=240)

    def fit_with(known):
        formulas = ("y ~ kind + (1 | id)", "Surv(exit, event) ~ 1")
        with_known = subjects.assign(kind=known)
        options = {"time": "time", "classes": "kind(2) ~ 1", "baseline": "constant"}
        return lp.JointModel(*formulas, visits, with_known, **options).fit(progressbar=False)

    partly = fit_with(np.where(subjects["exit"] < 2, kind, np.nan))
    np.testing.assert_allclose(partly.predict_classes(), partly.predict_classes(visits, subjects), atol=1e-6)
    np.testing.assert_allclose(fit_with(kind).predict_classes()[1], kind.repeat(2), atol=1e-6)


@pytest.mark.medium
def test_the_search_finds_a_cure_beside_a_background_and_late_entry():
    rng = np.random.default_rng(3)
    age = rng.uniform(55, 85, 800)
    x = rng.integers(2, size=800)
    is_cured = rng.logistic(size=800) < x - 0.5
    of_background = np.log1p(rng.exponential(size=800) * 0.085 / np.exp(-9.6 + 0.085 * age)) / 0.085
    life = np.minimum(of_background, np.where(is_cured, np.inf, rng.exponential(2, 800)))
    end = rng.uniform(10, 30, 800)
    columns = {"entry": rng.uniform(0, 1, 800), "exit": np.minimum(life, end), "event": life < end, "x": x, "age": age}
    subjects = pd.DataFrame(columns).assign(id=range(800)).query("exit > entry")
    terms = "cure(cured == 1) + background(exp(-9.6 + 0.085 * (age + time)))"
    flat, sloping = (
        model(terms, subjects, baseline=baseline, likelihood="conditional").fit(progressbar=False)
        for baseline in ("constant", "gompertz")
    )
    assert sloping.log_likelihood >= flat.log_likelihood
