"""Standardized risks and population means where subjects have parts, against sums in NumPy."""

import numpy as np
import pandas as pd
import pytest
from lesions import WEIGHTS, Patient, fit_of, model_of, tables
from scipy import special

import ltrc_pp as lp


def survival_of(fit, visits, subjects, time):
    """The mean chance of being alive of people with these lesions, of which nothing has been measured."""
    chances = []
    for row in subjects.itertuples():
        patient = Patient(fit, visits[visits["id"] == row.id].assign(y=np.nan), row.x)
        chances.append(WEIGHTS @ patient.survival(0, time, patient.sums))
    return np.mean(chances)


def alive(table):
    return table.query("state == 'alive'")["estimate"].to_numpy()


@pytest.mark.medium
def test_each_fitted_subject_keeps_their_parts_and_a_set_covariate_holds_in_all():
    fit = fit_of()
    visits, subjects = tables()
    expected = survival_of(fit, visits, subjects.assign(x=1), 3)
    assert alive(fit.standardize(3, {"x": 1})) == pytest.approx(expected, abs=1e-3)
    expected = survival_of(fit, visits.assign(deep=1), subjects.assign(x=0), 3)
    assert alive(fit.standardize(3, {"x": 0, "deep": 1})) == pytest.approx(expected, abs=1e-3)


def test_a_table_of_people_names_their_parts():
    fit = fit_of()
    columns = {
        "id": [1, 1, 1, 1, 2, 1],
        "lesion": list("abcdaa"),
        "time": [0, 0, 0, 2, 0, 1],
        "deep": [1, 0, 0, 1, 1, 1],
    }
    over = pd.DataFrame(columns).assign(x=lambda table: table["id"] - 1)
    subjects = over.drop_duplicates("id")
    assert alive(fit.standardize(2, over=over)) == pytest.approx(survival_of(fit, over, subjects, 2), abs=1e-3)
    twice = pd.concat([over, over.query("id == 2")])
    expected = survival_of(fit, over, subjects.iloc[[0, 1, 1]], 2)
    assert alive(fit.standardize(2, over=twice)) == pytest.approx(expected, abs=1e-3)

    with pytest.raises(lp.DataError, match="must say which they have"):
        fit.standardize(2, over=subjects[["x", "deep"]])
    with pytest.raises(lp.DataError, match=r"column 'x'.*several values for one subject"):
        fit.standardize(2, over=over.assign(x=[0, 1, 0, 0, 0, 0]))


def test_a_profile_names_a_term_across_parts():
    fit = fit_of()
    association = fit.params.filter(like="across").sum()
    for name in ("value(y, across='sum')", 'value(y,across="sum")', "measured(y, across='sum')"):
        ratio = fit.hazard_ratio({name: 2}, {name: 0})["hazard_ratio"][0]
        assert ratio == pytest.approx(np.exp(2 * association))
    survival = fit.survival(2, {"value(y, across='sum')": 1, "x": 0})["survival"][0]
    assert survival == pytest.approx(np.exp(-fit.cumulative_hazard(2) * np.exp(association)), rel=1e-5)


@pytest.mark.medium
def test_a_mean_response_through_a_link_allows_for_a_process_and_for_parts():
    visits, subjects = tables()
    walk = np.random.default_rng(0).normal(0, 0.4, (len(subjects), 7)).cumsum(axis=1)
    wandering = visits["y"] + (walk - walk[:, :1])[visits["id"], visits["time"].astype(int)]
    data = (visits.assign(y=np.exp(wandering / 3)), subjects)
    fit = model_of("monotone(y) ~ time + (1 | id/lesion) + brownian(time)", "x", data).fit(progressbar=False)
    p = fit.params
    link = fit.link(np.linspace(data[0]["y"].min(), data[0]["y"].max(), 4001))
    quantiles = special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    times = np.array([0, 1, 4])
    variances = p[["random_sd[y: Intercept]", "y_part_sd[Intercept]", "y_sigma"]].pow(2).sum()
    spreads = np.sqrt(variances + p["y_brownian_sd"] ** 2 * times)
    latent = (p["y_coef[Intercept]"] + p["y_coef[time]"] * times)[:, None] + spreads[:, None] * quantiles
    expected = np.interp(latent, link["estimate"], link["response"]).mean(axis=1)
    np.testing.assert_allclose(fit.mean_trajectory(times, scale="response")["estimate"], expected, rtol=1e-4)


@pytest.mark.medium
def test_the_mean_of_a_trajectory_that_is_not_linear_in_the_effects_of_parts():
    visits, subjects = tables(60)
    data = (visits.assign(y=np.exp(visits["y"] / 4)), subjects)
    longitudinal = ["latent(u) ~ time + (1 | id:lesion)", "y ~ 0 + offset(exp(value(u)))"]
    fit = model_of(longitudinal, "x", data).fit(progressbar=False)
    p = fit.params
    expected = np.exp(p["u_coef[Intercept]"] + 2 * p["u_coef[time]"] + p["u_part_sd[Intercept]"] ** 2 / 2)
    for scale in ("link", "response"):
        assert fit.mean_trajectory(2, marker="y", scale=scale)["estimate"][0] == pytest.approx(expected, rel=1e-7)
