"""Reading the priors that MCMC takes as the penalty of a fit. PyMC is imported on first use."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.sharedvar import TensorSharedVariable

from ltrc_pp import compat
from ltrc_pp.bayes.priors import priors_for, read_priors
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.models.log_prior import DISTRIBUTIONS, TRUNCATED, LogPrior, PriorTerm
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
            or (variable.role in ("baseline", "entry") and not priors.replaces(variable))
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
    """A random variable with copies of its arrays, and of the present values of its lengths and any shared numbers."""
    copies = {}
    for node in compat.toposort([variable]):
        for source in node.inputs:
            if isinstance(source, TensorSharedVariable):
                copies[source] = pt.constant(source.get_value())
            elif isinstance(source, pt.TensorConstant) and source.dtype.startswith("float"):
                copies[source] = pt.constant(source.data.copy(), dtype=source.dtype)
    return clone_replace(variable, copies, rebuild_strict=False)


def _components(variable: Tensor) -> Iterator[Tensor]:
    """A random variable, and all that it is a mixture, a truncation or a censoring of."""
    import pymc as pm

    yield variable
    op = variable.owner.op
    if isinstance(op, pm.Truncated):
        yield from _components(_untruncated(variable))
    elif isinstance(op, pm.Mixture | pm.Censored):
        for source in variable.owner.inputs:
            if _is_random(source) and source.dtype.startswith("float"):
                yield from _components(source)


def _untruncated(variable: Tensor) -> Tensor:
    *inputs, _lower, _upper = variable.owner.inputs
    return variable.owner.op.base_rv_op.make_node(*inputs).default_output()


def _is_random(variable: Any) -> bool:
    return isinstance(variable, pt.TensorVariable) and hasattr(getattr(variable.owner, "op", None), "ndim_supp")


def _has_random_inputs(variable: Tensor) -> bool:
    """Whether a prior's density depends on the value of some random variable, and not on its shape alone."""
    import pymc as pm

    with BUILDING:
        waiting = [pm.logp(variable, variable.type(), warn_rvs=False)]
    seen = set()
    while waiting:
        source = waiting.pop()
        if _is_random(source):
            return True
        if source.owner is not None and source not in seen and not isinstance(source.owner.op, Shape | Shape_i):
            seen.add(source)
            waiting += source.owner.inputs
    return False


def _term(label: str, entries: Any, variable: Tensor) -> PriorTerm:
    """A random variable by its name and arguments, or else as it is."""
    import pymc as pm

    if not variable.dtype.startswith("float"):
        raise ValueError(f"The prior of '{label}' is not a proper one for it, as it is for whole numbers.")
    for component in _components(variable):
        if kinked := [name for name in _KINKED if isinstance(component.owner.op, getattr(pm, name))]:
            raise ValueError(
                f"The prior of '{label}', {kinked[0]}, has a corner, at which a mode has no standard error. Use Normal "
                "or StudentT, or sample()."
            )
    is_truncated = isinstance(variable.owner.op, pm.Truncated)
    whole = _untruncated(variable) if is_truncated else variable
    op = whole.owner.op
    prefix = TRUNCATED if is_truncated else ""
    names = [name for name in DISTRIBUTIONS if hasattr(pm, name) and isinstance(op, getattr(pm, name))]
    if not names or prefix + names[0] not in DISTRIBUTIONS:
        return PriorTerm(label, entries, Prior(prefix + op._print_name[0], {}), variable)
    name = prefix + names[0]
    arguments = [*op.dist_params(whole.owner), *(variable.owner.inputs[-2:] if is_truncated else ())]
    parameters = {}
    for argument, computed in zip(DISTRIBUTIONS[name], interpret([], arguments, False)()):
        value = np.array(computed, float) if name == "MvNormal" else np.squeeze(np.array(computed, float))
        parameters[argument.removeprefix("1/")] = 1 / value if argument.startswith("1/") else value
    parameters.pop("", None)
    plain = {argument: value if value.ndim else float(value) for argument, value in parameters.items()}
    return PriorTerm(label, entries, Prior(name, plain))
