"""Predictions for each part of a subject, against normal conditioning and one quadrature in NumPy."""

import numpy as np
import pandas as pd
import pytest
from lesions import MARKER, NODES, WEIGHTS, Patient, fit_of, model_of, tables
from scipy import special

import ltrc_pp as lp


def newcomer():
    """Five lesions, with labels that the fit has not seen, of which one is only named and one comes too late."""
    columns = {
        "lesion": ["e", "b", "a", "d", "b", "c", "f"],
        "time": [0, 0, 0, 0, 1, 1, 3],
        "deep": [1, 0, 0, 1, 0, 1, 0],
        "y": [2.0, -0.5, 0.3, np.nan, -0.2, 0.1, 5.0],
    }
    return pd.DataFrame({"id": 900, **columns}), pd.DataFrame({"id": [900], "entry": 0.0, "x": 1})


def test_each_part_of_a_new_subject_has_its_own_trajectory():
    fit = fit_of()
    visits, subjects = newcomer()
    patient = Patient(fit, visits.query("time <= 2"), x=1)
    levels, _ = patient.levels(patient.weights(0, 2))
    expected = np.column_stack([patient.fixed(time) + levels for time in (2, 4)])
    asked = {"landmark": 2, "times": [2, 4], "draws": 0}

    table = fit.predict_trajectory(visits, subjects, **asked)
    assert list(table.columns[:4]) == ["id", "lesion", "time", "trajectory"]
    assert "".join(table["lesion"]) == "aabbccddee"
    np.testing.assert_allclose(table["trajectory"], expected.ravel(), atol=3e-3)
    np.testing.assert_allclose(fit.predict_response(visits, subjects, **asked)["mean"], expected.ravel(), atol=3e-3)
    mean = fit.predict_trajectory(visits, subjects, across="mean", **asked)
    assert "lesion" not in mean
    np.testing.assert_allclose(mean["trajectory"], expected.mean(axis=0), atol=3e-3)
    slope = fit.predict_slope(visits, subjects, across="sum", **asked)
    np.testing.assert_allclose(slope["slope"], 5 * fit.params["y_coef[time]"], rtol=1e-6)
    survival = patient.weights(0, 2) @ patient.survival(2, 4, patient.sums)
    assert fit.predict_survival(visits, subjects, **asked)["survival"][1] == pytest.approx(survival, abs=1e-3)


def test_fitted_subjects_keep_the_type_and_the_order_of_their_labels():
    fit = fit_of()
    visits, subjects = tables()
    table = fit.predict_trajectory(landmark=1.5, times=3, draws=0)
    known = visits.query("time <= 1.5")
    keys = known[["id", "lesion"]].drop_duplicates().sort_values(["id", "lesion"], ignore_index=True)
    pd.testing.assert_frame_equal(table[["id", "lesion"]], keys)
    for id in range(8):
        patient = Patient(fit, known[known["id"] == id], subjects["x"][id])
        levels, _ = patient.levels(patient.weights(0, 1.5))
        np.testing.assert_allclose(table["trajectory"][table["id"] == id], patient.fixed(3) + levels, atol=3e-3)


@pytest.mark.medium
def test_an_interval_has_the_spread_of_its_own_part():
    fit = fit_of()
    visits, subjects = newcomer()
    patient = Patient(fit, visits.query("time <= 2"), x=1)
    _, covariance = patient.levels(patient.weights(0, 2))
    table = fit.predict_trajectory(visits, subjects, landmark=2, times=2, draws=1000, level=0.6827)
    np.testing.assert_allclose((table["upper"] - table["lower"]) / 2, np.sqrt(np.diag(covariance)), rtol=0.12)


@pytest.mark.medium
def test_a_subject_with_no_part_yet_gets_a_new_one_unless_a_hazard_reads_them():
    subjects = pd.DataFrame({"id": [1], "entry": 0.0, "x": 0})
    fit = fit_of("y ~ time + (1 | id/lesion)", "x")
    p = fit.params
    table = fit.predict_trajectory(None, subjects, landmark=0, times=0, draws=2000, level=0.6827)
    assert table["lesion"].isna().all()
    assert table["trajectory"][0] == pytest.approx(p["y_coef[Intercept]"], abs=1e-6)
    spread = np.hypot(p["random_sd[y: Intercept]"], p["y_part_sd[Intercept]"])
    assert (table["upper"] - table["lower"])[0] / 2 == pytest.approx(spread, rel=0.08)
    with pytest.raises(lp.DataError, match="not known which 'lesion'"):
        fit.predict_trajectory(None, subjects, landmark=0, times=0, across="max")
    with pytest.raises(lp.DataError, match="not known which 'lesion'"):
        fit_of().predict_survival(landmark=-1, times=1)


def test_the_effects_of_parts_that_b_holds():
    fit = fit_of()
    visits, subjects = tables()
    effects = fit.part_effects
    assert effects.index.names == ["id", "lesion"]
    for row in subjects.head(10).itertuples():
        patient = Patient(fit, visits[visits["id"] == row.id], row.x)
        levels, _ = patient.levels(patient.weights(0, row.exit, row.event))
        expected = pd.Series(patient.of_part @ np.linalg.solve(patient.prior, levels), patient.deep.index)
        pd.testing.assert_series_equal(effects.loc[row.id, "y: Intercept"], expected, atol=5e-3, check_names=False)


def test_the_effects_of_parts_in_closed_form():
    fit = fit_of(MARKER, "x")
    for id, rows in tables()[0].query("id < 10").groupby("id"):
        patient = Patient(fit, rows)
        expected = patient.of_part @ np.linalg.solve(patient.prior, patient.mean)
        np.testing.assert_allclose(fit.part_effects.loc[id, "y: Intercept"], expected, atol=1e-6)
    assert not hasattr(fit_of("y ~ time + (1 | id)", "x"), "part_effects")


@pytest.mark.medium
def test_the_effects_of_parts_beside_a_process_that_the_hazard_reads():
    """With the association fixed at nothing by its term, the posterior is that of the measurements alone."""
    longitudinal = ["latent(u) ~ 0 + (1 | id) + brownian(time)", "y ~ offset(value(u)) + (1 | id:lesion)"]
    visits, subjects = tables()
    walk = np.random.default_rng(0).normal(0, 0.4, (len(subjects), 7)).cumsum(axis=1)
    visits = visits.assign(y=visits["y"] + (walk - walk[:, :1])[visits["id"], visits["time"].astype(int)])
    fit = model_of(longitudinal, "offset(0 * value(u))", (visits, subjects)).fit(progressbar=False)
    p = fit.params
    assert p["u_brownian_sd"] > 0.2
    for id, rows in visits.query("id < 10").groupby("id"):
        design = pd.get_dummies(rows["lesion"]).to_numpy(float) * p["y_part_sd[Intercept]"]
        covariance = p["random_sd[u: Intercept]"] ** 2 + design @ design.T + p["y_sigma"] ** 2 * np.eye(len(rows))
        covariance += p["u_brownian_sd"] ** 2 * np.minimum.outer(*[rows["time"].to_numpy()] * 2)
        standard = design.T @ np.linalg.solve(covariance, rows["y"] - p["y_coef[Intercept]"])
        np.testing.assert_allclose(fit.part_effects.loc[id].iloc[:, 0], standard * p["y_part_sd[Intercept]"], atol=1e-3)


@pytest.mark.medium
def test_a_binary_marker_of_each_part_and_of_the_population():
    fit = model_of("sore ~ deep + (1 | id/lesion)", "x", family="bernoulli").fit(progressbar=False)
    p = fit.params
    of_patient = p["random_sd[sore: Intercept]"] * NODES[:, None]
    of_lesion = p["sore_part_sd[Intercept]"] * NODES
    visits, subjects = (table.query("id < 6") for table in tables())
    expected = []
    for _, rows in visits.groupby("id"):
        likelihoods = []
        means = []
        for _, of_one in rows.groupby("lesion"):
            level = p["sore_coef[Intercept]"] + p["sore_coef[deep]"] * of_one["deep"].iloc[0]
            chance = special.expit(level + of_patient + of_lesion)
            likelihood = chance ** of_one["sore"].sum() * (1 - chance) ** (1 - of_one["sore"]).sum()
            likelihoods.append(likelihood @ WEIGHTS)
            means.append((likelihood * chance) @ WEIGHTS / likelihoods[-1])
        weights = WEIGHTS * np.prod(likelihoods, axis=0)
        expected += list(np.array(means) @ weights / weights.sum())
    table = fit.predict_response(visits, subjects, landmark=6, times=6, draws=0)
    np.testing.assert_allclose(table["mean"], expected, atol=2e-3)

    levels = p["sore_coef[Intercept]"] + p["sore_coef[deep]"] * np.arange(2)
    chances = WEIGHTS @ special.expit(levels[:, None, None] + of_patient + of_lesion) @ WEIGHTS
    np.testing.assert_allclose(
        fit.mean_trajectory(1, {"deep": [0, 1]}, scale="response")["estimate"], chances, atol=1e-5
    )
