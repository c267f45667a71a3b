"""Curves, marker terms inside functions, estimated links, shared trajectories and two-part markers."""

from functools import cache

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import shapes_recovery
from scipy import integrate, interpolate, optimize, special, stats
from support import ALPHA, HAZARD, LINE, SUBJECTS, SURV, VISITS, assert_predicts_alike_alone, assert_recovers, trial

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker
from ltrc_pp.maximization import accuracy

EVENT = "Surv(exit, event) ~ "


def fitted(*arguments, **more):
    return trial(*arguments, **more).fit(progressbar=False)


def assert_alike(fit, other, labels):
    """The same likelihood, and the same estimates and errors for pairs of labels."""
    assert fit.converged and fit.log_likelihood == pytest.approx(other.log_likelihood, abs=0.02)
    mine, theirs = list(labels), list(labels.values())
    errors = other.standard_errors[theirs].to_numpy()
    assert np.abs((fit.params[mine].to_numpy() - other.params[theirs].to_numpy()) / errors).max() < 0.03
    np.testing.assert_allclose(fit.standard_errors[mine], errors, rtol=0.02)


def rising(t, size=0.1):
    return size * pt.exp(t / 8)


@pytest.mark.medium
@pytest.mark.parametrize("term", ["slope(bili)", "area(bili)", "area(bili, window=2)", "slope(bili, window=1, lag=1)"])
def test_a_curve_that_is_linear_in_its_parameter_is_a_column(term):
    entries = ["log(bili) ~ rising(years) + (1 | id)", "size(bili) ~ trt + (1 | id)"]
    curved = fitted(entries, EVENT + term, curves={"rising": rising}, baseline="weibull")
    plain = fitted(
        "log(bili) ~ exp(years / 8) + exp(years / 8):trt + (1 + exp(years / 8) | id)", EVENT + term, baseline="weibull"
    )
    labels = {"bili_size_coef[Intercept]": "bili_coef[exp(years / 8)]"} | {
        f"hazard_coef[{term}]": f"hazard_coef[{term}]"
    }
    assert_alike(curved, plain, labels)


@cache
def two_modes():
    """A slope of b², where b is N(0.6, 1), so that b and −b fit the measurements equally well."""
    return lp.datasets.simulate(
        80,
        markers={"y": Marker(lambda t, b, x: (0.6 + b[0]) ** 2 * t, 0.5, parameters={"sigma": 0.7})},
        causes={"hazard": Cause(lambda t, m, x: 0.5 * m.effect(0), 0.2)},
        random_cov=[[1.0]],
        end=2,
        random_seed=0,
    )


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::ltrc_pp.ConvergenceWarning")
def test_a_posterior_with_two_modes_is_integrated_over_both_and_the_error_that_is_left_is_reported():
    cohort, curves = two_modes(), {"squared": lambda t, root=0.5: root**2 * t}
    entries, hazard = ["y ~ squared(time) + 1", "root(y) ~ 1 + (1 | id)"], SURV + "effect(y_root, 0)"
    fit = fitted(entries, hazard, cohort.visits, cohort.subjects, "time", curves=curves, baseline="piecewise", knots=0)
    alpha, level, root, sigma, sd, log_rate = fit.params
    b, total = np.linspace(-7, 7, 7001), 0
    for subject in cohort.subjects.itertuples():
        visits, eta = cohort.visits.query("id == @subject.id"), log_rate + alpha * b
        means = level + np.outer(visits["time"], (root + b) ** 2)
        joint = stats.norm.logpdf(visits[["y"]], means, sigma).sum(axis=0) + stats.norm.logpdf(b, 0, sd)
        total += special.logsumexp(joint + subject.event * eta - subject.exit * np.exp(eta)) + np.log(b[1] - b[0])
    assert fit.log_likelihood == pytest.approx(total, abs=0.5)  # one mode of each would be off by many times that
    assert not fit.converged and "more points for the random effects" in " ".join(repr(fit).split())


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::ltrc_pp.ConvergenceWarning")
def test_a_fit_that_more_points_do_not_help_stops_before_the_dear_rules_unless_it_is_given_a_tolerance(monkeypatch):
    monkeypatch.setattr(accuracy, "_DEAR_POINTS", 10)
    cohort, curves = two_modes(), {"squared": lambda t, root=0.5: root**2 * t}
    entries, hazard = ["y ~ squared(time) + 1", "root(y) ~ 1 + (1 | id)"], SURV + "effect(y_root, 0)"
    model = lp.JointModel(entries, hazard, visits=cohort.visits, subjects=cohort.subjects, time="time", curves=curves)
    soon, late = (model.fit(progressbar=False, tolerance=tolerance) for tolerance in (None, 0.01))
    assert not soon.converged and "hardly helped" in " ".join(repr(soon).split())
    assert soon.history["points"].max() < late.history["points"].max() / 2


@pytest.mark.medium
def test_a_change_point_with_a_random_onset_is_recovered_and_its_mean_is_over_the_onsets():
    design = shapes_recovery.DESIGNS["Change point"]
    fit = shapes_recovery.model(design, shapes_recovery.simulate(design, 200, 0), likelihood="conditional").fit(
        progressbar=False
    )
    assert_recovers(
        fit, {ALPHA: 0.5, "y_change": 0.5, "y_onset_coef[Intercept]": 5, "random_sd[y_onset: Intercept]": 1.5}
    )
    own, onset = fit.params, stats.norm(*fit.params[["y_onset_coef[Intercept]", "random_sd[y_onset: Intercept]"]])
    bend = onset.expect(lambda at: 0.5 * np.logaddexp(0, (4 - at) / 0.5))
    expected = own["y_coef[Intercept]"] + 4 * own["y_coef[time]"] + own["y_change"] * bend
    assert fit.mean_trajectory(4)["estimate"].item() == pytest.approx(expected, abs=1e-3)
    assert "y_change" not in repr(fit).split("Subjects")[0]


def test_a_product_of_marker_terms_is_the_association_that_a_user_would_write():
    fit = fitted(LINE, EVENT + "value(bili) + I(value(bili) ** 2)")
    own = fitted(LINE, EVENT + "value(bili) + square(bili)", associations={"square": lambda value: value**2})
    assert_alike(fit, own, {"hazard_coef[I(value(bili) ** 2)]": "hazard_coef[square(bili)]"})
    ratio = fit.hazard_ratio({"value(bili)": 2}, {"value(bili)": 1}).iloc[0]
    weights, covariance = np.array([1, 3]), fit.covariance().iloc[:2, :2]
    assert ratio["hazard_ratio"] == pytest.approx(np.exp(weights @ fit.params[:2]))
    assert ratio["std_error"] == pytest.approx(np.sqrt(weights @ covariance @ weights), rel=1e-4)


@pytest.mark.medium
def test_a_spline_of_a_marker_keeps_its_knots_and_is_natural(tmp_path):
    fit = fitted(LINE, EVENT + "ns(value(bili), 3)")
    assert fit.log_likelihood > fitted().log_likelihood
    at = {"value(bili)": np.linspace(-4, 8, 25)}
    curve = np.log(fit.hazard_ratio(at, {"value(bili)": 0})["hazard_ratio"].to_numpy())
    bends = np.abs(np.diff(curve, 2))
    assert bends[[0, -1]].max() < 1e-9 < 1e-3 < bends.max()
    fit.save(tmp_path / "fit.nc", data=False)
    pd.testing.assert_frame_equal(
        *(own.hazard_ratio(at, {"value(bili)": 0}) for own in (fit, lp.load(tmp_path / "fit.nc")))
    )
    assert_predicts_alike_alone(fit)


def emax(m, top=3.0, half=1.0):
    return top * pt.sigmoid(m - half)


def test_a_curve_in_a_hazard_gives_ratios_and_survival_with_the_delta_methods_errors(tmp_path):
    fit = fitted(LINE, EVENT + "emax(value(bili))", curves={"emax": emax}, baseline="piecewise", knots=0)
    labels = ["hazard_top", "hazard_half", fit.params.index[-1]]
    estimates, covariance = fit.params[labels].to_numpy(), fit.covariance().loc[labels, labels]

    def total(own, m=1.5):
        return 2 * np.exp(own[2] + own[0] * special.expit(m - own[1]))

    row, gradient = fit.survival(2, {"value(bili)": 1.5}).iloc[0], optimize.approx_fprime(estimates, total)
    assert row["cumulative_hazard"] == pytest.approx(total(estimates))
    assert row["std_error"] == pytest.approx(np.sqrt(gradient @ covariance @ gradient), rel=1e-3)
    ratio = fit.hazard_ratio({"value(bili)": 1.5}, {"value(bili)": 0})["hazard_ratio"].item()
    assert ratio == pytest.approx(total(estimates) / total(estimates, 0))
    fit.save(path := tmp_path / "fit.nc")
    assert repr(lp.load(path, curves={"emax": emax})) == repr(fit)
    for curves in ({}, {"emax": rising}):
        with pytest.raises(lp.FormulaError, match=r"the curve emax\(m, top, half\). Pass it"):
            lp.load(path, curves=curves)


@cache
def linked():
    return fitted("monotone(albumin, knots=[3.4]) ~ years + (1 | id)", EVENT + "trt")


def test_an_estimated_link_has_the_likelihood_and_the_errors_of_its_density_written_out():
    fit, y, (_, subject) = linked(), VISITS["albumin"].to_numpy(), np.unique(VISITS["id"], return_inverse=True)
    knots, counts = [y.min()] * 4 + [3.4] + [y.max()] * 4, np.bincount(subject)

    def log_likelihood(values):
        level, slope, sigma, *link, sd = values
        spline = interpolate.BSpline(knots, [y.min(), *link, y.max()], 3)
        residual, total = spline(y) - level - slope * VISITS["years"].to_numpy(), sigma**2 + counts * sd**2
        squares = (residual @ residual - sd**2 * np.sum(np.bincount(subject, residual) ** 2 / total)) / sigma**2
        spread = np.log(total).sum() + 2 * np.log(sigma) * (counts - 1).sum() + len(y) * np.log(2 * np.pi)
        return np.log(spline(y, 1)).sum() - (squares + spread) / 2

    own, alone = fit.params[1:], lp.JointModel(None, EVENT + "trt", subjects=SUBJECTS).fit()
    assert fit.log_likelihood - alone.log_likelihood == pytest.approx(log_likelihood(own.to_numpy()), abs=1e-4)
    # Where the errors are right, the likelihood falls by s²/2 at s standard errors along any direction.
    for step in 0.02 * np.linalg.cholesky(fit.covariance().iloc[1:, 1:]).T:
        fall = 2 * log_likelihood(own.to_numpy()) - sum(
            log_likelihood(own.to_numpy() + side * step) for side in (-1, 1)
        )
        assert fall == pytest.approx(0.02**2, rel=0.02)
    table = fit.link([y.min(), 3.0])
    link = [y.min(), *own.filter(like="link"), y.max()]
    np.testing.assert_allclose(table["estimate"], interpolate.BSpline(knots, link, 3)(table["response"]))
    assert table["std_error"][0] < 1e-6 < table["std_error"][1]


def test_a_linked_marker_is_reported_on_its_own_scale():
    fit = linked()
    table, own = fit.link(np.linspace(VISITS["albumin"].min(), VISITS["albumin"].max(), 2001)), fit.params
    normal = stats.norm(own["albumin_coef[Intercept]"], np.hypot(own["albumin_sigma"], own.iloc[-1]))
    mean = table["response"][0] + integrate.trapezoid(normal.sf(table["estimate"]), table["response"])
    assert fit.mean_trajectory(0, scale="response")["estimate"].item() == pytest.approx(mean, abs=1e-3)
    first = fit.simulate(random_seed=0).visits.query("years == 0")["albumin"]
    assert first.mean() == pytest.approx(mean, abs=3 * first.sem())
    assert len(lp.plots.link(fit).lines) == 2
    assert lp.likelihood_ratio_test(fitted("albumin ~ years + (1 | id)", EVENT + "trt"), fit).df == 3
    with pytest.raises(ValueError, match=r"no estimated link. Write monotone"):
        fitted().link()


@pytest.mark.medium
def test_a_latent_trajectory_is_that_of_the_marker_which_sets_its_scale():
    read = fitted([LINE, "albumin ~ value(bili)"])
    entries = ["log(bili) ~ offset(value(liver))", "albumin ~ value(liver)", "latent(liver) ~ 0 + years + (1 | id)"]
    latent = fitted(entries, EVENT + "value(liver)")
    labels = {
        "albumin_coef[value(liver)]": "albumin_coef[value(bili)]",
        "hazard_coef[value(liver)]": "hazard_coef[value(bili)]",
    }
    assert_alike(latent, read, labels)
    assert_predicts_alike_alone(latent)
    with pytest.raises(ValueError, match=r"'liver' is never measured. Did you mean 'bili'"):
        latent.marker_residuals("liver")


@pytest.mark.medium
def test_binary_and_ordinal_items_load_on_one_trajectory():
    items = {
        "a": Marker(lambda t, b, x: -0.5 + b[0] + 0.2 * t, 0.5, "bernoulli"),
        "b": Marker(lambda t, b, x: 1.5 * (b[0] + 0.2 * t), 0.5, "ordinal", {"threshold": [-0.5, 1.0]}),
    }
    causes = {"hazard": Cause(lambda t, m, x: 0.6 * m.value("a"), 0.2)}
    cohort = lp.datasets.simulate(400, markers=items, causes=causes, random_cov=[[1.0]], end=4, random_seed=0)
    entries = ["a ~ offset(value(skill))", "b ~ value(skill)", "latent(skill) ~ 0 + time + (1 | id)"]
    family = {"a": "bernoulli", "b": "ordinal"}
    fit = fitted(entries, SURV + "value(skill)", cohort.visits, cohort.subjects, "time", family=family)
    truth = {"hazard_coef[value(skill)]": 0.6, "b_coef[value(skill)]": 1.5, "skill_coef[time]": 0.2}
    assert_recovers(fit, truth | {"random_sd[skill: Intercept]": 1})


EXCESS = VISITS.assign(excess=np.maximum(VISITS["bili"] - 1, 0), raised=1 * (VISITS["bili"] > 1))


@pytest.mark.medium
def test_a_hurdle_marker_is_a_binary_marker_and_a_positive_one_and_its_mean_is_their_product():
    visits = EXCESS.assign(above=np.log(EXCESS["excess"].where(EXCESS["raised"] == 1)))
    entries = ["excess ~ years + (1 | id)", "psi(excess) ~ years + (1 | id)"]
    one = fitted(entries, EVENT + "log(mean(excess))", visits, family="hurdle_lognormal")
    term = "I(value(above) - log1p(exp(-value(raised))))"
    two = fitted(
        ["above ~ years + (1 | id)", "raised ~ years + (1 | id)"], EVENT + term, visits, family={"raised": "bernoulli"}
    )
    assert one.log_likelihood + visits["above"].sum() == pytest.approx(two.log_likelihood, abs=0.05)
    assert one.params.iloc[0] == pytest.approx(two.params.iloc[0], abs=0.05 * two.standard_errors.iloc[0])


@pytest.mark.medium
def test_a_hurdle_may_have_random_effects_in_its_chance_alone():
    fit = fitted(
        ["excess ~ years", "psi(excess) ~ years + (1 | id)"], EVENT + "value(excess_psi)", EXCESS, family="hurdle_gamma"
    )
    alone = fitted("raised ~ years + (1 | id)", EVENT + "value(raised)", EXCESS, family="bernoulli")
    assert fit.params.iloc[0] == pytest.approx(alone.params.iloc[0], abs=0.05 * alone.standard_errors.iloc[0])


@pytest.mark.parametrize(
    ("longitudinal", "hazard", "message"),
    [
        (["bili ~ value(albumin) + (1 | id)", "albumin ~ value(bili)"], HAZARD, "cycle: 'bili' reads 'albumin' reads"),
        (["bili ~ value(z)", "latent(z) ~ 0 + (1 | id)"], HAZARD, r"scale of the latent 'z'.*offset\(value\(z\)\)"),
        (["bili ~ offset(value(z))", "latent(z) ~ 1 + (1 | id)"], HAZARD, r"Write latent\(z\) ~ 0 \+"),
        ("bili ~ broken(years) + (1 | id)", HAZARD, r"not finite where its parameters start \(bili_rate = -1\)"),
        ("bili ~ regrowth(years, speed=1) + (1 | id)", HAZARD, r"takes the arguments \(t, shrink, growth\)"),
        (["bili ~ regrowth(years) + (1 | id)", "onset(bili) ~ 1"], HAZARD, "its curves have shrink, growth"),
        (LINE, EVENT + "I(value(bili) > 1)", "no derivative to follow"),
        (LINE, EVENT + "value(bili) + ns(value(bili), 3)", "collinear"),
        ("monotone(bili, knots=[100]) ~ (1 | id)", HAZARD, "between its least and its greatest"),
        ("monotone(hepato) ~ (1 | id)", EVENT + "trt", "too few"),
    ],
)
@pytest.mark.filterwarnings("ignore::ltrc_pp.DataWarning")
def test_what_nothing_could_estimate_is_refused_by_name(longitudinal, hazard, message):
    with pytest.raises((lp.FormulaError, lp.DataError), match=message):
        trial(longitudinal, hazard, curves={"broken": lambda t, rate=-1.0: pt.log(rate * (1 + t))})


BEND = "change_point(years, width=1)"


@pytest.mark.parametrize(
    ("terms", "hazard"),
    [
        (f"{BEND} + change_point(years,width = 1)", "trt"),
        (f"{BEND} + offset({BEND})", "trt"),
        (f"offset({BEND} + {BEND})", "trt"),
        (f"({BEND} + {BEND}):trt", "trt"),
        (f"{BEND}:trt + trt:{BEND}", "trt"),
        ("years", "logistic(value(bili)) + logistic(value(bili))"),
    ],
)
def test_a_curve_that_is_added_to_itself_is_refused(terms, hazard):
    with pytest.raises(lp.FormulaError, match=r"twice.*write \w+\(I\("):
        trial(f"log(bili) ~ {terms} + (1 | id)", EVENT + hazard)


def test_a_curve_may_multiply_several_terms():
    trial(f"log(bili) ~ {BEND} * trt + {BEND} * male + (1 | id)")


@pytest.mark.medium
def test_two_change_points_that_are_written_as_advised_are_both_found():
    def trajectory(t, b, x):
        return b[0] + np.maximum(t - 2, 0) - 1.5 * np.maximum(t - 6, 0)

    cohort = lp.datasets.simulate(
        100,
        markers={"y": Marker(trajectory, 0.5, parameters={"sigma": 0.3})},
        causes={"hazard": Cause(lambda t, m, x: 0 * t, 0.05)},
        random_cov=[[0.3]],
        end=9,
        random_seed=0,
    )
    marker = "y ~ change_point(time, width=0.1) + change_point(I(time), width=0.1) + (1 | id)"
    fit = lp.JointModel(marker, EVENT + "1", cohort.visits, cohort.subjects, time="time").fit()
    np.testing.assert_allclose(sorted(fit.params[["y_onset", "y_onset2"]]), [2, 6], atol=0.1)
