"""The `log_prior` group of some draws: what `az.psense` raises to a power.

Each variable has the density of its values as they are reported, whatever coordinates a sampler moved in. Of a
hierarchical prior only the top level counts, since the rest is a part of the model (Kallioinen, Paananen, Bürkner and
Vehtari, 2024). So the random effects, the groups' effects and a spline's bends have no entry, and their SDs have one.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.priors import CORRELATIONS, ChosenPriors, default_terms, lkj_shapes, smooth_sd
from ltrc_pp.models.log_prior import PriorTerm, log_densities
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.models.parameters.groups import TriangleBlock
from ltrc_pp.models.study import Study


def of_mode(study: Study, values: Array) -> dict[str, Array]:
    """By variable, the log-density of some draws (draws, reported parameters) under the priors of a penalized fit."""
    prior = study.prior
    assert prior is not None
    table = study.structure.table
    terms = list(prior.terms)
    of_entry = [variable for variable in table.variables if variable.role == "entry"]
    if of_entry:  # whose default prior is a penalty of every fit
        defaults = ChosenPriors.of(study, given={})
        terms += [term for variable in of_entry for term in default_terms(study, variable, defaults)]
    by_variable = _by_variable(study, terms, values)
    for variable in table.variables:
        if variable.role == "corr" and variable.labels:
            by_variable[variable.name] = _lkj(study, variable, prior.eta, values)
    return by_variable


def of_defaults(study: Study, priors: ChosenPriors, values: Array, smooth_sds: Array) -> dict[str, Array]:
    """The same for MCMC, under the LKJ priors and those defaults that the user has left."""
    variables = study.structure.table.variables
    terms = [term for variable in variables for term in default_terms(study, variable, priors)]
    by_variable = _by_variable(study, terms, values)
    for variable in variables:
        if variable.role in CORRELATIONS and variable.labels:
            by_variable[variable.name] = _lkj(study, variable, priors.eta(variable.name), values)

    of_splines = smooth_sd(study)
    places = np.flatnonzero(priors.keeps_default(of_splines))
    if len(places):
        term = PriorTerm(of_splines.name, places, priors.default_of_rest(of_splines))
        by_variable[of_splines.name] = log_densities([term], smooth_sds)[:, 0]
    return by_variable


def as_group(by_variable: Mapping[str, Array], posterior: Any) -> Any:
    """A number for each draw and variable, as a dataset with the chains and draws of a `posterior` group."""
    import xarray as xr

    dims = ("chain", "draw")
    arrays = {name: (dims, values.reshape(posterior.sizes["chain"], -1)) for name, values in by_variable.items()}
    return xr.Dataset(arrays, {dim: posterior.coords[dim] for dim in dims})


def correlated_effects(study: Study, variable: Variable) -> Array:
    """Marks the pairs of effects that a variable of correlations lets correlate, and the diagonal."""
    if variable.role == "corr":
        return study.structure.correlated
    blocks = study.structure.table.blocks
    block = next(block for block in blocks if any(other.name == variable.name for other in block.variables))
    triangle = cast(TriangleBlock, block).triangle
    return triangle | triangle.T


def _by_variable(study: Study, terms: Sequence[PriorTerm], values: Array) -> dict[str, Array]:
    """The sum of each variable's terms."""
    owners = [variable.name for variable in study.structure.table.variables for _ in variable.labels]
    by_variable: dict[str, Array] = {}
    for term, density in zip(terms, log_densities(terms, values).T):
        owner = owners[term.entries[0]]
        by_variable[owner] = by_variable.get(owner, 0.0) + density
    return by_variable


def _lkj(study: Study, variable: Variable, eta: float, values: Array) -> Array:
    """(η − 1)·log det R, less the logarithm of its integral, to which each partial correlation gives a factor."""
    correlated = correlated_effects(study, variable)
    rows, columns = np.nonzero(np.triu(correlated, 1))
    matrices = np.tile(np.eye(len(correlated)), (len(values), 1, 1))
    matrices[:, rows, columns] = values[:, study.structure.table.places_of(variable.name)]
    matrices[:, columns, rows] = matrices[:, rows, columns]
    shapes = lkj_shapes(correlated, eta)
    log_integral = np.sum((2 * shapes - 1) * np.log(2) + special.betaln(shapes, shapes))
    return special.xlogy(eta - 1, np.abs(np.linalg.det(matrices))) - log_integral
