"""Draws as ArviZ objects, with attributes that say what they are."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import PROVENANCE, group_variable, jump_variable
from ltrc_pp.errors import require_memory
from ltrc_pp.inference.effects import draw_effects
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.provenance import Provenance
from ltrc_pp.inference.results import Results
from ltrc_pp.models.names import observed_names, stems, unused
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.progress import counting, progress_bar
from ltrc_pp.version import __version__

_CHAINS = 4


def effects_to_arviz(results: Results, draws: int, seed: int | None) -> Any:
    """Approximate draws of the parameters, and each subject's random effects at the estimates, with the data."""
    import xarray as xr

    fitted, maximum = results.fitted, results.maximum
    cohort, design, rng = results.cohort, fitted.design, np.random.default_rng(seed)
    size = 16.0 * _CHAINS * draws * (len(cohort) * fitted.structure.effects + fitted.scaling.size)
    require_memory(size, f"{_CHAINS} × {draws} draws for {len(cohort):,} subjects", "Ask for fewer `draws`.")
    with one_blas_thread(), progress_bar("Drawing", _CHAINS * draws, results.progressbar) as advance:
        objective = maximum.quadrature
        chains = (counting(draw_effects(objective, [maximum.x] * draws, rng), advance) for _ in range(_CHAINS))
        values = [[effects[units] for units, effects in chain] for chain in chains]
    ids = np.array(cohort.ids.tolist())
    observed = {
        f"{stems(design)[cause.name]}_event": ("subject", process.counts(len(cohort)))
        for cause, process in zip(design.formulas.causes, cohort.processes)
    }
    constant = {
        "entry": ("subject", cohort.entry),
        "exit": ("subject", cohort.exit),
        "weight": ("subject", cohort.weights),
    }
    for index, name in observed_names(design, fitted.structure.table).items():
        seen, dim = ~np.isnan(response := cohort.responses[index]), f"{name}_visit"
        observed[name] = dim, response[seen]
        constant[f"{name}_time"] = dim, cohort.visit_time[seen]
        constant[f"{name}_subject"] = dim, ids[cohort.visit_subject[seen]]
    attrs = _attributes(
        fitted,
        "conditional posterior",
        "The parameters are approximate draws, from the normal distribution of their estimates, with no prior. The "
        "random effects are posterior draws with all parameters held at their estimates.",
    )
    attrs |= {"parameters": "approximate", "random_effects_distribution": fitted.structure.distribution.name}
    attrs[PROVENANCE] = Provenance.of(results).text
    root = replace(results.information, covariance=results.scaled_covariance(results.default_kind)).root
    moves = rng.standard_normal((_CHAINS * draws, fitted.scaling.size)) @ root.T
    xs = (fitted.with_drawn_groups(fitted.x + results.information.with_jumps(move), rng) for move in moves)
    reported = np.array([np.append(fitted.report(x), fitted.group_effects(x)) for x in xs])
    arrays, coords = _in_chains([*fitted.structure.table.variables, group_variable(design)], reported, _CHAINS)
    arrays = {name: (*own, {"kind_of_draws": "approximate"}) for name, own in arrays.items()}
    if design.random_names:
        coords |= {"subject": ids, "random_effect": design.random_names}
        arrays["random_effects"] = ("chain", "draw", "subject", "random_effect"), np.array(values)
    groups = {
        "posterior": xr.Dataset(arrays, coords, attrs),
        "observed_data": xr.Dataset(observed, {"subject": ids}),
        "constant_data": xr.Dataset(constant, {"subject": ids}),
    }
    return compat.arviz_object(groups, attrs)


def bootstrap_to_arviz(fitted: FittedModel, draws: Array, curves: Mapping[tuple[int, int], tuple[Array, Array]]) -> Any:
    """Bootstrap estimates as one chain. `curves` holds the times and draws of Λ by cause and stratum."""
    import xarray as xr

    arrays, coords = _in_chains(fitted.structure.table.variables, draws)
    for (cause, stratum), (times, values) in curves.items():
        own = fitted.design.causes[cause]
        words = ["" if own.formula.name == "hazard" else own.formula.name, "cumulative_hazard", own.strata[stratum]]
        name = unused("_".join(filter(None, words)), [*arrays, *coords])
        arrays[name], coords[f"{name}_time"] = (("chain", "draw", f"{name}_time"), values[None]), times
    attrs = _attributes(
        fitted,
        "bootstrap",
        "Maximum-likelihood estimates from bootstrap resamples of the subjects. They are not posterior draws, and "
        "stand in the posterior group only so that ArviZ's functions find them. R-hat and ESS do not apply.",
    )
    return compat.arviz_object({"posterior": xr.Dataset(arrays, coords, attrs)}, attrs)


def posterior_to_arviz(
    results: Results, fitted: FittedModel, xs: Sequence[Array], diagnostics: Mapping[str, float]
) -> Any:
    """Importance-sampled draws as one chain, with the variables that MCMC has, less the random effects.

    They are for `results`, and in the coordinates of `fitted`, the posterior mode.
    """
    import xarray as xr

    jumps = [jump_variable(fitted.design, fitted.grid, cause) for cause in fitted.jumps.causes]
    draws = np.array([np.concatenate([fitted.report(x), fitted.log_jumps(x), fitted.group_effects(x)]) for x in xs])
    arrays, coords = _in_chains([*fitted.structure.table.variables, *jumps, group_variable(fitted.design)], draws)
    attrs = {"random_effects_distribution": fitted.structure.distribution.name, **diagnostics} | _attributes(
        fitted,
        "approximate posterior",
        "Draws from the normal approximation at the posterior mode, resampled by Pareto-smoothed importance weights. "
        "They are not from MCMC: judge them by pareto_k and importance_ess, and not by R-hat.",
    )
    attrs[PROVENANCE] = Provenance.of(results).text
    return compat.arviz_object({"posterior": xr.Dataset(arrays, coords, attrs)}, attrs)


def _in_chains(named: Sequence[Variable], draws: Array, chains: int = 1) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and coordinates of draws, (draws, labels), of some variables."""
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(len(draws) // chains)}
    arrays: dict[str, Any] = {}
    named = [variable for variable in named if variable.labels]
    for variable, values in zip(named, np.hsplit(draws, np.cumsum([len(each.labels) for each in named]))):
        if variable.dim is None:
            arrays[variable.name] = ("chain", "draw"), values.reshape(chains, -1)
        else:
            arrays[variable.name] = ("chain", "draw", variable.dim), values.reshape(chains, -1, values.shape[1])
            coords[variable.dim] = list(variable.terms)
    return arrays, coords


def _attributes(fitted: FittedModel, kind: str, description: str) -> dict[str, str]:
    return {
        "inference_library": "ltrc-pp",
        "inference_library_version": __version__,
        "likelihood": fitted.truncation.name,
        "kind_of_draws": kind,
        "description": description,
    }
