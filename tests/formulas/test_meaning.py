"""A formula means what it means in R, and the same on every table."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import HAZARD, SUBJECTS, VISITS, assert_predicts_alike_alone, small_tables, trial

import ltrc_pp as lp
from ltrc_pp.design.matrices import untrained
from ltrc_pp.formulas import functions
from ltrc_pp.formulas.precedence import check_precedence
from ltrc_pp.formulas.terms import read_terms

X = np.array([0, 0, 0.5, 1, 1, 1.7, 2.2, 3, 4.5, 4.5, 6, 9])
IN_R = json.loads(Path(__file__).with_name("bases_in_r.json").read_text())


def matrix_of(term, **columns):
    return untrained(read_terms(f"0 + {term}"), {}).trained({"x": X, **columns}, len(X))


@pytest.mark.parametrize("term", IN_R)
def test_a_basis_equals_rs_inside_and_beyond_its_knots(term):
    """The values are from R 4.2.2: predict(ns(x, 3), c(-1, 0.8, 5, 11)), and so on."""
    values = matrix_of(term).evaluate({"x": np.array([-1, 0.8, 5, 11])}, 4)
    np.testing.assert_allclose(values.ravel(), IN_R[term], atol=1e-8)


def test_ns_gains_the_likelihood_that_lme4_finds():
    def gain(terms):
        return trial(f"log(bili) ~ {terms} + (1 | id)", "Surv(exit, event) ~ 1").fit().log_likelihood

    terms = "ns(years, 3)", "ns(years, knots=[2, 5]) + ns(years, knots=[2, 5]):trt", "ns(years, 1)"
    np.testing.assert_allclose(np.array([*map(gain, terms)]) - gain("years"), [15.6255, 16.2245, 0], atol=0.01)


def test_a_knot_that_ties_put_on_a_bound_is_moved_inside():
    quantiles = np.quantile(VISITS["years"], np.arange(1, 7) / 7)
    assert quantiles[0] == 0
    context = {"inner": [quantiles[1] / 8, *quantiles[1:]]}
    default = trial("log(bili) ~ ns(years, 7) + (1 | id)").fit()
    by_hand = trial("log(bili) ~ ns(years, knots=inner) + (1 | id)", context=context).fit()
    np.testing.assert_allclose(default.params, by_hand.params, atol=1e-6)


AGE = SUBJECTS["age_at_entry"]
HEAPED = {
    "zeros": (AGE - 57).clip(lower=0),
    "whole numbers": ((AGE - 50).clip(lower=0) / 3).round(),
    "a ceiling": AGE.clip(upper=48),
    "a heap inside": AGE.where((AGE < 42) | (AGE > 58), 50),
}


@pytest.mark.parametrize("term", ["bs(x, 7)", "bs(x, 4, degree=1)", "ns(x, 5)"])
@pytest.mark.parametrize("x", HEAPED.values(), ids=HEAPED)
def test_a_spline_of_a_heaped_covariate_fits_no_worse_than_the_line_that_it_holds(x, term):
    subjects = SUBJECTS.assign(x=x)
    spline = lp.JointModel(None, f"Surv(exit, event) ~ {term}", subjects=subjects).fit()
    line = lp.JointModel(None, "Surv(exit, event) ~ x", subjects=subjects).fit()
    assert spline.converged
    assert spline.log_likelihood > line.log_likelihood


@pytest.mark.parametrize(("term", "advice"), [("cr(x, 4)", "constraints='center'"), ("bs(x, 8)", "fewer columns")])
def test_a_collinear_spline_gets_advice_that_can_be_followed(term, advice):
    with pytest.raises(lp.DataError, match=advice):
        lp.JointModel(None, f"Surv(exit, event) ~ {term}", subjects=SUBJECTS.assign(x=SUBJECTS["id"] % 6))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("maximum(x, 2, 8 - x)", np.max([X, 0 * X + 2, 8 - X], axis=0)),
        ("np.fmin(x, 5, 8 - x)", np.min([X, 0 * X + 5, 8 - X], axis=0)),
        ("logical_and(x > 0, x < 5, x != 3)", (X > 0) & (X < 5) & (X != 3)),
        ("log(x + 1, 2)", np.log2(X + 1)),
        ("round(x / 3, digits=1)", np.round(X / 3, 1)),
        ("I((x > 1) + (x > 4))", 1.0 * (X > 1) + (X > 4)),
        ("I(1 < x <= 3)", (X > 1) & (X <= 3)),
        ("exp(x > 1)", np.where(X > 1, np.e, 1)),
        ("scale(x, 2, 4)", (X - 2) / 4),
        ("I(x == '3')", X == 3),
        ("x.isin(['3', 6])", np.isin(X, [3, 6])),
    ],
)
def test_functions_and_operators_have_rs_meaning(term, expected):
    np.testing.assert_allclose(matrix_of(term).evaluate({"x": X}, len(X))[:, 0], expected, rtol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        *("sqrt(trt, male)", "np.exp(trt, out=male)", "center(trt, 50)", "where(trt > 0)", "I(trt, male)"),
        *("poly(trt, male)", "isin(trt, male)", "scale(trt, center=male)", "bs(age_at_entry, knots=[200])"),
        *("ns(age_at_entry, 2.5)", "ns(age_at_entry, 2, [50])", "strata(trt, sep=male)", "strata()", "I(trt == 'a')"),
        "strata(age_at_entry.rank() > 150)",
    ],
)
def test_arguments_that_would_be_misread_are_refused(term):
    with pytest.raises(lp.FormulaError):
        trial(survival=f"{HAZARD} + {term}")


@pytest.mark.parametrize(
    ("longitudinal", "survival", "message"),
    [
        ("bili ~ years + (years | trt + id)", HAZARD, "a bracket of its own"),
        ("bili ~ years + (1 | id):trt", HAZARD, "only be added"),
        ("`log.bili` ~ years + (1 | id)", "Surv(exit, event) ~ value(log.bil)", "backticks"),
        ("log.bili ~ years + (1 | id)", "Surv(exit, event) ~ value(log.bili)", "backticks"),
        ("bili ~ center(log.bili) + (1 | id)", HAZARD, "`log.bili`.*backticks"),
    ],
)
def test_forms_from_r_that_are_not_read_get_advice(longitudinal, survival, message):
    with pytest.raises(lp.FormulaError, match=message):
        trial(longitudinal, survival, VISITS.assign(**{"log.bili": np.log(VISITS["bili"])}))


@pytest.mark.parametrize(
    ("longitudinal", "survival"),
    [
        ("scale(log(bili)) ~ years + (1 | id)", HAZARD),
        ("I((bili - bili.mean()) / np.std(bili)) ~ years + (1 | id)", HAZARD),
        ("log(bili) ~ years + (1 | id)", f"{HAZARD} + strata(center(age_at_entry) > 0)"),
        ("log(bili) ~ years + (1 | id)", f"{HAZARD} + strata(age_at_entry > age_at_entry.median())"),
        ("log(bili) ~ years + (1 | id)", "Surv(exit * (scale(age_at_entry) > 0) / 9, exit, event) ~ value(bili)"),
    ],
)
def test_what_is_learned_outside_the_terms_is_learned_once_and_saved(longitudinal, survival, tmp_path):
    trial(longitudinal, survival).fit().save(tmp_path / "fit.nc")
    assert_predicts_alike_alone(lp.load(tmp_path / "fit.nc", trusted=True))


def test_a_response_that_ranks_the_rows_is_fitted_but_not_computed_on_new_tables():
    fit = trial("I(bili.rank() / 1000) ~ years + (1 | id)").fit()
    assert fit.converged
    with pytest.raises(lp.FormulaError, match="depends on which other rows"):
        fit.predict_survival(VISITS, SUBJECTS, landmark=3, times=[5])


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("term", ["strata(stage)", "C(stage)", "I(stage == '2')"])
def test_a_use_as_labels_leaves_a_columns_other_uses_alone(term, as_text):
    subjects = SUBJECTS.assign(stage=(SUBJECTS["id"] % 3 + 1).astype(str if as_text else float))
    fit = trial("log(bili) ~ years + stage + (1 | id)", f"{HAZARD} + {term}", subjects=subjects).fit()
    assert "bili_coef[stage]" in fit.params
    assert term != "C(stage)" or "hazard_coef[C(stage)[T.2]]" in fit.params
    assert term != "strata(stage)" or fit.cumulative_hazard([5], stratum=2)[0] > 0
    assert_predicts_alike_alone(fit, subjects=subjects)


def test_a_gap_is_not_turned_into_a_measurement_by_a_comparison():
    visits = VISITS.assign(bili=VISITS["bili"].mask(VISITS.index < 3))
    with pytest.warns(lp.DataWarning, match="3 visits"):
        trial("where(bili > 2, 1, 0) ~ years + (1 | id)", visits=visits, family="bernoulli")


NAMES = ["my age", "my_age", "class", "µg", "a.b", "1st", "it's", "log", "x + 1", "a|b", "~", "(", "$_", "1", "_name0_"]
ONE_COLUMN = {name: f"{name}({{}})" for name in {*functions.ELEMENTWISE, "I", "center", "scale", "standardize"}} | {
    **{name: f"{name}({{0}}, 1.6, 3.2 - {{0}})" for name in ("maximum", "fmax")},
    **{name: f"np.{name}({{0}}, 1.6, 1.9)" for name in ("minimum", "fmin")},
    **{
        name: f"{name}({{0}} > 1.2, {{0}} < 1.7)".replace("or({0} > 1.2", "or({0} > 1.9")
        for name in ("logical_and", "logical_or")
    },
    **{name: f"I({name}({{0}}) + {{0}})" for name in ("isnan", "isinf", "isfinite")},
    **{name: f"{name}(3 * {{}})" for name in ("floor", "ceil", "round")},
    "sign": "sign(center({}))",
    "logical_not": "logical_not({} > 1.5)",
    "power": "power({}, 3)",
    "clip": "clip({}, 1.2, 1.8)",
    "where": "where(scale({0}) > 0, {0}, 0)",
    "isin": "isin(floor(3 * {}), [3, 5])",
}
MANY_COLUMNS = {name: f"{name}({{}}, 3)" for name in ("ns", "bs", "cr", "cs", "cc", "poly")} | {
    "s": "s({}, k=4)",
    "C": "C(floor(3 * {}))",
    **{name: f"C(floor(3 * {{}}), {name}())" for name in functions.CONTRASTS},
}


def test_the_draws_below_cover_every_allowed_function():
    assert {*ONE_COLUMN, *MANY_COLUMNS} == set(functions.FUNCTIONS)


@pytest.mark.filterwarnings("ignore::ltrc_pp.ConvergenceWarning")
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.medium] * (seed >= 6)) for seed in range(len(ONE_COLUMN))]
)
def test_a_prediction_is_the_same_alone_among_others_and_from_a_file(seed, tmp_path):
    """Over the seeds each function stands in each place that can hold it."""
    rng, (visits, subjects) = np.random.default_rng(seed), small_tables(60)
    names = [str(name) for name in rng.permutation(NAMES)[:7]]
    subjects = subjects.assign(**{name: rng.uniform(1, 2, 60) for name in names[1:]})
    visits = visits.assign(**{names[0]: rng.uniform(1, 2, len(visits))})
    one, many = ([table[name] for name in sorted(table)] for table in (ONE_COLUMN, MANY_COLUMNS))
    calls = [one[(seed + 5 * place) % len(one)].format(f"`{name}`") for place, name in enumerate(names)]
    wide = [many[(seed + place) % len(many)].format(f"`{name}`") for place, name in enumerate(names)]
    wide = [f"I({each}[2])" if each.startswith(("cr(", "cs(", "cc(")) else each for each in wide]
    fit = lp.JointModel(
        {"y": f"I(y + scale({calls[0]}) / 9) ~ time + {calls[1]} + {wide[4]} + (0 + I(3 + scale({calls[2]})) | id)"},
        f"Surv(entry * (center({calls[3]}) > 0), exit, (event == 1) & (scale({calls[6]}) < 9)) ~ value(y) + "
        f"{calls[4]} + {wide[1]} + strata(center({calls[5]}) > 0)",
        visits,
        subjects,
        time="time",
    ).fit(progressbar=False)
    fit.save(tmp_path / "fit.nc", data=False)
    loaded = lp.load(tmp_path / "fit.nc", trusted=any(each.startswith("I(c") for each in (wide[1], wide[4])))
    ask, who = {"landmark": 2, "times": [3], "draws": 0}, int(rng.integers(60))
    expected = fit.predict_survival(**ask)
    pd.testing.assert_frame_equal(loaded.predict_survival(visits, subjects, **ask), expected, rtol=1e-9)
    alone = loaded.predict_survival(visits[visits["id"] == who], subjects.iloc[[who]], **ask)
    assert alone["survival"].item() == pytest.approx(expected["survival"][who], abs=1e-3)


@pytest.mark.parametrize("sites", ["{'A', 'B'}", "chosen", "keys"])
def test_a_set_means_what_a_list_does(sites, tmp_path):
    subjects = SUBJECTS.assign(site=np.array(list("ABC"))[SUBJECTS["id"] % 3])
    context = {"chosen": frozenset("AB"), "keys": {"A": 1, "B": 2}.keys()}
    survival = "Surv(exit, (event == 1) & ~(site.isin({0}) & (male == 1))) ~ I(np.isin(site, {0}))"
    fit, listed = (
        trial(survival=survival.format(own), subjects=subjects, context=context).fit() for own in (sites, "['A', 'B']")
    )
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(lp.load(tmp_path / "fit.nc").hazard_residuals(), listed.hazard_residuals(), atol=1e-3)


@pytest.mark.parametrize(
    ("formulas", "advice"),
    [
        ({"survival": HAZARD + ":strata(trt)"}, r"x \+ x:C\(trt\) \+ strata\(trt\)"),
        ({"survival": HAZARD + " + factor(trt)"}, r"is C\(x\)"),
        (
            {"longitudinal": "log(bili) ~ after(ill) + (1 | id)"},
            "belongs in `survival`.*time of such an illness is not known",
        ),
        ({"longitudinal": "log(bili) ~ strata(trt) + (1 | id)"}, r"write C\(trt\)"),
    ],
)
def test_a_term_in_the_wrong_place_gets_advice_that_can_be_followed(formulas, advice):
    with pytest.raises(lp.FormulaError, match=advice):
        trial(**formulas)
    assert trial(survival=HAZARD + " + value(bili):C(trt) + strata(trt)").fit().converged


@pytest.mark.parametrize(
    ("survival", "advice"),
    [
        ("Surv(exit, event) ~ I(id > 100 & male)", "(id > 100) & male"),
        ("Surv(exit, event) ~ {male | log(id) <= 3}", "male | (log(id) <= 3)"),
        ("Surv(exit, event) ~ where(trt == 1 & male == 1, 2, 0)", "(trt == 1) & (male == 1)"),
        ("Surv(exit, event == 1 & (exit < 5)) ~ trt", "(event == 1) & (exit < 5)"),
        ("Surv(exit, event) ~ trt + strata(male | id > 99)", "male | (id > 99)"),
        ("Surv(exit, event) ~ trt + frailty(male)", "(1 | male)"),
        ("Surv(exit, event) ~ trt + cluster(male)", "cluster='site'"),
    ],
)
def test_what_r_would_read_otherwise_is_refused_with_what_to_write(survival, advice):
    with pytest.raises(lp.FormulaError, match=re.escape(advice)):
        trial(survival=survival)


@pytest.mark.parametrize(
    "formula",
    [
        "y > 1 ~ I((a > 1) & b) + (1 + I(t > 2) | id)",
        "Surv(exit, kind == 'a & b') ~ I((a | b) == 1) + where(a > 1, b & c, d) + I(`a|b` > 1)",
    ],
)
def test_comparisons_that_brackets_or_quotes_keep_apart_are_accepted(formula):
    assert check_precedence(formula) is None


@pytest.mark.parametrize(
    ("left", "advice"), [("cbind(y, n - y)", "p(y, n)"), ("cbind(hit, miss)", "p(hit, hit + miss)")]
)
def test_cbind_is_pointed_to_a_proportion(left, advice):
    with pytest.raises(lp.FormulaError, match=re.escape(advice)):
        trial(f"{left} ~ years + (1 | id)", family="binomial")


def test_a_function_of_single_values_may_give_integers_on_some_rows():
    def hinge(ages):
        return ages.apply(lambda age: max(age - 50, 0))

    subjects = lp.datasets.load_pbc("years").subjects
    by_value, by_column = (
        lp.JointModel(None, f"Surv(exit, event) ~ {term}", subjects=subjects, context={"hinge": hinge}).fit()
        for term in ("hinge(age_at_entry)", "maximum(age_at_entry - 50, 0)")
    )
    assert by_value.log_likelihood == pytest.approx(by_column.log_likelihood)
