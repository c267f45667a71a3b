"""A fit of examinations in NUTS, in approximate draws and in a file."""

from functools import cache

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from panel.test_likelihood import RECORDS, cohort, joint_model

import ltrc_pp as lp
from ltrc_pp.models.parameters.misread import Mistakes

pytestmark = pytest.mark.filterwarnings("ignore:The examinations hardly tell")


@cache
def misread_model():
    return joint_model(*cohort(200, misread=0.1), states=lp.States("state", **RECORDS, misread={"frail": ["robust"]}))


def test_the_jacobian_of_the_mistakes_is_that_of_their_values():
    mistakes = Mistakes((0, 1, 1, 1, 2, 2))
    entries = np.random.default_rng(0).normal(size=6)
    slopes = [(mistakes.values(entries + step) - mistakes.values(entries - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    assert mistakes.log_jacobian(pt.as_tensor(entries)).eval(mode="FAST_COMPILE") == pytest.approx(
        np.linalg.slogdet(slopes)[1]
    )
    np.testing.assert_allclose(mistakes.entries(mistakes.values(entries)), entries)


@pytest.mark.medium
@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_answers_alike(tmp_path, data):
    fit = misread_model().fit(progressbar=False)
    fit.save(tmp_path / "fit.nc", data=data)
    loaded = lp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    visits, subjects = (rows.query("id < 5") for rows in cohort(200, misread=0.1))
    asked = {"landmark": subjects.set_index("id")["entry"] + 3, "horizons": [0, 2], "draws": 0}
    pd.testing.assert_frame_equal(
        loaded.predict_states(visits, subjects, **asked), fit.predict_states(visits, subjects, **asked)
    )
    if data:
        pd.testing.assert_frame_equal(loaded.state_pairs(), fit.state_pairs())


@pytest.mark.medium
def test_jax_and_pytensor_have_the_same_gradient_in_the_pymc_model():
    jax = pytest.importorskip("jax")
    from ltrc_pp.bayes import jax_nuts

    jax.config.update("jax_enable_x64", True)
    model = misread_model().to_pymc()
    density = model["states"].sum()
    (density,) = model.replace_rvs_by_values([density])
    point = model.initial_point()
    values = [point[variable.name] for variable in model.value_vars]
    gradients = pt.grad(density, model.value_vars, disconnected_inputs="ignore")
    by_pytensor = pytensor.function(model.value_vars, gradients, mode="FAST_COMPILE", on_unused_input="ignore")(*values)
    function = jax_nuts._in_jax(model.value_vars, [density])
    by_jax = jax.grad(lambda values: function(*values)[0])(values)
    assert np.abs(np.concatenate([np.ravel(gradient) for gradient in by_jax])).max() > 1
    for first, second in zip(by_jax, by_pytensor):
        np.testing.assert_allclose(first, second, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_nuts_on_examinations_agrees_with_the_fit():
    model = joint_model(*cohort(200))
    fit = model.fit(progressbar=False)
    draws = model.sample(draws=300, tune=200, chains=2, random_seed=0, progressbar=False)
    summary = fit.summary(posterior=draws)
    assert (np.abs(summary["estimate"] - fit.params) < 0.6 * fit.standard_errors).all()
    np.testing.assert_allclose(summary["std_error"], fit.standard_errors, rtol=0.3)
