"""Draws as ArviZ objects, with attributes that say what they are."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import PROVENANCE, group_variable, jump_variable
from ltrc_pp.design.design import CauseDesign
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

# The number of chains in which a fit's draws of the random effects are made.
_CHAINS = 4
# The memory that is allowed for each number that is drawn: two copies in double precision.
_BYTES_PER_VALUE = 16.0


def effects_to_arviz(results: Results, draws: int, seed: int | None) -> Any:
    """Approximate draws of the parameters, and each subject's random effects at the estimates, with the data."""
    import xarray as xr

    fitted = results.fitted
    subjects = len(results.cohort)
    memory = _BYTES_PER_VALUE * _CHAINS * draws * (subjects * fitted.structure.effects + fitted.scaling.size)
    require_memory(memory, f"{_CHAINS} × {draws} draws for {subjects:,} subjects", "Ask for fewer `draws`.")
    rng = np.random.default_rng(seed)
    effects = _draws_of_effects(results, draws, rng)
    parameters = _draws_of_parameters(results, _CHAINS * draws, rng)

    variables = [*fitted.structure.table.variables, group_variable(fitted.design)]
    arrays, coords = _in_chains(variables, parameters, chains=_CHAINS)
    arrays = {name: (dims, values, {"kind_of_draws": "approximate"}) for name, (dims, values) in arrays.items()}
    ids = np.array(results.cohort.ids.tolist())
    if fitted.design.random_names:
        coords["subject"] = ids
        coords["random_effect"] = fitted.design.random_names
        arrays["random_effects"] = (("chain", "draw", "subject", "random_effect"), effects)
    attrs = _attributes(
        fitted,
        kind="conditional posterior",
        description=(
            "The parameters are approximate draws, from the normal distribution of their estimates, with no prior. The "
            "random effects are posterior draws with all parameters held at their estimates."
        ),
    )
    attrs["parameters"] = "approximate"
    attrs["random_effects_distribution"] = fitted.structure.distribution.name
    attrs[PROVENANCE] = Provenance.of(results).text
    groups = {"posterior": xr.Dataset(arrays, coords, attrs), **_data_groups(results, ids)}
    return compat.arviz_object(groups, attrs)


def _draws_of_effects(results: Results, draws: int, rng: np.random.Generator) -> Array:
    """Draws from each subject's posterior of b at the estimates: (chains, draws, subjects, q)."""
    maximum = results.maximum
    chains = []
    with one_blas_thread(), progress_bar("Drawing", _CHAINS * draws, results.progressbar) as advance:
        objective = maximum.quadrature
        for _ in range(_CHAINS):
            chain = counting(draw_effects(objective, [maximum.x] * draws, rng), advance)
            chains.append([effects[units, : results.fitted.structure.effects] for units, effects in chain])
    return np.array(chains)


def _draws_of_parameters(results: Results, count: int, rng: np.random.Generator) -> Array:
    """Draws from the estimates' normal distribution, as they are reported and with the groups' effects: (count, ·)."""
    fitted = results.fitted
    covariance = results.scaled_covariance(results.default_kind)
    root = replace(results.information, covariance=covariance).root
    steps = rng.standard_normal((count, fitted.scaling.size)) @ root.T
    reported = []
    for step in steps:
        x = fitted.with_drawn_groups(fitted.x + results.information.with_jumps(step), rng)
        reported.append(np.append(fitted.report(x), fitted.group_effects(x)))
    return np.array(reported)


def _data_groups(results: Results, ids: Array) -> dict[str, Any]:
    """ArviZ's groups for the data: the events and measurements, and the times and weights that go with them."""
    import xarray as xr

    cohort = results.cohort
    design = results.fitted.design
    observed = {}
    constant = {
        "entry": ("subject", cohort.entry),
        "exit": ("subject", cohort.exit),
        "weight": ("subject", cohort.weights),
    }
    names = observed_names(design, results.fitted.structure.table)
    seen = cohort.seen_states
    if seen is None:
        for cause, process in zip(design.formulas.causes, cohort.processes):
            observed[f"{stems(design)[cause.name]}_event"] = ("subject", process.counts(len(cohort)))
    else:
        name = unused("state", names.values())
        observed[name] = ("examination", np.array(design.formulas.diagram.codes)[seen.code])
        constant[f"{name}_time"] = ("examination", seen.time)
        constant[f"{name}_subject"] = ("examination", ids[seen.subject])
    for index, name in names.items():
        response = cohort.responses[index]
        is_measured = ~np.isnan(response)
        dim = f"{name}_visit"
        observed[name] = (dim, response[is_measured])
        constant[f"{name}_time"] = (dim, cohort.visit_time[is_measured])
        constant[f"{name}_subject"] = (dim, ids[cohort.visit_subject[is_measured]])
        if cohort.visit_part is not None and design.formulas.is_measured_by_part(index):
            constant[f"{name}_part"] = (dim, cohort.visit_part[is_measured])
    return {
        "observed_data": xr.Dataset(observed, {"subject": ids}),
        "constant_data": xr.Dataset(constant, {"subject": ids}),
    }


def bootstrap_to_arviz(fitted: FittedModel, draws: Array, curves: Mapping[tuple[int, int], tuple[Array, Array]]) -> Any:
    """Bootstrap estimates as one chain. `curves` holds the times and draws of Λ by cause and stratum."""
    import xarray as xr

    arrays, coords = _in_chains(fitted.structure.table.variables, draws)
    for (cause, stratum), (times, values) in curves.items():
        name = unused(_cumulative_hazard_name(fitted.design.causes[cause], stratum), taken=[*arrays, *coords])
        arrays[name] = (("chain", "draw", f"{name}_time"), values[None])
        coords[f"{name}_time"] = times
    attrs = _attributes(
        fitted,
        kind="bootstrap",
        description=(
            "Maximum-likelihood estimates from bootstrap resamples of the subjects. They are not posterior draws, and "
            "stand in the posterior group only so that ArviZ's functions find them. R-hat and ESS do not apply."
        ),
    )
    return compat.arviz_object({"posterior": xr.Dataset(arrays, coords, attrs)}, attrs)


def _cumulative_hazard_name(cause: CauseDesign, stratum: int) -> str:
    """Such as `death_cumulative_hazard_male`, less the cause or the stratum if it has no name of its own."""
    cause_name = "" if cause.formula.name == "hazard" else cause.formula.name
    words = (cause_name, "cumulative_hazard", cause.strata[stratum])
    return "_".join(word for word in words if word)


def posterior_to_arviz(
    results: Results, fitted: FittedModel, xs: Sequence[Array], diagnostics: Mapping[str, float]
) -> Any:
    """Importance-sampled draws as one chain, with the variables that MCMC has, less the random effects.

    They are for `results`, and in the coordinates of `fitted`, the posterior mode.
    """
    import xarray as xr

    jumps = [jump_variable(fitted.design, fitted.grid, cause) for cause in fitted.jumps.causes]
    variables = [*fitted.structure.table.variables, *jumps, group_variable(fitted.design)]
    draws = [np.concatenate([fitted.report(x), fitted.log_jumps(x), fitted.group_effects(x)]) for x in xs]
    arrays, coords = _in_chains(variables, np.array(draws))
    attrs = {"random_effects_distribution": fitted.structure.distribution.name, **diagnostics}
    attrs |= _attributes(
        fitted,
        kind="approximate posterior",
        description=(
            "Draws from the normal approximation at the posterior mode, resampled by Pareto-smoothed importance "
            "weights. They are not from MCMC: judge them by pareto_k and importance_ess, and not by R-hat."
        ),
    )
    attrs[PROVENANCE] = Provenance.of(results).text
    return compat.arviz_object({"posterior": xr.Dataset(arrays, coords, attrs)}, attrs)


def _in_chains(variables: Sequence[Variable], draws: Array, chains: int = 1) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the coordinates that xarray takes, for some variables' draws side by side: (draws, labels)."""
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(len(draws) // chains)}
    arrays: dict[str, Any] = {}
    variables = [variable for variable in variables if variable.labels]
    ends = np.cumsum([len(variable.labels) for variable in variables])
    for variable, values in zip(variables, np.hsplit(draws, ends)):
        if variable.dim is None:
            arrays[variable.name] = (("chain", "draw"), values.reshape(chains, -1))
        else:
            arrays[variable.name] = (("chain", "draw", variable.dim), values.reshape(chains, -1, values.shape[1]))
            coords[variable.dim] = list(variable.terms)
    return arrays, coords


def _attributes(fitted: FittedModel, kind: str, description: str) -> dict[str, str]:
    """The attributes that all of these draws have."""
    return {
        "inference_library": "ltrc-pp",
        "inference_library_version": __version__,
        "likelihood": fitted.truncation.name,
        "kind_of_draws": kind,
        "description": description,
    }
