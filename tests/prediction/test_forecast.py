from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import COMPETING, SUBJECTS, VISITS, pbc, pbc_fit, small, small_fit, small_tables, trial

import ltrc_pp as lp
from ltrc_pp.integration.rules import gauss_hermite
from ltrc_pp.prediction import refinement

SURV = "Surv(entry, exit, event) ~ "


@cache
def two_causes(likelihood):
    visits, subjects = small_tables(150)
    subjects["outcome"] = subjects["event"] * (1 + subjects["id"] % 2)
    survival = {f"cause{code}": f"Surv(entry, exit, outcome == {code}) ~ value(y) + x" for code in (1, 2)}
    return small(visits, subjects, survival=survival, likelihood=likelihood).fit(), visits, subjects


@pytest.mark.parametrize("likelihood", ["modified", "conditional"])
@pytest.mark.filterwarnings("ignore:Fewer than 5 subjects")
@pytest.mark.parametrize("measured", [True, False])
def test_predictions_match_sums_over_a_fine_grid_of_b(likelihood, measured):
    fit, visits, subjects = two_causes(likelihood)
    subject, p, landmark, horizon = subjects.query("entry > 1.5 and exit > 4").iloc[[0]], fit.params, 2.6, 5.0
    own, b = visits[visits["id"].isin(subject["id"]) & measured], np.linspace(-6, 6, 4001)[:, None]
    events = np.unique(subjects["exit"][subjects["event"] == 1])

    def trajectory(time):
        return p["y_coef[Intercept]"] + p["y_coef[time]"] * time + b

    hazards = np.array(
        [
            np.diff(fit.cumulative_hazard(events, cause=c), prepend=0)
            * np.exp(p[f"{c}_coef[value(y)]"] * trajectory(events) + p[f"{c}_coef[x]"] * subject["x"].item())
            for c in ("cause1", "cause2")
        ]
    )
    seen, since = own[own["time"] <= landmark], subject["entry"].item() if likelihood == "modified" else 0
    weights = stats.norm.pdf(b[:, 0], 0, p.iloc[-1]) * stats.norm.pdf(
        seen["y"], trajectory(seen["time"].values), p["y_sigma"]
    ).prod(axis=1)
    weights *= np.exp(-hazards[:, :, (events > since) & (events <= landmark)].sum(axis=(0, 2)))
    ahead = hazards[:, :, (events > landmark) & (events <= horizon)]
    alive = np.exp(-ahead.sum(axis=0).cumsum(axis=1))
    incidences = (-np.diff(alive, prepend=1) * ahead / ahead.sum(axis=0)).sum(axis=2)

    arguments = {
        "visits": own if measured else None,
        "subjects": subject,
        "landmark": landmark,
        "times": [horizon],
        "draws": 0,
    }
    assert fit.predict_survival(**arguments)["survival"].item() == pytest.approx(
        np.average(alive[:, -1], weights=weights), abs=1e-3
    )
    np.testing.assert_allclose(
        fit.predict_incidence(**arguments)["incidence"], np.average(incidences, 1, weights), atol=1e-3
    )
    expected = np.average(trajectory(horizon)[:, 0], weights=weights)
    assert fit.predict_trajectory(**arguments)["trajectory"].item() == pytest.approx(expected, abs=3e-3)


@pytest.mark.medium
@pytest.mark.parametrize("baseline", ["step", "spline"])
def test_survival_and_the_incidences_add_up_to_one(baseline):
    fit, (visits, subjects) = (
        pbc("years", survival=COMPETING, baseline=baseline).fit(progressbar=False),
        lp.datasets.load_pbc("years"),
    )
    arguments = {
        "visits": visits.query("id < 20"),
        "subjects": subjects.query("id < 20"),
        "landmark": 2,
        "times": [8, 1, 4],
        "draws": 0,
    }
    survival = fit.predict_survival(**arguments).set_index(["id", "time"])["survival"]
    np.testing.assert_allclose(
        survival + fit.predict_incidence(**arguments).groupby(["id", "time"])["incidence"].sum(), 1, atol=1e-9
    )
    assert (
        survival.xs(1, level="time").eq(1).all() and survival.xs(8, level="time").lt(survival.xs(4, level="time")).all()
    )


def test_exits_events_and_later_visits_are_not_read():
    visits, subjects = small_tables()
    expected = small_fit().predict_survival(visits, subjects, landmark=2.5, times=[3, 5], draws=20)
    later = visits["time"] > 2.5
    for tables in [
        (visits[~later], subjects.drop(columns=["exit", "event"])),
        (visits.assign(y=visits["y"].mask(later, np.inf)), subjects.assign(exit=-1, event="unknown")),
        (visits.merge(subjects.drop(columns="exit")), None),
        (None, None),
    ]:
        pd.testing.assert_frame_equal(
            small_fit().predict_survival(*tables, landmark=2.5, times=[3, 5], draws=20), expected
        )


def test_each_subject_may_have_a_landmark_of_their_own():
    visits, subjects = (table.query("id < 5") for table in small_tables())
    subjects, fit = subjects.assign(mark=subjects["entry"] + 0.7)[::-1].reset_index(drop=True), small_fit()
    alone = [
        fit.predict_survival(
            visits.query("id == @id"), subjects.query("id == @id"), landmark=mark, times=[mark + 2], draws=0
        )
        for id, mark in sorted(zip(subjects["id"], subjects["mark"]))
    ]
    for landmark in (
        "mark",
        subjects["mark"],
        subjects["mark"].values,
        subjects.set_index("id")["mark"],
        dict(subjects[["id", "mark"]].values),
    ):
        together = fit.predict_survival(visits, subjects, landmark=landmark, horizons=[2], draws=0)
        np.testing.assert_allclose(together[["time", "survival"]], pd.concat(alone)[["time", "survival"]], atol=1e-3)


def test_a_lone_subject_is_predicted_with_the_fits_knots_and_levels():
    fit = small(longitudinal="y ~ bs(time, df=4) + arm + center(x) + (1 | id)").fit()
    tables = [table.query("id == 7") for table in small_tables()]
    everyone = fit.predict_survival(landmark=2, times=[5], draws=0).set_index("id")["survival"]
    assert fit.predict_survival(*tables, landmark=2, times=[5], draws=0)["survival"].item() == pytest.approx(
        everyone[7], abs=1e-3
    )


def test_a_start_stop_covariate_keeps_its_value_at_the_landmark():
    one = small_tables()[1].iloc[[0]].assign(entry=0.0)
    rows = pd.concat([one, one.assign(entry=3.0, x=5.0)])
    before, after = (
        [small_fit().predict_survival(subjects=s, landmark=mark, times=[5], draws=0) for s in (one, rows)]
        for mark in (2, 3)
    )
    pd.testing.assert_frame_equal(*before)
    assert after[1]["survival"].item() < after[0]["survival"].item() - 0.1


def test_a_covariate_that_no_visit_has_recorded_yet_is_refused():
    visits, subjects = small_tables()
    fit = small(visits.assign(dose=np.sin(visits.index)), subjects, survival=SURV + "value(y) + dose").fit()
    with pytest.raises(lp.DataError, match=r"'dose' \(ids \d+.* has no value up to"):
        fit.predict_survival(landmark=1, times=[3])


def test_times_beyond_the_last_event_are_warned_of():
    with pytest.warns(lp.DataWarning, match="beyond the last event time"):
        pbc_fit("years").predict_survival(landmark=5, times=[30], draws=0)


@pytest.mark.slow
def test_intervals_cover_the_true_curves_under_heavy_truncation():
    covered = []
    for seed in range(25):
        fitting, new = (
            lp.datasets.simulate_paper(5, 150, design="printed", spacing=0.05, random_seed=[seed, k]) for k in (0, 1)
        )
        fit = lp.JointModel(**fitting.model, likelihood="conditional").fit(progressbar=False)
        subjects = new.subjects.assign(mark=new.subjects["entry"] + 0.03).query("exit > mark and entry < 0.3")
        arguments = {
            "visits": new.visits[new.visits["id"].isin(subjects["id"])],
            "subjects": subjects,
            "landmark": "mark",
            "horizons": [0.1],
        }
        curve, path = (
            fit.predict_survival(**arguments, level=0.9, draws=150),
            fit.predict_trajectory(**arguments, level=0.9, draws=150),
        )
        level, slope = (new.latent.loc[subjects["id"], ["b0", "b1"]].values + np.array([2, 0.5])).T
        start, stop = level + slope * subjects["mark"].values, level + slope * curve["time"].values
        truths = np.exp(-(np.exp(stop) - np.exp(start)) / slope), stop
        covered.append(
            [((table["lower"] < true) & (true < table["upper"])).mean() for table, true in zip((curve, path), truths)]
        )
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.035)


def test_cross_validation_predicts_each_fold_from_a_fit_without_it():
    visits, subjects = small_tables(150)
    table = small(visits, subjects).fit().cross_validate(landmark=2, horizon=4, folds=len(subjects) // 50)
    assert list(table.index) == list(subjects.query("entry <= 2 < exit")["id"])
    order = np.lexsort((np.random.default_rng(0).random(150), subjects["event"]))
    held_out = table.index.intersection(order[::3])
    rest = small(*(own[~own["id"].isin(order[::3])] for own in (visits, subjects))).fit()
    direct = rest.predict_survival(visits, subjects, landmark=2, times=[4], draws=0).set_index("id")["survival"]
    np.testing.assert_allclose(table["risk"][held_out], 1 - direct[held_out], atol=2e-3)
    assert lp.metrics.auc(**table, landmark=2, horizon=4).lower > 0.5


@pytest.mark.medium
def test_a_prediction_over_six_random_effects_settles():
    """A fine product rule, which no prediction with so many effects uses, is the reference."""
    markers = [f"{name} ~ years + (1 + years | id)" for name in ("log(bili)", "albumin", "log(protime)")]
    fit = trial(markers, "Surv(exit, event) ~ value(bili) + value(albumin) + value(protime)").fit(progressbar=False)
    tables = (own.query("id < 7") for own in (VISITS, SUBJECTS))
    predict = partial(fit.predict_survival, *tables, landmark=3, times=[8], draws=0)
    found = predict()["survival"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(refinement, "rules_for_effects", lambda request: (gauss_hermite([25, 9, 7, 5, 5, 5]),))
        np.testing.assert_allclose(found, predict()["survival"], atol=1e-3)
