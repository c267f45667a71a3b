"""Each recipe of architecture.md is followed here: one new class, and one entry in a list."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import pytest
from own_model import MODEL, simulate
from support import assert_same_fit, history_tables, small

import ltrc_pp as lp
from ltrc_pp.data import computing
from ltrc_pp.data.events import KINDS
from ltrc_pp.data.events.recurrent import RecurrentKind
from ltrc_pp.models.baselines import BASELINES
from ltrc_pp.models.baselines.log_linear import LogLinear
from ltrc_pp.models.effects import EFFECT_DISTRIBUTIONS, Distribution


def assert_serves(fit, tmp_path, landmark):
    """It has standard errors, predictions, residuals and a bootstrap, and opens from a file with no code passed."""
    fit.save(tmp_path / "fit.nc")
    again, ask = lp.load(tmp_path / "fit.nc"), {"landmark": landmark, "horizons": [1], "draws": 3}
    assert fit.converged and repr(again) == repr(fit) and not again.bootstrap(2, random_seed=0).failures
    np.testing.assert_allclose(again.predict_incidence(**ask)["incidence"], fit.predict_incidence(**ask)["incidence"])
    assert abs(fit.hazard_residuals(fit._fitted.cause_names[0])["martingale"].sum()) < 0.05


@pytest.mark.medium
def test_a_new_baseline(monkeypatch, tmp_path):
    @dataclass(frozen=True)
    class Gompertz(LogLinear):
        name, labels, start = "gompertz", ("Intercept", "time"), 0.0

        def fitted_to(self, evidence, knots):
            evidence.require_events(2, self.name)
            return self

        def columns(self, time):
            return np.column_stack([np.ones(len(time)), time])

        def first_entries(self, log_rate):
            return np.array([log_rate, 0.0])

    class Own(lp.Baseline):
        unbounded = ("a", "b")

        def log_hazard(self, t, a, b):
            return a + b * t

    monkeypatch.setitem(BASELINES, "gompertz", Gompertz())
    fit, own = (lp.JointModel(**MODEL, **simulate(200, 0), baseline=each).fit() for each in ("gompertz", Own()))
    assert_same_fit(fit, own)
    assert_serves(fit, tmp_path, 70)


@pytest.mark.medium
def test_a_new_distribution_of_the_random_effects(monkeypatch, tmp_path):
    class Logistic(Distribution):
        name = "logistic"

        def log_density(self, u):
            return (-u - 2 * pt.softplus(-u)).sum(axis=0)

        def draw(self, rng, shape):
            return rng.logistic(size=shape)

    class Own(lp.RandomEffects):
        def log_density(self, u):
            return -u - 2 * pt.softplus(-u)

    monkeypatch.setitem(EFFECT_DISTRIBUTIONS, "logistic", Logistic)
    fit = small(random_effects="logistic").fit()
    assert_same_fit(fit, small(random_effects=Own()).fit())
    assert_serves(fit, tmp_path, 2)


def test_a_new_kind_of_event(request, tmp_path):
    class Admission(RecurrentKind):
        """A recurrent event with one column of codes: 1 if the row ends in it, and 2 if the row is a stay."""

        kind = "Admission"
        usage, settings = "Admission(start, stop, code)", ()

        def read(self, reader, cause):
            codes = reader.noted(
                self.event, computing.compute(reader.table, self.event, reader.formulas, reader.fitting)
            )
            reader.record.history.events[:, cause] = codes == 1
            reader.record.history.paused[:, cause] = codes == 2

    KINDS.append(Admission)
    request.addfinalizer(KINDS.pop)
    visits, rows = history_tables("recurrent")
    rows = rows.assign(code=np.where(rows["admission_at_risk"], rows["admission"], 2))

    def fit(left):
        return lp.JointModel("y ~ time + (1 | id)", f"{left} ~ value(y)", visits, rows, time="time").fit()

    own = fit("Admission(start, stop, code)")
    assert_same_fit(own, fit("Recurrent(start, stop, admission, at_risk=admission_at_risk)"))
    assert_serves(own, tmp_path, 2)
