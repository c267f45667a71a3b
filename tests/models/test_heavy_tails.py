"""Multivariate t random effects, against sums on a grid that share no code with the package."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_gradient_matches, objective_of, pbc

import ltrc_pp as lp
from ltrc_pp.inference.information import jacobian
from ltrc_pp.inference.resampling import Resampler
from ltrc_pp.inference.results import Results

SCALE, TRUTH = (
    np.array([[0.3, 0.03], [0.03, 0.04]]),
    {"hazard_coef[value(y)]": 0.6, "y_coef[time]": 0.3, "random_nu": 4},
)
MODEL = {
    "longitudinal": "y ~ time + (1 + time | id)",
    "survival": "Surv(entry, exit, event) ~ value(y)",
    "time": "time",
}


@cache
def tables(subjects):
    """The simulator's effects are normal, so a covariate carries each subject's gamma-distributed precision."""
    cohort = lp.datasets.simulate(
        subjects,
        markers={
            "y": lp.datasets.Marker(
                lambda t, b, x: 0.3 * t + (b[0] + b[1] * t) * x["w"], 0.6, parameters={"sigma": 0.3}
            )
        },
        causes={"hazard": lp.datasets.Cause(lambda t, m, x: 0.6 * m.value("y"), 0.12)},
        random_cov=SCALE,
        covariates=lambda rng, n: {"w": rng.gamma(2, 0.5, n) ** -0.5},
        entry=lambda rng, n: np.maximum(rng.uniform(-1, 1.5, n), 0),
        end=4,
        random_seed=0,
    )
    return cohort.visits, cohort.subjects


@cache
def fitted(likelihood, subjects=100):
    model = lp.JointModel(
        **MODEL,
        visits=tables(subjects)[0],
        subjects=tables(subjects)[1],
        likelihood=likelihood,
        random_effects="student_t",
    )
    return model.fit(progressbar=False)


def on_a_grid(fit):
    """Lines on a grid, the logarithms of their prior masses, the event times and the log-hazards at them."""
    steps = np.linspace(-4.5, 4.5, 161)
    u = np.array(np.meshgrid(*[np.sinh(steps)] * 2)).reshape(2, -1)
    log_mass = stats.multivariate_t([0, 0], df=fit.params["random_nu"]).logpdf(u.T) + np.log1p(u**2).sum(axis=0) / 2
    line = (
        np.linalg.cholesky(fit.random_cov) @ u + fit.params[["y_coef[Intercept]", "y_coef[time]"]].to_numpy()[:, None]
    )
    times = np.unique(tables(100)[1].query("event == 1")["exit"])
    jumps = np.diff(fit.cumulative_hazard(times), prepend=0)
    log_hazards = np.log(jumps)[:, None] + fit.params.iloc[0] * (line[0] + times[:, None] * line[1])
    return line, log_mass + 2 * np.log(steps[1] - steps[0]), times, log_hazards


def measured(fit, line, visits):
    means = line[0] + visits["time"].to_numpy()[:, None] * line[1]
    return stats.norm.logpdf(visits["y"].to_numpy()[:, None], means, fit.params["y_sigma"]).sum(axis=0)


def log_likelihood_on_a_grid(fit, likelihood):
    (visits, subjects), (line, log_mass, times, log_hazards), total = tables(100), on_a_grid(fit), 0
    hazards = np.exp(log_hazards)
    for row in subjects.itertuples():
        before = log_mass - hazards[times <= row.entry].sum(axis=0) * (likelihood == "conditional")
        own = before + measured(fit, line, visits[visits["id"] == row.id])
        own += log_hazards[times == row.exit].sum(axis=0) * row.event
        total += special.logsumexp(own - hazards[(times > row.entry) & (times <= row.exit)].sum(axis=0))
        total -= special.logsumexp(before)
    return total


@pytest.mark.medium
@pytest.mark.parametrize("label", ["hazard_coef[value(y)]", "random_nu"])
def test_a_standard_error_is_the_bend_of_the_profile_likelihood_on_a_grid(label):
    """Along the path on which all else follows, a step of s standard errors each way costs s² in all."""
    fit, step = fitted("modified"), 0.1
    own, place = fit._fitted, fit.params.index.get_loc(label)
    slopes = jacobian(own.report, own.x[: own.scaling.size])[place]
    path = fit._results.information.solve(np.pad(slopes, (0, len(own.x) - len(slopes)))) / fit.standard_errors[label]
    moved = (lp.JointFit(Results(replace(own, x=own.x + side * path), fit._status, None)) for side in (-step, 0, step))
    left, centre, right = (log_likelihood_on_a_grid(each, "modified") for each in moved)
    assert 2 * centre - left - right == pytest.approx(step**2, rel=0.02)


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_the_likelihood_and_a_prediction_are_the_sums_on_a_grid(likelihood):
    fit = fitted(likelihood)
    line, log_mass, times, log_hazards = on_a_grid(fit)
    hazards = np.exp(log_hazards)
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood_on_a_grid(fit, likelihood), abs=0.05)
    assert_gradient_matches(*objective_of(fit), np.random.default_rng(0))

    newcomer = pd.DataFrame({"id": [0], "time": [0.0], "y": [2.5]})
    weights = special.softmax(log_mass + measured(fit, line, newcomer))
    predicted = fit.predict_survival(newcomer, pd.DataFrame({"id": [0], "entry": [0.0]}), landmark=0, times=[2]).iloc[0]
    assert predicted["survival"] == pytest.approx(weights @ np.exp(-hazards[times <= 2].sum(axis=0)), abs=2e-3)
    assert predicted["lower"] < predicted["survival"] < predicted["upper"]


@pytest.mark.medium
def test_the_truth_is_recovered():
    table = fitted("conditional", 600).summary().loc[list(TRUTH)]
    assert ((table["estimate"] - pd.Series(TRUTH)).abs() < 2.5 * table["std_error"]).all()
    assert table.loc["random_nu", "upper"] < 8


def test_monte_carlo_em_agrees_with_quadrature():
    fit = fitted("modified")
    other = lp.JointModel(**MODEL, visits=tables(100)[0], subjects=tables(100)[1], random_effects="student_t").fit(
        "mcem", random_seed=0, progressbar=False
    )
    assert other.converged and ((other.params - fit.params) / fit.standard_errors).abs().max() < 0.15


@pytest.mark.medium
def test_the_fit_is_reported_saved_and_resampled(tmp_path):
    fit = fitted("modified")
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc")
    assert "multivariate t" in repr(loaded) and loaded.summary().equals(fit.summary())
    ask = {"landmark": 2, "times": [3], "draws": 0}
    pd.testing.assert_frame_equal(loaded.predict_survival(**ask), fit.predict_survival(**ask))
    with pytest.warns(lp.ConvergenceWarning, match="2 of 12 resamples.*random_nu ran off"):
        draws = loaded.bootstrap(12, random_seed=0, progressbar=False).draws
    seed = int(np.random.default_rng(0).integers(2**63))
    resampler = Resampler(loaded._results.refitter(1), seed, None, np.arange(100))
    subjects = tables(100)[1].assign(w=resampler.counts(draws.index[0]))
    settings = {"weights": "w", "random_effects": "student_t", "likelihood": "modified"}
    settings["ties"] = "breslow"  # a resample does not take a subject as tied with their own copy
    refit = lp.JointModel(**MODEL, visits=tables(100)[0], subjects=subjects, **settings).fit()
    assert ((draws.iloc[0] - refit.params) / refit.standard_errors).abs().max() < 0.1


def test_tails_that_are_no_heavier_than_normal_are_said_to_be():
    albumin = {
        "longitudinal": "albumin ~ I(age - entry) + (1 | id)",
        "survival": "Surv(entry, exit, event) ~ value(albumin)",
    }
    with pytest.warns(lp.ConvergenceWarning, match="random_nu ran off.*random_effects='normal'"):
        assert not pbc(**albumin, random_effects="student_t").fit(progressbar=False).converged
