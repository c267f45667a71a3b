"""Chosen knots, piecewise and penalized baselines, a form for each cause, and heavy ties."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize
from support import COMPETING, STRAIGHT, SURV, assert_same_fit, pbc, simulated, small, small_tables

import ltrc_pp as lp
from ltrc_pp.models.baselines.splines import PenalizedSpline

LINE = "y ~ time + (1 | id)"


def test_a_piecewise_baseline_is_a_poisson_regression_on_split_follow_up():
    subjects, edges = small_tables()[1], np.array([0, 2, 3.5, 6])
    fit = small(survival=SURV + "x", baseline="piecewise", knots=[3.5, 2]).fit()
    entry, exit, event, x = subjects[["entry", "exit", "event", "x"]].to_numpy().T[:, :, None]
    exposure = np.minimum(exit, edges[1:]) - np.maximum(entry, edges[:-1])
    row, piece = np.nonzero(exposure > 0)
    counts, design = (event * (exit <= edges[1:]))[row, piece], np.column_stack([x[row, 0], np.eye(3)[piece]])
    known = sm.GLM(counts, design, sm.families.Poisson(), exposure=exposure[row, piece]).fit()
    np.testing.assert_allclose(
        fit.summary().filter(like="hazard_", axis=0).iloc[:, :2].T, [known.params, known.bse], rtol=1e-3
    )
    assert "hazard_baseline[2 to 3.5]" in fit.params
    assert fit.cumulative_hazard(4, start=1) == pytest.approx(np.exp(known.params[1:]) @ [1, 1.5, 0.5], rel=1e-3)


def test_chosen_knots_are_used_and_decide_which_splines_are_nested():
    few, more, others = (small(baseline="spline", knots=own).fit() for own in ([3], [2, 3], [2, 4]))
    assert few._fitted.design.causes[0].baselines[0].knots[1:-1] == (3,)
    assert lp.likelihood_ratio_test(few, more).df == 1 and more.log_likelihood > few.log_likelihood
    assert len(small(baseline="spline", knots=2).fit().params) == len(more.params)
    with pytest.raises(ValueError, match="knots of the baseline"):
        lp.likelihood_ratio_test(few, others)


@pytest.mark.medium
@pytest.mark.parametrize("options", [{}, {"sums": "exact"}])
def test_without_marker_terms_each_causes_own_form_gives_its_own_fit(options):
    causes = {name: text.replace("value(bili) + ", "") for name, text in COMPETING.items()}
    model = {"longitudinal": "log(bili) ~ years + (1 | id)", "survival": dict(reversed(causes.items()))}
    mixed = pbc("years", **model, baseline={"transplant": "weibull"}).fit(**options)
    for cause, form in (("death", "step"), ("transplant", "weibull")):
        same = pbc("years", **model, baseline=form).fit()
        np.testing.assert_allclose(
            *(own.summary().filter(like=cause, axis=0).iloc[:, :2] for own in (mixed, same)), rtol=2e-3
        )
        np.testing.assert_allclose(*(own.cumulative_hazard([2, 9], cause=cause) for own in (mixed, same)), rtol=2e-3)
        np.testing.assert_allclose(*(own.hazard_residuals(cause) for own in (mixed, same)), atol=2e-3)
        sandwiches = (own.summary(kind="sandwich")["std_error"].filter(like=cause) for own in (mixed, same))
        np.testing.assert_allclose(*sandwiches, rtol=2e-3)
        with pytest.raises(ValueError, match="kinds of baseline"):
            lp.compare({"mixed": mixed, "same": same})
    assert abs(mixed.schoenfeld_residuals("death").sum().item()) < 0.05


def test_the_penalty_is_the_integral_of_the_squared_bend():
    spline, times = PenalizedSpline((2.0, 3.0, 3.5, 6.0), smoothing=5.0), np.linspace(2, 6, 50)
    coefs = np.linalg.lstsq(spline.columns(times), ((times - 2) / 4) ** 3 + times)[0]
    assert coefs @ spline.penalty().matrix @ coefs == pytest.approx(5 * 12)


def bathtub(t, x=None):
    return 0.05 + 0.1 * (t - 2) ** 2


def test_the_smoothness_is_that_of_the_greatest_marginal_likelihood():
    data = simulated(STRAIGHT, lambda t, m, x: 0 * t, 800, bathtub)
    fit = lp.JointModel(LINE, SURV + "1", **data, baseline="penalized_spline").fit()
    (spline,), (entry, exit, event) = (
        fit._fitted.design.baselines,
        data["subjects"][["entry", "exit", "event"]].to_numpy().T,
    )
    middles, unit = np.arange(0.001, 4, 0.002), spline.penalty().matrix / spline.smoothing
    exposure = np.clip(
        np.minimum(exit[:, None], middles + 0.001) - np.maximum(entry[:, None], middles - 0.001), 0, 1
    ).sum(0)
    basis, total = spline.columns(middles), event @ spline.columns(exit)

    def solve(log_weight):
        coefs, penalty = np.full(len(total), -2.0), np.exp(log_weight) * unit
        for _ in range(30):
            expected = exposure * np.exp(basis @ coefs)
            bend = basis.T * expected @ basis + penalty
            coefs += np.linalg.solve(bend, total - expected @ basis - penalty @ coefs)
        value = total @ coefs - expected.sum() - coefs @ penalty @ coefs / 2
        evidence = value + ((len(total) - 2) * log_weight - np.linalg.slogdet(bend)[1]) / 2
        return -evidence, len(total) - np.trace(np.linalg.solve(bend, penalty))

    best = optimize.minimize_scalar(lambda own: solve(own)[0], bounds=(-12, 2)).x
    assert spline.df == pytest.approx(solve(best)[1], abs=0.1) and 4 < spline.df < 9
    assert fit.aic == pytest.approx(2 * (4 + spline.df) - 2 * fit.log_likelihood)
    np.testing.assert_allclose(
        fit.cumulative_hazard([1, 4]), [integrate.quad(bathtub, 0, t)[0] for t in (1, 4)], rtol=0.15
    )


@pytest.mark.medium
def test_a_straight_log_hazard_is_left_straight_in_any_unit_of_time():
    visits, subjects = small_tables(200)
    fit = small(visits, subjects, baseline="penalized_spline").fit()
    days = visits.eval("time = time * 365"), subjects.eval("entry = entry * 365\nexit = exit * 365")
    other = small(*days, baseline="penalized_spline").fit()
    np.testing.assert_allclose(other.summary().iloc[:3, :2], fit.summary().iloc[:3, :2], rtol=2e-3)
    assert fit.converged and fit._fitted.design.baselines[0].df < 3 and "effective coefficients" in repr(fit)
    with pytest.raises(ValueError, match="wald_test"):
        lp.likelihood_ratio_test(fit, small(visits, subjects, survival=SURV + "x", baseline="penalized_spline").fit())


def test_frequency_weights_smooth_as_copies_do():
    data = simulated(STRAIGHT, lambda t, m, x: 0 * t, 200, bathtub)
    model = {"longitudinal": LINE, "survival": SURV + "x", "time": "time", "baseline": "penalized_spline"}
    weighted = lp.JointModel(**model, visits=data["visits"], subjects=data["subjects"].assign(w=2), weights="w").fit()
    copies = {
        part: data[part].merge(pd.DataFrame({"twin": [0, 1]}), "cross").eval("id = 2 * id + twin")
        for part in ("visits", "subjects")
    }
    assert_same_fit(weighted, lp.JointModel(**model, **copies).fit(), within=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"baseline": "spline", "knots": [40, 50]}, "outside the follow-up"),
        ({"baseline": "piecewise", "knots": [3, 3.0001]}, "no event from 3 to 3.0001"),
        ({"baseline": "spline", "knots": 2.5}, "list of finite times"),
        ({"knots": [3]}, "step baseline has no `knots`"),
        ({"baseline": {"death": "spline"}}, "unknown cause 'death'"),
        ({"baseline": {"hazard": "smooth"}}, "must be one of"),
    ],
)
def test_a_baseline_that_cannot_be_fitted_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        small(**settings)
