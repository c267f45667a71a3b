"""Reading the priors that MCMC takes as the penalty of a fit. PyMC is imported on first use."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.tensor.sharedvar import TensorSharedVariable

from ltrc_pp import compat
from ltrc_pp.bayes.priors import priors_for, read_priors
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.models.log_prior import DISTRIBUTIONS, LogPrior, PriorTerm
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.study import Study

_KINKED = ("Laplace", "AsymmetricLaplace", "Triangular")


def with_priors(study: Study, given: Mapping[str, Any]) -> Study:
    """The study under the default priors and these replacements. A baseline has a prior only if it is given one."""
    import pymc as pm

    from ltrc_pp.bayes.pymc_variables import Priors

    priors, terms, first = Priors(priors_for(study), read_priors(study, given)), [], 0
    for name in ("smooth_sd", *(each.name for each in study.structure.table.variables if each.role == "group_corr")):
        if any(key.startswith(name) for key in priors.given):
            raise ValueError(f"'{name}' has no prior in a fit. Leave it to sample().")
    for variable in study.structure.table.variables:
        entries, first = first + np.arange(len(variable.labels)), first + len(variable.labels)
        if variable.role == "baseline" and not variable.labels and variable.name in priors.given:
            raise ValueError(f"A step baseline's jumps have no prior in a fit. Leave '{variable.name}' to sample().")
        if (
            not len(entries)
            or variable.role in ("corr", "group_corr", "link")
            or (variable.role == "baseline" and not priors.replaces(variable))
        ):
            continue
        coords = {variable.dim: variable.terms} if variable.dim else {}
        with BUILDING, pytensor.config.change_flags(floatX="float64"), pm.Model(coords=coords, model=None) as model:
            priors.create(variable)
        places = {variable.name: (variable.name, entries)}
        places |= {f"{variable.name}_{index}": (label, entries[[index]]) for index, label in enumerate(variable.labels)}
        created = model.free_RVs
        if f"{variable.name}_rest" in model.named_vars:
            raise ValueError(
                f"Beside priors for single labels, that of '{variable.name}' must be one distribution for all other "
                "entries, such as pm.Normal.dist(0, 1). Give each label its own, or use sample()."
            )
        if model.potentials or any(each.name not in places or _has_random_inputs(each) for each in created):
            raise ValueError(
                f"The prior of '{variable.name}' has variables of its own. A hierarchical prior has no useful mode, "
                "since its scale collapses there. Fix the scale, or use sample()."
            )
        terms += [_term(*places[each.name], _with_constants(each)) for each in created]
    if (eta := priors.eta()) < 1:
        raise ValueError("With an eta below 1 the prior of 'random_corr' has no mode. Raise it, or use sample().")
    return replace(study, prior=LogPrior(study.structure.table, tuple(terms), float(eta)))


def _with_constants(variable: Tensor) -> Tensor:
    """A random variable with the lengths of dimensions, and any other shared numbers, fixed at their values."""
    shared = {
        each for node in compat.toposort([variable]) for each in node.inputs if isinstance(each, TensorSharedVariable)
    }
    return clone_replace(variable, {each: pt.constant(each.get_value()) for each in shared}, rebuild_strict=False)


def _has_random_inputs(variable: Tensor) -> bool:
    return any(hasattr(node.op, "ndim_supp") for node in compat.toposort(variable.owner.op.dist_params(variable.owner)))


def _term(label: str, entries: Any, variable: Tensor) -> PriorTerm:
    """A random variable by its name and arguments, or else as it is."""
    import pymc as pm

    op = variable.owner.op
    if not variable.dtype.startswith("float"):
        raise ValueError(f"The prior of '{label}' is not a proper one for it, as it is for whole numbers.")
    if kinked := [name for name in _KINKED if isinstance(op, getattr(pm, name))]:
        raise ValueError(
            f"The prior of '{label}', {kinked[0]}, has a corner, at which a mode has no standard error. Use Normal or "
            "StudentT, or sample()."
        )
    name = next((name for name in DISTRIBUTIONS if isinstance(op, getattr(pm, name))), None)
    if name is None:
        return PriorTerm(label, entries, Prior(str(getattr(op, "name", None) or op), {}), variable)
    parameters = {}
    for argument, value in zip(DISTRIBUTIONS[name], interpret([], op.dist_params(variable.owner), False)()):
        value = np.squeeze(np.asarray(value, float)) if name != "MvNormal" else np.asarray(value, float)
        parameters[argument.removeprefix("1/")] = 1 / value if argument.startswith("1/") else value
    parameters.pop("", None)
    return PriorTerm(
        label, entries, Prior(name, {key: own if own.ndim else float(own) for key, own in parameters.items()})
    )
