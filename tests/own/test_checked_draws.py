"""The log-densities that come with posterior draws, the file that keeps those, and what the PyMC model names."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import integrate, stats
from support import small, small_tables

import ltrc_pp as lp
from ltrc_pp import compat
from ltrc_pp.bayes import log_priors
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.bayes.pymc_hierarchy import top_level
from ltrc_pp.storage import container

EVENTS_ALONE = {"longitudinal": None, "survival": "Surv(entry, exit, event) ~ x", "baseline": "constant"}
GIVEN = {"hazard_coef": pm.Normal.dist(0, 0.2), "hazard_baseline": pm.StudentT.dist(4, mu=-1, sigma=2)}


@cache
def fit_and_draws():
    fit = lp.JointModel(**EVENTS_ALONE, subjects=small_tables()[1]).fit(priors=GIVEN)
    return fit, fit.posterior()


def by_hand(coef, level):
    """The log-densities of the model of the events alone, at values (·, ·, 1) of its two parameters."""
    subjects = small_tables()[1]
    log_hazards = level + coef * subjects["x"].to_numpy()
    exposure = (subjects["exit"] - subjects["entry"]).to_numpy()
    return {
        "hazard_coef": stats.norm.logpdf(coef[..., 0], 0, 0.2),
        "hazard_baseline": stats.t.logpdf(level[..., 0], 4, -1, 2),
        "joint": subjects["event"].to_numpy() * log_hazards - exposure * np.exp(log_hazards),
    }


def assert_densities_by_hand(idata):
    found = {**compat.group(idata, "log_prior"), **compat.group(idata, "log_likelihood")}
    expected = by_hand(idata["posterior"]["hazard_coef"].values, idata["posterior"]["hazard_baseline"].values)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8)


def test_approximate_draws_have_the_log_densities_that_are_written_out():
    _, idata = fit_and_draws()
    assert_densities_by_hand(idata)
    assert idata["log_likelihood"]["subject"].values.tolist() == small_tables()[1]["id"].tolist()


@pytest.mark.medium
def test_loo_of_approximate_draws_is_that_of_refits_on_a_grid_and_a_tight_prior_is_noticed():
    _, idata = fit_and_draws()
    coef, level = np.meshgrid(np.linspace(-0.5, 1, 80), np.linspace(-2.5, -0.5, 80))
    densities = by_hand(coef[..., None], level[..., None])
    log_posterior = densities["hazard_coef"] + densities["hazard_baseline"] + densities["joint"].sum(axis=2)
    without_each = np.exp(log_posterior[..., None] - densities["joint"])
    expected = np.log(np.exp(log_posterior).sum() / without_each.sum(axis=(0, 1))).sum()
    loo = az.loo(idata)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(expected, abs=0.1)
    if hasattr(az, "psense_summary"):  # from ArviZ 1 on
        sensitivity = az.psense_summary(idata)["prior"]
        assert sensitivity["hazard_coef[x]"] > 0.05 > sensitivity["hazard_baseline[Intercept]"]


def test_the_log_prior_of_an_sd_and_of_a_correlation_is_their_density_as_they_are_reported():
    study = with_priors(small(longitudinal="y ~ time + (1 + time | id)")._study, {"random_sd": pm.Gamma.dist(2, 4)})
    table = study.structure.table
    values = np.random.default_rng(0).uniform(0.1, 0.9, (4, len(table.labels)))
    densities = log_priors.of_mode(study, values)
    sds = values[:, table.places_of("random_sd")]
    correlations = values[:, table.places_of("random_corr")[0]]
    np.testing.assert_allclose(densities["random_sd"], stats.gamma.logpdf(sds, 2, scale=1 / 4).sum(axis=1))
    integral, _ = integrate.quad(lambda correlation: np.sqrt(1 - correlation**2), -1, 1)
    np.testing.assert_allclose(densities["random_corr"], np.log(np.sqrt(1 - correlations**2) / integral))


def test_the_top_level_of_a_prior_is_the_same_however_it_is_written():
    with pm.Model() as centred:
        pm.Normal("coefs", pm.Normal("mean", 0, 1), pm.HalfNormal("scale"), shape=3)
    with pm.Model() as non_centred:
        pm.Normal("mean", 0, 1) + pm.HalfNormal("scale") * pm.Normal("unscaled", shape=3)
    with pm.Model() as one_level:
        pm.Deterministic("coefs", pm.Normal("steps", shape=3).cumsum())
    tops = [[part.name for part in top_level(model, model.free_RVs)] for model in (centred, non_centred, one_level)]
    assert tops == [["mean", "scale"], ["mean", "scale"], ["steps"]]


@pytest.mark.slow
def test_nuts_has_the_same_log_densities_and_of_a_hierarchy_only_the_top(tmp_path):
    settings = {"draws": 100, "chains": 2, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
    assert_densities_by_hand(lp.JointModel(**EVENTS_ALONE, subjects=small_tables()[1]).sample(GIVEN, **settings))

    def pooled(name, dims):
        return pm.Normal(name, 0, pm.HalfNormal("scale", 2), dims=dims)

    model = small(longitudinal="y ~ time + (1 + time | id)", baseline="weibull", likelihood="modified")
    idata = model.sample({"hazard_coef": pooled}, **settings)
    assert (
        set(idata["log_prior"].data_vars) == set(model.priors) and "hazard_linear_predictor" not in idata["posterior"]
    )
    np.testing.assert_allclose(
        idata["log_prior"]["hazard_coef"], stats.halfnorm.logpdf(idata["posterior"]["scale"], 0, 2)
    )

    fit = model.fit()
    fit.save(tmp_path / "whole.nc", posterior=idata)
    assert_same_groups(lp.load(tmp_path / "whole.nc").saved_posterior, idata)
    fit.save(tmp_path / "shared.nc", posterior=idata, data=False)
    shared = compat.groups_of(lp.load(tmp_path / "shared.nc").saved_posterior)
    assert set(shared) == {"posterior", "log_prior", "sample_stats"}
    assert set(shared["posterior"]) == {*model.priors, "scale"}


def assert_same_groups(loaded, saved):
    groups = compat.groups_of(loaded)
    assert groups.keys() == compat.groups_of(saved).keys()
    for name, dataset in compat.groups_of(saved).items():
        assert groups[name].identical(dataset), name


def test_draws_are_saved_with_a_fit_and_stay_with_it(tmp_path):
    fit, idata = fit_and_draws()
    fit.save(tmp_path / "fit.nc", posterior=idata)
    lp.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    loaded = lp.load(tmp_path / "again.nc")
    assert_same_groups(loaded.saved_posterior, idata)
    assert loaded.compare_posterior(loaded.saved_posterior).equals(fit.compare_posterior(idata))
    assert fit.saved_posterior is None


def test_a_file_without_data_keeps_nothing_of_a_subject_and_still_predicts_from_its_draws(tmp_path):
    visits, subjects = (table.assign(id="secret " + table["id"].astype(str)) for table in small_tables())
    fit = small(visits, subjects).fit()
    idata = fit.to_arviz(20)
    posterior = compat.group(fit.posterior(20), "posterior")
    of_one = compat.group(idata, "posterior")["random_effects"].isel(chain=[0], subject=3, random_effect=0)
    compat.add_group(idata, "posterior", posterior.assign(of_one=of_one))
    fit.save(tmp_path / "fit.nc", posterior=idata, data=False)
    assert b"secret" not in (tmp_path / "fit.nc").read_bytes()
    assert set(container.read(tmp_path / "fit.nc")[1]["draws"]["groups"]["posterior"]["variables"]) == set(posterior)

    loaded = lp.load(tmp_path / "fit.nc")
    ask = {"visits": visits, "subjects": subjects, "landmark": 2, "times": [4], "draws": 5}
    expected = fit.predict_survival(**ask, posterior=idata)["survival"]
    np.testing.assert_allclose(loaded.predict_survival(**ask, posterior=loaded.saved_posterior)["survival"], expected)


def test_draws_of_another_model_are_not_saved(tmp_path):
    _, idata = fit_and_draws()
    of_others = lp.JointModel(**EVENTS_ALONE, subjects=small_tables(seed=1)[1]).fit()
    with pytest.raises(ValueError, match="another model"):
        of_others.save(tmp_path / "fit.nc", posterior=idata)
    with pytest.raises(TypeError, match="takes the result of"):
        of_others.save(tmp_path / "fit.nc", posterior=of_others)
    assert not (tmp_path / "fit.nc").exists()


@pytest.mark.parametrize("baseline", ["constant", "step"])
def test_the_pymc_model_names_a_hazards_linear_predictor_and_its_integral(baseline):
    subjects = small_tables()[1]
    built = small(baseline=baseline, likelihood="modified").to_pymc({"hazard_coef": pm.Normal.dist(0, 0.5)})
    names = ["hazard_coef", "y_coef", "random_effects", "hazard_baseline"]
    names += ["hazard_linear_predictor", "hazard_cumulative_hazard"]
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        coefs, line, effects, log_baseline, predictor, total = pm.draw([built[name] for name in names], random_seed=0)

    def log_ratio(time):
        marker = line[0] + effects[:, 0] + line[1] * time
        return coefs[0] * marker + coefs[1] * subjects["x"] + coefs[2] * (subjects["arm"] == "drug")

    np.testing.assert_allclose(predictor, log_ratio(subjects["exit"]))
    if baseline == "step":
        expected = 0.0
        for time, log_jump in zip(built.coords["hazard_time"], log_baseline):
            is_at_risk = (subjects["entry"] < time) & (time <= subjects["exit"])
            expected += is_at_risk * np.exp(log_jump + log_ratio(time))
    else:
        rise = np.exp(log_ratio(subjects["exit"])) - np.exp(log_ratio(subjects["entry"]))
        expected = np.exp(log_baseline) * rise / (coefs[0] * line[1])
    np.testing.assert_allclose(total, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_prior_for_the_label_of_an_uncentred_term_is_sampled_as_easily_as_the_default():
    visits, subjects = small_tables()
    model = small(visits, subjects.eval("x = 500 + 100 * x"), baseline="weibull", likelihood="modified")
    priors = {"hazard_coef[x]": pm.Normal.dist(0, 0.002)}
    idata = model.sample(priors, draws=400, random_seed=0, progressbar=False)
    assert model.fit(priors=priors).compare_posterior(idata)["shift"].abs().max() < 0.5


def test_frequency_weights_give_the_log_likelihoods_of_the_rows_written_out():
    subjects = small_tables()[1].assign(people=lambda table: table["id"] % 4)
    fit = lp.JointModel(**EVENTS_ALONE, subjects=subjects, weights="people").fit(priors=GIVEN)
    idata = fit.posterior(600)
    by_row = by_hand(idata["posterior"]["hazard_coef"].values, idata["posterior"]["hazard_baseline"].values)["joint"]
    by_person = idata["log_likelihood"]["joint"]
    np.testing.assert_allclose(by_person, np.repeat(by_row, subjects["people"], axis=2), rtol=1e-8)
    assert by_person["subject"].values[:3].tolist() == ["1 (1)", "2 (1)", "2 (2)"]


def test_rows_that_stand_for_millions_have_no_log_likelihoods_and_say_why():
    subjects = small_tables()[1].assign(people=50_000)
    idata = lp.JointModel(**EVENTS_ALONE, subjects=subjects, weights="people").fit().posterior(600)
    assert "each draw and person" in idata["posterior"].attrs["no_log_likelihood"]


def test_a_prior_for_one_entry_of_a_baseline_is_refused_with_what_to_give():
    with pytest.raises(ValueError, match="one for all of 'hazard_baseline'"):
        small(baseline="weibull").fit(priors={"hazard_baseline[log(time)]": pm.Normal.dist(0, 1)})
