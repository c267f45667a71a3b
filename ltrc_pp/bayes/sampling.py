"""Running NUTS on the PyMC model, and finishing its draws. PyMC is imported on first use."""

import logging
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import pytensor

from ltrc_pp import compat
from ltrc_pp.bayes.draws import NEEDS_KNOWN_EFFECTS, PROVENANCE, USERS_EFFECTS, posterior_xs
from ltrc_pp.errors import ConvergenceWarning, counted, require_count, some, warn
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.provenance import Provenance
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.parallel.threads import available_threads, one_blas_thread
from ltrc_pp.progress import counting, progress_bar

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


def sample(results: Results, model: Any, known: bool, options: Mapping[str, Any]) -> Any:
    """Run NUTS. `known` says whether the random effects have the model's own distribution."""
    fitted = results.fitted
    why_no_log_likelihood = _why_no_log_likelihood(fitted, known)
    options = dict(options)
    idata_kwargs = dict(options.pop("idata_kwargs", None) or {})
    asks_for_log_likelihood = idata_kwargs.pop("log_likelihood", False)
    if asks_for_log_likelihood and why_no_log_likelihood:
        raise ValueError(why_no_log_likelihood)
    if idata_kwargs:
        options["idata_kwargs"] = idata_kwargs
    options = _with_defaults(options)

    is_censored = any(marker.limits for marker in fitted.structure.markers)
    idata = _run(model, options, pytensor_gradient=fitted.structure.has_own_code or is_censored)

    distribution = fitted.structure.distribution.name if known else USERS_EFFECTS
    idata["posterior"].attrs[PROVENANCE] = Provenance.of(results).text
    idata["posterior"].attrs["random_effects_distribution"] = distribution
    if options["nuts_sampler"] == "nutpie" and options.get("compute_convergence_checks", True):
        _check_mixing(fitted, idata)  # PyMC only checks its own sampler
    if why_no_log_likelihood:
        idata["posterior"].attrs["no_log_likelihood"] = why_no_log_likelihood
    elif "var_names" not in options:
        _add_log_likelihood(results, idata, progressbar=bool(options.get("progressbar", True)))
    return idata


def _why_no_log_likelihood(fitted: FittedModel, has_known_effects: bool) -> str:
    """The reason that the draws can have no log-likelihood per subject, or "" if they can."""
    for baseline in fitted.design.baselines:
        if baseline.no_density:
            return baseline.no_density
    return "" if has_known_effects else NEEDS_KNOWN_EFFECTS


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
    import xarray as xr

    xs = posterior_xs(results.fitted, idata)
    with one_blas_thread(), progress_bar("Log-likelihoods", len(xs), progressbar) as advance:
        objective = adapted(results.maximum.objective, np.mean(xs, axis=0))
        by_draw = [objective.by_subject(x) for x in counting(xs, advance)]
    posterior = compat.group(idata, "posterior")
    weighted = results.cohort.weights * by_draw
    by_chain = weighted.reshape(posterior.sizes["chain"], -1, len(results.cohort))
    dims = ("chain", "draw", "subject")
    coords = {dim: posterior.coords[dim] for dim in dims if dim in posterior.coords}
    compat.add_group(idata, "log_likelihood", xr.Dataset({"joint": (dims, by_chain)}, coords))
