"""Reading the priors that MCMC takes as the penalty of a fit. PyMC is imported if the user has given one."""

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
from ltrc_pp.arrays import Array
from ltrc_pp.bayes.priors import ChosenPriors, default_terms, squeezed
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.models.log_prior import DISTRIBUTIONS, TRUNCATED, LogPrior, PriorTerm
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.table import ParameterTable
from ltrc_pp.models.study import Study

# PyMC's distributions whose densities have a corner, at which there is no second derivative.
_WITH_CORNERS = ("Laplace", "AsymmetricLaplace", "Triangular")


def with_priors(study: Study, given: Mapping[str, Any]) -> Study:
    """The study under the default priors and these replacements."""
    table = study.structure.table
    priors = ChosenPriors.of(study, given)
    _refuse_sampled_only(table, priors)
    terms = []
    for variable in table.variables:
        is_step_baseline = variable.role == "baseline" and not variable.labels
        if is_step_baseline and variable.name in priors.given:
            raise ValueError(f"A step baseline's jumps have no prior in a fit. Leave '{variable.name}' to sample().")
        if priors.replaces(variable):
            terms += _given_terms(variable, table.places_of(variable.name), priors)
        if variable.role != "entry":  # whose default prior is a penalty of every fit
            terms += default_terms(study, variable, priors)
    eta = priors.eta()
    if eta < 1:
        raise ValueError("With an eta below 1 the prior of 'random_corr' has no mode. Raise it, or use sample().")
    return replace(study, prior=LogPrior(table, tuple(terms), float(eta)))


def _refuse_sampled_only(table: ParameterTable, priors: ChosenPriors) -> None:
    """Refuse priors for the splines' SDs and the groups' and parts' correlations, which only MCMC gives one."""
    correlations = [variable.name for variable in table.variables if variable.role in ("group_corr", "part_corr")]
    for name in ("smooth_sd", *correlations):
        if any(key.startswith(name) for key in priors.given):
            raise ValueError(f"'{name}' has no prior in a fit. Leave it to sample().")


def _given_terms(variable: Variable, entries: Array, priors: ChosenPriors) -> list[PriorTerm]:
    """What the user has set of a variable's prior, as read from a PyMC model of that variable alone.

    `entries` are its places in a report.
    """
    if variable.role == "corr":  # whose eta `LogPrior` holds
        return []

    import pymc as pm

    from ltrc_pp.bayes.pymc_variables import Priors

    coords = {variable.dim: variable.terms} if variable.dim else {}
    with BUILDING, pytensor.config.change_flags(floatX="float64"), pm.Model(coords=coords, model=None) as model:
        Priors(priors.defaults, priors.given).create_given(variable)
    if f"{variable.name}_rest" in model.named_vars:
        raise ValueError(
            f"Beside priors for single labels, that of '{variable.name}' must be one distribution for all other "
            "entries, such as pm.Normal.dist(0, 1). Give each label its own, or use sample()."
        )
    # The label and the entries that each name in that model stands for.
    meanings = {variable.name: (variable.name, entries)}
    for index, label in enumerate(variable.labels):
        meanings[f"{variable.name}_{index}"] = (label, entries[[index]])
    if model.potentials or any(rv.name not in meanings or _has_random_inputs(rv) for rv in model.free_RVs):
        raise ValueError(
            f"The prior of '{variable.name}' has variables of its own. A hierarchical prior has no useful mode, "
            "since its scale collapses there. Fix the scale, or use sample()."
        )
    terms = []
    for rv in model.free_RVs:
        label, places = meanings[rv.name]
        terms.append(_term(label, places, _with_constants(rv)))
    return terms


def _with_constants(rv: Tensor) -> Tensor:
    """A random variable with copies of its arrays, and of the present values of its lengths and any shared numbers."""
    copies = {}
    for node in compat.toposort([rv]):
        for source in node.inputs:
            if isinstance(source, TensorSharedVariable):
                copies[source] = pt.constant(source.get_value())
            elif isinstance(source, pt.TensorConstant) and source.dtype.startswith("float"):
                copies[source] = pt.constant(source.data.copy(), dtype=source.dtype)
    return clone_replace(rv, copies, rebuild_strict=False)


def _components(rv: Tensor) -> Iterator[Tensor]:
    """A random variable, and all that it is a mixture, a truncation or a censoring of."""
    import pymc as pm

    yield rv
    if isinstance(rv.owner.op, pm.Truncated):
        yield from _components(_untruncated(rv))
    elif isinstance(rv.owner.op, pm.Mixture | pm.Censored):
        for source in rv.owner.inputs:
            if _is_random(source) and source.dtype.startswith("float"):
                yield from _components(source)


def _untruncated(rv: Tensor) -> Tensor:
    """The random variable that a `pm.Truncated` one truncates."""
    *inputs, _lower, _upper = rv.owner.inputs
    return rv.owner.op.base_rv_op.make_node(*inputs).default_output()


def _is_random(source: Any) -> bool:
    if not isinstance(source, pt.TensorVariable) or source.owner is None:
        return False
    return hasattr(source.owner.op, "ndim_supp")


def _has_random_inputs(rv: Tensor) -> bool:
    """Whether a prior's density depends on the value of some random variable, and not on its shape alone."""
    import pymc as pm

    with BUILDING:
        waiting = [pm.logp(rv, rv.type(), warn_rvs=False)]
    seen = set()
    while waiting:
        source = waiting.pop()
        if _is_random(source):
            return True
        if source.owner is None or source in seen or isinstance(source.owner.op, Shape | Shape_i):
            continue
        seen.add(source)
        waiting += source.owner.inputs
    return False


def _term(label: str, entries: Array, rv: Tensor) -> PriorTerm:
    """A random variable by its name and arguments if a file can hold those, and otherwise as it is."""
    import pymc as pm

    _require_smooth_density(label, rv)
    if isinstance(rv.owner.op, pm.Truncated):
        prefix = TRUNCATED
        untruncated = _untruncated(rv)
        limits = rv.owner.inputs[-2:]
    else:
        prefix = ""
        untruncated = rv
        limits = []
    op = untruncated.owner.op
    classes = vars(pm.distributions)  # PyMC itself would import ArviZ to look for a name that it lacks
    names = [prefix + name for name in DISTRIBUTIONS if name in classes and isinstance(op, classes[name])]
    if not names or names[0] not in DISTRIBUTIONS:
        return PriorTerm(label, entries, Prior(prefix + op._print_name[0], {}), variable=rv)
    inputs = [*op.dist_params(untruncated.owner), *limits]
    return PriorTerm(label, entries, _prior_by_name(names[0], inputs))


def _require_smooth_density(label: str, rv: Tensor) -> None:
    """Refuse a prior for whole numbers, or one with a corner."""
    import pymc as pm

    if not rv.dtype.startswith("float"):
        raise ValueError(f"The prior of '{label}' is not a proper one for it, as it is for whole numbers.")
    if isinstance(rv.owner.op, pm.ZeroSumNormal | pm.Dirichlet):
        raise ValueError(
            f"The prior of '{label}' fixes the sum of its entries, which a fit cannot keep to. Leave the last entry "
            "out of the vector and compute it in the curve, or use sample()."
        )
    for component in _components(rv):
        for name in _WITH_CORNERS:
            if isinstance(component.owner.op, getattr(pm, name)):
                raise ValueError(
                    f"The prior of '{label}', {name}, has a corner, at which a mode has no standard error. Use Normal "
                    "or StudentT, or sample()."
                )


def _prior_by_name(name: str, inputs: list[Tensor]) -> Prior:
    """One of `DISTRIBUTIONS`, with the arguments of its `.dist()` computed from the inputs of its node."""
    values = interpret([], inputs)()
    parameters = {}
    for argument, computed in zip(DISTRIBUTIONS[name], values):
        if not argument:
            continue
        value = np.array(computed, float) if name == "MvNormal" else squeezed(computed)
        if argument.startswith("1/"):
            value = 1 / value
        parameters[argument.removeprefix("1/")] = value
    return Prior(name, parameters)
