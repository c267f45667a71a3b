"""Reading posterior draws back as parameters of the fit."""

from collections.abc import Sequence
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

PROVENANCE = "drawn_from"  # the attribute that holds the draws' `Provenance`
USERS_EFFECTS = "user's own"
NEEDS_KNOWN_EFFECTS = (
    "Predictions and the log-likelihood per subject integrate over normal random effects, so they are not available "
    "with a function for `random_effects`. They are with JointModel(..., random_effects='student_t'), or with an "
    "lp.RandomEffects of your own there."
)


def require_same_effects(fitted: FittedModel, idata: Any) -> None:
    """Refuse draws under another distribution of the random effects than the one that the fit integrates over."""
    try:
        attrs, own = idata["posterior"].attrs, fitted.structure.distribution.name
    except (AttributeError, LookupError, TypeError) as error:
        raise TypeError("`posterior` takes the result of model.sample() or fit.posterior().") from error
    if attrs.get("kind_of_draws") == "bootstrap":
        raise ValueError("These draws are a bootstrap's. Pass the bootstrap itself, as `bootstrap`.")
    drawn = attrs.get("random_effects_distribution", own)
    if drawn == USERS_EFFECTS:
        raise ValueError(NEEDS_KNOWN_EFFECTS)
    if drawn != own:
        raise ValueError(f"The draws have {drawn} random effects, and the fit has {own} ones. Use one model for both.")


def jump_variable(design: Design, grid: Grid, cause: int) -> Variable:
    """A step baseline's log-jumps, labelled by their times. Several at one time are numbered."""
    stem = stems(design)[design.formulas.causes[cause].name]
    strata = design.causes[cause].strata
    jumps = grid.jumps(design)
    rows = jumps.cause == cause
    labels = jumps.time[rows].tolist()
    if (jumps.tied[rows] > 1).any():
        place = grid.steps(design).tied_jumps.time[rows]
        numbers = np.arange(len(place)) - np.searchsorted(place, place) + 1
        labels = [f"{time} ({number})" for time, number in zip(labels, numbers)]
    if strata != ("",):
        labels = [f"{strata[stratum]}: {label}" for stratum, label in zip(jumps.stratum[rows], labels)]
    return Variable(f"{stem}_baseline", "baseline", f"{stem}_time", tuple(labels))


def group_variable(design: Design) -> Variable:
    """Each group's effects."""
    return Variable("group_effects", "effects", "group_effect", tuple(design.groups.labels))


def posterior_values(results: Results, idata: Any) -> Array:
    """The reported parameters at each draw: (draws, parameters)."""
    values = _values(results.fitted.structure.table.variables, compat.group(idata, "posterior"))
    _require_same_model(results, idata)
    return values


def _require_same_model(results: Results, idata: Any) -> None:
    """Draws of earlier releases have no record, and can only be told by their labels."""
    record = idata["posterior"].attrs.get(PROVENANCE)
    if record is not None and (difference := Provenance.from_text(record).difference_from(results)):
        raise ValueError(
            f"These draws are of another model than this fit: the two differ in {difference}. Pass the result of this "
            "fit's posterior(), or of its model's sample()."
        )


def _values(variables: Sequence[Variable], posterior: Any) -> Array:
    columns = [np.empty((posterior.sizes["chain"] * posterior.sizes["draw"], 0))]
    for variable in variables:
        if not variable.labels:
            continue
        found = posterior.get(variable.name)
        if found is None or (variable.dim and tuple(map(str, found.coords.get(variable.dim).values)) != variable.terms):
            raise ValueError(
                f"`idata` has no '{variable.name}' with this model's terms. Pass the result of model.sample()."
            )
        columns.append(_flat(found))
    return np.hstack(columns)


def posterior_of(results: Results, idata: Any) -> Posterior:
    """Posterior draws in the fit's own coordinates."""
    require_same_effects(results.fitted, idata)
    posterior = _in_coordinates(results.fitted, idata)
    _require_same_model(results, idata)
    return posterior


def posterior_xs(fitted: FittedModel, idata: Any) -> list[Array]:
    """All of them, whatever their distribution of the random effects."""
    own = _in_coordinates(fitted, idata)
    return [own.x_of(index) for index in range(own.count)]


def _in_coordinates(fitted: FittedModel, idata: Any) -> Posterior:
    posterior = compat.group(idata, "posterior")
    values = _values(fitted.structure.table.variables, posterior)
    names = [jump_variable(fitted.design, fitted.grid, cause).name for cause in fitted.jumps.causes]
    log_jumps = np.hstack(
        [np.empty((len(values), 0)), *(_flat(posterior[name]) for name in names if name in posterior)]
    )
    if log_jumps.shape[1] != len(fitted.x) - fitted.scaling.size:
        raise ValueError("`idata` has another baseline than this fit. Pass the result of this model's sample().")
    effects = _values([group_variable(fitted.design)], posterior)
    return Posterior(
        fitted,
        len(values),
        lambda index: fitted.with_groups(fitted.from_report(values[index], log_jumps[index]), effects[index]),
    )


def _flat(draws: Any) -> Array:
    values = draws.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], -1)
