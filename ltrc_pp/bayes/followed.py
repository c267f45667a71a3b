"""The parameters that a baseline follows in the sampler's coordinates, since they correlate strongly with it."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.models.parameters.base import Variable
from ltrc_pp.models.study import Study


def vectors_of(study: Study, cause: int) -> list[Variable]:
    """The vectors of the curves in one hazard."""
    formulas = study.design.formulas
    names = {
        block.variables[0].name
        for block, parameter in zip(study.structure.global_blocks, formulas.global_parameters)
        if block.is_vector and parameter.holder == formulas.causes[cause].name
    }
    return [variable for variable in study.structure.table.variables if variable.name in names]


def followed_entries(study: Study, cause: int) -> Array:
    """The entries of θ of a hazard's coefficients, and then of those vectors."""
    coefficients = study.structure.places.hazards[cause].start + np.arange(study.structure.causes[cause].terms)
    return np.concatenate([coefficients, *(vector.entries for vector in vectors_of(study, cause))])
