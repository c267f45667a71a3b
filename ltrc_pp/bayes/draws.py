"""Reading posterior draws back as parameters of the fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ltrc_pp import compat
from ltrc_pp.arrays import Array
from ltrc_pp.design.design import Design
from ltrc_pp.design.rows import Grid
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.provenance import Provenance
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.uncertainty import Posterior
from ltrc_pp.models.names import stems
from ltrc_pp.models.parameters.base import Variable

# The attribute that holds the draws' `Provenance`.
PROVENANCE = "drawn_from"
# The one that lists, as JSON, the variables that a user's priors have added.
HYPERPARAMETERS = "prior_variables"
# What the draws call a distribution of the random effects that `sample` was given as a function.
USERS_EFFECTS = "user's own"
NEEDS_KNOWN_EFFECTS = (
    "Predictions and the log-likelihood per subject integrate over normal random effects, so they are not available "
    "with a function for `random_effects`. They are with JointModel(..., random_effects='student_t'), or with an "
    "lp.RandomEffects of your own there."
)


def jump_variable(design: Design, grid: Grid, cause: int) -> Variable:
    """A step baseline's log-jumps, labelled by their times. Several at one time are numbered."""
    jumps = grid.jumps(design)
    rows = jumps.cause == cause
    labels = jumps.time[rows].tolist()
    if (jumps.tied[rows] > 1).any():
        distinct_time = grid.steps(design).tied_jumps.time[rows]
        first_at_time = np.searchsorted(distinct_time, distinct_time)
        numbers = np.arange(len(distinct_time)) - first_at_time + 1
        labels = [f"{time} ({number})" for time, number in zip(labels, numbers)]
    strata = design.causes[cause].strata
    if strata != ("",):
        labels = [f"{strata[stratum]}: {label}" for stratum, label in zip(jumps.stratum[rows], labels)]
    stem = stems(design)[design.formulas.causes[cause].name]
    return Variable(f"{stem}_baseline", role="baseline", dim=f"{stem}_time", terms=tuple(labels))


def group_variable(design: Design) -> Variable:
    """Each group's effects."""
    return Variable("group_effects", role="effects", dim="group_effect", terms=tuple(design.groups.labels))


def posterior_values(results: Results, idata: Any) -> Array:
    """The reported parameters at each draw: (draws, parameters)."""
    values = values_of(results.fitted.structure.table.variables, compat.group(idata, "posterior"))
    _require_same_model(results, idata)
    return values


def require_draws_of(results: Results, idata: Any) -> None:
    """Refuse all but draws of a fit's own model and likelihood. They may have a function's random effects."""
    attrs = _attributes_of(idata)
    if attrs.get("random_effects_distribution") != USERS_EFFECTS:
        _require_same_effects(results.fitted, idata)
    likelihood = results.fitted.likelihood
    if attrs.get("likelihood", likelihood) != likelihood:
        raise ValueError(f"The draws are under the {attrs['likelihood']} likelihood, and the fit the {likelihood} one.")
    posterior_values(results, idata)


def posterior_of(results: Results, idata: Any) -> Posterior:
    """Posterior draws in the fit's own coordinates."""
    _require_same_effects(results.fitted, idata)
    posterior = _in_coordinates(results.fitted, idata)
    _require_same_model(results, idata)
    return posterior


def posterior_xs(fitted: FittedModel, idata: Any) -> list[Array]:
    """The x of every draw, with no check of the model that they are of."""
    posterior = _in_coordinates(fitted, idata)
    return [posterior.x_of(index) for index in range(posterior.count)]


def _attributes_of(idata: Any) -> Mapping[str, Any]:
    """Those of the `posterior` group of what must be posterior draws."""
    try:
        attrs = idata["posterior"].attrs
    except (AttributeError, LookupError, TypeError) as error:
        raise TypeError("`posterior` takes the result of model.sample() or fit.posterior().") from error
    if attrs.get("kind_of_draws") == "bootstrap":
        raise ValueError("These draws are a bootstrap's. Pass the bootstrap itself, as `bootstrap`.")
    return dict(attrs)


def _require_same_effects(fitted: FittedModel, idata: Any) -> None:
    """Refuse draws under another distribution of the random effects than the one that the fit integrates over."""
    attrs = _attributes_of(idata)
    of_fit = fitted.structure.distribution.name
    of_draws = attrs.get("random_effects_distribution", of_fit)
    if of_draws == USERS_EFFECTS:
        raise ValueError(NEEDS_KNOWN_EFFECTS)
    if of_draws != of_fit:
        raise ValueError(
            f"The draws have {of_draws} random effects, and the fit has {of_fit} ones. Use one model for both."
        )


def _require_same_model(results: Results, idata: Any) -> None:
    """Refuse draws whose record is of another model. Draws with no record can only be told by their labels."""
    record = idata["posterior"].attrs.get(PROVENANCE)
    if record is None:
        return
    difference = Provenance.from_text(record).difference_from(results)
    if difference:
        raise ValueError(
            f"These draws are of another model than this fit: the two differ in {difference}. Pass the result of this "
            "fit's posterior(), or of its model's sample()."
        )


def _in_coordinates(fitted: FittedModel, idata: Any) -> Posterior:
    """The draws as a source of uncertainty, which turns each one into an x when it is asked for."""
    posterior = compat.group(idata, "posterior")
    values = values_of(fitted.structure.table.variables, posterior)
    log_jumps = _log_jumps(fitted, posterior)
    group_effects = values_of([group_variable(fitted.design)], posterior)

    def x_of(index: int) -> Array:
        x = fitted.from_report(values[index], log_jumps[index])
        return fitted.with_groups(x, group_effects[index])

    return Posterior(fitted, len(values), x_of)


def values_of(variables: Sequence[Variable], posterior: Any) -> Array:
    """The draws of some variables, side by side: (draws, labels)."""
    columns = [_no_columns(posterior)]
    for variable in variables:
        if not variable.labels:
            continue
        draws = posterior.get(variable.name)
        if draws is None or not _has_terms_of(variable, draws):
            raise ValueError(
                f"`idata` has no '{variable.name}' with this model's terms. Pass the result of model.sample()."
            )
        columns.append(_chains_joined(draws))
    return np.hstack(columns)


def _has_terms_of(variable: Variable, draws: Any) -> bool:
    if not variable.dim:
        return True
    terms = draws.coords.get(variable.dim).values
    return tuple(map(str, terms)) == variable.terms


def _log_jumps(fitted: FittedModel, posterior: Any) -> Array:
    """The draws of all step baselines' log-jumps: (draws, jumps)."""
    columns = [_no_columns(posterior)]
    for cause in fitted.jumps.causes:
        name = jump_variable(fitted.design, fitted.grid, cause).name
        if name in posterior:
            columns.append(_chains_joined(posterior[name]))
    log_jumps = np.hstack(columns)
    if log_jumps.shape[1] != len(fitted.x) - fitted.scaling.size:
        raise ValueError("`idata` has another baseline than this fit. Pass the result of this model's sample().")
    return log_jumps


def _no_columns(posterior: Any) -> Array:
    return np.empty((posterior.sizes["chain"] * posterior.sizes["draw"], 0))


def _chains_joined(draws: Any) -> Array:
    """One variable's draws, chain after chain: (draws, labels)."""
    values = draws.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], -1)
