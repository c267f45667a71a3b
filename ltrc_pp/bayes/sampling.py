"""Running NUTS on the PyMC model, and finishing its draws. PyMC is imported on first use."""

import logging
from collections.abc import Mapping
from contextlib import nullcontext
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

_WORST_R_HAT = 1.05
_SETTINGS = ("draws", "tune", "chains", "cores", "target_accept")  # which nutpie takes as `pm.sample` does
_WARNED_OF = ("initvals", "idata_kwargs")  # PyMC itself says so if nutpie ignores these
_HANDLED = ("max_treedepth", "nuts_sampler", "random_seed", "progressbar", "var_names", "compute_convergence_checks")


def sample(results: Results, model: Any, known: bool, options: Mapping[str, Any]) -> Any:
    """Run NUTS. `known` says whether the random effects have the model's own distribution."""
    fitted, options = results.fitted, dict(options)
    reasons = [*(each.no_density for each in fitted.design.baselines), "" if known else NEEDS_KNOWN_EFFECTS]
    lacking = next(filter(None, reasons), "")
    extras = dict(options.pop("idata_kwargs", None) or {})
    if extras.pop("log_likelihood", False) and lacking:
        raise ValueError(lacking)
    options = _with_defaults(options | ({"idata_kwargs": extras} if extras else {}))
    censored = any(marker.limits for marker in fitted.structure.markers)
    idata = _run(model, options, fitted.structure.has_own_code or censored)
    idata["posterior"].attrs[PROVENANCE] = Provenance.of(results).text
    idata["posterior"].attrs["random_effects_distribution"] = (
        fitted.structure.distribution.name if known else USERS_EFFECTS
    )
    if options["nuts_sampler"] == "nutpie" and options.get("compute_convergence_checks", True):
        _check_mixing(fitted, idata)  # PyMC only checks its own sampler
    if lacking:
        idata["posterior"].attrs["no_log_likelihood"] = lacking
    elif "var_names" not in options:
        _add_log_likelihood(results, idata, bool(options.get("progressbar", True)))
    return idata


def _with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """nutpie on every core, unless an option is one that only PyMC's own sampler heeds."""
    unheeded = compat.unheeded_by_nutpie(options)
    sampler = options.get("nuts_sampler") or ("pymc" if unheeded else "nutpie")
    if sampler == "nutpie" and (lost := [name for name in unheeded if name not in _WARNED_OF]):
        raise ValueError(f"nutpie does not heed `{lost[0]}`. Leave it out, or leave `nuts_sampler` to be chosen.")
    defaults: dict[str, Any] = {"chains": 4}
    if "step" not in options and "nuts" not in options:
        defaults["target_accept"] = 0.85
    if sampler == "nutpie":
        # A chain often waits for Python's interpreter lock, so two of them keep a core busier than one does.
        defaults |= {"draws": 1000, "tune": 200, "cores": 2 * available_threads()}
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & {"draws", "tune", "chains", "cores", "max_treedepth"}:
        require_count(name, given[name], 0 if name == "tune" and sampler != "nutpie" else 1)
    if not 0 < given.get("target_accept", 0.5) < 1:
        raise ValueError(f"`target_accept` is a probability, such as 0.9, not {given['target_accept']!r}.")
    return {**defaults, **given, "nuts_sampler": sampler}


def _run(model: Any, options: Mapping[str, Any], own_gradient: bool) -> Any:
    """Sample through JAX, or else leave it to `pm.sample`, whose compilers take a minute or more."""
    import pymc as pm

    if options["nuts_sampler"] == "nutpie" and set(options) <= {*_SETTINGS, *_HANDLED} and find_spec("jax"):
        from ltrc_pp.bayes import jax_nuts

        try:
            compiled = jax_nuts.compile_model(model, options.get("var_names"), own_gradient)
        except NotImplementedError as error:
            logging.getLogger("ltrc_pp").warning("Compiling with Numba, which takes a minute or more. %s", error)
        else:
            settings = {name: options[name] for name in _SETTINGS}
            settings |= {"maxdepth": options["max_treedepth"]} if "max_treedepth" in options else {}
            shown = bool(options.get("progressbar", True))
            return jax_nuts.run(model, compiled, options.get("random_seed"), shown, **settings)
    with nullcontext() if pytensor.config.floatX == "float64" else pytensor.config.change_flags(floatX="float64"):
        return pm.sample(model=model, **compat.with_tree_depth(options))


def _check_mixing(fitted: FittedModel, idata: Any) -> None:
    import arviz as az

    posterior, advice = compat.group(idata, "posterior"), "so the draws may not be from the posterior"
    if divergences := int(idata["sample_stats"]["diverging"].sum()):
        warn(
            f"The sampler had {counted(divergences, 'divergence')}, {advice}. Raise `target_accept`, or give tighter "
            "priors.",
            ConvergenceWarning,
        )
    names = [each.name for each in fitted.structure.table.variables if each.labels and each.name in posterior]
    if names and posterior.sizes["chain"] > 1:
        r_hat = az.rhat(posterior[names])
        if apart := [name for name in names if r_hat[name].max() > _WORST_R_HAT]:
            warn(
                f"R-hat is over {_WORST_R_HAT} for {some(apart)}, {advice}. Raise `tune` and `draws`.",
                ConvergenceWarning,
            )


def _add_log_likelihood(results: Results, idata: Any, progressbar: bool) -> None:
    """Give `idata` each subject's log-likelihood with b integrated out, as predicting a new subject requires."""
    import xarray as xr

    xs, posterior = posterior_xs(results.fitted, idata), compat.group(idata, "posterior")
    with one_blas_thread(), progress_bar("Log-likelihoods", len(xs), progressbar) as advance:
        objective = adapted(results.maximum.objective, np.mean(xs, axis=0))
        values = results.cohort.weights * [objective.by_subject(x) for x in counting(xs, advance)]
    values = values.reshape(posterior.sizes["chain"], -1, len(results.cohort))
    coords = {name: posterior.coords[name] for name in ("chain", "draw", "subject") if name in posterior.coords}
    compat.add_group(idata, "log_likelihood", xr.Dataset({"joint": (("chain", "draw", "subject"), values)}, coords))
