"""Effects that groups share, against marginal likelihoods that are written out here."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import linalg, optimize, special, stats
from support import corrected_sandwich, small_tables

import ltrc_pp as lp
from ltrc_pp.integration.arrowhead import Arrowhead
from ltrc_pp.integration.expansion import renewed
from ltrc_pp.parallel import shards

MARKER, SURV = "y ~ time + x + (1 | id)", "Surv(entry, exit, event) ~ "
JOINT = f"{MARKER} + (1 | site)", SURV + "value(y) + x + (1 | site)"
SITE_SD = "group_sd[hazard | site: Intercept]"


@cache
def tables(count=160, sites=8, spread=0.7):
    """Sites differ in the marker's level and slope and in the hazard. Wards lie in sites, and doctors cross them."""
    effects = spread * np.random.default_rng(0).normal(size=(5, 3 * sites))

    def of(row, code):
        return effects[row, np.int_(code)]

    def trajectory(t, b, x):
        others = of(2, 3 * x["site"] + x["ward"]) + of(3, x["doctor"])
        return b[0] + of(0, x["site"]) + (0.2 + of(1, x["site"]) / 3) * t + 0.3 * x["x"] + others / 2

    def covariates(rng, n):
        codes = {name: rng.integers(size, size=n) for name, size in {"site": sites, "ward": 3, "doctor": 6}.items()}
        return {"x": rng.normal(size=n), **codes}

    drawn = lp.datasets.simulate(
        count,
        markers={"y": lp.datasets.Marker(trajectory, 1.0, parameters={"sigma": 0.5})},
        causes={"death": lp.datasets.Cause(lambda t, m, x: 0.4 * m.value("y") + of(4, x["site"]), 0.15)},
        random_cov=np.eye(1) * 0.4,
        entry=lambda rng, n: rng.uniform(0, 1.5, n),
        end=5,
        covariates=covariates,
        random_seed=1,
    )
    return drawn.visits, drawn.subjects.astype({"site": int, "ward": int, "doctor": int})


def model(longitudinal, survival, visits=None, subjects=None, **more):
    usual = tables()
    visits, subjects = usual[0] if visits is None else visits, usual[1] if subjects is None else subjects
    return lp.JointModel(longitudinal, survival, visits if longitudinal else None, subjects, time="time", **more)


@cache
def joint():
    return model(*JOINT).fit()


@cache
def frailty():
    return model(None, SURV + "x + (1 | site)", baseline="weibull").fit()


def hessian(function, at, steps):
    moves = np.diag(steps)
    rows = [[sum(a * b * function(at + a * i + b * j) for a in (1, -1) for b in (1, -1)) for j in moves] for i in moves]
    return np.array(rows) / np.outer(steps, steps) / 4


def assert_is_the_maximum(function, fit, labels, errors_within):
    at, errors = fit.params[labels].to_numpy(), fit.standard_errors[labels].to_numpy()
    covariance = np.linalg.inv(-hessian(function, at, errors / 50))
    gradient = [(function(at + move) - function(at - move)) / (2 * move.sum()) for move in np.diag(errors / 50)]
    np.testing.assert_allclose(covariance @ gradient / errors, 0, atol=0.01)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=errors_within)


def test_an_arrowhead_matrix_is_solved_as_a_dense_one_is():
    rng = np.random.default_rng(0)
    group, other, third = np.arange(40) % 7, rng.permutation(40) % 4, rng.permutation(40) % 3
    cells = np.column_stack([other, 4 + group, 11 + third, 14 + group])
    roots, dense = rng.normal(size=(40, 4, 4)), np.eye(21)
    blocks = roots @ roots.transpose(0, 2, 1)
    np.add.at(dense, (cells[:, :, None], cells[:, None]), blocks)
    matrix = Arrowhead(21, cells, blocks, np.arange(7)[:, None] + [4, 14], np.array([False, True, False, True]))
    inverse = np.linalg.inv(dense)
    np.testing.assert_allclose(matrix.solve(np.eye(21)), inverse, atol=1e-12)
    np.testing.assert_allclose(matrix.by_cell, inverse[cells[:, :, None], cells[:, None]], atol=1e-12)
    assert 2 * matrix.log_pivots.sum() == pytest.approx(np.linalg.slogdet(dense)[1])
    whitened = np.array([matrix.draw(rng) for _ in range(3000)]) @ np.linalg.cholesky(dense)
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(21), atol=0.1)


@pytest.mark.medium
def test_nested_crossed_and_correlated_effects_in_a_gaussian_marker_have_their_exact_likelihood():
    visits, subjects = tables(90)
    formula = f"{MARKER} + (1 + time | site) + (1 | site:ward) + (1 | doctor)"
    fit, rows = model(formula, SURV + "1", visits, subjects).fit(), visits[["id", "time", "y"]].merge(subjects)
    events = model(None, SURV + "1", subjects=subjects).fit().log_likelihood
    fixed, time = np.column_stack([np.ones(len(rows)), rows["time"], rows["x"]]), rows[["time"]].to_numpy()
    site, ward, doctor, own = (
        pd.get_dummies(key).to_numpy(float) for key in (rows.site, 3 * rows.site + rows.ward, rows.doctor, rows.id)
    )
    design = np.hstack([site, site * time, ward, doctor])

    def covariances(values):
        sigma, level, slope, of_ward, of_doctor, corr, of_subject = values[3:]
        by_site = np.kron([[level**2, corr * level * slope], [corr * level * slope, slope**2]], np.eye(8))
        prior = linalg.block_diag(by_site, of_ward**2 * np.eye(ward.shape[1]), of_doctor**2 * np.eye(6))
        return prior, design @ prior @ design.T + of_subject**2 * own @ own.T + sigma**2 * np.eye(len(rows))

    def log_likelihood(values):
        root = np.linalg.cholesky(covariances(values)[1])
        white = linalg.solve_triangular(root, rows["y"] - fixed @ values[:3], lower=True)
        return stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()

    values = fit.params.to_numpy()
    assert fit.log_likelihood - events == pytest.approx(log_likelihood(values), abs=1e-4)
    assert_is_the_maximum(log_likelihood, fit, fit.params.index, 0.02)

    def predicted(values):
        prior, total = covariances(values)
        return prior @ design.T @ np.linalg.solve(total, rows["y"] - fixed @ values[:3])

    prior, total = covariances(values)
    slopes, table = optimize.approx_fprime(values, predicted, 1e-6), fit.group_effects()
    covariance = prior - prior @ design.T @ np.linalg.solve(total, design @ prior)
    covariance += slopes @ fit.covariance().to_numpy() @ slopes.T
    np.testing.assert_allclose(table["estimate"], predicted(values), atol=1e-4)
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    for refused in (fit.bootstrap, lambda: fit.summary(kind="sandwich")):
        with pytest.raises(ValueError, match="crossed groups"):
            refused()


def by_site(values):
    """Laplace's approximation for a Weibull hazard with a shared frailty: each site's part, and its mode."""
    subjects, (coef, sd, level, power) = tables()[1], values
    eta, site = level + coef * subjects["x"], subjects["site"]
    spent = np.exp(eta) * (subjects["exit"] ** (1 + power) - subjects["entry"] ** (1 + power)) / (1 + power)
    events, spent = np.bincount(site, subjects["event"]), np.bincount(site, spent)
    mode = sd**2 * events - special.lambertw(sd**2 * spent * np.exp(sd**2 * events)).real
    at_events = np.bincount(site, subjects["event"] * (eta + power * np.log(subjects["exit"])))
    spent = spent * np.exp(mode)
    return at_events + events * mode - spent - (mode / sd) ** 2 / 2 - np.log1p(sd**2 * spent) / 2, mode


def test_a_shared_frailty_maximizes_the_laplace_approximation():
    fit = frailty()
    parts, mode = by_site(values := fit.params.to_numpy())
    assert fit.log_likelihood == pytest.approx(parts.sum(), abs=1e-3)
    assert_is_the_maximum(lambda own: by_site(own)[0].sum(), fit, fit.params.index, 0.02)
    np.testing.assert_allclose(fit.group_effects()["estimate"], mode, atol=1e-3)
    sandwich = corrected_sandwich(lambda at: by_site(at)[0], values, fit.covariance())
    np.testing.assert_allclose(fit.summary(kind="sandwich")["std_error"], np.sqrt(np.diag(sandwich)), rtol=0.01)


def test_a_known_group_has_its_own_risk_and_a_new_one_the_average():
    fit, (nodes, weights) = frailty(), hermegauss(40)
    coef, sd, level, power = fit.params
    new = pd.DataFrame({"id": [1, 2, 3], "entry": 0.0, "x": 0.5, "site": [3, 99, np.nan]})
    table = fit.predict_survival(subjects=new, landmark=1, times=[4], draws=400)

    def alive(time, effect):
        return np.exp(-np.exp(level + 0.5 * coef + effect) * time ** (1 + power) / (1 + power))

    own = fit.group_effects()["estimate"][3]
    # Having lived to the landmark says something of a new group.
    average = weights @ alive(4, sd * nodes) / (weights @ alive(1, sd * nodes))
    np.testing.assert_allclose(table["survival"], [alive(4, own) / alive(1, own), average, average], atol=7e-4)
    widths = (table["upper"] - table["lower"]).to_numpy()
    assert widths[1] > 1.5 * widths[0]
    with pytest.raises(lp.DataError, match=r"'site'.*missing values"):
        fit.predict_survival(subjects=new.drop(columns="site"), landmark=1, times=[4])


def test_a_new_groups_marker_is_predicted_as_if_its_effect_were_the_subjects_own():
    fit = model(f"{MARKER} + (1 | site)", SURV + "1").fit()
    level, slope, _, sigma, of_site, of_subject = fit.params
    visits = pd.DataFrame({"id": 1, "time": [0.0, 1.0], "y": [1.9, 1.5]})
    subjects = pd.DataFrame({"id": [1], "entry": 0.0, "x": 0.0, "site": "elsewhere"})
    table = fit.predict_trajectory(visits, subjects, landmark=1, times=[2], draws=1000)
    prior = of_site**2 + of_subject**2
    kept = prior / (prior + sigma**2 / 2)
    assert table["trajectory"].item() == pytest.approx(level + 2 * slope + kept * (1.7 - level - slope / 2), abs=5e-3)
    assert (table["upper"] - table["lower"]).item() == pytest.approx(3.92 * np.sqrt(kept * sigma**2 / 2), rel=0.1)


@pytest.mark.medium
@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
def test_the_gradient_is_that_of_the_likelihood_with_its_mode_found_anew(likelihood):
    visits, subjects = tables()
    formulas = "high ~ time + (1 | id) + (1 + time | site)", SURV + "value(high) + slope(high):x + (1 | site/ward)"
    fit = model(*formulas, visits.assign(high=visits["y"] > 0.3), subjects, family="bernoulli", likelihood=likelihood)
    maximum = fit.fit(nodes=61)._results.maximum
    x, move = maximum.x, 1e-3 * np.random.default_rng(0).normal(size=len(maximum.x))
    move[maximum.objective.scaling.size :] = 1e-3
    objective = renewed(renewed(maximum.objective, x + 0.05), x + 0.05)
    ends = [x + 0.05 + side * move for side in (1, -1)]
    slope = 2 * objective(x + 0.05)[1] @ move
    assert objective(ends[0])[0] - objective(ends[1])[0] == pytest.approx(slope, rel=1e-4)
    assert np.subtract(*(renewed(renewed(objective, end), end)(end)[0] for end in ends)) == pytest.approx(
        slope, rel=3e-3
    )


@pytest.mark.medium
def test_the_groups_effects_act_as_offsets_would():
    """In the marker's value, its area and its residuals, and in the hazard."""
    visits, subjects = tables()
    fit = model(f"{MARKER} + (1 + time || site)", SURV + "area(y) + (1 | site)").fit()
    hazard, level, slope = fit.group_effects()["estimate"].to_numpy().reshape(3, 8)[:, subjects["site"]]
    known = subjects.assign(level=level, slope=slope, hazard=hazard)
    with pytest.warns(lp.ConvergenceWarning):
        plain = model(
            "y ~ time + x + level + slope:time + (1 | id)", SURV + "area(y) + offset(hazard)", visits, known
        ).fit(max_iterations=1)
    values = fit.params.reindex(plain.params.index, fill_value=1.0).to_numpy()
    x = plain._fitted.from_report(values, fit._fitted.log_jumps(fit._fitted.x))
    same = lp.JointFit(
        type(plain._results)(replace(plain._fitted, x=x), fit._status, replace(plain._results.maximum, x=x))
    )
    ask = {"landmark": 2, "times": [4], "draws": 0}
    pd.testing.assert_frame_equal(same.predict_survival(**ask), fit.predict_survival(**ask), atol=1e-3)
    np.testing.assert_allclose(same.marker_residuals()["fitted"], fit.marker_residuals()["fitted"], atol=5e-3)
    np.testing.assert_allclose(same.hazard_residuals()["cox_snell"], fit.hazard_residuals()["cox_snell"], atol=5e-3)


def test_a_group_that_is_resampled_twice_counts_as_two():
    fit, (visits, subjects), counts = joint(), tables(), np.array([2, 0, 1, 1, 3, 0, 1, 1])
    x = fit._results.refitter(None).with_copies(counts[subjects["site"]]).x
    copies = subjects.merge(pd.DataFrame({"copy": range(3)}), "cross")
    copies = copies[copies["copy"] < counts[copies["site"]]].assign(site=lambda own: 3 * own.site + own["copy"])
    both = (
        own.assign(id=3 * own["id"] + own["copy"])
        for own in (visits[["id", "time", "y"]].merge(copies[["id", "copy"]]), copies)
    )
    other = model(*JOINT, *(own.drop(columns="copy") for own in both)).fit()
    np.testing.assert_allclose((fit._fitted.report(x) - other.params) / other.standard_errors, 0, atol=0.02)


@pytest.mark.medium
def test_shards_monte_carlo_and_a_warm_start_give_the_same_fit(monkeypatch):
    fit, same = joint(), model(*JOINT)
    drawn, warm = same.fit("mcem", random_seed=0), same.fit(start=fit)
    monkeypatch.setattr(shards, "_LEAST_CHEAP", 40)
    for other, within in ((drawn, 0.15), (warm, 0.01), (sharded := same.fit(), 0.01)):
        assert other.converged
        np.testing.assert_allclose((other.params - fit.params) / fit.standard_errors, 0, atol=within)
    assert len(sharded._results.maximum.reached.members) > 1
    np.testing.assert_allclose(sharded.covariance("sandwich"), fit.covariance("sandwich"), rtol=0.02, atol=1e-5)


@pytest.mark.medium
def test_a_standardized_risk_is_the_mean_over_the_subjects_own_groups_with_the_error_of_its_draws():
    fit, subjects = joint(), tables()[1]
    table = fit.standardize(3, start=1, over=subjects)
    each = fit.predict_survival(subjects=subjects[["id", "x", "site"]].assign(entry=1.0), landmark=1, times=3, draws=0)
    assert table["estimate"][0] == pytest.approx(each["survival"].mean(), abs=1e-3)
    drawn = fit.standardize(3, start=1, over=subjects[:40], posterior=fit.posterior(300))
    assert drawn["std_error"][0] == pytest.approx(
        fit.standardize(3, start=1, over=subjects[:40])["std_error"][0], rel=0.2
    )
    with pytest.raises(lp.DataError, match=r"over="):
        fit.standardize(3, {"site": 1})


def test_cross_validation_can_leave_whole_groups_out():
    fit, subjects = frailty(), tables()[1]
    table = fit.cross_validate(landmark=1.5, horizon=4, folds=8, by="site")
    own = subjects[(subjects["site"] == 2) & subjects["id"].isin(table.index)]
    without = model(None, SURV + "x + (1 | site)", subjects=subjects.query("site != 2"), baseline="weibull").fit()
    expected = without.predict_survival(subjects=own, landmark=1.5, times=4, draws=0)["survival"]
    np.testing.assert_allclose(table.loc[own["id"], "risk"], 1 - expected, atol=2e-3)
    with pytest.raises(ValueError, match="Did you mean 'site'"):
        fit.cross_validate(landmark=1.5, horizon=4, by="sites")


def test_an_sd_of_zero_is_a_valid_result():
    subjects = tables()[1]
    alike = pd.concat([subjects.assign(id=4 * subjects["id"] + site, site=site) for site in range(4)])
    fit, plain = (model(None, SURV + terms, subjects=alike).fit() for terms in ("x + (1 | site)", "x"))
    row = fit.summary().loc[SITE_SD]
    assert fit.converged and row["estimate"] < 1e-3 and row["lower"] == 0 and 0.05 < row["upper"] < 0.3
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    assert lp.likelihood_ratio_test(plain, fit).df == 1


@pytest.mark.medium
def test_a_fit_with_groups_is_saved_simulated_from_and_drawn(tmp_path):
    fit, ask = joint(), {"landmark": 2, "times": [3], "draws": 5}
    new = [own[own["id"] < 6] for own in (tables()[0], tables()[1].assign(site=lambda own: own.site * 2))]
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data=data)
        loaded = lp.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(loaded.group_effects(), fit.group_effects())
        pd.testing.assert_frame_equal(loaded.predict_survival(*new, **ask), fit.predict_survival(*new, **ask))
    drawn = fit.simulate(20, random_seed=0).subjects
    shares = (own.groupby("site", observed=True)["event"].mean().to_numpy() for own in (drawn, tables()[1]))
    assert np.corrcoef(*shares)[0, 1] > 0.9
    ax = lp.plots.group_effects(fit, "y | site: Intercept")
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), np.sort(fit.group_effects()["estimate"][8:]))
    assert fit.to_arviz(5)["posterior"]["group_effects"].shape == (4, 5, 16)


def test_the_ids_are_told_from_the_groups_whatever_their_names():
    renamed = [own.rename(columns={"id": "patient"}) for own in tables()]
    nested = model("y ~ time + x + (1 | site/patient)", JOINT[1], *renamed).fit()
    np.testing.assert_allclose(nested.params, joint().params, atol=1e-6)
    long = renamed[0][["patient", "time", "y"]].merge(
        renamed[1].assign(site=lambda own: "site " + own.site.astype(str))
    )
    alone = lp.JointModel("y ~ time + x + (1 | site) + (1 | patient)", JOINT[1], long, time="time").fit()
    np.testing.assert_allclose(alone.params, joint().params, atol=1e-6)


def test_tiny_groups_with_few_events_are_warned_of():
    subjects = tables()[1]
    with pytest.warns(lp.DataWarning, match="80 groups of 'pair' have only .* events each"):
        fit = model(None, SURV + "x + (1 | pair)", subjects=subjects.assign(pair=np.arange(160) // 2)).fit()
    assert fit.converged and not fit.check().loc["groups", "passed"]


def test_a_subject_without_a_group_is_left_out_with_a_warning():
    subjects = tables()[1].assign(site=lambda own: own["site"].where(own.index > 2))
    with pytest.warns(lp.DataWarning, match="3 subjects .* 'site'"):
        model(*JOINT, subjects=subjects)


@pytest.mark.parametrize(
    ("bracket", "message"),
    [
        ("(1 | moving)", "changes within a subject"),
        ("(1 | one)", "has one level"),
        ("(1 | alias)", "'id' under another name"),
        ("(1 | sight)", "Did you mean 'site'"),
        ("(1 | site + ward)", "a bracket of its own"),
        ("(1 | site) + (1 + x | site)", "Two brackets have the effect"),
        ("(1 + one | site)", "collinear"),
        ("(s(x) | site)", r"s\(\) must be a fixed term"),
        ("(value(y) | site)", "Only terms of the tables"),
    ],
)
def test_a_grouping_that_cannot_be_used_is_refused(bracket, message):
    visits, subjects = tables()
    own = visits.assign(moving=visits["time"] > 2), subjects.assign(one=1, alias=-subjects["id"])
    for formulas in ((f"{MARKER} + {bracket}", SURV + "x"), (MARKER, SURV + f"x + {bracket}")):
        with pytest.raises((lp.DataError, lp.FormulaError), match=message):
            model(*formulas, *own)


def test_patients_who_are_numbered_within_centres_are_not_advised_to_merge():
    visits, subjects = small_tables()
    table = visits.merge(subjects).eval("site = id % 8\npatient = id // 8").drop(columns="id")
    with pytest.raises(lp.DataError) as refusal:
        lp.JointModel("y ~ time + (1 | site/patient)", SURV + "value(y)", table, time="time")
    assert "Give each subject one group" not in str(refusal.value)


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_a_subject_keeps_their_own_group_though_the_first_time_asked_for_holds_no_hazard(baseline):
    fit = model(None, SURV + "x + (1 | site)", baseline=baseline).fit()
    people = tables()[1].drop_duplicates("site")
    question = {"landmark": 2, "draws": 0}
    together = fit.predict_survival(subjects=people, times=[2, 4], **question).query("time == 4")
    alone = [fit.predict_survival(subjects=people.iloc[[row]], times=[4], **question) for row in range(len(people))]
    assert together["survival"].std() > 0.05
    np.testing.assert_allclose(together["survival"], pd.concat(alone)["survival"], atol=1e-5)
