"""A file and a set of draws know what they came from, and are not taken for anything else."""

import arviz as az
import numpy as np
import pytensor.tensor as pt
import pytest
from support import SURV, small, small_tables

import ltrc_pp as lp

VISITS, SUBJECTS = small_tables()


def cox(terms, subjects=SUBJECTS, **options):
    return lp.JointModel(None, SURV + terms, subjects=subjects, **options).fit(progressbar=False)


def baseline(log_hazard):
    return {"baseline": type("Own", (lp.Baseline,), {"log_hazard": log_hazard})()}


def family(scale=1.0, **attributes):
    def log_density(self, y, m, sigma):
        return -(((y - m) / (scale * sigma)) ** 2) / 2 - pt.log(scale * sigma)

    return {"family": type("Own", (lp.Family,), {"log_density": log_density, **attributes})()}


def effects(sd):
    def log_density(self, u):
        return -((u / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))

    return {"random_effects": type("Own", (lp.RandomEffects,), {"log_density": log_density})()}


# Terms, the code that is fitted, the same written otherwise, and other code.
OF_EVENTS = {
    "a function": ("f(x)", lambda x: x / 2, lambda values: 0.5 * values, lambda x: x / 3),
    "a threshold": ("f(x)", lambda x: x > 0.31, lambda x: ~(x <= 0.31), lambda x: x > 0.32),
    "codes": ("f(floor(abs(x)))", lambda k: k.isin([1]), lambda k: k == 1, lambda k: k.isin([1, 2])),
    "labels": ("f(arm)", lambda arm: arm == "drug", lambda arm: arm.isin(["drug"]), lambda arm: arm != "drug"),
    "a factor": (
        "C(f(x))",
        lambda x: np.where(x > 0, "a", "b"),
        lambda x: np.where(x <= 0, "b", "a"),
        lambda x: np.where(x > 0, "b", "a"),
    ),
    "a stratum": ("x + strata(f(x))", lambda x: x > 0, lambda x: -x < 0, lambda x: x > 1),
    "two columns": ("offset(f(x, entry)) + arm", lambda a, b: a * b / 9, lambda a, b: b / 9 * a, lambda a, b: a / 9),
}
CASES = {name: (terms, *({"context": {"f": f}} for f in code)) for name, (terms, *code) in OF_EVENTS.items()}
CASES["a curve"] = (
    "f(x)",
    {"curves": {"f": lambda x, a: a * x}},
    {"curves": {"f": lambda x, a=1.0: (x + x) * a / 2}},
    {"curves": {"f": lambda x, a: -a * x}},
)
CASES["a baseline"] = (
    "x",
    baseline(lambda self, t, rate: pt.log(rate) + t / 10),
    baseline(lambda self, t, rate: pt.log(rate * pt.exp(0.1 * t))),
    baseline(lambda self, t, rate: pt.log(rate) + t / 11),
)


def assert_only_its_code_opens(fit, path, same, *others):
    fit.save(path, data=False)
    assert lp.load(path, **same).params.equals(fit.params)
    for other in others:
        with pytest.raises(lp.FormulaError, match="is not what it was in the fit"):
            lp.load(path, **other)


@pytest.mark.parametrize("name", CASES)
def test_a_file_opens_with_code_that_computes_the_same_and_with_no_other(name, tmp_path):
    terms, fitted, same, other = CASES[name]
    assert_only_its_code_opens(cox(terms, **fitted), tmp_path / "fit.nc", same, other)


@pytest.mark.medium
def test_so_it_is_for_the_code_of_a_marker(tmp_path):
    def code(knot=1.0):
        return family(mean=lambda self, m: m) | effects(1.0) | {"associations": {"f": lambda value: value - knot}}

    fit = small(survival=SURV + "f(y)", **code()).fit(progressbar=False)
    with_draws = family(mean=lambda self, m: m, random=lambda self, rng, m, sigma: rng.normal(m, sigma))
    changes = [family(2.0), family(unbounded=("sigma",)), family(mean=lambda self, m: 2 * m), effects(2.0)]
    others = [code(knot=2.0), *(code() | change for change in changes)]
    assert_only_its_code_opens(fit, tmp_path / "fit.nc", code() | with_draws, *others)


def test_a_likelihood_ratio_needs_the_same_functions_in_both_models():
    smaller = cox("f(x)", context={"f": lambda x: x**2})
    assert lp.likelihood_ratio_test(smaller, cox("f(x) + arm", context={"f": lambda x: x * x})).df == 1
    with pytest.raises(ValueError, match=r"what the term f\(x\) computes"):
        lp.likelihood_ratio_test(smaller, cox("f(x) + arm", context={"f": lambda x: x}))


def weibull(terms="f(x) + I(entry > cut)", f=np.tanh, cut=1, **options):
    return cox(terms, context={"f": f, "cut": cut}, baseline="weibull", **options)


@pytest.fixture(scope="module")
def draws(tmp_path_factory):
    path = tmp_path_factory.mktemp("draws") / "draws.nc"
    weibull().posterior(50).to_netcdf(path, engine="h5netcdf")
    return az.from_netcdf(path, engine="h5netcdf")


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"f": np.arctan}, r"the term f\(x\)"),
        ({"cut": 1.5}, "the value of 'cut'"),
        ({"terms": "f(x) + I(entry > cut) + offset(x)"}, "their formulas"),
        ({"origin": -1}, "their origins"),
        ({"subjects": SUBJECTS.assign(x=2 * SUBJECTS["x"])}, "their values of 'x'"),
        ({"subjects": SUBJECTS[5:]}, "their subjects"),
    ],
)
def test_draws_with_the_right_labels_are_refused_by_another_model(draws, change, difference):
    fit = weibull(**change)
    for ask in (lambda: fit.summary(posterior=draws), lambda: fit.compare_posterior(draws)):
        with pytest.raises(ValueError, match=f"another model.*differ in {difference}"):
            ask()


def test_draws_serve_their_model_however_it_is_fitted_or_saved(draws, tmp_path):
    fit = weibull("f(x)+I(entry > cut)", f=lambda x: np.tanh(x), cut=1.0, subjects=SUBJECTS[::-1])
    fit.save(tmp_path / "fit.nc", data=False)
    expected = weibull().summary(posterior=draws)
    for same in (fit, lp.load(tmp_path / "fit.nc", context={"f": np.tanh})):
        np.testing.assert_allclose(same.summary(posterior=draws)["std_error"], expected["std_error"], rtol=1e-4)


def test_a_bootstrap_of_subjects_does_not_serve_a_fit_with_clusters(tmp_path):
    fit = cox("f(x)", context={"f": np.tanh})
    fit.bootstrap(3, random_seed=0).save(path := tmp_path / "bootstrap.nc")
    with pytest.raises(lp.FormulaError, match="is not what it was"):
        lp.load_bootstrap(path, context={"f": np.arctan})
    bootstrap = lp.load_bootstrap(path, context={"f": np.tanh})
    assert fit.summary(bootstrap=bootstrap)["std_error"].item() == pytest.approx(bootstrap.standard_errors.item())
    clustered = cox("f(x)", SUBJECTS.eval("centre = id % 20"), context={"f": np.tanh}, cluster="centre")
    with pytest.raises(ValueError, match="differ in their clusters"):
        clustered.summary(bootstrap=bootstrap)
