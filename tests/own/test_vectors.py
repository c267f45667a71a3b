"""A curve's vector of parameters, against the same model written out in columns."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import LINE, SUBJECTS, VISITS, trial

import ltrc_pp as lp

SURV = "Surv(exit, event) ~ "
EDGES = np.array([3.0, 6.0])
KNOTS = np.array([0.0, 4.0, 15.0])
ZEROS = np.zeros(3)


def looked_up(t, m, strength=ZEROS):
    return strength[pt.searchsorted(EDGES, t)] * m


def summed(t, m, strength=ZEROS):
    return m * (strength[0] * (t <= 3) + strength[1] * (t > 3) * (t <= 6) + strength[2] * (t > 6))


def by_basis(t, strength=ZEROS):
    return pt.eq(pt.minimum(pt.ceil(t / 3), 3)[:, None], np.arange(1, 4)) @ strength


def broken_line(t, rise=(0, 0)):
    return pt.interp(t, KNOTS, pt.concatenate([[0.0], rise]))


CURVES = {"looked_up": looked_up, "summed": summed, "by_basis": by_basis, "broken_line": broken_line}
IN_COLUMNS = " + ".join(
    f"I(1.0 * {period}):value(bili)" for period in ("(years <= 3)", "(years > 3) * (years <= 6)", "(years > 6)")
)
LOOKED_UP = "looked_up(years, value(bili))"


@cache
def fit(hazard, marker=LINE, baseline="weibull"):
    return trial(marker, SURV + hazard, curves=CURVES, baseline=baseline).fit(progressbar=False)


def assert_same_estimates(vector, columns, kind=None):
    tables = [fit.summary(kind=kind)[["estimate", "std_error"]].sort_values("estimate") for fit in (vector, columns)]
    assert vector.log_likelihood == pytest.approx(columns.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(*tables, rtol=3e-3, atol=1e-4)


@pytest.mark.parametrize("hazard", [LOOKED_UP, "summed(years, value(bili))", "offset(by_basis(years) * value(bili))"])
def test_an_association_for_each_period_however_the_curve_is_written(hazard):
    assert list(fit(hazard).params.filter(like="strength").index) == [f"hazard_strength[{entry}]" for entry in range(3)]
    assert_same_estimates(fit(hazard), fit(IN_COLUMNS))


def test_each_subjects_scores_and_predictions_are_those_of_the_columns(tmp_path):
    fit(LOOKED_UP).save(tmp_path / "fit.nc")
    vector, columns = lp.load(tmp_path / "fit.nc", curves={"looked_up": summed}), fit(IN_COLUMNS)
    assert_same_estimates(vector, columns, kind="sandwich")
    pd.testing.assert_frame_equal(vector.standardize([2, 8]), columns.standardize([2, 8]), atol=3e-4)
    ratio = {"at": {"value(bili)": 1}, "versus": {"value(bili)": 0}, "times": [1, 4, 7]}
    pd.testing.assert_frame_equal(vector.hazard_ratio(**ratio), columns.hazard_ratio(**ratio), rtol=3e-3)
    ask = {"visits": VISITS.query("id == 2"), "subjects": SUBJECTS.query("id == 2"), "landmark": 2, "times": [8]}
    tables = [model.predict_survival(**ask, draws=2000, random_seed=1) for model in (vector, columns)]
    pd.testing.assert_frame_equal(*tables, atol=0.015)


def test_a_file_refuses_a_vector_of_another_length(tmp_path):
    fit(LOOKED_UP).save(tmp_path / "fit.nc")
    with pytest.raises(lp.FormulaError, match=r"looked_up\(t, m, strength\[3\]\)"):
        lp.load(tmp_path / "fit.nc", curves={"looked_up": lambda t, m, strength=(0, 0, 0, 0): summed(t, m, strength)})


@pytest.mark.medium
def test_a_trajectory_through_knots_and_its_slope_are_those_of_the_columns():
    hazard = "value(bili) + slope(bili)"
    vector = fit(hazard, "log(bili) ~ broken_line(years) + (1 + years | id)")
    columns = "I(minimum(years / 4, (15 - years) / 11)) + I(maximum(years - 4, 0) / 11)"
    assert_same_estimates(vector, fit(hazard, f"log(bili) ~ {columns} + (1 + years | id)"))


def test_an_event_at_an_edge_belongs_to_the_period_that_the_curve_gives_it():
    subjects = SUBJECTS.assign(exit=np.ceil(SUBJECTS["exit"]))

    def closed_below(t, m, strength=(0, 0)):
        return strength[pt.cast(t >= 4, "int64")] * m

    hazards = [
        "closed_below(years, value(bili))",
        "I(1.0 * (years < 4)):value(bili) + I(1.0 * (years >= 4)):value(bili)",
    ]
    models = [
        trial(LINE, SURV + hazard, subjects=subjects, curves={"closed_below": closed_below}) for hazard in hazards
    ]
    assert_same_estimates(*(model.fit() for model in models))


def test_a_multivariate_prior_ties_the_entries():
    tied = pm.MvNormal.dist(ZEROS, 1e4 * np.ones((3, 3)) + 1e-6 * np.eye(3))
    mode = trial(LINE, SURV + LOOKED_UP, curves=CURVES).fit(priors={"hazard_strength": tied})
    single = trial(LINE, SURV + "value(bili)").fit(priors={"hazard_coef": pm.Normal.dist(0, 100)})
    np.testing.assert_allclose(mode.params.filter(like="strength"), single.params.iloc[0], atol=2e-3)


def test_the_default_prior_follows_the_units_and_not_the_level_of_a_marker():
    def prior_sds(response):
        model = trial(f"I({response}) ~ years + (1 | id)", SURV + LOOKED_UP, curves=CURVES)
        return model.priors["hazard_strength"].parameters["sigma"]

    np.testing.assert_allclose(prior_sds("1000 * log(bili)"), prior_sds("log(bili)") / 1000, rtol=0.01)
    assert (prior_sds("log(bili) + 10") > prior_sds("log(bili)") / 2).all()


def test_a_vector_beside_numbers_with_random_effects_and_under_a_name_that_is_taken():
    def scaled(t, coef=(0.1, 0.1), log_speed=0.0):
        return broken_line(t, coef) * pt.exp(log_speed)

    longitudinal = ["log(bili) ~ scaled(years) + (1 | id)", "log_speed(bili) ~ 0 + male"]
    labels = trial(longitudinal, curves={"scaled": scaled}).fit().params.index
    assert {"bili_coef2[0]", "bili_coef2[1]", "bili_log_speed_coef[male]"} <= set(labels)


@pytest.mark.parametrize(
    ("hazard", "curve", "message"),
    [
        ("f(years):value(bili)", by_basis, r"cannot be told from the size of `strength`.*offset\(f\(years\) \* x\)"),
        ("f(years, strength=1)", by_basis, "functools.partial"),
        ("f(male)", lambda x, w=np.eye(2): x * w[0], "along one axis"),  # noqa: B008
        ("f(male)", lambda x, w=(): x, "along one axis"),
        ("f(male)", lambda x, w=(1, np.nan): x * w[0], "finite"),
        ("f(male)", lambda x, w=(0,) * 201: x * w[0], "the limit is 200"),
        ("f(male)", lambda x, w=(0, 0): (x - x.mean()) * w[0], "must be elementwise"),
    ],
)
def test_what_has_no_meaning_is_refused(hazard, curve, message):
    with pytest.raises(lp.FormulaError, match=message):
        trial(LINE, SURV + hazard, curves={"f": curve})


def test_a_vector_that_partial_fixes_is_no_parameter():
    known = trial(LINE, SURV + LOOKED_UP, curves={"looked_up": partial(summed, strength=np.ones(3))}).fit()
    assert known.log_likelihood == pytest.approx(fit("offset(value(bili))", baseline="step").log_likelihood, abs=1e-3)


@pytest.mark.parametrize("hazard", ["by_vector(value(bili))", "by_number(value(bili))", "offset(value(bili))"])
def test_default_priors_hardly_move_a_curve_of_a_marker_that_is_far_from_zero(hazard):
    curves = {"by_vector": lambda m, strength=(0,): strength[0] * m, "by_number": lambda m, strength=0: strength * m}
    model = trial("I(log(bili) + 30) ~ years + (1 | id)", SURV + hazard, curves=curves, baseline="weibull")
    likeliest, mode = model.fit(), model.fit(priors={})
    np.testing.assert_allclose((mode.params - likeliest.params) / likeliest.standard_errors, 0, atol=0.15)


def test_the_default_prior_of_a_curves_height_follows_the_markers_units():
    def rising(t, gain=1.0):
        return gain * pt.tanh(t / 5)

    model = trial("I(1000 * log(bili)) ~ rising(years) + (1 | id)", curves={"rising": rising})
    errors = [fit.standard_errors["bili_gain"] for fit in (model.fit(), model.fit(priors={}))]
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


def random_walk(name, dims):
    return pt.cumsum(pm.Normal("steps", 0, [2, 0.2, 0.2]))


def test_a_prior_that_is_an_expression_gets_the_vectors_name_and_one_of_another_shape_is_refused():
    model = trial(LINE, SURV + LOOKED_UP, curves=CURVES, baseline="weibull")
    assert model.to_pymc({"hazard_strength": random_walk}).named_vars_to_dims["hazard_strength"] == (
        "hazard_strength_entry",
    )
    with pytest.raises(ValueError, match=r"with the shape \(3,\)"):
        model.to_pymc({"hazard_strength": lambda name, dims: pm.Normal(name, shape=2)})


@pytest.mark.slow
def test_nuts_under_a_random_walk_agrees_with_the_mode_under_its_covariance():
    model = trial(LINE, SURV + LOOKED_UP, curves=CURVES)
    summing = np.tril(np.ones((3, 3))) * [2, 0.2, 0.2]
    mode = model.fit(priors={"hazard_strength": pm.MvNormal.dist(ZEROS, summing @ summing.T)})
    idata = model.sample({"hazard_strength": random_walk}, draws=500, tune=400, chains=2, random_seed=1)
    draws = idata.posterior["hazard_strength"].to_numpy().reshape(-1, 3)
    errors = mode.standard_errors.filter(like="strength")
    np.testing.assert_allclose((draws.mean(axis=0) - mode.params[errors.index]) / errors, 0, atol=0.35)
    np.testing.assert_allclose(draws.std(axis=0), errors, rtol=0.15)
    by_draws, by_mode = mode.standardize([5], posterior=idata), mode.standardize([5])
    pd.testing.assert_frame_equal(by_draws, by_mode, atol=0.01)


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_a_vector_in_a_model_of_events_alone(baseline):
    hazards = ["looked_up(years, age_at_entry)", IN_COLUMNS.replace("value(bili)", "age_at_entry")]
    models = [trial(None, SURV + hazard, visits=None, curves=CURVES, baseline=baseline) for hazard in hazards]
    assert_same_estimates(*(model.fit() for model in models))
    assert models[0].fit(priors={}).converged


def test_a_fit_refuses_a_prior_that_fixes_a_sum():
    with pytest.raises(ValueError, match="fixes the sum"):
        trial(LINE, SURV + LOOKED_UP, curves=CURVES).fit(priors={"hazard_strength": pm.ZeroSumNormal.dist(shape=3)})
