"""Subjects with parts as they are read, simulated, drawn, saved and resampled."""

import numpy as np
import pandas as pd
import pytest
from lesions import MARKER, NODES, WEIGHTS, Patient, fit_of, model_of, tables

import ltrc_pp as lp


def lesions_of(visits, *more):
    return set(visits[["id", "lesion", *more]].itertuples(index=False))


@pytest.mark.medium
def test_simulated_subjects_have_their_own_parts_with_their_own_covariates():
    real, real_subjects = tables()
    visits, subjects = fit_of().simulate(5, random_seed=0)
    assert visits["lesion"].dtype == real["lesion"].dtype
    assert (visits["time"] > real_subjects["exit"].to_numpy()[visits["id"]]).any()
    assert visits["y"].isna().any()  # someone died before lesion 10 was seen
    assert not visits.duplicated(["replicate", "id", "lesion", "time"]).any()
    for _, drawn in visits.groupby("replicate"):
        assert lesions_of(drawn, "deep") == lesions_of(real, "deep")
    again = model_of(data=(visits.query("replicate == 0"), subjects.query("replicate == 0"))).fit(progressbar=False)
    assert (np.abs(again.params - fit_of().params) < 4 * again.standard_errors).all()


def test_a_lent_visit_measures_the_whole_subject_once():
    fit = model_of([MARKER, "z ~ 1 + (1 | id)"], "x").fit(progressbar=False)
    visits, _ = fit.simulate(3, random_seed=0)
    assert not visits.duplicated(["replicate", "id", "lesion", "time"]).any()
    measured = visits.dropna(subset="y").groupby(["replicate", "id", "time"])
    assert (measured["z"].count() == 1).all()
    assert "lesion" not in fit.predict_trajectory(landmark=1, times=1, marker="z", draws=0)


@pytest.mark.parametrize(
    ("marker", "family"),
    [
        pytest.param("y", "gaussian", marks=pytest.mark.medium),
        pytest.param("sore", "bernoulli", marks=pytest.mark.slow),
    ],
)
def test_a_large_simulation_gives_the_estimates_back(marker, family):
    """The hazard reads the worst lesion, so that it matters which part has which effect and which covariate."""
    arguments = (f"{marker} ~ deep + (1 | id:lesion)", f"value({marker}, across='max')")
    fit = model_of(*arguments, family=family).fit(progressbar=False)
    drawn = fit.simulate(12, random_seed=0)
    data = [table.assign(id=1000 * table["replicate"] + table["id"]) for table in drawn]
    again = model_of(*arguments, data, family=family).fit(progressbar=False)
    assert (np.abs(again.params - fit.params) < 3.5 * again.standard_errors).all()


@pytest.mark.medium
def test_the_column_of_parts_may_be_a_covariate():
    visits, subjects = tables()
    site = pd.Categorical(visits["lesion"].map({2: "lung", 7: "liver", 10: "bone"}), ["lung", "liver", "bone"])
    formula = "y ~ lesion + (1 | id/lesion)"
    fit = model_of(formula, "x", (visits.assign(lesion=site), subjects)).fit(progressbar=False)
    drawn = fit.simulate(1, random_seed=0)
    assert lesions_of(drawn.visits) == lesions_of(visits.assign(lesion=site))
    assert model_of(formula, "x", drawn).fit(progressbar=False).params.index.equals(fit.params.index)
    table = fit.predict_trajectory(landmark=6, times=6, draws=0).set_index(["id", "lesion"])
    fixed = fit.mean_trajectory(6, {"lesion": table.index.get_level_values("lesion")})["estimate"].to_numpy()
    of_subject = fit.random_effects.iloc[table.index.get_level_values("id"), 0].to_numpy()
    np.testing.assert_allclose(table["trajectory"], fixed + of_subject + fit.part_effects.iloc[:, 0], atol=1e-5)


@pytest.mark.parametrize("terms", ["deep", "deep + value(y, across='mean')", "strata(deep)"])
def test_a_hazard_cannot_read_a_covariate_of_the_parts(terms):
    visits, subjects = tables()
    staggered = visits.assign(time=visits["time"] - visits["lesion"] / 1000)
    for table in (visits, staggered):
        with pytest.raises(lp.DataError, match=r"column 'deep'.*differs from one 'lesion' to another"):
            model_of(MARKER, terms, (table, subjects))


def test_a_clock_of_each_part_is_still_a_form_of_time():
    visits, subjects = tables()
    data = (visits.assign(age=visits["time"] + visits["lesion"]), subjects)
    with pytest.raises(lp.DataError, match="running time in another form"):
        model_of("y ~ age + (1 | id/lesion)", data=data)


def test_a_change_in_one_part_counts_when_it_only_catches_up_with_another():
    fit = fit_of()
    subjects = pd.DataFrame({"id": [1], "entry": 0.0, "x": 0})
    visits = pd.DataFrame({"id": 1, "lesion": [1, 2, 1], "time": [0, 0, 1.3], "deep": [0, 1, 1], "y": [0.1, 0.5, 0.9]})
    before = Patient(fit, visits)
    after = Patient(fit, visits)
    after.deep = after.deep * 0 + 1
    weights = WEIGHTS * before.survival(0, 1.3, before.sums) * after.survival(1.3, 3, before.sums)
    expected = weights @ after.survival(3, 5, before.sums) / weights.sum()
    predicted = fit.predict_survival(visits, subjects, landmark=3, times=5, draws=0)["survival"][0]
    assert predicted == pytest.approx(expected, abs=5e-4)


@pytest.mark.medium
def test_the_conditional_likelihood_with_weights():
    visits, subjects = tables(late=True)
    subjects = subjects.assign(count=1 + subjects["id"] % 3)
    fit = model_of(data=(visits, subjects), likelihood="conditional", weights="count").fit(progressbar=False)
    total = 0.0
    for row in subjects.itertuples():
        patient = Patient(fit, visits[visits["id"] == row.id], row.x)
        baseline = np.diff(fit.cumulative_hazard([row.exit, row.exit + 1e-6]))[0] / 1e-6
        hazard = baseline * np.exp(patient.log_risk(row.exit, patient.sums))
        of_events = WEIGHTS @ (patient.survival(0, row.exit, patient.sums) * hazard**row.event)
        of_entry = WEIGHTS @ patient.survival(0, row.entry, np.sqrt(patient.prior.sum()) * NODES)
        total += row.count * (patient.log_density + np.log(of_events / of_entry))
    assert fit.log_likelihood == pytest.approx(total, abs=0.05)
    drawn, _ = fit.simulate(1, random_seed=0)
    assert len(lesions_of(drawn)) == subjects["count"] @ visits.groupby("id")["lesion"].nunique()


@pytest.mark.medium
def test_each_part_is_drawn_by_itself():
    fit = fit_of()
    visits, _ = tables()
    id = visits.groupby("id")["lesion"].nunique().idxmax()
    rows = visits[visits["id"] == id]
    patient = Patient(fit, rows)
    levels = fit.random_effects.loc[id].iloc[0] + fit.part_effects.loc[id].iloc[:, 0].to_numpy()
    lines = lp.plots.trajectories(fit, [id]).lines
    for place, (label, of_one) in enumerate(rows.groupby("lesion")):
        curve, points = lines[2 * place : 2 * place + 2]
        assert curve.get_label() == f"{id}, {label}"
        assert curve.get_ydata()[0] == pytest.approx(patient.fixed(0)[place] + levels[place])
        np.testing.assert_array_equal(points.get_ydata(), of_one["y"])
    (panel,) = lp.plots.prediction(fit, id, landmarks=[1], until=4)
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["2", "7", "10"]


@pytest.mark.medium
def test_a_file_keeps_the_labels_of_parts_unless_it_has_no_data(tmp_path):
    fit = fit_of()
    fit.save(tmp_path / "whole.nc")
    pd.testing.assert_frame_equal(lp.load(tmp_path / "whole.nc").part_effects, fit.part_effects)

    visits, subjects = tables()
    visits = visits.assign(lesion="secret" + visits["lesion"].astype(str))
    fit = model_of(data=(visits, subjects)).fit(progressbar=False)
    fit.save(tmp_path / "bare.nc", data=False)
    assert b"secret" not in (tmp_path / "bare.nc").read_bytes()
    bare = lp.load(tmp_path / "bare.nc")
    asked = {"landmark": 1, "times": 2, "draws": 0}
    few = (visits.query("id < 5"), subjects.query("id < 5"))
    pd.testing.assert_frame_equal(bare.predict_trajectory(*few, **asked), fit.predict_trajectory(*few, **asked))
    with pytest.raises(lp.DataError, match="how many of 'lesion'"):
        bare.standardize(2, {"x": 0, "deep": 0})


def test_a_process_cannot_run_on_the_clock_of_a_part():
    with pytest.raises(lp.DataError, match=r"column 'deep'.*a serial process, which the parts share"):
        model_of(f"{MARKER} + brownian(time + deep)", "x")


@pytest.mark.medium
def test_each_part_may_switch_at_a_time_of_its_own():
    """The same model is written with a time of treatment for each lesion, and with rows that say when it began."""
    visits, subjects = tables()
    visits = visits.assign(laser=1.1 + 0.6 * ((7 * visits["id"] + 3 * visits["lesion"]) % 11))
    visits["y"] -= visits["time"] > visits["laser"]
    at_laser = visits.drop_duplicates(["id", "lesion"]).assign(time=lambda rows: rows["laser"], y=np.nan, treated=1)
    at_laser = at_laser[at_laser["time"] < subjects["exit"].to_numpy()[at_laser["id"]]]
    rows = pd.concat([visits.assign(treated=1 * (visits["time"] > visits["laser"])), at_laser])
    by_time = model_of("y ~ I(time > laser) + (1 | id/lesion)", data=(visits, subjects)).fit(progressbar=False)
    with pytest.warns(lp.DataWarning, match="Left out"):
        by_rows = model_of("y ~ treated + (1 | id/lesion)", data=(rows, subjects)).fit(progressbar=False)
    assert by_time.log_likelihood == pytest.approx(by_rows.log_likelihood, abs=1e-2)
    # A held-out prediction must not know of a later treatment, as the rows do not.
    risks = [fit.cross_validate(landmark=1.5, horizon=4, folds=3, random_seed=0)["risk"] for fit in (by_time, by_rows)]
    np.testing.assert_allclose(*risks, atol=2e-3)


@pytest.mark.medium
def test_latent_classes_weigh_the_effects_of_parts():
    visits, subjects = tables()
    visits = visits.assign(y=visits["y"] + 4 * (visits["id"] % 2))
    model = model_of("y ~ kind + (1 | id/lesion)", "x", (visits, subjects), classes="kind(2) ~ 1")
    fit = model.fit(progressbar=False, random_seed=0)
    p = fit.params
    levels = p["y_coef[Intercept]"] + np.array([0, p.filter(like="y_coef[kind").sum()])
    chances = fit.class_probabilities.to_numpy()
    for id, rows in visits.query("id < 10").groupby("id"):
        design = pd.get_dummies(rows["lesion"]).to_numpy(float) * p["y_part_sd[Intercept]"]
        covariance = p["random_sd[y: Intercept]"] ** 2 + design @ design.T + p["y_sigma"] ** 2 * np.eye(len(rows))
        standard = design.T @ np.linalg.solve(covariance, rows["y"] - chances[id] @ levels)
        np.testing.assert_allclose(fit.part_effects.loc[id].iloc[:, 0], standard * p["y_part_sd[Intercept]"], atol=1e-5)


@pytest.mark.medium
def test_a_bootstrap_resamples_whole_subjects_and_a_report_draws_everything(tmp_path):
    fit = fit_of()
    errors = fit.summary(bootstrap=fit.bootstrap(30, n_jobs=1, random_seed=0, progressbar=False))["std_error"]
    np.testing.assert_allclose(errors / fit.standard_errors, 1, atol=0.45)
    fit.report(tmp_path / "report.html", individuals=True)
    page = (tmp_path / "report.html").read_text()
    assert "Fitted trajectories of y" in page
    assert "could not be drawn" not in page


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_covariate_of_the_parts_is_refused_on_a_row_that_names_none():
    visits, subjects = tables()
    unnamed = pd.DataFrame({"id": [0], "time": 0.5, "deep": 1})
    with pytest.raises(lp.DataError, match=r"'deep', belongs to each 'lesion'.*ids 0"):
        model_of(data=(pd.concat([visits, unnamed]), subjects))
    # This subject alone could not show that `deep` is no covariate of the whole.
    shallow = pd.concat([visits.query("id == 0").assign(deep=0), unnamed])
    with pytest.raises(lp.DataError, match="'deep', belongs to each 'lesion'"):
        fit_of().predict_trajectory(shallow, subjects.query("id == 0"), landmark=0.6, times=1, draws=0)


@pytest.mark.parametrize("time", [np.nan, 100])
def test_a_part_without_a_row_up_to_exit_is_said_to_be_left_out(time):
    visits, subjects = tables()
    unseen = pd.DataFrame({"id": [0, 0, 1], "lesion": 11, "time": time})
    with pytest.warns(lp.DataWarning, match="2 parts with no row up to exit"):
        model_of(data=(pd.concat([visits, unseen]), subjects))


@pytest.mark.parametrize("labels", [("7", "7.0"), ("left", "Left "), ("left", "left."), (7, "7.0")])
def test_two_spellings_of_one_part_are_refused(labels):
    visits, subjects = tables()
    lesion = visits["lesion"].astype(object).mask(visits["lesion"] == 7, labels[0])
    lesion = lesion.mask((visits["lesion"] == 7) & (visits["time"] == 1), labels[1])
    with pytest.raises(lp.DataError, match="look like one part"):
        model_of(data=(visits.assign(lesion=lesion), subjects))


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_change_in_the_subject_reaches_a_part_that_missed_the_visit(tmp_path):
    visits, subjects = tables()
    visits = visits.assign(dose=(visits["time"] > 1.5) * (visits["id"] % 3))
    visits = visits.assign(y=visits["y"] + visits["dose"])
    has_others = visits.groupby("id")["lesion"].transform("nunique") > 1
    is_missed = (visits["time"] > 1.5) & (visits["lesion"] == 7) & has_others
    formula = "y ~ dose + deep + (1 | id/lesion)"
    with_empty_rows = model_of(formula, data=(visits.assign(y=visits["y"].mask(is_missed)), subjects)).fit()
    without_rows = model_of(formula, data=(visits[~is_missed], subjects)).fit()
    assert without_rows.log_likelihood == pytest.approx(with_empty_rows.log_likelihood, abs=0.01)

    without_rows.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc")
    asked = {"landmark": 3.5, "times": 4, "draws": 0}
    expected = with_empty_rows.predict_trajectory(**asked)
    pd.testing.assert_frame_equal(loaded.predict_trajectory(**asked), expected, atol=2e-3)
    as_newcomers = loaded.predict_trajectory(visits[~is_missed], subjects, **asked)
    pd.testing.assert_frame_equal(as_newcomers, expected, atol=2e-3)


def test_a_sum_of_logarithms_has_no_measured_units():
    visits, subjects = tables()
    data = (visits.assign(size=np.exp(visits["y"])), subjects)
    fit = model_of("log(size) ~ (1 | id/lesion)", "x", data).fit(progressbar=False)
    with pytest.raises(ValueError, match="no measured units"):
        fit.predict_trajectory(landmark=1, times=2, scale="measured", across="sum")
