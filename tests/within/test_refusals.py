"""Models with processes, parts or correlated errors that have no meaning, or no likelihood that could be held."""

import pandas as pd
import pytensor.tensor as pt
import pytest
from within.checked_cohorts import wandering

import ltrc_pp as lp

VISITS, SUBJECTS = wandering(0, 40, sd=0.5)
VISITS = VISITS.assign(high=(VISITS["y"] > 0).astype(int))
EYES = wandering(0, 40, eyes=2)
LINE = "y ~ time + (1 | id)"


class Lopsided(lp.Process):
    def covariance(self, s, t, sd):
        return sd * pt.exp(s - t)


class Growing(lp.Process):
    def covariance(self, s, t, sd):
        return sd * pt.abs(s - t)


def model(longitudinal, terms="1", tables=(VISITS, SUBJECTS), **more):
    return lp.JointModel(longitudinal, f"Surv(exit, event) ~ {terms}", *tables, time="time", **more)


@pytest.mark.parametrize(
    ("longitudinal", "terms", "more", "message"),
    [
        (f"{LINE} + brownian(time)", "slope(y)", {}, r"rough.*slope\(trend\(y\)\)"),
        (f"{LINE} + ou(time):z", "1", {}, "a term of its own"),
        (LINE, "ou(time)", {}, "a term of its own"),
        (f"{LINE} + ou(time, 2)", "1", {}, "the time and nothing else"),
        (f"{LINE} + ou(time) + ou(2 * time)", "1", {}, r"a second ou\(\)"),
        (f"{LINE} + ou(exit)", "1", {}, "a function of the running time"),
        (f"{LINE} + ou(-time)", "1", {}, "must not fall"),
        (f"{LINE} + brownian(time - 1)", "1", {}, "a visit 1 before that"),
        ("high ~ (1 | id) + ou(time)", "1", {"family": "bernoulli"}, "no closed form"),
        ([f"{LINE} + ou(time)", "sigma(y) ~ time"], "1", {}, "no closed form"),
        ([LINE, "sigma(y) ~ ou(time)"], "1", {}, "In a parameter"),
        ([f"{LINE} + ou(time)", "z ~ value(y, lag=1)"], "1", {}, "at the same time alone"),
        (f"{LINE} + own(time)", "1", {"processes": {"own": Lopsided()}}, "not symmetric"),
        (f"{LINE} + own(time)", "1", {"processes": {"own": Growing()}}, "negative variance"),
        (f"{LINE} + own(time)", "1", {"processes": {"own": lp.Process()}}, "must define covariance"),
        (LINE, "1", {"processes": {"log": Growing()}}, "a plain name"),
        (LINE, "1", {"correlated_errors": [("y", "w")]}, "'w', which is no measured marker"),
        (LINE, "1", {"correlated_errors": ["y", "z"]}, "a list of pairs"),
        (
            [LINE, "high ~ (1 | id)"],
            "1",
            {"correlated_errors": [("y", "high")], "family": {"high": "bernoulli"}},
            "`correlated_errors` needs",
        ),
        (LINE, "value(y, across='max')", {}, "leave out `across`"),
        ("y ~ (1 | id/eye)", "value(y)", {"tables": EYES}, "Say how the hazard reads them"),
        ("y ~ (1 | id/eye)", "value(y, across='median')", {"tables": EYES}, "must be 'mean'"),
        ("y ~ (1 | id/eye)", "(1 | id:eye)", {"tables": EYES}, "events belong to whole subjects"),
    ],
)
def test_a_model_is_refused_with_the_reason(longitudinal, terms, more, message):
    with pytest.raises((lp.FormulaError, lp.DataError), match=message):
        model(longitudinal, terms, **more).fit()


def test_a_product_rule_is_refused_for_a_path():
    with pytest.raises(ValueError, match="Set `tolerance`"):
        model(f"{LINE} + ou(time)", "value(y)").fit(nodes=5)


def test_too_many_parts_are_refused():
    lesions = VISITS.iloc[[0] * 51].assign(eye=range(51), y=range(51))
    with pytest.raises(lp.DataError, match="the limit is 50"):
        model("y ~ (1 | id/eye)", tables=(lesions, SUBJECTS))


def test_a_covariance_must_hold_as_far_back_as_the_likelihood_reads_it():
    class Walk(lp.Process):
        def covariance(self, s, t, sd):
            return sd**2 * pt.minimum(s, t)

    late = (VISITS.assign(time=VISITS["time"] + 1), SUBJECTS.assign(entry=1.0, exit=SUBJECTS["exit"] + 1))
    formulas = (f"{LINE} + walk(time - entry)", "Surv(entry, exit, event) ~ value(y)")
    more = {"time": "time", "baseline": "weibull", "processes": {"walk": Walk()}}
    assert lp.JointModel(*formulas, *late, **more, likelihood="modified").fit(progressbar=False).converged
    with pytest.raises(lp.FormulaError, match="negative variance, for times from -1 "):
        lp.JointModel(*formulas, *late, **more, likelihood="conditional")


def test_errors_correlate_at_times_that_differ_by_rounding_and_not_at_others():
    def with_times_of_z(times):
        stacked = pd.concat([VISITS.drop(columns="z"), VISITS.drop(columns="y").assign(time=times)])
        return model([LINE, "z ~ (1 | id)"], tables=(stacked, SUBJECTS), correlated_errors=[("y", "z")])

    rounded = (VISITS["time"] + 50) - 50
    assert (rounded != VISITS["time"]).mean() > 0.3
    exact = with_times_of_z(VISITS["time"]).fit(progressbar=False)
    assert with_times_of_z(rounded).fit(progressbar=False).log_likelihood == pytest.approx(exact.log_likelihood)
    with pytest.raises(lp.DataError, match="never measured at one visit"):
        with_times_of_z(VISITS["time"] - 0.001)


def test_too_many_dimensions_are_refused():
    visits, subjects = wandering(0, 10, sd=0.5, per_visit=50)
    lesions = visits.assign(eye=visits.index % 50)
    with pytest.raises(lp.FormulaError, match="217 dimensions"):
        model("y ~ (1 | id) + (poly(time, 3) | id:eye) + ou(time)", "value(y, across='sum')", (lesions, subjects))
