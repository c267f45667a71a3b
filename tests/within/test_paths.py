"""A hazard that reads a serial process, against Monte Carlo over whole paths on a fine grid."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats
from within.checked_cohorts import GRID, fit_of, wandering

import ltrc_pp as lp
from ltrc_pp.parallel import shards
from ltrc_pp.parallel.shards import Sharded

STEP = GRID[1]
TIMES = np.concatenate([-GRID[20:0:-1], GRID])  # from a year before the origin, for lags
ORIGIN = 20


@cache
def tables():
    """Exits lie on the grid, and half of the subjects enter late."""
    visits, subjects = wandering(3, 80, sd=0.7)
    exit = np.maximum(GRID[np.searchsorted(GRID, subjects["exit"])], STEP)
    is_late = (subjects["id"] % 2 == 0) & (exit > 2)
    return visits, subjects.assign(entry=1.0 * is_late, exit=exit)


@cache
def fitted(process="ou", term="value(y)", **more):
    longitudinal = f"y ~ time + (1 | id) + {process}(time)"
    fit = fit_of(tables(), longitudinal, f"Surv(entry, exit, event) ~ {term}", **{"likelihood": "modified"} | more)
    assert fit.converged
    return fit


def covariance_of_path(p):
    """On `TIMES`, with the random intercept."""
    since_origin = np.maximum(TIMES, 0)
    lags = np.abs(TIMES[:, None] - TIMES)
    if "y_brownian_sd" in p:
        process = p["y_brownian_sd"] ** 2 * np.minimum.outer(since_origin, since_origin)
    elif "y_ou_sd" in p:
        process = p["y_ou_sd"] ** 2 * np.exp(-lags / p["y_ou_range"])
    else:
        # The path rises in each step by the mean of the slope there.
        ratio = STEP / p["y_integrated_ou_range"]
        of_means = np.exp(-lags / p["y_integrated_ou_range"]) * (2 * np.sinh(ratio / 2) / ratio) ** 2
        np.fill_diagonal(of_means, 2 * (ratio + np.expm1(-ratio)) / ratio**2)
        sums = STEP * np.tri(len(TIMES)) * (TIMES > 0)
        process = p["y_integrated_ou_sd"] ** 2 * sums @ of_means @ sums.T
    return p["random_sd[y: Intercept]"] ** 2 + process


def paths_given(p, rows, count=4000):
    """The density of some measurements, and mirrored draws of the path given them."""
    mean = p["y_coef[Intercept]"] + p["y_coef[time]"] * TIMES
    covariance = covariance_of_path(p)
    log_density = 0.0
    if len(rows):
        seen = place(rows["time"].to_numpy())
        among_seen = covariance[np.ix_(seen, seen)] + p["y_sigma"] ** 2 * np.eye(len(seen))
        log_density = stats.multivariate_normal(mean[seen], among_seen).logpdf(rows["y"])
        gain = np.linalg.solve(among_seen, covariance[seen]).T
        mean = mean + gain @ (rows["y"].to_numpy() - mean[seen])
        covariance = covariance - gain @ covariance[seen]
    variances, waves = np.linalg.eigh(covariance)
    normals = np.random.default_rng(len(rows)).normal(size=(count // 2, len(TIMES)))
    noise = normals / normals.std(axis=0) @ (waves * np.sqrt(np.maximum(variances, 0))).T
    return log_density, mean + np.vstack([noise, -noise])


def place(time):
    return np.round(np.asarray(time) / STEP).astype(int) + ORIGIN


def earlier(paths, years=1):
    return np.roll(paths, round(years / STEP), axis=1)


def integral(paths):
    return integrate.cumulative_trapezoid(paths, dx=STEP, initial=0)


def mean_since_origin(paths):
    total = integral(paths) - integral(paths)[:, [ORIGIN]]
    return np.divide(total, TIMES, out=paths.copy(), where=TIMES > 0)


TERMS = {
    "value(y)": lambda paths: paths,
    "value(y, lag=1)": earlier,
    "area(y)": mean_since_origin,
    "area(y, window=1)": lambda paths: integral(paths) - earlier(integral(paths)),
    "slope(y, window=1)": lambda paths: paths - earlier(paths),
    "slope(y)": lambda paths: np.gradient(paths, STEP, axis=1),
}


class Risks:
    """Of each of some paths, under a Weibull baseline."""

    def __init__(self, p, term, paths):
        self.shape = 1 + p["hazard_baseline[log(time)]"]
        self.log_ratio = p["hazard_baseline[Intercept]"] + p[f"hazard_coef[{term}]"] * TERMS[term](paths)

    def hazard(self, time):
        return np.exp(self.log_ratio[:, place(time)]) * time ** (self.shape - 1)

    def survival(self, start, stop):
        span = slice(place(start), place(stop) + 1)
        return np.exp(-np.trapezoid(np.exp(self.log_ratio[:, span]), TIMES[span] ** self.shape / self.shape))


def by_brute_force(p, term, since="entry"):
    """The log-likelihood of the measurements, and of the events from the time in a column."""
    visits, subjects = tables()
    total = 0.0
    for subject in subjects.assign(origin=0.0).itertuples():
        log_density, paths = paths_given(p, visits[visits["id"] == subject.id])
        risks = Risks(p, term, paths)
        chances = risks.survival(getattr(subject, since), subject.exit) * risks.hazard(subject.exit) ** subject.event
        total += log_density + np.log(chances.mean())
    return total


@pytest.mark.parametrize(
    ("process", "term"),
    [
        ("ou", "value(y)"),
        pytest.param("brownian", "value(y, lag=1)", marks=pytest.mark.medium),
        pytest.param("ou", "area(y)", marks=pytest.mark.medium),
        pytest.param("brownian", "area(y, window=1)", marks=pytest.mark.medium),
        pytest.param("ou", "slope(y, window=1)", marks=pytest.mark.medium),
        pytest.param("integrated_ou", "value(y)", marks=pytest.mark.medium),
    ],
)
def test_the_modified_likelihood(process, term):
    fit = fitted(process, term)
    assert fit.log_likelihood == pytest.approx(by_brute_force(fit.params, term), abs=0.15)


@pytest.mark.medium
def test_the_conditional_likelihood():
    fit = fitted(likelihood="conditional")
    _, paths = paths_given(fit.params, rows=[], count=40_000)
    chance_of_entry = Risks(fit.params, "value(y)", paths).survival(0, 1).mean()
    expected = by_brute_force(fit.params, "value(y)", "origin") - tables()[1]["entry"].sum() * np.log(chance_of_entry)
    assert fit.log_likelihood == pytest.approx(expected, abs=0.15)


@pytest.mark.medium
def test_the_slope_of_a_smooth_path():
    visits, subjects = tables()
    summed = visits.assign(y=visits.groupby("id")["true"].cumsum() + visits["y"] - visits["true"])
    longitudinal = "y ~ time + (1 | id) + integrated_ou(time)"
    fit = fit_of((summed, subjects), longitudinal, "Surv(exit, event) ~ slope(y)")
    rows = summed.query("id == 1 and time <= 2")
    risks = Risks(fit.params, "slope(y)", paths_given(fit.params, rows, 20_000)[1])
    expected = risks.survival(0, 5).mean() / risks.survival(0, 2).mean()
    predicted = fit.predict_survival(rows, subjects.query("id == 1"), landmark=2, times=[5], draws=0)
    assert fit.params["hazard_coef[slope(y)]"] > 0.3
    assert predicted["survival"].item() == pytest.approx(expected, abs=3e-3)


def history(landmark=3):
    """The tables of someone who was followed from the origin to beyond the landmark."""
    visits, subjects = tables()
    subject = subjects[(subjects["entry"] == 0) & (subjects["exit"] > landmark)].head(1)
    return visits[visits["id"].isin(subject["id"]) & (visits["time"] <= landmark)], subject


def test_a_forecast_averages_over_the_paths_that_survived():
    fit = fitted()
    rows, subject = history()
    _, paths = paths_given(fit.params, rows, 40_000)
    risks = Risks(fit.params, "value(y)", paths)
    weights = risks.survival(0, 3)
    times = [3.5, 5, 7]

    survival = fit.predict_survival(rows, subject, landmark=3, times=times, draws=0)["survival"]
    expected = [np.average(risks.survival(3, time), weights=weights) for time in times]
    np.testing.assert_allclose(survival, expected, atol=3e-3)
    trajectory = fit.predict_trajectory(rows, subject, landmark=3, times=times, draws=0)
    np.testing.assert_allclose(trajectory["trajectory"], np.average(paths[:, place(times)], 0, weights), atol=5e-3)


def test_the_latest_visit_counts_most():
    rows, subject = history()

    def forecast(raised):
        changed = rows.assign(y=rows["y"] + (rows.index == rows.index[raised]))
        return fitted().predict_trajectory(changed, subject, landmark=3, times=[3], draws=0)["trajectory"].item()

    assert forecast(-1) > forecast(0) + 0.3


@pytest.mark.medium
@pytest.mark.parametrize("term", ["value(y)", "trend(y)"])
def test_a_band_widens_as_the_path_may(term):
    """Against the paths' own spread, to which the estimates' errors add a little."""
    fit = fitted("brownian", term)
    rows, subject = history()
    times = [rows["time"].max(), 4, 7]
    band = fit.predict_trajectory(rows, subject, landmark=3, times=times, draws=2000, random_seed=0)
    sds = paths_given(fit.params, rows)[1][:, place(times)].std(axis=0)
    assert sds[2] > 2 * sds[0]
    np.testing.assert_allclose(band["upper"] - band["lower"], 2 * 1.96 * sds, rtol=0.12)


@pytest.mark.medium
def test_monte_carlo_em_and_shards_reach_the_same_maximum(monkeypatch):
    longitudinal = "y ~ time + (1 | id) + ou(time)"
    model = lp.JointModel(longitudinal, "Surv(exit, event) ~ value(y)", *tables(), time="time")
    fit = model.fit(progressbar=False)
    by_draws = model.fit(method="mcem", random_seed=0, progressbar=False)
    monkeypatch.setattr(shards, "_LEAST_CHEAP", 20)
    monkeypatch.setattr(shards, "_LEAST_COSTLY", 20)
    in_shards = model.fit(progressbar=False)
    assert isinstance(in_shards._results.maximum.likelihood, Sharded)
    for other in (by_draws, in_shards):
        assert (np.abs(other.params - fit.params) < 0.1 * fit.standard_errors).all()
