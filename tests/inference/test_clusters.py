"""Clusters and sampling weights: every interval allows for them, and what cannot is refused."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import small, small_tables

import ltrc_pp as lp

TREATED = {"at": {"treated": 1}, "versus": {"treated": 0}}


def sites(seed, sizes):
    """Sites differ in their hazards. `treated` is the same within a site, and has no effect."""
    rng = np.random.default_rng(seed)
    site = np.repeat(range(len(sizes)), sizes)
    life = rng.exponential(6 * np.exp(-rng.normal(0, 0.5, len(sizes))[site]))
    columns = {"exit": life.clip(max=5), "event": life < 5, "site": site, "treated": site % 2}
    return pd.DataFrame({"id": range(len(site)), **columns, "x": rng.normal(size=len(site))})


def cox(subjects, terms="treated", **more):
    return lp.JointModel(None, f"Surv(exit, event) ~ {terms}", subjects=subjects, **more).fit(threads=1)


@cache
def clustered():
    return cox(sites(0, [30] * 12), "treated + x", cluster="site")


def test_the_correction_is_bell_and_mccaffreys_for_a_poisson_regression():
    subjects = sites(1, [10, 15, 20, 30, 40, 50, 35, 25])
    fit = cox(subjects, "treated + x", cluster="site", baseline="piecewise", knots=0)
    design = subjects.assign(one=1)[["treated", "x", "one"]].to_numpy()
    expected = subjects["exit"].to_numpy() * np.exp(design @ fit.params.to_numpy())
    weighted = design * np.sqrt(expected)[:, None]
    residuals = (subjects["event"].to_numpy() - expected) / np.sqrt(expected)
    bread = np.linalg.inv(weighted.T @ weighted)
    annihilator = np.eye(len(design)) - weighted @ bread @ weighted.T
    influences, loadings = [], []
    for rows in subjects.groupby("site").indices.values():
        spectrum, vectors = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
        corrected = bread @ weighted[rows].T @ (vectors / np.sqrt(spectrum)) @ vectors.T
        influences.append(corrected @ residuals[rows])
        loadings.append(corrected @ annihilator[rows])
    errors = np.sqrt(np.sum(np.square(influences), axis=0))
    spectra = [np.linalg.eigvalsh(rows @ rows.T) for rows in np.transpose(loadings, (1, 0, 2))]
    df = np.array([spectrum.sum() ** 2 / np.sum(spectrum**2) for spectrum in spectra])
    table = fit.summary()
    np.testing.assert_allclose(table["std_error"], errors, rtol=1e-3)
    np.testing.assert_allclose(table["df"], df, rtol=1e-3)
    np.testing.assert_allclose(table["upper"], fit.params + stats.t.ppf(0.975, df) * errors, atol=2e-3)


@pytest.mark.medium
def test_every_table_takes_the_sandwich_and_its_degrees_of_freedom():
    fit = clustered()
    row = fit.summary(kind="sandwich").iloc[0]
    assert row["std_error"] > 1.3 * fit.summary(kind="information")["std_error"].iloc[0]
    assert fit.standard_errors.iloc[0] == pytest.approx(row["std_error"])
    assert row["df"] == pytest.approx(10, abs=1)
    assert fit.wald_test("hazard_coef[treated]").p_value == pytest.approx(row["p_value"])
    ratio = fit.hazard_ratio(**TREATED).iloc[0]
    np.testing.assert_allclose(np.log([ratio["lower"], ratio["upper"]]), [row["lower"], row["upper"]], rtol=1e-5)
    difference = fit.standardize(3, **TREATED)
    pd.testing.assert_frame_equal(difference, fit.standardize(3, **TREATED, kind="sandwich"))
    assert difference["p_value"].iloc[0] == pytest.approx(row["p_value"], abs=0.03)
    assert "from the sandwich" in str(fit)
    drawn = fit.to_arviz(500)["posterior"]["hazard_coef"].to_numpy()[..., 0]
    assert drawn.std() == pytest.approx(row["std_error"], rel=0.1)


def test_a_predictions_interval_is_the_delta_methods():
    fit = clustered()
    newcomer = pd.DataFrame({"id": [1], "treated": [1], "x": [0.0]})
    drawn = fit.predict_survival(subjects=newcomer, landmark=0, times=[3], draws=600).iloc[0]
    delta = fit.survival([3], {"treated": 1, "x": 0.0}).iloc[0]
    assert drawn["upper"] - drawn["lower"] == pytest.approx(delta["upper"] - delta["lower"], rel=0.15)


def test_a_file_without_data_keeps_intervals_that_allow_for_clusters(tmp_path):
    fit = clustered()
    fit.save(tmp_path / "fit.nc", data=False)
    shared = lp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(shared.summary(), fit.summary())
    whole, saved = (one.survival([1, 3], {"treated": [0, 1], "x": 0.0}) for one in (fit, shared))
    np.testing.assert_allclose(saved["upper"] - saved["lower"], whole["upper"] - whole["lower"], rtol=0.1)
    newcomer = pd.DataFrame({"id": [1], "treated": [1], "x": [0.0]})
    drawn = shared.predict_survival(subjects=newcomer, landmark=0, times=[3], draws=600).iloc[0]
    assert drawn["upper"] - drawn["lower"] == pytest.approx((whole["upper"] - whole["lower"]).iloc[3], rel=0.15)


def test_an_effect_that_one_cluster_alone_shows_keeps_the_models_error():
    fit = cox(sites(0, [40] * 5), "C(site)", cluster="site")
    np.testing.assert_allclose(fit.standard_errors, fit.summary(kind="information")["std_error"], rtol=0.1)


def test_more_coefficients_than_the_clusters_can_test_are_refused():
    fit = cox(sites(0, [40] * 4), "poly(x, 4)", cluster="site")
    with pytest.raises(ValueError, match="too few to test them together"):
        fit.wald_test("hazard_coef")


def test_pooled_fits_have_no_more_degrees_of_freedom_than_one_fit():
    fit = clustered()
    pooled = lp.pool([fit, fit]).summary()
    df = fit.summary()["df"]
    np.testing.assert_allclose(pooled["std_error"], fit.standard_errors)
    np.testing.assert_allclose(pooled["df"], df * (df + 1) / (df + 3))


@pytest.mark.parametrize("design", [{"cluster": "site"}, {"weights": "w"}])
def test_what_takes_the_likelihood_at_its_word_is_refused(design):
    subjects = sites(0, [20] * 6).eval("w = 1 + id % 3 / 2")
    model = lp.JointModel(None, "Surv(exit, event) ~ treated", subjects=subjects, **design)
    smaller, larger = cox(subjects, "1", **design), model.fit()
    refused = [
        lambda: lp.likelihood_ratio_test(smaller, larger),
        lambda: lp.compare({"smaller": smaller, "larger": larger}),
        lambda: larger.aic,
        lambda: larger.bic,
        larger.posterior,
        model.sample,
        model.to_pymc,
    ]
    for ask in refused:
        with pytest.raises(ValueError, match=r"would be wrong, since the subjects (are clustered|have sampling)"):
            ask()


def test_the_scale_of_sampling_weights_changes_nothing():
    visits, subjects = small_tables()
    weights = 1 + subjects["id"] % 7 / 3
    first, second = (small(visits, subjects.assign(w=scale * weights), weights="w").fit() for scale in (100, 1e-3))
    pd.testing.assert_frame_equal(first.summary(), second.summary(), rtol=1e-4)
    assert first.log_likelihood == pytest.approx(second.log_likelihood)
    whole = small(visits, subjects.assign(w=3 + subjects["id"] % 7), weights="w", weight_type="sampling").fit()
    pd.testing.assert_frame_equal(whole.summary(), first.summary(), rtol=1e-4)


def test_sampling_weights_give_the_jackknifes_errors():
    subjects = sites(2, [300]).assign(w=np.random.default_rng(0).lognormal(4, 0.7, 300))
    fit = cox(subjects, "x", weights="w", baseline="piecewise", knots=0)
    design = subjects.assign(one=1)[["x", "one"]].to_numpy()

    def without(subject):
        weights, coefs = subjects["w"].mask(subjects["id"] == subject, 0).to_numpy(), fit.params.to_numpy()
        for _ in range(4):
            expected = subjects["exit"].to_numpy() * np.exp(design @ coefs)
            score = design.T @ (weights * (subjects["event"].to_numpy() - expected))
            coefs = coefs + np.linalg.solve(design.T * (weights * expected) @ design, score)
        return coefs

    jackknife = np.sqrt(299 * np.var([without(subject) for subject in range(300)], axis=0))
    np.testing.assert_allclose(fit.standard_errors, jackknife, rtol=0.03)


def test_named_frequencies_have_the_sandwich_and_the_checks_of_repeated_rows():
    subjects = sites(3, [80]).eval("w = 1 + id % 4")
    repeated = subjects.loc[subjects.index.repeat(subjects["w"])].assign(id=lambda table: range(len(table)))
    counted, written_out = cox(subjects, "x", weights="w", weight_type="frequency"), cox(repeated, "x")
    pd.testing.assert_frame_equal(counted.summary(kind="sandwich"), written_out.summary(kind="sandwich"), rtol=1e-3)
    pd.testing.assert_frame_equal(
        counted.check_proportional_hazards(), written_out.check_proportional_hazards(), rtol=1e-3
    )
    resampled = counted.bootstrap(60, random_seed=1).standard_errors
    np.testing.assert_allclose(resampled, written_out.standard_errors, rtol=0.3)


def test_a_type_of_weights_needs_weights():
    with pytest.raises(ValueError, match="needs `weights`"):
        cox(sites(0, [40]), "x", weight_type="sampling")


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[40] * 8, [10, 15, 20, 30, 40, 50, 70, 110], [40] * 40], ids=["8", "uneven", "40"])
def test_intervals_cover_with_few_clusters(sizes):
    rows = pd.concat(cox(sites(seed, sizes), cluster="site").summary() for seed in range(200))
    assert 0.92 <= np.mean((rows["lower"] < 0) & (rows["upper"] > 0)) <= 0.98


@pytest.mark.parametrize("design", [{"weights": "w"}, {"cluster": "id"}])
def test_what_only_a_prior_determines_keeps_the_priors_error(design):
    subjects = lp.datasets.load_pbc("years").subjects
    subjects = subjects.assign(rare=subjects["id"].isin(subjects.query("event == 0")["id"][:6]))
    subjects["w"] = np.random.default_rng(0).uniform(0.99, 1.01, len(subjects))
    plain, robust = (
        lp.JointModel(None, "Surv(exit, event) ~ trt + rare", subjects=subjects, **settings).fit(priors={})
        for settings in ({}, design)
    )
    np.testing.assert_allclose(robust.standard_errors, plain.standard_errors, rtol=0.05)
