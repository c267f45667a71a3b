"""What must hold of every generated model's answers, whatever their values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from generated.features import (
    DIAGRAMS,
    FEATURES,
    MOVE_MODELS,
    PLAIN,
    READINGS,
    WITHIN,
    WITHIN_MODELS,
    covering,
    every_pair,
    level_of,
    pairs_of,
)
from generated.models import END, generate
from generated.plain import by_finite_differences, without_errors

from ltrc_pp.inference.resampling import Refit
from ltrc_pp.prediction import validation

LANDMARK = 2.5


def some_subjects(case, count):
    """Their first rows on the fit's clock, from the lowest x to the highest."""
    rows = case.subjects.drop_duplicates("id").sort_values("x")
    return case.on_clock(rows.iloc[np.linspace(0, len(rows) - 1, count).astype(int)])


def span(case):
    return {"times": case.clock(np.array([2.2, 4.0])), "start": case.clock(1.5)}


@pytest.mark.medium
def test_every_pair_of_features_meets_and_every_variant_occurs():
    levels = [{feature: level_of(feature, variant) for feature, variant in model.items()} for model in covering()]
    assert set().union(*map(pairs_of, levels)) == set(every_pair())
    for feature, variants in FEATURES.items():
        assert {model[feature] for model in covering()} == {variant for level in variants for variant in level}


def test_processes_and_parts_meet_what_shapes_a_likelihood():
    models = [PLAIN | model for model in WITHIN_MODELS]
    for feature, variants in WITHIN.items():
        assert {model[feature] for model in models} == set(variants)
    for addition in ("process", "parts"):
        having = [model for model in models if model[addition] != "none"]
        for feature in ("baseline", "groups"):
            assert len({level_of(feature, model[feature]) for model in having}) == len(FEATURES[feature])
        assert {"competing", "recurrent", "returns", "unseen illness"} <= {model["events"] for model in having}
        assert {"conditional", "adjusted"} <= {model["likelihood"] for model in having}
        assert "student_t" in {model["effects"] for model in having}
        assert "binary" in {model["second"] for model in having}
        assert any(model["classes"] != "none" for model in having)


def test_moves_meet_what_shapes_a_likelihood():
    models = [PLAIN | model for model in MOVE_MODELS]
    assert {model["events"] for model in models} == set(DIAGRAMS)
    assert {model["readings"] for model in models} == set(READINGS)
    for feature in ("likelihood", "effects", "weights", "term", "clusters", "strata", "groups", "smooths", "origin"):
        assert {model[feature] for model in models} == {level[0] for level in FEATURES[feature]}
    for feature in ("classes", "process", "parts", "second", "frailty"):
        assert any(model[feature] != PLAIN[feature] for model in models)


def test_standard_errors_are_those_of_plain_finite_differences(generated):
    case, fit = generated
    measure = case.model.measures[len(fit.params) % len(case.model.measures)]
    ask = span(case) | {"at": {"arm": 1}, "over": case.as_population(some_subjects(case, 3)), "measure": measure}
    ask |= ({}, {"versus": {"arm": 0}})[len(fit.params) % 2]
    profile = some_subjects(case, 1).filter(fit._fitted.design.kinds).iloc[0].to_dict()
    profile |= {"pattern": 0} if case.model.has("classes") else {}
    cause = next(iter(case.model.events))
    held = profile | dict.fromkeys(fit._fitted.design.formulas.causes[0].settable, 0.3)
    tables = [
        lambda fit: fit.standardize(**ask),
        lambda fit: fit.survival(at=held, cause=cause, **span(case)),
        lambda fit: fit.hazard_ratio(held | {"arm": 1}, {"arm": 0}, times=span(case)["times"], cause=cause),
    ]
    if case.model.has_marker:
        tables.append(lambda fit: fit.mean_trajectory(span(case)["times"], profile, marker="y"))
    for table in tables:
        np.testing.assert_allclose(
            table(fit)["std_error"], table(by_finite_differences(fit))["std_error"], rtol=0.02, atol=1e-6
        )


def test_a_column_is_set_alike_in_at_and_in_over(generated):
    case, fit = generated
    people = case.as_population(some_subjects(case, 3))
    settings = {"arm": 1, "x": people["x"].iloc[-1], "site": 1, "dose": 0.5, "switch": case.clock(3.0), "switched": 1}
    settings = {name: value for name, value in (settings | {"pattern": 1}).items() if name in fit._fitted.design.kinds}
    in_at = without_errors(fit).standardize(**span(case), at=settings, over=people)
    in_over = without_errors(fit).standardize(**span(case), over=people.assign(**settings))
    np.testing.assert_allclose(in_at["estimate"], in_over["estimate"], atol=1e-6)


def test_every_row_of_over_counts_in_an_estimate_and_in_its_error(generated):
    """Two rows among 400 are exposed, and all ids repeat. The others add nothing to the effect of the exposure."""
    case, fit = generated
    people = some_subjects(case, 200).iloc[np.arange(400) // 2].reset_index(drop=True).drop(columns="entry")
    people = people.assign(arm=1.0 * people.index.isin([123, 321]), x=people["x"] + people.index / 1000)
    ask = span(case) | {"versus": {"arm": 0}}
    everyone = fit.standardize(**ask, over=case.as_population(people))
    the_exposed = fit.standardize(**ask, over=case.as_population(people.query("arm == 1")))
    np.testing.assert_allclose(200 * everyone["estimate"], the_exposed["estimate"], atol=0.003)
    np.testing.assert_allclose(200 * everyone["std_error"], the_exposed["std_error"], rtol=0.03, atol=1e-4)


def with_another_future(case, ids):
    """These subjects are no longer measured after the landmark, start no therapy, and live on without any event."""
    rows = case.subjects
    is_chosen = rows["id"].isin(ids)
    rows = rows[~(is_chosen & (rows["start"] > LANDMARK))]
    is_chosen = rows["id"].isin(ids)
    is_open = is_chosen & (rows["stop"] > LANDMARK)
    nothing = {"stop": END, "outcome": "censored", "to": "censored", "fall": 0, "death": 0}
    changes = {name: rows[name].mask(is_open, value) for name, value in nothing.items() if name in rows}
    changes["exit"] = rows["exit"].mask(is_chosen, END)
    changes["switch"] = rows["switch"].mask(is_chosen & (rows["switch"] > LANDMARK), np.inf)
    for illness in (name for name, event in case.model.events.items() if event.is_unseen):
        is_unseen = is_chosen & ~(rows[f"{illness}_first_seen"] <= LANDMARK)
        changes[f"{illness}_first_seen"] = rows[f"{illness}_first_seen"].mask(is_unseen)
        changes[f"{illness}_last_free"] = rows[f"{illness}_last_free"].mask(is_unseen, END)
    visits = case.visits[~(case.visits["id"].isin(ids) & (case.visits["time"] > LANDMARK))]
    if case.model.recording:
        latest = (
            visits[visits["id"].isin(ids)].dropna(subset="state").sort_values("time").drop_duplicates("id", keep="last")
        )
        at_end = latest.filter(["id", "state", "trials", "switched"]).assign(time=END)
        visits = pd.concat([visits, at_end], ignore_index=True)
    return replace(case, visits=visits, subjects=rows.assign(**changes))


def test_nothing_after_the_landmark_changes_a_held_out_risk(generated, monkeypatch):
    """Each fold is given the whole fit's estimates, so that only what is read of its subjects can differ."""
    case, fit = generated
    results = fit._results
    monkeypatch.setattr(validation, "_fit_without", lambda folds, index: Refit(results.fitted.x))
    window = validation.read_window(results, case.clock(LANDMARK), case.clock(4.0), since_entry=False)
    held_out = validation.HeldOut(results, 0, validation.assign_folds(results.cohort, 2, 0), n_jobs=1)
    real = held_out.table(window)["risk"]
    changed = with_another_future(case, real.index.unique()[::2])
    held_out.cohort = changed.joint_model()._study.cohort.written_out
    pd.testing.assert_series_equal(held_out.table(window)["risk"], real, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice",
    [
        {"covariate": "far from zero", "strata": True, "term": "entry", "start_stop": True},
        {"marker": "none", "events": "illness and death", "covariate": "skewed", "weights": "frequency"},
        {"events": "competing", "baseline": "weibull", "likelihood": "conditional", "origin": True},
        {"marker": "none", "events": "recurrent", "ties": "efron", "term": "switch"},
    ],
    ids=str,
)
def test_the_four_sources_of_uncertainty_agree(choice):
    case = generate(choice, subjects=400)
    fit = case.fit()
    sources = {"kind": "sandwich", "bootstrap": fit.bootstrap(100, random_seed=1), "posterior": fit.posterior(200)}
    ask = span(case) | {"at": {"arm": [0, 1]}}
    plain = fit.standardize(**ask)
    for name, source in sources.items():
        table = fit.standardize(**ask, **{name: source})
        np.testing.assert_allclose(table["std_error"], plain["std_error"], rtol=0.3, err_msg=name)
        assert (np.abs(table["estimate"] - plain["estimate"]) <= 0.5 * plain["std_error"]).all(), name
        assert plain["estimate"].between(table["lower"], table["upper"]).all(), name
