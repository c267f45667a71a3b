"""Each built-in family against SciPy: its density, its tails, its moments and its draws."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import ALPHA, FAMILIES, SURV, assert_recovers, simulated

import ltrc_pp as lp
from ltrc_pp.bayes.pymc_markers import draw
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.models import families
from ltrc_pp.models.marker import MarkerModel

CONTINUOUS = list(FAMILIES)[:4]


def tensors(arguments):
    return {
        name: list(map(pt.as_tensor, np.array(own))) if np.ndim(own) else pt.as_tensor(np.float64(own))
        for name, own in arguments.items()
    }


def log_density(marker, arguments, y, m):
    inputs = [pt.dvector(), pt.dvector()]
    return interpret(inputs, [marker.log_density(*inputs, tensors(arguments))], False)(y, np.full(len(y), m))[0]


def test_no_family_is_left_untested():
    assert set(FAMILIES) == set(families.FAMILIES)


@pytest.mark.parametrize("m", [-2.0, 0.4, 2.5])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_density_and_moments_are_scipys(name, m):
    (arguments, known), marker = FAMILIES[name], MarkerModel(families.as_family(name), 1, 1)
    y = np.unique(known(m).ppf(np.linspace(1e-4, 1 - 1e-4, 200)))
    expected = known(m).logpdf(y) if name in CONTINUOUS else known(m).logpmf(y)
    np.testing.assert_allclose(log_density(marker, arguments, y, m), expected, rtol=1e-9)
    np.testing.assert_allclose(
        np.ravel(marker.moments(np.array([m]), arguments)), [known(m).mean(), known(m).var()], rtol=1e-9
    )
    assert marker.allows(y, arguments).all()


@pytest.mark.medium
@pytest.mark.parametrize("source", ["numpy", "pymc"])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_draws_follow_scipys_distribution(name, source):
    (arguments, known), marker = FAMILIES[name], MarkerModel(families.as_family(name), 1, 1)
    rng, m = np.random.default_rng(0), np.tile([-0.8, 1.2], 10_000)
    if source == "numpy":
        y = marker.draw(rng, m, arguments)
    else:
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            y = pm.draw(draw(marker, pt.as_tensor(m), tensors(arguments), m.shape), random_seed=1)

    def fit_of(shift):
        # A uniform place within each step of a discrete distribution function makes the ranks uniform.
        ends = [[known(m[i] + shift).cdf(y[i::2] - step) for i in (0, 1)] for step in (1e-12, 0)]
        return stats.kstest(rng.uniform(*np.reshape(ends, (2, -1))), "uniform").pvalue

    assert fit_of(0) > 0.001 > fit_of(0.15)


@pytest.mark.parametrize("m", [-4.0, -0.5, 0.0, 3.0])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_censored_value_has_the_chance_beyond_its_limit(name, m):
    (arguments, known), marker = FAMILIES[name], MarkerModel(families.as_family(name), 1, 1, ("lower", "upper"))
    limits, y = {"lower": 0.25, "upper": 0.75}, np.array([0.0, 0.25, 0.5, 0.75, 1.0])
    below, above = known(m).logcdf(0.25), known(m).logsf(0.75)
    np.testing.assert_allclose(
        log_density(marker, arguments | limits, y, m), [below, below, known(m).logpdf(0.5), above, above], atol=1e-10
    )


@pytest.mark.medium
@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_tails_derivatives_match_finite_differences_and_stay_finite_far_out(name):
    arguments, marker = FAMILIES[name][0], MarkerModel(families.as_family(name), 1, 1, ("lower", "upper"))
    point, y = pt.dvector(), pt.as_tensor(np.array([0.25, 0.5, 0.75]))
    own = {key: point[1 + place] for place, key in enumerate(arguments)} | {"lower": 0.25, "upper": 0.75}
    total = (marker.log_density(y, point[0], own) * np.array([1.0, 0.7, 0.4])).sum()
    function = interpret([point], [total, pt.grad(total, point)], False)
    for m in (-2.0, 0.25, 1.5):
        at = np.array([m, *arguments.values()])
        changes = [(function(at + step)[0] - function(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(at))]
        np.testing.assert_allclose(function(at)[1], changes, rtol=1e-6, atol=1e-8)
    assert all(np.isfinite(np.hstack(function(np.array([m, *arguments.values()])))).all() for m in (-40.0, 40.0))


def test_the_normal_tail_holds_where_its_probability_underflows():
    marker, y = MarkerModel(families.as_family("gaussian"), 1, 1, ("lower",)), np.zeros(1)
    for m in (29.0, 31.0, 300.0):
        assert log_density(marker, {"sigma": 1.0, "lower": 0.0}, y, m) == pytest.approx(stats.norm.logcdf(-m), abs=1e-5)


def test_a_censored_measurements_moments_are_those_of_the_clipped_normal():
    marker, m = MarkerModel(families.as_family("gaussian"), 1, 1, ("upper",)), np.array([-9.0, 0.0, 1.0])
    mean, variance = marker.moments(m, {"sigma": 1.0, "upper": 0.0})
    first, second = ([stats.norm(own).expect(lambda y, k=k: y**k, ub=0) for own in m] for k in (1, 2))
    np.testing.assert_allclose([mean, variance], [first, second - np.square(first)], atol=0.03)
    assert mean[0] == pytest.approx(-9, abs=1e-12) and variance[0] == pytest.approx(1, abs=1e-12)


@pytest.mark.medium
@pytest.mark.parametrize("name", list(FAMILIES)[1:])
def test_each_family_recovers_the_truth(name):
    arguments = FAMILIES[name][0]
    level = 0.3 * (name != "ordinal")
    marker = lp.datasets.Marker(lambda t, b, x: level + b[0] + 0.2 * t, 0.4, name, arguments)
    tables, left = simulated(marker, lambda t, m, x: 0.7 * m.value("y")), "p(y, 9)" if "trials" in arguments else "y"
    model = lp.JointModel(
        f"{left} ~ time + (1 | id)", SURV + "value(y)", **tables, family=name, likelihood="conditional"
    )
    truth = {f"y_{key}": own for key, own in arguments.items() if key != "trials"} | {"y_coef[Intercept]": level}
    if name == "ordinal":
        truth = {f"y_threshold[{k}|{k + 1}]": own for k, own in enumerate(arguments["threshold"])}
    assert_recovers(model.fit(progressbar=False), {ALPHA: 0.7, "y_coef[time]": 0.2} | truth)
