"""Draws of the parameters from their priors, which need no fit. This imports PyMC."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import group_variable
from ltrc_pp.bayes.priors import smooth_sd, typical_look
from ltrc_pp.bayes.pymc_hierarchy import top_level
from ltrc_pp.bayes.pymc_model import coords_of
from ltrc_pp.bayes.pymc_parameters import Coordinates, add_parameters
from ltrc_pp.bayes.pymc_variables import Priors
from ltrc_pp.errors import some
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.fitting import model_at
from ltrc_pp.integration.laplace import Groups
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.models.parameters.table import ParameterTable
from ltrc_pp.models.parameters.transforms import ORDERED
from ltrc_pp.models.scaling import make_scaling
from ltrc_pp.models.study import Study

# A prior is refused if so many of its draws in a row are impossible values of a parameter.
_MOST_TRIES = 1000


class PriorDraws(NamedTuple):
    """Draws of all parameters."""

    model: FittedModel  # at its starting values. It gives the xs their meaning
    xs: list[Array]
    table: pd.DataFrame  # the same draws by label, with any groups' effects and the top of any hierarchical prior


class _Draw(NamedTuple):
    """One draw, or the tensors that give it."""

    reported: Any
    log_jumps: Any
    group_effects: Any
    others: Sequence[Any]


def draw_from_priors(study: Study, given: Mapping[str, Any], count: int, rng: np.random.Generator) -> PriorDraws:
    """Draw from the very variables that the PyMC model has. As there, a prior only counts where values are possible."""
    priors = Priors.of(study, given)
    with BUILDING, pytensor.config.change_flags(floatX="float64", cxx="", mode="FAST_COMPILE"):
        tensors = _declared(study, priors)
        outputs = [tensors.reported, tensors.log_jumps, tensors.group_effects, *tensors.others]
        function = pm.pytensorf.compile([], outputs, random_seed=int(rng.integers(2**30)))
        draws = [_possible_draw(function, study.structure.table) for _ in range(count)]

    scaling = make_scaling(study.structure, typical_look(study))
    model = model_at(study, scaling, np.zeros(scaling.size + len(study.jumps.time)))
    xs = [model.with_groups(model.from_report(draw.reported, draw.log_jumps), draw.group_effects) for draw in draws]

    labels = [*study.structure.table.labels, *group_variable(study.design).labels]
    for tensor, values in zip(tensors.others, draws[0].others):
        labels += _labels_of(tensor.name, values.shape, smooth_sd(study))
    rows = [np.concatenate([draw.reported, draw.group_effects, *map(np.ravel, draw.others)]) for draw in draws]
    return PriorDraws(model, xs, pd.DataFrame(rows, columns=labels).rename_axis("replicate"))


def _declared(study: Study, priors: Priors) -> _Draw:
    """The parameters as variables of a PyMC model that has nothing else."""
    size = study.structure.size
    jumps = len(study.jumps.time)
    plain = Coordinates(np.zeros(size), np.eye(size), np.zeros(jumps), np.zeros((jumps, size)), Groups())
    with pm.Model(coords=coords_of(study), model=None) as model:
        parameters, log_jumps = add_parameters(study, plain, priors)
    _require_drawable(model)

    variables = [variable for variable in study.structure.table.variables if variable.labels]
    reported = [_values_of(variable, model, priors) for variable in variables]
    others = [model["smooth_sd"]] if study.smoothness else []
    for name, added in priors.added.items():
        is_hierarchical = len(top_level(model, added)) < len(added) or name not in model.named_vars
        if is_hierarchical:
            others += top_level(model, added)
    at_zero = log_jumps + parameters.levels[study.jumps.cause]
    return _Draw(pt.concatenate([pt.zeros(0), *reported]), at_zero, parameters.group_effects, others)


def _values_of(variable: Variable, model: pm.Model, priors: Priors) -> Tensor:
    """A variable as a vector. Thresholds that share one prior are restricted to rising values by sorting them."""
    values = pt.flatten(priors.created[variable.name] if variable.name in priors.created else model[variable.name])
    has_one_prior = getattr(priors.given.get(variable.name), "ndim", None) == 0
    return pt.sort(values) if variable.transform == ORDERED and has_one_prior else values


def _require_drawable(model: pm.Model) -> None:
    """Refuse priors that PyMC cannot draw from, or whose draws would ignore a part of them."""
    flat = [variable.name for variable in model.free_RVs if isinstance(variable.owner.op, pm.Flat | pm.HalfFlat)]
    if flat:
        raise ValueError(f"A flat prior has no draws, so {some(flat)} cannot be simulated. Give a proper prior.")
    if model.potentials:
        raise ValueError(
            f"The priors have the potential '{model.potentials[0].name}', which draws would ignore. Write it as a "
            "distribution, or for a penalized spline set 'smooth_sd' alone."
        )


def _possible_draw(function: Callable[[], Sequence[Array]], table: ParameterTable) -> _Draw:
    """The next draw in which every parameter has a value that it can have."""
    for _ in range(_MOST_TRIES):
        reported, log_jumps, group_effects, *others = function()
        is_allowed = table.allows(reported)
        if is_allowed.all():
            return _Draw(reported, log_jumps, group_effects, others)
    label = table.labels[int(np.argmin(is_allowed))]
    raise ValueError(f"The prior of '{label}' hardly ever gives a value that it can have. Give one within its range.")


def _labels_of(name: str, shape: tuple[int, ...], of_splines: Variable) -> list[str]:
    """The labels of a variable that is no parameter of a fit."""
    if name == of_splines.name:
        return of_splines.labels
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]
