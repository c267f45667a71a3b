"""Running NUTS on the PyMC model, and finishing its draws. PyMC is imported on first use."""

import json
import logging
from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor

from ltrc_pp import compat
from ltrc_pp.bayes import log_likelihoods, log_priors
from ltrc_pp.bayes.draws import HYPERPARAMETERS, PROVENANCE, USERS_EFFECTS, posterior_xs, values_of
from ltrc_pp.bayes.priors import smooth_sd
from ltrc_pp.errors import ConvergenceWarning, counted, require_count, some, warn
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.provenance import Provenance
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.parallel.threads import available_threads, one_blas_thread

if TYPE_CHECKING:
    from ltrc_pp.bayes.pymc_model import Built

# Above this R-hat, the user is warned that the chains disagree.
_WORST_R_HAT = 1.05
# The options that nutpie takes as `pm.sample` does.
_NUTPIE_SETTINGS = ("draws", "tune", "chains", "cores", "target_accept")
# The other options that are heeded when sampling through JAX.
_HEEDED_HERE = (
    "max_treedepth",
    "nuts_sampler",
    "random_seed",
    "progressbar",
    "var_names",
    "compute_convergence_checks",
)
# The options of which PyMC itself says that nutpie ignores them.
_WARNED_OF = ("initvals", "idata_kwargs")
# The options that are whole numbers.
_COUNTS = ("draws", "tune", "chains", "cores", "max_treedepth")


def sample(results: Results, built: "Built", known: bool, options: Mapping[str, Any]) -> Any:
    """Run NUTS. `known` says whether the random effects have the model's own distribution."""
    fitted = results.fitted
    why_no_log_likelihood = log_likelihoods.why_none(fitted, known)
    options = dict(options)
    idata_kwargs = dict(options.pop("idata_kwargs", None) or {})
    asks_for_log_likelihood = idata_kwargs.pop("log_likelihood", False)
    if asks_for_log_likelihood and why_no_log_likelihood:
        raise ValueError(why_no_log_likelihood)
    idata_kwargs.pop("log_prior", None)  # PyMC's would hold the random effects, and the sampler's coordinates
    if idata_kwargs:
        options["idata_kwargs"] = idata_kwargs
    options = _with_defaults(options)

    is_censored = any(marker.limits for marker in fitted.structure.markers)
    built.set_starts()
    model = built.naming(options.get("var_names", ()))
    idata = _run(model, options, pytensor_gradient=fitted.structure.has_own_code or is_censored)

    distribution = fitted.structure.distribution.name if known else USERS_EFFECTS
    idata["posterior"].attrs[PROVENANCE] = Provenance.of(results).text
    idata["posterior"].attrs["random_effects_distribution"] = distribution
    idata["posterior"].attrs["likelihood"] = fitted.likelihood
    of_priors = [part.name for parts in built.priors.added.values() for part in parts]
    idata["posterior"].attrs[HYPERPARAMETERS] = json.dumps(of_priors)
    if options["nuts_sampler"] == "nutpie" and options.get("compute_convergence_checks", True):
        _check_mixing(fitted, idata)  # PyMC only checks its own sampler
    if why_no_log_likelihood:
        idata["posterior"].attrs["no_log_likelihood"] = why_no_log_likelihood
    elif "var_names" not in options:
        _add_log_likelihood(results, idata, progressbar=bool(options.get("progressbar", True)))
    if "var_names" not in options:
        _add_log_prior(results, built, idata)
    return idata


def _with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """The checked options of `pm.sample`, with the defaults for any that are left out or None."""
    sampler = _choose_sampler(options)
    defaults: dict[str, Any] = {"chains": 4}
    if "step" not in options and "nuts" not in options:
        defaults["target_accept"] = 0.85
    if sampler == "nutpie":
        # A chain often waits for Python's interpreter lock, so two of them keep a core busier than one does.
        defaults |= {"draws": 1000, "tune": 200, "cores": 2 * available_threads()}
    given = {name: value for name, value in options.items() if value is not None}
    for name in _COUNTS:
        if name in given:
            least = 0 if name == "tune" and sampler != "nutpie" else 1
            require_count(name, given[name], least)
    if "target_accept" in given and not 0 < given["target_accept"] < 1:
        raise ValueError(f"`target_accept` is a probability, such as 0.9, not {given['target_accept']!r}.")
    return {**defaults, **given, "nuts_sampler": sampler}


def _choose_sampler(options: Mapping[str, Any]) -> str:
    """The sampler that is asked for, or else nutpie, unless an option is one that only PyMC's own sampler heeds."""
    unheeded = compat.unheeded_by_nutpie(options)
    sampler = options.get("nuts_sampler")
    if not sampler:
        return "pymc" if unheeded else "nutpie"
    lost_in_silence = [name for name in unheeded if name not in _WARNED_OF]
    if sampler == "nutpie" and lost_in_silence:
        raise ValueError(
            f"nutpie does not heed `{lost_in_silence[0]}`. Leave it out, or leave `nuts_sampler` to be chosen."
        )
    return str(sampler)


def _run(model: Any, options: Mapping[str, Any], pytensor_gradient: bool) -> Any:
    """Sample through JAX, or else leave it to `pm.sample`, whose compilers take a minute or more."""
    suits_jax = options["nuts_sampler"] == "nutpie" and set(options) <= {*_NUTPIE_SETTINGS, *_HEEDED_HERE}
    if not suits_jax or not find_spec("jax"):
        return _run_in_pymc(model, options)

    from ltrc_pp.bayes import jax_nuts

    try:
        compiled = jax_nuts.compile_model(model, options.get("var_names"), pytensor_gradient)
    except NotImplementedError as error:
        logging.getLogger("ltrc_pp").warning("Compiling with Numba, which takes a minute or more. %s", error)
        return _run_in_pymc(model, options)
    settings = {name: options[name] for name in _NUTPIE_SETTINGS}
    if "max_treedepth" in options:
        settings["maxdepth"] = options["max_treedepth"]
    progressbar = bool(options.get("progressbar", True))
    return jax_nuts.run(model, compiled, random_seed=options.get("random_seed"), progressbar=progressbar, **settings)


def _run_in_pymc(model: Any, options: Mapping[str, Any]) -> Any:
    """`pm.sample`, in double precision."""
    import pymc as pm

    options = compat.with_tree_depth(options)
    if pytensor.config.floatX == "float64":
        return pm.sample(model=model, **options)
    with pytensor.config.change_flags(floatX="float64"):
        return pm.sample(model=model, **options)


def _check_mixing(fitted: FittedModel, idata: Any) -> None:
    """Warn of divergences, and of chains that disagree."""
    import arviz as az

    consequence = "so the draws may not be from the posterior"
    divergences = int(idata["sample_stats"]["diverging"].sum())
    if divergences:
        warn(
            f"The sampler had {counted(divergences, 'divergence')}, {consequence}. Raise `target_accept`, or give "
            "tighter priors.",
            ConvergenceWarning,
        )
    posterior = compat.group(idata, "posterior")
    variables = fitted.structure.table.variables
    names = [variable.name for variable in variables if variable.labels and variable.name in posterior]
    if not names or posterior.sizes["chain"] == 1:
        return
    r_hat = az.rhat(posterior[names])
    unmixed = [name for name in names if r_hat[name].max() > _WORST_R_HAT]
    if unmixed:
        warn(
            f"R-hat is over {_WORST_R_HAT} for {some(unmixed)}, {consequence}. Raise `tune` and `draws`.",
            ConvergenceWarning,
        )


def _add_log_likelihood(results: Results, idata: Any, progressbar: bool) -> None:
    """Give `idata` each subject's log-likelihood with b integrated out, as predicting a new subject requires."""
    xs = posterior_xs(results.fitted, idata)
    # A few rows with frequency weights are quick to sample, and may stand for millions.
    why_too_many = log_likelihoods.why_too_many(results.cohort, len(xs))
    if why_too_many and results.cohort.is_weighted:
        idata["posterior"].attrs["no_log_likelihood"] = why_too_many
        return
    with one_blas_thread():
        objective = adapted(results.maximum.objective, np.mean(xs, axis=0))
    by_draw = log_likelihoods.at_draws(objective.by_subject, xs, progressbar)
    group = log_likelihoods.as_group(results.cohort, by_draw, compat.group(idata, "posterior"))
    compat.add_group(idata, "log_likelihood", group)


def _add_log_prior(results: Results, built: "Built", idata: Any) -> None:
    """Give `idata` the log-density of each variable's prior, or of the top level of a hierarchical one."""
    from ltrc_pp.bayes.pymc_hierarchy import users_log_priors

    study = results.study
    posterior = compat.group(idata, "posterior")
    values = values_of(study.structure.table.variables, posterior)
    by_variable = log_priors.of_defaults(study, built.priors, values, values_of([smooth_sd(study)], posterior))
    for name, density in users_log_priors(built.model, built.priors.added, posterior).items():
        by_variable[name] = by_variable.get(name, 0.0) + density
    compat.add_group(idata, "log_prior", log_priors.as_group(by_variable, posterior))
