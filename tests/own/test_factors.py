"""`lp.Factor`, against brute force, and against the built-in models that some factors amount to."""

# ruff: noqa: RUF012

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import assert_gradient_matches, objective_of, small_tables

import ltrc_pp as lp

LINE = "y ~ time + (1 | id)"
HAZARD = "Surv(entry, exit, event) ~ value(y)"
GRID = np.linspace(-5, 5, 301)


class Scan(lp.Factor):
    """One score per subject."""

    time = "scanned"
    reads = {"level": "value(y)"}
    columns = ("x",)
    unbounded = ("intercept", "loading", "shift")

    def log_density(self, score, level, x, intercept, loading, shift, sigma):
        return pm.logp(pm.Normal.dist(intercept + loading * level + shift * x, sigma), score)

    def random(self, rng, level, x, intercept, loading, shift, sigma):
        return rng.normal(intercept + loading * level + shift * x, sigma)


class Assay(lp.Factor):
    """A normal measurement of some term, at visits."""

    def __init__(self, term="value(y)", outcome="gold"):
        self.reads = {"level": term}
        self.outcome = outcome

    def log_density(self, measured, level, sigma):
        return pm.logp(pm.Normal.dist(level, sigma), measured)

    def random(self, rng, level, sigma):
        return rng.normal(level, sigma)


@cache
def _tables(count):
    cohort = lp.datasets.simulate(
        count,
        markers={"y": lp.datasets.Marker(lambda t, b, x: 1 + b[0] + 0.2 * t, 1.0, parameters={"sigma": 0.8})},
        causes={"hazard": lp.datasets.Cause(lambda t, m, x: 0.6 * m.value("y"), 0.08)},
        random_cov=[[0.8]],
        covariates=lambda rng, n: {"x": rng.normal(size=n)},
        entry=lambda rng, n: rng.uniform(0, 2, n),
        end=6,
        random_seed=1,
    )
    visits, subjects = cohort.visits, cohort.subjects
    rng = np.random.default_rng(2)
    b = cohort.latent["b0"]
    subjects["scanned"] = rng.uniform(subjects["entry"], subjects["exit"])
    level = 1 + b[subjects["id"]].to_numpy() + 0.2 * subjects["scanned"]
    scores = 5000 + 800 * level + 100 * subjects["x"] + rng.normal(0, 500, count)
    subjects["score"] = scores.mask(rng.random(count) < 0.2)
    gold = 1 + b[visits["id"]].to_numpy() + 0.2 * visits["time"] + rng.normal(0, 0.3, len(visits))
    visits["gold"] = gold.where(visits["id"] % 3 == 0)
    return visits, subjects


def tables(count=150):
    return tuple(table.copy() for table in _tables(count))


def model_of(visits, subjects, factors=None, longitudinal=LINE, survival=HAZARD, **options):
    factors = [Scan(), Assay()] if factors is None else factors
    options = {"baseline": "constant", "likelihood": "modified"} | options
    return lp.JointModel(longitudinal, survival, visits, subjects, time="time", factors=factors, **options)


@cache
def fitted(likelihood="modified"):
    return model_of(*tables(), likelihood=likelihood).fit()


class ByHand:
    """The model of `fitted` on a grid of b."""

    def __init__(self, params):
        self.params = params
        self.log_prior = stats.norm.logpdf(GRID, 0, params["random_sd[y: Intercept]"]) + np.log(GRID[1] - GRID[0])

    def level(self, time):
        return self.params["y_coef[Intercept]"] + self.params["y_coef[time]"] * np.c_[time] + GRID

    def hazard(self, time):
        return np.exp(self.params.iloc[-1] + self.params["hazard_coef[value(y)]"] * self.level([time])[0])

    def cumulative_hazard(self, start, stop):
        growth = self.params["hazard_coef[value(y)]"] * self.params["y_coef[time]"]
        return (self.hazard(stop) - self.hazard(start)) / growth

    def log_history(self, visits, subject, until):
        """log p(b)·p(all that was recorded by a time | b)."""
        params = self.params
        seen = visits[(visits["id"] == subject.id) & (visits["time"] <= until)]
        level = self.level(seen["time"].to_numpy())
        total = self.log_prior + stats.norm.logpdf(seen[["y"]], level, params["y_sigma"]).sum(axis=0)
        total += np.nansum(stats.norm.logpdf(seen[["gold"]], level, params["gold_sigma"]), axis=0)
        if subject.scanned <= until and not np.isnan(subject.score):
            mean = params["score_intercept"] + params["score_shift"] * subject.x
            mean += params["score_loading"] * self.level([subject.scanned])[0]
            total += stats.norm.logpdf(subject.score, mean, params["score_sigma"])
        return total


def test_it_recovers_the_truth_in_any_units():
    fit = model_of(*tables(600)).fit()
    truth = pd.Series({"score_intercept": 5000, "score_loading": 800, "score_sigma": 500, "gold_sigma": 0.3})
    errors = fit.standard_errors[truth.index]
    assert fit.converged
    assert (errors < 0.1 * truth).all()
    assert (np.abs(fit.params[truth.index] - truth) < 3 * errors).all()


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_its_likelihood_is_that_of_brute_force(likelihood):
    """It is no part of the chance of entry."""
    fit = fitted(likelihood)
    hand = ByHand(fit.params)
    visits, subjects = tables()
    total = 0.0
    for subject in subjects.itertuples():
        start = subject.entry if likelihood == "modified" else 0.0
        log_terms = hand.log_history(visits, subject, subject.exit) + subject.event * np.log(hand.hazard(subject.exit))
        total += special.logsumexp(log_terms - hand.cumulative_hazard(start, subject.exit))
        total -= special.logsumexp(hand.log_prior - hand.cumulative_hazard(start, subject.entry))
    assert fit.log_likelihood == pytest.approx(total, abs=0.02)


def test_its_gradient_is_right():
    assert_gradient_matches(*objective_of(fitted("conditional")), np.random.default_rng(0))


def test_a_prediction_reads_what_was_recorded_by_the_landmark_and_no_more():
    fit = fitted()
    hand = ByHand(fit.params)
    visits, subjects = tables()
    at_risk = subjects[subjects["exit"] > 3]
    assert 0.2 < (at_risk["scanned"] <= 3).mean() < 0.8
    expected = []
    for subject in at_risk.itertuples():
        posterior = special.softmax(hand.log_history(visits, subject, 3) - hand.cumulative_hazard(subject.entry, 3))
        expected.append(posterior @ np.exp(-hand.cumulative_hazard(3, 5)))

    ask = {"landmark": 3, "times": [5], "draws": 0}
    of_fitted = fit.predict_survival(**ask).set_index("id").loc[at_risk["id"]]
    of_new = fit.predict_survival(visits[visits["id"].isin(at_risk["id"])], at_risk, **ask)
    of_long_table = fit.predict_survival(visits[["id", "time", "y", "gold"]].merge(at_risk), **ask)
    for predicted in (of_fitted, of_new, of_long_table):
        np.testing.assert_allclose(predicted["survival"], expected, atol=1e-3)


def test_a_table_without_the_outcome_is_predicted_for_with_a_warning():
    visits, subjects = (table[table["id"] < 6] for table in tables())
    ask = {"landmark": 3, "horizons": [1], "draws": 0}
    unmeasured = fitted().predict_survival(visits, subjects.assign(score=np.nan), **ask)
    with pytest.warns(lp.DataWarning, match="every 'score'"):
        lacking = fitted().predict_survival(visits, subjects.drop(columns=["score", "x"]), **ask)
    pd.testing.assert_frame_equal(lacking, unmeasured)


def test_standardize_averages_over_the_population():
    hand = ByHand(fitted().params)
    expected = np.exp(hand.log_prior - hand.cumulative_hazard(0, 4)).sum()
    assert fitted().standardize([4], start=0)["estimate"].iloc[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "step"},
        pytest.param({"likelihood": "adjusted"}, marks=pytest.mark.medium),
        pytest.param({"likelihood": "conditional", "weights": "count"}, marks=pytest.mark.medium),
        pytest.param({"random_effects": "student_t", "cluster": "site"}, marks=pytest.mark.medium),
        pytest.param({"terms": "time + dose + (1 + time | id) + (1 | site)"}, marks=pytest.mark.medium),
    ],
    ids=str,
)
def test_a_latent_trajectory_that_a_factor_measures_is_a_marker(options):
    visits, subjects = small_tables(120)
    rng = np.random.default_rng(0)
    subjects = subjects.assign(count=1 + subjects["id"] % 3, site=subjects["id"] % 8)
    visits["dose"] = rng.integers(2, size=len(visits))
    visits["y"] += 0.5 * visits["dose"] + 0.1 * (visits["id"] % 8) + 0.1 * visits["time"] * (visits["id"] % 5)
    visits["y"] = 120 + 15 * (visits["y"] + (visits["id"] % 30 == 0) * 4)
    options = dict(options)
    terms = options.pop("terms", "time + (1 | id)")
    marker = model_of(visits, subjects, [], {"m": f"y ~ {terms}"}, "Surv(entry, exit, event) ~ value(m)", **options)
    latent = model_of(
        visits,
        subjects,
        [Assay("value(m)", "y")],
        f"latent(m) ~ {terms}",
        "Surv(entry, exit, event) ~ value(m)",
        **options,
    )
    expected, fit = marker.fit(), latent.fit()
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.02)
    np.testing.assert_allclose((fit.params.values - expected.params) / expected.standard_errors, 0, atol=0.03)
    np.testing.assert_allclose(fit.standard_errors, expected.standard_errors, rtol=0.03)
    ask = {"landmark": 3, "times": [5], "draws": 0}
    np.testing.assert_allclose(
        fit.predict_survival(**ask)["survival"], expected.predict_survival(**ask)["survival"], atol=3e-3
    )


@pytest.mark.parametrize("term", ["slope(y)", "area(y)", "value(y, lag=0.5)"])
def test_it_reads_a_term_as_another_marker_would(term):
    visits, subjects = tables(100)
    line = "y ~ time + (1 + time || id)"
    visits["y"] += 0.3 * visits["time"] * np.cos(visits["id"])
    as_marker = model_of(visits, subjects, [], [line, f"gold ~ 0 + offset({term})"]).fit()
    fit = model_of(visits, subjects, [Assay(term)], line).fit()
    assert fit.log_likelihood == pytest.approx(as_marker.log_likelihood, abs=0.03)


@pytest.mark.medium
def test_a_substudy_gives_its_units_to_a_latent_trajectory_that_a_marker_has_a_loading_on():
    visits, subjects = tables()
    visits = visits.assign(y=50 - 20 * visits["y"], gold=1000 + 100 * visits["gold"])
    markers = ["latent(true) ~ time + (1 | id)", "y ~ value(true)"]
    hazard = "Surv(entry, exit, event) ~ value(true)"
    as_marker = model_of(visits, subjects, [], [*markers, "gold ~ 0 + offset(value(true))"], hazard).fit()
    fit = model_of(visits, subjects, [Assay("value(true)")], markers, hazard).fit()
    np.testing.assert_allclose((fit.params - as_marker.params) / as_marker.standard_errors, 0, atol=0.03)


def test_it_reads_a_frailty():
    class Count(lp.Factor):
        time = 0
        reads = {"frailty": "frailty(hazard)"}

        def log_density(self, count, frailty, rate):
            return pm.logp(pm.Poisson.dist(rate * pm.math.exp(frailty)), count)

    rng = np.random.default_rng(0)
    frailty = rng.normal(0, 0.8, 200)
    life = rng.exponential(np.exp(-frailty))
    subjects = pd.DataFrame({"id": range(200), "exit": life.clip(max=2), "event": life < 2})
    subjects["count"] = rng.poisson(3 * np.exp(frailty))
    survival = "Surv(exit, event) ~ (1 | id)"
    fit = lp.JointModel(None, survival, subjects=subjects, baseline="constant", factors=[Count()]).fit()
    log_hazard = fit.params.iloc[-1] + GRID
    log_terms = stats.poisson.logpmf(subjects[["count"]], fit.params["count_rate"] * np.exp(GRID))
    log_terms += np.outer(subjects["event"], log_hazard) - np.outer(subjects["exit"], np.exp(log_hazard))
    log_terms += stats.norm.logpdf(GRID, 0, fit.params["random_sd[hazard: Intercept]"]) + np.log(GRID[1] - GRID[0])
    assert fit.log_likelihood == pytest.approx(special.logsumexp(log_terms, axis=1).sum(), abs=0.02)


def test_a_drawn_cohort_has_its_outcomes_and_can_be_fitted():
    fit = fitted()
    drawn = fit.simulate(6, random_seed=0)
    visits, subjects = (table.assign(id=table["id"] + 1000 * table["replicate"]) for table in drawn)
    assert (subjects.dropna(subset="score").eval("scanned <= exit")).all()
    assert set(visits.dropna(subset="gold")["id"] % 1000 % 3) == {0}
    real_exit = tables()[1].set_index("id")["exit"][visits["id"] % 1000].to_numpy()
    assert visits["gold"][visits["time"] > real_exit].count() > 20
    again = model_of(visits, subjects).fit()
    assert (np.abs(again.params - fit.params) < 3.5 * again.standard_errors).all()


def test_one_that_cannot_be_drawn_is_left_out_with_the_reason():
    class Undrawn(lp.Factor):
        reads = {"level": "value(y)"}

        def log_density(self, gold, level, sigma):
            return pm.logp(pm.Normal.dist(level, sigma), gold)

    with pytest.warns(UserWarning, match="no 'gold', since Undrawn has no method random"):
        drawn = model_of(*tables(), [Undrawn()]).fit().simulate(random_seed=0)
    assert "gold" not in drawn.visits


def test_outcomes_that_cannot_be_used_are_counted():
    visits, subjects = tables()
    scanned = subjects.index[subjects["score"].notna()]
    subjects.loc[scanned[0], "x"] = np.nan
    subjects.loc[scanned[1:3], "scanned"] = 99
    with pytest.warns(lp.DataWarning, match=r"1 value of 'score' without 'x'.*2 values of 'score' after exit"):
        model = model_of(visits, subjects)
    assert f"score at scanned | value(y), x  [{len(scanned) - 3} outcomes]" in repr(model)


def test_it_is_saved_and_known_again_by_its_values(tmp_path):
    class Skewed(Assay):
        def log_density(self, measured, level, sigma):
            return pm.logp(pm.Gumbel.dist(level, sigma), measured)

    fit = fitted()
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc", factors=[Assay(), Scan()])
    ask = {"landmark": 3, "times": [5], "draws": 0}
    pd.testing.assert_frame_equal(loaded.predict_survival(**ask), fit.predict_survival(**ask))
    for factors, message in [
        ([Scan()], "factor of 'gold'. Pass it"),
        ([Scan(), Assay("deviation(y)")], "had reads"),
        ([Scan(), Skewed()], "factor of 'gold' is not what it was"),
    ]:
        with pytest.raises(lp.FormulaError, match=message):
            lp.load(tmp_path / "fit.nc", factors=factors)


def test_the_model_keeps_it_as_it_was():
    assay = Assay()
    model = model_of(*tables(), [Scan(), assay])
    assay.reads["level"] = "slope(y)"
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(model)).fit().params, fitted().params)


def test_fits_are_compared_if_they_have_the_same_outcomes():
    larger = model_of(*tables(), survival=HAZARD + " + x").fit()
    z = larger.params["hazard_coef[x]"] / larger.standard_errors["hazard_coef[x]"]
    assert lp.likelihood_ratio_test(fitted(), larger).statistic == pytest.approx(z**2, abs=0.05)
    other = model_of(*tables(), [Scan(), Assay("deviation(y)")]).fit()
    assert len(lp.compare({"value": fitted(), "deviation": other})) == 2
    with pytest.raises(ValueError, match="what the factor of 'gold' reads"):
        lp.likelihood_ratio_test(other, larger)
    with pytest.raises(ValueError, match="different measurements"):
        lp.compare({"both": fitted(), "one": model_of(*tables(), [Scan()]).fit()})


def changed(factor, **attributes):
    vars(factor).update(attributes)
    return factor


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        ([Assay(outcome="score")], {}, "needs a `time`"),
        ([changed(Assay(), time=0)], {}, "Leave out the factor's `time`"),
        ([Assay(outcome="y")], {}, "no formula can read it too"),
        ([Assay(), Assay()], {}, "count it twice"),
        ([Assay("value(z)")], {}, "unknown marker 'z'"),
        ([Assay("2 * value(y)")], {}, "must be one term"),
        ([Assay("x")], {}, "must be one term"),
        ([Assay("frailty(hazard)")], {}, "has a frailty"),
        ([Assay()], {"longitudinal": LINE + " + brownian(time)"}, r"trend\(y\)"),
        ([changed(Assay(), reads={})], {}, "reads nothing"),
        ([changed(Assay(), reads={"levl": "value(y)"})], {}, "not an argument"),
        ([changed(Scan(), columns=())], {}, "`x` could be the column"),
        ([Scan()], {"survival": "Surv(entry, exit, x > 0) ~ value(y)"}, "what became of a subject"),
        ([Scan], {}, "instances"),
    ],
)
def test_what_could_not_be_right_is_refused(factors, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model_of(*tables(), factors, **options)


def test_a_value_that_a_long_table_repeats_is_not_counted_on_every_row():
    visits, subjects = tables()
    long_table = visits[["id", "time", "y", "gold"]].merge(subjects)
    with pytest.raises(lp.DataError, match="nobody's 'score' differs"):
        model_of(long_table, None, [Assay(outcome="score")])
    assert model_of(long_table, None).fit().log_likelihood == pytest.approx(fitted().log_likelihood)


def test_an_outcome_without_any_chance_is_refused():
    class Biopsy(lp.Factor):
        reads = {"level": "value(y)"}

        def log_density(self, gold, level):
            return pm.logp(pm.Bernoulli.dist(logit_p=level), gold)

    visits, subjects = tables()
    with pytest.raises(lp.DataError, match="values -9, to which Biopsy gives no chance"):
        model_of(visits.assign(gold=(visits["gold"] > 1).where(visits["gold"].notna(), -9)), subjects, [Biopsy()])
    with pytest.raises(lp.DataError, match=r"values 0\.5, to which Biopsy gives no chance"):
        model_of(visits.assign(gold=(visits["gold"] > 1).where(visits["gold"].notna(), 0.5)), subjects, [Biopsy()])


@pytest.mark.medium
def test_the_bootstrap_monte_carlo_em_and_the_posterior_agree_with_the_fit():
    fit = fitted()
    np.testing.assert_allclose(fit.bootstrap(50, random_seed=0).summary()["std_error"], fit.standard_errors, rtol=0.35)
    by_simulation = model_of(*tables()).fit(method="mcem", random_seed=0)
    assert (np.abs(by_simulation.params - fit.params) < 0.15 * fit.standard_errors).all()
    table = fit.compare_posterior(fit.posterior(random_seed=0))
    assert (table["shift"].abs() < 0.5).all()


@pytest.mark.medium
def test_held_out_risks_know_nothing_after_the_landmark():
    visits, subjects = tables()
    scored = subjects[(subjects["exit"] > 3) & subjects["score"].notna() & (subjects["id"] % 3 > 0)]
    early, late = scored["scanned"].idxmin(), scored["scanned"].idxmax()

    def risks(raised):
        table = subjects.assign(score=subjects["score"] + 1000 * (subjects.index == raised))
        fit = model_of(visits, table, [Scan()]).fit()
        return fit.cross_validate(landmark=3, horizon=5, folds=3)["risk"]

    early_id, late_id = subjects["id"][[early, late]]
    real = risks(raised=-1)
    assert risks(late)[late_id] == pytest.approx(real[late_id], rel=2e-3)
    assert risks(early)[early_id] > 1.1 * real[early_id]


@pytest.mark.slow
def test_nuts_sits_on_its_fit_and_takes_priors_by_name():
    model = model_of(*tables())
    priors = {"score_shift": pm.Normal.dist(0, 1000)}
    draws = model.sample(priors, draws=400, tune=400, chains=2, random_seed=0, progressbar=False)
    table = fitted().compare_posterior(draws)
    assert (table["shift"].abs() < 0.5).all()
    np.testing.assert_allclose(table["posterior_sd"], fitted().standard_errors, rtol=0.25)
    totals = sum(values.sum("subject") for values in draws.log_likelihood.data_vars.values())
    assert float(totals.mean()) == pytest.approx(fitted().log_likelihood - len(table) / 2, abs=1.5)
