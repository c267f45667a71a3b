"""The PyMC model against EM's likelihood, over drawn combinations of features. Nothing here runs a sampler."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.polynomial.hermite_e import hermegauss
from pytensor.graph.replace import clone_replace
from scipy import special, stats
from support import (
    FAMILIES,
    assert_gradient_matches,
    class_tables,
    histories,
    history_tables,
    objective_of,
    small,
    small_tables,
    with_classes,
)

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.integration.adaptation import adapted


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


TERMS = [
    "value(y) + x",
    "area(y) + value(y):x",
    "value(y) + value(y):I(time > 2)",
    "bent(y)",
    "value(y, lag=0.5) * x",
    "area(y, window=1) + offset(0.3 * x)",
    "deviation(y) + x",
    "effect(y, 0) + effect(y, 0):x",
]
ASSOCIATIONS = {"bent": lambda value, time: pm.math.tanh(value) * (1 + time / 10)}
BASELINES = ["step", "spline", "weibull", "piecewise", "penalized_spline"]
MARKS = {5: ()} | dict.fromkeys((0, 1, 7, 10, 12, 16), pytest.mark.medium)  # the other seeds are slow


def draw_model(seed):
    """Each feature cycles at its own pace or is drawn, so that every one of them occurs within 17 seeds."""
    rng = np.random.default_rng(seed)
    family, censored = list(FAMILIES)[seed % 12], 12 <= seed < 16
    arguments, (competing, strata, weighted, offset) = FAMILIES[family][0], rng.random(4) < [0.5, 0.4, 0.25, 0.4]
    modelled = [name for name in arguments if name in ("sigma", "psi", "kappa")][: seed % 2 == 0]
    second = rng.choice(["z", "slope"]) if not modelled or seed % 4 else "parameter"
    varied = {"sigma": lambda t, b, x: 0.5 * np.exp(b[1]), "psi": lambda t, b, x: special.expit(1 + 3 * b[1])}
    arguments = arguments | ({modelled[0]: varied[modelled[0]]} if second == "parameter" else {})
    cohort = lp.datasets.simulate(
        90,
        markers={
            "y": Marker(lambda t, b, x: 0.3 + b[0] + (0.1 + 0.5 * b[1]) * t, 0.3, family, arguments),
            "z": Marker(lambda t, b, x: b[1], 0.3, parameters={"sigma": 0.3}),
        },
        causes={name: Cause(lambda t, m, x: 0.4 * m.value("y"), 0.2) for name in "ab"},
        random_cov=[[0.6, 0.1], [0.1, 0.3]],
        covariates=lambda rng, n: {"x": rng.normal(size=n), "site": np.arange(n) % 2, "w": rng.uniform(0.5, 2, n)},
        entry=lambda rng, n: rng.uniform(0, 1, n),
        end=4,
        random_seed=rng,
    )
    terms = TERMS[seed % 8] + " + strata(site)" * int(strata)
    terms += {"z": " + value(z)", "slope": " + slope(y, window=2)" * (seed % 4 == 0)}.get(second, "")
    terms += f" + value(y_{modelled[0]})" if second == "parameter" else ""
    lower, upper = cohort.visits["y"].quantile([0.15, 0.9])
    left = f"censored(y, {lower}, {upper})" if censored else "p(y, 9)" if "trials" in arguments else "y"
    random = rng.choice(["(time | id)", "(time || id)"]) if second == "slope" else "(1 | id)"
    longitudinal = [f"{left} ~ time + {random}" + " + offset(x / 10)" * int(offset)]
    longitudinal += ["z ~ 1 + (1 | id)"] * int(second == "z")
    longitudinal += [f"{name}(y) ~ " + ("1 + (1 | id)" if second == "parameter" else "time") for name in modelled]
    causes, exit = "ab"[: 1 + competing], "minimum(exit, 3.5)" if seed % 3 == 1 else "exit"
    return lp.JointModel(
        longitudinal,
        {name: f"Surv(entry, {exit}, (outcome == '{name}') & (exit <= {exit})) ~ {terms}" for name in causes},
        cohort.visits,
        cohort.subjects,
        time="time",
        family={"y": family},
        likelihood=["modified", "conditional", "adjusted", "conditional"][seed // 2 % 4],
        baseline={name: BASELINES[(seed + place * (seed % 3)) % 5] for place, name in enumerate(causes)},
        weights="w" if weighted else None,
        weight_type="frequency" if weighted else None,
        associations=ASSOCIATIONS if "bent" in terms else None,
        after_exit="keep",
    )


def evaluator(model, inputs, outputs):
    """A function of the model's variables in the user's units."""
    blanks = [model[name].type() for name in inputs]
    return interpret(blanks, clone_replace(outputs, dict(zip(map(model.__getitem__, inputs), blanks))), True)


def pymc_log_likelihood(model, fit, x):
    """The observed variables' and potentials' log-density at x, with u integrated out on a dense grid."""
    fitted = fit._fitted
    values, point = iter(fitted.report(x)), {}
    for variable in fitted.structure.table.variables:
        own = np.array([next(values) for _ in variable.labels])
        point[variable.name] = own if variable.dim else own[0]
    for index in fitted.jumps.causes:
        point[f"{fitted.cause_names[index]}_baseline"] = fitted.log_jumps(x)[fitted.jumps.cause == index]
    point["group_effects"] = fitted.group_effects(x)
    point["random_partial_corr"] = (point.pop("random_corr") + 1) / 2
    point = {name: value for name, value in point.items() if name in model.named_vars}
    onsets = [each for each in model.potentials if each.name.endswith("_onset")]
    potentials = [each for each in model.potentials if each not in onsets]
    terms = evaluator(model, point, potentials)(*point.values()) if potentials else []
    total = sum(terms)
    if not model.observed_RVs:
        return total
    densities = [pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False) for rv in model.observed_RVs]
    function = evaluator(model, [*point, "random_standardized"], densities + onsets)
    cohort, count = fit._results.cohort, len(fit.random_effects)
    owners = [
        cohort.visit_subject[~np.isnan(y)] for y in np.take(cohort.responses, fitted.design.formulas.measured, axis=0)
    ] + [np.arange(count)] * len(fitted.design.causes)

    def log_joint(u):
        terms = function(*point.values(), u)
        return sum(np.bincount(owner, term, count) for owner, term in zip(owners, terms)) + stats.norm.logpdf(u).sum(
            axis=1
        )

    # A wide grid finds each subject's posterior mean and covariance, and two more passes refine them.
    nodes, weights = hermegauss(15)
    grid, log_weights = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1).T, np.log(np.outer(weights, weights).ravel())
    centre, root = np.zeros((count, 2)), np.tile(0.6 * np.eye(2), (count, 1, 1))
    for _ in range(4):
        points = centre + np.einsum("njk,qk->qnj", root, grid)
        terms = np.array([log_joint(u) for u in points]) + (log_weights + (grid**2).sum(axis=1) / 2)[:, None]
        result = special.logsumexp(terms, axis=0) + np.linalg.slogdet(root)[1]
        mass = special.softmax(terms, axis=0)
        centre = np.einsum("qn,qnj->nj", mass, points)
        root = np.linalg.cholesky(
            np.einsum("qn,qnj,qnk->njk", mass, points - centre, points - centre) + 1e-3 * np.eye(2)
        )
    return total + result.sum()


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=MARKS.get(seed, pytest.mark.slow)) for seed in range(17)])
def test_any_combination_has_the_right_gradient_and_pymcs_density_and_predicts_alike_once_saved(seed, tmp_path):
    model, rng = draw_model(seed), np.random.default_rng(seed)
    fit = model.fit(progressbar=False)
    objective, x = objective_of(fit)
    x = x + rng.normal(0, 0.03, len(x))
    assert_gradient_matches(objective, x, rng)
    expected = (
        adapted(objective, x)(x)[0] - objective.layout.penalized(objective.scaling.theta(x))[0]
    ) * fit._results.cohort.weights.mean()
    assert abs(expected - fit.log_likelihood) > 0.1
    assert pymc_log_likelihood(model.to_pymc(), fit, x) == pytest.approx(expected, abs=0.02)
    fit.save(tmp_path / "fit.nc")
    loaded, ask = lp.load(tmp_path / "fit.nc", associations=ASSOCIATIONS), {"landmark": 1.5, "times": [3], "draws": 3}
    assert repr(loaded) == repr(fit)
    for method, more in (("predict_incidence", {}), ("predict_response", {"marker": "y"})):
        ours, theirs = (getattr(each, method)(**ask, **more).select_dtypes(float) for each in (fit, loaded))
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, equal_nan=False)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("recurrent", {"likelihood": "conditional"}),
        ("interval", {"baseline": {"illness": "weibull"}}),
        pytest.param("transitions", {"likelihood": "conditional"}, marks=pytest.mark.slow),
        pytest.param("interval", {"likelihood": "conditional", "weights": "w"}, marks=pytest.mark.slow),
        pytest.param("recurrent", {"weights": "w", "baseline": {"death": "spline"}}, marks=pytest.mark.slow),
    ],
)
def test_event_histories_have_pymcs_density(kind, changes):
    rows, rng = history_tables(kind)[1], np.random.default_rng(0)
    changes = changes | ({} if kind == "recurrent" else {"longitudinal": "y ~ time + (time | id)"})
    model = histories(kind, subjects=rows.assign(w=1 + rows["id"] % 3), **changes)
    objective, x = objective_of(fit := model.fit(progressbar=False))
    x = x + rng.normal(0, 0.03, len(x))
    assert_gradient_matches(objective, x, rng)
    expected = (
        adapted(objective, x)(x)[0] - objective.layout.penalized(objective.scaling.theta(x))[0]
    ) * fit._results.cohort.weights.mean()
    assert pymc_log_likelihood(model.to_pymc(), fit, x) == pytest.approx(expected, abs=0.02)


@pytest.mark.medium
@pytest.mark.parametrize(
    "changes", [{}, {"class_covariance": "free", "likelihood": "conditional", "baseline": "weibull", "weights": "w"}]
)
def test_latent_classes_are_summed_out_and_chains_start_at_the_fit(changes):
    subjects = class_tables()["subjects"].eval("w = 1 + id % 3")
    model = with_classes(subjects=subjects, **changes)
    (objective, x), built = objective_of(fit := model.fit(progressbar=False)), model.to_pymc()
    np.testing.assert_allclose(
        built.rvs_to_initial_values[built["y_coef"]], fit.params.filter(like="y_coef"), atol=1e-6
    )
    x = x + np.random.default_rng(0).normal(0, 0.03, len(x))
    expected = adapted(objective, x)(x)[0] * fit._results.cohort.weights.mean()
    assert pymc_log_likelihood(built, fit, x) == pytest.approx(expected, abs=0.02)


def test_the_samplers_coordinates_invert_and_carry_their_jacobian():
    model = small(
        *small_tables(12), longitudinal="y ~ time + (time | id)", survival="Surv(entry, exit, event) ~ x"
    ).to_pymc()
    variable, rng = model["random_standardized"], np.random.default_rng(0)
    transform, value = model.rvs_to_transforms[variable], variable.type()
    backward = transform.backward(value, *variable.owner.inputs)
    outputs = [
        backward,
        transform.forward(backward, *variable.owner.inputs),
        transform.log_jac_det(value, *variable.owner.inputs),
    ]
    point = {
        "y_coef": np.array([1, 0.3]),
        "y_sigma": np.array(0.4),
        "random_sd": np.array([0.8, 0.3]),
        "random_partial_corr": np.array([0.7]),
    }
    blanks = {model[name]: model[name].type() for name in point}
    function = interpret([value, *blanks.values()], clone_replace(outputs, blanks), True)
    start = rng.normal(size=(12, 2))
    image, returned, log_determinant = function(start, *point.values())
    columns = [function(start + step, *point.values())[0] - image for step in np.eye(2)]
    np.testing.assert_allclose(returned, start)
    np.testing.assert_allclose(log_determinant.sum(axis=1), np.linalg.slogdet(np.stack(columns, axis=2))[1])


def test_priors_are_printed_and_replaced_by_name_or_by_label():
    model = small()
    assert "y_sigma ~ HalfNormal(sigma=" in repr(model) and set(model.priors) <= set(model.to_pymc().named_vars)
    priors = {
        "y_sigma": pm.Uniform.dist(3, 4),
        "hazard_coef[x]": pm.Normal.dist(7, 0.01),
        "y_coef": pm.Normal.dist([5, -5], 0.01),
    }
    built = model.to_pymc(priors)
    sigma, hazard, coefs = pm.draw([built["y_sigma"], built["hazard_coef"], built["y_coef"]], random_seed=0)
    assert 3 < sigma < 4 and built.coords["hazard_term"] == ("value(y)", "x", "arm[T.drug]")
    np.testing.assert_allclose([hazard[1], *coefs], [7, 5, -5], atol=0.05)
    with pytest.raises(ValueError, match="Did you mean 'y_sigma'"):
        model.to_pymc({"y_sigm": pm.HalfNormal.dist()})
    with pytest.raises(TypeError, match="must be a distribution"):
        model.to_pymc({"y_sigma": 2.0})


def test_the_prior_on_three_correlations_is_lkj():
    built = small(longitudinal="y ~ time + (1 + time + I(time**2) | id)").to_pymc({"random_corr": 2})
    draws = pm.draw(built["random_corr"], 3000, random_seed=0)
    for column in draws.T:  # each is Beta(η − 1 + d/2) on (−1, 1)
        assert stats.kstest(column, stats.beta(2.5, 2.5, loc=-1, scale=2).cdf).pvalue > 0.001


def test_prior_predictive_draws_follow_the_stated_model():
    tight = {
        "y_coef": pm.Normal.dist([2, 0], 1e-6),
        "y_sigma": pm.Normal.dist(0.6, 1e-6),
        "random_sd": pm.Normal.dist(0.8, 1e-6),
    }
    with small().to_pymc(tight), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        draws = pm.sample_prior_predictive(100, random_seed=0)["prior_predictive"]["y"].values
    np.testing.assert_allclose([draws.mean(), draws.std()], [2, 1], atol=0.04)


def test_own_random_effects_are_refused_where_normal_ones_are_integrated_over():
    with pytest.raises(ValueError, match="cannot be combined"):
        small(likelihood="conditional").to_pymc(random_effects=lambda: pm.StudentT.dist(4))
    with pytest.raises(ValueError, match="needs a prior for 'random_nu'"):
        small().to_pymc(random_effects=lambda nu: pm.StudentT.dist(nu))
