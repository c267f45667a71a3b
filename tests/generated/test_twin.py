"""Every prediction and every standardized quantity of a generated model, against its twin."""

from functools import cache, partial

import numpy as np
import pytest
from generated.families import DENSITIES
from generated.plain import without_errors
from generated.terms import Linear, coefficient
from generated.twin import Twin

import ltrc_pp as lp
from ltrc_pp.inference.classes import poor_classes

START = 1.5
LANDMARK = 2.5
TIMES = np.array([3.0, 4.0])
WINDOW = 0.8
UNBOUNDED = [name for name in DENSITIES if name.endswith(("gamma", "poisson", "negative_binomial", "lognormal"))]
ERRORS = 4.5  # of the twin, of which a sweep compares some ten thousand values
SETTLED = 0.002  # the package's own error, and that of the twin's cells


def assert_agree(table, column, twin_of):
    """Each row's value is that which the twin gives for the row."""
    means = [twin_of(row) for row in table.itertuples()]
    table = table.assign(twin=[mean.value for mean in means], error=[mean.error for mean in means])
    allowed = ERRORS * table["error"] + SETTLED * np.maximum(table["twin"].abs(), 1)
    assert len(table) and (np.abs(table[column] - table["twin"]) <= allowed).all(), table.to_string()


def at_entry(case):
    return case.subjects.drop_duplicates("id")


def measured(future, measure):
    """The twin of a row of `standardize`."""
    values = {
        "chance": lambda row: future.is_in([row.state], row.since_origin),
        "time": lambda row: future.time_in([row.state], row.since_origin),
        "events": lambda row: future.count(row.state, row.since_origin),
    }
    return lambda row: future.sample.mean(values[measure](row))


def standardized(generated, start=START, **ask):
    case, fit = generated
    table = without_errors(fit).standardize(case.clock(TIMES), start=case.clock(start), **ask)
    return table.assign(since_origin=table["time"] - case.clock(0.0))


def test_the_first_fit_converges_without_a_caution(generated):
    status = generated.fit._status
    assert not status.trouble and not status.caution and not poor_classes(generated.fit._fitted, status.classes)


def test_the_estimates_are_near_the_truth(generated):
    case, fit = generated
    errors = fit.summary(kind="sandwich" if case.model.has("weights") else None)["std_error"]
    for cause, terms in case.model.hazard_terms.items():
        for term in (term for term in terms if isinstance(term, Linear)):
            label, estimate = coefficient(fit, cause, term.text)
            assert abs(estimate - term.truth) < 4.5 * errors[label], label
    for label, truth in (case.model.truths_within | case.model.true_mistakes).items():
        assert abs(fit.params[label] - truth) < 4.5 * errors[label], label


def test_every_measure_and_effect_for_the_fitted_subjects(generated):
    case, fit = generated
    twin = Twin(case, fit)
    people, over = case.population()
    of_population = partial(standardized, generated, **over)
    weights = people["w"] if case.model.has("weights") else np.ones(len(people))

    @cache
    def future(in_hazards, in_markers):
        return twin.follow(twin.newcomers(people, weights, START, {"arm": in_hazards}, {"arm": in_markers}), TIMES[-1])

    def difference(measure, first, second):
        return lambda row: measured(future(*first), measure)(row).minus(measured(future(*second), measure)(row))

    arms = {"at": {"arm": 1}, "versus": {"arm": 0}}
    measures = case.model.measures
    if "events" not in measures:
        with pytest.raises(lp.DataError, match="may be infinite"):
            of_population(measure="events")
    for measure in measures:
        table = of_population(at={"arm": [0, 1]}, measure=measure)
        assert_agree(table, "estimate", lambda row, measure=measure: measured(future(row.arm, row.arm), measure)(row))
    assert_agree(of_population(**arms), "estimate", difference("chance", (1, 1), (0, 0)))
    ratios = of_population(**arms, ratio=True, measure="time")
    assert_agree(
        ratios, "estimate", lambda row: measured(future(1, 1), "time")(row).over(measured(future(0, 0), "time")(row))
    )
    if case.model.class_acts_in_hazards and case.model.class_is_a_mediator:
        with pytest.raises(lp.DataError, match="cannot be split"):
            of_population(**arms, effect="direct")
        return
    assert_agree(
        of_population(**arms, effect="direct", measure=measures[-1]),
        "estimate",
        difference(measures[-1], (1, 0), (0, 0)),
    )
    assert_agree(of_population(**arms, effect="indirect"), "estimate", difference("chance", (1, 1), (1, 0)))


def test_a_weighted_table_from_another_start(generated):
    case, fit = generated
    twin = Twin(case, fit)
    people = at_entry(case).sort_values("x").iloc[[0, 70, 140, -1]].assign(share=[1, 2, 3, 2])
    at = {"pattern": 1} if case.model.has("classes") else {}
    future = twin.follow(twin.newcomers(people, people["share"], 0.6, at), TIMES[-1])
    table = standardized(generated, start=0.6, at=at, over=case.as_population(case.on_clock(people)), weights="share")
    assert_agree(table, "estimate", measured(future, "chance"))


def test_the_years_and_the_stays_of_those_who_start_ill(generated):
    case, fit = generated
    if not case.model.recording:
        pytest.skip("only unseen moves are drawn with entry in several states")
    twin = Twin(case, fit)
    people = at_entry(case).head(4)
    future = twin.follow(twin.newcomers(people, np.ones(len(people)), START, {}, state="ill"), TIMES[-1])
    ask = {"at": {"state": "ill"}, "over": case.as_population(case.on_clock(people).drop(columns="entry"))}
    assert_agree(standardized(generated, measure="time", **ask), "estimate", measured(future, "time"))
    stays = without_errors(fit).mean_stay(start=case.clock(START), until=case.clock(TIMES[-1]), **ask)
    assert_agree(stays, "estimate", lambda row: future.sample.mean(np.minimum(future.since[1], TIMES[-1]) - START))


def two_subjects(case):
    """Of those who are followed past the landmark, the busiest before it, and one with the highest x."""
    rows = case.subjects.query("entry < @LANDMARK - 0.6 and exit > @LANDMARK and start < @LANDMARK")
    busy = rows["id"].value_counts() + rows.filter(like="first_seen").le(LANDMARK).sum(axis=1).groupby(rows["id"]).max()
    if case.model.recording:
        busy += case.visits.query("time <= @LANDMARK").groupby("id")["state"].nunique()
    return busy.idxmax(), rows.loc[rows["id"] != busy.idxmax()].sort_values("x")["id"].iloc[-1]


@pytest.mark.parametrize("who", [0, 1])
def test_every_prediction_for_a_subject(generated, who):
    case, fit = generated
    twin = Twin(case, fit)
    id = two_subjects(case)[who]
    sample = twin.given_past(id, LANDMARK)
    future = twin.follow(sample, TIMES[-1])

    def predicted(method, times=TIMES, **more):
        table = method(*case.tables_of([id]), landmark=case.clock(LANDMARK), times=case.clock(times), draws=0, **more)
        return table.assign(t=table["time"] - case.clock(0.0))

    def has_survived(time):
        if set(twin.events) == {"fall"}:
            return future.count("fall", time) == 0
        return future.is_in(case.model.living, time)

    assert_agree(predicted(fit.predict_survival), "survival", lambda row: sample.mean(has_survived(row.t)))
    assert_agree(
        predicted(fit.predict_states), "probability", lambda row: sample.mean(future.is_in([row.state], row.t))
    )
    assert_agree(
        predicted(fit.predict_incidence), "incidence", lambda row: sample.mean(future.count(row.cause, row.t) > 0)
    )
    for cause in twin.events:
        events = predicted(fit.predict_events, cause=cause)
        assert_agree(events, "events", lambda row, cause=cause: sample.mean(future.count(cause, row.t)))
        hazards = predicted(fit.predict_hazard, np.array([3.5]), cause=cause, window=WINDOW)
        assert_agree(hazards, "hazard", lambda row, cause=cause: twin.hazard(future, cause, row.t, WINDOW))
    if case.model.has("classes"):
        chances = fit.predict_classes(*case.tables_of([id]), landmark=case.clock(LANDMARK)).add_prefix("class_")
        assert_agree(chances, "class_1", lambda row: sample.mean(sample.people.x["pattern"]))
    if not case.model.has_marker:
        return

    def in_part(row):
        if not hasattr(row, "eye"):
            return sample.people
        return sample.people.in_part(
            sorted(set(case.visits.loc[case.visits["id"] == id, "eye"].dropna())).index(row.eye)
        )

    def expected_response(row, marker="y"):
        family, m, parameters = twin.measurements(in_part(row), row.t)[marker]
        return sample.mean(family.mean(m, parameters))

    assert_agree(
        predicted(fit.predict_trajectory, marker="y"), "trajectory", lambda row: sample.mean(in_part(row).value(row.t))
    )
    if case.model.has("parts"):
        summed_up = predicted(fit.predict_trajectory, marker="y", across=case.model.choice["across"])
        assert_agree(summed_up, "trajectory", lambda row: sample.mean(sample.people.value(row.t)))
    if case.model.choice["process"] in ("none", "integrated_ou"):
        slopes = predicted(fit.predict_slope, marker="y")
        assert_agree(slopes, "slope", lambda row: sample.mean(in_part(row).slope(row.t)))
    else:
        with pytest.raises(lp.FormulaError, match="rough"):
            predicted(fit.predict_slope, marker="y")
    if case.model.has("second"):
        assert_agree(predicted(fit.predict_response, marker="z"), "mean", partial(expected_response, marker="z"))
    if case.model.choice["effects"] == "student_t" and case.model.family in UNBOUNDED:
        with pytest.raises(ValueError, match="mean"):
            predicted(fit.predict_response, marker="y")
    else:
        assert_agree(predicted(fit.predict_response, marker="y"), "mean", expected_response)
