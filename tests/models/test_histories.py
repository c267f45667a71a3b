"""Recurrent events, transitions and intervals against Cox fits, against one another, and against plain sums."""

import history_recovery
import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import special, stats
from statsmodels.duration.hazard_regression import PHReg
from support import (
    COMPETING,
    SMALL,
    SUBJECTS,
    VISITS,
    assert_gradient_matches,
    assert_same_fit,
    histories,
    history_tables,
    objective_of,
    pbc,
    small,
    small_tables,
)

import ltrc_pp as lp

MOVE = "Transition(start, stop, state == '{}', to == '{}'{}) ~ {}".format


def assert_is_cox(fit, cause, rows, event, zero=0.0, strata=None):
    # statsmodels counts someone as at risk at the very time of entry.
    start, stop = np.round(rows["start"] - zero, 8) + 1e-9, np.round(rows["stop"] - zero, 8)
    cox = PHReg(stop, rows[["x", "late"]], event.to_numpy(), entry=start, strata=strata, ties="efron").fit()
    labels = [f"{cause}_coef[{name}]" for name in ("x", "late")]
    np.testing.assert_allclose(fit.params[labels], cox.params, atol=1e-4)
    np.testing.assert_allclose(fit.standard_errors[labels], cox.bse, rtol=1e-3)


@pytest.mark.parametrize(("clock", "digits"), [("forward", 9), ("reset", 9), ("reset", 1)])
def test_recurrent_events_without_a_marker_term_are_a_cox_fit_of_the_same_rows(clock, digits):
    visits, rows = history_tables("recurrent")
    rows = rows.round({"start": digits, "stop": digits}).query("stop > start").assign(site=lambda own: own["id"] % 2)
    rows = rows.assign(late=rows.groupby("id").cumcount() > 1)
    visits = visits[visits["time"] <= visits["id"].map(rows.groupby("id")["stop"].max())]
    left = f"Recurrent(start, stop, admission, at_risk=admission_at_risk, clock='{clock}')"
    fit = histories("recurrent", visits=visits, subjects=rows, survival=f"{left} ~ x + late + strata(site)").fit()
    last = rows["stop"].where(rows["admission"] == 1).groupby(rows["id"]).shift().groupby(rows["id"]).ffill()
    zero = last.fillna(rows.groupby("id")["start"].transform("min")) * (clock == "reset")
    home = rows[rows["admission_at_risk"] == 1].astype({"late": float})
    assert_is_cox(fit, "hazard", home, home["admission"], zero[home.index], home["site"].to_numpy())


def test_transitions_with_returns_and_entry_in_any_state_are_cox_fits_of_their_rows():
    pairs = {"fall": ("well", "ill"), "rise": ("ill", "well"), "death": ("ill", "dead")}
    cohort = lp.datasets.simulate(
        200,
        markers={"y": lp.datasets.Marker(lambda t, b, x: b[0], 1.0, parameters={"sigma": 0.4})},
        causes={
            name: lp.datasets.Transition(lambda t, m, x: 0.3 * x["x"], 0.4, source=source, target=target)
            for name, (source, target) in pairs.items()
        },
        random_cov=[[0.5]],
        covariates=lambda rng, n: {"x": rng.normal(size=n)},
        end=8,
        random_seed=0,
    )
    rows = cohort.subjects.assign(late=cohort.subjects["start"] > 2)
    rows = rows[(rows["id"] % 3 > 0) | (rows["start"] > 0)].astype({"late": float})
    assert rows.groupby("id")["state"].first().nunique() == 2
    clocks = {"fall": "", "rise": ", clock='reset'", "death": ""}
    survival = {name: MOVE(*pair, clocks[name], "x + late") for name, pair in pairs.items()}
    visits = cohort.visits[cohort.visits["id"].isin(rows["id"])]
    fit = lp.JointModel("y ~ 1 + (1 | id)", survival, visits, rows, time="time").fit()
    for name, (source, target) in pairs.items():
        own = rows[rows["state"] == source]
        assert_is_cox(fit, name, own, own["to"] == target, own["start"] * bool(clocks[name]))


@pytest.mark.medium
@pytest.mark.parametrize("likelihood", ["modified", pytest.param("conditional", marks=pytest.mark.slow)])
def test_competing_risks_written_as_transitions_are_the_same_fit(likelihood):
    rows = SUBJECTS.assign(state="waiting", entry=np.minimum(SUBJECTS["id"] % 2, SUBJECTS["exit"] / 2))
    terms = "value(bili) + age_at_entry"
    moves = {name: f"Transition(entry, exit, state == 'waiting', outcome == '{name}') ~ {terms}" for name in COMPETING}
    fits = [pbc("years", survival=own, subjects=rows, likelihood=likelihood).fit() for own in (moves, COMPETING)]
    assert_same_fit(*fits, within=1e-6)
    risks = [
        fit.predict_incidence(VISITS.query("id < 30"), rows.query("id < 30"), landmark=3, times=[5, 9], draws=0)[
            "incidence"
        ]
        for fit in fits
    ]
    np.testing.assert_allclose(*risks, atol=0.01)
    assert np.abs(risks[0] - risks[1]).mean() < 5e-4


def test_as_intervals_shrink_the_fit_tends_to_that_of_exact_times():
    visits, subjects = small_tables(150)
    exact, gaps = small(visits, subjects, baseline="weibull").fit(), []
    for width in (1.0, 0.01, 1e-4, 0.0):
        since, died = subjects["exit"] - subjects["entry"], subjects["event"] == 1
        free = subjects["exit"] - (since % width if width else 0) * died
        rows = subjects.assign(free=free, seen=(free + width).where(died))
        survival = SMALL["survival"].replace("Surv(entry, exit, event)", "Interval(entry, free, seen)")
        fit = small(visits, rows, survival=survival, baseline="weibull").fit()
        gaps.append(((fit.params - exact.params) / exact.standard_errors).abs().max())
        density = fit.log_likelihood - died.sum() * np.log(width or 1)
    assert gaps[0] > 10 * gaps[1] > 100 * gaps[2] and gaps[2] < 1e-3 and gaps[3] < 1e-6
    assert density == pytest.approx(exact.log_likelihood, abs=1e-3)


def by_plain_sums(fit, visits, subjects, conditional, steps=150):
    """The likelihood of an unseen illness beside death, with b on a grid and the onset at many midpoints."""
    p, (nodes, weights), total = fit.params, hermegauss(60), 0.0
    b = p["random_sd[y: Intercept]"] * nodes[:, None]

    def risk(cause, t, ill):
        m = p["y_coef[Intercept]"] + p["y_coef[time]"] * t + b
        after = p["death_coef[after(illness)]"] + p["death_coef[value(y):after(illness)]"] * m if ill else 0
        return np.exp(p[f"{cause}_coef[value(y)]"] * m + after)

    def spent(cause, edges, ill=False):
        return np.diff(fit.cumulative_hazard(edges, cause=cause)) * risk(cause, (edges[1:] + edges[:-1]) / 2, ill)

    def whole(cause, start, stop, ill=False):
        return spent(cause, np.linspace(start, stop, steps), ill).sum(axis=1, keepdims=True)

    for row in subjects.itertuples():
        own, (free, seen) = visits[visits["id"] == row.id], (row.illness_last_free, row.illness_first_seen)
        edges = np.linspace(free, until := np.fmin(seen, row.exit), steps)
        rate = np.diff(fit.cumulative_hazard([row.exit - 1e-7, row.exit], cause="death"))
        rate = rate if "death_baseline[Intercept]" not in p else rate / 1e-7
        ends = [(rate * risk("death", row.exit, ill)) ** row.event for ill in (False, True)]
        onset, well, ill = spent("illness", edges), spent("death", edges), spent("death", edges, True)
        lost = np.cumsum(onset + well - ill, axis=1) - (onset + well - ill) / 2 + ill.sum(axis=1, keepdims=True)
        chance = (onset * np.exp(-lost)).sum(axis=1, keepdims=True) * np.exp(-whole("death", until, row.exit, True))
        chance = chance * ends[1] + np.isnan(seen) * np.exp(-(onset + well).sum(axis=1, keepdims=True)) * ends[0]
        first = 0.0 if conditional else row.entry
        healthy = [-(whole("illness", first, own) + whole("death", first, own))[:, 0] for own in (free, row.entry)]
        mean = p["y_coef[Intercept]"] + p["y_coef[time]"] * own["time"].to_numpy() + b
        marker = stats.norm.logpdf(own["y"].to_numpy(), mean, p["y_sigma"]).sum(axis=1)
        total += special.logsumexp(marker + healthy[0], b=weights * chance[:, 0])
        total -= special.logsumexp(healthy[1], b=weights)
    return total


@pytest.mark.medium
@pytest.mark.parametrize(
    ("likelihood", "baseline"),
    [("conditional", "weibull"), ("modified", {"illness": "piecewise", "death": "step"})],
)
def test_the_likelihood_of_an_unseen_illness_is_the_integral_over_its_onset(likelihood, baseline):
    visits, subjects = history_tables("interval")
    visits = visits[visits.groupby("id").cumcount() < 2]
    survival = history_recovery.KINDS["interval"][1] | {"death": "Surv(entry, exit, event) ~ value(y) * after(illness)"}
    model = lp.JointModel(
        "y ~ time + (1 | id)", survival, visits, subjects, time="time", likelihood=likelihood, baseline=baseline
    )
    fit = model.fit()
    assert fit.log_likelihood == pytest.approx(
        by_plain_sums(fit, visits, subjects, likelihood == "conditional"), abs=0.03
    )
    objective, x = objective_of(fit)
    assert_gradient_matches(objective, x + 0.02, np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", history_recovery.KINDS)
def test_the_conditional_likelihood_recovers_each_kind_under_heavy_truncation(kind):
    table = history_recovery.analyze(kind, 0, subjects=300)
    assert table["converged"].all() and table["truncated"].min() > 0.5
    assert ((table["estimate"] - table["truth"]) / table["std_error"]).abs().max() < 3


@pytest.mark.medium
def test_a_frailty_comes_after_the_markers_and_correlates_only_if_written_so():
    formulas = history_recovery.KINDS["recurrent"][1]
    apart, joined = (
        histories("recurrent", survival=formulas | {"admission": formulas["admission"].replace("||", bar)}).fit()
        for bar in ("||", "|")
    )
    assert list(apart.random_cov) == ["y: Intercept", "admission: Intercept"]
    assert apart.random_cov.iloc[0, 1] == 0 != joined.random_cov.iloc[0, 1]
    assert lp.likelihood_ratio_test(apart, joined).df == 1


@pytest.mark.medium
def test_whether_an_illness_changes_death_can_be_tested_by_likelihood():
    formulas = history_recovery.KINDS["interval"][1]
    without = histories("interval", survival=formulas | {"death": "Surv(entry, exit, event) ~ value(y)"}).fit()
    alone = histories("interval", survival={"illness": formulas["illness"]}).fit()
    assert lp.likelihood_ratio_test(without, histories("interval").fit()).p_value < 0.05
    with pytest.raises(ValueError, match="follow-up or events"):
        lp.compare({"alone": alone, "beside death": without})


@pytest.mark.medium
@pytest.mark.parametrize("kind", history_recovery.KINDS)
def test_each_kind_has_residuals_resamples_and_monte_carlo_em_and_survives_saving(kind, tmp_path):
    fit = (model := histories(kind)).fit()
    fit.save(tmp_path / "fit.nc")
    loaded, ask = lp.load(tmp_path / "fit.nc"), {"landmark": 4, "times": [4.5], "draws": 2}
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.predict_states(**ask), fit.predict_states(**ask), rtol=1e-6)
    for cause in history_recovery.KINDS[kind][1]:
        residuals = loaded.hazard_residuals(cause)
        assert abs(residuals["martingale"].sum()) < 0.05 and (residuals["cox_snell"] >= 0).all()
        if kind != "interval":
            assert fit.schoenfeld_residuals(cause).sum().abs().max() < 0.05
    assert_same_fit(model.fit("mcem", random_seed=0, tolerance=0.1), fit, within=0.4)
    # A resample is the fit of a table in which each subject comes as often as they were drawn.
    visits, rows = history_tables(kind)
    case = 1.0 + np.arange(rows["id"].nunique()) % 2
    twice = [pd.concat([own, own[own["id"] % 2 == 1].assign(id=lambda t: t["id"] + 1000)]) for own in (visits, rows)]
    # But a resample keeps the fit's spline of entry, and does not take a subject as tied with their own copy.
    settings = {"likelihood": "modified", "ties": "breslow"}
    fit = histories(kind, **settings).fit()
    again = histories(kind, visits=twice[0], subjects=twice[1], **settings).fit()
    refitted = fit._fitted.report(fit._results.refitter(1).with_case(case / case.mean()).x)
    np.testing.assert_allclose((refitted - again.params) / again.standard_errors, 0, atol=0.05)
