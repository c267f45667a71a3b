"""Any name, prior or precision that a fit takes, PyMC and ArviZ take too."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytest
from support import small, small_tables


@pytest.mark.parametrize(
    ("name", "observed"),
    [("bili (mg/dL)", "bili (mg_dL)"), ("subject", "subject_observed"), ("a_b_event", "a_b_event_observed")],
)
def test_any_name_of_a_marker_exports(name, observed):
    visits, subjects = small_tables(30)
    survival = {"a/b": f"Surv(entry, exit, event) ~ value(`{name}`)"}
    model = small(visits, subjects, longitudinal={name: "y ~ time + (1 | id)"}, survival=survival)
    priors = {f"{name}_sigma": pm.HalfNormal.dist(1), f"{name}_coef[time]": pm.Normal.dist(0, 1)}
    assert [each.name for each in model.to_pymc(priors).observed_RVs] == [observed, "a_b_event"]
    fit = model.fit()
    np.testing.assert_array_equal(fit.to_arviz(2)["observed_data"][observed], visits["y"])
    assert "a_b_coef" in fit.bootstrap(2, random_seed=0).to_arviz()["posterior"] and fit.wald_test("a/b_coef").df == 1


def test_a_partial_function_serves_as_a_prior():
    def normal(name, dims, sigma):
        return pm.Normal(name, 0, sigma, dims=dims)

    model = small(*small_tables(30)).to_pymc({"hazard_coef": partial(normal, sigma=0.25)})
    assert model["hazard_coef"].owner.inputs[-1].eval() == 0.25


def test_single_precision_in_pytensors_settings_changes_nothing():
    def density():
        model = small(*small_tables(30)).to_pymc({"y_sigma": pm.HalfNormal.dist(1)})
        return model.compile_logp(mode="FAST_COMPILE")(model.initial_point())

    with pytensor.config.change_flags(floatX="float32"):
        single = density()
    assert single == pytest.approx(density(), rel=1e-5)
