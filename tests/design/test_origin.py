"""A model whose risk begins at 65 is the model with 65 taken off every time."""

import history_recovery
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from support import SURV, assert_same_fit, small, small_tables

import ltrc_pp as lp
from ltrc_pp.integration.rules import gauss_hermite
from ltrc_pp.maximization.accuracy import Accuracy
from ltrc_pp.maximization.estimate import Options

TIMES = ("time", "entry", "exit", "start", "stop", "last_free", "first_seen")


class Bent(lp.Baseline):
    knots = (3.0,)

    def log_hazard(self, t, rate, shape):
        return pt.log(rate) + (shape - 1) * pt.log(pt.minimum(t, 3.0))


def later(table, by):
    return table.assign(**{name: table[name] + by for name in table if name.endswith(TIMES)})


def answers(fit, origin):
    times = origin + np.array([3.0, 4.0])
    parts = [
        fit.cumulative_hazard(times),
        fit.predict_survival(landmark=origin + 2, times=times, draws=0)["survival"],
        fit.standardize(times, start=origin + 2)["estimate"],
        fit.simulate(random_seed=0).subjects["exit"] - origin,
    ]
    return np.concatenate(parts)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("origin", "baseline", "term"),
    [(65, "weibull", "value(y)"), (-20, Bent(), "value(y)"), (65, "step", "area(y)"), (65, "spline", "value(y)")],
)
def test_the_fit_and_its_answers_are_those_of_shifted_tables(origin, baseline, term, tmp_path):
    settings = {"survival": SURV + term + " + x", "baseline": baseline, "likelihood": "conditional"}
    plain = small(**settings).fit()
    tables = [later(table, origin) for table in small_tables()]
    fit = small(*tables, longitudinal=f"y ~ I(time - {origin}) + (1 | id)", origin=origin, **settings).fit()
    assert_same_fit(fit, plain)
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc", baseline=Bent())
    assert f"risk begins at time = {origin}" in repr(loaded)
    np.testing.assert_allclose(answers(loaded, origin), answers(plain, 0), atol=2e-3)


@pytest.mark.medium
@pytest.mark.parametrize("kind", ["interval", "transitions"])
def test_so_is_a_history_and_a_clock_that_resets_takes_no_notice(kind):
    model = history_recovery.simulate(kind, 150, seed=1)[1] | {"baseline": "weibull", "likelihood": "conditional"}
    moved = {name: later(model[name], 65) for name in ("visits", "subjects")}
    moved["longitudinal"] = model["longitudinal"].replace("time", "I(time - 65)")
    assert_same_fit(lp.JointModel(**model | moved, origin=65).fit(), lp.JointModel(**model).fit())


def test_an_entry_that_is_left_out_is_the_origin():
    subjects = later(small_tables()[1], 65)
    fits = [
        lp.JointModel(None, f"{left} ~ x", subjects=table, baseline="weibull", origin=65).fit()
        for left, table in [("Surv(exit, event)", subjects), (SURV[:-3], subjects.assign(entry=65 - 1e-12))]
    ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    assert "of whom 0 entered late" in repr(fits[0])


@pytest.mark.parametrize(
    ("origin", "message"), [(1, r"'entry' is before origin=1, when risk begins \(ids"), ("65", "one finite time")]
)
def test_an_origin_that_cannot_be_is_refused(origin, message):
    with pytest.raises(ValueError, match=message):
        small(origin=origin)


@pytest.mark.parametrize(
    ("settings", "is_named"),
    [({}, True), ({"origin": 65}, False), ({"likelihood": "modified"}, False), ({"baseline": "step"}, False)],
)
def test_a_fit_that_fails_after_reaching_back_to_birth_names_the_origin(settings, is_named):
    tables = [later(table, 65) for table in small_tables()]
    model = small(*tables, **{"baseline": "weibull", "likelihood": "conditional"} | settings)
    with pytest.warns(lp.ConvergenceWarning) as caught:
        model.fit(max_iterations=1)
    assert ("as with origin=65" in str(caught[0].message)) == is_named


@pytest.mark.parametrize(
    ("origin", "before", "now", "stops"),
    [(0, 0.2, 0.4, True), (65, 0.2, 0.4, False), (0, 0.5, 0.4, False), (0, 0.05, 0.1, False), (65, 3, 2, True)],
)
def test_an_error_that_grows_with_more_points_stops_a_fit_sooner_if_its_origin_is_far(origin, before, now, stops):
    tables = [later(table, 65) for table in small_tables()]
    study = small(*tables, baseline="weibull", likelihood="conditional", origin=origin)._study
    assert Accuracy(study, Options(), 0, 0, coarser_error=before).is_hopeless(now, gauss_hermite([30, 30])) == stops
