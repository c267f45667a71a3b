import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from support import small, small_fit, small_tables

import ltrc_pp as lp

SURV = "Surv(entry, exit, event) ~ "


def test_both_tests_match_those_of_a_cox_model():
    visits, subjects = small_tables()
    subjects["group"] = np.array(list("abc"))[subjects["id"] % 3]
    full, reduced = (small(visits, subjects, survival=SURV + terms).fit() for terms in ("x + group", "x"))
    columns = np.column_stack([subjects["x"], subjects["group"] == "b", subjects["group"] == "c"])
    large, little = (
        PHReg(subjects["exit"], own, subjects["event"], entry=subjects["entry"]).fit()
        for own in (columns, columns[:, :1])
    )
    ratio, wald = (
        2 * (large.llf - little.llf),
        large.params[1:] @ np.linalg.solve(large.cov_params()[1:, 1:], large.params[1:]),
    )
    assert lp.likelihood_ratio_test(full, reduced) == pytest.approx((ratio, 2, stats.chi2.sf(ratio, 2)), abs=1e-3)
    assert full.wald_test("hazard_coef[group]") == pytest.approx((wald, 2, stats.chi2.sf(wald, 2)), abs=1e-3)
    assert full.aic - reduced.aic == pytest.approx(4 - ratio, abs=1e-3)
    assert full.bic - reduced.bic == pytest.approx(2 * np.log(len(subjects)) - ratio, abs=1e-3)
    assert full.wald_test("hazard_coef").df == 3
    with pytest.raises(ValueError, match=r"Did you mean 'hazard_coef\[group\]'"):
        full.wald_test("hazard_coef[grup]")


def test_the_true_model_ranks_first_whatever_the_order_of_the_rows():
    visits, subjects = small_tables(250)
    fits = {
        "none": small(visits, subjects, survival=SURV + "x").fit(),
        "true": small(visits[::-1], subjects[::-1]).fit(),
    }
    table = lp.compare(fits)
    assert list(table.index) == ["true", "none"] and table["delta_aic"].iloc[1] == fits["none"].aic - fits["true"].aic


def changed(table, column):
    return table.assign(**{column: table[column] * np.where(table.index == 3, 1.0001, 1)})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda v, s: small(changed(v, "y"), s), "measurements"),
        (lambda v, s: small(v, s, longitudinal="exp(y) ~ time + (1 | id)"), "measurements"),
        (lambda v, s: small(v, changed(s, "exit")), "follow-up"),
        (lambda v, s: small(v, changed(s, "x")), "values of 'x'"),
        (lambda v, s: small(v, s.assign(w=2), weights="w"), "case weights"),
        (lambda v, s: small(v, s, likelihood="conditional"), "likelihoods"),
        (lambda v, s: small(v, s, baseline="weibull"), "one a step function and one smooth"),
        (lambda v, s: small(v, s, survival=SURV + "value(y) + strata(arm)"), "strata"),
        (lambda v, s: small(v, s, survival=SURV + "area(y)"), "not nested"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        lp.likelihood_ratio_test(small_fit(), build(*small_tables()).fit())


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({"survival": "strata(odd)"}, {"survival": "x + strata(late)"}, "the strata of 'hazard'"),
        (
            {"survival": "I(x > cut)", "context": {"cut": 0}},
            {"survival": "I(x > cut) + arm", "context": {"cut": 1}},
            "the value of 'cut'",
        ),
        (
            {"survival": "f(y)", "associations": {"f": lambda value: value}},
            {"survival": "f(y) + arm", "associations": {"f": lambda value: value**2}},
            r"what the association f\(\) computes",
        ),
    ],
)
def test_fits_whose_labels_are_nested_but_mean_other_things_are_not_tested(first, second, reason):
    visits, subjects = small_tables()
    subjects = subjects.assign(odd=subjects["id"] % 2, late=subjects["id"] // 40)
    fits = (
        small(
            visits, subjects, **own | {"survival": f"Surv(entry, exit, event) ~ {own['survival']}"}, baseline="weibull"
        )
        for own in (first, second)
    )
    with pytest.raises(ValueError, match=f"not nested: they differ in {reason}"):
        lp.likelihood_ratio_test(*(model.fit() for model in fits))


def test_a_variance_at_its_boundary_is_tested_against_the_mixture():
    visits, subjects = small_tables()
    level, line = (
        small(visits, subjects, longitudinal=f"y ~ time + ({terms} | id)", likelihood="modified").fit()
        for terms in ("1", "1 + time")
    )
    test = lp.likelihood_ratio_test(level, line)
    assert test.df == 2 and test.statistic > 0.01
    assert test.p_value == pytest.approx((stats.chi2.sf(test.statistic, 1) + stats.chi2.sf(test.statistic, 2)) / 2)


def test_fits_with_different_origins_are_not_nested():
    subjects = lp.datasets.load_pbc("age").subjects
    smaller, larger = (
        lp.JointModel(
            None, f"Surv(entry, exit, event) ~ {terms}", subjects=subjects, baseline="weibull", origin=origin
        ).fit()
        for terms, origin in (("1", 0), ("trt", 26))
    )
    with pytest.raises(ValueError, match="they differ in the origin"):
        lp.likelihood_ratio_test(smaller, larger)
